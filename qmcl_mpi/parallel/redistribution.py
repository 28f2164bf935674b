"""Moving an array from one set of boxes to another, and the Fourier transform that rests on that."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from ..base import Array
from .communicator import Communicator
from .partition import Box, box_shape, boxes


def _overlap(box: Box, other: Box) -> tuple | None:
    """An index of the cells that both boxes have, within an array on the first; None if there are none."""
    parts = [
        slice(max(own.start, its.start) - own.start, min(own.stop, its.stop) - own.start)
        for own, its in zip(box, other, strict=True)
    ]
    return (..., *parts) if all(part.start < part.stop for part in parts) else None


class Redistribution:
    """From each rank's box among the ``sources`` to its box among the ``targets``. Where sources overlap, they add."""

    def __init__(self, comm: Communicator, sources: Sequence[Box], targets: Sequence[Box]) -> None:
        self._comm = comm
        self._shape = box_shape(targets[comm.rank])
        self._sends = {rank: at for rank, box in enumerate(targets) if (at := _overlap(sources[comm.rank], box))}
        self._receives = {rank: at for rank, box in enumerate(sources) if (at := _overlap(targets[comm.rank], box))}

    def __call__(self, values: Array) -> Array:
        """From (..., *source box) to (..., *target box). Collective."""
        moved = np.zeros((*values.shape[: -len(self._shape)], *self._shape), values.dtype)
        outgoing = {rank: np.ascontiguousarray(values[at]) for rank, at in self._sends.items()}
        if self._comm.rank in outgoing:
            moved[self._receives[self._comm.rank]] = outgoing.pop(self._comm.rank)
        incoming = {
            rank: np.empty(moved[at].shape, values.dtype)
            for rank, at in self._receives.items()
            if rank != self._comm.rank
        }
        if outgoing or incoming:
            self._comm.exchange(outgoing, incoming)()
        for rank, part in incoming.items():
            moved[self._receives[rank]] += part
        return moved


class Fourier:
    """The discrete Fourier transform of fields whose ``cells`` the ranks hold in these ``sources``.

    The axes are transformed in turn, each on boxes that hold whole lines along it. ``box`` has this rank's waves.
    """

    def __init__(self, comm: Communicator, sources: Sequence[Box], cells: Sequence[int]) -> None:
        self._moves = []
        for axis, count in enumerate(cells):
            across = boxes([1 if other == axis else n for other, n in enumerate(cells)], comm.size)
            lines = [
                (*box[:axis], slice(0, count * (box[axis].stop - box[axis].start)), *box[axis + 1 :]) for box in across
            ]
            self._moves.append(Redistribution(comm, sources, lines))
            sources = lines
        self.box = sources[comm.rank]

    def __call__(self, values: Array) -> Array:
        """From (..., *own cells) to the amplitudes (..., *own waves). Collective."""
        for axis, move in enumerate(self._moves, start=-len(self._moves)):
            values = move(values).astype(complex)
            if values.size:
                values = scipy.fft.fft(values, axis=axis, norm="forward")
        return values
