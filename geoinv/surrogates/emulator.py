"""The base class of emulators, which checks and scales their data.

An emulator is a statistical stand-in for an expensive model. It is fitted to the inputs and outputs
of some runs, and predicts the outputs at other points, with their uncertainty.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, one_of
from geoinv.geostatistics.samples import finite
from geoinv.runtime.devices import resolve_device
from geoinv.surrogates.process import Prediction

POINTS_PER_BLOCK = 1024  # Limits the memory of a prediction.


def check_kernel(kernel: str, smoothness: float) -> None:
    """Refuse a correlation function, or a Matérn order, that the emulators do not have."""
    one_of("kernel", kernel, ("gaussian", "matern"))
    if smoothness not in (0.5, 1.5, 2.5):
        raise InputError(f"smoothness must be 0.5, 1.5 or 2.5, not {smoothness!r}.")


class Emulator:
    """An emulator of `outputs`, `(point,)` or `(point, output)`, at `inputs`, `(point, input)`.

    Subclasses work on scaled data: `_inputs` run from -0.5 to 0.5, and `_outputs`, always
    `(point, output)`, are standardised. They supply `_predict` and `_functions` in those terms.
    """

    def __init__(self, inputs: Any, outputs: Any, device: torch.device | str) -> None:
        self.device = resolve_device(device)
        inputs = finite("inputs", inputs, self.device)
        outputs = finite("outputs", outputs, self.device)
        has_valid_axes = inputs.ndim == 2 and outputs.ndim in (1, 2)
        if not has_valid_axes or len(inputs) != len(outputs) or len(inputs) < 4:
            raise InputError(
                "inputs must be (point, input), and outputs (point,) or (point, output), for at "
                f"least 4 points; not {(*inputs.shape,)} and {(*outputs.shape,)}."
            )
        low, high = inputs.aminmax(dim=0)
        self._middle = (low + high) / 2
        self._span = torch.where(high > low, high - low, 1.0)
        self._output_shape = outputs.shape[1:]
        outputs = outputs.reshape(len(outputs), -1)
        std, self._output_mean = torch.std_mean(outputs, dim=0)
        self._output_std = torch.where(std > 0, std, 1.0)
        self._inputs = self._scaled(inputs)
        self._outputs = (outputs - self._output_mean) / self._output_std

    def _scaled(self, points: Any) -> Tensor:
        """Check points `(point, input)`, and scale them as the fitted inputs are."""
        points = finite("points", points, self.device)
        if points.shape[1:] != self._span.shape:
            raise InputError(f"Points must be (point, {len(self._span)}), not {(*points.shape,)}.")
        return (points - self._middle) / self._span

    def _shaped(self, values: Tensor) -> Tensor:
        """Drop the last axis of `(..., output)` if the outputs were given without one."""
        return values.reshape(*values.shape[:-1], *self._output_shape)

    def _unscaled_values(self, values: Tensor) -> Tensor:
        """Convert standardised `(..., output)` to the outputs' units and shape."""
        return self._shaped(self._output_mean + self._output_std * values)

    def _unscaled(self, mean: Tensor, std: Tensor) -> Prediction:
        """Convert a standardised mean and standard deviation to the outputs' units and shape."""
        return Prediction(self._unscaled_values(mean), self._shaped(self._output_std * std))

    def _predict(self, points: Tensor) -> Prediction:
        """Return the standardised prediction `(point, output)` at scaled points."""
        raise NotImplementedError

    def _functions(self, count: int, seed: int) -> Callable[[Tensor], Tensor]:
        """Return a function from scaled points to standardised `(draw, point, output)`."""
        raise NotImplementedError

    def predict(self, points: Any) -> Prediction:
        """Return the model's mean and standard deviation, `(point,)` or `(point, output)`."""
        blocks = map(self._predict, self._scaled(points).split(POINTS_PER_BLOCK))
        means, stds = zip(*blocks, strict=True)
        return self._unscaled(torch.cat(means), torch.cat(stds))

    def mean(self, points: Any) -> Tensor:
        """Return only the predicted mean, which a subclass may find faster."""
        return self.predict(points).mean

    def draws(self, count: int, seed: int = 0) -> Callable[[Any], Tensor]:
        """Draw `count` functions from the posterior, as one from points to `(draw, point, ...)`."""
        functions = self._functions(count, seed)

        def evaluate(points: Any) -> Tensor:
            blocks = [functions(block) for block in self._scaled(points).split(POINTS_PER_BLOCK)]
            return self._unscaled_values(torch.cat(blocks, dim=1))

        return evaluate
