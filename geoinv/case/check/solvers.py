"""What `geoinv check` says of the built-in solver beside MODFLOW, on the same members."""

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

_BATCH, _QUICK_SECONDS = 16, 3.0
_HEADS, _FLOWS = 1e-3, 1e-3  # In metres, and as a share of a series' largest.
_SHARE_OF_AN_ERROR = 0.1


def _timed(
    model: Any, fields: Tensor, parameters: Parameters, count: int
) -> tuple[Predictions, float]:
    began = time.perf_counter()
    result = run_model(model, fields[:count], {n: own[:count] for n, own in parameters.items()})
    return result, (time.perf_counter() - began) / count


def _agreement(data: Observations, ours: np.ndarray, theirs: np.ndarray) -> tuple[str, int | None]:
    """In words; and the worst row, if it matters beside its error."""
    gaps, is_flow, scales = (
        np.abs(ours - theirs),
        np.equal(data.quantity, "flow"),
        np.ones(len(data)),
    )
    for rows in (rows for rows in data.series() if is_flow[rows[0]]):
        scales[rows] = max(np.abs(theirs[rows]).max(), data.std[rows].min())
    words = [f"{gaps[~is_flow].max():.1e} m in heads"] if not is_flow.all() else []
    words += [f"{100 * (gaps / scales)[is_flow].max():.2g}% in flows"] if is_flow.any() else []
    limits = np.maximum(np.where(is_flow, _FLOWS * scales, _HEADS), _SHARE_OF_AN_ERROR * data.std)
    worst = int((gaps / limits).argmax())
    return " and ".join(words), worst if gaps[worst] > limits[worst] else None


def against_the_other(
    settings: Invert, experiment: Experiment, problem: Problem, folder: Path
) -> list[str]:
    """Nothing unless the forward model is one of the two."""
    problem, name = problem.declared, settings.forward.name
    if name not in ("flow", "modflow6"):
        return []
    if (built_in := name == "flow") and not find_program("mf6", Path.cwd()):
        return ["MODFLOW 6 (mf6) is not on the PATH, so forward=flow was not compared with it."]
    data, section = (
        problem.observations,
        read_choice("forward", {"name": "modflow6" if built_in else "flow"}),
    )
    cannot = "MODFLOW could not be compared" if built_in else "forward=flow would not do"
    with warnings.catch_warnings(action="ignore"):  # The case itself has given them.
        try:
            other = declared_model(build_on_rows(settings, experiment, data, section)[0])
        except InputError as error:
            return [f"{cannot}: {str(error).removesuffix(' Use forward=modflow6.')}"]
        flow, modflow = (problem.forward, other) if built_in else (other, problem.forward)
        members = prior_members(problem, _BATCH, settings.seed)
        with workspaces(folder / "compared", [modflow]):
            theirs, slow = _timed(modflow, *members, 1)
        ours, fast = _timed(flow, *members, 1)
        for owner, result in (("forward=flow", ours), ("MODFLOW", theirs)):
            if result.failures:
                return [f"{cannot}: a run of {owner} failed because {result.failures[0]}."]
        # The first call may have compiled kernels, and batches are faster.
        count = _BATCH if (fast := _timed(flow, *members, 1)[1]) < _QUICK_SECONDS else 1
        if count > 1:
            _timed(flow, *members, count)
            batch, fast = _timed(flow, *members, count)
            ours = Predictions(ours.values, batch.failures)
    words, worst = _agreement(data, *(own.values[0].cpu().numpy() for own in (ours, theirs)))
    if worst is not None:
        return [
            f"Warning: forward=flow and MODFLOW differ by up to {words}, most at "
            f"{data.labels()[worst]}. Tighten the closure in the model's IMS file; if they still "
            "differ, use forward=modflow6."
        ]
    speed = f"{float(f'{slow / fast:.2g}'):g} times as fast as one MODFLOW process"
    verdict = "agrees with MODFLOW" if built_in else "would do, and has derivatives. It agrees"
    lines = [f"forward=flow {verdict} to {words}, and is about {speed}."]
    if ours.failures:
        reason = next(iter(ours.failures.values()))
        lines.append(
            f"Warning: with forward=flow, {len(ours.failures)} of {count} members failed "
            f"because {reason}."
        )
    return lines
