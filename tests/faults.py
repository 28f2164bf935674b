"""The fault campaign: SIGKILL a rank or the launcher at seeded moments, and resume on other rank counts."""

import argparse
import os
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import h5py
from support import BIN, CONFIGS, TIMEOUT, finish, flags, launch, read

# Each stage lasts long enough to be hit, and checkpoints so often that kills land inside writes too.
SETTINGS = {"training.spin_up": 4000, "forecast.steps": 200, "resources.checkpoint_seconds": 0.05}
STAGES = ("training.h5", "truth.h5", "model.h5", "prediction.h5", "baseline_muscl.h5")


def command(folder):
    return [BIN / "qmcl", "run", CONFIGS / "swe_small.toml", "--out", folder, *flags(SETTINGS)]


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


def kill_during(folder, stage, ranks, rng):
    """Returns who was killed, or None if the job got past the stage first."""
    begun, record = time.time(), folder / f".{stage}.work" / "lock"
    process, family = launch(command(folder), ranks), []

    def entered():
        with suppress(OSError):
            return record.stat().st_mtime >= begun
        return process.poll() is not None or (folder / stage).exists()

    try:
        wait_for(entered)
        time.sleep(rng.uniform(0, 0.15 if stage.startswith("baseline") else 0.6))
        family = descendants(process.pid)
        workers = [pid for pid in family if not descendants(pid)]
        victim = rng.choice(["rank", "launcher"]) if workers else None
        if victim:
            os.kill(rng.choice(workers) if victim == "rank" else process.pid, signal.SIGKILL)
        done = finish(process, status=None, timeout=60)
        assert victim or done.returncode == 0, done.stderr
        assert "qmcl: error" not in done.stderr, done.stderr
        wait_for(lambda: not any(map(alive, family)), 60)
        return victim
    finally:
        process.kill()
        for pid in filter(alive, family):
            os.kill(pid, signal.SIGKILL)


def campaign(root, kills, seed, rank_counts=(1, 2, 3, 4)):
    """Returns the kills by stage and victim, and the largest departure from the undisturbed forecast."""
    rng, tally, worst, ranks = random.Random(seed), Counter(), 0.0, 0
    finish(launch(command(root / "undisturbed"), 2))
    expected = read(root / "undisturbed" / "prediction.h5", "h", "q")
    for attempt in range(kills):
        if tally.total() >= kills:
            break
        folder = root / f"run-{attempt}"
        wanted = [*STAGES, "model.h5", "prediction.h5"]
        for stage in sorted(rng.sample(wanted, min(len(wanted), kills - tally.total())), key=STAGES.index):
            ranks = rng.choice([count for count in rank_counts if count != ranks])
            if not (folder / stage).exists() and (victim := kill_during(folder, stage, ranks, rng)):
                tally[next((name for name in STAGES if not (folder / name).exists()), "report"), victim] += 1
            for path in folder.rglob("[!.]*.h5"):
                with h5py.File(path, "r") as file:
                    assert all(file[name][()].size for name in file), path
        ranks = rng.choice([count for count in rank_counts if count != ranks])
        finish(launch(command(folder), ranks))
        worst = max(worst, float(abs(read(folder / "prediction.h5", "h", "q") - expected).max()))
        assert worst < 1e-7
    return tally, worst


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=35)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        counts, gap = campaign(Path(scratch), options.kills, options.seed)
    for (name, who), number in sorted(counts.items()):
        print(f"{name:20}{who:10}{number}")
    print(f"{counts.total()} kills; the forecast differs from the undisturbed one by at most {gap:.1e}")
