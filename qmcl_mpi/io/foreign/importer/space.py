"""The grid under the fields of an import: its cells, their faces and its boundaries."""

import math

import numpy as np

from ....base import Array
from ....errors import InputError
from ..coordinates import Coordinate
from ..ends import Ends, drop, find_overlap
from ..fields import Fields
from ..names import is_named
from ..options import Reading

STRAY = 0.1  # of a cell: points that lie no further from even ones may only be rounded


def _is_rounded(coordinate: Coordinate) -> bool:
    """Whether the points are even, or may be but for the few digits with which they were written."""
    step = coordinate.mean_step
    digits = [10.0**-n for n in range(1, 7) if np.allclose(coordinate.values, coordinate.values.round(n), 1e-7, 1e-12)]
    rounding = max([size for size in digits if size < 0.7 * step], default=0) + coordinate.resolution
    return not abs(coordinate.offsets - step * np.arange(len(coordinate.values))).max() > STRAY * step + rounding


def _stated_faces(fields: Fields, role: str, points: Array) -> Array | None:
    """(cell + 1,): those around the ``points``, from the coordinate's CF bounds or from a file of ours."""
    name = next(array[role].attrs.get("bounds") for array in fields.arrays.values() if role in array.coords)
    stated = fields.contents.attributes.get(f"{role}_bounds")
    if name in fields.contents.variables:
        bounds = fields.contents.variables[name].values
        stated = np.append(np.sort(bounds.min(axis=-1)), bounds.max())
    if stated is None:
        return None
    faces = stated[max(0, np.searchsorted(stated, points[0]) - 1) :][: len(points) + 1]
    return faces if len(faces) > len(points) else None


def faces_of(fields: Fields, role: str, domain: list[float]) -> Array:
    """(cell + 1,): the rising positions of the faces along an axis. ``domain`` has the user's bounds, if any."""
    coordinate = fields.coordinate(role)
    count = fields.size(role)
    if domain and not 1e-30 < domain[1] - domain[0] < 1e30:
        raise InputError("--domain must run from a lower to a higher bound")
    if coordinate is None and not domain:
        raise InputError(
            f"the file has no {role} coordinate of {count} points; check --axes, or give the extent with "
            "--domain LOWER UPPER, for each axis"
        )
    if coordinate is None or (domain and _is_rounded(coordinate)):
        return np.linspace(domain[0], domain[1], count + 1)
    points = coordinate.values.astype(float)
    if coordinate.is_even:
        return points[0] + coordinate.mean_step * (np.arange(count + 1) - 0.5)
    faces = _stated_faces(fields, role, points)
    if faces is None:
        if _is_rounded(coordinate):
            raise coordinate.uneven("If the points are meant to be even, declare their extent with --domain")
        padded = np.pad(points, 1, "reflect", reflect_type="odd")
        faces = (padded[:-1] + padded[1:]) / 2
    if domain:
        faces = np.array([domain[0], *faces[1:-1], domain[1]])
    if not ((faces[:-1] <= points) & (points <= faces[1:])).all():
        raise coordinate.uneven(
            "Stretched points must rise or fall throughout, and lie within their bounds or --domain"
        )
    return faces


def _is_part_of_globe(coordinate: Coordinate) -> bool:
    """Whether it is a latitude, or a longitude that does not go all the way round."""
    units = coordinate.quantity.units.lower()
    is_in_degrees = units.startswith("degree") or (not units and is_named(".*(lon|lat).*", coordinate.origin))
    return is_in_degrees and not math.isclose(len(coordinate.values) * coordinate.mean_step, 360, rel_tol=1e-3)


def settle_ends(fields: Fields, role: str, options: Reading, kind: str | None) -> bool:
    """Drop the points along an axis that are no cells, and tell whether it is periodic. ``kind`` is the user's word."""
    kind = kind or fields.contents.boundaries.get(fields.label(role))
    overlap = int(options.endpoint == "drop")
    if options.endpoint == "auto" and options.ghosts is None:
        overlap = find_overlap(fields, role, kind == "periodic" if kind else None) or 0
    drop(fields, role, overlap)
    if kind or overlap:
        return kind in ("periodic", None)
    jumps = Ends(fields, role).jump()
    coordinate = fields.coordinate(role)
    is_regional = coordinate and _is_part_of_globe(coordinate)
    if is_regional and jumps:
        return False
    if coordinate and is_regional and coordinate.quantity.units:
        doubt = "the grid covers only a part of the globe"
    elif coordinate and not _is_rounded(coordinate):
        doubt = "the cells are stretched"
    elif jumps:
        doubt = "the fields jump across the ends"
    else:
        return True
    raise InputError(
        f"along {role}, {doubt}. Say what lies at the ends: --boundary wall for walls or open ends, or --boundary "
        "periodic; once, or for each axis"
    )
