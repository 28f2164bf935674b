"""The search's path through candidates, on errors that the tests make up; and the verdict."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support import config

from qmcl_mpi import Solver
from qmcl_mpi.config.choices import (
    ALL_VIEWS,
    DELAYS,
    FADING,
    HOLD,
    MINIBATCHES,
    NOISE,
    REGULARISATION,
    ROUGHNESS,
    SAMPLES,
    STENCIL,
    SYMMETRY,
    WINDOWS,
)
from qmcl_mpi.equations.euler import Euler
from qmcl_mpi.errors import InputError
from qmcl_mpi.fit.search.order import memory_pays, search, traded_for_time
from qmcl_mpi.fit.search.rehearsal import rehearse
from qmcl_mpi.fit.search.spaces import search_spaces
from qmcl_mpi.fit.validation import Span, hold_out
from qmcl_mpi.fit.verdict import ClimateFinding, Evidence, judge
from qmcl_mpi.io.checksum import fingerprint


class MadeUp:
    def __init__(self, error, is_stable=lambda choice: True, climate_gap=lambda choice: 0.0):
        self._error, self._is_stable, self.climate_gap, self.tried = error, is_stable, climate_gap, []

    def errors(self, choices):
        self.tried += choices
        return list(map(self._error, choices))

    def are_stable(self, choices):
        return list(map(self._is_stable, choices))


def space(changes=None, lengths=(), members=1):
    settings = config({"grid.scheme": "llf"}, changes or {}, name="euler")
    domain = settings.domain(system := settings.system.load())
    return search_spaces(settings, domain, system, lengths, (members - 1) * [(domain, lengths)])[0]


def bowl(choice):
    """Least for 8 cells, 16 samples and a noise of 4; and a third round is the last that pays."""
    misses = abs(choice[STENCIL][0] - 8) + abs(math.log2(choice[SAMPLES] / 16)) + abs(math.log(choice[NOISE] / 4, 4))
    return (1 + misses) / min(3, len(choice[MINIBATCHES]))


def test_the_search_finds_the_least_error_and_stops_when_training_no_longer_pays():
    found = search(space(), MadeUp(bowl))
    assert (found[STENCIL], found[SAMPLES], found[NOISE], len(found[MINIBATCHES])) == ([8], 16, 4, 3)


def test_noise_as_large_as_a_rung_s_gain_does_not_stop_the_search_short():
    """Each wider stencil gains 15%, and every fit scatters by as much."""

    def widest_found(seed):
        def error(choice):
            luck = np.random.default_rng([seed, int(fingerprint(choice), 16)]).normal()
            return 0.85 ** (choice[STENCIL][0] / 2) * math.exp(0.15 * luck) / len(choice[MINIBATCHES])

        return search(space({"closure.cost": 16.0}), MadeUp(error))[STENCIL][0]

    assert sum(widest_found(seed) >= 10 for seed in range(20)) >= 18


def test_a_large_model_is_found_though_no_single_step_toward_it_pays():
    """Short fits are all alike. Later, only a wider stencil with more experts and less regularisation gains."""
    own = space({"closure.cost": 1.0})

    def error(choice):
        is_roomy = choice[STENCIL] > own.start[STENCIL] and choice[SAMPLES] > own.start[SAMPLES]
        return 0.4 if is_roomy and choice[REGULARISATION] < 0.1 and len(choice[MINIBATCHES]) > 1 else 1.0

    assert error(search(own, MadeUp(error))) == 0.4


def test_with_nothing_to_choose_only_the_last_round_is_validated():
    given = {key: space().start[key] for key in space().ladders} | {MINIBATCHES: [40, 50, 60]}
    trials = MadeUp(bowl)
    assert [search(space(given), trials)] == trials.tried
    assert trials.tried[0][MINIBATCHES] == [40, 50, 60]


def test_each_round_has_fewer_candidates():
    waves = [wave for wave in rehearse(space()) if any(load.name == "the windows" for load in wave.tasks[0])]
    counts = [sum(len(wave.tasks) for wave in waves if wave.number == number) for number in (1, 2, 3)]
    assert counts[0] >= 12 and counts[1:] == [6, 2]


def test_more_data_buy_longer_training_and_a_larger_model_in_a_time_that_grows_no_faster():
    found, seconds = [], []
    for power in range(3, 8):
        own = space({"closure.cost": 1.0}, [10**power])
        found.append(search(own, MadeUp(lambda choice: choice[SAMPLES] ** -0.5 / len(choice[MINIBATCHES]))))
        seconds.append(sum(wave.seconds(1) for wave in rehearse(own)))
    assert len(found[0][MINIBATCHES]) == 3 < len(found[3][MINIBATCHES]) < len(found[4][MINIBATCHES])
    assert found[0][SAMPLES] < found[3][SAMPLES] < found[4][SAMPLES]
    assert found[0][WINDOWS] == [32, 32, 64] and found[4][WINDOWS][-1] > 64
    assert seconds[4] / seconds[3] > 5 and max(np.divide(seconds[1:], seconds[:-1])) < 11


def test_a_family_gets_a_further_round_and_all_its_data_count():
    def found(length, members):
        trials = MadeUp(lambda choice: choice[SAMPLES] ** -0.5 / len(choice[MINIBATCHES]))
        return search(space({"closure.cost": 1.0}, [length], members), trials)

    alone, family = found(100, 1), found(100, 9)
    assert len(family[MINIBATCHES]) == len(alone[MINIBATCHES]) + 1 and family[SAMPLES] == 2 * alone[SAMPLES]
    assert found(10**6, 10) == found(10**7, 1) != found(10**6, 1)


def test_a_larger_model_must_earn_its_time_even_with_many_data():
    found = search(space(lengths=[10**7]), MadeUp(lambda choice: choice[SAMPLES] ** -0.01 / len(choice[MINIBATCHES])))
    assert len(found[MINIBATCHES]) > 4 and found[SAMPLES] <= 64


def spaces_in_a_solver(changes, name="shallow_water_2d"):
    grid = {"system.name": name, "grid.cells": [10, 10], "grid.fine_cells": 20} if name != "euler" else {}
    settings = config(grid, {"training.symmetries": False}, changes, name="euler")
    return search_spaces(settings, settings.domain(settings.system.load()), Solver())


@pytest.mark.parametrize(
    ("changes", "name", "titles"),
    [
        ({}, "euler", [""]),
        ({"measurement.amplitude": 0, "forecast.warm_up": 4}, "euler", ["with patches"]),
        ({"forecast.warm_up": 4}, "shallow_water_2d", ["", "with patches", "with memory"]),
        ({"measurement.patch": 0}, "shallow_water_2d", [""]),
    ],
)
def test_patches_are_tried_where_they_may_pay_and_the_keys_allow(changes, name, titles):
    assert [own.title for own in spaces_in_a_solver(changes, name)] == titles


def test_patches_are_refused_in_our_own_solver():
    with pytest.raises(InputError, match=r"measurement\.patch asks for experts with patches, which train only inside"):
        space({"measurement.patch": 3})


def test_patches_trade_experts_for_width_and_take_every_round():
    patches = spaces_in_a_solver({"closure.cost": 2.0})[1]
    trials = MadeUp(lambda choice: 1 / choice[STENCIL][0])
    found, work = search(patches, trials), [patches.spec_of(choice).site_flops for choice in trials.tried]
    assert (found[STENCIL], len(found[MINIBATCHES])) == ([7], 5)
    assert max(work) < 1.15 * min(work)
    found = search(spaces_in_a_solver({})[1], trials)
    assert (found[STENCIL], len(found[MINIBATCHES])) == ([5], 4)


def test_given_keys_are_never_changed():
    given = {STENCIL: [5], NOISE: 0.3, MINIBATCHES: [7, 8, 9, 10]}
    trials = MadeUp(bowl)
    found = search(space(given), trials)
    assert found.items() >= given.items()
    assert {(choice[STENCIL][0], choice[NOISE]) for choice in trials.tried} == {(5, 0.3)}


def test_a_closure_that_endures_beats_a_more_accurate_one_that_does_not():
    found = search(space(), MadeUp(bowl, is_stable=lambda choice: choice[NOISE] > 20))
    assert found[NOISE] == 64


def test_the_noise_is_tried_beyond_failures():
    found = search(space(), MadeUp(lambda choice: bowl(choice) if choice[NOISE] > 20 else math.inf))
    assert (found[NOISE], found[STENCIL]) == (64, [8])


@pytest.mark.parametrize(("gain", "kept"), [(0.9, 0.1), (0.7, 0.005)])
def test_regularisation_is_lowered_only_for_a_clear_gain_which_may_show_late(gain, kept):
    def error(choice):
        return bowl(choice) * (gain if choice[REGULARISATION] < 0.1 and len(choice[MINIBATCHES]) > 1 else 1)

    assert search(space(), MadeUp(error))[REGULARISATION] == kept


def test_cost_bounds_the_online_work_even_where_size_always_pays():
    sizes = {}
    for cost in (0.25, 1, 4):
        trials = MadeUp(lambda choice: 1 / choice[SAMPLES])
        sizes[cost] = search(space({"closure.cost": cost, STENCIL: 6}), trials)[SAMPLES]
    assert sizes[4] == 4 * sizes[1] == 16 * sizes[0.25]


def test_a_slight_gain_is_worth_more_experts_only_at_a_high_cost_or_beside_a_slow_solver():
    def doublings(own):
        return math.log2(search(own, MadeUp(lambda choice: choice[SAMPLES] ** -0.06))[SAMPLES] / own.start[SAMPLES])

    assert doublings(space({"closure.cost": 0.25})) < 0
    assert doublings(space()) == 0
    assert doublings(space({"closure.cost": 16})) == doublings(spaces_in_a_solver({}, "euler")[0]) == 1


@pytest.mark.parametrize(
    ("changes", "symmetry"),
    [
        ({}, None),
        ({"closure.cost": 0.5}, "learnt"),
        ({"grid.scheme": "weno5"}, "learnt"),
        ({"grid.scheme": "weno5", "grid.boundary": "wall"}, None),
        ({"grid.scheme": "weno5", SYMMETRY: "averaged"}, "averaged"),
    ],
)
def test_symmetry_is_learnt_where_a_closure_must_be_cheap_and_has_no_wall(changes, symmetry):
    assert space(changes).start.get(SYMMETRY) == symmetry


@pytest.mark.parametrize(("holds_well", "is_stable"), [(True, True), (False, True), (True, False)])
def test_savings_go_as_far_as_they_pay_and_endure(holds_well, is_stable):
    def error(choice):
        return (1 if choice.get(ROUGHNESS, 0) < 0.05 else 2) * (1 if holds_well else choice.get(HOLD, 1))

    def time_of(choice):
        return 1000 / (1 + 100 * choice.get(ROUGHNESS, 0)) / choice.get(HOLD, 1)

    lean, trials = space({"grid.scheme": "upwind5"}), MadeUp(error, lambda choice: is_stable or HOLD not in choice)
    found = traded_for_time(lean, trials, lean.start, lean.after_training(), time_of)
    assert (found[ROUGHNESS], found.get(HOLD)) == (0.03, 4 if holds_well and is_stable else None)


@pytest.mark.parametrize(("cost", "roughness"), [(1, 0.008), (0.5, 0.25)])
def test_only_a_low_cost_gives_up_much_accuracy(cost, roughness):
    lean = space({"grid.scheme": "upwind5", "closure.cost": cost})
    trials = MadeUp(lambda choice: 1.3 if choice.get(ROUGHNESS, 0) > 0.01 else 1.0)
    ladders = {ROUGHNESS: [0.008, 0.25]}
    found = traded_for_time(lean, trials, lean.start, ladders, lambda own: 100 / own.get(ROUGHNESS, 1e-3))
    assert found[ROUGHNESS] == roughness


@pytest.mark.parametrize(("twice_finer", "all_views"), [(1.0, True), (10.0, None)])
def test_all_views_are_taken_only_to_beat_a_grid_twice_as_fine(twice_finer, all_views):
    lean, trials = space({"grid.scheme": "upwind5"}), MadeUp(lambda choice: 0.88 if ALL_VIEWS in choice else 1.0)
    lean.compete_with(2.5 * twice_finer, twice_finer, ndim=1)
    found = traded_for_time(lean, trials, lean.start, lean.after_training(), lambda own: 20 * (1 + (ALL_VIEWS in own)))
    assert found.get(ALL_VIEWS) == all_views


def memory_bowl(choice):
    """Least for two times and a slow fading; every round up to the third pays."""
    return (3 - choice[DELAYS]) * (1.1 - choice[FADING]) / min(3, len(choice[MINIBATCHES]))


def test_the_search_with_memory_picks_the_delays_and_the_fading():
    found = search(space({"closure.memory": True}), MadeUp(memory_bowl))
    assert (found[DELAYS], found[FADING], len(found[MINIBATCHES])) == (2, 0.99, 3)


def test_a_hopeless_search_with_memory_ends_early():
    trials = MadeUp(memory_bowl)
    search(space({"closure.memory": True}), trials, memoryless=0.01)
    assert len({str(choice) for choice in trials.tried}) == 2


def test_a_memory_whose_climate_is_wrong_trains_on():
    trials = MadeUp(memory_bowl, climate_gap=lambda choice: 0.05 if len(choice[MINIBATCHES]) == 4 else 0.5)
    assert len(search(space({"closure.memory": True}), trials)[MINIBATCHES]) == 4


@pytest.mark.parametrize(("error", "is_stable", "pays"), [(0.8, True, True), (0.95, True, False), (0.1, False, False)])
def test_memory_must_gain_clearly_and_endure(error, is_stable, pays):
    trials = MadeUp(lambda choice: choice["error"], lambda choice: choice["endures"])
    assert memory_pays(trials, {"error": error, "endures": is_stable}, {"error": 1.0, "endures": True}) == pays


@pytest.mark.parametrize(
    ("changes", "remembers"),
    [
        ({}, [False]),
        ({"forecast.warm_up": 5}, [False, True]),
        ({"forecast.warm_up": 5, "forecast.hold": 2}, [False]),
        ({"forecast.warm_up": 5, "closure.memory": False}, [False]),
        ({"closure.memory": "auto"}, [False, True]),
        ({"basis.size": 8}, [True]),
    ],
)
def test_when_memory_is_tried(changes, remembers):
    settings = config(changes, name="euler")
    searches = search_spaces(settings, settings.domain(Euler()), Euler())
    assert [search.start[FADING] > 0 for search in searches] == remembers


def test_validation_is_cut_by_trajectory_or_else_in_time():
    assert hold_out([10] * 8) == ([10] * 6, [Span(6, 0, 10), Span(7, 0, 10)])
    assert hold_out([40, 21]) == ([30, 16], [Span(0, 30, 10), Span(1, 16, 5)])


GOOD = Evidence(100, 0.01, {"none": 0.2, "muscl": 0.05, "linear": math.inf}, 0.008, 0.0, 1000, True)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"error": 0.048, "training_error": 0.002}, ["No gain over coarse MUSCL.", "add training trajectories"]),
        ({"error": 0.3, "training_error": 0.3}, ["No gain over coarse MUSCL or no closure.", "more grid.cells"]),
        ({"baselines": {"none": 1e-5}}, ["No gain over no closure.", "already resolves"]),
        ({"baselines": {"none": 0.2, "linear": 0.01}}, ["No gain over linear regression.", "close to linear"]),
        ({"is_stable": False}, ["1,000 steps blew up", "refinement.noise"]),
        ({"climate": ClimateFinding(2.0, 9.0, 5.0)}, ["noise: 5 (no closure 2)", "Long runs are better without it"]),
        ({"error": 0.2, "climate": ClimateFinding(3.0, 2.9, 2.8)}, ["No gain", "Calibration is left out"]),
        ({"error": 0.2, "climate": ClimateFinding(1.5, 0.5)}, ["No gain", "need no calibration"]),
    ],
)
def test_a_bad_verdict_names_the_baseline_and_a_remedy(changes, words):
    assert judge(GOOD, Euler())["sound"]
    verdict = judge(replace(GOOD, **changes), Euler())
    assert not verdict["sound"]
    assert all(word in verdict["text"] for word in words)


@pytest.mark.parametrize("climate", [ClimateFinding(6.0, 1.1), ClimateFinding(math.inf, 9.0, 3.0)])
def test_better_statistics_are_a_gain_though_the_forecast_is_no_better(climate):
    verdict = judge(replace(GOOD, error=0.2, climate=climate), Euler())
    assert verdict["sound"]
    assert "No gain over coarse MUSCL or no closure" in verdict["text"]
    assert not judge(replace(GOOD, climate=climate, is_stable=False), Euler())["sound"]
