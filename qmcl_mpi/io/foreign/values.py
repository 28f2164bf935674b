"""Checks of what was read that need no xarray, so that they also serve qmcl's own files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...base import Array
from ...errors import InputError, QmclError, memory_cap, out_of_memory
from ..reader import LARGEST

HUGE = 1e9  # a smaller value is never taken for a mark of missing values
GAP = 1e6  # between such a mark and the data


@contextmanager
def parsing(source: object) -> Iterator[None]:
    """Name the ``source`` in every refusal. Parsers raise all manner of errors on a broken file, which become one."""
    try:
        yield
    except QmclError as error:
        if str(source) not in str(error):
            error.args = (f"{source}: {error}",)
        raise
    except Exception as error:
        # With no cap, only a size that is damaged asks for more than there is.
        if memory_cap() and (shortage := out_of_memory(error)):
            raise shortage from None
        raise InputError(f"{source} is truncated or damaged: {type(error).__name__}: {error}") from None


def plain(value: Any) -> Any:
    """An attribute as text or as an array, whichever way the format keeps it."""
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SUO":
        value = value.item()
    if isinstance(value, str):
        value = value.encode(errors="surrogateescape")
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def is_unusable(values: Array) -> Array:
    """For each value of one field, whether it is missing, infinite, or what is left of a mark of missing values.

    A mark such as 1e20 that went into a mean or an interpolation is still huge, and far above all other values.
    """
    sizes = abs(values)
    is_bad = ~(sizes < LARGEST)
    is_huge = sizes > HUGE
    if is_huge.any() and 0 < GAP * np.fmax.reduce(sizes[~is_huge], initial=0) < sizes[is_huge].min():
        return is_bad | is_huge
    return is_bad


def valid_lengths(values: Array | None, count: int) -> Array | None:
    """The vector `length` of qmcl's own files, if it holds a whole number for each of ``count`` trajectories.

    Other programs mean the size of the domain by that name.
    """
    if values is None or values.shape != (count,) or (values % 1 != 0).any():
        return None
    return values.astype(np.int64)


def check_staggering(axis: str, found: Mapping[str, float], declared: Mapping[str, float]) -> None:
    """Refuse fields whose coordinates lie apart in another way than the user declares.

    Both mappings give, for some fields, how many cells they lie above the centres along the ``axis``.
    """
    misses = [shift - declared.get(name, 0) for name, shift in found.items()]
    if found and np.ptp(list(found.values())) > 0.25 and np.ptp(misses) > 0.25:
        places = (f"{name} at {shift:+.1f} (declared {declared.get(name, 0):+.1f})" for name, shift in found.items())
        raise InputError(
            f"along {axis}, the fields lie at other places in a cell than `staggering` declares: {', '.join(places)}. "
            "Declare -0.5 for the lower face and +0.5 for the upper one, or interpolate them to the centres"
        )
