"""pyqg as a black box. One `advance` is eight of its steps, over which the closure is held."""

from functools import cache
from typing import Literal

import numpy as np
import pyqg

import qmcl_mpi

HOUR = 3600.0
REGIMES = {"eddy": {}, "jet": {"beta": 1e-11, "delta": 0.1, "rek": 7e-8}}
HISTORY = 2  # earlier steps that pyqg's Adams-Bashforth method remembers
SETTLING_STEPS = 30  # a coarse run filters in every step, so its short waves are far weaker than after one filtering


@cache
def model(cells, regime):
    quiet = {"tavestart": np.inf, "twrite": 10**9, "log_level": 0}
    return pyqg.QGModel(nx=cells, dt=HOUR, q_parameterization=lambda flow: flow.forcing, **quiet, **REGIMES[regime])


def state_of(flow):
    """pyqg's arrays are (layer, y, x)."""
    flow._invert()
    return np.concatenate([flow.q, flow.u, flow.v]).swapaxes(1, 2)


class Ocean(qmcl_mpi.Solver):
    fields, ndim = ("q1", "q2", "u1", "u2", "v1", "v2"), 2
    derived_fields = fields[2:]
    regime: Literal["eddy", "jet"] = "eddy"

    def initial(self, value, x, y):
        """Noisy stripes, like pyqg's own start. Jets begin with their break-up, which training must see."""
        flow, rng = model(len(x), self.regime), np.random.default_rng(int(value))
        flow.q = (1e-7 * rng.random(flow.q.shape) + 1e-6 * rng.random(flow.nx)) * [[[1]], [[0]]]
        return state_of(flow)

    def _advance_one(self, q, forcing):
        flow = model(q.shape[-1], self.regime)
        flow.forcing = forcing
        for step in range(-HISTORY, round(self.time_step / HOUR)):
            if step <= 0:  # the first steps only replace what pyqg remembers of the last call
                flow.q = q
            flow._step_forward()
        return state_of(flow)

    def advance(self, state, forcing):
        members = zip(*(values[:2].transpose(1, 0, 3, 2).copy() for values in (state, forcing)), strict=True)
        return np.stack([self._advance_one(*member) for member in members], axis=1)

    def coarsen(self, state, factor):
        """Spectral truncation, and then the coarse model's own filter."""
        flow, found = model(state.shape[-1] // factor, self.regime), []
        kept, once = np.r_[: flow.nx // 2, -flow.nx // 2 : 0], np.array(flow.filtr)
        for spectrum in np.fft.rfft2(state[:2].transpose(1, 0, 3, 2))[..., kept, : flow.nk] / factor**2:
            flow.q = np.fft.irfft2(spectrum * once / (once + SETTLING_STEPS * (1 - once)))
            found.append(state_of(flow))
        return np.stack(found, axis=1)
