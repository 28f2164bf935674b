"""The fit of a closure to files of inputs and outputs."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..config.choices import CORRECTIONS, LONG_WEIGHT, MINIBATCHES
from ..data.tile_cache import TileCache
from ..data.tiles import Examples, tiling_for
from ..errors import InputError
from ..fit.calibration import snapshot_noise
from ..fit.climate.corrections import corrected_patches
from ..fit.climate.ensemble import MEMBERS, minimise
from ..fit.descent import Objective
from ..fit.learner import Heads
from ..fit.model_file import write_refined
from ..fit.patch_finish import linear_predictor, patch_arrays, predictor, relative_errors
from ..fit.patch_start import QueryStatistics, start_heads
from ..fit.recipe import Candidate
from ..fit.supervised_loss import SupervisedLoss, long_shares
from ..io.checksum import fingerprint
from ..io.writer import Output
from ..runtime.splits import Splits
from ..runtime.stage import Stage
from ..verdict.judgement import judge_offline
from .candidates import NoClosureError
from .fitting import Fit
from .scoring import Scorer

UNSCORED = " With data.score, your own solver makes such runs."
LAST_SHARE = 0.1  # the length of the round that adapts a model to closed runs, over that of the round before
LONG_WEIGHT_FOR_RUNS = 0.3


class SnapshotFit(Fit):
    """The stack of ``files`` removes the tiles. With a ``scorer``, the user's closed runs have the last word."""

    def __init__(
        self, splits: Splits, scorer: Scorer | None, candidate: Candidate, stage: Stage, files: ExitStack
    ) -> None:
        super().__init__(candidate, stage)
        self._splits = splits
        self._scorer = scorer
        spec = candidate.spec
        tiling = tiling_for(spec, splits.shortest)
        caches = []
        for name, part in (("training", splits.training), ("validation", splits.validation)):
            caches.append(TileCache(self.comm, splits.dataset, part, tiling, stage.folder / f"{name}.scratch"))
            files.callback(caches[-1].scratch.remove)
            if not caches[-1].count:
                raise InputError(f"the mask {candidate.config.data.mask!r} leaves no valid cell in the {name} data")
        self._samples = caches[0].samples
        stage.job.say(f"train: {self._samples:,} samples")
        units = caches[0].normalisation(spec)
        self._training, self._validation = (Examples(self.comm, tiles, spec.domain, units) for tiles in caches)
        self._long_shares = long_shares(self._training)
        self._statistics = [QueryStatistics.of(self._training, spec, head) for head in range(len(spec.stencils))]

    def untrained(self) -> Heads:
        return start_heads(self.candidate.spec, self._training, self._statistics)

    def objective(self, learner: Heads, index: int) -> Objective:
        """Only the last round attends to the long waves."""
        config, spec = self.candidate.config, self.candidate.spec
        settings = config.refinement
        if index < len(settings.minibatches) - 1:
            settings = settings.model_copy(update={"long_weight": 0.0, "long_gain": 1.0})
        slots = settings.windows_in_round(index)
        return SupervisedLoss(learner, self._training, slots, settings, self._long_shares, spec.seed)

    def arrays_of(self, learner: Heads) -> dict[str, Array]:
        return patch_arrays(learner.heads, self._training, self._validation)

    def _write(self, arrays: dict[str, Array], output: Output) -> None:
        arrays = self.corrected(arrays)
        model, options = self.model_of(arrays), self.candidate.config.forecast
        longest = max(self._splits.validation, key=lambda stretch: stretch.count)
        noise = self.comm.on_root(lambda: snapshot_noise(model, options, self._splits.dataset, longest))
        write_refined(output, self.candidate.spec, arrays | noise.arrays(), self.attributes)

    def _scores(self, variants: list[tuple[Candidate, dict[str, Array]]]) -> Array:
        """(variant, 2): the user's score of each candidate with its arrays, and the ranks that ran it."""

        def run() -> Array:
            assert self._scorer is not None
            paths: list[Path] = []
            for candidate, arrays in variants:
                self.candidate = candidate  # which `_write` goes by
                output = Output(self.comm, self.stage.folder / f"scored-{len(paths)}.h5")
                self._write(arrays, output)
                output.publish(sealed=True)
                paths.append(output.path)
            return self._scorer.side_by_side(paths, self.comm)

        name = f"scores_{fingerprint([candidate.chosen for candidate, _ in variants])}"
        found = self.checkpoint.remembered(name, run).reshape(-1, 2)
        self.stage.job.say(f"train: closed runs score {', '.join(f'{score:.3g}' for score in found[:, 0])}")
        return found

    def _chosen_by_score(self) -> dict[str, float]:
        """Take one more round for the long waves, and calibrate; keep each if it scores better.

        Returns the score of the candidate that is left, as entries of its summary.
        """
        plain = self.candidate
        variants = [(plain, self.arrays_of(self.trained()))]
        if MINIBATCHES in plain.chosen:
            rounds = plain.config.refinement.minibatches
            changes = {MINIBATCHES: [*rounds, math.ceil(LAST_SHARE * rounds[-1])]}
            weight = plain.config.refinement.long_weight or LONG_WEIGHT_FOR_RUNS
            self.candidate = plain.changed(changes | {LONG_WEIGHT: weight})
            variants.append((self.candidate, self.arrays_of(self.trained())))
        scores = self._scores(variants)
        best, arrays = variants[scores[:, 0].argmin()]

        def with_corrections(corrections: Array) -> tuple[Candidate, dict[str, Array]]:
            return best.changed({CORRECTIONS: corrections.round(3).tolist()}), arrays

        def scores_of(members: Array) -> Array:
            return self._scores(list(map(with_corrections, members)))[:, 0]

        if best.config.refinement.corrections is None:  # or else they are the user's own
            variants.append(
                with_corrections(minimise(scores_of, best.spec.correction_count, (best.spec.seed, MEMBERS)))
            )
            scores = np.concatenate([scores, self._scores(variants[-1:])])
        score, ranks = scores[scores[:, 0].argmin()].tolist()
        self.candidate = variants[scores[:, 0].argmin()][0]
        if not math.isfinite(score):
            raise NoClosureError("the closed run failed with every candidate")
        return {"score": score, "score_ranks": ranks}

    def _verdict(self, learner: Heads) -> dict[str, Any]:
        """It changes the learner."""
        spec = self.candidate.spec
        if corrections := self.candidate.config.refinement.corrections:
            patches = [head.experts.parameters[-1] for head in learner.heads]
            for values, corrected in zip(patches, corrected_patches(patches, corrections, spec), strict=True):
                values[...] = corrected  # the map from these parameters to the patches commutes with the corrections
        predictors = list(map(predictor, learner.heads))
        errors = relative_errors(self._validation, spec.stencils, predictors)
        if not np.isfinite(errors).all():
            raise NoClosureError("its outputs on the validation data are not finite")
        regressions = list(map(partial(linear_predictor, self._training), spec.stencils))
        linear = relative_errors(self._validation, spec.stencils, regressions)
        return judge_offline(
            spec.domain.outputs, errors, linear, relative_errors(self._training, spec.stencils, predictors)
        )

    def fill(self) -> dict[str, Any]:
        scored = self._chosen_by_score() if self._scorer else {}
        learner = self.trained()
        self._write(self.arrays_of(learner), self.stage.output)
        verdict = self._verdict(learner)
        verdict["text"] += f" Your closed run scores it {scored['score']:.3g}." if scored else UNSCORED
        return scored | {"samples": self._samples, "chosen": self.chosen, "verdict": verdict}
