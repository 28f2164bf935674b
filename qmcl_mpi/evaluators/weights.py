"""A model as the compiled evaluator reads it. The order is that of native/src/model.c and head.c."""

from collections.abc import Iterator

import numpy as np

from ..base import Array
from ..config.spec import ModelSpec
from ..domain.domain import Domain
from ..domain.stencil import Stencil
from ..model.experts import RankOne
from ..model.features import JumpKernel
from ..model.noise import Noise
from ..model.novelty import AnchorNovelty
from ..model.shards import HeadPart, ModelPart, Shard
from ..native.weights import Entry, on_three_axes, pack, text

MEASUREMENTS = ("expectation", "local_linear", "ridge", "by_matrix", "rank_one")  # in the order of their codes


def _general(part: ModelPart) -> dict[str, object]:
    work, spec, domain, options = part.workload, part.model.spec, part.model.domain, part.workload.options
    term_cells = np.array(
        [np.resize(own, (max(map(len, domain.term_cells)), own.shape[1])) for own in domain.term_cells]
    )
    return {
        "axes": domain.grid.ndim,
        "inputs": len(domain.fields),
        "outputs": len(domain.terms),
        "input_names": text(domain.fields),
        "output_names": text(domain.terms),
        "spacing": domain.grid.spacing,
        "views": spec.stencil.views,
        "reach": spec.reach,
        "single_precision": options.precision == "single",
        "hold": work.hold,
        "fades": options.limiter,
        "gives_variance": not work.by_matrix,
        "novelty_limit": options.novelty_limit,
        "gives_fluxes": domain.form == "flux",
        "ghosts": spec.ghosts,
        "time_step": domain.time_step,
        "warm_up_steps": options.warm_up,
        "hands_over": work.hands_over,
        "centred": [term in spec.centred for term in range(len(domain.terms))],
        "patch_reach": spec.stencil.patch_reach,
        "term_cells": len(term_cells[0]),
        "term_offsets": on_three_axes(term_cells),
        "mask_input": domain.fields.index(domain.mask) + 1 if domain.mask else 0,
        "heads": len(part.heads),
    }


def _on_differences(scaling: Array, stencil: Stencil) -> Array:
    """The matrix of a `Scaling` as (scaled, raw), for each window's anchor and its other cells' differences from it."""
    matrix = scaling.T.copy()
    matrix[:, stencil.anchors] = np.add.reduceat(matrix[:, : stencil.values], stencil.window_starts, axis=1)
    return matrix


def _stencil(part: HeadPart) -> dict[str, object]:
    stencil, head = part.workload.stencil, part.head
    matrix = _on_differences(head.kernel.scaling.matrix, stencil)
    mixes = not np.array_equal(matrix, np.diag(np.diag(matrix)))
    return {
        "windows": len(stencil.inputs),
        "window_sizes": stencil.window_sizes,
        "window_anchors": stencil.anchors - stencil.window_starts,
        "coast_cells": stencil.coast_cells,
        "features": stencil.size,
        "offsets": on_three_axes(stencil.offsets),
        "owners": on_three_axes(stencil.owners),
        "sources": stencil.sources,
        "signs": stencil.signs,
        "tags": [] if stencil.tags is None else stencil.tags,
        "observables": stencil.observables,
        "targets": stencil.targets,
        "shares": stencil.shares,
        "draw_shares": stencil.draw_shares,
        "patch_cells": stencil.patch_cells,
        "origins": on_three_axes(stencil.origins),
        "offset": head.experts.offset,
        "units": np.broadcast_to(head.experts.unit, stencil.observables),
        "mean": head.kernel.scaling.mean,
        "gains": np.ones(stencil.size) if mixes else np.diag(matrix),
        "mixes": mixes,
    } | ({"scaling": matrix} if mixes else {})


def _roughness(part: HeadPart) -> Iterator[Entry]:
    roughness = part.roughness
    yield "rough_lines", 0 if roughness is None else len(roughness.cells)
    yield "rough_cells", [] if roughness is None else roughness.cells
    yield "rough_weights", [] if roughness is None else roughness.weights


def _kernel(part: HeadPart) -> Iterator[Entry]:
    kernel, novelty = part.head.kernel, part.head.novelty
    yield "anchors", len(novelty.anchors) if isinstance(novelty, AnchorNovelty) else 0
    yield "anchor_keys", novelty.keys.T if isinstance(novelty, AnchorNovelty) else []
    yield "anchor_radii", novelty.radii if isinstance(novelty, AnchorNovelty) else []
    yield "kernel", isinstance(kernel, JumpKernel)
    if isinstance(kernel, JumpKernel):
        query = kernel.query
        is_level = np.isin(np.arange(part.workload.stencil.size), query.levels)
        yield "is_level", is_level
        yield "log_gains", query.log_gains
        yield "size_weights", ~is_level if query.size_weights is None else query.size_weights
        yield from ((name, getattr(query, name)) for name in ("least_size", "shape_length", "scale_free"))
        yield "sees_change", kernel.change_matrix is not None
        yield "change", [] if kernel.change_matrix is None else kernel.change_matrix.T
    else:
        reference = np.zeros(0) if kernel.local is None else kernel.local.reference
        yield "references", len(reference)
        yield "reference", reference
        yield "reference_unit", 1.0 if kernel.local is None else kernel.local.unit
    if not isinstance(novelty, AnchorNovelty):
        yield "ranges", novelty.ranges
    yield "samples", sum(part.head.block_samples)
    yield "keys", np.concatenate([shard.keys for shard in part.shards])
    yield "root_weights", np.concatenate([shard.root_weight for shard in part.shards])


def _experts(part: HeadPart) -> Iterator[Entry]:
    work, experts = part.workload, part.head.experts
    kind = "rank_one" if isinstance(experts, RankOne) else "by_matrix" if work.by_matrix else work.spec.measurement.kind
    yield "measurement", MEASUREMENTS.index(kind)
    yield "regularisation", work.spec.measurement.regularisation
    if isinstance(experts, RankOne):
        yield from ((name, getattr(experts, name)) for name in ("table", "growth", "groups", "patches", "variance"))
    else:
        yield "table", np.concatenate([shard.table for shard in part.shards]).T


def _triangles(shard: Shard, observables: int) -> Array:
    """Upper triangles with the same quadratic forms as the observables."""
    size = len(shard.uninformative)
    matrices = np.zeros((observables, size, size))
    for rows, tile in shard.tiles:
        matrices[:, rows, rows.start :] = tile.reshape(observables, -1, size - rows.start)
    return np.triu(matrices) + np.tril(matrices, -1).swapaxes(1, 2)


def _density(part: HeadPart) -> Iterator[Entry]:
    work, spec = part.workload, part.workload.spec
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


def _family(domain: Domain) -> Iterator[Entry]:
    family = domain.family
    yield "is_family", family is not None
    if family is None:
        return
    yield "reference", (family.width, family.time_step)
    yield "dimensions", family.dimensions
    yield "parameters", len(family.parameters)
    yield "parameter_names", text(family.parameters)
    yield "parameter_values", domain.parameters
    yield "numbers", len(family.numbers)
    yield (
        "number_parameters",
        [family.parameters.index(own.parameter) if own.parameter else -1 for own in family.numbers],
    )
    yield "number_powers", [own.powers for own in family.numbers]
    yield "number_ranges", [(own.low, own.high, own.fading_distance) for own in family.numbers]
    yield "number_varies", [own.varies for own in family.numbers]


def shut_ends(domain: Domain) -> Array:
    """(axis, output, lower or upper end): true where an exported library must keep a flux out of a wall."""
    shut = np.zeros((domain.grid.ndim, len(domain.outputs), 2), bool)
    if domain.flux_per_width and domain.form == "flux":
        for axis in range(domain.grid.ndim):
            for side in (0, -1):
                shut[axis, :, side] = ~domain.passes(axis, side)
    return shut


def _faces(spec: ModelSpec) -> Iterator[Entry]:
    """What turns the model's own fluxes into a solver's. Python applies the widths and the walls itself."""
    domain = spec.domain
    yield "stretched", domain.grid.faces is not None
    if domain.form == "flux":
        yield "flux_width", domain.flux_width if domain.flux_per_width else 0.0
        yield "shut", shut_ends(domain)
        yield "coast_terms", domain.coast_terms & (spec.refinement is not None)


def weights_of(part: ModelPart) -> bytes:
    """For a ``part`` that is the whole model, with its forecast settings."""
    entries = [*_general(part).items(), *_family(part.model.domain), *_faces(part.model.spec)]
    for head in part.heads:
        entries += [*_stencil(head).items(), *_kernel(head), *_experts(head), *_density(head), *_roughness(head)]
    return pack([*entries, *_draws(part)])
