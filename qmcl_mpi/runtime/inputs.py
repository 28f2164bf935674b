"""Opening a stage's input files and matching them with its settings."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..config.schema import Config, checked
from ..domain.domain import Domain
from ..domain.grid import Grid
from ..equations.registry import SHIPPED
from ..equations.solver import Solver
from ..equations.system import System, domain_of, with_hidden_fields
from ..errors import InputError
from ..io.checksum import fingerprint, open_verified
from ..io.quantity import Quantities, check_units
from ..io.reader import Source
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile, stored_domain
from ..model.model import Model, model_from
from ..parallel.communicator import Communicator
from .job import Job
from .system_identity import check_same_parameters, check_same_system, edits_since


def has_boundary_of(stored: Grid, wanted: Domain, source: TrajectoryFile) -> bool:
    """An import knows only which axes are periodic. Any closure terms that it derives are those between walls."""
    if "imported" in source.json("identity") and not source.has(wanted.terms[0]):
        return stored.periodic == wanted.grid.periodic
    return stored.boundary == wanted.grid.boundary


def check_true_run(data: Trajectories, system: System) -> None:
    """Refuse trajectories that say of themselves that they solve another problem. Not collective."""
    stored = stored_domain(data.source)
    if stored is not None and not has_boundary_of(stored.grid, data.domain, data.source):
        raise InputError(
            f"{data.path} was made with other boundaries: {stored.grid.boundary_setting}, "
            f"and not {data.domain.grid.boundary_setting}"
        )
    check_same_parameters(data, system)
    if changed := edits_since(data.source, system):
        raise InputError(f"{data.path} was made for another system: {'; '.join(changed)}")


def open_data(config: Config, system: System, path: Path, with_terms: bool = True) -> Trajectories:
    """The grid is the config's or, if that has none, the file's. Not collective."""
    source = TrajectoryFile(path)
    if not isinstance(system, Solver):  # which takes the fields alone, from any source
        check_same_system(source, system)
    stored = stored_domain(source)
    if config.grid is not None:
        domain = config.domain(system)
    elif stored is not None:
        domain = domain_of(system, stored.grid, stored.time_step, stored.scheme)
    else:
        raise InputError(f"{path} does not describe its grid; add a [grid] section, or use `qmcl import --system`")
    if stored is not None and not has_boundary_of(stored.grid, domain, source):
        raise InputError(f"{path} was made with other boundaries than grid.boundary")
    terms = () if isinstance(system, Solver) else domain.terms  # training derives those of a Solver
    if with_terms and terms and not source.has(terms[0]):
        raise InputError(
            f"{path} has no variable {domain.terms[0]!r}; `qmcl import --system` derives closure terms "
            "from fine snapshots"
        )
    if isinstance(system, Solver):
        check_true_run(Trajectories(source, domain, domain.fields), system)
    if not with_terms:
        return Trajectories(source, domain, domain.fields)
    if terms and stored is not None and stored.scheme != domain.scheme:
        raise InputError(
            f"the closure terms in {path} are those that the scheme {stored.scheme!r} misses, but grid.scheme is "
            f"{domain.scheme!r}; generate them anew, or import them with --scheme {domain.scheme}"
        )
    hidden = config.basis.hidden
    if missing := [name for name in hidden if not source.has(name)]:
        raise InputError(f"{path} has no variable {missing[0]!r}, which basis.hidden names")
    whole = with_hidden_fields(system, domain, hidden)
    return Trajectories(source, domain, (*whole.fields, *terms), whole=whole)


def stored_config(source: Source | TrajectoryFile, changes: dict[str, Any] | None = None) -> Config:
    return checked(source.json("config"), where=f"{source.path} holds a bad config: ").changed(changes or {})


def stored_system(config: Config, named: str | None, source: Source | TrajectoryFile, domain: Domain) -> System:
    """The system of a stored config. A file alone never chooses code to run."""
    if named is None and config.system.name not in SHIPPED:
        raise InputError(
            f"{source.path} was made for the system {config.system.name!r}, which is not shipped. Loading it "
            "runs its code, so name it yourself: --system FILE.py:CLASS"
        )
    system = config.system.model_copy(update={"name": named or config.system.name}).load()
    check_same_system(source, system, domain.member.parameters)
    declared = domain_of(system, domain.grid, domain.time_step, domain.scheme)
    # A model may have been trained without its system's swap: in three dimensions, or in a family with oblong cells.
    if domain.alone not in (declared, replace(declared, swap=domain.swap if domain.family else ())):
        raise InputError(f"the fields, form or symmetries of {named} are not those in {source.path}")
    return system


@dataclass(frozen=True)
class ModelFile:
    """The model reads its large arrays from ``source``, which the caller closes."""

    source: Source
    config: Config
    model: Model
    fingerprint: str
    summary: dict[str, Any]


def _with_one_time_step(changes: dict[str, Any]) -> dict[str, Any]:
    """Either way to set it replaces the other."""
    both = dict.fromkeys(("grid.time_step", "grid.dt_over_dx"))
    return both | changes if both.keys() & changes.keys() else changes


def open_model(comm: Communicator, path: Path, changes: dict[str, Any] | None = None) -> ModelFile:
    """Verify a model's file, and load its small parts. ``changes`` may touch what training did not fix. Collective."""
    source = open_verified(comm, path, "model")
    with comm.agreement():
        trained = stored_config(source)
        for key in changes or {}:
            trained.check_open(key)
        if trained.is_from_data:
            with source.guard():
                domain: Domain | None = trained.data.domain(Grid.from_json(source.json("geometry")))
        else:
            domain = stored_domain(source)
        if domain is None or not math.isfinite(domain.time_step):
            raise InputError(f"{path} is damaged: it does not describe its grid")
        config, summary = trained.changed(_with_one_time_step(changes or {})), source.json("summary")
        model = model_from(source.read, config.spec(domain), calibrated=source.has("noise_scale"))
    return ModelFile(source, config, model, fingerprint(source.json("checksums")), summary)


def check_input(job: Job, file: Trajectories, expected: Quantities) -> None:
    """Refuse units other than the ``expected`` ones, and warn of what the file's reader doubts."""
    for text in file.source.warnings:
        job.warn(f"{file.path}: {text}")
    check_units(file.quantities, expected, str(file.path))
