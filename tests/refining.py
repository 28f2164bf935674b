"""The pieces of a refinement, on small problems of every kind."""

import numpy as np
import pytest
from support import FIXED, SQUARE, gas

import qmcl_mpi
from qmcl_mpi.data.linearised_windows import LinearisedWindows
from qmcl_mpi.fit.linearised_unrolling import LinearisedUnrolling
from qmcl_mpi.fit.local_head import feature_statistics, start_head
from qmcl_mpi.fit.minibatches import Share
from qmcl_mpi.fit.recipe import candidates_for_system
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.inputs import open_data

CASES = {
    "gas": {},
    "walls": {"grid.boundary": "wall"},
    "walls, odd stencil": {"grid.boundary": "wall", "conditioning.stencil": 5},
    "one view": {"training.symmetries": False},
    "tendency": {
        "system.name": "lorenz96",
        "grid.domain": [0.0, 24.0],
        "grid.fine_cells": 24,
        "grid.dt_over_dx": 0.01,
        "grid.substeps": 32,
        "training.samples": 10,
        "conditioning.stencil": 3,
    },
    "square": SQUARE,
    "upwind5 with learnt symmetry": SQUARE | {"grid.scheme": "upwind5", "refinement.symmetry": "learnt"},
    "weno5 with walls": {"grid.scheme": "weno5", "grid.fine_scheme": "weno5", "grid.boundary": "wall"},
    "open ends": {"grid.boundary": [{"fixed": {"rho": 1.0}}, {"inflow": {"m": -0.1}}], "grid.scheme": "upwind5"},
    "a channel": {"grid.cells": [16, 10], "grid.fine_cells": [32, 20], "conditioning.stencil": [4, 3]},
    "oblong with a wall": SQUARE | {"grid.domain": [[0.0, 20.0], [0.0, 30.0]], "grid.boundary": ["periodic", "wall"]},
}


class Bench:
    """The pieces of a fit, with two windows to a minibatch."""

    def __init__(self, changes, folder, base=gas):
        settings = base(FIXED, {"refinement.symmetry": "averaged"}, changes, {"refinement.windows": 2})
        self.system = settings.system.load()
        self.data = open_data(settings, self.system, qmcl_mpi.generate(settings, folder / "data.h5", quiet=True))
        self.settings = candidates_for_system(settings, self.data.domain, self.system)[0].config
        self.spec = self.settings.spec(self.data.domain)
        alone, reach = Communicator(), self.spec.stencil.reach + 1
        self.windows = LinearisedWindows(
            alone, self.system, self.data, self.spec.refinement, reach, 0, folder / "scratch"
        )
        self.statistics, self.share = (
            feature_statistics(alone, self.system, self.windows.survey, self.spec),
            Share.of(alone, 2),
        )
        self.unrolling = LinearisedUnrolling(self.windows, self.share, self.spec.stencil, float)

    def learner(self, kind=start_head):
        """In double precision, and away from its start, where the keys have no effect."""
        learner = kind(self.spec, self.statistics.features, self.statistics.raw, self.statistics.seen, np.float64)
        learner.parameters[-1] += 0.1 * np.random.default_rng(0).normal(size=learner.parameters[-1].shape)
        return learner


def two_windows(windows, steps):
    return windows.draw([(0, 0, 0)], steps, slice(0, 2))[0]


def assert_gradients(parameters, gradients, loss, tolerance=1e-5):
    """Against central differences along random directions."""
    rng = np.random.default_rng(2)
    for values, gradient in zip(parameters, gradients, strict=True):
        for _ in range(3):
            nudge = 1e-5 * rng.normal(size=values.shape)
            values += nudge
            higher = loss()
            values -= 2 * nudge
            lower = loss()
            values += nudge
            least = 0.1 * nudge.std() * np.linalg.norm(gradient)  # a direction may be all but level by chance
            assert np.sum(gradient * nudge) == pytest.approx((higher - lower) / 2, rel=tolerance, abs=tolerance * least)
