"""From the names that a user gives to fields: an array u, a layer q[0] or q_0, a component u_x, or a part u_real."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import xarray

from ...base import Array, suggestion
from ...errors import InputError
from .arranging import Arrays, arrange
from .axes import Axes
from .checks import refuse_spectrum
from .contents import Contents, mapped, sample
from .names import leaf

ROUND_OFF = 1e-5  # imaginary parts up to this share of a field's size


def path_of(contents: Contents, name: str) -> str | None:
    """The variable that holds what a name stands for, by its whole path or the last part of that."""
    stem = name
    while True:
        paths = [stem] if stem in contents.variables else [path for path in contents.variables if leaf(path) == stem]
        if len(paths) > 1:
            raise InputError(f"{name!r} may be {' or '.join(paths[:3])}; give its whole path")
        stem, count = re.subn(r"(\[\d+\]|_(\d+|[xyz]|real|imag))$", "", stem)
        if paths or not count:
            return next(iter(paths), None)


def _real_parts(field: xarray.DataArray, wants_parts: bool) -> Arrays:
    """By their suffixes. Imaginary parts that are only round-off are dropped, unless the user wants the parts."""
    if field.dtype.kind != "c":
        return {"": field}
    probe = np.nan_to_num(sample(field.variable))
    size = abs(probe).max()

    def without_round_off(values: Array) -> Array:
        if (abs(values.imag) > ROUND_OFF * np.maximum(size, abs(values))).any():
            raise InputError(f"{field.name} is complex; name its parts, {field.name}_real and {field.name}_imag")
        return values.real

    is_complex = wants_parts or abs(probe.imag).max() > ROUND_OFF * size
    parts: dict[str, Callable] = {"_real": np.real, "_imag": np.imag} if is_complex else {"": without_round_off}
    return {suffix: changed(field, part) for suffix, part in parts.items()}


def changed(field: xarray.DataArray, change: Callable[[Array], Array]) -> xarray.DataArray:
    """The field with a function applied to its values as they are read."""
    return xarray.DataArray(mapped(field.variable, change), field.coords, name=field.name)


def fields_in(axes: Axes, path: str, suffix: str = "") -> Arrays:
    """The real fields in a variable whose suffixes begin with ``suffix``, by the rest of those."""
    refuse_spectrum(axes.contents, path)
    found = {}
    for layer, field in arrange(axes, path, has_layers=bool(re.match(r"_\d", suffix))).items():
        for part, array in _real_parts(field, suffix.endswith(("_real", "_imag"))).items():
            if f"{layer}{part}_".startswith(f"{suffix}_"):
                found[(layer + part).removeprefix(suffix)] = array
    return found


def find(axes: Axes, name: str) -> Arrays:
    """All fields that a name covers, by their suffixes. It may be none."""
    if (path := path_of(axes.contents, name)) is None:
        return {}
    suffix = name.removeprefix(path if name.startswith(path) else leaf(path))
    return fields_in(axes, path, re.sub(r"\[(\d+)\]", r"_\1", suffix))


def find_all(axes: Axes, names: Sequence[str]) -> dict[str, Arrays]:
    """For each name, what `find` gives. Refuses a name that covers nothing."""
    contents = axes.contents
    axes.labels.learn(contents.variables[path] for name in names if (path := path_of(contents, name)))
    found = {name: find(axes, name) for name in names}
    for name in (name for name in names if not found[name]):
        reasons = (why for path, why in contents.unread.items() if name in (path, leaf(path)))
        raise InputError(f"the file has no variable {name!r}; {next(reasons, suggestion(name, contents.variables))}")
    return found


def find_each(axes: Axes, names: Sequence[str]) -> Arrays:
    """The one field that each name stands for."""
    found = {}
    for name, fields in find_all(axes, names).items():
        if "" not in fields:
            listed = " or ".join(f'"{name}{suffix}"' for suffix in list(fields)[:2])
            raise InputError(
                f"{name} has layers or complex parts; name each as a variable of its own, such as {listed}"
            )
        found[name] = fields[""]
    return found
