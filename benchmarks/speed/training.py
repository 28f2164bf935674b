"""The time to a validation error, on one rank, against the release that trained in NumPy. It needs the git history."""

import compileall
import os
import re
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.stages.predict import read_summary

from ..common import ROOT, remembered, side_by_side

RELEASE = "61ff09b"
PROBLEMS = {"1D": "configs/swe_auto.toml", "2D": "examples/gallery/kpp.toml"}  # as the release has them
LENGTHS = (0.5, 0.75, 1, 1.5)  # of our rounds, over the release's
# A seed moves the error by some 15%, so a few cannot rank the lengths. The search has 0, and its winner was lucky.
SEEDS = range(1, 9)
VALIDATED = re.compile(r"  .*: (\d[\d.e-]*)\n")  # a candidate's line, with its error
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


def _train(source: Path, config: Path, model: Path, *changes: str) -> dict[str, Any]:
    """Its validation error; the seconds until it had that, and until the verdict's runs were over too."""
    folder = model.parent
    changes = f"validation.file={folder / 'validation.h5'}", "validation.initial=[]", *changes
    files = "--data", folder / "training.h5", "--out", model, "--overwrite"
    model.unlink(missing_ok=True)
    lines = _lines(source, "train", config, *files, *(word for change in changes for word in ("--set", change)))
    error = read_summary(model)["verdict"]["errors"]["qmcl"]
    tried = [(seconds, float(found[1])) for seconds, line in lines if (found := VALIDATED.fullmatch(line))]
    return {"error": error, "seconds": tried[-1][0], "with_verdict": lines[-1][0], "candidates": tried}


def _geometric_means(runs: list[dict[str, Any]]) -> dict[str, float]:
    keys = "error", "seconds", "with_verdict"
    return {key: float(f"{statistics.geometric_mean(run[key] for run in runs):.3g}") for key in keys}


def _on_one_config(release: Path, config: Path) -> dict[str, Any]:
    """The release, and ours at several lengths, take turns. The shortest of ours that errs no more counts."""
    model, minibatches = config.with_name("model.h5"), qmcl_mpi.load_config(config).refinement.minibatches
    their_runs, our_runs = [], {share: [] for share in LENGTHS}
    for seed in SEEDS:
        their_runs.append(_train(release, config, model, f"training.seed={seed}"))
        for share, runs in our_runs.items():
            lengths = [round(share * own) for own in minibatches]
            runs.append(_train(ROOT, config, model, f"training.seed={seed}", f"refinement.minibatches={lengths}"))
    theirs, ours = _geometric_means(their_runs), {share: _geometric_means(runs) for share, runs in our_runs.items()}
    as_good = next((own for own in ours.values() if own["error"] <= theirs["error"]), None)
    speedup = as_good and {key: round(theirs[key] / as_good[key], 1) for key in ("seconds", "with_verdict")}
    return {"release": theirs, "ours": ours, "speedup": speedup}


def _seconds_to(error: float, search: dict[str, Any]) -> float | None:
    return next((seconds for seconds, own in search["candidates"] if own <= error), None)


def _compare(release: Path, folder: Path, settings: Path) -> dict[str, Any]:
    """Both search, and then both train the config that the release has chosen."""
    for split in ("training", "validation"):
        _lines(release, "generate", settings, "--split", split, "--out", folder / f"{split}.h5")
    searches = {
        name: remembered(folder / f"{name}.json", partial(_train, source, settings, folder / f"{name}.h5"))
        for name, source in (("release", release), ("ours", ROOT))
    }
    their_best = min(error for _, error in searches["release"]["candidates"])
    return {
        "searches": {
            name: _geometric_means([own]) | {"seconds_to_the_releases_best": _seconds_to(their_best, own)}
            for name, own in searches.items()
        },
        "its_chosen_config": _on_one_config(release, folder / "release.chosen.toml"),
    }


def measure(out: Path) -> dict[str, Any]:
    release = _checked_out(out / "training" / RELEASE)
    for source in (release, ROOT):
        compileall.compile_dir(source / "qmcl_mpi", quiet=1)  # as an installation does
    return side_by_side(
        lambda name: _compare(release, out / "training" / name, release / PROBLEMS[name]), list(PROBLEMS)
    )
