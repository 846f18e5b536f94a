"""Fit a uniform aquifer to the data, as the baseline that a heterogeneous model has to beat.

Validation compares the inversion's predictions of held-out readings with this aquifer's. Its few
unknowns are fitted by least squares as *scores*: each is measured from its prior's centre, in
prior standard deviations.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import RunError
from geoinv.forward.uniform import has_uniform_form, on_uniform_aquifer
from geoinv.roles.parameters import (
    parameter_values,
    score_counts,
    uncertain_numbers,
)
from geoinv.roles.problem import DeclaredProblem, as_predictions

_PRIOR_DRAWS = 8  # They give the mean and standard deviation of the field's values.
_DIFFERENCE_STEP = 0.02  # In scores, for the Jacobian.
_MAX_EVALUATIONS = 30
_MAX_SCORE = 12.0
_STARTING_SCORES = (0.0, -1.5, 1.5)  # Of the first unknown; the others start at 0.
_FAILED_RESIDUAL = 1e6  # Stands in for the residuals of a run that failed.


def _fit_scores(
    predict: Callable[[Tensor], Tensor],
    problem: DeclaredProblem,
    fitted_rows: np.ndarray,
    score_count: int,
) -> tuple[float, Tensor]:
    """Return the least sum of squared residuals, and the predictions `(observation,)` there.

    Args:
        predict: from scores `(trial, score)` to predictions `(trial, observation)`.
        fitted_rows: selects the observations that are fitted. All of them are predicted.
        score_count: the number of unknowns, which may be 0.
    """
    errors = problem.observations.take(fitted_rows).error_model(problem.device)
    rows = torch.tensor(fitted_rows, device=problem.device)

    def residuals(scores: np.ndarray) -> np.ndarray:
        predicted = predict(torch.tensor(scores, device=problem.device))[:, rows].double()
        finite = errors.residuals(predicted).nan_to_num(
            nan=_FAILED_RESIDUAL, posinf=_FAILED_RESIDUAL, neginf=-_FAILED_RESIDUAL
        )
        return finite.cpu().numpy()

    def jacobian(scores: np.ndarray) -> np.ndarray:
        """Return central differences `(observation, score)`, from one batch of runs."""
        steps = _DIFFERENCE_STEP * np.eye(score_count)
        above, below = np.split(residuals(scores + np.concatenate([steps, -steps])), 2)
        return (above - below).T / (2 * _DIFFERENCE_STEP)

    is_first_score = np.arange(score_count) == 0
    starts = np.outer(_STARTING_SCORES if score_count else [0.0], is_first_score)
    start_costs = np.square(residuals(starts)).sum(1)
    best_scores = starts[start_costs.argmin()]
    cost = start_costs.min()
    if score_count:
        solution = least_squares(
            lambda scores: residuals(scores[None])[0],
            best_scores,
            jac=jacobian,
            ftol=1e-5,
            xtol=1e-4,
            bounds=(-_MAX_SCORE, _MAX_SCORE),
            max_nfev=_MAX_EVALUATIONS,
        )
        best_scores = solution.x
        cost = 2 * solution.cost  # SciPy's cost is half the sum of squares.
    return float(cost), predict(torch.tensor(best_scores[None], device=problem.device))[0]


@torch.no_grad()
def uniform_predictions(problem: DeclaredProblem, fitted: np.ndarray) -> np.ndarray:
    """Return the best uniform aquifer's predictions of all observations, `(observation,)`.

    A built-in model gets one transmissivity and one storativity. Any other gets a field of one
    value, or of the one facies that does best. Uncertain numbers other than rates are fitted too.

    Args:
        fitted: selects the observations that are fitted, by least squares with their stated errors.
    """
    model = problem.forward
    prior = problem.prior
    fields = prior.sample(random.member_keys(0, _PRIOR_DRAWS, problem.device)).double()
    zero_field = 0 * fields[:1]  # It stays NaN in masked cells.
    mean = float(fields.nanmean())
    std = float((fields - mean).square().nanmean().sqrt()) or 1.0

    # The field values to try in turn. None means that the value is fitted, as the first score.
    field_values: list[float | None] = [*(prior.facies or [None])]
    if has_uniform_form(model):
        model = on_uniform_aquifer(model, mean)
        field_values = [mean]
    uncertain = uncertain_numbers(model.uncertain)

    fits = []
    for field_value in field_values:

        def predict(scores: Tensor, field_value: float | None = field_value) -> Tensor:
            if field_value is None:
                values = mean + std * scores[:, 0]
                parameter_scores = scores[:, 1:]
            else:
                values = scores.new_full((len(scores),), field_value)
                parameter_scores = scores
            uniform = zero_field + values.view(-1, *[1] * (zero_field.ndim - 1))
            parameters = parameter_values(uncertain, parameter_scores) if uncertain else None
            result = model(uniform, parameters) if parameters else model(uniform)
            return as_predictions(result, uniform).values

        score_count = sum(score_counts(uncertain))
        if field_value is None:
            score_count += 1
        fits.append(_fit_scores(predict, problem, fitted, score_count))
    _, predicted = min(fits, key=lambda fit: fit[0])
    if predicted.isnan().any():
        raise RunError("The forward model failed for every uniform aquifer.")
    return predicted.double().cpu().numpy()
