"""The time to a validation error, on one rank, against the release that trained in NumPy. It needs the git history."""

import os
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.stages.predict import read_summary

from ..common import ROOT, remembered, side_by_side

RELEASE = "61ff09b"
PROBLEMS = {"1D": "configs/swe_auto.toml", "2D": "examples/gallery/kpp.toml"}  # as the release has them
LENGTHS = (0.5, 0.75, 1, 1.25, 1.5, 2, 3)  # of our rounds, over the release's
SEEDS = (1, 2, 3)  # the search has 0, and its winner was lucky with that
VALIDATED = re.compile(r"  .*: [\d.e-]+\n")  # a candidate's line
ONE_THREAD = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1") | {"PYTHONPATH": "."}


def _checked_out(folder: Path) -> Path:
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    subprocess.run([sys.executable, "qmcl_mpi/native/build.py", "--if-outdated"], cwd=folder, check=True)
    return folder


def _lines(source: Path, *arguments: Any) -> list[tuple[float, str]]:
    """What `qmcl` of that source says, each line with its seconds since the start."""
    start, command = time.perf_counter(), [sys.executable, "-m", "qmcl_mpi", *map(str, arguments)]
    with subprocess.Popen(command, cwd=source, env=ONE_THREAD, stdout=subprocess.PIPE, text=True) as job:
        lines = [(round(time.perf_counter() - start, 1), line) for line in job.stdout]
    if job.returncode:
        raise RuntimeError(f"{command} ended with status {job.returncode}")
    return lines


def _train(source: Path, config: Path, model: Path, *changes: str) -> dict[str, float]:
    """Its validation error; the seconds until it had that, and until the verdict's runs were over too."""
    folder = model.parent
    changes = f"validation.file={folder / 'validation.h5'}", "validation.initial=[]", *changes
    files = "--data", folder / "training.h5", "--out", model, "--overwrite"
    model.unlink(missing_ok=True)
    lines = _lines(source, "train", config, *files, *(word for change in changes for word in ("--set", change)))
    error = read_summary(model)["verdict"]["errors"]["qmcl"]
    trained = max(seconds for seconds, line in lines if VALIDATED.fullmatch(line))
    return {"error": error, "seconds": trained, "with_verdict": lines[-1][0]}


def _over_seeds(source: Path, config: Path, *changes: str) -> dict[str, float]:
    """Geometric means."""
    runs = [_train(source, config, config.with_name("model.h5"), f"training.seed={seed}", *changes) for seed in SEEDS]
    return {key: float(f"{statistics.geometric_mean(run[key] for run in runs):.3g}") for key in runs[0]}


def _compare(release: Path, folder: Path, settings: Path) -> dict[str, Any]:
    """Both train the config that the release's search chooses, and ours trains on until it errs no more."""
    for split in ("training", "validation"):
        _lines(release, "generate", settings, "--split", split, "--out", folder / f"{split}.h5")
    searched = remembered(folder / "search.json", lambda: _train(release, settings, folder / "search.h5"))
    chosen = folder / "search.chosen.toml"
    theirs = _over_seeds(release, chosen)
    for share in LENGTHS:
        lengths = [round(share * own) for own in qmcl_mpi.load_config(chosen).refinement.minibatches]
        ours = _over_seeds(ROOT, chosen, f"refinement.minibatches={lengths}")
        if ours["error"] <= theirs["error"]:
            break
    speedups = {key: round(theirs[key] / ours[key], 1) for key in ("seconds", "with_verdict")}
    return {
        "its_chosen_config": {"release": theirs, "ours": ours, "minibatches": lengths, "speedup": speedups},
        "searches": {"release": searched, "ours": _train(ROOT, settings, folder / "our_search.h5")},
    }


def measure(out: Path) -> dict[str, Any]:
    release = _checked_out(out / "training" / RELEASE)
    return side_by_side(
        lambda name: _compare(release, out / "training" / name, release / PROBLEMS[name]), list(PROBLEMS)
    )
