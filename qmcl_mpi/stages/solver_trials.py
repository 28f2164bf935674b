"""Trials of closures that are trained and validated inside a user's own solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..base import Array, percent
from ..config.choices import Choice
from ..config.sections import ForecastSettings
from ..config.spec import ModelSpec
from ..data.derived import DerivedTrajectories
from ..data.read_ahead import Key
from ..data.whole_windows import WholeSteps, WholeWindows
from ..domain.stencil import Stencil
from ..equations.solver import Solver
from ..errors import SolverError
from ..evaluators.shards import ModelPart
from ..evaluators.weights import weights_of
from ..fit.adjoints import LearntAdjoint, OwnAdjoint
from ..fit.descent import Objective
from ..fit.learner import HeadLearner, Learner
from ..fit.minibatches import Share
from ..fit.program_loss import ProgramLoss, ProgramUnrolling
from ..fit.rollout_cost import blocks_in_window
from ..fit.solver_patches import SolverPatches
from ..fit.solver_unrolling import SolverUnrolling
from ..fit.state_loss import StateLoss
from ..fit.unrolling import Unrolling
from ..fit.wave_loss import WaveLoss
from ..io.checksum import fingerprint
from ..io.writer import Output
from ..model.model import InMemory, model_from
from ..model.noise import Noise
from ..solvers.black_box import BlackBox
from ..solvers.program import ProgramRuns
from ..solvers.user_stepper import calls_of
from .journal import NoClosureError
from .rollout_trials import Problem, RolloutTrials


class _Watched:
    """An `Objective` that calls ``watch`` after each minibatch, before any of it is used."""

    def __init__(self, objective: Objective, watch: Callable[[], None]) -> None:
        self._objective, self._watch = objective, watch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        found = self._objective.minibatch(key, level)
        self._watch()
        return found


class SolverTrials(RolloutTrials):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.system, Solver)
        self._solver, self._has_adjoint = calls_of(problem.system, self.domain), problem.system.has_adjoint
        self.training = derived = DerivedTrajectories(self.comm, self._solver, problem.data, self.stage.folder)
        problem.files.callback(derived.scratch.remove)
        self._derived = derived

    def _windows_for(self, spec: ModelSpec, reach: int) -> WholeWindows:
        solver, self._whole = self._solver, WholeWindows(self.comm, self._derived, spec, reach)
        self._adjoint: OwnAdjoint | LearntAdjoint
        if isinstance(solver, BlackBox) and self._has_adjoint:
            self._adjoint = OwnAdjoint(solver, self._whole)
        else:
            self._adjoint = LearntAdjoint(solver, self._whole, spec)
            misfit = percent(self._adjoint.of_state.misfit)
            self.stage.job.say(f"train: the solver's Jacobian is learnt from nudges, to within {misfit}")
        self._loss: StateLoss[WholeSteps] = (
            WaveLoss(solver, self._whole, spec.seed) if spec.patches else StateLoss(self.domain)
        )
        return self._whole

    def _share(self, spec: ModelSpec, slots: int) -> Share:
        """A program would only be started more often."""
        return Share.of(self.comm, slots, blocks_in_window(spec) if isinstance(self._solver, BlackBox) else 1)

    def _unrolling(self, share: Share, stencil: Stencil) -> Unrolling:
        if isinstance(self._solver, BlackBox):
            return SolverUnrolling(self._whole, share, stencil, self._solver, self._adjoint, self._loss)
        assert isinstance(self._adjoint, LearntAdjoint)
        return ProgramUnrolling(self._whole, share, stencil, self._adjoint, self._loss)

    def _patches(self, spec: ModelSpec) -> SolverPatches:
        name = "patches", fingerprint(spec.conditioning.stencil, spec.measurement.patch)
        return self.kept(name, lambda: SolverPatches(self.comm, self._whole, spec))

    def _untrained(self, spec: ModelSpec) -> Learner:
        return self._patches(spec).start(spec) if spec.patches else super()._untrained(spec)

    def _arrays(self, learner: HeadLearner, spec: ModelSpec) -> dict[str, Array]:
        return self._patches(spec).arrays(learner, spec) if spec.patches else super()._arrays(learner, spec)

    def _last_failure(self) -> str | None:
        return next(filter(None, self.comm.gather(self._solver.failures.last)), None)

    def _watch(self) -> None:
        if self.comm.max(int(self._solver.failures.given_up)):
            raise SolverError(
                f"most of the time goes into a solver that dies: {self._last_failure()}. The work is saved, and the "
                "same command goes on from there unless the solver's own file has changed"
            )

    def _objective(self, learner: Learner, choice: Choice, slots: int) -> Any:
        if not isinstance(self._solver, ProgramRuns):
            return _Watched(super()._objective(learner, choice, slots), self._watch)
        spec = self.spec(choice)
        assert spec.refinement is not None
        share, export = self._share(spec, slots), partial(self._unfaded_weights, learner, spec)
        loss = ProgramLoss(
            learner, self._whole, share, self._unrollings(spec, share), spec.refinement.noise, self._solver, export
        )
        return _Watched(loss, self._watch)

    def _unfaded_weights(self, learner: Any, spec: ModelSpec) -> bytes:
        """Those of a learner as it stands. Not collective."""
        model = model_from(InMemory(self._arrays(learner, spec)), spec)
        return weights_of(ModelPart(model, ForecastSettings(limiter=False), 1))

    def _save_if_given_up(self) -> None:
        """After closed runs, whose failures would otherwise be held against their candidate."""
        if self.comm.max(int(self._solver.failures.given_up)):
            self.journal.safe_point(save=True)
        self._watch()

    def _validation_error(self, choice: Choice) -> float:
        error = super()._validation_error(choice)
        self._save_if_given_up()
        return error

    def _write(self, choice: Choice, noise: Noise, output: Output) -> dict[str, Any]:
        summary = super()._write(choice, noise, output)
        self._save_if_given_up()
        return summary

    def fill(self) -> dict[str, Any]:
        try:
            summary = super().fill()
        except NoClosureError as error:
            if failure := self._last_failure():
                raise NoClosureError(f"{error}. The solver's last failure: {failure}") from None
            raise
        lost, tried = self.comm.sum([self._solver.failures.lost, self._solver.failures.tried]).tolist()
        if failure := self._last_failure():
            self.stage.job.warn(f"the solver failed in training, which cost {lost:,} of {tried:,} tries: {failure}")
        return summary
