"""Quantum mechanical closure of partial differential equations, distributed with MPI.

The names in ``__all__`` are the public interface; docs/reference/api.md describes them.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import BlowUpError, InputError, QmclError
from .version import __version__

if TYPE_CHECKING:
    from .api import evaluate, export, generate, plot, predict, run, train, tune
    from .config.loading import load_config
    from .coupling.closure import Closure
    from .coupling.pyqg import PyqgClosure
    from .equations.frameworks import JaxSolver, TorchSolver
    from .equations.ode import ODE
    from .equations.solver import Solver
    from .equations.system import ConservationLaw, System
    from .in_place.recorder import Recorder
    from .in_place.trainer import Trainer

__all__ = [
    "ODE",
    "BlowUpError",
    "Closure",
    "ConservationLaw",
    "InputError",
    "JaxSolver",
    "PyqgClosure",
    "QmclError",
    "Recorder",
    "Solver",
    "System",
    "TorchSolver",
    "Trainer",
    "__version__",
    "evaluate",
    "export",
    "generate",
    "load_config",
    "plot",
    "predict",
    "run",
    "train",
    "tune",
]
_HOMES = {
    "load_config": "config.loading",
    "Closure": "coupling.closure",
    "PyqgClosure": "coupling.pyqg",
    "Recorder": "in_place.recorder",
    "Trainer": "in_place.trainer",
    "ODE": "equations.ode",
    "Solver": "equations.solver",
    "JaxSolver": "equations.frameworks",
    "TorchSolver": "equations.frameworks",
    "System": "equations.system",
    "ConservationLaw": "equations.system",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `qmcl --help` is quick and needs no MPI."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES.get(name, 'api')}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
