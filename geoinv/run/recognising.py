"""Telling geoinv's files from a user's by their content, where no manifest says which is which.

That is so in the folders of earlier releases, and for what a run wrote just before it was killed.
A file's name alone never decides: `report.html` and `summary.json` are common names.
"""

import json
import re
from pathlib import Path
from typing import Any

import h5netcdf
from safetensors import SafetensorError, safe_open

from geoinv.io.results.state import CHECKPOINT
from geoinv.run.outputs import (
    DRAWN_FILE,
    FINISHED,
    FINISHED_FILE,
    OUTPUTS,
    RECORD_FILE,
    RECORDS,
    SUMMARY_FILE,
    Outputs,
    multirun_outputs,
)

_HEAD_BYTES = 4096
# By a file's suffix or else its name, what its first bytes hold if geoinv wrote it.
_SIGNATURES = {
    ".html": rb"<title>(geoinv: |[^<]* geoinv</title>)",
    ".png": rb"Software\x00Matplotlib",
    FINISHED_FILE: rb"\A\Z",
    "ledger": rb"(?s)^SQLite format 3.*CREATE TABLE runs \(member",
}
# By a JSON file's name, a key that it has besides `format_version`.
_JSON_KEYS = {RECORD_FILE: "config", SUMMARY_FILE: "verdict", "history.json": "checks"}
_MAP_SUFFIXES = {"gslib": "gslib", "vtk": "vtk", "geotiff": "tif"}


def _json_of_geoinv(path: Path) -> dict[str, Any]:
    """Return the content of one of geoinv's JSON files; empty if it is missing or another's."""
    try:
        content = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError):
        return {}
    keys = {"format_version", _JSON_KEYS.get(path.name, "format_version")}
    return content if isinstance(content, dict) and keys <= content.keys() else {}


def shows_geoinv_wrote(path: Path) -> bool | None:
    """Return whether a file's content is that of geoinv's; None if its format does not show it."""
    try:
        if path.suffix == ".json":
            return bool(_json_of_geoinv(path))
        if path.suffix == ".nc":
            with h5netcdf.File(path, "r") as dataset:
                return "format_version" in dataset.attrs
        if path.suffix == ".safetensors":
            with safe_open(path, "pt") as tensors:
                return {"kind", "layout"} <= (tensors.metadata() or {}).keys()
        if signature := _SIGNATURES.get(path.suffix or path.name):
            with path.open("rb") as file:
                return bool(re.search(signature, file.read(_HEAD_BYTES)))
    except (OSError, ValueError, SafetensorError):
        return False
    return None


def _is_ensemble_table(path: Path) -> bool:
    """Return whether a CSV file has the headings that `export format=csv` gives."""
    with path.open("rb") as file:
        headings = file.readline().rstrip()
    if path.name == "weights.csv":
        return headings == b"member,weight"
    name = path.name.removeprefix("prior_")
    is_paired = path.with_name(name).exists() and path.with_name(f"prior_{name}").exists()
    return is_paired and path.stem.isidentifier() and bool(re.search(rb"member_\d+$", headings))


def _exported_files(folder: Path, settings: dict[str, Any], coming: Outputs) -> list[str]:
    """Return the files that an export with these settings left in the folder."""
    file_format = settings.get("format")
    member = f"member_{settings.get('member')}"
    if file_format == "csv":
        tables = [path for path in sorted(folder.glob("*.csv")) if path.is_file()]
        return [path.name for path in tables if _is_ensemble_table(path)]
    if file_format == "geojson":
        return ["capture_zone.geojson"]
    if file_format in _MAP_SUFFIXES:
        stems = [member, "summary"] if settings.get("run") else [member]
        return [f"{stem}.{_MAP_SUFFIXES[file_format]}" for stem in stems]
    # A user may have added to a model's folder, so only what an export writes there counts.
    written_again = [name for name in coming.names if name.startswith(f"{member}/")]
    return Outputs((f"{member}/mfsim.nam", *written_again), (f"{member}/geoinv_*",)).taken_in(
        folder
    )


def _files_of_command(folder: Path, record: dict[str, Any], coming: Outputs) -> list[str]:
    """Return the files that the command in a folder's `run.json` wrote there."""
    command = str(record.get("command"))
    settings = record["config"] if isinstance(record["config"], dict) else {}
    outputs = OUTPUTS.get(command, Outputs())
    if command == "multirun" and str(settings.get("command")) in OUTPUTS:
        outputs = multirun_outputs(settings["command"], with_jobs=False)
    names = [
        name
        for name in (outputs | RECORDS | FINISHED).taken_in(folder)
        # The first two are the run's even if they are damaged.
        if name in (CHECKPOINT, DRAWN_FILE) or shows_geoinv_wrote(folder / name) is not False
    ]
    if command == "export":
        names += _exported_files(folder, settings, coming)
    return names + outputs.failures_in(folder)


def _files_of_function(folder: Path) -> list[str]:
    """Return the files that a Python function of geoinv wrote in a folder."""
    outputs = Outputs()
    for command in sorted(OUTPUTS.keys() - {"check"}):  # `check` is only a command.
        outputs |= OUTPUTS[command]
    names = [name for name in outputs.taken_in(folder) if shows_geoinv_wrote(folder / name)]
    if not {CHECKPOINT, SUMMARY_FILE, "history.json"} & set(names):
        # Without the rest of its run, a posterior, generator or report is a copy that a user keeps.
        stands_alone = ("realizations.nc", "predictions.nc", "ledger")
        reported = ["report.html"] if {"realizations.nc", "report.html"} <= set(names) else []
        names = [name for name in names if name.endswith(stands_alone)] + reported
    return names + outputs.failures_in(folder)


def recognised_results(folder: Path, coming: Outputs) -> tuple[list[str], bool]:
    """Return geoinv's files in a folder that has no manifest, and whether `runs/` is theirs too.

    `coming` is what is about to be written there.
    """
    record = _json_of_geoinv(folder / RECORD_FILE)
    if record:
        has_runs = record.get("command") in ("multirun", "rank", "validate")
        return _files_of_command(folder, record, coming), has_runs
    summary = _json_of_geoinv(folder / SUMMARY_FILE)
    has_runs = "folds" in summary or ("runs" in summary and (folder / "posterior.nc").exists())
    return _files_of_function(folder), has_runs
