"""Driving a run to its end, and streaming it to a stage's file with checkpoints."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..config.sections import ForecastSettings
from ..domain.estimate import Estimator
from ..evaluators.online import OnlineClosure
from ..io.quantity import Quantities
from ..parallel.machine import peak_memory
from ..runtime.job import Job
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage
from ..solvers.stepper import Run, StepClock, Stepper
from .recording import Recorder
from .snapshot import restore_snapshot, take_snapshot


@dataclass(frozen=True)
class Start:
    """Initial states (field, trajectory, *box), with their labels and a fingerprint of the whole.

    ``history`` reads the true states before them, one time after another.
    """

    state: Array
    labels: list[float]
    fingerprint: str
    history: Callable[[], Iterable[Array]]
    quantities: Quantities


def _extra_variables(solver: Stepper, options: ForecastSettings, closure: Estimator | None) -> dict[str, str]:
    extra: dict[str, str] = {}
    if isinstance(closure, OnlineClosure):
        if options.uncertainty:
            extra |= {f"variance_{name}": "variance under the state" for name in solver.domain.terms}
        extra["novelty"] = "distance from the training stencils; at most 1 on them"
    if closure is not None and options.limiter:
        extra["limiter"] = "share of the closure term that was applied"
    return extra


class Forecast:
    """One run of ``solver`` under a closure."""

    def __init__(
        self, job: Job, solver: Stepper, start: Start, options: ForecastSettings, closure: Estimator | None = None
    ) -> None:
        self._job, self._start, self._times, self._warm_up = job, start, options.steps + 1, options.warm_up
        self._online = closure if isinstance(closure, OnlineClosure) else None
        self._members = options.ensemble if self._online else 0
        self._run = Run(solver, self._for_members(start.state), closure, options.limiter)
        writes = self._online is None or self._online.part.grid.samples.is_root
        extra = _extra_variables(solver, options, closure)
        self._recorder = Recorder(solver, start.labels, self._members, extra, options.novelty_limit, writes)
        self._earlier_restarts = self._stepping_seconds = 0.0
        self._clock = StepClock(solver)

    def _for_members(self, state: Array) -> Array:
        return np.repeat(state, max(1, self._members), axis=1)

    def _condition(self, label: str) -> None:
        """Let the closure see the history."""
        if self._online is not None and self._warm_up:
            with self._job.progress(f"{label}: warm-up", self._warm_up) as progress:
                for state in self._start.history():
                    self._online.warm_up(self._for_members(state))
                    progress(1)

    def _advance(self) -> str | None:
        """Record the present time and step past it; returns what blew up on this rank, if anything."""
        with self._clock.step():
            taken = self._run.step()
        self._recorder.record(taken)
        step = self._recorder.times
        if step == self._times or not (fault := self._run.solver.first_fault(self._run.state)):
            return None
        trajectory, member = divmod(fault.batch, max(1, self._members))
        which = f"trajectory {trajectory}" + (f", member {member}" if self._members else "")
        if fault.cause:
            return f"at step {step} of {which}: {fault.cause}"
        return f"at step {step}: {fault.name} = {fault.value:g} in cell {', '.join(map(str, fault.cell))} of {which}"

    def _counts(self) -> dict[str, float]:
        """Totals over all ranks so far. Collective."""
        comm = self._job.comm
        own = self._online.restarts if self._online and self._recorder.writes else 0
        restarts = self._earlier_restarts + float(comm.sum(own))
        return self._recorder.counts(comm) | {"restarts": restarts, "stepping_seconds": self._stepping_seconds}

    def _save(self, stage: Stage, seconds: float) -> None:
        stage.output.flush()
        schema, pieces = take_snapshot(self._run, self._recorder.writes)
        stage.save(self._job.comm, "checkpoint", schema, pieces, self._counts() | {"seconds": seconds})

    def _resume(self, stage: Stage, label: str, attributes: dict[str, Any]) -> float:
        """Take up a checkpoint, or else warm up; returns the seconds already spent."""
        schema = self._recorder.schema(self._times, self._start.quantities, first=self._warm_up, **attributes)
        checkpoint = stage.resume(schema)
        if checkpoint is None:
            self._condition(label)
            return 0.0
        with checkpoint:
            saved = checkpoint.json("summary")
            restore_snapshot(self._run, checkpoint, self._warm_up, saved["step"])
        self._recorder.restore(saved, self._job.comm.is_root)
        self._earlier_restarts, self._stepping_seconds = saved["restarts"], saved["stepping_seconds"]
        self._job.say(f"{label}: going on from step {saved['step']}")
        return float(saved["seconds"])

    def run(self, stage: Stage, label: str, interval: float, remarks: dict[str, Any], **attributes: Any) -> None:
        """Fill and publish the stage's file; a blow-up ends it early and is noted in its summary. Collective.

        The ``remarks`` join that summary.
        """
        job, recorder, failure = self._job, self._recorder, None
        start = time.monotonic()
        start -= self._resume(stage, label, attributes)
        self._run.solver.foresee(self._for_members(self._start.state), self._run.closure, self._times, recorder.times)
        pacer = Pacer(job, interval)
        with job.progress(label, self._times, recorder.times) as progress, np.errstate(all="ignore"):
            while recorder.times < self._times and failure is None:
                before = time.perf_counter()
                fault = self._advance()
                save, stop, failed = pacer.poll(job.comm, fault is not None)
                self._stepping_seconds += time.perf_counter() - before
                progress(1)
                if failed:
                    self._run.solver.check_alive(job.comm)
                    failure = next(text for text in job.comm.gather(fault) if text)
                ends = failed or recorder.times == self._times
                if save or ends or recorder.is_full:
                    stage.output.write(recorder.drain())
                if save and not ends:
                    self._save(stage, time.monotonic() - start)
                    if stop:
                        raise job.stopped()
        stage.output.write(recorder.closing(self._times, job.comm.is_root))
        stage.publish(self._summary(failure) | remarks | {"seconds": time.monotonic() - start})

    def _summary(self, failure: str | None) -> dict[str, Any]:
        comm, counts = self._job.comm, self._counts()
        sites = self._recorder.times * self._recorder.sites
        paths = {"evaluator": ", ".join(sorted(set(comm.gather(self._online.path))))} if self._online else {}
        return paths | {
            "steps": self._recorder.times - 1,
            "blow_up": failure,
            "limited_fraction": counts["limited"] / sites,
            "novel_fraction": counts["novel"] / sites,
            "max_novelty": counts["novelty"],
            "restarts": int(counts["restarts"]),
            "ranks": comm.size,
            "peak_memory": int(comm.max(peak_memory())),
            "stepping_seconds": self._stepping_seconds,
            "step_seconds": self._clock.typical(comm),
        }
