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

    No code named in the model is run. A state with NaN raises `InputError`, and an overflow `BlowUpError`.

    Args:
        model: Its file.
        comm: An mpi4py communicator; by default all ranks.
        start: The global index of this rank's first cell. Leave it and ``shape`` out on a single rank.
        shape: This rank's cells along each axis.
        cells: The whole grid, of any size; by default the model's.
        boundary: Once or per axis: "periodic", or else "open" for a model from data, and for an equation an entry
            of `grid.boundary`, such as "wall".
        spacing: The cells' width, once or per axis. It must be the model's, unless that serves a family. There each
            may also be an array that broadcasts against one field of the state, for cells that vary smoothly.
        time_step: Likewise, as one number.
        parameters: For a family, values of the equation's parameters, by name.
        ghosts: States come with this many layers of the caller's ghost cells, corners too, and none are exchanged.
            True is as many as the model needs.
        mask: True on this box's valid cells and false on land, shaped like one field of the state.
        overrides: Forecast settings, such as {"forecast.hold": 4}.

    Attributes:
        fields: The model's inputs. A state is an array (field, *shape), or maps these names to arrays.
            With a batch axis after the field's, as a `Solver` has it, all results get that axis too. An xarray
            object whose dimensions, coordinates or units contradict the model's is refused.
        outputs: The names of the closure terms.
        time_step: The given one, or that of training; None for a model from data.
        scheme: The scheme that the closure completes, which your solver must use. "llf" stands for an equation's own
            flux, and for a `Solver`.
        cells: The whole grid.
        ghosts: The layers that the model needs.
        warm_up_steps: As many as the model was validated with.
        evaluator: "numpy", or the compiled evaluator's instructions.
        novelty: Of the last call, per cell.
        variance: Of the last call, per term and cell.
        trust: Likewise, the share that has not faded. None unless forecast.fallback is "best" and the limiter is on.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        *,
        comm: Any = None,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
        cells: Sequence[int] | None = None,
        boundary: str | Sequence[Any] | None = None,
        spacing: float | Sequence[Any] | None = None,
        time_step: float | None = None,
        parameters: Mapping[str, float] | None = None,
        ghosts: int | None = None,
        mask: Any = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self._comm = communicator_for(comm)
        with self._comm.agreement():
            evaluator = chosen_path()
        from .coupled import Coupling  # only now, since MPI's start decides the build of h5py that loads

        request = Request(start, shape, cells, boundary, spacing, ghosts, mask, time_step, parameters)
        self._coupling = coupling = Coupling.of_file(self._comm, Path(model), request, dict(overrides or {}), evaluator)
        self.fields: tuple[str, ...] = coupling.domain.fields
        self.outputs: tuple[str, ...] = coupling.domain.terms
        self.time_step: float | None = coupling.domain.time_step or None
        self.scheme: str = coupling.domain.scheme
        self.ghosts: int = coupling.spec.ghosts
        self.cells: tuple[int, ...] = coupling.decomposition.cells
        self.warm_up_steps: int = coupling.options.warm_up
        self.evaluator: str = coupling.online.path
        warn_of_fallback()
        if excess := coupling.excess:
            warnings.warn(excess, stacklevel=2)
        self._warning, self._closed = NoveltyWarning(coupling.options.novelty_limit), False
        self.novelty: Array | None = None
        self.variance: Array | None = None
        self.trust: Array | None = None

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("this Closure is closed")

    def _estimate(self, state: Any) -> Estimate:
        self._check_open()
        estimate = self._coupling.evaluate(state, warms_up=False)
        if self._comm.max(int(not np.isfinite(estimate.terms).all())):
            raise BlowUpError("the closure overflows; are the units those of training? Reset or restore it to go on")
        assert estimate.novelty is not None
        members = self._coupling.members
        self.novelty = estimate.novelty[members]
        self.variance = None if estimate.variance is None else estimate.variance[:, members]
        self.trust = None if estimate.distrust is None else 1 - estimate.distrust[:, members]
        self._warning.check(estimate.novelty, stacklevel=3)
        return estimate

    def fluxes(self, state: Any) -> list[Array]:
        """Per axis, the closure flux (field, *shape) with n + 1 faces along that axis.

        Call it once per time step, with the state as an array (field, *shape) or a mapping of the fields' names
        to arrays, and add the result to the solver's own flux in every stage of that step.
        """
        if self._coupling.domain.form != "flux":
            raise InputError("this model gives a tendency, not a flux")
        self._estimate(state)
        return self._coupling.fluxes()

    def tendency(self, state: Any, time: float | None = None) -> Array:
        """In the place of `fluxes`: what to add to the rate of change, (output, *shape).

        For a model of fluxes, that is minus their divergence. The result does not depend on ``time``, which is there so
        that the call is the same as that of a `Trainer`.
        """
        self._estimate(state)
        return self._coupling.tendency()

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
        coupling = self._coupling
        return StateFile(coupling.decomposition, coupling.sites, coupling.overlaps, coupling.identity)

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
