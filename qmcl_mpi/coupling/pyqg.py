"""A closure as a parameterization of pyqg. It starts no MPI, and imports pyqg only to be scaled or added."""

import math
import os
import re
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.grid import check_spacing
from ..errors import BlowUpError, InputError
from ..evaluators.snapshots import SnapshotClosure
from ..model.model import InMemory, Model, model_from
from ..native.library import chosen_path
from ..parallel.communicator import Communicator
from .closure import NoveltyWarning, warn_of_fallback

# "q1" and "q[0]" are both the upper layer's q.
INPUT = re.compile(r"(?P<array>q|u|v|ufull|vfull)(?:_?(?P<number>[1-9])|\[(?P<index>\d)\])")


def _source(name: str, layers: int) -> tuple[str, int]:
    """The attribute of a pyqg model that holds an input, and its layer."""
    if match := INPUT.fullmatch(name):
        layer = int(match["number"]) - 1 if match["number"] else int(match["index"])
        if layer < layers:
            return match["array"], layer
    raise InputError(
        f"pyqg cannot supply the input {name!r}: inputs must be q, u, v, ufull or vfull of one of the {layers} "
        'layer(s) that have an output, such as "q1" or "q[0]"'
    )


class PyqgClosure:
    """Pass it to a pyqg model as ``q_parameterization``. It starts no MPI.

    The model's inputs are q, u, v, ufull or vfull with a layer, as in "q1" or "q[0]". One from data has the axes
    (y, x), and the layers' forcings as its outputs, from the top. One from a `Solver` changes q alone, and is held
    over its time step.

    ``overrides`` changes forecast settings, such as {"forecast.hold": 1}. After a call, ``novelty`` is that of
    each cell, and ``variance`` that of each layer's forcing. Like pyqg's own parameterizations it can be scaled,
    added and pickled. A pickle holds the whole model, but no run.
    """

    parameterization_type = "q_parameterization"

    def __init__(self, model: str | os.PathLike[str], *, overrides: Mapping[str, Any] | None = None) -> None:
        from ..runtime.inputs import open_model

        opened = open_model(Communicator(), Path(model), dict(overrides or {}))
        with opened.source as source:
            arrays = InMemory({name: source.read(name) for name in source.names()})
        self._start(
            model, model_from(arrays, opened.model.spec, opened.model.noise is not None), opened.config.forecast
        )

    def _start(self, path: str | os.PathLike[str], model: Model, options: ForecastSettings) -> None:
        self._path, self._model, self._options, self._domain = path, model, options, model.domain
        domain, self._is_from_data = model.domain, bool(model.domain.given_outputs)
        if domain.grid.axes != (("y", "x") if self._is_from_data else ("x", "y")):
            raise InputError(f"{path} has the axes {domain.grid.axes}, but pyqg has ('y', 'x')")
        self._forcings = list(range(len(domain.outputs))) if self._is_from_data else domain.changing
        self._sources = [_source(name, len(self._forcings)) for name in domain.fields]
        if not self._is_from_data and any(self._sources[i] != ("q", layer) for layer, i in enumerate(self._forcings)):
            raise InputError(f"{path} must change each layer's q, from the top, and have all else in derived_fields")
        self._evaluator = chosen_path()
        if options.hold > 1 and not model.spec.conditioning.memoryless:
            raise InputError("forecast.hold needs a model without memory")
        self._closures: dict[tuple[int, ...], SnapshotClosure] = {}  # by the cells of a run
        warn_of_fallback()
        self._warning = NoveltyWarning(options.novelty_limit)
        # The run of the last call, its step, and the step whose forcing is being held.
        self._run: Any = lambda: None
        self._step = self._held_step = 0
        self._held = np.zeros(0)
        self.novelty: Array | None = None
        self.variance: Array | None = None

    def __repr__(self) -> str:
        return f"PyqgClosure({os.fspath(self._path)!r})"

    def __getstate__(self) -> tuple[str, Model, ForecastSettings]:
        return os.fspath(self._path), self._model, self._options

    def __setstate__(self, state: tuple[str, Model, ForecastSettings]) -> None:
        self._start(*state)

    def __add__(self, other: Any) -> Any:
        from pyqg.parameterizations import CompositeParameterization

        return CompositeParameterization(self, other)

    def __mul__(self, weight: float) -> Any:
        from pyqg.parameterizations import WeightedParameterization

        return WeightedParameterization(self, weight)

    __rmul__ = __mul__

    def _check_grid(self, run: Any) -> None:
        grid, layers = self._domain.grid, len(self._forcings)
        if run.nz != layers:
            raise InputError(f"the pyqg model has {run.nz} layer(s), but {self._path} closes {layers}")
        spacing = (run.dy, run.dx) if self._is_from_data else (run.dx, run.dy)
        check_spacing(grid.spacing, spacing, f"the pyqg model's grid of {run.ny} x {run.nx}")
        if 0 in grid.spacing and (run.ny, run.nx) != grid.cells:
            raise InputError(f"{self._path} does not know its spacing, so it holds only on the grid {grid.cells}")

    def _hold(self, run: Any) -> int:
        """The steps of pyqg over which a forcing is held."""
        steps = self._domain.time_step / run.dt if self._domain.time_step else 1
        if not math.isclose(steps, round(steps)):
            raise InputError(
                f"{self._path} has the time step {self._domain.time_step:g}, which is no multiple of pyqg's, {run.dt:g}"
            )
        return round(steps) * self._options.hold

    def _turned(self, values: Array) -> Array:
        """Between the order of pyqg's axes and the model's."""
        return values if self._is_from_data else np.ascontiguousarray(values.swapaxes(-1, -2))

    def _evaluate(self, run: Any, goes_on: bool) -> Array:
        self._check_grid(run)
        inputs = self._turned(np.array([getattr(run, array)[layer] for array, layer in self._sources]))
        if not np.isfinite(inputs).all():
            raise BlowUpError(f"the pyqg model's state holds NaN or infinity at step {run.tc}")
        if (cells := inputs.shape[1:]) not in self._closures:
            grid = self._domain.grid.resized(cells).with_boundary("periodic")
            self._closures[cells] = SnapshotClosure(self._model, self._options, grid, path=self._evaluator)
        if not goes_on:
            self._closures[cells].online.restore(0, 0, {}, {})
        estimate = self._closures[cells].evaluate(inputs[:, None])
        if not np.isfinite(estimate.terms).all():
            raise BlowUpError(f"the closure overflows on the pyqg model's state at step {run.tc}")
        assert estimate.novelty is not None
        self.novelty = self._turned(estimate.novelty[0])
        self.variance = None if estimate.variance is None else self._turned(estimate.variance[self._forcings, 0])
        self._warning.check(estimate.novelty, stacklevel=3)
        return self._turned(estimate.terms[self._forcings, 0])

    def __call__(self, run: Any) -> Array:
        """The forcing (layer, y, x). It is held only from one step of a run to the next."""
        goes_on, hold = self._run() is run and run.tc == self._step + 1, self._hold(run)
        # pyqg has just found its velocities when it calls, and copies the forcing. If the user calls between two
        # steps instead, the velocities lag by less than a held forcing does, and pyqg's next call starts afresh.
        is_stepping = goes_on and run.q_parameterization is self and hold > 1
        if not goes_on or run.tc - self._held_step >= hold:
            if not is_stepping:
                run._invert()
            self._held, self._held_step = self._evaluate(run, goes_on), run.tc
        self._run, self._step = weakref.ref(run), run.tc
        return self._held if is_stepping else self._held.copy()
