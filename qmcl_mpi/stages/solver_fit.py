"""The fit of a closure that is trained and validated inside a user's own solver."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from ..base import Array
from ..config.sections import ForecastSettings
from ..data.read_ahead import Key
from ..errors import SolverError
from ..evaluators.weights import weights_of
from ..fit.descent import Objective
from ..fit.learner import HeadLearner, Learner
from ..fit.program_loss import ProgramLoss
from ..fit.solver_patches import SolverPatches
from ..model.shards import ModelPart
from ..solvers.failures import Failures, check_alive
from ..solvers.program import ProgramRuns
from ..solvers.user_stepper import calls_of
from .candidates import NoClosureError
from .members import InUsersSolver
from .rollout_fit import RolloutFit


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


class SolverFit(RolloutFit):
    def _members(self) -> Sequence[InUsersSolver]:
        return [InUsersSolver(self.stage, member, self.files) for member in self.member_data]

    @cached_property
    def _failures(self) -> list[Failures]:
        members: Any = self.problem.members
        return [calls_of(member.system, member.data.domain).failures for member in members]

    @cached_property
    def _patches(self) -> SolverPatches:
        reference: Any = self.members[0]
        return SolverPatches(self.comm, reference.windows, self.survey, self.candidate.spec)

    def untrained(self) -> Learner:
        spec = self.candidate.spec
        return self._patches.start(spec) if spec.patches else super().untrained()

    def arrays_of(self, learner: HeadLearner) -> dict[str, Array]:
        spec = self.candidate.spec
        return self._patches.arrays(learner, spec) if spec.patches else super().arrays_of(learner)

    def objective(self, learner: Learner, index: int) -> Any:
        member: Any = self.members[0]
        watch = partial(check_alive, self.comm, self._failures)
        if not isinstance(member.solver, ProgramRuns):
            return _Watched(super().objective(learner, index), watch)
        spec, settings = self.candidate.spec, self.candidate.config.refinement
        share = member.share(spec, settings.windows_in_round(index))
        export = partial(self._unfaded_weights, learner)
        unrollings = member.unrollings(spec, share)
        return _Watched(
            ProgramLoss(learner, member.windows, share, unrollings, settings.noise, member.solver, export), watch
        )

    def _unfaded_weights(self, learner: Any) -> bytes:
        """Those of a learner as it stands. Not collective."""
        return weights_of(ModelPart(self.model_of(self.arrays_of(learner)), ForecastSettings(limiter=False), 1))

    def _last_failure(self) -> str | None:
        own = next(filter(None, (failures.last for failures in self._failures)), None)
        return next(filter(None, self.comm.gather(own)), None)

    def fill(self) -> dict[str, Any]:
        try:
            summary = super().fill()
        except SolverError:
            self.checkpoint.save()
            raise
        except NoClosureError as error:
            if failure := self._last_failure():
                raise NoClosureError(f"{error}. The solver's last failure: {failure}") from None
            raise
        lost, tried = self.comm.sum([(own.lost, own.tried) for own in self._failures]).sum(axis=0).tolist()
        if failure := self._last_failure():
            self.stage.job.warn(f"the solver failed in training, which cost {lost:,} of {tried:,} tries: {failure}")
        return summary
