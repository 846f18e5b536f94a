"""What a release promises: its interface, and the files that it writes.

`python tests/promises.py` adds what is new in today's interface to `later_interface.txt`, and
writes any sample of today's format versions that `released/` lacks. Nothing in either is ever
changed or removed.
"""

import inspect
import re
import warnings

from stored_samples import FOLDER, add_missing_samples

import geoinv
from geoinv.case.config import _dotted_keys, load_config
from geoinv.case.loading import Case
from geoinv.case.schema.experiment import ExperimentKeys
from geoinv.cli.main import COMMANDS
from geoinv.core.shipped import shipped_folder

LATER = FOLDER.with_name("later_interface.txt")
_PRIORS = (
    "DirectSampling",
    "GAN",
    "Filtersim",
    "Gaussian",
    "SequentialGaussian",
    "MultiscaleGaussian",
    "FilledFacies",
)
# What the manual mentions of each class.
MEMBERS = dict.fromkeys(_PRIORS, "sample") | {
    "CaptureZone": "travel_times",
    "DirectSampling": "sample sample_given_pyramid resimulate",
    "FlowSolver": "steady steady_flows transient",
    "GaussianProcess": "predict",
    "Heads": "jacobian flow_field",
    "ImportedFlow": "jacobian flow_field",
    "Term": "flow coefficients uses_conductivity holds_heads",
    "Modflow6Simulation": "grid active keeping_anisotropy",
    "NaturalState": "solve",
    "Observations": "from_table",
    "Posterior": "dataset summary scores to_arviz figure figures data_worth",
    "ProxySearch": "ask tell",
    "Search": "ask tell best done save load",
    "Study": "dataset summary scores",
    "Validation": "dataset summary scores",
    "Transport": "concentrations",
    "TreedGP": "predict",
}


def _arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        position = f" at {place}" * (argument.kind == argument.POSITIONAL_OR_KEYWORD)
        yield f"{name}({argument.name}{position})"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}={argument.default!r})"


def _members(name, owner, members):
    """A member that is gone gives no line, and so is missed from the record."""
    for member in members.split():
        value = getattr(owner, member, None)
        if inspect.isroutine(value):
            yield from _arguments(f"{name}.{member}", value)
        assigned = re.search(rf"self\.{member}\b[^\n(]* = ", inspect.getsource(owner))
        if value is not None or assigned or member in inspect.get_annotations(owner):
            yield f"{name}.{member}"


def recorded():
    """The interface of the first releases, and all that has been added since."""
    files = FOLDER / "interface.txt", LATER
    return {line for file in files for line in file.read_text().splitlines()}


def interface():
    """One line for each name, method, attribute, argument, default, choice and key."""
    lines = set()
    for name in geoinv.__all__:
        value = getattr(geoinv, name)
        lines.add(name)
        if not (inspect.isclass(value) and issubclass(value, Exception)):
            lines.update(_arguments(name, value))
    for name, members in MEMBERS.items():
        lines.update(_members(name, getattr(geoinv, name), members))
    lines.update(_members("load_case()", Case, "problem objective method seed"))
    groups = tuple(f"{path.name}." for path in shipped_folder("conf").iterdir() if path.is_dir())
    for command in COMMANDS:
        keys = _dotted_keys(load_config(command, []))
        lines.update(f"geoinv {command} {key}" for key in keys if not key.startswith(groups))
    lines.update(f"experiment.{key}" for key in ExperimentKeys.model_fields)
    for path in shipped_folder("conf").glob("*/*.yaml"):
        group, choice = path.parent.name, f"{path.parent.name}={path.stem}"
        lines.add(choice)
        if group != "experiment":
            section = load_config("train" if group == "trainer" else "invert", [choice])[group]
            lines.update(f"{choice} {key}" for key in _dotted_keys(section))
    return lines


if __name__ == "__main__":
    warnings.simplefilter("ignore", geoinv.GeoinvWarning)
    later = set(LATER.read_text().splitlines()) | (interface() - recorded())
    LATER.write_text("\n".join(sorted(later)) + "\n")
    add_missing_samples()
