"""How tasks are dealt to groups of ranks."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmcl_mpi.parallel.cost import Load, seconds_of
from qmcl_mpi.parallel.side_by_side import schedule

LOADS = st.builds(Load, st.just("work"), st.floats(0, 100), st.integers(1, 64), st.floats(0, 10))


@given(st.lists(st.lists(LOADS, max_size=2), min_size=1, max_size=12), st.integers(1, 70), st.integers(1, 4))
def test_every_task_has_one_group_and_none_is_slower_than_taking_turns(tasks, ranks, fewest):
    seconds, groups = schedule(tasks, ranks, fewest)
    assert sorted(i for own in groups.items for i in own) == list(range(len(tasks)))
    assert len(groups.colours) == ranks and set(groups.colours) == set(range(len(groups.items)))
    assert all(groups.items) and min(map(groups.size_of, set(groups.colours))) >= min(fewest, ranks)
    of_groups = [sum(seconds_of(tasks[i], groups.size_of(g)) for i in own) for g, own in enumerate(groups.items)]
    assert seconds == pytest.approx(max(of_groups))
    assert seconds <= sum(seconds_of(task, ranks) for task in tasks) + 1e-9


def test_tasks_run_side_by_side_unless_they_are_uneven_and_share_well():
    even, long = [Load("work", 10, 32, 1)], [Load("work", 100, 32, 1)]
    assert schedule([even, even], 2)[1].items == ((0,), (1,))
    assert schedule([even, long], 2)[1].items == ((0, 1),)
    groups = schedule([[Load("work", 10, 32, 9)], long], 11)[1]
    assert groups.size_of(groups.items.index((1,))) > 6
