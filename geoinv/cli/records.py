"""How a command was started, so that it can be resumed: `run.json`, and what it drew."""

import json
from pathlib import Path
from typing import Any

from geoinv.core.exceptions import InputError
from geoinv.io.atomic import write_json
from geoinv.io.results.state import check_format_version, read_state, write_state
from geoinv.run.folder import DRAWN, RECORD

FORMAT_VERSION = 1
_DRAWN_KIND = "record of drawn inputs"
Record = dict[str, Any]
"""`command`, the working `directory`, the digests of the `inputs`, and the `config`."""


def write_record(folder: Path, record: Record) -> None:
    """This begins a run, so what an earlier one drew goes."""
    (folder / DRAWN).unlink(missing_ok=True)
    write_json(folder / RECORD, {"format_version": FORMAT_VERSION, **record})


def write_drawn(folder: Path, drawn: dict[str, Any]) -> None:
    if drawn and not (folder / DRAWN).exists():
        write_state(folder / DRAWN, _DRAWN_KIND, FORMAT_VERSION, drawn)


def read_drawn(folder: Path) -> dict[str, Any]:
    path = folder / DRAWN
    return read_state(path, _DRAWN_KIND, FORMAT_VERSION) if path.exists() else {}


def read_record(folder: Path) -> Record:
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} holds no run to resume: it has no {RECORD}.")
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        check_format_version(path, record["format_version"], FORMAT_VERSION)
        experiment = record["config"].get("experiment") or {}
        if experiment.get("modflow6") and "geology" not in experiment:
            # Before that key, the geology had the model's own cells, however uneven.
            experiment["geology"] = {"cell": "model"}
        return {key: record[key] for key in ("command", "directory", "inputs", "config")}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}. Start the run again.") from None
