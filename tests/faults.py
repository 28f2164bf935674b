"""The fault campaign: SIGKILL a rank or the launcher at seeded moments, and resume on other rank counts."""

import argparse
import os
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import offline
from support import BIN, CONFIGS, FIXED, MEMORY, QUICK, TIMEOUT, finish, flags, launch, read

from qmcl_mpi.stages.predict import read_summary

OFTEN = {"resources.checkpoint_seconds": 0.05}  # so that kills land inside writes too
FORECAST = ("training.h5", "truth.h5", "model.h5", "prediction.h5", "baseline_muscl.h5")


@dataclass(frozen=True)
class Job:
    """A stage that is listed n times gets up to n kills in one run, which are spread over its duration."""

    config: str
    settings: dict
    stages: tuple
    compared: tuple  # a file, and its variables

    def command(self, root, folder):
        config = root / "data.toml" if self.config == "data" else CONFIGS / f"{self.config}.toml"
        return [BIN / "qmcl", "run", config, "--out", folder, *flags(self.settings, OFTEN)]

    def result(self, folder):
        return read(folder / self.compared[0], *self.compared[1:])


JOBS = {
    "spectral": Job(
        "swe_small",
        {"training.spin_up": 4000, "forecast.steps": 200},
        (*FORECAST[:3], "model.h5", "prediction.h5", *FORECAST[3:]),
        ("prediction.h5", "h", "q"),
    ),
    "automatic": Job("euler", QUICK, ("model.h5",) * 10, ("prediction.h5", "rho")),
    "memory": Job(
        "euler",
        QUICK | FIXED | MEMORY | {"refinement.minibatches": [60, 30], "forecast.steps": 200, "forecast.ensemble": 2},
        ("model.h5",) * 6 + ("prediction.h5",) * 3,
        ("prediction.h5", "member_rho"),
    ),
    "data": Job("data", offline.SHORT, ("model.h5",) * 10, ("model.h5", "table_0")),
}


def descendants(pid):
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, listing.read_text().split()):
                found += [child, *descendants(child)]
    return found


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def wait_for(condition, seconds=TIMEOUT):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def kill_during(command, folder, stage, delay, ranks, rng):
    """Returns who was killed, or None if the job ended first."""
    begun, record = time.time(), folder / f".{stage}.work" / "lock"
    process, family = launch(command, ranks), []

    def entered():
        with suppress(OSError):
            return record.stat().st_mtime >= begun
        return process.poll() is not None or (folder / stage).exists()

    try:
        wait_for(entered)
        time.sleep(delay)
        family = descendants(process.pid)
        workers = [pid for pid in family if not descendants(pid)]
        victim = rng.choice(["rank", "launcher"]) if workers else None
        try:
            if victim:
                os.kill(rng.choice(workers) if victim == "rank" else process.pid, signal.SIGKILL)
        except ProcessLookupError:
            victim = None
        done = finish(process, status=None, timeout=60)
        assert victim or done.returncode == 0, done.stderr
        assert "qmcl: error" not in done.stderr, done.stderr
        wait_for(lambda: not any(map(alive, family)), 60)
        return victim if done.returncode else None
    finally:
        process.kill()
        for pid in filter(alive, family):
            os.kill(pid, signal.SIGKILL)


def write_data(root):
    offline.save(root / "data.nc", offline.flow())
    (root / "data.toml").write_text('[data]\nfiles = "data.nc"\ninputs = ["a", "u"]\noutputs = ["s"]\n')


def check_whole(folder):
    """Every file with a final name can be read to its end."""
    for path in folder.rglob("[!.]*.h5"):
        with h5py.File(path, "r") as file:
            assert all(file[name][()].size for name in file), path


def campaign(root, kills, seed, rank_counts=(1, 2, 3, 4), job=JOBS["spectral"]):
    """Returns the kills by stage and victim, and the largest departure from the undisturbed result."""
    rng, state, worst, ranks, undisturbed = random.Random(seed), Counter(), 0.0, 0, root / "undisturbed"
    write_data(root)
    finish(launch(job.command(root, undisturbed), 2))
    seconds = {stage: read_summary(undisturbed / stage)["seconds"] for stage in job.stages}
    for attempt in range(2 * kills):
        if state.total() >= kills:
            break
        folder = root / f"run-{attempt}"
        for stage in sorted(rng.sample(job.stages, min(len(job.stages), kills - state.total())), key=job.stages.index):
            ranks = rng.choice([count for count in rank_counts if count != ranks])
            share = 1 if job.stages.count(stage) == 1 else 2 / job.stages.count(stage)
            delay = rng.uniform(0, share * seconds[stage])
            if (folder / stage).exists():
                continue
            if victim := kill_during(job.command(root, folder), folder, stage, delay, ranks, rng):
                state[next((name for name in job.stages if not (folder / name).exists()), "later"), victim] += 1
            check_whole(folder)
        ranks = rng.choice([count for count in rank_counts if count != ranks])
        finish(launch(job.command(root, folder), ranks))
        worst = max(worst, float(abs(job.result(folder) - job.result(undisturbed)).max()))
        assert worst < 1e-7
    return state, worst


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--kills", type=int, default=50, help="for each job")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for title in options.jobs:
        with tempfile.TemporaryDirectory() as scratch:
            counts, gap = campaign(Path(scratch), options.kills, options.seed, job=JOBS[title])
        print(f"{title}: {counts.total()} kills; the result differs from the undisturbed one by at most {gap:.1e}")
        for (name, who), number in sorted(counts.items()):
            print(f"  {name:20}{who:10}{number}", flush=True)
