"""The stage that runs the baselines and measures every forecast against the truth."""

import json
import os
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..config.problem import EvaluationSettings
from ..config.schema import Config
from ..equations.registry import describe
from ..equations.system import System
from ..errors import InputError
from ..evaluators.online import LinearClosure
from ..io.side_files import write_side_file
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile, stored_domain
from ..native.library import NUMPY
from ..parallel.partition import boxes
from ..report.ensembles import ensemble_table, score_ensemble
from ..report.equal_cost import forecast_verdict
from ..report.metrics import METRICS_VERSION, aligned, compare, error_table, horizons, remarks, shortfall
from ..report.statistics import compare_statistics
from ..runtime.held_out import overlaps_sample, trajectory_marks
from ..runtime.inputs import check_input, check_true_run, stored_config, stored_system
from ..runtime.job import Job
from ..runtime.stage import claim
from ..runtime.system_identity import probe_on
from ..solvers.probe import Probe
from ..solvers.reconstruction import RECONSTRUCTIONS
from ..solvers.scheme import baseline_schemes
from ..solvers.user_stepper import stepper_for
from ..verdict.judgement import accuracy
from .finer_grids import equal_cost, not_compared, true_scheme
from .forecast import Forecast
from .other_grids import FEWEST_CELLS
from .predict import read_start


def _check_pair(prediction: Trajectories, truth: Trajectories) -> None:
    if truth.count != prediction.count:
        raise InputError(f"{truth.path} has {truth.count} trajectories, but {prediction.path} has {prediction.count}")
    for file, times in ((truth, min(truth.lengths)), (prediction, prediction.times)):
        if times < 2:
            raise InputError(f"{file.path} has a trajectory with no step past its initial state to compare")
    for i in range(truth.count):
        first = [file.block(file.domain.fields, (i, 0)) for file in (prediction, truth)]
        if not np.allclose(first[0], first[1], rtol=0, atol=1e-6 * abs(first[1]).max()):
            raise InputError(f"trajectory {i} of {prediction.path} does not start from the state in {truth.path}")


def _run_baseline(
    job: Job, name: str, config: Config, system: System, prediction: Trajectories, probe: Probe, out: Path
) -> None:
    domain, comm = prediction.domain, job.comm
    layout = boxes(domain.grid.cells, comm.size, domain.grid.size * prediction.count // FEWEST_CELLS)
    solver, closure = stepper_for(system, domain, comm, layout, name if name in RECONSTRUCTIONS else None), None
    options = config.forecast.model_copy(update={"steps": prediction.times - 1})
    start = read_start(job, prediction, solver)
    identity = {"system": describe(system), "baseline": name, "initial": start.fingerprint, "steps": options.steps}
    if probe:
        identity["probe"] = probe
    identity |= {"warm_up": options.warm_up, "geometry": domain.to_json()}
    if name == "linear":
        spec = config.spec(domain)
        coefficients = np.array(prediction.source.json("linear_baseline")["coefficients"])
        closure = LinearClosure(spec, coefficients, domain.halo(comm, layout, spec.reach))
        identity |= {"model": prediction.source.json("identity")["model"], "limiter": options.limiter}
    with claim(job, out, identity, config.stored()) as stage:
        if not stage.finished:
            interval = config.resources.checkpoint_seconds
            Forecast(job, solver, start, options, closure).run(stage, f"baseline {name}", interval, {})


def check_metrics(path: Path, identity: dict[str, Any], overwrite: bool) -> None:
    if path.exists() and not overwrite:
        try:
            same = json.loads(path.read_text())["identity"] == identity
        except (OSError, ValueError, KeyError, TypeError):
            same = False
        if not same:
            raise InputError(
                f"{path} exists and measures another prediction or truth. Pass --overwrite to replace it, "
                "or choose another --out"
            )


def evaluate(
    job: Job,
    prediction_path: Path,
    truth_path: Path,
    out: Path,
    system_name: str | None = None,
    settings: EvaluationSettings | None = None,
) -> dict[str, Any]:
    """``settings`` replace those that the prediction was made with. Collective."""
    start, comm = time.monotonic(), job.comm
    with ExitStack() as files:
        with comm.agreement():
            source = files.enter_context(TrajectoryFile(prediction_path, "prediction"))
            config, domain = stored_config(source), stored_domain(source)
            if domain is None or not source.json("linear_baseline"):
                raise InputError(f"{prediction_path} was not written by `qmcl predict`")
            system = stored_system(config, system_name, source, domain)
            forecasts = {"qmcl": Trajectories(source, domain, domain.fields)}
            truth = Trajectories(files.enter_context(TrajectoryFile(truth_path)), domain, domain.fields)
        check_input(job, truth, forecasts["qmcl"].quantities)
        identity = {"prediction": forecasts["qmcl"].scan(comm), "truth": truth.scan(comm)}
        comm.on_root(lambda: check_true_run(truth, system))
        training = source.json("training")
        is_seen = overlaps_sample(trajectory_marks(comm, truth), training.pop("seen_sample", []))
        settings, truth = settings or config.evaluation, truth.after(config.forecast.warm_up)
        comm.on_root(lambda: _check_pair(forecasts["qmcl"], truth))
        comm.on_root(lambda: check_metrics(out / "metrics.json", identity, job.overwrite))
        probe = comm.on_root(lambda: probe_on(system, truth))
        for name in ("none", *baseline_schemes(system, domain.scheme, true_scheme(truth)), "linear"):
            path = out / f"baseline_{name}.h5"
            _run_baseline(job, name, config, system, forecasts["qmcl"], probe, path)
            forecasts[name] = Trajectories(files.enter_context(TrajectoryFile(path)), domain, domain.fields)
        summaries = {name: file.source.json("summary") for name, file in forecasts.items()}
        metrics: dict[str, Any] = {"format_version": METRICS_VERSION, "labels": forecasts["qmcl"].labels}
        metrics |= {"warm_up": config.forecast.warm_up} | compare(comm, truth, forecasts)
        metrics["horizon"] = horizons(metrics, settings.threshold, domain.time_step)
        if config.forecast.ensemble > 1:
            metrics["ensemble"] = score_ensemble(comm, truth, forecasts, metrics)
        if settings.statistics:
            # The mean of an ensemble is smoother than any flow, so its climate is that of one member.
            member = {"qmcl": forecasts["qmcl"].member(0)} if config.forecast.ensemble else {}
            metrics["statistics"] = compare_statistics(comm, truth, forecasts | member)
        metrics |= {"forecasts": summaries, "identity": identity, "training": training, "held_out": not is_seen}
        metrics["equal_cost"] = not_compared()
        if settings.equal_cost and not summaries["qmcl"]["blow_up"]:
            metrics["equal_cost"] = equal_cost(job, system, truth, forecasts["qmcl"], metrics, out / "finer_grids.json")
        metrics["truth_error"] = truth.source.json("summary").get("truth_error")
        metrics["accuracy"] = accuracy(metrics["errors"]["qmcl"]["mean"], metrics["truth_error"])
        metrics["verdict"] = forecast_verdict(metrics)
        metrics |= {
            "evaluator": summaries["qmcl"].get("evaluator", NUMPY),
            "seconds": {
                "generate_training": training.get("generate_seconds"),
                "generate_test": truth.source.json("summary").get("seconds"),
                "train": training.get("seconds"),
                "predict": summaries["qmcl"].get("seconds"),
                "evaluate": time.monotonic() - start,
            },
            "files": {
                n: os.path.relpath(f.path.resolve(), out.resolve()) for n, f in {"truth": truth, **forecasts}.items()
            },
        }
    text = json.dumps(metrics, indent=1, allow_nan=False) + "\n"
    comm.on_root(lambda: write_side_file(out / "metrics.json", text))
    # `--quiet` must not hide that the figures below do not hold.
    is_misleading = summaries["qmcl"]["blow_up"] or is_seen
    (job.warn if is_misleading else job.say)(f"verdict on these trajectories: {metrics['verdict']['text']}")
    job.say("\n".join([f"error over {metrics['steps']} steps:", *aligned(error_table(metrics)), *remarks(metrics)]))
    if "ensemble" in metrics:
        job.say("\n".join([f"ensemble of {config.forecast.ensemble}:", *aligned(ensemble_table(metrics))]))
    if finding := shortfall(metrics):
        job.say(finding)
    return metrics
