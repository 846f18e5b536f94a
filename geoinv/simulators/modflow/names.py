"""The encoding of a MODFLOW 6 simulation's files, and the names by which they refer to each other.

MODFLOW reads bytes, so a file may be in any encoding. Its text is held here as UTF-8, with any
other bytes escaped so that they are written back unchanged.

On Windows a file's name may have backslashes, any case of letters, and accents in the Windows code
page. Elsewhere MODFLOW finds no such file, so these names are "mended" in each run's copy.
"""

import os
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.blocks import quoted
from geoinv.simulators.running.model_folder import inside_name

# A mention of a file. The groups are a keyword anywhere in the line, or else a file type such as
# `LIST` or `NPF6` at its start; and then the file's name, perhaps in quotes.
_FILE_REFERENCE = re.compile(
    r"(?aim)^(?:[^#!\n]*?\b(open/close|filein|fileout)|[ \t,]*(list|[a-z]\w*6(?:-\w+6)?))"
    r"[ \t,]+(?!(?:filein|fileout|layered)\s)('[^'\n]+'|\"[^\"\n]+\"|[^\s,]+)"
)
# Only a line with a letter near its start, or with a keyword, can mention a file.
_STARTS_WITH_LETTER = re.compile(r"[ \t,]*[A-Za-z]")


class Reference(NamedTuple):
    """A mention of a file in a text.

    Attributes:
        keyword: in lower case, such as `open/close`, `fileout` or `npf6`.
        name: the file's name as written, without quotes.
        start, end: where that name stands in the text, with its quotes.
    """

    keyword: str
    name: str
    start: int
    end: int

    @property
    def is_output(self) -> bool:
        return self.keyword in ("fileout", "list")


def read_input(path: Path) -> str:
    """Return the text of an input file, whatever its encoding."""
    return path.read_text(encoding="utf-8", errors="surrogateescape")


def write_input(path: Path, text: str) -> None:
    """Write an input file, with the bytes that `read_input` found."""
    path.write_text(text, encoding="utf-8", errors="surrogateescape")


def folded(word: str) -> str:
    """Return a name as a user would type it, in lower case, so that names can be compared.

    A name that is not UTF-8 is taken to be in the Western code page of Windows.
    """
    if word.isascii():
        return word.lower()
    content = word.encode(errors="surrogateescape")
    try:
        word = content.decode()
    except UnicodeDecodeError:
        word = content.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFC", word).lower()


def stored_name(folder: Path, name: str) -> str:
    """Return the relative name under which a folder holds a file, found as Windows would find it.

    The name of a file that is not there is only normalised.
    """
    name = inside_name(name)
    if (folder / name).exists():
        return name
    path = folder
    for part in name.split("/"):
        siblings = sorted(sibling.name for sibling in os.scandir(path)) if path.is_dir() else []
        matches = [sibling for sibling in siblings if folded(sibling) == folded(part)]
        if not matches:
            return name
        if len(matches) > 1 and part not in matches:
            raise InputError(
                f"The model names {name}, and {path} has both {' and '.join(matches)}. Remove "
                "one, or write the name exactly."
            )
        path /= part if part in matches else matches[0]
    return path.relative_to(folder).as_posix()


def references(text: str) -> Iterator[Reference]:
    """Yield each mention of another file in the text of an input file."""
    start = 0
    for line in text.split("\n"):
        may_refer = _STARTS_WITH_LETTER.match(line) or "file" in line.lower()
        if may_refer and (match := _FILE_REFERENCE.match(line + "\n")):
            keyword = (match[1] or match[2]).lower()
            name = match[3].strip("'\"")
            yield Reference(keyword, name, start + match.start(3), start + match.end(3))
        start += len(line) + 1


def with_mended_names(folder: Path, text: str) -> str:
    """Return an input file's text, with the names of files as MODFLOW needs them on this system."""
    if os.name == "nt":
        return text
    pieces, position = [], 0
    for reference in references(text):
        try:
            normalised = inside_name(reference.name)
        except InputError:
            continue  # A name outside the folder stays as it is.
        name = normalised if reference.is_output else stored_name(folder, normalised)
        if name != normalised or "\\" in reference.name:
            pieces += [text[position : reference.start], quoted(name)]
            position = reference.end
    return "".join([*pieces, text[position:]])
