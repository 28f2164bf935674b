"""Which arrays are fields, which are coordinates, and which axis is which. Nothing ambiguous is guessed."""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

from ...base import Array, suggestion
from ...errors import InputError
from ...grid.geometry import AXES
from .catalogue import Catalogue, Entry

ROLES = ("trajectory", "time", *AXES)
_NAMES = {
    "trajectory": r"trajector(y|ies)|samples?|runs?|members?|ensemble|batch",
    "time": r"tt?|times?|sim_time|tspan|t[-_](coordinate|grid|star)",
    **{axis: rf"{axis}{axis}?|{axis}[-_]?(coordinate|grid|star)|{axis}_hash_\w+" for axis in AXES},
}


def role_of(name: str) -> str | None:
    leaf = name.rpartition("/")[2]
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, leaf, re.IGNORECASE)), None)


def _long_axes(entry: Entry) -> list[int]:
    return [axis for axis, size in enumerate(entry.shape) if size > 1]


@dataclass(frozen=True)
class Field:
    """An array with a role for each axis; other axes have length one, or are fixed at ``component``."""

    origin: str
    entry: Entry
    roles: tuple[str | None, ...]
    component: int = 0

    @property
    def sizes(self) -> dict[str, int]:
        return {"trajectory": 1} | {r: n for r, n in zip(self.roles, self.entry.shape, strict=True) if r}

    def read(self, trajectory: int, times: slice) -> Array:
        """(time, x, ...)."""
        fixed = {"trajectory": trajectory, None: self.component}
        parts = {role: slice(at, at + 1) for role, at in fixed.items()} | {"time": times}
        index = [
            parts.get(r, slice(None)) if n > 1 else slice(None)
            for r, n in zip(self.roles, self.entry.shape, strict=True)
        ]
        kept = [self.roles.index(role) for role in ROLES[1:] if role in self.roles]
        values = np.moveaxis(self.entry.read(tuple(index)), kept, range(len(kept)))
        return values.reshape(values.shape[: len(kept)])


def find_coordinates(catalogue: Catalogue) -> dict[str, tuple[str, Array]]:
    """Per role, the name and values of its coordinate: a vector, whether stored as a row or a column."""
    found: dict[str, tuple[str, Array]] = {}
    for name, entry in catalogue.entries.items():
        role = role_of(name)
        if role and role != "trajectory" and len(_long_axes(entry)) == 1:
            values = entry.whole().ravel().real
            if role in found and not np.array_equal(found[role][1], values):
                raise InputError(f"both {found[role][0]} and {name} look like the {role} coordinate; keep only one")
            found[role] = name, values
    if "z" in found and "y" not in found:  # a vertical slice
        found["y"] = found.pop("z")
    return found


def _given_roles(name: str, entry: Entry, axes: list[str]) -> tuple[str | None, ...]:
    roles = [role_of(axis) for axis in axes]
    if None in roles or len(set(roles)) < len(roles):
        raise InputError(f"--axes takes distinct names out of {', '.join(ROLES)}, not {','.join(axes)}")
    places = list(range(len(entry.shape))) if len(axes) == len(entry.shape) else _long_axes(entry)
    if len(places) != len(axes):
        raise InputError(f"--axes names {len(axes)} axes, but {name} has shape {entry.shape}")
    return tuple(roles[places.index(axis)] if axis in places else None for axis in range(len(entry.shape)))


def _matching_roles(entry: Entry, sizes: dict[str, int]) -> list[tuple[str | None, ...]]:
    """Every reading of the axes that agrees with the coordinates' lengths."""
    long, known = _long_axes(entry), [role for role in ROLES[1:] if role in sizes]
    roles = known + [role for role in ("time", "x") if role not in sizes]
    roles += ["trajectory"] * (len(long) == len(roles) + 1)
    readings = []
    for order in itertools.permutations(roles) if len(roles) == len(long) else ():
        if all(sizes.get(role, entry.shape[axis]) == entry.shape[axis] for role, axis in zip(order, long, strict=True)):
            readings.append(tuple(order[long.index(a)] if a in long else None for a in range(len(entry.shape))))
    return readings


def _fields_of(kind: str, name: str, entry: Entry, sizes: dict[str, int], axes: list[str] | None) -> dict[str, Field]:
    """The fields in one array: none if it does not fit the coordinates, several if it has components."""
    leaf, space = name.rpartition("/")[2], tuple(axis for axis in AXES if axis in sizes)
    named = tuple("y" if role == "z" and "z" not in sizes else role for role in map(role_of, entry.dims))
    layout = {"PDEBench": ("trajectory", "time", "x"), "The Well": ("trajectory", "time", *space)}.get(kind)
    if kind.startswith("Dedalus") and len(entry.shape) == 2 + len(space) and entry.shape[1] == len(space):
        return {f"{leaf}_{a}": Field(name, entry, ("time", None, *space), i) for i, a in enumerate(space)}
    if axes:
        return {leaf: Field(name, entry, _given_roles(name, entry, axes))}
    if layout and name.startswith("t1_fields/") and len(entry.shape) == len(layout) + 1:
        return {f"{leaf}_{a}": Field(name, entry, (*layout, None), i) for i, a in enumerate(AXES[: entry.shape[-1]])}
    if layout and name.startswith(("tensor", "t0_fields/")) and len(entry.shape) == len(layout):
        return {"u" if name == "tensor" else leaf: Field(name, entry, layout)}
    if layout:
        return {}
    if named and all(named[axis] for axis in _long_axes(entry)) and {"time", "x"} <= set(named):
        return {leaf: Field(name, entry, named)}
    readings = _matching_roles(entry, sizes)
    if len(readings) > 1:
        options = " or ".join("--axes " + ",".join(filter(None, roles)) for roles in readings[:2])
        raise InputError(f"the coordinates do not tell which axis of {name} {entry.shape} is which; pass {options}")
    return {leaf: Field(name, entry, readings[0])} if readings else {}


def find_fields(
    catalogue: Catalogue, sizes: dict[str, int], variables: list[str] | None, axes: list[str] | None
) -> tuple[dict[str, Field], list[str]]:
    """The fields by their new names, and the arrays that were left out."""
    arrays = {name: e for name, e in catalogue.entries.items() if len(_long_axes(e)) > 1 and not role_of(name)}
    renames = {old: new or old for old, _, new in (item.partition("=") for item in variables or ())}
    found: dict[str, Field] = {}
    skipped = []
    for name, entry in arrays.items():
        leaf = name.rpartition("/")[2]
        if renames and not any(old == name or old.startswith(leaf) or leaf == "tensor" for old in renames):
            continue
        fields = _fields_of(catalogue.format, name, entry, sizes, axes)
        skipped += [] if fields else [f"{name} {entry.shape}"]
        for own, field in fields.items():
            if own in found and not renames:
                raise InputError(f"{found[own].origin} and {name} have one name; choose with --variables PATH=FIELD")
            found.setdefault(own, field)
            if renames and len(fields) == 1:
                found[name] = field
    if missing := [old for old in renames if old not in found]:
        hint = "its shape fits no coordinates; pass --axes" if skipped else suggestion(missing[0], arrays)
        raise InputError(f"--variables: no field {missing[0]!r}; {hint}")
    chosen = {new: found[old] for old, new in renames.items()} or found
    if not chosen:
        shapes = ", ".join(f"{name} {entry.shape}" for name, entry in catalogue.entries.items()) or "no numbers"
        raise InputError(f"no array has a time and a space axis that fit the coordinates ({shapes}); pass --axes")
    first = next(iter(chosen.values()))
    for field in chosen.values():
        if field.sizes != first.sizes:
            raise InputError(f"{first.origin} and {field.origin} differ in shape; choose with --variables")
    space = [axis for axis in AXES if axis in first.sizes]
    if "time" not in first.sizes or not space or tuple(space) != AXES[: len(space)]:
        raise InputError(f"{first.origin} needs a time axis, and space axes that begin with x; pass --axes")
    return chosen, skipped


def even_step(name: str, values: Array, mend: str) -> float:
    """The spacing of an evenly rising coordinate, allowing for single precision."""
    exact = values.astype(float)
    steps, step = np.diff(exact), (exact[-1] - exact[0]) / (len(exact) - 1)
    tolerance = 1e-4 * abs(step) + 3e-7 * abs(exact).max()
    if not (math.isfinite(step) and step > 0 and (abs(steps - step) <= min(tolerance, 0.2 * step)).all()):
        worst = int(np.argmax(np.nan_to_num(abs(steps - np.median(steps)), nan=np.inf)))
        raise InputError(
            f"{name} does not rise in even steps: {steps[worst]:.6g} after index {worst}, against a typical "
            f"{np.median(steps):.6g}. {mend}"
        )
    return float(step)
