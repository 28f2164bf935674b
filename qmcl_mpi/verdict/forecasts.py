"""Closed runs on trajectories that training has not seen, by which candidates are compared."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.domain import Domain
from ..domain.estimate import Estimator, Remembering
from ..domain.reading import TrainingData, read_box
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..evaluators.online import LinearClosure, OnlineClosure
from ..model.model import Model
from ..model.shards import ModelPart
from ..parallel.communicator import Communicator
from ..parallel.ledger import ledger
from ..parallel.partition import boxes, deal
from ..solvers.scheme import baseline_schemes
from ..solvers.stepper import Run, Stepper
from ..solvers.user_stepper import stepper_for
from .error_scale import overall_variance, varies_in_space

LONGEST = 1000  # steps that are compared
SHORTEST = 30  # steps to which neither chaos nor a large grid cuts them
LONGEST_WARM_UP = 128  # a fading memory holds little from earlier
CELL_STEPS = {1: 400_000, 2: 80_000, 3: 40_000}  # in one comparison, by the number of dimensions
SOLVER_STARTS, SOLVER_STEPS = 4, 120  # in one comparison, the least that a user's solver can afford
LOST = 0.9  # an error at which a forecast knows nothing more
FEWEST_CELLS = 128  # on a rank
RUNAWAY = 100.0  # times the largest true value
# The model of a closed step: its stages over unclosed ones; and seconds for its other calls, and for a site's features.

ClosureMaker = Callable[[Stepper, Sequence[int]], Estimator]  # for a solver, and the numbers of this rank's batch
Visitor = Callable[[int, Array], None]  # it gets a step, and the states (field, forecast, *cells) after it


@dataclass(frozen=True)
class Span:
    """Consecutive times of one trajectory."""

    trajectory: int
    first: int
    times: int


def whole_spans(lengths: Sequence[int]) -> list[Span]:
    return [Span(trajectory, 0, length) for trajectory, length in enumerate(lengths)]


def hold_out(lengths: Sequence[int]) -> tuple[list[int], list[Span]]:
    """The lengths left for training, and the spans for validation.

    That is the last quarter of the trajectories or, with fewer than four, the last quarter of each.
    """
    if len(lengths) >= 4:
        kept = len(lengths) - len(lengths) // 4
        return list(lengths[:kept]), whole_spans(lengths)[kept:]
    if min(lengths) < 8:
        raise InputError(
            f"a training trajectory of {min(lengths)} times is too short to cut validation data from; "
            "give longer or more trajectories, or a [validation] section"
        )
    left = [length - length // 4 for length in lengths]
    return left, [Span(i, first, length - first) for i, (first, length) in enumerate(zip(left, lengths, strict=True))]


@dataclass(frozen=True)
class Score:
    """``error`` is that of `qmcl evaluate`, and infinite after a blow-up."""

    error: float
    by_step: Array
    novel_fraction: float


def model_closure(model: Model, options: ForecastSettings, members: int = 0) -> ClosureMaker:
    """Each rank holds the whole model. With ``members`` it draws."""
    plain = options.model_copy(update={"ensemble": members, "uncertainty": False, "seed": 0})

    def make(solver: Stepper, batch: Sequence[int]) -> Estimator:
        own = model.moved(solver.domain) if model.domain.family else model
        return OnlineClosure(ModelPart(own, plain, len(batch)), solver.halo_for_closure(model.spec.reach), batch)

    return make


def linear_closure(model: Model) -> ClosureMaker:
    def make(solver: Stepper, _: Sequence[int]) -> Estimator:
        spec = replace(model.spec, domain=solver.domain)
        return LinearClosure(spec, model.linear_on_raw(), solver.halo_for_closure(spec.reach))

    return make


def _affordable_steps(domain: Domain, system: System) -> tuple[int, int]:
    """In one comparison: those of one forecast, and of all together."""
    steps = max(SHORTEST, CELL_STEPS[domain.grid.ndim] // domain.grid.size)
    if isinstance(system, Solver):  # its training grows with the grid, so its validation may too
        return min(LONGEST, max(steps, SOLVER_STEPS)), max(steps, SOLVER_STARTS * SOLVER_STEPS)
    return min(LONGEST, steps), steps


class ValidationRollouts:
    """Forecasts of ``steps`` steps through some spans, each after the ``options``' warm-up.

    Groups of ranks share them out. ``effort`` scales their number, and each has so many ``members``. All is collective.
    A run has blown up once a field far exceeds its ``largest`` true value, in these spans or as given.
    """

    def __init__(
        self,
        comm: Communicator,
        system: System,
        data: TrainingData,
        spans: Sequence[Span],
        steps: int,
        options: ForecastSettings,
        effort: float = 1.0,
        members: int = 1,
        largest: Array | float = 0.0,
    ) -> None:
        domain, longest = data.domain, max(span.times for span in spans)
        self.data, self.spans, self._asked = data, spans, (steps, options, effort, members, largest)
        self._comm, self._system, self._domain, self._options = comm, system, domain, options
        longest_run, affordable = _affordable_steps(domain, system)
        wanted = min(steps, longest_run)
        # Spans that are too short for both keep half of their times for the forecast.
        self.warm_up = min(options.warm_up, LONGEST_WARM_UP, longest - 1 - min(wanted, longest // 2))
        self.steps = min(wanted, longest - 1 - self.warm_up)
        times = self.warm_up + self.steps + 1
        # The starts of all spans come before any later piece of one.
        pieces = [(t, i) for i, span in enumerate(spans) for t in range(0, span.times - times + 1, self.steps)]
        starts = sorted(pieces)[: max(1, int(effort * affordable) // self.steps)]
        starts, self._members = [start for start in starts for _ in range(members)], members
        groups = deal([1.0] * len(starts), comm.size, min(comm.size, len(starts)))
        self.count, self._mine = len(starts), list(groups.items_of(comm.rank))
        self._group = comm.split(groups.colours)
        self._boxes = boxes(domain.grid.cells, self._group.size, domain.grid.size // FEWEST_CELLS)
        box, runs = self._boxes[self._group.rank], []
        with comm.agreement():
            for offset, i in (starts[k] for k in self._mine):
                first = spans[i].first + offset
                runs.append(read_box(data, domain.fields, spans[i].trajectory, slice(first, first + times), box))
        # Each is (field, forecast, time, *box).
        self._history, self._truth = np.split(np.stack(runs, axis=1), [self.warm_up], axis=2)
        self._space = tuple(range(-domain.grid.ndim, 0))
        self.largest = np.maximum(largest, comm.max(abs(self._by_field(self._truth)).max(axis=1, initial=0.0)))
        valid = domain.valid_in(self._truth[:, :, :1])
        self._valid = np.ones(self._truth[0, :, :1].shape) if valid is None else valid
        self._spread = self._true_spread()

    def on(self, comm: Communicator) -> "ValidationRollouts":
        """The same forecasts, for other ranks."""
        if comm is self._comm:
            return self
        return ValidationRollouts(comm, self._system, self.data, self.spans, *self._asked)

    def _everyone(self, values: Array) -> Array:
        """Sums over this rank's cells, (field, own forecast, ...), to sums over all cells of all forecasts."""
        whole = np.zeros((len(values), self.count, *values.shape[2:]))
        whole[:, self._mine] = values
        return self._comm.sum(whole)

    def _true_spread(self) -> Array:
        """(field, forecast, step): the summed squares about the mean in space, without the land."""
        truth, own_cells = self._truth[:, :, 1:] * self._valid, self._valid.sum(axis=self._space, dtype=float)
        cells = np.maximum(self._everyone(own_cells[None]), 1)
        means = self._everyone(truth.sum(axis=self._space)) / cells
        departures = truth - np.expand_dims(means[:, self._mine], self._space) * self._valid
        spread = self._everyone((departures**2).sum(axis=self._space))
        overall = means.mean(axis=(1, 2), keepdims=True)
        variance = (spread / cells + (means - overall) ** 2).mean(axis=(1, 2), keepdims=True)
        varies = varies_in_space(spread.mean(axis=2, keepdims=True) / cells, overall, variance)
        return np.where(varies, spread, cells * overall_variance(overall, variance))

    def _start(
        self, maker: ClosureMaker | None, steps: int, scheme: str | None = None, start: Array | None = None
    ) -> Run:
        domain, group = self._domain, self._group
        solver, closure = stepper_for(self._system, domain, group, self._boxes, scheme), None
        if maker is not None:
            closure = maker(solver, self._mine)
        if isinstance(closure, Remembering) and closure.remembers:
            for time in range(self.warm_up):
                closure.warm_up(self._history[:, :, time].copy())
        if start is None:
            start = self._truth[:, :, 0].copy()
        ledger["validated_cells"] += steps * start[0].size
        return Run(solver, start, closure, self._options.limiter)

    def _has_failed(self, run: Run) -> bool:
        return bool(self._group.max(int(run.solver.first_fault(run.state) is not None)))

    def score(self, maker: ClosureMaker | None, scheme: str | None = None) -> Score:
        run, novel = self._start(maker, self.steps, scheme), 0
        squares = np.full((*self._truth.shape[:2], self.steps), np.inf)
        with np.errstate(all="ignore"):
            for step in range(self.steps):
                novelty = run.step().estimate.novelty
                if self._has_failed(run):
                    break
                squares[:, :, step] = ((run.state - self._truth[:, :, step + 1]) ** 2).sum(axis=self._space)
                novel += 0 if novelty is None else np.count_nonzero(novelty > 1)
            run.solver.check_alive(self._comm)
            squares = self._everyone(squares)
            error = np.sqrt(squares.sum(axis=2) / self._spread.sum(axis=2))[self._domain.changing].mean()
            by_step = np.sqrt(squares.sum(axis=1) / self._spread.sum(axis=1))[self._domain.changing].mean(axis=0)
        sites = self.count * self.steps * self._domain.grid.size
        # Rounding keeps the order of the ranks' sums from deciding between candidates.
        return Score(float(f"{error:.6g}"), by_step, float(self._comm.sum(novel)) / sites)

    def _departures(self, state: Array, truth: Array) -> Array:
        """Per field: the summed squares of the members about their mean, and of that about the truth."""
        errors = np.zeros((len(state), self.count // self._members, *self._domain.grid.cells))
        own: Any = (slice(None), np.array(self._mine) // self._members, *self._boxes[self._group.rank])
        np.add.at(errors, own, (state - truth) / self._members)
        about_mean = self._by_field(state - truth - self._comm.sum(errors)[own])
        return np.array(
            [self._comm.sum(np.square(about_mean).sum(axis=1)), np.square(self._by_field(errors)).sum(axis=1)]
        )

    def spread_over_error(self, maker: ClosureMaker, leads: Sequence[int]) -> Array:
        """(field, lead): the deviation of the ensembles over the error of their means; NaN after a blow-up."""
        run, failed, found = self._start(maker, self.steps), False, []
        with np.errstate(all="ignore"):
            for step in range(1, max(leads) + 1):
                if not failed:
                    run.step()
                    failed = self._has_failed(run)
                if step in leads:
                    found.append(self._departures(run.state + (np.nan if failed else 0.0), self._truth[:, :, step]))
            run.solver.check_alive(self._comm)
            about_mean, of_mean = np.stack(found, axis=2)
            # The mean of a few members errs by their own variance over their number, too.
            ratios = np.sqrt((1 + 1 / self._members) * about_mean / (self._members - 1) / of_mean)
        return np.where(np.isin(self._domain.fields, self._domain.static)[:, None], 1.0, ratios)

    def untrained(self) -> dict[str, Score]:
        """The baselines that need no training."""
        others = baseline_schemes(self._system, self._domain.scheme)
        return {"none": self.score(None)} | {scheme: self.score(None, scheme) for scheme in others}

    @staticmethod
    def _by_field(values: Array) -> Array:
        return values.reshape(len(values), math.prod(values.shape[1:]))

    def _runs_away(self, run: Run) -> bool:
        reached = abs(self._by_field(run.state)).max(axis=1, initial=0.0)
        return bool(((reached > RUNAWAY * self.largest) & (self.largest > 0)).any())

    def free_run(
        self, maker: ClosureMaker | None, steps: Collection[int], visit: Visitor, start: Array | None = None
    ) -> None:
        """Run on, past the truth. On every rank, ``visit`` gets the whole states at each of these ``steps``.

        They are NaN once any run has blown up. ``start`` has whole states to take the place of the true ones.
        """
        own: Any = (slice(None), self._mine, *self._boxes[self._group.rank])
        run = self._start(maker, max(steps), start=None if start is None else start[own])
        has_failed = False
        with np.errstate(all="ignore"):
            for step in range(max(steps) + 1):
                if step and not has_failed:
                    run.step()
                    has_failed = self._has_failed(run)
                if step in steps:
                    has_failed = bool(self._comm.max(int(has_failed or self._runs_away(run))))
                    states = np.full(
                        (len(run.state), self.count, *self._domain.grid.cells), np.nan if has_failed else 0.0
                    )
                    states[own] += run.state
                    visit(step, self._comm.sum(states))
        run.solver.check_alive(self._comm)


def plan_rollouts(
    comm: Communicator,
    system: System,
    data: TrainingData,
    spans: Sequence[Span],
    options: ForecastSettings,
    effort: float = 1.0,
) -> tuple[ValidationRollouts, dict[str, Score]]:
    """A course as long as a forecast, with its untrained baselines. Collective.

    Under chaos all forecasts end equally wrong, so the course stops where the best baseline has lost the truth.
    """
    rollouts = ValidationRollouts(comm, system, data, spans, options.steps, options, effort)
    baselines = rollouts.untrained()
    lost = np.flatnonzero(~(np.min([score.by_step for score in baselines.values()], axis=0) < LOST))
    horizon = max(SHORTEST, int(lost[0])) if len(lost) else math.inf
    if horizon < rollouts.steps:
        rollouts = ValidationRollouts(comm, system, data, spans, int(horizon), options, effort)
        baselines = rollouts.untrained()
    return rollouts, baselines
