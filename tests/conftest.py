import os
from unittest import mock

import pytest
import support
from hypothesis import settings

os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """tools/test runs two parts."""
    if part := os.environ.get("QMCL_TEST_PART"):
        items[:] = [item for item in items if bool(item.get_closest_marker("exclusive")) == (part == "exclusive")]


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of the time of a small job."""
    for page in ("page", "offline.page"):
        monkeypatch.setattr(f"qmcl_mpi.report.{page}.draw", lambda *_: [])


@pytest.fixture(scope="session", autouse=True)
def short_climates():
    """The long run that judges a memory would take most of the time of these small trainings."""
    with mock.patch.dict("qmcl_mpi.stages.rollout_trials.CLIMATE_STEPS", {1: 200, 2: 50}):
        yield


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """A folder with training.h5, truth.h5, model.h5 and prediction.h5; tests must not change it."""
    folder = tmp_path_factory.mktemp("tiny")
    support.forecast(support.config(support.TINY), folder)
    return folder


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The whole job of swe_small.toml, from the command line."""
    folder = tmp_path_factory.mktemp("small")
    support.qmcl("run", support.CONFIGS / "swe_small.toml", "--out", folder)
    return folder


@pytest.fixture(scope="session")
def fast(tmp_path_factory):
    """swe_fast.toml at full size, on two test trajectories."""
    folder = tmp_path_factory.mktemp("fast")
    support.forecast(support.config({"test.initial": [0.25, 0.75], "forecast.steps": 120}, name="swe_fast"), folder)
    return folder


@pytest.fixture(scope="session")
def searched(tmp_path_factory):
    """The whole job of a quick automatic closure, from the command line; its output is in log.txt."""
    folder = tmp_path_factory.mktemp("searched")
    done = support.qmcl("run", support.CONFIGS / "euler.toml", *support.flags(support.QUICK), "--out", folder)
    (folder / "log.txt").write_text(done.stdout + done.stderr)
    return folder


@pytest.fixture(scope="session")
def refined(tmp_path_factory):
    """Like `tiny`, for a refined closure of gas dynamics."""
    folder = tmp_path_factory.mktemp("refined")
    support.forecast(support.gas(support.FIXED), folder)
    return folder


@pytest.fixture(scope="session")
def remembering(tmp_path_factory):
    """Like `refined`, with memory and a warm-up."""
    folder = tmp_path_factory.mktemp("remembering")
    support.forecast(support.gas(support.FIXED, support.MEMORY), folder)
    return folder
