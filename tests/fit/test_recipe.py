"""The settings that the automatic closure takes, and the candidates among which validation chooses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from offline import grid_of
from offline import settings as data_settings
from support import config

from qmcl_mpi import Solver
from qmcl_mpi.config.choices import MINIBATCHES, NOISE, STENCIL, SYMMETRY
from qmcl_mpi.errors import InputError
from qmcl_mpi.fit.recipe import (
    candidate_groups,
    candidates_for_data,
    candidates_for_system,
    roughness_options,
    steadier,
)

PLANE = {"system.name": "shallow_water_2d", "grid.cells": [16, 16], "grid.fine_cells": 32, "training.symmetries": False}


def candidates(changes, samples=(1,), solver=None):
    settings = config(changes, name="euler")
    system = settings.system.load()
    return candidates_for_system(settings, settings.domain(system), solver or system, samples)


def windows_seen(candidate):
    """In its last round."""
    settings = candidate.config.refinement
    return settings.minibatches[-1] * np.max(settings.windows)


@pytest.mark.parametrize(
    ("changes", "remembers"),
    [
        ({}, [False]),
        ({"forecast.warm_up": 5}, [False, True, True]),
        ({"forecast.warm_up": 5, "forecast.hold": 2}, [False]),
        ({"forecast.warm_up": 5, "closure.memory": False}, [False]),
        ({"closure.memory": "auto"}, [False, True, True]),
        ({"basis.size": 8, "conditioning.delays": 2}, [True]),
    ],
)
def test_when_memory_is_tried(changes, remembers):
    assert [candidate.remembers for candidate in candidates(changes)] == remembers


@pytest.mark.parametrize(
    ("changes", "titles"),
    [
        ({}, ["linear experts"]),
        ({"measurement.amplitude": 0, "forecast.warm_up": 4}, ["with patches"]),
        (PLANE | {"forecast.warm_up": 4, "conditioning.delays": 1}, ["linear experts", "with patches", "with memory"]),
        (PLANE | {"measurement.patch": 0}, ["linear experts"]),
    ],
)
def test_patches_are_tried_where_they_may_pay_and_the_keys_allow(changes, titles):
    assert [candidate.title for candidate in candidates({"grid.scheme": "llf"} | changes, solver=Solver())] == titles


def test_patches_are_refused_in_our_own_solver():
    with pytest.raises(InputError, match=r"measurement\.patch asks for experts with patches, which train only inside"):
        candidates({"measurement.patch": 3})


@given(st.floats(0.05, 20), st.integers(1, 10**9))
def test_given_keys_win_whatever_the_cost_and_the_data(cost, samples):
    keys = {STENCIL: [5], NOISE: 0.3, MINIBATCHES: [7, 8, 9], "conditioning.samples": 10}
    (candidate,) = candidates(keys | {"closure.cost": cost}, [samples])
    assert {key: candidate.config.value(key) for key in keys} == keys
    assert not set(keys) & set(candidate.chosen)
    assert steadier(candidate) == []


def test_the_cost_scales_the_experts():
    experts = [candidates({"closure.cost": cost})[0].spec.conditioning.samples for cost in (0.25, 1, 4)]
    assert experts == [8, 32, 128]


def test_more_data_buy_a_longer_and_wider_fit_in_a_time_that_grows_no_faster():
    few, many, most = (candidates({}, [samples])[0] for samples in (10**4, 10**8, 10**9))
    assert windows_seen(many) > 4 * windows_seen(few)
    assert windows_seen(most) == pytest.approx(10 * windows_seen(many), rel=0.02)
    assert np.max(most.config.refinement.windows) > 8 * few.config.refinement.windows
    assert many.spec.conditioning.samples == 2 * few.spec.conditioning.samples


def test_the_same_holds_for_files_of_inputs_and_outputs():
    settings = data_settings([])
    domain = settings.data.domain(grid_of((8,)))
    few, many, most = (candidates_for_data(settings, domain, samples)[0] for samples in (10**3, 10**8, 10**9))
    assert windows_seen(many) > 4 * windows_seen(few)
    assert windows_seen(most) == pytest.approx(10 * windows_seen(many), rel=0.02)


@pytest.mark.parametrize(
    ("changes", "growths"), [({}, [1, 2]), ({"measurement.growth": 3}, [3]), ({"data.amplitude": 1.5}, [1.5])]
)
def test_from_data_two_growths_compete_unless_the_user_knows(changes, growths):
    settings = data_settings([], changes)
    found = candidates_for_data(settings, settings.data.domain(grid_of((8,))))
    assert [candidate.spec.patches.growth for candidate in found] == growths


def test_a_family_trains_for_longer():
    assert windows_seen(candidates({}, [100] * 4)[0]) == 2 * windows_seen(candidates({}, [400])[0])


@pytest.mark.parametrize(
    ("changes", "views_in_training", "views_in_a_forecast"),
    [
        ({}, 1, 1),
        ({"closure.cost": 2}, 1, 2),
        ({"grid.scheme": "llf"}, 1, 2),
        ({"grid.boundary": "wall"}, 2, 2),
        ({SYMMETRY: "averaged"}, 2, 2),
    ],
)
def test_a_symmetry_is_exact_unless_the_closure_must_be_cheap(changes, views_in_training, views_in_a_forecast):
    spec = candidates(changes)[0].spec
    assert (spec.training_stencils[0].views, spec.stencil.views) == (views_in_training, views_in_a_forecast)


@pytest.mark.parametrize(
    ("changes", "may_skip"), [({}, True), ({"grid.scheme": "llf"}, False), ({"forecast.roughness": 0.0}, False)]
)
def test_smooth_sites_are_skipped_only_on_a_high_order_scheme_and_never_against_the_user(changes, may_skip):
    assert bool(roughness_options(candidates(changes)[0])) == may_skip


@given(st.integers(1, 70))
def test_each_candidate_has_one_group_of_ranks(ranks):
    groups = candidate_groups(candidates({"forecast.warm_up": 5}), ranks)
    assert sorted(i for items in groups.items for i in items) == [0, 1, 2]
    assert len(groups.colours) == ranks and len(set(groups.colours)) == min(ranks, 3)
