"""A model that was trained from data alone, on the caller's domain."""

from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import periodic_axes
from ..domain.estimate import Estimate
from ..domain.faces import along
from ..errors import InputError
from ..evaluators.from_data.evaluator import Evaluator
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..runtime.data_inputs import open_data_model
from .decomposition import Decomposition, Request
from .saved_state import State


class DataCoupling:
    """Methods are collective."""

    form, time_step = "tendency", None
    warm_up = 0  # it has no memory

    def __init__(
        self, comm: Communicator, path: Path, request: Request, changes: dict[str, Any], evaluator: str
    ) -> None:
        opened = open_data_model(comm, path, changes)
        spec, options = opened.model.spec, opened.config.forecast
        frame, self.ghosts = spec.frame, spec.ghosts
        self.decomposition = decomposition = Decomposition(comm, request, frame.cells, frame.spacing, self.ghosts)
        self.fields, self.outputs = tuple(spec.data.inputs), tuple(spec.data.outputs)
        self.novelty_limit, self._hold = options.novelty_limit, options.hold
        self._evaluator = Evaluator(opened.model, options, comm, evaluator)
        self.path = self._evaluator.path
        with comm.agreement():
            self._mask = None if request.mask is None else self._checked(request.mask)
        valid = decomposition.needed(np.ones(decomposition.given_shape, bool)) if self._mask is None else self._mask
        self._valid, self._halo = valid[None], None
        if decomposition.ghosts is None:
            boundary = request.boundary
            periodic = frame.periodic if boundary is None else periodic_axes(boundary, frame.ndim, "open")
            self._halo = Halo(comm, decomposition.boxes, decomposition.cells, periodic, self.ghosts)
            self._valid = self._halo.pad(self._valid[None])[0] > 0
            for axis in np.flatnonzero(np.logical_not(periodic)):
                index = np.arange(
                    decomposition.box[axis].start - self.ghosts, decomposition.box[axis].stop + self.ghosts
                )
                self._valid[along(decomposition.cells, axis, (index < 0) | (index >= decomposition.cells[axis]))] = (
                    False
                )
        self._held: Estimate | None = None
        self._step = self._warmed = 0
        self.sites = decomposition.box
        self.identity: dict[str, object] = {"model": opened.fingerprint, "hold": self._hold}

    def _checked(self, given: Any) -> Array:
        mask = np.asarray(given)
        if mask.shape != self.decomposition.given_shape:
            raise InputError(f"the mask has shape {mask.shape}, but each input has {self.decomposition.given_shape}")
        if not np.isin(mask, (0, 1)).all():
            raise InputError("the mask must be true or 1 on valid cells, and false or 0 on the others")
        return self.decomposition.needed(mask.astype(bool))

    def evaluate(self, given: Any, warms_up: bool) -> Estimate:
        state = self.decomposition.state(given, self.fields, self._mask)
        if self._held is None or warms_up or (self._step - self._warmed) % self._hold == 0:
            padded = state if self._halo is None else self._halo.pad(state)
            self._held = self._evaluator(padded, self._valid)
        self._step += 1
        self._warmed = self._step if warms_up else self._warmed
        return self._held

    def state(self) -> State:
        """The estimate that is being held."""
        return State(self._step, self._warmed, {} if self._held is None else self._held.stored())

    def restore(self, state: State) -> None:
        self._step, self._warmed = state.step, state.warmed
        self._held = Estimate.restored(state.arrays) if state.arrays else None

    def close(self) -> None:
        """Nothing is shared."""
