"""The output folder: one run at a time, and no result lost unasked."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from geoinv.core.exceptions import InputError
from geoinv.io.results.state import CHECKPOINT
from geoinv.roles.model import declared_model

RECORD, DRAWN, SUMMARY, FINISHED = "run.json", "drawn.safetensors", "summary.json", "finished"
_RESULTS = (
    "posterior.nc",
    "evaluations.nc",
    "realizations.nc",
    "predictions.nc",
    SUMMARY,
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
    """Of one run within a multirun or a ranking."""
    return folder / "runs" / str(number)


def results_in(folder: Path) -> list[Path]:
    inner = [f"runs/[0-9]*/{name}" for name in (*_RESULTS, FINISHED)]
    return [path for pattern in (*_RESULTS, *inner) for path in sorted(folder.glob(pattern))]


def check_output(folder: Path, *, overwrite: bool, resume: bool) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"The output must be a folder, but {nearest} is a file. Choose another.")
    if overwrite and resume:
        raise InputError("Choose either overwrite or resume.")
    if (found := results_in(folder)) and not (overwrite or resume):
        raise InputError(
            f"{folder} already holds a result ({found[0].relative_to(folder)}). Choose another "
            "output, resume it, or replace it with overwrite=true."
        )


@contextmanager
def claim(output: str | Path | None, *, overwrite: bool, resume: bool) -> Iterator[Path | None]:
    """Lock the folder and, if asked, clear an earlier result. Check every input before this."""
    if output is None:
        yield None
        return
    folder = Path(output).expanduser()
    check_output(folder, overwrite=overwrite, resume=resume)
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
    try:
        check_output(folder, overwrite=overwrite, resume=resume)
        if overwrite:
            for path in (*results_in(folder), folder / RECORD):
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        yield folder
    finally:
        lock.release()


@contextmanager
def workspaces(folder: Path | None, models: Sequence[Any]) -> Iterator[None]:
    """Give each model that runs a program its own place in the folder."""
    with ExitStack() as stack:
        for number, model in enumerate(models, start=1):
            place = folder / "simulations" / str(number) if folder else None
            if model is not None:
                stack.enter_context(declared_model(model).working_in(place))
        yield
