"""A user's system is known by what it computes: any edit of that makes results stale, and no other edit does."""

import sys

import numpy as np
import pytest
from support import FIXED, gas, read

import qmcl_mpi
from qmcl_mpi.runtime.inputs import open_data

EQUATION = """
from pathlib import Path

import numpy as np

import qmcl_mpi
import rock

FACTOR = float(Path(__file__).with_name("factor.txt").read_text())


class Flood(qmcl_mpi.ConservationLaw):
    fields = ("s",)
    SPEED = 2.6
    waves: int = 1

    def physical_flux(self, u, axis):
        return u**2 / (u**2 + rock.MOBILITY * FACTOR * (1 - u) ** 2)

    def speed(self, u, axis):
        return np.full(u.shape[1:], self.SPEED)

    def tendency(self, u, dx):
        s = u[..., 1:-1]
        return 0.5 - 1.0 * np.maximum(s - 0.75, 0)

    def initial(self, value, x):
        return [0.45 + 0.2 * np.sin(2 * np.pi * self.waves * x + value)]


class Stepped(qmcl_mpi.Solver):
    def advance(self, state, forcing):
        flux = rock.MOBILITY * FACTOR * state**2
        return state + self.time_step * (forcing - (flux - np.roll(flux, 1, -1)) / self.spacing[0])

    def initial(self, value, x):
        return [0.45 + 0.2 * np.sin(2 * np.pi * x + value)]
"""
FILES = {"flood.py": EQUATION, "rock.py": "MOBILITY = 0.5", "factor.txt": "1.0"}
# The file, and its text before and after.
OF_THE_STEP = {
    "a module": ("rock.py", "0.5", "0.505"),
    "a file": ("factor.txt", "1.0", "1.01"),
}
ONLY_IN_LATER_STATES = ("flood.py", "1.0 * np.maximum", "3.0 * np.maximum")


@pytest.fixture
def edit(tmp_path, monkeypatch):
    """Python keeps what it has imported, so each edit makes it forget, as a new command would."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def change(name, old="", new=""):
        (tmp_path / name).write_text(FILES[name].replace(old, new, 1))
        with (tmp_path / "flood.py").open("a") as file:
            file.write(f"# {name} {new!r}\n")
        sys.modules.pop("rock", None)

    for name in FILES:
        change(name)
    yield change
    sys.modules.pop("rock", None)


def settings(folder, name="Flood", **changes):
    return gas(FIXED, {"system.name": f"{folder}/flood.py:{name}", "refinement.minibatches": [10]} | changes)


@pytest.mark.parametrize("name", ["Flood", "Stepped"])
@pytest.mark.parametrize("change", OF_THE_STEP)
def test_an_edit_of_what_it_reads_is_noticed_by_every_stage(name, change, edit, tmp_path, no_figures):
    config, out = settings(tmp_path, name), tmp_path / "out"
    system = config.system.name
    qmcl_mpi.run(config, out, quiet=True)
    field = "s" if name == "Flood" else "u"
    before = read(out / "training.h5", field)
    edit(*OF_THE_STEP[change])
    with pytest.raises(qmcl_mpi.InputError, match=r"training\.h5 exists and was made differently .*another fine step"):
        qmcl_mpi.run(config, out, quiet=True)
    with pytest.raises(qmcl_mpi.InputError, match="made for another system: the system now computes another step"):
        qmcl_mpi.train(config, out / "training.h5", tmp_path / "again.h5", quiet=True)
    with pytest.raises(qmcl_mpi.InputError, match=r"trained for another .* another step"):
        qmcl_mpi.predict(out / "model.h5", out / "truth.h5", tmp_path / "p.h5", system=system)
    with pytest.raises(qmcl_mpi.InputError, match=r"prediction\.h5 was made for another system"):
        qmcl_mpi.evaluate(out / "prediction.h5", out / "truth.h5", tmp_path / "e", system=system)
    qmcl_mpi.run(config, out, overwrite=True, quiet=True)
    fresh = qmcl_mpi.generate(config, tmp_path / "fresh.h5", quiet=True)
    np.testing.assert_array_equal(read(out / "training.h5", field), read(fresh, field))
    assert abs(read(fresh, field) - before).max() > 1e-4


def test_an_edit_that_no_initial_state_meets_is_noticed(edit, tmp_path):
    config = settings(tmp_path, **{"training.samples": 80})
    data = qmcl_mpi.generate(config, tmp_path / "data.h5", quiet=True)
    assert read(data, "s")[:, 0].max() < 0.7 < 0.8 < read(data, "s").max()
    edit(*ONLY_IN_LATER_STATES)
    with pytest.raises(qmcl_mpi.InputError, match="now computes another step"):
        qmcl_mpi.generate(config, data)


def test_a_comment_discards_nothing_and_another_start_keeps_the_model(edit, tmp_path, capsys, no_figures):
    config, out = settings(tmp_path), tmp_path / "out"
    qmcl_mpi.run(config, out, quiet=True)
    edit("flood.py", "    SPEED = 2.6", '    """Water in rock."""\n\n    SPEED = 2 * 1.3  # a bound')
    qmcl_mpi.run(config, out)
    assert capsys.readouterr().out.count("is up to date") == len(list(out.glob("*.h5")))
    edit("flood.py", "0.45 + 0.2", "0.45 + 0.1")
    with pytest.raises(qmcl_mpi.InputError, match="another initial condition"):
        qmcl_mpi.generate(config, out / "training.h5")
    other = qmcl_mpi.generate(settings(tmp_path, **{"system.waves": 2}), tmp_path / "other.h5", split="test")
    forecast = qmcl_mpi.predict(out / "model.h5", other, tmp_path / "p.h5", system=config.system.name)
    np.testing.assert_array_equal(read(forecast, "s")[:, 0], read(other, "s")[:, 0])


def test_a_constant_is_no_parameter_but_may_set_one(edit, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=r"Flood\.SPEED is a constant\. To let \[system\] set it, annotate"):
        qmcl_mpi.generate(settings(tmp_path, **{"system.SPEED": 3.0}), tmp_path / "data.h5")
    edit("flood.py", "class Stepped", "class Double(Flood):\n    waves = 2\n\n\nclass Stepped")
    assert settings(tmp_path, "Double").system.load().waves == 2
    assert settings(tmp_path, "Double", **{"system.waves": 3}).system.load().waves == 3


@pytest.mark.filterwarnings("ignore:Field name")
@pytest.mark.parametrize(
    ("lines", "told"),
    [
        ('fields: tuple = ("s",)', r"Flood\.fields has an annotation"),
        ("def __init__(self, depth):\n        self.depth = depth", "cannot build Flood: .* needs no __init__"),
    ],
)
def test_a_class_that_cannot_be_built_gets_a_message(lines, told, edit, tmp_path):
    edit("flood.py", 'fields = ("s",)', lines)
    with pytest.raises(qmcl_mpi.InputError, match=told):
        settings(tmp_path).system.load()


def test_a_solver_may_read_the_runs_of_an_equation_that_has_its_name(tmp_path):
    (tmp_path / "law.py").write_text(
        "import numpy as np, qmcl_mpi\n"
        "class Waves(qmcl_mpi.ConservationLaw):\n"
        "    def physical_flux(self, u, axis): return u * u / 2\n"
        "    def speed(self, u, axis): return abs(u[0])\n"
        "    def initial(self, value, x): return [np.sin(2 * np.pi * x + value)]\n"
    )
    (tmp_path / "solver.py").write_text(
        "import qmcl_mpi\n"
        "class Waves(qmcl_mpi.Solver):\n"
        "    fields, ndim = ('u',), 1\n"
        "    def advance(self, state, forcing): return state + self.time_step * forcing\n"
    )
    (tmp_path / "c.toml").write_text(
        'system.name = "law.py:Waves"\ntraining = { initial = [1], samples = 4 }\n'
        "grid = { domain = [0, 1], cells = 16, fine_cells = 32, dt_over_dx = 0.2 }\n"
    )
    runs = qmcl_mpi.generate(tmp_path / "c.toml", tmp_path / "runs.h5", quiet=True)
    settings = qmcl_mpi.load_config(tmp_path / "c.toml", {"system.name": f"{tmp_path}/solver.py:Waves"})
    data = open_data(settings, settings.system.load(), runs, with_terms=False)
    with data.source:
        assert data.lengths == [4]
