"""Each way of distributing the stages, against the same stages on one rank."""

import numpy as np
import pytest
from families import OBLONG, channel, family
from mpi4py import MPI
from support import FIXED, MEMORY, PLANE, RIDGE, SQUARE, TINY, config, gas, island, lorenz, read

import qmcl_mpi
from qmcl_mpi.parallel.communicator import Communicator
from qmcl_mpi.parallel.ledger import ledger
from qmcl_mpi.parallel.partition import box_shape, boxes, factorisations, share

pytestmark = pytest.mark.parallel(MPI.COMM_WORLD.size)
SINGLE = {"training.initial": [0.5], "training.samples": 14, "basis.size": 20}
CASES = {
    "matrices": config(TINY, {"forecast.uncertainty": False, "basis.route": "exact"}),
    "more ranks than cells": config(TINY, SINGLE, {"grid.cells": 3}),
    "one long trajectory": config(TINY, SINGLE, {"grid.fine_cells": 1560, "resources.factor_gib": 1e-9}),
    "ensemble between walls": config(TINY, {"forecast.ensemble": 2, "grid.boundary": "wall"}),
    "ridge with memory": config(TINY, RIDGE, {"training.symmetries": True}),
    "plane": config(PLANE, {"grid.fine_cells": [36, 36], "training.initial": [1]}, name="swe2d"),
}


@pytest.mark.parametrize("case", CASES)
def test_every_process_grid_gives_the_one_rank_result(case, comm, shared, monkeypatch):
    if case != "matrices":  # as if the square matrices were large: shared, and summed in slabs
        monkeypatch.setattr("qmcl_mpi.parallel.squares.SHARED_FROM", 1)
        monkeypatch.setattr("qmcl_mpi.parallel.squares.MESSAGE_BYTES", 2**13)

    def stages(name, comm, grids):
        folder, options = shared / name, {"comm": comm, "quiet": True}
        data = qmcl_mpi.generate(CASES[case], folder / "data.h5", **options)
        model = qmcl_mpi.train(CASES[case], data, folder / "model.h5", **options)
        for cells, _ in grids:
            overrides = {"forecast.cell_groups": cells}
            yield qmcl_mpi.predict(model, data, folder / f"{cells}.h5", overrides=overrides, **options)

    (alone,) = comm.on_root(lambda: list(stages("alone", MPI.COMM_SELF, [(1, 1)])))
    for path in stages("all", None, factorisations(comm.size, 2)):
        for name in ("h", "novelty", *(["member_q"] if "ensemble" in case else [])):
            np.testing.assert_allclose(read(path, name), read(alone, name), rtol=0, atol=1e-7)


REFINED = {
    "on a high-order scheme, which may skip sites": gas(FIXED, {"grid.scheme": "upwind5"}),
    "fewer windows than ranks, between walls": gas(
        FIXED,
        {"refinement.windows": 3, "grid.boundary": "wall", "validation.initial": [], "forecast.novelty_limit": 1.0},
    ),
    "a set larger than the sample": gas(FIXED, {"conditioning.samples": 150, "refinement.minibatches": [5]}),
    "an ensemble with memory, between walls": gas(FIXED, MEMORY, {"grid.boundary": "wall", "forecast.ensemble": 2}),
    "an ODE": lorenz(FIXED, MEMORY, {"conditioning.stencil": 1, "refinement.unroll": 4, "training.samples": 60}),
    "a family": family(
        {"grid.fine_cells": 1536, "system.viscosity": 1e-4, "training.parameters": None, "training.samples": 4}
    ),
    "a channel": channel({"grid.fine_cells": [64, 32], "training.initial": [1], "training.samples": 4}),
    "a square": gas(
        FIXED, SQUARE, {"grid.boundary": ["wall", "periodic"], "grid.cells": [20, 14], "grid.fine_cells": [40, 28]}
    ),
}


@pytest.mark.parametrize("case", REFINED)
def test_refinement_gives_the_one_rank_model(case, comm, shared, monkeypatch):
    """So the minibatches, the gradients and the choices are the same too."""
    settings = REFINED[case]
    if case == "a set larger than the sample":
        monkeypatch.setattr("qmcl_mpi.stages.rollout_fit.SAMPLE_SIZE", 100)
    data = qmcl_mpi.generate(settings, shared / "data.h5", quiet=True)

    def stages(name, comm, grids):
        model = qmcl_mpi.train(settings, data, shared / f"{name}.h5", comm=comm, quiet=True)
        paths = {cells: shared / f"{name}-{cells}.h5" for cells, _ in grids}
        for cells, path in paths.items():
            qmcl_mpi.predict(
                model,
                data,
                path,
                overrides={"forecast.cell_groups": cells},
                system=settings.system.name,
                comm=comm,
                quiet=True,
            )
        return model, list(paths.values())

    model_alone, (alone,) = comm.on_root(lambda: stages("alone", MPI.COMM_SELF, [(1, 1)]))
    model, paths = stages("all", None, factorisations(comm.size, 2))
    for name in ("key", "fitted", "anchor_radius", "noise_scale"):
        np.testing.assert_allclose(read(model, name), read(model_alone, name), rtol=1e-12, atol=0)
    for path in paths:
        for name in settings.system.load().fields:
            np.testing.assert_allclose(read(path, name), read(alone, name), rtol=0, atol=1e-9)
        # On an anchor the novelty is the root of round-off.
        np.testing.assert_allclose(read(path, "novelty") ** 2, read(alone, "novelty") ** 2, rtol=0, atol=1e-9)


def test_private_copies_where_shared_memory_is_short(comm, tiny, shared, monkeypatch, capsys):
    monkeypatch.setattr("qmcl_mpi.model.shards.shared_space", lambda: 0)
    overrides = {"forecast.cell_groups": comm.size}
    out = qmcl_mpi.predict(tiny / "model.h5", tiny / "truth.h5", shared / "p.h5", overrides=overrides)
    np.testing.assert_allclose(read(out, "h"), read(tiny / "prediction.h5", "h"), atol=1e-12)
    assert ("/dev/shm is too small" in capsys.readouterr().err) == comm.is_root


def test_coupling_on_the_caller_s_own_boxes(comm, tiny):
    """The boxes run against the rank order, and the first rank has none."""
    own = share(12, comm.size - 1, comm.size - 1 - comm.rank) if comm.rank else slice(0, 0)
    states, fluxes = (read(tiny / "prediction.h5", *names)[:, 0] for names in (("h", "q"), ("flux_h", "flux_q")))
    with qmcl_mpi.Closure(
        tiny / "model.h5", comm=MPI.COMM_WORLD, start=[own.start], shape=[own.stop - own.start]
    ) as closure:
        for step in (0, 1, 2, 3, 0, 1):
            if step == 0:
                closure.reset()
            (flux,) = closure.fluxes(states[:, step, own])
            if comm.rank:
                np.testing.assert_allclose(flux, fluxes[:, step, np.arange(own.start, own.stop + 1) % 12], atol=1e-12)
        with pytest.raises(qmcl_mpi.InputError, match="NaN"):
            closure.fluxes(states[:, 0, own] * (np.nan if comm.rank == 1 else 1))
        closure.reset()
        assert abs(comm.sum(closure.tendency(states[:, 0, own]).sum())) < 1e-13
    with pytest.raises(qmcl_mpi.InputError, match=f"belongs to {comm.size} ranks"):
        qmcl_mpi.Closure(tiny / "model.h5")


@pytest.mark.filterwarnings("ignore:the state leaves")
@pytest.mark.parametrize("settings", [family(OBLONG), channel()], ids=["cells that vary", "a channel"])
def test_one_exchange_a_step_gives_the_one_rank_tendency(settings, comm, shared, monkeypatch):
    """With draws that persist, and from a state that another partition has saved."""
    grid, exchanges, exchange = settings.grid.grid, [], Communicator.exchange
    comm.on_root(lambda: train_alone(settings, shared))
    state = read(shared / "truth.h5", *settings.system.load().fields)[:, 0, 1]
    widths = 2 + 0.2 * np.sin(np.indices(grid.cells).sum(axis=0))

    def closure_on(box, comm):
        member = {"spacing": [widths[box], 2.5]} if settings.is_family else {}
        place = {"start": [part.start for part in box], "shape": box_shape(box), "comm": comm}
        return qmcl_mpi.Closure(shared / "model.h5", overrides={"forecast.ensemble": 1}, **place, **member)

    box = boxes(grid.cells, comm.size)[comm.rank]
    with closure_on(grid.whole, MPI.COMM_SELF) as alone, closure_on(box, MPI.COMM_WORLD) as together:
        alone.tendency(state)
        comm.on_root(lambda: alone.save(shared / "state.h5"))
        together.restore(shared / "state.h5")
        monkeypatch.setattr(Communicator, "exchange", lambda *given: exchanges.append(1) or exchange(*given))
        np.testing.assert_allclose(
            together.tendency(state[(..., *box)]), alone.tendency(state)[(..., *box)], atol=1e-11
        )
        together.save(shared / "again.h5")
        alone.restore(shared / "again.h5")
    assert len(exchanges) == 1


def train_alone(settings, folder):
    options = {"comm": MPI.COMM_SELF, "quiet": True}
    qmcl_mpi.generate(settings, folder / "truth.h5", split="test", **options)
    qmcl_mpi.train(settings, qmcl_mpi.generate(settings, folder / "data.h5", **options), folder / "model.h5", **options)


@pytest.mark.parametrize("ghosts", [None, 3])
def test_a_saved_state_serves_any_other_partition(ghosts, comm, tiny, shared):
    """All ranks but the first save it; one rank goes on, saves it again, and hands it back."""
    states = np.pad(read(tiny / "truth.h5", "h", "q")[:, 0], [(0, 0), (0, 0), (ghosts or 0,) * 2], "wrap")

    def fluxes(comm, own, times, restore=None, save=None):
        place = {"start": [own.start], "shape": [own.stop - own.start], "ghosts": ghosts}
        with qmcl_mpi.Closure(tiny / "model.h5", comm=comm, overrides={"forecast.ensemble": 1}, **place) as closure:
            if restore:
                closure.restore(shared / restore)
            found = [closure.fluxes(states[:, time, own.start : own.stop + 2 * (ghosts or 0)]) for time in times]
            if save:
                closure.save(shared / save)
        return found[-1][0]

    own, whole = share(12, comm.size - 1, comm.rank - 1) if comm.rank else slice(0, 0), slice(0, 12)
    fluxes(MPI.COMM_WORLD, own, range(3), save="first.h5")
    comm.on_root(lambda: fluxes(MPI.COMM_SELF, whole, range(3, 5), "first.h5", "second.h5"))
    found = fluxes(MPI.COMM_WORLD, own, range(5, 7), "second.h5")
    if comm.rank:
        np.testing.assert_allclose(
            found, fluxes(MPI.COMM_SELF, whole, range(7))[:, own.start : own.stop + 1], atol=1e-12
        )


def test_a_closed_step_has_three_halo_exchanges_and_one_reduction(comm, tiny, shared):
    overrides, counts = {"forecast.cell_groups": comm.size}, []
    for steps in (4, 14):
        ledger.clear()
        qmcl_mpi.predict(tiny / "model.h5", tiny / "truth.h5", shared / f"{steps}.h5", steps=steps, overrides=overrides)
        counts.append(ledger.copy())
    few, many = comm.gather(counts)[0]  # so that all ranks fail together
    neighbours = min(comm.size - 1, 2)
    assert many["messages"] - few["messages"] == 10 * 3 * neighbours
    assert many["collectives"] - few["collectives"] == 10


def test_training_goes_on_without_shared_memory(comm, shared, monkeypatch, capfd):
    settings = config(TINY, {"basis.kind": "joint"})
    data = qmcl_mpi.generate(settings, shared / "data.h5", quiet=True)
    monkeypatch.setattr("qmcl_mpi.parallel.squares.SHARED_FROM", 1)
    models = [qmcl_mpi.train(settings, data, shared / "shared.h5", quiet=True)]
    monkeypatch.setattr("qmcl_mpi.stages.spectral.shared_space", lambda: 0)
    models.append(qmcl_mpi.train(settings, data, shared / "copied.h5", quiet=True))
    assert ("each rank holds copies" in capfd.readouterr().err) == comm.is_root
    np.testing.assert_allclose(*(read(model, "eigenvalue") for model in models), atol=1e-12)


def test_an_island_is_the_same_on_any_ranks(comm, shared):
    def forecast(name, comm):
        options, folder = {"comm": comm, "quiet": True}, shared / name
        data = qmcl_mpi.generate(island(), folder / "data.h5", **options)
        model = qmcl_mpi.train(island(), data, folder / "model.h5", **options)
        return read(qmcl_mpi.predict(model, data, folder / "p.h5", system=island().system.name, **options), "h", "qx")

    np.testing.assert_allclose(forecast("all", None), comm.on_root(lambda: forecast("alone", MPI.COMM_SELF)), atol=1e-9)
