"""The FILTERSIM prior."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.priors.direct_sampling import pyramid
from geoinv.priors.direct_sampling.bank import lattice
from geoinv.priors.direct_sampling.layout import check_image_size
from geoinv.priors.filtersim.pasting import HARD, PASTED, Paster
from geoinv.priors.filtersim.patterns import Patterns
from geoinv.priors.histogram import stretched_image
from geoinv.priors.images import (
    Categorical,
    active_cells,
    facies_codes,
    named_arrays,
    target_shares,
)
from geoinv.roles.prior import DeclaredPrior, Reference
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import resolve_device

_BYTES_PER_CELL, _BYTES_PER_BLOCK = 128, 2**18
_PILOT_CELLS = 2**18
_ANCHORS = {"elevation": (1.0, 0.0, 0.0), "units": (1.0, 0.5, 0.5)}


def _odd_sizes(name: str, given: Any) -> list[int]:
    """In `(z, y, x)` order."""
    sizes = np.broadcast_to(given, 3).tolist()
    if any(size % 2 == 0 for size in sizes):
        raise InputError(f"{name} must be one odd number, or three for x, y and z; not {given!r}.")
    return sizes[::-1]


def _mapped(values: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """By two sorted tables; NaN stays."""
    places = torch.searchsorted(old, values.nan_to_num(0.0).contiguous()).clamp_max(len(old) - 1)
    return new[places] + 0 * values


@checked
class Filtersim(DeclaredPrior):
    """Pastes whole patterns of an image, from the class whose prototype best fits what is known.

    Fields are float32 `(member, z, y, x)`. Other arguments are as for `DirectSampling`.
    """

    grid: Grid

    def __init__(
        self,
        training_image: Any,
        grid: Grid,
        *,
        hard_data: Any = None,
        mask: Any = None,
        categorical: Categorical = None,
        template: Annotated[
            int | tuple[int, int, int] | None,
            Key(
                "The size of a pattern, as one odd number or `[x, y, z]`. It shrinks to fit a "
                "small image. Null is 11, or 7 in 3-D.",
                "cells",
                least=1,
            ),
        ] = None,
        patch: Annotated[
            int | tuple[int, int, int] | None,
            Key(
                "The size of a pattern's inner part, which is not pasted over, as one odd number "
                "or `[x, y, z]`. It shrinks to fit the template. Null is 5, or 3 in 3-D.",
                "cells",
                least=1,
            ),
        ] = None,
        grids: Annotated[
            int,
            Key(
                "How many grids, each twice as coarse as the next, as far as the image has room.",
                least=1,
            ),
        ] = 3,
        classes: Annotated[int, Key("About how many classes of patterns to form.", least=2)] = 500,
        classifier: Annotated[
            Literal["kmeans", "cross"],
            Key(
                "Patterns are classed by k-means, or by a cross partition into thirds. Both use "
                "the leading principal components of the filters' scores."
            ),
        ] = "kmeans",
        proportions: Annotated[
            Literal["image", "free"] | Mapping[int, float],
            Key(
                "The target shares of the facies: `{code: share}`, the image's own with `image`, "
                "or none with `free`. For a continuous image, `image` gives its histogram.",
                least=0,
                most=1,
            ),
        ] = "image",
        servo: Annotated[
            float, Key("How hard each member is pulled toward the `proportions`.", least=0)
        ] = 0.5,
        layering: Annotated[
            Literal["elevation", "units"] | None,
            Key(
                "`elevation` takes patterns from about the same height in the image, and `units` "
                "from about the same place, which suits an image that is a model of the site "
                "itself. Null takes them from anywhere."
            ),
        ] = None,
        device: torch.device | str = "auto",
    ) -> None:
        self.grid, self.device = grid, resolve_device(device)
        (name, image), *others = named_arrays(training_image).items()
        if others:
            raise InputError("FILTERSIM takes an image of one variable. For several, use prior=ds.")
        check_image_size(image.shape, grid.shape)
        self.facies = facies_codes(image, categorical)
        self.value_range, self._level = (
            (float(np.nanmin(image)), float(np.nanmax(image))),
            float(np.nanmean(image)),
        )
        grid.require_even("FILTERSIM")
        self._spread, active = float(np.nanstd(image)), active_cells(grid, mask)
        hard = self._honour(hard_data, grid, name, active)
        self._hard = torch.tensor(hard, dtype=torch.float32, device=self.device)
        self._masked, flat = torch.tensor(~active, device=self.device), 1 in grid.shape
        sizes = _odd_sizes("template", (11 if flat else 7) if template is None else template)
        # A template must leave room to slide in the image.
        reach = [
            min(s // 2, (n - 1) // 3) * (g > 1)
            for s, n, g in zip(sizes, image.shape, grid.shape, strict=True)
        ]
        inner = _odd_sizes("patch", (5 if flat else 3) if patch is None else patch)
        inner = [min(p, max(1, 2 * r - 1)) for p, r in zip(inner, reach, strict=True)]
        offsets = (
            lattice(tuple(2 * r + 1 for r in reach), self.device)
            - self._hard.new_tensor(reach).long()
        )
        target = self._hard.new_zeros(len(self.facies or (0,)))
        if proportions != "free" and (self.facies or proportions != "image"):
            target = self._hard.new_tensor(
                target_shares(proportions, self.facies, image, ("image", "free"))
            )
        pulls = (0.0, 0.0, 0.0) if layering is None else _ANCHORS[layering]
        anchor = self._hard.new_tensor(pulls)
        self._pace = anchor / (anchor.new_tensor(grid.shape) - 1).clamp_min(1)
        servo = float(servo) * (proportions != "free")
        encoded, categories = (
            self._encoded(torch.tensor(image, device=self.device)),
            len(self.facies or ()),
        )
        self._halved, self._pasters, strides = list[tuple[int, ...]](), [], [1, 1, 1]
        for level in range(grids):
            axes = tuple(
                k - 3
                for k in range(3)
                if reach[k]
                and 6 * strides[k] * reach[k] <= image.shape[k]
                and grid.shape[k] > 2 * strides[k]
            )
            if level and not axes:
                break
            if level:
                self._halved.append(axes)
                strides = [stride * (1 + (k - 3 in axes)) for k, stride in enumerate(strides)]
            patterns = Patterns.of(
                encoded,
                categories,
                offsets,
                tuple(strides),
                int(classes),
                classifier,
                anchor,
            )
            self._pasters.append(Paster(patterns, categories, offsets, tuple(inner), target, servo))
        self._reference = Reference(image, layering is not None)
        self._stretch: tuple[Tensor, ...] | None = None
        if proportions == "image" and not self.facies:
            own, nothing = self._hard.new_tensor(image), torch.full_like(self._hard, torch.nan)
            keys = random.member_keys(0, min(_PILOT_CELLS // grid.size + 1, 64), self.device)
            settings = grid.shape, reach, inner, grids, classes, classifier, servo, layering
            stretched = stretched_image(
                own,
                lambda: self._simulate(random.derive(keys, "pilot"), nothing[None]),
                [image, active, *settings, torch.__version__, self.device.type],
            )
            self._stretch = tuple(each[~own.isnan()].sort().values for each in (own, stretched))

    def reference(self) -> Reference:
        return self._reference

    def _encoded(self, values: Tensor) -> Tensor:
        if not self.facies:
            return (values - self._level) / self._spread
        return torch.bucketize(values.contiguous(), values.new_tensor(self.facies)) + 0 * values

    def _simulate(self, keys: Tensor, known: Tensor) -> Tensor:
        plain = known if self._stretch is None else _mapped(known, *self._stretch[::-1])
        data, paces = [self._encoded(plain)], [self._pace]
        for axes in self._halved:
            data.append(pyramid.thin(data[-1], axes, 1))
            paces.append(
                paces[-1] * known.new_tensor([1 + (axis in axes) for axis in (-3, -2, -1)])
            )
        coarse = None
        for level in reversed(range(len(data))):
            hard = data[level].expand(len(keys), -1, -1, -1)
            values, status = torch.zeros_like(hard), torch.zeros_like(hard, dtype=torch.long)
            if coarse is not None:
                nodes = [
                    slice(None, None, 1 + (axis in self._halved[level])) for axis in (-3, -2, -1)
                ]
                values[:, *nodes], status[:, *nodes] = coarse, PASTED
            values, status = (
                torch.where(hard.isnan(), values, hard),
                status.masked_fill(~hard.isnan(), HARD),
            )
            coarse = self._pasters[level].simulate(
                random.derive(keys, "level", level), values, status, paces[level]
            )
        assert coarse is not None
        fields = (
            known.new_tensor(self.facies)[coarse.long()]
            if self.facies
            else coarse * self._spread + self._level
        )
        fields = fields if self._stretch is None else _mapped(fields, *self._stretch)
        return torch.where(known.isnan(), fields, known).masked_fill(self._masked, torch.nan)

    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Fields that also honour `known`, `(member, z, y, x)` with NaN where unknown."""
        keys, known = keys.to(self.device), known.to(self._hard).expand(len(keys), -1, -1, -1)

        def work(part: slice) -> Tensor:
            return self._simulate(
                keys[part], torch.where(self._hard.isnan(), known[part], self._hard)
            )

        blocks = math.prod(self._pasters[0].blocks(self.grid.shape)[0])
        each = _BYTES_PER_CELL * self.grid.size + _BYTES_PER_BLOCK * blocks
        size = batch_size(self.device, each, on_cpu=2**27)
        return torch.cat(in_batches(work, len(keys), size, threaded=self.device.type == "cpu"))

    def sample(self, keys: Tensor) -> Tensor:
        return self.sample_given(keys, self._hard[None])

    def sample_state(self, keys: Tensor) -> dict[str, Tensor]:
        return {"field": self.sample(keys)}

    def resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """Draw the cells from `low` up to `high`, `(member, 3)` in `(z, y, x)`, given the rest."""
        cells = lattice(self.grid.shape, self.device)
        block = ((cells >= low[:, None]) & (cells < high[:, None])).all(2).view_as(state["field"])
        return {"field": self.sample_given(keys, state["field"].masked_fill(block, torch.nan))}
