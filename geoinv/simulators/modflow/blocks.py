"""Read and edit the blocks of a MODFLOW 6 input file.

An input file is a series of blocks, each running from a line `BEGIN name` to a line `END name`.
The functions here split blocks into words, and change one block while the rest of the file stays
as it was written.

FloPy is not used to read or change a model: it drops empty PERIOD blocks, which switch a package
off, and it rewrites every file.
"""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

Words = list[str]
"""The words of one line of an input file."""

# MODFLOW's mark for a value that is not there.
NO_VALUE = 3e30

# The groups are the block's name, the rest of its BEGIN line, and its body.
_BLOCK = re.compile(
    r"(?aims)^[ \t,]*begin[ \t,]+(\w+)([^\n]*)\n(.*?)^[ \t,]*end(?![^\s,])[^\n]*\n?"
)
# A word in single quotes, in double quotes, or bare. Commas separate words, as blanks do.
_WORD = re.compile(r"""(?a)'([^']*)'|"([^"]*)"|([^\s,]+)""")
_COMMENT_MARKS = ("#", "!", "//")


class Block(NamedTuple):
    """One block of an input file.

    Attributes:
        name: in lower case, such as `options` or `period`.
        heading: the words after the name on the BEGIN line, such as a period's number.
        body: the text between the BEGIN and END lines.
        text: the whole block as written, with those two lines.
    """

    name: str
    heading: Words
    body: str
    text: str


def words_of(line: str) -> Words:
    """Return the words of a line, without their quotes and without any comment."""
    words = []
    for single_quoted, double_quoted, bare in _WORD.findall(line):
        if bare.startswith(_COMMENT_MARKS):
            break
        words.append(single_quoted or double_quoted or bare)
    return words


def rows_of(body: str) -> list[Words]:
    """Return the words of each line of a text, leaving out blank lines and comments."""
    return [words for words in map(words_of, body.split("\n")) if words]


def quoted(word: str) -> str:
    """Put a word in quotes if MODFLOW would otherwise split it, or take it for a comment."""
    if word and not any(mark in word for mark in " \t,") and not word.startswith(_COMMENT_MARKS):
        return word
    return f'"{word}"' if "'" in word else f"'{word}'"


def line_of(words: Iterable[str]) -> str:
    """Return the words as one indented line of an input file, quoted where needed."""
    return f"  {' '.join(map(quoted, words))}\n"


def first_row(body: str) -> tuple[Words, str]:
    """Return the words of a text's first line that has any, and the text below that line."""
    for line in re.finditer(r"[^\n]*\n", body):
        if words := words_of(line[0]):
            return words, body[line.end() :]
    return [], ""


def blocks_of(text: str, name: str | None = None) -> list[Block]:
    """Return the blocks in a file's text: all of them, or those with a name in lower case."""
    blocks = (
        Block(name=match[1].lower(), heading=words_of(match[2]), body=match[3], text=match[0])
        for match in _BLOCK.finditer(text)
    )
    return [block for block in blocks if name in (None, block.name)]


def lines_of(text: str, block: str) -> list[Words]:
    """Return the words of each line in every block of that name."""
    return [words for matching in blocks_of(text, block) for words in rows_of(matching.body)]


def block_text(heading: str, body: str) -> str:
    """Return a whole block, from a heading such as `PERIOD 2` and a body of complete lines."""
    return f"BEGIN {heading}\n{body}END {heading.split()[0]}\n"


def _first_word(line: str) -> str:
    words = words_of(line)
    return words[0].lower() if words else ""


def edited(text: str, block: str, drop: Collection[str], add: str = "") -> str:
    """Return a file's text with lines removed from, and added to, its first block of that name.

    A block that is missing is put first, where OPTIONS belong.

    Args:
        drop: lines that begin with one of these lower-case words are removed.
        add: complete lines to put at the end of the block.
    """
    matching = blocks_of(text, block)
    if not matching:
        return block_text(block.upper(), add) + text if add else text
    original = matching[0]
    lines = original.body.splitlines(keepends=True)
    remaining = "".join(line for line in lines if _first_word(line) not in drop)
    if not add and remaining == original.body:
        return text
    return text.replace(original.text, block_text(block.upper(), remaining + add), 1)


def number(word: str) -> float:
    """Return a word's number, or raise `ValueError`.

    As in Fortran, the exponent may follow a D, a Q, or no letter at all: `1.5D-3` or `1.5-3`.
    """
    if "_" in word or not word.isascii():  # Python would take `101_2` for 1012.
        raise ValueError(f"{word!r} is not a number")
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?i)(?<=[\d.])([dq]|(?=[+-]))", "e", word, count=1))
