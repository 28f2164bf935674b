"""A model that was trained with a system, on other domains, behind the caller's ghost cells, and held."""

import numpy as np
import pytest
from support import FIXED, ROOT, SQUARE, gas, qmcl, read, write

import qmcl_mpi
from qmcl_mpi import InputError
from qmcl_mpi.errors import Stopped
from qmcl_mpi.parallel.startup import world
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.stages.predict import predict

STORED = ROOT / "tests" / "stored"
GAS = ("rho", "m", "E")
MODELS = {"format_1/paper": ("h", "q"), "format_1/ridge": ("h", "q"), "format_2/refined": GAS}


def mirrored(state):
    """Of a gas."""
    return state[..., ::-1] * np.reshape([1, -1, 1], (3, 1, 1, 1))


def start_file(path, names, state):
    return write(path, **dict(zip(names, state[:, :, :1], strict=True)))


@pytest.mark.parametrize("name", MODELS)
def test_a_tiled_start_gives_the_tiled_forecast(name, tmp_path):
    names, stored = MODELS[name], STORED / name
    small = read(stored / "prediction.h5", *names)
    has_walls = name == "format_2/refined"  # so its tiles are mirror images of each other
    large = np.concatenate([small, mirrored(small) if has_walls else small] * 3 + [small], axis=-1)
    start = start_file(tmp_path / "start.h5", names, large)
    done = qmcl("predict", stored / "model.h5", "--initial", start, "--out", tmp_path / "p.h5", ranks=2)
    assert "has no coordinates" in done.stderr
    np.testing.assert_allclose(read(tmp_path / "p.h5", *names), large, rtol=0, atol=1e-9)
    np.testing.assert_allclose(np.diff(read(tmp_path / "p.h5", "x")), np.diff(read(stored / "truth.h5", "x"))[0])


def test_walls_act_as_mirrors(refined, tmp_path):
    half = read(refined / "truth.h5", *GAS)[..., :9]
    whole = np.concatenate([half, mirrored(half)], axis=-1)
    found = {}
    for boundary, state in (("wall", half), ("periodic", whole)):
        start = start_file(tmp_path / f"{boundary}.h5", GAS, state)
        path = qmcl_mpi.predict(refined / "model.h5", start, tmp_path / f"p_{boundary}.h5", boundary=boundary, steps=5)
        found[boundary] = read(path, *GAS)
    np.testing.assert_allclose(found["wall"], found["periodic"][..., :9], atol=1e-12)
    with pytest.raises(InputError, match=r"a boundary is .* not 'open'"):
        qmcl_mpi.predict(refined / "model.h5", start, tmp_path / "bad.h5", boundary="open")


@pytest.fixture(scope="module")
def square(tmp_path_factory):
    folder, settings = tmp_path_factory.mktemp("square"), gas(FIXED, SQUARE)
    qmcl_mpi.train(settings, qmcl_mpi.generate(settings, folder / "truth.h5"), folder / "model.h5")
    return folder


@pytest.mark.filterwarnings("ignore:the state leaves")
@pytest.mark.parametrize("name", [*MODELS, "square"])
def test_the_caller_s_ghost_cells_stand_for_the_rest_of_the_domain(name, square):
    folder = square if name == "square" else STORED / name
    with qmcl_mpi.Closure(folder / "model.h5", boundary="periodic") as whole:
        ndim, width, states = len(whole.cells), whole.ghosts + 1, read(folder / "truth.h5", *whole.fields)[:, 0]
        with qmcl_mpi.Closure(folder / "model.h5", shape=[3] * ndim, ghosts=width) as part:
            for state in states.swapaxes(0, 1)[:4]:
                padded = np.pad(state, [(0, 0), *[(width, width)] * ndim], "wrap")
                own = part.fluxes(padded[(..., *[slice(0, 3 + 2 * width)] * ndim)])
                for axis, (flux, everywhere) in enumerate(zip(own, whole.fluxes(state), strict=True)):
                    faces = (..., *(slice(0, 3 + (other == axis)) for other in range(ndim)))
                    np.testing.assert_allclose(flux, everywhere[faces], atol=1e-11)
                np.testing.assert_allclose(part.novelty, whole.novelty[(slice(0, 3),) * ndim], atol=1e-7)


def test_a_held_closure_changes_only_every_so_many_steps(refined, tmp_path):
    model, truth, hold = refined / "model.h5", refined / "truth.h5", {"forecast.hold": 3}
    held = qmcl_mpi.predict(model, truth, tmp_path / "held.h5", steps=8, overrides=hold)
    states, fluxes = read(held, *GAS)[:, 0], read(held, "flux_m")[0]
    with qmcl_mpi.Closure(model) as fresh, qmcl_mpi.Closure(model, overrides=hold) as holding:
        for step in range(8):
            expected = fresh.fluxes(states[:, step - step % 3])[0]
            np.testing.assert_allclose(fluxes[step], expected[1, :-1], atol=1e-12)
            np.testing.assert_allclose(holding.fluxes(states[:, step])[0], expected, atol=1e-12)
    polls = iter(range(3))
    with pytest.raises(Stopped):
        job = Job(world(), stop_reason=lambda: None if next(polls, -1) >= 0 else "now")
        predict(job, model, truth, tmp_path / "stopped.h5", hold | {"forecast.steps": 8})
    resumed = qmcl_mpi.predict(model, truth, tmp_path / "stopped.h5", steps=8, overrides=hold)
    assert np.array_equal(read(resumed, *GAS), read(held, *GAS))
    with pytest.raises(InputError, match="needs a model without memory"):
        qmcl_mpi.Closure(STORED / "format_1" / "paper" / "model.h5", overrides=hold)


def test_a_model_names_its_files_without_their_folders(refined, tmp_path):
    files = {"training.file": str(refined / "training.h5"), "validation.file": str(refined / "truth.h5")}
    model = qmcl_mpi.train(gas(FIXED, files), None, tmp_path / "model.h5")
    assert b'"file": ["training.h5"]' in model.read_bytes()
    assert str(refined).encode() not in model.read_bytes()
    assert qmcl_mpi.load_config(tmp_path / "model.chosen.toml").validation.path == files["validation.file"]
