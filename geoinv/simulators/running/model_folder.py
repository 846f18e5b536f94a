"""The folder of a model's input files, of which every run gets a private copy."""

import hashlib
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from geoinv.core.exceptions import InputError

_MAX_FILES = 20_000
_MAX_BYTES = 20 * 2**30
# A folder that holds any of these is one of geoinv's output folders.
_OUTPUT_FOLDER_MARKERS = ("run.json", "checkpoint.safetensors", "simulations/1/ledger")


def inside_name(name: object) -> str:
    """Return a file's name relative to the model's folder, normalised and with forward slashes.

    Raises `InputError` if the name is absolute, or leads out of the folder.
    """
    # On Windows, `normpath` brings the backslashes back.
    path = PurePosixPath(os.path.normpath(str(name).replace("\\", "/")).replace("\\", "/"))
    if path.is_absolute() or path.parts[:1] in ((), ("..",)) or ":" in path.parts[0]:
        raise InputError(f"{name} must be a file inside the model's folder, named relative to it.")
    return str(path)


def _may_hold_inputs(subfolder: Path) -> bool:
    """Return False for a hidden folder, Python's cache, or an output folder of geoinv."""
    if subfolder.name.startswith((".", "__pycache__")):
        return False
    return not any((subfolder / marker).exists() for marker in _OUTPUT_FOLDER_MARKERS)


@dataclass(frozen=True)
class ModelFolder:
    """A model's folder, and the files in it that a run needs.

    Attributes:
        names: the files, relative to `path`.
        rewritten: the files that each run writes anew. Only one that is executable needs a copy,
            to keep its permissions.
        subfolders: the folders to make even if they hold no file, since a model may write there.
    """

    path: Path
    names: tuple[str, ...]
    rewritten: frozenset[str] = frozenset()
    subfolders: tuple[str, ...] = ()

    @classmethod
    def scan(cls, folder: str | Path | None, stale: Callable[[str], bool]) -> "ModelFolder":
        """List a folder's files, apart from hidden folders and geoinv's output folders.

        Args:
            folder: None gives a model with no files.
            stale: is true for the relative name of a file to leave out, such as old output.
        """
        if folder is None:
            return cls(Path.cwd(), ())
        path = Path(folder).expanduser().absolute()
        if not path.is_dir():
            raise InputError(f"The model's folder {path} does not exist. Check the path.")
        names = []
        subfolder_names = []
        total_bytes = 0
        for root, subfolders, file_names in os.walk(path, followlinks=True):
            # Changing the list in place tells `os.walk` which folders to enter, and in what order.
            subfolders[:] = sorted(
                name for name in subfolders if _may_hold_inputs(Path(root, name))
            )
            subfolder_names += [
                Path(root, name).relative_to(path).as_posix() for name in subfolders
            ]
            for file_name in sorted(file_names):
                file = Path(root, file_name)
                relative_name = file.relative_to(path).as_posix()
                if file.is_file() and not stale(relative_name):
                    names.append(relative_name)
                    total_bytes += file.stat().st_size
            if len(names) > _MAX_FILES or total_bytes > _MAX_BYTES:
                raise InputError(
                    f"{path} holds over {_MAX_FILES:,} files or 20 GiB, and every run copies it. "
                    "Give a folder with only the model's inputs."
                )
        return cls(path, tuple(names), subfolders=tuple(subfolder_names))

    def files(self) -> list[Path]:
        return [self.path / name for name in self.names]

    def digest(self) -> str:
        """Return a SHA-256 hash of the files' names and contents."""
        hasher = hashlib.sha256()
        for name in self.names:
            with (self.path / name).open("rb") as file:
                hasher.update(os.fsencode(name) + hashlib.file_digest(file, "sha256").digest())
        return hasher.hexdigest()

    def copy_to(self, folder: Path) -> None:
        """Copy the files into a run's folder, and let their owner read and write the copies."""
        for subfolder in {name.rpartition("/")[0] for name in self.names}.union(self.subfolders):
            (folder / subfolder).mkdir(parents=True, exist_ok=True)
        for name in self.names:
            source, copy = self.path / name, folder / name
            mode = source.stat().st_mode
            is_executable = mode & 0o111
            if name not in self.rewritten or is_executable:
                shutil.copyfile(source, copy)
                copy.chmod(mode & 0o7777 | 0o600)


def path_to_write(folder: Path, name: str) -> Path:
    """Return the path of a file in a folder, after creating any subfolders that it needs."""
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
