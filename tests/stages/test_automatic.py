"""The automatic closure as users meet it: what it says, stores, keeps and refuses."""

import html
import json
import os
import re
import shutil
import signal

import numpy as np
import pytest
import xarray
from faults import descendants, wait_for
from support import BIN, CONFIGS, FIXED, QUICK, ROOT, config, finish, flags, gas, launch, qmcl, read

import qmcl_mpi
from qmcl_mpi.errors import Stopped
from qmcl_mpi.fit.recipe import RECIPES
from qmcl_mpi.parallel.startup import world
from qmcl_mpi.planning.plan import describe_plan
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.train import train

EULER = CONFIGS / "euler.toml"


def same_model(first, second):
    return all(np.array_equal(read(first, name), read(second, name)) for name in ("key", "fitted", "anchor_radius"))


def chosen(model):
    return qmcl_mpi.load_config(model.with_suffix(".chosen.toml"))


def test_a_run_beats_the_baselines_and_says_what_it_chose(automatic):
    metrics, log = json.loads((automatic / "metrics.json").read_text()), (automatic / "log.txt").read_text()
    errors, training, page = metrics["errors"], metrics["training"], (automatic / "report.html").read_text()
    assert errors["qmcl"]["mean"] < min(0.2 * errors["none"]["mean"], 0.8 * errors["muscl"]["mean"])
    assert training["verdict"]["sound"]
    assert f"verdict: {training['verdict']['text']}" in log
    assert html.escape(training["verdict"]["text"]) in page
    assert {"conditioning.stencil", "conditioning.samples", "refinement.noise"} <= set(training["chosen"]) <= set(FIXED)
    for key, value in training["chosen"].items():
        assert f"{key} = {value}" in log
        assert f"<td>{key}</td><td>{value}</td>" in page
        assert chosen(automatic / "model.h5").value(key) == json.loads(value)
    assert [path.name for path in automatic.glob(".*")] == [".written"]
    with xarray.open_dataset(automatic / "model.h5") as model:
        assert model.key.dims == ("sample", "query")
        assert model.attrs["format_version"] == 4


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_chosen_config_repeats_the_run_and_its_validation_error(automatic, tmp_path):
    settings = chosen(automatic / "model.h5")
    metrics = qmcl_mpi.run(settings, tmp_path, quiet=True)
    assert same_model(tmp_path / "model.h5", automatic / "model.h5")
    assert metrics["errors"] == json.loads((automatic / "metrics.json").read_text())["errors"]
    validation = qmcl_mpi.generate(settings, tmp_path / "v.h5", split="validation")
    forecast = qmcl_mpi.predict(tmp_path / "model.h5", validation, tmp_path / "v" / "p.h5")
    for name, found in qmcl_mpi.evaluate(forecast, validation, tmp_path / "v")["errors"].items():
        assert metrics["training"]["verdict"]["errors"][name] == pytest.approx(found["mean"], rel=1e-5)


@pytest.mark.slow
def test_a_finished_run_is_reused_and_the_test_trajectories_choose_nothing(automatic, tmp_path, capsys):
    folder = shutil.copytree(automatic, tmp_path / "copy")
    (folder / "model.chosen.toml").unlink()
    qmcl_mpi.run(gas({"test.initial": [7]}), folder, overwrite=True)
    assert "model.h5 is up to date" in capsys.readouterr().out
    assert (folder / "model.chosen.toml").read_text() == (automatic / "model.chosen.toml").read_text()
    with pytest.raises(qmcl_mpi.InputError, match=r"validation\.data\.initial was \[51.0, 52.0\], now \[53.0\]"):
        qmcl_mpi.train(gas({"validation.initial": [53]}), folder / "training.h5", folder / "model.h5")


@pytest.mark.parametrize("initial", [[1, 2, 3, 4], [1, 2]])
@pytest.mark.slow
def test_without_validation_a_part_of_the_training_data_is_held_out(initial, tmp_path, capsys):
    settings = gas(FIXED, {"validation.initial": [], "training.initial": initial})
    data = qmcl_mpi.generate(settings, tmp_path / "data.h5")
    model = qmcl_mpi.train(settings, data, tmp_path / "model.h5")
    assert "is held out" in capsys.readouterr().out
    assert same_model(model, qmcl_mpi.train(chosen(model), data, tmp_path / "again.h5"))
    # Training on the other part alone gives the very same model.
    rest = gas(FIXED, {"training.initial": initial[:3], "training.samples": 30 if len(initial) == 4 else 23})
    alone = qmcl_mpi.train(rest, qmcl_mpi.generate(rest, tmp_path / "rest.h5"), tmp_path / "alone.h5")
    assert same_model(model, alone)


@pytest.mark.slow
def test_files_serve_for_training_and_validation(refined, tmp_path):
    files = {"training.file": str(refined / "training.h5"), "validation.file": str(refined / "truth.h5")}
    (tmp_path / "own.toml").write_text('system.name = "euler"\nclosure.method = "auto"\n')
    small = {key: value for key, value in QUICK.items() if key.startswith("refinement")}
    tuned = qmcl_mpi.tune(qmcl_mpi.load_config(tmp_path / "own.toml", files | small | FIXED), tmp_path / "tuned.toml")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["own.toml", "tuned.toml"]
    errors = [float(line.split()[-1]) for line in tuned.read_text().splitlines()[1:10]]
    verdict = read_summary(qmcl_mpi.train(tuned, refined / "training.h5", tmp_path / "m.h5"))["verdict"]
    assert len(set(errors)) > 5 and verdict["errors"]["qmcl"] == pytest.approx(min(errors), rel=1e-3)


@pytest.mark.parametrize(
    "given",
    [
        pytest.param({"conditioning.every": 2}, marks=[pytest.mark.slow, pytest.mark.thorough]),
        {"measurement.kind": "local_linear"},
        {"conditioning.samples": "all"},
    ],
    ids=["every", "measurement", "all samples"],
)
def test_keys_that_rule_out_refinement_are_kept_with_a_warning(given, refined, tmp_path, capsys):
    sizes = {
        "training.initial": [1, 2, 3, 4],
        "forecast.steps": 4,
        "conditioning.samples": 20,
        "conditioning.stencil": 2,
    }
    grid = {key: value for key, value in QUICK.items() if key.startswith("grid")}
    settings = config(grid, sizes, {"training.samples": 8}, given, name="euler")
    data = qmcl_mpi.generate(settings, tmp_path / "data.h5")
    model = qmcl_mpi.train(settings, data, tmp_path / "model.h5")
    warning = capsys.readouterr().err
    assert all(key in warning for key in given)
    assert {key: chosen(model).value(key) for key in given} == given
    assert read_summary(model)["verdict"]["errors"]["qmcl"] > 0
    again = qmcl_mpi.train(chosen(model), data, tmp_path / "again.h5")
    assert np.array_equal(read(model, "stencil"), read(again, "stencil"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_no_gain_is_said_even_when_quiet(tmp_path, capsys):
    """On the fine grid itself there is nothing to learn."""
    metrics = qmcl_mpi.run(gas(FIXED, {"grid.fine_cells": 24}), tmp_path, quiet=True)
    assert (
        "no closure"
        in re.search(r"warning: verdict: .*No gain over ([^.]*)\. .*already resolves", capsys.readouterr().err)[1]
    )
    assert "none" in metrics["training"]["verdict"]["no_gain_over"]
    assert '<p class="warning"><b>Verdict.</b>' in (tmp_path / "report.html").read_text()


def test_a_config_with_no_closure_sections_keeps_its_meaning_and_points_here(refined, tmp_path, capsys):
    (tmp_path / "bare.toml").write_text('system.name = "euler"\n')
    for name, changes, pointers in (("bare", {}, 1), ("set", {"basis.size": 256}, 0)):
        settings = qmcl_mpi.load_config(tmp_path / "bare.toml", changes)
        qmcl_mpi.train(settings, refined / "training.h5", tmp_path / f"{name}.h5")
        assert capsys.readouterr().out.count('closure.method = "auto"') == pointers
    assert np.array_equal(read(tmp_path / "bare.h5", "basis"), read(tmp_path / "set.h5", "basis"))


@pytest.mark.parametrize("refines", [True, False])
@pytest.mark.slow
def test_stopping_again_and_again_gives_the_same_model(refines, tmp_path):
    settings = gas(FIXED, {"refinement.minibatches": [12, 12]})
    if not refines:
        problem = {key: value for key, value in (QUICK | FIXED).items() if not key.startswith("refinement")}
        del problem["conditioning.whitening"]
        settings = config(problem, {"basis.size": 6, "basis.kind": "per_trajectory"}, name="euler")
    data = qmcl_mpi.generate(settings, tmp_path / "data.h5")
    stops = 0
    while not (tmp_path / "stopped.h5").exists():
        asked = iter([None] * 3)
        try:
            train(
                Job(world(), quiet=True, stop_reason=lambda asked=asked: next(asked, "now")),
                settings,
                data,
                tmp_path / "stopped.h5",
            )
        except Stopped:
            stops += 1
            assert stops < 100
    straight = qmcl_mpi.train(settings, data, tmp_path / "straight.h5", quiet=True)
    assert stops > (4 if refines else 0)
    np.testing.assert_allclose(
        read(tmp_path / "stopped.h5", "fitted"), read(straight, "fitted"), atol=0 if refines else 1e-7, rtol=0
    )
    assert read_summary(tmp_path / "stopped.h5")["trials"] == read_summary(straight)["trials"]


@pytest.mark.skipif(not os.path.exists("/proc/self/task"), reason="finds the ranks through /proc")
@pytest.mark.slow
@pytest.mark.exclusive
def test_a_killed_training_goes_on_to_the_same_model_on_other_ranks(automatic, tmp_path):
    options = "--data", automatic / "training.h5", "--out", tmp_path / "model.h5"
    arguments = "train", EULER, *flags(QUICK, {"resources.checkpoint_seconds": 0.0}), *options
    first = launch([BIN / "qmcl", *arguments], 2)
    wait_for(lambda: first.poll() is not None or any(tmp_path.rglob("fit.h5")))
    os.kill(next(pid for pid in descendants(first.pid) if not descendants(pid)), signal.SIGKILL)
    assert finish(first, None).returncode != 0
    assert "going on after" in qmcl(*arguments).stdout
    assert same_model(tmp_path / "model.h5", automatic / "model.h5")


BAD = [
    ({"closure.method": "automatic"}, "must be 'spectral', 'auto' or 'refined'"),
    ({"closure.method": "spectral"}, "[refinement] needs closure.method"),
    ({"closure.method": "refined", "conditioning.every": 2}, "closure.method = 'refined' needs"),
    ({"closure.method": "refined", "closure.cost": 2}, "closure.cost steers"),
    ({"closure.cost": 0}, "closure.cost = 0"),
    ({"training.target": "instantaneous"}, "set training.target = 'step_exact'"),
    ({"validation.initial": [2]}, "validation shares trajectories with training"),
    ({"validation.initial": [101]}, "validation shares trajectories with test"),
    ({"validation.initial": [-1]}, "a whole number from 0"),
    ({"validation.file": "nowhere.h5"}, "does not exist"),
    ({"validation.initial": [], "training.initial": [1], "training.samples": 5}, "too short to cut validation"),
    ({"training.samples": 1}, "no step to learn from"),
    ({"conditioning.stencil": [4, 3]}, "does not fit 1 space dimension"),
    ({"conditioning.samples": 10**5}, "conditioning.samples asks"),
    ({"refinement.minibatches": []}, "refinement.minibatches"),
    ({"refinement.windows": [8, 1]}, "refinement.windows = [8, 1]: must be from 2 to 1024"),
    ({"conditioning.every": 2}, "[refinement] cannot be kept together with conditioning.every"),
    ({"closure.memory": "yes"}, "closure.memory"),
    ({"closure.memory": False, "basis.size": 8}, "basis.size asks for memory, but closure.memory is false"),
    ({"closure.memory": True, "forecast.hold": 2}, "asks for memory, but forecast.hold bars it"),
    ({"closure.memory": True, "forecast.roughness": 0.1}, "asks for memory, but forecast.roughness bars it"),
    ({"forecast.roughness": 0.1, "conditioning.stencil": 1}, "needs a stencil of more than one cell"),
    ({"closure.memory": True, "basis.kind": "none"}, "asks for memory, but basis.kind bars it"),
    ({"conditioning.delays": 3}, "conditioning.delays = 3"),
    ({"basis.hidden": "rho"}, "'rho' is no hidden field of the truth"),
    ({"basis.hidden": "z"}, "'z'"),
    ({"forecast.warm_up": -1}, "forecast.warm_up = -1"),
    ({"evaluation.threshold": 0}, "evaluation.threshold = 0"),
    ({"resources.memory_gib": 0.101}, "of memory per rank"),
]


@pytest.mark.parametrize(("changes", "cause"), BAD, ids=[cause for _, cause in BAD])
def test_bad_settings_are_refused_before_any_work(changes, cause, tmp_path):
    with pytest.raises(qmcl_mpi.InputError, match=re.escape(cause)):
        qmcl_mpi.run(gas(changes), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "examples" / "gallery").glob("*.toml")), ids=lambda path: path.stem)
def test_the_gallery_sets_nothing_but_the_method_and_trains(path, tmp_path):
    settings = qmcl_mpi.load_config(path)
    assert (settings.closure.method, settings.closure.cost, settings.given()) == ("auto", 1, {})
    assert not describe_plan(settings, 2)[1]
    grid, steps = settings.grid, min(settings.forecast.steps // 2, 30)
    brief = {"training.initial": [1, 2, 3, 4], "training.samples": steps + 1, "forecast.steps": steps}
    brief |= FIXED | {"validation.initial": [51], "conditioning.stencil": 6, "measurement.regularisation": 0.005}
    brief |= {"refinement.minibatches": [150], "refinement.windows": 8, "refinement.unroll": 2, "refinement.noise": 1.0}
    if grid.dt_over_dx:  # on half the cells, the waves break in half the steps
        brief |= {"grid.cells": [n // 2 for n in grid.cells], "grid.fine_cells": grid.cells, "training.cells": None}
    else:
        brief |= {"grid.fine_cells": 2 * grid.cells[0], "grid.substeps": 8}
    if settings.system.load().form == "tendency":
        brief |= {"conditioning.stencil": 5}
    if len(grid.cells) > 1 and settings.system.load().form == "flux":
        brief |= {"conditioning.stencil": [6, 3] if len(settings.system.load().fields) == 1 else [6, 1]}
    if settings.system.load().mask_field:  # at a coast, so brief a fit gains little on a high-order scheme
        brief |= {"grid.scheme": "llf", "grid.dt_over_dx": grid.dt_over_dx / 2, "conditioning.stencil": [4, 1]}
    data = qmcl_mpi.generate(settings.changed(brief), tmp_path / "data.h5")
    verdict = read_summary(qmcl_mpi.train(settings.changed(brief), data, tmp_path / "model.h5"))["verdict"]
    assert verdict["errors"]["qmcl"] < 0.8 * verdict["errors"]["none"]


@pytest.mark.slow
@pytest.mark.thorough
def test_three_dimensions(tmp_path):
    (tmp_path / "cube.py").write_text(
        "import numpy as np, qmcl_mpi\n"
        "class Cube(qmcl_mpi.ConservationLaw):\n"
        "    ndim = 3\n"
        "    def physical_flux(self, u, axis): return (1 + axis) * u * u / 6\n"
        "    def speed(self, u, axis): return (1 + axis) * abs(u[0]) / 3\n"
        "    def initial(self, value, x, y, z):\n"
        "        return [1 + 0.3 * np.sin(2 * np.pi * (x + 0.373 * value)) * np.cos(2 * np.pi * (y - z))]\n"
    )
    cube = {"system.name": f"{tmp_path}/cube.py:Cube", "grid.cells": [6, 6, 6], "grid.fine_cells": [12, 12, 12]}
    short = {"training.samples": 8, "forecast.steps": 7, "conditioning.stencil": [4, 1, 1]}
    errors = qmcl_mpi.run(gas(FIXED, cube, short), tmp_path, quiet=True)["errors"]
    assert errors["qmcl"]["mean"] < 0.3 * errors["none"]["mean"]


def test_a_fit_shows_how_far_it_has_come(refined, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("qmcl_mpi.runtime.progress.LINE_SECONDS", 0.0)
    qmcl_mpi.train(gas(FIXED), refined / "training.h5", tmp_path / "model.h5")
    lines = re.findall(r"^train, round 2 of 2: (\d+)%, [\d:]+ left$", capsys.readouterr().out, re.MULTILINE)
    shares = list(map(int, lines))
    assert len(shares) > 50 and shares[0] < 5 and shares[-1] > 90 and shares == sorted(shares)


def test_many_data_get_a_wider_round_which_the_chosen_config_repeats(refined, tmp_path, monkeypatch):
    monkeypatch.setitem(RECIPES["own scheme"], "refinement.minibatches", [10, 10])
    monkeypatch.setattr("qmcl_mpi.fit.recipe.COMPILED_PASSES", 200)
    problem = {
        key: value for key, value in QUICK.items() if key not in ("refinement.windows", "refinement.minibatches")
    }
    model = qmcl_mpi.train(config(problem, FIXED, name="euler"), refined / "training.h5", tmp_path / "model.h5")
    first, last = chosen(model).refinement.windows
    assert first == 32 and last > 64
    assert same_model(model, qmcl_mpi.train(chosen(model), refined / "training.h5", tmp_path / "again.h5"))
