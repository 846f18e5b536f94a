"""Take the folders out of the absolute paths in a text that is to leave this machine.

Folders hold the names of users, clients and projects, and mean nothing to another reader.
"""

import os
import re

# A drive or a network share, and all its folders. Their names may hold spaces, but no colon. In a
# list that Python has printed, each backslash is doubled.
_WINDOWS_FOLDERS = re.compile(
    r"(?<![\w\\])(?:\\{2,4}\?\\+)?(?:[A-Za-z]:[\\/](?!/)|\\{2,4}(?=[\w.$-]+\\))\\?"
    r"""(?:[^\\/:*?"<>|\n]+\\+|(?:[^\\/:*?"<>|\n.,;]+|[^\\/:*?"<>|\s]+)/)*"""
)
# A slash that begins a word, unlike those in `m/s`, `(1)/2`, `./runs` and `tcp://host`.
_POSIX_ROOT = re.compile(r"(?<![\w./)\]<~%*])/(?=[^\s/])")
_POSIX_FOLDER = re.compile(r"[^/\n]+/+(?=[^\s)\]'\",])")


def _end_of_posix_folders(text: str, root: int) -> int:
    """Return where the last name begins in the path at `root`, or `root` if it has no folder."""
    end = root + 1
    while folder := _POSIX_FOLDER.match(text, end):
        # Only the disk can tell a folder with a space in its name from a path and further words.
        # Unlike `Path.is_dir`, this function does not raise for a text that is too long a name.
        path = text[root : folder.end()]
        if re.search(r"\s", folder[0]) and not os.path.isdir(path):  # noqa: PTH112
            break
        end = folder.end()
    return end if end > root + 1 else root


def without_folders(text: str) -> str:
    """Return the text with each absolute path, of any system, cut down to its last name."""
    text = _WINDOWS_FOLDERS.sub("", text)
    position = 0
    while root := _POSIX_ROOT.search(text, position):
        text = text[: root.start()] + text[_end_of_posix_folders(text, root.start()) :]
        position = root.start() + 1
    return text
