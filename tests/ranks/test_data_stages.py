"""A closure from data on many ranks, against the same on one."""

import numpy as np
import pytest
from mpi4py import MPI
from offline import FIXED, REMEMBERED_FLUX, flow, save, settings
from support import read

import qmcl_mpi
from qmcl_mpi.parallel.partition import box_shape, boxes

pytestmark = [pytest.mark.parallel(MPI.COMM_WORLD.size), pytest.mark.filterwarnings("ignore:the state leaves")]
CELLS = (9, 35)
WET = np.random.default_rng(0).random(CELLS) > 0.2
CHANGES = {
    "data.mask": "wet",
    "data.boundary": ["open", "periodic"],
    "data.zero_mean": True,
    "data.symmetries": {"mirror": "x", "negate": "s"},
    "refinement.windows": 3,
    "refinement.long_weight": 0.5,
}


def write_runs(comm, folder):
    """Of unequal lengths, and fewer than five."""

    def write():
        runs = [flow(CELLS, times, times).assign(wet=(("y", "x"), WET)) for times in (12, 3, 7)]
        return [save(folder / f"{i}.nc", run) for i, run in enumerate(runs)]

    return comm.on_root(write)


def test_every_stage_gives_the_one_rank_result(comm, shared):
    files = write_runs(comm, shared)
    config = settings(files, {key: value for key, value in FIXED.items() if key != "measurement.growth"}, CHANGES)

    def stages(name, comm):
        options, folder = {"comm": comm, "quiet": True}, shared / name
        model = qmcl_mpi.train(config, None, folder / "model.h5", **options)
        qmcl_mpi.predict(model, files, folder / "outputs.h5", **options)
        return qmcl_mpi.evaluate(model, files, folder, **options)["outputs"]["s"]

    alone, together = comm.on_root(lambda: stages("alone", MPI.COMM_SELF)), stages("all", None)
    for file, name in (("model", "keys_0"), ("model", "reach_0"), ("outputs", "s"), ("outputs", "run")):
        np.testing.assert_array_equal(*(read(shared / folder / f"{file}.h5", name) for folder in ("alone", "all")))
    assert together["r2"] == pytest.approx(alone["r2"])
    assert together["spectrum"]["error"] == pytest.approx(alone["spectrum"]["error"])
    assert together["calibration"]["spread_over_error"] == pytest.approx(
        alone["calibration"]["spread_over_error"], 1e-4
    )


def test_an_ensemble_of_remembered_fluxes_is_the_same_on_any_ranks(comm, shared):
    files = comm.on_root(lambda: [save(shared / f"{times}.nc", flow((35,), times, times)) for times in (50, 23)])
    config = settings(files, FIXED, REMEMBERED_FLUX)

    def members(name, comm):
        options, folder = {"comm": comm, "quiet": True}, shared / name
        model = qmcl_mpi.train(config, None, folder / "model.h5", **options)
        out = qmcl_mpi.predict(model, files, folder / "p.h5", overrides={"forecast.ensemble": 2}, **options)
        return read(out, "member_s")

    np.testing.assert_allclose(members("all", None), comm.on_root(lambda: members("alone", MPI.COMM_SELF)), atol=1e-9)


@pytest.mark.parametrize("own_ghosts", [False, True])
def test_coupling_on_the_caller_s_own_boxes(own_ghosts, comm, shared):
    """With more than two ranks the last one has no cells."""
    files = write_runs(comm, shared)
    model = qmcl_mpi.train(settings(files, FIXED, CHANGES), None, shared / "model.h5", quiet=True)
    expected = np.nan_to_num(read(qmcl_mpi.predict(model, files[0], shared / "outputs.h5", quiet=True), "s"))
    box = boxes(CELLS, comm.size, max(2, comm.size - 1))[comm.rank]
    states, wet, given = read(files[0], "a", "u"), WET, box
    if own_ghosts:
        states = np.pad(np.pad(states, [(0, 0)] * 3 + [(2, 2)], "wrap"), [(0, 0), (0, 0), (2, 2), (0, 0)])
        wet = np.pad(np.pad(wet, [(0, 0), (2, 2)], "wrap"), [(2, 2), (0, 0)])
        given = tuple(slice(part.start, part.stop + 4) for part in box)
    where = {"start": [part.start for part in box], "shape": box_shape(box), "mask": wet[given], "ghosts": own_ghosts}
    with qmcl_mpi.Closure(model, **where, overrides={"forecast.hold": 2}) as closure:
        for step in range(3):
            found = closure.tendency(states[(slice(None), step, *given)])
            np.testing.assert_allclose(found[0], expected[(step - step % 2, *box)], atol=1e-12)


def test_outputs_of_zero_mean_have_the_same_bits_on_any_ranks(comm, shared):
    """Their sum is exact. With more than two ranks the last one has no cells."""
    files = write_runs(comm, shared)
    model = qmcl_mpi.train(settings(files, FIXED, CHANGES), None, shared / "model.h5", quiet=True)
    state, box = read(files[0], "a", "u")[:, 0], boxes(CELLS, comm.size, max(2, comm.size - 1))[comm.rank]
    with qmcl_mpi.Closure(model, comm=MPI.COMM_SELF, mask=WET) as alone:
        expected = alone.tendency(state)[0]
    with qmcl_mpi.Closure(model, start=[part.start for part in box], shape=box_shape(box), mask=WET[box]) as closure:
        assert closure.evaluator != "numpy"
        np.testing.assert_array_equal(closure.tendency(state[(..., *box)])[0], expected[box])
