"""A model of how a user's solver carries a small change through one step, fitted to its answers to random nudges.

A nudge d of the state, or of the push, changes the next state by Σₐ Mₐ * (lₐ d). The *levels* lₐ are the products of
the normalised fields up to some degree, and each Mₐ is a convolution of any reach, found by least squares for each
wavenumber. That is exact for a linear solver, with its pressure solves, implicit parts and filters. For a quadratic
flux it is exact to about the degree's order in the time step. Whatever else a solver does is averaged, which only damps
the answer.

Behind a wall the grid goes on into its mirror image. Along an axis with another end it goes on with zeros, since a flow
through it has a direction. Arrays are (window, field, *cells), and changes are normalised.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..base import Array, slices
from ..data.whole_windows import WholeWindows, mirrored_out
from ..domain.domain import Domain, along
from ..domain.waves import Waves
from ..parallel.partition import share
from ..solvers.black_box import BlackBox
from ..solvers.checks import NUDGE

PROBES_PER_UNKNOWN, FEWEST_PROBES = 12, 128
BLOCK_VALUES, BLOCK_PROBES = 2**16, 32  # the most in one call of the solver
MOST_PRODUCTS = 2**23  # in the normal equations of all wavenumbers; with more, the degree is lowered
MOST_UNKNOWNS = 64  # per wavenumber, beyond the first degree
RIDGE = 1e-5
PROBES = 40  # the key of this random stream


def advance_windows(solver: BlackBox, state: Array, forcing: Array) -> Array:
    return solver.advance(state.swapaxes(0, 1), forcing.swapaxes(0, 1)).swapaxes(0, 1)


def _times(rows: Array, matrices: Array) -> Array:
    """(wave, window, i) times (wave, i, j). Term by term, so that a window's sums do not depend on the others."""
    found = rows[:, :, [0]] * matrices[:, None, 0]
    for i in range(1, rows.shape[2]):
        found += rows[:, :, [i]] * matrices[:, None, i]
    return found


def _unknowns(domain: Domain, degree: int) -> int:
    return math.comb(len(domain.fields) + degree, degree) * len(domain.changing)


def affordable_degree(domain: Domain, wanted: int) -> int:
    for degree in range(wanted, 0, -1):
        unknowns = _unknowns(domain, degree)
        if Waves(domain.grid).count * unknowns**2 <= MOST_PRODUCTS and (degree == 1 or unknowns <= MOST_UNKNOWNS):
            return degree
    return 0


class LearntJacobian:
    """``of_state``, or else of the push. Building it is collective.

    ``misfit`` is the share of the answers' RMS that is left unexplained.
    """

    def __init__(self, solver: BlackBox, windows: WholeWindows, seed: int, of_state: bool, degree: int) -> None:
        domain = windows.domain
        self._windows, self._changing, self._waves = windows, domain.changing, Waves(domain.grid)
        fields = range(len(domain.fields))
        self._factors = [own for n in range(degree + 1) for own in itertools.combinations_with_replacement(fields, n)]
        self._levels = len(self._factors)
        spectra, self.misfit = self._fit(self._probes(solver, (seed, PROBES, int(of_state)), of_state))
        self._spectra = spectra.astype(np.complex64)
        self._transposed = self._spectra.conj().swapaxes(1, 2)

    def _levels_of(self, states: Array) -> Array:
        """(window, level, 1, *period)."""
        normalised = self._windows.normalised(mirrored_out(self._windows.domain, states, self._waves.box))
        return np.stack([normalised[:, list(own)].prod(axis=1) for own in self._factors], axis=1)[:, :, None]

    def _extended(self, values: Array) -> Array:
        grid = self._windows.domain.grid
        extended = mirrored_out(self._windows.domain, values.astype(np.float32), self._waves.box)
        for axis, cells in enumerate(grid.cells):
            if any(end.lets_through for end in grid.ends(axis)):
                extended[along(grid.ndim, axis, slice(cells, None))] = 0.0
        return extended

    def _spectrum(self, values: Array) -> Array:
        """From (window, ..., *period) to (wave, window, value)."""
        return self._waves.spectrum(values).reshape(len(values), -1, self._waves.count).transpose(2, 0, 1)

    def _in_space(self, spectrum: Array, *leading: int) -> Array:
        """The way back, to (window, *leading, *period)."""
        return self._waves.in_space(spectrum.transpose(1, 2, 0).reshape(spectrum.shape[1], *leading, -1))

    def _causes(self, states: Array, changes: Array) -> Array:
        """(wave, window, level × changing field)."""
        return self._spectrum(self._levels_of(states) * self._extended(changes)[:, None, self._changing])

    def _nudged(self, solver: BlackBox, states: Array, rng: np.random.Generator, of_state: bool) -> tuple[Array, Array]:
        """Random nudges of about the size 1, and the next states under them."""
        domain, by_field = self._windows.domain, states.swapaxes(0, 1)
        size = NUDGE * self._windows.unit
        nudges = rng.standard_normal(states.shape) * domain.may_change(by_field).swapaxes(0, 1)
        if of_state:
            return nudges, advance_windows(solver, states + size * nudges, np.zeros_like(states))
        return nudges, advance_windows(solver, states, size * nudges / domain.time_step)

    def _probes(self, solver: BlackBox, key: tuple[int, ...], of_state: bool) -> Iterator[Array]:
        """This rank's blocks of (wave, probe, value): the causes, and then the answers."""
        windows, domain, comm = self._windows, self._windows.domain, self._windows.comm
        unit = windows.unit
        count = max(FEWEST_PROBES, PROBES_PER_UNKNOWN * self._levels * len(self._changing))
        blocks = list(slices(count, min(BLOCK_PROBES, BLOCK_VALUES // (len(unit) * domain.grid.size))))
        for block in blocks[share(len(blocks), comm.size, comm.rank)]:
            rng = np.random.default_rng((*key, block.start))
            states = np.array([windows.true_steps(rng, 1)[0] for _ in range(block.start, block.stop)])
            nudges, nudged = self._nudged(solver, states, rng, of_state)
            answers = (nudged - advance_windows(solver, states, np.zeros_like(states))) / (NUDGE * unit)
            rows = np.concatenate([self._causes(states, nudges), self._spectrum(self._extended(answers))], axis=2)
            yield np.where(np.isfinite(rows).all(axis=(0, 2))[:, None], rows, 0.0).astype(complex)

    def _fit(self, probes: Iterator[Array]) -> tuple[Array, float]:
        """The convolutions' spectra as (wave, level × changing field, field), and their misfit."""
        unknowns = self._levels * len(self._changing)
        products = np.zeros((self._waves.count, *[unknowns + len(self._windows.domain.fields)] * 2), complex)
        with self._windows.comm.agreement():
            for rows in probes:
                # Sums of a few single-precision numbers are all but exact in double precision, so ranks do not matter.
                products += (rows.conj().swapaxes(1, 2) @ rows).astype(np.complex64)
        self._windows.comm.sum(products.view(float))
        normal, cross = products[:, :unknowns, :unknowns], products[:, :unknowns, unknowns:]
        ridge = RIDGE * np.einsum("kii->", normal).real / (self._waves.count * unknowns) + 1e-30
        fit = np.linalg.solve(normal + ridge * np.eye(unknowns), cross)
        total = np.einsum("kii->", products[:, unknowns:, unknowns:]).real + 1e-30
        return fit, math.sqrt(max(0.0, 1 - np.vdot(cross, fit).real / total))

    def transposed(self, states: Array, gradient: Array) -> Array:
        passed = _times(self._spectrum(self._extended(gradient)), self._transposed)
        by_level = self._in_space(passed, self._levels, len(self._changing)) * self._levels_of(states)
        found = np.zeros(gradient.shape, np.float32)
        found[:, self._changing] = by_level.sum(axis=1)[(..., *self._windows.domain.grid.whole)]
        return found
