"""The part of a forecast's checkpoint that is arrays: the coarse state, and all that the closure remembers."""

import numpy as np

from ..evaluators.online import TRACES, OnlineClosure
from ..io.reader import Source
from ..io.site_arrays import ALL, Placement, add_arrays, read_arrays
from ..io.trajectories import space_dims
from ..io.writer import Piece, Schema, Variable
from ..solvers.stepper import Run


def _density_index(closure: OnlineClosure, block: int) -> tuple:
    return block, ALL, *closure.box, ALL, slice(0, closure.part.workload.functions[block])


def take_snapshot(run: Run, writes: bool) -> tuple[Schema, list[Piece]]:
    """The layout, and this rank's pieces. ``writes`` is true on one rank per box of cells. Collective."""
    closure = run.closure
    dims = {"field": len(run.state), "batch": run.state.shape[1], **space_dims(run.solver.domain.grid)}
    schema = Schema("checkpoint", dims, {"state": Variable(tuple(dims), "coarse state")})
    pieces: list[Piece] = [("state", (ALL, ALL, *run.solver.box), run.state)]
    if not isinstance(closure, OnlineClosure):
        return schema, pieces if writes else []
    sites = run.solver.comm.max(np.array([part.stop for part in closure.box]))  # a wall may add a layer
    placement = Placement(tuple(sites.tolist()), closure.box, closure.box)
    pieces += add_arrays(schema, closure.traces(), placement)
    pieces = pieces if writes else []
    if closure.remembers:
        model = closure.part.model
        functions = closure.part.workload.functions
        dims |= placement.dims | {"block": len(functions), "view": model.spec.stencil.views}
        dims["function"] = max(functions)
        layout = ("block", "batch", *placement.dims, "view", "function")
        schema.variables["density"] = Variable(layout, "density operators")
        if closure.part.heads[0].block_comm.is_root:
            pieces += [("density", _density_index(closure, block), own) for block, own in closure.density().items()]
    return schema, pieces


def restore_snapshot(run: Run, checkpoint: Source, warm_up: int, step: int) -> None:
    """Put ``run`` where it was after a warm-up and ``step`` steps, on any number of ranks."""
    closure = run.closure
    if run.state.size:
        run.state = checkpoint.read("state", (ALL, ALL, *run.solver.box))
    if isinstance(closure, OnlineClosure):
        blocks = (
            [shard.block for shard in closure.part.heads[0].shards]
            if run.state.size and checkpoint.has("density")
            else []
        )
        density = {block: checkpoint.read("density", _density_index(closure, block)) for block in blocks}
        traces = read_arrays(checkpoint, filter(checkpoint.has, TRACES), closure.box)
        closure.restore(warm_up + step, warm_up, density, traces)
