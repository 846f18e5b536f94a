"""Finding a run's input files again after its project was moved, renamed or copied.

A run's record names its inputs by absolute paths. If those no longer lead to the same files, some
folder on the way to them now has another path. It is looked for above and beside the run's output
folder, and the recorded checksums show whether the files found are the same.
"""

# Unlike those of `Path`, the tests of `os.path` do not raise on a closed folder or an odd name.
# ruff: noqa: PTH110, PTH112, PTH113

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePath, PurePosixPath, PureWindowsPath
from typing import Any

from geoinv.io.checksums import file_checksum


def _recorded_path(text: str) -> PurePath:
    """Return an absolute path of a record, which may have been written on another platform."""
    return PurePosixPath(text) if text.startswith("/") else PureWindowsPath(text)


@dataclass(frozen=True)
class _Move:
    """The folder that had the path `old` now has the path `new`."""

    old: PurePath
    new: Path

    def __call__(self, path: PurePath) -> str:
        """Return where a recorded path leads now."""
        if not path.is_relative_to(self.old):
            return str(path)
        return str(self.new.joinpath(*path.relative_to(self.old).parts))

    def in_settings(self, value: Any, directory: PurePath) -> Any:
        """Return nested settings with each path changed that the move has broken.

        `directory` is the one that relative paths started from.
        """
        if isinstance(value, Mapping):
            return {
                # A `name` chooses a model or a method, even if a folder is called the same.
                key: item if key == "name" else self.in_settings(item, directory)
                for key, item in value.items()
            }
        if isinstance(value, list):
            return [self.in_settings(item, directory) for item in value]
        if not isinstance(value, str):
            return value
        path = directory / value
        moves_with_directory = not type(path)(value).anchor and directory.is_relative_to(self.old)
        if (
            path.is_relative_to(self.old)
            and not moves_with_directory
            and os.path.exists(self(path))
        ):
            return self(path)
        if "," in value:  # Several files may be given as `a.csv,b.csv`.
            return ",".join(self.in_settings(part, directory) for part in value.split(","))
        return value


def _subfolders(folder: Path) -> list[Path]:
    with suppress(OSError):
        return sorted(path for path in folder.iterdir() if os.path.isdir(path))
    return []


def _possible_moves(directory: PurePath, inputs: list[PurePath], output: Path) -> Iterator[_Move]:
    """Yield the moves that would put a file where an input then belongs, the likeliest first."""
    old_folders = {directory, *directory.parents}
    new_folders = list(dict.fromkeys([output, *output.parents, *output.resolve().parents]))
    if not all(os.path.exists(path) for path in inputs):
        # The inputs' folder may have been renamed by itself. While they are still in place, a
        # backup beside them must not hide that they have changed.
        old_folders.update(parent for path in inputs for parent in path.parents)
        new_folders += [*_subfolders(output.parent), Path.cwd(), *_subfolders(Path.cwd())]
    for old in sorted(old_folders, key=lambda path: (-len(path.parts), str(path))):
        inside = [path for path in inputs if path.is_relative_to(old)]
        for new in new_folders:
            move = _Move(old, new)
            if any(os.path.isfile(move(path)) for path in inside[:1] + inside[-1:]):
                yield move


def at_present_paths(record: dict[str, Any], output: Path) -> dict[str, Any]:
    """Return the record of the run in `output`, with the paths at which its inputs are now.

    Those are the paths that lead to the most files with the recorded checksums, and of equally
    good ones the recorded paths. The caller must still check for changed or missing files.
    """

    @cache
    def checksum(path: str) -> str | None:
        with suppress(OSError):
            if os.path.isfile(path):
                return file_checksum(Path(path))
        return None

    def score(digests: Mapping[str, str]) -> tuple[int, int]:
        """Return how many of these files are unchanged, and how many exist."""
        unchanged = sum(checksum(path) == digest for path, digest in digests.items())
        return unchanged, sum(checksum(path) is not None for path in digests)

    directory = _recorded_path(record["directory"])
    inputs = {_recorded_path(name): digest for name, digest in record["inputs"].items()}
    best = record
    moves = _possible_moves(directory, list(inputs), output.absolute())
    while score(best["inputs"])[0] < len(inputs) and (move := next(moves, None)):
        digests = {move(path): digest for path, digest in inputs.items()}
        # A folder that has none of the same files may be another project, with the same names.
        if score(digests)[0] and score(digests) > score(best["inputs"]):
            config = move.in_settings(record["config"], directory)
            best = record | {"directory": move(directory), "inputs": digests, "config": config}
    return best
