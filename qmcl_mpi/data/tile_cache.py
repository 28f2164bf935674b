"""The tiles of files of inputs and outputs, in a scratch file."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import scipy.linalg

from ..base import Array
from ..config.spec import ModelSpec
from ..errors import InputError
from ..io.data_file import Stretch
from ..io.dataset import Dataset, own_indices
from ..parallel.communicator import Communicator
from .normalisation import Normalisation
from .scratch import Scratch
from .tiles import Tile, Tiling


def _record(tiling: Tiling, variables: int) -> np.dtype:
    """Values are kept as departures from a first one, so that single precision loses nothing to an offset."""
    shape = tiling.padded_shape
    offsets = (variables, *[1] * len(shape))
    return np.dtype(
        [
            ("offset", "f8", offsets),
            ("values", "f4", (variables, *shape)),
            ("valid", "?", shape),
            ("counted", "?", shape),
        ]
    )


def most_tiles(dataset: Dataset, stretches: Sequence[Stretch], tiling: Tiling) -> int:
    """A mask may leave fewer."""
    return sum(math.prod(tiling.counts(block.count)) for block in tiling.blocks(dataset, stretches))


class TileCache:
    """Building it is collective. Tiles are numbered alike on any number of ranks.

    It also finds the number of ``samples``, and each variable's ``mean`` and ``variance`` over them.
    """

    def __init__(
        self, comm: Communicator, dataset: Dataset, stretches: Sequence[Stretch], tiling: Tiling, path: Path
    ) -> None:
        variables, blocks = len(dataset.selection.names), tiling.blocks(dataset, stretches)
        self.tiling, self._record = tiling, _record(tiling, variables)
        counts, (means, variances) = np.zeros(len(blocks)), np.zeros((2, len(blocks), variables))
        own = own_indices(comm, len(blocks))

        def records() -> Iterator[Array]:
            for i in own:
                values, valid = dataset.read(blocks[i])
                if valid.any():
                    samples = values[:, valid]
                    counts[i], means[i], variances[i] = valid.sum(), samples.mean(axis=1), samples.var(axis=1)
                yield from map(self._packed, tiling.cut(values, valid))

        room = sum(math.prod(tiling.counts(blocks[i].count)) for i in own)
        self.scratch = Scratch(comm, path, self._record, room, records())
        self.count, self.samples = self.scratch.count, int(comm.sum(counts).sum())
        weights, means = counts / max(1, self.samples), comm.sum(means)
        self.mean = weights @ means
        self.variance = weights @ (comm.sum(variances) + (means - self.mean) ** 2)

    def _packed(self, tile: Tile) -> Array:
        record = np.zeros(1, self._record)
        first = np.unravel_index(tile.counted.argmax(), tile.counted.shape)
        offset = tile.values[(slice(None), *(slice(i, i + 1) for i in first))]
        record["offset"], record["values"] = offset, (tile.values - offset) * tile.valid
        record["valid"], record["counted"] = tile.valid, tile.counted
        return record

    def read(self, index: int) -> Tile:
        ((record,),) = self.scratch.runs(np.array([index]), 1)
        return Tile(record["values"] + record["offset"], record["valid"], record["counted"])

    def normalisation(self, spec: ModelSpec) -> Normalisation:
        """The mean and spread of each variable, over all views. Where a mean would break a declared law, it is zero."""
        domain, count, patches = spec.domain, len(spec.domain.fields), spec.patches
        assert patches is not None
        moves = [scipy.linalg.block_diag(transform.inputs, transform.outputs) for transform in domain.group]
        mean = np.mean([move @ self.mean for move in moves], axis=0)
        if patches.scale_free:
            mean[[i for i in range(len(mean)) if i not in patches.relative]] = 0.0
        mean[count:][slice(None) if domain.form == "flux" or domain.balance is not None else list(spec.centred)] = 0.0
        variance = np.mean([abs(move) @ self.variance + (move @ self.mean - mean) ** 2 for move in moves], axis=0)
        varies = np.sqrt(variance) > 1e-12 * abs(self.mean)
        if not varies[:count].any() or not varies[count:].all():
            constant = [name for name, own in zip((*domain.fields, *domain.outputs), varies, strict=True) if not own]
            raise InputError(f"there is nothing to learn: {', '.join(constant)} has one value in all the training data")
        return Normalisation(mean, np.where(varies, np.sqrt(variance), np.where(mean == 0, 1.0, abs(mean))))
