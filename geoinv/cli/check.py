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
    method, experiment = build_method(settings.method), Experiment.of(settings, inputs, device)
    try:
        problem = build_problem(settings, experiment)
    finally:  # How a table was read may be just what explains a mistake.
        print(*inputs.account, sep="\n", end="\n" * bool(inputs.account), flush=True)
    check_inversion(
        problem, method, settings.max_minutes, settings.max_forward_runs, settings.snapshots
    )
    return inspection(settings, experiment, problem, method)
