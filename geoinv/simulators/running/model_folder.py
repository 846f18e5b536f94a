"""The user's input files, of which every run gets its own copy."""

import hashlib
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from geoinv.core.exceptions import InputError

_MOST_FILES, _MOST_BYTES = 20_000, 20 * 2**30
_MARKS_OF_OUTPUT = ("run.json", "checkpoint.safetensors", "simulations/1/ledger")


def inside_name(name: object) -> str:
    """A file's name within the model's folder, with forward slashes."""
    path = PurePosixPath(os.path.normpath(str(name).replace("\\", "/")).replace("\\", "/"))
    if path.is_absolute() or path.parts[:1] in ((), ("..",)) or ":" in path.parts[0]:
        raise InputError(f"{name} must be a file inside the model's folder, named relative to it.")
    return str(path)


@dataclass(frozen=True)
class ModelFolder:
    """Each run writes the `rewritten` files anew, so only one that is executable needs a copy."""

    path: Path
    names: tuple[str, ...]
    rewritten: frozenset[str] = frozenset()

    @classmethod
    def scan(cls, folder: str | Path | None, stale: Callable[[str], bool]) -> "ModelFolder":
        """All but `stale` files, hidden folders, and geoinv's own output folders."""
        if folder is None:
            return cls(Path.cwd(), ())
        path, names, size = Path(folder).expanduser().absolute(), [], 0
        if not path.is_dir():
            raise InputError(f"The model's folder {path} does not exist. Check the path.")
        for root, folders, files in os.walk(path, followlinks=True):
            folders[:] = sorted(
                name
                for name in folders
                if not name.startswith((".", "__pycache__"))
                and not any(Path(root, name, mark).exists() for mark in _MARKS_OF_OUTPUT)
            )
            for file in (Path(root, name) for name in sorted(files)):
                if file.is_file() and not stale(name := file.relative_to(path).as_posix()):
                    names.append(name)
                    size += file.stat().st_size
            if len(names) > _MOST_FILES or size > _MOST_BYTES:
                raise InputError(
                    f"{path} holds over {_MOST_FILES:,} files or 20 GiB, and every run copies it. "
                    "Give a folder with only the model's inputs."
                )
        return cls(path, tuple(names))

    def files(self) -> list[Path]:
        return [self.path / name for name in self.names]

    def digest(self) -> str:
        hashed = hashlib.sha256()
        for name in self.names:
            with (self.path / name).open("rb") as file:
                hashed.update(os.fsencode(name) + hashlib.file_digest(file, "sha256").digest())
        return hashed.hexdigest()

    def copy_to(self, folder: Path) -> None:
        for inner in {name.rpartition("/")[0] for name in self.names}:
            (folder / inner).mkdir(parents=True, exist_ok=True)
        for name in self.names:
            source, copy = self.path / name, folder / name
            mode = source.stat().st_mode
            if name not in self.rewritten or mode & 0o111:
                shutil.copyfile(source, copy)
                copy.chmod(mode & 0o7777 | 0o600)


def make_room(folder: Path, name: str) -> Path:
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    return folder / name
