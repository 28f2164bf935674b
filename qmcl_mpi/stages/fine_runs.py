"""Runs of the fine solver, and what one or more coarse grids record of them."""

import math
from collections.abc import Iterator, Sequence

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
from ..io.trajectories import padding, space_dims, trajectory_schema
from ..io.writer import Piece, Schema, Variable
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, box_shape, boxes, deal
from ..planning.sizing import SPIN_UP_STEPS, buffered_times
from ..runtime.family import Setup
from ..solvers.coarsening import TwoGrids, step_exact
from ..solvers.finite_volume import FiniteVolume
from ..solvers.probe import Probe, project, sketch_of
from ..solvers.stepper import Stepper
from ..solvers.symmetry_check import check_equation_symmetries

FEWEST_CELLS = 512  # fine cells on a rank, below which a halo exchange costs more than it saves


def hidden_fields(config: Config, system: System, split: str) -> list[str]:
    """Those that are stored too."""
    names, truth = config.basis.hidden, system.fine()
    for name in names:
        if name in system.fields or name not in truth.fields:
            hidden = [field for field in truth.fields if field not in system.fields]
            raise InputError(f"basis.hidden: {name!r} is no hidden field of the truth; {suggestion(name, hidden)}")
    return list(dict.fromkeys(names)) if split == "training" else []


def _check_stable(solver: Stepper, state: Array, which: str) -> None:
    """Not collective."""
    if (courant := solver.courant(state)) > 1:
        cells = " x ".join(map(str, solver.domain.grid.cells))
        raise InputError(
            f"unstable time step: on the {which} grid of {cells} cells it is {courant:.3g} times the stability limit; "
            + ("lower grid.time_step or grid.dt_over_dx" if which == "coarse" else "lower it, or raise grid.substeps")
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
    return state


class Recording:
    """The coarse states and closure terms of one ``setup``, on this rank's trajectories and cells."""

    def __init__(self, setup: Setup, split: str, mine: Sequence[int], comm: Communicator, layout: list[Box]) -> None:
        config, system, settings = setup.config, setup.system, setup.config.grid
        assert settings is not None
        self.setup, self.domain, self._mine = setup, config.domain(system), mine
        self.labels, self.lengths = getattr(config, split).initial, config.lengths(split)
        self._hidden = hidden_fields(config, system, split)
        self._terms = () if isinstance(system, Solver) else self.domain.terms  # training derives those of a Solver
        self._names = (*self.domain.fields, *self._terms, *self._hidden)
        self.is_exact = bool(self._terms) and config.training.target == "step_exact"
        fine = settings.refinement, settings.fine_steps, settings.true_scheme(system)
        self.grids: TwoGrids = TwoGrids(system, truth_of(system), self.domain, comm, layout, *fine)
        self.starts: FineStarts | None = None  # which are kept
        self.held: dict[int, Array] = {}  # by time: the states, the terms and the hidden fields
        self._unwritten: list[Piece] = []

    def schema(self) -> Schema:
        hidden = dict.fromkeys(self._hidden, "hidden field of the truth, coarsened")
        schema = trajectory_schema("trajectories", self.domain, self.labels, max(self.lengths), hidden)
        for name in set(self.domain.terms) - set(self._terms):
            del schema.variables[name]
        return schema

    def fine_steps(self, batch: slice) -> int:
        """That some of this rank's trajectories need, after the spin-up."""
        return self.grids.substeps * max(self.lengths[i] for i in self._mine[batch])

    def _terms_at(self, time: int) -> Array:
        return self.held[time][len(self.domain.fields) :][: len(self._terms)]

    def see_state(self, step: int, batch: slice, fine: Array) -> None:
        """After so many fine steps. Collective on the ranks that share the cells."""
        grids, (time, within) = self.grids, divmod(step, self.grids.substeps)
        if within:
            return
        held = self.held.setdefault(time, np.zeros((len(self._names), len(self._mine), *grids.coarse.shape)))
        held[: len(self.domain.fields), batch] = grids.coarsen(fine)
        held[len(held) - len(self._hidden) :, batch] = grids.coarsen(fine, self._hidden)
        if self._terms and not self.is_exact:
            self._terms_at(time)[:, batch] = grids.instantaneous(fine)
        if self.starts and time == self.starts.time:
            self._unwritten += self.starts.pieces(self._mine[batch], fine.copy(), grids.fine.box)

    def see_work(self, step: int, batch: slice, work: list[Array]) -> None:
        """That of `TwoGrids.advance_with_work`, from this fine ``step`` on."""
        self._terms_at(step // self.grids.substeps)[:, batch] += self.grids.part_of_mean(work)

    def drain(self) -> list[Piece]:
        """All that is held. Collective on the ranks that share the cells."""
        pieces, times, coarse = self._unwritten, sorted(self.held), self.grids.coarse
        for k, trajectory in enumerate(self._mine):
            if own := [time for time in times if time < self.lengths[trajectory]]:
                values = np.stack([self.held[time][:, k] for time in own], axis=1)
                states, terms, _ = np.split(values, np.cumsum([len(self.domain.fields), len(self._terms)]))
                if self.is_exact:
                    terms[...] = step_exact(coarse, states, terms)
                index = (trajectory, slice(own[0], own[-1] + 1), *coarse.box)
                pieces += zip(self._names, [index] * len(self._names), values, strict=True)
        self._unwritten, self.held = [], {}
        return pieces

    def closing(self, is_root: bool) -> Iterator[Piece]:
        for i in self._mine:
            yield from padding(self._names, (i,), slice(self.lengths[i], max(self.lengths)), self.grids.coarse.box)
        if is_root:
            yield "length", slice(None), np.array(self.lengths)
            yield "label", slice(None), np.array(self.labels)


class FineRuns:
    """Those that some ``setups`` have in common. Groups of ranks take trajectories, and share out their cells.

    Building it is collective. ``done`` counts the fine steps.
    """

    def __init__(self, comm: Communicator, setups: Sequence[Setup], split: str) -> None:
        config, system = setups[0].config, setups[0].system
        assert config.grid is not None
        self.labels, self.spin_up, self.done = getattr(config, split).initial, config.spin_up(split), 0
        self._comm = comm
        groups = deal([1.0] * len(self.labels), comm.size, min(comm.size, len(self.labels)))
        self._mine, group, self._ranks = groups.items_of(comm.rank), comm.split(groups.colours), comm.size
        # A rank's cells must be whole ones on every grid.
        all_cells = [setup.config.domain(setup.system).grid.cells for setup in setups]
        common, fine_grid = np.gcd.reduce(all_cells).tolist(), config.grid.grid.refined(config.grid.refinement)
        layout = boxes(common, group.size, 1 if isinstance(system, Solver) else fine_grid.size // FEWEST_CELLS)
        self.recordings = [
            Recording(setup, split, self._mine, group, [_scaled(box, common, cells) for box in layout])
            for setup, cells in zip(setups, all_cells, strict=True)
        ]
        self._grids, substeps = self.recordings[0].grids, [own.grids.substeps for own in self.recordings]
        self._stride, self._period = math.gcd(*substeps), math.lcm(*substeps)
        steps = max(own.grids.substeps * max(own.lengths) for own in self.recordings)
        self.total = self.spin_up + self._period * math.ceil(steps / self._period)
        with comm.agreement():
            self._state = _initial_state(self._grids, [self.labels[i] for i in self._mine])
            for batch in self._grids.batches(len(self._mine)):
                _check_stable(self._grids.fine, self._state[:, batch], "fine")
                for own in self.recordings:
                    _check_stable(own.grids.coarse, own.grids.coarsen(self._state[:, batch]), "coarse")
        if isinstance(fine := self._grids.fine, FiniteVolume):
            with comm.agreement():
                fine.check_balance(self._state[:, :1])
        if split == "training" and config.training.symmetries and not isinstance(system, Solver):
            with comm.agreement():
                check_equation_symmetries(system, self.recordings[0].domain, self._grids.coarsen(self._state[:, :1]))

    def probe(self, recording: Recording) -> Probe:
        """Before the first step: all initial states, and where the first one is a coarse step later. Collective."""
        grids = recording.grids
        system = grids.coarse.system

        def projected(states: Array, trajectories: Sequence[int], box: Box) -> Array:
            return self._comm.sum(project(states, [trajectories, *(range(part.start, part.stop) for part in box)]))

        # Other groups of ranks add nothing to the sums.
        first = self._mine[:1] if 0 in self._mine else []
        start = self._state[:, : len(first)]
        tries = []
        for _ in range(2):
            with self._comm.agreement():
                later = grids.advance(start.copy(), grids.substeps) if first else start
                coarsened = grids.coarsen(later)
                self._check(later)
            tries.append((projected(later, first, grids.fine.box), projected(coarsened, first, grids.coarse.box)))
        of_fine, of_coarsened = zip(*tries, strict=True)
        return {
            "initial condition": sketch_of(system, projected(self._state, self._mine, grids.fine.box)),
            "fine step": sketch_of(system, *of_fine),
            "coarsened state": sketch_of(system, *of_coarsened),
        }

    def _record(self, batch: slice) -> None:
        """Step a batch through one period, at whose end all grids are between two steps."""
        first, state = self.done - self.spin_up, self._state[:, batch]
        for step in range(first, first + self._period, self._stride):
            if not (recordings := [own for own in self.recordings if step < own.fine_steps(batch)]):
                break
            for own in recordings:
                own.see_state(step, batch, state)
            if recordings[0].is_exact:
                state, work = self._grids.advance_with_work(state, self._stride)
                for own in recordings:
                    own.see_work(step, batch, work)
            else:
                state = self._grids.advance(state, self._stride)
        self._state[:, batch] = state

    def advance(self) -> int:
        """Do some spin-up, or record some times and step past them; returns the fine steps done."""
        spins_up = self.done < self.spin_up
        steps = min(max(self._period, SPIN_UP_STEPS), self.spin_up - self.done) if spins_up else self._period
        for batch in self._grids.batches(len(self._mine)):
            if spins_up:
                self._state[:, batch] = self._grids.advance(self._state[:, batch], steps)
            else:
                self._record(batch)
        self.done += steps
        return steps

    @property
    def is_full(self) -> bool:
        """Whether it is time to write. All ranks agree."""
        steps = min(
            own.grids.substeps * buffered_times(own.domain, len(self.labels), self._ranks) for own in self.recordings
        )
        return self.done > self.spin_up and (self.done - self.spin_up) % steps < self._period

    def check(self) -> None:
        self._check(self._state)

    def _check(self, state: Array) -> None:
        fault = self._grids.fine.first_fault(state)
        self._grids.fine.check_alive(Communicator())
        if fault and fault.cause:
            raise InputError(f"in fine run {self.labels[self._mine[fault.batch]]:g}, {fault.cause}")
        if fault:
            raise InputError(
                f"unstable time step: fine run {self.labels[self._mine[fault.batch]]:g} has {fault.name} = "
                f"{fault.value:g} in cell {fault.cell} by fine step {self.done}; lower it, or raise grid.substeps"
            )

    def snapshot(self) -> tuple[Schema, list[Piece]]:
        fine = self._grids.fine
        dims = {"trajectory": len(self.labels), "field": len(self._state), **space_dims(fine.domain.grid)}
        schema = Schema("checkpoint", dims, {"state": Variable(tuple(dims), "fine state")})
        return schema, [("state", (i, slice(None), *fine.box), self._state[:, k]) for k, i in enumerate(self._mine)]

    def restore(self, checkpoint: Source) -> None:
        box, self.done = self._grids.fine.box, checkpoint.json("summary")["done"]
        for k, i in enumerate(self._mine if all(box_shape(box)) else ()):
            self._state[:, k] = checkpoint.read("state", (i, slice(None), *box))


def _scaled(box: Box, cells: Sequence[int], other: Sequence[int]) -> Box:
    factors = (to // own for own, to in zip(cells, other, strict=True))
    return tuple(slice(part.start * factor, part.stop * factor) for part, factor in zip(box, factors, strict=True))
