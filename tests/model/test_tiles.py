"""Seeded properties of the online layout."""

from hypothesis import given
from hypothesis import strategies as st

from qmcl_mpi.model.layout import tiles_of


@given(st.integers(0, 700), st.integers(1, 9))
def test_tiles_cover_each_row_once(functions, parts):
    rows = [row for rank in range(parts) for tile in tiles_of(functions, parts, rank) for row in range(functions)[tile]]
    assert sorted(rows) == list(range(functions))
