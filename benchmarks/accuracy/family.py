"""One closure for a family, against one that is trained for the purpose; and outside the family's range."""

from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.config.problem import FAMILY_KEYS
from qmcl_mpi.config.schema import Config
from qmcl_mpi.io.reader import Source
from qmcl_mpi.io.trajectory_file import stored_domain
from qmcl_mpi.parallel.communicator import Communicator

from ..common import ROOT, launch, remembered, side_by_side

CONFIGS = {
    "gas": ROOT / "configs" / "gas_family.toml",
    "reservoir": ROOT / "examples" / "gallery" / "reservoir_family.toml",
}
# Other members: their cells along each axis, and their value of the parameter.
ELSEWHERE = {
    "gas": [(96, 1.3), (24, 1.55), (12, 1.55), (192, 1.55), (48, 2.0)],
    "reservoir": [(16, 3.0), (8, 5.0), (32, 1.5), (32, 0.8)],
}
NO_FAMILY = {f"training.{key}": None for key in FAMILY_KEYS}


def _errors(metrics: dict[str, Any]) -> dict[str, Any]:
    errors = {name: own["mean"] for name, own in metrics["errors"].items()}
    untrained = [error for name, error in errors.items() if name not in ("qmcl", "linear") and error is not None]
    return {"closed": errors["qmcl"], "untrained": min(untrained), "truth": metrics["truth_error"]}


def _settings(name: str) -> Config:
    return qmcl_mpi.load_config(CONFIGS[name], {"evaluation.equal_cost": False})


def _run(settings: Config, folder: Path) -> dict[str, Any]:
    metrics = qmcl_mpi.run(settings, folder, quiet=True)
    return _errors(metrics) | {"chosen": metrics["training"]["chosen"], "seconds": metrics["seconds"]}


def as_a_family(_: Communicator, name: str, out: str) -> dict[str, Any]:
    return _run(_settings(name), Path(out) / "family")


def for_the_purpose(_: Communicator, name: str, out: str) -> dict[str, Any]:
    """It gets as many fine runs as the whole family, for training and for validation."""
    settings = _settings(name)
    (values,) = (settings.training.parameters or {}).values()
    more = {
        f"{split}.initial": [label + 1000 * copy for copy in range(len(values)) for label in own.initial]
        for split, own in (("training", settings.training), ("validation", settings.validation))
    }
    return _run(settings.changed(NO_FAMILY | more), Path(out) / "purpose")


def elsewhere(_: Communicator, name: str, out: str) -> list[dict[str, Any]]:
    settings, found = _settings(name), []
    assert settings.grid is not None
    (parameter,), own_cells, system = settings.training.parameters or {}, settings.grid.cells, settings.system.name
    for cells, value in ELSEWHERE[name]:
        folder, steps = Path(out) / f"{cells}-{value}", round(settings.forecast.steps * cells / own_cells[0])
        changes = {"grid.cells": [cells] * len(own_cells), f"system.{parameter}": value, "forecast.steps": steps}
        truth = qmcl_mpi.generate(settings.changed(changes), folder / "truth.h5", split="test", quiet=True)
        model = Path(out) / "family" / "model.h5"
        forecast = qmcl_mpi.predict(model, truth, folder / "prediction.h5", steps=steps, system=system, quiet=True)
        with Source(forecast) as source:
            domain = stored_domain(source)
        assert domain is not None and domain.family is not None
        coverage = float(domain.family.factors(domain.member, domain.form)[-1])
        metrics = qmcl_mpi.evaluate(forecast, truth, folder, system=system, quiet=True)
        found.append({"cells": cells, parameter: value, "coverage": round(coverage, 2)} | _errors(metrics))
    return found


def measure_one(out: Path, name: str, work: Any) -> Any:
    folder = out / "family" / name
    return remembered(folder / f"{work.__name__}.json", lambda: launch(work, name, folder))


def measure(out: Path) -> dict[str, Any]:
    def of_one(name: str) -> dict[str, Any]:
        found = {work.__name__: measure_one(out, name, work) for work in (as_a_family, for_the_purpose, elsewhere)}
        return found | {"ratio": round(found["as_a_family"]["closed"] / found["for_the_purpose"]["closed"], 2)}

    return side_by_side(of_one, list(CONFIGS))
