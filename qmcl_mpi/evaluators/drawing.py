"""Weights that only draw. They are the one way to push a user's program by a known amount."""

from dataclasses import replace

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.domain import Domain
from ..model.linear import linear_model, linear_spec
from ..model.noise import REACH, Noise
from .snapshots import SnapshotClosure


def random_tendency(
    domain: Domain, states: Array, change: Array, seed: int = 0, is_smooth: bool = False
) -> tuple[bytes, Array]:
    """The weights, and their first tendency on the ``states``. It does about ``change`` to each field in a step."""
    spec, noise = linear_spec(domain, [2 if domain.form == "flux" else 1], True), Noise.white(domain)
    deviation = change[domain.changing] * domain.term_length / domain.time_step
    model = linear_model(spec, np.zeros((1 + spec.stencil.size, len(deviation))), deviation**2)
    if is_smooth:
        taps = np.hanning(2 * REACH + 1)
        noise = replace(noise, smoothing=np.tile(taps / np.linalg.norm(taps), (domain.grid.ndim, 1)))
    options = ForecastSettings(ensemble=1, seed=seed)
    closure = SnapshotClosure(replace(model, noise=noise), options, domain.grid, range(states.shape[1]))
    return closure.online.exported()[0], closure.evaluate(states).terms
