"""What an export takes from a model file of either kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...base import Array
from ...errors import InputError
from ...evaluators import weights as equation_weights
from ...evaluators.from_data import weights as data_weights
from ...evaluators.layout import ProcessGrid, Workload
from ...evaluators.shards import ModelPart
from ...model.model import Model
from ...native.weights import MOST_BYTES
from ...parallel.communicator import Communicator
from ...runtime.data_inputs import holds_data_model, open_data_model
from ...runtime.inputs import open_model

LEVELS = 4  # typical states of which the check takes the best


@dataclass(frozen=True)
class Portable:
    """``levels`` (choice, input) are typical values of the inputs, and ``spread`` says how much each varies."""

    weights: bytes
    facts: dict[str, Any]  # for the reader of model.txt
    from_data: bool
    cells: tuple[int, ...]  # of the grid of training
    is_single: bool
    levels: Array
    spread: Array


def _listed(values: Sequence[object]) -> str:
    return ", ".join("unknown" if value is None else str(value) for value in values)


def _typical_levels(model: Model) -> tuple[Array, Array]:
    """From the anchors of the novelty: the values at the most central ones, and the deviation among all."""
    stencil, scaling, anchors = model.spec.stencil, model.kernel.scaling, model.novelty.anchors
    raw = scaling.mean + anchors @ np.linalg.pinv(scaling.matrix)
    by_field = raw[:, : stencil.observables * stencil.cells].reshape(len(raw), stencil.observables, -1)
    central = np.argsort(np.linalg.norm(anchors, axis=1), kind="stable")[:LEVELS]
    return by_field[central].mean(axis=2), by_field.std(axis=(0, 2))


def _with_system(path: Path, changes: dict[str, Any]) -> Portable:
    opened = open_model(Communicator(), path, changes)
    model, options = opened.model, opened.config.forecast
    with opened.source:
        work = Workload(model.spec, options, model.block_samples, model.block_functions, batch=1)
        if work.weights_bytes > MOST_BYTES:
            raise InputError(
                f"{path} needs about {work.weights_bytes / 2**30:.1f} GiB on every rank, and an export holds at most "
                f"{MOST_BYTES / 2**30:.0f} GiB. Such a model runs sharded in `qmcl predict`; "
                'closure.method = "auto" trains a far smaller one'
            )
        if options.skip_below:
            raise InputError("the compiled evaluator skips no samples; export with --set forecast.skip_below=0")
        part = ModelPart(model, work, ProcessGrid(Communicator(), Communicator()))
    domain, weights = model.domain, equation_weights.weights_of(part)
    part.close()
    facts = {
        "inputs": _listed(domain.fields),
        "outputs": _listed(domain.terms),
        "they are": "fluxes on faces" if domain.form == "flux" else "tendencies in cells",
        "axes": _listed("xyz"[: domain.grid.ndim]),
        "spacing": _listed(domain.grid.spacing),
        "time step": domain.time_step,
        "ghost layers": work.stencil.ghosts,
        "hold": work.hold,
        "memory": f"yes, validated with a warm-up of {options.history} steps" if work.transfers else "no",
        "random draws": f"yes, with the seed {options.seed}" if options.ensemble else "no",
        "hands over": "yes" if work.hands_over else "no",
        "precision": options.precision,
    }
    return Portable(weights, facts, False, domain.grid.cells, options.precision == "single", *_typical_levels(model))


def _from_data(path: Path, changes: dict[str, Any]) -> Portable:
    opened = open_data_model(Communicator(), path, changes)
    spec, options = opened.model.spec, opened.config.forecast
    units = opened.model.units[: len(spec.data.inputs)]
    facts = {
        "inputs": _listed(spec.data.inputs),
        "outputs": _listed(spec.data.outputs),
        "of zero mean": _listed(spec.data.centred) or "none",
        "axes": _listed(spec.frame.axes),
        "spacing": _listed(spec.frame.spacing),
        "ghost layers": spec.ghosts,
        "hold": options.hold,
        "precision": options.precision,
    }
    weights, is_single = data_weights.weights_of(opened.model, options), options.precision == "single"
    return Portable(weights, facts, True, spec.frame.cells, is_single, units.mean[None], units.spread)


def read_portable(path: Path, changes: dict[str, Any]) -> Portable:
    return (_from_data if holds_data_model(Communicator(), path) else _with_system)(path, changes)
