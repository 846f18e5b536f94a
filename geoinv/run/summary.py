"""The entries of `summary.json` that inversions and studies share, and writing a result's files."""

from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from geoinv.analysis.plausibility import Implausible
from geoinv.core.exceptions import doubts_and_notices
from geoinv.io.atomic import write_json, write_text
from geoinv.io.results.netcdf import FORMAT_VERSION, write_result
from geoinv.roles.problem import State
from geoinv.run.driver import Job
from geoinv.run.outputs import SUMMARY_FILE


def run_summary(
    job: Job,
    state: State,
    tally: State,
    seconds: float,
    warnings: list[str],
    settings: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """Return the part of a summary that says what ran, for how long, and what went wrong.

    Args:
        state: the job's last state, which tells whether it finished.
        tally: counts the forward `runs` and those that `failed`, and lists the `failures`.
        warnings: about the result. Those about an early stop and about failed runs are added.
        settings: to list in the report. By default, the values that identify the job.
    """
    warnings = list(warnings)
    progress = job.progress(state)
    if progress < 1:
        warnings.insert(
            0, f"The budget ended at {progress:.0%} of the work. Resume the run to finish."
        )
    if tally["failed"]:
        warnings.append(
            f"{tally['failed']} of {tally['runs']} forward runs failed; the report lists them. "
            f"The first failed because {tally['failures'][0]['reason']}."
        )
    return {
        "format_version": FORMAT_VERSION,
        "method": job.title,
        "finished": progress >= 1,
        "forward_runs": tally["runs"],
        "seconds": seconds,
        "warnings": warnings,
        "failed_runs": tally["failed"],
        "failures": tally["failures"],
        "settings": dict(settings or job.identity),
    }


def with_input_warnings(
    summary: dict[str, Any], input_warnings: Collection[Warning]
) -> dict[str, Any]:
    """Return the summary with any doubts first among its `warnings`, and with its `notices`."""
    doubts, notices = doubts_and_notices(input_warnings)
    return summary | {"warnings": [*doubts, *summary["warnings"]], "notices": notices}


def input_verdict(
    input_warnings: Collection[Warning], implausible: Implausible
) -> list[tuple[str, str]]:
    """Return a graded sentence if there is reason to distrust the input, whatever the fit."""
    if implausible.impossible:
        return [("poor", "Some properties are physically impossible. A warning names them.")]
    if implausible.far:
        return [("fair", "Some unknowns lie far outside their prior. A warning names them.")]
    doubts, _ = doubts_and_notices(input_warnings)
    if doubts:
        return [("fair", "The warnings raise doubts about the input, which no fit can settle.")]
    return []


def write_finished(
    path: Path, dataset: xr.Dataset, render_page: Callable[[], str], summary: dict[str, Any]
) -> None:
    """Write the dataset at `path`, and `report.html` and `summary.json` beside it.

    The report is rendered only once the dataset is written, so a failure to draw loses no result.
    """
    write_result(path, dataset)
    write_text(path.with_name("report.html"), render_page())
    # Last, so that its presence means that everything is there.
    write_json(path.with_name(SUMMARY_FILE), summary)
