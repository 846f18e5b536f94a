"""Correlation functions, and the nested anisotropic covariances made of them.

A covariance is a nugget plus one or more "structures", each a correlation function with a sill,
lengths and angles. Points are `(..., point, axis)`, with up to three axes in the order x, y, z.
"""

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


def _general_matern(scaled: Tensor, smoothness: float) -> Tensor:
    """Return the Matérn correlation of any order ν, at distances multiplied by √(2ν)."""
    # PyTorch has no Bessel function of general order.
    from scipy.special import kv

    x = scaled.detach().cpu().numpy().clip(1e-200 ** (1 / max(smoothness, 1)), 1e3)
    values = 2 * (x / 2) ** smoothness * kv(smoothness, x) / math.gamma(smoothness)
    return torch.from_numpy(np.asarray(values)).to(scaled)


def correlation(kind: str, distance: Tensor, smoothness: float = 1.5) -> Tensor:
    """Return the correlation at a `distance` that is measured in correlation lengths.

    `kind` is `gaussian`, `spherical`, `exponential` or `matern`, whose order ν is `smoothness`.
    """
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
    return _general_matern(scaled, smoothness)


def distances(first: Tensor, second: Tensor) -> Tensor:
    """Return the Euclidean distances between two sets of points, `(..., first, second)`.

    They are found from differences, since a matrix product would lose half the digits.
    """
    total = (first[..., :, None, 0] - second[..., None, :, 0]).square_()
    for axis in range(1, first.shape[-1]):
        offsets = first[..., :, None, axis] - second[..., None, :, axis]
        total.addcmul_(offsets, offsets)
    return total.sqrt_()


def gaspari_cohn(share: Tensor) -> Tensor:
    """Return the Gaspari–Cohn taper: a bell that falls from 1 to exactly 0 at a radius.

    `share` is the distance divided by that radius.
    """
    r = (2 * share).clamp_max(2)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (r**2 + 2 * r - 1 / 2) / (12 * r.clamp_min(1))
    return torch.where(r <= 1, near, far)


def _as_floats(values: Any) -> list[float]:
    return [float(value) for value in (values if np.ndim(values) else [values])]


@dataclass(frozen=True)
class Structure:
    """One term of a nested covariance.

    Attributes:
        kind: the shape of the correlation function.
        sill: the variance of this term.
        length: the correlation lengths along the three principal axes, in m.
        angles: in degrees, the direction of the first axis, and any rise and roll.
        smoothness: the order ν, if the kind is `matern`.
    """

    kind: str
    sill: float
    length: tuple[float, ...]
    angles: tuple[float, ...]
    smoothness: float

    def stretched(self, points: Tensor) -> Tensor:
        """Return the points' coordinates along the principal axes, in correlation lengths."""
        rotation = np.eye(3)
        planes = (0, 1), (0, 2), (1, 2)  # Of the direction, the rise and the roll.
        for angle, (i, j) in zip(np.radians(self.angles), planes, strict=False):
            turn = np.eye(3)
            turn[i, i] = turn[j, j] = np.cos(angle)
            turn[j, i] = np.sin(angle)
            turn[i, j] = -np.sin(angle)
            rotation = rotation @ turn
        matrix = (rotation / self.length)[: points.shape[-1]]
        # Points with fewer than three axes may have no extent along some principal axis.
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
        lengths = _as_floats(length)
        self.nugget = float(nugget)
        structure = Structure(
            kind=kind,
            sill=float(sill),
            length=tuple((lengths + lengths[-1:] * 2)[:3]),
            angles=tuple(_as_floats(angles)),
            smoothness=float(smoothness),
        )
        self.structures: tuple[Structure, ...] = (structure,)
        if not self.variance:
            raise InputError("A covariance needs a positive sill or nugget.")

    def __add__(self, other: "Covariance") -> "Covariance":
        nested = Covariance(nugget=self.nugget + other.nugget)
        nested.structures = self.structures + other.structures
        return nested

    def __repr__(self) -> str:
        terms = []
        for index, structure in enumerate(self.structures):
            nugget = self.nugget if index == 0 else 0.0
            terms.append(
                f"Covariance({structure.kind!r}, {structure.sill:g}, {structure.length}, "
                f"angles={structure.angles}, smoothness={structure.smoothness:g}, "
                f"nugget={nugget:g})"
            )
        return " + ".join(terms)

    @property
    def variance(self) -> float:
        """The total variance: the nugget plus all sills."""
        return self.nugget + sum(structure.sill for structure in self.structures)

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the covariances between two sets of points, `(..., first, second)`."""
        # Map coordinates are large, and turning them would round away their differences.
        origin = first[..., :1, :]
        first, second = first - origin, second - origin
        total = None
        for structure in self.structures:
            distance = distances(structure.stretched(first), structure.stretched(second))
            term = correlation(structure.kind, distance, structure.smoothness).mul_(structure.sill)
            total = term if total is None else total.add_(term)
        assert total is not None
        if self.nugget:
            total.add_(distance < 1e-12, alpha=self.nugget)
        return total

    def at(self, lags: Tensor) -> Tensor:
        """Return the covariance `(...)` at the separation vectors `lags`, `(..., axis)`."""
        flat = lags.reshape(-1, lags.shape[-1])
        return self.between(torch.zeros_like(flat[:1]), flat).view(lags.shape[:-1])


def check_covariance(covariance: Any) -> Covariance:
    """Return the argument if it is a `Covariance`, and refuse anything else."""
    if not isinstance(covariance, Covariance):
        raise InputError(f"Expected a geoinv.Covariance, not {covariance!r}.")
    return covariance
