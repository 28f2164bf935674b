"""Recording and training from C and Fortran."""

import json
import shutil
import sys

import numpy as np
import pytest
import tomlkit
from in_loop import QUICK
from support import finish, launch, read
from toolchain import C_WARNINGS, FORTRAN_WARNINGS, HERE, make, needs

import qmcl_mpi

pytestmark = pytest.mark.slow
TIME_STEP = 0.0625
NO_VARIABLES = {"PATH": "/usr/bin:/bin", "VIRTUAL_ENV": "", "LC_ALL": "C"}


def write_config(folder, grid):
    """Returns the arguments of the two programs here."""
    config = QUICK | {
        "system": {"fields": ["u", "v"], "check_time_step": False},
        "grid": grid | {"time_step": TIME_STEP},
        "training": QUICK["training"] | {"file": "truth.h5"},
    }
    (folder / "train.toml").write_text(tomlkit.dumps(config))
    return folder / "train.toml", folder / "truth.h5", folder / "résultats"


def libraries_of(kit):
    return [
        *(kit / "build" / f"lib{name}.a" for name in ("qmcl_training", "qmcl_fortran", "qmcl")),
        "-ldl",
        "-lm",
        "-fopenmp",
    ]


def trained_in_python(config, out):
    """The steps of loop.f90. Returns the last tendency."""
    water = np.ones((12, 10), bool)
    water[5, 4] = False
    state = np.zeros((2, 8, 6))
    time = 0.0
    step = TIME_STEP
    with qmcl_mpi.Trainer(config, out, ghosts=2, mask=water, quiet=True) as trainer:
        while not trainer.done:
            forcing = trainer.tendency(np.pad(state, [(0, 0), (2, 2), (2, 2)], "wrap"), time)
            step = 1.875 * TIME_STEP - step
            state = state + step * (forcing - state / 2)
            time += step
    return forcing


def test_fortran_records_and_trains_as_python_does(training_kit, tmp_path):
    flags = [*FORTRAN_WARNINGS.split(), "-fcheck=bounds", "-ffp-contract=off", "-ffpe-trap=invalid,zero,overflow"]
    program = tmp_path / "loop"
    sources = "-I", training_kit / "build", HERE / "loop.f90", *libraries_of(training_kit)
    finish(launch(["gfortran", *flags, *sources, "-o", program]))
    faces = [np.linspace(0, 2, 9).tolist(), [level + level**2 / 16 for level in range(7)]]
    config, truth, out = write_config(tmp_path, {"faces": faces})
    said = finish(launch([program, config, truth, out], env=NO_VARIABLES)).stdout

    trajectory, snapshot, x, y = np.ogrid[1:3, :60, 1:17, 1:7]
    fine = np.sin(np.pi * x / 8 + y - trajectory - TIME_STEP * snapshot)
    np.testing.assert_allclose(read(truth, "u"), fine.reshape(2, 60, 8, 2, 6).mean(axis=3), atol=1e-6)
    expected = trained_in_python(config, tmp_path / "python")
    found = np.array(said.split(), float).reshape(2, 6, 8).swapaxes(1, 2)
    assert expected.any()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * abs(expected).max())


def test_the_c_interface_keeps_its_promises_on_two_ranks(training_kit, tmp_path):
    needs("mpicc")
    program = tmp_path / "loop"
    sources = "-I", training_kit / "src", "-I", training_kit / "training", HERE / "loop.c", *libraries_of(training_kit)
    finish(launch(["mpicc", *C_WARNINGS.split(), *sources, "-o", program]))
    config, truth, out = write_config(tmp_path, {"cells": 12, "domain": [0.0, 2.0]})
    finish(launch([program, config, truth, out], ranks=2), timeout=120)
    fine = np.sin(np.pi * np.arange(24) / 12 + 1 - 0.1 * np.arange(100)[:, None])
    np.testing.assert_allclose(read(truth, "v")[0], fine.reshape(100, 12, 2).mean(axis=2), atol=1e-6)
    assert json.loads((out / "metrics.json").read_text())["training"]["ranks"] == 2


def test_a_python_that_is_gone_gives_an_error(training_kit, tmp_path):
    (tmp_path / "qmcl_python.h").write_text('#define QMCL_PYTHON "gone"\n#define QMCL_PYTHON_LIBRARY "libgone.so"\n')
    headers = "-I", tmp_path, "-I", training_kit / "src", "-I", training_kit / "build"
    sources = training_kit / "training" / "qmcl_training.c", HERE / "loop.f90", *libraries_of(training_kit)
    finish(launch(["gfortran", *headers, *sources, "-o", tmp_path / "loop"]))
    said = finish(launch([tmp_path / "loop", "train.toml", "truth.h5", "results"]), status=1).stdout
    assert "training needs Python, but libgone.so" in said


def test_cmake_builds_it_too(tmp_path):
    needs("cmake", "make", "gfortran")
    qmcl_mpi.export(None, tmp_path / "closure")
    shutil.copy(HERE / "loop.f90", tmp_path)
    lines = ["cmake_minimum_required(VERSION 3.16)", "project(own C Fortran)", "add_subdirectory(closure)"]
    lines += ["add_executable(loop loop.f90)", "target_link_libraries(loop qmcl::training)"]
    (tmp_path / "CMakeLists.txt").write_text("\n".join(lines))
    finish(launch(["cmake", "-S", tmp_path, "-B", tmp_path / "build", f"-DQMCL_PYTHON={sys.executable}"]))
    make(tmp_path / "build")
    said = finish(launch([tmp_path / "build" / "loop", "missing.toml", "truth.h5", "results"]), status=1).stdout
    assert "missing.toml" in said
