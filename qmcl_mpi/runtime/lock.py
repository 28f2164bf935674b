"""One job at a time on an output, with no stale lock after a kill.

The kernel drops a flock when its holder dies. Cluster file systems may not share flocks between nodes, so
the holder also names its host and touches the file; a lock from another host counts while it is touched.
"""

import errno
import fcntl
import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from ..io.writer import writing

RECORD_BYTES = 300  # so that one record covers another whole
BEAT = 2.0
SILENCE = 30.0  # seconds without a touch after which a holder that no flock speaks for is dead
# Every other error of flock means that the file system has none, whatever number it has chosen for that.
CONTENTION = (errno.EWOULDBLOCK, errno.EACCES, errno.ENOENT, errno.ESTALE)
SETTLING = 0.2  # without a flock, of two jobs that start together the one goes on whose name is left after this
GRACE = 4.0  # ranks of a killed launcher take a moment to go


class Lock:
    """Held from construction until `release`. Not collective: the first rank takes it."""

    def __init__(self, path: Path, guarded: Path) -> None:
        self._path, self._guarded = path, guarded
        with writing(guarded):
            deadline = time.monotonic() + GRACE
            while (by_kernel := self._try()) is None:
                if time.monotonic() > deadline:
                    raise self._refusal()
                time.sleep(0.1)
            holder = self._holder()
            if holder and not (by_kernel and holder.get("host") == socket.gethostname()) and self._beating():
                os.close(self._handle)
                raise self._refusal()
            os.ftruncate(self._handle, 0)
            own = {"host": socket.gethostname(), "pid": os.getpid()}
            os.write(self._handle, json.dumps(own).ljust(RECORD_BYTES).encode())
            if not by_kernel:
                os.fsync(self._handle)
                time.sleep(SETTLING)
                if self._holder() != own:
                    os.close(self._handle)
                    raise self._refusal()
        self._done = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def _try(self) -> bool | None:
        """True with a flock, False where there are none to be had, None while another process has it."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._handle = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file between our open and our flock.
            if os.path.samestat(os.fstat(self._handle), self._path.stat()):
                return True
        except OSError as error:
            if error.errno not in CONTENTION:
                return False
        os.close(self._handle)
        return None

    def _holder(self) -> dict[str, object]:
        try:
            return dict(json.loads(self._path.read_text()))
        except (OSError, ValueError, TypeError):
            return {}

    def _beating(self) -> bool:
        touched = self._path.stat().st_mtime
        for _ in range(int(10 * min(SILENCE, touched + SILENCE - time.time()))):
            time.sleep(0.1)
            with self._path.open() as fresh:  # opening makes NFS ask the server again
                if os.fstat(fresh.fileno()).st_mtime != touched:
                    return True
        return False

    def _refusal(self) -> InputError:
        holder = self._holder()
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return InputError(f"{self._guarded} is in use by another job{who}; wait for it, or choose another --out")

    def _beat(self) -> None:
        while not self._done.wait(BEAT):
            with suppress(OSError):
                os.utime(self._path)

    def release(self) -> None:
        self._done.set()
        with suppress(OSError):
            self._path.unlink()
        os.close(self._handle)
