"""A closure from data in NumPy, which is the reference for the compiled evaluator."""

import math
from dataclasses import replace

import numpy as np

from ...base import Array
from ...domain.estimate import Estimate
from ...domain.frame import SymmetryTransform, pieces, with_ghosts
from ...model.novelty import faded_share
from ...parallel.communicator import Communicator
from ...parallel.machine import keep_freed_memory
from ...parallel.partition import inner
from .model import LARGEST_EXPONENT, DataModel
from .settings import ForecastSettings

PIECE_SIDES = {1: 4096, 2: 80, 3: 20}  # by dimension: larger boxes are cut up, so that their stencils stay small


class NumpyEvaluator:
    """See `Evaluator`."""

    def __init__(self, model: DataModel, options: ForecastSettings, comm: Communicator) -> None:
        self.spec, self._options, self._comm = model.spec, options, comm
        keep_freed_memory()
        self._dtype = np.float32 if options.precision == "single" else np.float64
        own = {name: values.astype(self._dtype) for name, values in model.arrays().items()}
        self._model = replace(DataModel.from_arrays(model.spec, own), units=model.units)
        count = len(model.spec.data.inputs)
        self._input_units, self._output_units = model.units[:count], model.units[count:]

    def _measure(self, index: int, scaled: Array, valid: Array | None) -> tuple[Array, Array | float, Array]:
        """One output on a small box, with its variance and the novelty."""
        head, options = self._model.heads[index], self._options
        mean, spread = self._output_units.mean[index], self._output_units.spread[index]
        reading = head.read(scaled, valid, self.spec.ghosts)
        novelty = (head.signs_of_novelty(reading) / self._model.reach[index][:, None]).max(axis=0)
        if options.limiter:
            reading = replace(reading, factor=reading.factor * faded_share(novelty, options.novelty_limit))
        output = mean + spread * head.lay(reading.strengths, reading.shape).astype(float)
        variance: Array | float = 0.0
        if options.uncertainty:
            exponent = np.minimum(self._model.variance[index] @ head.variance_terms(reading), LARGEST_EXPONENT)
            variance = spread**2 * np.exp(head.at_cells(exponent, reading.shape), dtype=float)
        return output, variance, head.at_cells(novelty, reading.shape)

    def _in_view(self, view: SymmetryTransform, padded: Array, valid: Array) -> tuple[Array, Array, Array]:
        ndim, ghosts = self.spec.frame.ndim, self.spec.ghosts
        scaled, valid = self._input_units.remove(view.see(padded, view.inputs), self._dtype), view.move(valid)
        shape, side = inner(valid, ndim, ghosts).shape, PIECE_SIDES[ndim]
        outputs, variance, novelty = np.empty((3, len(self._model.heads), *shape))
        times = max(1, side**ndim // math.prod(min(n, side) for n in shape[1:]))
        for box in pieces(shape, (times, *[side] * ndim)):
            around = with_ghosts(box, ghosts)
            own_valid = None if valid[around].all() else valid[around]
            for i in range(len(outputs)):
                outputs[i][box], variance[i][box], novelty[i][box] = self._measure(i, scaled[(..., *around)], own_valid)
        back = view.inverse
        return back.see(outputs, back.outputs), back.see(variance, abs(back.outputs)), back.move(novelty.max(axis=0))

    def __call__(self, padded: Array, valid: Array) -> Estimate:
        data, views = self.spec.data, self.spec.views
        wet = inner(valid, self.spec.frame.ndim, self.spec.ghosts)
        outputs, variance = np.zeros((2, len(data.outputs), *wet.shape))
        novelty, share = np.zeros(wet.shape), wet / len(views)
        for view in views if wet.size else ():
            own_outputs, own_variance, own_novelty = self._in_view(view, padded, valid)
            outputs += own_outputs * share
            variance += own_variance * share
            np.maximum(novelty, own_novelty * wet, out=novelty)
        if centred := [data.outputs.index(name) for name in dict.fromkeys(data.centred)]:
            space = tuple(range(2, outputs.ndim))
            sums = self._comm.sum(np.concatenate([outputs[centred], wet[None]]).sum(axis=space, keepdims=True))
            outputs[centred] -= sums[:-1] / np.maximum(sums[-1], 1) * wet
        return Estimate(outputs, variance if self._options.uncertainty else None, novelty)
