"""The tiles and the gradient of a closure from data."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from offline import grid_of, settings

from qmcl_mpi.config.sections import ForecastSettings
from qmcl_mpi.data.normalisation import Normalisation
from qmcl_mpi.data.snapshot_windows import SnapshotWindows
from qmcl_mpi.data.steps import side_by_side
from qmcl_mpi.data.tiles import Tiling
from qmcl_mpi.evaluators.snapshots import SnapshotClosure
from qmcl_mpi.fit.minibatches import Share
from qmcl_mpi.fit.snapshot_heads import SnapshotHead
from qmcl_mpi.fit.snapshot_unrolling import LongWaveLoss, SnapshotLoss, SnapshotUnrolling, long_waves
from qmcl_mpi.fit.state_loss import StateLoss
from qmcl_mpi.model.model import InMemory, model_from
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.partition import inner


@given(
    cells=st.sampled_from([(3,), (700,), (5, 70), (33, 9), (13, 3, 4)]), times=st.integers(1, 5), wraps=st.booleans()
)
def test_tiles_count_every_valid_cell_once_and_know_its_neighbours(cells, times, wraps):
    numbers = np.arange(times * math.prod(cells)).reshape(times, *cells)
    valid, counted = numbers % 7 > 0, []
    after, has_next = np.roll(numbers, -1, -1).ravel(), np.roll(valid, -1, -1)
    has_next[..., -1] &= wraps
    for tile in Tiling(grid_of(cells, wraps), 2).cut(numbers[None], valid):
        own = tile.values[0][tile.counted]
        counted += own.tolist()
        assert np.array_equal(np.roll(tile.values[0], -1, -1)[tile.counted], after[own])
        assert np.array_equal(np.roll(tile.valid, -1, -1)[tile.counted], has_next.ravel()[own])
    assert sorted(counted) == numbers[valid].tolist()


@dataclass
class HeldTiles:
    tiling: Tiling
    tiles: list

    @property
    def count(self):
        return len(self.tiles)

    def read(self, index):
        return self.tiles[index]


def problem(cells, changes, masked):
    config = settings([], {"closure.method": "refined", "conditioning.samples": 3, "refinement.windows": 2}, changes)
    spec, random, count = (
        config.spec(config.data.domain(grid_of(cells))),
        np.random.default_rng(0),
        len(config.data.names),
    )
    tiling = Tiling(spec.domain.grid, spec.reach + 1, None if spec.conditioning.memoryless else 4)
    values, valid = random.standard_normal((count, 30, *cells)), random.random((30, *cells)) > 0.01 * masked
    tiles = HeldTiles(tiling, list(tiling.cut(values, valid)))
    units = Normalisation(np.zeros(count), np.ones(count))
    windows = SnapshotWindows(Communicator(), tiles, spec.domain, units, 0)
    heads = [SnapshotHead(spec, number, windows, units, np.float64) for number in range(len(spec.stencils))]
    return heads, windows, spec, units


def believed_by(head, windows):
    """(time, *cells): the first output on the first tile, as the mean over the head's views."""
    truth, found = side_by_side([windows.window(0)]), []
    for stencil in head.turns:
        head.learner.begin(1)
        unrolling = SnapshotUnrolling(windows, StateLoss(), Share.of(Communicator(), 1), stencil, float)
        found.append(np.array(unrolling.forward(head.learner, truth).pulls) + truth.target * truth.counted[:, :, None])
    return np.mean(found, axis=0)[:, 0, 0].reshape(-1, *windows.cells), truth.counted.reshape(-1, *windows.cells)


TURNS = {"data.symmetries": [{"mirror": "x", "negate": ["u", "s"]}, {"swap": ["x", "y"]}]}
MEMORY = {"conditioning.memory": 0.9, "conditioning.delays": 2, "basis.size": 2, "basis.delays": 2}
PROBLEMS = {
    "two outputs": ((20,), {"data.outputs": ["s", "t"], "data.sees": {"t": "a"}, "measurement.patch": 5}),
    "long waves and land": ((11, 12), {"data.mask": "wet", "refinement.long_weight": 3.0, "refinement.long_gain": 1.5}),
    "a conserving cube": ((4, 5, 3), {"data.amplitude": 2.0, "data.zero_mean": True, "measurement.conserving": True}),
    "a flux between coasts": ((6, 7), {"data.mask": "wet", "data.form": "flux"} | TURNS),
    "memory": ((9,), MEMORY),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_evaluators_give_what_training_believes(name):
    cells, changes = PROBLEMS[name]
    heads, windows, spec, units = problem(cells, {"conditioning.stencil": 3} | changes, "data.mask" in changes)
    arrays = {"mean": units.mean, "spread": units.unit}
    for head in heads:
        arrays |= head.arrays(windows)
    (believed, counted), tile = believed_by(heads[0], windows), windows.tiles.read(0)
    inputs, valid = (inner(own, len(cells), windows.tiles.tiling.ghosts) for own in (tile.values[:2], tile.valid))
    closure = SnapshotClosure(model_from(InMemory(arrays), spec), ForecastSettings(limiter=False), spec.domain.grid)
    assert counted[:6].any()
    for time in range(min(len(valid), 6)):
        found = closure.evaluate(inputs[:, time, None], valid[time, None]).terms[0, 0]
        np.testing.assert_allclose(found * counted[time], believed[time], atol=1e-5 * abs(believed).max())


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_gradient_matches_finite_differences(name):
    cells, changes = PROBLEMS[name]
    heads, windows, spec, _ = problem(cells, {"conditioning.stencil": 3} | changes, "data.mask" in changes)
    learner, share = heads[-1].learner, Share.of(Communicator(), 2)
    loss = LongWaveLoss(windows, 0, 3.0, 1.5) if spec.refinement.long_weight else StateLoss()
    misfit = SnapshotLoss(
        learner, windows, share, [SnapshotUnrolling(windows, loss, share, heads[-1].turns[-1], float)]
    )
    gradient = misfit.minibatch((0, 0, 0), 0.0)[0]
    parts = np.split(gradient, np.cumsum([values.size for values in learner.parameters])[:-1])
    for values, part in zip(learner.parameters, parts, strict=True):
        step, losses = 1e-5 * np.random.default_rng(1).standard_normal(values.shape), []
        for move in (step, -2 * step):
            values += move
            losses.append(misfit.minibatch((0, 0, 0), 0.0)[1].sum())
        values += step
        assert (losses[0] - losses[1]) / 2 == pytest.approx(part @ step.ravel(), rel=1e-5)


def test_conserving_patches_keep_the_total_without_any_correction():
    heads, windows, *_ = problem((9, 8), {"data.zero_mean": True, "measurement.conserving": True}, False)
    output = believed_by(heads[0], windows)[0]
    assert abs(output.sum(axis=(1, 2))).max() < 1e-6 * abs(output).sum()


def test_the_smoothing_has_the_stated_response():
    wave = np.cos(2 * np.pi * np.arange(40) / 7.7)[None]
    np.testing.assert_allclose(
        inner(long_waves(wave, np.ones((1, 40), bool), (40,)), 1, 4), 0.5 * inner(wave, 1, 4), atol=0.01
    )
