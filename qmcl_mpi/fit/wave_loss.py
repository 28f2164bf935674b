"""What an error of a whole state costs, wave by wave.

A plain squared error has two faults in turbulence. The shortest waves rule it, though they are the hardest to predict
and the long ones hold the energy. And it pays a closure for damping whatever it cannot predict, which starves a long
run. So each band of wavenumbers counts in units of what the unclosed solver misses there, and an error in the band's
amplitude counts extra.

Arrays are normalised, and (window, field, cell).
"""

import math

import numpy as np
import scipy.sparse

from ..base import Array, slices
from ..data.derived import BLOCK_VALUES
from ..data.whole_windows import WholeSteps, WholeWindows, mirrored_out
from ..domain.waves import Waves
from ..parallel.partition import extent
from ..solvers.black_box import BlackBox
from .jacobian import advance_windows
from .state_loss import StateLoss

SAMPLES = 16  # of the true steps on which the solver's error is measured
WIDEST_RANGE = 1e4  # of a field's weights
LEAST_SHARE = 1e-3  # of the fields' mean power, lest a field that the solver gets right rule the loss
AMPLITUDE = 0.5  # less starves a long run's short waves, and more shortens a forecast
TINY = 1e-30
STEPS = 41  # the key of this random stream


def _bands(waves: Waves) -> tuple[Array, scipy.sparse.csr_matrix]:
    """The band of each wave; and the matrix that sums over the bands, with the conjugate waves.

    A band is a ring, one wavenumber wide. The first takes in the mean, and the last the corners.
    """
    frequencies, longest = waves.frequencies(), max(waves.period)
    rings = np.rint(longest * np.linalg.norm(frequencies, axis=0)).clip(1, max(1, longest // 2))
    band = np.unique(rings, return_inverse=True)[1]
    counts = np.where((frequencies[-1] > 0) & (frequencies[-1] < 0.5), 2.0, 1.0)
    return band, scipy.sparse.csr_matrix((counts, (band, np.arange(len(band)))))


class WaveLoss(StateLoss[WholeSteps]):
    """Building it is collective. Its ``weights`` are (changing field, band)."""

    def __init__(self, solver: BlackBox, windows: WholeWindows, seed: int) -> None:
        super().__init__(windows.domain)
        self._windows, self._domain, self._waves = windows, windows.domain, Waves(windows.domain.grid)
        self._band, self._band_sums = _bands(self._waves)
        self._counts = self._in_bands(np.ones((1, 1, len(self._band))))[0, 0]
        self.weights: Array = windows.comm.on_root(lambda: self._weights_for(self._missed_power(solver, seed)))

    def _missed_power(self, solver: BlackBox, seed: int) -> Array:
        """(changing field, band), of the unclosed solver's error in one step. Steps that fail are left out."""
        rng, windows, total, count = np.random.default_rng((seed, STEPS)), self._windows, np.zeros(()), 0
        for block in slices(SAMPLES, BLOCK_VALUES // (len(self._domain.fields) * self._domain.grid.size)):
            now, later = np.stack([windows.true_steps(rng, 1) for _ in range(extent(block))], axis=1)
            missed = (advance_windows(solver, now, np.zeros_like(now)) - later) / windows.unit
            is_finite = np.isfinite(missed).reshape(len(missed), -1).all(axis=1)
            missed[~is_finite] = 0.0
            total, count = total + self._power(self._spectrum(missed)).sum(axis=0), count + is_finite.sum()
        return total / max(1, count) + TINY

    def _weights_for(self, missed: Array) -> Array:
        power = missed + LEAST_SHARE * missed.mean(axis=0)
        per_wave = np.maximum.accumulate(power / self._counts, axis=1)  # no wave may weigh more than a longer one
        weights = 1 / np.maximum(per_wave, per_wave[:, -1:] / WIDEST_RANGE)
        # The unclosed solver costs as much as its plain squared error, and the fields share that equally.
        weights *= power.sum(axis=1).mean() / (weights * power).sum(axis=1, keepdims=True)
        return weights.astype(np.float32)

    def _spectrum(self, values: Array) -> Array:
        """(window, changing field, wave)."""
        shaped = values.reshape(*values.shape[:2], *self._domain.grid.cells)
        return self._waves.spectrum(mirrored_out(self._domain, shaped, self._waves.box)[:, self._domain.changing])

    def _in_space(self, spectrum: Array, like: Array) -> Array:
        """The way back, with zero in the static fields."""
        found, on_grid = np.zeros_like(like), self._waves.in_space(spectrum)[(..., *self._domain.grid.whole)]
        found[:, self._domain.changing] = on_grid.reshape(*spectrum.shape[:2], -1)
        return found

    def _in_bands(self, values: Array) -> Array:
        """The sums over each band, for the grid without its mirror images."""
        sums = (self._band_sums @ values.reshape(-1, values.shape[2]).T).T.reshape(*values.shape[:2], -1)
        return sums * self._domain.grid.size / math.prod(self._waves.period)

    def _power(self, spectrum: Array) -> Array:
        return self._in_bands(np.square(spectrum.real) + np.square(spectrum.imag))

    def coloured(self, noise: Array) -> Array:
        return self._in_space(self._spectrum(noise) / np.sqrt(self.weights)[:, self._band], noise)

    def weighed(self, change: Array) -> Array:
        return self._in_space(self._spectrum(change) * self.weights[:, self._band], change)

    def __call__(self, error: Array, truth: WholeSteps, step: int) -> tuple[Array, Array]:
        later = self._windows.normalised(truth.later[step])
        return self.against(later, error, lead=(step + 1) / self._windows.unroll)

    def against(self, truth: Array, error: Array, lead: float) -> tuple[Array, Array]:
        """Each window's cost, and half of its gradient.

        Damping pays only once errors have grown, so amplitudes count by the ``lead``, which is 1 at the end of the
        longest window. They also count by the root of the waves in their band. With a random error their part of the
        gradient then keeps pace with the rest, and does not drown it.
        """
        wrong, true = self._spectrum(error), self._spectrum(truth.astype(error.dtype))
        reached = true + wrong
        amplitude, true_amplitude = np.sqrt(self._power(reached) + TINY), np.sqrt(self._power(true))
        # The difference of the two, in a form that round-off does not spoil.
        excess = self._in_bands((wrong * (reached + true).conj()).real) / (amplitude + true_amplitude)
        extra = AMPLITUDE * lead * np.sqrt(self._counts)
        cost = (self.weights * (self._power(wrong) + extra * excess**2)).sum(axis=(1, 2))
        of_reached = (extra * excess / amplitude).astype(error.dtype)[..., self._band]
        return cost, self._in_space(self.weights[:, self._band] * (wrong + of_reached * reached), error)
