"""Bad input is refused with its cause, before anything is written."""

import codecs
import re
import shutil

import h5py
import numpy as np
import pytest
from support import CONFIGS, TINY, config, qmcl, read, write

import qmcl_mpi
from qmcl_mpi import InputError
from qmcl_mpi.config.loading import parse_overrides

SETTINGS = [
    ({"basis.dellays": 3}, "unknown key basis.dellays; did you mean delays"),
    ({"grid.cell": 3}, "unknown key grid.cell; did you mean cells"),
    ({"bases.size": 3}, "unknown key bases; did you mean basis"),
    ({"system.gravty": 3}, "unknown key system.gravty; did you mean gravity"),
    ({"system.name": "shalow_water"}, "did you mean shallow_water"),
    ({"system.name": "missing.py:Mine"}, "cannot load system"),
    ({"system.name": "json:JSONDecoder"}, "not a subclass"),
    ({"system.name": "shallow_water_2d"}, "2 space dimension"),
    ({"basis.size": "many"}, "basis.size = 'many': must be a valid integer"),
    ({"basis.size": 2.5}, "basis.size = 2.5"),
    ({"basis.size": True}, "basis.size = True"),
    ({"basis.bandwidth": float("nan")}, "basis.bandwidth = nan"),
    ({"size": 3}, "write section.key"),
    ({"basis.delays": 10}, "(Q = 10) is longer than training trajectory 2"),
    ({"basis.rank": 30}, "(L = 60) is above basis.rank (r = 30)"),
    ({"basis.size": 600}, "more than its 144 conditioning samples"),
    ({"basis.size": 2}, "leaves no function"),
    ({"basis.kind": "none"}, "has no transfer operator"),
    ({"measurement.kind": "ridge"}, "needs a count in conditioning.samples"),
    ({"conditioning.stencil": [3, 3]}, "does not fit 1 space dimension"),
    ({"grid.fine_cells": 50}, "the grids do not divide"),
    ({"grid.domain": [1, 0]}, "from a lower to a higher bound"),
    ({"grid.time_step": 0.1}, "exactly one of"),
    ({"grid.dt_over_dx": 0.5}, "unstable time step: on the fine grid"),
    ({"grid.dt_over_dx": 0.5, "grid.substeps": 40}, "unstable time step: on the coarse grid"),
    ({"training.samples": [5, 5]}, "2 entries for 3 trajectories"),
    ({"training.initial": [0, 1, 30]}, "initial condition 30 has h ="),
    ({"test.initial": [30]}, "initial condition 30 has h ="),
    ({"test.initial": []}, "[test] needs trajectories"),
    ({"test.file": "nowhere.h5"}, "does not exist"),
    ({"forecast.cell_groups": 2}, "does not divide the 1 ranks"),
    ({"training.samples": 10**6, "basis.route": "exact"}, "of memory per rank"),
]


@pytest.mark.parametrize(("changes", "cause"), SETTINGS, ids=[cause for _, cause in SETTINGS])
def test_bad_settings(changes, cause, tmp_path):
    with pytest.raises(InputError, match=re.escape(cause)):
        qmcl_mpi.run(config(TINY, changes), tmp_path)
    assert not list(tmp_path.iterdir())


def test_too_low_a_rank_is_named(small, tmp_path):
    changes = {"basis.size": 30, "basis.rank": 30, "basis.bandwidth_factor": 0.5}
    with pytest.raises(InputError, match="too low for this bandwidth"):
        qmcl_mpi.train(config(changes), small / "training.h5", tmp_path / "model.h5")


def put(name, index, value):
    def change(path):
        with h5py.File(path, "r+") as file:
            file[name][index] = value

    return change


def declare_enormous(path):
    with h5py.File(path, "w") as file:
        for name in ("h", "q", "flux_h", "flux_q"):
            file.create_dataset(name, (10**6, 10**6, 12), "f8", chunks=(1, 1, 12))


def from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99


FILES = [
    (lambda path: path.unlink(), "does not exist"),
    (lambda path: path.write_bytes(path.read_bytes()[:-500]), "truncated or damaged"),
    (lambda path: path.write_text("time,h\n0,1\n"), "not an HDF5 file"),
    (lambda path: write(path, temperature=np.ones(3)), "has no variable"),
    (
        lambda path: write(path, **dict.fromkeys(("h", "q", "flux_h", "flux_q"), np.ones((3, 12)))),
        "has shape",
    ),
    (put("q", (1, 0, 7), np.nan), "q is NaN in trajectory 1, time 0, cell 7"),
    (put("h", (2, 0, 3), -1.0), "h is -1, not positive, in trajectory 2"),
    (put("length", 0, 99), "length must hold"),
    (put("x", slice(None), np.arange(12.0)), "x has steps of 1,"),
    (declare_enormous, "far more than the file can hold"),
    (from_the_future, "format version 99"),
]


@pytest.mark.parametrize(("spoil", "cause"), FILES, ids=[cause for _, cause in FILES])
def test_bad_trajectory_files(spoil, cause, tiny, tmp_path):
    path, out = tmp_path / "data.h5", tmp_path / "out.h5"
    shutil.copy(tiny / "training.h5", path)
    spoil(path)
    with pytest.raises(InputError, match=re.escape(cause)):
        qmcl_mpi.train(config(TINY), path, out)
    with pytest.raises(InputError, match=re.escape(cause)):
        qmcl_mpi.predict(tiny / "model.h5", path, out)
    assert not out.exists()


def test_files_in_the_wrong_role(tiny, tmp_path):
    out = tmp_path / "out.h5"
    with pytest.raises(InputError, match="not a model file: it is a trajectories file"):
        qmcl_mpi.predict(tiny / "truth.h5", tiny / "truth.h5", out)
    with pytest.raises(InputError, match="not a trajectory file: it is a model file"):
        qmcl_mpi.predict(tiny / "model.h5", tiny / "model.h5", out)
    with pytest.raises(InputError, match="fixed by training"):
        qmcl_mpi.predict(tiny / "model.h5", tiny / "truth.h5", out, overrides={"basis.size": 3})
    with pytest.raises(InputError, match=r"system.gravity was 9.81, now 5"):
        qmcl_mpi.train(config(TINY, {"system.gravity": 5}), tiny / "training.h5", out)
    h, q = read(tiny / "truth.h5", "h", "q")
    with pytest.raises(InputError, match="does not start from the state"):
        qmcl_mpi.evaluate(tiny / "prediction.h5", write(tmp_path / "other.h5", h=h + 0.1, q=q), tmp_path)


def test_a_flipped_byte_in_any_model_variable_is_found(tiny, tmp_path):
    with h5py.File(tiny / "model.h5") as file:
        offsets = {name: file[name].id.get_offset() for name in file if file[name].id.get_offset()}
    original = (tiny / "model.h5").read_bytes()
    offsets["config"] = original.index(b'"every": 2') + 9
    assert len(offsets) > 15
    for offset in offsets.values():
        (tmp_path / "model.h5").write_bytes(original[:offset] + bytes([original[offset] ^ 1]) + original[offset + 1 :])
        with pytest.raises(InputError, match="damaged"):
            qmcl_mpi.predict(tmp_path / "model.h5", tiny / "truth.h5", tmp_path / "out.h5")


def test_one_message_from_one_rank(tiny, tmp_path):
    """Only the last rank's cells hold the NaN."""
    h, q = read(tiny / "truth.h5", "h", "q")
    q[1, 0, 11] = np.nan
    arguments = "--initial", write(tmp_path / "in.h5", h=h, q=q), "--set", "forecast.cell_groups=3"
    done = qmcl("predict", tiny / "model.h5", *arguments, "--out", tmp_path / "p.h5", ranks=3, status=2)
    assert done.stderr.count("q is NaN in trajectory 1, time 0, cell 11") == 1
    assert "Traceback" not in done.stderr
    assert qmcl("run", "--frobnicate", ranks=2, status=2).stderr.count("error:") == 1


TEXT = "# café\n" + (CONFIGS / "swe_small.toml").read_text().replace("spin_up = 400", "spin_up = 4e2")
SAVED = {
    "byte-order mark": codecs.BOM_UTF8 + TEXT.encode(),
    "CRLF": TEXT.replace("\n", "\r\n").encode(),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
}


@pytest.mark.parametrize("form", SAVED)
def test_configs_as_people_save_them(form, tmp_path):
    (tmp_path / "mes réglages.toml").write_bytes(SAVED[form])
    assert qmcl_mpi.load_config(tmp_path / "mes réglages.toml") == config()


@pytest.mark.parametrize(
    ("content", "cause"),
    [(TEXT.encode("cp1252"), "line 1: .* save the file as UTF-8"), (b"[grid]\ncells = 9,6", "line 2")],
)
def test_unreadable_configs_name_the_line(content, cause, tmp_path):
    (tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        qmcl_mpi.load_config(tmp_path / "bad.toml")


def test_overrides_are_toml_values_or_words():
    parsed = parse_overrides(["a.b=1e3", "a.c=[1, 2]", "a.d=my file.h5", "a.e=false"])
    assert parsed == {"a.b": 1000, "a.c": [1, 2], "a.d": "my file.h5", "a.e": False}
