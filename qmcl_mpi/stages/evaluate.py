"""The stage that runs the baselines and measures every forecast against the truth."""

import json
import os
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..config.system import EvaluationSettings, SystemConfig
from ..domain.domain import OWN_SCHEME, Domain
from ..equations.registry import describe
from ..equations.system import System
from ..errors import InputError
from ..evaluators.online import LinearClosure
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile, stored_domain
from ..io.writer import write_atomically
from ..native.library import NUMPY
from ..parallel.partition import boxes
from ..report.ensembles import ensemble_table, score_ensemble
from ..report.equal_cost import forecast_verdict
from ..report.metrics import METRICS_VERSION, THRESHOLD, aligned, compare, error_table, horizons, remarks, shortfall
from ..report.statistics import compare_statistics
from ..runtime.inputs import stored_config, stored_system, warn_of_input
from ..runtime.job import Job
from ..runtime.stage import claim
from ..solvers.reconstruction import RECONSTRUCTIONS
from ..solvers.scheme import baseline_schemes
from ..solvers.user_stepper import stepper_for
from .finer_grids import equal_cost, not_compared
from .forecast import Forecast
from .other_grids import FEWEST_CELLS
from .predict import read_start


def _check_pair(prediction: Trajectories, truth: Trajectories) -> None:
    if truth.count != prediction.count:
        raise InputError(f"{truth.path} has {truth.count} trajectories, but {prediction.path} has {prediction.count}")
    for file in (truth, prediction):
        if min(file.lengths) < 2:
            raise InputError(f"{file.path} has a trajectory with no step past its initial state to compare")
    for i in range(truth.count):
        first = [file.block(file.domain.fields, (i, 0)) for file in (prediction, truth)]
        if not np.allclose(first[0], first[1], rtol=0, atol=1e-6 * abs(first[1]).max()):
            raise InputError(f"trajectory {i} of {prediction.path} does not start from the state in {truth.path}")


def _baselines(config: SystemConfig, system: System, domain: Domain) -> list[str]:
    of_truth = config.grid.fine_scheme if config.grid else OWN_SCHEME
    return ["none", *baseline_schemes(system, domain.scheme, of_truth), "linear"]


def _run_baseline(
    job: Job, name: str, config: SystemConfig, system: System, prediction: Trajectories, out: Path
) -> None:
    domain, comm = prediction.domain, job.comm
    layout = boxes(domain.grid.cells, comm.size, domain.grid.size * prediction.count // FEWEST_CELLS)
    solver, closure = stepper_for(system, domain, comm, layout, name if name in RECONSTRUCTIONS else None), None
    options = config.forecast.model_copy(update={"steps": max(prediction.lengths) - 1})
    start = read_start(job, prediction, solver)
    identity = {"system": describe(system), "baseline": name, "initial": start.fingerprint, "steps": options.steps}
    if options.history:
        identity["warm_up"] = options.history
    identity["geometry"] = domain.to_json()
    if name == "linear":
        spec = config.spec(domain)
        coefficients = np.array(prediction.source.json("linear_baseline")["coefficients"])
        closure = LinearClosure(spec, coefficients, domain.halo(comm, layout, spec.reach))
        identity |= {"model": prediction.source.json("identity")["model"], "limiter": options.limiter}
    with claim(job, out, identity, config.stored()) as stage:
        if not stage.finished:
            interval = config.resources.checkpoint_seconds
            Forecast(job, solver, start, options, closure).run(stage, f"baseline {name}", interval)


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
        warn_of_input(job, truth, forecasts["qmcl"].quantities)
        identity = {"prediction": forecasts["qmcl"].scan(comm), "truth": truth.scan(comm)}
        settings, truth = settings or config.evaluation, truth.after(config.forecast.history)
        comm.on_root(lambda: _check_pair(forecasts["qmcl"], truth))
        comm.on_root(lambda: check_metrics(out / "metrics.json", identity, job.overwrite))
        for name in _baselines(config, system, domain):
            path = out / f"baseline_{name}.h5"
            _run_baseline(job, name, config, system, forecasts["qmcl"], path)
            forecasts[name] = Trajectories(files.enter_context(TrajectoryFile(path)), domain, domain.fields)
        summaries = {name: file.source.json("summary") for name, file in forecasts.items()}
        metrics: dict[str, Any] = {"format_version": METRICS_VERSION, "labels": forecasts["qmcl"].labels}
        metrics |= {"warm_up": config.forecast.history} | compare(comm, truth, forecasts)
        metrics["horizon"] = horizons(metrics, settings.threshold or THRESHOLD, domain.time_step)
        if config.forecast.ensemble > 1:
            metrics["ensemble"] = score_ensemble(comm, truth, forecasts, metrics)
        if settings.statistics:
            # The mean of an ensemble is smoother than any flow, so its climate is that of one member.
            member = {"qmcl": forecasts["qmcl"].member(0)} if config.forecast.ensemble else {}
            metrics["statistics"] = compare_statistics(comm, truth, forecasts | member)
        training = source.json("training")
        metrics |= {"forecasts": summaries, "identity": identity, "training": training}
        metrics["equal_cost"] = not_compared()
        if settings.equal_cost is not False:
            metrics["equal_cost"] = equal_cost(job, system, truth, forecasts["qmcl"], metrics, out / "finer_grids.json")
        metrics["truth_error"] = truth.source.json("summary").get("truth_error")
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
    comm.on_root(lambda: write_atomically(out / "metrics.json", text))
    if verdict := metrics["verdict"]["text"]:
        job.say(f"verdict on these trajectories: {verdict}")
    job.say("\n".join([f"error over {metrics['steps']} steps:", *aligned(error_table(metrics)), *remarks(metrics)]))
    if "ensemble" in metrics:
        job.say("\n".join([f"ensemble of {config.forecast.ensemble}:", *aligned(ensemble_table(metrics))]))
    if finding := shortfall(metrics):
        job.say(finding)
    return metrics
