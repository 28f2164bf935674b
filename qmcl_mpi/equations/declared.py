"""A problem that a config declares in [system], with no class: its solver is the user's own running loop."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import ValidationError, create_model

from ..base import Names, Section, explain
from ..domain.grid import AXES
from ..errors import InputError
from .solver import Solver


class Declarations(Section):
    """The keys of such a [system]. Each is the attribute of a `Solver` that has its name."""

    fields: Names
    ndim: int = 1
    form: str = "flux"
    positive: Names = []  # noqa: RUF012
    mirror: dict[Literal["x", "y", "z"], Names] = {}  # noqa: RUF012
    swap: Names | None = None
    symmetries: list[dict[str, Any]] = []  # noqa: RUF012
    static_fields: Names = []  # noqa: RUF012
    derived_fields: Names = []  # noqa: RUF012
    closed_fields: Names | None = None
    mask_field: str | None = None
    staggering: dict[str, dict[str, float]] = {}  # noqa: RUF012
    balance: dict[str, dict[str, float]] | None = None
    dimensions: dict[str, list[float]] | None = None
    check_time_step: bool = True


class RunningSolver(Solver):
    """It has no `advance`, since it calls us."""


def declared_solver(keys: Mapping[str, Any]) -> tuple[type[RunningSolver], dict[str, Any]]:
    """The class that these ``keys`` of [system] declare, and its parameters: all other keys that hold a number."""
    parameters = {
        name: value
        for name, value in keys.items()
        if name not in Declarations.model_fields and type(value) in (int, float)
    }
    try:
        declared = Declarations.model_validate({name: value for name, value in keys.items() if name not in parameters})
    except ValidationError as error:
        raise InputError(explain(error, Declarations, "system.")) from None
    attributes = {name: tuple(value) if isinstance(value, list) else value for name, value in declared}
    attributes["mirror"] = {AXES.index(axis): tuple(names) for axis, names in declared.mirror.items()}
    base = type("system", (RunningSolver,), attributes | {"__module__": __name__})
    annotations: dict[str, Any] = dict.fromkeys(parameters, (float, ...))
    return create_model("system", __base__=base, **annotations), parameters
