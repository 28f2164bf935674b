"""What the error of a state costs. Arrays are normalised, and (window, field, cell)."""

from typing import Generic

import numpy as np

from ..base import Array
from ..data.steps import AnySteps
from ..domain.domain import Domain


class StateLoss(Generic[AnySteps]):
    """The plain sum of squares. A subclass may weigh its parts."""

    def __init__(self, domain: Domain | None = None) -> None:
        """The static fields of a ``domain`` do not count."""
        self._is_measured = None
        if domain and domain.static:
            self._is_measured = np.isin(domain.fields, domain.static, invert=True)[:, None]

    def __call__(self, error: Array, truth: AnySteps, step: int) -> tuple[Array, Array]:
        """Of the error after that step: each window's cost, and half of its gradient."""
        counted = error if self._is_measured is None else error * self._is_measured
        return np.square(counted, dtype=float).reshape(len(error), -1).sum(axis=1), counted

    def coloured(self, noise: Array) -> Array:
        """From white noise, one that costs as much in every wave."""
        return noise

    def weighed(self, change: Array) -> Array:
        """Half the gradient of its square, in which each wave counts as it does in an error."""
        return change
