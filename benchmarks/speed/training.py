"""The time to a validation error, on one rank, against the release that trained in NumPy. It needs the git history."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import qmcl_mpi

from ..common import ROOT, remembered, side_by_side

RELEASE = "61ff09b"
PROBLEMS = {"1D": "configs/swe_auto.toml", "2D": "examples/gallery/kpp.toml"}  # as the release has them
LENGTHS = (0.5, 0.75, 1, 1.5, 2, 3, 4)  # of our rounds, over the release's
ONE_THREAD = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1") | {"PYTHONPATH": "."}


def _checked_out(folder: Path) -> Path:
    if not folder.exists():
        folder.mkdir(parents=True)
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
    subprocess.run([sys.executable, "qmcl_mpi/native/build.py", "--if-outdated"], cwd=folder, check=True)
    return folder


def _lines(source: Path, *arguments: Any) -> Iterator[tuple[float, str]]:
    """What `qmcl` of that source says, each line with its seconds since the start."""
    start, command = time.perf_counter(), [sys.executable, "-m", "qmcl_mpi", *map(str, arguments)]
    with subprocess.Popen(command, cwd=source, env=ONE_THREAD, stdout=subprocess.PIPE, text=True) as job:
        try:
            yield from ((round(time.perf_counter() - start, 1), line) for line in job.stdout)
        except GeneratorExit:
            job.kill()
            raise
    if job.returncode:
        raise RuntimeError(f"{command} ended with status {job.returncode}")


def _to_the_verdict(lines: Iterator[tuple[float, str]], model: Path) -> dict[str, float]:
    from qmcl_mpi.stages.predict import read_summary

    return {"seconds": list(lines)[-1][0], "error": read_summary(model)["verdict"]["errors"]["qmcl"]}


def _compare(release: Path, folder: Path, settings: Path) -> dict[str, Any]:
    for split in ("training", "validation"):
        list(_lines(release, "generate", settings, "--split", split, "--out", folder / f"{split}.h5"))

    def training(source: Path, config: Path, name: str, *changes: str) -> Iterator[tuple[float, str]]:
        changes = f"validation.file={folder / 'validation.h5'}", "validation.initial=[]", *changes
        files = "--data", folder / "training.h5", "--out", folder / f"{name}.h5", "--overwrite"
        (folder / f"{name}.h5").unlink(missing_ok=True)
        return _lines(source, "train", config, *files, *(word for change in changes for word in ("--set", change)))

    def whole(source: Path, config: Path, name: str, *changes: str) -> dict[str, float]:
        return _to_the_verdict(training(source, config, name, *changes), folder / f"{name}.h5")

    searched = remembered(folder / "search.json", lambda: whole(release, settings, "search"))
    chosen = folder / "search.chosen.toml"
    theirs = remembered(folder / "chosen.json", lambda: whole(release, chosen, "chosen"))
    for share in LENGTHS:
        lengths = [round(share * own) for own in qmcl_mpi.load_config(chosen).refinement.minibatches]
        ours = whole(ROOT, chosen, "ours", f"refinement.minibatches={lengths}") | {"minibatches": lengths}
        if ours["error"] <= theirs["error"]:
            break
    with closing(training(ROOT, settings, "our_search")) as lines:
        errors = ((seconds, re.fullmatch(r"  .*: ([\d.e-]+)\n", line)) for seconds, line in lines)
        reached = next((seconds for seconds, found in errors if found and float(found[1]) <= searched["error"]), None)
    return {
        "its_chosen_config": {
            "release": theirs,
            "ours": ours,
            "speedup": round(theirs["seconds"] / ours["seconds"], 1),
        },
        "searches": {"release": searched, "ours_has_that_error_after": reached},
    }


def measure(out: Path) -> dict[str, Any]:
    release = _checked_out(out / "training" / RELEASE)
    return side_by_side(
        lambda name: _compare(release, out / "training" / name, release / PROBLEMS[name]), list(PROBLEMS)
    )
