"""What a release promises: its interface, and the files that it writes.

`python tests/promises.py` adds today's interface to `released/interface.txt`, and writes any
sample of today's format versions that is missing. Nothing there is ever changed or removed.
"""

import inspect
import warnings

from stored_samples import FOLDER, add_missing_samples

import geoinv
from geoinv.cli import experiment
from geoinv.cli.config import _keys, load_config
from geoinv.cli.main import COMMANDS
from geoinv.core.shipped import shipped_folder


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


if __name__ == "__main__":
    warnings.simplefilter("ignore", geoinv.GeoinvWarning)
    FOLDER.mkdir(exist_ok=True)
    record = FOLDER / "interface.txt"
    known = set(record.read_text().splitlines()) if record.exists() else set()
    record.write_text("\n".join(sorted(known | interface())) + "\n")
    add_missing_samples()
