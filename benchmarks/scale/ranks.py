"""The automatic closure on 1, 2 and 64 real ranks, against the model of its time; and that model on more ranks."""

import json
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.config.schema import Config
from qmcl_mpi.fit.recipe import candidates_for_system
from qmcl_mpi.io.reader import Source
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.cost import Load
from qmcl_mpi.parallel.ledger import ledger
from qmcl_mpi.planning.needs import Allocation
from qmcl_mpi.planning.plan import plan_job
from qmcl_mpi.planning.table import efficiency, seconds_lost, seconds_on

from ..common import ROOT, config, launch, remembered, side_by_side

NAME, CROWD = "swe_auto", 64
WHOLE_RUNS: dict[str, tuple[Path, dict[str, Any]]] = {
    NAME: (ROOT / "configs" / f"{NAME}.toml", {}),
    "fronts": (Path(__file__).with_name("fronts.toml"), {"training.initial": list(range(1, 101))}),  # 10⁷ samples
}
MODELLED = {"swe_auto": (2, 16, 64), "swe_cluster_auto": (64, 256, 1024)}


def _seconds_of_run(name: str, folder: Path, *launcher: str) -> float:
    """With the start of MPI and of Python, and with the report."""
    path, changes = WHOLE_RUNS[name]
    settings = [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]
    command = [sys.executable, "-m", "qmcl_mpi", "run", path, "--out", folder, *settings]
    start = time.perf_counter()
    subprocess.run([*launcher, *command], stdout=sys.stderr, check=True)
    return round(time.perf_counter() - start, 1)


def _training_loads(settings: Config, ranks: int) -> list[Load]:
    """Training generates its own validation data, so those runs count too."""
    _, plans = plan_job(settings, Allocation(ranks, min(ranks, CROWD), memory=2**31))
    return [load for plan in plans if plan.stage == "refine" or "validation" in plan.layout for load in plan.loads]


def _whole_run(name: str, folder: Path, ranks: int) -> dict[str, Any]:
    seconds = _seconds_of_run(name, folder, "mpiexec", "-n", str(ranks))
    stages = json.loads((folder / "metrics.json").read_text())["seconds"]
    modelled = seconds_on(_training_loads(qmcl_mpi.load_config(*WHOLE_RUNS[name]), ranks), ranks)
    return {"seconds": seconds, "stages": stages, "train_modelled": round(modelled, 1)}


def _two_jobs_at_once(name: str, folder: Path) -> float:
    """Their mean seconds. They share nothing but the machine, so no program could gain more from its second core."""
    return statistics.mean(side_by_side(partial(_seconds_of_run, name), (folder / "left", folder / "right")).values())


def _on_one_and_two(name: str, folder: Path) -> dict[str, Any]:
    one, two = (remembered(folder / f"{n}.json", partial(_whole_run, name, folder / str(n), n)) for n in (1, 2))
    at_once = remembered(folder / "at_once.json", partial(_two_jobs_at_once, name, folder))
    speedups = {"speedup": one["seconds"] / two["seconds"], "of_two_separate_jobs": 2 * one["seconds"] / at_once}
    return {"1": one, "2": two} | {key: round(value, 2) for key, value in speedups.items()}


def counted(comm: Communicator, training: str, out: str) -> list[dict[str, float]]:
    """The ledger of every rank."""
    qmcl_mpi.train(config(NAME), training, out)
    return comm.gather(dict(ledger))


def _balance(ledgers: list[dict[str, float]]) -> dict[str, Any]:
    """The busiest rank's work over the mean. For the total, a cell's step counts with the flops of its closure."""
    settings = config(NAME)
    system = settings.system.load()
    spec = candidates_for_system(settings, settings.domain(system), system)[0].spec
    kinds = ("flops", "validated_cells", "linearised_cells")
    counts = np.array([[own.get(kind, 0) for kind in kinds] for own in ledgers], float)
    per_cell = spec.site_flops * spec.stencil.views
    work = dict(zip(kinds, counts.T, strict=True)) | {"all": counts @ [1, per_cell, per_cell]}
    return {kind: round(own.max() / own.mean(), 2) for kind, own in work.items()}


def _are_the_same(*models: Path) -> bool:
    found = []
    for model in models:
        with Source(model) as source:
            found.append(source.json("checksums"))
    return all(own == found[0] for own in found)


def _modelled(name: str) -> dict[str, Any]:
    loads = _training_loads(config(name), CROWD)
    found: dict[str, Any] = {"seconds_on_one": round(seconds_on(loads, 1))}
    for ranks in MODELLED[name]:
        found[str(ranks)] = {
            "seconds": round(seconds_on(loads, ranks)),
            "efficiency": round(efficiency(loads, ranks), 2),
            "lost": {part: round(seconds, 1) for part, seconds in seconds_lost(loads, ranks).most_common()},
        }
    return found


def measure(out: Path) -> dict[str, Any]:
    whole_runs = {name: _on_one_and_two(name, out / "ranks" / name) for name in WHOLE_RUNS}
    folder = out / "ranks" / NAME
    models = [folder / str(ranks) / "model.h5" for ranks in (1, 2, CROWD)]
    crowded = partial(launch, counted, folder / "1" / "training.h5", models[-1], ranks=CROWD)
    return {
        "whole_run": whole_runs,
        "busiest_over_mean": _balance(remembered(folder / f"{CROWD}.json", crowded)),
        "same_model": _are_the_same(*models),
        "modelled_training": {name: _modelled(name) for name in MODELLED},
    }
