"""Training a few candidates side by side, each on a group of ranks, and keeping the one that validates best."""

import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import QmclError
from ..fit.descent import DivergedError
from ..fit.recipe import Candidate, candidate_groups
from ..runtime.job import Job
from ..runtime.stage import Stage, claim
from ..verdict.judgement import MemoryFinding, with_memory_finding
from .fitting import Fit
from .predict import read_summary

WORTH_MEMORY = 0.9  # of the error without it, since a step with memory costs more

Summary = dict[str, Any]  # that of a model's file, or else the "failure" that left none
FitMaker = Callable[[Candidate, Stage, ExitStack], Fit]  # the stack closes and removes its files


class NoClosureError(QmclError):
    """A fit has given no closure that can be used."""


def _path(stage: Stage, candidate: Candidate) -> Path:
    return stage.folder / f"{candidate.title}.h5"


def _train_one(stage: Stage, job: Job, candidate: Candidate, make_fit: FitMaker) -> Summary:
    """Into a file of its own, in the stage's folder. Collective on the ``job``."""
    path = _path(stage, candidate)
    with claim(job, path, stage.attributes["identity"], candidate.config.stored()) as own, ExitStack() as files:
        if not own.finished:
            try:
                own.publish(make_fit(candidate, own, files).fill(), sealed=True)
            except (DivergedError, NoClosureError) as error:
                return {"failure": str(error)}
    return job.comm.on_root(lambda: read_summary(path))


def _train_side_by_side(stage: Stage, candidates: Sequence[Candidate], make_fit: FitMaker) -> list[Summary]:
    job, comm = stage.job, stage.job.comm
    groups = candidate_groups(candidates, comm.size)
    is_heard = groups.colours[comm.rank] == 0
    of_group = replace(job, comm=comm.split(groups.colours), quiet=job.quiet or not is_heard)
    with comm.agreement():
        own = {i: _train_one(stage, of_group, candidates[i], make_fit) for i in groups.items_of(comm.rank)}
    summaries = {
        i: summary for some in comm.gather(own if of_group.comm.is_root else {}) for i, summary in some.items()
    }
    for i, candidate in enumerate(candidates):
        outcome = summaries[i].get("failure") or f"validation error {_error(summaries[i]):.3g}"
        job.say(f"train: {candidate.title}: {outcome}")
    return [summaries[i] for i in range(len(candidates))]


def _error(summary: Summary) -> float:
    return math.inf if "failure" in summary else float(summary["verdict"]["errors"]["qmcl"])


def _is_stable(summary: Summary) -> bool:
    return "failure" not in summary and summary["verdict"].get("is_stable", True)


def keep_best(
    stage: Stage,
    candidates: Sequence[Candidate],
    make_fit: FitMaker,
    steadier: Callable[[Candidate], list[Candidate]] = lambda _: [],
) -> Summary:
    """Fill the stage's file with the best candidate, and return its summary. Collective.

    If none of them stays bounded in a long run, those that ``steadier`` makes of the best are tried too.
    """
    tried = list(candidates)
    summaries = _train_side_by_side(stage, tried, make_fit)

    def rank(i: int) -> tuple[bool, float]:
        if "score" in summaries[i]:  # the user's own closed runs have the last word
            return False, summaries[i]["score"]
        handicap = WORTH_MEMORY if tried[i].remembers else 1.0
        return not _is_stable(summaries[i]), _error(summaries[i]) / handicap

    best = min(range(len(tried)), key=rank)
    if not _is_stable(summaries[best]) and (further := steadier(tried[best])):
        tried += further
        summaries += _train_side_by_side(stage, further, make_fit)
        best = min(range(len(tried)), key=rank)
    summary, winner = summaries[best], tried[best]
    if "failure" in summary:
        raise NoClosureError(f"no candidate gave a usable closure, so no model was written: {summary['failure']}")
    stage.job.comm.on_root(lambda: shutil.copyfile(_path(stage, winner), stage.output.partial))
    errors = list(map(_error, summaries))
    if len({candidate.remembers for candidate in tried}) == 2:
        with_memory = min(error for error, own in zip(errors, tried, strict=True) if own.remembers)
        without = min(error for error, own in zip(errors, tried, strict=True) if not own.remembers)
        summary["verdict"] = with_memory_finding(
            summary["verdict"], MemoryFinding(winner.remembers, with_memory, without)
        )
        summary["chosen"]["closure.memory"] = str(winner.remembers).lower()
    summary["trials"] = [
        {"change": own.title, "error": error if math.isfinite(error) else None, "failure": found.get("failure")}
        for own, error, found in zip(tried, errors, summaries, strict=True)
    ]
    return summary
