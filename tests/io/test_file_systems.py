"""What the file systems of clusters lack."""

import errno
import sys

import numpy as np
import pytest
import refusing
from support import CONFIGS, ENVIRONMENT, TINY, finish, flags, launch, qmcl, read

CRAY_DVS = 524


@pytest.mark.skipif(not refusing.IS_POSSIBLE, reason="needs Linux's seccomp")
@pytest.mark.parametrize(
    ("call", "error", "first"),
    [("fallocate", errno.EOPNOTSUPP, "pass"), ("flock", CRAY_DVS, "pass"), ("flock", CRAY_DVS, "import h5py")],
    ids=["no fallocate", "no flock", "no flock, and h5py came first"],
)
def test_a_forecast_needs_neither_fallocate_nor_flock(call, error, first, tiny, tmp_path, monkeypatch):
    monkeypatch.delitem(ENVIRONMENT, "HDF5_USE_FILE_LOCKING", raising=False)
    files = [str(path) for path in (tiny / "model.h5", tiny / "truth.h5", tmp_path / "out.h5")]
    finish(
        launch(
            [sys.executable, refusing.__file__, call, error, f"{first}; import qmcl_mpi; qmcl_mpi.predict(*{files})"]
        )
    )
    np.testing.assert_allclose(read(tmp_path / "out.h5", "h"), read(tiny / "prediction.h5", "h"), atol=1e-12)


def test_a_file_that_the_user_holds_open_can_be_read(tiny, tmp_path, monkeypatch):
    """HDF5 wants all openings of a file in one process to agree on locking."""
    monkeypatch.delitem(ENVIRONMENT, "HDF5_USE_FILE_LOCKING", raising=False)
    files = [str(path) for path in (tiny / "model.h5", tiny / "truth.h5", tmp_path / "out.h5")]
    code = f"import h5py; held = h5py.File({files[1]!r}); import qmcl_mpi; qmcl_mpi.predict(*{files}); held['h'][0]"
    finish(launch([sys.executable, "-c", code]))
    assert (tmp_path / "out.h5").exists()


def test_romio_takes_a_colon_in_the_path(tiny, tmp_path):
    out = tmp_path / "at 12:30" / "run:1.h5"
    command = "generate", CONFIGS / "swe_small.toml", "--out", out, *flags(TINY)
    qmcl(*command, ranks=2, env={"OMPI_MCA_io": "^ompio"})
    np.testing.assert_allclose(read(out, "h"), read(tiny / "training.h5", "h"), atol=1e-12)
