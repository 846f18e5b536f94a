"""A prior of facies that are filled with continuous properties.

One prior places the facies. Each facies also has a fill, a Gaussian field over the whole grid, and
a cell takes its value from the fill of its facies. The latent, the vector that inversion methods
adjust, is that of the facies followed by the white noise of each fill.

Soft edges are facies values that pass gradually from one code to the next at a boundary. Unlike
whole codes, they have a gradient.
"""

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

_MEMBERS_FILLED_AT_ONCE = 64


def _select_fills(facies: Tensor, fill_fields: Mapping[int, Tensor]) -> Tensor:
    """Give each cell the value of its facies' fill, or NaN if its code has none."""
    fields = torch.full_like(facies, torch.nan, dtype=torch.float32)
    for code, values in fill_fields.items():
        fields = torch.where(facies == code, values, fields)
    return fields


def _blend_fills(facies: Tensor, fill_fields: Mapping[int, Tensor]) -> Tensor:
    """Fill facies with soft edges: a cell between two codes mixes their fills linearly."""
    fields = _select_fills(facies, fill_fields)
    for low, high in pairwise(sorted(fill_fields)):
        between = (facies > low) & (facies < high)
        # Zeros elsewhere, since the NaN of a masked cell would reach the gradient.
        share = torch.where(between, ((facies - low) / (high - low)).float(), 0.0)
        low_fill = torch.where(between, fill_fields[low].float(), 0.0)
        high_fill = torch.where(between, fill_fields[high].float(), 0.0)
        fields = torch.where(between, low_fill + share * (high_fill - low_fill), fields)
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
        inner = self.inner
        codes = inner.facies
        if not codes:
            raise InputError("Only facies can be filled, and this prior is continuous.")
        if missing := set(codes) - set(fills):
            raise InputError(f"Facies {min(missing)} has no fill. Give one for each of {codes}.")
        self.fills = {code: declared_prior(fills[code]) for code in codes}
        fill_priors = list(self.fills.values())
        if inner.grid is None:
            raise InputError(
                f"Only facies on a grid can be filled. Give {inner.class_name} a grid."
            )
        for fill in fill_priors:
            is_gaussian = fill.has_latent and fill.latent_size and fill.value_range
            if not (fill.grid == self.grid and is_gaussian):
                raise InputError("Each fill must be a Gaussian prior on the grid of the facies.")

        limits = [limit for fill in fill_priors for limit in fill.value_range or ()]
        self.value_range = min(limits), max(limits)
        first_scale = fill_priors[0].scale
        if first_scale and all(fill.scale == first_scale for fill in fill_priors):
            self.scale = first_scale
        self._noise_sizes = [fill.latent_size for fill in fill_priors]
        self.latent_size = inner.latent_size + sum(self._noise_sizes)
        hard_cells = [component.hard_cells_on(self.grid) for component in (inner, *fill_priors)]
        self.hard_cells = np.any(hard_cells, 0)

        # Methods tell what a prior can do by which attributes it has, so these may stay absent.
        if inner.has_latent:
            self.sample_latent = self._sample_latent
            self.decode = self._decode
        if inner.has_relaxed_decode:
            self.decode_relaxed = self._decode_relaxed
        if inner.resimulates_blocks:
            self.sample_state = self._sample_state
            self.resimulate = self._resimulate

    @property
    def unfilled(self) -> DeclaredPrior:
        """The prior of the facies."""
        return self.inner

    def _sample_noise(self, keys: Tensor) -> Tensor:
        """Draw the latents of all the fills, side by side in `(member, noise)`."""
        noises = [
            fill.sample_latent(random.derive(keys, "fill", code))
            for code, fill in self.fills.items()
        ]
        return torch.cat(noises, dim=1)

    def _fill_fields(self, noise: Tensor, keys: Tensor) -> dict[int, Tensor]:
        """Return each fill's float32 fields over the whole grid, by facies code."""
        latents = noise.split(self._noise_sizes, 1)
        return {
            code: fill.decode(latent, keys).float()
            for (code, fill), latent in zip(self.fills.items(), latents, strict=True)
        }

    def fill(self, facies: Tensor, keys: Tensor) -> Tensor:
        """Return float32 fields for the given facies, `(member, z, y, x)`."""
        facies_batches = facies.to(self.device).split(_MEMBERS_FILLED_AT_ONCE)
        key_batches = keys.split(_MEMBERS_FILLED_AT_ONCE)
        fields = []
        for batch_facies, batch_keys in zip(facies_batches, key_batches, strict=True):
            fill_fields = self._fill_fields(self._sample_noise(batch_keys), batch_keys)
            fields.append(_select_fills(batch_facies, fill_fields))
        return torch.cat(fields)

    def sample_variables(self, keys: Tensor) -> dict[str, Tensor]:
        """Return the filled fields under `value`, and their facies under `facies`."""
        facies = self.unfilled.sample(keys)
        return {"value": self.fill(facies, keys), "facies": facies}

    def sample(self, keys: Tensor) -> Tensor:
        """Return one filled field for each key, `(member, z, y, x)`."""
        return self.sample_variables(keys)["value"]

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """The coordinates `(latent, 3)` of the latent's entries, or None if any have none."""
        components = self.unfilled, *self.fills.values()
        positions = [component.latent_positions for component in components]
        known = [coordinates for coordinates in positions if coordinates is not None]
        return torch.cat(known) if len(known) == len(components) else None

    def _sample_latent(self, keys: Tensor) -> Tensor:
        return torch.cat([self.unfilled.sample_latent(keys), self._sample_noise(keys)], dim=1)

    def _split_latent(self, latent: Tensor) -> tuple[Tensor, ...]:
        """Return the latent of the facies, and the noise of the fills."""
        return latent.tensor_split([-sum(self._noise_sizes)], dim=1)

    def _decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Return the fields of whole facies, which carry the gradient of any soft edges."""
        facies_latent, noise = self._split_latent(latent)
        fill_fields = self._fill_fields(noise, keys)
        fields = _select_fills(self.unfilled.decode(facies_latent.detach(), keys), fill_fields)
        if not (fields.requires_grad and self.has_relaxed_decode):
            return fields
        fixed_fills = {code: values.detach() for code, values in fill_fields.items()}
        soft_facies, _ = self.unfilled.decode_relaxed(facies_latent)
        soft_fields = _blend_fills(soft_facies, fixed_fills)
        # The difference is zero, so it adds only its gradient.
        return fields + (soft_fields - soft_fields.detach()).nan_to_num(0.0)

    def _decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Return fields with soft edges, and how many hard data each member's facies violate."""
        facies_latent, noise = self._split_latent(latent)
        soft_facies, violations = self.unfilled.decode_relaxed(facies_latent)
        keys = torch.zeros_like(violations)  # A fill has no randomness beyond its latent.
        return _blend_fills(soft_facies, self._fill_fields(noise, keys)), violations

    def _filled_state(
        self, facies_state: dict[str, Tensor], noise: Tensor, keys: Tensor
    ) -> dict[str, Tensor]:
        """Return the facies' state with its field filled, keeping the facies and the noise."""
        facies = facies_state["field"]
        field = _select_fills(facies, self._fill_fields(noise, keys))
        return facies_state | {"field": field, "unfilled": facies, "fill_noise": noise.float()}

    def _sample_state(self, keys: Tensor) -> dict[str, Tensor]:
        return self._filled_state(self.unfilled.sample_state(keys), self._sample_noise(keys), keys)

    def _noise_in_block(self, code: int, keys: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Return which entries of one fill's noise a block draws again, `(member, entry)`."""
        fill = self.fills[code]
        positions = fill.latent_positions
        if positions is None:
            # Waves have no place, so each is picked with the block's share of the grid as chance.
            share = (high - low).prod(1, keepdim=True) / self.grid.size
            return random.uniform(random.derive(keys, "waves", code), fill.latent_size) < share
        origin, spacing, shape = (
            torch.tensor(values, dtype=torch.float64, device=positions.device)
            for values in (self.grid.origin, self.grid.spacing, self.grid.shape)
        )
        # Noise in the padding around the grid goes with the nearest cell.
        cells = ((positions - origin) / spacing).clamp_min(0).minimum(shape - 0.5)
        return ((cells >= low[:, None]) & (cells < high[:, None])).all(2)

    def _resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """Draw the facies and the fills' noise again, in the cells from `low` up to `high`."""
        facies_state = dict(state)
        facies_state["field"] = facies_state.pop("unfilled")
        noise = facies_state.pop("fill_noise").double()
        in_block = [self._noise_in_block(code, keys, low, high) for code in self.fills]
        noise = torch.where(torch.cat(in_block, dim=1), self._sample_noise(keys), noise)
        facies_state = self.unfilled.resimulate(facies_state, keys, low, high)
        return self._filled_state(facies_state, noise, keys)
