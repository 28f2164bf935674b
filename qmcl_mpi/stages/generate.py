"""The stage that runs the fine solver and stores coarse states with their closure terms."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, suggestion
from ..config.system import SPLITS, SystemConfig
from ..domain.domain import Domain
from ..equations.ode import ODE
from ..equations.registry import describe, truth_of
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..io.fine_starts import FineStarts
from ..io.reader import Source
from ..io.trajectories import Trajectories, padding, space_dims, trajectory_schema
from ..io.trajectory_file import TrajectoryFile
from ..io.writer import Piece, Schema, Variable
from ..parallel.partition import box_shape, boxes, deal
from ..planning.plan import check_generation
from ..planning.sizing import SPIN_UP_STEPS, buffered_times
from ..runtime.job import Job
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage, claim
from ..solvers.coarsening import TwoGrids, step_exact
from ..solvers.stepper import Stepper
from .truth_error import TRAJECTORIES, estimate_truth_error

FEWEST_CELLS = 512  # fine cells on a rank, below which a halo exchange costs more than it saves


def _hidden(config: SystemConfig, system: System, split: str) -> list[str]:
    """The hidden fields that are stored too."""
    names, truth = config.basis.hidden or [], system.fine()
    for name in names:
        if name in system.fields or name not in truth.fields:
            hidden = [field for field in truth.fields if field not in system.fields]
            raise InputError(f"basis.hidden: {name!r} is no hidden field of the truth; {suggestion(name, hidden)}")
    return list(dict.fromkeys(names)) if split == "training" else []


def generation_identity(config: SystemConfig, system: System, split: str) -> dict[str, Any]:
    if split not in SPLITS:
        raise InputError(f"unknown split {split!r}; choose from: {', '.join(SPLITS)}")
    if not getattr(config, split).initial:
        raise InputError(f"{split}.initial lists no trajectory")
    config.domain(system)
    own = {"initial": getattr(config, split).initial, "samples": config.lengths(split)}
    own |= {"spin_up": config.spin_up(split), "target": config.training.target}
    own |= {"hidden": hidden} if (hidden := _hidden(config, system, split)) else {}
    return {"system": describe(system), "grid": config.stored()["grid"], split: own}


def check_stable(solver: Stepper, state: Array, which: str) -> None:
    """Not collective."""
    if (courant := solver.courant(state)) > 1:
        raise InputError(
            f"unstable time step: on the {which} grid it is {courant:.3g} times the stability limit; lower "
            + ("grid.time_step or grid.dt_over_dx" if which == "coarse" else "it, or raise grid.substeps")
        )


def _initial_state(grids: TwoGrids, labels: list[float]) -> Array:
    fine, name = grids.fine, type(grids.coarse.system).__name__
    grid = fine.domain.grid
    state = np.empty((len(fine.system.fields), len(labels), *fine.shape))
    coordinates = np.meshgrid(*(grid.centres(axis) for axis in range(grid.ndim)), indexing="ij")
    coordinates = [] if isinstance(fine.system, ODE) else coordinates
    for i, label in enumerate(labels):
        try:
            values = [np.broadcast_to(v, grid.cells)[fine.box] for v in fine.system.initial(label, *coordinates)]
            state[:, i] = np.reshape(values, state[:, i].shape)
        except NotImplementedError:
            raise InputError(f"{name} has no `initial`, so it cannot generate trajectories") from None
        except ValueError as error:
            raise InputError(f"{name}.initial must return one array of shape {grid.cells} per field: {error}") from None
    grids.align_coasts(state)
    if fault := fine.first_fault(state):
        raise InputError(
            f"initial condition {labels[fault.batch]:g} has {fault.name} = {fault.value:g} in fine cell {fault.cell}"
        )
    for batch in grids.batches(len(labels)):
        check_stable(fine, state[:, batch], "fine")
        check_stable(grids.coarse, grids.coarsen(state[:, batch]), "coarse")
    return state


class _Generation:
    """Groups of ranks take trajectories, and share out the cells among their members."""

    def __init__(self, job: Job, config: SystemConfig, system: System, domain: Domain, split: str) -> None:
        assert config.grid is not None
        self.job, self.config, self.domain = job, config, domain
        self.labels, self.lengths = getattr(config, split).initial, config.lengths(split)
        self.hidden = _hidden(config, system, split)
        self.terms = () if isinstance(system, Solver) else domain.terms  # training derives those of a Solver
        self.names = (*domain.fields, *self.terms, *self.hidden)
        self.spin_up, self.exact = config.spin_up(split), bool(self.terms) and config.training.target == "step_exact"
        groups = deal([1.0] * len(self.labels), job.comm.size, min(job.comm.size, len(self.labels)))
        self.mine, comm = groups.items_of(job.comm.rank), job.comm.split(groups.colours)
        used = domain.grid.refined(config.grid.refinement).size // FEWEST_CELLS if self.terms else 1
        layout = boxes(domain.grid.cells, comm.size, used)
        self.grids: TwoGrids = TwoGrids(
            system,
            truth_of(system),
            domain,
            comm,
            layout,
            config.grid.refinement,
            config.grid.fine_steps,
            config.grid.fine_scheme,
        )
        with job.comm.agreement():
            self.state = _initial_state(self.grids, [self.labels[i] for i in self.mine])
        self.capacity = buffered_times(domain, len(self.labels), job.comm.size)
        self.buffer: list[tuple[Array, Array, Array]] = []  # states, terms and hidden fields
        self.done = 0  # fine steps
        self.starts: FineStarts | None = None  # which are kept
        self._unwritten: list[Piece] = []

    def advance(self) -> int:
        """Do some spin-up, or record one time and step past it; returns the fine steps done."""
        grids, steps = self.grids, self.grids.substeps
        if self.done < self.spin_up:
            steps = min(max(steps, SPIN_UP_STEPS), self.spin_up - self.done)
            for batch in grids.batches(len(self.mine)):
                self.state[:, batch] = grids.advance(self.state[:, batch], steps)
        else:
            if self.starts and self.recorded == self.starts.time:
                self._unwritten = list(self.starts.pieces(self.mine, self.state.copy(), grids.fine.box))
            coarse, hidden = grids.coarsen(self.state), grids.coarsen(self.state, self.hidden)
            terms = np.zeros((len(self.terms), *coarse.shape[1:]))
            for batch in grids.batches(len(self.mine)):
                u = self.state[:, batch]
                if self.recorded >= max(self.lengths[i] for i in self.mine[batch]):
                    continue
                if self.exact:
                    self.state[:, batch], terms[:, batch] = grids.advance_with_mean(u)
                else:
                    terms[:, batch] = grids.instantaneous(u) if self.terms else 0.0
                    self.state[:, batch] = grids.advance(u, steps)
            self.buffer.append((coarse, terms, hidden))
        self.done += steps
        return steps

    @property
    def recorded(self) -> int:
        return max(0, self.done - self.spin_up) // self.grids.substeps

    def check(self) -> None:
        fault = self.grids.fine.first_fault(self.state)
        if fault and fault.cause:
            raise InputError(f"in fine run {self.labels[self.mine[fault.batch]]:g}, {fault.cause}")
        if fault:
            raise InputError(
                f"unstable time step: fine run {self.labels[self.mine[fault.batch]]:g} has {fault.name} = "
                f"{fault.value:g} in cell {fault.cell} by fine step {self.done}; lower it, or raise grid.substeps"
            )

    def flush(self, stage: Stage) -> None:
        pieces, self._unwritten = self._unwritten, []
        first, coarse = self.recorded - len(self.buffer), self.grids.coarse
        with self.job.comm.agreement():
            for k, trajectory in enumerate(self.mine):
                held = self.buffer[: max(0, self.lengths[trajectory] - first)]
                if held:
                    states, terms, hidden = (np.stack([time[j][:, k] for time in held], axis=1) for j in range(3))
                    terms = step_exact(coarse, states, terms) if self.exact else terms
                    index = (trajectory, slice(first, first + len(held)), *coarse.box)
                    pieces += zip(self.names, [index] * len(self.names), (*states, *terms, *hidden), strict=True)
        stage.output.write(pieces)
        self.buffer.clear()

    def closing(self) -> Iterator[Piece]:
        for i in self.mine:
            yield from padding(self.names, (i,), slice(self.lengths[i], max(self.lengths)), self.grids.coarse.box)
        if self.job.comm.is_root:
            yield "length", slice(None), np.array(self.lengths)
            yield "label", slice(None), np.array(self.labels)

    def save(self, stage: Stage, seconds: float) -> None:
        fine = self.grids.fine
        dims = {"trajectory": len(self.labels), "field": len(self.state), **space_dims(fine.domain.grid)}
        schema = Schema("checkpoint", dims, {"state": Variable(tuple(dims), "fine state")})
        pieces = (("state", (i, slice(None), *fine.box), self.state[:, k]) for k, i in enumerate(self.mine))
        stage.output.flush()
        stage.save(self.job.comm, "checkpoint", schema, pieces, {"done": self.done, "seconds": seconds})

    def restore(self, checkpoint: Source) -> float:
        box = self.grids.fine.box
        for k, i in enumerate(self.mine if all(box_shape(box)) else ()):
            self.state[:, k] = checkpoint.read("state", (i, slice(None), *box))
        saved = checkpoint.json("summary")
        self.done = saved["done"]
        return float(saved["seconds"])


def prepare_generation(job: Job, config: SystemConfig, split: str, out: Path) -> tuple[_Generation, dict[str, Any]]:
    """Check sizes, initial states and time steps, writing nothing; also gives the identity. Collective."""
    with job.comm.agreement():
        system = config.system.load()
        identity = generation_identity(config, system, split)
    check_generation(job, config, system, split, out)
    with np.errstate(all="ignore"):
        return _Generation(job, config, system, config.domain(system), split), identity


def generate(job: Job, config: SystemConfig, out: Path, split: str = "training") -> None:
    """Collective."""
    work, identity = prepare_generation(job, config, split, out)
    # A blow-up is found and reported by `check`, so NumPy need not warn of it.
    with claim(job, out, identity, config.stored()) as stage, np.errstate(all="ignore"):
        if not stage.finished:
            _run(job, work, stage, split)


def _starts_to_keep(work: _Generation, stage: Stage, split: str) -> FineStarts | None:
    """Training keeps only those on which the truth's error is estimated."""
    grids, count = work.grids, len(work.labels)
    if grids.refinement == 1 or split == "validation":
        return None
    count, first = (count, work.config.forecast.history) if split == "test" else (min(count, TRAJECTORIES), 0)
    return FineStarts(stage.output.partial, count, first, grids.fine.system.fields, grids.refinement, grids.substeps)


def _about_the_truth(job: Job, work: _Generation, stage: Stage) -> dict[str, Any]:
    """From the file, which is written but not yet published."""
    if work.starts is None:
        return {}
    stage.output.flush()
    with job.comm.agreement():
        source = TrajectoryFile(stage.output.partial)
        file = Trajectories(source, work.domain, work.domain.fields)
    with source:
        system, scheme = work.grids.coarse.system, work.grids.fine.domain.scheme
        found = estimate_truth_error(job, system, scheme, file, work.starts, work.config.forecast.steps)
    job.comm.barrier()  # every rank has closed it
    return work.starts.to_summary() | found


def _run(job: Job, work: _Generation, stage: Stage, split: str) -> None:
    start = time.monotonic()
    total = work.spin_up + max(work.lengths) * work.grids.substeps
    hidden = dict.fromkeys(work.hidden, "hidden field of the truth, coarsened")
    schema = trajectory_schema("trajectories", work.domain, work.labels, max(work.lengths), hidden)
    for name in set(work.domain.terms) - set(work.terms):
        del schema.variables[name]
    if starts := _starts_to_keep(work, stage, split):
        starts.add_to(schema, work.domain.grid.cells)
    checkpoint = stage.resume(schema)
    if checkpoint is not None:
        with checkpoint:
            start -= work.restore(checkpoint)
    work.starts = starts if starts and job.comm.on_root(starts.is_laid_out) else None  # an earlier release kept none
    job.say(f"generate {split}: {len(work.labels)} trajectories, fine steps {work.done:,} to {total:,}")
    pacer = Pacer(job, work.config.resources.checkpoint_seconds)
    with job.progress(f"generate {split}", total, work.done) as progress:
        while work.done < total:
            with job.comm.agreement():
                progress(work.advance())
                work.check()
            save, stop, _ = pacer.poll(job.comm)
            if save or len(work.buffer) >= work.capacity or work.done == total:
                work.flush(stage)
            if save and work.done < total:
                work.save(stage, time.monotonic() - start)
                if stop:
                    raise job.stopped()
    stage.output.write(work.closing())
    summary = {"seconds": time.monotonic() - start, "ranks": job.comm.size}
    stage.publish(summary | _about_the_truth(job, work, stage))
