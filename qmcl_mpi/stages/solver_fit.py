"""The fit of a closure that is trained and validated inside a user's own solver."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from ..base import Array
from ..data.read_ahead import Key
from ..errors import SolverError
from ..fit.descent import Objective
from ..fit.learner import HeadLearner, Learner
from ..fit.solver_patches import SolverPatches
from ..solvers.black_box import black_box
from ..solvers.failures import Failures, check_alive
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
        return [black_box(member.system, member.data.domain).failures for member in members]

    @cached_property
    def _patches(self) -> SolverPatches:
        reference: Any = self.members[0]
        return SolverPatches(reference.windows, self.survey, self.candidate.spec)

    def untrained(self) -> HeadLearner:
        spec = self.candidate.spec
        return self._patches.start(spec) if spec.patches else super().untrained()

    def arrays_of(self, learner: HeadLearner) -> dict[str, Array]:
        spec = self.candidate.spec
        if spec.patches is None:
            return super().arrays_of(learner)
        reference: Any = self.members[0]
        return self._patches.arrays(
            learner, reference.plain_unrolling(spec.training_stencils[0].on(reference.windows.domain))
        )

    def objective(self, learner: Learner, index: int) -> Any:
        return _Watched(super().objective(learner, index), partial(check_alive, self.comm, self._failures))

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
