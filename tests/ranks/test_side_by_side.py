"""The parts by which training shares its work, on real ranks."""

import time

import numpy as np
import pytest
from inside import PATCHES, PLANAR, inside
from mpi4py import MPI
from support import FIXED, gas, read

import qmcl_mpi
from qmcl_mpi.data.scratch import Scratch
from qmcl_mpi.errors import InputError, Stopped
from qmcl_mpi.fit.minibatches import Share, Totals
from qmcl_mpi.fit.optimiser import Optimiser
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.cost import Load
from qmcl_mpi.parallel.side_by_side import SideBySide, Task
from qmcl_mpi.runtime.job import Job
from qmcl_mpi.stages.predict import read_summary
from qmcl_mpi.stages.train import train

pytestmark = pytest.mark.parallel(MPI.COMM_WORLD.size)
UNSHARED = [Load("work", serial=1.0)]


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


def test_results_come_back_in_order_and_an_error_calls_the_other_groups_off(comm):
    ranks = SideBySide(comm)
    found = ranks.run([Task(UNSHARED, lambda i=i: (i, int(ranks.group.sum(1)))) for i in range(2)])
    assert [i for i, _ in found] == [0, 1] and sum(size for _, size in found) == comm.size

    def fail():
        raise InputError("the cause")

    def wait():
        deadline = time.monotonic() + 60
        while not ranks.group.max(int(ranks.is_called_off())):
            assert time.monotonic() < deadline
        raise Stopped("called off")

    with pytest.raises(InputError, match="the cause"):
        ranks.run([Task(UNSHARED, wait), Task(UNSHARED, fail)])
    assert not comm.has_notice() and ranks.group is comm


def test_a_search_that_the_last_rank_stops_again_and_again_gives_the_one_rank_model(comm, shared):
    settings = gas({key: value for key, value in FIXED.items() if key != "conditioning.stencil"})
    settings = settings.changed({"refinement.minibatches": [8, 8], "forecast.steps": 4})
    data, stops = qmcl_mpi.generate(settings, shared / "data.h5", quiet=True), 0
    while not comm.on_root((shared / "stopped.h5").exists):
        asked = iter([None] * (12 if comm.rank == comm.size - 1 else 10**4))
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
