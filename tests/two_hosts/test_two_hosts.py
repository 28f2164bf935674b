"""Two ranks on one host and three on another give the one-host result. tools/two-hosts makes the hosts."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from faults import alive, wait_for
from support import BIN, CONFIGS, FIXED, MEMORY, MPIEXEC, QUICK, ROOT, finish, flags, launch, qmcl, read

HERE, SECOND = Path(__file__).parent, os.environ["QMCL_SECOND_HOST"]
NETWORKS = {"direct": "10.77.0", "slow": "10.77.1"}
REDUCED = {"grid.cells": 32, "grid.fine_cells": 128, "training.initial": [0, 0.5, 1], "training.spin_up": 400}
REDUCED |= {"training.samples": 200, "forecast.steps": 30, "refinement.minibatches": [40, 80, 160]}
JOBS = {
    # One block, large enough for its square matrices to be shared on each host.
    "spectral": ("swe_small", {"basis.kind": "joint", "basis.rank": 400, "basis.size": 400, "forecast.cell_groups": 1}),
    "automatic, with memory": ("euler", QUICK | FIXED | MEMORY | {"forecast.ensemble": 2}),
    "cluster": ("swe_cluster_auto", REDUCED),
}
FIELDS = {"swe_small": ("h", "q"), "swe_cluster_auto": ("h", "q"), "euler": ("rho",)}


def across(*command, link="direct", ranks=(2, 3), env=None):
    net = NETWORKS[link]
    settings = {
        "plm_rsh_agent": HERE / "agent",
        "btl_tcp_if_include": f"{net}.0/24",
        "oob_tcp_if_include": f"{net}.0/24",
        "mpi_yield_when_idle": 1,
    }
    options = [word for setting in settings.items() for word in ("--mca", *setting)]
    hosts = f"{net}.1:{ranks[0]},{net}.2:{ranks[1]}"
    threads = {"OMP_NUM_THREADS": "1"}  # each host takes the machine's cores for its own
    return launch([MPIEXEC, "--host", hosts, "--bind-to", "none", *options, *command], env=threads | (env or {}))


def run(job, folder, *changes):
    name, settings = JOBS[job]
    return "run", CONFIGS / f"{name}.toml", "--out", folder, *flags(settings, *changes)


def assert_same(job, folder, other):
    found, expected = (read(own / "prediction.h5", *FIELDS[JOBS[job][0]]) for own in (folder, other))
    print(f"{job}: off by {abs(found - expected).max():.1e}")
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)


def test_there_are_two_hosts(tmp_path):
    assert "5 rank(s) on 2 node(s)" in finish(across(BIN / "qmcl", "doctor", "--folder", tmp_path)).stdout


def test_the_slow_link_is_slow():
    code = (
        "from mpi4py import MPI; all = MPI.COMM_WORLD; all.Barrier(); start = MPI.Wtime()\n"
        "for _ in range(50): all.Barrier()\n"
        "assert MPI.Wtime() - start > 50 * 0.002"
    )
    finish(across(sys.executable, "-c", code, link="slow", ranks=(1, 1)))


def test_halos_windows_writers_and_every_process_grid(tiny, tmp_path):
    chosen = ["-m", "parallel[match]", "-k", "primitives or process_grid", ROOT / "tests" / "ranks"]
    command = [sys.executable, "-m", "mpi4py", "-m", "pytest", "-xq", "-o", "addopts=", "-p", "no:cacheprovider"]
    process = across(*command, *chosen, ranks=(2, 4), env={"QMCL_TINY": str(tiny), "QMCL_SCRATCH": str(tmp_path)})
    assert finish(process, timeout=400).stdout.count(" passed") == 6


@pytest.mark.parametrize(("job", "link"), [*((job, "direct") for job in JOBS), ("automatic, with memory", "slow")])
def test_a_whole_job(job, link, tmp_path):
    qmcl(*run(job, tmp_path / "one"))
    finish(across(BIN / "qmcl", *run(job, tmp_path / "two"), link=link), timeout=400)
    assert_same(job, tmp_path / "two", tmp_path / "one")


def test_the_lock_holds_and_a_job_goes_on_after_one_host_is_killed(tmp_path):
    long = {"forecast.steps": 100, "resources.checkpoint_seconds": 0.5}
    one, two = (run("spectral", tmp_path / name, long) for name in ("one", "two"))
    qmcl(*one)
    process = across(BIN / "qmcl", *two)
    wait_for(lambda: (tmp_path / "two" / ".prediction.h5.work" / "checkpoint.h5").exists() or process.poll())
    on_second = [int(pid) for pid in subprocess.check_output(["ip", "netns", "pids", SECOND]).split()]
    ranks = [pid for pid in on_second if b"qmcl\0run" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    assert len(ranks) == 3
    for pid in ranks:
        os.kill(pid, signal.SIGSTOP)  # so that the job cannot end meanwhile
    rival = finish(launch([HERE / "on-host", SECOND, BIN / "qmcl", *two]), status=2)
    assert f"on {os.environ['QMCL_FIRST_HOST']}" in rival.stderr
    for pid in ranks:
        os.kill(pid, signal.SIGKILL)
    assert finish(process, status=None, timeout=60).returncode != 0
    wait_for(lambda: not any(map(alive, on_second)), 60)
    assert "going on from step" in finish(across(BIN / "qmcl", *two, ranks=(3, 1))).stdout
    assert_same("spectral", tmp_path / "two", tmp_path / "one")
