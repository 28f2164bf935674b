"""A damaged file can crash or hang a parser, and must still get a clear refusal. So a child process reads it."""

import multiprocessing
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...errors import InputError, QmclError, out_of_memory
from .formats import files_behind, zarr_store
from .values import parsing

OPENING_SECONDS = 20.0
SECONDS_PER_FILE = 0.1
SECONDS_PER_BYTE = 1e-7  # for unpacking
Work = Callable[[Callable[[], None]], None]  # it calls its argument once the file is open


def _child(work: Work, channel: Any) -> None:
    try:
        work(lambda: channel.send(None))
    except Exception as error:
        if not (known := error if isinstance(error, QmclError) else out_of_memory(error)):
            raise
        channel.send(known)


def guarded(path: Path, work: Work) -> None:
    """For a process without MPI, which does not bear a fork."""
    if zarr_store.is_store(path):  # nor does TensorStore, which reports damage cleanly
        return work(lambda: None)
    with parsing(path):
        files = filter(Path.exists, files_behind(path))
        patience = OPENING_SECONDS + sum(SECONDS_PER_FILE + SECONDS_PER_BYTE * file.stat().st_size for file in files)
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(work, sender), daemon=True)
    child.start()
    sender.close()
    try:
        if not receiver.poll(patience):
            raise InputError(f"{path} seems damaged: its parser does not finish opening it")
        while True:
            if error := receiver.recv():
                raise error
    except EOFError:
        child.join()
    finally:
        child.kill()
        child.join()
    if child.exitcode and child.exitcode < 0:
        raise InputError(f"{path} seems damaged: reading it ended with signal {-child.exitcode}")
    if child.exitcode:
        raise QmclError(f"importing {path} failed")
