"""The public trainer, for a solver that keeps its own time loop."""

import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..base import Array
from ..coupling.decomposition import Request
from ..errors import InputError, Stopped
from ..parallel.startup import communicator_for
from ..runtime.job import Job


class Trainer:
    """Trains a closure inside your own time loop, on your own ranks. Every method is collective.

    Call `tendency` once in each step, as you will call that of a `Closure`, until the trainer is `done`:

        with qmcl_mpi.Trainer("train.toml", "results", comm=comm, start=first, shape=count) as trainer:
            while not trainer.done:
                solver.step(forcing=trainer.tendency(solver.state))

    The trainer nudges your solver along true trajectories, and the closure learns what it misses. The free
    runs of the verdict follow in the same loop. A script that was stopped goes on from its checkpoint when it is run
    again, on any number of ranks. On SLURM's warning, USR1, it saves, and its `with` block exits with status 75.

    Args:
        config: A TOML file, or a dict of the same form. In a dict, `training.file` may be an xarray Dataset.
        out: The folder that gets model.h5, metrics.json and report.html.
        comm: An mpi4py communicator with the ranks of this simulation; by default all ranks.
        start: The global index of this rank's first cell. Leave it and ``shape`` out on a single rank.
        shape: This rank's cells along each axis.
        ghosts: States come with so many layers of your own ghost cells, corners too. True is what the model needs.
        mask: True on this box's valid cells and false on land, shaped like one field of the state.
        team: A communicator with the ranks of several simulations, which then train one model together.
        member: Which member of the config's family this simulation runs, counted from 0.
        overwrite: Replace results in ``out`` that were made differently.
        quiet: Show only warnings.

    Attributes:
        fields: The order of the fields in a state.
        ghosts: The layers that the model needs.
        done: True once training and its verdict are over. `tendency` then gives the trained closure's.
        metrics: The content of metrics.json, once the trainer is done.
    """

    def __init__(
        self,
        config: Any,
        out: str | os.PathLike[str],
        *,
        comm: Any = None,
        start: Sequence[int] | None = None,
        shape: Sequence[int] | None = None,
        ghosts: int | None = None,
        mask: Any = None,
        team: Any = None,
        member: int = 0,
        overwrite: bool = False,
        quiet: bool = False,
    ) -> None:
        simulation = communicator_for(comm)
        self._signals: list[str] = []
        self._job = Job(simulation if team is None else communicator_for(team), overwrite, quiet, self._stop_reason)
        # These load h5py, whose build depends on whether MPI has started.
        from .session import Session
        from .setting import Setting

        with self._job.comm.agreement():
            setting = Setting.of(config, member, has_mask=mask is not None)
        with ExitStack() as files:
            request = Request(start, shape, ghosts=ghosts, mask=mask)
            self._session = Session(self._job, simulation, setting, request, Path(out), files)
            if threading.current_thread() is threading.main_thread():
                before = signal.signal(signal.SIGUSR1, lambda *_: self._signals.append("on SIGUSR1"))
                files.callback(signal.signal, signal.SIGUSR1, before or signal.SIG_DFL)
            self._files = files.pop_all()
        self._is_open = True
        self.fields: tuple[str, ...] = setting.domain.fields
        self.ghosts: int = self._session.ghosts
        self.done = False
        self.metrics: dict[str, Any] | None = None

    def _stop_reason(self) -> str | None:
        return self._signals[0] if self._signals else None

    def tendency(self, state: Any, time: float | None = None) -> Array:
        """What to add to the rate of change in the next step, as an array (field, *shape).

        The ``state`` is an array (field, *shape), or maps the fields' names to arrays. If the steps vary in length,
        give the solver's ``time`` in every call.
        """
        if not self._is_open:
            raise InputError("this Trainer is closed; a new one goes on from its checkpoint")
        try:
            tendency = self._session.loop.wake(state, time)
            if tendency is not None:
                return tendency
            self.done = True
            self.metrics = self._session.metrics
            return self._session.closed_tendency()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Let go of the files. It needs no other rank. Unfinished work goes on from its last checkpoint."""
        self._is_open = False
        self._session.loop.end()
        self._files.close()

    def __enter__(self) -> "Trainer":
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        # After an exception on one of several ranks, a collective call would wait for ever.
        if self._is_open and (kind is None or self._job.comm.size == 1):
            self._session.loop.save()
        self.close()
        if isinstance(error, Stopped):
            self._job.say(f"qmcl: {error}")
            sys.exit(error.status)
