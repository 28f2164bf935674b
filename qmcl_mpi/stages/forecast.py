"""Stepping a closed coarse model, and streaming the result to disk with checkpoints."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import Array
from ..closure.online import Estimate, LinearClosure, OnlineClosure
from ..closure.settings import ForecastSettings
from ..closure.shards import ModelPart
from ..parallel.machine import peak_memory
from ..runtime.job import Job
from ..runtime.pacing import Pacer
from ..runtime.stage import Stage
from ..solver.heun import Solver
from ..storage.reader import Source
from ..storage.trajectories import padding, space_dims, trajectory_schema
from ..storage.writer import Piece, Schema, Variable

BUFFER_VALUES = 2**19


@dataclass(frozen=True)
class Start:
    """Initial states (field, trajectory, *box), with their labels and a fingerprint of the whole."""

    state: Array
    labels: list[float]
    fingerprint: str


class Forecast:
    """One run of ``solver`` under a closure. ``writes`` is true on one rank per box of cells."""

    def __init__(
        self,
        job: Job,
        solver: Solver,
        start: Start,
        options: ForecastSettings,
        closure: OnlineClosure | LinearClosure | None = None,
        part: ModelPart | None = None,
    ) -> None:
        self.job, self.solver, self.options, self.closure, self.part = job, solver, options, closure, part
        self.labels, self.geometry = start.labels, solver.geometry
        self.members = options.ensemble if part else 0
        self.writes = part is None or part.samples.is_root
        self.state = np.repeat(start.state, max(1, self.members), axis=1)
        self.extra: dict[str, str] = {}
        if part is not None:
            if options.uncertainty:
                self.extra |= {f"variance_{name}": "variance under the state" for name in self.geometry.terms}
            self.extra["novelty"] = "distance from the training stencils; at most 1 on them"
        if closure is not None and options.limiter:
            self.extra["limiter"] = "share of the closure term that was applied"
        self.names = (*self.geometry.fields, *self.geometry.terms, *self.extra)
        self.member_names = tuple(f"member_{name}" for name in self.geometry.fields) if self.members else ()
        per_time = len(self.names) * self.state.shape[1] * self.geometry.grid.size // solver.team.size
        self.capacity = max(1, BUFFER_VALUES // max(1, per_time))
        self.buffer: list[Array] = []
        self.step = 0  # times recorded
        self.totals = {"limited": 0.0, "novel": 0.0, "restarts": 0.0}
        self.novelty = self.stepping_seconds = 0.0

    def schema(self, **attributes: Any) -> Schema:
        times = self.options.steps + 1
        schema = trajectory_schema("prediction", self.geometry, self.labels, times, self.extra, **attributes)
        if self.members:
            schema.dims["member"] = np.arange(self.members)
            dims = ("trajectory", "member", "time", *space_dims(self.geometry.grid))
            schema.variables.update(dict.fromkeys(self.member_names, Variable(dims, "ensemble member")))
        return schema

    def advance(self) -> str | None:
        """Record the present time and step past it; returns what blew up on this rank, if anything."""
        state, applied = self.state, None
        if self.closure is None:
            estimate = Estimate(np.zeros((len(self.geometry.terms), *state.shape[1:])))
            self.state = self.solver.step(state)
        else:
            estimate = self.closure.evaluate(state)
            terms = self.solver.faces.mask_walls(estimate.terms)
            self.state, applied = self.solver.closed_step(state, terms, self.options.limiter)
        if self.writes:
            row = [state, estimate.terms, *([] if estimate.variance is None else [estimate.variance])]
            row += [] if estimate.novelty is None else [estimate.novelty[None]]
            row += [applied[None]] if applied is not None and self.options.limiter else []
            self.buffer.append(np.concatenate(row))
        self.step += 1
        if self.step > self.options.steps or not (fault := self.solver.first_fault(self.state)):
            return None
        batch, field, cell, value = fault
        which = f"trajectory {batch // max(1, self.members)}" + (
            f", member {batch % self.members}" if self.members else ""
        )
        return f"at step {self.step}: {field} = {value:g} in cell {', '.join(map(str, cell))} of {which}"

    def _pieces(self) -> Iterator[Piece]:
        if not self.buffer:
            return
        times, box = slice(self.step - len(self.buffer), self.step), self.solver.box
        for i, name in enumerate(self.names):
            values = np.stack([row[i] for row in self.buffer], axis=1)
            if name == "limiter":
                self.totals["limited"] += np.count_nonzero(values < 1)
            if name == "novelty":
                self.totals["novel"] += np.count_nonzero(values > self.options.novelty_limit)
                self.novelty = max(self.novelty, float(values.max(initial=0.0)))
            if self.members:
                values = values.reshape(len(self.labels), self.members, *values.shape[1:])
                if name in self.geometry.fields:
                    yield f"member_{name}", (slice(None), slice(None), times, *box), values
                values = {"novelty": np.max, "limiter": np.min}.get(name, np.mean)(values, axis=1)  # type: ignore[operator]
            yield name, (slice(None), times, *box), values
        self.buffer.clear()

    def _closing(self) -> Iterator[Piece]:
        rest = slice(self.step, self.options.steps + 1)
        for i in range(len(self.labels) if self.writes else 0):
            yield from padding(self.names, (i,), rest, self.solver.box)
            for member in range(self.members):
                yield from padding(self.member_names, (i, member), rest, self.solver.box)
        if self.job.team.is_root:
            yield "length", slice(None), np.full(len(self.labels), self.step)
            yield "label", slice(None), np.array(self.labels)

    def _counts(self) -> dict[str, float]:
        """Totals over all ranks so far. Collective."""
        totals = dict(self.totals)
        if isinstance(self.closure, OnlineClosure) and self.writes:
            totals["restarts"] += self.closure.restarts
        summed = self.job.team.sum(np.array(list(totals.values())))
        return dict(zip(totals, summed.tolist(), strict=True)) | {"novelty": float(self.job.team.max(self.novelty))}

    def _save(self, stage: Stage, seconds: float) -> None:
        space, box = space_dims(self.geometry.grid), self.solver.box
        dims = {"field": len(self.state), "batch": self.state.shape[1], **space}
        variables = {"state": Variable(tuple(dims), "coarse state")}
        pieces: list[Piece] = [("state", (slice(None), slice(None), *box), self.state)] if self.writes else []
        if isinstance(self.closure, OnlineClosure) and self.part and self.part.workload.transfers:
            functions = self.part.model.block_functions
            dims |= {
                "block": len(functions),
                "view": self.part.workload.stencil.views,
                "function": max(functions),
            }
            variables["density"] = Variable(("block", "batch", *space, "view", "function"), "density operators")
            for block, values in self.closure.density().items() if self.part.block_team.is_root else ():
                pieces.append(("density", self._density_index(block), values))
        state = {"step": self.step, "seconds": seconds, "stepping_seconds": self.stepping_seconds}
        stage.output.flush()
        stage.save(self.job.team, "checkpoint", Schema("checkpoint", dims, variables), pieces, state | self._counts())

    def _density_index(self, block: int) -> tuple:
        assert self.part is not None
        return (
            block,
            slice(None),
            *self.solver.box,
            slice(None),
            slice(0, self.part.model.block_functions[block]),
        )

    def _restore(self, checkpoint: Source) -> float:
        saved = checkpoint.json("summary")
        self.step, self.novelty, self.stepping_seconds = (
            saved["step"],
            saved["novelty"],
            saved["stepping_seconds"],
        )
        if self.job.team.is_root:
            self.totals = {name: saved[name] for name in self.totals}
        if self.state.size:
            self.state = checkpoint.read("state", (slice(None), slice(None), *self.solver.box))
        if isinstance(self.closure, OnlineClosure) and self.part:
            blocks = [shard.block for shard in self.part.shards if self.state.size and checkpoint.has("density")]
            self.closure.restore(self.step, {b: checkpoint.read("density", self._density_index(b)) for b in blocks})
        return float(saved["seconds"])

    def run(self, stage: Stage, label: str, interval: float, **attributes: Any) -> None:
        """Fill and publish the stage's file; a blow-up ends it early and is noted in its summary. Collective."""
        job, start, times, failure = self.job, time.monotonic(), self.options.steps + 1, None
        if (checkpoint := stage.resume(self.schema(**attributes))) is not None:
            with checkpoint:
                start -= self._restore(checkpoint)
            job.say(f"{label}: going on from step {self.step}")
        pacer = Pacer(job, job.team, interval)
        with job.progress(label, times, self.step) as progress, np.errstate(all="ignore"):
            while self.step < times and failure is None:
                before = time.perf_counter()
                fault = self.advance()
                save, stop, failed = pacer.poll(fault is not None)
                self.stepping_seconds += time.perf_counter() - before
                progress(1)
                if failed:
                    failure = next(text for text in job.team.gather(fault) if text)
                ends = failed or self.step == times
                if save or ends or self.step % self.capacity == 0:
                    stage.output.write(self._pieces())
                if save and not ends:
                    self._save(stage, time.monotonic() - start)
                    if stop:
                        raise job.stopped()
        stage.output.write(self._closing())
        counts, sites = self._counts(), self.step * self.state.shape[1] * math.prod(self.geometry.grid.cells)
        summary = {
            "steps": self.step - 1,
            "blow_up": failure,
            "limited_fraction": counts["limited"] / sites,
            "novel_fraction": counts["novel"] / sites,
            "max_novelty": counts["novelty"],
            "restarts": int(counts["restarts"]),
            "ranks": job.team.size,
            "peak_memory": int(job.team.max(peak_memory())),
            "stepping_seconds": self.stepping_seconds,
            "seconds": time.monotonic() - start,
        }
        stage.publish(summary)
