"""The stage that runs the baselines and measures every forecast against the truth."""

import json
import os
import time
from contextlib import ExitStack, suppress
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
from ..planning.sizing import FEWEST_CELLS
from ..report.comparison import Comparison
from ..report.ensembles import score_ensemble
from ..report.equal_cost import forecast_verdict
from ..report.metrics import METRICS_VERSION, aligned, measured_tables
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
from .finer_grids import NOT_COMPARED, equal_cost, true_scheme
from .forecast import Forecast, Start


def _check_pair(prediction: Trajectories, truth: Trajectories) -> None:
    if truth.count != prediction.count:
        raise InputError(f"{truth.path} has {truth.count} trajectories, but {prediction.path} has {prediction.count}")
    if min(prediction.times, *truth.lengths) < 2:
        raise InputError(
            f"{truth.path} or {prediction.path} has a trajectory with no step past its initial state to compare"
        )
    for i in range(truth.count):
        predicted, true = (file.block(file.domain.fields, (i, 0)) for file in (prediction, truth))
        if not abs(predicted - true).max() <= 1e-6 * abs(true).max():
            raise InputError(f"trajectory {i} of {prediction.path} does not start from the state in {truth.path}")


def _run_baseline(
    job: Job, name: str, config: Config, system: System, prediction: Trajectories, probe: Probe, out: Path
) -> None:
    comm = job.comm
    domain = prediction.domain
    layout = boxes(domain.grid.cells, comm.size, domain.grid.size * prediction.count // FEWEST_CELLS)
    solver = stepper_for(system, domain, comm, layout, name if name in RECONSTRUCTIONS else None)
    options = config.forecast.model_copy(update={"steps": prediction.times - 1})
    start = Start(job, prediction, solver)
    identity = {
        "system": describe(system),
        "baseline": name,
        "initial": start.fingerprint,
        "steps": options.steps,
        "warm_up": options.warm_up,
        "geometry": domain.to_json(),
        "probe": probe or None,
    }
    closure = None
    if name == "linear":
        spec = config.spec(domain)
        coefficients = np.array(prediction.source.json("linear_baseline")["coefficients"])
        closure = LinearClosure(spec, coefficients, domain.halo(comm, layout, spec.reach))
        identity |= {"model": prediction.source.json("identity")["model"], "limiter": options.limiter}
    with claim(job, out, identity, config.stored()) as stage:
        if not stage.finished:
            Forecast(stage, start, options, closure).fill(f"baseline {name}", config.resources.checkpoint_seconds, {})


def check_metrics(job: Job, path: Path, identity: dict[str, Any]) -> None:
    """Refuse to replace the metrics of something else. Collective."""

    def check() -> None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            if job.overwrite or not path.exists() or json.loads(path.read_text())["identity"] == identity:
                return
        raise InputError(
            f"{path} exists and measures another prediction or truth. Pass --overwrite to replace it, "
            "or choose another --out"
        )

    job.comm.on_root(check)


def publish_metrics(job: Job, metrics: dict[str, Any], path: Path) -> dict[str, Any]:
    """Write the metrics, print their tables, and return them as the file has them. Collective."""
    text = json.dumps({"format_version": METRICS_VERSION, **metrics}, indent=1, allow_nan=False)
    job.comm.on_root(lambda: write_side_file(path, text + "\n"))
    for table in measured_tables(metrics):
        job.say("\n".join([f"{table.heading.lower()}:", *aligned(table.rows), *table.remarks]))
    return dict(json.loads(text))


def evaluate(
    job: Job,
    prediction_path: Path,
    truth_path: Path,
    out: Path,
    system_name: str | None = None,
    settings: EvaluationSettings | None = None,
) -> dict[str, Any]:
    """``settings`` replace those that the prediction was made with. Collective."""
    start = time.monotonic()
    comm = job.comm
    with ExitStack() as files:

        def opened(path: Path) -> Trajectories:
            assert domain is not None
            return Trajectories(files.enter_context(TrajectoryFile(path)), domain, domain.fields)

        with comm.agreement():
            source = files.enter_context(TrajectoryFile(prediction_path, "prediction"))
            config = stored_config(source)
            domain = stored_domain(source)
            if domain is None or not source.json("linear_baseline"):
                raise InputError(f"{prediction_path} was not written by `qmcl predict`")
            system = stored_system(config, system_name, source, domain)
            closed = Trajectories(source, domain, domain.fields)
            truth = opened(truth_path)
        options = config.forecast
        settings = settings or config.evaluation
        check_input(job, truth, closed.quantities)
        identity = {"prediction": closed.scan(comm), "truth": truth.scan(comm)}
        comm.on_root(lambda: check_true_run(truth, system))
        training = source.json("training")
        is_seen = overlaps_sample(trajectory_marks(comm, truth), training.pop("seen_sample", []))
        truth = truth.after(options.warm_up)
        comm.on_root(lambda: _check_pair(closed, truth))
        check_metrics(job, out / "metrics.json", identity)
        probe = comm.on_root(lambda: probe_on(system, truth))
        forecasts = {"qmcl": closed}
        for name in ("none", *baseline_schemes(system, domain.scheme, true_scheme(truth)), "linear"):
            path = out / f"baseline_{name}.h5"
            _run_baseline(job, name, config, system, closed, probe, path)
            forecasts[name] = opened(path)

        comparison = Comparison(comm, truth, closed.times - 1)
        summary = source.json("summary")
        of_truth = truth.source.json("summary")
        metrics = comparison.metrics(forecasts, settings.threshold)
        metrics |= {
            "labels": closed.labels,
            "warm_up": options.warm_up,
            "forecasts": {name: file.source.json("summary") for name, file in forecasts.items()},
            "identity": identity,
            "training": training,
            "held_out": not is_seen,
            "equal_cost": NOT_COMPARED,
            "truth_error": of_truth.get("truth_error"),
            "evaluator": summary.get("evaluator", NUMPY),
            "files": {
                name: os.path.relpath(file.path.resolve(), out.resolve())
                for name, file in {"truth": truth, **forecasts}.items()
            },
        }
        if options.ensemble > 1:
            metrics["ensemble"] = score_ensemble(comparison, forecasts, options.ensemble, metrics["lead"])
        if settings.statistics:
            # The mean of an ensemble is smoother than any flow, so its climate is that of one member.
            forecasts["qmcl"] = closed.member(0) if options.ensemble else closed
            metrics["statistics"] = compare_statistics(comparison, forecasts)
        if settings.equal_cost and domain.grid.size > 1 and not summary["blow_up"]:
            metrics["equal_cost"] = equal_cost(job, system, truth, closed, metrics, probe, out / "finer_grids.json")
    metrics["accuracy"] = accuracy(metrics["errors"]["qmcl"]["mean"], metrics["truth_error"])
    metrics["verdict"] = verdict = forecast_verdict(metrics)
    metrics["seconds"] = {
        "generate_training": training.get("generate_seconds"),
        "generate_test": of_truth.get("seconds"),
        "train": training.get("seconds"),
        "predict": summary.get("seconds"),
        "evaluate": time.monotonic() - start,
    }
    # `--quiet` must not hide that the figures below do not hold.
    tell = job.warn if summary["blow_up"] or is_seen else job.say
    tell(f"verdict on these trajectories: {verdict['text']}")
    return publish_metrics(job, metrics, out / "metrics.json")
