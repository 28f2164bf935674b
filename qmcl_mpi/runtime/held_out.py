"""Whether data that are held out are really unseen. Snapshots are told apart by their content alone.

A snapshot's **mark** is the CRC-32 of its values in single precision. So a copy is found under any name, in any
order, in either precision, and as a part of a longer run.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from ..base import Array
from ..errors import InputError
from ..io.data_file import Stretch
from ..io.dataset import Dataset, own_indices
from ..io.reader import slabs
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from ..verdict.forecasts import Span, whole_spans

MOST_SHARED = 0.1  # of a run's snapshots: separate runs may still begin at rest, or settle in one state
SAMPLE_SIZE = 256  # marks that a model keeps of its training data


def _add_to_marks(marks: Array, values: Array) -> None:
    """Carry the ``marks`` (time,) on through ``values`` (time, ...), in place."""
    for time, snapshot in enumerate(np.ascontiguousarray(values, np.float32)):
        marks[time] = zlib.crc32(snapshot.data, int(marks[time]))


def trajectory_marks(comm: Communicator, data: Trajectories, spans: Sequence[Span] | None = None) -> list[Array]:
    """For each span, or else each trajectory, the marks (time,) of its states. Collective."""
    spans = spans or whole_spans(data.lengths)
    ends = np.cumsum([span.times for span in spans])
    marks = np.zeros(ends[-1], np.int64)
    by_span = np.split(marks, ends[:-1])
    with comm.agreement():
        for number in own_indices(comm, len(spans)):
            span = spans[number]
            for field in data.domain.fields:
                for times, *box in slabs((span.times, *data.domain.grid.cells)):
                    in_file = slice(span.first + times.start, span.first + times.stop)
                    _add_to_marks(by_span[number][times], data.block([field], (span.trajectory, in_file, *box))[0])
    return np.split(comm.sum(marks), ends[:-1])


def snapshot_marks(comm: Communicator, dataset: Dataset, stretches: Sequence[Stretch]) -> list[Array]:
    """For each stretch, the marks (time,) of its snapshots. Collective."""
    blocks = dataset.blocks(stretches)
    ends = np.cumsum([block.count for block in blocks])
    marks = np.zeros(ends[-1], np.int64)
    by_block = np.split(marks, ends[:-1])
    with comm.agreement():
        for number in own_indices(comm, len(blocks)):
            values, _ = dataset.read(blocks[number])
            _add_to_marks(by_block[number], values.swapaxes(0, 1))
    return np.split(comm.sum(marks), np.cumsum([stretch.count for stretch in stretches])[:-1])


def _is_seen(marks: Array, seen: Array) -> bool:
    distinct = np.unique(marks)
    shared = np.count_nonzero(np.isin(distinct, seen))
    if len(marks) == 1:
        return shared == 1
    return shared > max(1, MOST_SHARED * len(distinct))


def check_unseen(held_out: Sequence[Array], seen: Sequence[Array], names: Sequence[str], seen_name: str) -> None:
    """Refuse a held-out run that repeats the ``seen`` ones. Both are marks by run, and each held-out run has a name."""
    all_seen = np.concatenate(seen)
    shared = np.intersect1d(all_seen, np.concatenate(held_out))
    for marks, name in zip(held_out, names, strict=True):
        if _is_seen(marks, shared):
            raise InputError(
                f"{name} is held out, but holds the same data as {seen_name}, so its errors would be too good; "
                "keep them apart"
            )


def sample_of(seen: Sequence[Array]) -> list[int]:
    """The lowest marks, which are a fair sample of the snapshots."""
    return np.unique(np.concatenate(seen))[:SAMPLE_SIZE].tolist()


def overlaps_sample(runs: Sequence[Array], sample: Sequence[int]) -> bool:
    """Whether these runs, taken together, repeat the data of which `sample_of` gave this ``sample``."""
    marks = np.concatenate(runs)
    if len(sample) == SAMPLE_SIZE:
        marks = marks[marks <= max(sample)]
    return _is_seen(marks, np.array(sample, np.int64))
