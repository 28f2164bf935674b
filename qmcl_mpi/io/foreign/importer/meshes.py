"""Coordinates that a file gives in other ways than by a vector of the axis's name: lon(y, x), XTIME, or WRF's DX."""

import math
import re
from dataclasses import replace

import numpy as np

from ....domain.grid import AXES
from ...quantity import Quantity
from ..catalogue import Entry, leaf
from ..coordinates import Coordinate
from ..description import MESH_PROBES, Description
from ..names import TIME, certain_role, role_by_attributes, role_by_name
from ..variables import Axis, Variable

_POINT = r"(_?(rho|psi|[cfgtuv]|c[uv]|bu|mesh|cent\w+|face|edge))?"
_MESHES = {
    "x": rf"(nav_|geo|grid_|[xtu])?lon(g|gitude)?{_POINT}|glam[tuvf]|x{_POINT}",
    "y": rf"(nav_|geo|grid_|[xtu])?lat(itude)?{_POINT}|gphi[tuvf]|y{_POINT}",
    TIME: r"(x|model_|ocean_|valid_)time|time_(counter|centered|instant)",
}
_WRF_STEPS = {"west_east": "DX", "south_north": "DY"}
STRAIGHT = 1e-2  # a mesh may vary along its other axes by this share of a cell


def _role(path: str, entry: Entry, listed: set[str]) -> str | None:
    """``listed`` holds the names that some variable gives as its `coordinates`."""
    named = (role for role, pattern in _MESHES.items() if re.fullmatch(pattern, leaf(path), re.IGNORECASE))
    role = next(named, None) or role_by_attributes(entry.attributes)
    if leaf(path) in listed:
        return role or role_by_name(path)
    is_degrees = str(entry.attributes.get("units")).lower().startswith("degree")
    varies_in_time = any(entry.dims and role_by_name(entry.dims[axis]) == TIME for axis in entry.long_axes)
    if role == TIME:
        return role if len(entry.long_axes) == 1 else None
    # A field may well be called Y or x_u, or be a height.
    return role if role != "z" and (is_degrees or not varies_in_time) else None


class Meshes:
    """``paths`` are the arrays that hold positions or times, and so are no fields."""

    def __init__(self, description: Description) -> None:
        self._description = description
        entries = {path: entry for path, entry in description.catalogue.entries.items() if entry.dims}
        listed = {name for entry in entries.values() for name in str(entry.attributes.get("coordinates", "")).split()}
        roles = {path: _role(path, entry, listed) for path, entry in entries.items() if entry.dtype.kind in "fiu"}
        self.paths = {path: role for path, role in roles.items() if role in (TIME, *AXES)}
        self._lines: dict[str, tuple[str, Coordinate] | None] = {}

    def line(self, path: str) -> tuple[str, Coordinate] | None:
        """The dimension along which a mesh varies and its values there, unless the mesh is curved or uneven."""
        if path not in self._lines:
            self._lines[path] = None
            entry = self._description.entries[path]
            strides = [math.ceil(size / MESH_PROBES) for size in entry.shape]
            probe = entry.read(tuple(slice(None, None, stride) for stride in strides)).astype(float)
            if entry.long_axes and np.isfinite(probe).all():
                spans = [np.ptp(probe, axis=axis).max() for axis in range(probe.ndim)]
                along = max(entry.long_axes, key=spans.__getitem__)
                values = entry.read(tuple(slice(None if axis == along else 1) for axis in range(probe.ndim))).ravel()
                found = Coordinate(path, values, Quantity.of(entry.attributes))
                if self.paths[path] != TIME:
                    found = found.unwrapped()
                is_straight = sum(spans) - spans[along] <= STRAIGHT * abs(found.mean_step)
                if is_straight and (found.is_even or self.paths[path] == TIME):
                    self._lines[path] = entry.dims[along], found
        return self._lines[path]

    def _wrf_spacing(self, axis: Axis) -> Coordinate | None:
        key = _WRF_STEPS.get(axis.name.removesuffix("_stag"), "")
        step = np.ravel(self._description.catalogue.attributes.get(key, []))
        if step.size != 1 or step.dtype.kind not in "fiu":
            return None
        first = 0.0 if axis.name.endswith("_stag") else 0.5
        return Coordinate(key, (first + np.arange(axis.size)) * float(step[0]), Quantity("m"))

    def _dates(self, axis: Axis) -> Coordinate | None:
        """WRF and MPAS write their times as text: 2020-01-31_18:00:00."""
        for path, entry in self._description.catalogue.texts.items():
            if (
                axis.role == TIME
                and entry.dims[:1] == (axis.name,)
                and TIME in (certain_role(path), role_by_name(path))
            ):
                rows = entry.whole().reshape(axis.size, -1)
                texts = [row.tobytes().decode(errors="replace").strip("\0 ").replace("_", "T") for row in rows]
                if all(re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d", text) for text in texts):
                    return Coordinate(path, np.array(texts, "datetime64[s]").astype(np.int64), Quantity("s"))
        return None

    def _completed(self, axis: Axis, variable: Variable, with_positions: bool) -> Axis:
        own = str(variable.entry.attributes.get("coordinates", "")).split()
        free = {TIME, *AXES} - set(variable.sizes) if axis.role is None else {axis.role}
        found = None
        for path in sorted(self.paths, key=lambda path: leaf(path) not in own):
            is_along = self.paths[path] in free and axis.name in self._description.entries[path].dims
            if is_along and (line := self.line(path)) and line[0] == axis.name:
                axis, found = replace(axis, role=self.paths[path]), line[1]
                break
        if axis.role == TIME:
            return replace(axis, coordinate=found if found and found.quantity.units else self._dates(axis) or found)
        return replace(axis, coordinate=self._wrf_spacing(axis) or found) if with_positions else axis

    def completed(self, variable: Variable, with_positions: bool) -> Variable:
        """Axes that lack a coordinate get one from a mesh, and with it their direction."""
        axes = (
            self._completed(axis, variable, with_positions)
            if axis.name and axis.size > 1 and not axis.coordinate
            else axis
            for axis in variable.axes
        )
        return replace(variable, axes=tuple(axes))
