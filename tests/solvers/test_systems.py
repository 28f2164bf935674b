"""The solvers against analytic solutions, convergence orders and each other."""

import numpy as np
import pytest
import scipy.integrate
from naive import heun
from support import PLANE, config, forecast, read

import qmcl_mpi
from qmcl_mpi.domain.estimate import Estimate
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.equations.registry import load_system
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.coarsening import TwoGrids, from_snapshots
from qmcl_mpi.solvers.finite_volume import FiniteVolume
from qmcl_mpi.solvers.runge_kutta import METHODS


def solver(name, cells, length, dt, periodic=True, fine=False, scheme=None, **parameters):
    system = load_system(name, parameters).fine() if fine else load_system(name, parameters)
    ndim = len(cells)
    grid = Grid.on_box(cells, (0.0,) * ndim, (length,) * ndim, (periodic,) * ndim)
    return FiniteVolume(system, domain_of(system, grid, dt), Communicator(), [grid.whole], scheme)


def advance(stepper, state, steps):
    state = np.array(state)[:, None]
    for _ in range(steps):
        state = stepper.step(state)
    return state[:, 0]


def order(error, coarse):
    return np.log2(error(coarse) / error(2 * coarse))


@pytest.mark.parametrize(("scheme", "expected"), [("llf", 1.0), ("muscl", 2.0)])
def test_shallow_water_converges_to_a_linear_wave(scheme, expected):
    speed = np.sqrt(2 * 9.81)

    def error(n):
        stepper = solver("shallow_water", (n,), 1.0, 0.05 / n, scheme=scheme)
        x = stepper.domain.grid.centres(0)
        wave = 1e-7 * np.sin(2 * np.pi * x)
        h = advance(stepper, [1 + wave, speed * wave], n)[0]
        return abs((h - 1) / 1e-7 - np.sin(2 * np.pi * (x - 0.05 * speed))).mean()

    assert order(error, 128) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("name", "expected"), [("heun", 2), ("ssprk3", 3)])
def test_a_time_stepper_has_its_order_and_its_adjoint(name, expected):
    method = METHODS[name]

    def error(steps):
        state = np.ones(1)
        for _ in range(steps):
            state = method.step(state, lambda _, u: u - u**2 / steps)
        return abs(state[0] - 1 / 2)

    assert order(error, 32) == pytest.approx(expected, abs=0.1)
    random = np.random.default_rng(0)
    stages, (start, push, probe) = random.normal(size=(method.stages, 4, 4)), random.normal(size=(3, 4))
    result = method.step(start, lambda stage, u: stages[stage] @ u, push)
    grad_start, grad_push = method.step_backward(probe, lambda stage, gradient: stages[stage].T @ gradient)
    assert probe @ result == pytest.approx(grad_start @ start + grad_push @ push)


@pytest.mark.parametrize("periodic", [True, False])
def test_burgers_converges_to_the_cole_hopf_solution(periodic):
    def exact(x, t):
        decay = np.exp(-0.1 * t)
        return 0.2 * decay * np.sin(x) / (1.2 + decay * np.cos(x))

    def error(n):
        stepper = solver("burgers", (n,), 2 * np.pi if periodic else np.pi, 5e-4, periodic, viscosity=0.1)
        x = stepper.domain.grid.centres(0)
        return abs(advance(stepper, [exact(x, 0)], 1000)[0] - exact(x, 0.5)).mean()

    assert order(error, 128) == pytest.approx(1, abs=0.15)
    assert error(256) < 1e-3


def test_kuramoto_sivashinsky_converges_to_a_spectral_solution():
    k = np.arange(33) * 2 * np.pi / 22

    def start(x):
        return np.cos(k[1] * x) * (1 + np.sin(k[1] * x))

    def rate(_, modes):
        return (k**2 - k**4) * modes - 0.5j * k * np.fft.rfft(np.fft.irfft(modes) ** 2)

    first = np.fft.rfft(start(np.arange(64) * 22 / 64))
    modes = scipy.integrate.solve_ivp(rate, (0, 0.5), first, rtol=1e-9, atol=1e-9).y[:, -1]

    def error(n):
        stepper = solver("kuramoto_sivashinsky", (n,), 22.0, 5e-4)
        x = stepper.domain.grid.centres(0)
        exact = (2 * (np.exp(1j * np.outer(x, k)) @ modes).real - modes[0].real) / 64
        return abs(advance(stepper, [start(x)], 1000)[0] - exact).max()

    assert order(error, 32) == pytest.approx(2, abs=0.15)


def test_lorenz96_converges_to_its_equations():
    start = np.random.default_rng(0).normal(size=(9, 9))

    def rate(_, values):
        x, y = values[:9], values[9:]
        slow = [
            x[k - 1] * (x[(k + 1) % 9] - x[k - 2]) - x[k] + 10 - 0.8 * y[8 * k : 8 * k + 8].mean() for k in range(9)
        ]
        return slow + [128 * (y[(j + 1) % 72] * (y[j - 1] - y[(j + 2) % 72]) - y[j] + x[j // 8]) for j in range(72)]

    exact = scipy.integrate.solve_ivp(rate, (0, 0.01), [*start[0], *start[1:].T.ravel()], rtol=1e-11, atol=1e-11).y[
        :, -1
    ]

    def error(steps):
        end = advance(solver("lorenz96", (9,), 9.0, 0.01 / steps, fine=True), start, steps)
        return abs([*end[0], *end[1:].T.ravel()] - exact).max()

    assert order(error, 64) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("axis", [0, 1])
def test_two_dimensions_reduce_to_one(axis):
    line = np.array([1, 0]).reshape(2, 1) + 0.2 * np.random.default_rng(1).random((2, 16))
    plane = np.zeros((3, 16, 16))
    plane[[0, 1 + axis]] = np.expand_dims(line, 2 - axis)
    plane = advance(solver("shallow_water_2d", (16, 16), 16.0, 0.1), plane, 20)
    for _ in range(20):
        line = heun(line, 0.0)
    np.testing.assert_allclose(plane[[0, 1 + axis]] - np.expand_dims(line, 2 - axis), 0, atol=1e-13)
    assert not plane[2 - axis].any()


def test_walls_are_mirrors():
    half = np.array([1, 0]).reshape(2, 1) + 0.2 * np.random.default_rng(2).random((2, 10))
    doubled = np.hstack([half, half[:, ::-1] * [[1], [-1]]])
    walled = advance(solver("shallow_water", (10,), 10.0, 0.1, periodic=False), half, 30)
    np.testing.assert_allclose(
        walled, advance(solver("shallow_water", (20,), 20.0, 0.1), doubled, 30)[:, :10], atol=1e-13
    )


SHORT = {"training.initial": [1], "training.samples": 6, "training.spin_up": 0}


@pytest.mark.parametrize(("name", "changes"), [("burgers", {}), ("ks", {}), ("lorenz96", {}), ("swe2d", PLANE)])
def test_step_exact_terms_replay_the_truth(name, changes, tmp_path):
    settings = config(changes, SHORT, name=name)
    data = qmcl_mpi.generate(settings, tmp_path / "data.h5", quiet=True)
    system = settings.system.load()
    domain = settings.domain(system)
    states, terms = (np.array([read(data, n)[0] for n in names]) for names in (domain.fields, domain.terms))
    landed = FiniteVolume(system, domain, Communicator(), [domain.grid.whole]).closed_step(
        states, Estimate(terms), limit=False
    )[0]
    np.testing.assert_allclose(landed[:, :-1], states[:, 1:], rtol=0, atol=1e-10)


@pytest.mark.parametrize("periodic", [True, False])
def test_terms_from_snapshots_replay_the_truth(periodic):
    coarse = solver("shallow_water_2d", (6, 4), 20.0, 0.1, periodic)
    system, domain = coarse.system, coarse.domain
    grids = TwoGrids(system, system, domain, Communicator(), [domain.grid.whole], 3, 3)
    first = np.array(system.initial(1.0, np.zeros((18, 12)), np.zeros((18, 12))))[:, None]
    snapshots = np.concatenate([first, grids.advance(first, 3)], axis=1)
    state, terms, defect = from_snapshots(grids, snapshots)
    miss = abs(coarse.closed_step(state, Estimate(terms), limit=False)[0] - grids.coarsen(snapshots)[:, 1:]).max(
        axis=(1, 2, 3)
    )
    # Walls push on the momentum, which a closure flux that is zero there cannot follow.
    unclosed = abs(coarse.step(state) - grids.coarsen(snapshots)[:, 1:]).max(axis=(1, 2, 3))
    assert (miss < 1e-11).all() if periodic else miss[0] < 0.01 * unclosed[0]
    assert (defect < 1e-12) == periodic


def test_unlike_axes_are_closed_without_the_swap(tmp_path, capfd):
    changes = {"grid.cells": [6, 4], "grid.fine_cells": [12, 8], "grid.boundary": ["periodic", "wall"]}
    prediction = forecast(config(PLANE, changes, name="swe2d"), tmp_path)
    assert not read(prediction, "flux_y_h")[..., 0].any()
    assert read(prediction, "flux_x_h")[:, :, 0].all()
    assert np.ptp(read(prediction, "h").sum(axis=(2, 3))) < 1e-13
    assert "swap needs cells as wide in y as in x" in capfd.readouterr().err


CUBE = """
import numpy as np, qmcl_mpi
class Cube(qmcl_mpi.ConservationLaw):
    ndim, swap = 3, ("u",)
    def initial(self, value, x, y, z): return [np.sin(x + value) * np.cos(y - z)]
    def physical_flux(self, u, axis): return u * u / 2
    def speed(self, u, axis): return abs(u[0])
"""


def test_a_swap_holds_in_three_dimensions(tmp_path):
    (tmp_path / "cube.py").write_text(CUBE)
    cube = {"system.name": f"{tmp_path}/cube.py:Cube", "grid.cells": [4] * 3, "grid.fine_cells": [8] * 3}
    stencils = {"basis.stencil": [2, 1, 1], "conditioning.stencil": [2, 1, 1]}
    settings = config(PLANE, cube, stencils, name="swe2d")
    qmcl_mpi.train(settings, qmcl_mpi.generate(settings, tmp_path / "data.h5"), tmp_path / "model.h5")
    state = read(tmp_path / "data.h5", "u")[None, 0, 1]
    with qmcl_mpi.Closure(tmp_path / "model.h5") as closure:
        terms = closure.tendency(state)
        closure.reset()
        assert abs(terms).max() > 1e-3
        np.testing.assert_allclose(closure.tendency(state.swapaxes(1, 2)), terms.swapaxes(1, 2), atol=1e-12)
