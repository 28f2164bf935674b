"""Which snapshots train, which validate and which test. Whole runs or times are held out, and never cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..base import Array
from ..config.schema import Config
from ..errors import InputError
from ..io.data_file import NOT_MISSING, Selection, Stretch
from ..io.dataset import Dataset, expand
from ..parallel.communicator import Communicator
from .held_out import check_unseen, snapshot_marks

HELD_OUT = 0.1  # for validation, and as much again for the test
FEWEST_RUNS = 5  # with fewer, the data are split by time


def snapshots(stretches: Sequence[Stretch]) -> int:
    return sum(stretch.count for stretch in stretches)


@dataclass(frozen=True)
class Splits:
    dataset: Dataset
    training: list[Stretch]
    validation: list[Stretch]
    test: list[Stretch]
    by: str  # "run", "time", or "file" where the config names all three

    def with_mask(self, config: Config) -> Config:
        """The config with the mask that the files imply, if it names none."""
        mask = self.dataset.selection.mask
        return config.changed({"data.mask": mask}) if mask and not config.data.mask else config

    @property
    def shortest(self) -> int:
        """Of the longest runs of snapshots in training and in validation."""
        return min(max(stretch.count for stretch in part) for part in (self.training, self.validation))

    def describe(self) -> str:
        counts = (f"{snapshots(part):,}" for part in (self.training, self.validation, self.test))
        return "{} snapshots train, {} validate and {} test".format(*counts) + f", split by {self.by}"

    def seen(self, contents: Sequence[str]) -> dict[str, list[int]]:
        """By the fingerprint of a file, how many first snapshots of each of its runs shape the model."""
        found: dict[str, list[int]] = {}
        for part in (*self.training, *self.validation):
            counts = found.setdefault(contents[part.file], [0] * self.dataset.layouts[part.file].runs)
            counts[part.run] = max(counts[part.run], part.stop)
        return found

    def identity(self, contents: Sequence[str]) -> list[Any]:
        parts = self.training, self.validation
        return [[(contents[s.file], s.run, s.first, s.stop) for s in part] for part in parts]

    def check_apart(self, comm: Communicator) -> list[Array]:
        """Refuse held-out snapshots that repeat others. Returns the marks of all that shape the model. Collective."""
        seen = snapshot_marks(comm, self.dataset, self.training)
        for stretches, others in ((self.validation, "training"), (self.test, "training or validation")):
            marks = snapshot_marks(comm, self.dataset, stretches)
            names = [f"run {part.run} of {self.dataset.paths[part.file]}" for part in stretches]
            check_unseen(marks, seen, names, f"the files for {others}")
            if stretches is self.validation:
                seen += marks
        return seen


def _cut(runs: list[Stretch], parts: int, by: str) -> list[list[Stretch]]:
    """The training data, and after them ``parts`` held-out pieces."""
    if by == "run" or max(run.count for run in runs) <= parts:  # files of one snapshot each follow in time
        size = max(1, round(HELD_OUT * len(runs)))
        first = len(runs) - parts * size
        if first < 1:
            raise InputError(
                f"{len(runs)} run(s) of {snapshots(runs)} snapshot(s) in all are too few to hold out {parts} part(s) "
                f"by {by}; add data, change data.split, or name validation.file and test.file"
            )
        return [runs[:first], *(runs[first + i * size : first + (i + 1) * size] for i in range(parts))]
    found: list[list[Stretch]] = [[] for _ in range(parts + 1)]
    for run in runs:
        size = max(1, round(HELD_OUT * run.count)) if run.count > parts else 0
        ends = [0, *(run.stop - (parts - i) * size for i in range(parts + 1))]
        for part, first, stop in zip(found, ends, ends[1:], strict=False):
            if stop > first:
                part.append(replace(run, first=first, stop=stop))
    return found


def _files(config: Config) -> list[list[Path]]:
    """Of training, validation and the test. A held-out file that a training pattern matches too is held out."""
    if not config.files:
        raise InputError("name the files in data.files")
    validation, test = expand(config.validation.file), expand(config.test.file)
    held_out = [path.resolve() for path in (*validation, *test)]
    if len(set(held_out)) < len(held_out):
        raise InputError("validation.file and test.file share a file; keep them apart")
    if not (training := [path for path in expand(config.files) if path.resolve() not in held_out]):
        raise InputError("validation.file and test.file leave no file to train on; keep them apart")
    return [training, validation, test]


def open_splits(comm: Communicator, config: Config) -> Splits:
    """Collective."""
    data, files = config.data, comm.on_root(lambda: _files(config))
    periodic = None if data.boundary is None else [kind == "periodic" for kind in data.boundary]
    selection = Selection(data.names, data.mask or None, data.axes, periodic)
    dataset = Dataset(comm, [path for own in files for path in own], selection)
    if data.mask is None and dataset.has_bare_land:
        dataset.selection = replace(selection, mask=NOT_MISSING)
        dataset.warnings.insert(0, f'some cells are missing throughout, as land is, so data.mask is "{NOT_MISSING}"')
    parts, first = [], 0
    for own in files:
        parts.append(dataset.runs(range(first, first + len(own))))
        first += len(own)
    training, *named = parts
    if all(named):
        return Splits(dataset, training, named[0], named[1], "file")
    by = data.split or ("run" if len(training) >= FEWEST_RUNS else "time")
    training, *cut = _cut(training, named.count([]), by)
    validation, test = (part or cut.pop(0) for part in named)
    return Splits(dataset, training, validation, test, by)
