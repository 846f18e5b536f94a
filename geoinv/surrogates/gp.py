"""The Bayesian Gaussian process emulator (Oakley and O'Hagan 2002)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, flag, number, one_of
from geoinv.geostatistics.samples import finite
from geoinv.surrogates.emulator import POINTS_PER_BLOCK, Emulator, check_kernel
from geoinv.surrogates.process import Kernel, Prediction, Process

_LENGTHS, _NUGGETS = (0.01, 100.0), (1e-10, 10.0)
_LENGTH_PRIOR_STD, _FIRST_NUGGET, _MOST_ITERATIONS, _WAVES = 2.0, 1e-3, 40, 1024


class GaussianProcess(Emulator):
    """A trend plus a stationary process, with Student-t predictions.

    Args:
        inputs: `(point, input)`.
        outputs: `(point,)` or `(point, output)`.
        kernel: `gaussian`, or `matern` with its `smoothness`.
        trend: `linear` or `constant`. Too few points for a linear one make it constant.
        lengths: each input's correlation length, in its unit; by default the likeliest.
        nugget: noise, as a share of the process's variance; by default the likeliest.
        shared: all outputs have the same lengths and nugget, which is as fast as one.

    Attributes:
        lengths, nugget: `(output or 1, input)` and `(output or 1,)`.
        degrees: of freedom of the predictions.
    """

    def __init__(
        self,
        inputs: Any,
        outputs: Any,
        *,
        kernel: str = "gaussian",
        smoothness: float = 2.5,
        trend: str = "linear",
        lengths: Any = None,
        nugget: Any = None,
        shared: bool = False,
        device: torch.device | str = "auto",
    ) -> None:
        check_kernel(kernel, smoothness)
        super().__init__(inputs, outputs, device)
        count, width = self._inputs.shape
        linear = one_of("trend", trend, ("linear", "constant")) == "linear" and count > width + 4
        centred = self._inputs - self._inputs.mean(0)
        self._terms = 1 + width * (
            linear and int(torch.linalg.matrix_rank(centred, rtol=1e-7)) == width
        )
        self._kind, self._smoothness = kernel, smoothness
        self._batches = (
            self._outputs[None] if flag("shared", shared) else self._outputs.T[..., None]
        )
        logs = self._inputs.new_full((len(self._batches), width + 1), torch.nan)
        for name, given, place, unit in (
            ("lengths", lengths, logs[:, :-1], self._span),
            ("nugget", nugget, logs[:, -1], 1),
        ):
            if given is not None:
                given = finite(name, given, self.device)
                if (given < 0).any() or given.numel() not in (1, place.shape[-1], place.numel()):
                    raise InputError(f"{name} must be positive, and fit {(*place.shape,)}.")
                place.copy_((given / unit).clamp_min(1e-14).log())
        self._process = self._conditioned(self._likeliest(logs) if logs.isnan().any() else logs)
        self.lengths, self.nugget = (
            self._process.kernel.lengths * self._span,
            self._process.kernel.nugget,
        )
        self.degrees = self._process.degrees

    def _conditioned(self, logs: Tensor) -> Process:
        kernel = Kernel(self._kind, self._smoothness, logs[:, :-1].exp(), logs[:, -1].exp())
        return Process(kernel, self._inputs, self._batches, self._terms)

    def _likeliest(self, fixed: Tensor) -> Tensor:
        """The posterior mode of the NaN entries, under a wide log-normal prior on the lengths."""
        from scipy.optimize import minimize

        free, width = fixed.isnan(), fixed.shape[1] - 1
        usual, size = math.log(0.5 * width**0.5), self._batches.shape[1] * self._batches.shape[2]

        def cost(logs: Tensor) -> Tensor:
            doubt = ((logs[:, :-1] - usual) / _LENGTH_PRIOR_STD).square().sum() / 2
            return (doubt - self._conditioned(logs).log_evidence()) / size

        def with_slope(values: np.ndarray) -> tuple[float, np.ndarray]:
            own = fixed.new_tensor(values).requires_grad_()
            with torch.enable_grad():
                total = cost(fixed.masked_scatter(free, own))
            return float(total.detach()), torch.autograd.grad(total, own)[0].cpu().numpy()

        def rows(length: float, nugget: float) -> Tensor:
            return torch.where(free, fixed.new_tensor([length] * width + [nugget]), fixed)

        starts = [rows(usual + shift, math.log(_FIRST_NUGGET)) for shift in (-1.5, -0.7, 0, 1)]
        ends = (
            rows(math.log(a), math.log(b))[free].tolist()
            for a, b in zip(_LENGTHS, _NUGGETS, strict=True)
        )
        best = minimize(
            with_slope,
            min(starts, key=cost)[free].cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(*ends, strict=True)),
            options={"maxfun": _MOST_ITERATIONS, "ftol": 1e-5},
        )
        return fixed.masked_scatter(free, fixed.new_tensor(best.x))

    @staticmethod
    def _flat(values: Tensor) -> Tensor:
        return values.movedim(-3, -2).flatten(-2)

    def _predict(self, points: Tensor) -> Prediction:
        return Prediction(*map(self._flat, self._process.predict(points)))

    def _functions(self, count: int, seed: int) -> Callable[[Tensor], Tensor]:
        functions = self._process.functions(count, _WAVES, random.generator(seed, "draws"))
        return lambda points: self._flat(functions(points))

    def mean(self, points: Any) -> Tensor:
        blocks = map(self._process.mean, self._scaled(points).split(POINTS_PER_BLOCK))
        return self._shaped(self._level + self._scale * self._flat(torch.cat([*blocks], dim=1)))

    def interval(self, points: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The ends of the central credible interval."""
        from scipy.stats import t

        mean, std = self.predict(points)
        factor = t.ppf((1 + number("level", level, 0, 1)) / 2, self.degrees) / t.std(self.degrees)
        return mean - factor * std, mean + factor * std

    def leave_one_out(self) -> Prediction:
        """Each output as the other points predict it, at the fitted hyperparameters."""
        return self._unscaled(*map(self._flat, self._process.leave_one_out()))

    def variance_reduction(self, candidates: Any, reference: Any) -> Tensor:
        """For each candidate, how far a run there lowers the mean variance at `reference`."""
        fall = self._process.variance_reduction(self._scaled(candidates), self._scaled(reference))
        return fall / len(reference)
