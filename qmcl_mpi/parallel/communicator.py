"""A communicator with the few operations that the numerics need."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..base import Array, slices
from ..errors import QmclError
from .ledger import ledger

T = TypeVar("T")

# Many MPI libraries fail on transfers above 2 GiB, and some copy a whole message to reduce it.
MESSAGE_BYTES = 2**22


def mpi() -> Any:
    """The MPI module. Importing it starts MPI, so this happens on first use."""
    from mpi4py import MPI

    return MPI


class Communicator:
    """Ranks that work together. Every method is collective unless it says otherwise.

    ``Communicator()`` is one process that never touches MPI.
    """

    def __init__(self, mpi_comm: Any = None) -> None:
        self.mpi_comm = mpi_comm
        self.rank: int = 0 if mpi_comm is None else mpi_comm.Get_rank()
        self.size: int = 1 if mpi_comm is None else mpi_comm.Get_size()
        self._splits: dict[tuple[int, ...], Communicator] = {}
        self._by_members: dict[tuple[int, ...], Communicator] = {}

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def _in_slabs(self, values: Array, call: Callable[[Array], None]) -> None:
        flat = values.reshape(-1)
        for part in slices(flat.size, MESSAGE_BYTES // flat.itemsize):
            ledger.update(collectives=1, collective_bytes=flat[part].nbytes)
            call(flat[part])

    def _reduce(self, values: Any, operation: str) -> Array:
        values = np.asarray(values, order="C")
        if self.size > 1:
            op = getattr(mpi(), operation)
            self._in_slabs(values, lambda slab: self.mpi_comm.Allreduce(mpi().IN_PLACE, slab, op=op))
        return values

    def sum(self, values: Any) -> Array:
        """Sum over ranks; a C-contiguous array is overwritten with the result."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Array:
        """Like `sum`, for the maximum."""
        return self._reduce(values, "MAX")

    def fill_from(self, values: Array, root: int = 0) -> Array:
        """Overwrite a C-contiguous array with that of ``root``."""
        if self.size > 1:
            self._in_slabs(values, lambda slab: self.mpi_comm.Bcast(slab, root=root))
        return values

    def stack(self, rows: Array, counts: Sequence[int] | None = None) -> Array:
        """Every rank's rows, concatenated in rank order, on every rank."""
        if self.size == 1:
            return rows
        counts = self.gather(len(rows)) if counts is None else counts
        whole = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
        if whole.nbytes <= MESSAGE_BYTES:
            width = math.prod(rows.shape[1:])
            ledger.update(collectives=1, collective_bytes=whole.nbytes)
            self.mpi_comm.Allgatherv(np.ascontiguousarray(rows), [whole, [count * width for count in counts]])
            return whole
        for rank, part in enumerate(np.split(whole, np.cumsum(counts)[:-1])):
            if rank == self.rank:
                part[...] = rows
            self.fill_from(part, rank)
        return whole

    def gather(self, value: T) -> list[T]:
        """Every rank's small Python object, on every rank. Not for large arrays: it pickles."""
        return [value] if self.size == 1 else self.mpi_comm.allgather(value)

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi_comm.Barrier()

    @contextmanager
    def agreement(self) -> Iterator[None]:
        """Raise on every rank an expected error that any rank met in the block.

        The block must hold no collective that a failing rank would skip.
        """
        failure = None
        try:
            yield
        except QmclError as error:
            failure = error
        failures = [error for error in self.gather(failure) if error is not None]
        if failures:
            # A real fault matters more than another rank's clean stop.
            raise min(failures, key=lambda error: error.status) from None

    def on_root(self, work: Callable[[], T]) -> T:
        """Do ``work`` on the first rank; share its small result or its expected error."""
        result: Any = None
        with self.agreement():
            if self.is_root:
                result = work()
        return result if self.size == 1 else self.mpi_comm.bcast(result)

    def split(self, colours: Sequence[int]) -> Communicator:
        """The ranks that share this rank's colour. All ranks pass the same list, one entry per rank.

        The same ranks always get the same object.
        """
        key = tuple(int(colour) for colour in colours)
        if len(set(key)) == 1:
            return self
        # Kept and reused, since an MPI library has only a few thousand communicators to give.
        if key not in self._splits:
            members = tuple(rank for rank, colour in enumerate(key) if colour == key[self.rank])
            is_new = members not in self._by_members
            made = self.mpi_comm.Split(key[self.rank] if is_new else mpi().UNDEFINED, self.rank)
            self._splits[key] = self._by_members.setdefault(members, Communicator(made if is_new else None))
        return self._splits[key]

    @cached_property
    def node(self) -> Communicator:
        """The ranks that share memory with this one. Collective on first use."""
        return self if self.size == 1 else Communicator(self.mpi_comm.Split_type(mpi().COMM_TYPE_SHARED))

    def exchange(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> Callable[[], None]:
        """Start sends and receives between neighbours; returns the call that waits for them."""
        requests = [self.mpi_comm.Irecv(buffer, source=rank) for rank, buffer in incoming.items()]
        requests += [self.mpi_comm.Isend(buffer, dest=rank) for rank, buffer in outgoing.items()]
        ledger.update(messages=len(outgoing), message_bytes=sum(b.nbytes for b in outgoing.values()))

        def wait() -> None:
            mpi().Request.Waitall(requests)
            outgoing.clear()  # This reference is what keeps the send buffers alive until here.

        return wait
