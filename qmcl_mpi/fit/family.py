"""One closure for the members of a family: descent takes them in turns, and validation runs on them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..data.read_ahead import Key
from ..data.survey import Survey
from ..parallel.communicator import Communicator
from ..verdict.forecasts import ClosureMaker, Score, ValidationRollouts
from .descent import Objective

WIDEST_SPREAD = 4.0  # a member that misses still less would only add noise to the gradient
TURNS = 50  # the key of this random stream


class FamilyLoss:
    """An `Objective` of those of the members, which have these ``surveys``.

    Their errors differ, so each counts against the size of its own missing terms.
    """

    def __init__(self, objectives: Sequence[Objective], surveys: Sequence[Survey], seed: int) -> None:
        self._objectives = objectives
        self._seed = seed
        self.comm = objectives[0].comm
        self.undisturbed = objectives[0].undisturbed
        self.remedy = objectives[0].remedy
        logs = np.log([survey.missing_size for survey in surveys])
        self._sizes = np.clip(np.exp(logs - logs.mean()), 1 / WIDEST_SPREAD, WIDEST_SPREAD)

    def highest_rate(self, index: int) -> float:
        return self._objectives[0].highest_rate(index)

    def minibatch(self, key: Key, level: float) -> tuple[Array, Array]:
        index, attempt, number = key
        cycle, turn = divmod(number, len(self._objectives))
        member = int(np.random.default_rng((self._seed, TURNS, index, cycle)).permutation(len(self._objectives))[turn])
        size = float(self._sizes[member])
        # Each member's minibatches follow each other, so that they can be read ahead, and differ in their views.
        gradient, losses = self._objectives[member].minibatch((index, attempt, cycle + member), size * level)
        return gradient, losses / size**2


@dataclass(frozen=True)
class FamilyRollouts:
    """The ``reference`` member's come first. Without a family, they are the only ones. All is collective."""

    members: Sequence[ValidationRollouts]

    @property
    def reference(self) -> ValidationRollouts:
        return self.members[0]

    def on(self, comm: Communicator) -> "FamilyRollouts":
        return FamilyRollouts([member.on(comm) for member in self.members])

    def score(self, maker: ClosureMaker | None) -> Score:
        return mean_score([member.score(maker) for member in self.members])


def mean_score(scores: Sequence[Score]) -> Score:
    """The errors' geometric mean, in which a member with small errors counts as much as the others."""
    error = math.prod(score.error ** (1 / len(scores)) for score in scores)
    novel_fraction = sum(score.novel_fraction for score in scores) / len(scores)
    return Score(math.inf if math.isnan(error) else float(f"{error:.6g}"), scores[0].by_step, novel_fraction)
