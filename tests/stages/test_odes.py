"""Ordinary differential equations, and memory where a variable is hidden."""

import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import FIXED, MEMORY, RIDGE, TINY, config, gas, lorenz, read

import qmcl_mpi
from qmcl_mpi.equations.lorenz63 import Lorenz63
from qmcl_mpi.stages.predict import read_summary

SPRING = """
import qmcl_mpi

class Spring(qmcl_mpi.ODE):
    fields = ("position",)
    hidden = ("velocity",)
    stiffness: float = 4.0

    def initial(self, value):
        return [value, 0.0]

    def derivative(self, u):
        return [u[1], -self.stiffness * u[0]]
"""
SPRING_CONFIG = """
system.name = "spring.py:Spring"
grid = { time_step = 0.05, substeps = 20 }
training = { initial = [0.6, 0.8, 1.0, 1.2], samples = 150, spin_up = 0 }
validation.initial = [0.7, 1.1]
test.initial = [0.9]
forecast = { warm_up = 10, steps = 40 }
closure.method = "auto"
refinement = { minibatches = [80, 20], warm_up = 6, unroll = 6 }
conditioning.samples = 8
basis = { size = 4, delays = 2 }
"""
ONE_CELL = FIXED | MEMORY | {"conditioning.stencil": 1, "refinement.unroll": 4}


def spring(folder, source=SPRING, changes=None):
    (folder / "spring.py").write_text(source)
    (folder / "spring.toml").write_text(SPRING_CONFIG)
    return qmcl_mpi.load_config(folder / "spring.toml", changes)


@pytest.mark.slow
def test_memory_recovers_the_hidden_velocity_of_a_spring(tmp_path, capsys):
    """The position alone says nothing of where it goes next."""
    metrics = qmcl_mpi.run(spring(tmp_path, changes={"closure.memory": "auto"}), tmp_path / "out")
    truth, predicted = (read(tmp_path / "out" / name, "position")[0, :, 0] for name in ("truth.h5", "prediction.h5"))
    assert truth == pytest.approx(0.9 * np.cos(2 * 0.05 * np.arange(51)), abs=1e-4)
    error = np.sqrt(np.mean((predicted - truth[10:])[1:] ** 2)) / truth[11:].std()
    assert metrics["errors"]["qmcl"]["mean"] == pytest.approx(error)
    assert error < 0.1 < 0.5 < metrics["errors"]["linear"]["mean"]
    assert metrics["uniform_fields"] == ["position"]
    assert metrics["training"]["chosen"]["closure.memory"] == "true"
    for text in (capsys.readouterr().out, (tmp_path / "out" / "report.html").read_text()):
        assert "Memory pays" in text
        assert "With no variation in space" in text
        assert "undefined" not in text


def test_where_memory_does_not_pay_the_model_is_the_one_without_it(refined, tmp_path):
    keys = {key: value for key, value in MEMORY.items() if key.startswith(("basis", "conditioning", "refinement.w"))}
    settings = gas(FIXED, keys, {"closure.memory": "auto", "conditioning.delays": 1})
    model = qmcl_mpi.train(settings, refined / "training.h5", tmp_path / "model.h5")
    assert "Memory is off" in read_summary(model)["verdict"]["text"]
    assert np.array_equal(read(model, "fitted"), read(refined / "model.h5", "fitted"))
    assert qmcl_mpi.load_config(tmp_path / "model.chosen.toml").conditioning.memoryless


def test_the_chosen_config_repeats_a_closure_with_memory(remembering, tmp_path):
    chosen = qmcl_mpi.load_config(remembering / "model.chosen.toml")
    again = qmcl_mpi.train(chosen, remembering / "training.h5", tmp_path / "model.h5")
    for name in ("transfer", "fitted", "noise_scale"):
        assert np.array_equal(read(again, name), read(remembering / "model.h5", name))


def test_lorenz_63_against_an_adaptive_integrator(tmp_path):
    settings = lorenz({"basis.hidden": "a3", "grid.substeps": 40, "training.samples": 30})
    states = read(qmcl_mpi.generate(settings, tmp_path / "data.h5"), "a1", "a2", "a3")[:, 0, :, 0]
    times = 0.01 * np.arange(30)
    exact = solve_ivp(lambda _, u: Lorenz63().derivative(u), times[[0, -1]], states[:, 0], t_eval=times, rtol=1e-10)
    np.testing.assert_allclose(states, exact.y, atol=2e-3)


@pytest.mark.parametrize("refines", [True, False])
def test_only_the_basis_sees_a_hidden_field(refines, tmp_path):
    unrefined = RIDGE | {"closure.method": "spectral", "closure.memory": None, "conditioning.stencil": 1}
    blind = lorenz(ONE_CELL if refines else unrefined, {"training.samples": 60})
    seeing = blind.changed({"basis.hidden": ["a3"]})
    data = qmcl_mpi.generate(seeing, tmp_path / "data.h5")
    first, second = (qmcl_mpi.train(s, data, tmp_path / f"{i}.h5") for i, s in enumerate((blind, seeing)))
    assert abs(abs(read(first, "basis")) - abs(read(second, "basis"))).max() > 0.01
    without = qmcl_mpi.generate(blind, tmp_path / "without.h5")
    assert np.isfinite(read(qmcl_mpi.predict(second, without, tmp_path / "p.h5", steps=3), "a1")).all()
    with pytest.raises(qmcl_mpi.InputError, match=r"no variable 'a3', which basis\.hidden names"):
        qmcl_mpi.train(seeing, without, tmp_path / "refused.h5")


BAD = [
    (("def derivative", "def rates"), {}, "Spring has no `derivative`"),
    (('("velocity",)', '"velocity"'), {}, "Spring.hidden must be a tuple"),
    (('("velocity",)', '("position",)'), {}, "Spring.hidden must be a tuple"),
    (("[u[1], -self", "[-self"), {}, "returned 1 rates for 2 variables"),
    (("[value, 0.0]", "[value]"), {}, "initial"),
    (("", ""), {"grid.cells": 4, "grid.domain": [0, 1]}, "is an ODE, so [grid] takes only time_step and substeps"),
    (("", ""), {"grid.cells": 4}, "grid.domain is missing"),
    (("", ""), {"system.name": "euler"}, "grid.cells and grid.domain are missing, and Euler is no ODE"),
    (("", ""), {"basis.hidden": "speed"}, "'speed'"),
]


@pytest.mark.parametrize(("edit", "changes", "cause"), BAD, ids=[cause for *_, cause in BAD])
def test_a_bad_ode_is_refused_before_any_work(edit, changes, cause, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=re.escape(cause)):
        qmcl_mpi.run(spring(tmp_path, SPRING.replace(*edit), changes), tmp_path / "out")
    assert not list(tmp_path.glob("out/*.h5"))


def test_the_paper_s_method_refuses_the_keys_of_the_automatic_closure():
    for changes, cause in (({"closure.memory": False}, "steers"), ({"conditioning.delays": 2}, "needs a refined")):
        with pytest.raises(qmcl_mpi.InputError, match=cause):
            config(TINY, changes)
