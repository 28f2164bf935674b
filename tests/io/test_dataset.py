"""Reading variables from many files, and holding some snapshots out."""

import numpy as np
import pytest
import xarray
from hypothesis import HealthCheck, given
from hypothesis import settings as rules
from hypothesis import strategies as st
from offline import flow, save, settings
from support import write

from qmcl_mpi.data.tile_cache import TileCache
from qmcl_mpi.data.tiles import Tiling
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.io.data_file import Selection, Stretch
from qmcl_mpi.io.dataset import Dataset, expand
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.data_inputs import grid_of
from qmcl_mpi.runtime.splits import open_splits

LAYERED = np.random.default_rng(0).standard_normal((2, 3, 2, 4, 5))
DIMS = ("run", "time", "lev", "y", "x")


@rules(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(order=st.permutations(DIMS), other=st.permutations(DIMS))
def test_axes_are_told_by_their_names_in_any_order(order, other, tmp_path):
    layered = xarray.DataArray(LAYERED, dims=DIMS)
    data = xarray.Dataset({"q": layered.transpose(*order), "p": 2 * layered.transpose(*other)})
    data["depth"], data["f"] = (("x", "y"), LAYERED[0, 0, 0].T), ("y", LAYERED[0, 0, 0, :, 0])
    selection = Selection(("q[1]", "p[0]", "depth", "f"))
    with Dataset(Communicator(), [save(tmp_path / "data.nc", data)], selection, ("y", "x")) as dataset:
        assert dataset.runs([0]) == [Stretch(0, 0, 0, 3), Stretch(0, 1, 0, 3)]
        values, valid = dataset.read(Stretch(0, 1, 1, 3))
    expected = LAYERED[1, 1:, 1], 2 * LAYERED[1, 1:, 0], LAYERED[0, 0, 0], LAYERED[0, 0, 0, :, :1]
    assert np.array_equal(values, np.broadcast_arrays(*expected))
    assert valid.all()


@pytest.mark.parametrize("kind", ["h5", "npz"])
@pytest.mark.parametrize("mask", ["wet", "not land"])
def test_files_without_names_and_with_land(kind, mask, tmp_path):
    wet = LAYERED[0, 0, 0] > 0
    arrays = {"q": np.where(wet, LAYERED[0], np.nan), "wet": wet, "land": (~wet).astype(np.int8)}
    path = tmp_path / f"data.{kind}"
    write(path, **arrays) if kind == "h5" else np.savez(path, **arrays)
    with Dataset(Communicator(), [path], Selection(("q[1]",), mask, ["time", "layer", "y", "x"])) as dataset:
        assert (dataset.axes, dataset.spacing) == (("y", "x"), (None, None))
        values, valid = dataset.read(Stretch(0, 0, 0, 3))
    assert np.array_equal(values[0], LAYERED[0, :, 1] * wet)
    assert np.array_equal(valid, [wet] * 3)


def test_patterns_give_each_file_once_in_counting_order(tmp_path):
    for number in (10, 2, 1):
        (tmp_path / f"run_{number}.nc").touch()
    found = expand([str(tmp_path / "run_2.nc"), str(tmp_path / "run_*.nc")])
    assert [path.stem for path in found] == ["run_2", "run_1", "run_10"]


@pytest.mark.parametrize(
    ("lengths", "changes", "expected"),
    [
        ([20, 10], {}, [[(0, 0, 16), (1, 0, 8)], [(0, 16, 18), (1, 8, 9)], [(0, 18, 20), (1, 9, 10)]]),
        ([4, 3, 2], {"data.split": "run"}, [[(0, 0, 4)], [(1, 0, 3)], [(2, 0, 2)]]),
        ([3] * 5, {}, [[(0, 0, 3), (1, 0, 3), (2, 0, 3)], [(3, 0, 3)], [(4, 0, 3)]]),
        ([1] * 3, {}, [[(0, 0, 1)], [(1, 0, 1)], [(2, 0, 1)]]),
        ([10, 5], {"test.file": "0.nc"}, [[(1, 0, 4)], [(1, 4, 5)], [(0, 0, 10)]]),
    ],
    ids=["by time", "by run", "many runs", "single snapshots", "a test file among the others"],
)
def test_whole_times_or_runs_are_held_out(lengths, changes, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for i, times in enumerate(lengths):
        save(f"{i}.nc", flow((4,), times, i))
    splits = open_splits(Communicator(), settings("*.nc", changes))
    with splits.dataset as dataset:
        parts = splits.training, splits.validation, splits.test
        assert [[(int(dataset.paths[s.file].stem), s.first, s.stop) for s in part] for part in parts] == expected


def test_boundaries_are_told_from_the_data(tmp_path):
    config = settings(save(tmp_path / "data.nc", flow((24, 16)).isel(y=slice(0, 12))))
    splits = open_splits(Communicator(), config)
    with splits.dataset as dataset:
        found = grid_of(Communicator(), dataset, config.data, splits.training)
    assert found == Grid.of_files(("y", "x"), (12, 16), (0.5, 0.5), (False, True))


def test_the_cache_keeps_small_changes_on_a_large_offset(tmp_path, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.io.dataset.BLOCK_CELLS", 900)
    data = flow((16, 16), 8)
    data["a"] = 1e9 + data.a
    with Dataset(Communicator(), [save(tmp_path / "data.nc", data)], Selection(("a", "s"))) as dataset:
        tiling = Tiling(Grid.of_files(dataset.axes, dataset.cells, dataset.spacing, (True, True)), 1)
        cache = TileCache(Communicator(), dataset, dataset.runs([0]), tiling, tmp_path / "cache")
    np.testing.assert_allclose(cache.read(5).values[0, 0, 1:-1, 1:-1], data.a[5], rtol=0, atol=1e-6)
    np.testing.assert_allclose(cache.variance, [data.a.var(), data.s.var()], rtol=1e-5)
    assert (cache.count, cache.samples) == (8, data.a.size)
