"""Trials of closures that are trained and validated inside a user's own solver."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from ..base import Array, percent
from ..config.choices import Choice
from ..config.sections import RefinementSettings
from ..data.derived import DerivedTrajectories
from ..data.whole_windows import WholeWindows
from ..domain.stencil import Stencil
from ..equations.solver import Solver
from ..errors import InputError, QmclError, SolverError, Stopped
from ..fit.adjoints import Adjoint, LearntAdjoint, OwnAdjoint
from ..fit.descent import Objective
from ..fit.learner import Learner
from ..fit.solver_unrolling import SolverUnrolling
from ..io.writer import Output
from ..solvers.black_box import black_box
from .rollout_trials import Problem, RolloutTrials


class _Watched:
    """An `Objective` that calls ``watch`` after each minibatch, before any of it is used."""

    def __init__(self, objective: Objective, watch: Callable[[], None]) -> None:
        self._objective, self._watch = objective, watch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._objective, name)

    def own_gradients(self, key: tuple[int, int, int], level: float) -> tuple[slice, Array, Array]:
        found = self._objective.own_gradients(key, level)
        self._watch()
        return found


class SolverTrials(RolloutTrials):
    """``files`` removes the scratch files in the end."""

    def __init__(self, problem: Problem, files: ExitStack) -> None:
        super().__init__(problem)
        assert isinstance(problem.system, Solver)
        self._solver, self._has_adjoint = black_box(problem.system, self.domain), problem.system.has_adjoint
        self.training = derived = DerivedTrajectories(self.comm, self._solver, problem.data, self.stage.folder)
        files.callback(derived.remove)
        self._derived = derived

    def _windows_for(self, settings: RefinementSettings, reach: int, seed: int) -> WholeWindows:
        self._whole = WholeWindows(self.comm, self._derived, settings, reach, seed)
        self._adjoint: Adjoint = OwnAdjoint(self._solver, self._whole)
        if not self._has_adjoint:
            self._adjoint = learnt = LearntAdjoint(self._solver, self._whole, seed)
            self.stage.job.say(
                f"train: the solver's Jacobian is learnt from nudges, to within {percent(learnt.misfit)}"
            )
        return self._whole

    def _unrolling(self, stencil: Stencil) -> SolverUnrolling:
        return SolverUnrolling(self._whole, stencil, self._solver, self._adjoint)

    def _last_failure(self) -> str | None:
        return next(filter(None, self.comm.gather(self._solver.last_failure)), None)

    def _watch(self) -> None:
        if self.comm.max(int(self._solver.given_up)):
            raise SolverError(
                f"most of the time goes into a solver that dies: {self._last_failure()}. The work is saved, and the "
                "same command goes on from there unless the solver's own file has changed"
            )

    def _objective(self, learner: Learner, choice: Choice) -> Any:
        return _Watched(super()._objective(learner, choice), self._watch)

    def _save_if_given_up(self) -> None:
        """After closed runs, whose failures would otherwise be held against their candidate."""
        if self.comm.max(int(self._solver.given_up)):
            self.journal.safe_point(save=True)
        self._watch()

    def _validation_error(self, choice: Choice) -> float:
        error = super()._validation_error(choice)
        self._save_if_given_up()
        return error

    def _write(self, choice: Choice, output: Output) -> dict[str, Any]:
        summary = super()._write(choice, output)
        self._save_if_given_up()
        return summary

    def fill(self) -> dict[str, Any]:
        try:
            summary = super().fill()
        except (InputError, SolverError, Stopped):
            raise
        except QmclError as error:
            failure = self._last_failure()
            raise QmclError(f"{error}. The solver's last failure: {failure}" if failure else str(error)) from None
        lost, tried = self.comm.sum([self._solver.lost, self._solver.tried]).tolist()
        if failure := self._last_failure():
            self.stage.job.warn(f"the solver failed in training, which cost {lost:,} of {tried:,} steps: {failure}")
        return summary
