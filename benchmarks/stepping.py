"""Forecasts for the benchmarks: in memory for timing, and through files for errors."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.schema import Config
from qmcl_mpi.domain.domain import OWN_SCHEME
from qmcl_mpi.evaluators.online import OnlineClosure
from qmcl_mpi.io.reader import Source
from qmcl_mpi.model.layout import ProcessGrid, Workload
from qmcl_mpi.model.shards import ModelPart
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.partition import boxes
from qmcl_mpi.runtime.inputs import open_model
from qmcl_mpi.solvers.coarsening import TwoGrids
from qmcl_mpi.solvers.finite_volume import FiniteVolume


def fields(path: Path | str, settings: Config, terms: bool = False) -> Array:
    """(field, trajectory, time, *cells)."""
    domain = settings.domain(settings.system.load())
    with Source(Path(path)) as source:
        return np.array([source.read(name) for name in (domain.terms if terms else domain.fields)])


def coarse_solver(settings: Config, scheme: str | None = None) -> FiniteVolume:
    system = settings.system.load()
    domain = settings.domain(system)
    return FiniteVolume(system, domain, Communicator(), [domain.grid.whole], scheme)


def refined(settings: Config, factor: int, substeps: int, comm: Communicator | None = None) -> TwoGrids:
    system, comm = settings.system.load(), comm or Communicator()
    domain, scheme = settings.domain(system), settings.grid.true_scheme(system) if settings.grid else OWN_SCHEME
    return TwoGrids(system, system, domain, comm, boxes(domain.grid.cells, comm.size), factor, substeps, scheme)


class ClosedRun:
    """A model's forecast from ``start`` (field, batch, *cells), as `qmcl predict` steps it."""

    def __init__(
        self, comm: Communicator, path: Path | str, start: Array, changes: dict[str, Any] | None = None
    ) -> None:
        opened = open_model(comm, Path(path), changes)
        model, self.options = opened.model, opened.config.forecast
        self.work = Workload.of(model, self.options, start.shape[1])
        cells, samples = self.work.choose_grid(comm.size)
        grid, layout = ProcessGrid.of(comm, samples), boxes(model.domain.grid.cells, cells)
        self.solver = FiniteVolume(opened.config.system.load(), model.domain, grid.cells, layout)
        halo = self.solver.halo_for_closure(self.work.stencil.reach)
        self.closure = OnlineClosure(ModelPart(model, self.options, start.shape[1], grid), halo)
        self.state = start[(..., *self.solver.box)]

    def advance(self, steps: int) -> Array:
        for _ in range(steps):
            self.state = self.solver.closed_step(self.state, self.closure.evaluate(self.state), self.options.limiter)[0]
        return self.state


def rollout(step: Callable[[Array], Array], start: Array, steps: int) -> Array:
    """(field, trajectory, time, *cells), beginning with ``start``."""
    states = [start]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            states.append(step(states[-1]))
    return np.stack(states, axis=2)


def errors(forecast: Array, truth: Array, steps: int) -> Array:
    """The error of each trajectory over steps 1 to ``steps``; infinite after a blow-up."""
    forecast, truth = (
        values[:, :, 1 : steps + 1].reshape(*values.shape[:2], steps, -1) for values in (forecast, truth)
    )
    with np.errstate(all="ignore"):
        squares = ((forecast - truth) ** 2).mean(axis=(2, 3))
    return np.nan_to_num(np.sqrt(squares / truth.var(axis=3).mean(axis=2)).mean(axis=0), nan=np.inf)


def error_on_test(model: Path, settings: Config) -> float:
    """Of `qmcl predict` from the starts in test.file. Collective."""
    truth, out = settings.test.file, model.with_name("prediction.h5")
    forecast = qmcl_mpi.predict(model, truth, out, system=settings.system.name, overwrite=True, quiet=True)
    return float(f"{errors(fields(forecast, settings), fields(truth, settings), settings.forecast.steps).mean():.4g}")


def scores(forecast: Array, truth: Array) -> dict[str, float | None]:
    found = {}
    for steps in (120, 600):
        if forecast.shape[2] > steps:
            each = errors(forecast, truth, steps)
            found |= {f"mean_{steps}": each.mean(), f"worst_{steps}": each.max()}
    return {key: float(f"{value:.3g}") if value < 1e3 else None for key, value in found.items()}
