"""Changing one part of a MODFLOW 6 input file, and leaving the rest as the user wrote it."""

import re
from collections.abc import Collection


def _block(name: str) -> re.Pattern[str]:
    return re.compile(rf"(^[ \t]*begin[ \t]+{name}\b.*?\n)(.*?)(^[ \t]*end\b)", re.I | re.M | re.S)


def _keyword(line: str) -> str:
    return "".join(line.replace(",", " ").lower().split()[:1])


def lines_of(text: str, block: str) -> list[list[str]]:
    """The words of each line in every block of that name, without comments."""
    lines = (line for match in _block(block).finditer(text) for line in match[2].splitlines())
    words = (re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", line) for line in lines)
    return [[w.strip("'\"") for w in each] for each in words if each and each[0][0] not in "#!/"]


def edited(
    text: str, block: str, drop: Collection[str], add: str = "", keep: Collection[str] | None = None
) -> str:
    """The block without the entries in `drop`, and with `add` at its end.

    An entry is one line or, if `keep` names the block's other entries, all lines up to the next.
    """

    def rewritten(match: re.Match[str]) -> str:
        kept, dropping = [], False
        for line in match[2].splitlines(keepends=True):
            if keep is None or _keyword(line) in (*drop, *keep):
                dropping = _keyword(line) in drop
            kept += [line] * (not dropping)
        return "".join([match[1], *kept, add, match[3]])

    return _block(block).sub(rewritten, text, count=1)
