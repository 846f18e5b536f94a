"""Starting and resuming a command in its output folder, which records how it was started."""

import json
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

from geoinv.cli.commands import PREPARE, Work
from geoinv.cli.config import Config, load_config
from geoinv.cli.inputs import Inputs
from geoinv.core.devices import resolve_device
from geoinv.core.errors import InputError, flag, whole_number
from geoinv.io.atomic import write_json
from geoinv.io.state import check_format_version
from geoinv.run.folder import RECORD, check_output, claim, results_in

FORMAT_VERSION = 1
_FREE_ON_RESUME = ("device", "max_minutes", "max_forward_runs")


def _prepare(command: str, config: Config, inputs: Inputs) -> Work:
    whole_number("seed", config["seed"], 0)
    return PREPARE[command](config, inputs, resolve_device(config["device"]))


def _new_folder(command: str) -> Path:
    stem = f"{command}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path("outputs", stem + (f"-{k}" if k else "")) for k in count())
    return next(name for name in names if not name.exists())


def launch(command: str, config: Config) -> None:
    folder = Path(config["output"] or _new_folder(command)).expanduser().absolute()
    overwrite = flag("overwrite", config["overwrite"])
    check_output(folder, overwrite=overwrite, resume=False)
    inputs = Inputs(Path.cwd())
    work = _prepare(command, config, inputs)
    doomed = {path.resolve() for path in results_in(folder)}
    for name in inputs.digests:
        if Path(name).resolve() in doomed:
            raise InputError(
                f"Overwriting {folder} would delete the input {name}. Choose another output."
            )
    record = {
        "format_version": FORMAT_VERSION,
        "command": command,
        "directory": str(inputs.base),
        "inputs": inputs.digests,
        "config": config,
    }
    with claim(folder, overwrite=overwrite, resume=False):
        write_json(folder / RECORD, record)
        print(*work(folder), sep="\n")


def _read_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    if not path.is_file():
        raise InputError(f"{folder} holds no run to resume: it has no {RECORD}.")
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        check_format_version(path, record["format_version"], FORMAT_VERSION)
        if record["command"] not in PREPARE:
            raise KeyError(record["command"])
        # JSON has turned the facies codes into text.
        prior = record["config"].get("prior", {})
        if isinstance(prior.get("proportions"), dict):
            prior["proportions"] = {
                int(code): share for code, share in prior["proportions"].items()
            }
        return {key: record[key] for key in ("command", "directory", "inputs", "config")}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}. Start the run again.") from None


def resume(arguments: list[str]) -> None:
    if not arguments:
        raise InputError("Say which run: geoinv resume DIR")
    folder, overrides = Path(arguments[0]).expanduser().absolute(), arguments[1:]
    record = _read_record(folder)
    keys = [override.partition("=")[0] for override in overrides]
    if fixed := [key for key in keys if key not in _FREE_ON_RESUME]:
        raise InputError(f"{fixed[0]} cannot change on resuming; {', '.join(_FREE_ON_RESUME)} can.")
    changed = load_config(record["command"], overrides)
    config = record["config"] | {key: changed[key] for key in keys}
    inputs = Inputs(Path(record["directory"]))
    for name, digest in record["inputs"].items():
        if inputs.digests[str(inputs.file(name))] != digest:
            raise InputError(f"{name} has changed since the run began. Restore it, or start again.")
    work = _prepare(record["command"], config, inputs)
    with claim(folder, overwrite=False, resume=True):
        print(*work(folder), sep="\n")
