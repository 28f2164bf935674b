"""The member of a family on which a trained model is to run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..base import suggestion
from ..config.schema import Config
from ..domain.domain import Domain
from ..errors import InputError
from ..io.trajectories import physical
from ..io.trajectory_file import TrajectoryFile, stored_domain


def member_of(trained: Domain, spacing: Sequence[float], time_step: float, parameters: Mapping[str, Any]) -> Domain:
    """With as many cells. Parameters that are left out keep their values."""
    assert trained.family is not None
    known = trained.member.parameters
    for name, value in parameters.items():
        if name not in known:
            raise InputError(f"the model's family has no parameter {name!r}; {suggestion(name, known)}")
        if not _is_finite(value):
            raise InputError(f"the parameter {name} must be a finite number, not {value!r}")
    if len(spacing) != trained.grid.ndim or not all(_is_finite(own) and own > 0 for own in (*spacing, time_step)):
        raise InputError(
            f"the time step and a width for each of {trained.grid.ndim} axes must be positive numbers, "
            f"not {time_step} and {list(spacing)}"
        )
    values = tuple(float(parameters.get(name, value)) for name, value in known.items())
    return replace(trained, grid=trained.grid.with_spacing(spacing), time_step=float(time_step), parameters=values)


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except TypeError:
        return False


def _spacing_in(source: TrajectoryFile, trained: Domain) -> list[float]:
    """Along an axis without a coordinate, it is the model's."""
    source.survey(trained.fields, trained.grid)
    variable, found = source.variable(trained.fields[0], trained.grid.cells), []
    for axis, width in zip(trained.grid.axes, trained.grid.spacing, strict=True):
        centres = physical(variable, axis)
        found.append(abs(centres.mean_step) if centres is not None and len(centres.values) > 1 else width)
    return found


def member_in_file(
    source: TrajectoryFile, config: Config, trained: Domain, changes: Mapping[str, Any]
) -> tuple[Config, Domain]:
    """As far as the file tells, unless the user's ``changes`` do. The ``config`` has the rest. Not collective."""
    assert config.grid is not None
    stated, known = stored_domain(source), trained.member.parameters
    parameters = {name: value for name, value in source.json("identity").get("system", {}).items() if name in known}
    parameters |= {key.removeprefix("system."): value for key, value in changes.items() if key.startswith("system.")}
    spacing = stated.grid.spacing if stated else _spacing_in(source, trained)
    time_step = config.grid.time_step or (config.grid.dt_over_dx or 0.0) * min(spacing)
    if stated and not any(key.startswith("grid.") for key in changes):
        time_step = stated.time_step
    domain = member_of(trained, spacing, time_step, parameters)
    return config.changed({f"system.{name}": value for name, value in parameters.items()}), domain
