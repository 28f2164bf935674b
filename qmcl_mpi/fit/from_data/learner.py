"""The heads of a closure from data as functions of their parameters, with the gradient."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...base import Array
from ...evaluators.from_data.head import Head, Reading
from ...evaluators.from_data.settings import DataRecipe
from ...evaluators.from_data.sight import windows
from .outlook import Outlook

# Parameters have entries of size 1 at the start, and these are their largest steps.
KEY_RATE, TABLE_RATE, PATCH_RATE = 0.3, 0.3, 0.1
FIRST_SHARPNESS, FIRST_PATCHES = 0.5, 0.1
START = 30  # the key of this random stream


class _Basis:
    """Linear maps from one head's parameters to its arrays."""

    def __init__(self, spec: DataRecipe, output: int, outlook: Outlook, dtype: Any) -> None:
        self.sight, self.size_weights = spec.sights[output], outlook.size_weights.astype(dtype)
        whitening = outlook.whitening(spec.conditioning.whitening)
        self.of_queries = (whitening / math.sqrt(len(whitening))).astype(dtype)
        cells = spec.measurement.patch**spec.frame.ndim
        patterns = np.eye(cells) - spec.conserves(spec.data.outputs[output]) / cells
        self.of_patches = (patterns * math.sqrt(spec.conditioning.samples / cells)).astype(dtype)


class Learner:
    """Three parameters for each output: its keys and its table, both on the whitened query, and its patches."""

    def __init__(self, spec: DataRecipe, outlooks: Sequence[Outlook], seed: int, dtype: Any = np.float32) -> None:
        self._growth = spec.growth
        self._bases = [_Basis(spec, output, outlook, dtype) for output, outlook in enumerate(outlooks)]
        random, samples = np.random.default_rng([seed, START]), spec.conditioning.samples
        self.parameters: list[Array] = []
        for basis in self._bases:
            keys, table = random.standard_normal((2, samples, len(basis.of_queries)))
            patches = random.standard_normal((len(basis.of_patches), samples))
            self.parameters += [part.astype(dtype) for part in (FIRST_SHARPNESS * keys, table, FIRST_PATCHES * patches)]
        self.rates = [KEY_RATE, TABLE_RATE, PATCH_RATE] * len(outlooks)
        self.decays = [spec.measurement.regularisation] * len(self.parameters)

    def heads(self) -> list[Head]:
        found = []
        for output, basis in enumerate(self._bases):
            keys, table, patches = self.parameters[3 * output : 3 * output + 3]
            arrays = keys @ basis.of_queries, table @ basis.of_queries, basis.of_patches @ patches
            found.append(Head(basis.sight, self._growth, basis.size_weights, *arrays))
        return found

    def gradients(self, output: int, head: Head, reading: Reading, strengths: Array, by_output: Array) -> list[Array]:
        """Of one head's three parameters, from the gradient with respect to its output, (time, *cells)."""
        basis, widths = self._bases[output], head.patch_widths
        around = np.pad(by_output, [(0, 0), *((width - 1, width - 1) for width in widths)])
        # A site's patch cell o lands on the cell o before it, so the windows are read backwards.
        by_laid = np.flip(windows(around, widths, widths[0] // 2), tuple(range(len(widths))))
        by_laid = by_laid.reshape(len(head.patches), -1)
        by_strengths = head.patches.T @ by_laid
        by_products = np.empty((2, *strengths.shape), strengths.dtype)
        by_exponents, by_answers = by_products
        np.multiply(by_strengths, reading.weights, out=by_answers)
        by_answers *= reading.factor
        # Through the softmax: what each weight gives, less its share of what all give.
        np.multiply(by_strengths, strengths, out=by_exponents)
        by_exponents -= reading.weights * by_exponents.sum(axis=0)
        by_rows = by_products.reshape(2 * len(strengths), -1) @ reading.queries.T
        by_keys, by_table = np.split(by_rows @ basis.of_queries.T, 2)
        return [by_keys, by_table, basis.of_patches.T @ (by_laid @ strengths.T)]
