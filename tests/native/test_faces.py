"""The exported library on stretched cells, at walls and at coasts, for models that were trained in a running solver."""

import ctypes
import itertools
from functools import partial

import numpy as np
import pytest
from families import channel
from in_loop import CASES, grid_of, train_in_loop, water_of, waves
from support import finish, forecast, launch, read

import qmcl_mpi
from qmcl_mpi.coupling.export.portable import read_portable
from qmcl_mpi.embedded import CallersArray
from qmcl_mpi.native.binding import NativeModel
from qmcl_mpi.native.library import BoxSettings, Error, load
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.partition import box_shape, widened

pytestmark = pytest.mark.filterwarnings("ignore:the state leaves", "ignore:this problem lies outside")
STRETCHED = "stretched cells with no mirror"


@pytest.fixture
def models(made_once, monkeypatch):
    """From a case's name to its model. Closures in Python then use NumPy."""

    def model_of(name):
        folder = made_once(name, partial(train_in_loop, name))
        monkeypatch.setenv("QMCL_EVALUATOR", "numpy")
        return folder / "model.h5"

    return model_of


def described(arrays):
    """A C list of `qmcl_array` for some NumPy arrays."""
    listed = (CallersArray * len(arrays))()
    for entry, array in zip(listed, arrays, strict=True):
        entry.data = array.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
        entry.extent = array.shape
        entry.stride = tuple(stride // array.itemsize for stride in array.strides)
    return listed


class Exported:
    """The public C interface, on one box."""

    def __init__(self, portable, box, whole):
        self._model = NativeModel(portable.weights)
        self._shape = box_shape(box)
        self.handle = ctypes.c_void_p()
        settings = BoxSettings(cells=self._shape, first=tuple(span.start for span in box), whole=whole)
        assert load().qmcl_closure_create(self._model.handle, settings, self.handle, None) == 0

    def __del__(self):
        load().qmcl_closure_free(self.handle)

    def call(self, name, *arguments):
        error = Error()
        if getattr(load(), f"qmcl_closure_{name}")(self.handle, *arguments, ctypes.byref(error)):
            raise ValueError(error.message.decode())

    def tendency(self, padded):
        found = np.full((len(padded), *self._shape), np.nan, order="F")
        self.call("tendency", described(padded), described(found))
        return found

    def fluxes(self, padded):
        found = [np.full((len(padded), *(self._shape + step)), np.nan) for step in np.eye(len(self._shape), dtype=int)]
        terms = described([flux for of_axis in found for flux in of_axis])
        self.call("evaluate", described(padded), (ctypes.c_void_p * 4)(ctypes.addressof(terms)))
        return found


def assert_close(found, expected, scale):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * scale)


@pytest.mark.parametrize("name", CASES)
def test_every_box_gets_what_a_closure_gives_on_the_whole_grid(name, models):
    grid = grid_of(name)
    water = water_of(name)
    state = waves(grid, 1.0)
    portable = read_portable(models(name), {})
    has_fluxes = portable.domain.form == "flux"
    with qmcl_mpi.Closure(models(name), mask=water) as closure:
        tendency = closure.tendency(state)
        fluxes = closure.fluxes(state) if has_fluxes else []
    assert np.mean(tendency != 0) > 0.5, "the closure has faded, so little is compared"

    ghosts = closure.ghosts
    halo = portable.domain.halo(Communicator(), [grid.whole], ghosts)
    padded = halo.pad(state[:, None])[:, 0]
    halves = [(slice(0, cells // 2), slice(cells // 2, cells)) for cells in grid.cells]
    for box in [grid.whole, *itertools.product(*halves)]:
        around = (..., *(slice(span.start, span.stop + 2 * ghosts) for span in box))
        exported = Exported(portable, box, grid.cells)
        if grid.faces:
            widths = grid.widths_on(widened(box, ghosts))
            exported.call("set_spacing", described(widths))
        if water is not None:
            mask = halo.pad(1.0 * water[None, None], is_state=False)[0]
            exported.call("set_mask", described(mask[around]))
        assert_close(exported.tendency(padded[around]), tendency[(..., *box)], abs(tendency).max())
        for axis, found in enumerate(exported.fluxes(padded[around]) if has_fluxes else []):
            faces = [slice(span.start, span.stop + (other == axis)) for other, span in enumerate(box)]
            assert_close(found, fluxes[axis][(..., *faces)], abs(fluxes[axis]).max())


def test_held_fluxes_stay_off_the_land_after_a_restore(made_once):
    stream = made_once("stream", lambda folder: forecast(channel(), folder))
    portable = read_portable(stream / "model.h5", {"forecast.hold": 2, "forecast.limiter": False})
    grid = portable.domain.grid
    state = read(stream / "truth.h5", *portable.domain.fields)[:, :1, 2]
    padded = portable.domain.halo(Communicator(), [grid.whole], portable.facts["ghost layers"]).pad(state)[:, 0]
    first = Exported(portable, grid.whole, grid.cells)
    expected = first.tendency(padded)
    size = load().qmcl_closure_state_size(first.handle)
    saved = (ctypes.c_double * size)()
    first.call("save", saved, ctypes.c_int64(size))
    second = Exported(portable, grid.whole, grid.cells)
    second.call("restore", saved, ctypes.c_int64(size))
    np.testing.assert_array_equal(second.tendency(padded), expected)
    assert expected.any()
    assert not expected[:, state[-1, 0] == 0].any()


def test_widths_may_vary_along_every_axis(models):
    grid = grid_of(STRETCHED)
    portable = read_portable(models(STRETCHED), {})
    ghosts = portable.facts["ghost layers"]
    widths = grid.widths_on(widened(grid.whole, ghosts))
    widths *= np.random.default_rng(0).uniform(0.95, 1.05, widths.shape)
    padded = np.pad(waves(grid, 1.0), [(0, 0), (ghosts, ghosts), (ghosts, ghosts)], "symmetric")
    with qmcl_mpi.Closure(models(STRETCHED), ghosts=True, spacing=widths) as closure:
        expected = closure.tendency(padded)
    exported = Exported(portable, grid.whole, grid.cells)
    exported.call("set_spacing", described(widths))
    assert expected.any()
    assert_close(exported.tendency(padded), expected, abs(expected).max())


def test_nothing_is_evaluated_without_the_widths_and_the_place_of_the_walls(models):
    grid = grid_of(STRETCHED)
    portable = read_portable(models(STRETCHED), {})
    widths = grid.widths_on(widened(grid.whole, portable.facts["ghost layers"]))
    exported = Exported(portable, grid.whole, whole=())
    with pytest.raises(ValueError, match="trained on stretched cells"):
        exported.tendency(widths)
    exported.call("set_spacing", described(widths))
    with pytest.raises(ValueError, match=r"box\.whole must place"):
        exported.tendency(widths)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_exported_examples_check_such_a_model(name, models, built, tmp_path):
    kit = qmcl_mpi.export(models(name), tmp_path)
    files = kit / "weights.qmcl", kit / "examples" / "expected.txt"
    for language in ("c", "fortran"):
        assert "off by" in finish(launch([built / "build" / f"example_{language}", *files])).stdout
    last_output = np.array(files[1].read_text().splitlines()[-2].split(), float)
    assert np.mean(last_output != 0) > 0.3, "the closure has faded, so little was compared"
    assert ("qmcl_closure_set_spacing" in (kit / "model.txt").read_text()) == ("stretched" in name)
