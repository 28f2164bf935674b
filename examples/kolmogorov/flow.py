"""Kolmogorov flow on [0, 2π]², in the staggered finite volumes of jax-cfd, with a pseudo-spectral truth.

The benchmark is that of Kochkov, Smith, Alieva, Wang, Brenner and Hoyer, "Machine learning-accelerated computational
fluid dynamics" (PNAS, 2021). u lies on each cell's upper face along x, and v on that along y.
"""

import math
from functools import cached_property

import numpy as np

import qmcl_mpi

VISCOSITY, DRAG, WAVES = 1e-3, 0.1, 4  # the force is sin(WAVES y), along x
STEP_OVER_WIDTH = 1 / 14  # jax-cfd's own step: half a cell at the speed 7
SPECTRAL_STEP_OVER_WIDTH = 1 / 7


def vorticity(state, width):
    """At the cells' upper corners."""
    u, v = state
    return (np.roll(v, -1, -2) - v - np.roll(u, -1, -1) + u) / width


def velocity(stream, width):
    """From the stream function at those corners. These means over the faces have no divergence."""
    return np.array([stream - np.roll(stream, 1, -1), np.roll(stream, 1, -2) - stream]) / width


class Kolmogorov(qmcl_mpi.Solver):
    fields, ndim = ("u", "v"), 2

    @cached_property
    def compiled(self):
        import jax
        import jax_cfd.base as cfd

        cells, steps = round(2 * np.pi / self.spacing[0]), round(self.time_step / self.spacing[0] / STEP_OVER_WIDTH)
        grid = cfd.grids.Grid((cells, cells), domain=((0, 2 * np.pi),) * 2)
        ends, stirring = cfd.boundaries.periodic_boundary_conditions(2), cfd.forcings.kolmogorov_forcing(grid, k=WAVES)

        def on_faces(values):
            return [cfd.grids.GridArray(own, faces, grid) for own, faces in zip(values, grid.cell_faces, strict=True)]

        def advance(state, forcing):
            def force(flow):
                parts = zip(stirring(flow), flow, on_faces(forcing), strict=True)
                return tuple(stirred - DRAG * own.array + closure for stirred, own, closure in parts)

            step = cfd.equations.semi_implicit_navier_stokes(
                1.0, VISCOSITY, self.time_step / steps, grid, forcing=force
            )
            flow = cfd.funcutils.repeated(step, steps)(
                tuple(cfd.grids.GridVariable(own, ends) for own in on_faces(state))
            )
            return jax.numpy.stack([own.data for own in flow])

        return jax.jit(jax.vmap(advance, in_axes=1, out_axes=1))

    def advance(self, state, forcing):
        return self.compiled(state, forcing)

    def coarsen(self, state, factor):
        u, v = state[0, :, factor - 1 :: factor], state[1, :, :, factor - 1 :: factor].swapaxes(1, 2)
        u, v = (values.reshape(*values.shape[:2], -1, factor).mean(axis=3) for values in (u, v))
        return np.array([u, v.swapaxes(1, 2)])

    def fine(self):
        return Spectral()


class Spectral(qmcl_mpi.Solver):
    """The vorticity, by Runge-Kutta steps of fourth order and with the two-thirds rule. It takes no forcing."""

    fields, ndim = ("u", "v"), 2

    def initial(self, value, x, y):
        rng = np.random.default_rng(int(value))
        modes = [(a, b) for a in range(-5, 6) for b in range(6) if 2 <= np.hypot(a, b) <= 5]
        stream = sum(rng.normal() * np.cos(a * x + b * y + 2 * np.pi * rng.random()) for a, b in modes)
        state = velocity(stream, x[1, 0] - x[0, 0])
        return state * 4 / abs(state).max()

    @cached_property
    def compiled(self):
        import jax
        from jax.numpy.fft import irfft2, rfft2

        width = self.spacing[0]
        cells, steps = round(2 * np.pi / width), math.ceil(self.time_step / width / SPECTRAL_STEP_OVER_WIDTH - 1e-3)
        kx, ky = np.fft.fftfreq(cells, 1 / cells)[:, None], np.arange(cells // 2 + 1)
        squares, dt = np.maximum(kx**2 + ky**2, 1), self.time_step / steps
        kept = (abs(kx) < cells / 3) & (ky < cells / 3) & (abs(kx) + ky > 0)
        on_grid = np.maximum((2 / width) ** 2 * (np.sin(kx * width / 2) ** 2 + np.sin(ky * width / 2) ** 2), 1e-9)
        stirring = np.fft.rfft2(np.tile(-WAVES * np.cos(WAVES * width * np.arange(1, cells + 1)), (cells, 1)))

        def rate(spin):
            u, v = irfft2(1j * ky / squares * spin), irfft2(-1j * kx / squares * spin)
            advection = kx * ky * rfft2(v * v - u * u) + (kx**2 - ky**2) * rfft2(u * v)
            return kept * (advection + stirring - (VISCOSITY * squares + DRAG) * spin)

        def step(_, start):
            rates = [rate(start)]
            for share in (0.5, 0.5, 1.0):
                rates.append(rate(start + share * dt * rates[-1]))
            return start + dt / 6 * (rates[0] + 2 * rates[1] + 2 * rates[2] + rates[3])

        def advance(spin):
            return jax.lax.fori_loop(0, steps, step, kept * squares / on_grid * rfft2(spin)) / squares

        return jax.jit(advance)

    def advance(self, state, forcing):
        spectra = [self.compiled(spin) for spin in vorticity(state, self.spacing[0])]
        return velocity(np.fft.irfft2(np.array(spectra, complex)), self.spacing[0])
