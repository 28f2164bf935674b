"""The SLURM scripts, with stand-ins for SLURM's programs and the real mpirun. tools/slurm-check has a real SLURM."""

import os
import shutil
import signal
import time

import pytest
from support import BIN, ROOT, finish, launch

STAND_INS = {
    "sbatch": 'echo "$@" > submitted; while [[ $1 == --* ]]; do shift; done; SLURM_JOB_ID=1 exec bash "$@"',
    "srun": 'printf "%s\\n" "$@" > seen; exit 75',
    "squeue": "echo N/A",
    "scontrol": 'echo "$@" > requeued; exit 1',
    # As a rank is in the middle of a long step.
    "deaf": "trap '' USR1 TERM; touch started; for _ in $(seq 200); do sleep 0.1; done; touch outlived",
}
ENDS_IN = "#!/usr/bin/env bash\ndate -d '+{seconds} seconds' +%Y-%m-%dT%H:%M:%S\n"


@pytest.fixture
def submit(tmp_path):
    shutil.copytree(ROOT / "jobs", tmp_path / "jobs")
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / name).chmod(0o755)

    def start(*arguments, **variables):
        path = os.pathsep.join([str(tmp_path), str(BIN), os.environ["PATH"]])
        return launch(["jobs/submit", *arguments], env={"PATH": path} | variables, cwd=tmp_path)

    return start


def test_arguments_stay_text(submit, tmp_path):
    awkward = "my $(touch hit) 'results'; *"
    finish(submit("run", "a.toml", awkward), 75)
    assert (tmp_path / "seen").read_text().splitlines()[-4:] == ["run", "a.toml", "--out", awkward]
    assert (tmp_path / "requeued").read_text() == "requeue 1\n"
    assert not (tmp_path / "hit").exists()


@pytest.mark.parametrize("own", [None, "--mem=8G", "--mem-per-cpu=1G"])
def test_memory_is_asked_for_once(own, submit, tmp_path):
    finish(submit(*filter(None, [own]), "run", "a.toml", "out"), 75)
    words = [
        word for path in (tmp_path / "submitted", *tmp_path.glob("jobs/*.sbatch")) for word in path.read_text().split()
    ]
    assert [word for word in words if word.startswith("--mem")] == [own or "--mem-per-cpu=2G"]


def test_a_step_that_outlasts_the_warning_is_ended_and_requeued(submit, tmp_path):
    variables = {"QMCL": "deaf", "QMCL_LAUNCHER": "mpirun", "QMCL_WARNING": "1", "SLURM_NTASKS": "2"}
    job = submit("run", "a.toml", "out", **variables)
    while job.poll() is None and not (tmp_path / "started").exists():
        time.sleep(0.05)
    job.send_signal(signal.SIGUSR1)
    assert "outlasted the warning" in finish(job, 75, timeout=60).stderr
    assert (tmp_path / "requeued").exists() and not (tmp_path / "outlived").exists()


def test_a_program_of_the_user_s_gets_only_its_own_arguments(submit, tmp_path):
    (tmp_path / "squeue").write_text(ENDS_IN.format(seconds=3600))
    finish(submit("program", "./solver", "train", "my results"), 75)
    assert (tmp_path / "seen").read_text().splitlines()[-3:] == ["./solver", "train", "my results"]
    assert (tmp_path / "requeued").exists()


def test_a_program_is_warned_though_slurm_s_signal_is_lost(submit, tmp_path):
    (tmp_path / "squeue").write_text(ENDS_IN.format(seconds=78))
    (tmp_path / "srun").write_text("#!/usr/bin/env bash\ntrap 'exit 75' USR1; for _ in $(seq 200); do sleep 0.1; done")
    finish(submit("program", "./solver", QMCL_WARNING="100"), 75, timeout=60)
    assert (tmp_path / "requeued").exists()
