"""Adam in the eigenbasis of each axis's gradient covariance: SOAP (Vyas and others, arXiv:2409.11321).

The rotation takes out the correlations among keys and among features, which slow plain Adam. It costs one small
eigenproblem per axis of an array, never one of the array's own size.
"""

import numpy as np

from ..base import Array

MOMENTUM = 0.9
MEMORY = 0.95  # of the second moments
TURN_EVERY = 20  # steps between eigenproblems, after the first few
LONGEST_AXIS = 512  # a longer axis is not rotated
FLOOR = 1e-3  # of the mean second moment's root: directions below it hold only round-off


def _along(values: Array, matrix: Array, axis: int) -> Array:
    """Multiply one axis of ``values`` by ``matrix``, from the right."""
    return (values.swapaxes(axis, -1) @ matrix).swapaxes(axis, -1)


class Soap:
    """Turns the gradients of one array into steps whose entries, once rotated, are at most 1."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._axes = [axis for axis, length in enumerate(shape) if 1 < length <= LONGEST_AXIS]
        # All that a checkpoint must hold.
        self.state = {"first": np.zeros(shape, np.float32), "second": np.zeros(shape, np.float32)}
        for axis in self._axes:
            self.state[f"covariance{axis}"] = np.zeros((shape[axis], shape[axis]), np.float32)
            self.state[f"basis{axis}"] = np.eye(shape[axis], dtype=np.float32)

    def _rotated(self, values: Array, back: bool = False) -> Array:
        for axis in self._axes:
            basis = self.state[f"basis{axis}"]
            values = _along(values, basis.T if back else basis, axis)
        return values

    def _turn(self) -> None:
        for axis in self._axes:
            basis = np.linalg.eigh(self.state[f"covariance{axis}"].astype(float))[1].astype(np.float32, order="C")
            overlap = (self.state[f"basis{axis}"].T @ basis) ** 2
            self.state["second"][...] = _along(self.state["second"], overlap, axis)
            self.state[f"basis{axis}"][...] = basis

    def step(self, gradient: Array, count: int) -> Array:
        """``count`` is the number of earlier steps."""
        state = self.state
        for axis in self._axes:
            rows = gradient.swapaxes(0, axis).reshape(gradient.shape[axis], -1)
            state[f"covariance{axis}"] *= MEMORY
            state[f"covariance{axis}"] += rows @ rows.T
        if count < 4 or count % TURN_EVERY == 0:
            self._turn()
        state["first"] += (1 - MOMENTUM) * (gradient - state["first"])
        state["second"] += (1 - MEMORY) * (self._rotated(gradient) ** 2 - state["second"])
        mean = self._rotated(state["first"]) / (1 - MOMENTUM ** (count + 1))
        size = np.sqrt(state["second"] / (1 - MEMORY ** (count + 1)))
        size += FLOOR * size.mean() + 1e-20
        return self._rotated(np.clip(mean / size, -1, 1), back=True)
