"""The size of the caller's cells, its time step and its parameters. Only a family lets them differ from training."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import Array
from ..domain.domain import Domain, along
from ..domain.grid import check_spacing
from ..errors import InputError
from ..runtime.other_members import member_of
from .decomposition import Request

NO_FAMILY = "this model was trained for one problem; a family, as of training.cells or training.parameters, takes"


def _per_axis(spacing: Any, ndim: int) -> list[Array]:
    try:
        given = [np.asarray(own, float) for own in (spacing if np.iterable(spacing) else [spacing])]
    except (TypeError, ValueError):
        raise InputError(f"spacing must hold numbers or arrays, not {spacing!r:.60}") from None
    return given * ndim if len(given) == 1 else given


def _varying(widths: list[Array], shape: tuple[int, ...]) -> Array:
    if len(widths) != len(shape) or any(own.ndim not in (0, len(shape)) for own in widths):
        raise InputError(f"spacing needs a number or an array with {len(shape)} axes, once or for each axis")
    try:
        found = np.array([np.broadcast_to(own, shape) for own in widths])
    except ValueError:
        raise InputError(
            f"spacing has the shapes {[own.shape for own in widths]}, but each input has {shape}"
        ) from None
    if not (np.isfinite(found) & (found > 0)).all():
        raise InputError("spacing must be positive and finite everywhere, on land and in ghost cells too")
    return found


def requested(trained: Domain, request: Request, shape: tuple[int, ...]) -> tuple[Domain, Array | None]:
    """The caller's member of a family; and, if its cells vary, their widths as (axis, *shape). Not collective."""
    widths = _per_axis(trained.grid.spacing if request.spacing is None else request.spacing, trained.grid.ndim)
    varies, time_step = any(own.ndim for own in widths), request.time_step
    if trained.family is not None:
        spacing = trained.grid.spacing if varies else [float(own) for own in widths]
        member = member_of(
            trained, spacing, trained.time_step if time_step is None else time_step, request.parameters or {}
        )
        if request.spacing is None:  # it keeps any stretched cells
            member = replace(member, grid=trained.grid)
        return member, _varying(widths, shape) if varies else None
    if varies or request.parameters:
        raise InputError(f"{NO_FAMILY} {'cells that vary' if varies else 'parameters'}")
    check_spacing(trained.grid.spacing, [float(own) for own in widths], "the solver")
    if time_step is not None and trained.time_step and not math.isclose(time_step, trained.time_step, rel_tol=1e-3):
        raise InputError(f"wrong time step: {time_step:g}, but the model needs {trained.time_step:g}")
    return trained, None


def convergence(fluxes: Sequence[Array], widths: Array) -> Array:
    """Minus the divergence, on cells whose ``widths`` (axis, *cells) come with one ghost layer.

    A face has the mean area of the cells beside it, so the sum of the result times the volumes is conserved.
    """
    ndim, volumes = len(widths), widths.prod(axis=0)
    inflow, cells = np.zeros(()), slice(1, -1)
    for axis, flux in enumerate(fluxes):
        areas = volumes / widths[axis]
        below, above = (areas[along(ndim, axis, part, cells)] for part in (slice(-1), slice(1, None)))
        inflow = inflow - np.diff(flux * (below + above) / 2, axis=axis - ndim)
    return np.asarray(inflow / volumes[(cells,) * ndim])
