"""The comparison model method joined with Direct Sampling (Comunian and Giudici 2018)."""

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
    """One image `(z, y, x)` of several, so that each keeps its distances to the boundary."""
    return torch.cat(list(fields), dim=1 if fields.shape[2] > 1 else 2).cpu().numpy()


def _check_varied(logs: Tensor, fault: str) -> None:
    known = logs[~logs.isnan()].float()
    if known.min() == known.max():
        raise RunError(
            f"The {len(logs)} models drawn as training images {fault}, so there are no patterns to "
            "match. Raise method.images, or use a grid larger than the prior's bodies."
        )


def _distance_to_boundary(forward: Any) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    margins = [(1, 1) if n > 1 and axis else (0, 0) for axis, n in enumerate(forward.grid.shape)]
    inside = np.pad(forward.aquifer.free, margins)
    distance = distance_transform_edt(inside, forward.grid.spacing)
    # The boundary's effect fades, so far places are all alike.
    return np.log1p(distance / forward.grid.dx)[tuple(slice(a, -b or None) for a, b in margins)]


def _hard_data(problem: DeclaredProblem, fields: Tensor) -> Any:
    """As values of the prior's `fields`, since those of filled facies are given as codes."""
    forward: Any = problem.forward
    if not (cells := problem.prior.hard_cells_on(forward.grid)).any():
        return problem.prior.hard_data
    centres = forward.grid.coordinates()
    places = {axis: centres[axis][own] for axis, own in zip(AXES, cells.nonzero(), strict=True)}
    return places | {"value": fields.median(0).values.cpu().numpy()[cells]}


@dataclass(frozen=True, kw_only=True)
class HybridState(CMMState):
    """
    Attributes:
        images, image_references: the training images and their head maps, `(image, z, y, x)`.
        image_logs: their estimates of log10 conductivity; one for all before the first iteration.
        fields: the latest simulations, `(member, z, y, x)`; none before the first iteration.
        estimate, stack: `(z, y, x)`, the site's latest estimate, and the sum over the iterations
            of the simulations' mean.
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
        problem, state = evaluator.problem, self._begun(evaluator, seed)
        forward: Any = problem.forward
        keys = random.derive(random.member_keys(seed, self.images, problem.device), "images")
        images = problem.prior.sample(keys)
        _check_varied(image_logs := self._logs(problem, images), "have one conductivity")
        # The images are read and interpolated like the site, so they lose the same detail.
        readings = forward.read(self._heads(evaluator, image_logs))
        values = torch.cat([evaluator.errors.value[None], readings])
        maps = reference_heads(forward, problem.observations, values, state.heads)
        hybrid = HybridState(
            **vars(replace(state, reference=maps[:1])),
            images=images,
            image_references=maps[1:],
            image_logs=state.logs,
            fields=state.prior_fields[:0],
        )
        return self._recorded(evaluator, hybrid, state.logs, state.heads)

    def _sampler(self, problem: DeclaredProblem, images: Tensor, logs: Tensor) -> DirectSampling:
        forward: Any = problem.forward
        image = {"value": _side_by_side(images), "estimate": _side_by_side(logs)}
        auxiliary = {"estimate": logs[0].cpu().numpy()}
        variables = {
            "value": Variable(bool(problem.prior.facies), self.threshold),
            "estimate": Variable(False, self.secondary_threshold, self.secondary_weight),
        }
        if self.boundary:
            auxiliary["distance"] = _distance_to_boundary(forward)
            image["distance"] = _side_by_side(
                torch.tensor(auxiliary["distance"]).expand(images.shape)
            )
            variables["distance"] = Variable(False, 0.1)
        return DirectSampling(
            image,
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
        problem, done = evaluator.problem, state.iteration
        heads = self._heads(evaluator, state.image_logs) if done else state.heads
        image_logs = self._corrected(
            problem, state, state.image_logs, heads, state.image_references
        )
        _check_varied(image_logs, "have heads that say nothing of their conductivity")
        estimate = self._corrected(problem, state, state.logs, state.heads, state.reference)
        fields = self._sampler(problem, state.images, image_logs).sample_collocated(
            random.derive(state.keys, "iteration", done), {"estimate": estimate}
        )
        logs = self._logs(problem, fields)
        stack = (0 if state.stack is None else state.stack) + logs.mean(0)
        state = replace(
            state,
            iteration=done + 1,
            fields=fields,
            image_logs=image_logs,
            estimate=estimate[0],
            stack=stack,
        )
        return self._recorded(evaluator, state, logs, self._heads(evaluator, logs))

    def held_members(self) -> int:
        return 2 * (self.members + self.images)

    def planned_runs(self) -> int:
        return (self.members + self.images) * (self.iterations + 1)

    def result(self, evaluator: Evaluator, state: HybridState) -> Outcome:
        outcome = self._outcome(evaluator, state, state.fields)
        if state.estimate is None or state.stack is None:
            return replace(outcome, posterior=outcome.prior, variables={}, labels={})
        maps = {
            "estimate": state.estimate,
            "image": self._logs(evaluator.problem, state.images[0]),
            "image_estimate": state.image_logs[0],
            "stack": state.stack / state.iteration,
        }
        return replace(
            outcome, variables=outcome.variables | {n: (AXES, v) for n, v in maps.items()}
        )

    def figures(self, posterior: xr.Dataset, maps: MapDrawer | None) -> Iterable[Section]:
        from geoinv.inversion.cmm.figures import head_map_sections

        iterated = "stack" in posterior
        return head_map_sections(posterior, maps, hybrid=True) if maps and iterated else ()
