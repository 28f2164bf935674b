"""What a process finds around it."""

import sys

import pytest
from support import MPIEXEC, finish, launch

from qmcl_mpi.parallel import machine
from qmcl_mpi.parallel.communicator import Communicator

GROUPS = {
    "version 2": ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}),
    "version 1": (
        "4:memory:/other\n3:cpu,cpuacct:/job/step",
        {
            "cpu,cpuacct/job/cpu.cfs_quota_us": "150000",
            "cpu,cpuacct/job/cpu.cfs_period_us": "50000",
            "cpu,cpuacct/job/step/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/job/step/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.mark.parametrize("version", GROUPS)
def test_a_quota_limits_the_cores(version, tmp_path, monkeypatch):
    membership, files = GROUPS[version]
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "allowed_cores", lambda: list(range(16)))
    assert machine.core_share(Communicator()) == 3


def test_a_script_that_has_used_us_can_start_mpirun_as_the_manual_says(tiny):
    code = f"""
import os, subprocess, sys, qmcl_mpi
qmcl_mpi.Closure({str(tiny / "model.h5")!r}).close()
size = "from mpi4py import MPI; print(MPI.COMM_WORLD.size, end='')"
subprocess.run([{MPIEXEC!r}, "-n", "2", sys.executable, "-c", size], env=os.environ, check=True)
"""
    assert finish(launch([sys.executable, "-c", code])).stdout == "22"
