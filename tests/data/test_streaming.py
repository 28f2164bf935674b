"""Windows come from all the data, through a scratch file, and are read ahead."""

import itertools
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from refining import CASES, Bench

from qmcl_mpi.data.linearised import linearise
from qmcl_mpi.data.patches import Cover, Tile
from qmcl_mpi.data.read_ahead import ReadAhead
from qmcl_mpi.data.scratch import Scratch
from qmcl_mpi.data.survey import Survey
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.domain.stencils import local_stencil
from qmcl_mpi.errors import LocalError, QmclError
from qmcl_mpi.parallel.communicator import Communicator

RECORD = np.dtype([("values", "f4", (3,))])


def periodic(cells):
    grid = Grid.on_box(cells, (0.0,) * len(cells), (1.0,) * len(cells), (True,) * len(cells))
    return Domain(grid, 0.1, ("u",), "flux", ((1,),) * len(cells), (), ())


def steps_of(cover):
    """Each numbered step, as its tile and its time."""
    tiles = [tile for block in cover.blocks for tile in cover.tiles_of(block)]
    assert tiles == [cover.tile(number) for number in range(cover.count)]
    return [(tile, time) for tile in tiles for time in range(tile.steps.start, tile.steps.stop)]


@given(
    st.lists(st.integers(5, 70), min_size=1, max_size=3),
    st.sampled_from([(1,), (33,), (100,), (9, 17)]),
    st.integers(1, 4),
    st.integers(1, 9),
)
def test_every_window_of_the_data_can_be_drawn_and_lies_within_one_tile(lengths, cells, window, most_tiles):
    cover = Cover(periodic(cells), lengths, window, most_tiles, (0,))
    steps, chances = steps_of(cover), (np.arange(4000) + 0.5) / 4000
    assert len(steps) == cover.first_steps[-1]
    covered = [np.zeros((length - window, *cells), bool) for length in lengths]
    for first in np.unique(cover.windows(chances, chances, window)):
        (tile, time), last = steps[first], steps[first + window - 1]
        assert last == (tile, time + window - 1)
        box = (np.arange(part.start, part.stop) % count for part, count in zip(tile.box, cells, strict=True))
        covered[tile.trajectory][time][np.ix_(*box)] = True
    assert all(part.all() for part in covered)


def test_short_windows_reach_every_step_alike():
    cover, (chances, delays) = Cover(periodic((8,)), [56], 8, 9, (0,)), np.random.default_rng(0).random((2, 200_000))
    times = np.array([time for _, time in steps_of(cover)])[cover.windows(chances, delays, 1)]
    counts = np.bincount(times)
    assert len(counts) == 55 and counts[1:-1].max() < 1.1 * counts.min()


@pytest.mark.parametrize("case", ["walls", "oblong with a wall", "tendency"])
def test_a_streamed_step_is_its_tile_linearised_alone(case, tmp_path):
    bench = Bench(CASES[case] | ({"training.samples": 60} if case == "walls" else {}), tmp_path)
    windows, steps = bench.windows, steps_of(bench.windows._cover)
    assert windows.scratch.count == len(steps)
    for number in np.random.default_rng(0).integers(len(steps), size=8):
        (tile, time), (record,) = steps[number], windows.scratch.read(number, number + 1)
        one_step = Tile(tile.trajectory, slice(time, time + 1), tile.box)
        alone = linearise(bench.system, bench.data, one_step, windows.units, windows.reach, windows.offsets)
        for name in record.dtype.names:
            np.testing.assert_allclose(record[name], getattr(alone, name)[0], rtol=0, atol=1e-5, err_msg=name)


def test_a_slot_gets_the_same_windows_whatever_is_drawn_with_it(tmp_path):
    windows = Bench({}, tmp_path).windows
    together, (alone,) = windows.draw([(1, 0, 4), (1, 0, 5)], 3, slice(0, 6)), windows.draw([(1, 0, 5)], 3, slice(3, 4))
    np.testing.assert_array_equal(together[1].truth.state[:, 3], alone.truth.state[:, 0])
    np.testing.assert_array_equal(together[1].noise[3], alone.noise[0])
    assert not np.array_equal(together[0].truth.state, together[1].truth.state)
    assert (together[1].loudness > 0).tolist() == [False, True] * 3


def test_the_survey_stays_small_and_finds_one_rare_spike():
    class Spiked:
        domain, lengths = periodic((64,)), [100] * 100

        def read(self, names, trajectory, times, rows):
            values = np.sin(trajectory + np.arange(100)[:, None] / 7 + np.arange(64) / 10)
            values[41, 20] += 50 * (trajectory == 77)
            return values[None, times][:, :, rows]

    data, alone = Spiked(), Communicator()
    survey, stencil = (
        Survey(alone, data, Cover(data.domain, data.lengths, 8, 9, (0,)), 8, 2, (0,)),
        local_stencil(data.domain, [4], False),
    )
    seen = np.concatenate(list(survey.stencils(stencil, alone)))
    assert len(seen) < 0.11 * 64 * 100 * 100 and seen.max() > 49


def test_a_scratch_file_that_is_cut_short_is_named(tmp_path):
    scratch = Scratch(Communicator(), tmp_path / "s", RECORD, 5, [np.ones(2, RECORD), np.zeros(3, RECORD)])
    assert scratch.read(1, 3)["values"].tolist() == [[1] * 3, [0] * 3]
    with (tmp_path / "s").open("r+b") as file:
        file.truncate(30)
    with pytest.raises(LocalError, match=r"cannot read the training data in .*ends too soon"):
        scratch.read(1, 4)
    scratch.remove()
    assert not list(tmp_path.iterdir())


def test_a_scratch_file_that_cannot_fit_is_refused_before_its_work(tmp_path):
    with pytest.raises(QmclError, match="no space left on the disk: the scratch file of training needs"):
        Scratch(Communicator(), tmp_path / "s", RECORD, 10**15, map(pytest.fail, ["it has begun"]))


def test_the_next_minibatches_are_read_before_they_are_asked_for():
    has_read_ahead = threading.Event()

    def read(keys):
        if keys[0] == (0, 0, 3):
            has_read_ahead.set()
        if keys[0][1] == 2:
            raise LocalError("unreadable")
        return [sum(key) for key in keys]

    reader = ReadAhead(read, 3)
    assert reader[0, 0, 0] == 0 and has_read_ahead.wait(30)
    keys = [*itertools.product([0], [0], range(1, 8)), (0, 1, 0), (0, 1, 50), (0, 1, 2)]
    assert [reader[key] for key in keys] == list(map(sum, keys))
    with pytest.raises(LocalError, match="unreadable"):
        reader[0, 2, 0]
