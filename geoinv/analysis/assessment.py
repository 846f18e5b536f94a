"""Score the result of an inversion, and turn the scores into a verdict in plain sentences.

A `posterior` is the dataset that an inversion stores. It holds each member's `field`, `predicted`
observations, forecasts and `weight`. The same variables with the prefix `prior_` describe the
ensemble before the inversion, and those with `true_` the known truth of a synthetic case.

A member's misfit is the root mean square of its residuals in units of their errors, so that 1 is
a fit within the errors. Coverage is the share of values that lie in the ensemble's 90% band. A
verdict is a list of `(grade, sentence)` pairs, with the grades good, fair and poor.
"""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from geoinv.analysis.chains import CONVERGED_RHAT
from geoinv.analysis.held_out import band_verdict
from geoinv.analysis.scores import brier, crps, quantiles, weighted_mean
from geoinv.data.error_model import ErrorModel
from geoinv.roles.parameters import parameter_fields

GOOD_MISFIT = 1.5  # Up to this misfit, a model fits the data within their errors.
COLLAPSED_SPREAD = 0.2  # An ensemble with a smaller share of the prior's spread has collapsed.
# Data should narrow a prior. The spread may pass the prior's by two Monte Carlo errors, but that
# allowance is kept within these shares: a smaller excess is harmless, and a larger one never is.
_ALLOWED_WIDENING = (0.05, 0.1)
_FEWEST_EFFECTIVE_MEMBERS = 5
# Copying must leave so many of the first draws. With fewer, an even chance cannot be told from
# one of 20%, which lies within two Monte Carlo errors of it.
_FEWEST_FAMILIES = 10
_VALUES_PER_BLOCK = 2**22  # Members are compared with their mean in blocks of this size.
_GOOD_COVERAGE = 0.75
_LARGE_MODEL_ERROR = 0.15  # As a share of the signal.


def _squared_distances(fields: Tensor, weights: Tensor, facies: np.ndarray | None) -> Tensor:
    """Return each member's mean square distance from the ensemble's mean, `(member,)`.

    Their weighted mean is the variance between members, averaged over the cells. If `facies` codes
    are given, the distances of the facies' indicators are summed.
    """
    if facies is not None:
        by_facies = [_squared_distances(fields == code, weights, None) for code in facies]
        return torch.stack(by_facies).sum(0)
    mean = weighted_mean(fields, weights)
    blocks = fields.split(max(1, _VALUES_PER_BLOCK // mean.numel()))
    squares = ((block.double() - mean).square().reshape(len(block), -1) for block in blocks)
    return torch.cat([block.nanmean(1) for block in squares])


def _mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean of the members' values, and its Monte Carlo error."""
    mean = weights @ values
    return float(mean), float(np.linalg.norm(weights * (values - mean)))


def _spread_kept(after: tuple[float, float], before: tuple[float, float]) -> dict[str, float]:
    """Return the scores of the spread, from each ensemble's variance and that variance's error."""
    (variance, error), (prior_variance, prior_error) = after, before
    if not prior_variance:
        return {"spread_kept": 1.0, "spread_kept_error": 0.0}
    spread = (variance / prior_variance) ** 0.5
    relative_error = np.hypot(error / variance if variance else 0, prior_error / prior_variance)
    # A square root has half the relative error of its argument.
    return {"spread_kept": spread, "spread_kept_error": float(spread * relative_error / 2)}


def _scores_against_truth(
    name: str, ensemble: Tensor, truth: Tensor, weights: Tensor, *, categorical: bool
) -> dict[str, float]:
    """Score one variable `(member, ...)` against its true value, leaving out failed members.

    Categories get a Brier score. Other values get the RMSE of their mean, their spread, and their
    coverage of the truth.
    """
    missing = ensemble.reshape(len(ensemble), -1).isnan()
    ran = ~missing.all(1) & (missing == missing.all(0)).all(1)  # All lack the inactive cells.
    if not weights[ran].sum() > 0:
        return {}
    ensemble = ensemble[ran]
    weights = weights[ran] / weights[ran].sum()
    if categorical:
        return {f"{name}_brier": brier(ensemble, truth, weights)}
    rmse = (weighted_mean(ensemble, weights) - truth).square().nanmean().sqrt()
    known = ~truth.isnan()
    low, high = quantiles(ensemble[:, known], [0.05, 0.95], weights)
    in_band = (low <= truth[known]) & (truth[known] <= high)
    prefix = "" if name == "field" else f"{name}_"
    return {
        f"{prefix}rmse": float(rmse),
        f"{name}_spread": float(weights @ _squared_distances(ensemble, weights, None)) ** 0.5,
        f"{name}_coverage": float(in_band.double().mean()),
    }


def is_indicator(values: xr.DataArray) -> bool:
    """Return whether every value is 0, 1 or missing, as in a map of a capture zone."""
    return bool(values.isin([0, 1]).where(values.notnull(), True).all())


def _squared_anomalies(posterior: xr.Dataset, name: str, prefix: str) -> np.ndarray:
    """Return the squared differences `(member, value)` of parameters from their ensemble's mean.

    `name` is as in `variance_kept`, and `prefix` is `prior_` or empty.
    """
    is_log = posterior["parameter_log"].to_numpy() if name == "parameters" else True
    values = posterior[prefix + name].to_numpy()
    values = np.log(values, out=values.copy(), where=is_log).reshape(len(values), -1)
    values = values - values[0]  # So that a constant has no variance at all.
    weights = None if prefix else posterior["weight"].to_numpy()
    return (values - np.average(values, axis=0, weights=weights)) ** 2


def variance_kept(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Return the posterior variance over the prior variance, as a flat array.

    `name` is `parameters`, which gives one ratio for each parameter, or the name of a parameter
    field, which gives one for each cell. Fields and logarithmic parameters are compared as
    logarithms. The ratio is NaN where the prior has no variance.
    """
    posterior_variance = posterior["weight"].to_numpy() @ _squared_anomalies(posterior, name, "")
    prior_variance = _squared_anomalies(posterior, name, "prior_").mean(0)
    return posterior_variance / np.where(prior_variance > 0, prior_variance, np.nan)


def _parameter_variances(posterior: xr.Dataset) -> list[tuple[float, float]]:
    """Return the parameters' mean variance and its error, after the data and then before them.

    Each parameter's variance counts as a share of its prior's.
    """
    names = parameter_fields(posterior)
    if "parameters" in posterior:
        names.append("parameters")
    after, before = (
        np.hstack([_squared_anomalies(posterior, name, prefix) for name in names])
        for prefix in ("", "prior_")
    )
    prior_variance = before.mean(0)
    varies = prior_variance > 0
    shares = 1 / (prior_variance[varies] * varies.sum())
    return [
        _mean_and_error(after[:, varies] @ shares, posterior["weight"].to_numpy()),
        _mean_and_error(before[:, varies] @ shares, np.full(len(before), 1 / len(before))),
    ]


def _data_scores(predicted: Tensor, weights: Tensor, errors: ErrorModel) -> dict[str, float]:
    """Score predictions `(member, observation)`. The misfit is the members' weighted median."""
    sorted_misfits, order = errors.misfit(predicted).sort()
    median_rank = (weights[order].cumsum(0) < 0.5).sum()
    return {
        "crps": crps(errors.censored(predicted), errors.value, weights),
        "misfit": float(sorted_misfits[median_rank]),
        "coverage": float(errors.covered(predicted, weights).double().mean()),
    }


def score_posterior(posterior: xr.Dataset, forecasts: list[str], errors: ErrorModel) -> dict:
    """Return the posterior's scores by name, and the prior's under the prefix `prior_`.

    Both ensembles are scored against the observations, which `errors` holds. In a synthetic case
    their fields and the named `forecasts` are also scored against the truth. `spread_kept` is the
    posterior's standard deviation as a share of the prior's, and `spread_kept_error` its Monte
    Carlo error.
    """
    has_geology = posterior.attrs.get("geology") != "none"
    facies = posterior.attrs.get("facies")

    def tensor(name: str) -> Tensor:
        return torch.as_tensor(posterior[name].to_numpy(), device=errors.value.device)

    def truth_scores(prefix: str, fields: Tensor, weights: Tensor) -> dict[str, float]:
        field_name = "field" if facies is None else "facies"
        scores = _scores_against_truth(
            field_name, fields, tensor("true_field"), weights, categorical=facies is not None
        )
        for name in forecasts:
            scores |= _scores_against_truth(
                name,
                tensor(prefix + name),
                tensor(f"true_{name}"),
                weights,
                categorical=is_indicator(posterior[f"prior_{name}"]),
            )
            quantities = set(np.ravel(posterior.get(f"{name}_quantity", "")))
            if len(quantities) > 1:
                for pooled_score in ("rmse", "spread"):  # They would add metres to m³/s.
                    scores.pop(f"{name}_{pooled_score}", None)
        return scores

    scores: dict[str, float] = {}
    variances = []
    for prefix in ("", "prior_"):
        predicted = tensor(f"{prefix}predicted")
        fields = tensor(f"{prefix}field")
        weights = torch.full_like(predicted[:, 0], 1 / len(fields)) if prefix else tensor("weight")
        ensemble_scores = _data_scores(predicted, weights, errors)
        if "true_field" in posterior and has_geology:
            ensemble_scores |= truth_scores(prefix, fields, weights)
        scores |= {prefix + name: value for name, value in ensemble_scores.items()}
        distances = _squared_distances(fields, weights, facies)
        variances.append(_mean_and_error(distances.cpu().numpy(), weights.cpu().numpy()))
    scores |= _spread_kept(*(variances if has_geology else _parameter_variances(posterior)))
    if not has_geology:
        scores["parameter_spread"] = scores["spread_kept"]
    scores["effective_members"] = float(1 / tensor("weight").square().sum())
    return scores


def verdict(scores: dict[str, float], unit: str = "") -> list[tuple[str, str]]:
    """Say whether the ensemble fits, whether it has collapsed, and how well it predicts.

    `unit` is that of the observations, with a space before it.
    """
    sentences = [_fit_verdict(scores)]
    if "model_error" in scores:
        sentences.append(_estimated_errors_verdict(scores, unit))
    sentences.append(_spread_verdict(scores))
    if "held_out_rmse" in scores:
        sentences.append(_held_out_verdict(scores, unit))
    return sentences


def _fit_verdict(scores: dict[str, float]) -> tuple[str, str]:
    """Grade how well the members fit the observations."""
    misfit = scores["misfit"]
    coverage = scores["coverage"]
    detail = (
        f"A typical model misses the data by {misfit:,.1f} times their error (before the "
        f"inversion: {scores['prior_misfit']:,.1f}), and {coverage:.0%} of the data lie in the "
        "ensemble's 90% band."
    )
    if misfit <= GOOD_MISFIT:
        return "good", f"The models fit the data within their errors. {detail}"
    if coverage >= _GOOD_COVERAGE and misfit < 0.5 * scores["prior_misfit"]:
        text = f"The ensemble brackets the data, but single models fit only roughly. {detail}"
        return "fair", text
    text = (
        f"The models do not fit the data within their errors. {detail} Run longer, and "
        "check the geology, the properties, the boundaries and the stated errors."
    )
    return "poor", text


def _estimated_errors_verdict(scores: dict[str, float], unit: str) -> tuple[str, str]:
    """Report the errors that were estimated from the data, and warn of a large model error."""
    share_of_signal = scores["model_error"] / scores["signal"] if scores["signal"] else 0.0
    text = (
        f"Those errors were estimated from the data: a noise of {scores['noise']:.2g}{unit}, "
        f"and a model error of {scores['model_error']:.2g}{unit} that each series shares"
    )
    if share_of_signal:
        text += f", which is {share_of_signal:.0%} of the signal"
    text += f". The ensemble's mean misses the data by {scores['fit_rmse']:.2g}{unit}."
    if share_of_signal > _LARGE_MODEL_ERROR:
        advice = "So large a model error suggests that the model lacks a process or a boundary."
        return "fair", f"{text} {advice}"
    return "good", text


def _spread_verdict(scores: dict[str, float]) -> tuple[str, str]:
    """Grade whether the ensemble's spread can be trusted as a measure of uncertainty."""
    spread = min(scores["spread_kept"], scores.get("latent_spread", 1.0))
    members = scores["effective_members"]
    unknowns = "parameters" if "parameter_spread" in scores else "fields"
    detail = (
        f"Its {unknowns} keep {scores['spread_kept']:.0%} of the prior's spread, in {members:.0f} "
        "effective members."
    )
    if "distinct_members" in scores:
        detail += f" The number of members that really differ is {scores['distinct_members']:.0f}."
        if scores.get("families") == scores["distinct_members"] < round(members):
            detail += " The others share a first draw with one of those."
        members = min(members, scores["distinct_members"])
    if scores["effective_members"] == 1:
        return "fair", "The result is one model, so it says nothing of the uncertainty."
    collapsed = spread < COLLAPSED_SPREAD
    if unknowns == "parameters" and collapsed and members >= _FEWEST_EFFECTIVE_MEMBERS:
        text = "Either the data determine nearly every parameter, or the ensemble has collapsed."
        return "fair", f"{text} {detail}"
    if collapsed or members < _FEWEST_EFFECTIVE_MEMBERS:
        fault = "has collapsed" if collapsed else "has too few members that count"
        return "poor", f"The ensemble {fault}, so it may be too sure of itself. {detail}"
    converged = scores.get("rhat", 1.0) <= CONVERGED_RHAT
    if not converged:
        text = "The ensemble has not collapsed, but its chains disagree, so its spread is rough."
        return "fair", f"{text} Its {unknowns} keep {spread:.0%} of the prior's spread."
    if widening := _widening_in_words(scores):
        return "fair", f"The ensemble is wider than its prior. {detail} {widening}"
    # Families are counted exactly, whereas independent draws of a few numbers can pass for copies.
    if scores.get("families", np.inf) < min(_FEWEST_FAMILIES, scores["effective_members"] / 2):
        text = (
            f"Few members really differ, so a chance from them may be off by {members**-0.5:.0%} "
            "either way. Raise method.members."
        )
        return "fair", f"{text} {detail}"
    return "good", f"The ensemble has not collapsed. {detail}"


def _widening_in_words(scores: dict[str, float]) -> str | None:
    """Say what it means that the ensemble is wider than its prior, or return None if it is not."""
    excess = scores["spread_kept"] - 1
    by_chance = 2 * scores.get("spread_kept_error", 0.0)
    if excess <= np.clip(by_chance, *_ALLOWED_WIDENING):
        return None
    cause = (
        "ask for more contrast than the prior expected, which may stand for a process that the "
        "model lacks."
    )
    if excess > by_chance:
        return f"The data {cause}"
    return f"Either the members are too few to measure the spread, or the data {cause}"


def _held_out_verdict(scores: dict[str, float], unit: str) -> tuple[str, str]:
    """Grade the prediction of the readings that the inversion was not given."""
    grade, band_judgement = band_verdict(scores["held_out_coverage"])
    if "held_out_misfit" in scores:
        error = f"{scores['held_out_misfit']:.2g} times their std"
    else:
        error = f"{scores['held_out_rmse']:.2g}{unit}"
    text = (
        f"The readings held out are missed by {error}, and "
        f"{scores['held_out_coverage']:.0%} of them lie in the 90% band. For them it is "
        f"{band_judgement}."
    )
    return grade, text
