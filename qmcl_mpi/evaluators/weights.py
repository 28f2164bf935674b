"""A model as the compiled evaluator reads it. The order is that of native/src/model.c and equation_model.c."""

from collections.abc import Iterator

import numpy as np

from ..base import Array
from ..domain.stencil import Stencil
from ..model.jumps import JumpKernel
from ..model.noise import Noise
from ..native.weights import Entry, on_three_axes, pack, text
from .layout import Workload
from .shards import ModelPart, Shard

MEASUREMENTS = ("expectation", "local_linear", "ridge", "by_matrix")  # in the order of their codes


def _general(work: Workload) -> dict[str, object]:
    domain, options = work.domain, work.options
    return {
        "from_data": False,
        "axes": domain.grid.ndim,
        "inputs": len(domain.fields),
        "outputs": len(domain.terms),
        "input_names": text(domain.fields),
        "output_names": text(domain.terms),
        "spacing": domain.grid.spacing,
        "views": work.stencil.views,
        "reach": work.stencil.reach,
        "single_precision": options.precision == "single",
        "hold": work.hold,
        "fades": options.limiter,
        "gives_variance": not work.by_matrix,
        "novelty_limit": options.novelty_limit,
        "gives_fluxes": domain.form == "flux",
        "ghosts": work.stencil.ghosts,
        "time_step": domain.time_step,
        "warm_up_steps": options.history,
        "hands_over": work.hands_over,
    }


def _views(stencil: Stencil) -> Iterator[Entry]:
    tables = stencil.as_tables()
    yield "stencil_cells", stencil.cells
    yield "features", stencil.size
    yield "offsets", on_three_axes(tables["offsets"])
    yield from ((name, tables[name]) for name in ("sources", "signs"))
    yield "tags", [] if stencil.tags is None else stencil.tags
    yield from ((name, tables[name]) for name in ("targets", "shares", "draw_shares"))


def _on_differences(scaling: Array, stencil: Stencil) -> Array:
    """The matrix of a `Scaling` as (scaled, raw), for each field's first cell and the others' differences from it."""
    matrix = scaling.T.copy()
    for first in range(0, stencil.observables * stencil.cells, stencil.cells):
        matrix[:, first] = matrix[:, first : first + stencil.cells].sum(axis=1)
    return matrix


def _effect(part: ModelPart) -> Iterator[Entry]:
    kernel, novelty = part.model.kernel, part.model.novelty
    yield "mean", kernel.scaling.mean
    yield "scaling", _on_differences(kernel.scaling.matrix, part.workload.stencil)
    yield "anchors", len(novelty.anchors)
    yield "anchor_keys", novelty.keys.T
    yield "anchor_radii", novelty.radii
    yield "kernel", isinstance(kernel, JumpKernel)
    if isinstance(kernel, JumpKernel):
        yield "levels", len(kernel.log_gains)
        yield "bends", kernel.log_gains
        yield "sees_change", kernel.change_matrix is not None
        yield "change", [] if kernel.change_matrix is None else kernel.change_matrix.T
    else:
        reference = np.zeros(0) if kernel.local is None else kernel.local.reference
        yield "references", len(reference)
        yield "reference", reference
        yield "reference_unit", 1.0 if kernel.local is None else kernel.local.unit
    yield "samples", sum(part.model.block_samples)
    yield "keys", np.concatenate([shard.keys for shard in part.shards])
    yield "root_weights", np.concatenate([shard.root_weight for shard in part.shards])


def _triangles(shard: Shard, observables: int) -> Array:
    """Upper triangles with the same quadratic forms as the observables."""
    size = len(shard.uninformative)
    matrices = np.zeros((observables, size, size))
    for rows, tile in shard.tiles:
        matrices[:, rows, rows.start :] = tile.reshape(observables, -1, size - rows.start)
    return np.triu(matrices) + np.tril(matrices, -1).swapaxes(1, 2)


def _density(part: ModelPart) -> Iterator[Entry]:
    work, spec = part.workload, part.model.spec
    yield "measurement", MEASUREMENTS.index("by_matrix" if work.by_matrix else spec.measurement.kind)
    yield "regularisation", spec.measurement.regularisation
    yield "table", np.concatenate([shard.table for shard in part.shards]).T
    measures_projection = any(work.functions) and spec.refinement is None
    yield "transfers", work.transfers
    yield "every", spec.conditioning.every
    yield "memory", spec.conditioning.memory
    yield "measures_projection", measures_projection
    blocks = part.shards if work.transfers or measures_projection else []
    yield "blocks", len(blocks)
    for shard in blocks:
        yield "block_samples", len(shard.basis)
        yield "block_functions", len(shard.uninformative)
        yield "basis", shard.basis
        yield "transfer", shard.transfer
        yield "observables", _triangles(shard, work.stencil.observables) if work.by_matrix else []
    yield "uninformative", np.concatenate([[], *(shard.uninformative for shard in blocks)])


def _draws(part: ModelPart) -> Iterator[Entry]:
    work = part.workload
    yield "draws", 1 if work.draws_samples else 2 if work.draws_residual else 0
    yield from zip(("seed_high", "seed_low"), divmod(work.options.seed % 2**64, 2**32), strict=True)
    if work.draws_residual:
        yield from (part.model.noise or Noise.white(work.domain)).arrays().items()


def weights_of(part: ModelPart) -> bytes:
    """For a ``part`` that is the whole model, with the forecast settings of its workload."""
    work = part.workload
    return pack([*_general(work).items(), *_views(work.stencil), *_effect(part), *_density(part), *_draws(part)])
