"""Recording a truth in the loop of a fine run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from running import Waves
from support import read

import qmcl_mpi

CONFIG = {"system": {"fields": ["u", "v"]}, "grid": {"cells": 24, "domain": [0, 1], "time_step": 0.01}}


def test_it_gives_the_exact_means_at_its_own_times(tmp_path):
    steps = iter(np.random.default_rng(0).uniform(1e-4, 3e-4, 1000))
    time = 5.0
    with qmcl_mpi.Recorder(CONFIG, tmp_path / "truth.h5", 4, cells=[96]) as recorder:
        while not recorder.done:
            recorder.record(Waves.truth(time, 0, 96), time)
            time += next(steps)
    expected = np.stack([Waves.truth(5.0 + 0.01 * step, 0) for step in range(4)], axis=1)
    np.testing.assert_allclose(read(tmp_path / "truth.h5", "u", "v")[:, 0], expected, atol=1e-5)


@given(seed=st.integers(0, 1000))
def test_means_over_any_cells_keep_the_total(seed, tmp_path_factory):
    random = np.random.default_rng(seed)

    def faces(count):
        return np.append(0, np.cumsum(random.dirichlet(np.full(count, 20))))

    coarse, fine = [faces(3), faces(4)], [faces(7), faces(9)]
    config = {"system": {"fields": ["u"]}, "grid": {"faces": coarse, "time_step": 1.0}}
    path = tmp_path_factory.mktemp("means") / "truth.h5"
    state = random.random((1, 7, 9))
    with qmcl_mpi.Recorder(config, path, 2, faces=fine) as recorder:
        recorder.record(state)
    means = read(path, "u").reshape(2, 3, 4)
    total = np.sum(state * np.outer(*map(np.diff, fine)))
    assert np.sum(means[0] * np.outer(*map(np.diff, coarse))) == pytest.approx(total, rel=1e-3)
    assert np.isnan(means[1]).all() and read(path, "length").item() == 1


def test_land_is_left_out_and_a_staggered_field_is_taken_on_its_faces(tmp_path):
    config = CONFIG | {"system": {"fields": ["u", "v"], "staggering": {"v": {"x": -0.5}}}}
    mask = np.arange(48) > 2
    with qmcl_mpi.Recorder(config, tmp_path / "truth.h5", 2, cells=[48], mask=mask) as recorder:
        recorder.record(np.where(mask, np.arange(48.0), np.nan) * np.ones((2, 1)))
    np.testing.assert_allclose(
        read(tmp_path / "truth.h5", "u", "v")[:, 0, 0, :3], [[np.nan, 3, 4.5], [np.nan] * 2 + [4]]
    )


def test_a_failure_keeps_what_was_recorded_and_no_file_is_replaced(tmp_path):
    path = tmp_path / "truth.h5"
    recorder = qmcl_mpi.Recorder(CONFIG, path, 10)
    for time in (0.0, 0.01):
        recorder.record(Waves.truth(time, 0), time)
    with pytest.raises(qmcl_mpi.InputError, match="must rise by at most the interval"):
        recorder.record(Waves.truth(0.0, 0), 0.05)
    assert read(path, "length").item() == 2
    with pytest.raises(qmcl_mpi.InputError, match="exists"):
        qmcl_mpi.Recorder(CONFIG, path, 10)
    with pytest.raises(qmcl_mpi.InputError, match="24 cells or more"):
        qmcl_mpi.Recorder(CONFIG, tmp_path / "other.h5", 10, cells=[12])
