"""The whole course of training in a running solver: probe it, learn, save the model, and judge that."""

import json
import math
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..base import Array, percent
from ..config.choices import SHOWN
from ..coupling.decomposition import Decomposition, Request, check_tiling
from ..errors import InputError
from ..fit.descent import check_finite
from ..fit.minibatches import alike_on_any_ranks
from ..fit.model_file import write_refined
from ..fit.recipe import candidate_in_place
from ..io.checksum import fingerprint
from ..io.side_files import write_side_file
from ..parallel.communicator import Communicator
from ..report.metrics import METRICS_VERSION
from ..report.page import write_report
from ..runtime.inputs import open_model
from ..runtime.job import Job
from ..runtime.stage import Stage, claim
from .cells import Cells
from .following import Follower
from .head import ClosureInLoop, Head
from .judging import Course, Judge
from .learning import MENDING_ROUNDS, Learning
from .loop import Loop, LoopCheckpoint
from .nudged_run import Episodes, NudgedRun
from .probing import Probe, check_order_of_fields
from .sample import TrueSample
from .setting import Setting
from .truth import Truth, splits_of

FEWEST_STEPS = 1000
VERDICT_SHARE, TRIAL_SHARE = 0.35, 0.03  # of training.steps: what is set aside for the verdict, and for a trial run
LONGEST_TRIAL = 4000
LONGEST_WINDOW = 32  # to which it grows where snapshots are far apart
SAME_SOLVER = 0.2  # the share by which what it misses may differ from one start of a script to the next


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
        self._started = time.monotonic()
        config = setting.config
        domain = setting.domain
        ranks = job.comm
        self._budget = config.training.steps or math.inf
        with ranks.agreement():
            if "training" not in setting.sources:
                raise InputError("training.file is missing: it names the true trajectories, which a Recorder writes")
            if self._budget < FEWEST_STEPS:
                raise InputError(f"training.steps is {self._budget}, but training and its verdict need {FEWEST_STEPS}")
            most_ghosts = None if request.ghosts is True else request.ghosts
            self._candidate = candidate_in_place(config, setting.own_domain, most_ghosts)
            self.ghosts = self._candidate.spec.ghosts
            boxes = Decomposition(comm, request, domain.grid, self.ghosts)
            check_tiling(boxes.boxes, domain.grid.cells)
        with ranks.agreement():
            valid = None if request.mask is None else boxes.mask(request.mask, domain)
            self.loop = Loop(self._run, job, setting, boxes, valid)
            is_water = None if valid is None else boxes.without_ghosts(valid)
            truths = (Truth(source, domain, boxes.box, is_water) for source in setting.sources.values())
            self._training, self._validation = splits_of(*(files.enter_context(closing(truth)) for truth in truths))
            if domain.mask:
                valid = domain.valid_in(self._training.truth.snapshot(0, 0))
        number, simulations = self._meet_team(comm)
        self._cells = Cells(domain, boxes, self.ghosts, valid, (config.training.seed, number))
        self._sample = TrueSample(ranks, *self._training, self._cells)
        self._follower = Follower(setting, self.loop, self._cells, self._sample, simulations)

    def _meet_team(self, comm: Communicator) -> tuple[int, int]:
        """Agree on what all simulations will do together. Returns this one's number, and how many there are."""
        setting = self._setting
        ranks = self._job.comm
        time_step = setting.domain.time_step
        longest_forecast = max(stretch.steps(time_step) for stretch in self._validation.stretches)
        about = ranks.rank, setting.member, self._training.stretches, time_step, longest_forecast
        of_simulations = filter(None, ranks.gather(about if comm.is_root else None))
        leaders, members, stretches, time_steps, forecasts = zip(*of_simulations, strict=True)
        if len(set(members)) < setting.members:
            raise InputError(
                f"the family has {setting.members} members, and each needs a simulation of its own, with its `member`"
            )
        number = leaders.index(comm.on_root(lambda: ranks.rank))
        self._episodes = Episodes(self._training.truth, stretches, time_steps, number, setting.config.training.seed)
        self._forecast_steps = min(setting.config.forecast.steps, *forecasts)
        return number, len(leaders)

    def _course(self, allowed: float) -> Course:
        return Course.within(allowed, self._forecast_steps, self._episodes.longest, self._follower.lead_in)

    def _identity(self, probe: Probe) -> dict[str, Any]:
        """All that the model depends on. The solver is known by what it misses, and the truth by its sample."""
        config = self._candidate.config.stored()
        settings = {name: config[name] for name in ("system", "basis", "conditioning", "measurement", "refinement")}
        missed = probe.missed[self._setting.nudged]
        sample = self._sample
        truth = [*sample.units.mean, *sample.units.unit, *sample.lowest.round(3), *sample.highest.round(3)]
        return settings | {
            "training": {key: value for key, value in config["training"].items() if key != "file"},
            "geometry": self._setting.own_domain.to_json(),
            "truth": fingerprint([*truth, self._episodes.longest]),
            "step": {"projections": missed.tolist(), "tolerance": (SAME_SOLVER * missed).tolist()},
        }

    def closed_tendency(self) -> Array:
        """That of the trained closure, for the solver's last state."""
        return self._closure(self._cells.padded(self.loop.given))

    def _run(self) -> None:
        job = self._job
        with job.comm.agreement():
            check_order_of_fields(self._follower, self._sample, self._setting)
        self.loop.activity = "while the solver is first nudged to the truth"
        longest = max(self._training.stretches, key=lambda stretch: stretch.last - stretch.first)
        probe = Probe(job.comm, self._setting, self._follower, self._sample, self._training.truth, longest)
        model = self._out / "model.h5"
        with claim(job, model, self._identity(probe), self._candidate.config.stored()) as stage:
            if not stage.finished:
                self._learn(stage, probe)
        self._judge(model)

    def _learn(self, stage: Stage, probe: Probe) -> None:
        job, loop, follower, candidate = self._job, self.loop, self._follower, self._candidate
        checkpoint = LoopCheckpoint(stage, loop)
        missed = checkpoint.remembered("missed", lambda: np.array(list(map(alike_on_any_ranks, probe.missed))))
        head = Head(candidate, self._cells, self._sample, missed)
        course = self._course(VERDICT_SHARE * self._budget)
        trial_steps = int(min(LONGEST_TRIAL, course.long_steps, TRIAL_SHARE * self._budget))
        set_aside = course.total(follower.lead_in) + MENDING_ROUNDS * (follower.lead_in + trial_steps) + 1
        # A window must reach from one snapshot to the next.
        window = max(candidate.config.refinement.unroll, min(round(1 / max(probe.trust, 1e-3)), LONGEST_WINDOW))
        run = NudgedRun(follower, self._episodes, window, self._setting.own_domain.grid.size, self._budget - set_aside)
        summary = Learning(job, checkpoint, head, follower, probe, run).learn(trial_steps)
        share_left = summary["gap"]["closed"] / summary["gap"]["unclosed"]
        arrays = head.arrays(share_left)
        check_finite(arrays)
        write_refined(stage.output, candidate.spec, arrays, stage.attributes)
        summary |= {
            "chosen": {key: json.dumps(value) for key, value in candidate.chosen.items() if key in SHOWN},
            "trials": [],
            "samples": self._setting.domain.grid.size * loop.steps,
            "steps": loop.steps,
            "ranks": job.comm.size,
            "seconds": time.monotonic() - self._started,
        }
        loop.save = lambda: None
        stage.publish(summary, sealed=True)
        job.say(f"train: the closure leaves {percent(share_left)} of the gap in a window; the model is in {stage.path}")

    def _judge(self, model: Path) -> None:
        """The model is read back from its file, so the verdict is on what a `Closure` will run."""
        job, loop = self._job, self.loop
        started = time.monotonic()
        opened = open_model(job.comm, model)
        training = opened.summary
        with opened.source:
            self._closure = ClosureInLoop(opened.model, self._candidate, self._cells)
        course = self._course(self._budget - training["steps"] - 1)
        identity = {"model": opened.fingerprint, "course": repr(course)}
        quietly = replace(job, overwrite=True, quiet=True)
        with claim(quietly, self._out / ".verdict.h5", identity, {}) as stage:
            with job.progress("verdict", course.total(0)) as progress:
                self._follower.level = training["gap"]["closed"]
                checkpoint = LoopCheckpoint(stage, loop)
                judge = Judge(self._setting, self._follower, self._closure, course, checkpoint, progress)
                verdict = judge.verdict(self._sample, self._training, self._validation)
            loop.save = lambda: None
            metrics = {
                "format_version": METRICS_VERSION,
                "kind": "in_place",
                "verdict": verdict,
                "training": training,
                "steps": loop.steps,
                "seconds": {"train": training["seconds"], "verdict": time.monotonic() - started},
                "files": {"model": model.name},
            }
            self.metrics: dict[str, Any] = job.comm.on_root(partial(self._report, metrics))
            stage.finished = True
        tell = job.say if self.metrics["verdict"]["sound"] else job.warn
        tell(f"verdict: {self.metrics['verdict']['text']}")

    def _report(self, metrics: dict[str, Any]) -> dict[str, Any]:
        write_side_file(self._out / "metrics.json", json.dumps(metrics, indent=1) + "\n")
        write_report(self._out)
        return metrics
