"""A `Mixture` as a function of the parameters that descent moves. Arrays are (window, value, site)."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from ..base import Array
from ..model.features import Seen
from ..model.mixture import (
    Filtered,
    Gradient,
    Mixture,
    Pass,
    backward,
    filter_gradient,
    filter_step,
    forward,
    seen_gradient,
)
from .descent import Trainable
from .features import StencilFeatures
from .filter_start import SpectralStart

MEMORY_RATE = 0.007  # the largest step of the basis and of the transfer operator
MANY_SITES = 512  # a window with so many is worth a sparse product of its own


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


@dataclass(frozen=True)
class Parameter:
    """The ``values`` that descent moves, in units in which steps are alike, for one array of a `Mixture`.

    Attributes:
        rate: the largest step.
        decay: the pull toward zero, per unit of step.
        expert_axis: the axis that counts experts, 0 or -1, if descent may take the experts apart.
        matrix: the array is ``values @ matrix`` if experts come first, and else ``origin + matrix @ values``.
            With no matrix, it is the values themselves.
    """

    values: Array
    rate: float
    decay: float = 0.0
    expert_axis: int | None = None
    matrix: Array | None = None
    origin: Array | float = 0.0

    def array(self) -> Array:
        if self.matrix is None:
            return self.values
        if self.expert_axis == 0:
            return self.values @ self.matrix
        return self.origin + self.matrix @ self.values

    def gradient(self, grad_array: Array) -> Array:
        if self.matrix is None:
            return grad_array
        if self.expert_axis == 0:
            return grad_array @ self.matrix.T
        return self.matrix.T @ grad_array


def _on_each_window(matrix: Any, values: Array) -> Array:
    """``matrix @ values``, also for a sparse matrix."""
    if not scipy.sparse.issparse(matrix):
        return matrix @ values
    if values.shape[2] >= MANY_SITES:
        return np.stack([matrix @ window for window in values])
    side_by_side = matrix @ values.swapaxes(0, 1).reshape(values.shape[1], -1)
    return side_by_side.reshape(values.shape[1], len(values), -1).swapaxes(0, 1)


class HeadLearner:
    """A `Learner` for a `Mixture`.

    Args:
        by_name: a parameter for the mixture's keys, its table and, if it has them, its patches.
        samples: the scaled stencils that the keys began at, if there are any.
        memory: the basis and the transfer operator to begin with. They become parameters too.
        fixed: those arguments of the mixture that training leaves alone.
    """

    def __init__(
        self,
        features: StencilFeatures,
        by_name: dict[str, Parameter],
        samples: Array | None = None,
        memory: SpectralStart | None = None,
        **fixed: Any,
    ) -> None:
        dtype = by_name["keys"].values.dtype
        if memory:
            by_name["basis"] = Parameter(memory.basis.astype(dtype), MEMORY_RATE)
            by_name["transfer"] = Parameter(memory.transfer.astype(dtype), MEMORY_RATE)
            fixed["uninformative"] = (memory.basis.sum(axis=0) / np.sqrt(len(memory.basis))).astype(dtype)
        self.features = features
        self.by_name = by_name
        self.samples = samples
        self.parameters = [parameter.values for parameter in by_name.values()]
        self.rates = [parameter.rate for parameter in by_name.values()]
        self.decays = [parameter.decay for parameter in by_name.values()]
        self.expert_axes = [parameter.expert_axis for parameter in by_name.values()]
        self._fixed = fixed
        self._matrix = features.matrix.astype(dtype)
        self.begin(0)

    def begin(self, windows: int) -> None:
        arrays: dict[str, Any] = {name: parameter.array() for name, parameter in self.by_name.items()}
        self.mixture = Mixture(self.features, **self._fixed, **arrays)
        self._sums = {name: np.zeros((windows, *array.shape), array.dtype) for name, array in arrays.items()}
        # What one step hands to the next, and the gradients that it hands back.
        self._scaled: Array | None = None
        self._state: Array | None = None
        self._grad_scaled: Array | float = 0.0
        self._grad_state: Array | None = None

    def _see(self, raw: Array) -> Seen:
        scaled = _on_each_window(self._matrix, raw)
        earlier = scaled if self._scaled is None else self._scaled
        self._scaled = scaled
        return self.features.forward(scaled, earlier)

    def forward(self, raw: Array) -> tuple[Array, Pass]:
        step = forward(self.mixture, self._see(raw), self._state)
        if step.filtered:
            self._state = step.filtered.state.vector
        return step.answers, step

    def add_gradients(self, memo: Pass, gradient: Array) -> Gradient:
        found = backward(self.mixture, memo, gradient, self._grad_state, self._sums)
        self._grad_state = found.earlier
        return found

    def backward(self, memo: Pass, gradient: Array) -> Array:
        grad_seen = seen_gradient(self.mixture, memo, self.add_gradients(memo, gradient))
        grad_scaled, self._grad_scaled = self.features.backward(memo.seen, grad_seen, self._grad_scaled)
        return _on_each_window(self._matrix.T, grad_scaled)

    def observe(self, raw: Array) -> tuple[Array, Filtered]:
        """A step of a warm-up, in which no expert answers."""
        queries = self._see(raw).queries
        filtered = filter_step(self.mixture, self.mixture.keys @ queries, self._state)
        self._state = filtered.state.vector
        return queries, filtered

    def observe_backward(self, memo: tuple[Array, Filtered]) -> None:
        queries, filtered = memo
        grad_exponents, self._grad_state = filter_gradient(self.mixture, filtered, 0.0, self._grad_state, self._sums)
        self._sums["keys"] += grad_exponents @ queries.swapaxes(1, 2)

    def gradients(self) -> list[Array]:
        return [parameter.gradient(self._sums[name]) for name, parameter in self.by_name.items()]

    def memory_arrays(self) -> dict[str, Array]:
        """Those variables of a model file that only a head with memory has."""
        mixture = self.mixture
        found = {"change_matrix": self.features.change_matrix}
        if mixture.transfer is not None and mixture.uninformative is not None:
            found["basis"] = mixture.basis
            found["transfer"] = mixture.transfer[None]
            found["uninformative"] = mixture.uninformative[None]
        return {name: values.astype(float) for name, values in found.items() if values is not None}
