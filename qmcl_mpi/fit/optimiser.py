"""Adam in the eigenbasis of each axis's gradient covariance: SOAP (Vyas and others, arXiv:2409.11321).

The rotation takes out the correlations among keys and among features, which slow plain Adam. It costs one small
eigenproblem per axis of an array, never one of the array's own size.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..base import Array
from ..parallel.communicator import Communicator
from ..parallel.ledger import ledger
from ..parallel.partition import Box, deal, share

MOMENTUM = 0.9
MEMORY = 0.95  # of the second moments
TURN_EVERY = 20  # steps between eigenproblems, after the first few
LONGEST_AXIS = 512  # a longer axis is not rotated
MOST_UNCUT, IN_A_PIECE = 128, 64  # experts that are rotated together, in a small model and in a large one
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
        ledger["flops"] += 8 * gradient.size * sum(gradient.shape[axis] for axis in self._axes)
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
        size += FLOOR * size.sum() / size.size + 1e-20
        return self._rotated(mean / np.maximum(size, abs(mean)), back=True)


def _piece_count(experts: int) -> int:
    return 1 if experts <= MOST_UNCUT else math.ceil(experts / IN_A_PIECE)


def _by_experts(shape: tuple[int, ...], axis: int | None) -> list[Box]:
    if axis is None:
        return [()]
    count = _piece_count(shape[axis])
    return [(*[slice(None)] * (axis % len(shape)), share(shape[axis], count, i)) for i in range(count)]


class Optimiser:
    """`Soap` on pieces of some arrays, which the ranks share out. Methods are collective.

    An array is cut along its axis of experts, so that a larger model makes more pieces, and no larger ones.
    """

    def __init__(self, comm: Communicator, parameters: Sequence[Array], expert_axes: Sequence[int | None]) -> None:
        self._comm, self._shapes = comm, [values.shape for values in parameters]
        self._ends = np.cumsum([0, *(values.size for values in parameters)]).tolist()
        self._pieces = [(i, box) for i, axis in enumerate(expert_axes) for box in _by_experts(self._shapes[i], axis)]
        pieces = [parameters[i][box] for i, box in self._pieces]
        self._optimisers = [Soap(piece.shape) for piece in pieces]
        busy = min(comm.size, len(pieces))
        owners = deal([piece.size * sum(piece.shape) for piece in pieces], busy, busy)
        self._own = owners.items[comm.rank] if comm.rank < busy else ()

    def _arrays_in(self, flat: Array) -> list[Array]:
        return [flat[self._ends[i] : self._ends[i + 1]].reshape(shape) for i, shape in enumerate(self._shapes)]

    def steps(self, gradient: Array, count: int) -> list[Array]:
        """One for each array, from the flat gradient of all. Unlike processors then agree on them, too."""
        flat = np.zeros_like(gradient)
        gradients, steps = self._arrays_in(gradient), self._arrays_in(flat)
        for number in self._own:
            i, box = self._pieces[number]
            steps[i][box] = self._optimisers[number].step(gradients[i][box], count)
        self._comm.sum(flat)
        return steps

    def state(self) -> dict[str, Array]:
        """A copy of all that a checkpoint must hold, on every rank."""
        return {
            f"{name}_of_{number}": self._comm.sum(values.copy() if number in self._own else np.zeros_like(values))
            for number, optimiser in enumerate(self._optimisers)
            for name, values in optimiser.state.items()
        }

    def restore(self, state: dict[str, Array]) -> None:
        for number, optimiser in enumerate(self._optimisers):
            for name, values in optimiser.state.items():
                values[...] = state[f"{name}_of_{number}"].reshape(values.shape)
