"""Run one command of a model so that nothing it started outlives it, and summarise its log.

On POSIX each command leads a process group, which is killed when the command ends, runs past its
time-out or is called off. A small watchdog process, the guardian (`guardian.py`), kills the groups
if geoinv is itself killed before it can do so.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import psutil

from geoinv.simulators.running.command_line import for_this_system

# The file in a run's folder that collects what its commands print.
LOG = "geoinv.log"
# How often a running command is checked for a time-out or a request to stop.
_POLL_SECONDS = 0.1
# A failure's message quotes at most so many characters and lines of the log.
_MAX_QUOTED_CHARACTERS = 1200
_MAX_QUOTED_LINES = 8
# Only this much of the log's end is searched for what to quote.
_SEARCHED_BYTES = 2**20
_MODFLOW_ERRORS = re.compile(r"^ *ERROR REPORT:", re.M)
_MODFLOW_STEP = re.compile(r"Solving: +(Stress period: +\d+ +Time step: +\d+)")
_MODFLOW_NOTICES = re.compile(r"^(?:WARNING REPORT|NOTES):\s*\n(?:  .*\n|\s*\n)*", re.M)
_IS_POSIX = os.name == "posix"
_guardian_lock = threading.Lock()


class RunFailedError(Exception):
    """One member's run failed. The message completes "it failed because"."""


DRY_FORECAST = "dry forecast"
"""The subject of the warning by which a program says that its values that are not finite are
those of dry cells, as in `Predictions.dry`."""


class StoppedError(Exception):
    """The whole batch of runs was called off."""


@cache
def _guardian() -> subprocess.Popen:
    """Return the guardian process, which is started on the first call."""
    script = str(Path(__file__).with_name("guardian.py"))
    return subprocess.Popen(
        [sys.executable, "-I", "-S", script],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    )


def _tell_guardian(group: int) -> None:
    """Have the guardian watch a process group or, if the number is negative, forget it."""
    with _guardian_lock, contextlib.suppress(OSError):
        if _IS_POSIX and (pipe := _guardian().stdin):
            pipe.write(b"%d\n" % group)


def _kill_with_descendants(process: subprocess.Popen) -> None:
    """Kill a process and all that it started, and wait for it to end.

    Killing the group reaches orphans, and the list of descendants reaches those that left it.
    """
    descendants = []
    with contextlib.suppress(psutil.Error):
        if process.returncode is None:
            descendants = psutil.Process(process.pid).children(recursive=True)
    with contextlib.suppress(OSError):
        if _IS_POSIX:
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    for descendant in descendants:
        with contextlib.suppress(psutil.Error):
            descendant.kill()
    process.wait()


def run_command(
    command: Sequence[str], folder: Path, deadline: float, stop: threading.Event | None
) -> None:
    """Run a command in a folder, without a shell, and add its output to the folder's log.

    Raises `RunFailedError` if it cannot start, ends with an error, or runs out of time.

    Args:
        deadline: the value of `time.monotonic()` at which the command is killed.
        stop: once this is set, the command is killed and `StoppedError` is raised.
    """
    program_name = Path(command[0]).name
    with (folder / LOG).open("ab") as log:
        try:
            process = subprocess.Popen(
                for_this_system(command),
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=_IS_POSIX,
            )
        except OSError as error:
            raise RunFailedError(f"{program_name} could not start: {error.strerror}") from None
    try:
        _tell_guardian(process.pid)
        # A thread waits, because a wait with a time-out polls, and would notice the end up to
        # 50 ms late.
        waiter = threading.Thread(target=process.wait, daemon=True)
        waiter.start()
        while waiter.is_alive():
            if stop and stop.is_set():
                raise StoppedError
            if time.monotonic() > deadline:
                raise RunFailedError(f"{program_name} ran past the time-out")
            waiter.join(_POLL_SECONDS)
    finally:
        _kill_with_descendants(process)
        _tell_guardian(-process.pid)
    if status := process.returncode:
        ending = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
        raise RunFailedError(f"{program_name} {ending}")


def _printable(text: str) -> str:
    return "".join(filter(str.isprintable, text))


def _modflow_errors(log_text: str) -> str | None:
    """Return the time step that MODFLOW 6 had reached and its first errors, or None if it has none.

    The first errors are the ones that explain the rest.
    """
    report = _MODFLOW_ERRORS.search(log_text)
    if not report:
        return None
    steps = _MODFLOW_STEP.findall(log_text, 0, report.start())
    words = " ".join([*steps[-1:], log_text[report.start() :]]).split()
    return _printable(" ".join(words))[:_MAX_QUOTED_CHARACTERS]


def end_of_log(folder: Path) -> str:
    """Return the last lines of a run's log as one line, or "" if the log cannot be read.

    Of MODFLOW 6, it returns the error report if there is one, and leaves out warnings and notes.
    """
    with contextlib.suppress(OSError), (folder / LOG).open("rb") as log:
        size = log.seek(0, os.SEEK_END)
        log.seek(max(0, size - _SEARCHED_BYTES))
        text = log.read().decode(errors="replace")
        if errors := _modflow_errors(text):
            return errors
        text = _MODFLOW_NOTICES.sub("", text)[-_MAX_QUOTED_CHARACTERS:]
        lines = [_printable(line).strip() for line in text.splitlines()]
        return " | ".join([line for line in lines if line][-_MAX_QUOTED_LINES:])
    return ""
