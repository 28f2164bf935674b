"""Two-layer ocean turbulence in pyqg: its runs, and their climate.

The benchmark is that of Ross, Li, Perezhogin, Fernandez-Granda and Zanna, "Benchmarking of machine learning
ocean subgrid parameterizations in an idealized model" (2023, doi:10.1029/2022MS003258).
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pyqg
from pyqg.diagnostic_tools import calc_ispec

from qmcl_mpi.base import Array

from ..common import ROOT
from .ocean_scores import Climate

EXAMPLE = ROOT / "examples" / "qg"
sys.path.insert(0, str(EXAMPLE))
from solver import HOUR, REGIMES  # noqa: E402

DAY = 24 * HOUR
YEAR = 360 * DAY
FINE, COARSE = 256, 64
SAMPLE_DAYS = 6  # between the states that make up a climate
QUANTILES = 1024


def model(cells: int, regime: str, seed: int, years: float = 10.0, **options: Any) -> pyqg.QGModel:
    """A run from small noise, whose second half is averaged."""
    np.random.seed(seed)  # pyqg draws its initial state from NumPy's global generator
    timing = {"dt": HOUR, "tmax": years * YEAR, "tavestart": years / 2 * YEAR, "taveint": SAMPLE_DAYS * DAY}
    return pyqg.QGModel(nx=cells, log_level=0, **timing, **REGIMES[regime], **options)


def quantities(flow: pyqg.QGModel) -> Array:
    """q, u, v, kinetic energy and enstrophy, as (quantity, layer, y, x)."""
    flow._invert()  # after a step, pyqg's velocities are still those of the step before
    vorticity = flow.ifft(-flow.wv2 * flow.ph)
    return np.array([flow.q, flow.u, flow.v, flow.ufull**2 + flow.vfull**2, vorticity**2], np.float32)


def quantiles(samples: list[Array]) -> Array:
    """Per quantity and layer, the means of equally likely bins."""
    values = np.moveaxis(np.array(samples), 0, 2).reshape(10, -1)
    values.sort(axis=1)
    return np.array([part.mean(axis=1, dtype=float) for part in np.array_split(values, QUANTILES, axis=1)]).T


def _spectra(flow: pyqg.QGModel) -> Array:
    get = flow.get_diagnostic
    fluxes = [get(name) + get(f"paramspec_{name}") for name in ("KEflux", "APEflux")]
    planes = [*get("KEspec"), *get("Ensspec"), *fluxes, get("APEgenspec"), get("KEfrictionspec")]
    wavenumbers, spectra = zip(*(calc_ispec(flow, plane) for plane in planes), strict=True)
    return np.array(spectra)[:, wavenumbers[0] < 0.65 * np.pi * COARSE / flow.L]


def climate(flow: pyqg.QGModel, visit: Callable[[pyqg.QGModel], None] = lambda flow: None) -> Climate:
    """Run to the end, and give ten distributions and eight spectra; nothing after a blow-up.

    ``visit`` sees the model twice a day.
    """
    samples = []
    with np.errstate(all="ignore"):
        for seconds in flow.run_with_snapshots(tsnapint=DAY / 2):
            if not flow._calc_cfl() < 1:
                return {}
            visit(flow)
            if seconds >= flow.tavestart and seconds % (SAMPLE_DAYS * DAY) == 0:
                samples.append(quantities(flow))
    return {"quantiles": quantiles(samples), "spectra": _spectra(flow), "last_q": np.array(flow.q, np.float32)}
