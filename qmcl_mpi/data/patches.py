"""Cutting the training trajectories into tiles: a patch of cells over a few dozen steps.

A minibatch has a fixed number of *slots*, and each slot always draws from its own tiles. A rank holds only the
tiles of its slots, so memory divides by the ranks while the minibatches stay the same.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..parallel.communicator import Communicator
from ..parallel.partition import Box, extent
from ..parallel.sampling import subsample
from .normalisation import StateNormalisation
from .samples import TrainingData, read_box

PATCH_SIDE = {1: 32, 2: 8, 3: 4}  # cells, by the number of dimensions
STARTS = 24


@dataclass(frozen=True)
class Tile:
    trajectory: int
    steps: slice  # the times that are stepped from
    box: Box  # it may reach past an end of the grid


def patch_shape(domain: Domain) -> tuple[int, ...]:
    return tuple(min(cells, PATCH_SIDE[domain.grid.ndim]) for cells in domain.grid.cells)


def copies_in_slot(domain: Domain) -> int:
    """On a grid of very few cells a slot takes several windows, so that its arrays are worth a call."""
    return max(1, PATCH_SIDE[1] // domain.grid.size)


def _origins(length: int, size: int) -> Array:
    """The fewest evenly spread pieces of ``size`` that cover ``length``."""
    return np.linspace(0, length - size, math.ceil(length / size)).round().astype(int)


def most_starts(unroll: int) -> int:
    """The times in a tile at which a window may begin. With fewer than its steps, tiles would mostly overlap."""
    return max(STARTS, unroll)


def _bands(lengths: Sequence[int], unroll: int) -> list[tuple[int, slice]]:
    """Each trajectory's steps in ranges, which overlap so that every window lies whole in one."""
    bands = []
    for trajectory, length in enumerate(lengths):
        starts = length - unroll
        size = math.ceil(starts / math.ceil(starts / most_starts(unroll)))
        bands += [(trajectory, slice(int(t), int(t) + size + unroll - 1)) for t in _origins(starts, size)]
    return bands


def deal_tiles(
    domain: Domain, lengths: Sequence[int], unroll: int, slots: int, most: int, seed: Sequence[int]
) -> list[list[Tile]]:
    """The same number of tiles for each slot. They cover the data, unless that would take more than ``most``."""
    grid, shape, bands = domain.grid, patch_shape(domain), _bands(lengths, unroll)
    origins = [_origins(cells, side) for cells, side in zip(grid.cells, shape, strict=True)]
    counts = (len(bands), *map(len, origins))
    wanted = slots * max(1, min(math.ceil(math.prod(counts) / slots), most // slots))
    rng = np.random.default_rng(seed)
    chosen = np.resize(rng.permutation(subsample(math.prod(counts), wanted, seed)), wanted)
    # Each band is cut at its own places, so that no cell is always at the edge of a patch.
    shifts = rng.integers(shape, size=(len(bands), grid.ndim)) - np.array(shape) // 2
    tiles = []
    for band, *places in zip(*np.unravel_index(chosen, counts), strict=True):
        firsts = shifts[band] + [along[place] for along, place in zip(origins, places, strict=True)]
        box = tuple(slice(int(first), int(first) + side) for first, side in zip(firsts, shape, strict=True))
        trajectory, steps = bands[int(band)]
        tiles.append(Tile(trajectory, steps, box))
    return [tiles[slot::slots] for slot in range(slots)]


def tile_count(domain: Domain, lengths: Sequence[int], unroll: int) -> int:
    """How many tiles cover the data."""
    patches = (math.ceil(cells / side) for cells, side in zip(domain.grid.cells, patch_shape(domain), strict=True))
    return len(_bands(lengths, unroll)) * math.prod(patches)


def measure_units(comm: Communicator, data: TrainingData, own: list[list[Tile]]) -> StateNormalisation:
    """``own`` holds the tiles of this rank's slots. Collective."""
    domain, count = data.domain, len(data.domain.fields)
    space = tuple(range(2, 2 + domain.grid.ndim))
    rows = []
    with comm.agreement():
        for tile in (tile for slot in own for tile in slot):
            values = read_box(data, domain.fields, tile.trajectory, tile.steps, tile.box)
            means = values.mean(axis=space)
            rows.append([means.mean(axis=1), means.var(axis=1), values.var(axis=space).mean(axis=1)])
    tile_means, in_time, in_space = comm.stack(np.reshape(rows, (-1, 3, count))).swapaxes(0, 1)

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


def window_starts(tile: Tile, unroll: int, length: int) -> range:
    """The steps of a tile at which a window may begin, for a trajectory of ``length`` times.

    At the trajectory's ends the range juts out, and such windows are pushed back in. Otherwise the first steps,
    whose errors a forecast carries the longest, would be seen the least.
    """
    before = unroll - 1 if tile.steps.start == 0 else 0
    after = unroll - 1 if tile.steps.stop == length - 1 else 0
    return range(-before, extent(tile.steps) - unroll + 1 + after)
