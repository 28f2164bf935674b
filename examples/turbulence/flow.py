"""Forced isotropic turbulence in the periodic cube of side 2π, by a pseudo-spectral method with the two-thirds rule."""

import math
from functools import cached_property

import numpy as np
import scipy.fft

import qmcl_mpi

POWER, FORCED = 0.5, 2.5  # the force feeds the waves below this wavenumber, at this rate
PAIRS = [(0, 0), (1, 1), (0, 1), (0, 2), (1, 2)]  # of a stress, less its last diagonal entry, which the pressure takes
STEP_OVER_WIDTH = 0.16  # the most, with some margin, for speeds of up to 7
STIRRING_CELLS, STIRRING_STEPS = 32, 300


def wavenumbers(cells):
    """Those that a grid keeps, in the order of the FFT."""
    highest = (cells - 1) // 3
    return np.r_[0 : highest + 1, -highest:0]


def to_waves(values, kept):
    """From (..., x, y, z) to the amplitudes of the ``kept`` wavenumbers. Along z, the negative ones are left out."""
    waves = scipy.fft.rfft(values, norm="forward")[..., : kept.max() + 1]
    for axis in (-2, -3):
        waves = scipy.fft.fft(waves, axis=axis, norm="forward").take(kept, axis)
    return waves


def to_space(waves, kept, cells):
    for axis in (-3, -2):
        padded = np.zeros((*waves.shape[:axis], cells, *waves.shape[axis + 1 :]), waves.dtype)
        padded.swapaxes(axis, 0)[kept] = waves.swapaxes(axis, 0)
        waves = scipy.fft.ifft(padded, axis=axis, norm="forward", overwrite_x=True)
    return scipy.fft.irfft(waves, cells, norm="forward")


def regridded(state, cells):
    kept = wavenumbers(min(cells, state.shape[-1]))
    return to_space(to_waves(state, kept), kept, cells)


class Turbulence(qmcl_mpi.Solver):
    """Runge-Kutta steps of fourth order, in single precision."""

    fields, ndim = ("u", "v", "w"), 3
    mirror = {0: ("u",), 1: ("v",), 2: ("w",)}
    swap = ("v", "u", "w")
    symmetries = ({"swap": ["y", "z"], "exchange": [["v", "w"]]},)  # with the two lines above, all 48 of the cube

    viscosity: float = 0.006

    @cached_property
    def cells(self):
        return round(2 * np.pi / self.spacing[0])

    @cached_property
    def kept(self):
        return wavenumbers(self.cells)

    @cached_property
    def k(self):
        return np.array(np.meshgrid(self.kept, self.kept, self.kept[self.kept >= 0], indexing="ij"), np.float32)

    @cached_property
    def squares(self):
        return np.square(self.k).sum(axis=0)

    def projected(self, waves):
        return waves - self.k * ((self.k * waves).sum(axis=0) / np.maximum(self.squares, 1))

    def stress(self, waves):
        """That of the flow itself, for each of the `PAIRS`."""
        velocity = [to_space(own, self.kept, self.cells) for own in waves]
        last = velocity[2] ** 2
        products = (velocity[i] * velocity[j] - last if i == j else velocity[i] * velocity[j] for i, j in PAIRS)
        return [to_waves(own, self.kept) for own in products]

    def change(self, waves, forcing):
        (xx, yy, xy, xz, yz), (kx, ky, kz) = self.stress(waves), self.k
        advection = 1j * np.array([kx * xx + ky * xy + kz * xz, kx * xy + ky * yy + kz * yz, kx * xz + ky * yz])
        rate = self.projected(forcing - advection) - self.viscosity * self.squares * waves
        is_forced = (self.squares > 0) & (self.squares < FORCED**2)
        long_waves = waves[:, is_forced]
        rate[:, is_forced] += POWER * long_waves / np.sum(np.where(kz[is_forced] > 0, 2, 1) * abs(long_waves) ** 2)
        return rate

    def step(self, state, forcing):
        waves = self.projected(to_waves(state.astype(np.float32), self.kept))
        forcing = to_waves(forcing.astype(np.float32), self.kept) if forcing.any() else 0.0
        steps = math.ceil(self.time_step / self.spacing[0] / STEP_OVER_WIDTH)
        for dt in steps * [self.time_step / steps]:
            rates = [self.change(waves, forcing)]
            for share in (0.5, 0.5, 1.0):
                rates.append(self.change(waves + share * dt * rates[-1], forcing))
            waves = waves + dt / 6 * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3])
        return to_space(waves, self.kept, self.cells)

    def advance(self, state, forcing):
        return np.stack([self.step(state[:, i], forcing[:, i]) for i in range(state.shape[1])], axis=1)

    def coarsen(self, state, factor):
        return regridded(state, state.shape[-1] // factor)

    def refine(self, state, factor):
        return regridded(state, state.shape[-1] * factor)

    def initial(self, value, x, y, z):
        """The large eddies take the longest to settle, so they are stirred up on a small grid, in a thicker fluid."""
        small = Turbulence(viscosity=0.025)
        small.spacing, small.time_step = (2 * np.pi / STIRRING_CELLS,) * 3, 0.03
        state = regridded(2 * np.random.default_rng(int(value)).normal(size=(3, 8, 8, 8)), STIRRING_CELLS)
        for _ in range(STIRRING_STEPS):
            state = small.step(state, np.zeros(1))
        return regridded(state, len(x))
