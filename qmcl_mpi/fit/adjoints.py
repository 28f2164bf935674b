"""How a gradient passes back through one step of a user's solver: by its own adjoint, or by one that is learnt.

Arrays are (window, field, *cells). Gradients are those of normalised errors and pushes.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np
import scipy.fft

from ..base import Array, slices
from ..data.whole_windows import WholeWindows, beyond_the_ends
from ..parallel.partition import share
from ..solvers.black_box import BlackBox
from ..solvers.checks import NUDGE

PROBES_PER_UNKNOWN, FEWEST_PROBES = 12, 128
BLOCK_VALUES, BLOCK_PROBES = 2**16, 32  # the most in one call of the solver
MOST_PRODUCTS = 2**23  # in the normal equations of all wavenumbers; with more, the levels are left out
RIDGE = 1e-5
PROBES = 40  # the key of this random stream


class Adjoint(Protocol):
    def __call__(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        """For a step from ``state`` under ``forcing``, in the user's units: the gradients of its error and its push."""


class OwnAdjoint:
    def __init__(self, solver: BlackBox, windows: WholeWindows) -> None:
        self._solver, self._time_step = solver, windows.domain.time_step
        self._unit = windows.units.unit.reshape(-1, *[1] * windows.domain.grid.ndim)

    def __call__(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        found = self._solver.adjoint(*(values.swapaxes(0, 1) for values in (state, forcing, gradient / self._unit)))
        of_state, of_forcing = (values.swapaxes(0, 1) * self._unit for values in found)
        return [of_state, of_forcing / self._time_step]


class LearntAdjoint:
    """The transpose of a model of the solver's Jacobians, which is fitted to its answers to small random nudges.

    A nudge d of the state, or of the push, changes the next state by Σₐ Mₐ ∗ (lₐ d). The *levels* lₐ are 1 and each
    normalised field, and each Mₐ is a convolution of any reach, found by least squares for each wavenumber. That is
    exact for a linear solver, with its pressure solves, implicit parts and filters, and to first order in the time step
    for a quadratic flux. Whatever else a solver does is averaged, which only damps the gradient.

    Behind a wall the grid goes on into its mirror image. Building it is collective. ``misfit`` is the share of the
    answers' RMS that is left unexplained.
    """

    def __init__(self, solver: BlackBox, windows: WholeWindows, seed: int) -> None:
        domain = windows.domain
        self._windows, self._changing, self._space = windows, domain.changing, tuple(range(-domain.grid.ndim, 0))
        self._period = [n if wraps else 2 * n for n, wraps in zip(domain.grid.cells, domain.grid.periodic, strict=True)]
        self._spans = [(0, n) for n in self._period]
        fields, self._waves = len(domain.fields), math.prod(self._period[:-1]) * (self._period[-1] // 2 + 1)
        self._levels = 1 + fields * (self._waves * ((1 + fields) * len(self._changing)) ** 2 <= MOST_PRODUCTS)
        fits = [self._fit(solver, (seed, PROBES, which), nudges_state=not which) for which in range(2)]
        # (wave, field, nudged array × level × changing field)
        self._transposed = np.concatenate([fit for fit, _ in fits], axis=1).conj().swapaxes(1, 2).astype(np.complex64)
        self.misfit = fits[0][1]

    def _levels_of(self, states: Array) -> Array:
        """(window, level, 1, *period)."""
        normalised = self._windows.normalised(states, self._spans)
        return np.concatenate([np.ones_like(normalised[:, :1]), normalised], axis=1)[:, : self._levels, None]

    def _spectrum(self, values: Array) -> Array:
        """From (window, ..., *period) to (wave, window, value)."""
        spectrum = scipy.fft.rfftn(values, axes=self._space)
        return spectrum.reshape(len(values), -1, self._waves).transpose(2, 0, 1)

    def _probes(self, solver: BlackBox, key: tuple[int, ...], nudges_state: bool) -> Iterator[Array]:
        """This rank's blocks of (wave, probe, value): the levels times the nudge, and then the answer."""
        windows, domain, comm = self._windows, self._windows.domain, self._windows.comm
        unit = windows.units.unit.reshape(-1, *[1] * domain.grid.ndim)
        count = max(FEWEST_PROBES, PROBES_PER_UNKNOWN * self._levels * len(self._changing))
        blocks = list(slices(count, min(BLOCK_PROBES, BLOCK_VALUES // (len(unit) * domain.grid.size))))
        advance = partial(advance_windows, solver)
        for block in blocks[share(len(blocks), comm.size, comm.rank)]:
            rng = np.random.default_rng((*key, block.start))
            states = np.array([windows.true_steps(rng, 1)[0] for _ in range(block.start, block.stop)])
            nudges = rng.standard_normal(states.shape) * domain.may_change(states.swapaxes(0, 1)).swapaxes(0, 1)
            change, none = NUDGE * unit * nudges, np.zeros_like(states)
            nudged = advance(states + change, none) if nudges_state else advance(states, change / domain.time_step)
            answers = (nudged - advance(states, none)) / (NUDGE * unit)
            nudges, answers = (beyond_the_ends(domain, own, self._spans) for own in (nudges, answers))
            causes = self._levels_of(states) * nudges[:, None, self._changing]
            rows = np.concatenate([self._spectrum(causes), self._spectrum(answers)], axis=2)
            yield np.where(np.isfinite(rows).all(axis=(0, 2))[:, None], rows, 0.0)

    def _fit(self, solver: BlackBox, key: tuple[int, ...], nudges_state: bool) -> tuple[Array, float]:
        """The convolutions' spectra as (wave, level × changing field, field), and their misfit."""
        unknowns = self._levels * len(self._changing)
        products = np.zeros((self._waves, *[unknowns + len(self._windows.domain.fields)] * 2), complex)
        with self._windows.comm.agreement():
            for rows in self._probes(solver, key, nudges_state):
                # Sums of a few single-precision numbers are all but exact in double precision, so ranks do not matter.
                products += (rows.conj().swapaxes(1, 2) @ rows).astype(np.complex64)
        self._windows.comm.sum(products.view(float))
        normal, cross = products[:, :unknowns, :unknowns], products[:, :unknowns, unknowns:]
        ridge = RIDGE * np.einsum("kii->", normal).real / (self._waves * unknowns) + 1e-30
        fit = np.linalg.solve(normal + ridge * np.eye(unknowns), cross)
        total = np.einsum("kii->", products[:, unknowns:, unknowns:]).real + 1e-30
        return fit, math.sqrt(max(0.0, 1 - np.vdot(cross, fit).real / total))

    def __call__(self, state: Array, forcing: Array, gradient: Array) -> list[Array]:
        domain, count = self._windows.domain, len(gradient)
        spectrum = self._spectrum(beyond_the_ends(domain, gradient.astype(np.float32), self._spans))
        # One field after another, so that a window's sums do not depend on how many windows there are.
        passed = sum(spectrum[:, :, [i]] * self._transposed[:, None, i] for i in range(spectrum.shape[2]))
        shape = (count, 2, self._levels, len(self._changing), *self._period[:-1], -1)
        by_level = scipy.fft.irfftn(np.transpose(passed, (1, 2, 0)).reshape(shape), self._period, self._space)
        found = np.zeros((2, *gradient.shape), np.float32)
        on_grid = (by_level * self._levels_of(state)[:, None]).sum(axis=2)[(..., *domain.grid.whole)]
        found[:, :, self._changing] = on_grid.swapaxes(0, 1)
        return list(found)


def advance_windows(solver: BlackBox, state: Array, forcing: Array) -> Array:
    return solver.advance(state.swapaxes(0, 1), forcing.swapaxes(0, 1)).swapaxes(0, 1)
