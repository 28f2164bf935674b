"""The `qmcl` program: arguments in, exit status out."""

import contextlib
import io
import signal
import sys
import time
import traceback
from collections.abc import Callable, Sequence

from ..errors import QmclError, Stopped, out_of_memory
from ..parallel.launcher import launched_rank
from .arguments import LOCAL, build_parser
from .memory_cap import claim_memory
from .streams import prepare_streams


def _watch(limit: float | None) -> Callable[[], str | None]:
    """Turn warning signals and the wall-time budget into a reason to stop."""
    start = time.monotonic()
    received: list[str] = []

    def note(number: int, _: object) -> None:
        received.append(signal.Signals(number).name)
        if number != signal.SIGUSR1:
            signal.signal(number, signal.SIG_DFL)  # asked twice, go at once

    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        signal.signal(number, note)

    def reason() -> str | None:
        if received:
            return f"on {received[0]}"
        return "at the wall-time limit" if limit is not None and time.monotonic() - start > limit else None

    return reason


def _message(error: QmclError) -> str:
    return f"qmcl: {error}" if isinstance(error, Stopped) else f"qmcl: error: {error}"


def _leave(status: int, message: str = "") -> int:
    """End before MPI has started: the first process speaks, and the others give it time to."""
    if launched_rank():
        time.sleep(2.0 if status else 0.0)
    elif message:
        print(message, file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    prepare_streams()
    try:
        with contextlib.ExitStack() as silence:
            if launched_rank():
                silence.enter_context(contextlib.redirect_stdout(io.StringIO()))
                silence.enter_context(contextlib.redirect_stderr(io.StringIO()))
            options = build_parser().parse_args(arguments)
    except SystemExit as done:
        return _leave(int(done.code or 0))
    reason = _watch(options.max_wall_time) if hasattr(options, "max_wall_time") else lambda: None
    try:
        claim_memory(needs_blas=options.command not in ("init", "info", "import"))
        from . import commands

        if options.command in LOCAL:
            if not launched_rank():
                commands.run_local(options)
            return 0
        from ..parallel import startup

        comm = startup.world()
    except QmclError as error:
        return _leave(error.status, _message(error))
    except Exception as error:
        if shortage := out_of_memory(error):
            return _leave(shortage.status, _message(shortage))
        raise
    try:
        commands.run_parallel(options, comm, reason)
    except QmclError as error:
        # When the first rank exits, srun sends TERM to the others, whose death by it would hide the status.
        if comm.size > 1:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        return startup.report_failure(_message(error), error.status)
    except Exception as error:
        if shortage := out_of_memory(error):
            return startup.report_failure(_message(shortage), shortage.status)
        traceback.print_exc()
        if comm.size > 1:
            startup.abort(1)
        return 1
    return 0
