"""A head with patches on some tiles: from their inputs to its tendency in their cells, and back."""

from collections.abc import Sequence

import numpy as np

from ..base import Array
from ..data.tiles import Example
from ..domain.stencil import Stencil, all_boxes
from ..parallel.partition import inner
from .learner import HeadLearner


def _moved(values: Array, corners: Array, shape: Sequence[int]) -> Array:
    """(plane, time, *shape): from each plane of (plane, time, *cells), the box at its own corner."""
    return all_boxes(values, shape)[(np.arange(len(values)), slice(None), *corners.T)]


class _Scatter:
    """The linear map from one example's answers (answer, time, *sites) to a normalised tendency (time, *cells)."""

    def __init__(self, stencil: Stencil, example: Example) -> None:
        domain, ndim, view, valid = stencil.domain, stencil.domain.grid.ndim, example.view, example.valid
        self._reach, self._origins = stencil.patch_reach, stencil.origins[view]
        self._sites = [n + 2 * self._reach for n in example.counted.shape[1:]]
        self._on_sites = None if valid is None else inner(valid, ndim, example.ghosts - self._reach)
        self._axes = [
            int(target) // len(domain.outputs) if domain.form == "flux" else None for target in stencil.targets[view]
        ]
        self._factors: list[Array | float] = []  # per observable
        is_open = None if valid is None else domain.valid_terms(valid, 0)
        for axis, share, target in zip(self._axes, stencil.shares[view], stencil.targets[view], strict=True):
            factor: Array | float = float(np.sign(share))
            if axis is not None:
                factor *= domain.term_length / (domain.grid.spacing[axis] or 1.0)
            if is_open is not None:
                counts = (n + (other == axis) for other, n in enumerate(example.counted.shape[1:]))
                places = (slice(example.ghosts, example.ghosts + count) for count in counts)
                factor = np.float32(factor) * is_open[(target, ..., *places)]
            self._factors.append(factor)

    def __call__(self, answers: Array) -> Array:
        answers, parts = answers if self._on_sites is None else answers * self._on_sites, []
        for own, origins, axis, factor in zip(
            np.split(answers, len(self._axes)), self._origins, self._axes, self._factors, strict=True
        ):
            places = [n - 2 * self._reach + (other == axis) for other, n in enumerate(self._sites)]
            total = _moved(own, origins + self._reach, places).sum(axis=0) * factor
            parts.append(total if axis is None else -np.diff(total, axis=1 + axis))
        return sum(parts[1:], parts[0])

    def transposed(self, gradient: Array) -> Array:
        parts, margin = [], 2 * self._reach
        for origins, axis, factor in zip(self._origins, self._axes, self._factors, strict=True):
            zero = gradient.dtype.type(0)
            on_places = gradient if axis is None else np.diff(gradient, axis=1 + axis, prepend=zero, append=zero)
            around = np.pad(on_places * factor, [(0, 0), *[(margin, margin)] * len(self._sites)])
            parts.append(
                _moved(np.broadcast_to(around, (len(origins), *around.shape)), self._reach - origins, self._sites)
            )
        found = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return found if self._on_sites is None else found * self._on_sites


class TilePass:
    """``outputs`` holds each example's tendency. A head with memory takes the times in turn."""

    def __init__(self, head: HeadLearner, examples: Sequence[Example]) -> None:
        self._head, self._stencil = head, head.features.features.stencil
        raw = np.array([example.stencils(self._stencil, self._stencil.patch_reach) for example in examples])
        self._sites, self._scatters = raw.shape[2:], [_Scatter(self._stencil, example) for example in examples]
        head.begin(len(examples))
        answers, self._memos = zip(*map(head.forward, self._by_step(raw)), strict=True)
        self.outputs = [scatter(own) for scatter, own in zip(self._scatters, self._joined(answers), strict=True)]

    def _by_step(self, values: Array) -> list[Array]:
        """(window, value, time, *sites) as (window, value, site) for each call of the head."""
        steps = values.reshape(*values.shape[:2], values.shape[2] if self._head.memory else 1, -1)
        return list(np.ascontiguousarray(np.moveaxis(steps, 2, 0)))

    def _joined(self, steps: Sequence[Array]) -> Array:
        whole = np.stack(steps, axis=2) if len(steps) > 1 else steps[0]
        return whole.reshape(*whole.shape[:2], *self._sites)

    def backward(self, grad_outputs: Sequence[Array]) -> list[Array]:
        """The gradients of the head's parameters, each with a leading axis of examples."""
        grad_answers = np.array(
            [scatter.transposed(own) for scatter, own in zip(self._scatters, grad_outputs, strict=True)]
        )
        for memo, gradient in reversed(list(zip(self._memos, self._by_step(grad_answers), strict=True))):
            self._head.add_gradients(memo, gradient)
        return self._head.gradients()

    def at_cells(self, counted: Array) -> tuple[Array, ...]:
        """For a single example: the weights, the queries and the size, each (counted cell, value)."""
        steps = [(measured.weights, measured.seen.queries, measured.seen.size) for _, measured in self._memos]
        joined = (self._joined(own)[0] for own in zip(*steps, strict=True))
        return tuple(inner(values, counted.ndim - 1, self._stencil.patch_reach)[:, counted].T for values in joined)
