"""Choosing bandwidths and regularisation by the error on validation data.

Every candidate trains a model in the hidden work folder, so a job that was stopped reuses the finished ones.
"""

import itertools
import math
import shutil
from dataclasses import replace
from pathlib import Path

import tomlkit

from ..config.choices import BANDWIDTH, REGULARISATION
from ..config.loading import load_config
from ..config.schema import Config
from ..errors import BlowUpError, InputError, QmclError
from ..io.writer import write_atomically
from ..parallel.partition import deal
from ..report.comparison import Comparison
from ..runtime.inputs import open_data
from ..runtime.job import Job
from ..runtime.solver_inputs import completed
from ..runtime.stage import locked, work_folder
from .candidates import NoClosureError
from .predict import predict, read_summary
from .run import online_settings, preflight, trajectories
from .spectral import choose_solver
from .train import train, train_on_files

Outcome = tuple[float, str]  # a candidate's error, which is infinite if it failed; and the same in words


def _grid(config: Config) -> list[dict[str, float]]:
    """Every product of the factors in [tune] with an explicit config's own values."""
    if config.refinement.corrections:  # they hold for this very fit alone
        return [{}]
    factors = {}
    if not config.measurement.patch:
        factors[BANDWIDTH] = config.tune.conditioning_bandwidth
        if config.basis.kind != "none":
            factors["basis.bandwidth_factor"] = config.tune.basis_bandwidth
    if config.measurement.kind != "expectation":
        factors[REGULARISATION] = config.tune.regularisation
    axes = [sorted({float(f"{config.value(key) * factor:.6g}") for factor in factors[key] or [1]}) for key in factors]
    return [dict(zip(factors, values, strict=True)) for values in itertools.product(*axes)]


def _validation_error(job: Job, config: Config, model: Path, validation: Path | None) -> float:
    """Descent validates its own model. The paper's construction does not, so its model makes a forecast here."""
    if validation is None:
        verdict = job.comm.on_root(lambda: read_summary(model))["verdict"]
        if not verdict.get("is_stable", True):
            raise BlowUpError("its long run blew up")
        return float(verdict["errors"]["qmcl"])
    prediction = model.with_suffix(".prediction.h5")
    predict(job, model, validation, prediction, online_settings(config), config.system.name)
    truth, forecast = (
        open_data(config, config.system.load(), path, with_terms=False) for path in (validation, prediction)
    )
    with truth.source, forecast.source:
        comparison = Comparison(job.comm, truth.after(config.forecast.warm_up), forecast.times - 1)
        error = comparison.error(comparison.squares(forecast))
    return math.inf if error is None else error


def _search_grid(job: Job, config: Config, folder: Path) -> tuple[Config, list[str]]:
    """The best config, and a line for each candidate, from the best on. Groups of ranks share them out. Collective."""
    comm = job.comm
    training = None if config.is_from_data else trajectories(job, config, "training", folder / "training.h5")

    def fit(job: Job, config: Config, model: Path, chosen: Path | None = None) -> None:
        if training is None:
            train_on_files(job, config, model, chosen=chosen)
        else:
            train(job, config, training, model, chosen)

    centre = folder / "model.h5"
    if config.closure.method != "spectral":
        fit(job, config, centre, folder / "chosen.toml")
    if config.closure.method == "auto":
        config = comm.on_root(lambda: load_config(folder / "chosen.toml"))
    validation = None
    if config.closure.method == "spectral":
        choose_solver(job, config)  # PETSc starts on all ranks together
        validation = trajectories(job, config, "validation", folder / "validation.h5")
        config = config.changed({"forecast.cell_groups": "auto"})

    grid = _grid(config)
    is_new = [validation is not None or any(config.value(key) != own[key] for key in own) for own in grid]
    groups = deal([0.01 + new for new in is_new], comm.size, min(comm.size, len(grid)))
    worker = replace(job, comm=comm.split(groups.colours), quiet=True, warns=False)
    mine = groups.items_of(comm.rank)
    job.say(f"tune: {len(grid)} candidates on {len(groups.items)} group(s) of ranks")
    outcomes: dict[int, Outcome] = {}
    with comm.agreement(), job.progress("tune", len(mine)) as progress:
        for number in mine:
            trial = config.changed(grid[number])
            model = centre
            try:
                if is_new[number]:
                    model = folder / f"candidate-{number}.h5"
                    fit(worker, trial, model)
                error = _validation_error(worker, trial, model, validation)
                outcomes[number] = error, f"{error:.4g}"
            except (InputError, BlowUpError, NoClosureError) as failure:
                outcomes[number] = math.inf, f"failed ({' '.join(str(failure).split())})"
            progress(1)
    for of_rank in comm.gather(outcomes):
        outcomes |= of_rank
    order = sorted(range(len(grid)), key=outcomes.__getitem__)
    lines = [", ".join(f"{key} = {value:g}" for key, value in grid[i].items()) + f": {outcomes[i][1]}" for i in order]
    if math.isinf(outcomes[order[0]][0]):
        raise QmclError(f"every candidate failed; the first: {lines[0]}")
    return config.changed(grid[order[0]]), lines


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
        header = "\n#   ".join(["# Chosen by `qmcl tune`. Validation errors:", *lines])
        comm.on_root(lambda: write_atomically(out, f"{header}\n\n{tomlkit.dumps(best.stored())}"))
    comm.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
    job.say("\n".join([*lines, f"wrote {out} with the first of these"]))
