"""From a config that lists a family to the plain config of each member."""

import itertools
import math
from typing import Any

from ..errors import InputError
from .problem import FAMILY_KEYS
from .schema import Config

MOST_MEMBERS = 64
FEWEST_TIMES = 3


def _cells(listed: int | list[int], own: list[int]) -> list[int]:
    """A single number counts the cells along x, and the other axes keep their proportions."""
    if isinstance(listed, list):
        if len(listed) != len(own):
            raise InputError(f"training.cells lists {listed}, but grid.cells has {len(own)} axes")
        return listed
    if any(listed * cells % own[0] for cells in own):
        raise InputError(f"training.cells lists {listed}, to which the grid {own} does not scale; give it per axis")
    return [listed * cells // own[0] for cells in own]


def _whole_steps(count: float) -> int:
    return math.ceil(count - 1e-6)


def _on_grid(config: Config, cells: list[int], step: dict[str, float]) -> dict[str, Any]:
    """The keys of a member with these ``cells`` and this ``step``.

    Its truth has the config's fine cells and steps, or the next finer ones that divide. Its runs last as long.
    """
    own = config.grid
    assert own is not None
    refinement = max(math.ceil(own.refinement * n / other) for n, other in zip(own.cells, cells, strict=True))
    if refinement == 1 < own.refinement:
        raise InputError(f"training.cells lists {cells}, which is no coarser than grid.fine_cells")
    if own.faces and cells != own.cells:
        raise InputError("training.cells needs uniform cells, but the grid has faces")
    grid = own.model_copy(update={"cells": cells, "time_step": None, "dt_over_dx": None} | step)
    finer = max(refinement * n / (own.refinement * other) for n, other in zip(cells, own.cells, strict=True))
    pace = own.step / grid.step  # its steps in one of the config's
    substeps = _whole_steps(finer * own.fine_steps / pace)
    changes: dict[str, Any] = {"grid.time_step": grid.time_step, "grid.dt_over_dx": grid.dt_over_dx}
    if "cells" in own.model_fields_set:
        changes |= {"grid.cells": cells, "grid.fine_cells": [refinement * n for n in cells]}
    for split in ("training", "validation"):
        changes[f"{split}.spin_up"] = _whole_steps(config.spin_up(split) * substeps * pace / own.fine_steps)
    return changes | {
        "grid.substeps": substeps,
        "training.samples": [max(FEWEST_TIMES, 1 + _whole_steps(pace * (n - 1))) for n in config.training.samples],
        "forecast.steps": _whole_steps(pace * config.forecast.steps),
    }


def member_configs(config: Config) -> list[Config]:
    """Every combination of the listed values. The parameters vary the slowest, and then the cells."""
    own, listed = config.grid, config.training
    assert own is not None
    steps = [{"time_step": value} for value in listed.time_step or ()]
    steps += [{"dt_over_dx": value} for value in listed.dt_over_dx or ()]
    steps = steps or [own.model_dump(include={"time_step", "dt_over_dx"}, exclude_none=True)]
    grids = [_cells(cells, own.cells) for cells in listed.cells or [own.cells]]
    parameters = listed.parameters or {}
    if (count := len(grids) * len(steps) * math.prod(map(len, parameters.values()))) > MOST_MEMBERS:
        raise InputError(f"[training] lists {count:,} members of a family; the most is {MOST_MEMBERS}")
    found = []
    for values in itertools.product(*parameters.values()):
        changes: dict[str, Any] = {f"system.{name}": value for name, value in zip(parameters, values, strict=True)}
        changes |= {f"training.{key}": None for key in FAMILY_KEYS}
        found += [config.changed(changes | _on_grid(config, cells, step)) for cells in grids for step in steps]
    return found
