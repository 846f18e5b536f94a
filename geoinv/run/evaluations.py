"""From the runs of a calibration or an emulation to its dataset, its scores and its verdict.

A `Search` holds the runs so far as its `trials`. Their parameters are stored as `units`: points in
the unit cube, which the search's `space` turns into parameter values. `trials.ran` is true for the
runs that did not fail, and `trials.best` is the index of the best. A verdict is a list of findings,
each a grade (`good`, `fair` or `poor`) and a sentence.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from geoinv.analysis.assessment import GOOD_MISFIT
from geoinv.calibration.candidates import Surface
from geoinv.calibration.emulation import MOST_SEPARATE_OUTPUTS
from geoinv.calibration.search import Search
from geoinv.core.exceptions import RunError
from geoinv.io.results.netcdf import result_dataset
from geoinv.roles.objective import Objective
from geoinv.roles.problem import run_model
from geoinv.roles.space import Space
from geoinv.surrogates.gp import GaussianProcess
from geoinv.surrogates.process import Prediction
from geoinv.surrogates.sensitivity import sensitivity
from geoinv.surrogates.treed_gp import TreedGP

_EMULATOR_DRAWS = 32  # Random functions from the emulator, which give the Sobol indices a spread.
# An emulator's skill is the share of the variance that it explains in runs that were left out.
_GOOD_SKILL = 0.9
_FAIR_SKILL = 0.6
_STDS_FOR_90_PERCENT = 1.645  # The half-width of a Gaussian's 90% interval.
_MAX_NAMED_PARAMETERS = 8  # In a warning.


@dataclass(frozen=True)
class Findings:
    """What a calibration or an emulation concludes from its runs.

    Attributes:
        scores: numbers by name, for the summary.
        verdict: each finding's grade and sentence.
        variables: further arrays to store, by name, each as its dimensions and a tensor.
        emulator: the `ParameterEmulator` of an emulation.
    """

    scores: dict[str, float]
    verdict: list[tuple[str, str]]
    variables: dict[str, tuple[tuple[str, ...], Tensor]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    emulator: Any = None


@dataclass(frozen=True)
class ParameterEmulator:
    """An emulator that takes parameter values `(point, parameter)` and gives `(point, output)`."""

    space: Space
    fitted: GaussianProcess | TreedGP

    def _features(self, values: Any) -> Tensor:
        """Turn parameter values into the scaled inputs that the emulator was fitted on."""
        return self.space.features(self.space.units(values, self.fitted.device))

    def predict(self, values: Any) -> Prediction:
        """Return the emulator's prediction, with its uncertainty, at these parameter values."""
        return self.fitted.predict(self._features(values))

    def draws(self, count: int, seed: int = 0) -> Any:
        """Return a function that evaluates `count` random functions drawn from the emulator."""
        functions = self.fitted.draws(count, seed)
        return lambda values: functions(self._features(values))


def evaluations_dataset(
    objective: Objective,
    search: Search,
    failure_reasons: np.ndarray,
    extra_variables: dict[str, Any],
) -> xr.Dataset:
    """Return what `evaluations.nc` holds: every run's parameters, outputs, cost and rank.

    Args:
        failure_reasons: `(run,)`, empty for a run that succeeded.
        extra_variables: by name, each as its dimensions and a tensor.
    """
    trials = search.trials
    space = search.space
    data = objective.observations
    # A model gives its outputs first, and then the values of any constraints.
    column_counts = [trials.outputs.shape[1], objective.constraints]
    outputs, constraints = search.state["outputs"].split(column_counts, 1)
    tensors: dict[str, Any] = {
        "parameters": (("run", "parameter"), space.values(trials.units)),
        "cost": (("run",), trials.costs),
        "rank": (("run",), trials.order.argsort() + 1),
    }
    if data is None:
        tensors["outputs"] = ("run", "model_output"), outputs
    else:
        tensors["predicted"] = ("run", "observation"), outputs
    if objective.constraints:
        tensors["constraints"] = ("run", "constraint"), constraints
    tensors |= extra_variables

    variables: dict[str, Any] = {
        name: (dimensions, values.cpu().numpy()) for name, (dimensions, values) in tensors.items()
    }
    variables |= {"parameter": ("parameter", space.names), "failure": ("run", failure_reasons)}
    if data is not None:
        variables |= {"observed": ("observation", data.value), "std": ("observation", data.std)}
    if objective.truth is not None:
        true_values = [float(value) for value in objective.truth]
        variables["true_parameters"] = "parameter", np.array(true_values)
    model = objective.declared_model
    variables |= model.describe(space.values(trials.units[trials.best]))
    return result_dataset(variables, model.grid, data)


def _cost_of_truth(objective: Objective, search: Search, best_units: Tensor) -> float | None:
    """Return the cost of a synthetic case's truth, or None if no truth is known.

    `best_units` gives only the dtype and the device.
    """
    model = objective.declared_model
    if objective.truth is not None:
        true_values = best_units.new_tensor([[float(value) for value in objective.truth]])
        return float(search.cost_of(run_model(model, true_values).values)[0])
    true_predictions = model.true_predictions
    if true_predictions is not None:
        return float(search.cost_of(true_predictions.to(best_units))[0])
    return None


def _bound_warnings(space: Space, best_units: Tensor) -> list[str]:
    """Return a warning if the best run has any parameter within 0.1% of an end of its range."""
    on_bound = (best_units - 0.5).abs() > 0.499
    names = [name for name, is_on_bound in zip(space.names, on_bound, strict=True) if is_on_bound]
    if not names:
        return []
    listed = ", ".join(names[:_MAX_NAMED_PARAMETERS])
    if len(names) > _MAX_NAMED_PARAMETERS:
        listed += ", …"
    return [f"The best run lies on a bound of {listed}."]


def calibration_findings(objective: Objective, search: Search, seed: int) -> Findings:
    """Score and grade the best run, and find how much each parameter matters around it.

    `seed` is unused; it is there so that this can be called like `emulation_findings`.
    """
    trials = search.trials
    data = objective.observations
    _, best_cost = search.best
    best_units = trials.units[trials.best]
    best_outputs = search.state["outputs"][trials.best]
    scores = {"cost": best_cost, "first_cost": float(trials.costs[trials.ran][0])}
    if data is None:
        grade = "good"
        text = f"The best of {len(trials)} runs has a cost of {best_cost:.6g}."
    else:
        predicted = best_outputs[: len(data)]
        misfit = float(data.error_model(predicted.device).misfit(predicted[None]))
        scores["misfit"] = misfit
        grade = "good" if misfit <= GOOD_MISFIT else "poor"
        text = (
            f"The best of {len(trials)} runs misses the data by {misfit:,.1f} times their error. "
            "It is one model: others may fit as well, so it is no measure of uncertainty."
        )
    description = objective.declared_model.in_words(search.space.values(best_units), best_outputs)
    verdict = [(grade, sentence) for sentence in (*description, text)]

    truth_cost = _cost_of_truth(objective, search, best_units)
    if truth_cost is not None:
        scores["truth_cost"] = truth_cost
    if objective.constraints:
        scores["violation"] = float(trials.violations[trials.best])
        if scores["violation"]:
            verdict = [("poor", "No run meets the constraints; the best violates them least.")]
    variables: dict[str, Any] = {}
    if trials.ran.sum() > len(search.space):  # A surrogate needs more runs than parameters.
        surrogate = Surface(trials, None, residuals=True)
        variables["local_effect"] = ("parameter",), surrogate.local_effects()
    return Findings(scores, verdict, variables, _bound_warnings(search.space, best_units))


def _fit_emulator(search: Search, targets: Tensor, seed: int) -> ParameterEmulator:
    """Fit the kind of emulator that the method names to the successful runs' `(run, output)`."""
    method: Any = search.method
    features = search.trials.features[search.trials.ran]
    options = {"kernel": method.kernel, "device": search.device}
    if method.emulator == "treed":
        return ParameterEmulator(search.space, TreedGP(features, targets, seed=seed, **options))
    shared = targets.shape[1] > MOST_SEPARATE_OUTPUTS
    process = GaussianProcess(features, targets, shared=shared, **options)
    return ParameterEmulator(search.space, process)


def _skill_grade(skill: float) -> str:
    """Grade an emulator by the share of the variance that it explains in runs left out."""
    if skill > _GOOD_SKILL:
        return "good"
    return "fair" if skill > _FAIR_SKILL else "poor"


def emulation_findings(objective: Objective, search: Search, seed: int) -> Findings:
    """Fit an emulator, check it by leaving out each run in turn, and find its Sobol indices."""
    method: Any = search.method
    trials = search.trials
    space = search.space
    if trials.ran.sum() < 4:
        raise RunError("Fewer than four runs have succeeded, too few for an emulator.")
    targets = search.state["outputs"] if method.target == "predictions" else method.targets(trials)
    successful_targets = targets[trials.ran]
    emulator = _fit_emulator(search, successful_targets, seed)

    left_out_mean, left_out_std = emulator.fitted.leave_one_out()
    residuals = left_out_mean - successful_targets
    variances = successful_targets.var(0)
    total_variance = variances.sum().clamp_min(1e-300)
    skill = 1 - float(residuals.square().mean(0).sum() / total_variance)
    coverage = float((residuals.abs() <= _STDS_FOR_90_PERCENT * left_out_std).double().mean())

    sobol = sensitivity(
        emulator.draws(_EMULATOR_DRAWS, seed),
        space,
        samples=4096 if targets.shape[1] < 9 else 512,
        seed=seed,
    )
    # One index for each parameter: outputs count by their variances, and draws are averaged.
    variance_shares = variances / total_variance
    first_order = (sobol.first_order @ variance_shares).mean(0).tolist()
    total = (sobol.total @ variance_shares).mean(0).tolist()
    scores = {"skill": skill, "coverage": coverage}
    for name, first_order_index, total_index in zip(space.names, first_order, total, strict=True):
        scores[f"first_order_{name}"] = first_order_index
        scores[f"total_{name}"] = total_index
    text = (
        f"Left out one at a time, runs are predicted with {max(skill, 0):.0%} of their variance "
        f"explained, and {coverage:.0%} lie in the 90% band. {space.names[np.argmax(total)]} "
        f"matters most, with a total index of {max(total):.2f}."
    )

    all_nan = torch.full_like(targets, torch.nan)  # Failed runs stay NaN.
    variables: dict[str, Any] = {
        "target": (("run", "output"), targets),
        "left_out_mean": (("run", "output"), all_nan.index_put((trials.ran,), left_out_mean)),
        "left_out_std": (("run", "output"), all_nan.index_put((trials.ran,), left_out_std)),
        "first_order": (("draw", "parameter", "output"), sobol.first_order),
        "total": (("draw", "parameter", "output"), sobol.total),
        "levels": (("parameter", "level"), sobol.levels),
        "effects": (("draw", "parameter", "level", "output"), sobol.effects),
    }
    return Findings(scores, [(_skill_grade(skill), text)], variables, emulator=emulator)
