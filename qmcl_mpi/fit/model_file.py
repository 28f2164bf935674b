"""The model file, and the files of single blocks from which it is assembled."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..io.reader import Source, slabs
from ..io.writer import Output, Piece, Schema, Variable
from ..model.noise import Noise
from ..paper.offline import Block, BlockPlan, Survey
from ..parallel.communicator import Communicator

PER_SAMPLE = {
    "stencil": Variable(("sample", "feature"), "scaled conditioning stencil"),
    "term": Variable(("sample", "observable"), "closure terms as seen from the sample's view"),
    "weight": Variable(("sample",), "sampling weight within the block"),
    "bandwidth": Variable(("sample",), "variable bandwidth factor"),
    "basis": Variable(("sample", "function"), "orthonormal basis: eigenfunctions times the root of the weight"),
}
PER_BLOCK = {
    "eigenvalue": Variable(("function",), "eigenvalue of the bistochastic kernel"),
    "uninformative": Variable(("function",), "coefficients of the constant function"),
    "transfer": Variable(("function", "function_in"), "projected transfer operator"),
    "observable_matrix": Variable(("observable", "function", "function_in"), "projected observable"),
    "preview": Variable(("mode", "preview_time", "preview_x"), "leading eigenfunctions"),
}
SHARED = {
    "scaling_mean": Variable(("feature",), "mean of the raw stencil"),
    "scaling_matrix": Variable(("feature_in", "feature"), "scaled stencil = (raw - mean) @ this"),
    "kernel_width": Variable(("one",), "conditioning bandwidth times the number of stencil cells"),
    "reference": Variable(("reference_point", "feature"), "points that define the variable bandwidth"),
    "anchor": Variable(("anchor_point", "feature"), "points that define the novelty"),
    "anchor_radius": Variable(("anchor_point",), "reach of the training data around each anchor"),
    "linear": Variable(("affine", "observable"), "least-squares fit on (1, scaled stencil)"),
    "level_bend": Variable(("level",), "b, where a level x enters the query as log(1 + b x) / b; 0 for x itself"),
    "change_matrix": Variable(("feature_in", "feature"), "scaled change = change of the scaled stencil @ this"),
    "block_samples": Variable(("block",), "conditioning samples in each block", "i8"),
    "block_functions": Variable(("block",), "basis functions in each block", "i8"),
}
FITTED = Variable(("sample", "coefficient"), "ridge observables: (a, b, log variance, its ceiling) by observable")
KEY = Variable(("sample", "query"), "refined key of the effect")
NOISE = {
    "noise_scale": Variable(("closure_term",), "size of a draw, over the root of the variance"),
    "noise_persistence": Variable(("one",), "correlation between the draws of consecutive steps"),
    "noise_mixing": Variable(("closure_term", "closure_term_in"), "a root of the correlation between the terms' draws"),
    "noise_smoothing": Variable(("axis", "tap"), "weights by which draws are smoothed along each axis"),
}
# All but the first three stand once for each head, with its number after their names and those of their axes.
WITH_PATCHES = {
    "mean": Variable(("variable",), "subtracted from each input, and then each output"),
    "spread": Variable(("variable",), "the unit of each input, and then each output"),
    "linear_on_raw": Variable(("affine", "observable"), "least-squares fit on (1, raw stencil)"),
    "size_weights": Variable(("value",), "weight of each squared jump in the stencil's size"),
    "keys": Variable(("sample", "query"), "keys of the effect"),
    "table": Variable(("sample", "query"), "coefficients of each expert's strength"),
    "patches": Variable(("patch_cell", "sample"), "pattern of each expert on the places around its site"),
    "reach": Variable(("sign",), "largest value of each magnitude of the novelty in training"),
    "variance": Variable(("variance_term",), "coefficients of the logarithm of the error's variance"),
}


def _in_blocks(name: str) -> Variable:
    return Variable(("block", *PER_BLOCK[name].dims), PER_BLOCK[name].about)


def _dims(variables: dict[str, Variable], shapes: dict[str, tuple[int, ...]]) -> dict[str, Array | int]:
    dims: dict[str, Array | int] = {}
    for name, variable in variables.items():
        dims.update(zip(variable.dims, shapes[name], strict=True))
    return dims


def write_block(comm: Communicator, path: Path, plan: BlockPlan, block: Block, attributes: dict[str, Any]) -> None:
    """Collective."""
    shapes = {name: (plan.kept, *values.shape[1:]) for name, values in block.rows.items()}
    shapes |= {name: values.shape for name, values in block.whole.items()}
    if block.basis is not None:
        shapes["basis"] = (plan.kept, block.basis.columns)
    variables = {name: (PER_SAMPLE | PER_BLOCK)[name] for name in shapes}

    def pieces() -> Iterator[Piece]:
        for name, values in block.rows.items():
            yield name, slice(block.first, block.first + len(values)), values
        for rows, panel in block.basis.panels() if block.basis is not None else ():
            yield "basis", slice(block.first + rows.start, block.first + rows.stop), panel
        for name, values in list(block.whole.items())[comm.rank :: comm.size]:
            yield name, slice(None), values

    output = Output(comm, path).create(Schema("block", _dims(variables, shapes), variables, attributes))
    output.write(pieces())
    output.publish({"summary": block.facts}, sealed=True)


def assemble(
    output: Output, blocks: Sequence[Path], found: Survey, spec: ModelSpec, attributes: dict[str, Any]
) -> list[dict[str, float]]:
    """Lay out the model and copy the blocks into it; returns each block's facts. Collective."""

    def index_blocks() -> list[tuple[dict[str, tuple[int, ...]], dict[str, float]]]:
        listed = []
        for path in blocks:
            with Source(path) as source:
                listed.append(({n: source.dataset(n).shape for n in source.names()}, source.json("summary")))
        return listed

    comm = output.comm
    contents, facts = zip(*comm.on_root(index_blocks), strict=True)
    samples = np.array([shapes["stencil"][0] for shapes in contents])
    kernel = found.kernel
    shared = {
        "scaling_mean": kernel.scaling.mean,
        "scaling_matrix": kernel.scaling.matrix,
        "kernel_width": np.array([kernel.width]),
        "anchor": found.novelty.anchors,
        "anchor_radius": found.novelty.radii,
        "linear": found.linear,
        "block_samples": samples,
        "block_functions": np.array([shapes.get("eigenvalue", (0,))[0] for shapes in contents]),
    } | ({"reference": kernel.local.reference} if kernel.local else {})
    variables = {name: SHARED[name] for name in shared}
    shapes = {name: values.shape for name, values in shared.items()}
    for name in contents[0]:
        widest = tuple(int(n) for n in np.max([own[name] for own in contents], axis=0))
        if name in PER_SAMPLE:
            variables[name], shapes[name] = PER_SAMPLE[name], (int(samples.sum()), *widest[1:])
        else:
            variables[name] = _in_blocks(name)
            shapes[name] = (len(blocks), *widest)
    if spec.measurement.kind == "ridge":
        width, count = found.linear.shape
        variables["fitted"], shapes["fitted"] = FITTED, (int(samples.sum()), (width + 2) * count)
        variables |= NOISE
        shapes |= {name: values.shape for name, values in Noise.white(spec.domain).arrays().items()}

    def pieces() -> Iterator[Piece]:
        if comm.is_root:
            yield from ((name, slice(None), values) for name, values in shared.items())
        turn = 0
        for block, (path, own) in enumerate(zip(blocks, contents, strict=True)):
            work = [(name, index) for name, shape in own.items() for index in slabs(shape)]
            mine, turn = work[(comm.rank - turn) % comm.size :: comm.size], turn + len(work)
            if not mine:
                continue
            with Source(path) as source:
                for name, index in mine:
                    at = (*index, *(slice(0, n) for n in own[name][len(index) :]))
                    start = int(samples[:block].sum())
                    rows = slice(start + at[0].start, start + at[0].stop)
                    yield (name, (rows, *at[1:]) if name in PER_SAMPLE else (block, *at), source.read(name, index))

    output.create(Schema("model", _dims(variables, shapes), variables, attributes)).write(pieces())
    return list(facts)


def _described(name: str, has_patches: bool) -> Variable:
    if name in NOISE or not has_patches:
        return (
            _in_blocks(name)
            if name in PER_BLOCK
            else (PER_SAMPLE | SHARED | NOISE | {"fitted": FITTED, "key": KEY})[name]
        )
    stem, _, output = (name, "", "") if name in WITH_PATCHES else name.rpartition("_")
    variable = WITH_PATCHES.get(stem) or _described(stem, has_patches=False)
    return Variable(tuple(f"{dim}_{output}" if output else dim for dim in variable.dims), variable.about)


def write_refined(output: Output, spec: ModelSpec, arrays: dict[str, Array], attributes: dict[str, Any]) -> None:
    """Lay out and fill a refined model, which every rank holds whole. Collective."""
    variables = {name: _described(name, spec.patches is not None) for name in arrays}
    dims = _dims(variables, {name: values.shape for name, values in arrays.items()})
    output.create(Schema("model", dims, variables, attributes | {"geometry": spec.domain.to_json()}))
    output.write([(name, slice(None), values) for name, values in arrays.items()] if output.comm.is_root else [])
