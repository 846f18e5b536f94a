"""Turn the command lines of a PEST control file into the argument lists of `forward.command`.

PEST hands each line to the system's shell: `cmd` on Windows, and `sh` elsewhere. The shell is kept
only if it has work to do, such as a redirection, so that most cases run on every system.
"""

import re
import shlex
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.simulators.external.model import find_program
from geoinv.simulators.pest.control import in_any_case
from geoinv.simulators.running.command_line import is_batch_file, is_cmd, on_windows

_NEEDS_SH = re.compile(r"[<>|&;$*`]|^\w+=")
_NEEDS_CMD = re.compile(r"[<>|&%^]")
# A line's first word, in quotes or bare.
_PROGRAM = re.compile(r""""[^"]+"|'[^']+'|[^\s<>|&;]*""")
_WINDOWS_WORD = re.compile(r'(?:"[^"]*"|[^\s"])+')
# Each shell's own commands, and the first words that only it can work out.
_SH_WORD = re.compile(r"cd|exec|export|for|if|set|ulimit|\.|.*[=$(`].*|")
_CMD_WORD = re.compile(
    r"@?(call|cd|copy|del|echo|erase|for|if|md|mkdir|move|rd|ren|rename|rmdir|set|start|type)|"
    r".*[%(].*|",
    re.I,
)


def _program_here(name: str, folder: Path) -> str | None:
    """Return the name by which this system finds a program, or None if it does not.

    A control file from Windows may spell the name in another letter case, and with `.exe`.
    """
    for spelling in (name, re.sub(r"(?i)\.exe$", "", name)):
        for candidate in (spelling, in_any_case(folder, spelling)):
            if candidate == "python" or find_program(candidate, folder):
                return candidate
    return None


def _runs_only_on_windows(word: str, folder: Path) -> bool:
    """Return whether a word names a batch file, and not a script that is only named so."""
    if is_batch_file(word) and (program := _program_here(word, folder)):
        return not Path(find_program(program, folder) or "").read_bytes().startswith(b"#!")
    return is_batch_file(word)


def _split(line: str, *, keep_backslashes: bool) -> list[str]:
    """Return the words of a line that needs no shell, by this system's rules for quotes."""
    text = line if keep_backslashes else line.replace("\\", "/")
    unpaired = InputError(f"The model's command has an unpaired quote: {line}")
    if on_windows():
        if text.count('"') % 2:
            raise unpaired
        return [word.replace('"', "") for word in _WINDOWS_WORD.findall(text)]
    try:
        return shlex.split(text)
    except ValueError:
        raise unpaired from None


def command_words(line: str, folder: Path) -> tuple[list[str], list[str]]:
    """Return a command line as a program and its arguments, and notes on why it may not run.

    Args:
        folder: the model's folder, in which the line runs.
    """
    first_word = _PROGRAM.findall(line)[0]
    rest = line[len(first_word) :]
    name = first_word.strip("\"'").replace("\\", "/")
    program = _program_here(name, folder)
    needs_sh = not on_windows() and _NEEDS_SH.search(line)
    is_shell_word = (
        _CMD_WORD.fullmatch(name) if on_windows() else needs_sh and _SH_WORD.fullmatch(name)
    )

    notes = []
    words_in_line = re.split(r"""[\s<>|&;"']+""", line.replace("\\", "/"))
    if not on_windows() and (
        is_cmd(name) or any(_runs_only_on_windows(word, folder) for word in words_in_line)
    ):
        notes.append(
            f"The command {line} needs Windows: a batch file or cmd cannot run here. Write its "
            "steps as a script, or as a list of commands in forward.command."
        )
    elif not (program or is_shell_word):
        notes.append(
            f"The program {name} is not found here. Install it, or correct forward.command."
        )

    if on_windows() and (_NEEDS_CMD.search(line) or is_cmd(name) or not program):
        # To cmd, a forward slash begins an option.
        return ["cmd", "/c", first_word.replace("/", "\\") + rest], notes
    if needs_sh:
        if program and not is_shell_word and not name.startswith("~"):
            # Unlike cmd, sh does not look for a bare name in the current folder.
            is_local = "/" not in program and find_program(f"./{program}", folder)
            line = shlex.quote(f"./{program}" if is_local else program) + rest
        return ["sh", "-c", line], notes
    # Programs take forward slashes on every system, but the commands in a batch file do not.
    written_name, *arguments = _split(line, keep_backslashes=is_batch_file(name))
    return [
        _program_here(written_name.replace("\\", "/"), folder) or written_name,
        *arguments,
    ], notes
