"""Error against cost on ten unseen shallow-water trajectories, on one core."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.parallel.team import Team
from qmcl_mpi.systems.coarsening import block_mean

from .common import config, data, launch, model, panels
from .rivals import Rivals
from .stepping import ClosedRun, coarse_solver, errors, fields, refined, rollout, scores


def _row(step: Callable[[Array], Array], truth: Array, steps: int = 600) -> dict[str, Any]:
    times = []

    def clocked(state: Array) -> Array:
        start = time.perf_counter()
        state = step(state)
        times.append(time.perf_counter() - start)
        return state

    found = scores(rollout(clocked, truth[:, :, 0], steps), truth)
    # The median over runs of ten steps, which is the paper's conditioning cycle.
    return found | {"ms": float(f"{1e3 * np.median(np.reshape(times, (-1, 10)).mean(axis=1)):.3g}")}


def table(team: Team, folder: str) -> dict[str, Any]:
    out, settings = Path(folder), config("swe_accurate")
    truth, validation = (fields(data(out, settings, split), settings) for split in ("test", "validation"))
    rows = {
        name: _row(coarse_solver(settings, muscl).step, truth)
        for name, muscl in (("no closure", False), ("MUSCL", True))
    }
    finest = refined(settings, 20, 20)
    x = finest.fine.geometry.grid.centres(0)
    start = np.stack([finest.fine.system.initial(delta, x) for delta in settings.test.initial], axis=1)
    start = finest.advance(start, settings.spin_up("test"))
    for factor in (2, 4, 10, 20):
        # A finer grid starts from its own averages of the fine state, so it knows more than a closure.
        grids, held = refined(settings, factor, factor), [block_mean(start, 20 // factor, [2])]

        def step(_: Array, grids: Any = grids, held: list[Array] = held) -> Array:
            held[0] = grids.advance(held[0], grids.substeps)
            return grids.coarsen(held[0])

        rows["fine solver" if factor == 20 else f"{factor}× finer"] = _row(step, truth)
    for name, steps in (("swe_paper", 120), ("swe_fast", 600), ("swe_accurate", 600)):
        run = ClosedRun(team, model(out, config(name)), truth[:, :, 0])
        rows[name] = _row(lambda _, run=run: run.advance(1), truth, steps)
    rivals = Rivals(model(out, settings), data(out, settings, "training"))
    rows["linear regression"] = _row(rivals.step, truth)
    families = {
        "network": rivals.networks((64, 64, 64), ("tanh", "relu"), 240),
        "kernel ridge": rivals.kernel_ridges(2048),
    }
    for name, candidates in families.items():
        chosen = rivals.choose(
            candidates, lambda: errors(rollout(rivals.step, validation[:, :, 0], 240), validation, 240).mean()
        )
        rows[name] = _row(rivals.step, truth) | {"chosen": chosen}
    return rows


def measure(out: Path) -> dict[str, Any]:
    rows = launch(table, out)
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
            axis.annotate(name, (row["ms"], row["mean_120"]), xytext=(6, 3), textcoords="offset points", color=colour)
    axis.axvline(rows["fine solver"]["ms"], color="black", ls=":", label="cost of the fine solver")
    axis.set(xlabel="ms per coarse step of ten trajectories, on one core", ylabel="mean error over 120 steps")
    axis.set_xlim(right=4 * axis.get_xlim()[1])
    axis.legend(loc="lower right")
    figure.savefig(out / "accuracy.png")
