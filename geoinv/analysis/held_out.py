"""How well a posterior predicts the rows held out, and how large its errors are."""

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.scores import crps
from geoinv.data.error_sizes import Sizes, signal
from geoinv.data.observations import Observations

HONEST_COVERAGE = (0.8, 0.97)


def mean_prediction(posterior: xr.Dataset) -> np.ndarray:
    return posterior["weight"].to_numpy() @ posterior["predicted"].to_numpy()


def misses(data: Observations, predicted: np.ndarray) -> np.ndarray:
    """A prediction below a detection limit is no miss."""
    return np.where(data.below_limit, (predicted - data.value).clip(0), predicted - data.value)


def _members(posterior: xr.Dataset) -> list[torch.Tensor]:
    return [torch.tensor(posterior[n].to_numpy(), device="cpu") for n in ("predicted", "weight")]


def covered(posterior: xr.Dataset, data: Observations) -> np.ndarray:
    """Whether each reading lies in the 90% band of prediction plus error."""
    return data.error_model(torch.device("cpu")).covered(*_members(posterior)).numpy()


def band(posterior: xr.Dataset, data: Observations) -> list[np.ndarray]:
    """The two ends of that band."""
    errors, members = data.error_model(torch.device("cpu")), _members(posterior)
    return [errors.quantile(level, *members).numpy() for level in (0.05, 0.95)]


def held_out_scores(posterior: xr.Dataset, data: Observations) -> dict[str, float]:
    if not (held := ~posterior["fitted"].to_numpy()).any():
        return {}
    replicated = posterior["replicated"].to_numpy()
    replicated = np.where(data.below_limit, np.maximum(replicated, data.value), replicated)
    missed, mixed = misses(data, mean_prediction(posterior))[held], {}
    if len(set(data.take(held).quantity)) > 1:
        mixed["held_out_misfit"] = float(np.mean((missed / data.std[held]) ** 2) ** 0.5)
    return mixed | {
        "held_out_rmse": float(np.mean(missed**2) ** 0.5),
        "held_out_crps": crps(replicated[:, held], data.value[held], posterior["weight"]),
        "held_out_coverage": float(covered(posterior, data)[held].mean()),
    }


def error_scores(posterior: xr.Dataset, stated: Observations, sizes: Sizes) -> dict[str, float]:
    """Root mean squares in the data's unit. `stated` are the fitted rows, with their given std."""
    strength, fitted = signal(stated, stated.value), posterior["fitted"].to_numpy()
    squares = {
        "fit_rmse": (mean_prediction(posterior)[fitted] - stated.value) ** 2,
        "noise": (sizes.noise * stated.std) ** 2 + (sizes.relative_noise * strength) ** 2,
        "model_error": (sizes.shared * stated.std) ** 2 + (sizes.relative_shared * strength) ** 2,
        "signal": strength**2,
    }
    return {name: float(np.asarray(own).mean() ** 0.5) for name, own in squares.items()}


def band_verdict(coverage: float) -> tuple[str, str]:
    """A grade, and the end of a sentence about the 90% bands of readings that were held out."""
    low, high = HONEST_COVERAGE
    if coverage < low:
        return "poor", "too narrow, so the ensemble is too sure of itself"
    return (
        ("good", "honest") if coverage <= high else ("fair", "safe, but perhaps wider than need be")
    )
