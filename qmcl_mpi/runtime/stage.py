"""The life of one output file: claim it, reuse or refuse what is there, checkpoint, clean up."""

import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.checksum import open_verified
from ..io.reader import Source
from ..io.writer import Output, Piece, Schema, has_mpi_io, write_atomically
from ..parallel.communicator import Communicator
from .differences import differences
from .job import Job
from .lock import Lock

Recheck = Callable[[Path], list[str]]  # from a finished file to what has changed since, beyond its identity


@contextmanager
def locked(comm: Communicator, path: Path, guarded: Path) -> Iterator[None]:
    """The first rank holds the lock file ``path``. Collective."""
    with ExitStack() as held:
        with comm.agreement():
            if comm.is_root:
                held.callback(Lock(path, guarded).release)
        yield


def work_folder(path: Path) -> Path:
    return path.with_name(f".{path.name}.work")


def _is_finished(path: Path, identity: dict[str, Any], overwrite: bool, recheck: Recheck | None = None) -> bool:
    """Whether ``path`` is this very result. Something else there is refused, unless it may be replaced.

    A run that blew up is never finished, since the cause may have passed.
    """
    if not path.exists():
        return False
    try:
        with Source(path) as source:
            stored = source.json("identity")
            has_blown_up = bool(source.json("summary").get("blow_up"))
        if not stored:
            raise InputError(f"{path} exists and is no result of this stage")
        changed = differences(stored, identity)
        if not changed and recheck:
            changed = recheck(path)
        if changed:
            raise InputError(f"{path} exists and was made differently ({'; '.join(changed[:6])})")
    except InputError as error:
        if overwrite and path.is_file():
            return False
        raise InputError(f"{error}. Pass --overwrite to replace it, or choose another --out") from None
    return not has_blown_up


class Stage:
    """``identity`` holds all that the result depends on. Methods are collective."""

    def __init__(self, job: Job, path: Path, identity: dict[str, Any], config: dict[str, Any]) -> None:
        self.job, self.path, self.folder = job, path, work_folder(path)
        self.attributes = {"identity": identity, "config": config}
        self.output = Output(job.comm, path, self.folder / "partial")
        self.finished = False

    def _inspect(self, recheck: Recheck | None) -> bool:
        text = json.dumps(self.attributes["identity"])
        identity = json.loads(text)  # as a file would give it back
        record = self.folder / "identity.json"
        if _is_finished(self.path, identity, self.job.overwrite, recheck):
            return True
        with suppress(FileNotFoundError, ValueError):
            changed = differences(json.loads(record.read_text()), identity)
            if not changed:
                return False
            if not self.job.overwrite and self._has_progress():
                raise InputError(
                    f"{self.folder} holds unfinished work that was begun differently "
                    f"({'; '.join(changed[:6])}). Pass --overwrite to discard it, or choose another --out"
                )
        self._clear()
        write_atomically(record, text)
        return False

    def _has_progress(self) -> bool:
        """A checkpoint of this stage, or of one that runs inside its folder."""
        return any(self.folder.rglob("[!.]*.h5"))

    def _clear(self) -> None:
        for item in sorted(self.folder.iterdir(), key=lambda item: item.suffix != ".h5"):
            if item.is_dir():
                shutil.rmtree(item)
            elif item.name != "lock":
                item.unlink()

    def load(self, comm: Communicator, name: str, kind: str = "checkpoint") -> Source | None:
        """A verified checkpoint, or None if there is none."""
        path = self.folder / f"{name}.h5"
        if not comm.on_root(path.exists):
            return None
        try:
            return open_verified(comm, path, kind)
        except InputError as error:
            if not self.job.overwrite:
                raise InputError(
                    f"checkpoint {error}. Delete it, or pass --overwrite, to redo only that part"
                ) from None
        comm.on_root(path.unlink)
        return None

    def save(
        self, comm: Communicator, name: str, schema: Schema, pieces: Iterable[Piece], state: dict[str, Any]
    ) -> None:
        full = Schema("checkpoint", schema.dims, schema.variables, self.attributes)
        output = Output(comm, self.folder / f"{name}.h5").create(full)
        output.write(pieces)
        output.publish({"summary": state}, sealed=True)

    def resume(self, schema: Schema) -> Source | None:
        """The checkpoint that goes with a half-written output; without one, lay the output out anew."""
        comm = self.job.comm
        checkpoint = self.load(comm, "checkpoint")
        if checkpoint is not None:
            try:
                comm.on_root(lambda: Source(self.output.partial).close())
                return checkpoint
            except InputError as error:
                checkpoint.close()
                if not self.job.overwrite:
                    raise InputError(f"unfinished output {error}. Pass --overwrite to redo this stage") from None
            comm.on_root((self.folder / "checkpoint.h5").unlink)
        self.output.create(replace(schema, attributes=schema.attributes | self.attributes))
        return None

    def publish(self, summary: dict[str, Any], sealed: bool = False) -> None:
        self.output.flush()
        # Publishing changes metadata; a kill in that instant must not leave a checkpoint that trusts it.
        self.job.comm.on_root(lambda: (self.folder / "checkpoint.h5").unlink(missing_ok=True))
        self.output.publish({"summary": summary}, sealed)
        self.finished = True


@contextmanager
def claim(
    job: Job, path: Path, identity: dict[str, Any], config: dict[str, Any], recheck: Recheck | None = None
) -> Iterator[Stage]:
    """Hold the output ``path``. If the stage is `finished` on entry, there is nothing to do. Collective."""
    if not path.name or path.name == "..":
        raise InputError(f"--out must name a file, not the folder {path}")
    if job.comm.size > 1 and not has_mpi_io():
        job.warn("h5py was built without MPI, so the ranks write in turns")
    stage = Stage(job, path, identity, config)
    try:
        with locked(job.comm, stage.folder / "lock", path):
            try:
                stage.finished = job.comm.on_root(lambda: stage._inspect(recheck))
                if stage.finished:
                    job.say(f"{path} is up to date")
                yield stage
            finally:
                with suppress(OSError):
                    if job.comm.is_root and (stage.finished or not stage._has_progress()):
                        stage._clear()
    finally:
        with suppress(OSError):
            if job.comm.is_root:
                stage.folder.rmdir()
