"""From a finished search to its dataset, scores and verdict."""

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

_DRAWS, _GOOD_SKILL, _FAIR_SKILL = 32, 0.9, 0.6


@dataclass(frozen=True)
class Findings:
    """`verdict` holds grades and sentences, and `variables` dimensions and tensors by name."""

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
        return self.space.features(self.space.units(values, self.fitted.device))

    def predict(self, values: Any) -> Prediction:
        return self.fitted.predict(self._features(values))

    def draws(self, count: int, seed: int = 0) -> Any:
        functions = self.fitted.draws(count, seed)
        return lambda values: functions(self._features(values))


def evaluations(
    objective: Objective, search: Search, reasons: np.ndarray, more: dict[str, Any]
) -> xr.Dataset:
    trials, space, data = search.trials, search.space, objective.observations
    own, constraints = search.state["outputs"].split(
        [trials.outputs.shape[1], objective.constraints], 1
    )
    arrays = {
        "parameters": (("run", "parameter"), space.values(trials.units)),
        "cost": (("run",), trials.costs),
        "rank": (("run",), trials.order.argsort() + 1),
        "outputs" if data is None else "predicted": (
            ("run", "observation" if data else "model_output"),
            own,
        ),
        **({"constraints": (("run", "constraint"), constraints)} if objective.constraints else {}),
        **more,
    }
    variables: dict[str, Any] = {n: (axes, v.cpu().numpy()) for n, (axes, v) in arrays.items()}
    variables |= {"parameter": ("parameter", space.names), "failure": ("run", reasons)}
    if data is not None:
        variables |= {"observed": ("observation", data.value), "std": ("observation", data.std)}
    if objective.truth is not None:
        variables["true_parameters"] = "parameter", np.array([*map(float, objective.truth)])
    model = objective.declared_model
    variables |= model.describe(space.values(trials.units[trials.best]))
    return result_dataset(variables, model.grid, data)


def calibration_findings(objective: Objective, search: Search, seed: int) -> Findings:
    trials, data, notes = search.trials, objective.observations, []
    cost, units = search.best[1], trials.units[trials.best]
    scores = {"cost": cost, "first_cost": float(trials.costs[trials.ran][0])}
    verdict = [("good", f"The best of {len(trials)} runs has a cost of {cost:.6g}.")]
    if data is not None:
        best = search.state["outputs"][trials.best, : len(data)]
        scores["misfit"] = size = float(data.error_model(best.device).misfit(best[None]))
        text = (
            f"The best of {len(trials)} runs misses the data by {size:,.1f} times their error. It "
            "is one model: others may fit as well, so it is no measure of uncertainty."
        )
        verdict = [("good" if size <= GOOD_MISFIT else "poor", text)]
    model = objective.declared_model
    words = model.in_words(search.space.values(units), search.state["outputs"][trials.best])
    verdict = [*((verdict[0][0], sentence) for sentence in words), *verdict]
    if objective.truth is not None:
        truth = units.new_tensor([[*map(float, objective.truth)]])
        scores["truth_cost"] = float(search.cost_of(run_model(model, truth).values)[0])
    elif (known := model.true_predictions) is not None:
        scores["truth_cost"] = float(search.cost_of(known.to(units))[0])
    if objective.constraints:
        scores["violation"] = float(trials.violations[trials.best])
        if scores["violation"]:
            verdict = [("poor", "No run meets the constraints; the best violates them least.")]
    edges = (units - 0.5).abs() > 0.499
    if names := [name for name, edge in zip(search.space.names, edges, strict=True) if edge]:
        notes.append(
            f"The best run lies on a bound of {', '.join(names[:8])}{', …' * (len(names) > 8)}."
        )
    variables = {}
    if trials.ran.sum() > len(search.space):
        variables["local_effect"] = (
            ("parameter",),
            Surface(trials, None, residuals=True).local_effects(),
        )
    return Findings(scores, verdict, dict(variables), notes)


def emulation_findings(objective: Objective, search: Search, seed: int) -> Findings:
    method: Any = search.method
    trials, space = search.trials, search.space
    if trials.ran.sum() < 4:
        raise RunError("Fewer than four runs have succeeded, too few for an emulator.")
    targets = search.state["outputs"] if method.target == "predictions" else method.targets(trials)
    data = trials.features[trials.ran], targets[trials.ran]
    options = {"kernel": method.kernel, "device": search.device}
    if method.emulator == "treed":
        emulator = ParameterEmulator(space, TreedGP(*data, seed=seed, **options))
    else:
        shared = targets.shape[1] > MOST_SEPARATE_OUTPUTS
        emulator = ParameterEmulator(space, GaussianProcess(*data, shared=shared, **options))
    mean, std = emulator.fitted.leave_one_out()
    variances, misses = data[1].var(0), mean - data[1]
    skill = 1 - float(misses.square().mean(0).sum() / variances.sum().clamp_min(1e-300))
    coverage = float((misses.abs() <= 1.645 * std).double().mean())
    found = sensitivity(
        emulator.draws(_DRAWS, seed),
        space,
        samples=4096 if targets.shape[1] < 9 else 512,
        seed=seed,
    )
    shares = variances / variances.sum().clamp_min(1e-300)
    first, total = ((indices @ shares).mean(0).tolist() for indices in found[:2])
    scores = {"skill": skill, "coverage": coverage}
    for name, own, whole in zip(space.names, first, total, strict=True):
        scores |= {f"first_order_{name}": own, f"total_{name}": whole}
    grade = "good" if skill > _GOOD_SKILL else "fair" if skill > _FAIR_SKILL else "poor"
    text = (
        f"Left out one at a time, runs are predicted with {max(skill, 0):.0%} of their variance "
        f"explained, and {coverage:.0%} lie in the 90% band. {space.names[np.argmax(total)]} "
        f"matters most, with a total index of {max(total):.2f}."
    )
    blank, by_run = torch.full_like(targets, torch.nan), ("run", "output")
    variables: dict[str, Any] = {
        "target": (by_run, targets),
        "left_out_mean": (by_run, blank.index_put((trials.ran,), mean)),
        "left_out_std": (by_run, blank.index_put((trials.ran,), std)),
        "first_order": (("draw", "parameter", "output"), found.first_order),
        "total": (("draw", "parameter", "output"), found.total),
        "levels": (("parameter", "level"), found.levels),
        "effects": (("draw", "parameter", "level", "output"), found.effects),
    }
    return Findings(scores, [(grade, text)], variables, emulator=emulator)
