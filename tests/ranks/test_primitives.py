"""Halos, collectives, writers and windows under real MPI, with uneven and empty partitions."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from qmcl_mpi import InputError
from qmcl_mpi.domain.domain import Domain
from qmcl_mpi.domain.grid import Grid
from qmcl_mpi.io import writer
from qmcl_mpi.paper.eigensolvers import RowMatrix, leading_eigenpairs, start_slepc
from qmcl_mpi.parallel.partition import boxes, share
from qmcl_mpi.parallel.window import NodeArrays

pytestmark = pytest.mark.parallel(MPI.COMM_WORLD.size)


def test_halos_equal_numpy_padding(comm):
    rng = np.random.default_rng(0)
    for _ in range(60):
        cells = tuple(int(n) for n in rng.integers(1, 8, rng.integers(1, 4)))
        periodic, width = rng.random(len(cells)) < 0.5, int(rng.integers(1, 5))
        parity = rng.choice([-1.0, 1.0], (len(cells), 2))
        whole = expected = rng.normal(size=(2, 3, *cells))
        for axis, n in enumerate(cells):
            mirror = np.flip(expected, 2 + axis) * parity[axis].reshape(2, *[1] * (1 + len(cells)))
            period = expected if periodic[axis] else np.concatenate([expected, mirror], 2 + axis)
            expected = period.take(np.arange(-width, n + width), 2 + axis, mode="wrap")
        layout = boxes(cells, comm.size, int(rng.integers(1, comm.size + 2)))
        layout = [layout[i] for i in rng.permutation(comm.size)]
        own = whole[(..., *layout[comm.rank])]
        grid = Grid.on_box(cells, [0.0] * len(cells), [1.0] * len(cells), periodic)
        padded = Domain(grid, 1.0, ("a", "b"), "flux", tuple(map(tuple, parity))).halo(comm, layout, width).pad(own)
        if own.size:
            assert np.array_equal(
                padded, expected[(..., *(slice(p.start, p.stop + 2 * width) for p in layout[comm.rank]))]
            )


def test_collectives_in_slabs(comm, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.parallel.communicator.MESSAGE_BYTES", 40)
    assert np.array_equal(comm.sum(np.arange(23.0)), comm.size * np.arange(23.0))
    stacked = comm.stack(np.full((3 * comm.rank, 2), float(comm.rank)))
    assert np.array_equal(stacked[:, 1], np.repeat(np.arange(comm.size), 3 * np.arange(comm.size)))


def test_an_error_on_the_last_rank_reaches_all(comm):
    with pytest.raises(InputError, match="only here"), comm.agreement():
        if comm.rank == comm.size - 1:
            raise InputError("only here")


def test_eigenpairs_with_an_empty_first_rank(comm):
    root = np.random.default_rng(0).normal(size=(40, 40)) / 12
    own = share(40, comm.size - 1, comm.rank - 1) if comm.rank else slice(0, 0)
    for solver in ["lapack", *(["slepc"] if start_slepc(comm) else [])]:
        values, vectors = leading_eigenpairs(comm, RowMatrix(root[own], squared=True), 7, solver)
        vectors = comm.stack(np.ascontiguousarray(vectors))
        np.testing.assert_allclose(values, np.linalg.eigvalsh(root @ root.T)[:-8:-1], atol=1e-12)
        np.testing.assert_allclose(root @ root.T @ vectors, vectors * values, atol=1e-10)


def test_both_writers_give_the_same_file(comm, shared, monkeypatch):
    values, own = np.arange(12.0).reshape(4, 3), share(3, comm.size, comm.rank)
    schema = writer.Schema("probe", {"time": np.arange(4.0), "x": 3}, {"u": writer.Variable(("time", "x"), "a field")})
    found = []
    for name in ("default.h5", "turns.h5"):
        output = writer.Output(comm, shared / name).create(schema)
        output.write([("u", (slice(None), own), values[:, own])])
        assert not comm.max(int((shared / name).exists()))
        output.publish(sealed=True)
        monkeypatch.setattr(writer, "has_mpi_io", lambda: False)
        with h5py.File(shared / name, "r") as file:
            assert np.array_equal(file["u"], values)
            found.append((dict(file.attrs), list(file), [dim.keys() for dim in file["u"].dims]))
    assert found[0] == found[1]


def test_a_window_is_one_copy(comm):
    arrays = NodeArrays(comm.node)
    values = arrays.empty((3, 2), np.float32)
    if arrays.fills:
        values[...] = 7
    arrays.publish()
    assert values.sum() == 42
    comm.barrier()
    arrays.free()


def test_eigenpairs_that_repeat(comm):
    matrix, own = np.kron(np.eye(3), np.diag(0.5 ** np.arange(40.0))), share(120, comm.size, comm.rank)
    values, vectors = leading_eigenpairs(comm, RowMatrix(matrix[own]), 5, "slepc" if start_slepc(comm) else "lapack")
    vectors = comm.stack(np.ascontiguousarray(vectors))
    np.testing.assert_allclose(values, [1, 1, 1, 0.5, 0.5], atol=1e-12)
    np.testing.assert_allclose(vectors.T @ matrix @ vectors, np.diag(values), atol=1e-10)
