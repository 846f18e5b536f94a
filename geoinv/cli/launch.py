"""Starting a command in its output folder, and resuming it there.

A command is first planned: its settings are checked and its files are read. That gives its `Work`,
a function that does the long computation in a folder, and its `Record`: the command, its settings
(`config`) and the digests of its input files. The record is stored as `run.json`. Resuming plans
the command again from that record, and the work then goes on from its checkpoint.
"""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime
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
from geoinv.core.shell import quoted_argument
from geoinv.io.atomic import atomic_write
from geoinv.io.grids.exports import warn_of_stale_statistics
from geoinv.run.folder import check_output, claim_folder, results_in
from geoinv.run.outputs import DRAWN_FILE, OUTPUTS, RECORDS, SUMMARY_FILE, Outputs
from geoinv.runtime.devices import check_device_name, resolve_device
from geoinv.simulators.running.executors import Executor

_ADDRESS_KEY = "forward.executor.address"  # Of the cluster that runs the forward model.
_CHANGEABLE_ON_RESUME = ("device", "max_minutes", "max_forward_runs", _ADDRESS_KEY)


def plan(
    command: str, config: Config, inputs: Inputs, *, runs_here: bool = True
) -> tuple[Record, Work]:
    """Check the settings and read the files, and return the command's record and its work.

    If another machine will do the work (not `runs_here`), the checks are made on the CPU.
    """
    settings = read_settings(command, config)
    check_device_name(settings.device)
    device = resolve_device(settings.device if runs_here else "cpu")
    work = PREPARE[command](settings, inputs, device)
    forward = dict(settings).get("forward")
    if isinstance(forward, BuiltInKeys) and forward.executor and forward.executor.address:
        # A built-in model shares its members out among the cluster's workers.
        executor = Executor(address=forward.executor.address)
        with naming("forward.executor"):
            executor.slots()  # This fails at once if the cluster cannot be reached.
        work = executor.sharing()(work)
    record = {
        "command": command,
        "directory": str(inputs.base),
        "inputs": inputs.digests,
        "config": config,
    }
    return record, work


def _unused_folder(stem: str) -> Path:
    """Return `outputs/<stem>`, or with `-1`, `-2` and so on added if that exists."""
    folder = Path("outputs", stem)
    number = 0
    while folder.exists():
        number += 1
        folder = Path("outputs", f"{stem}-{number}")
    return folder


def output_folder(command: str, config: Config, outputs: Outputs) -> tuple[Path, bool]:
    """Return the output folder, checked to have room for `outputs`, and whether to overwrite it.

    By default it is a new folder under `outputs`, named after the command and the time.
    """
    default_stem = f"{command}-{datetime.now():%Y%m%d-%H%M%S}"
    settings = read_settings(command, config)
    folder = Path(settings.output or _unused_folder(default_stem)).expanduser().absolute()
    check_output(folder, outputs, overwrite=settings.overwrite, resume=False)
    return folder, settings.overwrite


def check_inputs_survive(folder: Path, outputs: Outputs, input_files: Iterable[str]) -> None:
    """Refuse an output folder whose overwriting would delete one of the command's input files."""
    replaced_files = {path.resolve() for path in results_in(folder, outputs)}
    for name in input_files:
        if Path(name).resolve() in replaced_files:
            raise InputError(
                f"Overwriting {folder} would delete the input {name}. Choose another output."
            )


@contextmanager
def _with_outputs(command: str, work: Work) -> Iterator[tuple[Work, Outputs]]:
    """Yield a command's work, and the files that it will write.

    The files of an export depend on its format and its model. So it is made in a temporary folder
    first, and the work that remains is to copy those files.
    """
    if command != "export":
        yield work, OUTPUTS[command]
        return
    with tempfile.TemporaryDirectory(prefix="geoinv-") as scratch:
        lines = work(Path(scratch))
        sources = {path.relative_to(scratch).as_posix(): path for path in Path(scratch).rglob("*")}

        def copy_files(folder: Path) -> list[str]:
            for name, source in sorted(sources.items()):  # A folder comes before its files.
                if source.is_dir():
                    (folder / name).mkdir(exist_ok=True)
                else:
                    with atomic_write(folder / name) as copy:
                        shutil.copy(source, copy)
                    warn_of_stale_statistics(folder / name)
            return [line.replace(scratch, str(folder)) for line in lines]

        yield copy_files, Outputs(tuple(sorted(n for n, path in sources.items() if path.is_file())))


def _run_work(work: Work, folder: Path) -> None:
    """Do the work and print its lines. If the GPU runs out of memory, say how to go on."""
    try:
        print(*work(folder), sep="\n", flush=True)
    except torch.OutOfMemoryError:
        raise RunError(
            f"The GPU ran out of memory. Free it and resume, or go on with device=cpu: "
            f"`geoinv resume {quoted_argument(str(folder))} device=cpu`."
        ) from None


def launch(command: str, config: Config) -> None:
    """Check a command, record it in its output folder, and run it from the start."""
    folder, overwrite = output_folder(command, config, OUTPUTS[command] | RECORDS)
    inputs = Inputs.of(config["case"])
    record, work = plan(command, config, inputs)
    check_inputs_survive(folder, OUTPUTS[command], record["inputs"])
    with (
        _with_outputs(command, work) as (work, outputs),
        claim_folder(folder, outputs | RECORDS, overwrite=overwrite, resume=False),
    ):
        write_record(folder, record)
        write_drawn(folder, inputs.drawn)
        _run_work(work, folder)


def changes_on_resume(record: Record, overrides: list[str]) -> dict[str, Any]:
    """Parse the `KEY=VALUE` arguments of `geoinv resume`, refusing keys that cannot change.

    Returns the values by the last part of their keys, so the cluster's is under `address`.
    """
    command = record["config"]["command"] if record["command"] == "multirun" else record["command"]
    if command not in PREPARE:
        raise InputError(f"This geoinv cannot resume the command {command!r}.")
    keys = [override.partition("=")[0] for override in overrides]
    for key in keys:
        if key not in _CHANGEABLE_ON_RESUME:
            changeable = ", ".join(_CHANGEABLE_ON_RESUME)
            raise InputError(f"{key} cannot change on resuming; {changeable} can.")
    config = load_config(command, overrides)
    changes = {}
    for key in keys:
        if key == _ADDRESS_KEY:
            changes["address"] = config["forward"]["executor"]["address"]
        else:
            changes[key] = config[key]
    return changes


def _with_changes(config: Config, changes: dict[str, Any]) -> Config:
    """Return a copy of a run's settings with what `changes_on_resume` gave put in its place."""
    config = config | changes
    if "address" in config:
        executor = (config["forward"].get("executor") or {}) | {"address": config.pop("address")}
        config["forward"] = config["forward"] | {"executor": executor}
    return config


def resume_run(folder: Path, changes: dict[str, Any]) -> bool:
    """Continue the run that is recorded in a folder, unless its input files have changed.

    Returns whether the run is finished, and did not stop at a budget.
    """
    record = read_record(folder)
    inputs = Inputs(Path(record["directory"]), read_drawn(folder))
    for name, digest_at_start in record["inputs"].items():
        if not inputs.path(name).exists():
            raise InputError(
                f"The input {name} does not exist, and is not found near {folder} either. Restore "
                "it, or put the inputs and the output folder side by side as they were."
            )
        path = inputs.file(name)  # This records the file's present digest.
        if inputs.digests[str(path)] != digest_at_start:
            raise InputError(f"{name} has changed since the run began. Restore it, or start again.")
    _, work = plan(record["command"], _with_changes(record["config"], changes), inputs)
    with (
        _with_outputs(record["command"], work) as (work, outputs),
        claim_folder(folder, outputs | Outputs((DRAWN_FILE,)), overwrite=False, resume=True),
    ):
        write_drawn(folder, inputs.drawn)
        _run_work(work, folder)
    if SUMMARY_FILE not in outputs.names:  # Commands that write no summary have no budget either.
        return True
    return json.loads((folder / SUMMARY_FILE).read_bytes()).get("finished", True)
