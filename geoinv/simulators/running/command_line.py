"""Quote a command for Windows' shell, `cmd`, which also runs every batch file.

Windows passes a program one line of text, and not a list. `subprocess` joins a list by the rules of
ordinary programs, where `\\"` is a quote and `&` means nothing. `cmd` has other rules.
"""

import os
import platform
import re
import subprocess
from collections.abc import Sequence
from pathlib import PureWindowsPath

_PLAIN_WORD = re.compile(r"[\w.:/\\+-]+")


def on_windows() -> bool:
    """Return whether this system is Windows."""
    return platform.system() == "Windows"


def is_cmd(program: str) -> bool:
    """Return whether a program's name or path is that of Windows' shell."""
    return PureWindowsPath(program).name.lower() in ("cmd", "cmd.exe")


def is_batch_file(program: str) -> bool:
    """Return whether a program's name or path is that of a batch file."""
    return program.lower().endswith((".bat", ".cmd"))


def _quoted_for_cmd(word: str) -> str:
    """Return a word in the form in which `cmd` passes it on as one argument, unchanged."""
    if _PLAIN_WORD.fullmatch(word):
        return word
    # Quotes do not protect %NAME%. An empty slice of the variable `cd` after each % breaks it up.
    return '"' + word.replace('"', '""').replace("%", "%%cd:~,%") + '"'


def for_this_system(command: Sequence[str]) -> Sequence[str] | str:
    """Return a command as `subprocess` must get it: as it is, or as one line for `cmd`."""
    if not on_windows():
        return command
    program, *arguments = command
    # Both lines end in a pair of outer quotes, which `cmd` removes.
    if is_batch_file(program):
        line = " ".join(map(_quoted_for_cmd, [program.replace("/", "\\"), *arguments]))
        shell = subprocess.list2cmdline([os.environ.get("COMSPEC", "cmd.exe")])
        return f'{shell} /d /e:on /v:off /s /c "{line}"'
    if is_cmd(program) and len(arguments) > 1 and arguments[-2].lower() == "/c":
        return f'{subprocess.list2cmdline(command[:-1])} "{arguments[-1]}"'
    return command
