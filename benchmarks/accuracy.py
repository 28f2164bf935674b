"""Error against cost on ten unseen shallow-water trajectories, on one core."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.coarsening import block_mean

from .common import config, data, launch, median, model, panels, timed
from .rivals import Rivals
from .stepping import ClosedRun, coarse_solver, errors, fields, refined, rollout, scores

Step = Callable[[Array], Array]


def _costs(steppers: dict[str, Step], start: Array) -> dict[str, float]:
    """Milliseconds per step. The methods take turns, in runs of ten steps: the paper's conditioning cycle."""
    seconds: dict[str, list[float]] = {name: [] for name in steppers}
    for _ in range(5):
        for name, step in steppers.items():
            seconds[name].append(timed(Communicator(), lambda step=step: rollout(step, start, 10)))
    return {name: median(100 * np.array(values)) for name, values in seconds.items()}


def table(comm: Communicator, folder: str) -> dict[str, Any]:
    out, settings = Path(folder), config("swe_accurate")
    truth, validation = (fields(data(out, settings, split), settings) for split in ("test", "validation"))
    steppers: dict[str, Step] = {
        "no closure": coarse_solver(settings).step,
        "MUSCL": coarse_solver(settings, True).step,
    }
    finest = refined(settings, 20, 20)
    x = finest.fine.domain.grid.centres(0)
    start = np.stack([finest.fine.system.initial(delta, x) for delta in settings.test.initial], axis=1)
    start = finest.advance(start, settings.spin_up("test"))
    for factor in (2, 4, 10, 20):
        # A finer grid starts from its own averages of the fine state, so it knows more than a closure.
        grids, held = refined(settings, factor, factor), [block_mean(start, 20 // factor, [2])]

        def step(_: Array, grids: Any = grids, held: list[Array] = held) -> Array:
            held[0] = grids.advance(held[0], grids.substeps)
            return grids.coarsen(held[0])

        steppers["fine solver" if factor == 20 else f"{factor}× finer"] = step
    for name in ("swe_paper", "swe_fast", "swe_accurate"):
        run = ClosedRun(comm, model(out, config(name)), truth[:, :, 0])
        steppers[name] = lambda _, run=run: run.advance(1)
    linear, network, ridge = (Rivals(model(out, settings), data(out, settings, "training")) for _ in range(3))

    def validate(rival: Rivals) -> float:
        return errors(rollout(rival.step, validation[:, :, 0], 600), validation, 600).mean()

    chosen = {
        "network": network.choose(network.networks((64, 64, 64), ("tanh", "relu"), 240), lambda: validate(network)),
        "kernel ridge": ridge.choose(ridge.kernel_ridges(2048), lambda: validate(ridge)),
    }
    steppers |= {"linear regression": linear.step, "network": network.step, "kernel ridge": ridge.step}
    rows: dict[str, Any] = {
        name: scores(rollout(step, truth[:, :, 0], 120 if name == "swe_paper" else 600), truth)
        for name, step in steppers.items()
    }
    for name, cost in _costs(steppers, truth[:, :, 0]).items():
        rows[name] |= {"ms": cost} | ({"chosen": chosen[name]} if name in chosen else {})
    return rows


def measure(out: Path) -> dict[str, Any]:
    rows = launch(table, out, in_numpy=True)
    plot(rows, out)
    return rows


def plot(rows: dict[str, Any], out: Path) -> None:
    figure, axis = panels(width=7.5, height=4.6)
    plain = ["no closure", "2× finer", "4× finer", "10× finer"]
    axis.loglog([rows[name]["ms"] for name in plain], [rows[name]["mean_120"] for name in plain], color="grey")
    for name, row in rows.items():
        if name != "fine solver" and row["mean_120"]:
            colour = "grey" if name in plain else "#d55e00" if name.startswith("swe") else "#0072b2"
            axis.plot(row["ms"], row["mean_120"], "o", color=colour)
            left = name in ("2× finer", "10× finer", "MUSCL", "swe_accurate", "swe_paper")
            place = {"xytext": (-6, -9), "ha": "right"} if left else {"xytext": (6, 3)}
            axis.annotate(name, (row["ms"], row["mean_120"]), textcoords="offset points", color=colour, **place)
    axis.axvline(rows["fine solver"]["ms"], color="black", ls=":", label="cost of the fine solver")
    axis.set(xlabel="ms per coarse step of ten trajectories, on one core", ylabel="mean error over 120 steps")
    axis.margins(0.12)
    axis.legend(loc="lower right")
    figure.savefig(out / "accuracy.png")
