"""The figures by which a posterior is judged, and the verdict that they give."""

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from geoinv.analysis.chains import CONVERGED_RHAT
from geoinv.analysis.held_out import band_verdict
from geoinv.analysis.scores import brier, crps, quantiles, weighted_mean
from geoinv.data.error_model import ErrorModel
from geoinv.roles.parameters import parameter_fields

COLLAPSED_SPREAD, _WIDENED_SPREAD, _FEWEST_EFFECTIVE_MEMBERS = 0.2, 1.2, 5
GOOD_MISFIT, _GOOD_COVERAGE, _LARGE_MODEL_ERROR = 1.5, 0.75, 0.15


def _variance(fields: Tensor, weights: Tensor, facies: np.ndarray | None) -> float:
    if facies is None:
        mean = weighted_mean(fields, weights)
        return float(weighted_mean((fields - mean).square(), weights).nanmean())
    shares = torch.stack([weighted_mean(fields == code, weights) for code in facies])
    return float((shares * (1 - shares)).sum(0).mean())


def _against_truth(name: str, ensemble: Tensor, truth: Tensor, weights: Tensor, kind: str) -> dict:
    kept = ~ensemble.reshape(len(ensemble), -1).isnan().all(1)
    if not weights[kept].sum() > 0:
        return {}
    ensemble, weights = ensemble[kept], weights[kept] / weights[kept].sum()
    if kind == "brier":
        return {f"{name}_brier": brier(ensemble, truth, weights)}
    error = (weighted_mean(ensemble, weights) - truth).square().nanmean().sqrt()
    prefix, known = "" if name == "field" else f"{name}_", ~truth.isnan()
    low, high = quantiles(ensemble[:, known], [0.05, 0.95], weights)
    return {
        f"{prefix}rmse": float(error),
        f"{name}_spread": _variance(ensemble, weights, None) ** 0.5,
        f"{name}_coverage": float(((low <= truth[known]) & (truth[known] <= high)).double().mean()),
    }


def is_indicator(values: xr.DataArray) -> bool:
    return bool(values.isin([0, 1]).where(values.notnull(), True).all())


def variance_kept(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Of each of the `parameters`, or each cell of a further field; NaN if the prior has none."""
    log = posterior["parameter_log"].to_numpy() if name == "parameters" else True
    variances = []
    for prefix, weights in (("", posterior["weight"].to_numpy()), ("prior_", None)):
        values = posterior[prefix + name].to_numpy()
        values = np.log(values, out=values.copy(), where=log)
        values = values - values[0]  # So that a constant has no variance at all.
        mean = np.average(values, axis=0, weights=weights)
        variances.append(np.average((values - mean) ** 2, axis=0, weights=weights))
    return (variances[0] / np.where(variances[1] > 0, variances[1], np.nan)).ravel()


def _parameter_spread(posterior: xr.Dataset) -> float:
    names = parameter_fields(posterior) + ["parameters"] * ("parameters" in posterior)
    shares = np.concatenate([variance_kept(posterior, name) for name in names])
    return float(np.nanmean(shares)) ** 0.5 if np.isfinite(shares).any() else 1.0


def score_posterior(posterior: xr.Dataset, forecasts: list[str], errors: ErrorModel) -> dict:
    """Each score of the posterior, and the same for the prior under `prior_`."""

    def tensor(name: str) -> Tensor:
        return torch.as_tensor(posterior[name].to_numpy(), device=errors.value.device)

    scores: dict[str, float] = {}
    has_geology = posterior.attrs.get("geology") != "none"
    variances, facies = [], posterior.attrs.get("facies")
    for prefix in ("", "prior_"):
        predicted, fields = tensor(f"{prefix}predicted"), tensor(f"{prefix}field")
        weights = torch.full_like(predicted[:, 0], 1 / len(fields)) if prefix else tensor("weight")
        misfit, order = errors.misfit(predicted).sort()
        own = {
            "crps": crps(errors.censored(predicted), errors.value, weights),
            "misfit": float(misfit[(weights[order].cumsum(0) < 0.5).sum()]),
            "coverage": float(errors.covered(predicted, weights).double().mean()),
        }
        if "true_field" in posterior and has_geology:
            name, kind = ("field", "rmse") if facies is None else ("facies", "brier")
            own |= _against_truth(name, fields, tensor("true_field"), weights, kind)
            for name in forecasts:
                kind = "brier" if is_indicator(posterior[f"prior_{name}"]) else "rmse"
                own |= _against_truth(
                    name, tensor(prefix + name), tensor(f"true_{name}"), weights, kind
                )
                if len(set(np.ravel(posterior.get(f"{name}_quantity", "")))) > 1:
                    for pooled in ("rmse", "spread"):  # They would add metres to m³/s.
                        own.pop(f"{name}_{pooled}", None)
        scores |= {prefix + name: value for name, value in own.items()}
        variances.append(_variance(fields, weights, facies))
    if has_geology:
        scores["spread_kept"] = (variances[0] / variances[1]) ** 0.5 if variances[1] else 1.0
    else:
        scores["spread_kept"] = scores["parameter_spread"] = _parameter_spread(posterior)
    scores["effective_members"] = float(1 / tensor("weight").square().sum())
    return scores


def verdict(scores: dict[str, float], unit: str = "") -> list[tuple[str, str]]:
    """Whether it fits, has collapsed and predicts: grades (good, fair, poor) and sentences."""
    sentences = _fit_and_spread(scores)
    if "model_error" in scores:
        share = scores["model_error"] / scores["signal"] if scores["signal"] else 0.0
        text = (
            f"Those errors were estimated from the data: a noise of {scores['noise']:.2g}{unit}, "
            f"and a model error of {scores['model_error']:.2g}{unit} that each series shares"
            + f", which is {share:.0%} of the signal" * bool(share)
            + f". The ensemble's mean misses the data by {scores['fit_rmse']:.2g}{unit}."
        )
        unsuited = share > _LARGE_MODEL_ERROR
        advice = " So large a model error suggests that the model lacks a process or a boundary."
        sentences.insert(1, ("fair" if unsuited else "good", text + advice * unsuited))
    if "held_out_rmse" in scores:
        grade, bands = band_verdict(scores["held_out_coverage"])
        missed = f"{scores['held_out_rmse']:.2g}{unit}"
        if "held_out_misfit" in scores:
            missed = f"{scores['held_out_misfit']:.2g} times their std"
        text = (
            f"The readings held out are missed by {missed}, and "
            f"{scores['held_out_coverage']:.0%} of them lie in the 90% band. For them it is "
            f"{bands}."
        )
        sentences.append((grade, text))
    return sentences


def _fit_and_spread(scores: dict[str, float]) -> list[tuple[str, str]]:
    misfit, coverage = scores["misfit"], scores["coverage"]
    detail = (
        f"A typical model misses the data by {misfit:,.1f} times their error (before the "
        f"inversion: {scores['prior_misfit']:,.1f}), and {coverage:.0%} of the data lie in the "
        "ensemble's 90% band."
    )
    if misfit <= GOOD_MISFIT:
        fit = "good", f"The models fit the data within their errors. {detail}"
    elif coverage >= _GOOD_COVERAGE and misfit < 0.5 * scores["prior_misfit"]:
        fit = (
            "fair",
            f"The ensemble brackets the data, but single models fit only roughly. {detail}",
        )
    else:
        fit = (
            "poor",
            (
                f"The models do not fit the data within their errors. {detail} Run longer, and "
                "check the geology, the properties, the boundaries and the stated errors."
            ),
        )
    kept = min(scores["spread_kept"], scores.get("latent_spread", 1.0))
    members = scores["effective_members"]
    unknowns = "parameters" if "parameter_spread" in scores else "fields"
    detail = (
        f"Its {unknowns} keep {scores['spread_kept']:.0%} of the prior's spread, in {members:.0f} "
        "effective members."
    )
    if "distinct_members" in scores:
        detail += f" The number of members that really differ is {scores['distinct_members']:.0f}."
        members = min(members, scores["distinct_members"])
    if scores["effective_members"] == 1:
        return [fit, ("fair", "The result is one model, so it says nothing of the uncertainty.")]
    if (
        unknowns == "parameters"
        and kept < COLLAPSED_SPREAD
        and members >= _FEWEST_EFFECTIVE_MEMBERS
    ):
        text = "Either the data determine nearly every parameter, or the ensemble has collapsed."
        return [fit, ("fair", f"{text} {detail}")]
    if kept < COLLAPSED_SPREAD or members < _FEWEST_EFFECTIVE_MEMBERS:
        fault = "has collapsed" if kept < COLLAPSED_SPREAD else "has too few members that count"
        return [fit, ("poor", f"The ensemble {fault}, so it may be too sure of itself. {detail}")]
    if not scores.get("rhat", 1.0) <= CONVERGED_RHAT:
        text = "The ensemble has not collapsed, but its chains disagree, so its spread is rough."
        return [fit, ("fair", f"{text} Its {unknowns} keep {kept:.0%} of the prior's spread.")]
    if "model_error" in scores and scores["spread_kept"] > _WIDENED_SPREAD:
        text = (
            "The data ask for more contrast than the prior expected, which may stand for a process "
            "that the model lacks."
        )
        return [fit, ("fair", f"The ensemble has not collapsed. {detail} {text}")]
    return [fit, ("good", f"The ensemble has not collapsed. {detail}")]
