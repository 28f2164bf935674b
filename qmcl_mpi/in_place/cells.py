"""This rank's box of the solver's grid: its ghost cells, its stencils, and the way back from a push to the terms."""

from collections.abc import Sequence

import numpy as np

from ..base import Array
from ..coupling.decomposition import Decomposition
from ..domain.domain import Domain, along
from ..domain.stencil import Stencil, flat_distances
from ..parallel.partition import inner, widened
from ..parallel.sampling import mix, uniform
from ..verdict.averages import Averages

GOLDEN = 0.6180339887498949  # its multiples spread evenly over the unit interval
SITES = 60  # the key of this random stream


class Cells:
    """For a model that reads so many ``ghosts``. Building it is collective, and so is whatever pads an array.

    *Padded* arrays have one layer more than those, so that a stencil can be read on the upper end of the grid too.
    ``valid`` is false on land, on the box with the caller's own ghost cells. The ``key`` seeds all random choices.

    Attributes:
        is_water: (*box): false on land.
        volumes: (*box): each cell's share of the whole grid.
    """

    def __init__(
        self, domain: Domain, boxes: Decomposition, ghosts: int, valid: Array | None, key: Sequence[int]
    ) -> None:
        grid = domain.grid
        self.domain = domain
        self.boxes = boxes
        self._width = ghosts + 1
        self._halo = domain.halo(boxes.comm, boxes.boxes, self._width)
        around = widened(boxes.box, self._width)
        self._inside = grid.holds(around)
        self._widths = grid.widths_on(around)
        self.valid = None if valid is None else self.padded(valid[None] * 1.0, is_state=False)[0] > 0.5
        self.is_water = self.unpadded(self._inside if self.valid is None else self.valid)
        self.averages = Averages(grid, boxes.comm, boxes.boxes)
        self.volumes = self.averages.volumes
        # What tells the cells of a family, or of a stretched grid, apart.
        self._numbers = np.zeros((0, *self._inside.shape))
        if domain.family:
            self._numbers = domain.factors(self._widths)[: len(domain.numbers)]
        self._held = self.padded(np.zeros((len(domain.fields), 1, *boxes.shape)))
        places = np.meshgrid(*(np.arange(span.start, span.stop) for span in around), indexing="ij", sparse=True)
        self._keys = mix(*key, *places)
        self._openings = self._find_openings(places)
        # A site is a cell with its lower faces. The upper end of the grid is the lower face of a ghost cell.
        is_site = np.full(self._inside.shape, not boxes.is_empty)
        for place, span, count, wraps in zip(places, boxes.box, grid.cells, grid.periodic, strict=True):
            has_end = span.stop == count and not wraps and domain.form == "flux"
            is_site &= (place >= span.start) & (place < span.stop + has_end)
        self._sites = np.flatnonzero(is_site)
        self._chances = uniform(self._keys, SITES)

    def _find_openings(self, places: Sequence[Array]) -> Array:
        """(term, *padded): the factor on each closure term. It is zero on land, and on closed coasts and walls."""
        domain = self.domain
        openings = np.ones((len(domain.terms), *self._inside.shape))
        if self.valid is not None:
            openings *= domain.valid_terms(self.valid, 0, on_coasts=True)
        if domain.form == "flux":
            by_axis = np.split(openings, domain.grid.ndim)
            for axis, (own, gains) in enumerate(zip(by_axis, domain.face_gains(self._widths), strict=True)):
                own *= gains
                for side, end in ((0, 0), (-1, domain.grid.cells[axis])):
                    own[~domain.passes(axis, side)] *= places[axis] != end
        return openings

    def padded(self, values: Array, is_state: bool = True) -> Array:
        """From (field, [batch,] *box), with the caller's ghost cells if it has any."""
        ndim = self.domain.grid.ndim
        if values.shape[-ndim:] != self.boxes.shape:
            return np.pad(values, [(0, 0), *[(1, 1)] * ndim], "edge")
        if values.ndim > 1 + ndim:
            return self._halo.pad(values, is_state=is_state)
        return self._halo.pad(values[:, None], is_state=is_state)[:, 0]

    def padded_change(self, change: Array) -> Array:
        """Likewise for a change of some states, (field, batch, *box). The values that an end holds do not change."""
        return self.padded(change) - self._held

    def levels(self, state: Array) -> Array:
        """Those of a `Response`, (level, batch, *box), for normalised states (field, batch, *padded)."""
        numbers = np.broadcast_to(self._numbers[:, None], (len(self._numbers), *state.shape[1:]))
        return self.unpadded(np.concatenate([state, numbers]))

    def unpadded(self, values: Array, layers_left: int = 0) -> Array:
        return inner(values, self.domain.grid.ndim, self._width - layers_left)

    def chosen(self, step: int, share: float) -> Array:
        """(*padded): true in a random ``share`` of the cells. That changes with the ``step``, but not the ranks."""
        return (self._chances + GOLDEN * step) % 1 < share

    def noise(self, step: int, batch: int = 1) -> Array:
        """(field, batch, *box): white, of unit variance, and the same on any ranks."""
        streams = np.arange(len(self.domain.fields) * batch).reshape(-1, batch, *[1] * self.domain.grid.ndim)
        return np.sqrt(12) * (uniform(mix(step, streams), self.unpadded(self._keys)) - 0.5)

    def sites(self, step: int, share: float, batch: int = 1) -> Array:
        """The flat positions, in an array (batch, *padded), of this rank's sites that are `chosen`."""
        steps = step * batch + np.arange(batch)[:, None]
        members, places = np.nonzero((self._chances.take(self._sites) + GOLDEN * steps) % 1 < share)
        return members * self._inside.size + self._sites[places]

    def keys(self, sites: Array) -> Array:
        """A random integer for each of these ``sites``."""
        return self._keys.take(sites)

    def stencils(self, stencil: Stencil, state: Array, sites: Array) -> tuple[Array, Array]:
        """The raw stencils (site, view, feature) of normalised states (field, batch, *padded), and which are wet."""
        valid = None if self.valid is None else np.broadcast_to(self.valid, state.shape[1:]).copy()
        raw, in_water = stencil.at_sites(state, valid, sites)
        anchors = sites[:, None] + flat_distances(state.shape[1:], stencil.owners[:, stencil.anchors[0]])
        numbers = self._numbers.reshape(len(self._numbers), self._inside.size)
        raw[:, :, stencil.number_features] = np.moveaxis(numbers[:, anchors % self._inside.size], 0, 2)
        return raw, np.ones(raw.shape[:2], bool) if in_water is None else in_water

    def answer_gradients(self, stencil: Stencil, grad_push: Array, sites: Array) -> Array:
        """From the gradient of the push, (field, batch, *box), to that of the answers, (site, view, observable)."""
        grad_terms = self.padded(grad_push, is_state=False) * self._inside
        if self.valid is not None:  # a flux on a coast acts on the water alone
            grad_terms *= self.valid
        if self.domain.form == "flux":
            per_width = (grad_terms * (self.domain.flux_width / widths) for widths in self._widths)
            grad_terms = np.concatenate([own - np.roll(own, 1, 2 + axis) for axis, own in enumerate(per_width)])
        grad_terms *= self._openings[:, None]
        places = sites[:, None, None] - flat_distances(grad_terms.shape[1:], stencil.origins[:, :, 0])
        return stencil.shares * grad_terms.take(places + stencil.targets * grad_terms[0].size)

    def damping(self, state: Array, order: int) -> Array:
        """The push (field, *box) of a viscosity at ``order`` 1, or a hyperviscosity at 2, on a padded ``state``.

        It is a flux that counts in each cell's own width, and it removes the shortest wave in one step.
        """
        ndim = self.domain.grid.ndim
        is_open = self._inside if self.valid is None else self._inside & self.valid
        pushed = self.unpadded(state, order)
        widths = self.unpadded(self._widths, order)
        is_open = self.unpadded(is_open, order)
        total = np.zeros(())
        for axis in range(ndim):
            values, width, opened = (
                own[along(ndim, axis, slice(None), slice(order, -order))] for own in (pushed, widths[axis], is_open)
            )
            for _ in range(order):
                lower, upper, middle = (along(ndim, axis, part) for part in (slice(-1), slice(1, None), slice(1, -1)))
                flux = (
                    np.minimum(width[lower], width[upper])
                    * (opened[lower] & opened[upper])
                    * (values[lower] - values[upper])
                )
                width, opened = width[middle], opened[middle]
                values = np.diff(flux, axis=axis - ndim) / (4 * width)
            total = total - values / ndim
        return total
