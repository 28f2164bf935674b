"""A bottom, inflows and outflows, and staggered grids."""

from dataclasses import replace

import numpy as np
import offline
import pytest
from families import channel
from hypothesis import given
from hypothesis import strategies as st
from inside import PATCHES, PLANAR, inside
from support import forecast, read, write
from user_solvers import Basin

import qmcl_mpi
from qmcl_mpi import Closure, InputError
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.domain.stencils import local_stencil
from qmcl_mpi.equations.burgers import Burgers
from qmcl_mpi.equations.system import domain_of
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.solvers.finite_volume import FiniteVolume

pytestmark = pytest.mark.filterwarnings("ignore:the state leaves")
BASIN = PLANAR | {"grid.cells": [8, 8], "grid.fine_cells": 16, "grid.boundary": "wall", "refinement.minibatches": [8]}
STILL_ENDS = [[{"inflow": {"qx": 0.0}}, {"fixed": {"h": 1.3}}], ["wall", "outflow"]]


def on_line(cells, boundary):
    return Grid.on_box([cells], [0.0], [1.0], [False], boundary)


def solver_on(system, grid, time_step, scheme):
    return FiniteVolume(system, domain_of(system, grid, time_step, scheme), Communicator(), [grid.whole])


def padded(domain, values, width):
    halo = domain.halo(Communicator(), [domain.grid.whole], width)
    return halo.pad(np.array(values, float)[:, None])[:, 0].tolist()


def test_ghost_cells_follow_each_side():
    grid = on_line(3, [{"inflow": {"a": "given"}}, {"fixed": {"a": 10}}])
    domain = Domain(grid, 1.0, ("a", "b", "given"), "flux", ((1, 1, 1),), static=("given",))
    expected = [[7, 7, 1, 2, 3, 17, 18], [4, 4, 4, 5, 6, 6, 5], [7, 7, 7, 8, 9, 9, 8]]
    assert padded(domain, [[1, 2, 3], [4, 5, 6], [7, 8, 9]], 2) == expected


def test_a_wall_mirrors_a_staggered_field_about_its_face():
    domain = Domain(on_line(4, "wall"), 1.0, ("low", "high"), "flux", ((-1, -1),))
    domain = replace(domain, staggering=(("low", (-1,)), ("high", (1,))))
    expected = [[-2, -1, 0, 1, 2, 3, 0, -3], [-1, 0, 1, 2, 3, 0, -3, -2]]
    assert padded(domain, [[0, 1, 2, 3], [1, 2, 3, 0]], 2) == expected


def test_fixed_ends_hold_the_exact_viscous_shock():
    system, grid = Burgers(viscosity=0.1), on_line(40, [{"fixed": {"u": own * np.tanh(2.5)}} for own in (1, -1)])
    solver, state = solver_on(system, grid, 0.002, "weno5"), 1 - 2 * grid.centres(0)[None, None]
    for _ in range(1500):
        state = solver.step(state)
    np.testing.assert_allclose(state[0, 0], -np.tanh((grid.centres(0) - 0.5) / 0.2), atol=2e-3)


def test_an_inflow_pushes_its_shock_out_through_the_outflow():
    solver = solver_on(Burgers(viscosity=1e-9), on_line(20, [{"inflow": {"u": 1.0}}, "outflow"]), 0.025, "muscl")
    states = [np.full((1, 1, 20), 0.5)]
    for _ in range(80):
        states.append(solver.step(states[-1]))
    assert states[20].mean() == pytest.approx(0.5 + 0.5 * 0.75 * 0.5, abs=0.01)  # the shock has the speed 3/4
    np.testing.assert_allclose(states[-1], 1.0, atol=1e-4)


def lake(seed, shape=(16, 8), level=1.3):
    """At rest, over a bottom with steps and around ragged islands."""
    rng = np.random.default_rng(seed)
    bottom, still = 0.3 * rng.random(shape), np.zeros(shape)
    return np.array([level - bottom, still, still, bottom, rng.random(shape) > 0.15])


@given(seed=st.integers(0, 1000), scheme=st.sampled_from(["llf", "muscl", "weno5", "upwind5"]))
def test_every_scheme_leaves_a_lake_at_rest(seed, scheme):
    settings = channel({"grid.boundary": STILL_ENDS})
    solver, state = solver_on(settings.system.load(), settings.grid.grid, 0.005, scheme), lake(seed)[:, None]
    np.testing.assert_allclose(solver.step(state), state, rtol=0, atol=1e-14)


def test_the_bottom_s_force_converges_to_the_true_one():
    system, errors = channel().system.load(), []
    for cells in (16, 32):
        grid = Grid.on_box([cells, 2], [0.0, 0.0], [2 * np.pi, 1.0], [True, True])
        x = np.tile(grid.centres(0)[:, None], 2)
        state = np.array([2 + 0.3 * np.cos(x), 0 * x, 0 * x, 0.2 * np.sin(x), 1 + 0 * x])[:, None]
        rate = (solver_on(system, grid, 1e-6, "upwind5").step(state) - state)[1, 0] / 1e-6
        errors.append(abs(rate + 9.81 * state[0, 0] * (0.2 * np.cos(x) - 0.3 * np.sin(x))).max())
    assert errors[1] < min(0.1, errors[0] / 3.5)


@pytest.fixture(scope="module")
def stream(made_once):
    return made_once("stream", lambda folder: forecast(channel(), folder))


@pytest.mark.parametrize("novelty_limit", [1e9, 1.0], ids=["trusted", "fading"])
def test_a_closed_lake_stays_at_rest(novelty_limit, stream, tmp_path):
    names, state = ("h", "qx", "qy", "bottom", "wet"), lake(0)
    start = write(tmp_path / "lake.h5", **dict(zip(names, state[:, None, None], strict=True)))
    options = {"system": channel().system.name, "boundary": STILL_ENDS, "quiet": True}
    options["overrides"] = {"forecast.novelty_limit": novelty_limit, "forecast.roughness": 0}
    out = qmcl_mpi.predict(stream / "model.h5", start, tmp_path / "out.h5", **options)
    np.testing.assert_allclose(read(out, *names)[:, 0, -1], state, rtol=0, atol=1e-12)


def test_a_closure_acts_on_an_inflow_but_lets_nothing_through_a_wall_or_a_coast(stream):
    with Closure(stream / "model.h5", overrides={"forecast.limiter": False}) as closure:
        state = read(stream / "truth.h5", *closure.fields)[:, 0, 2]
        along_x, along_y = closure.fluxes(state)
    on_land = state[-1] == 0
    assert on_land.any() and along_x[0, [0, -1]].all() and along_y[2, :, [0, -1]].all()
    assert not along_y[0][:, [0, -1]].any()
    for axis, flux in enumerate([along_x[:, 1:-1], along_y[:, :, 1:-1]]):
        land_sides = np.delete(on_land, 0, axis).astype(int) + np.delete(on_land, -1, axis)
        assert flux[1 + axis, land_sides == 1].all()
        assert not flux[1 + axis, land_sides == 2].any()
        assert not np.delete(flux, 1 + axis, axis=0)[:, land_sides > 0].any()


@pytest.mark.parametrize("path", ["numpy", "auto"])
def test_a_flux_on_a_coast_keeps_the_mass_the_land_and_the_mirrors(stream, path, monkeypatch):
    monkeypatch.setenv("QMCL_EVALUATOR", path)
    with Closure(stream / "model.h5", boundary="wall", overrides={"forecast.limiter": False}) as closure:
        state = read(stream / "truth.h5", *closure.fields)[:, 0, 2]
        state[-1] *= lake(0)[-1]
        change = closure.tendency(state)
        size = abs(change).max()
        for axis in (1, 2):
            signs = np.where(np.arange(len(state)) == axis, -1, 1)[:, None, None]
            of_image = closure.tendency(signs * np.flip(state, axis))
            np.testing.assert_allclose(of_image, signs * np.flip(change, axis), atol=1e-10 * size)
    assert abs(change[0].sum()) < 1e-12 * size
    assert not change[:, state[-1] == 0].any()


def test_land_neither_changes_nor_limits_the_flux_on_its_coast(stream, tmp_path):
    names = ("h", "qx", "qy", "bottom", "wet")
    state = read(stream / "truth.h5", *names)[:, :1, :1]
    on_land = state[-1, 0, 0] == 0
    runs = []
    for number, depth in enumerate([1.0, 1e-9]):
        state[:3, 0, 0, on_land] = [[depth], [0.0], [0.0]]
        start = write(tmp_path / f"start{number}.h5", **dict(zip(names, state, strict=True)))
        out = tmp_path / f"out{number}.h5"
        qmcl_mpi.predict(stream / "model.h5", start, out, system=channel().system.name, quiet=True)
        runs.append(read(out, *names))
        assert np.ptp(runs[-1][..., on_land], axis=2).max() < 1e-15
    np.testing.assert_array_equal(runs[0][..., ~on_land], runs[1][..., ~on_land])


def test_a_geometry_that_was_stored_without_the_mark_has_no_flux_on_coasts():
    settings = channel()
    domain = settings.domain(settings.system.load())
    stored = domain.to_json()
    assert np.array(domain.terms)[Domain.from_json(stored).coast_terms].tolist() == ["flux_x_qx", "flux_y_qy"]
    del stored["flux_on_coasts"]
    earlier = Domain.from_json(stored)
    assert not earlier.coast_terms.any()
    assert earlier.to_json() == stored
    assert earlier == domain, "its system must still be recognised"


@pytest.fixture(scope="module", params=[{}, PATCHES], ids=["linear", "patches"])
def basin(request, tmp_path_factory):
    return forecast(inside("Basin", BASIN, request.param), tmp_path_factory.mktemp("basin")).parent


def mirrored(state):
    """Along x. The face below cell i becomes that below cell n - i."""
    image = state[:, ::-1].copy()
    image[1] = -np.roll(image[1], 1, axis=0)
    return image


def swapped(state):
    """u lies on lower faces, and v on upper ones."""
    h, u, v, *static = state.swapaxes(1, 2)
    return np.array([h, np.roll(v, 1, axis=0), np.roll(u, -1, axis=1), *static])


@pytest.mark.parametrize("path", ["numpy", "auto"])
def test_a_staggered_closure_has_its_symmetries_and_its_rest_and_respects_coasts(basin, path, monkeypatch):
    monkeypatch.setenv("QMCL_EVALUATOR", path)
    with Closure(basin / "model.h5", overrides={"forecast.limiter": False}) as closure:
        state = read(basin / "truth.h5", *closure.fields)[:, 0, -1]
        change, size = closure.tendency(state), abs(closure.tendency(state)).max()
        for transform in (mirrored, swapped):
            np.testing.assert_allclose(closure.tendency(transform(state)), transform(change), atol=1e-10 * size)
        assert abs(closure.tendency(lake(1, (8, 8)))).max() < 1e-10 * size
    is_open = np.array([state[-1], *Basin.open_faces(state[-1])]) > 0
    assert abs(change[:3][~is_open]).max() < 1e-12 * size < abs(change[:3][is_open]).min()


def test_a_staggered_field_is_coarsened_and_refined_on_its_faces():
    def ramp(cells):
        x, y = (np.indices((cells, cells)) + 0.5) / cells
        return np.array([x + y, x + y - 0.5 / cells, x + y + 0.5 / cells, x, y])[:, None]

    np.testing.assert_allclose(Basin().coarsen(ramp(18), 3), ramp(6), atol=1e-14)
    np.testing.assert_allclose(Basin().refine(ramp(6), 3), ramp(18), atol=1e-12)


def test_a_closure_from_data_knows_its_staggering_and_its_rest(tmp_path):
    mirror = {"mirror": "x", "negate": ["u", "s"]}
    on_faces = {"data.staggering": {name: {"x": -0.5} for name in ("u", "s")}, "data.symmetries": [mirror]}
    data, rng = offline.save(tmp_path / "data.nc", offline.flow(times=12)), np.random.default_rng(0)
    for name, changes in {"staggered": on_faces, "balanced": {"data.balance": {"u": {"a": 2.0}}}}.items():
        qmcl_mpi.train(offline.settings(data, offline.FIXED, changes), None, tmp_path / f"{name}.h5", quiet=True)

    def image(values, is_on_faces):
        return -np.roll(values[:, ::-1], 1, axis=1) if is_on_faces else values[:, ::-1]

    with Closure(tmp_path / "staggered.h5") as staggered, Closure(tmp_path / "balanced.h5") as balanced:
        a, u = rng.normal(size=(2, *staggered.cells))
        (plain,), (of_image,) = staggered.tendency([a, u]), staggered.tendency([image(a, False), image(u, True)])
        np.testing.assert_allclose(of_image, image(plain, True), atol=1e-10)
        assert abs(balanced.tendency([a, 1 - 2 * a])).max() < 1e-10 * abs(balanced.tendency([a, u])).max()


def test_a_staggering_that_a_symmetry_contradicts_is_refused():
    domain = domain_of(Basin(), Grid.on_box([4, 4], [0, 0], [1, 1], [True, True]), 1.0)
    with pytest.raises(InputError, match="staggering contradicts a symmetry"):
        local_stencil(replace(domain, staggering=domain.staggering[:1]), [2], True)


BAD_BOUNDARIES = [
    (["inflow", "wall"], "tables of values such as"),
    ([["periodic", "wall"], "wall"], "not 'periodic'"),
    ([{"fixed": {"q": 1.0}}, "wall"], "sets 'q', which no step changes; did you mean q[xy]"),
    ([{"fixed": {"qx": "h"}}, "wall"], "reads 'h', which is no static field"),
    ([{"fixed": {"qx": [1.0]}}, "wall"], "must be a finite number or a static field"),
    (3 * ["wall"], "for each of 2 axes"),
]


@pytest.mark.parametrize("boundary, cause", BAD_BOUNDARIES)
def test_a_bad_boundary_is_named(boundary, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        qmcl_mpi.generate(channel({"grid.boundary": boundary}), tmp_path / "out.h5", quiet=True)


BAD_DECLARATIONS = [
    ('balance = {"h": "bottom"}', "must map names to tables of numbers"),
    ('balance = {"h": {"qx": 1}}', "cannot name 'qx' there"),
    ('balance = {"qx": {"bottom": 1}}', "contradicts a symmetry"),
    ('staggering = {"qx": {"x": 0.5}}', "staggering needs a Solver"),
    ('dimensions = {"qx": (1, -1)}', "qx and qy differ"),
    (
        "def tendency(self, u, dx):\n        force = 0 * u[..., 1:-1, 1:-1]\n        for axis in range(2):\n"
        "            force[1 + axis] = -9.81 * (u[0] * np.gradient(u[3], dx[axis], axis=1 + axis))[:, 1:-1, 1:-1]\n"
        "        return force",
        "repeats the force",
    ),
]


@pytest.mark.parametrize("line, cause", BAD_DECLARATIONS)
def test_a_bad_declaration_is_named(line, cause, tmp_path):
    source = channel().system.name.rpartition(":")[0]
    with open(source) as file:
        (tmp_path / "own.py").write_text(f"{file.read()}\n\nclass Own(Channel):\n    {line}\n")
    with pytest.raises(InputError, match=cause):
        qmcl_mpi.generate(channel({"system.name": f"{tmp_path}/own.py:Own"}), tmp_path / "out.h5", quiet=True)
