"""A conservation law over a static field, such as shallow water over a bottom, whose lake at rest stays at rest.

The *levels* are reconstructed, and not the depths. A static field has one value on each face. Its force on a cell is
the difference between the fluxes that the cell's level would have at rest on its two faces.
So at rest every reconstruction gives the same flux, which that force cancels.
"""

from dataclasses import replace

import numpy as np

from ..base import Array
from ..domain.domain import Domain
from ..equations.system import ConservationLaw
from .reconstruction import Reconstruction

GHOSTS = 2  # that `on_faces` needs


def on_faces(u: Array) -> Array:
    """Along the last axis, to fourth order."""
    return (7 * (u[..., 1:-2] + u[..., 2:-1]) - (u[..., :-3] + u[..., 3:])) / 12


class Balance:
    """States are (field, ...)."""

    def __init__(self, domain: Domain) -> None:
        self._static = [domain.fields.index(field) for field in domain.static]
        self._changing = domain.changing
        self._addends = domain.balance_matrix - np.eye(len(domain.fields))
        self._moving = np.flatnonzero(np.min(domain.parity, axis=0) < 0)

    def levels(self, u: Array) -> Array:
        return u + np.tensordot(self._addends, u, 1)

    def _over(self, levels: Array, static: Array) -> Array:
        """The state with these ``levels``, over the static fields of another. In place."""
        levels[self._static] = static[self._static]
        levels -= np.tensordot(self._addends, levels, 1)
        return levels

    def at_rest(self, u: Array, static: Array) -> Array:
        """With the levels of ``u``. Fields that change sign in a mirror are zero."""
        levels = self.levels(u)
        levels[self._moving] = 0.0
        return self._over(levels, static)

    def force(self, law: ConservationLaw, u: Array, lower: Array, upper: Array, axis: int) -> Array:
        """On the cells of ``u``, times their width. The last two arrays hold the static fields on their faces."""
        return law.physical_flux(self.at_rest(u, upper), axis) - law.physical_flux(self.at_rest(u, lower), axis)

    def reconstruction(self, plain: Reconstruction) -> Reconstruction:
        spare = plain.ghosts - GHOSTS

        def in_cells(u: Array) -> tuple[Array, Array]:
            inside = slice(plain.ghosts - 1, 1 - plain.ghosts)
            lower, upper = u[..., inside].copy(), u[..., inside].copy()
            lower[self._changing], upper[self._changing] = plain.in_cells(self.levels(u)[self._changing])
            faces = on_faces(u[..., spare : u.shape[-1] - spare])
            faces = np.concatenate([faces[..., :1], faces, faces[..., -1:]], axis=-1)  # the outermost get no flux
            return self._over(lower, faces[..., :-1]), self._over(upper, faces[..., 1:])

        return replace(plain, in_cells=in_cells, jump=lambda u: plain.jump(self.levels(u)))
