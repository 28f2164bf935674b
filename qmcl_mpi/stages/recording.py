"""From the steps of a forecast to the variables of its file."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..base import Array
from ..io.quantity import Quantities
from ..io.trajectories import padding, space_dims, trajectory_schema
from ..io.writer import Piece, Schema, Variable
from ..parallel.communicator import Communicator
from ..solvers.stepper import Step, Stepper

BUFFER_VALUES = 2**19
OVER_MEMBERS: dict[str, Callable[..., Array]] = {"novelty": np.max, "limiter": np.min}  # all others: the mean


class Recorder:
    """Buffers this rank's box, reduces ensembles, and counts where the limiter acted or the data ran out.

    ``extra`` describes the variables beyond fields and terms, in the order of `record`. ``writes`` is true on
    one rank per box of cells. Only `counts` is collective.
    """

    def __init__(
        self,
        solver: Stepper,
        labels: list[float],
        members: int,
        extra: dict[str, str],
        novelty_limit: float,
        writes: bool,
    ) -> None:
        self._domain = domain = solver.domain
        self._box, self._labels, self._members, self._extra = solver.box, labels, members, extra
        self._novelty_limit, self.writes = novelty_limit, writes
        self._names = (*domain.fields, *domain.terms, *extra)
        self._member_names = tuple(f"member_{name}" for name in domain.fields) if members else ()
        self.sites = len(labels) * max(1, members) * domain.grid.size  # per time, on all ranks
        per_time = len(self._names) * self.sites // solver.comm.size
        self._capacity = max(1, BUFFER_VALUES // max(1, per_time))
        self._buffer: list[Array] = []
        self._limited = self._novel = self._largest_novelty = 0.0
        self.times = 0

    def schema(self, times: int, quantities: Quantities, **attributes: Any) -> Schema:
        quantities = quantities | {f"member_{name}": own for name, own in quantities.items()}
        schema = trajectory_schema(
            "prediction", self._domain, self._labels, times, self._extra, quantities=quantities, **attributes
        )
        if self._members:
            schema.dims["member"] = np.arange(self._members)
            dims = ("trajectory", "member", "time", *space_dims(self._domain.grid))
            schema.variables.update(dict.fromkeys(self._member_names, Variable(dims, "ensemble member")))
        return schema

    def record(self, step: Step) -> None:
        self.times += 1
        if self.writes:
            estimate = step.estimate
            per_term = [values for values in (estimate.terms, estimate.variance) if values is not None]
            per_cell = [values[None] for values in (estimate.novelty, step.applied) if values is not None]
            self._buffer.append(np.concatenate([step.state, *per_term, *per_cell]))

    @property
    def is_full(self) -> bool:
        """The same on every rank."""
        return self.times % self._capacity == 0

    def drain(self) -> Iterator[Piece]:
        """The buffered times, which are then forgotten."""
        if not self._buffer:
            return
        times = slice(self.times - len(self._buffer), self.times)
        for i, name in enumerate(self._names):
            values = np.stack([row[i] for row in self._buffer], axis=1)
            self._count(name, values)
            if self._members:
                values = values.reshape(len(self._labels), self._members, *values.shape[1:])
                if name in self._domain.fields:
                    yield f"member_{name}", (slice(None), slice(None), times, *self._box), values
                values = OVER_MEMBERS.get(name, np.mean)(values, axis=1)
            yield name, (slice(None), times, *self._box), values
        self._buffer.clear()

    def _count(self, name: str, values: Array) -> None:
        if name == "limiter":
            self._limited += np.count_nonzero(values < 1)
        if name == "novelty":
            self._novel += np.count_nonzero(values > self._novelty_limit)
            self._largest_novelty = max(self._largest_novelty, float(values.max(initial=0.0)))

    def closing(self, times: int, is_root: bool) -> Iterator[Piece]:
        """NaN for the ``times`` that were never reached, and the lengths and labels."""
        rest = slice(self.times, times)
        for i in range(len(self._labels) if self.writes else 0):
            yield from padding(self._names, (i,), rest, self._box)
            for member in range(self._members):
                yield from padding(self._member_names, (i, member), rest, self._box)
        if is_root:
            yield "length", slice(None), np.full(len(self._labels), self.times)
            yield "label", slice(None), np.array(self._labels)

    def counts(self, comm: Communicator) -> dict[str, float]:
        """Over all ranks, for the drained times. Collective."""
        limited, novel = comm.sum(np.array([self._limited, self._novel])).tolist()
        novelty = float(comm.max(self._largest_novelty))
        return {"step": self.times, "limited": limited, "novel": novel, "novelty": novelty}

    def restore(self, counts: dict[str, Any], is_root: bool) -> None:
        """Go on from what `counts` gave."""
        self.times, self._largest_novelty = counts["step"], counts["novelty"]
        if is_root:
            self._limited, self._novel = counts["limited"], counts["novel"]
