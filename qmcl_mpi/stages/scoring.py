"""Letting the user's own closed run choose among candidates."""

import ast
import hashlib
import inspect
import math
import numbers
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..base import slices
from ..config.choices import Choice
from ..equations.registry import import_source
from ..errors import BlowUpError, InputError, QmclError
from ..io.checksum import fingerprint
from ..io.reader import Source
from ..parallel.communicator import Communicator
from ..parallel.partition import deal
from ..parallel.startup import in_place_of_world, meet_after_user_code
from .journal import Journal

Score = Callable[[Path, Any], float | None]


@dataclass(frozen=True)
class Scorer:
    """``function(model, comm)`` runs the user's solver with a model file, and gives an error: less is better."""

    function: Score
    identity: dict[str, str]

    @classmethod
    def of(cls, given: str | Score) -> "Scorer":
        """From a function, or its name as FILE.py:NAME or MODULE:NAME. Not collective."""
        function: Any = given
        if isinstance(given, str):
            source, _, name = given.rpartition(":")
            if not source:
                raise InputError(f"data.score must read FILE.py:FUNCTION or MODULE:FUNCTION, not {given!r}")
            try:
                function = getattr(import_source(source), name)
            except Exception as error:
                raise InputError(f"cannot load data.score {given!r}: {type(error).__name__}: {error}") from None
        try:
            inspect.signature(function).bind("model", "comm")
        except (TypeError, ValueError):
            raise InputError(f"the score {given!r} must be a function of two arguments, (model, comm)") from None
        identity = {"name": getattr(function, "__qualname__", type(function).__name__)}
        if (code := getattr(function, "__code__", None)) and Path(code.co_filename).is_file():
            statements = ast.unparse(ast.parse(Path(code.co_filename).read_bytes()))  # without comments and layout
            identity["source"] = hashlib.sha256(statements.encode()).hexdigest()[:16]
        return cls(function, identity)

    def _call(self, model: Path, group: Communicator) -> Any:
        found, failure, blew_up = None, None, False
        try:
            # Without a communicator of its own, a `Closure` in the function must not wait for the other groups.
            with in_place_of_world(group) as comm:
                found = self.function(model, comm)
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            failure = f"the score raised {type(error).__name__}: {error} ({place.filename}, line {place.lineno})"
            blew_up = isinstance(error, (BlowUpError, FloatingPointError))
        meet_after_user_code(group, failure)
        if failure and not blew_up:
            raise QmclError(failure)
        return found

    def score(self, model: Path, group: Communicator) -> float | None:
        """None for a run that failed. The group's first rank decides. Collective on the ``group``."""
        found = self._call(model, group)
        if not group.is_root or found is None:
            return None
        if not isinstance(found, numbers.Real) or isinstance(found, bool):
            raise InputError(f"the score must return a number, or None after a blow-up, not {found!r:.60}")
        return float(found) if math.isfinite(found) else None

    def changes_since(self, model: Path, comm: Communicator) -> list[str]:
        """Whether it still gives a finished ``model`` the score that chose it. Collective.

        The function may read files and import modules, so only running it can tell.
        """
        summary = comm.on_root(lambda: _summary_if_any(model))
        ranks = summary.get("score_ranks", math.inf)
        if ranks > comm.size:
            return []
        group = comm.split([int(rank >= ranks) for rank in range(comm.size)])

        def score() -> float:
            with comm.agreement():
                found = self.score(model, group) if comm.rank < ranks else None
            return comm.on_root(lambda: math.inf if found is None else found)

        now = score()
        gap = abs(now - summary["score"])
        # A score with random numbers in it differs from itself too.
        if math.isclose(now, summary["score"], rel_tol=1e-6) or gap <= 10 * abs(score() - now):
            return []
        return [f"its score was {summary['score']:.6g}, now {now:.6g}"]


def _summary_if_any(model: Path) -> dict[str, Any]:
    try:
        with Source(model, "model") as source:
            return source.json("summary")
    except InputError:
        return {}


class ClosedRuns:
    """Groups of ranks score candidates side by side. ``write`` gives a candidate's file, or None if its fit failed."""

    def __init__(
        self, comm: Communicator, scorer: Scorer, journal: Journal, write: Callable[[Choice], Path | None]
    ) -> None:
        self._comm, self._scorer, self._journal, self._write = comm, scorer, journal, write

    def _record(self, choice: Choice) -> dict[str, Any]:
        return self._journal.records.get(fingerprint(choice), {})

    def _run_together(self, choices: list[Choice]) -> None:
        comm, paths = self._comm, [self._write(choice) for choice in choices]
        groups = deal([1.0] * len(choices), comm.size, len(choices))
        group, (own,) = comm.split(groups.colours), groups.items_of(comm.rank)
        with comm.agreement():
            path = paths[own]
            score = None if path is None else self._scorer.score(path, group)
        scores = comm.gather(score)
        for colour, (index,) in enumerate(groups.items):
            found = self._record(choices[index])["score"] = scores[groups.colours.index(colour)]
            self._record(choices[index])["score_ranks"] = groups.colours.count(colour)
            self._journal.say(choices[index], "the closed run failed" if found is None else f"closed run {found:.3g}")
        self._journal.safe_point(save=True)

    def __call__(self, choices: list[Choice]) -> list[float]:
        """Infinite for a failure. Collective."""
        waiting = list({fingerprint(own): own for own in choices if "score" not in self._record(own)}.values())
        for part in slices(len(waiting), self._comm.size):
            self._run_together(waiting[part])
        scores = [self._record(choice)["score"] for choice in choices]
        return [math.inf if score is None else score for score in scores]
