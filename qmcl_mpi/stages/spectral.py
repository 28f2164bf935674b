"""Training by the paper's construction, block by block and with checkpoints."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..config.schema import Config
from ..config.sections import ForecastSettings
from ..config.spec import ModelSpec
from ..equations.system import System
from ..fit.calibration import WARM_UP, calibrate
from ..fit.model_file import assemble, write_block
from ..fit.ridge import fit_observables
from ..io.reader import Source
from ..io.trajectories import Trajectories
from ..io.writer import Schema, Variable
from ..model.model import InMemory, model_from
from ..model.shards import ModelPart
from ..paper.cholesky import Pivots
from ..paper.eigensolvers import start_slepc
from ..paper.offline import BlockPlan, Factoring, Survey, learn_block, load_samples, survey
from ..parallel.communicator import Communicator
from ..parallel.squares import SquareMatrices, is_shared
from ..parallel.window import shared_space
from ..planning.plan import check_spectral
from ..runtime.job import Job
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage
from ..verdict.forecasts import whole_spans


def choose_solver(job: Job, config: Config) -> str:
    if config.basis.kind == "none":
        return "none"
    if config.basis.solver == "slepc" and job.comm.max(int(start_slepc(job.comm) is None)):
        job.warn("SLEPc is not installed, so LAPACK solves the eigenproblems (`qmcl doctor` tells how to get it)")
        return "lapack"
    return config.basis.solver


def _has_room_to_share(job: Job, group: Communicator, needed: float) -> bool:
    """``needed`` is what one group shares on each of its nodes. Collective."""
    on_node = job.comm.node.sum(needed * (group.node.is_root and group.node.size > 1))
    if lacks_room := job.comm.max(int(on_node > shared_space())):
        job.warn("/dev/shm is too small for the basis's square matrices, so each rank holds copies of them")
    return not lacks_room


def train_spectral(job: Job, config: Config, system: System, data: Trajectories, stage: Stage) -> dict[str, Any]:
    """Fill the stage's file, and return its summary. Collective."""
    start, comm, spec = time.monotonic(), job.comm, config.spec(data.domain)
    plan = check_spectral(job, config, data.domain, data.lengths, stage.path)
    solver = choose_solver(job, config)
    job.say(
        f"train: {plan.samples:,} samples in {len(plan.blocks)} block(s) on {len(plan.groups.items)} group(s) "
        f"of ranks, about {plan.memory / 2**20:,.0f} MiB per rank"
        + ("" if plan.store else "; the kernel factor is regenerated in passes, to fit the memory")
    )
    group, mine = comm.split(plan.groups.colours), [plan.blocks[i] for i in plan.groups.items_of(comm.rank)]
    with comm.agreement():
        todo = [block for block in mine if not _is_saved(stage, group, block)]
    found = survey(comm, data, spec)
    how = Factoring(solver, plan.store, _has_room_to_share(job, group, plan.shared))
    pacer = Pacer(job, config.resources.checkpoint_seconds)
    with comm.agreement(), job.progress("train basis", 100 * len(mine), 100 * (len(mine) - len(todo))) as progress:
        for block in todo:
            _train_block(stage, group, pacer, data, spec, found, block, how, progress)
            if pacer.poll(group)[1]:
                raise job.stopped()
    attributes = stage.attributes | {"geometry": data.domain.to_json()}
    paths = [stage.folder / f"block-{block.index}.h5" for block in plan.blocks]
    facts = assemble(stage.output, paths, found, spec, attributes)
    for block, fact in zip(plan.blocks, facts, strict=True):
        if fact.get("rank", block.functions) < block.functions:
            job.warn(
                f"the kernel of block {block.index} has numerical rank {fact['rank']}, so its basis has that "
                f"many functions and not {block.functions}"
            )
    basis_seconds = time.monotonic() - start
    if spec.measurement.kind == "ridge":
        _fit_ridge(job, system, spec, data, found, stage)
    return {"solver": solver, "samples": plan.samples, "blocks": facts, "basis_seconds": basis_seconds}


def _is_saved(stage: Stage, group: Communicator, block: BlockPlan) -> bool:
    saved = stage.load(group, f"block-{block.index}", "block")
    if saved is not None:
        saved.close()
    return saved is not None


def _train_block(
    stage: Stage,
    group: Communicator,
    pacer: Pacer,
    data: Trajectories,
    spec: ModelSpec,
    found: Survey,
    block: BlockPlan,
    how: Factoring,
    progress: Callable[[int], None],
) -> None:
    name, start, shown = f"pivots-{block.index}", None, 0
    if (saved := stage.load(group, name)) is not None:
        with saved:
            start = Pivots(saved.read("index"), saved.json("summary")["rounds"])
        stage.job.say(f"train: block {block.index} goes on from {len(start.indices)} pivots")

    def after_round(pivots: Pivots) -> None:
        nonlocal shown
        # The factorisation, quadratic in its pivots, is about an eighth of a block's work.
        percent = int(12 * (len(pivots.indices) / block.rank) ** 2)
        progress(percent - shown)
        shown = percent
        save, stop, _ = pacer.poll(group)
        if save:
            index = Variable(("pivot",), "sample index of each pivot", "i8")
            pieces = [("index", slice(None), pivots.indices)] if group.is_root else []
            schema = Schema("checkpoint", {"pivot": len(pivots.indices)}, {"index": index})
            stage.save(group, name, schema, pieces, {"rounds": pivots.rounds})
        if stop:
            raise stage.job.stopped()

    squares = SquareMatrices(group, how.shares and is_shared(block.rank))
    learnt = learn_block(squares, data, spec, found, block, replace(how, start=start, after_round=after_round))
    write_block(group, stage.folder / f"block-{block.index}.h5", block, learnt, stage.attributes)
    squares.close()
    progress(100 - shown)


def _fit_ridge(job: Job, system: System, spec: ModelSpec, data: Trajectories, found: Survey, stage: Stage) -> None:
    """Every rank takes the whole, small model, and runs it along its own training series."""
    comm = job.comm
    with Source(stage.output.partial) as source:
        arrays = {name: source.read(name) for name in source.names()}
    model = model_from(InMemory(arrays), spec)
    samples = load_samples(comm, data, spec).rescale(found.kernel.scaling)
    with job.progress("train observables", len(samples.position)) as progress:
        fitted = fit_observables(comm, ModelPart(model, ForecastSettings(), batch=1), samples, progress)
    arrays["fitted"] = np.asarray(fitted)
    # This construction has no validation data, and its result must not depend on [forecast].
    spans, options = whole_spans(data.lengths), ForecastSettings(warm_up=WARM_UP)
    learnt = {"fitted": arrays["fitted"]} | calibrate(comm, system, model, data, (data, spans), options).arrays()
    stage.output.write([(name, slice(None), values) for name, values in learnt.items()] if comm.is_root else [])
