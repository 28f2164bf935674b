"""What memory buys where a slow variable is hidden, over three seeds.

A seed changes the training trajectories and every random choice. Each rival takes the best of a few settings on our
validation trajectories, and all meet the same test trajectories after the same warm-up.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.choices import BANDWIDTH
from qmcl_mpi.config.schema import Config
from qmcl_mpi.domain.estimate import Remembering
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_model
from qmcl_mpi.solvers.stepper import Run
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.rollouts import validation_settings
from qmcl_mpi.verdict.forecasts import ClosureMaker, model_closure

from ..common import config, data, launch, model, panels, remembered
from ..rivals.network import best_rival
from ..rivals.remembering import DelayFit, RecurrentFit
from ..stepping import coarse_solver, fields

SEEDS = (0, 1, 2)
BINS = 48
LEADS = 4  # the forecasts go on for so many times the lead that is reported


@dataclass(frozen=True)
class Case:
    lead: int  # steps; fixed before any test trajectory was run
    test_steps: int  # of each test trajectory, which also give the true distribution
    starts: int
    long_steps: int
    long_runs: int


CASES = {
    "lorenz63": Case(lead=100, test_steps=8000, starts=256, long_steps=100_000, long_runs=8),
    "lorenz96_slow": Case(lead=25, test_steps=6000, starts=256, long_steps=100_000, long_runs=4),
    "ginzburg_landau": Case(lead=20, test_steps=2000, starts=64, long_steps=100_000, long_runs=1),
    "excitable": Case(lead=40, test_steps=500, starts=8, long_steps=10_000, long_runs=1),
}
RIVALS = {
    "no delays": (DelayFit, [{"basis.delays": 1}]),
    "regression on delays": (DelayFit, [{"basis.delays": delays} for delays in (3, 9, 33)]),
    "recurrent network": (RecurrentFit, [{BANDWIDTH: factor} for factor in (4.0, 8.0, 16.0)]),  # its learning rate
}
OURS = {"memory": "auto", "memoryless": False}
COLOURS = {
    "memory": "#d55e00",
    "memoryless": "#999999",
    "regression on delays": "#0072b2",
    "recurrent network": "#009e73",
}


def seeded(out: Path, name: str, seed: int) -> Config:
    """The shipped config with other training trajectories, and its validation trajectories in a file."""
    base = config(name)
    settings = base.changed({"training.seed": seed, "training.initial": [i + 10 * seed for i in base.training.initial]})
    if base.closure.method == "spectral":
        return settings
    return settings.changed({"validation.file": str(data(out, validation_settings(base), "validation"))})


def test_states(out: Path, name: str, steps: int) -> Array:
    """(field, trajectory, time, *cells)."""
    settings = config(name, {"forecast.steps": steps})
    return fields(data(out, settings, "test"), settings)


def stretches(states: Array, times: int, count: int) -> Array:
    """About ``count`` stretches of so many ``times``, spread evenly over all trajectories."""
    firsts = np.linspace(0, states.shape[2] - times, max(1, count // states.shape[1])).astype(int)
    return np.concatenate([states[:, :, first : first + times] for first in firsts], axis=1)


def warmed_up(settings: Config, maker: ClosureMaker, truth: Array) -> Run:
    """A run from the last time of ``truth``, whose earlier ones are its warm-up."""
    solver = coarse_solver(settings)
    closure = maker(solver, range(truth.shape[1]))
    if isinstance(closure, Remembering) and closure.remembers:
        for earlier in range(truth.shape[2] - 1):
            closure.warm_up(truth[:, :, earlier])
    return Run(solver, truth[:, :, -1], closure)


def _errors(settings: Config, maker: ClosureMaker, states: Array, case: Case) -> list[float]:
    """At each lead: the RMS error over all starts and cells, over the field's deviation; the mean over the fields."""
    warm_up = settings.forecast.warm_up
    truth = stretches(states, warm_up + LEADS * case.lead + 1, case.starts)
    run, deviation, found = warmed_up(settings, maker, truth[:, :, : warm_up + 1]), _by_field(states).std(axis=1), []
    for later in range(warm_up + 1, truth.shape[2]):
        run.step()
        found.append(float(np.mean(np.sqrt((_by_field(run.state - truth[:, :, later]) ** 2).mean(axis=1)) / deviation)))
    return found


def _by_field(values: Array) -> Array:
    return values.reshape(len(values), -1)


def _distance(own: Array, true: Array) -> float:
    """The total variation distance of the distributions, as `qmcl evaluate` bins them; the mean over the fields."""
    distances = []
    for values, reference in zip(_by_field(own), _by_field(true), strict=True):
        margin = 0.2 * np.ptp(reference)
        edges = np.linspace(reference.min() - margin, reference.max() + margin, BINS + 1)
        first, second = (np.histogram(np.clip(x, edges[0], edges[-1]), edges)[0] / x.size for x in (values, reference))
        distances.append(abs(first - second).sum() / 2)
    return float(np.mean(distances))


def _long_run(settings: Config, maker: ClosureMaker, states: Array, case: Case) -> dict[str, Any]:
    run = warmed_up(settings, maker, states[:, : case.long_runs, : settings.forecast.warm_up + 1])
    kept, faded, bound, start = [], 0.0, 100 * abs(states).max(), time.process_time()
    for step in range(case.long_steps):
        distrust = run.step().estimate.distrust
        if step % 5 == 0:
            if not abs(run.state).max() < bound:
                return {"blow_up": step}
            kept.append(run.state)
            faded += float(np.mean(distrust))
    return {
        "blow_up": None,
        "distribution": _distance(np.stack(kept, axis=1), states),
        "faded": faded / len(kept),
        "ms_per_step": 1000 * (time.process_time() - start) / case.long_steps,
    }


def _rival(_: Communicator, out: Path, settings: Config, method: str) -> tuple[ClosureMaker, dict[str, Any]]:
    start = time.monotonic()
    training = data(out, settings, "training")
    closure, chosen = best_rival(settings.changed({"closure.memory": True}), training, *RIVALS[method])
    return closure, {"train_seconds": time.monotonic() - start, "chosen": chosen}


def _ours(comm: Communicator, out: Path, settings: Config, method: str) -> tuple[ClosureMaker, dict[str, Any]]:
    path = model(out, settings.changed({"closure.memory": OURS[method]}))
    opened, summary = open_model(comm, path), read_summary(path)
    facts = {"train_seconds": summary["seconds"], "chosen": summary["chosen"], "verdict": summary["verdict"]["text"]}
    return model_closure(opened.model, opened.config.forecast), facts


def one(comm: Communicator, folder: str, name: str, seed: int, method: str) -> dict[str, Any]:
    out, case = Path(folder), CASES[name]
    settings, states = seeded(out, name, seed), test_states(out, name, case.test_steps)
    maker, facts = (_ours if method in OURS else _rival)(comm, out, settings, method)
    with np.errstate(all="ignore"):
        return facts | {"errors": _errors(settings, maker, states, case)} | _long_run(settings, maker, states, case)


def prepare(_: Communicator, folder: str, name: str) -> float:
    """Generate all data; returns the distance between the two halves of the test trajectories, which is chance."""
    out = Path(folder)
    for seed in SEEDS:
        data(out, seeded(out, name, seed), "training")
    return _distance(*np.split(test_states(out, name, CASES[name].test_steps), 2, axis=1))


def shallow_water(_: Communicator, folder: str, memory: Any) -> dict[str, Any]:
    """The paper's problem, where memory should not pay."""
    settings = config("swe_auto", {"closure.memory": memory, "forecast.warm_up": 20})
    metrics = qmcl_mpi.run(settings, Path(folder) / "memory" / f"swe_{memory}", quiet=True)
    training = metrics["training"]
    return {"error": metrics["errors"]["qmcl"]["mean"], "seconds": training["seconds"], "verdict": training["verdict"]}


def digest(values: list[Any]) -> str:
    known = [value for value in values if value is not None and np.isfinite(value)]
    if len(known) < len(values):
        return f"failed in {len(values) - len(known)} of {len(values)}"
    return f"{np.mean(known):.3g} ± {np.std(known, ddof=1):.1g}"


def _table(runs: dict[str, list[dict[str, Any]]], case: Case) -> dict[str, Any]:
    at_lead = {method: [run["errors"][case.lead - 1] for run in own] for method, own in runs.items()}
    best_memoryless = np.fmin(at_lead["memoryless"], at_lead["no delays"])
    rows: dict[str, Any] = {"gain_by_seed": np.round(best_memoryless / at_lead["memory"], 2).tolist()}
    for method, own in runs.items():
        rows[method] = {"error": digest(at_lead[method]), "blow_ups": sum(run["blow_up"] is not None for run in own)}
        rows[method]["later_error"] = digest([run["errors"][-1] for run in own])
        for key in ("distribution", "faded", "ms_per_step", "train_seconds"):
            rows[method][key] = digest([run.get(key) for run in own])
    return rows


def measure(out: Path) -> dict[str, Any]:
    """Two measurements run at a time, each on one core."""

    def kept(work: Any, *arguments: Any) -> Any:
        path = out / "memory" / ("-".join(map(str, (work.__name__, *arguments))).replace(" ", "_") + ".json")
        return remembered(path, lambda: launch(work, out, *arguments, in_numpy=True))

    with ThreadPoolExecutor(2) as pool:
        chance = dict(zip(CASES, pool.map(lambda name: kept(prepare, name), CASES), strict=True))
        jobs = [(name, seed, method) for seed in SEEDS for method in (*OURS, *RIVALS) for name in CASES]
        found = dict(zip(jobs, pool.map(lambda job: kept(one, *job), jobs), strict=True))
        water = dict(zip(OURS, pool.map(lambda memory: kept(shallow_water, memory), OURS.values()), strict=True))
    runs = {name: {m: [found[name, seed, m] for seed in SEEDS] for m in (*OURS, *RIVALS)} for name in CASES}
    plot(runs, out)
    tables = {name: _table(runs[name], case) | {"distribution_by_chance": chance[name]} for name, case in CASES.items()}
    return tables | {"shallow water": water}


def plot(runs: dict[str, dict[str, list[dict[str, Any]]]], out: Path) -> None:
    figure, axes = panels(len(runs), width=2.9, height=3.2)
    for axis, (name, own) in zip(axes, runs.items(), strict=True):
        for method, colour in COLOURS.items():
            errors = np.array([run["errors"] for run in own[method]])
            steps = 1 + np.arange(errors.shape[1])
            axis.semilogy(steps, np.median(errors, axis=0), color=colour, label=method)
            axis.fill_between(steps, errors.min(axis=0), errors.max(axis=0), color=colour, alpha=0.15, lw=0)
        axis.axvline(CASES[name].lead, color="black", lw=0.6, ls=":")
        axis.set(title=name, xlabel="lead in steps", ylim=(1e-3, 2))
    axes[0].set_ylabel("error")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncol=len(COLOURS), frameon=False)
    figure.savefig(out / "memory.png")
