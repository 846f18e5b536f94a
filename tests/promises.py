"""What a release promises: its interface, and the files that it writes.

`python tests/promises.py` adds today's interface to `released/interface.txt`, and writes any
sample of today's format versions that is missing. Nothing there is ever changed or removed.
"""

import inspect
import warnings
from pathlib import Path

from pairings import METHODS, problem

import geoinv
from geoinv.cli import experiment
from geoinv.cli.config import _keys, load_config
from geoinv.cli.main import COMMANDS
from geoinv.core.shipped import shipped_folder
from geoinv.io import results
from geoinv.run import driver

FOLDER = Path(__file__).parent / "released"
SPACE = geoinv.Space({"x": (-2, 2), "count": {"low": 0, "high": 9, "integer": True}})
OBJECTIVE = geoinv.Objective(lambda v: (v[:, 0] - 0.5) ** 2 + (v[:, 1] - 3) ** 2, SPACE)
RUNS = {
    **{name: (geoinv.invert, method) for name, method in METHODS.items()},
    "dycors": (geoinv.calibrate, geoinv.DYCORS(runs=30)),
    "ego": (geoinv.calibrate, geoinv.EGO(runs=12, initial=10)),
}


def run(name, folder, **options):
    command, method = RUNS[name]
    case = problem("`gan`" if name == "dream" else "`ds`") if name in METHODS else OBJECTIVE
    return command(case, method, output=folder, **options)


def _arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" * (argument.kind == argument.POSITIONAL_OR_KEYWORD)
        yield f"{name}({argument.name}{position})"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}={argument.default!r})"


def interface():
    """One line for each name, argument, default, choice and key."""
    lines = set()
    for name in geoinv.__all__:
        value = getattr(geoinv, name)
        lines.add(name)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            lines.update(_arguments(name, value))
    groups = tuple(f"{path.name}." for path in shipped_folder("conf").iterdir() if path.is_dir())
    for command in COMMANDS:
        keys = _keys(load_config(command, []))
        lines.update(f"geoinv {command} {key}" for key in keys if not key.startswith(groups))
    lines.update(f"experiment.{key}" for key in experiment._KEYS)
    for path in shipped_folder("conf").glob("*/*.yaml"):
        group, choice = path.parent.name, f"{path.parent.name}={path.stem}"
        lines.add(choice)
        if group != "experiment":
            section = load_config("train" if group == "trainer" else "invert", [choice])[group]
            lines.update(f"{choice} {key}" for key in _keys(section))
    return lines


def _add_samples():
    for name in RUNS:
        folder = FOLDER / f"results_{results.FORMAT_VERSION}_{driver.FORMAT_VERSION}" / name
        if not folder.exists():
            run(name, folder, max_forward_runs=1 if name != "proksi" else 4)
            kept = ("*.safetensors", *["*.nc", "*.json"] * (name in ("smc", "dycors")))
            for path in list(folder.iterdir()):
                if not any(map(path.match, kept)):
                    path.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", geoinv.GeoinvWarning)
    FOLDER.mkdir(exist_ok=True)
    record = FOLDER / "interface.txt"
    known = set(record.read_text().splitlines()) if record.exists() else set()
    record.write_text("\n".join(sorted(known | interface())) + "\n")
    _add_samples()
