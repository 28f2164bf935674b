"""Each gallery closure over 20 times its training length, against the truth and the unclosed solver."""

from pathlib import Path
from typing import Any

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator

from ..common import side_by_side
from ..stepping import coarse_solver, errors, fields, rollout
from .gallery import EQUATIONS, measure_one, ours, settings_of

LONGER = 20


def twenty_times(_: Communicator, name: str, folder: str) -> dict[str, Any]:
    """For a finished run in ``folder``. It takes the last test starts: two, or in 2D one."""
    out, settings = Path(folder), settings_of(name)
    assert settings.grid is not None
    steps = LONGER * settings.training.samples[0]
    starts = settings.test.initial[-2 if len(settings.grid.cells) == 1 else -1 :]
    long = settings.changed({"forecast.steps": steps, "test.initial": starts})
    truth_path = qmcl_mpi.generate(long, out / "long_truth.h5", split="test", quiet=True)
    files = out / "model.h5", truth_path, out / "long_prediction.h5"
    closed = fields(qmcl_mpi.predict(*files, steps=steps, system=settings.system.name, quiet=True), settings)
    truth = fields(truth_path, settings)
    unclosed = rollout(coarse_solver(settings).step, truth[:, :, 0], steps)
    return {"closed": float(errors(closed, truth, steps).mean()), "none": float(errors(unclosed, truth, steps).mean())}


def measure(out: Path) -> dict[str, Any]:
    def of_equation(name: str) -> dict[str, Any]:
        measure_one(out, name, ours)
        return measure_one(out, name, twenty_times)

    return side_by_side(of_equation, EQUATIONS)
