"""The sites at which a closure is evaluated on one rank."""

import numpy as np

from ..base import Array
from ..parallel.partition import Box, box_shape, widened
from .boundary import OPEN, PERIODIC
from .domain import Domain, along
from .estimate import Walls
from .ghosts import Ghosts


class Sites:
    """A site is a cell with its lower faces. An upper end is the lower face of a ghost cell, which then joins.

    Without ``on_walls``, or where there are no ends, the sites are just the cells of the box. States come with
    ``reach`` ghost layers.
    """

    def __init__(self, domain: Domain, cells: Box, on_walls: bool, reach: int = 0) -> None:
        grid, self._domain, self._shape = domain.grid, domain, box_shape(cells)
        acts = on_walls and domain.form == "flux" and all(self._shape)
        walled = [axis for axis in range(grid.ndim) if acts and grid.boundary[axis] not in (PERIODIC, OPEN)]
        self._upper = [axis for axis in walled if cells[axis].stop == grid.cells[axis]]
        self._walls = [(axis, 0) for axis in walled if cells[axis].start == 0] + [(axis, -1) for axis in self._upper]
        self.has_walls = bool(self._walls)
        self.box = tuple(slice(part.start, part.stop + (axis in self._upper)) for axis, part in enumerate(cells))
        self._ghosts = Ghosts(domain, widened(self.box, reach))

    def extend(self, padded: Array, is_state: bool = True) -> Array:
        """Give a padded state of the cells, or their mask, one more ghost layer behind each upper end."""
        for axis in self._upper:
            # Whatever the halo's width, this is where the new layer's mirror image lies.
            image = padded[along(len(self._shape), axis, slice(self._shape[axis] - 1, self._shape[axis]))]
            padded = np.concatenate([padded, image], axis=2 + axis)
        return self._ghosts.fill(padded) if is_state and self._upper else padded

    def in_cells(self, values: Array) -> Array:
        return values[(..., *(slice(0, n) for n in self._shape))]

    def on_walls(self, terms: Array) -> Walls:
        """The fluxes on those ends of the grid that this box touches."""
        count, found = len(self._domain.fields), {}
        for axis, side in self._walls:
            index = (..., *(side if other == axis else slice(0, n) for other, n in enumerate(self._shape)))
            values = terms[axis * count : (axis + 1) * count][index].copy()
            values[~self._domain.passes(axis, side)] = 0.0
            found[axis, side] = values
        return found
