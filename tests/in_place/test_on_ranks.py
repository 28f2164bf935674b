"""Training in a solver's own loop, under real MPI."""

import json
import sys

import numpy as np
import pytest
from running import Waves
from support import ROOT, finish, launch, read

pytestmark = pytest.mark.exclusive


def script(out, ranks, status=0, **arguments):
    done = finish(launch([sys.executable, ROOT / "tests" / "running.py", out, json.dumps(arguments)], ranks), status)
    return done.stdout + done.stderr


def test_one_rank_and_two_give_the_same_model_and_verdict(tmp_path):
    verdicts = []
    for ranks in (1, 2):
        script(tmp_path / str(ranks), ranks)
        verdicts.append(json.loads((tmp_path / str(ranks) / "metrics.json").read_text())["verdict"])
    np.testing.assert_allclose(*(read(tmp_path / name / "model.h5", "fitted") for name in "12"), rtol=1e-6, atol=1e-9)
    assert verdicts[0]["text"] == verdicts[1]["text"]


def test_two_simulations_train_one_model(tmp_path):
    script(tmp_path, 2, simulations=2)
    assert Waves.gain(tmp_path / "model.h5") > 2


def test_a_warning_or_nan_on_one_rank_stops_all_and_loses_nothing(tmp_path):
    script(tmp_path, 2, status=75, warn_at=700)
    said = script(tmp_path, 2, spoil_at=600)
    assert "going on after" in said
    assert all(f"rank {rank}: at step" in said for rank in (0, 1)) and "NaN or infinity on rank 1, in v" in said
    assert "going on after" in script(tmp_path, 1)
    assert Waves.gain(tmp_path / "model.h5") > 2
