"""The parts by which training shares its work, on real ranks."""


import numpy as np
import pytest
from inside import PATCHES, PLANAR, inside
from mpi4py import MPI
from support import FIXED, gas, read

import qmcl_mpi
from qmcl_mpi.data.scratch import Scratch
from qmcl_mpi.errors import Stopped
from qmcl_mpi.fit.minibatches import Share, Totals
from qmcl_mpi.fit.optimiser import Optimiser
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.train import train

pytestmark = pytest.mark.parallel(MPI.COMM_WORLD.size)


def test_any_rank_reads_what_the_others_wrote_though_one_wrote_nothing(comm, shared):
    record, first = np.dtype([("number", "i8")]), comm.rank * (comm.rank - 1) // 2
    scratch = Scratch(comm, shared / "s", record, 2 * comm.rank, [np.arange(first, first + comm.rank).view(record)])
    assert scratch.read(0, scratch.count)["number"].tolist() == list(range(comm.size * (comm.size - 1) // 2))


@pytest.mark.parametrize(("slots", "blocks"), [(7, 1), (2, 1), (2, 2), (1, 9)])
def test_a_gradient_has_the_same_bits_however_it_is_shared(slots, blocks, comm):
    rng = np.random.default_rng(0)
    parts = (rng.normal(size=(slots, blocks, 500)) * 10.0 ** rng.integers(-15, 2, (slots, blocks, 500))).astype("f4")
    parts[0, -1, 3] = np.nan if slots > 1 else 0.0

    def total(share):
        totals = Totals(share, 500)
        if share.rows:
            totals.add(share.own, np.arange(slots)[share.own], parts[share.own, share.own_blocks].reshape(-1, 500))
        return totals.of_all_ranks()

    (gradient, losses), (alone, _) = (
        total(Share.of(comm, slots, blocks)),
        total(Share.of(Communicator(), slots, blocks)),
    )
    np.testing.assert_array_equal(gradient, alone)
    np.testing.assert_allclose(gradient, parts[np.isfinite(parts).all(axis=2)].sum(axis=0, dtype=float), atol=1e-10)
    assert losses.tolist() == [np.inf if slots > 1 else 0, *range(1, slots)]


def test_the_optimiser_takes_the_same_steps_on_any_ranks_and_goes_on_from_its_state(comm):
    parameters, rng = (
        [np.zeros((300, 5), "f4"), np.zeros((2, 3, 300), "f4"), np.zeros(4, "f4")],
        np.random.default_rng(0),
    )
    together, alone = (Optimiser(own, parameters, [0, -1, None]) for own in (comm, Communicator()))
    for count in range(6):
        if count == 3:
            state, together = together.state(), Optimiser(comm, parameters, [0, -1, None])
            together.restore(state)
        gradient = rng.standard_normal(3304, np.float32)
        for found, expected in zip(together.steps(gradient, count), alone.steps(gradient, count), strict=True):
            assert expected.all()
            np.testing.assert_array_equal(found, expected)


def test_two_candidates_that_the_last_rank_stops_again_and_again_give_the_one_rank_model(comm, shared):
    settings = gas(FIXED, {"forecast.warm_up": 3, "refinement.warm_up": 3})
    settings = settings.changed({"refinement.minibatches": [8, 8], "forecast.steps": 4})
    data, stops = qmcl_mpi.generate(settings, shared / "data.h5", quiet=True), 0
    while not comm.on_root((shared / "stopped.h5").exists):
        asked = iter([None] * (6 if comm.rank == comm.size - 1 else 10**4))
        try:
            train(
                Job(comm, quiet=True, stop_reason=lambda asked=asked: next(asked, "now")),
                settings,
                data,
                shared / "stopped.h5",
            )
        except Stopped:
            stops += 1
    alone = comm.on_root(lambda: qmcl_mpi.train(settings, data, shared / "alone.h5", comm=MPI.COMM_SELF, quiet=True))
    assert stops
    np.testing.assert_array_equal(read(shared / "stopped.h5", "fitted"), read(alone, "fitted"))
    assert read_summary(shared / "stopped.h5")["trials"] == read_summary(alone)["trials"]


def test_windows_that_teams_share_by_cells_give_the_one_rank_model(comm, shared, monkeypatch):
    monkeypatch.setattr("qmcl_mpi.fit.rollout_cost.BLOCK_CELLS", 25)
    brief = {"refinement.windows": 2, "refinement.minibatches": [10], "forecast.steps": 3}
    settings = inside("FlowWithAdjoint", PLANAR, PATCHES, brief)
    data = qmcl_mpi.generate(settings, shared / "data.h5", quiet=True)
    alone = comm.on_root(lambda: qmcl_mpi.train(settings, data, shared / "alone.h5", comm=MPI.COMM_SELF, quiet=True))
    together = qmcl_mpi.train(settings, data, shared / "all.h5", quiet=True)
    np.testing.assert_array_equal(read(together, "keys_0"), read(alone, "keys_0"))
