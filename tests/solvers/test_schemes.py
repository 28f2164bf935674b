"""The high-order schemes against analytic solutions, exact Riemann solutions and invariants."""

from typing import ClassVar

import numpy as np
import pytest
import riemann
from hypothesis import given
from hypothesis import strategies as st
from support import FIXED, config, gas, island, read

import qmcl_mpi
from qmcl_mpi.data.linearised import _jacobian
from qmcl_mpi.domain.ghosts import Ghosts
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.burgers import Burgers
from qmcl_mpi.equations.euler import Euler
from qmcl_mpi.equations.shallow_water import ShallowWater
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.finite_volume import FiniteVolume
from qmcl_mpi.solvers.reconstruction import RECONSTRUCTIONS
from qmcl_mpi.solvers.scheme import Scheme, cells_read

each = pytest.mark.parametrize("scheme", RECONSTRUCTIONS)


def run(system, scheme, state, duration, steps, periodic=True):
    """On the unit box."""
    state = np.array(state, float)[:, None]
    ndim = system.ndim
    grid = Grid.on_box(state.shape[2:], (0.0,) * ndim, (1.0,) * ndim, (periodic,) * ndim)
    solver = FiniteVolume(system, domain_of(system, grid, duration / steps, scheme), Communicator(), [grid.whole])
    for _ in range(steps):
        state = solver.step(state)
        assert solver.first_fault(state) is None
    return state[:, 0]


def centres(cells, ndim=1):
    return np.array(np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * ndim, indexing="ij"))


def gas_in(dimensions):
    class Gas(qmcl_mpi.ConservationLaw):
        fields, ndim = ("rho", *("mx", "my", "mz")[:dimensions], "E"), dimensions
        positive = ("pressure", "rho")
        mirror: ClassVar = {axis: (name,) for axis, name in enumerate(fields[1:-1])}

        def pressure(self, u):
            return 0.4 * (u[-1] - 0.5 * (u[1:-1] ** 2).sum(axis=0) / u[0])

        def physical_flux(self, u, axis):
            velocity, pressure = u[1 + axis] / u[0], self.pressure(u)
            flux = velocity * u
            flux[1 + axis] += pressure
            flux[-1] += velocity * pressure
            return flux

        def speed(self, u, axis):
            return abs(u[1 + axis] / u[0]) + np.sqrt(1.4 * self.pressure(u) / u[0])

    return Gas()


def conserved(density, velocities, pressure, gamma=1.4):
    momenta = [density * velocity for velocity in velocities]
    return np.array([density, *momenta, pressure / (gamma - 1) + sum(m**2 for m in momenta) / (2 * density)])


@pytest.mark.parametrize(("ndim", "cells"), [(1, 32), (2, 16), (3, 12)])
@pytest.mark.parametrize(("scheme", "expected"), [("muscl", 2), ("weno5", 5), ("upwind5", 5)])
def test_the_order_on_a_slanted_wave_of_density(scheme, expected, ndim, cells):
    velocities, duration = [1.0, -0.5, 0.8][:ndim], 0.01

    def error(n):
        def means(time):
            phase = 2 * np.pi * (centres(n, ndim).sum(axis=0) - time * sum(velocities))
            return 1 + 0.3 * np.sinc(1 / n) ** ndim * np.sin(phase)

        found = run(gas_in(ndim), scheme, conserved(means(0), velocities, 1.0), duration, 6)
        return abs(found[0] - means(duration)).mean()

    assert np.log2(error(cells) / error(2 * cells)) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize(("scheme", "expected"), [("muscl", 2), ("weno5", 4)])
@pytest.mark.parametrize("periodic", [True, False])
def test_the_order_on_viscous_burgers(scheme, expected, periodic):
    """Cole and Hopf's solution is a derivative, so its cell means are known too."""
    viscosity = 0.02

    def means(n, time):
        heat = 1.5 + np.exp(-4 * np.pi**2 * viscosity * time) * np.cos(2 * np.pi * np.arange(n + 1) / n)
        return -2 * viscosity * n * np.diff(np.log(heat))

    def error(n):
        found = run(Burgers(viscosity=viscosity), scheme, [means(n, 0)], 0.1, 100, periodic)
        return abs(found[0] - means(n, 0.1)).mean()

    assert np.log2(error(48) / error(96)) == pytest.approx(expected, abs=0.4)


TUBES = {  # left, right, duration, the fastest wave, and the error of the density that 400 cells must reach
    "Sod": ((1, 0, 1), (0.125, 0, 0.1), 0.1, 2.2, 0.008),
    "Lax": ((0.445, 0.698, 3.528), (0.5, 0, 0.571), 0.06, 4.8, 0.024),
    "a blast": ((1, 0, 1000), (1, 0, 0.01), 0.006, 55, 0.12),
    "two fans next to a vacuum": ((1, -3.5, 0.4), (1, 3.5, 0.4), 0.035, 4.6, 0.03),
}


@each
@pytest.mark.parametrize("tube", TUBES)
def test_shock_tubes_converge_to_the_exact_solution(scheme, tube):
    left, right, duration, fastest, allowed = TUBES[tube]

    def error(name, n):
        (x,) = centres(n)
        density, velocity, pressure = np.where(x < 0.5, np.array(left)[:, None], np.array(right)[:, None])
        steps = round(duration * fastest * n / 0.4)
        found = run(Euler(), name, conserved(density, [velocity], pressure), duration, steps, periodic=False)
        exact = riemann.gas((centres(10 * n)[0] - 0.5) / duration, left, right)[0].reshape(n, 10).mean(axis=1)
        middle = abs(x - 0.5) < 0.25
        return abs(found[0] - exact)[middle].mean() / exact[middle].mean()

    finest = error(scheme, 400)
    assert finest < min(allowed, 0.6 * error(scheme, 100), 0.6 * error("llf", 400))


@pytest.mark.parametrize(
    ("scheme", "shallow"), [("muscl", 0.5), ("muscl", 1e-8), ("weno5", 0.5), ("weno5", 1e-8), ("upwind5", 0.5)]
)
def test_a_dam_breaks_as_stoker_says_even_onto_a_dry_bed(scheme, shallow):
    (x,) = centres(200)
    found = run(ShallowWater(gravity=0.5), scheme, [np.where(x < 0.5, 1, shallow), 0 * x], 0.2, 250, periodic=False)
    assert abs(found[0] - riemann.dam_break((x - 0.5) / 0.2, 1, shallow, 1.0)).mean() < 3e-3


@each
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_an_explosion_between_walls_stays_positive_and_is_its_own_mirror_image(scheme, ndim):
    cells, system = {1: 32, 2: 12, 3: 6}[ndim], gas_in(ndim)
    pressure = np.full((cells,) * ndim, 1e-9)
    pressure[(1,) * ndim] = 1.0
    start = whole = conserved(np.ones_like(pressure), [0.0] * ndim, pressure)
    for axis in range(ndim):
        whole = np.concatenate([whole, np.flip(whole, 1 + axis)], 1 + axis)
    steps = 30
    duration = 0.3 * steps / (ndim * cells)
    found = run(system, scheme, start, duration, steps, periodic=False)
    assert found[0].max() > 1.1
    np.testing.assert_allclose([found[0].sum(), found[-1].sum()], [start[0].sum(), start[-1].sum()], rtol=1e-13)
    mirrored = run(system, scheme, whole, duration / 2, steps)
    np.testing.assert_allclose(found, mirrored[(..., *[slice(cells)] * ndim)], atol=1e-12)


@each
@given(seed=st.integers(0, 10**6), decades=st.floats(0, 8))
def test_a_forward_step_keeps_any_gas_positive(scheme, seed, decades):
    random, system = np.random.default_rng(seed), Euler()
    density, pressure = 10 ** random.uniform(-decades, 0, (2, 1, 16))
    state = conserved(density, random.normal(size=(1, 1, 16)), pressure)
    grid = Grid.on_box([16], [0.0], [16.0], [True])
    domain = domain_of(system, grid, 0.45 / system.speed(state, 0).max(), scheme)
    stepped = FiniteVolume(system, domain, Communicator(), [grid.whole]).stage(state)
    assert min(stepped[0].min(), system.pressure(stepped).min()) > 0


@each
@given(seed=st.integers(0, 10**6), decades=st.integers(-20, 20))
def test_a_reconstruction_does_not_depend_on_units(scheme, seed, decades):
    u, in_cells = np.random.default_rng(seed).normal(size=12), RECONSTRUCTIONS[scheme].in_cells
    np.testing.assert_allclose(np.array(in_cells(10.0**decades * (u + 3))) / 10.0**decades - 3, in_cells(u), atol=1e-12)


@each
def test_no_water_crosses_a_coast(scheme, tmp_path):
    settings = island({"grid.scheme": scheme, "grid.fine_scheme": scheme})
    path = qmcl_mpi.generate(settings, tmp_path / "truth.h5", split="test", quiet=True)
    depth, wet = read(path, "h", "wet")[:, 0]
    assert abs(depth[-1] - depth[0]).max() > 0.01
    np.testing.assert_allclose((depth * wet).sum(axis=(1, 2)), (depth * wet)[0].sum(), rtol=1e-13)


@each
def test_the_true_terms_take_the_coarse_scheme_along_the_truth(scheme, tmp_path):
    settings = gas(FIXED, {"grid.scheme": scheme, "grid.fine_scheme": "weno5"})
    path, system = qmcl_mpi.generate(settings, tmp_path / "truth.h5", split="test", quiet=True), Euler()
    domain = settings.domain(system)
    states, terms = read(path, *domain.fields)[:, 0], read(path, *domain.terms)[:, 0]
    solver = FiniteVolume(system, domain, Communicator(), [domain.grid.whole])
    np.testing.assert_allclose(solver.step(states, solver.increment(terms))[:, :-1], states[:, 1:], atol=1e-11)
    with pytest.raises(qmcl_mpi.InputError, match=f"the scheme '{scheme}' misses, but grid.scheme is 'llf'"):
        qmcl_mpi.train(gas(FIXED, {"grid.scheme": "llf"}), path, tmp_path / "model.h5")


@pytest.mark.parametrize("scheme", ["llf", *RECONSTRUCTIONS])
@pytest.mark.parametrize("ndim", [2, 3])
def test_nudges_of_many_cells_at_once_give_the_jacobian_of_one_cell(scheme, ndim):
    system, random, shape = gas_in(ndim), np.random.default_rng(0), (7, 6, 4)[:ndim]
    domain = domain_of(system, Grid.on_box(shape, (0.0,) * ndim, (1.0,) * ndim, (True,) * ndim), 0.01, scheme)
    stage, offsets = Scheme(system, domain, scheme), cells_read(system, scheme)
    noise = 1 + 0.1 * random.normal(size=(ndim + 2, 1, *(n + 2 * stage.ghosts for n in shape)))
    padded, source = conserved(noise[0], noise[1:-1], noise[-1]), (3, 2, 1)[:ndim]
    nudged = padded.copy()
    stage.trimmed(nudged, stage.ghosts)[(1, 0, *source)] += 1e-6
    before, after = (stage.forward(stage.trimmed(state, stage.ghosts), state)[0][:, 0] for state in (padded, nudged))
    is_source = (np.indices(shape).reshape(ndim, -1).T + offsets[:, None] == source).all(axis=2)
    no_ends = Ghosts(domain, domain.grid.whole)
    jacobian = _jacobian(stage, no_ends, offsets, padded, domain.changing, np.ones(ndim + 2))
    found = (jacobian[0, :, 1] * is_source).sum(axis=1)
    np.testing.assert_allclose(found, (after - before).reshape(found.shape) / 1e-6, atol=1e-6)


class OwnFlux(Burgers):
    def flux(self, u, dx, axis):
        return 2 * super().flux(u, dx, axis)


@pytest.mark.parametrize("key", ["grid.scheme", "grid.fine_scheme"])
@pytest.mark.parametrize(
    ("name", "words"),
    [("kuramoto_sivashinsky", "needs a ConservationLaw"), (f"{__file__}:OwnFlux", "would replace OwnFlux.flux")],
)
def test_a_system_with_a_flux_of_its_own_is_refused(key, name, words, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=words):
        qmcl_mpi.generate(config({key: "weno5", "system.name": name}), tmp_path / "training.h5")
