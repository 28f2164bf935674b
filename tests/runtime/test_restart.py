"""Stops, kills, locks and full disks lose no work and hang nothing."""

import errno
import fcntl
import json
import os
import resource
import shutil
import signal
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from faults import campaign, wait_for
from fuzzing import fuzz
from support import BIN, CONFIGS, TINY, config, finish, flags, gas, launch, qmcl, read

import qmcl_mpi
from qmcl_mpi.errors import Stopped
from qmcl_mpi.parallel.startup import world
from qmcl_mpi.runtime import lock
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.stages.predict import predict, read_summary
from qmcl_mpi.stages.run import run

SMALL = CONFIGS / "swe_small.toml"


def impatient():
    return Job(world(), quiet=True, stop_reason=lambda: "for a test")


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_stopping_at_every_chance_still_finishes_with_the_same_result(tiny, tmp_path):
    seen = set()
    for _ in range(200):
        try:
            run(impatient(), config(TINY), tmp_path)
            break
        except Stopped:
            seen |= {str(path.relative_to(tmp_path)) for path in tmp_path.glob(".*.work/*.h5")}
    assert {".training.h5.work/checkpoint.h5", ".prediction.h5.work/checkpoint.h5"} < seen
    assert {".model.h5.work/pivots-1.h5", ".model.h5.work/finished-0.h5"} < seen
    assert [path.name for path in tmp_path.glob(".*")] == [".written"]
    np.testing.assert_allclose(read(tmp_path / "training.h5", "flux_q"), read(tiny / "training.h5", "flux_q"), atol=0)
    for name in ("h", "flux_q", "novelty"):
        np.testing.assert_allclose(
            read(tmp_path / "prediction.h5", name), read(tiny / "prediction.h5", name), atol=1e-7
        )


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_finished_stages_are_reused_only_when_they_match(small, tmp_path):
    folder = shutil.copytree(small, tmp_path / "copy")

    def stamps():
        return {path.name: path.stat().st_mtime_ns for path in folder.glob("*.h5")}

    before = stamps()
    assert qmcl("run", SMALL, "--out", folder).stdout.count("is up to date") == len(before)
    with pytest.raises(qmcl_mpi.InputError, match=r"basis\.delays was 8, now 7.*--overwrite"):
        qmcl_mpi.run(config({"basis.delays": 7}), folder)
    assert stamps() == before
    qmcl_mpi.run(config({"forecast.uncertainty": False}), folder, overwrite=True)
    assert [name for name, stamp in stamps().items() if stamp != before[name]] == ["prediction.h5"]


def test_a_file_that_is_not_ours_is_never_replaced_unasked(tmp_path):
    (tmp_path / "data.h5").write_text("my notes")
    with pytest.raises(qmcl_mpi.InputError, match="--overwrite"):
        qmcl_mpi.generate(config(TINY), tmp_path / "data.h5")
    assert (tmp_path / "data.h5").read_text() == "my notes"


def test_a_truncated_or_foreign_checkpoint_is_named(tiny, tmp_path):
    files = tiny / "model.h5", tiny / "truth.h5", tmp_path / "p.h5"
    with pytest.raises(Stopped):
        predict(impatient(), *files)
    with pytest.raises(qmcl_mpi.InputError, match=r"begun differently \(forecast\.steps was 8, now 9"):
        qmcl_mpi.predict(*files, steps=9)
    os.truncate(tmp_path / ".p.h5.work" / "checkpoint.h5", 3000)
    with pytest.raises(qmcl_mpi.InputError, match=r"checkpoint\.h5 is truncated"):
        qmcl_mpi.predict(*files)
    assert np.array_equal(read(qmcl_mpi.predict(*files, overwrite=True), "h"), read(tiny / "prediction.h5", "h"))


@pytest.mark.exclusive
@pytest.mark.slow
def test_the_warning_signal_and_the_wall_time_exit_75(small, tmp_path):
    arguments = ["predict", small / "model.h5", "--initial", small / "truth.h5", "--steps", 600]
    first = launch([BIN / "qmcl", *arguments, "--out", tmp_path / "p.h5"], 2)
    wait_for(lambda: first.poll() is not None or (tmp_path / ".p.h5.work" / "partial").exists())
    first.send_signal(signal.SIGUSR1)
    assert finish(first, 75).stderr.count("stopped on SIGUSR1") == 1
    assert "wall-time" in qmcl(*arguments, "--out", tmp_path / "p.h5", "--max-wall-time", "0", status=75).stderr
    assert "going on from step" in qmcl(*arguments, "--out", tmp_path / "p.h5", ranks=2).stdout
    np.testing.assert_allclose(read(tmp_path / "p.h5", "h")[:, :31], read(small / "prediction.h5", "h"), atol=1e-7)
    assert read_summary(tmp_path / "p.h5")["steps"] == 600


@pytest.mark.usefixtures("no_figures")
def test_a_second_job_is_refused_and_a_dead_one_does_not_block(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "GRACE", 0.2)
    first = launch([BIN / "qmcl", "run", SMALL, "--out", tmp_path, "--set", "training.spin_up=1e7"])
    try:
        wait_for(lambda: first.poll() is not None or (tmp_path / ".training.h5.work" / "partial").exists())
        with pytest.raises(qmcl_mpi.InputError, match=f"in use by another job .process {first.pid}"):
            qmcl_mpi.run(config(TINY), tmp_path)
    finally:
        first.kill()
        finish(first, None)
    assert (tmp_path / ".lock").exists()
    assert qmcl_mpi.run(config(TINY), tmp_path)["steps"] == 8


def test_without_flock_one_of_two_jobs_that_start_together_gives_way(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(524, "as on Cray's DVS")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(lock.time, "sleep", lambda _: (tmp_path / "lock").write_text('{"host": "other", "pid": 1}'))
    with pytest.raises(qmcl_mpi.InputError, match="process 1 on other"):
        lock.Lock(tmp_path / "lock", tmp_path / "out.h5")


def test_without_flock_a_lock_counts_while_it_is_touched(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "SILENCE", 1.0)
    path = tmp_path / "lock"
    path.write_text(json.dumps({"host": "node7", "pid": 1}))
    threading.Timer(0.3, path.touch).start()
    with pytest.raises(qmcl_mpi.InputError, match="on node7"):
        lock.Lock(path, tmp_path)
    lock.Lock(path, tmp_path).release()
    assert not path.exists()


def test_a_full_quota_is_named_and_earlier_results_stay(tiny, tmp_path):
    out = shutil.copy(tiny / "prediction.h5", tmp_path)

    def quota():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**25, 2**25))

    arguments = "predict", tiny / "model.h5", "--initial", tiny / "truth.h5", "--steps", 10**5, "--overwrite"
    assert "File too large" in qmcl(*arguments, "--out", out, status=1, preexec_fn=quota).stderr
    assert Path(out).read_bytes() == (tiny / "prediction.h5").read_bytes()


def test_a_full_disk_is_named_before_the_work(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    with pytest.raises(qmcl_mpi.QmclError, match="no space left"):
        qmcl_mpi.run(config(TINY), tmp_path)


def test_an_unwritable_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    done = qmcl("run", SMALL, "--out", tmp_path / "file" / "results", ranks=2, status=2)
    assert done.stderr.count("cannot write") == 1


def test_a_mismatched_launcher_is_refused(tmp_path):
    done = qmcl("run", SMALL, "--out", tmp_path, env={"SLURM_STEP_NUM_TASKS": "4"}, status=2)
    assert "started 4 processes" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("entry", ["program", "script"])
def test_an_exception_on_one_rank_ends_all(entry, tmp_path):
    (tmp_path / "bad.py").write_text(
        "from mpi4py import MPI\n"
        "from qmcl_mpi.equations.shallow_water import ShallowWater\n"
        "class Bad(ShallowWater):\n"
        "    def physical_flux(self, u, axis):\n"
        "        1 / (MPI.COMM_WORLD.rank - 1)\n"
        "        return super().physical_flux(u, axis)\n"
    )
    changes = {"system.name": f"{tmp_path}/bad.py:Bad"}
    script = f"import qmcl_mpi as q; q.run(q.load_config({str(SMALL)!r}, {changes!r}), {str(tmp_path)!r})"
    program = [BIN / "qmcl", "run", SMALL, "--out", tmp_path, *flags(changes)]
    done = finish(launch(program if entry == "program" else [sys.executable, "-c", script], 2), None, timeout=60)
    assert done.returncode != 0
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.crowded
@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="finds the ranks through /proc")
@pytest.mark.slow
@pytest.mark.exclusive
@pytest.mark.thorough
def test_a_few_kills(tmp_path):
    state, _ = campaign(tmp_path, kills=3, seed=1, rank_counts=(1, 2, 3))
    assert state.total() == 3


@pytest.mark.slow
def test_mutated_input_is_accepted_or_clearly_refused(tmp_path):
    state = fuzz(tmp_path, seed=0, rounds=200)
    assert all(state[reader, "refused"] for reader in ("config", "trajectories", "model", "info", "import"))


def test_checkpoints_leave_no_trace_in_the_training_data(tmp_path):
    """Refinement rounds them to single precision, so a last bit can change the model."""
    paths = [
        qmcl_mpi.generate(gas({"resources.checkpoint_seconds": seconds}), tmp_path / f"{seconds}.h5", quiet=True)
        for seconds in (0.01, 100.0)
    ]
    assert np.array_equal(*(read(path, "flux_rho", "flux_m") for path in paths))
