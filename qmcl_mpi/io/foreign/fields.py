"""Fields on one grid."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray

from ...base import Array
from ...domain.grid import AXES
from ...errors import InputError
from ..quantity import Quantity
from ..units import are_same
from .contents import Contents, read, sample, shown
from .coordinates import Coordinate
from .names import FACES, TIME, TRAJECTORY, certain_role, is_named
from .values import is_unusable, valid_lengths


def _check_alike(name: str, own: Coordinate, usual: Coordinate, role: str) -> None:
    """Refuse a field that lies at other places or times than the rest. Staggering shifts it by up to one step."""
    where = f"{name} lies on {own.origin}, and other variables on {usual.origin}"
    advice = f"Interpolate it to their {'times' if role == TIME else 'grid'} first"
    if not are_same(own.quantity.units, usual.quantity.units):
        raise InputError(f"{where}, in other units. Give both the same unit first")
    if usual.is_even and not math.isclose(own.mean_step, usual.mean_step, rel_tol=1e-2):
        raise InputError(f"{where}, whose spacings differ: {own.mean_step:.6g} against {usual.mean_step:.6g}. {advice}")
    if (shift := abs(own.values - usual.values).max()) > 1.01 * abs(np.diff(usual.offsets)).max(initial=0):
        raise InputError(f"{where}, which is shifted by {shift:.6g}. {advice}")


class Fields:
    """Lazily read fields that share their cells. Each may lack axes, and is then the same along those.

    Attributes:
        arrays: By name. Their dimensions are roles, and their space coordinates rise.
        falling: The space axes along which the file's coordinate falls, so that the fields are flipped.
        times: The indices of the snapshots that count.
        lengths: For each trajectory, how many of the file's snapshots are valid.
        notes: What was done to the fields, for the user.
    """

    def __init__(self, contents: Contents, arrays: Mapping[str, xarray.DataArray]) -> None:
        self.contents = contents
        self.arrays = dict(arrays)
        self.falling: set[str] = set()
        self.notes: list[str] = []
        self._leaders: dict[str, str] = {}  # for each role, the field whose axis counts
        for role in dict.fromkeys(str(dim) for array in arrays.values() for dim in array.dims):
            self._align(role)
        self.times = np.arange(self.size(TIME))
        lengths = valid_lengths(contents.vector("length"), self.size(TRAJECTORY))
        self.lengths = np.full(self.size(TRAJECTORY), self.size(TIME)) if lengths is None else lengths

    def _along(self, role: str) -> dict[str, xarray.DataArray]:
        return {name: array for name, array in self.arrays.items() if role in array.dims}

    def _align(self, role: str) -> None:
        """Give all fields the same cells along one axis, or refuse them."""
        longest = max(array.sizes[role] for array in self._along(role).values())
        flipped = set()
        for name, array in self._along(role).items():
            if array.sizes[role] == 1 < longest:
                self.arrays[name] = array.isel({role: 0}, drop=True)
            elif role in AXES and array[role].values[0] > array[role].values[-1]:
                self.arrays[name] = array.isel({role: slice(None, None, -1)})
                flipped.add(name)
        arrays = self._along(role)
        faces = self._cut_spare_faces(role, longest)
        leader = min(
            arrays,
            key=lambda name: (
                name in faces,
                role not in arrays[name].coords,
                not certain_role(arrays[name].labels[role]),
            ),
        )
        self._leaders[role] = leader
        if leader in flipped:
            self.falling.add(role)
        for name, array in self._along(role).items():
            if array.sizes[role] != self.size(role):
                shapes = (shown(field, arrays[field].variable) for field in (leader, name))
                raise InputError(f"{' and '.join(shapes)} differ in shape")
        coordinates = self._in_units(role)
        for name, coordinate in coordinates.items():
            _check_alike(name, coordinate, coordinates.get(leader, coordinate), role)

    def _cut_spare_faces(self, role: str, longest: int) -> set[str]:
        """On a staggered grid, let each cell keep its lower face. Returns the fields that lie on faces."""
        arrays = self._along(role)
        faces = {name for name, array in arrays.items() if is_named(FACES, array.labels[role])}
        longer = [name for name, array in arrays.items() if array.sizes[role] == longest]
        shorter = arrays.keys() - longer
        if not shorter or role not in AXES:
            return faces
        if shorter <= faces and not faces.issuperset(longer):  # the faces lie only between the cells, as in ROMS
            faces = shorter
            kept = slice(1, None)
            spare = "the lowest cell, which has no lower face,"
        else:
            faces = set(longer)
            kept = slice(-1)
            spare = "the highest face"
        self.arrays |= {name: arrays[name].isel({role: kept}) for name in longer}
        self.notes.append(f"{role}: each cell gets its lower face, so {spare} is left out of {', '.join(longer)}")
        return faces

    def _in_units(self, role: str) -> dict[str, Coordinate]:
        """The coordinates of the fields along one axis, but for single points and those that only count cells."""
        found = {name: Coordinate.of(array, role) for name, array in self.arrays.items()}
        return {name: own for name, own in found.items() if own and len(own.values) > 1 and not own.counts_cells}

    def size(self, role: str) -> int:
        return self.arrays[self._leaders[role]].sizes[role] if role in self._leaders else 1

    def coordinate(self, role: str) -> Coordinate | None:
        """On a staggered grid, that of the cells' centres."""
        return Coordinate.of(self.arrays[self._leaders[role]], role) if role in self._leaders else None

    def label(self, role: str) -> str:
        """The file's name for an axis, or the user's."""
        return self.arrays[self._leaders[role]].labels[role]

    @property
    def space(self) -> list[str]:
        """The directions along which the fields extend."""
        return [role for role in AXES if self.size(role) > 1]

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {name: Quantity.of(array.attrs) for name, array in self.arrays.items()}

    def shifts(self, role: str) -> dict[str, float]:
        """For each field with a coordinate along this axis, how many cells it lies above the centres."""
        found = self._in_units(role)
        centres = found.get(self._leaders[role])
        return {
            name: (own.values - centres.values).mean() / centres.mean_step for name, own in found.items() if centres
        }

    def cut(self, role: str, part: slice) -> None:
        self.arrays |= {name: array.isel({role: part}) for name, array in self._along(role).items()}

    def times_of(self, trajectory: int) -> Array:
        """Those of `times` that are valid in one trajectory."""
        return self.times[self.times < self.lengths[trajectory]]

    def snapshot(self, name: str, trajectory: int, time: int) -> xarray.Variable:
        return self.arrays[name].variable.isel({TRAJECTORY: trajectory, TIME: time}, missing_dims="ignore")

    def first_and_last(self, name: str, trajectory: int = 0) -> Array:
        """(2, x[, y[, z]]): a field at the first and the last time of a trajectory; of a large one, a sample."""
        snapshots = [self.snapshot(name, trajectory, time) for time in self.times_of(trajectory)[[0, -1]]]
        return np.array(
            [sample(snapshot).transpose(np.argsort(np.array(snapshot.dims))).squeeze() for snapshot in snapshots]
        )

    def read(self, name: str, wanted: dict[str, slice]) -> Array:
        """With one axis for each role in ``wanted``, in that order."""
        shape = [len(range(self.size(role))[part]) for role, part in wanted.items()]
        return np.broadcast_to(read(self.arrays[name].variable, wanted), shape)

    def read_checked(self, name: str, trajectory: int, times: slice, box: Sequence[slice]) -> Array:
        """(time, x[, y[, z]]), with NaN on land: where values are missing at the first and the last time."""
        where = dict(zip(self.space, box, strict=True))
        values = self.read(name, {TRAJECTORY: slice(trajectory, trajectory + 1), TIME: times} | where)[0]
        is_bad = is_unusable(values)
        if is_bad.any() and not np.isnan(self.first_and_last(name, trajectory)).all():
            first, last = (
                read(self.snapshot(name, trajectory, time), where) for time in self.times_of(trajectory)[[0, -1]]
            )
            is_bad &= ~(np.isnan(values) & np.isnan(first) & np.isnan(last))
        if is_bad.any():
            at = np.unravel_index(is_bad.argmax(), is_bad.shape)
            time, *cell = (str(np.r_[part][index]) for part, index in zip((times, *box), at, strict=True))
            raise InputError(
                f"{self.arrays[name].name} is {values[at]:g} in trajectory {trajectory}, snapshot {time}, cell "
                f"{', '.join(cell)}: it is missing, was never written, or holds a mark of missing values. --times or "
                '--variables can leave that out. Where missing cells move, [data] reads them with mask = "not missing"'
            )
        return values
