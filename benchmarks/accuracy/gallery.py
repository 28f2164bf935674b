"""The automatic closure on every equation of the gallery, beside a network that is trained the same way."""

from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.base import Array
from qmcl_mpi.config.choices import BANDWIDTH
from qmcl_mpi.config.schema import Config
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_model
from qmcl_mpi.solvers.stepper import Run
from qmcl_mpi.verdict.forecasts import ClosureMaker, model_closure

from ..common import ROOT, launch, remembered, side_by_side
from ..rivals.network import NetworkFit, best_rival
from ..stepping import coarse_solver, errors, fields, rollout

GALLERY = ROOT / "examples" / "gallery"
EQUATIONS = ["gas", "mhd", "traffic", "combustion", "kdv", "excitable", "kpp", "detonation", "reservoir", "euler2d"]


def settings_of(name: str) -> Config:
    return qmcl_mpi.load_config(ROOT / "configs" / "gas.toml" if name == "gas" else GALLERY / f"{name}.toml")


def ours(comm: Communicator, name: str, folder: str) -> dict[str, Any]:
    """The whole job."""
    metrics = qmcl_mpi.run(settings_of(name), folder, quiet=True)
    return {
        "errors": {closure: found["mean"] for closure, found in metrics["errors"].items()},
        **{key: metrics[key] for key in ("truth_error", "equal_cost", "seconds")},
        "chosen": metrics["training"]["chosen"],
    }


def _test_error(settings: Config, maker: ClosureMaker, truth: Array) -> float:
    solver, steps = coarse_solver(settings), settings.forecast.steps
    closure = maker(solver, range(truth.shape[1]))
    run = Run(solver, truth[:, :, 0], closure)

    def step(_: Array) -> Array:
        run.step()
        return run.state

    return float(errors(rollout(step, run.state, steps), truth, steps).mean())


def network(comm: Communicator, name: str, folder: str) -> dict[str, Any]:
    """With our own settings, and the best of three learning rates. Both answer everywhere, in all views."""
    out = Path(folder)
    in_full = {"forecast.roughness": 0, "forecast.hold": 1, "forecast.all_views": True}
    settings = qmcl_mpi.load_config(out / "model.chosen.toml", in_full)
    truth = fields(out / "truth.h5", settings)
    rival, _ = best_rival(
        settings, out / "training.h5", NetworkFit, [{BANDWIDTH: factor} for factor in (1.0, 2.0, 4.0)]
    )
    mixture = model_closure(open_model(comm, out / "model.h5", in_full).model, settings.forecast)
    return {"error": _test_error(settings, rival, truth), "of_ours": _test_error(settings, mixture, truth)}


def measure_one(out: Path, name: str, work: Any) -> dict[str, Any]:
    folder = out / "gallery" / name
    return dict(remembered(folder / f"{work.__name__}.json", lambda: launch(work, name, folder)))


def measure(out: Path) -> dict[str, Any]:
    def both(name: str) -> dict[str, Any]:
        return measure_one(out, name, ours) | {"network": measure_one(out, name, network)}

    return side_by_side(both, EQUATIONS)
