"""The uniform aquifer that fits the data best, against which a geology must earn its place."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import RunError
from geoinv.forward.uniform import on_uniform_aquifer
from geoinv.roles.parameters import (
    parameter_values,
    score_counts,
    uncertain_numbers,
)
from geoinv.roles.problem import DeclaredProblem, as_predictions

_DRAWS, _STEP, _MOST_STEPS, _WIDEST_SCORE = 8, 0.02, 30, 12.0
_STARTS, _FAILED = (0.0, -1.5, 1.5), 1e6


def _fitted(
    predict: Callable[[Tensor], Tensor], problem: DeclaredProblem, fitted: np.ndarray, count: int
) -> tuple[float, Tensor]:
    """The least cost over `count` scores, and its predictions of every row."""
    errors = problem.observations.take(fitted).error_model(problem.device)
    rows = torch.tensor(fitted, device=problem.device)

    def residuals(scores: np.ndarray) -> np.ndarray:
        predicted = predict(torch.tensor(scores, device=problem.device))[:, rows].double()
        return errors.residuals(predicted).nan_to_num(_FAILED, _FAILED, -_FAILED).cpu().numpy()

    def slopes(scores: np.ndarray) -> np.ndarray:
        steps = _STEP * np.eye(count)
        after, before = np.split(residuals(scores + np.concatenate([steps, -steps])), 2)
        return (after - before).T / (2 * _STEP)

    starts = np.outer(_STARTS if count else [0.0], np.arange(count) == 0)
    costs = np.square(residuals(starts)).sum(1)
    best, cost = starts[costs.argmin()], costs.min()
    if count:
        found = least_squares(
            lambda scores: residuals(scores[None])[0],
            best,
            slopes,
            ftol=1e-5,
            xtol=1e-4,
            bounds=(-_WIDEST_SCORE, _WIDEST_SCORE),
            max_nfev=_MOST_STEPS,
        )
        best, cost = found.x, 2 * found.cost
    return float(cost), predict(torch.tensor(best[None], device=problem.device))[0]


@torch.no_grad()
def uniform_predictions(problem: DeclaredProblem, fitted: np.ndarray) -> np.ndarray:
    """Of every row, by least squares on the `fitted` ones, with their stated errors.

    A built-in model gets one transmissivity and one storativity. Any other gets a field of one
    value, or of the one facies that does best. Uncertain numbers other than rates are fitted too.
    """
    model, prior = problem.forward, problem.prior
    fields = prior.sample(random.member_keys(0, _DRAWS, problem.device)).double()
    shape, mean = 0 * fields[:1], float(fields.nanmean())  # The first is NaN where masked.
    spread = float((fields - mean).square().nanmean().sqrt()) or 1.0
    levels: list[float | None] = [*(prior.facies or [None])]
    if model.swaps_properties and model.aquifer:
        model, levels = on_uniform_aquifer(model, mean), [mean]
    free = uncertain_numbers(model.uncertain)
    results = []
    for level in levels:

        def predict(scores: Tensor, level: float | None = level) -> Tensor:
            own = scores[:, int(level is None) :]
            values = (
                mean + spread * scores[:, 0]
                if level is None
                else scores.new_full((len(own),), level)
            )
            uniform = shape + values.view(-1, *[1] * (shape.ndim - 1))
            parameters = parameter_values(free, own) if free else None
            result = model(uniform, parameters) if parameters else model(uniform)
            return as_predictions(result, uniform).values

        results.append(_fitted(predict, problem, fitted, sum(score_counts(free)) + (level is None)))
    predicted = min(results, key=lambda result: result[0])[1]
    if predicted.isnan().any():
        raise RunError("The forward model failed for every uniform aquifer.")
    return predicted.double().cpu().numpy()
