"""Programs that were written against a release keep working, and take up the files that they left."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import offline
import pytest
import xarray
from released import RELEASES, sources_of
from support import FIXED, MEMORY, PLANE, QUICK, RIDGE, ROOT, SQUARE, TINY, finish, launch

import qmcl_mpi

pytestmark = pytest.mark.slow
BRIEF = {"refinement.minibatches": [8], "forecast.steps": 6}
SYMMETRIC = {"data.zero_mean": True, "data.symmetries": {"mirror": "x", "negate": "s"}}
# Per job: the config, its changes, and those of the later forecast.
FIRST_JOBS = {
    "paper": ("swe_small", TINY, {}),
    "ridge": ("swe_small", TINY | RIDGE, {}),
    "plane": ("swe2d", PLANE, {}),
}
SECOND_JOBS = {
    "paper": FIRST_JOBS["paper"],
    "memory": ("euler", QUICK | FIXED | MEMORY, {"forecast.ensemble": 1}),
    "square": ("euler", QUICK | FIXED | SQUARE | BRIEF, {"forecast.hold": 2}),
    "data": ("data", offline.FIXED | SYMMETRIC, {"forecast.hold": 2}),
}


def jobs_of(release, source, folder):
    data = offline.save(folder / "data.nc", offline.flow())
    (source / "configs" / "data.toml").write_text(f"data = {{files = '{data}', inputs = ['a', 'u'], outputs = ['s']}}")
    is_first = release == RELEASES[0]
    for name, (config, changes, forecast) in (FIRST_JOBS if is_first else SECOND_JOBS).items():
        job = {"out": str(folder / name), "config": str(source / "configs" / f"{config}.toml"), "saves": not is_first}
        yield job | {"changes": changes, "forecast": forecast} | ({"truth": str(data)} if name == "data" else {})


@pytest.mark.parametrize("release", RELEASES)
def test_a_python_program_reuses_its_runs_and_forecasts_the_same(release, tmp_path):
    source = sources_of(release, tmp_path)
    jobs = list(jobs_of(release, source, tmp_path))
    (tmp_path / "jobs.json").write_text(json.dumps(jobs))

    def run(package, name):
        program = Path(__file__).with_name("user_program.py")
        finish(launch([sys.executable, program, package, tmp_path / "jobs.json", name]), timeout=400)

    run(source, "then")
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*.h5") if path.name != "maps.h5"}
    run(ROOT, "now")
    assert [path for path, time in written.items() if path.stat().st_mtime_ns != time] == []
    for folder in (Path(job["out"]) for job in jobs):
        then, now = (xarray.load_dataset(folder / f"{name}.h5", engine="h5netcdf") for name in ("then", "now"))
        xarray.testing.assert_allclose(now, then, rtol=1e-9, atol=1e-11)
        np.testing.assert_allclose(np.load(folder / "now.npy"), np.load(folder / "then.npy"), rtol=1e-9, atol=1e-11)


def test_c_and_fortran_programs_build_on_today_s_library(tmp_path):
    if not all(map(shutil.which, ("make", "cc", "gfortran"))):
        pytest.skip("needs make, cc and gfortran; tools/compilers installs them")
    source, stored = sources_of(RELEASES[1], tmp_path), ROOT / "tests" / "stored"
    kit = qmcl_mpi.export(stored / "format_2" / "memory" / "model.h5", tmp_path / "kit")
    shutil.copytree(source / "qmcl_mpi" / "native" / "kit" / "examples", kit / "examples", dirs_exist_ok=True)
    finish(launch(["make", "-C", kit, "check", "CFLAGS=-O0 -Wall -Werror", "FFLAGS=-Wall -Werror"]))
    for weights in (stored / "weights_1").iterdir():
        for program in ("example_c", "example_fortran"):
            done = finish(launch([kit / "build" / program, weights / "weights.qmcl", weights / "expected.txt"]))
            assert "off by" in done.stdout
