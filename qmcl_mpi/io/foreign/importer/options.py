"""The options that settle what a file leaves open."""

from dataclasses import dataclass

from ....errors import InputError


@dataclass(frozen=True)
class Reading:
    variables: list[str] | None = None
    axes: list[str] | None = None
    time_step: float | None = None
    domain: list[float] | None = None
    boundary: list[str] | None = None
    endpoint: str = "auto"
    times: slice | None = None
    window: int | None = None
    shape: list[int] | None = None


class AxesUnknownError(InputError):
    """The file does not tell which axis is which, so other questions about it cannot be put in full."""
