"""A run's output folder: only one run uses it at a time, and nothing in it is lost.

A result is replaced only on request. A file that geoinv did not write, as the folder's `Manifest`
tells, is never replaced or deleted.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import FileLock, Timeout

from geoinv.core.exceptions import InputError
from geoinv.io.atomic import delete_file
from geoinv.io.results.state import CHECKPOINT
from geoinv.roles.model import declared_model
from geoinv.run.manifest import MANIFEST_FILE, Manifest
from geoinv.run.outputs import (
    DRAWN_FILE,
    LAUNCHER_FILE,
    RECORD_FILE,
    RUNS_FOLDER,
    Outputs,
    run_folders_in,
)
from geoinv.run.recognising import shows_geoinv_wrote

_LOCK_FILE = ".lock"
# All that is left of a command that failed before its first result. A new run may replace these.
_START_FILES = (RECORD_FILE, DRAWN_FILE, LAUNCHER_FILE)
_MOST_NAMES_SHOWN = 5


def run_folder(folder: Path, number: int) -> Path:
    """Return the folder of one run within a multirun, a ranking or a validation."""
    return folder / RUNS_FOLDER / str(number)


def _manifests(folder: Path, outputs: Outputs) -> Iterator[tuple[Manifest, Outputs]]:
    """Yield the manifest of a folder and of each run within it, with what will be written there."""
    manifest = Manifest.of(folder, outputs)
    yield manifest, outputs
    if manifest.has_runs or outputs.each_run:
        for inner_folder in filter(Path.is_dir, run_folders_in(folder)):
            yield from _manifests(inner_folder, outputs.each_run or Outputs())


def results_in(folder: Path, outputs: Outputs) -> list[Path]:
    """Return the results that a run which writes `outputs` deletes if it overwrites the folder."""
    return [
        manifest.folder / name
        for manifest, _ in _manifests(folder, outputs)
        for name in manifest.written()
        if name not in _START_FILES
    ]


def _files_in_place_of_folders(folder: Path, outputs: Outputs) -> list[Path]:
    """Return the files that have the name of a subfolder which the run needs."""
    names = (*outputs.names, *outputs.patterns)
    subfolders = {folder / parent for name in names for parent in PurePosixPath(name).parents}
    if outputs.each_run:
        subfolders |= {folder / RUNS_FOLDER, *run_folders_in(folder)}
    return sorted(path for path in subfolders if os.path.lexists(path) and not path.is_dir())


def _clashes(folder: Path, outputs: Outputs, *, resume: bool) -> Iterator[Path]:
    """Yield whatever is in the way of `outputs`, and is not as geoinv wrote it."""
    for manifest, coming in _manifests(folder, outputs):
        for name in coming.taken_in(manifest.folder):
            path = manifest.folder / name
            # A checkpoint may have been brought here in order to resume it.
            is_to_resume = resume and name == CHECKPOINT and shows_geoinv_wrote(path)
            if not (is_to_resume or manifest.wrote(name)):
                yield path
        yield from _files_in_place_of_folders(manifest.folder, coming)
        lock = manifest.folder / _LOCK_FILE
        if lock.is_file() and lock.stat().st_size:  # Locking would empty it.
            yield lock


def check_output(folder: Path, outputs: Outputs, *, overwrite: bool, resume: bool) -> None:
    """Refuse a folder where `outputs` would replace a user's file, or a result without leave."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"The output must be a folder, but {existing} is a file. Choose another.")
    if overwrite and resume:
        raise InputError("Choose either overwrite or resume.")
    clashes = [str(path.relative_to(folder)) for path in _clashes(folder, outputs, resume=resume)]
    if clashes:
        shown = ", ".join(clashes[:_MOST_NAMES_SHOWN])
        if len(clashes) > _MOST_NAMES_SHOWN:
            shown += f" and {len(clashes) - _MOST_NAMES_SHOWN} more"
        raise InputError(
            f"{folder} already holds {shown}, which no run of geoinv wrote there, or which changed "
            "since. Such a file is never replaced, even with overwrite=true. Move it, or choose "
            "another output."
        )
    if not (overwrite or resume) and (results := results_in(folder, outputs)):
        raise InputError(
            f"{folder} already holds a result ({results[0].relative_to(folder)}). Choose another "
            "output, resume it, or replace it with overwrite=true."
        )


def _create_and_lock(folder: Path) -> Any:
    """Create the folder if need be, and return its lock, which the caller must release."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # One lock object for each path, so that a command and the function it calls can both claim.
        lock = FileLock(folder.resolve() / _LOCK_FILE, timeout=0, is_singleton=True)
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another run is using {folder}. Wait, or choose another output."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Choose another output."
        ) from None
    return lock


def _clear(folder: Path, outputs: Outputs) -> None:
    """Delete what geoinv wrote in a folder and its runs, and the subfolders that this empties."""
    # The runs go first and each record last, so that clearing can be taken up after a crash.
    for manifest, _ in reversed(list(_manifests(folder, outputs))):
        names = sorted(manifest.written(), key=lambda name: name == RECORD_FILE)
        for name in names:
            delete_file(manifest.folder / name)
        subfolders = {parent for name in names for parent in PurePosixPath(name).parents[:-1]}
        for subfolder in sorted(subfolders, reverse=True):
            with suppress(OSError):  # A folder that is not empty stays.
                (manifest.folder / subfolder).rmdir()
        if (manifest.folder / MANIFEST_FILE).exists():
            # An empty manifest, and not none, so that what is left is known to be the user's.
            Manifest(manifest.folder).end()


@contextmanager
def claim_folder(
    output: str | Path | None, outputs: Outputs, *, overwrite: bool, resume: bool
) -> Iterator[Path | None]:
    """Lock the output folder for the `with` block, and yield its path; None if there is no output.

    The block may write `outputs` there, which are then recorded as geoinv's. With `overwrite`, an
    earlier result is deleted at once, so check every input before this.
    """
    if output is None:
        yield None
        return
    folder = Path(output).expanduser()
    check_output(folder, outputs, overwrite=overwrite, resume=resume)
    lock = _create_and_lock(folder)
    within_run = lock.lock_counter > 1
    try:
        # Another run may have finished here between the first check and the lock.
        check_output(folder, outputs, overwrite=overwrite, resume=resume)
        if not resume:
            _clear(folder, outputs)
        Manifest.of(folder, outputs).begin(outputs, within_run=within_run)
        try:
            yield folder
        finally:
            if not within_run:
                with suppress(OSError):  # On a full disk, the manifest stays as after a kill.
                    Manifest.of(folder, outputs).end()
    finally:
        lock.release()


@contextmanager
def workspaces(folder: Path | None, models: Sequence[Any]) -> Iterator[None]:
    """Let each model that runs a program work in `simulations/<number>` during the `with` block.

    Models are numbered from 1 by their place in `models`, where None stands for an absent one.
    """
    with ExitStack() as stack:
        for number, model in enumerate(models, start=1):
            workspace = folder / "simulations" / str(number) if folder else None
            if model is not None:
                stack.enter_context(declared_model(model).working_in(workspace))
        yield
