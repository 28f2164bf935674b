"""A run of the coarse solver, with or without a closure, from a file's states into a stage's file."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..base import Array, slices
from ..config.sections import ForecastSettings
from ..domain.estimate import Estimate, Estimator
from ..domain.reading import READ_VALUES
from ..errors import InputError
from ..evaluators.online import TRACES, OnlineClosure
from ..io.reader import Source
from ..io.site_arrays import ALL, Placement, add_arrays, read_arrays
from ..io.trajectories import Trajectories, padding, space_dims, trajectory_schema
from ..io.writer import Piece, Schema, Variable
from ..parallel.machine import peak_memory
from ..parallel.partition import extent
from ..parallel.sampling import mix
from ..runtime.job import Job
from ..runtime.stage import Stage
from ..solvers.stepper import Run, StepClock, Stepper
from .simulation import Simulation

OVER_MEMBERS: dict[str, Callable[..., Array]] = {"novelty": np.max, "limiter": np.min}  # all others take the mean
COUNTED = ("limited", "novel", "restarts")


def rows_of(estimate: Estimate) -> list[Array]:
    """The terms, any variances and any novelty, each as (batch, *box)."""
    rows = list(estimate.terms)
    if estimate.variance is not None:
        rows.extend(estimate.variance)
    if estimate.novelty is not None:
        rows.append(estimate.novelty)
    return rows


class Start:
    """The ``solver``'s box of a file's states, up to the end of a ``warm_up``. Building it is collective.

    Attributes:
        state: (field, trajectory, *box): where the run begins.
        fingerprint: of that and of the warm-up, on the whole grid. It does not depend on the partition.
        quantities: the units and long names that the run's file takes.
    """

    def __init__(self, job: Job, file: Trajectories, solver: Stepper, warm_up: int = 0) -> None:
        self.file = file
        self.solver = solver
        self.quantities = file.quantities
        self.warm_up = warm_up
        with job.comm.agreement():
            file.after(warm_up)
            (self.state,) = self.states(warm_up, warm_up + 1)
            if fault := solver.first_fault(self.state):
                raise InputError(
                    f"{file.path}: {fault.name} is {fault.value:g}, not positive, in trajectory {fault.batch}, "
                    f"time {warm_up}, cell {', '.join(map(str, fault.cell))}"
                )
            if (courant := solver.courant(self.state)) > 1:
                raise InputError(
                    f"unstable time step: for the state in {file.path} it is {courant:.3g} times the stability limit"
                )
            places = np.ogrid[(*(slice(0, count) for count in self.state.shape[:2]), *solver.box)]
            hashes = mix(*places, self.state.view(np.uint64))
            for time, state in enumerate(self.states(0, warm_up)):
                hashes += mix(*places, state.view(np.uint64), time)
        self.fingerprint = f"{int(solver.comm.sum(hashes.sum())):016x}"

    def states(self, first: int, stop: int) -> Iterator[Array]:
        """The checked states (field, trajectory, *box) of some times, one after another. Not collective."""
        file = self.file
        solver = self.solver
        fields = solver.domain.fields
        for times in slices(stop, READ_VALUES // (len(fields) * file.count * solver.domain.grid.size), first):
            values = np.zeros((len(fields), file.count, extent(times), *solver.shape))
            if values.size:
                index = (slice(0, file.count), times, *solver.box)
                values = file.block(fields, index)
                for name, field in zip(fields, values, strict=True):
                    file.check(name, index, field, solver.system.positive)
            yield from np.moveaxis(values, 2, 0)


class Forecast(Simulation):
    """Its steps count the times that it has recorded. The members of an ensemble follow each other in the batch."""

    def __init__(self, stage: Stage, start: Start, options: ForecastSettings, closure: Estimator | None = None) -> None:
        self.done = 0
        self.total = options.steps + 1
        self._stage = stage
        self._start = start
        self._options = options
        self._online = online = closure if isinstance(closure, OnlineClosure) else None
        self._members = options.ensemble if online else 0
        self._writes = online is None or online.part.grid.samples.is_root  # true on one rank for each box of cells
        self._run = Run(start.solver, self._for_members(start.state), closure, options.limiter)
        self._clock = StepClock(start.solver)
        domain = start.solver.domain
        self._extra = {}
        if online and options.uncertainty:
            self._extra = {f"variance_{name}": "variance under the state" for name in domain.terms}
        if online:
            self._extra["novelty"] = "distance from the training stencils; at most 1 on them"
        if closure is not None and options.limiter:
            self._extra["limiter"] = "share of the closure term that was applied"
        self._names = (*domain.fields, *domain.terms, *self._extra)
        self._sites = self._run.state.shape[1] * domain.grid.size  # at one time, on all ranks
        self._capacity = 1 + READ_VALUES * start.solver.comm.size // (len(self._names) * self._sites)
        self._buffer: list[Array] = []
        self._counts = np.zeros(len(COUNTED))
        self._max_novelty = 0.0
        self._fault: str | None = None

    def _for_members(self, state: Array) -> Array:
        return state.repeat(self._members or 1, axis=1)

    def advance(self) -> bool:
        """Record the present time, and step past it. Only the ranks that share the closure's work talk."""
        with self._clock.step():
            step = self._run.step()
        self.done += 1
        if self._writes:
            applied = [] if step.applied is None else [step.applied]
            self._buffer.append(np.array([*step.state, *rows_of(step.estimate), *applied]))
        if self.done < self.total and (fault := self._run.solver.first_fault(self._run.state)):
            trajectory, member = divmod(fault.batch, self._members or 1)
            which = f"trajectory {trajectory}, member {member}" if self._members else f"trajectory {trajectory}"
            cell = ", ".join(map(str, fault.cell))
            self._fault = f"at step {self.done}: {fault.name} = {fault.value:g} in cell {cell} of {which}"
            if fault.cause:
                self._fault = f"at step {self.done} of {which}: {fault.cause}"
        return self._fault is not None

    def is_full(self) -> bool:
        return self.done % self._capacity == 0

    def _drained(self) -> Iterator[Piece]:
        solver = self._run.solver
        index = (slice(self.done - len(self._buffer), self.done), *solver.box)
        variables = dict(zip(self._names, np.stack(self._buffer, axis=2), strict=True))
        self._buffer.clear()
        novelty = variables.get("novelty", 0.0)
        self._counts += np.sum(variables.get("limiter", 1) < 1), np.sum(novelty > self._options.novelty_limit), 0
        self._max_novelty = max(self._max_novelty, np.max(novelty, initial=0.0))
        for name, values in variables.items():
            if self._members:
                values = values.reshape(self._start.file.count, self._members, *values.shape[1:])
                if name in solver.domain.fields:
                    yield f"member_{name}", (ALL, ALL, *index), values
                values = OVER_MEMBERS.get(name, np.mean)(values, axis=1)
            yield name, (ALL, *index), values

    def write(self) -> None:
        self._stage.output.write(self._drained() if self._writes else [])

    def _totals(self) -> dict[str, Any]:
        """Over all ranks and sessions, for the times that are written."""
        comm = self._stage.job.comm
        restarts = self._online.restarts if self._online and self._writes else 0
        totals = dict(zip(COUNTED, comm.sum(self._counts + np.array([0, 0, restarts])).tolist(), strict=True))
        return totals | {"step": self.done, "novelty": float(comm.max(self._max_novelty))}

    def snapshot(self) -> tuple[Schema, list[Piece], dict[str, Any]]:
        """The coarse state, and all that the closure remembers."""
        state = self._run.state
        solver = self._run.solver
        dims = {"field": len(state), "batch": state.shape[1], **space_dims(solver.domain.grid)}
        schema = Schema("checkpoint", dims, {"state": Variable(tuple(dims), "coarse state")})
        pieces: list[Piece] = [("state", (ALL, ALL, *solver.box), state)]
        density = []
        if online := self._online:
            sites = solver.comm.max([part.stop for part in online.box])  # a wall may add a layer
            placement = Placement(tuple(sites.tolist()), online.box, online.box)
            pieces += add_arrays(schema, online.traces(), placement)
            if online.remembers:
                work = online.part.workload
                dims |= placement.dims
                dims |= {"block": len(work.functions), "view": work.stencil.views, "function": max(work.functions)}
                layout = ("block", "batch", *placement.dims, "view", "function")
                schema.variables["density"] = Variable(layout, "density operators")
            if online.part.heads[0].block_comm.is_root:
                density = [("density", _density_index(online, block), own) for block, own in online.density().items()]
        return schema, (pieces if self._writes else []) + density, self._totals()

    def begin(self, checkpoint: Source | None) -> None:
        job = self._stage.job
        online = self._online
        run = self._run
        warm_up = self._start.warm_up
        if checkpoint is None:
            if online and warm_up:
                with job.progress("predict: warm-up", warm_up) as progress:
                    for state in self._start.states(0, warm_up):
                        online.warm_up(self._for_members(state))
                        progress(1)
            return
        saved = checkpoint.json("summary")
        self.done = saved["step"]
        self._max_novelty = saved["novelty"]
        if job.comm.is_root:
            self._counts += [saved[name] for name in COUNTED]
        if run.state.size:
            run.state = checkpoint.read("state", (ALL, ALL, *run.solver.box))
        if online:
            shards = online.part.heads[0].shards if run.state.size and online.remembers else []
            density = {shard.block: checkpoint.read("density", _density_index(online, shard.block)) for shard in shards}
            traces = read_arrays(checkpoint, filter(checkpoint.has, TRACES), online.box)
            online.restore(warm_up + self.done, warm_up, density, traces)
        job.say(f"{self._stage.path.name}: going on from step {self.done}")

    def fill(self, label: str, interval: float, remarks: dict[str, Any], **attributes: Any) -> None:
        """Fill and publish the stage's file. A blow-up ends it early, and joins the ``remarks`` in its summary."""
        stage = self._stage
        comm = stage.job.comm
        solver = self._run.solver
        domain = solver.domain
        labels = self._start.file.labels
        quantities = self._start.quantities | {f"member_{name}": own for name, own in self._start.quantities.items()}
        first = self._options.warm_up
        schema = trajectory_schema(
            "prediction", domain, labels, self.total, self._extra, first, quantities, **attributes
        )
        of_members = [f"member_{name}" for name in domain.fields]
        if self._members:
            schema.dims["member"] = np.arange(self._members)
            dims = ("trajectory", "member", "time", *space_dims(domain.grid))
            schema.variables.update(dict.fromkeys(of_members, Variable(dims, "ensemble member")))
        seconds = self.run_to_end([(stage, schema)], label, interval)
        if blow_up := next(filter(None, comm.gather(self._fault)), None):
            solver.check_alive(comm)

        def closing() -> Iterator[Piece]:
            """NaN for the times that were never reached, and the lengths and labels."""
            rest = slice(self.done, self.total)
            for i in range(len(labels) * self._writes):
                yield from padding(self._names, (i,), rest, solver.box)
                for member in range(self._members):
                    yield from padding(of_members, (i, member), rest, solver.box)
            if comm.is_root:
                yield "length", ALL, np.full(len(labels), self.done)
                yield "label", ALL, np.array(labels)

        stage.output.write(closing())
        totals = self._totals()
        summary = {
            "steps": self.done - 1,
            "blow_up": blow_up,
            "limited_fraction": totals["limited"] / (self.done * self._sites),
            "novel_fraction": totals["novel"] / (self.done * self._sites),
            "max_novelty": totals["novelty"],
            "restarts": int(totals["restarts"]),
            "ranks": comm.size,
            "peak_memory": int(comm.max(peak_memory())),
            "step_seconds": self._clock.typical(comm),
            "seconds": seconds,
        }
        if self._online:
            summary["evaluator"] = ", ".join(sorted(set(comm.gather(self._online.path))))
        stage.publish(summary | remarks)


def _density_index(closure: OnlineClosure, block: int) -> tuple:
    return block, ALL, *closure.box, ALL, slice(closure.part.workload.functions[block])
