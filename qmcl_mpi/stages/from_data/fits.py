"""Training the candidates of a closure from data, and trying them on the validation snapshots."""

from functools import partial

import numpy as np

from ...base import Array
from ...config.data import DataConfig
from ...data.tile_cache import TileCache
from ...data.tiles import Examples
from ...domain.frame import SymmetryTransform
from ...errors import InputError
from ...evaluators.from_data.model import DataModel, Normalisation
from ...evaluators.from_data.settings import DataSettings
from ...evaluators.from_data.sight import Sight
from ...fit.candidates import MINIBATCHES, Choice
from ...fit.descent import DivergedError, Round, check_finite
from ...fit.from_data.candidates import DataCandidates, rounds_of
from ...fit.from_data.finishing import fit_variance, predictor, reach_of, relative_errors
from ...fit.from_data.learner import Learner
from ...fit.from_data.misfit import SupervisedLoss, long_shares
from ...fit.from_data.outlook import LinearFit, Outlook
from ...parallel.communicator import Communicator
from ..journal import Journal


def units_of(tiles: TileCache, data: DataSettings, views: list[SymmetryTransform]) -> Normalisation:
    """The mean and spread of each variable, over all views. Where a mean would break a declared law, it is zero."""
    count = len(data.inputs)
    moves = [np.zeros((len(data.names),) * 2) for _ in views]
    for move, view in zip(moves, views, strict=True):
        move[:count, :count], move[count:, count:] = view.inputs, view.outputs
    mean = np.mean([move @ tiles.mean for move in moves], axis=0)
    mean[
        [name in data.centred or (data.amplitude is not None and name not in data.relative) for name in data.names]
    ] = 0
    variance = np.mean([abs(move) @ tiles.variance + (move @ tiles.mean - mean) ** 2 for move in moves], axis=0)
    varies = np.sqrt(variance) > 1e-12 * abs(tiles.mean)
    if not varies[:count].any() or not varies[count:].all():
        constant = [name for name, own in zip(data.names, varies, strict=True) if not own]
        raise InputError(f"there is nothing to learn: {', '.join(constant)} has one value in all the training data")
    return Normalisation(mean, np.where(varies, np.sqrt(variance), np.where(mean == 0, 1.0, abs(mean))))


class Fits:
    """Scores each candidate once, and keeps the results in a journal. Methods are collective."""

    def __init__(
        self,
        comm: Communicator,
        config: DataConfig,
        candidates: DataCandidates,
        tiles: list[TileCache],
        journal: Journal,
    ) -> None:
        """``tiles`` are those of training and of validation."""
        self._config, self._candidates, self._journal = config, candidates, journal
        spec = candidates.spec(candidates.start)
        units = units_of(tiles[0], spec.data, spec.views)
        self._training, self._validation = (Examples.of(comm, own, spec, units) for own in tiles)
        self._long_shares = long_shares(self._training)
        self._outlooks: dict[Sight, Outlook] = {}

    def _begin_round(self, learner: Learner, choice: Choice) -> Round:
        settings, lengths = self._config.with_choice(choice).refinement, choice[MINIBATCHES]
        misfit = SupervisedLoss(learner, self._training, settings, self._long_shares, self._config.training.seed)
        return Round(learner, misfit, len(lengths) - 1, lengths[-1])

    def _trained(self, choice: Choice) -> Learner:
        spec = self._candidates.spec(choice)
        for sight in spec.sights:
            if sight not in self._outlooks:
                self._outlooks[sight] = Outlook.of(self._training, sight)
        learner = Learner(spec, [self._outlooks[sight] for sight in spec.sights], self._config.training.seed)
        for so_far in rounds_of(choice):
            self._journal.take_round(learner, so_far, partial(self._begin_round, learner, so_far))
        return learner

    def errors(self, choice: Choice, on_training: bool = False) -> Array:
        """Per output."""
        examples = self._training if on_training else self._validation
        return relative_errors(examples, [predictor(head) for head in self._trained(choice).heads()])

    def linear_errors(self, choice: Choice) -> Array:
        sights = self._candidates.spec(choice).sights
        return relative_errors(self._validation, [LinearFit(self._training, own, i) for i, own in enumerate(sights)])

    def error(self, choice: Choice) -> float:
        def measure() -> float:
            # Rounding keeps the order of the ranks' sums from deciding between candidates.
            return float(f"{self.errors(choice).mean():.5g}")

        failure = "its outputs on the validation data are not finite"
        return self._journal.error(choice, measure, failure, (DivergedError,))

    def training_error(self, choice: Choice) -> float:
        return float(f"{self.errors(choice, on_training=True).mean():.5g}")

    def model(self, choice: Choice) -> DataModel:
        """The variance is fitted to the validation errors, which training has not made small."""
        heads = self._trained(choice).heads()
        reach = [reach_of(self._training, head) for head in heads]
        variance = [fit_variance(self._validation, head, output) for output, head in enumerate(heads)]
        model = DataModel(self._candidates.spec(choice), self._training.units, heads, reach, variance)
        check_finite(model.arrays())
        return model
