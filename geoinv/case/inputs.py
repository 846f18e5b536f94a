"""What a command reads or draws before its work, remembered so that resuming gets the same."""

import hashlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from geoinv.case.config import split_paths
from geoinv.core.exceptions import InputError
from geoinv.io.text import existing_file

Drawn = TypeVar("Drawn")


class Inputs:
    """Relative paths start from `base`. `earlier` is what was `drawn` when the run began."""

    def __init__(self, base: Path, earlier: Mapping[str, list[Any]] | None = None) -> None:
        self.base, self._earlier = base, earlier or {}
        self.digests: dict[str, str] = {}
        self.account: list[str] = []  # How the tables were read, for `geoinv check`.
        self.drawn: dict[str, list[Any]] = {}

    @classmethod
    def of(cls, case: str | None) -> "Inputs":
        """From the case file's folder, or else the working directory."""
        if not case:
            return cls(Path.cwd())
        inputs = cls(Path(case).parent)
        inputs.file(case)
        return inputs

    def path(self, name: Any) -> Path:
        return self.base / Path(str(name)).expanduser()

    def paths(self, names: str | list[str]) -> list[Path]:
        """Names may stand between commas, unless the whole text names a file."""
        if isinstance(names, str):
            names = [names] if os.path.lexists(self.path(names)) else split_paths(names)
        return [self.path(name) for name in names]

    def file(self, name: Any) -> Path:
        path = existing_file(self.path(name))
        try:
            with path.open("rb") as file:
                self.digests[str(path)] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        return path

    def kept(self, name: str, draw: Callable[[], Drawn]) -> Drawn:
        """CPU tensors from `draw`, or on resuming the same again: another device or release may
        round or draw otherwise, and the checkpoint would then belong to other data."""
        earlier, own = self._earlier.get(name, []), self.drawn.setdefault(name, [])
        own.append(earlier[len(own)] if len(own) < len(earlier) else draw())
        return own[-1]
