"""A model on the caller's own boxes of cells."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.domain import Domain, along
from ..domain.estimate import Estimate
from ..domain.faces import Faces
from ..errors import InputError
from ..evaluators.online import OnlineClosure
from ..io.quantity import Quantities, from_summary
from ..model.layout import ProcessGrid
from ..model.model import Model
from ..model.shards import ModelPart
from ..parallel.communicator import Communicator
from ..parallel.halo import GivenGhosts, Halo, Overlap
from ..parallel.partition import widened
from ..runtime.inputs import open_model
from .decomposition import Decomposition, Request, check_tiling
from .labelled import check_field_order, check_labels, is_labelled
from .saved_state import State
from .widths import convergence, requested


def _shut_faces(domain: Domain, boxes: Decomposition) -> list[tuple[int, tuple]]:
    """For a model that was trained in a running solver on this very grid, and is given ghost cells.

    Such a model may have no symmetry that keeps its flux out of a wall. So this lists the fluxes that must be zero,
    each with its axis, and an index of (field, ..., *faces).
    """
    grid = domain.grid
    if grid.faces or not all(grid.periodic):
        check_tiling(boxes.boxes, grid.cells)
    found = []
    for axis, span in enumerate(boxes.box):
        for side, is_at_end in ((0, span.start == 0), (-1, span.stop == grid.cells[axis])):
            if is_at_end and not boxes.is_empty:
                found.append(
                    (axis, (~domain.passes(axis, side), *along(grid.ndim, axis, slice(side, side + 1 or None))))
                )
    return found


class Coupling:
    """Methods are collective."""

    def __init__(
        self, comm: Communicator, model: Model, options: ForecastSettings, request: Request, evaluator: str
    ) -> None:
        self.spec = model.spec
        self.options = options
        self.decomposition = boxes = Decomposition(comm, request, model.domain.grid, self.spec.ghosts)
        with comm.agreement():
            trained, widths = requested(model.domain, request, boxes.given_shape)
        if len(set(comm.gather((trained.grid, trained.time_step, trained.parameters, widths is None)))) > 1:
            raise InputError("the ranks differ in their spacing, time step or parameters; cells that vary need arrays")
        # Behind the caller's ghost cells, the evaluator knows of no end.
        boundary = request.boundary if boxes.ghosts is None else "periodic"
        self.domain = trained.on(trained.grid.resized(boxes.cells), boundary)
        self._part = ModelPart(model.moved(self.domain), options, 1, ProcessGrid.by_cells(comm))
        if self._part.lacks_shared_memory:
            warnings.warn("/dev/shm is too small for the model, so each rank holds a copy", stacklevel=4)
        self._shut_faces = []
        if boxes.ghosts is not None and trained.flux_per_width and boxes.cells == trained.grid.cells:
            self._shut_faces = _shut_faces(trained, boxes)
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
        self._quantities: Quantities = {}
        self._has_widths = widths is not None or bool(grid.faces)
        self._faces = Faces(self.domain, Communicator(), [self._halo.box])
        with comm.agreement():
            self._check_labels(request.mask, "the mask")
            self._mask = None if request.mask is None else boxes.mask(request.mask, self.domain)
        self._widths = None if widths is None else self._padded(widths)
        if grid.faces:
            ends = grid if boxes.ghosts is None else replace(grid, boundary=trained.grid.boundary)
            self._widths = ends.widths_on(widened(boxes.box if boxes.ghosts else self._halo.box, self._halo.width))
        self._evaluator = evaluator
        self._begin(1)
        self.members: slice | int = 0  # what the caller gets of the batch: all, or its only member
        self._latest = Estimate(np.zeros(0))
        self._in_water: Array | None = None  # (batch, *box), in the latest state
        self._calls_that_warm_up = 0
        self.identity: dict[str, object] = {"hold": self._part.workload.hold}
        self.identity |= {"draws": self.options.ensemble > 0, "seed": self.options.seed}
        if self.options.all_views:  # each view has a memory of its own
            self.identity["all_views"] = True
        # Only a model that remembers keeps anything at the sites around the box.
        self._rim = 2 * self.spec.stencil.patch_reach if self.online.remembers and not boxes.is_empty else 0
        self.sites = tuple(slice(part.start, part.stop + self._rim) for part in self.online.box)

    @classmethod
    def of_file(
        cls, comm: Communicator, path: Path, request: Request, changes: dict[str, Any], evaluator: str
    ) -> "Coupling":
        """For the model at ``path``, with some ``changes`` of its forecast settings."""
        opened = open_model(comm, path, changes)
        with opened.source:
            if fixed := [key for key in changes if key.startswith(("system.", "grid."))]:
                raise InputError(f"{fixed[0]} is no forecast setting; give `parameters` or `time_step`")
            coupling = cls(comm, opened.model, opened.config.forecast, request, evaluator)
        coupling._quantities = from_summary(opened.summary)
        coupling.identity["model"] = opened.fingerprint
        # The model's own warm-up is only advice: a caller who has no history must get draws from the start.
        if "forecast.warm_up" in changes:
            coupling._calls_that_warm_up = coupling.options.warm_up
        return coupling

    def use(self, model: Model) -> None:
        """Go on with other weights of the same model, as training gives them."""
        self._part.close()
        self._part = ModelPart(replace(model, spec=self._part.model.spec), self.options, 1)
        self._begin(self._batch)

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
        return self.evaluate_checked(state, has_batch, warms_up)

    def evaluate_checked(self, state: Array, has_batch: bool = False, warms_up: bool = False) -> Estimate:
        """For a ``state`` as `Decomposition.checked` gives it."""
        if state.shape[1] != self._batch:
            if self.online.step and (self.online.remembers or self.options.ensemble or self.identity["hold"] != 1):
                raise InputError(f"this run began with a batch of {self._batch}; reset the closure for another")
            self._begin(state.shape[1])
        self._in_water = self._water_of(state)
        state, self.members = self._with_extra(state), slice(None) if has_batch else 0
        warms_up = warms_up or self.online.step < self._calls_that_warm_up
        estimate = (self.online.warm_up if warms_up else self.online.evaluate)(state)
        self._latest, cells = estimate, (..., *(slice(0, n) for n in self.decomposition.shape))
        return Estimate(**{name: values[cells] for name, values in estimate.arrays().items()})

    def _water_of(self, state: Array) -> Array | None:
        """(batch, *box): false on land. It is None where no flux reaches the land."""
        valid = self.domain.valid_in(state) if self.domain.mask else self._mask
        if valid is None or not self.domain.coast_terms.any():
            return None
        return self.decomposition.without_ghosts(np.broadcast_to(valid, state.shape[1:]))

    def fluxes(self) -> list[Array]:
        """Of the latest estimate, at all faces of the box."""
        shape, latest = self.decomposition.shape, self._latest
        if self._extra:
            by_axis = np.split(latest.terms, len(shape))
        else:
            by_axis = self._faces.start(latest.terms, latest.wall_terms)()
        faces = ([slice(0, n + (other == axis)) for other, n in enumerate(shape)] for axis in range(len(shape)))
        fluxes = [flux[(slice(None), self.members, *own)].copy() for flux, own in zip(by_axis, faces, strict=True)]
        for axis, index in self._shut_faces:
            fluxes[axis][index] = 0.0
        return fluxes

    def tendency(self) -> Array:
        """Of the latest estimate, in the cells of the box. A flux on a coast acts on the water alone."""
        if self.domain.form == "flux":
            tendency = self.convergence(self.fluxes())
            return tendency if self._in_water is None else tendency * self._in_water[self.members]
        cells = (slice(0, count) for count in self.decomposition.shape)
        return self._latest.terms[(slice(None), self.members, *cells)].copy()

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
