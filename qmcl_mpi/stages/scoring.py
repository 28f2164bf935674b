"""Letting the user's own closed run choose among candidates."""

import ast
import hashlib
import inspect
import math
import numbers
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array
from ..equations.registry import import_source
from ..errors import BlowUpError, InputError, QmclError
from ..io.reader import Source
from ..parallel.communicator import Communicator
from ..parallel.partition import deal
from ..parallel.startup import in_place_of_world, meet_after_user_code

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

    def side_by_side(self, models: Sequence[Path], comm: Communicator) -> Array:
        """(model, 2): each one's score, which is infinite for a failure, and the ranks that ran it. Collective."""
        groups = deal([1.0] * len(models), comm.size, min(comm.size, len(models)))
        group = comm.split(groups.colours)
        found = np.zeros((len(models), 2))
        with comm.agreement():
            for i in groups.items_of(comm.rank):
                score = self.score(models[i], group)
                if group.is_root:
                    found[i] = math.inf if score is None else score, group.size
        return comm.sum(found)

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
