"""`geoinv check`: is the case sound, what does it look like, and how long will it take?"""

import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.methods import build_method
from geoinv.case.builders.problems import build_problem
from geoinv.case.check.summary import inspection
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Invert
from geoinv.cli import Work
from geoinv.run.inversion import check_inversion


def prepare_check(settings: Invert, inputs: Inputs, device: torch.device) -> Work:
    """Build and check the case's inversion without running it, and print how its tables were read.

    Returns the rest of the command: a function that describes the case, runs one model, and draws
    the site into the output folder.
    """
    method = build_method(settings.method)
    experiment = Experiment.of(settings, inputs, device)
    try:
        problem = build_problem(settings, experiment)
    finally:  # How a table was read may be just what explains a mistake.
        print(*inputs.account, sep="\n", end="\n" if inputs.account else "", flush=True)
    check_inversion(
        problem, method, settings.max_minutes, settings.max_forward_runs, settings.snapshots
    )
    return inspection(settings, experiment, problem, method)
