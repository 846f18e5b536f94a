"""What the emulators share: checking and scaling their data."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, one_of
from geoinv.geostatistics.samples import finite
from geoinv.runtime.devices import resolve_device
from geoinv.surrogates.process import Prediction

POINTS_PER_BLOCK = 1024


def check_kernel(kernel: str, smoothness: float) -> None:
    one_of("kernel", kernel, ("gaussian", "matern"))
    if smoothness not in (0.5, 1.5, 2.5):
        raise InputError(f"smoothness must be 0.5, 1.5 or 2.5, not {smoothness!r}.")


class Emulator:
    """Inside, inputs run from -0.5 to 0.5, and outputs `(point, output)` are standardised."""

    def __init__(self, inputs: Any, outputs: Any, device: torch.device | str) -> None:
        self.device = resolve_device(device)
        inputs, outputs = (
            finite("inputs", inputs, self.device),
            finite("outputs", outputs, self.device),
        )
        if (
            inputs.ndim != 2
            or outputs.ndim not in (1, 2)
            or len(inputs) != len(outputs)
            or len(inputs) < 4
        ):
            raise InputError(
                "inputs must be (point, input), and outputs (point,) or (point, output), for at "
                f"least 4 points; not {(*inputs.shape,)} and {(*outputs.shape,)}."
            )
        low, high = inputs.aminmax(dim=0)
        self._middle, self._span = (low + high) / 2, torch.where(high > low, high - low, 1.0)
        self._tail, outputs = outputs.shape[1:], outputs.reshape(len(outputs), -1)
        spread, self._level = torch.std_mean(outputs, dim=0)
        self._scale = torch.where(spread > 0, spread, 1.0)
        self._inputs, self._outputs = self._scaled(inputs), (outputs - self._level) / self._scale

    def _scaled(self, points: Any) -> Tensor:
        points = finite("points", points, self.device)
        if points.shape[1:] != self._span.shape:
            raise InputError(f"Points must be (point, {len(self._span)}), not {(*points.shape,)}.")
        return (points - self._middle) / self._span

    def _shaped(self, values: Tensor) -> Tensor:
        return values.reshape(*values.shape[:-1], *self._tail)

    def _unscaled(self, mean: Tensor, std: Tensor) -> Prediction:
        return Prediction(
            self._shaped(self._level + self._scale * mean), self._shaped(self._scale * std)
        )

    def _predict(self, points: Tensor) -> Prediction:
        raise NotImplementedError

    def _functions(self, count: int, seed: int) -> Callable[[Tensor], Tensor]:
        raise NotImplementedError

    def predict(self, points: Any) -> Prediction:
        """The model's mean and standard deviation, each `(point,)` or `(point, output)`."""
        blocks = map(self._predict, self._scaled(points).split(POINTS_PER_BLOCK))
        return self._unscaled(*map(torch.cat, zip(*blocks, strict=True)))

    def mean(self, points: Any) -> Tensor:
        return self.predict(points).mean

    def draws(self, count: int, seed: int = 0) -> Callable[[Any], Tensor]:
        """Functions drawn from the posterior: from points to `(draw, point, ...)`."""
        functions = self._functions(count, seed)

        def at(points: Any) -> Tensor:
            blocks = [functions(block) for block in self._scaled(points).split(POINTS_PER_BLOCK)]
            return self._shaped(self._level + self._scale * torch.cat(blocks, dim=1))

        return at
