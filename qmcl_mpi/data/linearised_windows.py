"""Windows for our own solver: patches, on which its steps are linearised once. They stream from a scratch file."""

import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base import Array
from ..config.sections import RefinementSettings
from ..domain.domain import Domain
from ..domain.reading import TrainingData
from ..equations.system import System
from ..parallel.communicator import Communicator
from ..parallel.ledger import ledger
from ..parallel.partition import box_shape, extent, share
from ..parallel.sampling import subsample, uniform
from ..solvers.scheme import cells_read, method_of
from .linearised import LinearisedTrajectory, linearise
from .normalisation import StateNormalisation
from .patches import Block, around, most_steps, patch_shape
from .read_ahead import Key
from .scratch import Scratch
from .windows import DRAWS, Minibatch, TrajectoryWindows, window_for, wraps

BLOCK_BYTES = 2**24  # of the tiles that are linearised together
READ_BYTES, MOST_AT_ONCE = 2**22, 32  # of the minibatches that are read together
PROBES = 24  # steps, on which the scheme shows which diagonal neighbours it reads
NOISE_VALUES = 2**16  # a window's noise is a run of these, from a random place on


def _record(domain: Domain, reach: int, neighbours: int) -> np.dtype:
    """One step of one tile, as in a `LinearisedTrajectory`."""
    shape, fields = patch_shape(domain), len(domain.fields)
    cells = math.prod(shape)
    return np.dtype(
        [
            ("state", np.float32, (fields, *(n + 2 * reach for n in shape))),
            ("terms", np.float32, (len(domain.terms), cells)),
            ("jacobian", np.float32, (len(domain.changing), len(domain.changing), neighbours, cells)),
            ("defect", np.float32, (fields, cells)),
            ("within", np.float32, (cells * domain.grid.lets_through,)),
        ]
    )


def step_bytes(domain: Domain, system: System, reach: int) -> int:
    """Of one step of one tile, if the scheme reads all that it may."""
    return _record(domain, reach, len(cells_read(system, domain.scheme))).itemsize


def _tiles_in_block(domain: Domain, system: System, window: int) -> int:
    return max(1, BLOCK_BYTES // (most_steps(window) * step_bytes(domain, system, system.halo)))


class LinearisedWindows(TrajectoryWindows):
    """``offsets`` lists the neighbours that the scheme really reads. ``progress`` hears of each share that is done."""

    def __init__(
        self,
        comm: Communicator,
        system: System,
        data: TrainingData,
        settings: RefinementSettings,
        reach: int,
        seed: int,
        scratch: Path,
        progress: Callable[[float], None] = lambda share: None,
        units: StateNormalisation | None = None,
    ) -> None:
        domain, window = data.domain, sum(window_for(settings, data.lengths))
        super().__init__(comm, data, settings, reach, seed, _tiles_in_block(domain, system, window), units)
        self._system, self._data = system, data
        self.method, self.wraps = method_of(system, domain.scheme), wraps(settings, domain)
        self.offsets = self._offsets_read(cells_read(system, domain.scheme))
        self._record = _record(domain, reach, len(self.offsets))
        values = len(domain.fields) * math.prod(self.shape)
        normal = np.random.default_rng((seed, DRAWS)).standard_normal(NOISE_VALUES + values, np.float32)
        self._noises = sliding_window_view(normal, values)

        # Blocks differ in size, so the ranks take equal shares of the steps.
        firsts = self._cover.first_steps
        own = share(int(firsts[-1]), comm.size, comm.rank)
        first, stop = np.searchsorted((firsts[:-1] + firsts[1:]) // 2, [own.start, own.stop])
        room = int(firsts[stop] - firsts[first])

        def blocks() -> Iterator[Array]:
            for block in self._cover.blocks[first:stop]:
                records = self._records(block)
                ledger["linearised_cells"] += records.size * math.prod(self.shape)
                progress(records.size / room)
                yield records

        self.scratch = Scratch(comm, scratch, self._record, room, blocks())

    def _offsets_read(self, offsets: Array) -> Array:
        """Most schemes read no diagonal neighbour. To miss a rare one would only bend the gradient."""
        is_read, places = np.count_nonzero(offsets, axis=1) <= 1, self.survey.places
        if is_read.all():
            return offsets
        probes = subsample(len(places), PROBES, (self._seed, DRAWS))
        with self.comm.agreement():
            for number in probes[share(len(probes), self.comm.size, self.comm.rank)]:
                truth = linearise(self._system, self._data, places[number], self.units, self.reach, offsets)
                is_read |= truth.jacobian.any(axis=(0, 1, 2, 4))
        return offsets[np.flatnonzero(self.comm.max(is_read.astype(np.int64)))]

    def _records(self, block: Block) -> Array:
        """(tile, step). Errors outside a patch count as zero in the scheme, so the Jacobians have none of them."""
        tiles = self._cover.tiles_of(block)
        whole = around(tiles)
        truth = linearise(self._system, self._data, whole, self.units, self.reach, self.offsets)
        records = np.empty((len(tiles), extent(tiles[0].steps)), self._record)
        for tile, own in zip(tiles, records, strict=True):
            steps = slice(tile.steps.start - whole.steps.start, tile.steps.stop - whole.steps.start)
            corner = [part.start - outer.start for part, outer in zip(tile.box, whole.box, strict=True)]
            box = [slice(first, first + side) for first, side in zip(corner, self.shape, strict=True)]
            own["state"] = truth.state[(steps, ..., *(slice(part.start, part.stop + 2 * self.reach) for part in box))]
            for name in (name for name in ("terms", "jacobian", "defect", "within") if own[name].size):
                flat = getattr(truth, name)
                in_space = flat.reshape(*flat.shape[:-1], *box_shape(whole.box))
                own[name] = in_space[(steps, ..., *box)].reshape(own[name].shape)
        reached = np.indices(self.shape).reshape(len(self.shape), -1).T + self.offsets[:, None]
        records["jacobian"] *= ((reached >= 0) & (reached < self.shape)).all(axis=2)
        return records

    def minibatches_at_once(self, steps: int, slots: slice) -> int:
        return min(max(READ_BYTES // (steps * extent(slots) * self.copies * self._record.itemsize), 1), MOST_AT_ONCE)

    def draw(self, keys: Sequence[Key], steps: int, slots: slice) -> list[Minibatch]:
        windows = np.arange(slots.start * self.copies, slots.stop * self.copies)
        of_keys = np.transpose(keys)[:, :, None]
        places, delays, noises, loudness = uniform(self._seed, DRAWS, *of_keys, windows, np.arange(4)[:, None, None])
        firsts = self._cover.windows(places, delays, steps)
        records = self.scratch.runs(firsts.ravel(), steps).reshape(*firsts.shape, steps).swapaxes(1, 2)
        noise = self._noises[(noises * NOISE_VALUES).astype(int)].reshape(*firsts.shape, len(self.domain.fields), -1)
        arrays = [records[name] for name in ("state", "terms", "jacobian", "defect", "within")]
        loudness = self._loudness(windows // self.copies, loudness)
        return [
            Minibatch(LinearisedTrajectory(*(own[i] for own in arrays)), noise[i], loudness[i])
            for i in range(len(keys))
        ]
