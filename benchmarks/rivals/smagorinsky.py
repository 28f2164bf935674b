"""The dynamic Smagorinsky model, in every stage of the example's pseudo-spectral solver.

Its constant is Lilly's least-squares fit over the whole cube, to a sharp test filter at half the cutoff.
"""

from typing import Any

import numpy as np

from qmcl_mpi.base import Array
from qmcl_mpi.equations.registry import import_source

from ..common import ROOT

FLOW = ROOT / "examples" / "turbulence" / "flow.py"
flow: Any = import_source(str(FLOW))
ROWS, COLUMNS = np.triu_indices(3)
COUNTS = np.where(ROWS == COLUMNS, 1, 2).astype(np.float32).reshape(-1, 1, 1, 1)  # of each entry in a whole tensor


class Smagorinsky(flow.Turbulence):
    def _in_space(self, waves: Array) -> Array:
        return flow.to_space(waves, self.kept, self.cells)

    def _strain_times_size(self, waves: Array) -> Array:
        strain = self._in_space(0.5j * (self.k[ROWS] * waves[COLUMNS] + self.k[COLUMNS] * waves[ROWS]))
        return np.sqrt(2 * (COUNTS * strain**2).sum(axis=0)) * strain

    def _products(self, waves: Array) -> Array:
        velocity = self._in_space(waves)
        return velocity[ROWS] * velocity[COLUMNS]

    def stress(self, waves: Array) -> list[Array]:
        test_cutoff = self.kept.max() // 2
        passes, widths = abs(self.k).max(axis=0) <= test_cutoff, (self.kept.max() + 0.5) / (test_cutoff + 0.5)
        resolved, model = (flow.to_waves(own(waves), self.kept) for own in (self._products, self._strain_times_size))
        missed = self._in_space(passes * resolved) - self._products(passes * waves)
        modelled = self._in_space(passes * model) - widths**2 * self._strain_times_size(passes * waves)
        constant = max(0.0, float((COUNTS * missed * modelled).sum() / (COUNTS * modelled**2).sum()))
        whole = dict(zip(zip(ROWS, COLUMNS, strict=True), resolved - constant * model, strict=True))
        return [whole[i, j] - whole[2, 2] if i == j else whole[i, j] for i, j in flow.PAIRS]
