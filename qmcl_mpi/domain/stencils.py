"""The two shapes of stencil: around the place that is answered for, and around a cell that answers for a patch."""

import itertools
from collections.abc import Sequence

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


def _turned(offsets: Array, view: SymmetryTransform, face_axis: int | None) -> Array:
    """Real offsets for those of a view. With a ``face_axis`` they turn about the lower face, and not about the cell."""
    if face_axis is None:
        return offsets @ view.space
    normal = np.eye(len(view.space), dtype=int)[face_axis]
    return ((2 * offsets + normal) @ view.space - abs(normal @ view.space)) // 2


def _views_of_faces(group: list[SymmetryTransform]) -> tuple[list[SymmetryTransform], list[int]]:
    """Views in which every face is one across the first axis; and for each, the first axis that is like its own."""
    views, tags, reached = [], [], set()
    identity = group[0]
    for axis in range(len(identity.space)):
        if axis not in reached:
            order = list(range(len(identity.space)))
            order[0], order[axis] = axis, 0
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
    views, tags = _views_of_faces(group) if is_flux else (group, [0])
    inputs = [i for i, field in enumerate(domain.fields) if field != domain.mask]
    cells = np.tile(window, (len(inputs) + domain.has_coast, 1))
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
        offsets=np.array([_turned(cells, view, 0 if is_flux else None) for view in views]),
        tags=np.array(tags, float) if any(tags) else None,
        targets=targets,
        shares=signs / np.bincount(targets.ravel())[targets],
        origins=np.zeros((*targets.shape, 1, ndim), int),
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
    origins = [[_turned(_window([patch] * ndim), view, None)] * len(outputs) for view in views]
    if domain.form == "flux":
        axes, directions = _seen([view.space for view in views], range(ndim))
        # The observables run through the outputs of one axis after another.
        targets = (targets[:, None] + axes[..., None] * len(domain.outputs)).reshape(len(views), -1)
        signs = (signs[:, None] * directions[..., None]).reshape(len(views), -1)
        faces = [_window([patch + (other == axis) for other in range(ndim)]) for axis in range(ndim)]
        origins = [[_turned(own, view, axis) for axis, own in enumerate(faces) for _ in outputs] for view in views]
    return Stencil(
        domain,
        tuple(windows),
        tuple(map(len, cells)),
        *_seen([view.inputs for view in views], list(windows)),
        offsets=np.array([_turned(np.concatenate([*cells, *coast]), view, None) for view in views]),
        tags=None,
        targets=targets,
        shares=signs / len(views),
        origins=np.array(origins),
        centre=np.zeros(0),
    )
