"""What each trick of descent, and each entry of the recipe, gains: the validation error without it, over that with it.

The test trajectories play no part. A ratio within some 15% of 1 may be the chance of a seed.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.stages.predict import read_summary

from ..common import launch, on_files, remembered, side_by_side
from .gallery import settings_of

LAWS = ("traffic", "kdv", "excitable", "reservoir")
# Each takes away one trick of descent, by a constant of the source.
TRICKS = {
    "Adam in the place of SOAP": ("qmcl_mpi.fit.optimiser.LONGEST_AXIS", 1),
    "no rise of the learning rate": ("qmcl_mpi.fit.descent.WARM_UP", 1),
    "no lower rate in later rounds": ("qmcl_mpi.fit.rollout_loss.LATER_ROUNDS", 1.0),
    "no clipping of the gradient": ("qmcl_mpi.fit.descent.LONGEST_GRADIENT", 1e9),
    "squared errors in the loss": ("qmcl_mpi.fit.rollout_loss.LOSS_FLOOR", 100.0),
    "no short first round": ("qmcl_mpi.data.windows.Windows.short_rounds", 0),
}
KEYS = {
    "no noise": {"refinement.noise": 0.0},
    "no whitening": {"conditioning.whitening": 0.0},
    "windows of 2 steps": {"refinement.unroll": 2},
}
WHOLE = "the whole recipe"


def _error(_: Communicator, out: str, law: str, case: str) -> float | None:
    """None if the fit fails."""
    settings = on_files(Path(out), settings_of(law)).changed({"forecast.roughness": 0.0} | KEYS.get(case, {}))
    patch: Callable[[], AbstractContextManager] = partial(mock.patch, *TRICKS[case]) if case in TRICKS else nullcontext
    model = Path(out) / "ablation" / law / f"{case}.h5"
    try:
        with patch():
            qmcl_mpi.train(settings, None, model, quiet=True)
    except qmcl_mpi.QmclError:
        return None
    return float(read_summary(model)["verdict"]["errors"]["qmcl"])


def measure(out: Path) -> dict[str, Any]:
    def of_law(law: str) -> dict[str, float | None]:
        errors = {}
        for case in (WHOLE, *TRICKS, *KEYS):
            errors[case] = remembered(out / "ablation" / law / f"{case}.json", partial(launch, _error, out, law, case))
        whole = errors.pop(WHOLE)
        return {case: error and round(error / whole, 2) for case, error in errors.items()}

    return side_by_side(of_law, LAWS)
