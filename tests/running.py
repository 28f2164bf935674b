"""Small solvers that keep their own loops, and their truths. As a script, it trains one of them on all ranks."""

import json
import os
import signal
import sys

import numpy as np
import xarray

import qmcl_mpi

QUICK = {"refinement": {"minibatches": [60, 120], "windows": 4}, "conditioning": {"samples": 8}}


class Waves:
    """Two periodic fields that drift apart, by upwind differences and Adams-Bashforth. The truth drifts undamped."""

    cells = 24
    time_step = 0.01
    speeds = np.array([[1.0], [-0.5]])

    def __init__(self, comm=None):
        self.comm = comm
        size, rank = (comm.size, comm.rank) if comm else (1, 0)
        self.box = slice(rank * self.cells // size, (rank + 1) * self.cells // size)
        self.state = self.truth(0.0, 9)[:, self.box]
        self.last_rate = None

    @classmethod
    def truth(cls, time, seed, cells=None):
        """(field, cell): exact means over the cells."""
        cells = cells or cls.cells
        x = (np.arange(cells) + 0.5) / cells - cls.speeds * time
        phases = np.random.default_rng(seed).random((2, 2, 1))
        waves = (np.sinc(k / cells) * np.sin(2 * np.pi * (k * x + phase)) / k for k, phase in enumerate(phases, 1))
        return sum(waves) + np.array([[0.0], [10.0]])

    @classmethod
    def config(cls, every=1, cells=None, **sections):
        times = cls.time_step * np.arange(0, 97, every)
        states = np.array([[cls.truth(time, seed, cells) for time in times] for seed in range(6)])
        fields = {name: (("trajectory", "time", "x"), states[:, :, i]) for i, name in enumerate("uv")}
        config = QUICK | {
            "system": {"fields": ["u", "v"]},
            "grid": {"cells": cls.cells, "domain": [0, 1], "time_step": cls.time_step},
            "training": {"file": xarray.Dataset(fields, {"time": times}), "steps": 2000},
            "forecast": {"steps": 30},
        }
        return config | {name: config.get(name, {}) | keys for name, keys in sections.items()}

    def step(self, tendency, time_step=None):
        whole = np.hstack(self.comm.allgather(self.state)) if self.comm else self.state
        upwind = np.array([np.roll(whole[0], 1), np.roll(whole[1], -1)])
        rate = (abs(self.speeds) * self.cells * (upwind - whole))[:, self.box] + tendency
        earlier = rate if self.last_rate is None else self.last_rate
        self.state = self.state + (time_step or self.time_step) * (1.5 * rate - 0.5 * earlier)
        self.last_rate = rate

    @classmethod
    def gain(cls, model):
        """The error of an unclosed forecast from a new state, over that of the closed one."""
        errors = []
        with qmcl_mpi.Closure(model) as closure:
            for share in (0, 1):
                solver = cls()
                for _ in range(30):
                    solver.step(share * closure.tendency(solver.state))
                errors.append(np.linalg.norm(solver.state - cls.truth(30 * cls.time_step, 9)))
        return errors[0] / errors[1]


class Rod:
    """Heat in a rod of stretched cells, between insulating walls. It conducts a third as well as the truth."""

    faces = np.sin(np.linspace(0.3, 1.3, 17)) ** 2
    time_step = 1e-4

    def __init__(self, conductivity=1 / 3):
        self.conductivity = conductivity
        self.centres = (self.faces[1:] + self.faces[:-1]) / 2
        self.start(0)

    def start(self, seed):
        phase = np.pi * (self.centres - self.faces[0]) / np.ptp(self.faces)
        self.state = np.random.default_rng(seed).normal(size=(1, 4)) @ np.cos(np.outer(range(1, 5), phase))

    def step(self, tendency=0.0):
        flux = np.pad(self.conductivity * np.diff(self.state) / np.diff(self.centres), [(0, 0), (1, 1)])
        self.state = self.state + self.time_step * (np.diff(flux) / np.diff(self.faces) + tendency)


def train(config, out, solver, **arguments):
    """Returns the trainer and the steps that it took."""
    steps = 0
    with qmcl_mpi.Trainer(config, out, quiet=True, **arguments) as trainer:
        while not trainer.done:
            solver.step(trainer.tendency(solver.state))
            steps += 1
    return trainer, steps


def main(out, simulations=1, warn_at=None, spoil_at=None):
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    comm = world.Split(world.rank % simulations)
    solver = Waves(comm)
    box = {"start": [solver.box.start], "shape": [solver.box.stop - solver.box.start]}
    with qmcl_mpi.Trainer(Waves.config(), out, comm=comm, team=world, **box) as trainer:
        for step in range(2001):
            if world.rank == world.size - 1 and step == warn_at:
                os.kill(os.getpid(), signal.SIGUSR1)
            if world.rank == world.size - 1 and step == spoil_at:
                solver.state[1, 0] = np.nan
            try:
                solver.step(trainer.tendency(solver.state))
            except qmcl_mpi.InputError as error:
                print(f"rank {world.rank}: {error}", flush=True)
                return
            if trainer.done:
                return


if __name__ == "__main__":
    main(sys.argv[1], **json.loads(sys.argv[2]))
