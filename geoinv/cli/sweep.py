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
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException

from geoinv.case.config import Config, UnknownKeyError, is_path, load_config, split_paths
from geoinv.case.inputs import Inputs
from geoinv.case.overrides import parsed_by_hydra, split_outside_brackets
from geoinv.case.schema.published import GROUPS
from geoinv.cli.launch import check_inputs_survive, output_folder, plan, resume_run
from geoinv.cli.records import Record, write_record
from geoinv.core.exceptions import GeoinvWarning, InputError, PairingError, RunError
from geoinv.core.memory import is_out_of_memory, out_of_memory_message, planning_for_another_machine
from geoinv.core.shipped import shipped_folder
from geoinv.run.folder import claim_folder, run_folder
from geoinv.run.outputs import FINISHED, FINISHED_FILE, RECORDS, SUMMARY_FILE, multirun_outputs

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
    if is_path(key, value):
        return [f"{key}={path}" for path in split_paths(value)]
    alternatives = []
    for item in split_outside_brackets(value):
        override = parsed_by_hydra(item)
        if not (override and override.is_sweep_override()):
            alternatives.append(item.strip())
            continue
        try:
            # One more than is allowed is enough to refuse a huge range.
            alternatives += itertools.islice(override.sweep_string_iterator(), _MAX_JOBS + 1)
        except HydraException as error:
            reason = " ".join(str(error).split("See https")[0].split())
            raise InputError(
                f"{argument} cannot be swept: {reason} List values as A,B,C."
            ) from None
    return [f"{key}={alternative}" for alternative in alternatives]


def _run_job(config: Any) -> None:
    """Run one recorded job. Hydra's launcher calls this, here or on another machine.

    A job's error is printed and not raised, so that the other jobs still run.
    """
    folder = run_folder(Path(config.folder), config.job)
    print(f"Job {config.job}: {folder}", flush=True)
    try:
        is_finished = resume_run(folder, dict(config.changes))
        if is_finished:
            with claim_folder(folder, FINISHED, overwrite=False, resume=True):
                (folder / FINISHED_FILE).touch()
    except (InputError, RunError) as error:
        print(f"geoinv: error: job {config.job}: {error}", file=sys.stderr)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        print(f"geoinv: error: job {config.job}: {out_of_memory_message()}", file=sys.stderr)


def _launch_with_hydra(folder: Path, overrides: list[str]) -> None:
    """Have Hydra call `_run_job` for each job number that the overrides list."""
    saved_environment = os.environ.copy()
    # Hydra's grammar cannot hold every path, so the folder goes through the environment.
    os.environ["GEOINV_SWEEP"] = str(folder)
    try:
        # `hydra.main` would do the same, but its parser of arguments fails on Python 3.14.
        with hydra.initialize_config_dir(str(shipped_folder("conf")), "sweep", version_base="1.3"):
            launcher: Any = GlobalHydra.instance().hydra
            launcher.multirun("sweep", _run_job, [*overrides, "hydra.mode=MULTIRUN"])
    finally:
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
    outputs = multirun_outputs(settings["command"], with_jobs=False)  # A job claims its folder.
    with claim_folder(folder, outputs, overwrite=False, resume=True):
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


def _key_of(argument: str) -> str:
    return argument.partition("=")[0]


def _load_jobs(command: str, jobs: list[tuple[str, ...]]) -> dict[tuple[str, ...], Config]:
    """Return the settings of the jobs, by their arguments.

    A key of a prior, a forward model or a method goes only to the jobs whose choice has it, and
    jobs that are then the same run once. A key that no job has is a mistake.
    """
    configs = {}
    refusals = {}
    for job in jobs:
        while job not in configs:
            try:
                configs[job] = load_config(command, list(job))
            except UnknownKeyError as error:
                remaining = tuple(argument for argument in job if _key_of(argument) != error.key)
                if error.key.partition(".")[0] not in GROUPS or remaining == job:
                    raise
                refusals[error.key] = error
                job = remaining
    used_keys = {_key_of(argument) for job in configs for argument in job}
    for key, refusal in refusals.items():
        if key not in used_keys:
            raise refusal
    return configs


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
    configs_by_job = _load_jobs(command, jobs)
    configs = list(configs_by_job.values())
    outputs = multirun_outputs(command, with_jobs=True)
    folder, overwrite = output_folder(command, configs[0], outputs)
    swept = {argument for choices in alternatives if len(choices) > 1 for argument in choices}
    names = [" ".join(filter(swept.__contains__, job)) for job in configs_by_job]
    with nullcontext() if runs_here else planning_for_another_machine():
        records, skipped = _plan_jobs(command, names, configs, runs_here)
    for message in skipped:
        warnings.warn(message, GeoinvWarning, stacklevel=1)
    check_inputs_survive(folder, outputs, [path for record in records for path in record["inputs"]])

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
    with claim_folder(folder, outputs, overwrite=overwrite, resume=False):
        for number, record in enumerate(records, start=1):
            job_folder = run_folder(folder, number)
            with claim_folder(job_folder, RECORDS, overwrite=False, resume=False):
                write_record(job_folder, record)
        write_record(folder, sweep_record)
        continue_sweep(folder, sweep_record, {})
