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

from ..config.choices import BANDWIDTH, REGULARISATION
from ..config.loading import load_config
from ..config.schema import Config
from ..equations.registry import describe
from ..errors import BlowUpError, InputError, QmclError
from ..io.checksum import fingerprint
from ..io.reader import Source
from ..io.writer import write_atomically
from ..parallel.partition import deal
from ..report.metrics import compare
from ..runtime.inputs import open_data
from ..runtime.job import Job
from ..runtime.solver_inputs import completed
from ..runtime.stage import locked, work_folder
from .candidates import NoClosureError
from .predict import predict, read_summary
from .run import online_settings, preflight, trajectories
from .spectral import choose_solver
from .train import train, train_on_files


def _grid(config: Config) -> list[dict[str, float]]:
    """Every product of the factors in [tune] with an explicit config's own values."""
    if config.refinement.corrections:  # they hold for this very fit alone
        return [{}]
    axes = {}
    factors = config.tune
    if not config.measurement.patch:
        axes[BANDWIDTH] = config.conditioning.bandwidth_factor, factors.conditioning_bandwidth
        if config.basis.kind != "none":
            axes["basis.bandwidth_factor"] = config.basis.bandwidth_factor, factors.basis_bandwidth
    if config.measurement.kind != "expectation":
        axes[REGULARISATION] = config.measurement.regularisation, factors.regularisation
    values = [dict.fromkeys(float(f"{own * f:.6g}") for f in factors or [1.0]) for own, factors in axes.values()]
    return [dict(zip(axes, chosen, strict=True)) for chosen in itertools.product(*values)]


def _train(job: Job, config: Config, files: list[Path], model: Path, chosen: Path | None = None) -> None:
    if config.is_from_data:
        train_on_files(job, config, model, chosen=chosen)
    else:
        train(job, config, files[0], model, chosen)


def _score(job: Job, config: Config, files: list[Path], folder: Path) -> dict[str, Any]:
    """Descent validates its own model. The paper's construction does not, so its model makes a forecast here."""
    model, prediction = folder / "model.h5", folder / "prediction.h5"
    try:
        _train(job, config, files, model)
        if verdict := job.comm.on_root(lambda: read_summary(model)).get("verdict"):
            if not verdict.get("is_stable", True):
                raise BlowUpError("its long run blew up")
            return {"error": verdict["errors"]["qmcl"]}
        predict(job, model, files[1], prediction, online_settings(config), config.system.name)
    except (InputError, BlowUpError, NoClosureError) as error:
        return {"error": None, "failure": str(error)}
    system = config.system.load()
    truth, forecast = (open_data(config, system, path, with_terms=False) for path in (files[1], prediction))
    with truth.source, forecast.source:
        metrics = compare(job.comm, truth.after(config.forecast.warm_up), {"qmcl": forecast})
    return {"error": metrics["errors"]["qmcl"]["mean"]}


def _line(changes: dict[str, float], score: dict[str, Any]) -> str:
    outcome = f"failed ({score['failure']})" if score["error"] is None else f"{score['error']:.4g}"
    return " ".join((", ".join(f"{key} = {value:g}" for key, value in changes.items()) + f": {outcome}").split())


def _prepared(job: Job, config: Config, folder: Path) -> tuple[Config, list[Path], Any]:
    """The explicit config; its training and validation trajectories; and the identity of its inputs. Collective."""
    comm = job.comm
    files: list[Path] = []
    if not config.is_from_data:
        files.append(trajectories(job, config, "training", folder / "training.h5"))
    if config.closure.method != "spectral":
        _train(job, config, files, folder / "model.h5", folder / "chosen.toml")
        if config.closure.method == "auto":
            config = comm.on_root(lambda: load_config(folder / "chosen.toml"))
    if config.closure.method != "spectral":
        return config, files, comm.on_root(lambda: _identity(folder / "model.h5"))
    choose_solver(job, config)  # PETSc starts on all ranks together
    files.append(trajectories(job, config, "validation", folder / "validation.h5"))
    system = config.system.load()
    contents = [open_data(config, system, path, with_terms=False).scan(comm) for path in files]
    return config.changed({"forecast.cell_groups": "auto"}), files, [describe(system), *contents]


def _identity(model: Path) -> Any:
    with Source(model) as source:
        return source.json("identity")


def _search_grid(job: Job, config: Config, folder: Path) -> tuple[Config, list[str]]:
    """The best config, and a line for each candidate, from the best on. Collective.

    Groups of ranks take the candidates in turn, and finished ones survive a stop.
    """
    comm = job.comm
    config, files, inputs = _prepared(job, config, folder)
    candidates = _grid(config)
    groups = deal([1.0] * len(candidates), comm.size, min(comm.size, len(candidates)))
    worker = replace(job, comm=comm.split(groups.colours), quiet=True, warns=False)
    trials = [config.changed(changes) for changes in candidates]
    records = [folder / f"{fingerprint(trial.stored(), inputs)}.json" for trial in trials]
    mine = groups.items_of(comm.rank)
    job.say(f"tune: {len(candidates)} candidates on {len(groups.items)} group(s) of ranks")
    with comm.agreement(), job.progress("tune", len(mine)) as progress:
        for i in mine:
            if not worker.comm.on_root(partial(_has_score, records[i])):
                _keep(worker, records[i], _score(worker, trials[i], files, records[i].with_suffix("")))
                worker.stop_if_asked()
            progress(1)
    scores = comm.on_root(lambda: [json.loads(record.read_text()) for record in records])
    order = sorted(range(len(scores)), key=lambda i: math.inf if scores[i]["error"] is None else scores[i]["error"])
    lines = [_line(candidates[i], scores[i]) for i in order]
    if scores[order[0]]["error"] is None:
        raise QmclError(f"every candidate failed; the first: {lines[0]}")
    return trials[order[0]], lines


def tune(job: Job, config: Config, out: Path) -> None:
    """Collective."""
    comm = job.comm
    if not out.name or comm.on_root(lambda: out.is_dir() or (out.exists() and not job.overwrite)):
        raise InputError(f"{out} exists. Pass --overwrite to replace a file, or choose another --out")
    folder = work_folder(out)
    if not config.is_from_data:
        with comm.agreement():
            config = completed(config, config.training.path)
        config.check_validation_apart()
        split = "validation" if config.closure.method == "spectral" else "training"
        preflight(job, config.changed({"forecast.cell_groups": "auto"}), split, folder)
    with locked(comm, folder / "lock", out):
        best, lines = _search_grid(replace(job, overwrite=True), config, folder)
        header = "# Chosen by `qmcl tune`. Validation errors:\n" + "".join(f"#   {line}\n" for line in lines)
        comm.on_root(lambda: write_atomically(out, f"{header}\n{tomlkit.dumps(best.stored())}"))
    comm.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
    job.say("\n".join([*lines, f"wrote {out} with the first of these"]))


def _has_score(record: Path) -> bool:
    """A failure may have passed, so it is tried again."""
    return record.exists() and json.loads(record.read_text())["error"] is not None


def _keep(worker: Job, record: Path, score: dict[str, Any]) -> None:
    worker.comm.barrier()
    worker.comm.on_root(lambda: write_atomically(record, json.dumps(score)))
    worker.comm.on_root(lambda: shutil.rmtree(record.with_suffix(""), ignore_errors=True))
