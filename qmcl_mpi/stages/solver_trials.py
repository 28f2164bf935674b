"""Trials of closures that are trained and validated inside a user's own solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..base import Array
from ..config.choices import Choice
from ..config.sections import ForecastSettings
from ..config.spec import ModelSpec
from ..data.read_ahead import Key
from ..errors import SolverError
from ..evaluators.shards import ModelPart
from ..evaluators.weights import weights_of
from ..fit.descent import Objective
from ..fit.learner import HeadLearner, Learner
from ..fit.program_loss import ProgramLoss
from ..fit.solver_patches import SolverPatches
from ..io.checksum import fingerprint
from ..model.model import InMemory, model_from
from ..solvers.failures import check_alive
from ..solvers.program import ProgramRuns
from .journal import NoClosureError
from .members import InUsersSolver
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
        self._members = [InUsersSolver(problem.stage.job, member, problem.files) for member in problem.members]
        super().__init__(problem, self._members)
        self._failures = [member.solver.failures for member in self._members]

    def _patches(self, spec: ModelSpec) -> SolverPatches:
        name = "patches", fingerprint(spec.conditioning.stencil, spec.measurement.patch)
        return self.kept(name, lambda: SolverPatches(self.comm, self._members[0].windows, self.survey, spec))

    def _untrained(self, spec: ModelSpec) -> Learner:
        return self._patches(spec).start(spec) if spec.patches else super()._untrained(spec)

    def _arrays(self, learner: HeadLearner, spec: ModelSpec) -> dict[str, Array]:
        return self._patches(spec).arrays(learner, spec) if spec.patches else super()._arrays(learner, spec)

    def _last_failure(self) -> str | None:
        own = next(filter(None, (failures.last for failures in self._failures)), None)
        return next(filter(None, self.comm.gather(own)), None)

    def _watch(self) -> None:
        check_alive(self.comm, self._failures)

    def _objective(self, learner: Learner, choice: Choice, slots: int) -> Any:
        member = self._members[0]
        if not isinstance(member.solver, ProgramRuns):
            return _Watched(super()._objective(learner, choice, slots), self._watch)
        spec = self.spec(choice)
        assert spec.refinement is not None
        share, export = member.share(self.comm, spec, slots), partial(self._unfaded_weights, learner, spec)
        loss = ProgramLoss(
            learner, member.windows, share, member.unrollings(spec, share), spec.refinement.noise, member.solver, export
        )
        return _Watched(loss, self._watch)

    def _unfaded_weights(self, learner: Any, spec: ModelSpec) -> bytes:
        """Those of a learner as it stands. Not collective."""
        model = model_from(InMemory(self._arrays(learner, spec)), spec)
        return weights_of(ModelPart(model, ForecastSettings(limiter=False), 1))

    def fill(self) -> dict[str, Any]:
        try:
            summary = super().fill()
        except SolverError:
            self.journal.safe_point(save=True)
            raise
        except NoClosureError as error:
            if failure := self._last_failure():
                raise NoClosureError(f"{error}. The solver's last failure: {failure}") from None
            raise
        lost, tried = self.comm.sum([(own.lost, own.tried) for own in self._failures]).sum(axis=0).tolist()
        if failure := self._last_failure():
            self.stage.job.warn(f"the solver failed in training, which cost {lost:,} of {tried:,} tries: {failure}")
        return summary
