"""The problems that a config trains on: its own, or the members of its family."""

import itertools
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..base import Array, suggestion
from ..config.choices import obstacles
from ..config.members import member_configs
from ..config.schema import Config
from ..domain.domain import Domain
from ..domain.family import Family, Member, family_of
from ..domain.grid import Grid
from ..equations.system import System, domain_of
from ..errors import InputError
from ..io.trajectories import Trajectories
from ..parallel.communicator import Communicator
from ..solvers.user_stepper import stepper_for
from .inputs import open_data

# Of a length and of a time. They are close to 1, so that a solver still takes as many steps of its own.
OTHER_UNITS = {"length": (1.0625, 1.0), "time": (1.0, 1.0625)}
MISFIT = 1e-3  # of a step's change; a wrong power gives some 6% of its term


@dataclass(frozen=True)
class Setup:
    """A plain config, with its system. In a family, ``domain`` knows of that, and ``number`` counts the members."""

    config: Config
    system: System
    domain: Domain | None = None
    number: int = 0

    def file(self, first: str | Path) -> Path:
        """The files of a family lie beside that of its first member, as training-2.h5 does beside training.h5."""
        first = Path(first)
        return first.with_name(f"{first.stem}-{self.number + 1}{first.suffix}") if self.number else first

    def open(self, first: str | Path, with_terms: bool = True) -> Trajectories:
        """Its own `file`. Not collective."""
        if self.number and not self.file(first).exists():
            raise InputError(
                f"{self.file(first)} is missing: it must hold the trajectories of member {self.number + 1} of the "
                f"family, with {self.description}. `qmcl generate` makes all members' files, and `qmcl import` one"
            )
        data = open_data(self.config, self.system, self.file(first), with_terms)
        return data if self.domain is None else data.on(self.domain)

    @property
    def description(self) -> str:
        assert self.domain is not None
        parameters = (f"{name} {value:g}" for name, value in self.domain.member.parameters.items())
        cells = " x ".join(map(str, self.domain.grid.cells))
        return ", ".join([f"{cells} cells", f"time step {self.domain.time_step:.4g}", *parameters])


def _parameters(config: Config, system: System) -> dict[str, float]:
    """Those that vary or have dimensions."""
    listed, known = config.training.parameters or {}, type(system).model_fields
    found = {}
    for name in dict.fromkeys([*listed, *(name for name in system.dimensions or () if name in known)]):
        if not isinstance(value := getattr(system, name), (int, float)):
            raise InputError(f"the parameter {name} of a family must be a single number, not {value!r}")
        found[name] = float(value)
    return found


def _check(config: Config, system: System) -> None:
    name, known = type(system).__name__, type(system).model_fields
    if keys := obstacles(config.given()) if config.closure.method == "auto" else []:
        raise InputError(f"a family trains by descent, which does not cover your {', '.join(keys)}")
    for parameter in config.training.parameters or ():
        if parameter not in known:
            raise InputError(f"training.parameters: {name} has no {parameter!r}; {suggestion(parameter, known)}")


def _extreme_widths(grid: Grid) -> Sequence[float] | Array:
    """Stretched cells are members of a family too. These kinds of cell, as (axis, kind), span them all."""
    if grid.faces is None:
        return grid.spacing
    extremes = ((grid.widths(axis).min(), grid.widths(axis).max()) for axis in range(grid.ndim))
    return np.transpose(list(itertools.product(*extremes)))


def _in_family(config: Config, setup: Setup, family: Family, swaps: bool) -> Domain:
    domain, values = setup.config.domain(setup.system), _parameters(config, setup.system)
    parameters = tuple(values[name] for name in family.parameters)
    return replace(domain, family=family, parameters=parameters, swap=domain.swap if swaps else ())


def setups_of(config: Config, system: System) -> tuple[list[Setup], Domain | None]:
    """What training sees, with the reference member first; and the config's own domain in that family, if it has one.

    Not collective.
    """
    if not config.is_family and not (config.grid and config.grid.grid.faces):
        return [Setup(config, system)], None
    _check(config, system)
    configs = member_configs(config) if config.is_family else [config]
    setups = [Setup(own, own.system.load(), number=i) for i, own in enumerate(configs)]
    domains = [setup.config.domain(setup.system) for setup in setups]
    members = [
        Member(_extreme_widths(domain.grid), domain.time_step, _parameters(config, setup.system))
        for setup, domain in zip(setups, domains, strict=True)
    ]
    dimensions = None if domains[0].grid.faces else system.dimensions
    family, central = family_of(members, system.fields, dimensions, domains[0].grid.axes)
    swaps = all(domain.swap for domain in (*domains, config.domain(system)))
    setups = [replace(setup, domain=_in_family(config, setup, family, swaps)) for setup in setups]
    setups.insert(0, setups.pop(central))
    return setups, _in_family(config, Setup(config, system), family, swaps)


def by_fine_run(setups: Sequence[Setup], split: str) -> list[list[Setup]]:
    """The members that can record the same runs. A fine run has the coast of its coarse grid."""
    found: dict[str, list[Setup]] = {}
    for setup in sorted(setups, key=lambda setup: setup.number):
        grid = setup.config.grid
        assert grid is not None
        truth = (
            grid.grid.refined(grid.refinement).cells,
            f"{grid.step / grid.fine_steps:.12g}",
            setup.config.spin_up(split),
        )
        coast = grid.cells if setup.system.mask_field else None
        found.setdefault(repr((setup.config.system, truth, coast)), []).append(setup)
    return list(found.values())


@dataclass(frozen=True)
class TrainingSet:
    """The training trajectories of each of the `setups_of` a config; and the domain for which its model is stored."""

    members: list[tuple[Setup, Trajectories]]
    own_domain: Domain

    @classmethod
    def open(cls, config: Config, system: System, path: Path, files: ExitStack) -> "TrainingSet":
        """``files`` will close them. Not collective."""
        (setups, own_domain), members = setups_of(config, system), []
        for setup in setups:
            members.append((setup, data := setup.open(path)))
            files.enter_context(data.source)
        return cls(members, own_domain or members[0][1].domain)

    @property
    def reference(self) -> Trajectories:
        return self.members[0][1]


def _change_in_units(setup: Setup, state: Array, length: float, time: float) -> Array:
    """What a step does to a ``state`` if all lengths and all times are so much larger, scaled back."""
    assert setup.domain is not None and setup.system.dimensions is not None
    domain, sizes = setup.domain, {name: length**a * time**b for name, (a, b) in setup.system.dimensions.items()}
    changes = {f"system.{name}": sizes[name] * own for name, own in domain.member.parameters.items() if name in sizes}
    system, grid = setup.config.changed(changes).system.load(), domain.grid.stretched(length)
    other = domain_of(system, grid, time * domain.time_step, domain.scheme)
    scales = np.reshape([sizes.get(field, 1.0) for field in domain.fields], (-1, *[1] * (1 + grid.ndim)))
    return stepper_for(system, other, Communicator(), [grid.whole]).step(scales * state) / scales - state


def check_dimensions(setup: Setup, data: Trajectories) -> None:
    """A step must not depend on the units, if there are `dimensions`. Not collective."""
    if setup.system.dimensions is None:
        return
    state = data.block(data.domain.fields, (0, data.lengths[0] // 2))[:, None]
    change, cells = _change_in_units(setup, state, 1.0, 1.0), tuple(range(1, state.ndim))
    for unit, sizes in OTHER_UNITS.items():
        misfits = np.sqrt(np.square(_change_in_units(setup, state, *sizes) - change).sum(axis=cells))
        allowed = MISFIT * np.sqrt(np.square(change).sum(axis=cells)) + 1e-6 * np.sqrt(np.square(state).sum(axis=cells))
        if not (misfits <= allowed).all():
            field = data.domain.fields[int(np.argmin(misfits <= allowed))]
            raise InputError(
                f"{type(setup.system).__name__}.dimensions do not hold: in another unit of {unit}, a step does "
                f"something else to {field}. Check their powers, and make each constant that has any a parameter"
            )
