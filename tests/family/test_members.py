"""One closure for a family: its members' data, its scaling, its range, and cells that vary."""

import json
import warnings

import h5py
import numpy as np
import pytest
import xarray
from families import OBLONG, family
from inside import PATCHES, inside
from support import forecast, read, without_attributes

import qmcl_mpi
from qmcl_mpi import Closure, InputError
from qmcl_mpi.config.members import member_configs
from qmcl_mpi.planning.plan import describe_plan
from qmcl_mpi.stages.fine_runs import FineRuns

pytestmark = pytest.mark.filterwarnings("ignore:the state leaves")
PLAIN = dict.fromkeys(("training.cells", "training.parameters"))


@pytest.fixture(scope="module")
def viscous(made_once):
    return made_once("viscous", lambda folder: forecast(family(), folder))


@pytest.fixture(scope="module")
def oblong(made_once):
    return made_once("oblong", lambda folder: forecast(family(OBLONG), folder))


def test_members_last_as_long_and_keep_the_truth_where_it_divides():
    members = member_configs(family({"training.cells": [16, 32, 36], "training.spin_up": 8}))
    assert [own.system.model_extra["viscosity"] for own in members] == 3 * [0.002] + 3 * [0.004]
    assert [(own.grid.fine_cells, own.grid.substeps) for own in members[:3]] == [([96], 6), ([96], 3), ([108], 3)]
    assert [own.training.samples for own in members[:3]] == [[7], [12], [13]]
    assert [own.training.spin_up for own in members[:3]] == [8, 8, 9]


def test_shared_fine_runs_give_each_member_the_file_that_it_would_get_alone(viscous, tmp_path):
    for number, member in enumerate(member_configs(family())):
        alone = qmcl_mpi.generate(member, tmp_path / f"{number}.h5", quiet=True)
        shared = viscous / ("training.h5" if number == 0 else f"training-{number + 1}.h5")
        np.testing.assert_allclose(read(shared, "u", "flux_u"), read(alone, "u", "flux_u"), rtol=0, atol=1e-12)


def test_a_stopped_generation_goes_on_for_all_members(viscous, tmp_path, monkeypatch, capsys):
    settings, advance = family({"resources.checkpoint_seconds": 0}), FineRuns.advance
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(FineRuns, "advance", lambda runs: advance(runs) if runs.done < 18 else 1 / 0)
        qmcl_mpi.generate(settings, tmp_path / "training.h5", quiet=True)
    qmcl_mpi.generate(settings, tmp_path / "training.h5")
    assert "fine steps 18 to" in capsys.readouterr().out
    for name in ("training.h5", "training-2.h5", "training-4.h5"):
        assert np.array_equal(read(tmp_path / name, "u", "flux_u"), read(viscous / name, "u", "flux_u"))


def first_state(folder):
    with Closure(folder / "model.h5") as closure:
        return read(folder / "truth.h5", *closure.fields, closure.fields[0])[:-1, 0, 0]


def tendency(folder, state, **member):
    with Closure(folder / "model.h5", cells=state.shape[1:], **member) as closure:
        return closure.tendency(state)


def test_other_units_change_nothing_but_the_units(viscous):
    state, length, time = first_state(viscous), 1000.0, 60.0
    other = {
        "spacing": length / 24,
        "time_step": time * 0.2 / 24,
        "parameters": {"viscosity": 0.003 * length**2 / time},
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "this problem")
        scaled = tendency(viscous, state * length / time, **other)
    assert abs(scaled).max() > 0
    np.testing.assert_allclose(scaled * time**2 / length, tendency(viscous, state), rtol=1e-9, atol=1e-12)


def test_beyond_its_range_it_warns_and_fades(viscous):
    """Training saw viscosity dt / dx² up to that of 0.004 on 32 cells."""
    state, highest = 0.3 * first_state(viscous), 0.004 * 32 / 24
    at_the_end = tendency(viscous, state, parameters={"viscosity": highest})
    assert not np.allclose(at_the_end, tendency(viscous, state))
    for factor, share in ((2**0.5, 0.5), (2.01, 0.0)):
        with pytest.warns(UserWarning, match=f"outside the closure's family: viscosity .* fades, to {share:.0%}"):
            faded = tendency(viscous, state, parameters={"viscosity": factor * highest})
        np.testing.assert_allclose(faded, share * at_the_end, rtol=3e-3)


@pytest.mark.parametrize("path", ["numpy", "auto"])
def test_cells_that_vary_get_the_flux_of_their_own_size_and_conserve(oblong, path, monkeypatch):
    monkeypatch.setenv("QMCL_EVALUATOR", path)
    state = np.tile(first_state(oblong), (1, 1, 2))
    widths = np.where(np.arange(16) < 8, 2.0, 2.4)[None]

    def along_x(width):
        with Closure(oblong / "model.h5", cells=(10, 16), spacing=[width, 2.5]) as closure:
            return closure.fluxes(state)[0]

    assert not np.allclose(along_x(2.0), along_x(2.4))
    np.testing.assert_allclose(along_x(widths), np.where(widths == 2.0, along_x(2.0), along_x(2.4)), atol=1e-12)
    change = tendency(oblong, state, spacing=[widths, 2.5]) * widths
    assert (abs(change.sum(axis=(1, 2))) < 1e-12 * abs(change).sum()).all()


def test_a_forecast_takes_its_member_from_the_file_or_the_user(viscous, tmp_path):
    other = family(PLAIN, {"grid.cells": 32, "system.viscosity": 0.0025})
    truth = qmcl_mpi.generate(other, tmp_path / "truth.h5", split="test", quiet=True)
    without_attributes(xarray.load_dataset(truth))[["u"]].to_netcdf(tmp_path / "bare.nc")
    own = qmcl_mpi.predict(viscous / "model.h5", truth, tmp_path / "own.h5", quiet=True)
    told = {"system.viscosity": 0.0025}
    bare = qmcl_mpi.predict(
        viscous / "model.h5", tmp_path / "bare.nc", tmp_path / "bare.h5", overrides=told, quiet=True
    )
    np.testing.assert_allclose(read(bare, "u"), read(own, "u"), atol=1e-9)
    with h5py.File(own) as file:
        assert json.loads(file.attrs["identity"])["system"]["viscosity"] == 0.0025
        assert file.attrs["format_version"] == 4
    member = {"spacing": 1 / 32, "time_step": 0.2 / 32, "parameters": {"viscosity": 0.0025}}
    with Closure(viscous / "model.h5", cells=[32], **member) as closure:
        np.testing.assert_allclose(closure.fluxes(read(truth, "u")[:1, 0])[0][0, :-1], read(own, "flux_u")[0, 0])
    assert qmcl_mpi.evaluate(own, truth, tmp_path, quiet=True)["errors"]["linear"]["mean"] < 1


@pytest.mark.slow
@pytest.mark.parametrize("solver, changes", [("Burgers", {}), ("Scaled", PATCHES)])
def test_a_family_inside_a_solver_gains_between_its_members(solver, changes, tmp_path, no_figures):
    members = {"training.cells": [16, 32], "training.parameters": {"viscosity": [0.01, 0.04]}}
    settings = inside(solver, changes, members, {"refinement.minibatches": [200], "evaluation.equal_cost": False})
    errors = qmcl_mpi.run(settings, tmp_path, quiet=True)["errors"]
    assert errors["qmcl"]["mean"] < 0.4 * errors["none"]["mean"]


def test_the_plan_counts_every_member():
    samples = [int(describe_plan(own, 2)[0].split()[0].replace(",", "")) for own in (family(), family(PLAIN))]
    assert samples == [2 * 2 * 2 * (16 * 7 + 32 * 12), 2 * 2 * 24 * 9]


BAD_CONFIGS = [
    ({"training.parameters": {"viscosty": [1.0]}}, "has no 'viscosty'; did you mean viscosity"),
    ({"training.parameters": {"viscosity": [-1.0]}}, "system.viscosity = -1.0"),
    ({"training.cells": [16, 96]}, "no coarser than grid.fine_cells"),
    ({"training.cells": [[16, 16]]}, "grid.cells has 1 axes"),
    ({"training.cells": list(range(1, 40))}, "78 members"),
    ({"training.dt_over_dx": [0.2, 3.0]}, "on the coarse grid of 16 cells it is"),
    ({"conditioning.every": 2, "refinement.minibatches": None}, "does not cover"),
]


@pytest.mark.parametrize("changes, cause", BAD_CONFIGS)
def test_a_bad_family_is_refused_before_anything_is_written(changes, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        qmcl_mpi.run(family(changes), tmp_path / "out", quiet=True)
    assert not list(tmp_path.rglob("*.h5"))


def test_wrong_dimensions_and_missing_files_are_named(viscous, tmp_path):
    with pytest.raises(InputError, match="dimensions do not hold: in another unit of length"):
        forecast(inside("Misdeclared", {"training.cells": [16], "training.samples": 4}), tmp_path)
    with pytest.raises(
        InputError, match=r"-2.h5 is missing.* member 2 .* 32 cells, time step 0.00625, viscosity 0.002"
    ):
        (tmp_path / "only.h5").symlink_to(viscous / "training.h5")
        qmcl_mpi.train(family(), tmp_path / "only.h5", tmp_path / "other.h5", quiet=True)


BAD_MEMBERS = [
    ({"parameters": {"modes": 3}}, "no parameter 'modes'"),
    ({"parameters": {"viscosity": np.nan}}, "finite number"),
    ({"time_step": 0.0}, "must be positive"),
    ({"spacing": [np.ones(5)]}, r"each input has \(24,\)"),
    ({"spacing": [np.arange(24.0)]}, "positive and finite everywhere"),
    ({"overrides": {"system.viscosity": 0.002}}, "give `parameters`"),
]


@pytest.mark.parametrize("arguments, cause", BAD_MEMBERS)
def test_a_bad_member_is_refused(arguments, cause, viscous):
    with pytest.raises(InputError, match=cause):
        Closure(viscous / "model.h5", **arguments)


@pytest.mark.parametrize("arguments", [{"parameters": {"gamma": 1.3}}, {"spacing": [np.ones(24)]}, {"time_step": 7.0}])
def test_a_model_of_one_problem_takes_no_other(arguments, refined):
    with pytest.raises(InputError, match=r"trained for one problem|wrong time step"):
        Closure(refined / "model.h5", **arguments)
