"""The Direct Sampling prior, which builds fields by copying patterns from a training image.

A field is simulated on a pyramid: first at a coarse, blurred level that places the large bodies,
and then at finer ones that add detail. This file checks the user's arguments and offers the ways to
draw fields. Each member is drawn from its own random key, one of the `(member,)` tensor `keys`.
"""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid
from geoinv.core.points import hard_values
from geoinv.core.settings import Key, checked
from geoinv.priors.direct_sampling.bank import FULL_SCALE
from geoinv.priors.direct_sampling.blocks import Blocks, Realisations
from geoinv.priors.direct_sampling.latent import PyramidLatent
from geoinv.priors.direct_sampling.layout import halvings_of, plan_levels
from geoinv.priors.direct_sampling.recipe import Recipe, SamplingParts
from geoinv.priors.direct_sampling.simulator import BatchConditions, PyramidSimulator
from geoinv.priors.direct_sampling.soft_data import facies_target
from geoinv.priors.direct_sampling.variables import Coding, Variable
from geoinv.priors.direct_sampling.zones import Image, read_zone_images, resample_by_zone
from geoinv.priors.images import active_cells, facies_codes, named_arrays
from geoinv.roles.prior import DeclaredPrior, Reference
from geoinv.runtime.batches import in_batches
from geoinv.runtime.devices import resolve_device
from geoinv.runtime.first_release import uses_first_release_priors

_DEFAULT_COHERENCE = 7


def _codes_by_variable(
    images: list[Image], options: Mapping[str, Variable]
) -> dict[str, tuple[int, ...] | None]:
    """Return each variable's facies codes over all the images, or None if it is continuous."""
    codes = {}
    for name, variable in options.items():
        values = np.concatenate([image[name].ravel() for image in images])
        codes[name] = facies_codes(values, variable.categorical)
    return codes


@checked
class DirectSampling(DeclaredPrior):
    """Multiple-point simulation that copies, cell by cell, from matching places in an image.

    Fields are float32 `(member, z, y, x)`: facies codes or continuous values, NaN where masked.

    Args:
        training_image: an array `(z, y, x)` or `(y, x)`, or several by name, as `read_grid`
            gives. The first simulated variable is the primary.
        hard_data: a table with `x`, `y`, perhaps `z`, and a column for each measured variable.
            The primary variable's column may be called `value`.
        mask: true, or non-zero, in the cells to simulate.
        auxiliary: for variables of the image that are known everywhere, their values on the grid.
        variables: a distance, threshold and weight for any of the image's variables.
        rotation, scale, zones: each a number or a map. `scale` may be one for each axis, by name.
        zone_images: by zone, its own training image.
        probabilities: by facies code, a map.
        vertical_proportions: by facies code, rows `[z, share]`.
    """

    grid: Grid

    def __init__(
        self,
        training_image: Any,
        grid: Grid,
        *,
        hard_data: Any = None,
        mask: Any = None,
        auxiliary: Mapping[str, Any] | None = None,
        variables: Mapping[str, Variable] | None = None,
        rotation: Any = 0,
        scale: Any = 1,
        zones: Any = None,
        zone_images: Mapping[int, Any] | None = None,
        probabilities: Mapping[int, Any] | None = None,
        vertical_proportions: Mapping[int, Any] | None = None,
        image_cell: Annotated[
            float | tuple[float, float] | tuple[float, float, float] | None,
            Key(
                "The size of the image's cells in plan, or `[dx, dy]`, or `[dx, dy, dz]`. Null "
                "is the grid's own.",
                "m",
                above=0,
            ),
        ] = None,
        coherence: Annotated[
            int | None,
            Key(
                "How many neighbours propose to go on copying from where they did. That keeps "
                "bodies whole, but copies larger pieces. Null is 7, or 0 for facies in 2-D.",
                least=0,
                most=64,
            ),
        ] = None,
        neighbours: Annotated[
            int,
            Key(
                "The known cells in a pattern at the coarsest level. Finer levels use 30% as many. "
                "With `coherence`, all use twice as many.",
                least=1,
            ),
        ] = 40,
        radius: Annotated[
            float | tuple[float, float, float] | None,
            Key(
                "The search radius, as one number or `[x, y, z]`. It is cut to a third of the "
                "image. Null is 10 cells of the coarsest level, or 5 in 3-D.",
                "cells",
                above=0,
            ),
        ] = None,
        threshold: Annotated[
            float,
            Key(
                "A distance that ends the scan early. 0 is the best-candidate mode.",
                least=0,
                most=1,
            ),
        ] = 0.0,
        scan_fraction: Annotated[
            float | None,
            Key(
                "The share of the image that one scan may try. Null is 2,048 candidates at the "
                "coarsest level and 1,024 on finer ones.",
                above=0,
                most=1,
            ),
        ] = None,
        pyramid_levels: Annotated[
            int | None,
            Key(
                "How often to halve the resolution. An axis is halved while the image has 32 "
                "cells along it. Null follows the size of the image's bodies.",
                least=0,
            ),
        ] = None,
        passes: Annotated[
            int,
            Key(
                "The passes over the coarsest level. Each further one simulates every cell again, "
                "and `coherence` adds two, or four for continuous values in 2-D.",
                least=1,
            ),
        ] = 1,
        proportions: Annotated[
            Literal["auto", "image", "free"] | Mapping[int, float],
            Key(
                "The target shares of the facies: `{code: share}`, the image's own with `image`, "
                "or none with `free`. For continuous values, `image` gives the image's histogram. "
                "`auto` is `image`, but `free` with auxiliary variables, or for continuous values "
                "with further variables or images.",
                least=0,
                most=1,
            ),
        ] = "auto",
        latent_fraction: Annotated[
            float,
            Key("The share of the coarsest cells that ensemble smoothers adjust.", above=0, most=1),
        ] = 0.2,
        device: torch.device | str = "auto",
        backend: Annotated[
            Literal["auto", "torch"],
            Key("With `torch`, the scan uses its PyTorch implementation on the CPU too."),
        ] = "auto",
    ) -> None:
        self.grid = grid
        self.device = resolve_device(device)
        self.pyramid_levels = pyramid_levels
        grid.require_even("Direct Sampling")
        image = named_arrays(training_image)
        auxiliary = auxiliary or {}
        variables = variables or {}
        for name in (*auxiliary, *variables):
            one_of("A variable of this training image", name, image)
        self._simulated_names = [name for name in image if name not in auxiliary]
        self._auxiliary_names = list(auxiliary)
        if not self._simulated_names:
            raise InputError("Every variable of the image is auxiliary; leave one to simulate.")
        primary = self._simulated_names[0]
        active = active_cells(grid, mask)

        further_images = read_zone_images(image, zone_images)
        options = {name: variables.get(name, Variable()) for name in image}
        codes = _codes_by_variable([image, *further_images.values()], options)
        zoned = resample_by_zone(
            image,
            further_images,
            codes[primary],
            grid,
            active,
            zones=zones,
            rotation=rotation,
            scale=scale,
            image_cell=image_cell,
        )
        codings = {
            name: Coding(values, codes[name], options[name], threshold, self.device)
            for name, values in zoned.images.items()
        }
        self.facies = codes[primary]
        self.value_range = codings[primary].low, codings[primary].high

        plan = partial(
            plan_levels,
            image_shape=zoned.images[primary].shape[1:],
            grid_shape=grid.shape,
            levels=pyramid_levels,
            radius=radius,
            scan_fraction=scan_fraction,
            passes=int(passes),
            continuous=not self.facies,
        )
        if coherence is None:
            coherence = 0 if self.facies and min(grid.shape) == 1 else _DEFAULT_COHERENCE
        layout = plan(coherence=coherence, halvings=halvings_of(zoned.images[primary], self.facies))
        self._hard = self._read_hard_data(hard_data, codes, active)

        if proportions == "auto":
            if self.facies:
                proportions = "free" if auxiliary else "image"
            else:
                proportions = "free" if len(image) > 1 or further_images else "image"
        maps = probabilities or {}
        curves = vertical_proportions or {}
        self._recipe = Recipe(
            simulated=[codings[name] for name in self._simulated_names],
            auxiliary=[
                (codings[name], self._read_auxiliary(name, values, codings[name]))
                for name, values in auxiliary.items()
            ],
            hard=self._hard,
            active=active,
            zones=zoned.zones,
            layout=layout,
            first_release_layout=plan(coherence=0, halvings=None),
            neighbours=int(neighbours),
            backend=backend,
            latent_fraction=float(latent_fraction),
            target_shares=facies_target(
                proportions, self.facies, zoned, primary, grid, active, maps, curves
            ),
            histogram=proportions == "image" and not self.facies,
        )
        self._current_parts = self._recipe.build()
        self._first_release_parts: SamplingParts | None = None

        has_trends = bool(zoned.zones is not None or auxiliary or maps or curves)
        reference_image = zoned.images[primary][0] if zoned.zones is None else image[primary]
        self._reference = Reference(reference_image, has_trends or isinstance(proportions, Mapping))

    def _as_plane(self, values: np.ndarray) -> Tensor:
        """Return a `(z, y, x)` array as float32 `(1, 1, z, y, x)`: one plane for all members."""
        return torch.tensor(values, dtype=torch.float32, device=self.device)[None, None]

    def _read_hard_data(
        self, table: Any, codes: Mapping[str, tuple[int, ...] | None], active: np.ndarray
    ) -> list[Tensor | None]:
        """Return each simulated variable's hard data as a plane with NaN elsewhere, or None."""
        primary, *secondary = self._simulated_names
        measured = [self._record_hard_data(table, self.grid, primary, active)]
        for name in secondary:
            measured.append(hard_values(self.grid, table, name, codes[name], active, primary=False))
        return [None if np.isnan(values).all() else self._as_plane(values) for values in measured]

    def _read_auxiliary(self, name: str, number_or_map: Any, coding: Coding) -> Tensor:
        """Return an auxiliary variable's values on the grid as a plane, after checking them."""
        values = self.grid.array(f"The auxiliary variable {name!r}", number_or_map)
        if coding.codes and not np.isin(values[~np.isnan(values)], coding.codes).all():
            raise InputError(
                f"The auxiliary variable {name!r} has values that are not among the image's "
                f"codes {coding.codes}. If it is continuous, set categorical to false for it."
            )
        return self._as_plane(values)

    def _parts(self) -> SamplingParts:
        """Return the current parts, or the first release's while one of its runs is resumed."""
        recipe = self._recipe
        if not uses_first_release_priors() or recipe.layout == recipe.first_release_layout:
            return self._current_parts
        # They are slow to build and seldom needed. Threads that race here build equal ones.
        if self._first_release_parts is None:
            self._first_release_parts = recipe.as_first_released().build()
        return self._first_release_parts

    @property
    def _simulator(self) -> PyramidSimulator:
        return self._parts().simulator

    @property
    def _latent(self) -> PyramidLatent:
        return self._parts().latent

    @property
    def _blocks(self) -> Blocks:
        return self._parts().blocks

    def reference(self) -> Reference:
        """Return the image that the fields should resemble, and whether trends depart from it."""
        return self._reference

    def _simulate(
        self,
        keys: Tensor,
        known: Tensor | None = None,
        *,
        pyramid: Tensor | None = None,
        pull: Tensor | None = None,
    ) -> Tensor:
        """Return every simulated variable, as `(member, variable, z, y, x)`.

        Args:
            known: each member's further values of the primary variable; hard data override them.
            pyramid: values that the primary variable must have at the coarsest level.
            pull: values that it is only drawn toward there.
        """
        keys = keys.to(self.device)

        def work(batch: slice) -> Tensor:
            hard = list(self._hard)
            if known is not None:
                values = known[batch, None].to(self.device, torch.float32)
                if hard[0] is not None:
                    values = torch.where(hard[0].isnan(), values, hard[0])
                hard[0] = values
            conditions = BatchConditions(
                hard,
                pyramid=None if pyramid is None else pyramid[batch],
                pull=None if pull is None else pull[batch],
            )
            return self._simulator.simulate(keys[batch], conditions)

        return torch.cat(self._simulator.in_batches(work, len(keys)))

    def sample(self, keys: Tensor) -> Tensor:
        """Return the primary variable, one field for each key."""
        return self._simulate(keys)[:, 0]

    def sample_variables(self, keys: Tensor) -> dict[str, Tensor]:
        """Return every simulated variable by name, the primary one first."""
        return dict(zip(self._simulated_names, self._simulate(keys).unbind(1), strict=True))

    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Return fields that also honour `known`, `(member, z, y, x)` with NaN where unknown."""
        return self._simulate(keys, known)[:, 0]

    def sample_collocated(self, keys: Tensor, auxiliary: Mapping[str, Tensor]) -> Tensor:
        """Return fields for other values of auxiliary variables, each `(member or 1, z, y, x)`."""
        keys = keys.to(self.device)
        by_number = {}
        for name, values in auxiliary.items():
            number = self._auxiliary_names.index(one_of("auxiliary", name, self._auxiliary_names))
            by_number[number] = values.to(self.device, torch.float32)[:, None]

        def work(batch: slice) -> Tensor:
            in_batch = {
                number: values[batch] if len(values) > 1 else values
                for number, values in by_number.items()
            }
            conditions = BatchConditions(self._hard, auxiliary=in_batch)
            return self._simulator.simulate(keys[batch], conditions)[:, 0]

        return torch.cat(self._simulator.in_batches(work, len(keys)))

    def sample_state(self, keys: Tensor) -> Realisations:
        """Return the fields of `sample` under `field`, and the pyramids that `resimulate` needs."""
        keys = keys.to(self.device)

        def work(batch: slice) -> Realisations:
            return self._blocks.sample(keys[batch])

        states = self._simulator.in_batches(work, len(keys))
        return {name: torch.cat([state[name] for state in states]) for name in states[0]}

    def resimulate(
        self, state: Realisations, keys: Tensor, low: Tensor, high: Tensor
    ) -> Realisations:
        """Draw the cells from `low` up to `high`, `(member, 3)` in `(z, y, x)`, given the rest.

        A block grows to whole cells of the pyramid's levels, and a little beyond. The result is a
        new state, and the given one is unchanged.
        """
        size_classes = self._blocks.size_classes(low, high)
        new_state = {name: values.clone() for name, values in state.items()}
        # The largest blocks first, so that the threads end together.
        groups = [
            (size_class, (size_classes == size_class).nonzero()[:, 0])
            for size_class in reversed(size_classes.unique().tolist())
        ]

        def work(one_group: slice) -> None:
            size_class, rows = groups[one_group.start]
            self._blocks.resimulate(new_state, rows, keys[rows], low[rows], high[rows], size_class)

        in_batches(work, len(groups), size=1, threaded=self._simulator.uses_kernel)
        return new_state

    def sample_given_pyramid(self, keys: Tensor, values: Tensor) -> Tensor:
        """Return fields whose coarsest level holds `values`, `(member, plane, z, y, x)`.

        Values run from 0 to 1: a blurred indicator for each facies (with two facies, only the
        second), or a continuous value as a share of the image's range. NaN is unknown.
        """
        self._require_pyramid()
        expected = (len(keys), self._latent.planes, *self._latent.shape)
        if values.shape != expected:
            raise InputError(f"Pyramid values must have shape {expected}, not {(*values.shape,)}.")
        return self._simulate(keys, pyramid=values.to(self.device).clamp(0, 1) * FULL_SCALE)[:, 0]

    def _require_pyramid(self) -> None:
        """Refuse to go on if there is no level coarser than the grid."""
        if self._simulator.coarsest_depth == 0:
            raise InputError(
                "Direct Sampling has a latent only through its pyramid, and this one has no "
                "levels. Set pyramid_levels to 1 or more, with an image of 32 cells across."
            )

    @property
    def latent_positions(self) -> Tensor:  # type: ignore[override]
        """The coordinates of the latent's entries, `(latent, 3)` in `(z, y, x)`, in metres."""
        self._require_pyramid()
        relative = self._latent.positions
        extent = relative.new_tensor(self.grid.shape) * relative.new_tensor(self.grid.spacing)
        return relative.new_tensor(self.grid.origin) + relative * extent

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Return normal scores `(member, latent)` of simulated values at the coarsest level.

        They are what ensemble smoothers adjust. Their entries are correlated.
        """
        self._require_pyramid()
        keys = keys.to(self.device)
        planes = self._simulator.simulate_coarsest(keys, self._hard)[:, : self._latent.planes]
        return self._latent.encode(planes, keys)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Return fields drawn toward the latent's values; stable while a member keeps its key."""
        self._require_pyramid()
        return self._simulate(keys, pull=self._latent.decode(latent))[:, 0]
