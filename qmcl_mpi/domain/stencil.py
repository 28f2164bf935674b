"""Stencils as seen from every symmetric point of view.

A *view* looks at one closure site (a cell, or one of its lower faces) through one symmetry. The closure
learns from all views alike and averages their answers, which makes it exactly equivariant.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import Array
from ..errors import InputError
from .domain import Domain


def _offsets(widths: Sequence[int], ndim: int) -> Array:
    """An odd width is centred on the cell, an even one on its lower face."""
    if len(widths) == 1:
        widths = [widths[0], *[widths[0] - 1 + widths[0] % 2] * (ndim - 1)]
    if len(widths) != ndim:
        raise InputError(f"a stencil of {len(widths)} widths does not fit {ndim} space dimension(s)")
    return np.array(list(itertools.product(*(range(-(w // 2), w - w // 2) for w in widths))))


class Stencil:
    """Maps padded states to features, and closure terms to observables and back.

    Attributes: ``views`` per cell, ``cells`` in the stencil, ``size`` of a feature vector, ``reach`` of
    the halo, ``ghosts`` that a box needs to do without any exchange, and ``field`` of each feature (-1 for
    the tag that tells unlike axes apart, which ``tags`` gives per view).
    """

    def __init__(self, domain: Domain, widths: Sequence[int], symmetric: bool) -> None:
        ndim, count, is_flux = domain.grid.ndim, len(domain.fields), domain.form == "flux"
        base = _offsets(widths, ndim)
        swap = domain.swap if symmetric else ()
        mirrors = domain.reflections if symmetric else ()
        flips = [axes for n in range(len(mirrors) + 1) for axes in itertools.combinations(mirrors, n)]
        frames = range(ndim) if is_flux else range(2 if swap else 1)
        fields, offsets, signs, reading, tags = [], [], [], [], []
        for frame, flipped in itertools.product(frames, flips):
            order = np.arange(ndim)
            order[[0, frame]] = frame, 0
            field = np.array(swap if frame and swap else range(count))
            offset, sign, direction = base[:, order], np.ones(count), 1
            for axis in flipped:
                about_face = is_flux and axis == frame
                offset[:, axis] = -offset[:, axis] - about_face
                sign = sign * np.array(domain.parity[axis])[field]
                direction *= -1 if about_face else 1
            fields.append(np.repeat(field, len(base)))
            offsets.append(np.tile(offset, (count, 1)))
            signs.append(np.repeat(sign, len(base)))
            rows = np.zeros((count, len(domain.terms)))
            rows[np.arange(count), field + (frame * count if is_flux else 0)] = direction * sign
            reading.append(rows)
            tags.append(float(frame))
        self._fields, self._offsets, self._signs = np.array(fields), np.array(offsets), np.array(signs)
        self.tags = np.array(tags) if len(frames) > 1 and not swap else None
        self._reading = np.concatenate(reading)  # (view × observable, term)
        self._averaging = self._reading / abs(self._reading).sum(axis=0)
        self._first = self._reading * (np.cumsum(abs(self._reading), axis=0) == 1)
        # Per stencil cell, its share in the value at the site: the mean of the nearest cells.
        distance = abs(base + 0.5 * is_flux * np.eye(1, ndim)).sum(axis=1)
        self.centre = (distance == distance.min()) / np.sum(distance == distance.min())
        self._index: tuple[tuple[int, ...], Array] = ((), np.zeros(0, int))
        self.views, self.cells, self.observables = len(fields), len(base), count
        self.field = np.array([*self._fields[0], *([] if self.tags is None else [-1])])
        self.size = len(self.field)
        self.reach = max(1, int(abs(self._offsets).max()))
        # The last face of a box belongs to the first ghost cell, and looks on from there.
        ahead = max(int(offset[:, int(frame)].max()) for offset, frame in zip(offsets, tags, strict=True))
        self.ghosts = max(self.reach, 1 + ahead) if is_flux else self.reach

    def _positions(self, shape: tuple[int, ...]) -> Array:
        """(cell, view, feature): where each value lies in a flattened, padded state of this shape."""
        if self._index[0] != shape:
            inner = tuple(slice(self.reach, n - self.reach) for n in shape)
            centres = np.arange(math.prod(shape)).reshape(shape)[inner].reshape(-1, 1, 1)
            strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
            self._index = shape, centres + self._offsets @ strides + self._fields * math.prod(shape)
        return self._index[1]

    def features(self, padded: Array) -> Array:
        """(field, batch, *padded box) to (batch, cell, view, feature)."""
        flat = padded.swapaxes(0, 1).reshape(padded.shape[1], -1)
        found = flat.take(self._positions(padded.shape[2:]), axis=1)
        if self.views > 1:
            found *= self._signs
        if self.tags is not None:
            tags = np.broadcast_to(self.tags[:, None], (*found.shape[:3], 1))
            found = np.concatenate([found, tags], axis=3)
        return found

    def reading_matrix(self, shape: tuple[int, ...]) -> Any:
        """`features` as a sparse matrix, from (field, *shape) to (feature, view, cell); the tag's rows are zero."""
        from scipy.sparse import csr_matrix

        positions = self._positions(shape).transpose(2, 1, 0)
        signs = np.broadcast_to(self._signs.T[:, :, None], positions.shape)
        size = self.size * self.views * positions.shape[2], self.observables * math.prod(shape)
        return csr_matrix((signs.ravel(), (np.arange(positions.size), positions.ravel())), size)

    def averaging_matrix(self) -> Array:
        """`mean` as a matrix (term, observable × view)."""
        by_view = self._averaging.reshape(self.views, self.observables, -1)
        return by_view.transpose(2, 1, 0).reshape(by_view.shape[2], -1)

    def as_tables(self) -> dict[str, Array]:
        """What each view reads, and where its answers go.

        ``offsets`` is (view, stencil cell, axis). The others are (view, observable): the field that is read and
        its sign, and the term that the answer joins, with its share in `mean` and in `first`.
        """
        first_cells, by_view = np.s_[:, :: self.cells], (self.views, self.observables)
        return {
            "offsets": self._offsets[:, : self.cells],
            "sources": self._fields[first_cells],
            "signs": self._signs[first_cells],
            "targets": abs(self._reading).argmax(axis=1).reshape(by_view),
            "shares": self._averaging.sum(axis=1).reshape(by_view),
            "draw_shares": self._first.sum(axis=1).reshape(by_view),
        }

    def observe(self, terms: Array) -> Array:
        """(term, batch, *box) to (batch, cell, view, observable)."""
        batch, cells = terms.shape[1], math.prod(terms.shape[2:])
        seen = terms.reshape(len(terms), batch * cells).T @ self._reading.T
        return seen.reshape(batch, cells, self.views, self.observables)

    def _spread(self, matrix: Array, values: Array, shape: tuple[int, ...]) -> Array:
        return (matrix.T @ values.reshape(math.prod(shape), len(matrix)).T).reshape(matrix.shape[1], *shape)

    def mean(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Observables (batch × cell × view, observable) to terms (term, *shape), averaged over views."""
        return self._spread(self._averaging, values, shape)

    def mean_variance(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Like `mean`, for what a mirror does not negate."""
        return self._spread(abs(self._averaging), values, shape)

    def first(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Like `mean`, from one view per site: averaging random draws would shrink their spread."""
        return self._spread(self._first, values, shape)
