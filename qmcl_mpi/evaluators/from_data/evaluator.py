"""From inputs with their ghost cells to the outputs of a closure from data, in C if that can be had."""

from collections.abc import Sequence

import numpy as np

from ...base import Array
from ...domain.estimate import Estimate
from ...domain.frame import pad, pad_into
from ...native.binding import NativeClosure, NativeModel
from ...native.library import NUMPY, chosen_path
from ...parallel.communicator import Communicator
from ...parallel.partition import inner
from .model import DataModel
from .reference import NumpyEvaluator
from .settings import ForecastSettings
from .weights import weights_of


class CompiledEvaluator:
    """See `Evaluator`. It keeps the arrays for the last shape that it has met."""

    def __init__(self, model: DataModel, options: ForecastSettings, comm: Communicator, path: str) -> None:
        self._spec, self._options, self._comm, self._path = model.spec, options, comm, path
        self._model = NativeModel(weights_of(model, options))
        self._made_for: object = None

    def _make_room(self, times: int, cells: Sequence[int], periods: Sequence[int] = ()) -> None:
        if self._made_for == (times, cells, periods):
            return
        data, box = self._spec.data, tuple(slice(0, n) for n in cells)
        shape = (times, *(n + 2 * self._spec.ghosts for n in cells))
        self._native = native = NativeClosure(self._model, self._path, box, range(times), periods, self._comm.sum)
        self._padded, self._valid = native.array("padded", len(data.inputs), *shape), native.array("valid", *shape)
        self._results = native.array("terms", 3 * len(data.outputs) + 1, times, *cells)
        self._made_for = times, cells, periods

    def __call__(self, padded: Array, valid: Array) -> Estimate:
        times, *cells = inner(valid, self._spec.frame.ndim, self._spec.ghosts).shape
        self._make_room(times, cells)
        self._padded[...], self._valid[...] = padded, valid
        return self._measure()

    def on_snapshots(self, inputs: Array, valid: Array, periodic: tuple[bool, ...]) -> Estimate:
        times, *cells = valid.shape
        self._make_room(times, cells, [n * wraps for n, wraps in zip(cells, periodic, strict=True)])
        pad_into((self._padded, self._valid), inputs, valid, periodic, self._spec.ghosts)
        return self._measure()

    def _measure(self) -> Estimate:
        self._native.measure()
        terms, variance, _ = np.split(self._results[:-1], 3)
        return Estimate(terms.copy(), variance.copy() if self._options.uncertainty else None, self._results[-1].copy())


class Evaluator:
    """A model with its forecast settings. With a ``comm``, whose boxes make up the domain, all is collective.

    ``path`` is "numpy", or the instructions of the compiled evaluator; by default, the user's choice.
    """

    def __init__(
        self, model: DataModel, options: ForecastSettings, comm: Communicator | None = None, path: str | None = None
    ) -> None:
        self.spec, comm = model.spec, comm or Communicator()
        with comm.agreement():
            self.path = path or chosen_path()
        self._evaluate: NumpyEvaluator | CompiledEvaluator
        if comm.max(int(self.path == NUMPY)):  # the two take their means in different ways
            self.path, self._evaluate = NUMPY, NumpyEvaluator(model, options, comm)
        else:
            self._evaluate = CompiledEvaluator(model, options, comm, self.path)

    def __call__(self, padded: Array, valid: Array) -> Estimate:
        """The mean over the views, for inputs (input, time, *padded) and which cells are valid, (time, *padded).

        All results are zero on the other cells.
        """
        return self._evaluate(padded, valid)

    def on_snapshots(self, inputs: Array, valid: Array, periodic: tuple[bool, ...]) -> Estimate:
        """For whole snapshots, (input, time, *cells)."""
        if isinstance(self._evaluate, CompiledEvaluator):
            return self._evaluate.on_snapshots(inputs, valid, periodic)
        return self._evaluate(*pad(inputs, valid, periodic, self.spec.ghosts))
