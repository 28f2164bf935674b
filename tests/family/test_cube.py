"""Three dimensions: the symmetries of a cube, and the example's turbulence."""

import numpy as np
import offline
import pytest
from support import ROOT

import qmcl_mpi
from benchmarks.accuracy.turbulence import spectrum
from benchmarks.rivals.smagorinsky import Smagorinsky, flow
from qmcl_mpi.fit.recipe import candidates_for_system
from qmcl_mpi.fit.turns import STAY, in_turns

CUBE = [{"mirror": "x"}, {"swap": ["x", "y"]}, {"swap": ["y", "z"]}]


def turbulence():
    return qmcl_mpi.load_config(ROOT / "examples" / "turbulence" / "flow.toml")


def test_a_cube_s_closure_trains_in_48_views_one_at_a_time_and_forecasts_in_one():
    settings = turbulence()
    system, built = settings.system.load(), []
    (candidate,) = candidates_for_system(settings, settings.domain(system), system)
    spec = candidate.spec
    turns = in_turns(spec.training_stencils, 32**3, lambda stencil: built.append(stencil) or stencil)
    assert spec.stencil.views == 1 and not built
    assert len({turns[minibatch].offsets.tobytes() for minibatch in range(48 * STAY)}) == len(built) == 48


@pytest.mark.filterwarnings("ignore:the state leaves")
def test_from_data_one_view_is_the_default_and_all_views_are_exact(tmp_path):
    data = offline.save(tmp_path / "data.nc", offline.flow((4, 4, 4), times=12))
    settings = offline.settings(data, offline.FIXED, {"data.symmetries": CUBE, "refinement.minibatches": [6]})
    model, state = (
        qmcl_mpi.train(settings, None, tmp_path / "model.h5", quiet=True),
        np.random.default_rng(0).random((2, 4, 4, 4)),
    )

    def asymmetry(**overrides):
        with qmcl_mpi.Closure(model, **overrides) as closure:
            return abs(closure.tendency(state.swapaxes(1, 3)).swapaxes(1, 3) - closure.tendency(state)).max()

    assert asymmetry(overrides={"forecast.all_views": True}) < 1e-9 * asymmetry()


def on_grid(kind, **parameters):
    solver = kind(**parameters)
    solver.spacing, solver.time_step = (2 * np.pi / 16,) * 3, 0.01
    return solver


def stirred(solver):
    noise = np.random.default_rng(0).normal(size=(3, 16, 16, 16)).astype(np.float32)
    return solver.projected(flow.to_waves(noise, solver.kept))


def test_the_example_s_advection_is_that_of_plain_ffts_and_its_force_has_the_stated_power():
    solver = on_grid(flow.Turbulence, viscosity=0.0)
    waves = stirred(solver)
    u, change = (flow.to_space(own, solver.kept, 16) for own in (waves, solver.change(waves, 0.0)))
    assert (u * change).sum(axis=0).mean() == pytest.approx(flow.POWER, rel=1e-4)
    k = np.array(np.meshgrid(*[np.fft.fftfreq(16, 1 / 16)] * 3, indexing="ij"))
    slopes = np.fft.ifftn(1j * k[:, None] * np.fft.fftn(u, axes=(1, 2, 3)), axes=(2, 3, 4)).real
    expected = solver.projected(flow.to_waves(-(u[:, None] * slopes).sum(axis=0), solver.kept))
    is_free = solver.squares > flow.FORCED**2
    np.testing.assert_allclose(solver.change(waves, 0.0)[:, is_free], expected[:, is_free], atol=1e-6)


def test_dynamic_smagorinsky_drains_the_shortest_waves_of_a_cascade():
    plain = on_grid(flow.Turbulence, viscosity=0.01)
    state = flow.to_space(stirred(plain) * (plain.squares < 6), plain.kept, 16)
    state *= 2 / state.std()
    for _ in range(30):
        state = plain.step(state, np.zeros(1))
    closed, unclosed = (spectrum(own.step(state, np.zeros(1))) for own in (on_grid(Smagorinsky, viscosity=0.01), plain))
    assert closed[-1] < unclosed[-1] and closed.sum() < unclosed.sum()
