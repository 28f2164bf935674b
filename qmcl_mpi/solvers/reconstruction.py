"""From cell means to the values on both sides of each face, along the last axis, and field by field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..base import Array

FLAT = 1e-100  # it only keeps 0/0 away, so that the weights do not depend on a field's units


def _monotonised_central(u: Array) -> tuple[Array, Array]:
    """Lines whose slopes make no new extremum (van Leer, 1977)."""
    jump = np.diff(u)
    behind, ahead = jump[..., :-1], jump[..., 1:]
    size = np.minimum(2 * np.minimum(abs(behind), abs(ahead)), 0.5 * abs(behind + ahead))
    half_slope = np.where(behind * ahead > 0, 0.5 * np.sign(ahead) * size, 0.0)
    centre = u[..., 1:-1]
    return centre - half_slope, centre + half_slope


def _rise_to_face(jumps: list[Array], trust: Sequence[Array | float]) -> Array:
    """From a cell's mean to its upper face, by the three parabolas that hold the cell.

    The four ``jumps`` lie between five cells around it. With equal ``trust``, the mix has fifth order.
    """
    far_behind, behind, ahead, far_ahead = jumps
    weights = trust[0], 6 * trust[1], 3 * trust[2]
    rise = weights[0] * (5 * behind - 2 * far_behind)
    rise += weights[1] * (behind + 2 * ahead)
    rise += weights[2] * (4 * ahead - far_ahead)
    return rise / (6 * (weights[0] + weights[1] + weights[2]))


def _weno5(u: Array) -> tuple[Array, Array]:
    """With the roughness of Jiang and Shu (1996), and the weights of Borges, Carmona, Costa and Don (2008).

    The lower face is the upper one of the mirror image, to the last bit, so nothing leaks through a wall.
    """
    jump = np.diff(u)
    far_behind, behind, ahead, far_ahead = jumps = [jump[..., :-3], jump[..., 1:-2], jump[..., 2:-1], jump[..., 3:]]
    bend = 13 / 3 * np.diff(jump) ** 2 + FLAT
    roughness = [
        bend[..., :-2] + (3 * behind - far_behind) ** 2,
        bend[..., 1:-1] + (behind + ahead) ** 2,
        bend[..., 2:] + (3 * ahead - far_ahead) ** 2,
    ]
    contrast = abs(roughness[0] - roughness[2])
    trust = [1 + contrast / own for own in roughness]
    centre = u[..., 2:-2]
    return centre - _rise_to_face(jumps[::-1], trust[::-1]), centre + _rise_to_face(jumps, trust)


def _upwind5(u: Array) -> tuple[Array, Array]:
    """WENO5 with its weights held at those of smooth flow. A closure then has no switching to undo."""
    jump = np.diff(u)
    jumps, centre = [jump[..., :-3], jump[..., 1:-2], jump[..., 2:-1], jump[..., 3:]], u[..., 2:-2]
    return centre - _rise_to_face(jumps[::-1], (1, 1, 1)), centre + _rise_to_face(jumps, (1, 1, 1))


def _second_order_jump(u: Array) -> Array:
    return np.diff(u[..., 1:-1])


def _fourth_order_jump(u: Array) -> Array:
    return np.diff(u[..., 2:-2]) - np.diff(u[..., 1:-1], 3) / 12


@dataclass(frozen=True)
class Reconstruction:
    """Its functions take n cells with ``ghosts`` more at each end."""

    ghosts: int
    in_cells: Callable[[Array], tuple[Array, Array]]  # at the lower and the upper face of n + 2 cells
    jump: Callable[[Array], Array]  # the slope at n + 1 faces, times a cell's width
    time_stepper: str  # the cheapest that is stable with it
    courant: float  # up to which the two are stable on waves
    is_linear: bool = False  # it then rings at a shock


# What "llf" does, for a balance, whose static fields need the second ghost cell.
FIRST_ORDER = Reconstruction(2, lambda u: (u[..., 1:-1], u[..., 1:-1]), _second_order_jump, "heun", 1.0)
RECONSTRUCTIONS = {
    "muscl": Reconstruction(2, _monotonised_central, _second_order_jump, "heun", 1.0),
    "weno5": Reconstruction(3, _weno5, _fourth_order_jump, "ssprk3", 1.4),
    "upwind5": Reconstruction(3, _upwind5, _fourth_order_jump, "ssprk3", 1.4, is_linear=True),
}
