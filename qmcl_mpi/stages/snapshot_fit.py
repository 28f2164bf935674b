"""The fit of a closure to files of inputs and outputs."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..config.choices import CORRECTIONS, LONG_WEIGHT, MINIBATCHES
from ..data.snapshot_windows import SnapshotWindows
from ..data.tile_cache import TileCache
from ..data.tiles import tiling_for
from ..errors import InputError
from ..fit.calibration import snapshot_noise
from ..fit.climate.corrections import corrected_patches
from ..fit.climate.ensemble import MEMBERS, minimise
from ..fit.descent import Objective
from ..fit.minibatches import Share
from ..fit.model_file import write_refined
from ..fit.recipe import Candidate
from ..fit.snapshot_heads import SnapshotHead
from ..fit.snapshot_unrolling import LongWaveLoss, SnapshotLoss, SnapshotUnrolling
from ..fit.state_loss import StateLoss
from ..fit.turns import in_turns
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
        self._units = caches[0].normalisation(spec)
        self._training, self._validation = (
            SnapshotWindows(self.comm, tiles, spec.domain, self._units, spec.seed) for tiles in caches
        )

    def _objective(self, head: SnapshotHead, number: int, index: int) -> Objective:
        """Of one round. Only the last attends to the long waves."""
        settings = self.candidate.config.refinement
        loss: StateLoss[Any] = StateLoss()
        if settings.long_weight and index == len(settings.minibatches) - 1:
            gain = 1.0 if settings.long_gain is None else settings.long_gain
            loss = LongWaveLoss(self._training, number, settings.long_weight, gain)
        share = Share.of(self.comm, settings.windows_in_round(index))
        unrolling = partial(SnapshotUnrolling, self._training, loss, share)
        unrollings = in_turns(head.turns if share.rows else [], share.rows * math.prod(self._training.shape), unrolling)
        return SnapshotLoss(head.learner, self._training, share, unrollings)

    def _trained(self) -> list[SnapshotHead]:
        """One head for each output. They have nothing in common, so they train one after another."""
        heads = []
        for number, output in enumerate(self.candidate.spec.domain.outputs):
            heads.append(SnapshotHead(self.candidate.spec, number, self._training, self._units))
            self.train(heads[-1].learner, partial(self._objective, heads[-1], number), f"train {output}")
        return heads

    def _arrays_of(self, heads: list[SnapshotHead]) -> dict[str, Array]:
        arrays = {"mean": self._units.mean, "spread": self._units.unit}
        for head in heads:
            arrays |= head.arrays(self._validation)
        return arrays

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
        variants = [(plain, self._arrays_of(self._trained()))]
        if MINIBATCHES in plain.chosen:
            rounds = plain.config.refinement.minibatches
            changes = {MINIBATCHES: [*rounds, math.ceil(LAST_SHARE * rounds[-1])]}
            weight = plain.config.refinement.long_weight or LONG_WEIGHT_FOR_RUNS
            self.candidate = plain.changed(changes | {LONG_WEIGHT: weight})
            variants.append((self.candidate, self._arrays_of(self._trained())))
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

    def _verdict(self, heads: list[SnapshotHead]) -> dict[str, Any]:
        """It changes the heads."""
        spec = self.candidate.spec
        if corrections := self.candidate.config.refinement.corrections:
            patches = [head.learner.by_name["patches"].values for head in heads]
            for values, corrected in zip(patches, corrected_patches(patches, corrections, spec), strict=True):
                values[...] = corrected  # the map from these parameters to the patches commutes with the corrections
        errors = np.array([head.relative_error(self._validation) for head in heads])
        if not np.isfinite(errors).all():
            raise NoClosureError("its outputs on the validation data are not finite")
        linear = np.array([head.regression_error(self._validation) for head in heads])
        on_training = np.array([head.relative_error(self._training) for head in heads])
        return judge_offline(spec.domain.outputs, errors, linear, on_training)

    def fill(self) -> dict[str, Any]:
        scored = self._chosen_by_score() if self._scorer else {}
        heads = self._trained()
        self._write(self._arrays_of(heads), self.stage.output)
        verdict = self._verdict(heads)
        verdict["text"] += f" Your closed run scores it {scored['score']:.3g}." if scored else UNSCORED
        return scored | {"samples": self._samples, "chosen": self.chosen, "verdict": verdict}
