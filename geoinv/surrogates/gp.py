"""The Bayesian Gaussian process emulator (Oakley and O'Hagan 2002).

It stands in for an expensive model by kriging the model's outputs over its inputs. The trend and
the variance are integrated out. The "hyperparameters", which are a correlation length for each
input and a nugget, are set to their most probable values unless the user states them.
"""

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

_LENGTH_BOUNDS = (0.01, 100.0)  # In units of each input's range.
_NUGGET_BOUNDS = (1e-10, 10.0)
_LOG_LENGTH_PRIOR_STD = 2.0
_FIRST_NUGGET = 1e-3  # Where the search for the hyperparameters starts.
_MAX_EVALUATIONS = 40  # Of the cost, in that search.
_WAVES = 1024  # Random Fourier features in a drawn function.


class GaussianProcess(Emulator):
    """An emulator made of a trend plus a stationary process, with Student-t predictions.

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
        self._trend_terms = self._count_trend_terms(one_of("trend", trend, ("linear", "constant")))
        self._kind = kernel
        self._smoothness = smoothness
        # These are `(batch, point, output)`, and the outputs in a batch share hyperparameters.
        if flag("shared", shared):
            self._batched_outputs = self._outputs[None]
        else:
            self._batched_outputs = self._outputs.T[..., None]
        logs = self._stated_hyperparameters(lengths, nugget)
        if logs.isnan().any():
            logs = self._fit_hyperparameters(logs)
        self._process = self._conditioned(logs)
        self.lengths = self._process.kernel.lengths * self._span
        self.nugget = self._process.kernel.nugget
        self.degrees = self._process.degrees

    def _count_trend_terms(self, trend: str) -> int:
        """Return 1 for a constant, plus one for each input if the points can fix a linear trend."""
        point_count, input_count = self._inputs.shape
        if trend == "linear" and point_count > input_count + 4:
            centred = self._inputs - self._inputs.mean(0)
            if int(torch.linalg.matrix_rank(centred, rtol=1e-7)) == input_count:
                return 1 + input_count
        return 1

    def _stated_hyperparameters(self, lengths: Any, nugget: Any) -> Tensor:
        """Return the logs of the scaled lengths and the nugget, `(batch, input + 1)`, or NaN."""
        shape = len(self._batched_outputs), self._inputs.shape[1] + 1
        logs = self._inputs.new_full(shape, torch.nan)
        for name, stated, target, unit in (
            ("lengths", lengths, logs[:, :-1], self._span),
            ("nugget", nugget, logs[:, -1], 1),
        ):
            if stated is None:
                continue
            values = finite(name, stated, self.device)
            if (values < 0).any() or values.numel() not in (1, target.shape[-1], target.numel()):
                raise InputError(f"{name} must be positive, and fit {(*target.shape,)}.")
            target.copy_((values / unit).clamp_min(1e-14).log())
        return logs

    def _conditioned(self, logs: Tensor) -> Process:
        """Return the process conditioned on the data, with these logs of its hyperparameters."""
        lengths, nugget = logs[:, :-1].exp(), logs[:, -1].exp()
        kernel = Kernel(self._kind, self._smoothness, lengths, nugget)
        return Process(kernel, self._inputs, self._batched_outputs, self._trend_terms)

    def _fit_hyperparameters(self, stated: Tensor) -> Tensor:
        """Fill the NaN entries with their posterior mode, under a wide log-normal length prior."""
        from scipy.optimize import minimize

        free = stated.isnan()
        input_count = stated.shape[1] - 1
        prior_log_length = math.log(0.5 * input_count**0.5)
        data_per_batch = self._batched_outputs.shape[1] * self._batched_outputs.shape[2]

        def cost(logs: Tensor) -> Tensor:
            penalty = ((logs[:, :-1] - prior_log_length) / _LOG_LENGTH_PRIOR_STD).square().sum() / 2
            return (penalty - self._conditioned(logs).log_evidence()) / data_per_batch

        def cost_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
            unknowns = stated.new_tensor(values).requires_grad_()
            with torch.enable_grad():
                total = cost(stated.masked_scatter(free, unknowns))
            return float(total.detach()), torch.autograd.grad(total, unknowns)[0].cpu().numpy()

        def filled(log_length: float, log_nugget: float) -> Tensor:
            row = stated.new_tensor([log_length] * input_count + [log_nugget])
            return torch.where(free, row, stated)

        starts = [
            filled(prior_log_length + shift, math.log(_FIRST_NUGGET))
            for shift in (-1.5, -0.7, 0, 1)
        ]
        lower, upper = (
            filled(math.log(length), math.log(nugget))[free].tolist()
            for length, nugget in zip(_LENGTH_BOUNDS, _NUGGET_BOUNDS, strict=True)
        )
        best = minimize(
            cost_and_gradient,
            min(starts, key=cost)[free].cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=list(zip(lower, upper, strict=True)),
            options={"maxfun": _MAX_EVALUATIONS, "ftol": 1e-5},
        )
        return stated.masked_scatter(free, stated.new_tensor(best.x))

    @staticmethod
    def _unbatched(values: Tensor) -> Tensor:
        """Turn `(..., batch, point, output)` into `(..., point, output)` with all the outputs."""
        return values.movedim(-3, -2).flatten(-2)

    def _predict(self, points: Tensor) -> Prediction:
        return Prediction(*map(self._unbatched, self._process.predict(points)))

    def _functions(self, count: int, seed: int) -> Callable[[Tensor], Tensor]:
        functions = self._process.functions(count, _WAVES, random.generator(seed, "draws"))
        return lambda points: self._unbatched(functions(points))

    def mean(self, points: Any) -> Tensor:
        """Return the predicted mean, without the cost of finding its standard deviation."""
        blocks = [
            self._process.mean(block) for block in self._scaled(points).split(POINTS_PER_BLOCK)
        ]
        return self._unscaled_values(self._unbatched(torch.cat(blocks, dim=1)))

    def interval(self, points: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of the central credible interval of this `level`."""
        from scipy.stats import t

        mean, std = self.predict(points)
        factor = t.ppf((1 + number("level", level, 0, 1)) / 2, self.degrees) / t.std(self.degrees)
        return mean - factor * std, mean + factor * std

    def leave_one_out(self) -> Prediction:
        """Predict each run's outputs from the other runs, at the fitted hyperparameters."""
        return self._unscaled(*map(self._unbatched, self._process.leave_one_out()))

    def variance_reduction(self, candidates: Any, reference: Any) -> Tensor:
        """Return how far a run at each candidate lowers the mean variance at `reference`."""
        reduction = self._process.variance_reduction(
            self._scaled(candidates), self._scaled(reference)
        )
        return reduction / len(reference)
