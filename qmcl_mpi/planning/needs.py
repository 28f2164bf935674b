"""What a stage needs, and the refusal of one that cannot fit in RAM or on the disk."""

from dataclasses import dataclass
from pathlib import Path

from ..config.problem import ResourceSettings
from ..errors import InputError
from ..io.writer import check_space, writing
from ..parallel.cost import Load
from ..parallel.machine import node_memory
from ..runtime.job import Job
from ..runtime.stage import work_folder

INTERPRETER = 120 * 2**20  # bytes on each rank: Python, its libraries, and slabs in flight
ADVICE = {
    "generate": "use more ranks, or lower grid.fine_cells",
    "train": "use more nodes; or lower basis.rank, basis.size or conditioning.samples; or set basis.route = "
    "'low_rank' and leave resources.factor_gib unset",
    "refine": "use more nodes, or fewer ranks on each; or lower closure.cost or refinement.unroll",
    "fit": "use fewer ranks on each node, or narrower stencils; or cut the snapshots into smaller regions",
    "predict": "use more nodes; or set forecast.precision = 'single' and forecast.cell_groups = 'auto'; or start "
    "fewer trajectories at once; or train with a count in conditioning.samples",
}


def in_units(size: float) -> str:
    """A number of bytes, for a reader."""
    if size >= 2**30:
        return f"{size / 2**30:,.1f} GiB"
    return f"{size / 2**20:,.0f} MiB"


@dataclass(frozen=True)
class Allocation:
    """The ``ranks`` of a job, how many lie ``on_node`` together, and each one's ``memory`` beside the interpreter."""

    ranks: int
    on_node: int
    memory: float

    @classmethod
    def of(cls, job: Job, resources: ResourceSettings) -> "Allocation":
        """The poorest node counts, and no node has more than it has, whatever the config says. Collective."""
        comm = job.comm
        on_node = comm.node.size
        memory = node_memory() / on_node
        if resources.memory_gib:
            memory = min(memory, resources.memory_gib * 2**30)
        return cls(comm.size, min(comm.gather(on_node)), min(comm.gather(memory)) - INTERPRETER)


@dataclass(frozen=True)
class StagePlan:
    """A stage on some ranks.

    Attributes:
        stage: its name, which is a key of `ADVICE`.
        layout: how the ranks share the stage, in words.
        memory: the bytes on each rank, beside the interpreter's.
        disk: the bytes of its files, and of its scratch files.
        loads: its work.
    """

    stage: str
    layout: str
    memory: float
    disk: float
    loads: list[Load]

    def __str__(self) -> str:
        return f"{self.layout}, about {in_units(self.memory)} per rank"

    def shortfall(self, allocation: Allocation) -> str | None:
        if self.memory <= allocation.memory:
            return None
        return (
            f"{self.stage} needs about {in_units(self.memory + INTERPRETER)} of memory per rank, and each has "
            f"{in_units(allocation.memory + INTERPRETER)}: {ADVICE[self.stage]}"
        )

    def require(self, job: Job, allocation: Allocation, out: Path) -> None:
        """Refuse the stage if it cannot fit. Its result is to be the file ``out``. Collective."""
        if problem := self.shortfall(allocation):
            raise InputError(problem)
        with job.comm.agreement(), writing(out):
            # Work that is finished or under way already has its space.
            if job.comm.is_root and out.name and not out.exists() and not work_folder(out).exists():
                check_space(next(filter(Path.exists, out.absolute().parents)), self.disk, self.stage)
