"""Files with a numbered group or array for each snapshot."""

import h5py
import pytest
import zarr
from importing import LINE, PLANE, TIME, X, Y


def with_times(path, names, key="time"):
    with h5py.File(path, "r+") as file:
        for name, time in zip(names, TIME, strict=True):
            file[name].attrs[key] = time
    return path


@pytest.mark.parametrize("numbers", [range(0, 35, 5), range(6, -1, -1)], ids=["5 before 10", "against the times"])
@pytest.mark.parametrize("pattern", ["step_{}", "{:04}", "data/Step#{}"])
def test_groups_follow_their_times(pattern, numbers, imported):
    groups = [pattern.format(number) for number in numbers]
    arrays = {
        f"{group}/{name}": s * u for group, u in zip(groups, PLANE, strict=True) for name, s in (("u", 1), ("v", 2))
    }
    path = with_times(imported.stored(arrays | {"x": X, "y": Y}), groups)
    imported.gives(path, {"u": PLANE, "v": 2 * PLANE})
    imported.gives(path, {"last": PLANE[-1:]}, variables=["u=last"], times=slice(*(0, 1) if numbers[0] else (6, 7)))


def test_a_time_may_stand_in_a_dataset_an_attribute_or_a_name(imported):
    def series(**patterns):
        sources = {"u": LINE, "t": TIME, "x": [X] * len(TIME)}
        return {own.format(i, TIME[i]): sources[key][i] for key, own in patterns.items() for i in range(len(TIME))}

    imported.gives(series(u="out{0}/u", t="out{0}/time", x="out{0}/x"), {"u": LINE})
    imported.gives(series(u="timeseries/u/{0}", t="timeseries/t/{0}") | {"x": X}, {"u": LINE})
    imported.gives(series(u="t={1}/u") | {"x": X}, {"u": LINE})
    imported.gives(series(u="{0}/u") | {"x": X, "t": TIME}, {"u": LINE})
    imported.gives(with_times(imported.stored(series(u="u_{0}") | {"x": X}), series(u="u_{0}")), {"u": LINE})
    imported.refuses(series(u="step{0}/u") | {"x": X}, "--time-step")
    imported.gives(series(u="step{0}/u") | {"x": X}, {"u": LINE}, time_step=0.25)


def test_groups_of_a_zarr_store(imported, tmp_path):
    pytest.importorskip("tensorstore")
    store = zarr.open_group(str(tmp_path / "a.zarr"), mode="w")
    store["x"] = X
    for i, time in enumerate(TIME):
        store[f"snapshot_{i}/u"] = LINE[i]
        store[f"snapshot_{i}"].attrs["time"] = time
    imported.gives(tmp_path / "a.zarr", {"u": LINE})


def test_a_snapshot_that_lacks_a_field_can_be_left_out(imported):
    arrays = {f"step_{i}/{name}": LINE[i] for i in range(7) for name in "uv"} | {"x": X}
    del arrays["step_6/v"]
    imported.refuses(arrays, "snapshot 6 lacks v", "--times", time_step=0.25)
    imported.gives(arrays, {"u": LINE[:6], "v": LINE[:6]}, time_step=0.25, times=slice(6))


def test_numbered_runs_are_no_snapshots(imported):
    runs = {f"{i}/u": i * LINE for i in (1, 2)} | {"x": X, "t": TIME}
    imported.refuses(runs, "--variables PATH=FIELD")
    imported.gives(runs, {"u": 2 * LINE}, variables=["2/u=u"])
