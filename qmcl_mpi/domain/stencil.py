"""What a closure reads around a site, and where its answers go, from every symmetric point of view.

A *view* looks at a site through one symmetry. The closure learns from all views alike and averages their answers,
which makes it exactly equivariant; or it takes the views in turns while it trains, and then keeps the first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base import Array
from .domain import Domain


def flat_positions(shape: tuple[int, ...], margin: int | Array) -> Array:
    """Where the cells that lie ``margin`` inside an array (batch, *shape) stand when it is flattened."""
    margins = np.broadcast_to(margin, len(shape) - 1)
    inside = (slice(None), *(slice(own, n - own) for own, n in zip(margins, shape[1:], strict=True)))
    return np.arange(math.prod(shape)).reshape(shape)[inside].ravel()


def flat_distances(shape: tuple[int, ...], offsets: Array) -> Array:
    """The same for ``offsets`` (..., axis) between cells."""
    return offsets @ np.array([math.prod(shape[axis + 1 :]) for axis in range(1, len(shape))])


@dataclass(frozen=True, eq=False)
class Stencil:
    """Tables that `stencils` builds, and that both evaluators and all training follow.

    The features are the values of each input's *window* of cells, the view's tag if it has one, the *numbers* of a
    family, and the *coast*: -1 on those of some cells that are land, and 0 on the others. A value on land is replaced
    by its window's *anchor*, the value at the site. The site answers for each *observable* on a *patch* of places:
    cells, or lower faces of cells.
    """

    domain: Domain
    inputs: tuple[int, ...]  # the field of each window
    window_sizes: tuple[int, ...]
    sources: Array  # (view, window): the field that the view sees in that one's place
    signs: Array  # (view, window)
    offsets: Array  # (view, value or coast cell, axis)
    owners: Array  # likewise: the cell that tells whether it is on land. They differ for a staggered value
    anchors: Array  # per window, the number of its anchor among the features
    tags: Array | None  # per view; they tell faces apart that no symmetry relates
    targets: Array  # (view, observable): the term that an answer joins
    shares: Array  # (view, observable): its signed part in the mean over the views
    origins: Array  # (view, observable, patch cell, axis): where the site lies, seen from the place
    centre: Array  # where all windows are alike: each cell's share in the value at the site

    @property
    def views(self) -> int:
        return len(self.sources)

    @property
    def observables(self) -> int:
        return self.targets.shape[1]

    @property
    def patch_cells(self) -> int:
        return self.origins.shape[2]

    @property
    def cells(self) -> int:
        """Of the largest window."""
        return max(self.window_sizes)

    @property
    def values(self) -> int:
        return sum(self.window_sizes)

    @property
    def coast_cells(self) -> int:
        return self.offsets.shape[1] - self.values

    @property
    def size(self) -> int:
        """The number of features."""
        return self.offsets.shape[1] + (self.tags is not None) + len(self.domain.numbers)

    @property
    def number_features(self) -> slice:
        stop = self.size - self.coast_cells
        return slice(stop - len(self.domain.numbers), stop)

    @cached_property
    def field(self) -> Array:
        """Of each feature; -1 for the tag, the numbers and the coast."""
        return np.append(np.repeat(self.inputs, self.window_sizes), np.full(self.size - self.values, -1))

    @property
    def window_starts(self) -> Array:
        return np.cumsum([0, *self.window_sizes[:-1]])

    @cached_property
    def patch_reach(self) -> int:
        """Layers of sites around a box that answer for it."""
        return int(abs(self.origins).max())

    @cached_property
    def reach(self) -> int:
        """Layers of cells around a box on which its terms depend."""
        read = max(abs(self.offsets).max(), abs(self.owners).max()) + self.patch_reach
        return int(max(read, not self.domain.given_outputs, *(abs(cells).max() for cells in self.domain.term_cells)))

    @property
    def ghosts(self) -> int:
        """The same with the box's last faces, which are the lower faces of the first ghost cells."""
        if self.domain.form == "tendency":
            return self.reach
        axis_of = self.targets // len(self.domain.outputs)
        ahead = self.origins.max(axis=2) + np.maximum(self.offsets, self.owners).max(axis=1)[:, None]
        touched = max(cells.max() for cells in self.domain.term_cells)
        return max(self.reach, 1 + int(max(touched, np.take_along_axis(ahead, axis_of[..., None], axis=2).max())))

    def on(self, domain: Domain) -> "Stencil":
        """For another member of its family."""
        return replace(self, domain=domain)

    def in_turns(self) -> list["Stencil"]:
        """The views in sets that answer once for every term. Each is a closure of its own, which averages nothing."""
        first_terms = self.targets.min(axis=1)
        alike = [np.flatnonzero(first_terms == term) for term in np.unique(first_terms)]
        return [self.only([views[turn % len(views)] for views in alike]) for turn in range(max(map(len, alike)))]

    def only(self, views: Sequence[int]) -> "Stencil":
        """With only these ``views``, each of which gives its terms whole."""
        kept = list(views)
        names = ("sources", "signs", "offsets", "owners", "targets", "origins")
        tags = None if self.tags is None else self.tags[kept]
        return replace(
            self, **{name: getattr(self, name)[kept] for name in names}, tags=tags, shares=np.sign(self.shares[kept])
        )

    def in_place(self) -> "Stencil":
        """With only views whose sites answer for their own place. On a staggered grid a mirrored one may not."""
        return self.in_turns()[0] if self.patch_cells == 1 and self.patch_reach else self

    def _per_value(self, of_windows: Array) -> Array:
        return np.repeat(of_windows, self.window_sizes, axis=-1)

    def complete(self, values: Array, is_valid: Array | None, tags: Any) -> Array:
        """The features, from the values and from which cells of `owners` are valid; all along axis 1."""
        if is_valid is not None:
            values = np.where(is_valid[:, : self.values], values, values[:, self._per_value(self.anchors)])
        if self.size == self.values:
            return values
        features = np.zeros((len(values), self.size, *values.shape[2:]), values.dtype)
        features[:, : self.values] = values
        if self.tags is not None:
            features[:, self.values] = tags
        features[:, self.number_features] = self.domain.numbers.reshape(-1, *[1] * (values.ndim - 2))
        if is_valid is not None:
            features[:, self.size - self.coast_cells :] -= ~is_valid[:, self.values :]
        return features

    def complete_backward(self, gradient: Array, is_valid: Array | None) -> Array:
        """From the gradient of the features to that of the values."""
        gradient = gradient[:, : self.values]
        if is_valid is None:
            return gradient
        kept = gradient * is_valid[:, : self.values]
        kept[:, self.anchors] += np.add.reduceat(gradient - kept, self.window_starts, axis=1)
        return kept

    def at_sites(self, padded: Array, valid: Array | None, sites: Array) -> tuple[Array, Array | None]:
        """(site, view, feature) at some `flat_positions` of (field, batch, *cells); and which anchors are valid."""
        distances, to_owners = (flat_distances(padded.shape[1:], own) for own in (self.offsets, self.owners))
        in_fields = distances[:, : self.values] + self._per_value(self.sources) * padded[0].size
        values = padded.take(sites[:, None, None] + in_fields)
        if (self.signs < 0).any():
            values *= self._per_value(self.signs)
        is_valid = None if valid is None else valid.take(sites[:, None, None] + to_owners).swapaxes(1, 2)
        features = self.complete(values.swapaxes(1, 2), is_valid, self.tags).swapaxes(1, 2)
        return np.ascontiguousarray(features), None if is_valid is None else is_valid[:, self.anchors[0]]

    def features(self, padded: Array) -> Array:
        """(field, batch, *box with `reach` ghost layers) to (batch, cell, view, feature)."""
        padded, sites = np.ascontiguousarray(padded), flat_positions(padded.shape[1:], self.reach)
        found, _ = self.at_sites(padded, self.domain.valid_in(padded), sites)
        return found.reshape(padded.shape[1], -1, self.views, self.size)

    @property
    def rim(self) -> Array:
        """Per axis, the layers of sites around the whole grid. Along a periodic axis they would repeat its own."""
        return np.where(self.domain.grid.periodic, 0, self.patch_reach)

    def patch_matrix(self, shape: tuple[int, ...]) -> Any:
        """Sparse: from (observable, patch cell, view, site) to (observable, view, place), on the whole grid."""
        from scipy.sparse import csr_matrix

        sites, origins = np.add(shape, 2 * self.rim), self.origins.transpose(3, 1, 2, 0)
        places = np.indices(shape).reshape(len(shape), 1, 1, 1, -1) + self.rim.reshape(-1, 1, 1, 1, 1)
        site = np.ravel_multi_index(tuple(places + origins[..., None]), tuple(sites), mode="wrap")
        columns = site + sites.prod() * np.arange(origins[0].size).reshape(*origins.shape[1:], 1)
        rows = np.arange(self.observables * self.views * math.prod(shape)).reshape(self.observables, 1, self.views, -1)
        entries = np.ones(columns.size), (np.broadcast_to(rows, columns.shape).ravel(), columns.ravel())
        return csr_matrix(entries, (rows.size, origins[0].size * sites.prod()))

    def reading_matrices(self, shape: tuple[int, ...], ghosts: int) -> tuple[Any, Any]:
        """Sparse: from (field, *shape) to (value, view, site), and from (*shape) to (cell of `owners`, view, site).

        The ``shape`` takes in the ``ghosts``. With patches, it must be that of the whole grid.
        """
        from scipy.sparse import csr_matrix

        sites = flat_positions((1, *shape), ghosts - self.rim)
        cells, owners = (sites + flat_distances((1, *shape), own).T[..., None] for own in (self.offsets, self.owners))
        size, rows = math.prod(shape), np.arange(cells.size)
        positions = cells[: self.values] + size * self._per_value(self.sources).T[..., None]
        signs = np.broadcast_to(self._per_value(self.signs).T[..., None], positions.shape).ravel()
        of_values = (signs, (rows[: len(signs)], positions.ravel())), (len(signs), len(self.domain.fields) * size)
        return csr_matrix(*of_values), csr_matrix((np.ones(cells.size), (rows, owners.ravel())), (cells.size, size))

    def _to_terms(self, shares: Array) -> Array:
        """(view × observable, term)."""
        return shares.reshape(-1, 1) * (self.targets.reshape(-1, 1) == np.arange(len(self.domain.terms)))

    @cached_property
    def _averaging(self) -> Array:
        return self._to_terms(self.shares)

    @cached_property
    def draw_shares(self) -> Array:
        """Like `shares`, with one view alone for each term: averaging random draws would shrink their spread."""
        found = np.zeros(self.shares.size)
        first = np.unique(self.targets, return_index=True)[1]
        found[first] = np.sign(self.shares.ravel()[first])
        return found.reshape(self.shares.shape)

    def averaging_matrix(self) -> Array:
        """`mean` as a matrix (term, observable × view)."""
        by_view = self._averaging.reshape(self.views, self.observables, -1)
        return by_view.transpose(2, 1, 0).reshape(by_view.shape[2], -1)

    def observe(self, terms: Array) -> Array:
        """(term, batch, *box) to what each view would answer, (batch, cell, view, observable)."""
        batch, cells = terms.shape[1], math.prod(terms.shape[2:])
        seen = terms.reshape(len(terms), batch * cells).T @ np.sign(self._averaging).T
        return seen.reshape(batch, cells, self.views, self.observables)

    def _spread(self, matrix: Array, values: Array, shape: tuple[int, ...]) -> Array:
        return (matrix.T @ values.reshape(math.prod(shape), len(matrix)).T).reshape(matrix.shape[1], *shape)

    def mean(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Answers (batch × place × view, observable) to terms (term, *shape), averaged over views."""
        return self._spread(self._averaging, values, shape)

    def mean_variance(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Like `mean`, for what a mirror does not negate."""
        return self._spread(abs(self._averaging), values, shape)

    def first(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Like `mean`, with the `draw_shares`."""
        return self._spread(self._to_terms(self.draw_shares), values, shape)
