"""From the exponents of an effect to weights that sum to one."""

import numpy as np

from ..base import Array

LOWEST_EXPONENT = -30.0  # lower ones lead to subnormal numbers, which are slow


def softmax_in_place(exponents: Array, axis: int, total: float = 1.0) -> None:
    exponents -= exponents.max(axis=axis, keepdims=True)
    np.exp(np.maximum(exponents, LOWEST_EXPONENT, out=exponents), out=exponents)
    exponents *= total / exponents.sum(axis=axis, keepdims=True)


def by_group(values: Array, groups: int) -> Array:
    """A view with axis 1 split into groups and their members."""
    return values.reshape(len(values), groups, values.shape[1] // groups, *values.shape[2:])


def group_softmax_in_place(exponents: Array, groups: int) -> None:
    """Along axis 1 of a contiguous array. Each group gets the same share of the weight."""
    softmax_in_place(by_group(exponents, groups), axis=2, total=1 / groups)
