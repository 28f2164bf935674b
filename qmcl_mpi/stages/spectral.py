"""Training by the paper's construction, block by block and with checkpoints."""

import time
from typing import Any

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
from ..parallel.cost import Rates
from ..parallel.squares import SquareMatrices, is_shared
from ..parallel.window import shared_space
from ..planning.needs import Allocation
from ..planning.sizing import plan_paper
from ..runtime.job import Job
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage
from ..verdict.forecasts import whole_spans

SHARED_SQUARES = 6  # the most square matrices of a block that a node holds at a time


def choose_solver(job: Job, config: Config) -> str:
    if config.basis.kind == "none":
        return "none"
    if config.basis.solver == "slepc" and job.comm.max(int(start_slepc(job.comm) is None)):
        job.warn("SLEPc is not installed, so LAPACK solves the eigenproblems (`qmcl doctor` tells how to get it)")
        return "lapack"
    return config.basis.solver


def train_spectral(job: Job, config: Config, system: System, data: Trajectories, stage: Stage) -> dict[str, Any]:
    """Fill the stage's file, and return its summary. Groups of ranks share out the blocks. Collective."""
    start = time.monotonic()
    comm = job.comm
    spec = config.spec(data.domain)
    allocation = Allocation.of(job, config.resources)
    plan = plan_paper(config, data.domain, data.lengths, allocation, Rates())
    plan.require(job, allocation, stage.path)
    solver = choose_solver(job, config)
    samples = sum(block.samples for block in plan.blocks)
    job.say(f"train: {samples:,} samples in {plan}")
    group = comm.split(plan.groups.colours)
    rank = plan.blocks[0].rank
    shares = solver != "none" and is_shared(rank)
    needed = comm.node.sum(8 * SHARED_SQUARES * rank**2 * (group.node.is_root and group.node.size > 1))
    if shares and comm.max(int(needed > shared_space())):
        job.warn("/dev/shm is too small for the basis's square matrices, so each rank holds copies of them")
        shares = False
    found = survey(comm, data, spec)
    pacer = Pacer(job, config.resources.checkpoint_seconds)

    def train_block(block: BlockPlan) -> None:
        name = f"pivots-{block.index}"
        pivots = Pivots()
        if (saved := stage.load(group, name)) is not None:
            with saved:
                pivots = Pivots(saved.read("index"), saved.json("summary")["rounds"])
            job.say(f"train: block {block.index} goes on from {len(pivots.indices)} pivots")

        def after_round(pivots: Pivots) -> None:
            save, stop, _ = pacer.poll(group)
            if save:
                index = Variable(("pivot",), "sample index of each pivot", "i8")
                schema = Schema("checkpoint", {"pivot": len(pivots.indices)}, {"index": index})
                stage.save(
                    group,
                    name,
                    schema,
                    [("index", slice(None), pivots.indices)] * group.is_root,
                    {"rounds": pivots.rounds},
                )
            if stop:
                raise job.stopped()

        squares = SquareMatrices(group, shares)
        learnt = learn_block(squares, data, spec, found, block, Factoring(solver, plan.store, pivots, after_round))
        write_block(group, paths[block.index], block, learnt, stage.attributes)
        squares.close()
        if pacer.poll(group)[1]:
            raise job.stopped()

    paths = [stage.folder / f"finished-{block.index}.h5" for block in plan.blocks]
    mine = plan.groups.items_of(comm.rank)
    with comm.agreement(), job.progress("train basis", len(mine)) as progress:
        for i in mine:
            if (finished := stage.load(group, paths[i].stem, "block")) is None:
                train_block(plan.blocks[i])
            else:
                finished.close()
            progress(1)
    facts = assemble(stage.output, paths, found, spec, stage.attributes | {"geometry": data.domain.to_json()})
    for block, fact in zip(plan.blocks, facts, strict=True):
        if fact.get("rank", block.functions) < block.functions:
            job.warn(
                f"the kernel of block {block.index} has numerical rank {fact['rank']}, so its basis has that "
                f"many functions and not {block.functions}"
            )
    basis_seconds = time.monotonic() - start
    if spec.measurement.kind == "ridge":
        _fit_ridge(job, system, spec, data, found, stage)
    return {"solver": solver, "samples": samples, "blocks": facts, "basis_seconds": basis_seconds}


def _fit_ridge(job: Job, system: System, spec: ModelSpec, data: Trajectories, found: Survey, stage: Stage) -> None:
    """Every rank takes the whole, small model, and runs it along its own training series."""
    comm = job.comm
    with Source(stage.output.partial) as source:
        arrays = {name: source.read(name) for name in source.names()}
    model = model_from(InMemory(arrays), spec)
    samples = load_samples(comm, data, spec).rescale(found.kernel.scaling)
    with job.progress("train observables", len(samples.position)) as progress:
        arrays["fitted"] = fit_observables(comm, ModelPart(model, ForecastSettings(), batch=1), samples, progress)
    # This construction has no validation data, and its result must not depend on [forecast].
    noise = calibrate(comm, system, model, data, (data, whole_spans(data.lengths)), ForecastSettings(warm_up=WARM_UP))
    learnt = {"fitted": arrays["fitted"], **noise.arrays()}
    stage.output.write((name, slice(None), values) for name, values in learnt.items() if comm.is_root)
