"""The FILTERSIM prior, which builds fields by pasting whole patterns from a training image.

A pattern is what the image holds under the template, a window of cells. Its inner part, the patch,
stays once it is pasted. A field is simulated on several grids from coarse to fine, each with the
same template spread over more or fewer cells. Level 0 is the finest. Axes z, y and x are also
counted from the end, as -3, -2 and -1.
"""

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

# A member's working memory: for each cell, and for each block of tiles that is pasted at once.
_BYTES_PER_CELL = 128
_BYTES_PER_BLOCK = 2**18
# The pilot ensemble that measures the histogram has about this many cells in all.
_PILOT_CELLS = 2**18
_MOST_PILOT_MEMBERS = 64
# For each `layering`: how much a pattern's position in the image counts, along z, y and x.
_ANCHORS = {None: (0.0, 0.0, 0.0), "elevation": (1.0, 0.0, 0.0), "units": (1.0, 0.5, 0.5)}


def _odd_sizes(name: str, size_or_xyz: Any) -> list[int]:
    """Return the sizes in `(z, y, x)` order, from one odd number or three for x, y and z."""
    sizes = np.broadcast_to(size_or_xyz, 3).tolist()
    if any(size % 2 == 0 for size in sizes):
        raise InputError(
            f"{name} must be one odd number, or three for x, y and z; not {size_or_xyz!r}."
        )
    return sizes[::-1]


def _fit_template(
    template: Any, patch: Any, image_shape: tuple[int, ...], grid_shape: tuple[int, ...]
) -> tuple[list[int], list[int]]:
    """Return the template's reach from its centre, and the patch's size, along z, y and x."""
    is_flat = 1 in grid_shape
    if template is None:
        template = 11 if is_flat else 7
    if patch is None:
        patch = 5 if is_flat else 3
    template_sizes = _odd_sizes("template", template)
    patch_sizes = _odd_sizes("patch", patch)
    reach = [0, 0, 0]
    for axis in range(3):
        if grid_shape[axis] > 1:
            # A template must leave room to slide in the image.
            reach[axis] = min(template_sizes[axis] // 2, (image_shape[axis] - 1) // 3)
        patch_sizes[axis] = min(patch_sizes[axis], max(1, 2 * reach[axis] - 1))
    return reach, patch_sizes


def _coarsening(axes: pyramid.Axes) -> list[int]:
    """Return a factor for z, y and x: 2 along the halved `axes`, and 1 along the others."""
    return [2 if axis in axes else 1 for axis in (-3, -2, -1)]


def _plan_grids(
    grids: int, reach: list[int], image_shape: tuple[int, ...], grid_shape: tuple[int, ...]
) -> tuple[list[pyramid.Axes], list[tuple[int, ...]]]:
    """Return the axes that each step to a coarser grid halves, and every grid's strides.

    A stride is how many cells of the finest grid one cell spans. An axis is halved while the spread
    template has room in the image, and the grid has more than two cells along it.
    """
    halved_axes = []
    strides: list[tuple[int, ...]] = [(1, 1, 1)]
    for _ in range(grids - 1):
        stride = strides[-1]
        axes = tuple(
            axis
            for axis in (-3, -2, -1)
            if reach[axis]
            and 6 * stride[axis] * reach[axis] <= image_shape[axis]
            and grid_shape[axis] > 2 * stride[axis]
        )
        if not axes:
            break
        halved_axes.append(axes)
        factors = _coarsening(axes)
        strides.append(tuple(stride[axis] * factors[axis] for axis in range(3)))
    return halved_axes, strides


def _map_quantiles(values: Tensor, *, old: Tensor, new: Tensor) -> Tensor:
    """Replace each value by the entry of `new` that has its rank in `old`. Both are sorted."""
    ranks = torch.searchsorted(old, values.nan_to_num(0.0).contiguous()).clamp_max(len(old) - 1)
    return new[ranks] + 0 * values  # The last term keeps NaN.


@checked
class Filtersim(DeclaredPrior):
    """A prior that pastes whole patterns of a training image.

    The patterns are sorted into classes. Each comes from a class whose prototype, the mean of its
    patterns, fits what is known so far.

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
        self.grid = grid
        self.device = resolve_device(device)
        (name, image), *further_variables = named_arrays(training_image).items()
        if further_variables:
            raise InputError("FILTERSIM takes an image of one variable. For several, use prior=ds.")
        check_image_size(image.shape, grid.shape)
        self.facies = facies_codes(image, categorical)
        self.value_range = float(np.nanmin(image)), float(np.nanmax(image))
        self._image_mean = float(np.nanmean(image))
        self._image_std = float(np.nanstd(image))
        self._reference = Reference(image, layering is not None)
        grid.require_even("FILTERSIM")
        active = active_cells(grid, mask)
        hard = self._record_hard_data(hard_data, grid, name, active)
        self._hard = torch.tensor(hard, dtype=torch.float32, device=self.device)
        self._masked = torch.tensor(~active, device=self.device)

        reach, patch_sizes = _fit_template(template, patch, image.shape, grid.shape)
        template_cells = lattice(tuple(2 * cells + 1 for cells in reach), self.device)
        offsets = template_cells - self._hard.new_tensor(reach).long()
        target = self._servo_target(proportions, image)
        servo = 0.0 if proportions == "free" else float(servo)
        anchor = self._hard.new_tensor(_ANCHORS[layering])
        self._position_step = anchor / (anchor.new_tensor(grid.shape) - 1).clamp_min(1)

        encoded = self._encode(torch.tensor(image, device=self.device))
        categories = len(self.facies or ())
        self._halved_axes, strides_by_level = _plan_grids(grids, reach, image.shape, grid.shape)
        self._pasters = []
        for strides in strides_by_level:
            patterns = Patterns.from_image(
                encoded, categories, offsets, strides, int(classes), classifier, anchor
            )
            self._pasters.append(
                Paster(patterns, categories, offsets, tuple(patch_sizes), target, servo)
            )

        # The image's sorted values, and what each becomes so that fields have its histogram.
        self._stretch: tuple[Tensor, Tensor] | None = None
        if proportions == "image" and not self.facies:
            settings = grid.shape, reach, patch_sizes, grids, classes, classifier, servo, layering
            ingredients = [image, active, *settings, torch.__version__, self.device.type]
            self._stretch = self._find_stretch(image, ingredients)

    def _servo_target(self, proportions: Any, image: np.ndarray) -> Tensor:
        """Return the servo's target: the facies' shares, or a standardised mean of 0."""
        if proportions == "free" or (proportions == "image" and not self.facies):
            return self._hard.new_zeros(len(self.facies) if self.facies else 1)
        shares = target_shares(proportions, self.facies, image, keywords=("image", "free"))
        return self._hard.new_tensor(shares)

    def _find_stretch(self, image: np.ndarray, ingredients: list[Any]) -> tuple[Tensor, Tensor]:
        """Return the image's sorted values, and those stretched to restore its histogram.

        It takes a pilot ensemble, whose result is cached under the `ingredients`.
        """
        values = self._hard.new_tensor(image)
        no_data = torch.full_like(self._hard, torch.nan)[None]
        members = min(_PILOT_CELLS // self.grid.size + 1, _MOST_PILOT_MEMBERS)
        keys = random.derive(random.member_keys(0, members, self.device), "pilot")
        stretched = stretched_image(values, lambda: self._simulate(keys, no_data), ingredients)
        known = ~values.isnan()
        return values[known].sort().values, stretched[known].sort().values

    def reference(self) -> Reference:
        """Return the image that the fields should resemble, and whether they follow its layers."""
        return self._reference

    def _encode(self, values: Tensor) -> Tensor:
        """Return facies as their rank, and continuous values standardised. NaN stays."""
        if not self.facies:
            return (values - self._image_mean) / self._image_std
        return torch.bucketize(values.contiguous(), values.new_tensor(self.facies)) + 0 * values

    def _paste_levels(self, keys: Tensor, known: Tensor) -> Tensor:
        """Simulate every grid from coarse to fine. `known` and the result are encoded."""
        known_by_level = [known]
        position_steps = [self._position_step]
        for axes in self._halved_axes:
            known_by_level.append(pyramid.thin(known_by_level[-1], axes, depth=1))
            position_steps.append(position_steps[-1] * known.new_tensor(_coarsening(axes)))
        fields = None
        for level in reversed(range(len(known_by_level))):
            hard = known_by_level[level].expand(len(keys), -1, -1, -1)
            values = torch.zeros_like(hard)
            status = torch.zeros_like(hard, dtype=torch.long)
            if fields is not None:
                # The coarser grid's cells guide this one, and may be pasted over.
                nodes = [slice(None, None, step) for step in _coarsening(self._halved_axes[level])]
                values[:, *nodes] = fields
                status[:, *nodes] = PASTED
            values = torch.where(hard.isnan(), values, hard)
            status = status.masked_fill(~hard.isnan(), HARD)
            fields = self._pasters[level].simulate(
                random.derive(keys, "level", level), values, status, position_steps[level]
            )
        assert fields is not None
        return fields

    def _simulate(self, keys: Tensor, known: Tensor) -> Tensor:
        """Return one batch of fields that honour `known`, `(member or 1, z, y, x)`."""
        unstretched = known
        if self._stretch is not None:
            unstretched = _map_quantiles(known, old=self._stretch[1], new=self._stretch[0])
        encoded = self._paste_levels(keys, self._encode(unstretched))
        if self.facies:
            fields = known.new_tensor(self.facies)[encoded.long()]
        else:
            fields = encoded * self._image_std + self._image_mean
        if self._stretch is not None:
            fields = _map_quantiles(fields, old=self._stretch[0], new=self._stretch[1])
        return torch.where(known.isnan(), fields, known).masked_fill(self._masked, torch.nan)

    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Return fields that also honour `known`, `(member, z, y, x)` with NaN where unknown."""
        keys = keys.to(self.device)
        known = known.to(self._hard).expand(len(keys), -1, -1, -1)

        def work(batch: slice) -> Tensor:
            with_hard_data = torch.where(self._hard.isnan(), known[batch], self._hard)
            return self._simulate(keys[batch], with_hard_data)

        block_counts, _ = self._pasters[0].blocks(self.grid.shape)
        member_bytes = _BYTES_PER_CELL * self.grid.size + _BYTES_PER_BLOCK * math.prod(block_counts)
        size = batch_size(self.device, member_bytes, on_cpu=2**27)
        return torch.cat(in_batches(work, len(keys), size, threaded=self.device.type == "cpu"))

    def sample(self, keys: Tensor) -> Tensor:
        """Return one field for each random key, `(member, z, y, x)`."""
        return self.sample_given(keys, self._hard[None])

    def sample_state(self, keys: Tensor) -> dict[str, Tensor]:
        """Return the fields of `sample` under `field`, which is all that `resimulate` needs."""
        return {"field": self.sample(keys)}

    def resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """Draw the cells from `low` up to `high`, `(member, 3)` in `(z, y, x)`, given the rest."""
        fields = state["field"]
        cells = lattice(self.grid.shape, self.device)
        in_block = ((cells >= low[:, None]) & (cells < high[:, None])).all(2).view_as(fields)
        return {"field": self.sample_given(keys, fields.masked_fill(in_block, torch.nan))}
