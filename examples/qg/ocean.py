"""Two-layer ocean turbulence in pyqg: its runs, their climate, and the score of a closure.

The benchmark is that of Ross, Li, Perezhogin, Fernandez-Granda and Zanna, "Benchmarking of machine learning
ocean subgrid parameterizations in an idealized model" (2023, doi:10.1029/2022MS003258).
"""

import numpy as np
import pyqg
from pyqg.diagnostic_tools import calc_ispec

HOUR, DAY, YEAR = 3600.0, 86400.0, 360 * 86400.0
FINE, COARSE = 256, 64
REGIMES = {"eddy": {}, "jet": {"beta": 1e-11, "delta": 0.1, "rek": 7e-8}}
SAMPLE_DAYS = 6  # between the states that make up a climate
QUANTILES = 1024


def model(cells, regime, seed, years=10.0, **options):
    """A run from small noise, whose second half is averaged."""
    np.random.seed(seed)  # pyqg draws its initial state from NumPy's global generator
    timing = {"dt": HOUR, "tmax": years * YEAR, "tavestart": years / 2 * YEAR, "taveint": SAMPLE_DAYS * DAY}
    return pyqg.QGModel(nx=cells, log_level=0, **timing, **REGIMES[regime], **options)


def quantities(flow):
    """q, u, v, kinetic energy and enstrophy, as (quantity, layer, y, x)."""
    flow._invert()  # after a step, pyqg's velocities are still those of the step before
    vorticity = flow.ifft(-flow.wv2 * flow.ph)
    return np.array([flow.q, flow.u, flow.v, flow.ufull**2 + flow.vfull**2, vorticity**2], np.float32)


def quantiles(samples):
    """Per quantity and layer, the means of equally likely bins."""
    values = np.moveaxis(np.array(samples), 0, 2).reshape(10, -1)
    values.sort(axis=1)
    return np.array([part.mean(axis=1, dtype=float) for part in np.array_split(values, QUANTILES, axis=1)]).T


def _spectra(flow):
    get = flow.get_diagnostic
    fluxes = [get(name) + get(f"paramspec_{name}") for name in ("KEflux", "APEflux")]
    planes = [*get("KEspec"), *get("Ensspec"), *fluxes, get("APEgenspec"), get("KEfrictionspec")]
    wavenumbers, spectra = zip(*(calc_ispec(flow, plane) for plane in planes), strict=True)
    return np.array(spectra)[:, wavenumbers[0] < 0.65 * np.pi * COARSE / flow.L]


def climate(flow, visit=lambda flow: None):
    """Run to the end, and give ten distributions and eight spectra; None after a blow-up.

    ``visit`` sees the model twice a day.
    """
    samples = []
    with np.errstate(all="ignore"):
        for seconds in flow.run_with_snapshots(tsnapint=DAY / 2):
            if not flow._calc_cfl() < 1:
                return None
            visit(flow)
            if seconds >= flow.tavestart and seconds % (SAMPLE_DAYS * DAY) == 0:
                samples.append(quantities(flow))
    return {"quantiles": quantiles(samples), "spectra": _spectra(flow), "last_q": np.array(flow.q, np.float32)}


def distances(run, references):
    """Ten Wasserstein distances and eight RMS differences of spectra, each a mean over the references."""
    wasserstein = [abs(run["quantiles"] - other["quantiles"]).mean(axis=1) for other in references]
    spectral = [np.sqrt(((run["spectra"] - other["spectra"]) ** 2).mean(axis=1)) for other in references]
    return np.mean(wasserstein, axis=0), np.mean(spectral, axis=0)


def scores(run, unclosed, references):
    """The distribution score and the spectral one: 1 for the references, and 0 for the ``unclosed`` runs."""
    baselines = zip(*(distances(other, references) for other in unclosed), strict=True)
    pairs = zip(distances(run, references), baselines, strict=True)
    return [float(np.mean(1 - own / np.mean(baseline, axis=0))) for own, baseline in pairs]
