"""What an export takes from a model file."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...base import Array
from ...domain.domain import OWN_SCHEME, Domain
from ...errors import InputError
from ...evaluators.weights import shut_ends, weights_of
from ...model.layout import Workload
from ...model.model import Model
from ...model.novelty import AnchorNovelty
from ...model.shards import ModelPart
from ...native.weights import MOST_BYTES
from ...parallel.communicator import Communicator
from ...runtime.inputs import open_model

LEVELS = 4  # typical states of which the check takes the best
STRETCHED = "stretched, so give the cells' widths to qmcl_closure_set_spacing"


@dataclass(frozen=True)
class Portable:
    """``levels`` (choice, input) are typical values of the inputs, and ``spread`` says how much each varies."""

    weights: bytes
    facts: dict[str, Any]  # for the reader of model.txt
    domain: Domain  # of training
    is_single: bool
    levels: Array
    spread: Array


def _listed(values: Sequence[object]) -> str:
    return ", ".join(str(value or "unknown") for value in values)


def _typical_levels(model: Model) -> tuple[Array, Array]:
    """From the anchors of the novelty: the values at the most central ones, and the deviation among all."""
    head, stencil, count = model.heads[0], model.spec.stencil, len(model.domain.fields)
    if not isinstance(head.novelty, AnchorNovelty):
        return model.read("mean", ())[None, :count], model.read("spread", ())[:count]
    scaling, anchors = head.kernel.scaling, head.novelty.anchors
    raw = scaling.mean + anchors @ np.linalg.pinv(scaling.matrix)
    by_field = np.ones((len(raw), count, stencil.cells))  # a mask stays 1
    by_field[:, stencil.inputs] = raw[:, : stencil.values].reshape(len(raw), -1, stencil.cells)
    central = np.argsort(np.linalg.norm(anchors, axis=1), kind="stable")[:LEVELS]
    return by_field[central].mean(axis=2), by_field.std(axis=(0, 2))


def _about_family(domain: Domain) -> dict[str, str]:
    if domain.family is None:
        return {}
    parameters = [f"{name} = {value:g}" for name, value in domain.member.parameters.items()]
    return {
        "parameters": ", ".join(parameters) or "none",
        "family": domain.family.ranges or "any spacing and time step",
    }


def _about_walls(domain: Domain) -> dict[str, str]:
    axes = [name for name, shut in zip(domain.grid.axes, shut_ends(domain), strict=True) if shut.any()]
    if not axes:
        return {}
    return {"walls": f"along {_listed(axes)}, so set box.first and box.whole"}


def read_portable(path: Path, changes: dict[str, Any]) -> Portable:
    opened = open_model(Communicator(), path, changes)
    model, options, domain = opened.model, opened.config.forecast, opened.model.domain
    with opened.source:
        work = Workload.of(model, options, batch=1)
        if work.weights_bytes > MOST_BYTES:
            raise InputError(
                f"{path} needs about {work.weights_bytes / 2**30:.1f} GiB on every rank, and an export holds at most "
                f"{MOST_BYTES / 2**30:.0f} GiB. Such a model runs sharded in `qmcl predict`; "
                'closure.method = "auto" trains a far smaller one'
            )
        if options.skip_below:
            raise InputError("the compiled evaluator skips no samples; export with --set forecast.skip_below=0")
        with closing(ModelPart(model, options, batch=1)) as part:
            weights, levels = weights_of(part), _typical_levels(model)
    scales = domain.family.scales(domain.member) if domain.family else 1.0
    facts = {
        "inputs": _listed(domain.fields),
        "outputs": _listed(domain.terms),
        "they are": "fluxes on faces" if domain.form == "flux" else "tendencies in cells",
        "of zero mean": _listed([domain.terms[term] for term in model.spec.centred]) or "none",
        "axes": _listed(domain.grid.axes),
        "spacing": STRETCHED if domain.grid.faces else _listed(domain.grid.spacing),
        **_about_walls(domain),
        "time step": domain.time_step or "unknown",
        "scheme": "your solver's own" if domain.scheme == OWN_SCHEME else domain.scheme,
        **_about_family(domain),
        "ghost layers": model.spec.ghosts,
        "hold": work.hold,
        "memory": f"yes, validated with a warm-up of {options.warm_up} steps" if work.transfers else "no",
        "random draws": f"yes, with the seed {options.seed}" if options.ensemble else "no",
        "hands over": "yes" if work.hands_over else "no",
        "precision": options.precision,
    }
    return Portable(weights, facts, domain, options.precision == "single", *(scales * own for own in levels))
