"""A trained closure inside a solver that the user already has."""

import itertools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .base import Array
from .closure.layout import ProcessGrid, Workload
from .closure.online import OnlineClosure
from .closure.shards import ModelPart
from .errors import InputError
from .grid.estimate import Estimate
from .grid.faces import Faces
from .parallel.partition import Box, box_shape
from .parallel.startup import team_for
from .parallel.team import Team


def _check_tiling(boxes: list[Box], cells: tuple[int, ...]) -> None:
    for rank, box in enumerate(boxes):
        if len(box) != len(cells) or not all(0 <= p.start <= p.stop <= n for p, n in zip(box, cells, strict=True)):
            raise InputError(f"the cells of rank {rank} do not lie within the model's grid {cells}")
    covered = np.zeros(cells, np.int16)
    for box in boxes:
        covered[box] += 1
    if (covered != 1).any():
        cell = tuple(int(i) for i in np.argwhere(covered != 1)[0])
        raise InputError(f"cell {cell} of the model's grid {cells} belongs to {covered[cell]} ranks, not to one")


class Closure:
    """Closure terms for the caller's own box of cells. Every method is collective on ``comm``.

    ``start`` is the global index of this rank's first cell and ``shape`` its cell counts; leave both out
    on a single rank. ``overrides`` changes forecast settings, such as {"forecast.precision": "single"}.
    No code named in the model is run.

    Attributes: ``fields``, ``cells`` and ``time_step`` of the model; and, for the last call, ``novelty``
    per cell, and per term and cell ``variance`` and ``trust``, the share of the closure that has not faded.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        *,
        comm: Any = None,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        self._team = team = team_for(comm)
        from .runtime.inputs import open_model

        opened = open_model(team, Path(model), dict(overrides or {}))
        with opened.source:
            trained, self._options = opened.model, opened.config.forecast
            self._geometry = geometry = trained.geometry
            self.fields, self.cells, self.time_step = geometry.fields, geometry.grid.cells, geometry.time_step
            firsts = itertools.repeat(0) if start is None else start
            counts = self.cells if shape is None else shape
            boxes = team.gather(tuple(slice(int(a), int(a + n)) for a, n in zip(firsts, counts, strict=False)))
            _check_tiling(boxes, self.cells)
            sizes = trained.block_samples, trained.block_functions
            work = Workload(trained.recipe, self._options, *sizes, batch=1)
            self._part = ModelPart(trained, work, ProcessGrid(team, Team()))
        if self._part.lacks_shared_memory:
            warnings.warn("/dev/shm is too small for the model, so each rank holds a copy", stacklevel=2)
        self._shape = (len(self.fields), *box_shape(boxes[team.rank]))
        self._online = OnlineClosure(self._part, geometry.halo(team, boxes, work.stencil.reach))
        self._faces = Faces(geometry, team, boxes)
        self._closed = self._warned = False
        self.novelty: Array | None = None
        self.variance: Array | None = None
        self.trust: Array | None = None

    def _estimate(self, state: Any, form: str) -> Estimate:
        if self._closed:
            raise InputError("this Closure is closed")
        if form != self._geometry.form:
            raise InputError(f"this model gives a {self._geometry.form}, not a {form}")
        state = np.asarray(state, float)
        with self._team.agreement():
            if state.shape != self._shape:
                raise InputError(f"the state has shape {state.shape}, but (field, *shape) is {self._shape}")
            if not np.isfinite(state).all():
                raise InputError(f"the state holds NaN or infinity on rank {self._team.rank}")
        estimate = self._online.evaluate(state[:, None])
        assert estimate.novelty is not None
        self.novelty = estimate.novelty[0]
        self.variance = None if estimate.variance is None else estimate.variance[:, 0]
        self.trust = None if estimate.doubt is None else 1 - estimate.doubt[:, 0]
        if not self._warned and self.novelty.max(initial=-math.inf) > self._options.novelty_limit:
            self._warned = True
            warnings.warn(f"the state leaves the training data: novelty {self.novelty.max():.3g}", stacklevel=3)
        return estimate

    def fluxes(self, state: Any) -> list[Array]:
        """Per axis, the closure flux (field, *shape) with n + 1 faces along that axis.

        Call it once per time step, with the state (field, *shape) and no ghost cells, and add the result
        to the solver's own flux in every stage of that step.
        """
        estimate = self._estimate(state, "flux")
        return [flux[:, 0] for flux in self._faces.start(estimate.terms, estimate.wall_terms)()]

    def tendency(self, state: Any) -> Array:
        """Like `fluxes`, for a model of cell tendencies: (field, *shape)."""
        return self._estimate(state, "tendency").terms[:, 0]

    def reset(self) -> None:
        """Forget the past, before a new run."""
        self._online.restore(0, {})

    def close(self) -> None:
        """Free the model's shared memory."""
        self._closed = True
        self._part.close()

    def __enter__(self) -> "Closure":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # After an exception on one rank, a collective call would wait for ever.
        if kind is None:
            self.close()
