"""A trained closure from data: from inputs with their ghost cells to outputs."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base import Array
from ...grid.estimate import Estimate
from ...grid.frame import View, inner, pad, pieces, with_ghosts
from ...parallel.machine import keep_freed_memory
from ...parallel.team import Team
from ..novelty import faded_share
from .head import Head
from .settings import DataRecipe, ForecastSettings

PIECE_SIDES = {1: 4096, 2: 80, 3: 20}  # by dimension: larger boxes are cut up, so that their stencils stay small
HEAD_ARRAYS = ("size_weights", "keys", "table", "patches")
LARGEST_EXPONENT = 60.0  # of a scaled variance, within single precision


@dataclass(frozen=True)
class Units:
    """Heads work on (value - mean) / spread, per variable."""

    mean: Array
    spread: Array

    def __getitem__(self, part: slice) -> "Units":
        return Units(self.mean[part], self.spread[part])

    def remove(self, values: Array, dtype: Any) -> Array:
        column = (-1, *[1] * (values.ndim - 1))
        return ((values - self.mean.reshape(column)) / self.spread.reshape(column)).astype(dtype, order="C")


@dataclass(frozen=True)
class DataModel:
    """Per output: a head, the ``reach`` of each of its signs of novelty, and the ``variance`` coefficients."""

    recipe: DataRecipe
    units: Units  # of the inputs, and then of the outputs
    heads: list[Head]
    reach: list[Array]
    variance: list[Array]

    def arrays(self) -> dict[str, Array]:
        """By their names in a file."""
        found = {"mean": self.units.mean, "spread": self.units.spread}
        for i, head in enumerate(self.heads):
            found |= {f"{name}_{i}": getattr(head, name) for name in HEAD_ARRAYS}
            found |= {f"reach_{i}": self.reach[i], f"variance_{i}": self.variance[i]}
        return found

    @classmethod
    def from_arrays(cls, recipe: DataRecipe, arrays: dict[str, Array]) -> "DataModel":
        outputs = range(len(recipe.sights))
        heads = [Head(recipe.sights[i], recipe.growth, *(arrays[f"{n}_{i}"] for n in HEAD_ARRAYS)) for i in outputs]
        reach, variance = ([arrays[f"{name}_{i}"] for i in outputs] for name in ("reach", "variance"))
        return cls(recipe, Units(arrays["mean"], arrays["spread"]), heads, reach, variance)


class Evaluator:
    """A model with its forecast settings. It keeps no state, and talks to no other rank."""

    def __init__(self, model: DataModel, options: ForecastSettings) -> None:
        self.recipe, self._options = model.recipe, options
        keep_freed_memory()
        self._dtype = np.float32 if options.precision == "single" else np.float64
        own = {name: values.astype(self._dtype) for name, values in model.arrays().items()}
        self._model = replace(DataModel.from_arrays(model.recipe, own), units=model.units)
        count = len(model.recipe.data.inputs)
        self._input_units, self._output_units = model.units[:count], model.units[count:]

    def _measure(self, index: int, scaled: Array, valid: Array | None) -> tuple[Array, Array | float, Array]:
        """One output on a small box, with its variance and the novelty."""
        head, options = self._model.heads[index], self._options
        mean, spread = self._output_units.mean[index], self._output_units.spread[index]
        reading = head.read(scaled, valid, self.recipe.ghosts)
        novelty = (head.signs_of_novelty(reading) / self._model.reach[index][:, None]).max(axis=0)
        if options.limiter:
            reading = replace(reading, factor=reading.factor * faded_share(novelty, options.novelty_limit))
        output = mean + spread * head.lay(reading.strengths, reading.shape).astype(float)
        variance: Array | float = 0.0
        if options.uncertainty:
            exponent = np.minimum(self._model.variance[index] @ head.variance_terms(reading), LARGEST_EXPONENT)
            variance = spread**2 * np.exp(head.at_cells(exponent, reading.shape), dtype=float)
        return output, variance, head.at_cells(novelty, reading.shape)

    def _in_view(self, view: View, padded: Array, valid: Array) -> tuple[Array, Array, Array]:
        ndim, ghosts = self.recipe.frame.ndim, self.recipe.ghosts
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

    def __call__(self, padded: Array, valid: Array, team: Team | None = None) -> Estimate:
        """The mean over the views, for inputs (input, time, *padded) and which cells are valid, (time, *padded).

        All results are zero on the other cells. With a ``team``, whose boxes make up the domain, it is collective.
        """
        data, views = self.recipe.data, self.recipe.views
        wet = inner(valid, self.recipe.frame.ndim, self.recipe.ghosts)
        outputs, variance = np.zeros((2, len(data.outputs), *wet.shape))
        novelty, share = np.zeros(wet.shape), wet / len(views)
        for view in views if wet.size else ():
            own_outputs, own_variance, own_novelty = self._in_view(view, padded, valid)
            outputs += own_outputs * share
            variance += own_variance * share
            np.maximum(novelty, own_novelty * wet, out=novelty)
        if centred := [data.outputs.index(name) for name in dict.fromkeys(data.centred)]:
            space = tuple(range(2, outputs.ndim))
            sums = (team or Team()).sum(np.concatenate([outputs[centred], wet[None]]).sum(axis=space, keepdims=True))
            outputs[centred] -= sums[:-1] / np.maximum(sums[-1], 1) * wet
        return Estimate(outputs, variance if self._options.uncertainty else None, novelty)

    def on_snapshots(self, inputs: Array, valid: Array, periodic: tuple[bool, ...]) -> Estimate:
        """For whole snapshots, (input, time, *cells)."""
        return self(*pad(inputs, valid, periodic, self.recipe.ghosts))
