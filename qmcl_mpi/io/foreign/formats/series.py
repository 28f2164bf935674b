"""Files with a numbered group or array for each snapshot: step_10/u beside step_20/u, or u/10 beside u/20."""

import re
from collections import defaultdict

import numpy as np

from ....base import Array
from ....errors import InputError
from ...quantity import Quantity
from ..catalogue import Catalogue, Entry, Index, folder_of, leaf
from ..names import TIME, certain_role, role_by_name

NUMBERED = re.compile(r"(?P<stem>[^\d.]*?)[\s_=#:-]*(?P<number>\d+\.?\d*(e[-+]?\d+)?)\s*s?", re.IGNORECASE)
Series = dict[float, str]  # the path of each number


def _all_series(catalogue: Catalogue) -> dict[tuple[str, str, str], Series]:
    """By the folder above the numbered name, the stem of that name, and the path below it."""
    found: dict[tuple[str, str, str], Series] = defaultdict(dict)
    for path in catalogue.entries:
        names = path.split("/")
        for depth, name in enumerate(names):
            match, below = NUMBERED.fullmatch(name), "/".join(names[depth + 1 :])
            # An array such as u_1 is as likely a layer or a field of its own, unless it states a time.
            if match and (below or not match["stem"] or TIME in catalogue.entries[path].attributes):
                found["/".join(names[:depth]), match["stem"], below][float(match["number"])] = path
                break
    return {key: series for key, series in found.items() if len(series) > 1}


def _stated_time(catalogue: Catalogue, path: str) -> float | None:
    """From an attribute of the array or of a group above it."""
    stated, folder = catalogue.entries[path].attributes.get(TIME), folder_of(path)
    while stated is None and folder:
        stated, folder = catalogue.group_times.get(folder), folder_of(folder)
    values = np.ravel([] if stated is None else stated)
    return float(values[0]) if values.size == 1 and values.dtype.kind in "fiu" else None


def _spans_times(path: str, entry: Entry) -> bool:
    is_clock = certain_role(path) == TIME and len(entry.long_axes) == 1
    return is_clock or any(entry.dims and role_by_name(entry.dims[axis]) == TIME for axis in entry.long_axes)


def _stacked(name: str, parts: list[Entry | None]) -> Entry:
    """``parts`` has None for a snapshot that lacks the array."""
    first = next(filter(None, parts))

    def snapshot(time: int, index: Index) -> Array:
        if (part := parts[time]) is None or part.shape != first.shape:
            raise InputError(f"snapshot {time} lacks {name}, or has it on another grid; --times can leave that out")
        return part.read(index)

    def read(index: Index) -> Array:
        return np.stack([snapshot(time, index[1:]) for time in range(len(parts))[index[0]]])

    dims = ("snapshot", *first.dims) if first.dims else ()
    roles = (TIME, *(map(certain_role, first.dims) if first.dims else [None] * len(first.shape)))
    return Entry((len(parts), *first.shape), first.dtype, read, dims, roles, attributes=first.attributes)


class _Snapshots:
    """Series whose numbered names have one stem."""

    def __init__(self, catalogue: Catalogue, stem: str, arrays: dict[str, Series]) -> None:
        self._catalogue, self._stem, self._arrays = catalogue, stem, arrays
        self._numbers = sorted({number for series in arrays.values() for number in series})
        self._clock = next((name for name in arrays if self._is_clock(name)), None)

    def _first(self, name: str) -> Entry:
        return self._catalogue.entries[self._arrays[name][min(self._arrays[name])]]

    def _is_clock(self, name: str) -> bool:
        is_whole = len(self._arrays[name]) == len(self._numbers)
        return certain_role(name) == TIME and not self._first(name).long_axes and is_whole

    def _time(self, number: float) -> float | None:
        if self._clock:
            return float(self._catalogue.entries[self._arrays[self._clock][number]].whole().ravel()[0])
        paths = (series[number] for series in self._arrays.values() if number in series)
        stated = (time for path in paths if (time := _stated_time(self._catalogue, path)) is not None)
        return next(stated, number if certain_role(self._stem) == TIME else None)

    def _are_snapshots(self, are_timed: bool) -> bool:
        """Numbered groups may as well be whole runs."""
        if any(_spans_times(name, self._first(name)) for name in self._arrays):
            return False
        clocks = [entry for path, entry in self._catalogue.entries.items() if _spans_times(path, entry)]
        if clocks:
            return all(entry.shape == (len(self._numbers),) for entry in clocks)
        return are_timed or not self._stem or role_by_name(self._stem) == TIME

    def _is_one_coordinate(self, name: str) -> bool:
        """Whether every snapshot repeats it."""
        first = self._first(name)
        if len(first.long_axes) != 1 or not (certain_role(name) or leaf(name) in first.dims):
            return False
        values, others = first.whole(), (self._catalogue.entries[path] for path in self._arrays[name].values())
        if not all(np.array_equal(values, other.whole()) for other in others):
            raise InputError(f"the snapshots differ in {name}; interpolate them to one grid")
        return True

    def join(self) -> None:
        """The single snapshots stay, for those who name them."""
        catalogue = self._catalogue
        times = {number: time for number in self._numbers if (time := self._time(number)) is not None}
        are_timed = len(times) == len(self._numbers)
        if not self._are_snapshots(are_timed) or set(self._arrays) & set(catalogue.entries):
            return
        order = sorted(self._numbers, key=times.__getitem__) if are_timed else self._numbers
        joined = {}
        for name, series in self._arrays.items():
            with catalogue.listing(name):
                if self._is_one_coordinate(name):
                    joined[name] = self._first(name)
                elif name != self._clock:
                    joined[name] = _stacked(name, [catalogue.entries.get(series.get(n, "")) for n in order])
        if are_timed and not any(_spans_times(path, entry) for path, entry in catalogue.entries.items()):
            values = np.array([times[number] for number in order])
            units = Quantity.of(self._first(self._clock).attributes if self._clock else {}).attributes
            joined[TIME] = Entry(values.shape, values.dtype, values.__getitem__, attributes=units)
        for path in (path for series in self._arrays.values() for path in series.values()):
            catalogue.parts[path] = catalogue.entries.pop(path)
        catalogue.entries |= joined


def join_snapshots(catalogue: Catalogue) -> None:
    """Each series becomes one array, along a first axis of time."""
    by_stem: dict[str, dict[str, Series]] = defaultdict(dict)
    for (above, stem, below), series in _all_series(catalogue).items():
        name = "/".join(filter(None, (above, below or stem)))
        by_stem[stem if below else ""][name or "u"] = series
    for stem, arrays in by_stem.items():
        _Snapshots(catalogue, stem, arrays).join()
