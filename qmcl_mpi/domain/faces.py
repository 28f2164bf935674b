"""From closure fluxes at each cell's lower faces to all the faces of a box."""

from collections.abc import Callable

from ..base import Array
from ..parallel.communicator import Communicator
from ..parallel.halo import Halo
from ..parallel.partition import Box
from .domain import Domain, along
from .estimate import Walls


class Faces:
    """The closure flux is zero at the ends of the grid, unless it is given apart."""

    def __init__(self, domain: Domain, comm: Communicator, boxes: list[Box]) -> None:
        grid, count, box = domain.grid, len(domain.outputs), boxes[comm.rank]
        self._halo = Halo(comm, boxes, grid.cells, grid.periodic, 1)
        self._terms = [slice(axis * count, (axis + 1) * count) for axis in range(grid.ndim)]
        self._faces = [along(len(box), axis, slice(1, None), slice(1, -1)) for axis in range(grid.ndim)]
        walled = [axis for axis in range(grid.ndim) if domain.form == "flux" and not grid.periodic[axis]]
        self._lower_walls = [(a, along(len(box), a, slice(0, 1))) for a in walled if box[a].start == 0]
        self._upper_walls = [(a, along(len(box), a, slice(-1, None))) for a in walled if box[a].stop == grid.cells[a]]

    def mask_walls(self, terms: Array) -> Array:
        """In place. Not collective."""
        for axis, wall in self._lower_walls:
            terms[self._terms[axis]][wall] = 0.0
        return terms

    def start(self, terms: Array, walls: Walls | None = None) -> Callable[[], list[Array]]:
        """Begin the exchange; the returned call gives, per axis, the flux at n + 1 faces. Collective."""
        arriving = self._halo.start(terms)

        def finish() -> list[Array]:
            padded = arriving()
            fluxes = [padded[own][faces] for own, faces in zip(self._terms, self._faces, strict=True)]
            for axis, wall in (*self._lower_walls, *self._upper_walls):
                fluxes[axis][wall] = 0.0
            for (axis, side), values in (walls or {}).items():
                fluxes[axis][along(len(fluxes), axis, side)] = values
            return fluxes

        return finish
