"""The package as users get it: from a wheel or a git URL, away from the checkout."""

import json
import os
import shutil
import sys

import pytest
from support import ROOT, finish, launch


def install(source, folder, **building):
    """Returns a function that runs the installed program. Dependencies come from this environment."""
    finish(
        launch(
            [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder / "site", source], env=building
        ),
        timeout=400,
    )
    env = {"PYTHONPATH": str(folder / "site")}
    where = finish(launch([sys.executable, "-c", "import qmcl_mpi; print(qmcl_mpi.__file__)"], env=env, cwd=folder))
    assert where.stdout.startswith(str(folder))

    def program(*arguments, status=0):
        return finish(launch([folder / "site" / "bin" / "qmcl", *arguments], env=env, cwd=folder), status)

    return program


@pytest.mark.slow
def test_the_tutorial_from_a_wheel(tmp_path):
    finish(launch([sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT]), timeout=400)
    program = install(next(tmp_path.glob("*.whl")), tmp_path)
    program("init")
    assert (tmp_path / "swe_accurate.toml").read_text() == (ROOT / "configs" / "swe_accurate.toml").read_text()
    assert os.access(tmp_path / "jobs" / "submit", os.X_OK)
    page = (ROOT / "docs" / "tutorials" / "equation.md").read_text()
    for name in ("buckley.py", "buckley.toml"):
        shutil.copy(ROOT / "examples" / "tutorial" / name, tmp_path)
        assert (tmp_path / name).read_text() in page
    program("run", "buckley.toml", "--set", "refinement.minibatches=[30, 600]", "--out", "results")
    metrics = json.loads((tmp_path / "results" / "metrics.json").read_text())
    errors = metrics["errors"]
    assert metrics["evaluator"] in ("plain", "avx2", "avx512")
    program("export", "results/model.h5", "--out", "kit")
    assert all((tmp_path / "kit" / name).exists() for name in ("Makefile", "src/kernels/rows.h", "fortran/qmcl.f90"))
    assert errors["qmcl"]["mean"] < 0.5 * min(errors["none"]["mean"], errors["weno5"]["mean"])

    # The model names the user's file, but only the user may have it run.
    with (tmp_path / "buckley.py").open("a") as file:
        file.write("open('ran', 'w').close()\n")
    arguments = "predict", "results/model.h5", "--initial", "results/truth.h5", "--steps", 2, "--out", "p.h5"
    assert "--system" in program(*arguments, status=2).stderr
    assert not (tmp_path / "ran").exists()
    program(*arguments, "--system", "buckley.py:BuckleyLeverett")
    assert (tmp_path / "ran").exists()


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists() or not shutil.which("git"), reason="needs a git checkout")
def test_a_job_from_a_git_url_without_a_compiler(tmp_path):
    program = install(f"git+{ROOT.as_uri()}", tmp_path, CC="no-such-compiler")
    program("init", "swe_small")
    done = program("run", "swe_small.toml", "--out", "results")
    assert "no closure" in done.stdout and "closures run in NumPy" in done.stderr
    assert json.loads((tmp_path / "results" / "metrics.json").read_text())["evaluator"] == "numpy"
    assert "NumPy" in program("doctor").stdout
