"""A plan as text: what each stage needs, and how many ranks are worth asking for."""

import math
from collections import Counter
from collections.abc import Sequence

from ..parallel.cost import Load
from .needs import INTERPRETER, Allocation, StagePlan, in_units

PRIVATE = 50 * 2**20  # the part of the interpreter's bytes that the ranks of a node cannot share
USUAL_WARNING = 300  # seconds, as in jobs/site.sh
WARNING_MARGIN = 3.0  # for a machine that is slower than this one
WORTH_ASKING = 0.7  # the lowest efficiency that is advised
MOST_ADVISED = 4096  # ranks


def seconds_on(loads: Sequence[Load], ranks: int) -> float:
    return sum(load.seconds(ranks) for load in loads)


def efficiency(loads: Sequence[Load], ranks: int) -> float:
    return seconds_on(loads, 1) / (ranks * seconds_on(loads, ranks))


def seconds_lost(loads: Sequence[Load], ranks: int) -> Counter[str]:
    """By the name of each kind of work, its time beyond a perfect share."""
    lost: Counter[str] = Counter()
    for load in loads:
        lost[load.name] += load.seconds(ranks) - load.seconds(1) / ranks  # type: ignore[assignment]
    return lost


def _duration(seconds: float) -> str:
    if seconds < 300:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:,.0f} min"


def plan_table(samples: int, stages: Sequence[StagePlan], allocation: Allocation) -> str:
    ranks = allocation.ranks
    each = in_units(allocation.memory + INTERPRETER)
    row = "{:10}{:46}{:>12}{:>12}{:>10}".format
    lines = [
        f"{samples:,} samples on {ranks} rank(s), {allocation.on_node} per node, with {each} each",
        row("stage", "layout", "memory/rank", "disk", "time"),
    ]
    for plan in stages:
        duration = _duration(seconds_on(plan.loads, ranks))
        lines.append(row(plan.stage, plan.layout, in_units(plan.memory), in_units(plan.disk), duration))
    peak = INTERPRETER + ranks * (PRIVATE + max(plan.memory for plan in stages))

    loads = [load for plan in stages for load in plan.loads]
    worth = 1
    while worth < MOST_ADVISED and efficiency(loads, 2 * worth) >= WORTH_ASKING:
        worth *= 2
    shown = ranks if ranks > 1 else 2 * worth
    limit, _ = seconds_lost(loads, shown).most_common()[0]

    wait, stage = max((load.piece_seconds(ranks), plan.stage) for plan in stages for load in plan.loads)
    warning = 60 * math.ceil(WARNING_MARGIN * wait / 60)
    advice = f"the usual warning of {USUAL_WARNING} s before a time limit will do"
    if warning > USUAL_WARNING:
        advice = f"set QMCL_WARNING={warning} in jobs/site.sh, and ask for a time limit well above that"
    lines += [
        f"At its peak the job holds about {in_units(peak)} in all.",
        f"Up to {worth:,} rank(s) are worth asking for, which would take {_duration(seconds_on(loads, worth))}.",
        f"On {shown:,} ranks the efficiency is {efficiency(loads, shown):.0%}, and most is lost in: {limit}.",
        f"A stop may wait {math.ceil(wait):,} s for a safe point, in {stage}: {advice}.",
        "All figures are modelled, and times follow the speed of one core of this machine. Memory is above the "
        f"interpreter's own, about {in_units(INTERPRETER)}. Your own solver or score adds its time and memory.",
    ]
    return "\n".join(lines)
