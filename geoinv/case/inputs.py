"""Track what a command reads or draws before its work, so that a resumed run gets the same.

A checkpoint is valid only for the data that it was made from. Input files are therefore recorded by
their checksums, and random inputs, such as a synthetic truth, are recorded whole.
"""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from geoinv.case.config import split_paths
from geoinv.core.exceptions import InputError
from geoinv.io.checksums import file_checksum
from geoinv.io.text import existing_file

Drawn = TypeVar("Drawn")


class Inputs:
    """Finds a command's input files, and records them along with its random draws.

    Args:
        base: the folder that relative paths start from.
        earlier: when a run is resumed, its `drawn` from the time that it began.

    Attributes:
        digests: the SHA-256 checksum of each file that was asked for with `file`, by its path.
        account: sentences that say how the tables were read, which `geoinv check` prints.
        drawn: the values that `kept` has returned, in order, by their name.
    """

    def __init__(self, base: Path, earlier: Mapping[str, list[Any]] | None = None) -> None:
        self.base = base
        self._earlier_draws = earlier or {}
        self.digests: dict[str, str] = {}
        self.account: list[str] = []
        self.drawn: dict[str, list[Any]] = {}

    @classmethod
    def of(cls, case: str | None) -> "Inputs":
        """Return inputs based in a case file's folder, or without one in the working directory."""
        if not case:
            return cls(Path.cwd())
        inputs = cls(Path(case).parent)
        inputs.file(case)
        return inputs

    def path(self, name: Any) -> Path:
        """Return the path that a file name stands for, without checking or recording the file."""
        return self.base / Path(str(name)).expanduser()

    def paths(self, names: str | list[str]) -> list[Path]:
        """Return the paths for several names. Text is split at commas, unless it names a file."""
        if isinstance(names, str):
            names = [names] if os.path.lexists(self.path(names)) else split_paths(names)
        return [self.path(name) for name in names]

    def file(self, name: Any) -> Path:
        """Return the path of a file that must exist, and record its checksum in `digests`."""
        path = existing_file(self.path(name))
        try:
            self.digests[str(path)] = file_checksum(path)
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        return path

    def kept(self, name: str, draw: Callable[[], Drawn]) -> Drawn:
        """Return and record the result of `draw()`, or on resuming what it gave the first time.

        Drawing again would not do: another device or release may round or draw differently, and
        the checkpoint would then belong to other data.

        Args:
            name: labels the draw. Several draws of one name are matched by their order.
            draw: makes the value. Any tensors in it must be on the CPU.
        """
        earlier_draws = self._earlier_draws.get(name, [])
        draws = self.drawn.setdefault(name, [])
        index = len(draws)
        value = earlier_draws[index] if index < len(earlier_draws) else draw()
        draws.append(value)
        return value
