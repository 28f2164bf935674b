"""One rank's part of a model, in the precision and form that the online stage uses."""

from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..model.model import Model
from ..parallel.communicator import Communicator
from ..parallel.partition import extent, share
from ..parallel.window import NodeArrays, shared_space
from .layout import ProcessGrid, Workload, tiles_of

READ_VALUES = 2**19


@dataclass(frozen=True)
class Shard:
    """Some samples of one block, with a matching share of the block's operators."""

    block: int
    ids: Array  # each sample's index in the model
    keys: Array
    root_weight: Array  # the uninformative state's amplitude on each sample
    basis: Array  # (sample, function)
    table: Array  # (sample, 1 + width), beginning with ones; empty where matrices measure
    uninformative: Array
    inputs: slice  # the components of a state that `transfer` takes
    transfer: Array  # (function, input)
    tiles: list[tuple[slice, Array]]  # rows, and (observable × row, functions from those rows on)


class ModelPart:
    """The shards of this rank. Building and closing it are collective on the whole process grid."""

    def __init__(self, model: Model, workload: Workload, grid: ProcessGrid) -> None:
        self.model, self.workload, self.samples = model, workload, grid.samples
        groups = workload.groups(grid.samples.size)
        self.block_comm = grid.samples.split(groups.colours)
        node = grid.cells.node
        # Every shard on this node may be asking for its window at the same moment.
        needed = 1.1 * workload.shard_bytes(grid.samples.size) * grid.samples.node.size
        self.lacks_shared_memory = node.size > 1 and bool(node.max(int(needed > shared_space())))
        self._arrays = NodeArrays(Communicator() if self.lacks_shared_memory else node)
        self.shards = [self._load(block) for block in groups.items_of(grid.samples.rank)]
        self._arrays.publish()

    def _load(self, block: int) -> Shard:
        model, work, comm = self.model, self.workload, self.block_comm
        size, count = model.block_functions[block], work.stencil.observables
        own, start = share(model.block_samples[block], comm.size, comm.rank), sum(model.block_samples[:block])
        rows = extent(own)
        inputs = share(size, comm.size, comm.rank) if work.transfers else slice(0, 0)
        portion = np.sqrt(1 / len(model.block_samples))

        def empty(*shape: int) -> Array:
            return self._arrays.empty(shape, work.dtype)

        tiles = tiles_of(size, comm.size, comm.rank) if work.by_matrix else []
        lengths = [count * extent(tile) * (size - tile.start) for tile in tiles]
        parts = np.split(empty(sum(lengths)), np.cumsum(lengths, dtype=int)[:-1])
        uninformative = model.read("uninformative", np.s_[block, :size]) if size else np.zeros(0)
        shard = Shard(
            block=block,
            ids=self._arrays.empty((rows,), np.int64),
            keys=empty(rows, model.spec.features + 2),
            root_weight=empty(rows),
            basis=empty(rows, size),
            table=empty(rows, 0 if work.by_matrix else 1 + work.measurement.width),
            uninformative=(portion * uninformative).astype(work.dtype),
            inputs=inputs,
            transfer=empty(size, extent(inputs)),
            tiles=[(t, part.reshape(count * extent(t), -1)) for t, part in zip(tiles, parts, strict=False)],
        )
        if self._arrays.fills:
            self._fill_samples(shard, start + own.start, portion)
            self._fill_operators(shard)
        return shard

    def _fill_samples(self, shard: Shard, first: int, portion: float) -> None:
        model, work, (rows, size) = self.model, self.workload, shard.basis.shape
        place = np.arange(rows)
        if work.options.skip_below and rows:
            from scipy.spatial import cKDTree

            # In a k-d tree's order a panel is a compact cluster, which most cells can skip whole.
            place[cKDTree(model.read("stencil", slice(first, first + rows))).indices] = np.arange(rows)
        for part in slices(rows, READ_VALUES // (size + work.measurement.width)):
            stored, at = slice(first + part.start, first + part.stop), place[part]
            stencils = model.read("stencil", stored)
            shard.ids[at] = np.arange(stored.start, stored.stop)
            shard.keys[at] = model.keys(stored)
            shard.root_weight[at] = portion * np.sqrt(model.read("weight", stored))
            if size:
                shard.basis[at] = model.read("basis", np.s_[stored, :size])
            if not work.by_matrix:
                shard.table[at, 0] = 1.0
                values = model.read(work.measurement.source, stored)
                shard.table[at, 1:] = work.measurement.table(stencils, values)

    def _fill_operators(self, shard: Shard) -> None:
        size = len(shard.transfer)
        if shard.transfer.size:
            for part in slices(size, READ_VALUES // size):
                shard.transfer[part] = self.model.read("transfer", (shard.block, part, shard.inputs))
        for rows, tile in shard.tiles:
            values = self.model.read("observable_matrix", np.s_[shard.block, :, rows, rows.start : size])
            values[:, :, extent(rows) :] *= 2  # these entries stand for their mirror images too
            tile[...] = values.reshape(tile.shape)

    def close(self) -> None:
        self.shards.clear()
        self._arrays.free()
