"""Score how well a posterior predicts held-out readings, and report its estimated errors.

Held-out readings are predicted by every member, but the inversion does not fit them. In the
`posterior` dataset, `fitted` is false for their rows, `predicted` is `(member, observation)`, and
`replicated` is the same with a draw of the errors added. Coverage is the share of readings that
lie in the 90% band of prediction plus error.
"""

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.scores import crps
from geoinv.data.error_sizes import Sizes, signal
from geoinv.data.observations import Observations

HONEST_COVERAGE = (0.8, 0.97)  # The range in which a 90% band is neither too narrow nor too wide.


def mean_prediction(posterior: xr.Dataset) -> np.ndarray:
    """Return the members' weighted mean prediction, `(observation,)`."""
    return posterior["weight"].to_numpy() @ posterior["predicted"].to_numpy()


def censored_residuals(data: Observations, predicted: np.ndarray) -> np.ndarray:
    """Return predicted less observed values, or 0 where both lie below a detection limit."""
    residuals = predicted - data.value
    return np.where(data.below_limit, residuals.clip(0), residuals)


def _predictions_and_weights(posterior: xr.Dataset) -> tuple[torch.Tensor, torch.Tensor]:
    predicted = torch.tensor(posterior["predicted"].to_numpy(), device="cpu")
    return predicted, torch.tensor(posterior["weight"].to_numpy(), device="cpu")


def covered(posterior: xr.Dataset, data: Observations) -> np.ndarray:
    """Return whether each reading lies in the 90% band of prediction plus error."""
    errors = data.error_model(torch.device("cpu"))
    predicted, weights = _predictions_and_weights(posterior)
    return errors.covered(predicted, weights).numpy()


def band(posterior: xr.Dataset, data: Observations) -> list[np.ndarray]:
    """Return the low and high ends of the 90% band of prediction plus error, for each reading."""
    errors = data.error_model(torch.device("cpu"))
    predicted, weights = _predictions_and_weights(posterior)
    return [errors.quantile(level, predicted, weights).numpy() for level in (0.05, 0.95)]


def held_out_scores(posterior: xr.Dataset, data: Observations) -> dict[str, float]:
    """Return the RMSE, the CRPS and the coverage of the held-out readings; nothing without any.

    If they are of several quantities, `held_out_misfit` gives the RMSE in units of their std.
    """
    held_out = ~posterior["fitted"].to_numpy()
    if not held_out.any():
        return {}
    replicated = posterior["replicated"].to_numpy()
    replicated = np.where(data.below_limit, np.maximum(replicated, data.value), replicated)
    residuals = censored_residuals(data, mean_prediction(posterior))[held_out]
    scores = {}
    if len(set(data.take(held_out).quantity)) > 1:
        scores["held_out_misfit"] = float(np.mean((residuals / data.std[held_out]) ** 2) ** 0.5)
    return scores | {
        "held_out_rmse": float(np.mean(residuals**2) ** 0.5),
        "held_out_crps": crps(replicated[:, held_out], data.value[held_out], posterior["weight"]),
        "held_out_coverage": float(covered(posterior, data)[held_out].mean()),
    }


def error_scores(posterior: xr.Dataset, stated: Observations, sizes: Sizes) -> dict[str, float]:
    """Return the root mean square residual, noise, model error and signal, in the data's unit.

    Args:
        stated: the fitted readings, with the std that the user gave.
        sizes: the estimated noise of a reading, and the model error that a series shares. Each has
            a part in multiples of the stated std and a part relative to the signal, which is the
            size of the response to be explained.
    """
    amplitude = signal(stated, stated.value)
    fitted = posterior["fitted"].to_numpy()
    squares = {
        "fit_rmse": (mean_prediction(posterior)[fitted] - stated.value) ** 2,
        "noise": (sizes.noise * stated.std) ** 2 + (sizes.relative_noise * amplitude) ** 2,
        "model_error": (sizes.shared * stated.std) ** 2 + (sizes.relative_shared * amplitude) ** 2,
        "signal": amplitude**2,
    }
    return {name: float(np.asarray(values).mean() ** 0.5) for name, values in squares.items()}


def band_verdict(coverage: float) -> tuple[str, str]:
    """Grade the coverage of held-out readings, with words that complete "The bands are …"."""
    low, high = HONEST_COVERAGE
    if coverage < low:
        return "poor", "too narrow, so the ensemble is too sure of itself"
    if coverage <= high:
        return "good", "honest"
    return "fair", "safe, but perhaps wider than need be"
