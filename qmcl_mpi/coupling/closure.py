"""The public closure, for any solver."""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import Array
from ..domain.estimate import Estimate
from ..errors import BlowUpError, InputError
from ..native.library import chosen_path, fallback_notice
from ..parallel.startup import communicator_for
from .decomposition import Request

if TYPE_CHECKING:
    from .saved_state import StateFile


def warn_of_fallback() -> None:
    if notice := fallback_notice():
        warnings.warn(notice, stacklevel=3)


class NoveltyWarning:
    """Warns the first time that a state leaves the training data."""

    def __init__(self, limit: float) -> None:
        self._limit, self._given = limit, False

    def check(self, novelty: Array, stacklevel: int) -> None:
        if not self._given and novelty.max(initial=-math.inf) > self._limit:
            self._given = True
            warnings.warn(f"the state leaves the training data: novelty {novelty.max():.3g}", stacklevel=stacklevel + 1)


class Closure:
    """Closure terms for the caller's own box of cells. Every method is collective on ``comm``.

    The grid has ``cells`` of the model's spacing, with the given ``boundary``; both default to the model's own.
    ``spacing`` is only checked. ``start`` is the global index of this rank's first cell and ``shape`` its cell
    counts; leave both out on a single rank. With ``ghosts``, a number of layers or True for as many as the model
    needs, every state comes with the caller's own ghost cells, and none are exchanged. For a model from data,
    ``mask`` is true on this box's valid cells. ``overrides`` changes forecast settings, such as
    {"forecast.hold": 4}. No code named in the model is run.

    Attributes: ``fields``, ``outputs`` and ``time_step`` of the model, the ``ghosts`` that it needs, ``cells``,
    the ``warm_up_steps`` that it was validated with, and the ``evaluator`` that runs: "numpy", or the compiled
    one's instructions.
    For the last call, ``novelty`` per cell, and per term and cell ``variance`` and ``trust``, the share of the
    closure that has not faded.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        *,
        comm: Any = None,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
        cells: Sequence[int] | None = None,
        boundary: str | Sequence[str] | None = None,
        spacing: float | Sequence[float] | None = None,
        ghosts: int | None = None,
        mask: Any = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self._comm = comm = communicator_for(comm)
        with comm.agreement():
            evaluator = chosen_path()
        # Only now, since MPI's start decides the build of h5py that loads.
        from ..runtime.data_inputs import holds_data_model
        from .from_data import DataCoupling
        from .from_system import SystemCoupling

        kind = DataCoupling if holds_data_model(comm, Path(model)) else SystemCoupling
        request = Request(start, shape, cells, boundary, spacing, ghosts, mask)
        self._coupling: Any = kind(comm, Path(model), request, dict(overrides or {}), evaluator)
        self.fields: tuple[str, ...] = self._coupling.fields
        self.outputs: tuple[str, ...] = self._coupling.outputs
        self.time_step: float | None = self._coupling.time_step
        self.ghosts: int = self._coupling.ghosts
        self.cells: tuple[int, ...] = self._coupling.decomposition.cells
        self.warm_up_steps: int = self._coupling.warm_up
        self.evaluator: str = self._coupling.path
        warn_of_fallback()
        self._warning, self._closed = NoveltyWarning(self._coupling.novelty_limit), False
        self.novelty: Array | None = None
        self.variance: Array | None = None
        self.trust: Array | None = None

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("this Closure is closed")

    def _estimate(self, state: Any, form: str) -> Estimate:
        self._check_open()
        if form != self._coupling.form:
            raise InputError(f"this model gives a {self._coupling.form}, not a {form}")
        estimate: Estimate = self._coupling.evaluate(state, warms_up=False)
        if self._comm.max(int(not np.isfinite(estimate.terms).all())):
            raise BlowUpError("the closure overflows; are the units those of training? Reset or restore it to go on")
        assert estimate.novelty is not None
        self.novelty = estimate.novelty[0]
        self.variance = None if estimate.variance is None else estimate.variance[:, 0]
        self.trust = None if estimate.distrust is None else 1 - estimate.distrust[:, 0]
        self._warning.check(estimate.novelty, stacklevel=3)
        return estimate

    def fluxes(self, state: Any) -> list[Array]:
        """Per axis, the closure flux (field, *shape) with n + 1 faces along that axis.

        Call it once per time step, with the state as an array (field, *shape) or a mapping of the fields' names
        to arrays, and add the result to the solver's own flux in every stage of that step.
        """
        estimate = self._estimate(state, "flux")
        return list(self._coupling.fluxes(estimate))

    def tendency(self, state: Any) -> Array:
        """Like `fluxes`, for a model of cell tendencies or one from data: (output, *shape)."""
        return self._estimate(state, "tendency").terms[:, 0].copy()

    def warm_up(self, state: Any) -> None:
        """Condition on a true state from before the run. Call it for each of the steps that lead up to its start."""
        self._check_open()
        self._coupling.evaluate(state, warms_up=True)

    def reset(self) -> None:
        """Forget the past, before a new run."""
        from .saved_state import State

        self._coupling.restore(State(0, 0, {}))

    def _state_file(self) -> "StateFile":
        from .saved_state import StateFile

        self._check_open()
        return StateFile(self._coupling.decomposition, self._coupling.sites, self._coupling.identity)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that later calls depend on to one HDF5 file. It replaces an older one only once it is whole."""
        self._state_file().write(Path(path), self._coupling.state())

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on exactly from what `save` wrote, with the cells shared out in any way."""
        self._coupling.restore(self._state_file().read(Path(path)))

    def close(self) -> None:
        """Free the model's shared memory."""
        self._closed = True
        self._coupling.close()

    def __enter__(self) -> "Closure":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # After an exception on one rank, a collective call would wait for ever.
        if kind is None:
            self.close()
