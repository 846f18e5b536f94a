"""Kriging of misfits on the distances between proxy responses, and the search that it drives.

Every tensor has the references first: many sets of data are searched at once.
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

_LOG_LENGTHS, _LOG_NUGGETS = (-3.0, 2.0), (-14.0, 2.0)
_FAILED_NUGGET, _FEWEST_RUNS = 1e12, 4


def zero_skew_power(misfits: Tensor) -> Tensor:
    """`(reference, 1)`, from 0.01 to 2, by bisection. NaN is skipped."""
    low, high = torch.full_like(misfits[:, :1], 0.01), torch.full_like(misfits[:, :1], 2.0)
    for _ in range(20):
        middle = (low + high) / 2
        values = misfits**middle
        skewed = (values - values.nanmean(1, keepdim=True)).pow(3).nansum(1, keepdim=True) > 0
        low, high = torch.where(skewed, low, middle), torch.where(skewed, middle, high)
    return (low + high) / 2


@dataclass(frozen=True, kw_only=True)
class ProxyRuns:
    """
    Attributes:
        order, misfits: the models told so far, and their misfits, both `(reference, run)`.
        logs: `(reference, 2)`, of the likeliest length and nugget, once enough runs have succeeded.
    """

    order: Tensor
    misfits: Tensor
    logs: Tensor | None = None


class ProxySearch:
    """`ask` which models to run accurately, and `tell` their misfits.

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
        self._responses, self._initial, self._seed = responses - responses.mean(0), initial, seed
        self._responses /= self._responses.square().sum(1).mean().sqrt().clamp_min(1e-300)
        self._alpha, self._transform = number("alpha", alpha, 0, 1), flag("transform", transform)
        self._apart = torch.cdist(self._responses, self._responses).fill_diagonal_(0)
        misfits = responses.new_zeros(whole_number("references", references), 0)
        self.told = ProxyRuns(order=misfits.long(), misfits=misfits)

    @property
    def state(self) -> State:
        """`told` as a plain dictionary."""
        return stored(self.told)

    @state.setter
    def state(self, plain: State) -> None:
        self.told = restored(ProxyRuns, plain)

    def _values(self) -> Tensor:
        misfits = self.told.misfits
        misfits = misfits / misfits.nanmean(1, keepdim=True).clamp_min(1e-300)
        return misfits ** zero_skew_power(misfits) if self._transform else misfits

    def _system(self, values: Tensor, logs: Tensor) -> tuple[KrigingSystem, Tensor]:
        """For the logs of a length and a nugget, `(reference, 2)`; and the likeliest variance."""
        order, (length, nugget) = self.told.order, logs.exp().T[..., None]
        matrix = correlation(
            "gaussian", self._apart[order[..., None], order[:, None]] / length[..., None]
        )
        matrix.diagonal(dim1=1, dim2=2).add_(torch.where(values.isnan(), _FAILED_NUGGET, nugget))
        system = KrigingSystem(
            matrix, torch.ones_like(matrix[..., :1]), values.nan_to_num()[..., None]
        )
        return system, system.residuals.square().sum((1, 2)) / values.isfinite().sum(1)

    def _likeliest(self, values: Tensor) -> Tensor:
        """By the concentrated likelihood: on a grid at first, and then a step from the last."""

        def cost(logs: Tensor) -> Tensor:
            system, variance = self._system(values, logs)
            volume = 2 * system.root.diagonal(dim1=1, dim2=2).log().sum(1)
            return values.isfinite().sum(1) * variance.clamp_min(1e-300).log() + volume

        low, high = values.new_tensor([_LOG_LENGTHS, _LOG_NUGGETS]).T
        if self.told.logs is not None:
            steps = values.new_tensor([[0, 0], [0.2, 0], [-0.2, 0], [0, 0.7], [0, -0.7]])
            tried = (self.told.logs + steps[:, None]).clamp(low, high)
        else:
            shares = torch.cartesian_prod(*[torch.linspace(0, 1, 9, device=values.device)] * 2)
            tried = (low + shares * (high - low))[:, None].expand(-1, len(values), -1)
        best = torch.stack([*map(cost, tried)]).argmin(0)
        return tried.gather(0, best[None, :, None].expand(-1, -1, 2))[0]

    def kriged(self) -> tuple[Tensor, Tensor, Tensor]:
        """The transformed misfits so far, and their mean and spread for every model."""
        values = self._values()
        logs = self.told.logs if self.told.logs is not None else self._likeliest(values)
        system, variance = self._system(values, logs)
        length, nugget = logs.exp().T[..., None]
        cross = correlation("gaussian", self._apart[self.told.order] / length[..., None]).mT
        mean, share = system.predict(cross, torch.ones_like(cross[..., :1]), 1 + nugget)
        return values, mean[..., 0], (share * variance[:, None]).sqrt()

    def ask(self, count: int = 1) -> Tensor:
        """Models `(reference, count)` that have not been run; at first, the whole design."""
        order = self.told.order
        if not order.shape[1]:
            return central_members(self._responses, self._initial, self._seed).expand(
                len(order), -1
            )
        if self.told.misfits.isfinite().sum(1).min() < _FEWEST_RUNS:
            raise RunError(f"Fewer than {_FEWEST_RUNS} accurate runs have succeeded.")
        values, mean, std = self.kriged()
        gains = expected_improvement(mean, std, values.nanquantile(self._alpha, 1, keepdim=True))
        left = min(whole_number("count", count), len(self._apart) - order.shape[1])
        return gains.scatter(1, order, -1.0).argsort(dim=1, descending=True, stable=True)[:, :left]

    def tell(self, models: Any, misfits: Any) -> None:
        """Both are `(reference, count)`. A misfit is not negative, and NaN if the run failed."""
        order, known = self.told.order, self.told.misfits
        models = finite("models", models, order.device).long().reshape(len(order), -1)
        misfits = torch.as_tensor(misfits, device=order.device).double().reshape(len(order), -1)
        if misfits.shape != models.shape or (misfits < 0).any():
            raise InputError("Give one misfit for each model, and none below 0.")
        misfits = misfits.masked_fill(misfits.isinf(), torch.nan)
        self.told = replace(
            self.told, order=torch.cat([order, models], 1), misfits=torch.cat([known, misfits], 1)
        )
        if self.told.misfits.isfinite().sum(1).min() >= _FEWEST_RUNS:
            self.told = replace(self.told, logs=self._likeliest(self._values()))
