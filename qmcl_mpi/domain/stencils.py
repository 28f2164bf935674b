"""The two shapes of stencil: around the place that is answered for, and around a cell that answers for a patch."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..base import Array
from ..errors import InputError
from .domain import Domain
from .stencil import Stencil
from .symmetry import MOST_VIEWS, SymmetryTransform

COAST_WIDTH = 3  # of the window in which a cell sees the coast


def _window(widths: Sequence[int]) -> Array:
    """(cell, axis). An odd width is centred on the cell, an even one on its lower face."""
    return np.array(list(itertools.product(*(range(-(width // 2), width - width // 2) for width in widths))))


def _seen(matrices: Sequence[Array], rows: Sequence[int]) -> tuple[Array, Array]:
    """For some rows of each view's signed permutation: (view, row), the column of its entry, and that entry."""
    chosen = np.array(matrices)[:, list(rows)]
    return abs(chosen).argmax(axis=2), chosen.sum(axis=2).astype(float)


def _turned(offsets: Array, view: SymmetryTransform, face_axis: int | None, shifts: Any = 0, real: Any = 0) -> Array:
    """Real offsets for those of a view. With a ``face_axis`` they turn about the lower face, and not about the cell.

    A staggered variable has some ``shifts`` in the view, and the one that it stands for has the ``real`` ones.
    """
    normal = np.arange(len(view.space)) == face_axis
    half_cells = (2 * offsets + normal + shifts) @ view.space - abs(normal @ view.space) - real
    if (half_cells % 2).any():
        raise InputError("the staggering contradicts a symmetry, which must take each variable to where its twin lies")
    return half_cells // 2


def _to_axis(ndim: int, axis: int) -> list[int]:
    """The order of the axes in a view that has this one first."""
    order = list(range(ndim))
    order[0], order[axis] = axis, 0
    return order


def _cells_read(
    domain: Domain, view: SymmetryTransform, windows: dict[int, Array], face_axis: int | None, first_axis: int = 0
) -> Array:
    """The real offsets of the ``windows`` of some fields."""
    shifts = domain.shifts(domain.fields)
    in_view, real = shifts[:, _to_axis(domain.grid.ndim, first_axis)], abs(view.inputs) @ shifts
    return np.concatenate([_turned(own, view, face_axis, in_view[i], real[i]) for i, own in windows.items()])


def _origins(
    domain: Domain, view: SymmetryTransform, patch: Array, output: int, face_axis: int | None, first_axis: int = 0
) -> Array:
    """Where a site lies, seen from the real places of its ``patch``."""
    shifts = domain.shifts(domain.outputs)
    in_view, real = shifts[output, _to_axis(domain.grid.ndim, first_axis)], abs(view.outputs[output]) @ shifts
    return _turned(patch, view, face_axis, -in_view, -real)


def _anchors(windows: Iterable[Array]) -> Array:
    return np.flatnonzero(~np.concatenate(list(windows)).any(axis=1))


def _views_of_faces(group: list[SymmetryTransform]) -> tuple[list[SymmetryTransform], list[int]]:
    """Views in which every face is one across the first axis; and for each, the first axis that is like its own."""
    views, tags, reached = [], [], set()
    identity = group[0]
    for axis in range(len(identity.space)):
        if axis not in reached:
            order = _to_axis(len(identity.space), axis)
            to_axis = SymmetryTransform(identity.space[order], identity.inputs, identity.outputs)
            views += [to_axis.after(transform) for transform in group]
            tags += [axis] * len(group)
            reached |= {int(abs(transform.space[axis]).argmax()) for transform in group}
    if len(views) > MOST_VIEWS:
        raise InputError(f"the symmetries give more than {MOST_VIEWS} views of the faces; declare fewer")
    return views, tags


def on_all_axes(widths: Sequence[int], ndim: int, what: str = "the stencil") -> tuple[int, ...]:
    """A single width holds along every axis."""
    if len(widths) not in (1, ndim):
        raise InputError(f"{what}, {list(widths)}, does not fit {ndim} space dimension(s)")
    return tuple(widths) * (ndim // len(widths))


def local_stencil(domain: Domain, widths: Sequence[int], symmetric: bool) -> Stencil:
    """A site is a face or a cell. It sees all fields in one window, and answers for every field that changes."""
    ndim, is_flux = domain.grid.ndim, domain.form == "flux"
    if len(widths) == 1:
        widths = [widths[0], *[widths[0] - 1 + widths[0] % 2] * (ndim - 1)]
    window, group = _window(on_all_axes(widths, ndim)), domain.group if symmetric else domain.group[:1]
    views, tags = _views_of_faces(group) if is_flux else (group, [0] * len(group))
    inputs = [i for i, field in enumerate(domain.fields) if field != domain.mask]
    windows, face_axis = dict.fromkeys(inputs, window), 0 if is_flux else None
    owners = np.array(
        [_turned(np.tile(window, (len(inputs) + domain.has_coast, 1)), view, face_axis) for view in views]
    )
    offsets, origins, site = owners.copy(), [], np.zeros((1, ndim), int)
    for own, view, tag in zip(offsets, views, tags, strict=True):
        own[: len(inputs) * len(window)] = _cells_read(domain, view, windows, face_axis, tag)
        origins.append([_origins(domain, view, site, output, None, tag) for output in domain.changing])
    targets, signs = _seen([view.outputs for view in views], domain.changing)
    if is_flux:
        axes, directions = _seen([view.space for view in views], [0])
        targets, signs = targets + axes * len(domain.outputs), signs * directions
    distance = abs(window + 0.5 * is_flux * np.eye(1, ndim)).sum(axis=1)
    return Stencil(
        domain,
        tuple(inputs),
        (len(window),) * len(inputs),
        *_seen([view.inputs for view in views], inputs),
        offsets=offsets,
        owners=owners,
        anchors=_anchors(windows.values()),
        tags=np.array(tags, float) if any(tags) else None,
        targets=targets,
        shares=signs / np.bincount(targets.ravel())[targets],
        origins=np.array(origins),
        centre=(distance == distance.min()) / np.sum(distance == distance.min()),
    )


def patch_stencil(
    domain: Domain, windows: dict[int, Sequence[int]], outputs: Sequence[int], patch: int, symmetric: bool
) -> Stencil:
    """A site is a cell, with a window of its own for some fields. It answers for some ``outputs``.

    Its answers go to the cells of a square ``patch``, or for a flux to all their faces.
    """
    ndim, views = domain.grid.ndim, domain.group if symmetric else domain.group[:1]
    cells = [_window(widths) for widths in windows.values()]
    coast = [_window([COAST_WIDTH] * ndim)] if domain.has_coast else []
    targets, signs = _seen([view.outputs for view in views], outputs)
    origins = [[_origins(domain, view, _window([patch] * ndim), output, None) for output in outputs] for view in views]
    if domain.form == "flux":
        axes, directions = _seen([view.space for view in views], range(ndim))
        # The observables run through the outputs of one axis after another.
        targets = (targets[:, None] + axes[..., None] * len(domain.outputs)).reshape(len(views), -1)
        signs = (signs[:, None] * directions[..., None]).reshape(len(views), -1)
        faces = [_window([patch + (other == axis) for other in range(ndim)]) for axis in range(ndim)]
        origins = [
            [_origins(domain, view, own, output, axis) for axis, own in enumerate(faces) for output in outputs]
            for view in views
        ]
    owners = np.array([_turned(np.concatenate([*cells, *coast]), view, None) for view in views])
    offsets = owners.copy()
    for own, view in zip(offsets, views, strict=True):
        own[: sum(map(len, cells))] = _cells_read(domain, view, dict(zip(windows, cells, strict=True)), None)
    return Stencil(
        domain,
        tuple(windows),
        tuple(map(len, cells)),
        *_seen([view.inputs for view in views], list(windows)),
        offsets=offsets,
        owners=owners,
        anchors=_anchors(cells),
        tags=None,
        targets=targets,
        shares=signs / len(views),
        origins=np.array(origins),
        centre=np.zeros(0),
    )
