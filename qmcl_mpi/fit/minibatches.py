"""How ranks share a minibatch, and how they add up its gradient to the same bits however many they are."""

from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..parallel.communicator import Communicator
from ..parallel.partition import deal, extent, share

# Each part of a gradient is rounded to a whole number of these. Sums of up to 2⁵³ of them are exact, in any order.
QUANTUM = 2.0**-38


@dataclass(frozen=True)
class Share:
    """This rank's part of a minibatch of so many ``slots``, whose windows are cut into so many ``blocks`` of cells.

    A rank takes whole slots. Where the ranks outnumber those, a ``team`` takes one, and shares out its blocks.
    """

    comm: Communicator
    slots: int
    own: slice
    blocks: int
    team: Communicator

    @classmethod
    def of(cls, comm: Communicator, slots: int, blocks: int = 1) -> "Share":
        """Collective."""
        if comm.size <= slots or blocks == 1:
            return cls(comm, slots, share(slots, comm.size, comm.rank), blocks, Communicator())
        busy = min(comm.size, slots * blocks)
        colours = [*deal([1.0] * slots, busy, slots).colours, *[slots] * (comm.size - busy)]
        slot = colours[comm.rank]
        return cls(comm, slots, slice(slot, min(slot + 1, slots)), blocks, comm.split(colours))

    @property
    def own_blocks(self) -> slice:
        return share(self.blocks, self.team.size, self.team.rank)

    @property
    def rows(self) -> int:
        """A learner takes each block of each slot as a window of its own."""
        return extent(self.own) * extent(self.own_blocks)


class Totals:
    """Of one minibatch: the gradient of so many ``values``, in ``quanta``; and the ``losses`` of all slots."""

    def __init__(self, own: Share, values: int) -> None:
        self._share, self._both = own, np.zeros(values + own.slots)
        self.quanta, self.losses = self._both[:values], self._both[values:]

    def add(self, slots: slice, losses: Array, gradients: Array) -> None:
        """Those of some ``slots``, and of their rows. A row that is not finite drops out, with an infinite loss."""
        quanta = np.rint(gradients / gradients.dtype.type(QUANTUM))
        is_sound = np.isfinite(quanta).all(axis=1)
        self.quanta += quanta[is_sound].sum(axis=0, dtype=float)
        counted = losses if self._share.team.is_root else 0.0
        self.losses[slots] = np.where(is_sound.reshape(len(losses), -1).all(axis=1), counted, np.inf)

    def of_all_ranks(self) -> tuple[Array, Array]:
        """The gradient and the losses. Collective."""
        self._share.comm.sum(self._both)
        return QUANTUM * self.quanta, self.losses


def alike_on_any_ranks(sums: Array, bits: int = 16) -> Array:
    """Sums over ranks, rounded to so many ``bits`` of the largest, so that their order leaves next to no trace."""
    quantum = np.ldexp(1.0, np.frexp(np.abs(sums).max())[1] - bits)
    return np.asarray(np.rint(sums / quantum) * quantum)
