"""The Direct Sampling prior."""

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
from geoinv.priors.direct_sampling.bank import TOP
from geoinv.priors.direct_sampling.blocks import Blocks, Realisations
from geoinv.priors.direct_sampling.latent import PyramidLatent
from geoinv.priors.direct_sampling.layout import halvings_of, plan_levels
from geoinv.priors.direct_sampling.recipe import Parts, Recipe
from geoinv.priors.direct_sampling.simulator import Given, PyramidSimulator
from geoinv.priors.direct_sampling.soft_data import facies_target
from geoinv.priors.direct_sampling.variables import Coding, Variable
from geoinv.priors.direct_sampling.zones import images_of_zones, zoned
from geoinv.priors.images import active_cells, facies_codes, named_arrays
from geoinv.roles.prior import DeclaredPrior, Reference
from geoinv.runtime.batches import in_batches
from geoinv.runtime.devices import resolve_device
from geoinv.runtime.first_release import uses_first_release_priors

_COHERENCE = 7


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
        self.grid, self.device, self.pyramid_levels = grid, resolve_device(device), pyramid_levels
        grid.require_even("Direct Sampling")
        image, auxiliary, variables = named_arrays(training_image), auxiliary or {}, variables or {}
        for name in (*auxiliary, *variables):
            one_of("A variable of this training image", name, image)
        self._names, self._auxiliary_names = [n for n in image if n not in auxiliary], [*auxiliary]
        if not self._names:
            raise InputError("Every variable of the image is auxiliary; leave one to simulate.")
        active, first = active_cells(grid, mask), self._names[0]
        others, codes = images_of_zones(image, zone_images), {}
        options = {name: variables.get(name, Variable()) for name in image}
        for name, own in options.items():
            values = np.concatenate([each[name].ravel() for each in (image, *others.values())])
            codes[name] = facies_codes(values, own.categorical)
        trends = {"zones": zones, "rotation": rotation, "scale": scale, "image_cell": image_cell}
        parts = zoned(image, others, codes[first], grid, active, **trends)
        codings = {
            name: Coding(values, codes[name], options[name], threshold, self.device)
            for name, values in parts.images.items()
        }
        self.facies, self.value_range = codes[first], (codings[first].low, codings[first].high)
        plan = partial(
            plan_levels,
            parts.images[first].shape[1:],
            grid.shape,
            pyramid_levels,
            radius,
            scan_fraction,
            int(passes),
        )
        if coherence is None:
            coherence = _COHERENCE * (min(grid.shape) > 1 or not self.facies)
        layout = plan(coherence, not self.facies, halvings_of(parts.images[first], self.facies))
        measured = [self._honour(hard_data, grid, first, active)] + [
            hard_values(grid, hard_data, name, codes[name], active, primary=False)
            for name in self._names[1:]
        ]
        self._hard = [None if np.isnan(own).all() else self._planes(own) for own in measured]
        if proportions == "auto":
            alone = len(image) == 1 and not others
            proportions = "image" if (not auxiliary if self.facies else alone) else "free"
        soft = probabilities or {}, vertical_proportions or {}
        self._recipe = Recipe(
            [codings[name] for name in self._names],
            [(codings[n], self._auxiliary(n, own, codings[n])) for n, own in auxiliary.items()],
            self._hard,
            active,
            parts.zones,
            layout,
            plan(0, not self.facies, None),
            int(neighbours),
            backend,
            float(latent_fraction),
            facies_target(proportions, self.facies, parts, first, grid, active, *soft),
            histogram=proportions == "image" and not self.facies,
        )
        self._current_parts = self._recipe.parts()
        self._first_release_parts: Parts | None = None
        varies = bool(parts.zones is not None or auxiliary or any(soft))
        shown = parts.images[first][0] if parts.zones is None else image[first]
        self._reference = Reference(shown, varies or isinstance(proportions, Mapping))

    def _parts(self) -> Parts:
        """Return the current parts, or the first release's while one of its runs is resumed."""
        if not uses_first_release_priors() or self._recipe.layout == self._recipe.first_layout:
            return self._current_parts
        # They are slow to build and seldom needed. Threads that race here build equal ones.
        if self._first_release_parts is None:
            self._first_release_parts = self._recipe.as_first_released().parts()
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
        return self._reference

    def _planes(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.device)[None, None]

    def _auxiliary(self, name: str, values: Any, coding: Coding) -> Tensor:
        block = self.grid.array(f"The auxiliary variable {name!r}", values)
        if coding.codes and not np.isin(block[~np.isnan(block)], coding.codes).all():
            raise InputError(
                f"The auxiliary variable {name!r} has values that are not among the image's "
                f"codes {coding.codes}. If it is continuous, set categorical to false for it."
            )
        return self._planes(block)

    def _simulate(self, keys: Tensor, known: Tensor | None = None, **coarsest: Tensor) -> Tensor:
        keys = keys.to(self.device)

        def work(part: slice) -> Tensor:
            hard = list(self._hard)
            if known is not None:
                own = known[part, None].to(self.device, torch.float32)
                hard[0] = own if hard[0] is None else torch.where(hard[0].isnan(), own, hard[0])
            top = {role: planes[part] for role, planes in coarsest.items()}
            return self._simulator.simulate(
                keys[part], Given(hard, top.get("pyramid"), top.get("pull"))
            )

        return torch.cat(self._simulator.in_batches(work, len(keys)))

    def sample(self, keys: Tensor) -> Tensor:
        """The primary variable, one field for each key."""
        return self._simulate(keys)[:, 0]

    def sample_variables(self, keys: Tensor) -> dict[str, Tensor]:
        """Every simulated variable by name, the primary one first."""
        return dict(zip(self._names, self._simulate(keys).unbind(1), strict=True))

    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Fields that also honour `known`, `(member, z, y, x)` with NaN where unknown."""
        return self._simulate(keys, known)[:, 0]

    def sample_collocated(self, keys: Tensor, auxiliary: Mapping[str, Tensor]) -> Tensor:
        """Fields for other values of auxiliary variables, each `(member or 1, z, y, x)`."""
        keys, given = keys.to(self.device), {}
        for name, values in auxiliary.items():
            place = self._auxiliary_names.index(one_of("auxiliary", name, self._auxiliary_names))
            given[place] = values.to(self.device, torch.float32)[:, None]

        def work(part: slice) -> Tensor:
            own = {a: values[part] if len(values) > 1 else values for a, values in given.items()}
            return self._simulator.simulate(keys[part], Given(self._hard, auxiliary=own))[:, 0]

        return torch.cat(self._simulator.in_batches(work, len(keys)))

    def sample_state(self, keys: Tensor) -> Realisations:
        """The fields of `sample` under `field`, with what `resimulate` needs beside them."""
        keys = keys.to(self.device)
        parts = self._simulator.in_batches(lambda part: self._blocks.sample(keys[part]), len(keys))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def resimulate(
        self, state: Realisations, keys: Tensor, low: Tensor, high: Tensor
    ) -> Realisations:
        """Draw the cells from `low` up to `high`, `(member, 3)` in `(z, y, x)`, given the rest.

        A block grows to whole cells of the pyramid's levels, and a little beyond.
        """
        rooms = self._blocks.rooms(low, high)
        moved = {name: values.clone() for name, values in state.items()}
        # The largest blocks first, so that the threads end together.
        groups = [(room, (rooms == room).nonzero()[:, 0]) for room in rooms.unique().tolist()[::-1]]

        def work(part: slice) -> None:
            room, rows = groups[part.start]
            self._blocks.resimulate(moved, rows, keys[rows], low[rows], high[rows], room)

        in_batches(work, len(groups), 1, threaded=self._simulator.kernel)
        return moved

    def sample_given_pyramid(self, keys: Tensor, values: Tensor) -> Tensor:
        """Fields whose coarsest level holds `values`, `(member, plane, z, y, x)`; NaN is unknown.

        Values run from 0 to 1: a blurred indicator for each facies (with two facies, only the
        second), or a continuous value as a share of the image's range.
        """
        self._require_pyramid()
        expected = (len(keys), self._latent.planes, *self._latent.shape)
        if values.shape != expected:
            raise InputError(f"Pyramid values must have shape {expected}, not {(*values.shape,)}.")
        return self._simulate(keys, pyramid=values.to(self.device).clamp(0, 1) * TOP)[:, 0]

    def _require_pyramid(self) -> None:
        if not self._simulator.top:
            raise InputError(
                "Direct Sampling has a latent only through its pyramid, and this one has no "
                "levels. Set pyramid_levels to 1 or more, with an image of 32 cells across."
            )

    @property
    def latent_positions(self) -> Tensor:  # type: ignore[override]
        """`(latent, 3)` coordinates in `(z, y, x)`."""
        self._require_pyramid()
        share, grid = self._latent.positions, self.grid
        extent = share.new_tensor(grid.shape) * share.new_tensor(grid.spacing)
        return share.new_tensor(grid.origin) + share * extent

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Normal scores `(member, latent)` of simulated pyramid values; they are correlated."""
        self._require_pyramid()
        keys = keys.to(self.device)
        planes = self._simulator.coarsest(keys, self._hard)[:, : self._latent.planes]
        return self._latent.encode(planes, keys)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Fields drawn toward the latent's values; stable as long as a member keeps its key."""
        self._require_pyramid()
        return self._simulate(keys, pull=self._latent.decode(latent))[:, 0]
