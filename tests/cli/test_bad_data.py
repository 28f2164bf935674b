"""Bad [data] is refused with its cause, before anything is written."""

import re

import numpy as np
import pytest
from offline import FIXED, flow, save, settings
from support import qmcl

import qmcl_mpi
from qmcl_mpi import InputError

GOOD = flow(seed=1)


def spoilt(name, value):
    data = GOOD.copy(deep=True).assign(wet=(("y", "x"), np.arange(192).reshape(12, 16) % 5 > 0))
    data[name][3, 2, 1] = value
    return data


SETTINGS = [
    ({"data.inputs": ["a", "uu"]}, "the file has no variable 'uu'; did you mean u"),
    ({"data.input": "a"}, "unknown key data.input; did you mean inputs"),
    ({"data.outputs": ["a"]}, "'a' stands twice"),
    ({"data.files": "nowhere*.nc"}, "no file matches"),
    ({"data.files": []}, "name the files in data.files"),
    ({"data.mask": "wet"}, "the file has no variable 'wet'"),
    ({"data.stencil": {"s": 3}}, "data.stencil names 's', which is not an input"),
    ({"data.stencil": {"a": 4}}, "must be odd"),
    ({"data.stencil": {"a": [3, 3, 3]}}, "does not fit 2 space dimension"),
    ({"data.zero_mean": "a"}, "which is not an output"),
    ({"data.symmetries": {"mirror": "z"}}, "names the axis 'z'"),
    ({"data.symmetries": {"miror": "x"}}, "unknown key data.symmetries.miror; did you mean mirror"),
    ({"data.symmetries": {"exchange": [["a", "s"]]}}, "two inputs or of two outputs"),
    ({"data.spacing": 0.25}, "wrong spacing: data.spacing is [0.25]"),
    ({"data.boundary": ["open"] * 3}, "for each of 2 axes"),
    ({"data.split": "run"}, "too few to hold out"),
    ({"data.split": "cell"}, "data.split = 'cell'"),
    ({"data.score": "missing.py:mine"}, "cannot load data.score"),
    ({"system.name": "euler"}, "remove [system]"),
    ({"test.file": "a.nc"}, "leave no file to train on"),
    ({"resources.memory_gib": 0.1}, "of memory per rank"),
]
FILES = [
    (flow((12, 8)), {}, "the files are on different grids: b.nc has 12 cells of 0.5 along y, 8 cells"),
    (GOOD.assign_coords(x=GOOD.x * 2), {}, "16 cells of 1 along x"),
    (GOOD.assign_coords(y=-GOOD.y), {}, "12 cells of -0.5 along y"),
    (GOOD.assign_coords(x=GOOD.x**2), {}, "regrid"),
    (GOOD.drop_vars("u"), {}, "b.nc: the file has no variable 'u'"),
    (GOOD.assign(u=GOOD.u.expand_dims(lev=2)), {}, 'such as "u_0"'),
    (spoilt("s", np.nan), {}, "s is NaN at snapshot 3, y 2, x 1, and there is no mask"),
    (spoilt("a", np.inf), {"data.mask": "wet", "data.files": "b.nc"}, "which the mask 'wet' takes for valid"),
    (GOOD.assign(wet=0 * GOOD.a), {"data.mask": "wet", "data.files": "b.nc"}, "leaves no valid cell"),
    (GOOD.assign(s=0 * GOOD.s + 1), {"data.files": "b.nc"}, "nothing to learn: s has one value"),
    (flow(), {"test.file": "b.nc"}, "b.nc is held out, but holds the same data as"),
]
CASES = [(None, *case) for case in SETTINGS] + FILES


@pytest.mark.parametrize(("second", "changes", "cause"), CASES, ids=[case[2] for case in CASES])
def test_bad_data(second, changes, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [save("a.nc", flow()), *([] if second is None else [save("b.nc", second)])]
    with pytest.raises(InputError, match=re.escape(cause)):
        qmcl_mpi.run(settings(files, FIXED, changes), tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == files


def test_a_model_refuses_what_it_was_not_trained_for(tmp_path):
    good = save(tmp_path / "good.nc", GOOD)
    model, out = qmcl_mpi.train(settings(good, FIXED), None, tmp_path / "m.h5"), tmp_path / "out"
    coarse = save(tmp_path / "coarse.nc", GOOD.assign_coords(x=GOOD.x * 2))
    done = qmcl("predict", model, "--initial", coarse, "--out", out, ranks=2, status=2)
    assert done.stderr.count("coarse.nc has cells of 0.5 x 1, but the model needs cells of 0.5 x 0.5") == 1
    calls = [
        (lambda: qmcl_mpi.evaluate(model, coarse, out), "wrong spacing"),
        (lambda: qmcl_mpi.evaluate(model, save(tmp_path / "line.nc", flow((8,))), out), "has the space axes"),
        (lambda: qmcl_mpi.predict(model, good, out, steps=3), "takes no steps"),
        (lambda: qmcl_mpi.predict(model, good, out, overrides={"data.inputs": "u"}), "fixed by training"),
        (lambda: qmcl_mpi.generate(settings(good), out), "no equation"),
        (lambda: qmcl_mpi.Closure(model, spacing=[0.5, 0.6]), "wrong spacing"),
        (lambda: qmcl_mpi.Closure(model, ghosts=1), "needs 2 layer"),
        (lambda: qmcl_mpi.Closure(model, mask=np.ones(3)), "the mask has shape"),
        (lambda: qmcl_mpi.Closure(model, shape=[20, 20]), "`cells` sets another"),
        (lambda: qmcl_mpi.Closure(model).tendency({"a": GOOD.a[0]}), "lacks u"),
        (lambda: qmcl_mpi.Closure(model).fluxes(np.ones((2, 12, 16))), "gives a tendency"),
    ]
    for call, cause in calls:
        with pytest.raises(InputError, match=re.escape(cause)):
            call()
    assert not out.exists()
    with pytest.raises(InputError, match="name that model itself"):
        qmcl_mpi.evaluate(qmcl_mpi.predict(model, good, tmp_path / "p.h5"), good, out)
