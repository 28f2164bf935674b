"""From the exponents of an effect to weights that sum to one."""

import numpy as np

from ..base import Array

LOWEST_EXPONENT = -30.0  # lower ones lead to subnormal numbers, which are slow


def softmax_in_place(exponents: Array, axis: int) -> None:
    exponents -= exponents.max(axis=axis, keepdims=True)
    np.exp(np.maximum(exponents, LOWEST_EXPONENT, out=exponents), out=exponents)
    exponents *= 1 / exponents.sum(axis=axis, keepdims=True)
