import fcntl
import os
import shutil
from functools import partial
from pathlib import Path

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
    monkeypatch.setattr("qmcl_mpi.report.page.figures_of", lambda *_: [])


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """From a name, and a function that fills a folder, to that folder. Tests must not change it.

    All workers and runs that are given the same QMCL_TEST_FOLDER share it.
    """
    root = Path(os.environ.get("QMCL_TEST_FOLDER") or tmp_path_factory.mktemp("shared"))

    def folder_of(name, fill):
        folder, is_done = root / name, root / f"{name}.done"
        with open(root / f"{name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not is_done.exists():
                shutil.rmtree(folder, ignore_errors=True)
                folder.mkdir()
                fill(folder)
                is_done.touch()
        return folder

    return folder_of


@pytest.fixture(scope="session")
def tiny(made_once):
    """A folder with training.h5, truth.h5, model.h5 and prediction.h5."""
    return made_once("tiny", partial(support.forecast, support.config(support.TINY)))


@pytest.fixture(scope="session")
def small(made_once):
    """The whole job of swe_small.toml, from the command line."""
    return made_once("small", partial(support.qmcl, "run", support.CONFIGS / "swe_small.toml", "--out"))


@pytest.fixture(scope="session")
def fast(made_once):
    """swe_fast.toml at full size, on two test trajectories."""
    settings = support.config({"test.initial": [0.25, 0.75], "forecast.steps": 120}, name="swe_fast")
    return made_once("fast", partial(support.forecast, settings))


@pytest.fixture(scope="session")
def automatic(made_once):
    """The whole job of a quick automatic closure, from the command line; its output is in log.txt."""

    def run(folder):
        done = support.qmcl("run", support.CONFIGS / "euler.toml", *support.flags(support.QUICK), "--out", folder)
        (folder / "log.txt").write_text(done.stdout + done.stderr)

    return made_once("automatic", run)


@pytest.fixture(scope="session")
def refined(made_once):
    """Like `tiny`, for a refined closure of gas dynamics."""
    return made_once("refined", partial(support.forecast, support.gas(support.FIXED)))


@pytest.fixture(scope="session")
def remembering(made_once):
    """Like `refined`, with memory and a warm-up."""
    return made_once("remembering", partial(support.forecast, support.gas(support.FIXED, support.MEMORY)))
