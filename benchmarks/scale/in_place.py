"""What a step of training costs inside a running solver: time, RAM and messages. From those, a model of many ranks."""

import math
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.ledger import ledger
from qmcl_mpi.parallel.partition import share

from ..common import launch

TIME_STEP = 0.002
LATENCY, BANDWIDTH = 5e-6, 1e9  # assumed: seconds for each message or hop, and bytes a second for each rank
MINIBATCHES = {2: (20, 60), 3: (5, 7)}  # between which the steps are timed, by the number of dimensions


def _config(cells: list[int], path: str) -> dict[str, Any]:
    grid = {"cells": cells, "domain": [0, 1], "time_step": TIME_STEP}
    return {"system": {"fields": ["u", "v"]}, "grid": grid, "training": {"file": path}}


def _waves(cells: list[int], now: float) -> Array:
    """(field, *cells): the truth, which drifts along x."""
    x, *others = np.meshgrid(*(np.arange(count) / count for count in cells), indexing="ij", sparse=True)
    across = sum(np.sin(2 * np.pi * (k + 1) * y) for k, y in enumerate(others))
    return np.array([np.sin(2 * np.pi * k * (x - now) + across) for k in (2, 3)])


def record(_: Communicator, cells: list[int], snapshots: int, path: str) -> None:
    with qmcl_mpi.Recorder(_config(cells, path), path, snapshots, overwrite=True) as recorder:
        for step in range(snapshots):
            recorder.record(_waves(cells, step * TIME_STEP))


def train(comm: Communicator, cells: list[int], path: str) -> dict[str, float]:
    """Means over the steps of some whole minibatches. The solver is upwind along x, and ranks cut the last axis."""
    from qmcl_mpi.in_place.replay import ReplayLoss

    part = share(cells[-1], comm.size, comm.rank)
    state = _waves(cells, 0.0)[..., part]
    box = {"start": [0] * (len(cells) - 1) + [part.start], "shape": state.shape[1:]}
    spent = {"steps": 0.0, "seconds": 0.0}
    marks = []
    minibatch = ReplayLoss.minibatch

    def marked(*arguments: Any) -> Any:
        marks.append(spent | ledger)
        return minibatch(*arguments)

    ReplayLoss.minibatch = marked
    first, last = MINIBATCHES[len(cells)]
    out = comm.on_root(lambda: tempfile.mkdtemp(dir=Path(path).parent))
    with qmcl_mpi.Trainer(_config(cells, path), out, quiet=True, **box) as trainer:
        while len(marks) <= last:
            started = time.process_time()
            tendency = trainer.tendency(state)
            spent["seconds"] += time.process_time() - started
            spent["steps"] += 1
            state = state + TIME_STEP * (cells[0] * (np.roll(state, 1, 1) - state) + tendency)
        closure = minibatch_closure(trainer)
        started = time.process_time()
        for _ in range(last - first):
            closure(state)
        evaluation = (time.process_time() - started) / (last - first)
    steps = marks[last]["steps"] - marks[first]["steps"]
    per_step = {name: (value - marks[first].get(name, 0)) / steps for name, value in marks[last].items()}
    return per_step | {"evaluation": evaluation, "mib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def minibatch_closure(trainer: Any) -> Any:
    """A closure of the size that is in training, with a `Closure`'s precision and halo exchange."""
    from qmcl_mpi.in_place.head import ClosureInLoop, Head

    session = trainer._session
    head = Head(session._candidate, session._cells, session._sample, np.ones(2))
    closure = ClosureInLoop(head.model(), session._candidate, session._cells)
    return lambda state: closure(session._cells.padded(state))


def _efficiency(alone: dict[str, float], counts: dict[str, float], ndim: int, ranks: int) -> float:
    """Modelled, for a box of the same size on each rank. The ``counts`` are those of a grid cut along one axis."""
    halos = ndim * (counts["messages"] * LATENCY + counts["message_bytes"] / BANDWIDTH)
    collectives = math.log2(ranks) * (counts["collectives"] * LATENCY + counts["collective_bytes"] / BANDWIDTH)
    return alone["seconds"] / (alone["seconds"] + halos + collectives)


def measure(out: Path) -> dict[str, Any]:
    folder = out / "in_place"
    folder.mkdir(exist_ok=True)

    def case(cells: list[int], snapshots: int, ranks: int = 1) -> dict[str, float]:
        launch(record, cells, snapshots, folder / "truth.h5")
        found = launch(train, cells, folder / "truth.h5", ranks=ranks)
        return dict(found, over_evaluation=found["seconds"] / found["evaluation"])

    results = {"64²": case([64, 64], 200), "64², a truth 20 times as long": case([64, 64], 4000)}
    results |= {f"64² on each of {ranks} ranks": case([64, 64 * ranks], 200, ranks) for ranks in (2, 4)}
    results["64³"] = case([64, 64, 64], 40)
    modelled = {ranks: _efficiency(results["64²"], results["64² on each of 4 ranks"], 2, ranks) for ranks in (64, 1024)}
    return results | {"modelled efficiency, 64² on each rank": modelled}
