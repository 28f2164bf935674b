"""What an error of a whole state costs, wave by wave.

A plain squared error has two faults in turbulence. The shortest waves rule it, though they are the hardest to predict
and the long ones hold the energy. And it pays a closure for damping whatever it cannot predict, which starves a long
run. So each band of wavenumbers counts in units of what the unclosed solver misses there, and an error in the band's
amplitude counts extra.

Behind a wall the grid goes on into its mirror image. Arrays are normalised, and (window, field, cell).
"""

import math

import numpy as np
import scipy.fft
import scipy.sparse

from ..base import Array, slices
from ..data.derived import BLOCK_VALUES
from ..data.whole_windows import WholeWindows, beyond_the_ends, period_of
from ..parallel.partition import extent
from ..solvers.user_stepper import UserCalls
from .jacobian import advance_windows

SAMPLES = 16  # of the true steps on which the solver's error is measured
WIDEST_RANGE = 1e4  # of a field's weights
LEAST_SHARE = 1e-3  # of the fields' mean power, lest a field that the solver gets right rule the loss
TINY = 1e-30
STEPS = 41  # the key of this random stream


def _bands(period: list[int]) -> tuple[Array, scipy.sparse.csr_matrix]:
    """The band of each wave of a real field; and the matrix that sums over the bands, with the conjugate waves.

    A band is a ring, one wavenumber wide. The first takes in the mean, and the last the corners.
    """
    axes = [*map(scipy.fft.fftfreq, period[:-1]), scipy.fft.rfftfreq(period[-1])]
    waves = np.meshgrid(*axes, indexing="ij")
    rings = np.rint(max(period) * np.sqrt(np.square(waves).sum(axis=0))).clip(1, max(1, max(period) // 2))
    band = np.unique(rings.ravel(), return_inverse=True)[1]
    counts = np.where((waves[-1] > 0) & (waves[-1] < 0.5), 2.0, 1.0).ravel()
    return band, scipy.sparse.csr_matrix((counts, (band, np.arange(len(band)))))


class WaveLoss:
    """Building it is collective. Its ``weights`` are (changing field, band)."""

    def __init__(self, solver: UserCalls, windows: WholeWindows, seed: int) -> None:
        self._domain = domain = windows.domain
        self._period, self._space = period_of(domain.grid), tuple(range(-domain.grid.ndim, 0))
        self._band, self._band_sums = _bands(self._period)
        self._waves = self._in_bands(np.ones((1, 1, len(self._band))))[0, 0]
        self.weights: Array = windows.comm.on_root(lambda: self._weights_for(self._missed_power(solver, windows, seed)))

    def _missed_power(self, solver: UserCalls, windows: WholeWindows, seed: int) -> Array:
        """(changing field, band), of the unclosed solver's error in one step. A step that fails counts as none."""
        rng, found = np.random.default_rng((seed, STEPS)), []
        for block in slices(SAMPLES, BLOCK_VALUES // (len(self._domain.fields) * self._domain.grid.size)):
            now, later = np.stack([windows.true_steps(rng, 1) for _ in range(extent(block))], axis=1)
            missed = (advance_windows(solver, now, np.zeros_like(now)) - later) / windows.unit
            found.append(self._power(self._spectrum(np.nan_to_num(missed))))
        return np.concatenate(found).mean(axis=0) + TINY

    def _weights_for(self, missed: Array) -> Array:
        power = missed + LEAST_SHARE * missed.mean(axis=0)
        per_wave = np.maximum.accumulate(power / self._waves, axis=1)  # no wave may weigh more than a longer one
        weights = 1 / np.maximum(per_wave, per_wave[:, -1:] / WIDEST_RANGE)
        # The unclosed solver costs as much as its plain squared error, and the fields share that equally.
        weights *= power.sum(axis=1).mean() / (weights * power).sum(axis=1, keepdims=True)
        return weights.astype(np.float32)

    def _spectrum(self, values: Array) -> Array:
        """(window, changing field, wave)."""
        domain, spans = self._domain, [(0, n) for n in self._period]
        whole = beyond_the_ends(domain, values.reshape(*values.shape[:2], *domain.grid.cells), spans)
        spectrum = scipy.fft.rfftn(whole[:, domain.changing], axes=self._space, norm="ortho")
        return spectrum.reshape(*spectrum.shape[:2], -1)

    def _in_space(self, spectrum: Array, like: Array) -> Array:
        """The way back, with zero in the static fields."""
        shaped, found = spectrum.reshape(*spectrum.shape[:2], *self._period[:-1], -1), np.zeros_like(like)
        whole = scipy.fft.irfftn(shaped, self._period, self._space, norm="ortho")
        found[:, self._domain.changing] = whole[(..., *self._domain.grid.whole)].reshape(*spectrum.shape[:2], -1)
        return found

    def _in_bands(self, values: Array) -> Array:
        """The sums over each band, for the grid without its mirror images."""
        sums = (self._band_sums @ values.reshape(-1, values.shape[2]).T).T.reshape(*values.shape[:2], -1)
        return sums * self._domain.grid.size / math.prod(self._period)

    def _power(self, spectrum: Array) -> Array:
        return self._in_bands(np.square(spectrum.real) + np.square(spectrum.imag))

    def coloured(self, noise: Array) -> Array:
        """From white noise, one that costs as much in every wave."""
        return self._in_space(self._spectrum(noise) / np.sqrt(self.weights)[:, self._band], noise)

    def weighed(self, change: Array) -> Array:
        """Half the gradient of its square, in which each wave counts as it does in an error."""
        return self._in_space(self._spectrum(change) * self.weights[:, self._band], change)

    def __call__(self, error: Array, truth: Array, lead: float) -> tuple[Array, Array]:
        """Each window's cost, and half of its gradient.

        Damping pays only once errors have grown, so amplitudes count by the ``lead``, which is 1 at the end of the
        longest window. They also count by the root of the waves in their band. With a random error their part of the
        gradient is then as large as the rest; more would drown it.
        """
        wrong, true = self._spectrum(error), self._spectrum(truth.astype(error.dtype))
        reached = true + wrong
        amplitude, true_amplitude = np.sqrt(self._power(reached) + TINY), np.sqrt(self._power(true))
        # The difference of the two, in a form that round-off does not spoil.
        excess = self._in_bands((wrong * (reached + true).conj()).real) / (amplitude + true_amplitude)
        extra = lead * np.sqrt(self._waves)
        cost = (self.weights * (self._power(wrong) + extra * excess**2)).sum(axis=(1, 2))
        of_reached = (extra * excess / amplitude).astype(error.dtype)[..., self._band]
        return cost, self._in_space(self.weights[:, self._band] * (wrong + of_reached * reached), error)
