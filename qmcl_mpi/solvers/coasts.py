"""A coast is a wall: next to land, a scheme's flux is taken on cells that are mirrored in it."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base import Array
from ..parallel.halo import fold


class CoastalFaces:
    """The faces along the last axis of a ``padded`` state that have land among the ``ghosts`` cells on either side.

    ``parity`` is each field's sign in a mirror across that axis.
    """

    def __init__(self, padded: Array, valid: Array, parity: Array, ghosts: int) -> None:
        land = sliding_window_view(~valid, 2 * ghosts, axis=-1)
        self._near_land, self._other_axes, self._ghosts = land.any(axis=-1), padded.ndim - 3, ghosts
        land, place = land[self._near_land], np.arange(2 * ghosts)
        # The fluid that the face touches lies from `first` to before `stop`.
        first = np.where(land[:, :ghosts], place[:ghosts] + 1, 0).max(axis=1, keepdims=True)
        stop = np.where(land[:, ghosts:], place[ghosts:], 2 * ghosts).min(axis=1, keepdims=True)
        self._is_inland = (stop == first)[:, 0]
        index, mirrored = fold(place - first, np.maximum(stop - first, 1), periodic=False)
        cells = sliding_window_view(padded, 2 * ghosts, axis=-1)[:, self._near_land]
        self._cells = np.take_along_axis(cells, (first + index)[None], axis=2)
        self._cells *= np.where(mirrored, parity[:, None, None], 1.0)

    def mend(self, flux: Array, flux_of: Callable[[Array], Array], reads_one_line: bool) -> None:
        """In place. ``flux_of`` gets each face as a state of its own, which is uniform along the other axes."""
        fields, faces, width = self._cells.shape
        beside = 0 if reads_one_line else self._ghosts  # lines on either side of the face's own
        if faces:
            cells = self._cells.reshape(fields, faces, *[1] * self._other_axes, width)
            states = np.broadcast_to(cells, (fields, faces, *[2 * beside + 1] * self._other_axes, width)).copy()
            at_face = flux_of(states)[(..., *[beside] * self._other_axes, 0)]
            flux[:, self._near_land] = np.where(self._is_inland, 0.0, at_face)
