"""The part of a forecast's checkpoint that is arrays: the coarse state and the density operators."""

from ..closure.online import OnlineClosure
from ..solver.run import Run
from ..storage.reader import Source
from ..storage.trajectories import space_dims
from ..storage.writer import Piece, Schema, Variable

ALL = slice(None)


def _density_index(run: Run, closure: OnlineClosure, block: int) -> tuple:
    return block, ALL, *run.solver.box, ALL, slice(0, closure.part.model.block_functions[block])


def take_snapshot(run: Run, writes: bool) -> tuple[Schema, list[Piece]]:
    """The layout, and this rank's pieces. ``writes`` is true on one rank per box of cells."""
    space, closure = space_dims(run.solver.geometry.grid), run.closure
    dims = {"field": len(run.state), "batch": run.state.shape[1], **space}
    variables = {"state": Variable(tuple(dims), "coarse state")}
    pieces: list[Piece] = [("state", (ALL, ALL, *run.solver.box), run.state)] if writes else []
    if isinstance(closure, OnlineClosure) and closure.part.workload.transfers:
        model = closure.part.model
        functions = model.block_functions
        dims |= {"block": len(functions), "view": model.recipe.stencil.views, "function": max(functions)}
        variables["density"] = Variable(("block", "batch", *space, "view", "function"), "density operators")
        if closure.part.block_team.is_root:
            for block, values in closure.density().items():
                pieces.append(("density", _density_index(run, closure, block), values))
    return Schema("checkpoint", dims, variables), pieces


def restore_snapshot(run: Run, checkpoint: Source, step: int) -> None:
    """Put ``run`` where it was after ``step`` steps, on any number of ranks."""
    closure = run.closure
    if run.state.size:
        run.state = checkpoint.read("state", (ALL, ALL, *run.solver.box))
    if isinstance(closure, OnlineClosure):
        blocks = [shard.block for shard in closure.part.shards] if run.state.size and checkpoint.has("density") else []
        closure.restore(step, {b: checkpoint.read("density", _density_index(run, closure, b)) for b in blocks})
