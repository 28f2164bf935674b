"""The whole job from files of inputs and outputs."""

import json
import re
import shutil
import sys

import numpy as np
import pytest
import xarray
from offline import FIXED, SHORT, flow, law, save, settings
from support import ROOT, finish, flags, launch, qmcl, read

import qmcl_mpi
from qmcl_mpi import InputError, QmclError
from qmcl_mpi.errors import Stopped
from qmcl_mpi.fit.climate.corrections import STEP
from qmcl_mpi.parallel.startup import world
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.train import train_on_files

CONFIG = """
closure.method = "auto"
refinement = { minibatches = [30, 200], windows = 4 }
[data]
files = "runs/*.nc"
inputs = ["a", "u"]
outputs = "s"
zero_mean = true
"""


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """A run from the command line, on six runs in a folder with an awkward name."""
    folder = tmp_path_factory.mktemp("job") / "données [1]"
    (folder / "runs").mkdir(parents=True)
    for seed in range(6):
        save(folder / "runs" / f"run_{seed}.nc", flow(seed=seed))
    (folder / "data.toml").write_text(CONFIG)
    done = qmcl("run", folder / "data.toml", "--out", folder / "out")
    (folder / "log.txt").write_text(done.stdout + done.stderr)
    return folder


def same_model(first, second):
    return all(np.array_equal(read(first, name), read(second, name)) for name in ("keys_0", "table_0", "patches_0"))


def test_the_metrics_are_those_of_the_held_out_run(job, tmp_path):
    metrics, truth = json.loads((job / "out" / "metrics.json").read_text()), flow(seed=5)
    path = qmcl_mpi.predict(job / "out" / "model.h5", job / "runs" / "run_5.nc", tmp_path / "p.h5")
    with xarray.open_dataset(path) as found:
        error, spread = (found.s - truth.s).values, np.sqrt(found.variance_s.values)
        assert found.s.dims == ("time", "y", "x")
    own = metrics["outputs"]["s"]
    assert (metrics["snapshots"], metrics["held_out"]) == (20, True)
    assert own["r2"] == pytest.approx(1 - np.mean(error**2) / truth.s.values.var())
    assert own["r2"] > 0.98
    assert metrics["errors"]["qmcl"]["mean"] == pytest.approx(np.sqrt(1 - own["r2"]), rel=1e-4)
    assert own["calibration"]["coverage"][2] == pytest.approx(np.mean(abs(error) < 1.64485 * spread), abs=1e-3)
    assert 0.85 < own["calibration"]["coverage"][2] < 0.95
    power = (abs(np.fft.fft2(truth.s.values) / (12 * 16)) ** 2).mean(axis=0)
    length = 12 * (np.hypot(*np.meshgrid(np.fft.fftfreq(16), np.fft.fftfreq(12))))
    assert own["spectrum"]["truth"][3] == pytest.approx(power[(length > 2.499) & (length < 3.499)].sum())
    np.testing.assert_allclose(read(job / "out" / "maps.h5", "rms_error")[0], np.sqrt((error**2).mean(axis=0)))


def test_the_job_leaves_a_report_and_no_path(job):
    out, log = job / "out", (job / "log.txt").read_text()
    figures = {"maps.png", "spectra.png", "calibration.png"}
    files = {"model.h5", "model.chosen.toml", "metrics.json", "maps.h5", "report.html", ".written"}
    assert {path.name for path in out.iterdir()} == figures | files
    assert "80 snapshots train, 20 validate and 20 test, split by run" in log
    assert "y periodic, x periodic, as the data suggest" in log
    assert "warning" not in log
    assert (out / "report.html").read_text().count('src="data:image/png') == 3
    assert not any(
        str(job.parent).encode() in (out / name).read_bytes() for name in files - {"model.chosen.toml", ".written"}
    )
    with xarray.open_dataset(out / "model.h5") as model:
        assert model.load().attrs["format_version"] == 4
    assert "axis x: 16 cells of 0.5, periodic" in qmcl("info", out / "model.h5").stdout
    assert qmcl("plan", job / "data.toml").stdout.startswith("15,360 samples")


def test_the_chosen_config_repeats_the_model(job, tmp_path):
    again = qmcl_mpi.train(job / "out" / "model.chosen.toml", None, tmp_path / "again.h5")
    assert same_model(again, job / "out" / "model.h5")


def test_files_are_known_by_their_content(job, tmp_path, capsys):
    moved = shutil.copytree(job, tmp_path / "moved")
    save(moved / "runs" / "run_5.nc", flow(seed=77))
    qmcl_mpi.train(moved / "data.toml", None, moved / "out" / "model.h5")
    assert "is up to date" in capsys.readouterr().out
    model = moved / "out" / "model.h5"
    assert qmcl_mpi.evaluate(model, str(moved / "runs" / "run_[045].nc"), tmp_path / "some")["snapshots"] == 20
    assert not qmcl_mpi.evaluate(model, moved / "runs" / "run_0.nc", tmp_path / "seen", quiet=True)["held_out"]
    assert "has seen these data" in capsys.readouterr().err
    assert "too good" in qmcl_mpi.plot(tmp_path / "seen").read_text()
    save(moved / "runs" / "run_1.nc", flow(seed=78))
    with pytest.raises(InputError, match="made differently"):
        qmcl_mpi.train(moved / "data.toml", None, model)


def test_the_model_closes_a_larger_grid_with_its_axes_in_another_order(job, tmp_path):
    large = flow((30, 21), 2, seed=9)
    files = [save(tmp_path / f"{i}.nc", large[["a", "u"]].isel(time=i).transpose()) for i in range(2)]
    path = qmcl_mpi.predict(job / "out" / "model.h5", files, tmp_path / "p.h5")
    assert np.mean((read(path, "s") - large.s.values) ** 2) < 0.03 * large.s.values.var()
    assert read(path, "run").tolist() == [0, 1]
    with qmcl_mpi.Closure(job / "out" / "model.h5", cells=(30, 21), spacing=0.5) as closure:
        assert (closure.fields, closure.outputs) == (("a", "u"), ("s",))
        np.testing.assert_allclose(closure.tendency(large.isel(time=1))[0], read(path, "s")[1], atol=1e-12)


@pytest.mark.parametrize("cells", [(40,), (5, 6, 8)])
@pytest.mark.slow
def test_one_and_three_dimensions_in_odd_units(cells, tmp_path):
    data = flow(cells, 60)
    data = data.assign(a=1e5 + 1e-2 * data.a, s=1e-16 * data.s).rename(s="<b>$\\oops$")
    changes = {"data.outputs": "<b>$\\oops$", "measurement.growth": 2.0, "refinement.minibatches": [250]}
    metrics = qmcl_mpi.run(settings(save(tmp_path / "data.nc", data), FIXED, changes), tmp_path / "out")
    assert metrics["errors"]["qmcl"]["mean"] < 0.3
    assert "<b>$" not in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.slow
def test_land_is_never_read_and_the_coast_is_learnt(tmp_path):
    """Here no flux crosses the coast, which a closure can know only from the mask."""
    data, wet = flow((12, 16), 60), np.random.default_rng(1).random((12, 16)) > 0.15
    flux = data.a.values * wet * np.roll(wet, -1, -1)
    data = data.assign(s=(data.a.dims, flux - np.roll(flux, 1, -1)), wet=(("y", "x"), wet))
    changes = {"data.mask": "wet", "conditioning.samples": 16, "refinement.minibatches": [300]}
    models = []
    for name, on_land in (("nan", np.nan), ("large", 1e20)):
        path = save(tmp_path / f"{name}.nc", data.assign({v: data[v].where(data.wet, on_land) for v in "aus"}))
        models.append(qmcl_mpi.train(settings(path, FIXED, changes), None, tmp_path / f"{name}.h5"))
    assert same_model(*models)
    assert qmcl_mpi.evaluate(models[0], path, tmp_path)["outputs"]["s"]["r2"] > 0.97
    found = read(qmcl_mpi.predict(models[0], path, tmp_path / "p.h5"), "s")[0]
    assert np.array_equal(np.isnan(found), ~wet)
    with qmcl_mpi.Closure(models[0], mask=wet) as closure:
        state = np.where(wet, [data.a[0], data.u[0]], np.nan)
        np.testing.assert_allclose(closure.tendency(state)[0], np.nan_to_num(found), atol=1e-12)
        with pytest.raises(InputError, match="in u, outside the mask"):
            closure.tendency(state * [[[1]], [[np.nan]]])


def test_a_declared_symmetry_teaches_what_the_data_lack(tmp_path):
    """Training sees only states whose a is positive."""
    data = flow((32,), 60)
    data = data.assign(a=data.a + 1, s=(data.a + 1) ** 3 + data.u)
    odd = {"data.symmetries": {"negate": ["a", "u", "s"]}, "measurement.growth": 0.0, "refinement.minibatches": [300]}
    model = qmcl_mpi.train(settings(save(tmp_path / "data.nc", data), FIXED, odd), None, tmp_path / "m.h5")
    assert qmcl_mpi.evaluate(model, save(tmp_path / "other.nc", -data), tmp_path)["outputs"]["s"]["r2"] > 0.98


def test_no_gain_is_said_even_when_quiet(tmp_path, capsys):
    data = flow().assign(s=flow(seed=1).s)
    qmcl_mpi.train(settings(save(tmp_path / "data.nc", data), FIXED), None, tmp_path / "m.h5", quiet=True)
    assert re.search(r"warning: verdict: .*For s there is no gain over .*its mean", capsys.readouterr().err)


@pytest.mark.slow
def test_a_stopped_fit_ends_with_the_same_model(tmp_path):
    fixed = {key: value for key, value in FIXED.items() if key != "measurement.growth"}
    config, runs = settings(save(tmp_path / "data.nc", flow()), fixed), []

    def score(model, _):
        runs.append(model.name)
        return float(abs(read(model, "patches_0")).sum())

    whole = qmcl_mpi.train(config, None, tmp_path / "whole.h5", score=score)
    scored, stops = len(runs), 0
    while not (tmp_path / "m.h5").exists():
        polls = iter(range(12))
        try:
            train_on_files(
                Job(world(), stop_reason=lambda p=polls: None if next(p, -1) >= 0 else "now"),
                config,
                tmp_path / "m.h5",
                score,
            )
        except Stopped:
            stops += 1
            assert not list(tmp_path.rglob("*.tiles"))
    assert stops > 3
    assert same_model(whole, tmp_path / "m.h5")
    assert runs[scored:] == runs[:scored]


SCORE = """
import numpy as np
import qmcl_mpi
from offline import flow

def long_error(model, comm):
    'A solver that wants the long waves 1.4 times as strong. Its Closure names no communicator.'
    state = flow((64,), 1, seed=50).isel(time=0)
    own = state if comm.rank == 0 else state.isel(x=slice(0, 0))
    with qmcl_mpi.Closure(model, cells=[64], shape=[own.sizes["x"]]) as closure:
        found = closure.tendency(own)[0]
    return abs(np.fft.rfft(found)[1:4] / np.fft.rfft(state.a)[1:4] - 1.4).mean() if comm.rank == 0 else None
"""


@pytest.mark.parametrize("ranks", [2, pytest.param(5, marks=[pytest.mark.crowded, pytest.mark.thorough])])
@pytest.mark.slow
@pytest.mark.exclusive
def test_the_user_s_closed_run_chooses(ranks, tmp_path):
    data = flow((64,), 100)
    save(tmp_path / "data.nc", data.assign(s=data.a + 3 * data.u.copy(data=law(data.a.values, data.u.values))))
    (tmp_path / "solver.py").write_text(SCORE)
    shutil.copy(ROOT / "tests" / "offline.py", tmp_path)
    lines = ['data = { files = "data.nc", inputs = ["a", "u"], outputs = "s", score = "solver.py:long_error" }']
    keys = FIXED | {"refinement.minibatches": [30, 30], "refinement.long_weight": 30.0, "conditioning.stencil": 9}
    (tmp_path / "c.toml").write_text("\n".join(lines + [f"{key} = {json.dumps(value)}" for key, value in keys.items()]))
    done = qmcl("train", tmp_path / "c.toml", "--out", tmp_path / "m.h5", ranks=ranks)
    assert "Your closed run scores it" in done.stdout
    summary = read_summary(tmp_path / "m.h5")
    before, *_, after = re.findall(r"closed runs score ([\d.]+)", done.stdout)
    assert 1.25 <= 1 + STEP * json.loads(summary["chosen"]["refinement.corrections"])[0] <= 1.6
    assert float(after) == pytest.approx(summary["score"], rel=0.01) and float(after) < 0.75 * float(before)
    assert same_model(qmcl_mpi.train(tmp_path / "m.chosen.toml", None, tmp_path / "again.h5"), tmp_path / "m.h5")


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (lambda model, comm: np.nan, "failed with every candidate"),
        (lambda model, comm: 1 / 0, r"raised ZeroDivisionError: .*test_data_alone.py, line"),
        (lambda model, comm: "good", "must return a number"),
        (lambda model: 1.0, "two arguments"),
    ],
)
def test_a_score_that_fails_writes_no_model(score, cause, tmp_path):
    config = settings(save(tmp_path / "data.nc", flow()), FIXED, {"refinement.minibatches": [5]})
    with pytest.raises(QmclError, match=cause):
        qmcl_mpi.train(config, None, tmp_path / "m.h5", score=score)
    assert not (tmp_path / "m.h5").exists()


def test_a_score_that_fails_on_one_rank_ends_the_job(tmp_path):
    """The script gives up at once, so that the test need not wait."""
    script = f"""
import qmcl_mpi
from qmcl_mpi.parallel import startup
from qmcl_mpi.stages.scoring import Scorer
startup.meet_after_user_code.__defaults__ = (0.5,)
Scorer.of(lambda model, comm: comm.allreduce(1 / comm.rank)).score({str(tmp_path)!r}, startup.world())
"""
    done = finish(launch([sys.executable, "-c", script], 2), status=1, timeout=60)
    assert re.search("ZeroDivisionError.* on only some of its ranks", done.stderr)


def test_a_pointwise_model_needs_no_ghost_cells(tmp_path):
    data = flow((16,))
    changes = {"conditioning.stencil": 1, "measurement.patch": 1, "refinement.minibatches": [200]}
    config = settings(save(tmp_path / "data.nc", data.assign(s=data.a * data.u)), FIXED, changes)
    with qmcl_mpi.Closure(qmcl_mpi.train(config, None, tmp_path / "m.h5"), cells=[1]) as closure:
        assert closure.ghosts == 0
        assert closure.tendency([[0.5], [-0.4]])[0, 0] == pytest.approx(-0.2, abs=0.02)


def test_a_stored_model_still_gives_its_outputs(tmp_path):
    """Never regenerate tests/stored: these files stand for the ones that users keep."""
    stored, names = ROOT / "tests" / "stored" / "format_2" / "from_data", ("s", "t", "variance_s", "novelty")
    out = qmcl_mpi.predict(stored / "model.h5", stored / "data.nc", tmp_path / "outputs.h5")
    np.testing.assert_allclose(read(out, *names), read(stored / "outputs.h5", *names), rtol=1e-9, atol=1e-12)


def test_tune_keeps_only_the_config(tmp_path):
    qmcl_mpi.tune(settings(save(tmp_path / "data.nc", flow()), FIXED, SHORT), tmp_path / "tuned.toml")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.nc", "tuned.toml"]
    assert qmcl_mpi.load_config(tmp_path / "tuned.toml").closure.method == "refined"


@pytest.mark.slow
def test_the_manual_s_example(tmp_path):
    page = (ROOT / "docs" / "tutorials" / "data.md").read_text()
    (tmp_path / "make.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    (tmp_path / "mine.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    finish(launch([sys.executable, "make.py"], cwd=tmp_path))
    qmcl("run", "mine.toml", *flags(SHORT, {"refinement.minibatches": [30, 200]}), "--out", "results", cwd=tmp_path)
    assert json.loads((tmp_path / "results" / "metrics.json").read_text())["outputs"]["forcing"]["r2"] > 0.9


@pytest.mark.filterwarnings("ignore:the state leaves")
def test_a_restored_closure_goes_on_holding(tmp_path):
    model, held = ROOT / "tests" / "stored" / "format_2" / "from_data" / "model.h5", {"forecast.hold": 3}
    first, second = (qmcl_mpi.Closure(model, overrides=held) for _ in range(2))
    states = np.random.default_rng(0).standard_normal((4, len(first.fields), *first.cells))
    terms = [first.tendency(states[0])]
    first.save(tmp_path / "state.h5")
    second.restore(tmp_path / "state.h5")
    for state in states[1:]:
        terms.append(second.tendency(state))
        np.testing.assert_array_equal(terms[-1], first.tendency(state))
    assert [np.array_equal(own, terms[0]) for own in terms] == [True, True, True, False]
