"""A plan as text: what each stage needs, and how many ranks are worth asking for."""

import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ..parallel.cost import Rates
from .sizing import StagePlan

INTERPRETER = 100 * 2**20  # with its libraries, whose pages the ranks of a node share
# What each rank holds beside a stage's own memory and buffers, what SLEPc adds to that, and what each node holds once.
PRIVATE, PETSC, LIBRARIES = 28 * 2**20, 38 * 2**20, 45 * 2**20
USUAL_WARNING, WARNING_MARGIN = 300, 3.0  # that of jobs/site.sh; and the factor for a machine slower than the model's
WORTH_ASKING, MOST_ADVISED = 0.7, 4096  # an efficiency, and ranks
ADVICE = {
    "generate": "use more ranks, or lower grid.fine_cells",
    "train": "use more nodes; or lower basis.rank, basis.size or conditioning.samples; or set basis.route = "
    "'low_rank' and leave resources.factor_gib unset",
    "refine": "use more nodes, or fewer ranks on each; or lower closure.cost or refinement.unroll",
    "fit": "use fewer ranks on each node, or narrower stencils; or cut the snapshots into smaller regions",
    "predict": "use more nodes; or set forecast.precision = 'single' and forecast.cell_groups = 'auto'; or start "
    "fewer trajectories at once; or train with a count in conditioning.samples",
}


class Row(NamedTuple):
    stage: str
    layout: str
    plan: StagePlan
    charged: float  # the memory that counts against the budget


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


def _duration(seconds: float) -> str:
    return f"{math.ceil(seconds)} s" if seconds < 300 else f"{seconds / 60:,.0f} min"


def shortfall(stage: str, memory: float, budget: float) -> str | None:
    if memory <= budget:
        return None
    needed, has = _size(memory + INTERPRETER), _size(budget + INTERPRETER)
    return f"{stage} needs about {needed} of memory per rank, and each has {has}: {ADVICE[stage]}"


def _warning_needed(seconds: float, stage: str) -> str:
    warning = 60 * math.ceil(WARNING_MARGIN * seconds / 60)
    advice = f"the usual warning of {USUAL_WARNING} s before a time limit will do"
    if warning > USUAL_WARNING:
        advice = f"set QMCL_WARNING={warning} in jobs/site.sh, and ask for a time limit well above that"
    return f"A stop may wait {math.ceil(seconds):,} s for a safe point, in {stage}: {advice}."


def seconds_by_part(plans: list[tuple[str, StagePlan]]) -> Counter[str]:
    """A stage that has no parts is one."""
    return sum((Counter(plan.parts or {stage: plan.seconds}) for stage, plan in plans), Counter())


def efficiency(alone: Counter[str], parts: Counter[str], ranks: int) -> tuple[float, str]:
    """From the seconds on one rank and on so many; with the part that loses the most."""
    return alone.total() / (ranks * parts.total()), max(parts, key=lambda name: parts[name] - alone[name] / ranks)


def _ranks_worth_asking(rows_on: Callable[[int], list[Row]], asked: int) -> list[str]:
    def parts_on(ranks: int) -> Counter[str]:
        return seconds_by_part([(row.stage, row.plan) for row in rows_on(ranks)])

    alone, worth = parts_on(1), 1
    while worth < MOST_ADVISED and efficiency(alone, parts_on(2 * worth), 2 * worth)[0] >= WORTH_ASKING:
        worth *= 2
    lines = [f"Up to {worth:,} rank(s) are worth asking for, which would take {_duration(parts_on(worth).total())}."]
    shown = asked if asked > 1 else 2 * worth
    share, limit = efficiency(alone, parts_on(shown), shown)
    return [*lines, f"On {shown:,} ranks the efficiency is {min(share, 1):.0%}, and most is lost in: {limit}."]


def plan_table(
    samples: int, ranks: int, on_node: int, budget: float, rows_on: Callable[[int], list[Row]], idle: float = PRIVATE
) -> tuple[str, list[str]]:
    """The text, and what does not fit. ``rows_on`` plans for any ranks, and ``idle`` is what a rank holds besides."""
    rows = rows_on(ranks)
    lines = [
        f"{samples:,} samples on {ranks} rank(s), {on_node} per node, with {_size(budget + INTERPRETER)} each",
        f"{'stage':10}{'layout':46}{'memory/rank':>12}{'disk':>12}{'time':>10}",
    ]
    for stage, layout, plan, _ in rows:
        lines.append(
            f"{stage:10}{layout:46}{_size(plan.memory):>12}{_size(plan.disk):>12}{_duration(plan.seconds):>10}"
        )
    total = ranks * (idle + max(row.charged for row in rows)) + math.ceil(ranks / on_node) * LIBRARIES
    lines.append(f"At its peak the job holds about {_size(total)} in all.")
    lines += _ranks_worth_asking(rows_on, ranks)
    lines.append(_warning_needed(*max((row.plan.longest_step, row.stage) for row in rows)))
    lines.append(
        f"All figures are modelled. Memory is above the interpreter's own, about {_size(INTERPRETER)}; time "
        f"assumes one core of {Rates().flops / 1e9:.0f} GFLOP/s per rank."
    )
    problems = [shortfall(row.stage, row.charged, budget) for row in rows]
    return "\n".join(lines), [problem for problem in problems if problem]
