"""From the name in a config to a checked `System`."""

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import FiniteFloat, TypeAdapter, ValidationError

from ..base import explain, suggestion
from ..domain.grid import AXES
from ..domain.symmetry import Symmetry
from ..errors import InputError
from .burgers import Burgers
from .declared import RunningSolver, declared_solver
from .euler import Euler
from .excitable import Excitable
from .ginzburg_landau import GinzburgLandau
from .kuramoto_sivashinsky import KuramotoSivashinsky
from .lorenz63 import Lorenz63
from .lorenz96 import Lorenz96
from .ode import ODE
from .shallow_water import ShallowWater
from .shallow_water_2d import ShallowWater2D
from .solver import Solver
from .system import ConservationLaw, System

SHIPPED: dict[str, type[System]] = {
    "shallow_water": ShallowWater,
    "shallow_water_2d": ShallowWater2D,
    "euler": Euler,
    "burgers": Burgers,
    "kuramoto_sivashinsky": KuramotoSivashinsky,
    "lorenz96": Lorenz96,
    "lorenz63": Lorenz63,
    "ginzburg_landau": GinzburgLandau,
    "excitable": Excitable,
}
RESERVED = {*AXES, "time", "trajectory", "member", "length", "label", "novelty", "limiter"}


def import_source(source: str) -> ModuleType:
    """Run a file whose name ends in .py, or import a module."""
    if not source.endswith(".py"):
        return importlib.import_module(source)
    code = Path(source).read_bytes()
    if (folder := str(Path(source).absolute().parent)) not in sys.path:
        sys.path.append(folder)  # the solver that it imports is likely to lie beside it
    name = "qmcl_user_" + hashlib.sha256(code + source.encode()).hexdigest()[:16]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, source)
        assert spec is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            exec(compile(code, source, "exec"), module.__dict__)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _find(name: str) -> type[System]:
    if name in SHIPPED:
        return SHIPPED[name]
    if name.endswith(".toml"):
        raise InputError(
            f"{name} describes a program. A program trains in its own loop: see qmcl_mpi.Trainer, and its calls in C "
            "and Fortran. A model that was trained for it still serves Closure and `qmcl export`"
        )
    source, _, attribute = name.rpartition(":")
    if not source:
        raise InputError(
            f"unknown system {name!r}; {suggestion(name, SHIPPED)} "
            "(name your own as file.py:Class or package.module:Class)"
        )
    try:
        found = getattr(import_source(source), attribute)
    except Exception as error:
        raise InputError(f"cannot load system {name}: {type(error).__name__}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, System)):
        raise InputError(f"{name} is not a subclass of qmcl_mpi.System or qmcl_mpi.Solver")
    return found


def _check_ode(kind: type[ODE]) -> None:
    name, hidden = kind.__name__, kind.hidden
    if kind.derivative is ODE.derivative:
        raise InputError(f"{name} has no `derivative`; write one")
    if isinstance(hidden, str) or len({*kind.fields, *hidden}) < len(kind.fields) + len(hidden):
        raise InputError(f"{name}.hidden must be a tuple of distinct names that are not in `fields`, not {hidden!r}")
    if kind.form != "tendency" or kind.ndim != 1:
        raise InputError(f"{name} is an ODE, so it must leave `form` and `ndim` as they are")


def _check_solver(kind: type[Solver]) -> None:
    name, derived = kind.__name__, kind.derived_fields
    if kind.advance is Solver.advance and not issubclass(kind, RunningSolver):
        raise InputError(f"{name} has no `advance`; write one")
    if taken := {"time_step", "spacing"} & set(kind.model_fields):
        raise InputError(f"{name}.{taken.pop()} is set from the grid, so it cannot be a parameter")
    if isinstance(derived, str) or not {*derived, *kind.static_fields, kind.mask_field} - {None} < set(kind.fields):
        raise InputError(f"{name}.derived_fields must be a tuple of some of `fields`, and leave one that is stepped")
    stepped = set(kind.fields) - {*derived, *kind.static_fields, kind.mask_field}
    if kind.closed_fields is not None and not set() < set(kind.closed_fields) <= stepped:
        raise InputError(f"{name}.closed_fields must name some of the fields that are stepped, {sorted(stepped)}")
    if kind.time_limit is not None and not (isinstance(kind.time_limit, (int, float)) and kind.time_limit > 0):
        raise InputError(f"{name}.time_limit must be a positive number of seconds, not {kind.time_limit!r}")


def _check_static(kind: type[System]) -> None:
    name, mask = kind.__name__, kind.mask_field
    if isinstance(kind.static_fields, str) or not isinstance(mask, (str, type(None))):
        raise InputError(f"{name}.static_fields must be a tuple of names, and mask_field one name")
    static = {*kind.static_fields, mask} - {None}
    if not static < set(kind.fields):
        raise InputError(f"{name}: static_fields and mask_field must name some of `fields`, and leave one that changes")
    if mask and len(kind.mirror) < kind.ndim and not issubclass(kind, Solver):
        raise InputError(f"a coast is a wall, so {name} must declare `mirror` for every axis")
    if kind.balance is not None and issubclass(kind, ConservationLaw) and not any(kind.mirror.values()):
        raise InputError(f"{name}.balance needs a `mirror`, which tells the fields that are zero at rest")
    if mask and any(mask in odd for odd in kind.mirror.values()):
        raise InputError(f"{name}.mirror must not change the sign of the mask")
    for first, second in zip(kind.fields, kind.swap or (), strict=False):
        if (first in static, first == mask) != (second in static, second == mask):
            raise InputError(f"{name}.swap turns {first!r} into {second!r}, which is another kind of field")


def _check_symmetries(kind: type[System]) -> None:
    name = kind.__name__
    try:
        symmetries = [Symmetry.model_validate(symmetry) for symmetry in kind.symmetries]
    except ValidationError as error:
        raise InputError(explain(error, Symmetry, f"{name}.symmetries: ")) from None
    for symmetry in symmetries:
        if unknown := {*symmetry.negate, *symmetry.exchanged} - (set(kind.fields) - {kind.mask_field}):
            raise InputError(f"{name}.symmetries cannot negate or exchange {sorted(unknown)}: name fields, but no mask")
        if not symmetry.has_sound_pairs(kind.static_fields):
            raise InputError(
                f"{name}.symmetries: exchange takes distinct pairs of fields that are both static, or neither"
            )


def _check_dimensions(kind: type[System]) -> None:
    name, dimensions = kind.__name__, kind.dimensions or {}
    known = [*(field for field in kind.fields if field != kind.mask_field), *kind.model_fields]
    try:
        TypeAdapter(dict[str, tuple[FiniteFloat, FiniteFloat]]).validate_python(dimensions)
    except ValidationError:
        raise InputError(f"{name}.dimensions must map names to two powers, of length and of time") from None
    for own in dimensions:
        if own not in known:
            raise InputError(
                f"{name}.dimensions names {own!r}, which is no field or parameter; {suggestion(own, known)}"
            )
    twins = [*zip(kind.fields, kind.swap or (), strict=False)]
    twins += [pair for symmetry in kind.symmetries for pair in symmetry.get("exchange", ())]
    for first, second in twins:
        if tuple(dimensions.get(first, (0, 0))) != tuple(dimensions.get(second, (0, 0))):
            raise InputError(f"{name}.dimensions of {first} and {second} differ, but a symmetry exchanges them")


def _check(kind: type[System]) -> None:
    name, fields = kind.__name__, kind.fields
    if annotated := sorted(kind.model_fields.keys() & (Solver.__class_vars__ | ODE.__class_vars__)):
        raise InputError(
            f"{name}.{annotated[0]} has an annotation, which would make it a parameter, but that name is a "
            "declaration. Remove the annotation, or give the parameter another name"
        )
    if isinstance(fields, str) or not fields or len(set(fields)) < len(fields):
        raise InputError(f"{name}.fields must be a tuple of distinct names, not {fields!r}")
    for own in fields:
        if not str(own).isidentifier() or own in RESERVED:
            raise InputError(f"{name}: {own!r} cannot name a field; take an identifier that files do not use")
    if issubclass(kind, ODE):
        _check_ode(kind)
    if kind.form not in ("flux", "tendency"):
        raise InputError(f"{name}.form must be 'flux' or 'tendency', not {kind.form!r}")
    if kind.time_stepper not in ("heun", "ssprk3"):
        raise InputError(f"{name}.time_stepper must be 'heun' or 'ssprk3', not {kind.time_stepper!r}")
    if issubclass(kind, Solver):
        _check_solver(kind)
    elif kind.staggering:
        raise InputError(f"{name}.staggering needs a Solver, since our own solver holds all fields as means over cells")
    elif kind.form == "flux" and kind.flux is System.flux:
        raise InputError(f"{name} has no `flux`; write one, or set form = 'tendency'")
    if kind.ndim not in (1, 2, 3) or kind.halo < 1 or not set(kind.mirror) <= set(range(kind.ndim)):
        raise InputError(f"{name} needs ndim of 1 to 3, halo of 1 or more, and mirror axes below ndim")
    if isinstance(kind.positive, str):
        raise InputError(f"{name}.positive must be a tuple of names, not {kind.positive!r}")
    methods = {
        item for item in kind.positive if not hasattr(ConservationLaw, item) and callable(getattr(kind, item, None))
    }
    if unknown := set(kind.positive) - set(fields) - methods:
        raise InputError(f"{name} names {sorted(unknown)} in `positive`, but not in `fields`, and has no such method")
    if unknown := {own for odd in kind.mirror.values() for own in odd} - set(fields):
        raise InputError(f"{name} names {sorted(unknown)} in `mirror`, but not in `fields`")
    if kind.swap is not None and sorted(kind.swap) != sorted(fields):
        raise InputError(f"{name}.swap must be a reordering of its fields")
    _check_static(kind)
    _check_symmetries(kind)
    _check_dimensions(kind)


def load_system(name: str, parameters: Mapping[str, Any]) -> System:
    """Build a system. Any name but a shipped one runs the code that it points to."""
    kind: type[System]
    if name:
        kind = _find(name)
    else:
        kind, parameters = declared_solver(parameters)
    _check(kind)
    for key in parameters:
        if key not in kind.model_fields and hasattr(kind, key) and not hasattr(Solver, key):
            raise InputError(f"{kind.__name__}.{key} is a constant. To let [system] set it, annotate it: {key}: float")
    try:
        system = kind.model_validate(dict(parameters))
    except ValidationError as error:
        raise InputError(explain(error, kind, "system.")) from None
    except (TypeError, AttributeError) as error:
        raise InputError(
            f"cannot build {kind.__name__}: {error}. It needs no __init__: annotate its parameters, and set up the "
            "rest in a functools.cached_property"
        ) from None
    return _with_origin(system, Origin(name, dict(parameters)))


@dataclass(frozen=True)
class Origin:
    """How another process can build a system."""

    name: str
    parameters: dict[str, Any] = field(compare=False)  # `describe` tells them apart
    is_truth: bool = False

    def load(self) -> System:
        system = load_system(self.name, self.parameters)
        return system.fine() if self.is_truth else system


def _with_origin(system: System, origin: Origin) -> System:
    if isinstance(system, Solver):
        system._origin = origin
    return system


def origin_of(solver: Solver) -> Origin:
    """For one from `load_system` or `truth_of`."""
    return solver._origin


def with_parameters(system: System, changes: Mapping[str, Any]) -> System:
    """The same system, with other values of some parameters."""
    if isinstance(system, Solver):
        origin = origin_of(system)
        return load_system(origin.name, origin.parameters | dict(changes))
    return system.model_copy(update=dict(changes))


def truth_of(system: System) -> System:
    """`System.fine`, checked."""
    truth = system.fine()
    if not set(system.fields) <= set(truth.fields) or (truth.form != system.form and not isinstance(system, Solver)):
        raise InputError(f"{type(system).__name__}.fine() must keep the coarse fields and form")
    if isinstance(truth, Solver) and not isinstance(system, Solver):
        raise InputError(f"{type(system).__name__}.fine() is a Solver, which gives no fluxes; return a System")
    if truth is system or not isinstance(system, Solver):
        return truth
    return _with_origin(truth, replace(origin_of(system), is_truth=True))


def describe(system: System) -> dict[str, Any]:
    """The class and its parameters. What a user's class computes is told by a probe."""
    return {"class": type(system).__name__, **system.model_dump(mode="json")}
