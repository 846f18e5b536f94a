"""Correlation functions, and the nested anisotropic covariances made of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked

_UpToThree = float | Annotated[Sequence[float], Field(min_length=1, max_length=3)]


def _any_matern(scaled: Tensor, smoothness: float) -> Tensor:
    # PyTorch has no Bessel function of general order.
    from scipy.special import kv

    x = scaled.detach().cpu().numpy().clip(1e-200 ** (1 / max(smoothness, 1)), 1e3)
    values = 2 * (x / 2) ** smoothness * kv(smoothness, x) / math.gamma(smoothness)
    return torch.from_numpy(np.asarray(values)).to(scaled)


def correlation(kind: str, distance: Tensor, smoothness: float = 1.5) -> Tensor:
    """At a `distance` in correlation lengths. `smoothness` is the ν of `matern`."""
    if kind == "gaussian":
        return distance.square().neg_().exp_()
    if kind == "spherical":
        inside = distance.clamp_max(1)
        return 1 - inside * (1.5 - 0.5 * inside.square())
    if kind == "exponential" or smoothness == 0.5:
        return distance.neg().exp_()
    scaled = distance * math.sqrt(2 * smoothness)
    if smoothness == 1.5:
        return (1 + scaled) * scaled.neg().exp_()
    if smoothness == 2.5:
        return (1 + scaled * (1 + scaled / 3)) * scaled.neg().exp_()
    return _any_matern(scaled, smoothness)


def distances(first: Tensor, second: Tensor) -> Tensor:
    """`(..., first, second)`, from differences: a matrix product would lose half the digits."""
    total = (first[..., :, None, 0] - second[..., None, :, 0]).square_()
    for axis in range(1, first.shape[-1]):
        along = first[..., :, None, axis] - second[..., None, :, axis]
        total.addcmul_(along, along)
    return total.sqrt_()


def gaspari_cohn(share: Tensor) -> Tensor:
    """A bell-shaped correlation that ends where the distance, as a `share` of a radius, is 1."""
    r = (2 * share).clamp_max(2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * r.clamp_min(1))
    return torch.where(r <= 1, near, far)


def _listed(values: Any) -> list[float]:
    return [float(each) for each in (values if np.ndim(values) else [values])]


@dataclass(frozen=True)
class Structure:
    kind: str
    sill: float
    length: tuple[float, ...]
    angles: tuple[float, ...]
    smoothness: float

    def stretched(self, points: Tensor) -> Tensor:
        """In correlation lengths along the principal axes."""
        turn = np.eye(3)
        for angle, (a, b) in zip(np.radians(self.angles), ((0, 1), (0, 2), (1, 2)), strict=False):
            step = np.eye(3)
            step[a, a] = step[b, b] = np.cos(angle)
            step[b, a], step[a, b] = np.sin(angle), -np.sin(angle)
            turn = turn @ step
        matrix = (turn / self.length)[: points.shape[-1]]
        return points @ points.new_tensor(matrix[:, matrix.any(0)])


@checked
class Covariance:
    """A stationary covariance. Adding two nests them."""

    def __init__(
        self,
        kind: Annotated[
            Literal["exponential", "spherical", "gaussian", "matern"],
            Key("The shape of the correlation function."),
        ] = "exponential",
        sill: Annotated[float, Key("The variance, without the nugget.", least=0)] = 1.0,
        length: Annotated[
            _UpToThree,
            Key(
                "One correlation length, or one for each principal axis. The last is repeated.",
                "m",
                above=0,
            ),
        ] = 1.0,
        *,
        angles: Annotated[
            _UpToThree,
            Key(
                "The direction of the first axis anticlockwise from x, then its rise, and then "
                "the roll about it.",
                "degrees",
            ),
        ] = 0.0,
        smoothness: Annotated[float, Key("The order ν of `matern`.", least=0.05, most=30)] = 1.5,
        nugget: Annotated[
            float, Key("The variance that even the nearest points do not share.", least=0)
        ] = 0.0,
    ) -> None:
        lengths = _listed(length)
        self.nugget = float(nugget)
        self.structures: tuple[Structure, ...] = (
            Structure(
                kind,
                float(sill),
                tuple((lengths + lengths[-1:] * 2)[:3]),
                tuple(_listed(angles)),
                float(smoothness),
            ),
        )
        if not self.variance:
            raise InputError("A covariance needs a positive sill or nugget.")

    def __add__(self, other: "Covariance") -> "Covariance":
        nested = Covariance(nugget=self.nugget + other.nugget)
        nested.structures = self.structures + other.structures
        return nested

    def __repr__(self) -> str:
        return " + ".join(
            f"Covariance({s.kind!r}, {s.sill:g}, {s.length}, angles={s.angles}, "
            f"smoothness={s.smoothness:g}, nugget={self.nugget * (not k):g})"
            for k, s in enumerate(self.structures)
        )

    @property
    def variance(self) -> float:
        return self.nugget + sum(structure.sill for structure in self.structures)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """`(..., first, second)` for two sets of points."""
        # Map coordinates are large, and turning them would round away their differences.
        origin, total = first[..., :1, :], None
        first, second = first - origin, second - origin
        for each in self.structures:
            apart = distances(each.stretched(first), each.stretched(second))
            part = correlation(each.kind, apart, each.smoothness).mul_(each.sill)
            total = part if total is None else total.add_(part)
        assert total is not None
        return total.add_(apart < 1e-12, alpha=self.nugget) if self.nugget else total

    def at(self, lags: Tensor) -> Tensor:
        """For separations `(..., axis)`."""
        flat = lags.reshape(-1, lags.shape[-1])
        return self.between(torch.zeros_like(flat[:1]), flat).view(lags.shape[:-1])


def check_covariance(covariance: Any) -> Covariance:
    if not isinstance(covariance, Covariance):
        raise InputError(f"Expected a geoinv.Covariance, not {covariance!r}.")
    return covariance
