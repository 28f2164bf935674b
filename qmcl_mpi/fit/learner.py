"""A head as a function of its parameters, with the gradient: features, weights and experts.

This is what the evaluators compute. Arrays are (window, value, site), and no operation mixes windows.
"""

from typing import Any, Protocol

import numpy as np

from ..base import Array
from ..kernels.softmax import group_softmax_in_place
from .descent import Trainable
from .experts import ExpertWeights, Measured, RankOneWeights
from .features import RecurrentFeatures
from .filter import Filter


class Learner(Trainable, Protocol):
    """A function from raw stencils to answers.

    It may remember: after `begin`, steps come in order, and then go back in reverse.
    """

    def begin(self, windows: int) -> None:
        """Take up the present parameters, forget the past, and zero the gradients."""

    def forward(self, raw: Array) -> tuple[Array, Any]:
        """The answers, and what `backward` will need."""

    def add_gradients(self, memo: Any, gradient: Array) -> object:
        """From the ``gradient`` of the answers, add to those of the parameters."""

    def backward(self, memo: Any, gradient: Array) -> Array:
        """The same, and return the gradient of the raw stencils."""

    def gradients(self) -> list[Array]:
        """Per parameter, with a leading axis of windows."""


class HeadLearner:
    """A `Learner` with the weights softmax(keys @ query) in each group, or else those of its ``memory``.

    Its parameters are the ``keys``, those of the experts and those of the memory. With ``to_keys``, the keys that are
    applied are ``keys @ to_keys``. ``samples`` are the scaled stencils that the keys began at, if there are any.
    """

    def __init__(
        self,
        features: RecurrentFeatures,
        keys: Array,
        experts: ExpertWeights | RankOneWeights,
        memory: Filter | None,
        rates: list[float],
        decays: list[float],
        to_keys: Array | None = None,
        samples: Array | None = None,
    ) -> None:
        self.features, self.experts, self.memory, self.samples = features, experts, memory, samples
        self.parameters = [keys, *experts.parameters, *(memory.parameters if memory else ())]
        self.expert_axes: list[int | None] = [0, *experts.axes, *(None for _ in (memory.parameters if memory else ()))]
        self.rates, self.decays, self._to_keys = rates, decays, to_keys
        self.begin(0)

    def begin(self, windows: int) -> None:
        self.keys = self.parameters[0] if self._to_keys is None else self.parameters[0] @ self._to_keys
        self.grad_keys = np.zeros((windows, *self.keys.shape), self.keys.dtype)
        self.features.begin()
        self.experts.begin(windows)
        if self.memory:
            self.memory.begin(windows)

    def forward(self, raw: Array) -> tuple[Array, tuple[Any, Measured]]:
        seen, filtered = self.features.forward(raw), None
        weights = self.keys @ seen.queries
        if self.memory:
            filtered = self.memory.step(weights)
            weights = np.square(filtered.posterior)
        else:
            group_softmax_in_place(weights, self.experts.groups)
        measured = self.experts.measure(weights, seen)
        return measured.answers, (filtered, measured)

    def add_gradients(self, memo: tuple[Any, Measured], gradient: Array) -> Array:
        """Of the parameters alone; returns the gradient of the exponents."""
        filtered, measured = memo
        grad_weights = self.experts.backward(measured, gradient)
        if self.memory:
            grad_exponents = self.memory.step_backward(filtered, grad_weights)
        else:
            grad_exponents = np.multiply(grad_weights, measured.weights, out=grad_weights)
        self.grad_keys += grad_exponents @ measured.seen.queries.swapaxes(1, 2)
        return grad_exponents

    def backward(self, memo: tuple[Any, Measured], gradient: Array) -> Array:
        grad_queries, measured = self.keys.T @ self.add_gradients(memo, gradient), memo[1]
        return self.features.backward(measured.seen, self.experts.seen_gradient(measured, gradient, grad_queries))

    def observe(self, raw: Array) -> tuple[Array, Any]:
        """A step of a warm-up, in which nothing is measured."""
        assert self.memory
        queries = self.features.forward(raw).queries
        return queries, self.memory.step(self.keys @ queries)

    def observe_backward(self, memo: tuple[Array, Any]) -> None:
        assert self.memory
        self.grad_keys += self.memory.step_backward(memo[1], None) @ memo[0].swapaxes(1, 2)

    def gradients(self) -> list[Array]:
        grad_keys = self.grad_keys if self._to_keys is None else self.grad_keys @ self._to_keys.T
        return [grad_keys, *self.experts.gradients(), *(self.memory.gradients() if self.memory else ())]

    def memory_arrays(self) -> dict[str, Array]:
        """Those variables of a model file that only a head with memory has."""
        found = self.memory.arrays() if self.memory else {}
        if len(self.features.to_change):
            found["change_matrix"] = self.features.to_change.T.astype(float)
        return found
