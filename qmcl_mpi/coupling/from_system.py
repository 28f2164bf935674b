"""A model that was trained with a `System`, on the caller's domain."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..domain.estimate import Estimate
from ..domain.faces import Faces, along
from ..errors import InputError
from ..evaluators.layout import ProcessGrid, Workload
from ..evaluators.online import OnlineClosure
from ..evaluators.shards import ModelPart
from ..parallel.communicator import Communicator
from ..parallel.halo import GivenGhosts
from ..runtime.inputs import open_model
from .decomposition import Decomposition, Request
from .saved_state import State


class SystemCoupling:
    """Methods are collective."""

    def __init__(
        self, comm: Communicator, path: Path, request: Request, changes: dict[str, Any], evaluator: str
    ) -> None:
        opened = open_model(comm, path, changes)
        with opened.source:
            trained, options, stencil = opened.model.domain, opened.config.forecast, opened.model.spec.stencil
            self.decomposition = decomposition = Decomposition(
                comm, request, trained.grid.cells, trained.grid.spacing, stencil.ghosts
            )
            if request.mask is not None:
                raise InputError("only a model from [data] takes a mask")
            # Behind the caller's ghost cells, the closure knows of no wall.
            boundary = request.boundary if decomposition.ghosts is None else "periodic"
            domain = trained.on(trained.grid.resized(decomposition.cells), boundary)
            model = opened.model.moved(domain)
            work = Workload(model.spec, options, model.block_samples, model.block_functions, batch=1)
            self._part = ModelPart(model, work, ProcessGrid(comm, Communicator()))
        if self._part.lacks_shared_memory:
            warnings.warn("/dev/shm is too small for the model, so each rank holds a copy", stacklevel=3)
        self.fields, self.outputs, self.form = domain.fields, domain.terms, domain.form
        self.time_step: float | None = domain.time_step
        self.ghosts, self.novelty_limit = stencil.ghosts, options.novelty_limit
        # With no neighbour to ask, a box's upper faces are those of one more layer of cells.
        self._extra = int(decomposition.ghosts is not None and self.form == "flux" and not decomposition.is_empty)
        if decomposition.ghosts is None:
            self._online = OnlineClosure(
                self._part, domain.halo(comm, decomposition.boxes, stencil.reach), path=evaluator
            )
            self._faces = Faces(domain, comm, decomposition.boxes)
        else:
            sites = tuple(slice(part.start, part.stop + self._extra) for part in decomposition.box)
            self._online = OnlineClosure(self._part, GivenGhosts(sites, stencil.ghosts), path=evaluator)
        self._terms, self.sites, self.warm_up = np.zeros(0), self._online.box, options.history
        self.path = self._online.path
        # The model's own warm-up is only advice: a caller who has no history must get draws from the start.
        self._calls_that_warm_up = options.history if "forecast.warm_up" in changes else 0
        self.identity: dict[str, object] = {"model": opened.fingerprint, "hold": work.hold}
        self.identity |= {"draws": options.ensemble > 0, "seed": options.seed}

    def evaluate(self, given: Any, warms_up: bool) -> Estimate:
        state, shape = self.decomposition.state(given, self.fields), self.decomposition.shape
        warms_up = warms_up or self._online.step < self._calls_that_warm_up
        answer = self._online.warm_up if warms_up else self._online.evaluate
        if self.decomposition.ghosts is None:
            return answer(state)
        # What is padded on here reaches only the extra layer's other faces, which are not used.
        state = np.pad(state, [(0, 0), (0, 0), *[(0, self._extra)] * len(shape)], "edge")
        whole = answer(state)
        self._terms, cells = whole.terms, (..., *(slice(0, n) for n in shape))
        return Estimate(**{name: values[cells] for name, values in whole.arrays().items()})

    def fluxes(self, estimate: Estimate) -> list[Array]:
        """At all faces of the box, for the latest estimate."""
        shape = self.decomposition.shape
        if self.decomposition.ghosts is None:
            return [flux[:, 0] for flux in self._faces.start(estimate.terms, estimate.wall_terms)()]
        terms = self._terms[:, 0] if self._extra else np.zeros((len(self.outputs), *(n + 1 for n in shape)))
        by_axis = np.split(terms, len(shape))
        return [own[along(shape, axis, slice(None), slice(0, -1))].copy() for axis, own in enumerate(by_axis)]

    def state(self) -> State:
        online, arrays = self._online, self._online.traces()
        for block, states in online.density().items():
            arrays[f"density_{block}"] = states.reshape(*states.shape[:-2], math.prod(states.shape[-2:]))
        return State(online.step, online.warmed, arrays)

    def restore(self, state: State) -> None:
        names = {shard.block: f"density_{shard.block}" for shard in self._part.shards}
        density = {block: state.arrays[name] for block, name in names.items() if name in state.arrays}
        self._online.restore(state.step, state.warmed, density, state.arrays)

    def close(self) -> None:
        self._part.close()
