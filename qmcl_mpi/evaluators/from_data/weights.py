"""A model from data as the compiled evaluator reads it. The order is that of native/src/model.c and data_model.c."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...base import Array
from ...domain.frame import SymmetryTransform
from ...native.weights import Entry, on_three_axes, pack, text
from .model import DataModel
from .settings import ForecastSettings


def _offsets(windows: Sequence[tuple[int, ...]], views: Sequence[SymmetryTransform]) -> Array:
    """(view, cell, axis): where the cells of these centred windows lie for each view."""
    cells = np.concatenate([np.argwhere(np.ones(widths)) - np.array(widths) // 2 for widths in windows])
    return on_three_axes(np.array([cells @ view.space for view in views]))


def _general(model: DataModel, options: ForecastSettings) -> dict[str, object]:
    spec, data, views = model.spec, model.spec.data, model.spec.views
    patch = model.heads[0].patch_widths
    return {
        "from_data": True,
        "axes": spec.frame.ndim,
        "inputs": len(data.inputs),
        "outputs": len(data.outputs),
        "input_names": text(data.inputs),
        "output_names": text(data.outputs),
        "spacing": [width or 0.0 for width in spec.frame.spacing],
        "views": len(views),
        "reach": spec.ghosts,
        "single_precision": options.precision == "single",
        "hold": options.hold,
        "fades": options.limiter,
        "gives_variance": options.uncertainty,
        "novelty_limit": options.novelty_limit,
        "scale_free": data.amplitude is not None,
        "growth": spec.growth,
        "mean": model.units.mean,
        "spread": model.units.spread,
        "sources": [abs(view.inputs).argmax(axis=1) for view in views],
        "signs": [view.inputs.sum(axis=1) for view in views],
        "targets": [abs(view.outputs).argmax(axis=1) for view in views],
        "target_signs": [view.outputs.sum(axis=1) for view in views],
        "centred": [name in data.centred for name in data.outputs],
        "patch_reach": patch[0] // 2,
        "patch_cells": np.prod(patch),
        "patch_offsets": _offsets([patch], views),
    }


def _head(model: DataModel, index: int) -> Iterator[Entry]:
    head = model.heads[index]
    sight = head.sight
    coast = [sight.mask_widths] if sight.mask_widths else []
    yield "stencils", len(sight.inputs)
    yield "stencil_inputs", sight.inputs
    yield "stencil_sizes", np.prod(sight.widths, axis=1)
    yield "relative", sight.relative
    yield "coast_cells", sum(np.prod(widths) for widths in coast)
    yield "offsets", _offsets([*sight.widths, *coast], model.spec.views)
    yield "size_weights", head.size_weights
    yield "samples", len(head.keys)
    yield "keys_and_table", np.concatenate([head.keys, head.table])
    yield "patches", head.patches
    yield "novelty_reach", model.reach[index]
    yield "variance", model.variance[index]


def weights_of(model: DataModel, options: ForecastSettings) -> bytes:
    heads = [entry for index in range(len(model.heads)) for entry in _head(model, index)]
    return pack([*_general(model, options).items(), *heads])
