"""Which snapshots an import takes, and how far apart it puts them."""

import numpy as np
import pytest
import xarray
from importing import FLOW, LINE, TIME, X, line


@pytest.mark.parametrize(
    ("units", "ticks", "step", "stored"),
    [
        ("milliseconds", 250, 0.25, "s"),
        ("hours since 1979-01-01", 6, 21600, "s"),
        ("nanoseconds since 1970-01-01", 1000, 1e-6, "s"),
        ("months since 1850-01-01", 1, 1, "months"),
        ("Myr", 2, 2, "Myr"),
    ],
)
def test_time_is_converted_to_seconds_where_its_unit_has_a_length(units, ticks, step, stored, imported):
    first = 1_700_000_000 * 10**9 if units.startswith("nano") else 12
    data = line().assign_coords(time=("time", first + ticks * np.arange(7), {"units": units}))
    assert imported.gives(data, {"u": LINE}, step).time.units == stored


def test_numpy_dates_are_times(imported, tmp_path):
    np.savez(tmp_path / "in.npz", u=LINE, x=X, time=np.datetime64("2020-01-01T00:00") + 15 * np.arange(7))
    imported.gives(tmp_path / "in.npz", {"u": LINE}, 900)


@pytest.mark.parametrize("time_step", [None, 0.25])
@pytest.mark.parametrize(
    "order",
    [[0, 1, 2, 2, 3, 4, 5, 6], [0, 1, 2, 3, 4, 2, 3, 4, 5, 6], [6, 5, 4, 3, 2, 1, 0], [0, 1, 5, 6, 2, 3, 4]],
    ids=["a repeat", "an overlap", "backwards", "joined out of order"],
)
def test_snapshots_come_once_and_in_order(order, time_step, imported):
    imported.gives(line().isel(time=order), {"u": LINE}, time_step=time_step)
    assert "dropped" in imported.said or "in the order of time" in imported.said
    imported.gives(line().isel(time=order), {"u": LINE[::2]}, 0.5, time_step=time_step, times=slice(None, None, 2))


@pytest.mark.parametrize("time_step", [None, 0.25])
def test_a_gap_or_a_second_run_is_refused_whatever_step_is_declared(time_step, imported):
    imported.refuses(line().drop_isel(time=3), "after index 2", "--times", time_step=time_step)
    two_runs = xarray.concat([line(), line(u=FLOW[1, ..., 0])], "time")
    imported.refuses(two_runs, "snapshots 0 and 7 have one time", time_step=time_step)


def test_runs_that_follow_each_other_can_be_cut_into_windows(imported):
    two_runs = xarray.concat([line(), line(u=FLOW[1, ..., 0])], "time")
    imported.gives(two_runs, {"u": FLOW[..., 0]}, time_step=0.25, window=7)


@pytest.mark.parametrize("time_step", [None, 0.25])
def test_no_window_spans_a_gap(time_step, imported):
    data = line().assign_coords(time=TIME + 5 * (TIME > 0.6))
    imported.refuses(data, "after index 2", "--window N", time_step=time_step)
    imported.gives(data, {"u": LINE[:6].reshape(2, 3, 10)}, time_step=time_step, window=3)
    imported.gives(data, {"u": LINE[[0, 1, 3, 4, 5, 6]].reshape(3, 2, 10)}, time_step=time_step, window=2)
    imported.refuses(data, "only 4 time(s) in a row", time_step=time_step, window=5)


def test_times_that_were_never_written_can_be_left_out(imported):
    killed = line().assign_coords(time=np.where(TIME < 1.2, TIME, np.nan))
    imported.refuses(killed, "no usable time coordinate")
    imported.gives(killed, {"u": LINE[:5]}, times=slice(5))


def test_hours_of_the_day_go_round(imported):
    imported.gives(line().assign_coords(time=6.0 * np.arange(7) % 24), {"u": LINE}, 6, time_step=6)


def steepening(times, units=None):
    """An exact solution of Burgers's equation, long before it breaks."""
    x = (np.arange(64) + 0.5) * 2 * np.pi / 64
    u = np.zeros((len(times), 64))
    for _ in range(50):
        u = 1 + 0.5 * np.sin(x - u * times[:, None])
    return xarray.Dataset({"u": (("time", "x"), u)}, {"time": ("time", times, {"units": units or ""}), "x": x})


@pytest.mark.parametrize(
    ("units", "seconds"), [("milliseconds", 1e-3), ("minutes", 60), ("days since 2000-1-1", 86400)]
)
def test_an_equation_keeps_its_own_unit_of_time(units, seconds, imported):
    times, options = 0.02 * np.arange(6), {"system": "burgers", "cells": [16]}
    expected = imported(steepening(times), **options)
    in_file_units = steepening(times, units)
    in_seconds = in_file_units.assign_coords(time=("time", times / seconds, {"units": units}))
    for data, stored in ((in_file_units, units.split()[0]), (in_seconds, "s")):
        found = imported.gives(data, {"u": expected.u.values, "flux_u": expected.flux_u.values}, 0.02, **options)
        assert found.time.units == stored and f"unit of time is taken as {stored}," in imported.said


def test_a_unit_of_time_that_nothing_shows_is_asked_for(imported):
    times, options = 0.02 * np.arange(6), {"system": "burgers", "cells": [16]}
    expected = imported(steepening(times), **options)
    in_minutes = steepening(times).assign_coords(time=("time", times / 60, {"units": "hours"}))
    imported.refuses(in_minutes, "the equation's unit of time", "--time-step 1.2 for seconds", **options)
    imported.gives(
        in_minutes, {"u": expected.u.values, "flux_u": expected.flux_u.values}, 0.02, time_step=0.02, **options
    )


def test_no_closure_term_is_derived_across_a_gap(imported):
    times, options = 0.02 * np.array([0, 1, 2, 10, 11, 12]), {"system": "burgers", "cells": [16]}
    apart = [imported(steepening(part), **options).flux_u[0].values for part in np.split(times, 2)]
    np.testing.assert_allclose(imported(steepening(times), window=2, **options).flux_u, apart, atol=1e-12)


@pytest.mark.parametrize("times", [TIME + np.arange(7) % 3 / 50, 0 * TIME, np.float32(1e7 + TIME)])
def test_a_declared_step_mends_jitter_and_useless_times(times, imported):
    imported.refuses(line().assign_coords(time=times), "--time-step")
    imported.gives(line().assign_coords(time=times), {"u": LINE}, time_step=0.25)


def test_single_precision_needs_a_time_step(imported):
    rounded = line().assign_coords(time=np.float32(20000 + np.arange(7) / 24))
    imported.refuses(rounded, "uncertain by 0.8%; give it with --time-step")
    imported.gives(rounded, {"u": LINE}, step=1 / 24, time_step=1 / 24)


@pytest.mark.parametrize("at", [0, [0]])
def test_one_snapshot_is_called_so(at, imported):
    assert "no time coordinate" not in imported.refuses(line().isel(time=at), "holds one snapshot")
    imported.gives(line().isel(time=at), {"u": LINE[:1]}, time_step=0.25)


def test_each_trajectory_may_have_its_own_times_but_not_its_own_step(imported):
    data = xarray.Dataset({"u": (("run", "step", "x"), FLOW[..., 0])}, {"x": X})
    imported.gives(data.assign(time=(("run", "step"), [TIME, 5 + TIME])), {"u": FLOW[..., 0]})
    imported.refuses(data.assign(time=(("run", "step"), [TIME, 2 * TIME])), "different time steps", time_step=0.25)


def test_a_domain_length_shortens_no_trajectory(imported):
    imported.gives({"u": LINE, "x": X, "t": TIME, "length": [2.5]}, {"u": LINE})
