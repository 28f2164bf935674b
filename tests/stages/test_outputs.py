"""What a run leaves behind, and the helper commands."""

import html
import json
import re
import shutil

import numpy as np
import pytest
import xarray
from support import CONFIGS, FIXED, RIDGE, TINY, config, flags, gas, qmcl, read, without_attributes

import qmcl_mpi
from qmcl_mpi.parallel.cost import Rates
from qmcl_mpi.planning.needs import Allocation
from qmcl_mpi.planning.plan import describe_plan, plan_job
from qmcl_mpi.planning.rates import measure_rates
from qmcl_mpi.stages import tune
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.train import train


def test_every_output_opens_with_plain_xarray(small):
    assert {"training.h5", "model.h5", "prediction.h5"} < {path.name for path in small.iterdir()}
    assert [path.name for path in small.glob(".*")] == [".written"]
    for path in small.glob("*.h5"):
        with xarray.open_dataset(path) as data:
            assert not any("phony" in dim for dim in data.load().dims)
            assert data.attrs["format_version"] == 4
            assert json.loads(data.attrs["config"])["basis"]["delays"] == 8
            assert json.loads(data.attrs["library_versions"])["numpy"] == np.__version__
    with xarray.open_dataset(small / "training.h5") as data:
        assert data.flux_q.dims == ("trajectory", "time", "x")
        assert list(data.length) == list(data.h.notnull().all("x").sum("time")) == [56, 48, 40]


def test_metrics_follow_their_definition(small):
    metrics = json.loads((small / "metrics.json").read_text())
    truth, predicted = read(small / "truth.h5", "h", "q"), read(small / "prediction.h5", "h", "q")
    assert np.array_equal(truth[:, :, 0], predicted[:, :, 0])
    error = np.sqrt(((predicted - truth)[:, :, 1:] ** 2).mean(axis=(2, 3)) / truth[:, :, 1:].var(axis=3).mean(axis=2))
    assert metrics["errors"]["qmcl"]["trajectories"] == pytest.approx(error.mean(axis=0))
    assert metrics["errors"]["qmcl"]["mean"] < 0.6 * metrics["errors"]["none"]["mean"]
    assert max(metrics["drift"].values()) < 1e-14
    assert min(metrics["seconds"].values()) > 0


@pytest.mark.slow
def test_statistics_follow_their_definition(tmp_path):
    changes = {"training.initial": [1, 2], "training.samples": 150, "test.initial": [3], "forecast.steps": 79}
    metrics = qmcl_mpi.run(config(changes, {"training.spin_up": 640, "basis.delays": 2}, name="lorenz96"), tmp_path)
    u, statistics = read(tmp_path / "truth.h5", "u")[0, 1:], metrics["statistics"]
    curves, centred = statistics["curves"]["truth"], u - u.mean()
    assert curves["distribution"][0] == pytest.approx(np.histogram(u, statistics["edges"][0])[0] / u.size)
    assert curves["spectrum"][0] == pytest.approx((abs(np.fft.rfft(centred) / 9) ** 2).mean(axis=0))
    assert curves["autocorrelation"][0][5] == pytest.approx((centred[5:] * centred[:-5]).mean() / centred.var())
    assert (tmp_path / "statistics.png").exists()


def test_the_model_records_the_solver_that_ran(tiny, tmp_path, monkeypatch, capsys):
    from qmcl_mpi.parallel.startup import world
    from qmcl_mpi.stages import spectral

    assert read_summary(tiny / "model.h5")["solver"] == ("slepc" if spectral.start_slepc(world()) else "lapack")
    monkeypatch.setattr(spectral, "start_slepc", lambda comm: None)
    assert read_summary(qmcl_mpi.train(config(TINY), tiny / "training.h5", tmp_path / "m.h5"))["solver"] == "lapack"
    assert "SLEPc is not installed" in capsys.readouterr().err


@pytest.mark.slow
def test_the_report_is_self_contained_and_keeps_text_as_text(small, tmp_path):
    folder = shutil.copytree(small, tmp_path / "moved")
    metrics = json.loads((folder / "metrics.json").read_text())
    metrics["verdict"]["text"] = "<script>alert(1)</script>"
    (folder / "metrics.json").write_text(json.dumps(metrics))
    # A package that hides mpi4py stands for a login node where MPI cannot start.
    (tmp_path / "mpi4py.py").write_text("raise ImportError('no MPI here')")
    broken = {"env": {"PYTHONPATH": str(tmp_path)}}
    qmcl("plot", folder, **broken)
    page = (folder / "report.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == len(list(folder.glob("*.png"))) == 11
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "checksums: verified" in qmcl("info", folder / "model.h5", **broken).stdout
    assert "exit status" in qmcl("--help", **broken).stdout
    assert "pip install mpich" in qmcl("doctor", status=1, **broken).stderr


def test_training_in_place_gets_a_report_from_its_model_alone(refined, tmp_path):
    training = read_summary(shutil.copy(refined / "model.h5", tmp_path / "model.h5"))
    verdict = training.pop("verdict")
    metrics = {"kind": "in_place", "verdict": verdict, "training": training, "seconds": {"train": 2.0}}
    (tmp_path / "metrics.json").write_text(json.dumps(metrics | {"files": {"model": "model.h5"}}))
    page = qmcl_mpi.plot(tmp_path).read_text()
    assert f"<b>Verdict.</b> {html.escape(verdict['text'])}" in page
    assert f"<td>no closure</td><td>{verdict['errors']['none']:#.3g}</td>" in page
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["drift.png", "long_run_profiles.png"]
    assert page.count('src="data:image/png') == 2


@pytest.mark.parametrize("text", ["[]", "{}", "no JSON", '{"training": {}, "seconds": {}, "files": {}}'])
def test_a_foreign_metrics_file_is_refused(text, tmp_path):
    (tmp_path / "metrics.json").write_text(text)
    with pytest.raises(qmcl_mpi.InputError, match="is not a metrics file"):
        qmcl_mpi.plot(tmp_path)


def test_tune_trains_each_candidate_once(refined, tmp_path, monkeypatch):
    trained = []
    monkeypatch.setattr(tune, "train", lambda *given: trained.append(given[1]) or train(*given))
    lists = {"tune.conditioning_bandwidth": [1.0], "tune.regularisation": [1.0, 10.0]}
    tuned = qmcl_mpi.tune(gas(FIXED, lists, {"training.file": str(refined / "training.h5")}), tmp_path / "tuned.toml")
    assert [settings.measurement.regularisation for settings in trained] == [0.1, 1.0]
    assert tuned.read_text().count("#   conditioning.bandwidth_factor = 1, measurement.regularisation") == 2


@pytest.mark.slow
def test_stages_alone_in_a_folder_with_an_awkward_name(tiny, tmp_path):
    folder, settings = tmp_path / "données d'été $1", (CONFIGS / "swe_small.toml", *flags(TINY))
    qmcl("generate", *settings, "--out", folder / "data.h5", ranks=2)
    qmcl("train", *settings, "--data", folder / "data.h5", "--out", folder / "m.h5")
    with xarray.open_dataset(tiny / "truth.h5") as truth:
        without_attributes(truth[["h", "q"]].isel(time=[0])).to_netcdf(folder / "start.nc", engine="h5netcdf")
    qmcl(
        "predict",
        folder / "m.h5",
        "--initial",
        folder / "start.nc",
        "--steps",
        "8e0",
        "--out",
        folder / "p.h5",
    )
    np.testing.assert_allclose(read(folder / "p.h5", "q"), read(tiny / "prediction.h5", "q"), atol=1e-7)
    assert "coarse MUSCL" in qmcl("evaluate", folder / "p.h5", "--truth", tiny / "truth.h5", "--out", folder).stdout


def test_doctor_under_a_launcher(tmp_path):
    report = qmcl("doctor", "--folder", tmp_path, ranks=2).stdout
    assert "sum over 2 rank(s) on 1 node(s)" in report
    assert "rank 1 on" in report
    assert "mend: pass --folder" in qmcl("doctor", "--folder", tmp_path / "absent", status=1).stdout


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_fit_and_keep_their_splits_apart(path):

    cluster = path.stem.startswith("swe_cluster")
    settings = qmcl_mpi.load_config(path, {"resources.memory_gib": 2 if cluster else 11})
    text, problems = describe_plan(settings, 64 if cluster else 2)
    assert not problems
    assert int(text.split()[0].replace(",", "")) >= {"swe_large": 10**6, "swe_cluster": 3 * 10**7}.get(path.stem, 1)
    labels = settings.training.initial + settings.validation.initial + settings.test.initial
    assert len(set(labels)) == len(labels)


@pytest.mark.exclusive
@pytest.mark.slow
@pytest.mark.thorough
def test_tune_writes_the_candidate_with_the_least_validation_error(tmp_path):
    lists = {"tune.conditioning_bandwidth": [1.0], "tune.regularisation": [1e5, 1.0, 100.0]}
    arguments = (
        "tune",
        CONFIGS / "swe_small.toml",
        *flags(TINY, RIDGE, lists),
        "--out",
        tmp_path / "tuned.toml",
    )
    qmcl(*arguments, ranks=2)
    assert [path.name for path in tmp_path.iterdir()] == ["tuned.toml"]
    scores = [float(line.split()[-1]) for line in (tmp_path / "tuned.toml").read_text().splitlines()[1:4]]
    tuned = qmcl_mpi.load_config(tmp_path / "tuned.toml", {"test.initial": [0.4, 0.6]})
    assert len(set(scores)) == 3
    assert qmcl_mpi.run(tuned, tmp_path / "check")["errors"]["qmcl"]["mean"] == pytest.approx(min(scores), rel=1e-3)
    with pytest.raises(qmcl_mpi.InputError, match="validation shares trajectories with test"):
        qmcl_mpi.tune(tuned, tmp_path / "again.toml")


def test_init_leads_with_the_automatic_closure_and_keeps_the_user_s_files(tmp_path):
    (tmp_path / "euler.toml").write_text("mine")
    assert "kept" in qmcl("init", "--out", tmp_path).stdout
    assert (tmp_path / "euler.toml").read_text() == "mine"
    assert "exists and differs" in qmcl("init", "euler", "--out", tmp_path, status=2).stderr
    assert "gas.toml --out" in qmcl("init", "--out", tmp_path / "new").stdout.splitlines()[-1]
    assert qmcl_mpi.load_config(tmp_path / "new" / "euler.toml").closure.method == "auto"


@pytest.fixture
def known_rates(monkeypatch):
    """So that no test depends on a clock."""
    rates = Rates(flops=4e10, call=5e-7, coarse_step=5e-5, coarse_cell=2e-8, fine_step=5e-5, fine_cell=2e-8)
    monkeypatch.setattr("qmcl_mpi.planning.plan.measure_rates", lambda *_: rates)


def test_the_plan_times_both_solvers_of_an_equation():
    settings = config(name="gas")
    rates = measure_rates(settings, settings.domain(settings.system.load()))
    assert min(rates.flops, rates.call, rates.coarse_step + rates.coarse_cell, rates.fine_step + rates.fine_cell) > 0


def test_the_planned_disk_covers_the_files(small):
    """It also has room for checkpoints."""
    _, stages = plan_job(config(), Allocation(1, 1, 2**30))
    for stage, name in zip(stages, ["training", "truth", "model", "prediction"], strict=True):
        with xarray.open_dataset(small / f"{name}.h5") as file:
            assert 0.8 < stage.disk / file.nbytes < 4, name


@pytest.mark.usefixtures("known_rates")
def test_the_plan_names_the_warning_that_a_job_needs():
    few, many = (describe_plan(config(name="swe_cluster"), ranks)[0] for ranks in (4, 1024))
    wait, warning = re.search(r"wait ([\d,]+) s for a safe point, in train: set QMCL_WARNING=(\d+)", few).groups()
    assert int(warning) >= 3 * int(wait.replace(",", "")) - 3 > 300
    assert "the usual warning of 300 s before a time limit will do" in many


@pytest.mark.usefixtures("known_rates")
def test_the_plan_says_how_many_ranks_are_worth_asking_for_and_what_limits_more():
    def worth(name):
        text = describe_plan(config(name=name), 1024, 64)[0]
        assert int(re.search(r"On 1,024 ranks the efficiency is (\d+)%, and most is lost in: \w", text)[1]) < 70
        return int(re.search(r"Up to (\d+) rank\(s\) are worth asking for", text)[1])

    assert 2 <= worth("swe_auto") < 16 < worth("swe_cluster_auto")


def test_ranks_that_share_a_node_need_less_each():
    def train_mib(on_node):
        text = describe_plan(config(name="swe_paper"), 64, on_node)[0]
        return int(re.search(r"factor stored +(\d+) MiB", text)[1])

    square_mib = 8 * 2048**2 / 2**20
    assert train_mib(64) < 2 * square_mib < 5 * square_mib < train_mib(1)
