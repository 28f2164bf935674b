"""The model file, and the files of single blocks from which it is assembled."""

from collections import Counter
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

Shapes = dict[str, tuple[int, ...]]

# For each variable: the names of its dimensions, and what it holds.
VARIABLES = {
    "stencil": ("sample feature", "scaled conditioning stencil"),
    "term": ("sample observable", "closure terms as seen from the sample's view"),
    "weight": ("sample", "sampling weight within the block"),
    "bandwidth": ("sample", "variable bandwidth factor"),
    "basis": ("sample function", "orthonormal basis: eigenfunctions times the root of the weight"),
    "fitted": ("sample coefficient", "ridge observables: (a, b, log variance, its ceiling) by observable"),
    "key": ("sample query", "refined key of the effect"),
    "eigenvalue": ("block function", "eigenvalue of the bistochastic kernel"),
    "uninformative": ("block function", "coefficients of the constant function"),
    "transfer": ("block function function_in", "projected transfer operator"),
    "observable_matrix": ("block observable function function_in", "projected observable"),
    "preview": ("block mode preview_time preview_x", "leading eigenfunctions"),
    "block_samples": ("block", "conditioning samples in each block"),
    "block_functions": ("block", "basis functions in each block"),
    "scaling_mean": ("feature", "mean of the raw stencil"),
    "scaling_matrix": ("feature_in feature", "scaled stencil = (raw - mean) @ this"),
    "kernel_width": ("one", "conditioning bandwidth times the number of stencil cells"),
    "reference": ("reference_point feature", "points that define the variable bandwidth"),
    "anchor": ("anchor_point feature", "points that define the novelty"),
    "anchor_radius": ("anchor_point", "reach of the training data around each anchor"),
    "linear": ("affine observable", "least-squares fit on (1, scaled stencil)"),
    "level_bend": ("level", "b, where a level x enters the query as log(1 + b x) / b; 0 for x itself"),
    "change_matrix": ("feature_in feature", "scaled change = change of the scaled stencil @ this"),
    "noise_scale": ("closure_term", "size of a draw, over the root of the variance"),
    "noise_persistence": ("one", "correlation between the draws of consecutive steps"),
    "noise_mixing": ("closure_term closure_term_in", "a root of the correlation between the terms' draws"),
    "noise_smoothing": ("axis tap", "weights by which draws are smoothed along each axis"),
    "mean": ("variable", "subtracted from each input, and then each output"),
    "spread": ("variable", "the unit of each input, and then each output"),
    "linear_on_raw": ("affine observable", "least-squares fit on (1, raw stencil)"),
    "size_weights": ("value", "weight of each squared jump in the stencil's size"),
    "keys": ("sample query", "keys of the effect"),
    "table": ("sample query", "coefficients of each expert's strength"),
    "patches": ("patch_cell sample", "pattern of each expert on the places around its site"),
    "reach": ("sign", "largest value of each magnitude of the novelty in training"),
    "variance": ("variance_term", "coefficients of the logarithm of the error's variance"),
}


def _create(output: Output, kind: str, arrays: dict[str, Array], shapes: Shapes, attributes: dict[str, Any]) -> None:
    """Lay out a file, and write the first rank's ``arrays``. Variables that have only ``shapes`` are left to fill.

    A model with patches has a variable for each head, with the head's number after its name and those of its axes.
    """
    schema = Schema(kind, {}, {}, attributes)
    for name, shape in ({name: values.shape for name, values in arrays.items()} | shapes).items():
        stem = name if name in VARIABLES else name.rpartition("_")[0]
        axes, about = VARIABLES[stem]
        dims = tuple(axis + name.removeprefix(stem) for axis in axes.split())
        schema.dims.update(zip(dims, shape, strict=True))
        schema.variables[name] = Variable(dims, about, "i8" if name.startswith("block_") else "f8")
    output.create(schema).write((name, slice(None), values) for name, values in arrays.items() if output.comm.is_root)


def write_block(comm: Communicator, path: Path, plan: BlockPlan, block: Block, attributes: dict[str, Any]) -> None:
    """Its variables are those of a model with only this block. Collective."""
    shapes = {name: (plan.kept, *values.shape[1:]) for name, values in block.rows.items()}
    if block.basis is not None:
        shapes["basis"] = (plan.kept, block.basis.columns)

    def pieces() -> Iterator[Piece]:
        for name, values in block.rows.items():
            yield name, slice(block.first, block.first + len(values)), values
        for rows, panel in block.basis.panels() if block.basis is not None else ():
            yield "basis", slice(block.first + rows.start, block.first + rows.stop), panel

    output = Output(comm, path)
    _create(output, "block", {name: values[None] for name, values in block.whole.items()}, shapes, attributes)
    output.write(pieces())
    output.publish({"summary": block.facts}, sealed=True)


def assemble(
    output: Output, blocks: Sequence[Path], found: Survey, spec: ModelSpec, attributes: dict[str, Any]
) -> Sequence[dict[str, float]]:
    """Lay out the model, and join the blocks along their first axes. Returns the blocks' facts. Collective."""

    def content_of(path: Path) -> tuple[Shapes, dict[str, float]]:
        with Source(path) as source:
            return {name: source.dataset(name).shape for name in source.names()}, source.json("summary")

    comm = output.comm
    contents, facts = zip(*comm.on_root(lambda: list(map(content_of, blocks))), strict=True)
    kernel = found.kernel
    arrays = {
        "scaling_mean": kernel.scaling.mean,
        "scaling_matrix": kernel.scaling.matrix,
        "kernel_width": np.array([kernel.width]),
        "anchor": found.novelty.anchors,
        "anchor_radius": found.novelty.radii,
        "linear": found.linear,
        "block_samples": np.array([own["stencil"][0] for own in contents]),
        "block_functions": np.array([own.get("basis", (0, 0))[1] for own in contents]),
    }
    if kernel.local:
        arrays["reference"] = kernel.local.reference
    shapes: Shapes = {}
    for name in contents[0]:
        lengths, *others = zip(*(own[name] for own in contents), strict=True)
        shapes[name] = (sum(lengths), *map(max, others))
    if spec.measurement.kind == "ridge":  # these are written once they are fitted
        width, count = found.linear.shape
        shapes["fitted"] = (shapes["stencil"][0], (width + 2) * count)
        arrays |= Noise.white(spec.domain).arrays()

    def pieces() -> Iterator[Piece]:
        """The ranks take turns at the slabs."""
        filled: Counter[str] = Counter()
        turn = 0
        for path, own in zip(blocks, contents, strict=True):
            for name, shape in own.items():
                for rows, *inner in slabs(shape):
                    turn += 1
                    if turn % comm.size == comm.rank:
                        place = slice(filled[name] + rows.start, filled[name] + rows.stop)
                        whole = map(slice, shape[1 + len(inner) :])
                        with Source(path) as source:
                            yield name, (place, *inner, *whole), source.read(name, (rows, *inner))
                filled[name] += shape[0]

    _create(output, "model", arrays, shapes, attributes)
    output.write(pieces())
    return facts


def write_refined(output: Output, spec: ModelSpec, arrays: dict[str, Array], attributes: dict[str, Any]) -> None:
    """Lay out and fill a refined model, which every rank holds whole. Collective."""
    _create(output, "model", arrays, {}, attributes | {"geometry": spec.domain.to_json()})
