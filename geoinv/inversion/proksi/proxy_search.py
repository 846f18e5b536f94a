"""Kriging of misfits on the distances between proxy responses, and the search that it drives.

A *proxy* is a cheap and rough forward model, which has been run on every candidate model. Models
with similar proxy responses should have similar misfits. The misfits of the accurate runs so far
are therefore kriged, with a Gaussian covariance in the distance between responses, and the next
run goes to the model with the largest expected improvement (Ginsbourger et al. 2013).

A *reference* is one set of observed data. Many are searched at once, and they are the first axis
of every tensor of runs or misfits.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from geoinv.analysis.selection import central_members
from geoinv.core.exceptions import InputError, RunError, flag, number, whole_number
from geoinv.geostatistics.covariance import correlation
from geoinv.geostatistics.samples import finite
from geoinv.geostatistics.system import KrigingSystem
from geoinv.roles.problem import State
from geoinv.roles.states import restored, stored
from geoinv.runtime.devices import resolve_device
from geoinv.surrogates.improvement import expected_improvement

_LOG_LENGTH_BOUNDS = (-3.0, 2.0)  # The responses are scaled to a root mean square norm of 1.
_LOG_NUGGET_BOUNDS = (-14.0, 2.0)  # The nugget is a share of the variance.
_FAILED_NUGGET = 1e12  # So large that a failed run has no weight in the kriging.
_FEWEST_RUNS = 4  # That must have succeeded before the misfits are kriged.


def zero_skew_power(misfits: Tensor) -> Tensor:
    """Return the power `(reference, 1)` that leaves misfits `(reference, run)` without skew.

    It is found by bisection between 0.01 and 2. NaN is skipped.
    """
    low = torch.full_like(misfits[:, :1], 0.01)
    high = torch.full_like(misfits[:, :1], 2.0)
    for _ in range(20):
        middle = (low + high) / 2
        powered = misfits**middle
        third_moment = (powered - powered.nanmean(1, keepdim=True)).pow(3).nansum(1, keepdim=True)
        skewed_right = third_moment > 0
        low = torch.where(skewed_right, low, middle)
        high = torch.where(skewed_right, middle, high)
    return (low + high) / 2


@dataclass(frozen=True, kw_only=True)
class ProxyRuns:
    """The accurate runs that a `ProxySearch` has been told of.

    Attributes:
        order: `(reference, run)`, the index of the model in each run.
        misfits: `(reference, run)`; NaN for a run that failed.
        logs: `(reference, 2)`, the logarithms of the likeliest correlation length and nugget.
            None until enough runs have succeeded.
    """

    order: Tensor
    misfits: Tensor
    logs: Tensor | None = None


class ProxySearch:
    """A search for the best-fitting of many models, guided by their responses in a cheap proxy.

    `ask` which models to run accurately, and `tell` their misfits.

    Args:
        responses: of the proxy, `(model, value)`.
        references: how many sets of data there are; each has its own misfits and its own search.
        initial: models in the clustered first design.
        alpha: improvement counts from this quantile of the misfits so far.
        transform: krige the power of the misfits that has no skew.
    """

    def __init__(
        self,
        responses: Any,
        *,
        references: int = 1,
        initial: int = 50,
        alpha: float = 0.15,
        transform: bool = True,
        seed: int = 0,
        device: torch.device | str = "auto",
    ) -> None:
        responses = finite("responses", responses, resolve_device(device))
        if responses.ndim != 2 or whole_number("initial", initial, _FEWEST_RUNS) > len(responses):
            raise InputError(f"responses must be (model, value), for at least {initial} models.")
        self._initial = initial
        self._seed = seed
        self._responses = responses - responses.mean(0)
        self._responses /= self._responses.square().sum(1).mean().sqrt().clamp_min(1e-300)
        self._alpha = number("alpha", alpha, 0, 1)
        self._transform = flag("transform", transform)
        self._distances = torch.cdist(self._responses, self._responses).fill_diagonal_(0)
        no_runs = responses.new_zeros(whole_number("references", references), 0)
        self.told = ProxyRuns(order=no_runs.long(), misfits=no_runs)

    @property
    def state(self) -> State:
        """The runs told so far, as a plain dictionary. Assign it to another search to resume."""
        return stored(self.told)

    @state.setter
    def state(self, plain: State) -> None:
        self.told = restored(ProxyRuns, plain)

    def _transformed_misfits(self) -> Tensor:
        """Return the values to krige: the misfits over their mean, without skew if so asked."""
        misfits = self.told.misfits
        misfits = misfits / misfits.nanmean(1, keepdim=True).clamp_min(1e-300)
        return misfits ** zero_skew_power(misfits) if self._transform else misfits

    def _kriging_system(
        self, values: Tensor, log_parameters: Tensor
    ) -> tuple[KrigingSystem, Tensor]:
        """Return the runs' ordinary kriging system, and its likeliest variance `(reference,)`.

        Args:
            values: `(reference, run)`, the transformed misfits.
            log_parameters: `(reference, 2)`, the logarithms of the length and the nugget.
        """
        models = self.told.order
        length, nugget = log_parameters.exp().T[..., None]
        distances = self._distances[models[..., None], models[:, None]]
        matrix = correlation("gaussian", distances / length[..., None])
        matrix.diagonal(dim1=1, dim2=2).add_(torch.where(values.isnan(), _FAILED_NUGGET, nugget))
        constant_drift = torch.ones_like(matrix[..., :1])
        system = KrigingSystem(matrix, constant_drift, values.nan_to_num()[..., None])
        return system, system.residuals.square().sum((1, 2)) / values.isfinite().sum(1)

    def _fit_log_parameters(self, values: Tensor) -> Tensor:
        """Return the logarithms `(reference, 2)` of the likeliest length and nugget.

        The likelihood is concentrated: the mean and variance take their likeliest values. The first
        fit searches a grid, and each later one tries one step from the last in each direction.
        """

        def deviance(log_parameters: Tensor) -> Tensor:
            system, variance = self._kriging_system(values, log_parameters)
            log_determinant = 2 * system.root.diagonal(dim1=1, dim2=2).log().sum(1)
            return values.isfinite().sum(1) * variance.clamp_min(1e-300).log() + log_determinant

        low, high = values.new_tensor([_LOG_LENGTH_BOUNDS, _LOG_NUGGET_BOUNDS]).T
        # Either way, the trials are `(trial, reference, 2)`.
        if self.told.logs is not None:
            steps = values.new_tensor([[0, 0], [0.2, 0], [-0.2, 0], [0, 0.7], [0, -0.7]])
            trials = (self.told.logs + steps[:, None]).clamp(low, high)
        else:
            ticks = torch.linspace(0, 1, 9, device=values.device)
            unit_grid = torch.cartesian_prod(ticks, ticks)
            trials = (low + unit_grid * (high - low))[:, None].expand(-1, len(values), -1)
        best = torch.stack([deviance(trial) for trial in trials]).argmin(0)
        return trials.gather(0, best[None, :, None].expand(-1, -1, 2))[0]

    def kriged(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the transformed misfits so far, and their kriged mean and standard deviation.

        The first is `(reference, run)`, and the other two are `(reference, model)`.
        """
        values = self._transformed_misfits()
        log_parameters = self.told.logs
        if log_parameters is None:
            log_parameters = self._fit_log_parameters(values)
        system, variance = self._kriging_system(values, log_parameters)
        length, nugget = log_parameters.exp().T[..., None]
        to_runs = correlation("gaussian", self._distances[self.told.order] / length[..., None]).mT
        constant_drift = torch.ones_like(to_runs[..., :1])
        mean, relative_variance = system.predict(to_runs, constant_drift, 1 + nugget)
        return values, mean[..., 0], (relative_variance * variance[:, None]).sqrt()

    def ask(self, count: int = 1) -> Tensor:
        """Return the indices `(reference, count)` of the most promising models not yet run.

        Before any run is told, return the whole first design instead: the central member of each
        of `initial` clusters of the responses.
        """
        models_run = self.told.order
        reference_count, run_count = models_run.shape
        if not run_count:
            design = central_members(self._responses, self._initial, self._seed)
            return design.expand(reference_count, -1)
        if self.told.misfits.isfinite().sum(1).min() < _FEWEST_RUNS:
            raise RunError(f"Fewer than {_FEWEST_RUNS} accurate runs have succeeded.")
        values, mean, std = self.kriged()
        threshold = values.nanquantile(self._alpha, 1, keepdim=True)
        # No expected improvement is negative, so -1 puts the models that have been run last.
        improvements = expected_improvement(mean, std, threshold).scatter(1, models_run, -1.0)
        count = min(whole_number("count", count), len(self._distances) - run_count)
        return improvements.argsort(dim=1, descending=True, stable=True)[:, :count]

    def tell(self, models: Any, misfits: Any) -> None:
        """Record accurate runs, and fit the kriging's length and nugget again.

        Args:
            models: `(reference, count)`, the indices of the models that were run.
            misfits: of the same shape. A misfit is not negative, and NaN if the run failed.
        """
        earlier = self.told
        reference_count = len(earlier.order)
        device = earlier.order.device
        models = finite("models", models, device).long().reshape(reference_count, -1)
        misfits = torch.as_tensor(misfits, device=device).double().reshape(reference_count, -1)
        if misfits.shape != models.shape or (misfits < 0).any():
            raise InputError("Give one misfit for each model, and none below 0.")
        misfits = misfits.masked_fill(misfits.isinf(), torch.nan)
        self.told = replace(
            earlier,
            order=torch.cat([earlier.order, models], 1),
            misfits=torch.cat([earlier.misfits, misfits], 1),
        )
        if self.told.misfits.isfinite().sum(1).min() >= _FEWEST_RUNS:
            log_parameters = self._fit_log_parameters(self._transformed_misfits())
            self.told = replace(self.told, logs=log_parameters)
