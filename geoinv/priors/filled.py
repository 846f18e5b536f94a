"""Facies filled with continuous properties."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.roles.prior import DeclaredPrior, PriorWrapper, declared_prior


def _chosen(facies: Tensor, values: Mapping[int, Tensor]) -> Tensor:
    fields = torch.full_like(facies, torch.nan, dtype=torch.float32)
    for code, own in values.items():
        fields = torch.where(facies == code, own, fields)
    return fields


def _mixed(facies: Tensor, values: Mapping[int, Tensor]) -> Tensor:
    """A cell between two codes mixes their fills linearly."""
    fields = _chosen(facies, values)
    for low, high in pairwise(sorted(values)):
        between = (facies > low) & (facies < high)
        # Zeros elsewhere, since the NaN of a masked cell would reach the gradient.
        share, first, second = (
            torch.where(between, each.float(), 0.0)
            for each in ((facies - low) / (high - low), values[low], values[high])
        )
        fields = torch.where(between, first + share * (second - first), fields)
    return fields


class FilledFacies(PriorWrapper):
    """A prior of facies in which conductivity also varies within each facies.

    Each cell takes the value of its facies' own Gaussian field.

    It has a latent, soft edges and hard data, and resimulates blocks, if the prior of the facies
    does. That prior is `unfilled`, and `fills` has each code's own.

    Args:
        prior: of the facies.
        fills: for each facies code, a `Gaussian` or `SequentialGaussian` on the same grid. If
            they share a `scale`, it is the result's.
    """

    grid: Grid
    facies = None
    pyramid_levels = None  # Those of `unfilled` were chosen for facies, not for their fills.
    # The fills already vary continuously, so samplers without gradients keep to whole facies.
    relaxed_for_gradients = True

    def __init__(self, prior: Any, fills: Mapping[int, Any]) -> None:
        super().__init__(prior)
        inner, codes = self.inner, self.inner.facies
        if not codes:
            raise InputError("Only facies can be filled, and this prior is continuous.")
        if missing := set(codes) - set(fills):
            raise InputError(f"Facies {min(missing)} has no fill. Give one for each of {codes}.")
        self.fills = {code: declared_prior(fills[code]) for code in codes}
        parts = list(self.fills.values())
        if inner.grid is None:
            raise InputError(
                f"Only facies on a grid can be filled. Give {inner.class_name} a grid."
            )
        if not all(
            f.grid == self.grid and f.has_latent and f.latent_size and f.value_range for f in parts
        ):
            raise InputError("Each fill must be a Gaussian prior on the grid of the facies.")
        ends = [end for fill in parts for end in fill.value_range or ()]
        self.value_range = min(ends), max(ends)
        if all(fill.scale == parts[0].scale for fill in parts) and parts[0].scale:
            self.scale = parts[0].scale
        self._sizes = [fill.latent_size for fill in parts]
        self.latent_size = inner.latent_size + sum(self._sizes)
        self.hard_cells = np.any([part.hard_cells_on(self.grid) for part in (inner, *parts)], 0)
        if inner.has_latent:
            self.sample_latent, self.decode = self._sample_latent, self._decode
        if inner.has_relaxed_decode:
            self.decode_relaxed = self._decode_relaxed
        if inner.resimulates_blocks:
            self.sample_state, self.resimulate = self._sample_state, self._resimulate

    @property
    def unfilled(self) -> DeclaredPrior:
        return self.inner

    def _noise(self, keys: Tensor) -> Tensor:
        pairs = self.fills.items()
        return torch.cat([f.sample_latent(random.derive(keys, "fill", c)) for c, f in pairs], dim=1)

    def _values(self, noise: Tensor, keys: Tensor) -> dict[int, Tensor]:
        pairs = zip(self.fills.items(), noise.split(self._sizes, 1), strict=True)
        return {code: fill.decode(own, keys).float() for (code, fill), own in pairs}

    def _filled(self, facies: Tensor, noise: Tensor, keys: Tensor) -> Tensor:
        return _chosen(facies, self._values(noise, keys))

    def fill(self, facies: Tensor, keys: Tensor) -> Tensor:
        """Float32 fields for the given facies, `(member, z, y, x)`."""
        batches = zip(facies.to(self.device).split(64), keys.split(64), strict=True)
        return torch.cat([self._filled(own, self._noise(key), key) for own, key in batches])

    def sample_variables(self, keys: Tensor) -> dict[str, Tensor]:
        facies = self.unfilled.sample(keys)
        return {"value": self.fill(facies, keys), "facies": facies}

    def sample(self, keys: Tensor) -> Tensor:
        return self.sample_variables(keys)["value"]

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        parts = [part.latent_positions for part in (self.unfilled, *self.fills.values())]
        placed = [part for part in parts if part is not None]
        return torch.cat(placed) if len(placed) == len(parts) else None

    def _sample_latent(self, keys: Tensor) -> Tensor:
        return torch.cat([self.unfilled.sample_latent(keys), self._noise(keys)], dim=1)

    def _decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        own, noise = latent.tensor_split([-sum(self._sizes)], dim=1)
        values = self._values(noise, keys)
        fields = _chosen(self.unfilled.decode(own.detach(), keys), values)
        if not (fields.requires_grad and self.has_relaxed_decode):
            return fields
        # Whole facies carry the gradient of the soft edges.
        fixed = {code: each.detach() for code, each in values.items()}
        soft = _mixed(self.unfilled.decode_relaxed(own)[0], fixed)
        return fields + (soft - soft.detach()).nan_to_num(0.0)

    def _decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        own, noise = latent.tensor_split([-sum(self._sizes)], dim=1)
        facies, violations = self.unfilled.decode_relaxed(own)
        keys = torch.zeros_like(violations)  # A fill has no randomness beyond its latent.
        return _mixed(facies, self._values(noise, keys)), violations

    def _state(self, inner: dict[str, Tensor], noise: Tensor, keys: Tensor) -> dict[str, Tensor]:
        field = self._filled(inner["field"], noise, keys)
        return inner | {"field": field, "unfilled": inner["field"], "fill_noise": noise.float()}

    def _sample_state(self, keys: Tensor) -> dict[str, Tensor]:
        return self._state(self.unfilled.sample_state(keys), self._noise(keys), keys)

    def _resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """The fills' noise is drawn again inside the block; waves are drawn again at random."""
        inner = dict(state)
        inner["field"], noise = inner.pop("unfilled"), inner.pop("fill_noise").double()
        redrawn, spacing = [], noise.new_tensor(self.grid.spacing)
        for code, fill in self.fills.items():
            if fill.latent_positions is None:
                share = (high - low).prod(1, keepdim=True) / self.grid.size
                chance = random.uniform(random.derive(keys, "waves", code), fill.latent_size)
                redrawn.append(chance < share)
                continue
            cells = (fill.latent_positions - noise.new_tensor(self.grid.origin)) / spacing
            cells = cells.clamp_min(0).minimum(noise.new_tensor(self.grid.shape) - 0.5)
            redrawn.append(((cells >= low[:, None]) & (cells < high[:, None])).all(2))
        noise = torch.where(torch.cat(redrawn, dim=1), self._noise(keys), noise)
        return self._state(self.unfilled.resimulate(inner, keys, low, high), noise, keys)
