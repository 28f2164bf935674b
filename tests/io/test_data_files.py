"""The variables and files of a [data] section agree with each other, or the user hears of it."""

import re

import numpy as np
import pytest
from offline import FIXED, flow, save, settings
from support import read

import qmcl_mpi
from qmcl_mpi.io.data_file import Selection
from qmcl_mpi.io.dataset import Dataset
from qmcl_mpi.io.units import are_same
from qmcl_mpi.parallel.communicator import Communicator

DATA = flow((12, 16), 4)
VALUES = np.array([DATA.a, DATA.s])


@pytest.fixture
def opened(tmp_path):
    def values_and_warnings(*files, **selection):
        """Those of the last file."""
        paths = [save(tmp_path / f"{i}.nc", data) for i, data in enumerate(files)]
        with Dataset(Communicator(), paths, Selection(("a", "s"), **selection)) as dataset:
            return dataset.read(dataset.runs([len(paths) - 1])[0])[0], " ".join(dataset.warnings)

    return values_and_warnings


def with_output_on(x, values=DATA.s.values):
    return DATA.assign(s=(("time", "y", "xs"), values)).assign_coords(xs=("xs", np.asarray(x), {"axis": "X"}))


def with_units(name, units):
    return DATA.assign({name: DATA[name].assign_attrs(units=units)})


def test_an_output_on_a_falling_axis_is_flipped(opened):
    assert np.array_equal(opened(with_output_on(DATA.x[::-1], DATA.s.values[..., ::-1]))[0], VALUES)


def test_an_output_on_faces_keeps_the_lower_ones(opened):
    values, said = opened(with_output_on(0.5 * np.arange(17) - 0.25, np.pad(DATA.s, [(0, 0), (0, 0), (0, 1)])))
    assert np.array_equal(values, VALUES) and "the highest face is left out of s" in said


def test_axes_match_by_their_directions(opened):
    for x, y in (("lon", "lat"), ("i", "j")):
        assert np.array_equal(opened(DATA, DATA.rename(x=x, y=y).transpose(x, "time", y))[0], VALUES)


DISAGREEMENTS = {
    "whose spacings differ: 1 against 0.5": [with_output_on(2 * DATA.x)],
    "which is shifted by 2": [with_output_on(DATA.x + 2)],
    "regrid": [DATA.assign_coords(x=DATA.x**2)],
    "Interpolate it to their times": [
        DATA.assign(s=DATA.s.rename(time="time_mean")).assign_coords(time=np.arange(4.0), time_mean=2.0 * np.arange(4))
    ],
    "s in cm/s, not m s-1": [DATA, with_units("s", "m s-1"), with_units("s", "cm/s")],
    "axis 2 in km, not m": [with_units("x", "m"), with_units("x", "km")],
    "a is a spectrum": [DATA.rename(x="kx")],
}


@pytest.mark.parametrize("cause", DISAGREEMENTS)
def test_what_disagrees_is_refused(cause, opened):
    with pytest.raises(qmcl_mpi.InputError, match=re.escape(cause)):
        opened(*DISAGREEMENTS[cause])


def test_units_may_be_spelt_differently(opened):
    assert opened(with_units("s", "m/s"), with_units("s", "meters second**-1"))[1] == ""
    with pytest.raises(qmcl_mpi.InputError, match=r"s in psu, not 1e-3 .* spell them alike"):
        opened(with_units("s", "1e-3"), with_units("s", "psu"))


@pytest.mark.parametrize(
    ("one", "other", "verdict"),
    [
        *[("m2/s^2", "m2 s-2", True), ("1/s", "s-1", True), ("mbar", "hPa", True), ("kg/m/s", "kg.m-1.s-1", True)],
        *[("K", "degC", False), ("Pa", "hPa", False), ("m/s", "m/day", False), ("ms-1", "m s-1", None)],
        *[("N/m2", "Pa", None), ("W/m2", "kg s-3", None), ("m", "Mm", None), ("kg/(m s)", "kg m-1 s-1", None)],
    ],
)
def test_units_differ_for_sure_only_if_both_are_understood(one, other, verdict):
    assert are_same(one, other) is verdict


@pytest.mark.parametrize("periodic", [None, [True]])
def test_repeated_points_are_dropped_from_all_files(periodic, opened):
    padded = DATA.drop_vars(["x", "y"]).pad(x=(0, 1), y=2, mode="wrap")
    values, said = opened(0 * padded, padded, periodic=periodic)
    assert np.array_equal(values, VALUES) and "along x, the last point repeats" in said and "along y, 4 outer" in said
    assert opened(padded, 0 * padded, periodic=periodic)[0].shape == VALUES.shape
    assert opened(padded, periodic=[False, True])[0].shape[2:] == (16, 16)
    assert opened(padded, periodic=periodic, cells=(16, 17))[0].shape[2:] == (16, 17)


def test_fields_that_vanish_on_both_walls_keep_their_points(opened):
    arch = np.sin(np.pi * DATA.x / DATA.x[-1]) * (1 + DATA.x / 9)
    assert opened(0 * DATA + arch)[0].shape == VALUES.shape


@pytest.mark.parametrize("land", [np.nan, 1e20])
def test_land_needs_no_mask(land, tmp_path, capfd):
    data = flow()
    is_wet = (data.x + data.y > 2).transpose("y", "x")
    bare = save(tmp_path / "bare.nc", data.where(is_wet, land))
    masked = save(tmp_path / "masked.nc", data.where(is_wet, land).assign(wet=is_wet))
    qmcl_mpi.train(settings(bare, FIXED), None, tmp_path / "bare.h5", quiet=True)
    assert 'so data.mask is "not missing"' in capfd.readouterr().err
    with pytest.raises(qmcl_mpi.InputError, match=r'set data.mask to "wet" or "not missing"'):
        qmcl_mpi.train(settings(masked, FIXED), None, tmp_path / "masked.h5", quiet=True)
    qmcl_mpi.train(settings(masked, FIXED, {"data.mask": "wet"}), None, tmp_path / "masked.h5", quiet=True)
    assert np.array_equal(read(tmp_path / "bare.h5", "table_0"), read(tmp_path / "masked.h5", "table_0"))
    outputs = read(qmcl_mpi.predict(tmp_path / "bare.h5", bare, tmp_path / "out.h5", quiet=True), "s")
    assert np.array_equal(np.isfinite(outputs[0]), is_wet)


def test_missing_cells_may_move_but_no_snapshot_may_be_lost(opened):
    tidal = DATA.where(DATA.a > 0)
    assert np.array_equal(opened(tidal, mask="not missing")[0], VALUES * (VALUES[0] > 0))
    with pytest.raises(qmcl_mpi.InputError, match="at snapshot 3, y 0, x 0, and that is no land"):
        opened(tidal.where(DATA.time < 3), mask="not missing")
