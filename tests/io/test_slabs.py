"""Seeded properties of slabs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmcl_mpi.io import writer
from qmcl_mpi.io.reader import slabs

shapes = st.lists(st.integers(1, 9), min_size=1, max_size=3)


@given(shapes, st.integers(1, 50))
def test_slabs_cover_an_array_in_order(shape, most):
    values = np.arange(np.prod(shape)).reshape(shape)
    parts = [values[index].ravel() for index in slabs(tuple(shape), most)]
    assert max(map(len, parts)) <= most
    assert np.array_equal(np.concatenate(parts), values.ravel())


@given(shapes)
def test_large_writes_are_cut_without_loss(shape):
    values = np.arange(1.0, 1 + np.prod(shape)).reshape(shape)
    target = np.zeros([2, shape[0] + 3, *shape[1:]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "SLAB_BYTES", 32)
        for index, part in writer._within_limit((1, slice(3, 3 + shape[0])), values):
            assert part.nbytes <= 32
            target[index] += part
    assert np.array_equal(target[1, 3:], values)
