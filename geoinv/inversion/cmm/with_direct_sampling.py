"""The comparison model method joined with Direct Sampling (Comunian and Giudici 2018).

The comparison model method (CMM) multiplies conductivity by the ratio of the modelled head gradient
to that of a *reference* map, which is interpolated from the observed heads. Its *estimate* is a
blurred picture of the aquifer. This hybrid turns the estimate into geology.

A few models of the prior serve as training images. Their heads are read at the site's wells, and
CMM is applied to them too, so each image is paired with an estimate. Direct Sampling then copies
geology from places in the images whose estimate resembles the site's.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import RunError
from geoinv.core.grid import AXES
from geoinv.core.settings import Key, checked
from geoinv.inversion.cmm.comparison_model import reference_heads
from geoinv.inversion.cmm.method import CMMState, ComparisonMethod
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.priors.direct_sampling.variables import Variable
from geoinv.roles.drawing import MapDrawer, Section
from geoinv.roles.method import Diagnostics
from geoinv.roles.problem import DeclaredProblem, Evaluator, Outcome


def _side_by_side(fields: Tensor) -> np.ndarray:
    """Join fields `(image, z, y, x)` into one image `(z, y, x)`.

    They are joined along y, or along x if they have one row, and each keeps its distances to the
    boundary.
    """
    return torch.cat(list(fields), dim=1 if fields.shape[2] > 1 else 2).cpu().numpy()


def _check_varied(log_conductivity: Tensor, fault: str) -> None:
    """Raise a `RunError` if the training images hold one value. `fault` says why in its message."""
    values = log_conductivity[~log_conductivity.isnan()].float()
    if values.min() == values.max():
        raise RunError(
            f"The {len(log_conductivity)} models drawn as training images {fault}, so there are no "
            "patterns to match. Raise method.images, or use a grid larger than the prior's bodies."
        )


def _distance_to_boundary(forward: Any) -> np.ndarray:
    """Return `log(1 + d / dx)` as `(z, y, x)`, with `d` each cell's distance to the boundary.

    The boundary is the grid's sides, and every cell that is inactive or has a fixed head.
    """
    from scipy.ndimage import distance_transform_edt

    grid = forward.grid
    # A rim of outside cells makes the sides count, but not the top and the bottom.
    margins = [(1, 1) if cells > 1 and axis else (0, 0) for axis, cells in enumerate(grid.shape)]
    inside = np.pad(forward.aquifer.free, margins)
    distance = distance_transform_edt(inside, grid.spacing)
    without_rim = tuple(slice(before, -after or None) for before, after in margins)
    # The boundary's effect fades, so far places are all alike.
    return np.log1p(distance / grid.dx)[without_rim]


def _hard_data(problem: DeclaredProblem, fields: Tensor) -> Any:
    """Return the table of hard data, with the values that the prior's `fields` have there.

    The prior's table will not do: for filled facies it holds codes, and the fields do not.
    """
    forward: Any = problem.forward
    is_hard = problem.prior.hard_cells_on(forward.grid)
    if not is_hard.any():
        return problem.prior.hard_data
    centres = forward.grid.coordinates()
    coordinates = {
        axis: centres[axis][indices] for axis, indices in zip(AXES, is_hard.nonzero(), strict=True)
    }
    return coordinates | {"value": fields.median(0).values.cpu().numpy()[is_hard]}


@dataclass(frozen=True, kw_only=True)
class HybridState(CMMState):
    """The state of CMM, with the training images and the latest simulations.

    The inherited `logs` and `heads` are the log10 conductivity and heads of those simulations, or
    of one uniform model before the first iteration.

    Attributes:
        images: the training images, `(image, z, y, x)`.
        image_references: their reference head maps, of the same shape.
        image_logs: their estimates of log10 conductivity; one for all before the first iteration.
        fields: the latest simulations, `(member, z, y, x)`; none before the first iteration.
        estimate: `(z, y, x)`, the latest estimate of the site's log10 conductivity.
        stack: `(z, y, x)`, the simulations' mean log10 conductivity, summed over the iterations.
    """

    images: Tensor
    image_references: Tensor
    image_logs: Tensor
    fields: Tensor
    estimate: Tensor | None = None
    stack: Tensor | None = None


@checked
@dataclass(frozen=True)
class CMMDS(ComparisonMethod):
    """The hybrid of the comparison model method and Direct Sampling, for `invert`.

    After each update, simulates geology that matches it, as in bivariate training images.
    """

    iterations: Annotated[
        int, Key("How many times the conductivity is corrected and the geology simulated.", least=1)
    ] = 1
    images: Annotated[
        int, Key("How many models of the prior the training image is made of.", least=1)
    ] = 2
    threshold: Annotated[
        float,
        Key(
            "Comunian and Giudici's δ1: the distance within which a pattern of the geology "
            "matches.",
            least=0,
            most=1,
        ),
    ] = 0.01
    secondary_threshold: Annotated[
        float,
        Key("Comunian and Giudici's δ2: the same for the estimated conductivity.", least=0, most=1),
    ] = 0.001
    secondary_weight: Annotated[
        float, Key("The weight of the estimated conductivity, against the geology.", above=0)
    ] = 2.0
    boundary: Annotated[bool, Key("Also match the distance to the boundary.")] = False

    state_type = HybridState

    def start(self, evaluator: Evaluator, seed: int) -> tuple[HybridState, Diagnostics]:
        """Draw the training images, and make the reference head maps of them and of the site."""
        problem = evaluator.problem
        forward: Any = problem.forward
        state = self._begun(evaluator, seed)
        keys = random.derive(random.member_keys(seed, self.images, problem.device), "images")
        images = problem.prior.sample(keys)
        image_log_conductivity = self._logs(problem, images)
        _check_varied(image_log_conductivity, "have one conductivity")
        # The images are read and interpolated like the site, so they lose the same detail.
        image_readings = forward.read(self._heads(evaluator, image_log_conductivity))
        readings = torch.cat([evaluator.errors.value[None], image_readings])
        head_maps = reference_heads(forward, problem.observations, readings, state.heads)
        hybrid = HybridState(
            **vars(replace(state, reference=head_maps[:1])),
            images=images,
            image_references=head_maps[1:],
            image_logs=state.logs,
            fields=state.prior_fields[:0],
        )
        return self._recorded(evaluator, hybrid, state.logs, state.heads)

    def _sampler(
        self, problem: DeclaredProblem, images: Tensor, image_estimates: Tensor
    ) -> DirectSampling:
        """Return a Direct Sampling whose training image pairs geology with its CMM estimate."""
        forward: Any = problem.forward
        training_image = {
            "value": _side_by_side(images),
            "estimate": _side_by_side(image_estimates),
        }
        # Only a placeholder: each member is given its estimate when it is simulated.
        auxiliary = {"estimate": image_estimates[0].cpu().numpy()}
        variables = {
            "value": Variable(categorical=bool(problem.prior.facies), threshold=self.threshold),
            "estimate": Variable(
                categorical=False, threshold=self.secondary_threshold, weight=self.secondary_weight
            ),
        }
        if self.boundary:
            distance = _distance_to_boundary(forward)
            auxiliary["distance"] = distance
            training_image["distance"] = _side_by_side(torch.tensor(distance).expand(images.shape))
            variables["distance"] = Variable(categorical=False, threshold=0.1)
        return DirectSampling(
            training_image,
            forward.grid,
            hard_data=_hard_data(problem, images),
            mask=forward.active,
            auxiliary=auxiliary,
            variables=variables,
            pyramid_levels=problem.prior.pyramid_levels,
            coherence=0,
            device=problem.device,
        )

    def step(self, evaluator: Evaluator, state: HybridState) -> tuple[HybridState, Diagnostics]:
        """Correct the estimates of the images and of the site, and simulate geology to match."""
        problem = evaluator.problem
        # At first the images' estimate is the site's uniform model, whose heads are known.
        image_heads = self._heads(evaluator, state.image_logs) if state.iteration else state.heads
        image_estimates = self._corrected(
            problem, state, state.image_logs, image_heads, state.image_references
        )
        _check_varied(image_estimates, "have heads that say nothing of their conductivity")
        site_estimates = self._corrected(problem, state, state.logs, state.heads, state.reference)

        sampler = self._sampler(problem, state.images, image_estimates)
        keys = random.derive(state.keys, "iteration", state.iteration)
        fields = sampler.sample_collocated(keys, {"estimate": site_estimates})
        log_conductivity = self._logs(problem, fields)
        earlier_sum = 0 if state.stack is None else state.stack
        state = replace(
            state,
            iteration=state.iteration + 1,
            fields=fields,
            image_logs=image_estimates,
            estimate=site_estimates[0],
            stack=earlier_sum + log_conductivity.mean(0),
        )
        heads = self._heads(evaluator, log_conductivity)
        return self._recorded(evaluator, state, log_conductivity, heads)

    def held_members(self) -> int:
        """Return how many fields are surely in memory at once."""
        return 2 * (self.members + self.images)

    def planned_runs(self) -> int:
        return (self.members + self.images) * (self.iterations + 1)

    def result(self, evaluator: Evaluator, state: HybridState) -> Outcome:
        """Return the latest simulations and the maps behind them, or the prior's before any."""
        outcome = self._outcome(evaluator, state, state.fields)
        if state.estimate is None or state.stack is None:
            return replace(outcome, posterior=outcome.prior, variables={}, labels={})
        maps = {
            "estimate": state.estimate,
            "image": self._logs(evaluator.problem, state.images[0]),
            "image_estimate": state.image_logs[0],
            "stack": state.stack / state.iteration,
        }
        map_variables = {name: (AXES, values) for name, values in maps.items()}
        return replace(outcome, variables=outcome.variables | map_variables)

    def figures(self, posterior: xr.Dataset, maps: MapDrawer | None) -> Iterable[Section]:
        """Return the report's sections on heads, estimates and criteria, after any iteration."""
        from geoinv.inversion.cmm.figures import head_map_sections

        iterated = "stack" in posterior
        return head_map_sections(posterior, maps, hybrid=True) if maps and iterated else ()
