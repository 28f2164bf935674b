"""Whether ensembles are honest on both Lorenz 96 cases, and how they compare with the usual stochastic closure.

That is a cubic in the cell's own value plus autoregressive noise (Wilks, 2005; Arnold, Moroz and Palmer, 2013).
Its noise starts from the true residual of the warm-up's last step, and its size and persistence are chosen by
CRPS on the validation trajectories.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.config.schema import Config
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.model.noise import Noise
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.report.ensembles import crps
from qmcl_mpi.runtime.inputs import open_model
from qmcl_mpi.solvers.stepper import Run
from qmcl_mpi.verdict.forecasts import model_closure

from ..common import config, data, launch, model, remembered
from ..stepping import coarse_solver, fields
from .memory import CASES, SEEDS, digest, seeded, stretches, test_states, warmed_up

TEST_STEPS = {"lorenz96": 2000, "lorenz96_slow": CASES["lorenz96_slow"].test_steps}
LEADS = (10, 50, 100)  # steps of 0.01
MEMBERS, STARTS, WARM_UP = 16, 192, 100
Starter = Callable[[Array], Run]  # from the states of the warm-up and the start


class Cubic:
    def __init__(self, coefficients: Array, deviation: float, persistence: float, seed: int) -> None:
        self._coefficients, self._deviation, self._persistence = coefficients, deviation, persistence
        self._rng = np.random.default_rng(seed)

    def start(self, settings: Config, history: Array) -> Run:
        solver, before, now = coarse_solver(settings), history[:, :, -2], history[:, :, -1]
        self._residual = np.zeros_like(now)
        for _ in range(4):  # to the term that made the last true step
            terms = np.polyval(self._coefficients, before) + self._residual
            reached = solver.closed_step(before, Estimate(terms), limit=False)[0]
            self._residual += (now - reached) / solver.domain.time_step
        return Run(solver, now, self)

    def evaluate(self, state: Array) -> Estimate:
        fresh = self._deviation * np.sqrt(1 - self._persistence**2) * self._rng.standard_normal(state.shape)
        self._residual = self._persistence * self._residual + fresh
        return Estimate(np.polyval(self._coefficients, state) + self._residual)


def _scores(start: Starter, states: Array, starts: int) -> dict[str, list[float]]:
    """At each lead; CRPS is in units of the field's deviation."""
    truth = stretches(states, WARM_UP + max(LEADS) + 1, starts)
    run = start(np.repeat(truth[:, :, : WARM_UP + 1], MEMBERS, axis=1))
    found: dict[str, list[float]] = {"spread_over_error": [], "crps": []}
    for step in range(1, max(LEADS) + 1):
        run.step()
        if step in LEADS:
            true = truth[0, :, WARM_UP + step]
            members = run.state[0].reshape(len(true), MEMBERS, -1).swapaxes(0, 1)
            variance = (1 + 1 / MEMBERS) * members.var(axis=0, ddof=1).mean()
            found["spread_over_error"].append(float(np.sqrt(variance / ((members.mean(axis=0) - true) ** 2).mean())))
            found["crps"].append(float(crps(members, true).mean() / states.std()))
    return found


def _best_cubic(out: Path, name: str, settings: Config, seed: int) -> Starter:
    states, terms = (fields(data(out, settings, "training"), settings, terms)[0] for terms in (False, True))
    coefficients = np.polyfit(states.ravel(), terms.ravel(), 3)
    residual = terms - np.polyval(coefficients, states)
    lag_one = np.mean(residual[:, 1:] * residual[:, :-1]) / residual.var()
    held_out = config(name, {"forecast.steps": 1000})
    validation = fields(data(out, held_out, "validation"), held_out)

    def starter(size: float, power: float) -> Starter:
        return lambda history: Cubic(coefficients, size * residual.std(), lag_one**power, seed).start(settings, history)

    tried = [starter(size, power) for size, power in itertools.product((0.7, 1.0, 1.4), (1, 2, 4, 8))]
    return min(tried, key=lambda start: np.log(_scores(start, validation, STARTS // 2)["crps"]).mean())


def one(comm: Communicator, folder: str, name: str, seed: int) -> dict[str, Any]:
    out = Path(folder)
    settings, states = seeded(out, name, seed), test_states(out, name, TEST_STEPS[name])
    opened = open_model(comm, model(out, settings))

    def ours(noise: Noise | None) -> Starter:
        maker = model_closure(replace(opened.model, noise=noise), opened.config.forecast, MEMBERS)
        return lambda history: warmed_up(settings, maker, history)

    starters = {"QMCl": ours(opened.model.noise), "independent draws": ours(None)}
    starters["cubic with red noise"] = _best_cubic(out, name, settings, seed)
    return {method: _scores(start, states, STARTS) for method, start in starters.items()}


def measure(out: Path) -> dict[str, Any]:
    result: dict[str, Any] = {"lead_steps": LEADS}
    for name in TEST_STEPS:
        runs = [
            remembered(out / "ensembles" / f"{name}-{seed}.json", lambda n=name, s=seed: launch(one, out, n, s))
            for seed in SEEDS
        ]
        result[name] = {
            method: {key: [digest([run[method][key][i] for run in runs]) for i in range(len(LEADS))] for key in scores}
            for method, scores in runs[0].items()
        }
    return result
