"""The stage that runs the baselines and measures every forecast against the truth."""

import json
import os
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..closure.online import LinearClosure
from ..equations.registry import describe
from ..equations.system import ConservationLaw, System
from ..errors import InputError
from ..native.library import NUMPY
from ..parallel.partition import boxes
from ..report.ensembles import ensemble_table, score_ensemble
from ..report.metrics import METRICS_VERSION, THRESHOLD, aligned, compare, error_table, horizons, remarks, shortfall
from ..report.statistics import compare_statistics
from ..runtime.inputs import stored_config, stored_system, warn_of_input
from ..runtime.job import Job
from ..runtime.stage import claim
from ..settings import Config, EvaluationSettings
from ..solver.heun import Solver
from ..storage.trajectories import Trajectories
from ..storage.trajectory_file import TrajectoryFile, stored_geometry
from ..storage.writer import write_atomically
from .forecast import Forecast
from .predict import read_start

FEWEST_CELLS = 256  # on a rank, for baselines whose steps are all but free


def _check_pair(prediction: Trajectories, truth: Trajectories) -> None:
    if truth.count != prediction.count:
        raise InputError(f"{truth.path} has {truth.count} trajectories, but {prediction.path} has {prediction.count}")
    for file in (truth, prediction):
        if min(file.lengths) < 2:
            raise InputError(f"{file.path} has a trajectory with no step past its initial state to compare")
    for i in range(truth.count):
        first = [file.block(file.geometry.fields, (i, 0)) for file in (prediction, truth)]
        if not np.allclose(first[0], first[1], rtol=0, atol=1e-6 * abs(first[1]).max()):
            raise InputError(f"trajectory {i} of {prediction.path} does not start from the state in {truth.path}")


def _run_baseline(job: Job, name: str, config: Config, system: System, prediction: Trajectories, out: Path) -> None:
    geometry, team = prediction.geometry, job.team
    layout = boxes(geometry.grid.cells, team.size, geometry.grid.size * prediction.count // FEWEST_CELLS)
    solver, closure = Solver(system, geometry, team, layout, muscl=name == "muscl"), None
    options = config.forecast.model_copy(update={"steps": max(prediction.lengths) - 1})
    start = read_start(job, prediction, solver)
    identity = {
        "system": describe(system),
        "baseline": name,
        "initial": start.fingerprint,
        "steps": options.steps,
    } | ({"warm_up": options.history} if options.history else {})
    identity["geometry"] = geometry.to_json()
    if name == "linear":
        stencil = config.recipe(geometry).stencil
        coefficients = np.array(prediction.source.json("linear_baseline")["coefficients"])
        closure = LinearClosure(stencil, coefficients, geometry.halo(team, layout, stencil.reach))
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
    start, team = time.monotonic(), job.team
    with ExitStack() as files:
        with team.agreement():
            source = files.enter_context(TrajectoryFile(prediction_path, "prediction"))
            config, geometry = stored_config(source), stored_geometry(source)
            if geometry is None or not source.json("linear_baseline"):
                raise InputError(f"{prediction_path} was not written by `qmcl predict`")
            system = stored_system(config, system_name, source, geometry)
            forecasts = {"qmcl": Trajectories(source, geometry, geometry.fields)}
            truth = Trajectories(files.enter_context(TrajectoryFile(truth_path)), geometry, geometry.fields)
        warn_of_input(job, truth, forecasts["qmcl"].quantities)
        identity = {"prediction": forecasts["qmcl"].scan(team), "truth": truth.scan(team)}
        settings, truth = settings or config.evaluation, truth.after(config.forecast.history)
        team.on_root(lambda: _check_pair(forecasts["qmcl"], truth))
        team.on_root(lambda: check_metrics(out / "metrics.json", identity, job.overwrite))
        for name in ("none", *(["muscl"] if isinstance(system, ConservationLaw) else []), "linear"):
            path = out / f"baseline_{name}.h5"
            _run_baseline(job, name, config, system, forecasts["qmcl"], path)
            forecasts[name] = Trajectories(files.enter_context(TrajectoryFile(path)), geometry, geometry.fields)
        summaries = {name: file.source.json("summary") for name, file in forecasts.items()}
        metrics = {"format_version": METRICS_VERSION, "labels": forecasts["qmcl"].labels}
        metrics |= {"warm_up": config.forecast.history} | compare(team, truth, forecasts)
        metrics["horizon"] = horizons(metrics, settings.threshold or THRESHOLD, geometry.time_step)
        if config.forecast.ensemble > 1:
            metrics["ensemble"] = score_ensemble(team, truth, forecasts, metrics)
        if settings.statistics:
            # The mean of an ensemble is smoother than any flow, so its climate is that of one member.
            member = {"qmcl": forecasts["qmcl"].member(0)} if config.forecast.ensemble else {}
            metrics["statistics"] = compare_statistics(team, truth, forecasts | member)
        training = source.json("training")
        metrics |= {
            "evaluator": summaries["qmcl"].get("evaluator", NUMPY),
            "forecasts": summaries,
            "training": training,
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
            "identity": identity,
        }
    text = json.dumps(metrics, indent=1, allow_nan=False) + "\n"
    team.on_root(lambda: write_atomically(out / "metrics.json", text))
    job.say("\n".join([f"error over {metrics['steps']} steps:", *aligned(error_table(metrics)), *remarks(metrics)]))
    if "ensemble" in metrics:
        job.say("\n".join([f"ensemble of {config.forecast.ensemble}:", *aligned(ensemble_table(metrics))]))
    if finding := shortfall(metrics):
        job.say(finding)
    return metrics
