"""Running one command so that nothing it started outlives it."""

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

LOG = "geoinv.log"
_POLL_SECONDS, _LOG_BYTES, _LOG_LINES = 0.1, 1200, 8
_SEARCHED_BYTES = 2**20
_MODFLOW_ERRORS = re.compile(r"^ *ERROR REPORT:", re.M)
_MODFLOW_STEP = re.compile(r"Solving: +(Stress period: +\d+ +Time step: +\d+)")
_MODFLOW_NOTICES = re.compile(r"^(?:WARNING REPORT|NOTES):\s*\n(?:  .*\n|\s*\n)*", re.M)
_POSIX = os.name == "posix"
_guardian_lock = threading.Lock()


class RunFailedError(Exception):
    """One member's run failed. The message completes "it failed because"."""


class StoppedError(Exception):
    """The whole batch was called off."""


@cache
def _guardian() -> subprocess.Popen:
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
    with _guardian_lock, contextlib.suppress(OSError):
        if _POSIX and (pipe := _guardian().stdin):
            pipe.write(b"%d\n" % group)


def _end_tree(process: subprocess.Popen) -> None:
    """The group catches orphans, and the tree those that have left the group."""
    family = []
    with contextlib.suppress(psutil.Error):
        if process.returncode is None:
            family = psutil.Process(process.pid).children(recursive=True)
    with contextlib.suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL) if _POSIX else process.kill()
    for member in family:
        with contextlib.suppress(psutil.Error):
            member.kill()
    process.wait()


def run_command(
    command: Sequence[str], folder: Path, deadline: float, stop: threading.Event | None
) -> None:
    """Without a shell. Its output is added to the folder's log; `deadline` is monotonic."""
    name = Path(command[0]).name
    with (folder / LOG).open("ab") as log:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=_POSIX,
            )
        except OSError as error:
            raise RunFailedError(f"{name} could not start: {error.strerror}") from None
    try:
        _tell_guardian(process.pid)
        # A wait with a time-out polls, and would notice the end up to 50 ms late.
        waiter = threading.Thread(target=process.wait, daemon=True)
        waiter.start()
        while waiter.is_alive():
            if stop and stop.is_set():
                raise StoppedError
            if time.monotonic() > deadline:
                raise RunFailedError(f"{name} ran past the time-out")
            waiter.join(_POLL_SECONDS)
    finally:
        _end_tree(process)
        _tell_guardian(-process.pid)
    if status := process.returncode:
        ending = f"exited with status {status}" if status > 0 else f"was killed by signal {-status}"
        raise RunFailedError(f"{name} {ending}")


def _modflow_errors(text: str) -> str | None:
    """Its first errors, which explain the rest, and the time step that it had reached."""
    if not (report := _MODFLOW_ERRORS.search(text)):
        return None
    steps = _MODFLOW_STEP.findall(text, 0, report.start())
    words = " ".join([*steps[-1:], text[report.start() :]]).split()
    return "".join(filter(str.isprintable, " ".join(words)))[:_LOG_BYTES]


def end_of_log(folder: Path) -> str:
    """Its last lines; of MODFLOW 6, the errors and not the notices."""
    with contextlib.suppress(OSError), (folder / LOG).open("rb") as log:
        log.seek(max(0, log.seek(0, os.SEEK_END) - _SEARCHED_BYTES))
        text = log.read().decode(errors="replace")
        if errors := _modflow_errors(text):
            return errors
        text = _MODFLOW_NOTICES.sub("", text)[-_LOG_BYTES:]
        lines = ["".join(filter(str.isprintable, line)).strip() for line in text.splitlines()]
        return " | ".join([line for line in lines if line][-_LOG_LINES:])
    return ""
