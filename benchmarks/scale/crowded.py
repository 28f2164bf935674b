"""The memory of whole jobs on 64 ranks, against `qmcl plan`. The ranks share the cores, so times mean little."""

import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from qmcl_mpi.planning.plan import describe_plan

from ..common import FIRST_ORDER, ROOT, config

RANKS, PAUSE = 64, 1.0
SHORT_FIT = {"refinement.minibatches": [20, 40]}  # the length of a fit does not change its memory
CHANGES: dict[str, dict[str, Any]] = {"swe_paper": {}, "euler": SHORT_FIT | FIRST_ORDER, "excitable": SHORT_FIT}
STAGES = {"training.h5": "generate", "truth.h5": "generate", "model.h5": "train", "prediction.h5": "predict"}


def _family(process: int) -> list[int]:
    found = [process]
    for listing in Path(f"/proc/{process}/task").glob("*/children"):
        with suppress(OSError):
            found += [member for child in listing.read_text().split() for member in _family(int(child))]
    return found


def _held(process: int) -> int:
    """Bytes of a process and all below it. A page that n processes map counts 1/n for each."""
    total = 0
    for member in _family(process):
        with suppress(OSError):
            total += 1024 * sum(
                map(int, re.findall(r"^Pss: +(\d+)", Path(f"/proc/{member}/smaps_rollup").read_text(), re.M))
            )
    return total


def job_memory(name: str, ranks: int, out: Path) -> dict[str, Any]:
    """The peak of `qmcl run`, in GiB, by stage."""
    peaks: dict[str, float] = {}
    command = [sys.executable, "-m", "qmcl_mpi", "run", str(ROOT / "configs" / f"{name}.toml"), "--out", str(out)]
    options = [word for key, value in CHANGES[name].items() for word in ("--set", f"{key}={json.dumps(value)}")]
    start = time.monotonic()
    # The job gives way, so that the samples come on time.
    with subprocess.Popen(["nice", "mpiexec", "-n", str(ranks), *command, *options], stdout=sys.stderr) as job:
        while job.poll() is None:
            stage = next((stage for file, stage in STAGES.items() if not (out / file).exists()), "evaluate")
            peaks[stage] = max(peaks.get(stage, 0.0), round(_held(job.pid) / 2**30, 2))
            time.sleep(PAUSE)
    if job.returncode:
        raise RuntimeError(f"{name} ended with status {job.returncode}")
    planned = re.search(r"about ([\d.]+) ([GM])iB in all", describe_plan(config(name, CHANGES[name]), ranks)[0])
    return {
        "peaks_gib": peaks,
        "planned_gib": planned and float(planned[1]) / (1024 if planned[2] == "M" else 1),
        "seconds": round(time.monotonic() - start),
    }


def measure(out: Path) -> dict[str, Any]:
    results = {}
    for name, ranks in [("swe_paper", RANKS), ("swe_paper", 2), ("euler", RANKS), ("euler", 2), ("excitable", 2)]:
        with tempfile.TemporaryDirectory(dir=out) as folder:
            results[f"{name} on {ranks}"] = job_memory(name, ranks, Path(folder))
    return results
