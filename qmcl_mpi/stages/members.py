"""How one problem gives windows and a loss: in our own solver, or inside a user's. A family has several."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..base import percent
from ..config.spec import ModelSpec
from ..data.continued import Continued
from ..data.derived import DerivedTrajectories
from ..data.linearised_windows import LinearisedWindows
from ..data.normalisation import StateNormalisation
from ..data.whole_windows import WholeSteps, WholeWindows
from ..data.windows import TrajectoryWindows
from ..domain.reading import TrainingData
from ..domain.stencil import Stencil
from ..equations.solver import Solver
from ..equations.system import System
from ..fit.adjoints import LearntAdjoint, OwnAdjoint
from ..fit.compiled_loss import CompiledLoss
from ..fit.descent import Objective
from ..fit.filter_loss import FilterLoss
from ..fit.learner import HeadLearner, Learner
from ..fit.linearised_unrolling import LinearisedUnrolling
from ..fit.minibatches import Share
from ..fit.rollout_cost import blocks_in_window
from ..fit.rollout_loss import RolloutLoss
from ..fit.solver_unrolling import SolverUnrolling
from ..fit.state_loss import StateLoss
from ..fit.turns import in_turns
from ..fit.unrolling import Unrolling
from ..fit.wave_loss import WaveLoss
from ..io.trajectories import Trajectories
from ..native.library import NUMPY, chosen_path
from ..parallel.communicator import Communicator
from ..runtime.stage import Stage
from ..solvers.black_box import black_box


@dataclass(frozen=True)
class MemberData:
    """What training may see of the member with this ``number``."""

    system: System
    data: Trajectories
    number: int
    late_pieces: Sequence[Path] = ()

    @property
    def continued(self) -> Trajectories | Continued:
        return Continued(self.data, self.late_pieces) if self.late_pieces else self.data


class InOurSolver:
    """``training`` has the closure terms. Methods are collective."""

    windows: TrajectoryWindows

    def __init__(self, stage: Stage, member: MemberData, files: ExitStack) -> None:
        self._job, self._member, self._files = stage.job, member, files
        self._scratch = stage.folder / f"windows-{member.number}.scratch"
        self.training: TrainingData = member.continued

    def prepare(self, spec: ModelSpec, units: StateNormalisation | None) -> None:
        """Cut the `windows`, in the ``units`` of the family's reference member if this is another."""
        assert spec.refinement is not None
        job, member = self._job, self._member
        with job.progress("train: linearise", 1) as progress:
            self.windows = windows = LinearisedWindows(
                job.comm,
                member.system,
                self.training,
                spec.refinement,
                spec.reach,
                spec.seed,
                self._scratch,
                progress,
                units,
            )
        self._files.callback(windows.scratch.remove)

    def share(self, spec: ModelSpec, slots: int) -> Share:
        return Share.of(self._job.comm, slots)

    def _unrolling(self, share: Share, stencil: Stencil) -> Unrolling:
        assert isinstance(self.windows, LinearisedWindows)
        return LinearisedUnrolling(self.windows, share, stencil)

    def _stencils(self, spec: ModelSpec) -> list[Stencil]:
        return [stencil.on(self.training.domain) for stencil in spec.training_stencils]

    def unrollings(self, spec: ModelSpec, share: Share) -> Sequence[Unrolling]:
        """Only the ranks that have windows unroll them."""
        return in_turns(
            self._stencils(spec) if share.rows else [], math.prod(self.windows.shape), partial(self._unrolling, share)
        )

    def objective(self, learner: Learner, spec: ModelSpec, share: Share) -> Objective:
        assert spec.refinement is not None
        windows, noise = self.windows, spec.refinement.noise
        compiles = spec.suits_compiled_descent and (path := chosen_path()) != NUMPY
        if compiles and isinstance(learner, HeadLearner) and isinstance(windows, LinearisedWindows):
            return CompiledLoss(learner, windows, share, self._stencils(spec), noise, path)
        loss = RolloutLoss if spec.conditioning.memoryless else FilterLoss
        return loss(learner, windows, share, self.unrollings(spec, share), noise)


class InUsersSolver(InOurSolver):
    """Building it is collective."""

    windows: WholeWindows

    def __init__(self, stage: Stage, member: MemberData, files: ExitStack) -> None:
        super().__init__(stage, member, files)
        assert isinstance(member.system, Solver)
        self.solver, self._has_adjoint = black_box(member.system, member.data.domain), member.system.has_adjoint
        self.training = self._derived = DerivedTrajectories(
            stage.job.comm, self.solver, member.continued, self._scratch
        )
        files.callback(self._derived.scratch.remove)

    def prepare(self, spec: ModelSpec, units: StateNormalisation | None) -> None:
        solver, self.windows = self.solver, WholeWindows(self._job.comm, self._derived, spec, spec.reach, units)
        self._adjoint: OwnAdjoint | LearntAdjoint
        if self._has_adjoint:
            self._adjoint = OwnAdjoint(solver, self.windows)
        else:
            self._adjoint = LearntAdjoint(solver, self.windows, spec)
            misfit = percent(self._adjoint.of_state.misfit)
            self._job.say(f"train: the solver's Jacobian is learnt from nudges, to within {misfit}")
        self._loss: StateLoss[WholeSteps] = (
            WaveLoss(solver, self.windows, spec.seed) if spec.patches else StateLoss(self.training.domain)
        )

    def share(self, spec: ModelSpec, slots: int) -> Share:
        own = replace(spec, domain=self.training.domain)
        return Share.of(self._job.comm, slots, blocks_in_window(own))

    def _unrolling(self, share: Share, stencil: Stencil) -> Unrolling[Any]:
        return SolverUnrolling(self.windows, share, stencil, self.solver, self._adjoint, self._loss)

    def plain_unrolling(self, stencil: Stencil) -> Unrolling[Any]:
        """For one window on this rank alone, whose loss is the plain squared error."""
        share = Share.of(Communicator(), 1)
        return SolverUnrolling(self.windows, share, stencil, self.solver, self._adjoint, StateLoss(self.windows.domain))
