"""swe_accurate.toml with one part changed at a time.

Each variant takes the better of its listed settings on the validation trajectories.
"""

from pathlib import Path
from typing import Any

from qmcl_mpi.parallel.communicator import Communicator

from .common import config, data, launch, model
from .stepping import ClosedRun, errors, fields, rollout, scores


def both(key: str, value: Any) -> dict[str, Any]:
    return {f"basis.{key}": value, f"conditioning.{key}": value}


# Without fitted observables a state must be sharp, which takes more samples and functions.
SHARP = both("stencil", 6) | both("whitening", 0.5) | {"basis.size": 512, "basis.rank": 512, "basis.bandwidth": 0.5}
SHARP |= {"conditioning.samples": 3072, "forecast.precision": "single", "measurement.regularisation": 1e-3}
VARIANTS: dict[str, list[dict[str, Any]]] = {
    "swe_accurate": [{}],
    "instantaneous flux": [{"training.target": "instantaneous"}],
    "stencil of 6": [both("stencil", 6)],
    "stencil of 5, centred on the cell": [both("stencil", 5)],
    "field scaling only": [both("scaling", "fields") | {"conditioning.bandwidth": b} for b in (1.0, 8.0)],
    "one basis per trajectory": [{"basis.kind": "per_trajectory"}],
    "basis of stencil × 4 delays": [{"basis.delays": 4}],
    "no basis projection": [{"basis.kind": "none"}],
    "transfer operator, memory 0.5": [{"conditioning.memory": 0.5}],
    "transfer operator, memory 1": [{"conditioning.memory": 1.0}],
    "no limiter": [{"forecast.limiter": False}],
    "local-linear measurement": [
        SHARP | {"measurement.kind": "local_linear", "conditioning.bandwidth": b} for b in (0.05, 0.2)
    ],
    "plain expectation": [
        SHARP | {"measurement.kind": "expectation", "conditioning.bandwidth": b} for b in (0.01, 0.05)
    ],
}


def table(comm: Communicator, folder: str) -> dict[str, Any]:
    out, base, rows = Path(folder), config("swe_accurate"), {}
    truth, validation = (fields(data(out, base, split), base) for split in ("test", "validation"))

    def forecast(changes: dict[str, Any], reference: Any, steps: int) -> Any:
        online = {key: value for key, value in changes.items() if key.startswith("forecast.")}
        run = ClosedRun(comm, model(out, base.changed(changes)), reference[:, :, 0], online)
        return rollout(lambda _: run.advance(1), reference[:, :, 0], steps)

    for name, options in VARIANTS.items():
        best = options[0]
        if len(options) > 1:
            few = validation[:, ::2]
            best = min(options, key=lambda changes: errors(forecast(changes, few, 60), few, 60).mean())
        rows[name] = scores(forecast(best, truth, 120 if "measurement.kind" in best else 600), truth) | {
            "changes": best
        }
    return rows


def measure(out: Path) -> dict[str, Any]:
    return launch(table, out)
