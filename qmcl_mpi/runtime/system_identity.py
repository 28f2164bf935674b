"""Whether a file was made by the system that is now at hand. `solvers/probe.py` explains probes and sketches."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..equations.registry import SHIPPED, describe, with_parameters
from ..equations.solver import Solver
from ..equations.system import System
from ..errors import InputError
from ..io.reader import Source
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile, stored_domain
from ..io.writer import Variable
from ..solvers.probe import Probe, probe, probed_cells, project, sketch_of
from ..verdict.statistics import BUILT_IN, user_statistic
from .differences import differences

MOST_STATES = 8
MOST_VALUES = 2**15  # in all the states of a probe, unless a single state has more
STATES = "probe_state"  # in a model's file


def needs_probe(system: System) -> bool:
    """Its name and parameters identify a shipped system."""
    return type(system) not in SHIPPED.values()


def spread_states(system: System, data: Trajectories, first_times: bool = False) -> Array:
    """(field, batch, *probed_cells): states from all over a file, or from the ``first_times`` of its trajectories.

    They are rounded to single precision, in which a model keeps them.
    """
    domain = data.domain
    window = probed_cells(system, domain)
    count = int(np.clip(MOST_VALUES // (len(domain.fields) * math.prod(window)), 1, MOST_STATES))
    states = []
    for share in (np.arange(count) + 0.5) / count:
        trajectory = int(share * data.count)
        time = 0 if first_times else int(share * data.lengths[trajectory])
        corner = [round(share * (cells - side)) for cells, side in zip(domain.grid.cells, window, strict=True)]
        box = [slice(first, first + side) for first, side in zip(corner, window, strict=True)]
        states.append(data.block(domain.fields, (trajectory, time, *box)))
    return np.stack(states, axis=1).astype(np.float32).astype(float)


def probe_on(system: System, data: Trajectories, first_times: bool = False, statistics: Sequence[str] = ()) -> Probe:
    """On the `spread_states` of a file, and with the ``statistics`` that are methods of the system. Not collective."""
    if not needs_probe(system):
        return {}
    states = spread_states(system, data, first_times)
    found = probe(system, data.domain, states)
    for name in statistics:
        if name not in BUILT_IN:
            values = user_statistic(system, data.domain, name, states)
            found[name] = sketch_of(system, project(values.reshape(1, -1)))
    return found


def file_record(system: System, data: Trajectories, first_times: bool = False) -> dict[str, Any]:
    """An entry for the summary of a file of trajectories, by which `edits_since` later knows the system."""
    if not needs_probe(system):
        return {}
    states = sketch_of(system, project(spread_states(system, data, first_times)))
    record = {"first_times": first_times, "states": states, "is_solver": isinstance(system, Solver)}
    return {"probed": record | {"probe": probe_on(system, data, first_times)}}


def edits_since(source: TrajectoryFile, system: System) -> list[str]:
    """How the system differs from the one of that name which made a file, as far as the file can tell."""
    stored = source.json("summary").get("probed")
    domain = stored_domain(source)
    is_namesake = source.json("identity").get("system", {}).get("class") == type(system).__name__
    if not (stored and domain and is_namesake and source.is_as_written and needs_probe(system)):
        return []
    if stored["is_solver"] != isinstance(system, Solver):
        return []  # a solver may learn from the runs of an equation that has its name
    if domain.fields != tuple(system.fields):
        return ["the system's fields have changed"]
    now = file_record(system, Trajectories(source, domain, domain.fields), stored["first_times"])["probed"]
    if differences(stored["states"], now["states"]):
        return []  # the file's own values were changed
    return differences(stored["probe"], now["probe"])


def check_same_system(source: Source | TrajectoryFile, system: System, free: Collection[str] = ()) -> None:
    """Closure terms belong to the equation that they were derived for, with all parameters but the ``free`` ones."""
    stored = source.json("identity").get("system", {})
    wanted = describe(system)
    for key in ("source", *free):
        stored.pop(key, None)
        wanted.pop(key, None)
    changed = differences(stored, wanted, "system") if stored else []
    if not changed and isinstance(source, TrajectoryFile):
        changed = edits_since(source, system)
    if changed:
        raise InputError(f"{source.path} was made for another system: {'; '.join(changed)}")


def check_same_parameters(data: Trajectories, system: System, free: Collection[str] = ()) -> None:
    """Refuse states that were made with other parameters, unless those only shaped the initial condition."""
    stored = data.source.json("identity").get("system", {})
    own = system.model_dump(mode="json")
    others = {name: stored[name] for name in own if name not in free and stored.get(name, own[name]) != own[name]}
    if not others:
        return
    if system.fine() is system:
        states = spread_states(system, data)
        as_stored = probe(with_parameters(system, others), data.domain, states)
        if not differences(as_stored, probe(system, data.domain, states)):
            return
    listed = ", ".join(f"{name} = {value}, not {own[name]}" for name, value in others.items())
    raise InputError(
        f"{data.path} was made with {listed} as the model. A closure holds for the parameters that it was trained "
        "with: train one for these, or a family that covers them"
    )


def model_record(system: System, data: Trajectories) -> tuple[dict[str, Any], Variable, Array]:
    """What a model keeps for `check_model_system`: an entry of its summary, and the variable `STATES` with its values.

    In a family, the arguments are those of the reference member.
    """
    states = spread_states(system, data)
    entry = {"geometry": data.domain.alone.to_json(), "parameters": data.domain.member.parameters}
    dims = ("probe_field", "probe", *(f"probe_{axis}" for axis in data.domain.grid.axes))
    variable = Variable(dims, "true states, on which the system is recognised", "f4")
    return {"probed": entry | {"probe": probe_on(system, data)}}, variable, states


def check_model_system(model: Source, system: System) -> None:
    """Refuse a system that no longer computes what it did in training. Not collective."""
    stored = model.json("summary").get("probed")
    if not stored:
        return
    with model.guard():
        domain = Domain.from_json(stored["geometry"])
    as_trained = with_parameters(system, stored["parameters"])
    if changed := differences(stored["probe"], probe(as_trained, domain, model.read(STATES).astype(float))):
        kind = "solver" if isinstance(system, Solver) else "equation"
        raise InputError(
            f"{model.path} was trained for another {kind}: {'; '.join(changed)}. Undo the edit of "
            f"{type(system).__name__}, or of a module or file that it reads; or train a new model"
        )
