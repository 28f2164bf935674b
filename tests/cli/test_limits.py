"""A reader that leaves, and a cap on memory."""

import resource
import sys

import numpy as np
import pytest
from support import BIN, CONFIGS, TINY, finish, flags, launch, qmcl


def test_the_work_goes_on_when_the_reader_has_had_enough(tiny, tmp_path):
    np.savez(tmp_path / "in.npz", u=np.random.default_rng(0).random((4, 6)), t=np.arange(4.0), x=np.arange(6.0))
    commands = [
        ["info", tiny / "model.h5"],
        ["import", tmp_path / "in.npz", "--out", tmp_path / "imported.h5"],
        ["generate", CONFIGS / "swe_small.toml", *flags(TINY), "--out", tmp_path / "generated.h5"],
    ]
    for arguments in commands:
        done = finish(launch(["bash", "-o", "pipefail", "-c", '"$@" | true', "bash", BIN / "qmcl", *arguments]))
        assert not done.stderr
    assert (tmp_path / "imported.h5").exists() and (tmp_path / "generated.h5").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize("mebibytes", [60, 200, 450])
def test_too_low_a_cap_on_memory_is_named(mebibytes, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (mebibytes * 2**20,) * 2)

    done = qmcl("run", CONFIGS / "swe_small.toml", "--out", tmp_path, status=1, preexec_fn=cap)
    assert f"`ulimit -v` caps it at {mebibytes} MiB" in done.stderr and "Traceback" not in done.stderr
