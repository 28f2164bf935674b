"""Choosing bandwidths and regularisation by forecast error on validation trajectories."""

import itertools
import json
import math
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import tomlkit

from ..config.data import DataConfig
from ..config.system import SystemConfig
from ..equations.registry import describe
from ..errors import BlowUpError, InputError, QmclError
from ..io.checksum import fingerprint
from ..io.writer import write_atomically
from ..parallel.partition import deal
from ..report.metrics import compare
from ..runtime.inputs import open_data
from ..runtime.job import Job
from ..runtime.solver_inputs import completed
from ..runtime.stage import locked, work_folder
from .predict import predict
from .run import online_settings, preflight, trajectories
from .spectral import choose_solver
from .train import train, train_on_files


def _candidates(config: SystemConfig) -> list[dict[str, float]]:
    """Every product of the listed factors with the config's own values."""
    axes = {"conditioning.bandwidth_factor": (config.conditioning.bandwidth_factor, config.tune.conditioning_bandwidth)}
    if config.basis.kind != "none":
        axes["basis.bandwidth_factor"] = config.basis.bandwidth_factor, config.tune.basis_bandwidth
    if config.measurement.kind != "expectation":
        axes["measurement.regularisation"] = config.measurement.regularisation, config.tune.regularisation
    values = [dict.fromkeys(float(f"{own * f:.6g}") for f in factors or [1.0]) for own, factors in axes.values()]
    return [dict(zip(axes, chosen, strict=True)) for chosen in itertools.product(*values)]


def _score(job: Job, config: SystemConfig, training: Path, validation: Path, folder: Path) -> dict[str, Any]:
    model, prediction = folder / "model.h5", folder / "prediction.h5"
    try:
        train(job, config, training, model)
        predict(job, model, validation, prediction, online_settings(config), config.system.name)
    except (InputError, BlowUpError) as error:
        return {"error": None, "failure": str(error)}
    system = config.system.load()
    truth, forecast = (open_data(config, system, path, with_terms=False) for path in (validation, prediction))
    with truth.source, forecast.source:
        metrics = compare(job.comm, truth.after(config.forecast.history), {"qmcl": forecast})
    return {"error": metrics["errors"]["qmcl"]["mean"]}


def _line(changes: dict[str, float], score: dict[str, Any]) -> str:
    outcome = f"failed ({score['failure']})" if score["error"] is None else f"{score['error']:.4g}"
    return " ".join((", ".join(f"{key} = {value:g}" for key, value in changes.items()) + f": {outcome}").split())


def check_tuning_target(job: Job, out: Path) -> None:
    """Collective."""
    if not out.name or job.comm.on_root(lambda: out.is_dir() or (out.exists() and not job.overwrite)):
        raise InputError(f"{out} exists. Pass --overwrite to replace a file, or choose another --out")


def tune(job: Job, config: SystemConfig, out: Path) -> None:
    """Groups of ranks take the candidates in turn; finished ones survive a stop. Collective."""
    with job.comm.agreement():
        config = completed(config, config.training.file)
    config.check_validation_apart()
    check_tuning_target(job, out)
    if config.closure.method == "auto":
        return _keep_automatic_choice(job, config, out)
    if config.is_family:
        raise InputError("a family is tuned by the search; set closure.method = 'auto'")
    comm, folder, candidates = job.comm, work_folder(out), _candidates(config)
    groups = deal([1.0] * len(candidates), comm.size, min(comm.size, len(candidates)))
    scratch = replace(job, overwrite=True)
    worker = replace(scratch, comm=comm.split(groups.colours), quiet=True, warns=False)
    config = config.changed({"forecast.cell_groups": "auto"})
    with comm.agreement():
        preflight(worker, config, "validation", folder)
    choose_solver(job, config)  # PETSc starts on all ranks together
    with locked(comm, folder / "lock", out):
        files = [trajectories(scratch, config, split, folder / f"{split}.h5") for split in ("training", "validation")]
        system = config.system.load()
        inputs = [describe(system), *(open_data(config, system, path, with_terms=False).scan(comm) for path in files)]
        trials = [config.changed(changes) for changes in candidates]
        records = [folder / f"{fingerprint(trial.stored(), inputs)}.json" for trial in trials]
        mine = groups.items_of(comm.rank)
        job.say(f"tune: {len(candidates)} candidates on {len(groups.items)} group(s) of ranks")
        with comm.agreement(), job.progress("tune", len(mine)) as progress:
            for i in mine:
                if not worker.comm.on_root(partial(_has_score, records[i])):
                    _keep(worker, records[i], _score(worker, trials[i], files[0], files[1], records[i].with_suffix("")))
                    worker.stop_if_asked()
                progress(1)
        scores = comm.on_root(lambda: [json.loads(record.read_text()) for record in records])
        order = sorted(range(len(scores)), key=lambda i: math.inf if scores[i]["error"] is None else scores[i]["error"])
        lines = [_line(candidates[i], scores[i]) for i in order]
        if scores[order[0]]["error"] is None:
            raise QmclError(f"every candidate failed; the first: {lines[0]}")
        header = f"# Chosen by `qmcl tune`. Validation errors over {config.forecast.steps} steps:\n"
        text = header + "".join(f"#   {line}\n" for line in lines) + "\n" + tomlkit.dumps(trials[order[0]].stored())
        comm.on_root(lambda: write_atomically(out, text))
    comm.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
    job.say("\n".join([*lines, f"wrote {out} with the first of these"]))


def _keep_automatic_choice(job: Job, config: SystemConfig, out: Path) -> None:
    """The automatic closure tunes itself, so this trains it and keeps only its config."""
    comm, folder, scratch = job.comm, work_folder(out), replace(job, overwrite=True)
    preflight(job, config, "training", folder)
    with locked(comm, folder / "lock", out):
        training = trajectories(scratch, config, "training", folder / "training.h5")
        train(scratch, config, training, folder / "model.h5", chosen=out)
    comm.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))


def _has_score(record: Path) -> bool:
    """A failure may have passed, so it is tried again."""
    return record.exists() and json.loads(record.read_text())["error"] is not None


def _keep(worker: Job, record: Path, score: dict[str, Any]) -> None:
    worker.comm.barrier()
    worker.comm.on_root(lambda: write_atomically(record, json.dumps(score)))
    worker.comm.on_root(lambda: shutil.rmtree(record.with_suffix(""), ignore_errors=True))


def tune_on_files(job: Job, config: DataConfig, out: Path) -> None:
    """Training tunes itself, so this trains and keeps only the chosen config. Collective."""
    check_tuning_target(job, out)
    folder, automatic = work_folder(out), config.changed({"closure.method": "auto"})
    with locked(job.comm, folder / "lock", out):
        train_on_files(replace(job, overwrite=True), automatic, folder / "model.h5", chosen=out)
    job.comm.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
