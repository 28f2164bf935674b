"""What qmcl's own trajectory files add to the conventions. It survives when xarray cuts one or saves it anew."""

import numpy as np

from ...base import Array
from .description import Description
from .names import TRAJECTORY, role_by_name


def valid_lengths(description: Description, count: int) -> Array | None:
    """`length`, if it holds a whole number for each trajectory. Other programs mean the domain's size by that name."""
    entry = description.entries.get("length")
    if (
        entry is None
        or entry.shape != (count,)
        or (entry.dims and role_by_name(entry.dims[0]) not in (TRAJECTORY, None))
    ):
        return None
    values = entry.whole()
    return values.astype(np.int64) if values.dtype.kind in "iuf" and (values % 1 == 0).all() else None
