"""Trials of closures that are fitted to files of inputs and outputs."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ..base import Array
from ..config.choices import CORRECTIONS, Choice
from ..config.data import DataConfig
from ..config.spec import ModelSpec
from ..data.tile_cache import TileCache
from ..data.tiles import Examples, Tiling
from ..domain.domain import Domain
from ..errors import InputError, QmclError
from ..fit.calibration import snapshot_noise
from ..fit.climate.corrections import corrected_patches
from ..fit.descent import Objective
from ..fit.learner import Heads
from ..fit.patch_finish import linear_predictor, patch_arrays, predictor, relative_errors
from ..fit.patch_start import QueryStatistics, start_heads
from ..fit.search.order import search_by_score
from ..fit.search.space import SearchSpace
from ..fit.search.spaces import search_spaces
from ..fit.search.supervised_space import SupervisedSpace
from ..fit.supervised_loss import SupervisedLoss, long_shares
from ..fit.verdict import MemoryFinding, judge_offline
from ..io.checksum import fingerprint
from ..io.writer import Output
from ..model.noise import Noise
from ..runtime.splits import Splits
from ..runtime.stage import Stage
from .scoring import ClosedRuns, Scorer
from .trials import Trials

UNSCORED = " An offline fit does not foretell a closed run: data.score lets your own solver choose."


class SupervisedTrials(Trials[DataConfig]):
    """``files`` removes the tiles in the end. With a ``scorer``, the user's closed runs have the last word."""

    failure = "its outputs on the validation data are not finite"

    def __init__(
        self, config: DataConfig, domain: Domain, splits: Splits, stage: Stage, scorer: Scorer | None, files: ExitStack
    ) -> None:
        super().__init__(config, domain, stage, search_spaces(config, domain))
        self._splits, self._scorer, self._files = splits, scorer, files
        if any(space.remembers for space in self.spaces) or config.forecast.ensemble:
            splits.dataset.check_consecutive()
        self._cached: dict[Tiling, list[TileCache]] = {}
        self.final_score: dict[str, float] = {}
        self._remark = UNSCORED if config.closure.method == "auto" else ""

    def _cache(self, tiling: Tiling) -> list[TileCache]:
        caches = []
        for name, part in (("training", self._splits.training), ("validation", self._splits.validation)):
            path = self.stage.folder / f"{name}-{len(self._cached)}.scratch"
            caches.append(TileCache(self.comm, self._splits.dataset, part, tiling, path))
            self._files.callback(caches[-1].scratch.remove)
            if not caches[-1].count:
                raise InputError(f"the mask {self.config.data.mask!r} leaves no valid cell in the {name} data")
        if not self._cached:
            self._samples = caches[0].samples
            self.stage.job.say(f"train: {self._samples:,} samples; validation error, where giving the mean errs 1")
        return caches

    def _prepare(self, space: SearchSpace) -> None:
        assert isinstance(space, SupervisedSpace)
        if (tiling := space.tiling(self._splits.shortest)) not in self._cached:
            self._cached[tiling] = self._cache(tiling)
        caches = self._cached[tiling]
        space.take_data(tiling, caches[0].count)
        units = caches[0].normalisation(self.spec(space.start))
        self._examples = [Examples(self.comm, own, self.domain, units) for own in caches]
        self._long_shares = long_shares(self._training)

    @property
    def _training(self) -> Examples:
        return replace(self._examples[0], comm=self.comm)

    @property
    def _validation(self) -> Examples:
        return replace(self._examples[1], comm=self.comm)

    def _untrained(self, spec: ModelSpec) -> Heads:
        assert spec.patches is not None
        statistics = []
        for head, windows in enumerate(spec.patches.windows):
            known = self.kept(("queries", str(windows)), partial(QueryStatistics.of, self._training, spec, head))
            statistics.append(replace(known, features=replace(known.features, stencil=spec.stencils[head])))
        return start_heads(spec, self._training, statistics)

    def _objective(self, learner: Heads, choice: Choice, slots: int) -> Objective:
        settings = self.config.with_choice(choice).refinement
        return SupervisedLoss(learner, self._training, slots, settings, self._long_shares, self.config.training.seed)

    def _arrays(self, learner: Heads, spec: ModelSpec) -> dict[str, Array]:
        return patch_arrays(learner.heads, self._training, self._validation)

    def _errors(self, choice: Choice, examples: Examples) -> Array:
        heads, spec = self.trained(choice).heads, self.spec(choice)
        if CORRECTIONS in choice:  # the map from these parameters to the patches commutes with them
            patches = [head.experts.parameters[-1] for head in heads]
            for own, corrected in zip(patches, corrected_patches(patches, choice[CORRECTIONS], spec), strict=True):
                own[...] = corrected
        return relative_errors(examples, spec.stencils, list(map(predictor, heads)))

    def _validation_error(self, choice: Choice) -> float:
        """Rounding keeps the order of the ranks' sums from deciding between candidates."""
        return float(f"{self._errors(choice, self._validation).mean():.5g}")

    def training_error(self, choice: Choice) -> float:
        return float(f"{self._errors(choice, self._training).mean():.5g}")

    def _noise(self, choice: Choice) -> Noise:
        model, longest = self.model(choice), max(self._splits.validation, key=lambda stretch: stretch.count)
        return self.comm.on_root(lambda: snapshot_noise(model, self.config.forecast, self._splits.dataset, longest))

    def _write(self, choice: Choice, noise: Noise, output: Output) -> dict[str, Any]:
        return super()._write(choice, noise, output) | {"samples": self._samples}

    def _candidate_file(self, choice: Choice) -> Path | None:
        if not math.isfinite(self.error(choice)):
            return None
        output = Output(self.comm, self.stage.folder / f"candidate-{fingerprint(choice)}.h5")
        self._write(choice, self._noise(choice), output)
        output.publish(sealed=True)
        return output.path

    def _adjusted(self, choice: Choice) -> Choice:
        if self._scorer is None:
            return choice
        space = self.space
        assert isinstance(space, SupervisedSpace)
        runs = ClosedRuns(self.comm, self._scorer, self.journal, self._candidate_file)
        choice, space.is_scored = search_by_score(space, choice, runs), True
        if not math.isfinite(score := runs([choice])[0]):
            raise QmclError("the closed run failed with every candidate, so no model was written")
        self._remark = f" Your closed run scores it {score:.3g}."
        self.final_score = {"score": score, "score_ranks": self.journal.records[fingerprint(choice)]["score_ranks"]}
        return choice

    def _verdict_and_noise(self, choice: Choice, memory: MemoryFinding | None) -> tuple[dict[str, Any], Noise]:
        stencils = self.spec(choice).stencils
        linear = relative_errors(
            self._validation, stencils, [linear_predictor(self._training, own) for own in stencils]
        )
        errors = self._errors(choice, self._validation), linear, self._errors(choice, self._training)
        return judge_offline(self.domain.outputs, *errors, memory), self._noise(choice)
