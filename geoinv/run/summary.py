"""What the summary of every run holds, and writing a finished result."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from geoinv.io.atomic import write_json, write_text
from geoinv.io.results.netcdf import FORMAT_VERSION, write_result
from geoinv.roles.problem import State
from geoinv.run.driver import Job
from geoinv.run.folder import SUMMARY


def run_summary(
    job: Job,
    state: State,
    tally: State,
    seconds: float,
    notes: list[str],
    settings: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """`tally` counts the `runs` and those `failed`, and lists the `failures`."""
    notes, done = list(notes), job.progress(state)
    if done < 1:
        notes.insert(0, f"The budget ended at {done:.0%} of the work. Resume the run to finish.")
    if tally["failed"]:
        notes.append(
            f"{tally['failed']} of {tally['runs']} forward runs failed; the report lists them. "
            f"The first failed because {tally['failures'][0]['reason']}."
        )
    return {
        "format_version": FORMAT_VERSION,
        "method": job.title,
        "finished": done >= 1,
        "forward_runs": tally["runs"],
        "seconds": seconds,
        "warnings": notes,
        "failed_runs": tally["failed"],
        "failures": tally["failures"],
        "settings": dict(settings or job.identity),
    }


def write_finished(
    path: Path, dataset: xr.Dataset, page: Callable[[], str], summary: dict[str, Any]
) -> None:
    """The dataset at `path`, and the report and the summary beside it."""
    write_result(path, dataset)
    write_text(path.with_name("report.html"), page())
    # Last, so that its presence means that everything is there.
    write_json(path.with_name(SUMMARY), summary)
