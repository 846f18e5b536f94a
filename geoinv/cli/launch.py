"""Starting and resuming a command in its output folder."""

import json
import shlex
from collections.abc import Iterable
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import torch

from geoinv.case.config import Config, load_config
from geoinv.case.inputs import Inputs
from geoinv.case.schema.parts import BuiltInKeys
from geoinv.case.schema.reading import read_settings
from geoinv.cli import Work
from geoinv.cli.commands import PREPARE
from geoinv.cli.records import Record, read_drawn, read_record, write_drawn, write_record
from geoinv.core.exceptions import InputError, RunError, naming
from geoinv.run.folder import SUMMARY, check_output, claim, results_in
from geoinv.runtime.devices import check_device_name, resolve_device
from geoinv.simulators.running.executors import Executor

_ADDRESS = "forward.executor.address"
_FREE_ON_RESUME = ("device", "max_minutes", "max_forward_runs", _ADDRESS)


def plan(
    command: str, config: Config, inputs: Inputs, *, runs_here: bool = True
) -> tuple[Record, Work]:
    """Check the settings and read the files; on the CPU, if another machine will do the work."""
    settings = read_settings(command, config)
    check_device_name(settings.device)
    device = resolve_device(settings.device if runs_here else "cpu")
    work = PREPARE[command](settings, inputs, device)
    model = dict(settings).get("forward")
    if isinstance(model, BuiltInKeys) and model.executor and model.executor.address:
        executor = Executor(address=model.executor.address)
        with naming("forward.executor"):
            executor.slots()
        work = executor.sharing()(work)
    record = {"directory": str(inputs.base), "inputs": inputs.digests, "config": config}
    return {"command": command, **record}, work


def output_folder(command: str, config: Config) -> tuple[Path, bool]:
    """The folder, checked, and whether to overwrite it."""
    stem = f"{command}-{datetime.now():%Y%m%d-%H%M%S}"
    names = (Path("outputs", stem + (f"-{k}" if k else "")) for k in count())
    settings = read_settings(command, config)
    name = settings.output or next(name for name in names if not name.exists())
    folder, overwrite = Path(name).expanduser().absolute(), settings.overwrite
    check_output(folder, overwrite=overwrite, resume=False)
    return folder, overwrite


def check_inputs_survive(folder: Path, names: Iterable[str]) -> None:
    doomed = {path.resolve() for path in results_in(folder)}
    for name in names:
        if Path(name).resolve() in doomed:
            raise InputError(
                f"Overwriting {folder} would delete the input {name}. Choose another output."
            )


def _carry_out(work: Work, folder: Path) -> None:
    try:
        print(*work(folder), sep="\n", flush=True)
    except torch.OutOfMemoryError:
        raise RunError(
            f"The GPU ran out of memory. Free it and resume, or go on with device=cpu: "
            f"`geoinv resume {shlex.quote(str(folder))} device=cpu`."
        ) from None


def launch(command: str, config: Config) -> None:
    folder, overwrite = output_folder(command, config)
    record, work = plan(command, config, inputs := Inputs.of(config["case"]))
    check_inputs_survive(folder, record["inputs"])
    with claim(folder, overwrite=overwrite, resume=False):
        write_record(folder, record)
        write_drawn(folder, inputs.drawn)
        _carry_out(work, folder)


def changes_on_resume(record: Record, overrides: list[str]) -> dict[str, Any]:
    command = record["config"]["command"] if record["command"] == "multirun" else record["command"]
    if command not in PREPARE:
        raise InputError(f"This geoinv cannot resume the command {command!r}.")
    keys = [override.partition("=")[0] for override in overrides]
    if fixed := [key for key in keys if key not in _FREE_ON_RESUME]:
        raise InputError(f"{fixed[0]} cannot change on resuming; {', '.join(_FREE_ON_RESUME)} can.")
    changed = load_config(command, overrides)
    if _ADDRESS in keys:
        changed["address"] = changed["forward"]["executor"]["address"]
    return {name: changed[name] for name in (key.rpartition(".")[2] for key in keys)}


def _changed(config: Config, changes: dict[str, Any]) -> Config:
    config = config | changes
    if "address" in config:
        executor = (config["forward"].get("executor") or {}) | {"address": config.pop("address")}
        config["forward"] = config["forward"] | {"executor": executor}
    return config


def resume_run(folder: Path, changes: dict[str, Any]) -> bool:
    """Returns whether the run is finished, and did not stop at a budget."""
    record = read_record(folder)
    inputs = Inputs(Path(record["directory"]), read_drawn(folder))
    for name, digest in record["inputs"].items():
        if inputs.digests[str(inputs.file(name))] != digest:
            raise InputError(f"{name} has changed since the run began. Restore it, or start again.")
    _, work = plan(record["command"], _changed(record["config"], changes), inputs)
    with claim(folder, overwrite=False, resume=True):
        write_drawn(folder, inputs.drawn)
        _carry_out(work, folder)
    summary = folder / SUMMARY
    return not summary.exists() or json.loads(summary.read_bytes()).get("finished", True)
