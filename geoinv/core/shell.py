"""Quoting in the commands that geoinv prints, and in those that a Windows user types.

Windows' `cmd.exe` knows only double quotes. It passes single ones on, and splits at the spaces
between them.
"""

import re
import shlex
import sys
from collections.abc import Sequence


def quoted_argument(argument: str) -> str:
    """Return an argument as it must be typed in this system's shells."""
    if sys.platform != "win32":
        return shlex.quote(argument)
    if re.fullmatch(r"[\w=:/.+-]+", argument):
        return argument
    if re.search(r"`|\$[\w{(]", argument) and "'" not in argument:
        return f"'{argument}'"  # PowerShell would expand these between double quotes.
    # A backslash before the closing quote would make that quote part of the text.
    return '"' + re.sub(r"(\\+)$", r"\1\1", argument) + '"'


def without_single_quotes(words: Sequence[str]) -> list[str]:
    """Return the arguments that were meant, where a shell has left single quotes in its words.

    The two words `'case=my` and `site'` become `case=my site`. Quotes around only a value, as in
    `case='my site'`, stay for the reader of that value.
    """
    arguments = []
    remaining = list(words)
    while remaining:
        argument = remaining.pop(0)
        if re.fullmatch(r"([^=']*=)?'[^']*", argument):
            for count, word in enumerate(remaining, start=1):
                if "=" in word:
                    break
                if word.endswith("'"):
                    argument = " ".join([argument, *remaining[:count]])
                    del remaining[:count]
                    break
        arguments.append(argument[1:-1] if re.fullmatch(r"'.+'", argument) else argument)
    return arguments
