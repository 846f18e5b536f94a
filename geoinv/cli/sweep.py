"""`--multirun`: running a command for every combination of values, as in `method=esmda,smc`.

Each combination is a "job", with its folder under `runs/`. Every job is checked first, and its
settings are recorded in its folder. A Hydra launcher then runs the jobs, on this machine or on a
cluster. It is told only their numbers, and each job runs by resuming from its record. So an
interrupted sweep is continued in the same way as it is started.
"""

import itertools
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from geoinv.case.config import PATH_KEYS, Config, load_config, split_paths
from geoinv.case.inputs import Inputs
from geoinv.cli.launch import check_inputs_survive, output_folder, plan, resume_run
from geoinv.cli.records import Record, write_record
from geoinv.core.exceptions import GeoinvWarning, InputError, PairingError, RunError
from geoinv.core.shipped import shipped_folder
from geoinv.run.folder import FINISHED_FILE, SUMMARY_FILE, claim_folder, run_folder

_MAX_JOBS = 1000
_DEFAULT_SNAPSHOTS = 8  # How often an inversion is scored on its way, to compare convergence.
# The ends of the class names of the launchers that keep to this machine.
_LOCAL_LAUNCHERS = (".BasicLauncher", ".LocalLauncher", ".JoblibLauncher")
_LAUNCHER_PREFIXES = ("hydra/l", "hydra.l")  # As in `hydra/launcher=` or `hydra.launcher.KEY=`.


def _expand_argument(argument: str) -> list[str]:
    """Return an argument's alternatives: `seed=1,2` gives `seed=1` and `seed=2`."""
    key, equals, value = argument.partition("=")
    if key in ("output", "overwrite") or not equals:
        return [argument]
    if key in PATH_KEYS:
        return [f"{key}={path}" for path in split_paths(value)]
    try:
        override = OverridesParser.create().parse_override(argument)
        if not override.is_sweep_override():
            return [argument]
        # One more than is allowed is enough to refuse a huge range.
        alternatives = itertools.islice(override.sweep_string_iterator(), _MAX_JOBS + 1)
        return [f"{key}={alternative}" for alternative in alternatives]
    except HydraException as error:
        reason = " ".join(str(error).split("See https")[0].split())
        raise InputError(f"{argument} cannot be swept: {reason} List values as A,B,C.") from None


def _run_job(config: Any) -> None:
    """Run one recorded job. Hydra's launcher calls this, here or on another machine.

    A job's error is printed and not raised, so that the other jobs still run.
    """
    folder = run_folder(Path(config.folder), config.job)
    print(f"Job {config.job}: {folder}", flush=True)
    try:
        is_finished = resume_run(folder, dict(config.changes))
        if is_finished:
            (folder / FINISHED_FILE).touch()
    except (InputError, RunError) as error:
        print(f"geoinv: error: job {config.job}: {error}", file=sys.stderr)


def _launch_with_hydra(folder: Path, overrides: list[str]) -> None:
    """Have Hydra call `_run_job` for each job number that the overrides list."""
    run_hydra = hydra.main(str(shipped_folder("conf")), "sweep", version_base="1.3")(_run_job)
    saved_arguments = sys.argv
    saved_environment = os.environ.copy()
    # Hydra reads its arguments from sys.argv. Its grammar cannot hold every path, so the folder
    # goes through the environment.
    sys.argv = ["geoinv", "--multirun", *overrides]
    os.environ.update(GEOINV_SWEEP=str(folder), HYDRA_FULL_ERROR="1")
    try:
        run_hydra()
    finally:
        sys.argv = saved_arguments
        os.environ.clear()
        os.environ.update(saved_environment)


def _launcher_is_local(overrides: list[str]) -> bool:
    """Return whether the jobs will run on this machine. If not, it need not have their GPU."""
    with hydra.initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
        try:
            launcher = hydra.compose("sweep", overrides, return_hydra_config=True).hydra.launcher
        except HydraException as error:
            reason = " ".join(str(error).split("Config search path")[0].split())
            raise InputError(f"The launcher's settings cannot be read: {reason}") from None
    return launcher["_target_"].endswith(_LOCAL_LAUNCHERS)


def _has_result(job_folder: Path) -> bool:
    """Return whether a job finished, or stopped at its budget with a result so far."""
    return (job_folder / FINISHED_FILE).exists() or (job_folder / SUMMARY_FILE).exists()


def continue_sweep(folder: Path, record: Record, changes: dict[str, Any]) -> None:
    """Run the jobs of a recorded sweep that are not finished. Inversions are then compared.

    `changes` are the settings that every job is resumed with, such as another `device`.
    """
    settings = record["config"]
    job_folders = [run_folder(folder, number) for number in range(1, settings["jobs"] + 1)]
    with claim_folder(folder, overwrite=False, resume=True):
        waiting_jobs = [
            str(number)
            for number, job_folder in enumerate(job_folders, start=1)
            if not (job_folder / FINISHED_FILE).exists()
        ]
        if waiting_jobs:
            overrides = list(settings["launcher"])
            for key, value in changes.items():
                overrides.append(f"+changes.{key}={'null' if value is None else value}")
            overrides.append(f"job={','.join(waiting_jobs)}")
            _launch_with_hydra(folder, overrides)
        failed = [job_folder for job_folder in job_folders if not _has_result(job_folder)]
        succeeded = [job_folder for job_folder in job_folders if job_folder not in failed]
        if settings["command"] == "invert" and succeeded:
            from geoinv.run.comparison import report_comparison

            messages = [*settings["skipped"], *(f"{job_folder} failed." for job_folder in failed)]
            summary = report_comparison(succeeded, folder, messages)
            print(*summary["verdict"], f"Report: {folder / 'report.html'}", sep="\n")
    if failed:
        raise RunError(
            f"{len(failed)} of {len(job_folders)} jobs failed; the first is {failed[0]}."
        )


def _job_name(job: tuple[str, ...], alternatives: list[list[str]]) -> str:
    """Return those of a job's arguments that are swept, as one text."""
    pairs = zip(job, alternatives, strict=True)
    return " ".join(argument for argument, choices in pairs if len(choices) > 1)


def _plan_jobs(
    command: str, names: list[str], configs: list[Config], runs_here: bool
) -> tuple[list[Record], list[str]]:
    """Check every job, and return the records of those that can run and a message for the others.

    A job is skipped if its choices do not go together, such as a method and a prior. Any other
    mistake stops the whole sweep.
    """
    records = []
    skipped = []
    for name, config in zip(names, configs, strict=True):
        try:
            record, _ = plan(command, config, Inputs.of(config["case"]), runs_here=runs_here)
            records.append(record)
        except PairingError as error:
            skipped.append(f"Skipped {name}: {error}")
        except InputError as error:
            raise InputError(f"{name}: {error}".removeprefix(": ")) from None
    if not records:
        raise InputError(skipped[0])
    return records, skipped


def sweep(command: str, arguments: list[str]) -> None:
    """Check, record and run a job for every combination of the arguments' values."""
    launcher_overrides = [
        argument for argument in arguments if argument.lstrip("+").startswith(_LAUNCHER_PREFIXES)
    ]
    arguments = [argument for argument in arguments if argument not in launcher_overrides]
    if command == "invert" and not any(argument.startswith("snapshots=") for argument in arguments):
        arguments.append(f"snapshots={_DEFAULT_SNAPSHOTS}")
    alternatives = [_expand_argument(argument) for argument in arguments]
    jobs = list(itertools.islice(itertools.product(*alternatives), _MAX_JOBS + 1))
    if not 0 < len(jobs) <= _MAX_JOBS:
        raise InputError(f"A multirun must have between 1 and {_MAX_JOBS} jobs.")

    runs_here = _launcher_is_local(launcher_overrides)
    configs = [load_config(command, list(job)) for job in jobs]
    folder, overwrite = output_folder(command, configs[0])
    names = [_job_name(job, alternatives) for job in jobs]
    records, skipped = _plan_jobs(command, names, configs, runs_here)
    for message in skipped:
        warnings.warn(message, GeoinvWarning, stacklevel=1)
    check_inputs_survive(folder, [path for record in records for path in record["inputs"]])

    sweep_record = {
        "command": "multirun",
        "directory": str(Path.cwd()),
        "inputs": {},
        "config": {
            "command": command,
            "jobs": len(records),
            "launcher": launcher_overrides,
            "skipped": skipped,
        },
    }
    with claim_folder(folder, overwrite=overwrite, resume=False):
        for number, record in enumerate(records, start=1):
            job_folder = run_folder(folder, number)
            job_folder.mkdir(parents=True, exist_ok=True)
            write_record(job_folder, record)
        write_record(folder, sweep_record)
        continue_sweep(folder, sweep_record, {})
