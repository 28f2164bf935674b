"""Runs of the fine solver, and what one or more coarse grids record of them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..base import Array, suggestion
from ..config.schema import Config
from ..equations.ode import ODE
from ..equations.registry import truth_of
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..io.fine_starts import FineStarts
from ..io.reader import Source
from ..io.site_arrays import ALL
from ..io.trajectories import padding, space_dims, trajectory_schema
from ..io.writer import Piece, Schema, Variable
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, boxes, deal
from ..runtime.family import Setup
from ..runtime.stage import Stage
from ..solvers.coarsening import TwoGrids, scaled_boxes, step_exact
from ..solvers.finite_volume import FiniteVolume
from ..solvers.probe import Probe, project, sketch_of
from ..solvers.stepper import Stepper
from ..solvers.symmetry_check import check_equation_symmetries
from .simulation import Simulation

FEWEST_CELLS = 512  # fine cells on a rank, below which a halo exchange costs more than it saves
SPIN_UP_STEPS = 50  # fine steps between two safe points
BUFFER_VALUES, PIECE_VALUES = 2**17, 2**14  # closure terms that a rank holds; and the least of one trajectory


def hidden_fields(config: Config, system: System, split: str) -> list[str]:
    """Those that are stored too."""
    hidden = [field for field in system.fine().fields if field not in system.fields]
    for name in config.basis.hidden:
        if name not in hidden:
            raise InputError(f"basis.hidden: {name!r} is no hidden field of the truth; {suggestion(name, hidden)}")
    return list(dict.fromkeys(config.basis.hidden)) if split == "training" else []


def _check_stable(solver: Stepper, state: Array, which: str, mend: str) -> None:
    """Not collective."""
    if (courant := solver.courant(state)) > 1:
        cells = " x ".join(map(str, solver.domain.grid.cells))
        raise InputError(
            f"unstable time step: on the {which} grid of {cells} cells it is {courant:.3g} times the stability "
            f"limit; {mend}"
        )


def _initial_state(grids: TwoGrids, labels: list[float]) -> Array:
    fine = grids.fine
    name = type(grids.coarse.system).__name__
    grid = fine.domain.grid
    state = np.empty((len(fine.system.fields), len(labels), *fine.shape))
    axes = range(0 if isinstance(fine.system, ODE) else grid.ndim)
    coordinates = np.meshgrid(*map(grid.centres, axes), indexing="ij")
    for i, label in enumerate(labels):
        try:
            values = [np.broadcast_to(own, grid.cells)[fine.box] for own in fine.system.initial(label, *coordinates)]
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
    return state


class Recording:
    """The coarse states and closure terms of one ``setup``, on the trajectories and cells of this rank.

    Attributes:
        stage: whose file it fills, once that is claimed.
        starts: the fine states that its file keeps, if any.
    """

    stage: Stage
    starts: FineStarts | None = None

    def __init__(self, setup: Setup, split: str, mine: Sequence[int], comm: Communicator, layout: list[Box]) -> None:
        config = setup.config
        system = setup.system
        grid = config.grid
        assert grid is not None
        self.setup = setup
        self.domain = domain = config.domain(system)
        self.lengths = config.lengths(split)
        self.grids: TwoGrids = TwoGrids(
            system, truth_of(system), domain, comm, layout, grid.refinement, grid.fine_steps, grid.true_scheme(system)
        )
        self._mine = mine
        self._hidden = hidden_fields(config, system, split)
        about_hidden = dict.fromkeys(self._hidden, "hidden field of the truth, coarsened")
        self.schema = trajectory_schema(
            "trajectories", domain, getattr(config, split).initial, max(self.lengths), about_hidden
        )
        terms = domain.terms
        self.target: str | None = config.training.target
        if isinstance(system, Solver):  # training derives its terms
            for name in terms:
                del self.schema.variables[name]
            terms = ()
            self.target = None
        self._names = (*domain.fields, *terms, *self._hidden)
        self._terms = slice(len(domain.fields), len(domain.fields) + len(terms))  # their place among the names
        self._held: dict[int, Array] = {}  # by time: (name, own trajectory, *box)
        self._unwritten: list[Piece] = []

    def see_state(self, step: int, batch: slice, fine: Array) -> None:
        """Take in a ``batch`` of states after so many fine steps. Collective on the ranks that share the cells."""
        grids = self.grids
        time, within = divmod(step, grids.substeps)
        if within:
            return
        held = self._held.setdefault(time, np.zeros((len(self._names), len(self._mine), *grids.coarse.shape)))
        held[: self._terms.start, batch] = grids.coarsen(fine)
        held[self._terms.stop :, batch] = grids.coarsen(fine, self._hidden)
        if self.target == "instantaneous":
            held[self._terms, batch] = grids.instantaneous(fine)
        if self.starts and time == self.starts.time:
            self._unwritten += self.starts.pieces(self._mine[batch], fine.copy(), grids.fine.box)

    def see_work(self, step: int, batch: slice, work: list[Array]) -> None:
        """Take in the work of `TwoGrids.advance_with_work`, from this fine ``step`` on."""
        self._held[step // self.grids.substeps][self._terms, batch] += self.grids.part_of_mean(work)

    def drain(self) -> list[Piece]:
        """All that is held. Collective on the ranks that share the cells."""
        pieces = self._unwritten
        coarse = self.grids.coarse
        for k, trajectory in enumerate(self._mine):
            if times := [time for time in sorted(self._held) if time < self.lengths[trajectory]]:
                values = np.stack([self._held[time][:, k] for time in times], axis=1)
                if self.target == "step_exact":
                    values[self._terms] = step_exact(coarse, values[: self._terms.start], values[self._terms])
                index = (trajectory, slice(times[0], times[-1] + 1), *coarse.box)
                pieces += [(name, index, own) for name, own in zip(self._names, values, strict=True)]
        self._unwritten = []
        self._held = {}
        return pieces

    def padding(self) -> Iterator[Piece]:
        """NaN beyond the end of each trajectory."""
        for i in self._mine:
            yield from padding(self._names, (i,), slice(self.lengths[i], max(self.lengths)), self.grids.coarse.box)


class FineRuns(Simulation):
    """The runs that some ``setups`` have in common. Groups of ranks take trajectories, and share out their cells.

    Building it is collective, and checks the initial states. Its steps are the fine ones.
    """

    def __init__(self, comm: Communicator, setups: Sequence[Setup], split: str) -> None:
        config = setups[0].config
        system = setups[0].system
        assert config.grid is not None
        self.labels = labels = getattr(config, split).initial
        self._split = split
        self._spin_up = config.spin_up(split)
        self._comm = comm
        groups = deal([1.0] * len(labels), comm.size, min(comm.size, len(labels)))
        self._mine = mine = groups.items_of(comm.rank)
        group = comm.split(groups.colours)
        # A rank's cells must be whole ones on every grid.
        all_cells = [setup.config.domain(setup.system).grid.cells for setup in setups]
        common = np.gcd.reduce(all_cells)
        busy = (
            1 if isinstance(system, Solver) else config.grid.grid.refined(config.grid.refinement).size // FEWEST_CELLS
        )
        layout = boxes(common.tolist(), group.size, busy)
        self.recordings = recordings = [
            Recording(setup, split, mine, group, scaled_boxes(layout, (cells // common).tolist()))
            for setup, cells in zip(setups, all_cells, strict=True)
        ]
        self._grids = grids = recordings[0].grids
        substeps = [own.grids.substeps for own in recordings]
        self._stride = math.gcd(*substeps)
        self._period = math.lcm(*substeps)  # after which all grids are between two steps
        steps = max(own.grids.substeps * max(own.lengths) for own in recordings)
        self.done = 0
        self.total = self._spin_up + self._period * math.ceil(steps / self._period)
        terms = max(own.domain.grid.size * len(own.domain.terms) / own.grids.substeps for own in recordings)
        # Each trajectory is finished and written apart, so its piece should never be tiny.
        self._steps_held = math.ceil(max(BUFFER_VALUES * comm.size / len(labels), PIECE_VALUES) / terms)
        with comm.agreement():
            self._state = state = _initial_state(grids, [labels[i] for i in mine])
            for batch in grids.batches(len(mine)):
                _check_stable(grids.fine, state[:, batch], "fine", "lower it, or raise grid.substeps")
                for own in recordings:
                    coarse = own.grids.coarsen(state[:, batch])
                    _check_stable(own.grids.coarse, coarse, "coarse", "lower grid.time_step or grid.dt_over_dx")
        with comm.agreement():
            if isinstance(grids.fine, FiniteVolume):
                grids.fine.check_balance(state[:, :1])
            if split == "training" and config.training.symmetries and not isinstance(system, Solver):
                check_equation_symmetries(system, recordings[0].domain, grids.coarsen(state[:, :1]))

    def probe(self, recording: Recording) -> Probe:
        """Before the first step: all initial states, and where the first one is a coarse step later. Collective."""
        grids = recording.grids
        system = grids.coarse.system

        def projected(states: Array, box: Box) -> Array:
            places = [self._mine[: states.shape[1]], *(range(part.start, part.stop) for part in box)]
            return self._comm.sum(project(states, places))

        of_fine, of_coarsened = [], []
        for _ in range(2):
            later = self._state[:, :0]  # other groups of ranks add nothing to the sums
            with self._comm.agreement():
                if 0 in self._mine:
                    later = grids.advance(self._state[:, :1].copy(), grids.substeps)
                coarsened = grids.coarsen(later)
                self._check(later)
            of_fine.append(projected(later, grids.fine.box))
            of_coarsened.append(projected(coarsened, grids.coarse.box))
        return {
            "initial condition": sketch_of(system, projected(self._state, grids.fine.box)),
            "fine step": sketch_of(system, *of_fine),
            "coarsened state": sketch_of(system, *of_coarsened),
        }

    def _check(self, state: Array) -> None:
        fault = self._grids.fine.first_fault(state)
        self._grids.fine.check_alive(Communicator())
        if fault:
            run = f"fine run {self.labels[self._mine[fault.batch]]:g}"
            if fault.cause:
                raise InputError(f"in {run}, {fault.cause}")
            raise InputError(
                f"unstable time step: {run} has {fault.name} = {fault.value:g} in cell {fault.cell} by fine step "
                f"{self.done}; lower it, or raise grid.substeps"
            )

    def _recorded(self, state: Array, batch: slice, first: int) -> Array:
        """A ``batch`` of states one period later. They are ``first`` fine steps past the spin-up."""
        for step in range(first, first + self._period, self._stride):
            recordings = [
                own
                for own in self.recordings
                if step < own.grids.substeps * max(own.lengths[i] for i in self._mine[batch])
            ]
            for own in recordings:
                own.see_state(step, batch, state)
            if recordings and recordings[0].target == "step_exact":
                state, work = self._grids.advance_with_work(state, self._stride)
                for own in recordings:
                    own.see_work(step, batch, work)
            elif recordings:
                state = self._grids.advance(state, self._stride)
        return state

    def advance(self) -> bool:
        """Do some spin-up, or record some times and step past them. A blow-up is refused as bad input."""
        past = self.done - self._spin_up
        steps = min(max(self._period, SPIN_UP_STEPS), -past) if past < 0 else self._period
        self.done += steps
        with self._comm.agreement():
            for batch in self._grids.batches(len(self._mine)):
                state = self._state[:, batch]
                state[...] = self._grids.advance(state, steps) if past < 0 else self._recorded(state, batch, past)
            self._check(self._state)
        return False

    def is_full(self) -> bool:
        past = self.done - self._spin_up
        return past > 0 and past % self._steps_held < self._period

    def write(self) -> None:
        for recording in self.recordings:
            with self._comm.agreement():
                pieces = recording.drain()
            recording.stage.output.write(pieces)

    def snapshot(self) -> tuple[Schema, list[Piece], dict[str, Any]]:
        fine = self._grids.fine
        dims = {"trajectory": len(self.labels), "field": len(self._state), **space_dims(fine.domain.grid)}
        schema = Schema("checkpoint", dims, {"state": Variable(tuple(dims), "fine state")})
        pieces = [("state", (i, ALL, *fine.box), self._state[:, k]) for k, i in enumerate(self._mine)]
        return schema, pieces, {"done": self.done}

    def begin(self, checkpoint: Source | None) -> None:
        if checkpoint is not None:
            self.done = checkpoint.json("summary")["done"]
            for k, i in enumerate(self._mine if self._state.size else ()):
                self._state[:, k] = checkpoint.read("state", (i, ALL, *self._grids.fine.box))
        self.recordings[0].stage.job.say(
            f"generate {self._split}: {len(self.labels)} trajectories, fine steps {self.done:,} to {self.total:,}, "
            f"for {len(self.recordings)} file(s)"
        )
