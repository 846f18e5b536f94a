"""Compare the built-in flow solver with MODFLOW 6 on a user's model, for `geoinv check`.

A MODFLOW model can be run by MODFLOW itself (`forward=modflow6`), or by geoinv's solver
(`forward=flow`), which has derivatives but does not support every model. Whichever the case uses,
both are run on the same member of the prior, to tell the user how well they agree and how fast
they are.
"""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.rows import build_on_rows
from geoinv.case.schema.commands import Invert
from geoinv.case.schema.reading import read_choice
from geoinv.core.exceptions import InputError
from geoinv.core.protocols import Predictions
from geoinv.data.observations import Observations
from geoinv.roles.model import declared_model
from geoinv.roles.parameters import Parameters
from geoinv.roles.problem import Problem, run_model
from geoinv.run.folder import workspaces
from geoinv.run.trial import prior_members
from geoinv.simulators.external.model import find_program

# The built-in solver is timed on a batch of this many members, if one takes less than so long.
_BATCH_SIZE = 16
_MAX_SECONDS_FOR_BATCH = 3.0
# The solvers agree on a head if they differ by no more than this, in m.
_HEAD_TOLERANCE = 1e-3
# They agree on a flow within this fraction of the largest flow in its time series.
_FLOW_TOLERANCE = 1e-3
# They also agree on any reading within this fraction of its standard deviation.
_STD_TOLERANCE = 0.1


def _timed_run(
    model: Any, fields: Tensor, parameters: Parameters, count: int
) -> tuple[Predictions, float]:
    """Run the first `count` members, and return their predictions and the seconds per member."""
    start = time.perf_counter()
    first_parameters = {name: values[:count] for name, values in parameters.items()}
    result = run_model(model, fields[:count], first_parameters)
    return result, (time.perf_counter() - start) / count


def _time_built_in_solver(
    model: Any, fields: Tensor, parameters: Parameters
) -> tuple[float, Predictions | None]:
    """Time a solver that has already run once, and so has compiled its kernels.

    Returns:
        The seconds per member, and the predictions of a whole batch if the solver was quick enough
        to run one. Batches are faster per member.
    """
    _, seconds = _timed_run(model, fields, parameters, 1)
    if seconds >= _MAX_SECONDS_FOR_BATCH:
        return seconds, None
    _timed_run(model, fields, parameters, _BATCH_SIZE)  # The first batch may compile more kernels.
    batch, seconds = _timed_run(model, fields, parameters, _BATCH_SIZE)
    return seconds, batch


def compare_predictions(
    data: Observations, compared: np.ndarray, modflow: np.ndarray
) -> tuple[str, int | None]:
    """Compare some predictions `(observation,)` with those that MODFLOW gave.

    Returns:
        The largest differences in words, and the worst row if it is beyond its tolerance.
    """
    differences = np.abs(compared - modflow)
    is_flow = np.equal(data.quantity, "flow")
    flow_scales = np.ones(len(data))
    for rows in data.series():
        if is_flow[rows[0]]:
            flow_scales[rows] = max(np.abs(modflow[rows]).max(), data.std[rows].min())

    phrases = []
    if not is_flow.all():
        phrases.append(f"{differences[~is_flow].max():.1e} m in heads")
    if is_flow.any():
        phrases.append(f"{100 * (differences / flow_scales)[is_flow].max():.2g}% in flows")
    tolerances = np.maximum(
        np.where(is_flow, _FLOW_TOLERANCE * flow_scales, _HEAD_TOLERANCE), _STD_TOLERANCE * data.std
    )
    worst_row = int((differences / tolerances).argmax())
    is_too_large = differences[worst_row] > tolerances[worst_row]
    return " and ".join(phrases), worst_row if is_too_large else None


def compare_solvers(
    settings: Invert, experiment: Experiment, problem: Problem, folder: Path
) -> list[str]:
    """Run both solvers, with MODFLOW's files under `folder`, and return the lines to print.

    There are none unless the case's forward model is one of the two.
    """
    problem = problem.declared
    if settings.forward.name not in ("flow", "modflow6"):
        return []
    uses_built_in = settings.forward.name == "flow"
    if uses_built_in and not find_program("mf6", Path.cwd()):
        return ["MODFLOW 6 (mf6) is not on the PATH, so forward=flow was not compared with it."]
    data = problem.observations
    other_section = read_choice("forward", {"name": "modflow6" if uses_built_in else "flow"})
    refusal = "MODFLOW could not be compared" if uses_built_in else "forward=flow would not do"

    # Building the case itself has already given any warnings.
    with warnings.catch_warnings(action="ignore"):
        try:
            other_model = declared_model(
                build_on_rows(settings, experiment, data, other_section)[0]
            )
        except InputError as error:
            return [f"{refusal}: {str(error).removesuffix(' Use forward=modflow6.')}"]
        built_in = problem.forward if uses_built_in else other_model
        modflow = other_model if uses_built_in else problem.forward
        fields, parameters = prior_members(problem, _BATCH_SIZE, settings.seed)
        with workspaces(folder / "compared", [modflow]):
            modflow_result, modflow_seconds = _timed_run(modflow, fields, parameters, 1)
        built_in_result, _ = _timed_run(built_in, fields, parameters, 1)
        for solver, result in (("forward=flow", built_in_result), ("MODFLOW", modflow_result)):
            if result.failures:
                return [f"{refusal}: a run of {solver} failed because {result.failures[0]}."]
        built_in_seconds, batch = _time_built_in_solver(built_in, fields, parameters)

    difference, worst_row = compare_predictions(
        data, built_in_result.values[0].cpu().numpy(), modflow_result.values[0].cpu().numpy()
    )
    if worst_row is not None:
        return [
            f"Warning: forward=flow and MODFLOW differ by up to {difference}, most at "
            f"{data.labels()[worst_row]}. Tighten the closure in the model's IMS file; if they "
            "still differ, use forward=modflow6."
        ]
    speed_up = float(f"{modflow_seconds / built_in_seconds:.2g}")
    speed = f"{speed_up:g} times as fast as one MODFLOW process"
    verdict = "agrees with MODFLOW" if uses_built_in else "would do, and has derivatives. It agrees"
    lines = [f"forward=flow {verdict} to {difference}, and is about {speed}."]
    if batch is not None and batch.failures:
        reason = next(iter(batch.failures.values()))
        lines.append(
            f"Warning: with forward=flow, {len(batch.failures)} of {_BATCH_SIZE} members failed "
            f"because {reason}."
        )
    return lines
