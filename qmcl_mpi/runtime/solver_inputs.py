"""What a config may leave out, and the checks of a user's `Solver` on its data."""

import math
from pathlib import Path

import numpy as np

from ..config.choices import obstacles
from ..config.problem import GridSettings
from ..config.schema import Config
from ..domain.domain import OWN_SCHEME
from ..domain.grid import AXES, Grid
from ..equations.solver import Solver
from ..errors import InputError
from ..io.foreign.names import TIME
from ..io.trajectories import Trajectories, physical
from ..io.trajectory_file import TrajectoryFile, stored_domain
from ..solvers.black_box import black_box
from ..solvers.checks import check_solver
from .job import Job

CHECKED_STATES = 4
FEWEST_TIMES = 3
MOST_REPEATS = 1000  # of one step, in the search for a hidden clock


def _grid_of_file(solver: Solver, path: Path, given: GridSettings | None) -> tuple[Grid, float]:
    """From its coordinates, which are taken for the cells' centres, and from what the config has ``given``."""
    time_step = given.time_step if given else None
    with TrajectoryFile(path) as source:
        if stored := stored_domain(source):
            return stored.grid, time_step or stored.time_step
        unknown = Grid.on_box([2] * solver.ndim, [0.0] * solver.ndim, [1.0] * solver.ndim, [True] * solver.ndim)
        unknown = unknown.with_boundary(given.boundary if given else None)
        source.survey(solver.fields, unknown)
        variable = source.variable(solver.fields[0], unknown.cells)
        first, steps = {}, {TIME: time_step} if time_step else {}
        for role in [role for role in (TIME, *unknown.axes) if role not in steps]:
            coordinate = physical(variable, role)
            if coordinate is None or len(coordinate.values) < 2 or not 0 < coordinate.mean_step < math.inf:
                key = "grid.time_step" if role == TIME else "grid.cells, grid.domain and grid.time_step"
                raise InputError(f"{path} has no coordinate {role} in physical units; add one, or give {key}")
            first[role], steps[role] = float(coordinate.values[0]), float(f"{coordinate.mean_step:.12g}")
        cells = [variable.sizes[role] for role in unknown.axes]
    lower = [first[role] - steps[role] / 2 for role in AXES[: solver.ndim]]
    upper = [low + n * steps[role] for low, n, role in zip(lower, cells, AXES, strict=False)]
    return Grid.on_box(cells, lower, upper, unknown.periodic), steps[TIME]


def _with_schemes_of_file(config: Config, path: Path) -> Config:
    """Closure terms complete one scheme. A file that names none holds those of the system's own flux."""
    if config.grid is None:
        return config
    with TrajectoryFile(path) as source:
        stored = stored_domain(source)
        fine_scheme = source.json("identity").get("grid", {}).get("fine_scheme")
    scheme = stored.scheme if stored else OWN_SCHEME
    return config.changed(
        {"grid.scheme": config.grid.scheme or scheme, "grid.fine_scheme": config.grid.fine_scheme or fine_scheme}
    )


def completed(config: Config, training: str | Path | None) -> Config:
    """The config with what it leaves to its system and to its ``training`` file. Not collective.

    That is the schemes and, for a `Solver`, the grid.
    """
    if not config.system.name:
        raise InputError("system.name is missing. Without one, your own loop trains the closure: see qmcl_mpi.Trainer")
    if config.grid and config.grid.faces and config.grid.grid.faces:
        raise InputError("stretched cells train in the solver's own loop: see qmcl_mpi.Trainer")
    solver = config.system.load()
    if not isinstance(solver, Solver):
        if training:
            config = _with_schemes_of_file(config, Path(training))
        return config.with_schemes(solver)
    if config.closure.method == "spectral":
        raise InputError(f"{type(solver).__name__} is a Solver, which trains by descent: set closure.method = 'auto'")
    if keys := obstacles(config.given()) if config.closure.method == "auto" else []:
        raise InputError(f"a Solver trains by descent, which does not cover your {', '.join(keys)}")
    if config.forecast.fallback == "best":
        raise InputError("forecast.fallback = 'best' hands over to a scheme of ours, and a Solver has its own")
    changes: dict[str, object] = {"forecast.fallback": "coarse"}
    given = config.grid.model_fields_set if config.grid else set()
    if training and "cells" not in given:
        grid, time_step = _grid_of_file(solver, Path(training), config.grid)
        changes |= {"grid.cells": list(grid.cells), "grid.time_step": time_step}
        changes["grid.domain"] = [[low, high] for low, high in zip(grid.lower, grid.upper, strict=True)]
        if "boundary" not in given:
            changes["grid.boundary"] = grid.boundary_setting
    return config.changed(changes).with_schemes(solver)


def check_on_data(job: Job, config: Config, solver: Solver, data: Trajectories) -> None:
    """On steps from all over the training data. Collective."""
    if min(data.lengths) < FEWEST_TIMES:
        raise InputError(
            f"{data.path}: trajectory {int(np.argmin(data.lengths))} has {min(data.lengths)} time(s), but a Solver "
            f"needs {FEWEST_TIMES} or more to learn from"
        )

    def check() -> list[str]:
        pairs = []
        for share in (np.arange(CHECKED_STATES) + 0.5) / CHECKED_STATES:
            trajectory = int(share * data.count)
            time = int(share * (data.lengths[trajectory] - 1))
            pairs.append(data.block(data.domain.fields, (trajectory, slice(time, time + 2))))
        now, later = np.stack(pairs, axis=2).swapaxes(0, 1)
        calls = min(max(*data.lengths, config.forecast.steps), MOST_REPEATS)
        return check_solver(solver, data.domain, now, later, calls, config.training.symmetries)

    job.say(f"train: checking {type(solver).__name__} on true states")
    for warning in job.comm.on_root(check):
        job.warn(warning)
    black_box(solver, data.domain).failures.forget()
