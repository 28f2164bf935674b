"""A model on the caller's own boxes of cells."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..domain.estimate import Estimate
from ..domain.faces import Faces
from ..errors import InputError
from ..evaluators.online import OnlineClosure
from ..io.quantity import from_summary
from ..model.layout import ProcessGrid
from ..model.shards import ModelPart
from ..parallel.communicator import Communicator
from ..parallel.halo import GivenGhosts, Halo, Overlap
from ..runtime.inputs import open_model
from .decomposition import Decomposition, Request
from .labelled import check_field_order, check_labels, is_labelled
from .saved_state import State
from .widths import convergence, requested


class Coupling:
    """Methods are collective."""

    def __init__(
        self, comm: Communicator, path: Path, request: Request, changes: dict[str, Any], evaluator: str
    ) -> None:
        opened = open_model(comm, path, changes)
        with opened.source:
            self.spec, self.options, trained = opened.model.spec, opened.config.forecast, opened.model.domain
            self.decomposition = boxes = Decomposition(comm, request, trained.grid, self.spec.ghosts)
            with comm.agreement():
                if fixed := [key for key in changes if key.startswith(("system.", "grid."))]:
                    raise InputError(f"{fixed[0]} is no forecast setting; give `parameters` or `time_step`")
                trained, widths = requested(trained, request, boxes.given_shape)
            if len(set(comm.gather((trained.grid, trained.time_step, trained.parameters, widths is None)))) > 1:
                raise InputError(
                    "the ranks differ in their spacing, time step or parameters; cells that vary need arrays"
                )
            # Behind the caller's ghost cells, the closure knows of no end.
            boundary = request.boundary if boxes.ghosts is None else "periodic"
            self.domain = trained.on(trained.grid.resized(boxes.cells), boundary)
            self._part = ModelPart(opened.model.moved(self.domain), self.options, 1, ProcessGrid.by_cells(comm))
        if self._part.lacks_shared_memory:
            warnings.warn("/dev/shm is too small for the model, so each rank holds a copy", stacklevel=3)
        # A box's upper faces are the lower ones of one more layer of cells. So no flux needs to be exchanged.
        is_flux, grid = self.domain.form == "flux", self.domain.grid
        self._extra = int(boxes.ghosts is not None and is_flux and not boxes.is_empty)
        self.overlaps = [False] * grid.ndim
        self._halo: Halo | Overlap | GivenGhosts
        if boxes.ghosts is not None:
            longer = tuple(slice(part.start, part.stop + self._extra) for part in boxes.box)
            self._halo = GivenGhosts(longer, self.spec.ghosts)
        elif is_flux and comm.size > 1:
            self.overlaps = boxes.has_upper_neighbour(grid.periodic)
            self._halo = Overlap(self.domain.halo(comm, boxes.boxes, self.spec.reach + 1), self.overlaps)
        else:
            self._halo = self.domain.halo(comm, boxes.boxes, self.spec.reach)
        self._quantities = from_summary(opened.summary)
        self._has_widths = widths is not None
        self._faces = Faces(self.domain, Communicator(), [self._halo.box])
        with comm.agreement():
            self._mask = None if request.mask is None else self._checked(request.mask)
        self._widths = None if widths is None else self._padded(widths)
        self._evaluator = evaluator
        self._begin(1)
        self.members: slice | int = 0  # what the caller gets of the batch: all, or its only member
        self._latest = Estimate(np.zeros(0))
        # The model's own warm-up is only advice: a caller who has no history must get draws from the start.
        self._calls_that_warm_up = self.options.warm_up if "forecast.warm_up" in changes else 0
        self.identity: dict[str, object] = {"model": opened.fingerprint, "hold": self._part.workload.hold}
        self.identity |= {"draws": self.options.ensemble > 0, "seed": self.options.seed}
        if self.options.all_views:  # each view has a memory of its own
            self.identity["all_views"] = True
        # Only a model that remembers keeps anything at the sites around the box.
        self._rim = 2 * self.spec.stencil.patch_reach if self.online.remembers and not boxes.is_empty else 0
        self.sites = tuple(slice(part.start, part.stop + self._rim) for part in self.online.box)

    def _begin(self, batch: int) -> None:
        self._batch, self.online = batch, OnlineClosure(self._part, self._halo, range(batch), self._evaluator)
        if self._mask is not None:
            self.online.set_mask(self._with_extra(np.repeat(self._mask[None], batch, axis=0)))
        if self._widths is not None:
            self.online.set_widths(self._with_extra(self._widths))

    def _padded(self, widths: Array) -> Array:
        """With the ghost cells that the model needs."""
        if not isinstance(self._halo, GivenGhosts):
            return self._halo.pad(widths[:, None], is_state=False)[:, 0]
        return self.decomposition.needed(widths)

    @property
    def excess(self) -> str | None:
        """A warning, if this box lies outside the model's family. Not collective."""
        family, member = self.domain.family, self.domain.member
        if family is None or self.decomposition.is_empty:
            return None
        return family.excess(member if self._widths is None else replace(member, widths=self._widths))

    def convergence(self, fluxes: list[Array]) -> Array:
        if self._widths is None:
            return self.domain.convergence(fluxes)
        first = self._halo.width - 1
        return convergence(
            fluxes, self._widths[(..., *(slice(first, first + n + 2) for n in self.decomposition.shape))]
        )

    def _check_labels(self, array: Any, name: str) -> None:
        if is_labelled(array):
            check_field_order(array, self.domain.fields)
            check_labels(array, name, self.domain.grid, self._quantities, has_fixed_spacing=not self._has_widths)

    def _checked(self, given: Any) -> Array:
        self._check_labels(given, "the mask")
        mask, shape = np.asarray(given), self.decomposition.given_shape
        if self.domain.mask:
            raise InputError(f"this model takes its mask from the field {self.domain.mask!r}, so leave out `mask`")
        if mask.shape != shape:
            raise InputError(f"the mask has shape {mask.shape}, but each input has {shape}")
        if not np.isin(mask, (0, 1)).all():
            raise InputError("the mask must be true or 1 on valid cells, and false or 0 on the others")
        return self.decomposition.needed(mask.astype(bool))

    def _grown(self, values: Array, first_axis: int, layers: int) -> Array:
        """With more layers at the upper end of each space axis."""
        widths = np.zeros((values.ndim, 2), int)
        widths[first_axis : first_axis + self.domain.grid.ndim, 1] = layers
        return np.pad(values, widths, "edge") if layers else values

    def _with_extra(self, values: Array) -> Array:
        """What is added here reaches only the extra layer's other faces, which are not used."""
        return self._grown(values, values.ndim - self.domain.grid.ndim, self._extra)

    def evaluate(self, given: Any, warms_up: bool) -> Estimate:
        state, has_batch = self.decomposition.state(given, self.domain.fields, self._mask, self._check_labels)
        if state.shape[1] != self._batch:
            if self.online.step and (self.online.remembers or self.options.ensemble or self.identity["hold"] != 1):
                raise InputError(f"this run began with a batch of {self._batch}; reset the closure for another")
            self._begin(state.shape[1])
        state, self.members = self._with_extra(state), slice(None) if has_batch else 0
        warms_up = warms_up or self.online.step < self._calls_that_warm_up
        estimate = (self.online.warm_up if warms_up else self.online.evaluate)(state)
        self._latest, cells = estimate, (..., *(slice(0, n) for n in self.decomposition.shape))
        return Estimate(**{name: values[cells] for name, values in estimate.arrays().items()})

    def fluxes(self) -> list[Array]:
        """Of the latest estimate, at all faces of the box."""
        shape, latest = self.decomposition.shape, self._latest
        if self._extra:
            by_axis = np.split(latest.terms, len(shape))
        else:
            by_axis = self._faces.start(latest.terms, latest.wall_terms)()
        faces = ([slice(0, n + (other == axis)) for other, n in enumerate(shape)] for axis in range(len(shape)))
        return [flux[(slice(None), self.members, *own)].copy() for flux, own in zip(by_axis, faces, strict=True)]

    def state(self) -> State:
        online = self.online
        arrays = {
            name: self._grown(values, 1, self._rim * (name != "last_stencil"))
            for name, values in online.traces().items()
        }
        for block, states in online.density().items():
            arrays[f"density_{block}"] = states.reshape(*states.shape[:-2], math.prod(states.shape[-2:]))
        return State(online.step, online.warmed, arrays)

    def restore(self, state: State) -> None:
        density, traces = {}, {}
        if (batch := next(map(len, state.arrays.values()), self._batch)) != self._batch:
            self._begin(batch)
        places = (slice(None), *(slice(0, part.stop - part.start) for part in self.online.box))
        for name, values in state.arrays.items():
            if name.startswith("density_"):
                density[int(name.removeprefix("density_"))] = values
            else:
                traces[name] = values if name == "last_stencil" else values[places]
        self.online.restore(state.step, state.warmed, density, traces)

    def close(self) -> None:
        self._part.close()
