"""A run's output folder: only one run uses it at a time, and no result is replaced unasked."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from geoinv.core.exceptions import InputError
from geoinv.io.results.state import CHECKPOINT
from geoinv.roles.model import declared_model

RECORD_FILE = "run.json"  # How a command was started, so that it can be resumed.
DRAWN_FILE = "drawn.safetensors"  # Inputs that were drawn at random, such as a synthetic truth.
SUMMARY_FILE = "summary.json"  # The scores, the verdict and the settings.
FINISHED_FILE = "finished"  # An empty file that marks a job of a multirun as done.
# Everything that counts as a result. Overwriting deletes these, and leaves a user's other files.
_RESULT_PATTERNS = (
    "posterior.nc",
    "evaluations.nc",
    "realizations.nc",
    "predictions.nc",
    SUMMARY_FILE,
    "report.html",
    "generator.safetensors",
    "generator.json",
    "history.json",
    "samples/step_*.png",
    CHECKPOINT,
    "simulations/[0-9]*/ledger*",
    "simulations/[0-9]*/failed/*",
    "layout.png",
    "member_*.gslib",
    "member_*.vtk",
    "summary.gslib",
    "summary.vtk",
    "member_*/mfsim.nam",
    "drawdown.png",
    "validation.nc",
    "uniform/simulations/[0-9]*/ledger*",
    "member_*.tif",
    "summary.tif",
    "capture_zone.geojson",
    "simulations/[0-9]*/[0-9]*/ledger*",
    "simulations/[0-9]*/[0-9]*/failed/*",
)


def run_folder(folder: Path, number: int) -> Path:
    """Return the folder of one run within a multirun, a ranking or a validation."""
    return folder / "runs" / str(number)


def results_in(folder: Path) -> list[Path]:
    """Return the results that earlier runs left in a folder, with those under its `runs/`."""
    inner_patterns = [f"runs/[0-9]*/{pattern}" for pattern in (*_RESULT_PATTERNS, FINISHED_FILE)]
    patterns = (*_RESULT_PATTERNS, *inner_patterns)
    return [path for pattern in patterns for path in sorted(folder.glob(pattern))]


def check_output(folder: Path, *, overwrite: bool, resume: bool) -> None:
    """Refuse an output that is a file, or that holds a result neither to resume nor to replace."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"The output must be a folder, but {existing} is a file. Choose another.")
    if overwrite and resume:
        raise InputError("Choose either overwrite or resume.")
    results = results_in(folder)
    if results and not (overwrite or resume):
        raise InputError(
            f"{folder} already holds a result ({results[0].relative_to(folder)}). Choose another "
            "output, resume it, or replace it with overwrite=true."
        )


def _create_and_lock(folder: Path) -> Any:
    """Create the folder if need be, and return its lock, which the caller must release."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # One lock object for each path, so that a command and the function it calls can both claim.
        lock = FileLock(folder.resolve() / ".lock", timeout=0, is_singleton=True)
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


def _delete_results(folder: Path) -> None:
    """Delete an earlier run's results, and the record of how it was started."""
    for path in (*results_in(folder), folder / RECORD_FILE):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


@contextmanager
def claim_folder(
    output: str | Path | None, *, overwrite: bool, resume: bool
) -> Iterator[Path | None]:
    """Lock the output folder for the `with` block, and yield its path; None if there is no output.

    With `overwrite`, an earlier result is deleted at once, so check every input before this.
    """
    if output is None:
        yield None
        return
    folder = Path(output).expanduser()
    check_output(folder, overwrite=overwrite, resume=resume)
    lock = _create_and_lock(folder)
    try:
        # Another run may have finished here between the first check and the lock.
        check_output(folder, overwrite=overwrite, resume=resume)
        if overwrite:
            _delete_results(folder)
        yield folder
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
