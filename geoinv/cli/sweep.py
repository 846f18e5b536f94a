"""Hydra multiruns. Every job is checked and recorded first, so a launcher only has to resume it."""

import itertools
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from geoinv.case.config import PATH_KEYS, load_config, split_paths
from geoinv.case.inputs import Inputs
from geoinv.cli.launch import check_inputs_survive, output_folder, plan, resume_run
from geoinv.cli.records import write_record
from geoinv.core.exceptions import GeoinvWarning, InputError, PairingError, RunError
from geoinv.core.shipped import shipped_folder
from geoinv.run.folder import FINISHED, SUMMARY, claim, run_folder

_MOST_JOBS, _SNAPSHOTS = 1000, 8
_LOCAL_LAUNCHERS = (".BasicLauncher", ".LocalLauncher", ".JoblibLauncher")


def _choices(argument: str) -> list[str]:
    key, equals, value = argument.partition("=")
    if key in ("output", "overwrite") or not equals:
        return [argument]
    if key in PATH_KEYS:
        return [f"{key}={path}" for path in split_paths(value)]
    try:
        override = OverridesParser.create().parse_override(argument)
        if not override.is_sweep_override():
            return [argument]
        values = itertools.islice(override.sweep_string_iterator(), _MOST_JOBS + 1)
        return [f"{key}={each}" for each in values]
    except HydraException as error:
        reason = " ".join(str(error).split("See https")[0].split())
        raise InputError(f"{argument} cannot be swept: {reason} List values as A,B,C.") from None


def _run_job(config: Any) -> None:
    """What Hydra's launcher calls, here or on another machine."""
    folder = run_folder(Path(config.folder), config.job)
    print(f"Job {config.job}: {folder}", flush=True)
    try:
        if resume_run(folder, dict(config.changes)):
            (folder / FINISHED).touch()
    except (InputError, RunError) as error:
        print(f"geoinv: error: job {config.job}: {error}", file=sys.stderr)


def _launch(folder: Path, overrides: list[str]) -> None:
    entry = hydra.main(str(shipped_folder("conf")), "sweep", version_base="1.3")(_run_job)
    # Hydra reads its arguments from sys.argv, and its grammar cannot hold every path.
    arguments, variables = sys.argv, os.environ.copy()
    sys.argv = ["geoinv", "--multirun", *overrides]
    os.environ.update(GEOINV_SWEEP=str(folder), HYDRA_FULL_ERROR="1")
    try:
        entry()
    finally:
        sys.argv = arguments
        os.environ.clear()
        os.environ.update(variables)


def _runs_here(overrides: list[str]) -> bool:
    """Whether the launcher keeps to this machine. One that does not may have no GPU here."""
    with hydra.initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
        try:
            launcher = hydra.compose("sweep", overrides, return_hydra_config=True).hydra.launcher
        except HydraException as error:
            reason = " ".join(str(error).split("Config search path")[0].split())
            raise InputError(f"The launcher's settings cannot be read: {reason}") from None
    return launcher["_target_"].endswith(_LOCAL_LAUNCHERS)


def continue_sweep(folder: Path, record: dict[str, Any], changes: dict[str, Any]) -> None:
    settings = record["config"]
    folders = [run_folder(folder, job) for job in range(1, settings["jobs"] + 1)]
    with claim(folder, overwrite=False, resume=True):
        waiting = [str(k) for k, job in enumerate(folders, 1) if not (job / FINISHED).exists()]
        if waiting:
            changed = [f"+changes.{k}={'null' if v is None else v}" for k, v in changes.items()]
            _launch(folder, [*settings["launcher"], *changed, f"job={','.join(waiting)}"])
        failed = [
            job for job in folders if not any((job / n).exists() for n in (FINISHED, SUMMARY))
        ]
        if settings["command"] == "invert" and len(failed) < len(folders):
            from geoinv.run.comparison import report_comparison

            notes = [*settings["skipped"], *(f"{job} failed." for job in failed)]
            summary = report_comparison(
                [job for job in folders if job not in failed], folder, notes
            )
            print(*summary["verdict"], f"Report: {folder / 'report.html'}", sep="\n")
    if failed:
        raise RunError(f"{len(failed)} of {len(folders)} jobs failed; the first is {failed[0]}.")


def sweep(command: str, arguments: list[str]) -> None:
    launcher = [word for word in arguments if word.lstrip("+").startswith(("hydra/l", "hydra.l"))]
    arguments = [word for word in arguments if word not in launcher]
    if command == "invert" and not any(word.startswith("snapshots=") for word in arguments):
        arguments.append(f"snapshots={_SNAPSHOTS}")
    choices = [_choices(argument) for argument in arguments]
    jobs = list(itertools.islice(itertools.product(*choices), _MOST_JOBS + 1))
    if not 0 < len(jobs) <= _MOST_JOBS:
        raise InputError(f"A multirun must have between 1 and {_MOST_JOBS} jobs.")
    here = _runs_here(launcher)
    configs = [load_config(command, list(job)) for job in jobs]
    folder, overwrite = output_folder(command, configs[0])
    records, skipped = [], []
    for job, config in zip(jobs, configs, strict=True):
        name = " ".join(word for word, among in zip(job, choices, strict=True) if len(among) > 1)
        try:
            records.append(plan(command, config, Inputs.of(config["case"]), runs_here=here)[0])
        except PairingError as error:
            skipped.append(f"Skipped {name}: {error}")
        except InputError as error:
            raise InputError(f"{name}: {error}".removeprefix(": ")) from None
    if not records:
        raise InputError(skipped[0])
    for note in skipped:
        warnings.warn(note, GeoinvWarning, stacklevel=1)
    check_inputs_survive(folder, [name for record in records for name in record["inputs"]])
    settings = {"command": command, "jobs": len(records), "launcher": launcher, "skipped": skipped}
    whole = {"command": "multirun", "directory": str(Path.cwd()), "inputs": {}, "config": settings}
    with claim(folder, overwrite=overwrite, resume=False):
        for job_number, record in enumerate(records, start=1):
            run_folder(folder, job_number).mkdir(parents=True, exist_ok=True)
            write_record(run_folder(folder, job_number), record)
        write_record(folder, whole)
        continue_sweep(folder, whole, {})
