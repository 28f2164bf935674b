"""A sample of the training data whose size does not grow with them. It gives the units, the start and the novelty."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from ..base import Array, slices
from ..domain.domain import Domain
from ..domain.reading import TrainingData, read_box
from ..domain.stencil import Stencil
from ..parallel.communicator import Communicator
from ..parallel.partition import box_shape, extent, inner, share
from ..parallel.sampling import subsample
from .normalisation import StateNormalisation
from .patches import Cover, Tile, most_steps, patch_shape
from .steps import TileSteps, read_tile

SCANNED_CELLS, MOST_SCANNED = 2**20, 1024  # with their steps, in the tiles that are looked through; and those tiles
KEPT_CELLS, MOST_KEPT = 2**16, 256  # likewise, of those that stand for the data
EXTREME_TILES = 24  # for each field and kind of extreme
PANEL_CELLS = 1024


def state_units(domain: Domain, tile_means: Array, in_time: Array, in_space: Array) -> StateNormalisation:
    """From each tile's mean and variances, (tile, field)."""
    exchanges = np.unique([abs(transform.inputs).argmax(axis=1) for transform in domain.group], axis=0)

    def shared_by_twins(values: Array) -> Array:
        """Fields that a symmetry exchanges must be scaled alike."""
        return values[exchanges].mean(axis=0)

    changes_sign = np.any([transform.inputs < 0 for transform in domain.group], axis=(0, 2))
    mean = np.where(changes_sign, 0.0, shared_by_twins(tile_means.mean(axis=0)))
    spread = np.sqrt(shared_by_twins(((tile_means - mean) ** 2 + in_time + in_space).mean(axis=0)))
    # A constant field has no scale but its value, and a uniform one none in space.
    spread = np.where(spread > 1e-12 * abs(mean), spread, np.where(mean, abs(mean), 1.0))
    unit = np.sqrt(shared_by_twins(in_space.mean(axis=0)))
    unit = np.where(unit > 1e-6 * spread, unit, spread)
    if domain.mask:
        mean[domain.fields.index(domain.mask)], unit[domain.fields.index(domain.mask)] = 0.0, 1.0
    return StateNormalisation(mean, unit, spread / unit, unit * domain.term_length / domain.time_step)


def _scan(data: TrainingData, tile: Tile) -> Array:
    """(9, field): three moments for `state_units`; the highest and lowest value, the largest jump; their steps."""
    values = read_box(data, data.domain.fields, tile.trajectory, tile.steps, tile.box)
    space = tuple(range(2, values.ndim))
    means = values.mean(axis=space)
    moments = [means.mean(axis=1), means.var(axis=1), values.var(axis=space).mean(axis=1)]
    jumps = np.max([abs(np.diff(values, axis=axis)).max(axis=space, initial=0.0) for axis in space], axis=0)
    extremes = np.array([values.max(axis=space), -values.min(axis=space), jumps])
    return np.concatenate([moments, extremes.max(axis=2), extremes.argmax(axis=2)])


class Survey:
    """Typical steps of random tiles, and the most extreme ones. Building it is collective, and every rank holds it all.

    Its states have ``reach`` ghost cells. ``places`` has a tile of one step for each.
    """

    def __init__(
        self,
        comm: Communicator,
        data: TrainingData,
        cover: Cover,
        window: int,
        reach: int,
        seed: Sequence[int],
        units: StateNormalisation | None = None,
    ) -> None:
        self._domain, self._reach, self._seed, shape = data.domain, reach, seed, patch_shape(data.domain)
        wanted = min(MOST_SCANNED, max(1, SCANNED_CELLS // (most_steps(window) * math.prod(shape))))
        tiles = [cover.tile(int(number)) for number in subsample(cover.count, wanted, seed)]
        with comm.agreement():
            scans = [_scan(data, tile) for tile in tiles[share(len(tiles), comm.size, comm.rank)]]
        scanned = comm.stack(np.reshape(scans, (-1, 9, len(data.domain.fields)))).swapaxes(0, 1)
        self.units = state_units(data.domain, *scanned[:3]) if units is None else units.for_member(data.domain)

        typical = self._typical_steps(tiles)
        steps = self._extreme_steps(scanned[3:6], scanned[6:].astype(int))
        for number, own in typical.items():
            steps[number] |= own
        kept = [(number, sorted(steps[number])) for number in sorted(steps)]
        self._is_typical = np.array([step in typical.get(number, ()) for number, own in kept for step in own])
        self.places = [_one_step(tiles[number], step) for number, own in kept for step in own]
        self._steps = self._read(comm, data, [(tiles[number], own) for number, own in kept])

    def _typical_steps(self, tiles: list[Tile]) -> dict[int, set[int]]:
        chosen = subsample(len(tiles), MOST_KEPT, self._seed).tolist()
        each = math.ceil(KEPT_CELLS / (len(chosen) * math.prod(box_shape(tiles[0].box))))
        return {i: set(subsample(extent(tiles[i].steps), each, (*self._seed, i)).tolist()) for i in chosen}

    @staticmethod
    def _extreme_steps(extremes: Array, at_steps: Array) -> defaultdict[int, set[int]]:
        """Both are (kind, tile, field)."""
        leading, found = np.argsort(-extremes, axis=1, kind="stable")[:, :EXTREME_TILES], defaultdict(set)
        for number, step in zip(leading.flat, np.take_along_axis(at_steps, leading, axis=1).flat, strict=True):
            found[int(number)].add(int(step))
        return found

    def _read(self, comm: Communicator, data: TrainingData, kept: list[tuple[Tile, list[int]]]) -> TileSteps:
        shape = patch_shape(self._domain)
        states = [np.zeros((0, len(self._domain.fields), *(n + 2 * self._reach for n in shape)), np.float32)]
        terms = [np.zeros((0, len(self._domain.terms), math.prod(shape)), np.float32)]
        with comm.agreement():
            for tile, steps in kept[share(len(kept), comm.size, comm.rank)]:
                span = slice(tile.steps.start + steps[0], tile.steps.start + steps[-1] + 1)
                found = read_tile(data, Tile(tile.trajectory, span, tile.box), self.units, self._reach)
                states.append(found.state[np.subtract(steps, steps[0])])
                terms.append(found.terms[np.subtract(steps, steps[0])])
        return TileSteps(comm.stack(np.concatenate(states)), comm.stack(np.concatenate(terms)))

    @property
    def missing_size(self) -> float:
        """The typical RMS of the closure terms on a tile."""
        terms = self._steps.terms[self._is_typical]
        return max(float(np.sqrt(np.square(terms, dtype=float).mean(axis=(1, 2))).mean()), 1e-30)

    def forget_means(self, fields: list[int]) -> None:
        """Have these fields measured from zero."""
        offsets = (self.units.mean / self.units.unit)[fields].astype(np.float32)
        self._steps.state[:, fields] += offsets.reshape(-1, *[1] * self._domain.grid.ndim)
        self.units.mean[fields] = 0.0

    def _states(self, steps: Array | slice, stencil: Stencil) -> Array:
        """(field, step, *padded), with only the ghost cells that ``stencil`` takes."""
        return inner(self._steps.state[steps].swapaxes(0, 1), self._domain.grid.ndim, self._reach - stencil.reach)

    def stencils(self, stencil: Stencil, comm: Communicator) -> Iterator[Array]:
        """This rank's share of all the raw stencils, a few at a time."""
        panels = list(slices(len(self.places), PANEL_CELLS // self._steps.terms.shape[2]))
        for steps in panels[share(len(panels), comm.size, comm.rank)]:
            yield stencil.on(self._domain).features(self._states(steps, stencil)).reshape(-1, stencil.size)

    def sample(self, stencil: Stencil, count: int) -> tuple[Array, Array]:
        """Up to ``count`` typical raw stencils and their observables, without the sites whose terms must be zero."""
        stencil = stencil.on(self._domain).in_place()
        typical, cells = np.flatnonzero(self._is_typical), self._steps.terms.shape[2]
        # Neighbours are alike, so only a part of each step's sites is taken.
        steps = typical[subsample(len(typical), math.ceil(4 * count / (cells * stencil.views)), self._seed)]
        states, terms = self._states(steps, stencil), self._steps.terms[steps].swapaxes(0, 1)
        rows = np.concatenate([stencil.features(states), stencil.observe(terms)], axis=3)
        if (valid := self._domain.valid_in(states)) is not None:
            rows = rows[stencil.observe(self._domain.valid_terms(valid, stencil.reach)).any(axis=3)]
        rows = rows.reshape(-1, rows.shape[-1])
        rows = rows[subsample(len(rows), count, self._seed)].astype(float)
        return rows[:, : stencil.size], rows[:, stencil.size :]


class FamilySurvey:
    """Those of all members, with the reference first, as one."""

    def __init__(self, surveys: Sequence[Survey]) -> None:
        self._surveys, self.units = surveys, surveys[0].units

    def stencils(self, stencil: Stencil, comm: Communicator) -> Iterator[Array]:
        for survey in self._surveys:
            yield from survey.stencils(stencil, comm)

    def sample(self, stencil: Stencil, count: int) -> tuple[Array, Array]:
        samples = [survey.sample(stencil, math.ceil(count / len(self._surveys))) for survey in self._surveys]
        raw, seen = (np.concatenate(parts) for parts in zip(*samples, strict=True))
        return raw, seen


def _one_step(tile: Tile, step: int) -> Tile:
    return Tile(tile.trajectory, slice(tile.steps.start + step, tile.steps.start + step + 1), tile.box)
