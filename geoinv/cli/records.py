"""The files that record how a command was started, so that `geoinv resume` can go on with it.

`run.json` has the command and its settings. `drawn.safetensors` has any inputs that the command
drew at random, such as a synthetic truth and its data. They are stored because another device or
release might draw them differently, and the checkpoint would then belong to other data.
"""

import json
from pathlib import Path
from typing import Any

from geoinv.cli.moved import at_present_paths
from geoinv.core.exceptions import InputError
from geoinv.io.atomic import write_json
from geoinv.io.results.state import check_format_version, read_state, write_state
from geoinv.run.outputs import DRAWN_FILE, RECORD_FILE

FORMAT_VERSION = 1  # Of both files.
_DRAWN_KIND = "record of drawn inputs"  # What `drawn.safetensors` says that it holds.
_FIRST_RELEASE_STORAGE = 1e-5  # In 1/m.

Record = dict[str, Any]
"""What `run.json` holds: the `command`, the `directory` that relative paths start from, the digest
of each of the `inputs` by its path, and the settings as `config`."""


def write_record(folder: Path, record: Record) -> None:
    """Write `run.json`."""
    write_json(folder / RECORD_FILE, {"format_version": FORMAT_VERSION, **record})


def write_drawn(folder: Path, drawn: dict[str, Any]) -> None:
    """Store the inputs that were drawn at random, unless the folder has them already."""
    path = folder / DRAWN_FILE
    if drawn and not path.exists():
        write_state(path, _DRAWN_KIND, FORMAT_VERSION, drawn)


def read_drawn(folder: Path) -> dict[str, Any]:
    """Return the inputs that the folder's run drew at random, by name; empty if it drew none."""
    path = folder / DRAWN_FILE
    return read_state(path, _DRAWN_KIND, FORMAT_VERSION) if path.exists() else {}


def _state_first_release_defaults(experiment: dict[str, Any]) -> None:
    """State, in place, what the first release took for granted in a case on a MODFLOW model.

    Its geology had the model's cells, however uneven. And a geology that stated no specific storage
    replaced the model's with a default, where today the model's stays.
    """
    experiment["geology"] = {"cell": "model"}
    for properties in (*(experiment.get("facies") or {}).values(), experiment.get("continuous")):
        if properties is not None and properties.get("specific_storage") is None:
            properties["specific_storage"] = _FIRST_RELEASE_STORAGE


def read_record(folder: Path) -> Record:
    """Return the folder's `run.json`, or raise an `InputError` if it is missing or damaged.

    If the project has moved since, the paths are those at which its files are now.
    """
    path = folder / RECORD_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no run to resume: it has no {RECORD_FILE}.")
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        check_format_version(path, record["format_version"], FORMAT_VERSION)
        experiment = record["config"].get("experiment") or {}
        if experiment.get("modflow6") and "geology" not in experiment:
            _state_first_release_defaults(experiment)  # Every later release records that key.
        record = {key: record[key] for key in ("command", "directory", "inputs", "config")}
        return at_present_paths(record, folder)
    except InputError:  # It is a ValueError too, but already says what is wrong.
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged: {error!r}. Start the run again.") from None
