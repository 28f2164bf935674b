"""The whole course of training in a running solver: probe it, learn, save the model, and judge that."""

import json
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, percent
from ..config.choices import SHOWN
from ..coupling.decomposition import Decomposition, Request, check_tiling
from ..errors import InputError
from ..fit.descent import Round, check_finite
from ..fit.minibatches import alike_on_any_ranks
from ..fit.model_file import write_refined
from ..fit.recipe import candidate_in_place
from ..io.checksum import fingerprint
from ..io.side_files import write_side_file
from ..parallel.communicator import Communicator
from ..runtime.inputs import open_model
from ..runtime.job import Job
from ..runtime.stage import Stage, claim
from ..stages.checkpoint import Checkpoint
from ..verdict.forecasts import hold_out
from .cells import Cells
from .following import Follower
from .judging import Course, Judge
from .knob import knob
from .learning import ClosureInLoop, ReplayLoss
from .loop import Loop
from .nudged_run import Episodes, NudgedRun
from .probing import Probe, check_order_of_fields
from .sample import TrueSample
from .setting import Setting
from .truth import Stretch, Truth

FEWEST_STEPS = 1000
VERDICT_SHARE = 0.35  # of training.steps, at most
SAME_SOLVER = 0.2  # the share by which what it misses may differ from one start of a script to the next


class _LoopCheckpoint(Checkpoint):
    """The loop decides when to save and when to stop, within the one reduction of a step."""

    def __init__(self, stage: Stage, loop: Loop) -> None:
        super().__init__(stage, math.inf)
        loop.save = self.save

    def safe_point(self) -> None:
        pass


def _held_out(truth: Truth) -> tuple[list[Stretch], list[Stretch]]:
    """The stretches for training, and those for validation."""
    lengths, spans = hold_out([len(times) for times in truth.times])
    training = [Stretch(number, 0.0, truth.times[number][length - 1]) for number, length in enumerate(lengths)]
    return training, [Stretch(own.trajectory, *truth.times[own.trajectory][[own.first, -1]]) for own in spans]


class Session:
    """``job`` has all ranks that train, and ``comm`` those of this simulation. Building it is collective.

    It opens and checks all that it can before the solver's first step. The stack of ``files`` closes them.
    """

    def __init__(
        self, job: Job, comm: Communicator, setting: Setting, request: Request, out: Path, files: ExitStack
    ) -> None:
        self._job = job
        self._setting = setting
        self._out = out
        self._files = files
        self._started = time.monotonic()
        config, domain = setting.config, setting.domain
        ranks = job.comm
        with ranks.agreement():
            if "training" not in setting.sources:
                raise InputError("training.file is missing: it names the true trajectories, which a Recorder writes")
            if (config.training.steps or math.inf) < FEWEST_STEPS:
                raise InputError(
                    f"training.steps is {config.training.steps}, but training and its verdict need {FEWEST_STEPS}"
                )
            self._candidate = candidate_in_place(
                config, setting.own_domain, None if request.ghosts is True else request.ghosts
            )
            self.ghosts = self._candidate.spec.ghosts
            boxes = Decomposition(comm, request, domain.grid, self.ghosts)
            check_tiling(boxes.boxes, domain.grid.cells)
        leaders = [rank for rank, leads in enumerate(ranks.gather(comm.is_root)) if leads]
        number = leaders.index(comm.on_root(lambda: ranks.rank))
        with ranks.agreement():
            valid = None if request.mask is None else boxes.mask(request.mask, domain)
            self.loop = Loop(
                self._run, job, domain, boxes, valid, setting.check_labels, config.resources.checkpoint_seconds
            )
            is_water = None if valid is None else boxes.without_ghosts(valid)
            truths = {
                split: files.enter_context(closing(Truth(source, domain, boxes.box, is_water)))
                for split, source in setting.sources.items()
            }
            self._truth = truths["training"]
            self._stretches, validation = (
                (self._truth.whole(), truths["validation"].whole())
                if "validation" in truths
                else _held_out(self._truth)
            )
            self._validation = truths.get("validation", self._truth), validation
            if domain.mask:
                valid = domain.valid_in(self._truth.snapshot(0, 0))
        self._cells = Cells(domain, boxes, self.ghosts, valid, (config.training.seed, number))
        self._sample = TrueSample(ranks, self._truth, self._stretches, self._cells)
        self._follower = Follower(setting, self.loop, self._cells, self._sample, len(leaders))
        of_simulations = [
            own
            for own in ranks.gather(
                (self._stretches, domain.time_step, validation, domain.member) if comm.is_root else None
            )
            if own
        ]
        stretches, time_steps, validations, members = zip(*of_simulations, strict=True)
        if len(set(map(repr, members))) < setting.members:
            raise InputError(
                f"the family has {setting.members} members, and each needs a simulation of its own, with its `member`"
            )
        self._episodes = Episodes(stretches, time_steps, number, config.training.seed)
        self._training_steps = max(_longest(own, step) for own, step in zip(stretches, time_steps, strict=True))
        longest_forecast = min(_longest(own, step) for own, step in zip(validations, time_steps, strict=True))
        self._forecast_steps = min(config.forecast.steps, longest_forecast)

    def _course(self, allowed: float) -> Course:
        return Course.within(allowed, self._forecast_steps, self._training_steps, self._follower.lead_in)

    def _identity(self, probe: Probe) -> dict[str, Any]:
        """All that the model depends on. The solver is known by what it misses, and the truth by its sample."""
        config = self._candidate.config.stored()
        settings = {name: config[name] for name in ("system", "basis", "conditioning", "measurement", "refinement")}
        missed = probe.missed[self._setting.nudged]
        sample = self._sample
        truth = [
            sample.units.mean,
            sample.units.unit,
            sample.lowest.round(3),
            sample.highest.round(3),
            [self._training_steps],
        ]
        return settings | {
            "training": {key: value for key, value in config["training"].items() if key != "file"},
            "geometry": self._setting.own_domain.to_json(),
            "truth": fingerprint(np.concatenate(truth).tolist()),
            "step": {"projections": missed.tolist(), "tolerance": (SAME_SOLVER * missed).tolist()},
        }

    def closed_tendency(self) -> Array:
        """That of the trained closure, for the solver's last state."""
        return self.closure(self._cells.padded(self.loop.given))

    def _run(self) -> None:
        job, loop = self._job, self.loop
        with job.comm.agreement():
            check_order_of_fields(self._follower, self._sample, self._setting)
        loop.activity = "while the solver is first nudged to the truth"
        longest = max(self._stretches, key=lambda own: own.last - own.first)
        probe = Probe(job.comm, self._setting, self._follower, self._sample, self._truth, longest)
        model = self._out / "model.h5"
        with claim(job, model, self._identity(probe), self._candidate.config.stored()) as stage:
            if not stage.finished:
                self._learn(stage, probe)
        self._judge(model)

    def _learn(self, stage: Stage, probe: Probe) -> None:
        job, loop, follower, candidate = self._job, self.loop, self._follower, self._candidate
        checkpoint = _LoopCheckpoint(stage, loop)
        missed = checkpoint.remembered("missed", lambda: np.array([alike_on_any_ranks(own) for own in probe.missed]))
        budget = self._setting.config.training.steps or math.inf
        for_verdict = self._course(VERDICT_SHARE * budget).total(follower.lead_in)
        last_step = budget - for_verdict - 1
        response = probe.response()
        job.say(f"train: the solver's response is identified, to within {percent(response.misfit)}")
        loop.activity = "in training"
        settings = candidate.config.refinement
        cells = self._setting.own_domain.grid.size
        window = max(settings.unroll, min(round(1 / max(probe.trust, 1e-3)), 32))
        recording = NudgedRun(follower, self._truth, self._episodes, window, cells, last_step)
        while len(recording.windows) < min(16, recording.capacity):
            recording.step(np.zeros(0))
        steps = max(knob("STEPS", 2), math.ceil(settings.windows_in_round(0) * window * min(1, cells / 4096) / 3))
        loss = ReplayLoss(job.comm, candidate, follower, self._sample, response, recording, missed, steps)
        length = int(min(sum(settings.minibatches), (last_step - loop.steps) / (1.3 * steps)))
        length = int(checkpoint.remembered("length", lambda: np.array(max(1, length)))[0])
        descent = Round(loss.learner, loss, 0, length)
        with job.progress("train", length) as progress:
            checkpoint.descend(descent, progress)
        check_finite(arrays := loss.arrays(descent.state.level / descent.state.first_level))
        write_refined(stage.output, candidate.spec, arrays, stage.attributes)
        summary = {
            "chosen": {key: json.dumps(value) for key, value in candidate.chosen.items() if key in SHOWN},
            "trials": [],
            "samples": self._setting.domain.grid.size * length * steps,
            "steps": loop.steps,
            "pulled_back": recording.pulled_back,
            "gap": {"unclosed": descent.state.first_level, "closed": descent.state.level},
            "ranks": job.comm.size,
            "seconds": time.monotonic() - self._started,
        }
        loop.save = lambda: None
        stage.publish(summary, sealed=True)
        job.say(
            f"train: the nudged gap fell from {probe.error:.2g} to {follower.level:.2g}; the model is in {stage.path}"
        )

    def _judge(self, model: Path) -> None:
        """The model is read back from its file, so the verdict is on what a `Closure` will run."""
        job, loop, follower = self._job, self.loop, self._follower
        started = time.monotonic()
        opened = open_model(job.comm, model)
        with opened.source:
            self.closure = ClosureInLoop(opened.model, self._candidate, self._cells)
        follower.level = opened.summary["gap"]["closed"]
        budget = self._setting.config.training.steps or math.inf
        course = self._course(min(VERDICT_SHARE * budget, budget - loop.steps - 1))
        identity = {"model": opened.fingerprint, "course": repr(course)}
        with claim(replace(job, overwrite=True, quiet=True), self._out / ".verdict.h5", identity, {}) as stage:
            with job.progress("verdict", course.total(0)) as progress:
                judge = Judge(self._setting, follower, self.closure, course, _LoopCheckpoint(stage, loop), progress)
                verdict = judge.verdict(self._sample, (self._truth, self._stretches), self._validation)
            loop.save = lambda: None
            metrics = {
                "format_version": 1,
                "kind": "in_place",
                "verdict": verdict,
                "training": opened.summary,
                "steps": loop.steps,
            }
            metrics |= {"seconds": {"train": opened.summary["seconds"], "verdict": time.monotonic() - started}}
            self.metrics = job.comm.on_root(lambda: metrics | {"files": {"model": model.name}})
            job.comm.on_root(
                lambda: write_side_file(self._out / "metrics.json", json.dumps(self.metrics, indent=1) + "\n")
            )
            stage.finished = True
        (job.say if self.metrics["verdict"]["sound"] else job.warn)(f"verdict: {self.metrics['verdict']['text']}")


def _longest(stretches: Sequence[Stretch], time_step: float) -> int:
    """The steps of the longest one."""
    return max(round((own.last - own.first) / time_step) for own in stretches)
