"""A Fourier method for the gallery's two smooth equations, as an expert would write it in NumPy.

The linear part is exact, by an integrating factor around the classical Runge-Kutta method (Lawson, 1967).
"""

import time
from typing import Any

import numpy as np
import scipy.fft

from qmcl_mpi.base import Array

COPIES = 64  # that are stepped together, so that the cost of a call does not count


class SpectralScheme:
    """Like `CompiledScheme`, on a line. States are cell means, as everywhere."""

    def __init__(self, law: str, system: Any, cells: int, width: float) -> None:
        self._law, self._system, self._cells = law, system, cells
        self._wave = wave = 2 * np.pi * scipy.fft.rfftfreq(cells, width)
        self._to_means = np.sinc(wave * width / (2 * np.pi))
        if law == "kdv":
            self._linear = np.array([1j * system.dispersion * wave**3 - system.viscosity * wave**2])[:, None]
        else:
            self._linear = np.array([1 - system.diffusivity * wave**2, 0 * wave - system.recovery / 2])[:, None]

    def _rest(self, modes: Array) -> Array:
        u = scipy.fft.irfft(modes[0], self._cells)
        if self._law == "kdv":
            return -0.5j * self._wave * scipy.fft.rfft(u * u)[None]
        return np.stack([-scipy.fft.rfft(u * u * u) - modes[1], self._system.recovery * modes[0]])

    def advance(self, state: Array, duration: float, steps: int) -> tuple[Array, float]:
        modes, dt = np.repeat(scipy.fft.rfft(state)[:, None] / self._to_means, COPIES, axis=1), duration / steps
        half, whole = np.exp(dt / 2 * self._linear), np.exp(dt * self._linear)
        before = time.thread_time()
        for _ in range(steps):
            first = self._rest(modes)
            second = self._rest(half * (modes + dt / 2 * first))
            third = self._rest(half * modes + dt / 2 * second)
            fourth = self._rest(whole * modes + dt * half * third)
            modes = whole * (modes + dt / 6 * first) + dt / 3 * half * (second + third) + dt / 6 * fourth
        return scipy.fft.irfft(modes[:, 0] * self._to_means, self._cells), (time.thread_time() - before) / COPIES
