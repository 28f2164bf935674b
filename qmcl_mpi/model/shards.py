"""One rank's part of a model, in the precision and form that the online stage uses."""

from dataclasses import dataclass

import numpy as np

from ..base import Array, slices
from ..config.sections import ForecastSettings
from ..parallel.communicator import Communicator
from ..parallel.partition import extent, share
from ..parallel.window import NodeArrays, shared_space
from .experts import Expectation
from .layout import ProcessGrid, Workload, tiles_of
from .model import Head, Model
from .roughness import Roughness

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


class HeadPart:
    """This rank's shards of one head. Building and closing it are collective on the whole process grid."""

    def __init__(self, head: Head, workload: Workload, grid: ProcessGrid) -> None:
        self.head, self.workload, self.samples = head, workload, grid.samples
        threshold = workload.options.roughness
        self.roughness = Roughness.of(workload.stencil, head.kernel.scaling, threshold) if threshold else None
        groups = workload.groups(grid.samples.size)
        self.block_comm = grid.samples.split(groups.colours)
        node = grid.cells.node
        # Every shard on this node may be asking for its window at the same moment, and shards differ in size.
        needed = 1.25 * workload.shard_bytes(grid.samples.size) * grid.samples.node.size
        self.lacks_shared_memory = node.size > 1 and bool(node.max(int(needed > shared_space())))
        self._arrays = NodeArrays(Communicator() if self.lacks_shared_memory else node)
        self.shards = [self._load(block) for block in groups.items_of(grid.samples.rank)]
        self._arrays.publish()

    def _load(self, block: int) -> Shard:
        head, work, comm = self.head, self.workload, self.block_comm
        size, count = head.block_functions[block], work.stencil.observables
        own, start = share(head.block_samples[block], comm.size, comm.rank), sum(head.block_samples[:block])
        rows = extent(own)
        inputs = share(size, comm.size, comm.rank) if work.transfers else slice(0, 0)
        portion = np.sqrt(1 / len(head.block_samples))

        def empty(*shape: int) -> Array:
            return self._arrays.empty(shape, work.dtype)

        tiles = tiles_of(size, comm.size, comm.rank) if work.by_matrix else []
        lengths = [count * extent(tile) * (size - tile.start) for tile in tiles]
        parts = np.split(empty(sum(lengths)), np.cumsum(lengths, dtype=int)[:-1])
        uninformative = head.read("uninformative", np.s_[block, :size]) if size else np.zeros(0)
        shard = Shard(
            block=block,
            ids=self._arrays.empty((rows,), np.int64),
            keys=empty(rows, work.features + 2),
            root_weight=empty(rows),
            basis=empty(rows, size),
            table=empty(rows, 0 if work.by_matrix else 1 + work.experts.width),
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
        head, work, (rows, size) = self.head, self.workload, shard.basis.shape
        place = np.arange(rows)
        if work.options.skip_below and rows:
            from scipy.spatial import cKDTree

            # In a k-d tree's order a panel is a compact cluster, which most cells can skip whole.
            place[cKDTree(head.read("stencil", slice(first, first + rows))).indices] = np.arange(rows)
        for part in slices(rows, READ_VALUES // max(1, size + work.experts.width)):
            stored, at = slice(first + part.start, first + part.stop), place[part]
            shard.ids[at] = np.arange(stored.start, stored.stop)
            shard.keys[at] = head.keys(stored)
            shard.root_weight[at] = portion * np.sqrt(head.read("weight", stored))
            if size:
                shard.basis[at] = head.read("basis", np.s_[stored, :size])
            if not work.by_matrix and isinstance(work.experts, Expectation):
                shard.table[at, 0] = 1.0
                values = head.read(work.experts.source, stored)
                shard.table[at, 1:] = work.experts.table(head.read("stencil", stored), values)

    def _fill_operators(self, shard: Shard) -> None:
        size = len(shard.transfer)
        if shard.transfer.size:
            for part in slices(size, READ_VALUES // size):
                shard.transfer[part] = self.head.read("transfer", (shard.block, part, shard.inputs))
        for rows, tile in shard.tiles:
            values = self.head.read("observable_matrix", np.s_[shard.block, :, rows, rows.start : size])
            values[:, :, extent(rows) :] *= 2  # these entries stand for their mirror images too
            tile[...] = values.reshape(tile.shape)

    def close(self) -> None:
        self.shards.clear()
        self._arrays.free()


class ModelPart:
    """This rank's part of every head, for a ``batch`` of states. Building and closing it are collective.

    Without a ``grid``, this rank holds the whole model alone. All heads share the forecast settings of ``workload``.
    """

    def __init__(self, model: Model, options: ForecastSettings, batch: int, grid: ProcessGrid | None = None) -> None:
        self.model, self.grid = model, grid or ProcessGrid.by_cells()
        self.heads = [
            HeadPart(head, Workload.of(model, options, batch, i), self.grid) for i, head in enumerate(model.heads)
        ]
        self.workload = self.heads[0].workload
        self.lacks_shared_memory = any(head.lacks_shared_memory for head in self.heads)

    def close(self) -> None:
        for head in self.heads:
            head.close()
