"""The files that each command may write into its output folder.

They are declared in advance, so that a clash with a user's file shows before any long work. Only a
declared file is recorded as geoinv's, and so cleared by `overwrite`.
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from geoinv.io.results.state import CHECKPOINT

RECORD_FILE = "run.json"  # How a command was started, so that it can be resumed.
DRAWN_FILE = "drawn.safetensors"  # Inputs that were drawn at random, such as a synthetic truth.
SUMMARY_FILE = "summary.json"  # The scores, the verdict and the settings.
FINISHED_FILE = "finished"  # An empty file that marks a job of a multirun as done.
LAUNCHER_FILE = ".hydra/multirun.yaml"  # Hydra writes it whenever it launches a multirun's jobs.
RUNS_FOLDER = "runs"  # Has a numbered folder for each run of a multirun, ranking or validation.


@dataclass(frozen=True)
class Outputs:
    """Files in an output folder, named relative to it with forward slashes.

    Attributes:
        names: of single files.
        patterns: globs, for files that are numbered.
        failed_runs: globs for the files that are kept of a program's failed runs. Each such run
            gets a new folder, so these never clash.
        each_run: what each folder under `runs/` gets, if there are any.
    """

    names: tuple[str, ...] = ()
    patterns: tuple[str, ...] = ()
    failed_runs: tuple[str, ...] = ()
    each_run: "Outputs | None" = None

    def __or__(self, other: "Outputs") -> "Outputs":
        return Outputs(
            tuple(dict.fromkeys(self.names + other.names)),
            tuple(dict.fromkeys(self.patterns + other.patterns)),
            tuple(dict.fromkeys(self.failed_runs + other.failed_runs)),
            self.each_run or other.each_run,
        )

    def taken_in(self, folder: Path) -> list[str]:
        """Return those of the `names` and `patterns` under which the folder holds anything."""
        taken = [name for name in self.names if os.path.lexists(folder / name)]
        return taken + _matches(folder, self.patterns)

    def failures_in(self, folder: Path) -> list[str]:
        """Return the names of the files that lie in the folders of failed runs."""
        return [name for name in _matches(folder, self.failed_runs) if (folder / name).is_file()]


def _matches(folder: Path, patterns: tuple[str, ...]) -> list[str]:
    paths = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
    return [path.relative_to(folder).as_posix() for path in paths]


def _simulations(parent: str = "") -> Outputs:
    """Return what the programs leave that work in `<parent>simulations`, alone or in a `Stack`."""
    workspaces = [f"{parent}simulations/[0-9]*", f"{parent}simulations/[0-9]*/[0-9]*"]
    return Outputs(
        patterns=tuple(f"{w}/{name}" for w in workspaces for name in ("ledger", "ledger-journal")),
        failed_runs=tuple(f"{w}/failed/{'[0-9a-f]' * 12}-*/**/*" for w in workspaces),
    )


_REPORT = Outputs((SUMMARY_FILE, "report.html"))
_INVERSION = Outputs(("posterior.nc", CHECKPOINT)) | _REPORT | _simulations()
_STUDY = Outputs(("evaluations.nc", CHECKPOINT)) | _REPORT | _simulations()

OUTPUTS = {
    "simulate": Outputs(("realizations.nc", "report.html", CHECKPOINT)),
    "forward": Outputs(("predictions.nc", CHECKPOINT)) | _simulations(),
    "invert": _INVERSION,
    "validate": Outputs(("validation.nc",), each_run=_INVERSION)
    | _REPORT
    | _simulations(f"{RUNS_FOLDER}/[0-9]*/uniform/"),
    "calibrate": _STUDY,
    "emulate": _STUDY,
    "rank": Outputs(("posterior.nc",), each_run=_INVERSION) | _REPORT,
    "compare": _REPORT,
    "train": Outputs(
        ("generator.safetensors", "generator.json", "history.json", "report.html", CHECKPOINT),
        (f"samples/step_{'[0-9]' * 7}.png",),
    ),
    "check": Outputs(("layout.png", "drawdown.png"))
    | _simulations()
    | _simulations("untouched/")
    | _simulations("original/")
    | _simulations("rewritten/")
    | _simulations("compared/"),
    "export": Outputs(),  # Its files depend on the format and the model, and are known once made.
}
"""By the name of a command, what it and its Python function write."""

RECORDS = Outputs((RECORD_FILE, DRAWN_FILE))
"""What a command adds to the files of its Python function."""

FINISHED = Outputs((FINISHED_FILE,))
"""What a multirun adds to the files of each job."""


def multirun_outputs(command: str, *, with_jobs: bool) -> Outputs:
    """Return what a multirun of the command writes; without its jobs, only what is beside them."""
    outputs = Outputs((RECORD_FILE, LAUNCHER_FILE))
    if command == "invert":
        outputs |= OUTPUTS["compare"]
    job = OUTPUTS[command] | RECORDS | FINISHED
    return replace(outputs, each_run=job if with_jobs else Outputs())


def run_folders_in(folder: Path) -> list[Path]:
    """Return the numbered folders under `runs/`."""
    paths = sorted(folder.glob(f"{RUNS_FOLDER}/*"))
    return [path for path in paths if path.name.isdecimal()]
