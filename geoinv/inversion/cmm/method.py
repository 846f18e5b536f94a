"""The comparison model method (Ponzini and Lozej 1982), as in Comunian and Giudici (2018).

The method (CMM) estimates conductivity from steady heads. The observed heads are interpolated into
a *reference* map. Flow is then solved in a *comparison model*, which is uniform at first. If both
carry the same flow, Darcy's law says that the conductivity should be multiplied by the ratio of the
modelled head gradient to the reference one. Each iteration makes that correction and solves again.

Every model is scored by *criteria*, such as the share and connectivity of its *channels*, the cells
of high conductivity. They are taken over two *domains*: the whole grid, and its inner part without
a `frame` of cells along the sides. Throughout, `logs` are fields of log10 conductivity.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, TypeVar

import torch
import xarray as xr
from torch import Tensor

from geoinv.analysis.criteria import AGAINST_THE_TRUTH, DOMAINS, OF_THE_FIELD, criteria
from geoinv.core import random
from geoinv.core.exceptions import InputError, PairingError, RunError
from geoinv.core.grid import AXES
from geoinv.core.settings import Key, checked
from geoinv.forward.groundwater.model import GroundwaterModel
from geoinv.forward.log_scale import LogScale, log_conductivity
from geoinv.inversion.cmm.comparison_model import gradient_size, reference_heads, updated
from geoinv.inversion.log_scale import on_log_scale
from geoinv.roles.drawing import MapDrawer, Section
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState
from geoinv.runtime.devices import as_tensor

_REFUSAL = (
    "CMM needs steady heads from forward=flow, so observations without times. Use "
    "experiment=head_map, or method=esmda."
)
_MOST_FACIES = 32  # A prior with more distinct conductivities is taken as continuous.
_CHANNEL_QUANTILE = 0.75  # In a continuous prior, channels begin at this quantile of conductivity.


@dataclass(frozen=True, kw_only=True)
class CMMState(EnsembleState):
    """What the comparison model method carries from one iteration to the next.

    Attributes:
        iteration: the number of corrections made.
        keys: the random keys of the prior's members, `(prior member,)`.
        bounds: the least and the greatest log10 conductivity in the prior's members.
        threshold: the log10 conductivity at which channels begin.
        logs, heads: the comparison models' log10 conductivity and heads, `(model, z, y, x)`.
        predicted: those heads at the observations, `(model, observation)`.
        reference: the head map of the observations, `(1, z, y, x)`.
        criteria, prior_criteria: `(model, domain, criterion)`, at each iteration and of the prior.
        true_logs: the log10 conductivity of the truth, `(z, y, x)`, if it is known.
    """

    iteration: int
    keys: Tensor
    bounds: tuple[float, float]
    threshold: float
    logs: Tensor
    heads: Tensor
    predicted: Tensor
    reference: Tensor
    criteria: list[Tensor]
    prior_criteria: Tensor
    true_logs: Tensor | None = None


AnyCMMState = TypeVar("AnyCMMState", bound=CMMState)


@dataclass(frozen=True)
class ComparisonMethod(Method):
    """The settings and steps that CMM shares with its hybrid with Direct Sampling."""

    iterations: Annotated[int, Key("How many times the conductivity is corrected.", least=1)] = 3
    members: Annotated[
        int,
        Key(
            "How many models are drawn from the prior, for the first guess, the bounds and "
            "comparison. The hybrid's result has as many.",
            least=2,
        ),
    ] = 16
    floor: Annotated[
        float,
        Key(
            "The `ε` that is added to both head gradients, as a share of the mean reference "
            "gradient.",
            above=0,
        ),
    ] = 0.01
    frame: Annotated[
        int | None,
        Key(
            "The margin on each side that the inner criteria leave out. Null is a quarter of the "
            "shorter side.",
            "cells",
            least=0,
        ),
    ] = None

    score_meanings: ClassVar[Mapping[str, str]] = {
        "proportion": "Share of channel cells; a name ending in _inner leaves out the frame",
        "intrinsic_connectivity": "Chance that two channel cells are joined",
        "total_connectivity": "Chance that any two cells are joined by channel",
        "clusters": "Number of channel bodies",
        "jaccard": "Overlap of the channels with the truth's, over their union",
        "right": "Share of the channel cells that are channel in the truth",
        "wrong": "Share that are not",
        "bias": "Mean of true minus estimated log10 conductivity",
        "absolute_error": "Its mean absolute value",
        "squared_error": "Its mean square",
    }

    def _frame(self, problem: DeclaredProblem) -> int:
        """Return the width, in cells, of the margin that the inner criteria leave out."""
        forward: Any = problem.forward
        side = min(cells for cells in forward.grid.shape[1:] if cells > 1)
        if 2 * (self.frame or 0) >= side:
            raise InputError(f"frame={self.frame} leaves nothing of a side of {side} cells.")
        return side // 4 if self.frame is None else self.frame

    def check(self, problem: DeclaredProblem) -> None:
        """Raise an error unless the model is the built-in one of steady, linear flow."""
        forward = problem.forward
        is_built_in = (
            isinstance(forward, GroundwaterModel) and forward.steady and forward.swaps_properties
        )
        if not (is_built_in and forward.aquifer):
            raise PairingError(_REFUSAL)
        if features := forward.aquifer.basin_features:
            # Its correction of the conductivity by head gradients holds for linear flow alone.
            raise PairingError(
                f"The comparison model method cannot take {features[0]}. Use RML or IES."
            )
        # These raise if the properties have no log scale, or if the frame is too wide.
        LogScale(problem.forward.properties)
        self._frame(problem)

    @staticmethod
    def _heads(evaluator: Evaluator, logs: Tensor) -> Tensor:
        """Solve for the heads `(model, z, y, x)` in fields of log10 conductivity, counting runs."""
        forward: Any = evaluator.problem.forward
        log_forward = forward.with_properties(forward.properties.changed(LogScale))
        heads = log_forward.head_maps(logs)
        if evaluator.record(forward.read(heads)).isnan().any():
            raise RunError(
                "The flow solver failed on a comparison model. Check the conductivities."
            )
        return heads

    @staticmethod
    def _logs(problem: DeclaredProblem, fields: Tensor) -> Tensor:
        """Return the log10 conductivity that the prior's `fields` stand for."""
        forward: Any = problem.forward
        return log_conductivity(forward.properties, fields)

    def _corrected(
        self,
        problem: DeclaredProblem,
        state: CMMState,
        logs: Tensor,
        heads: Tensor,
        reference: Tensor,
    ) -> Tensor:
        """Return `logs` corrected by the gradient of their `heads` over that of the `reference`.

        The result is clipped to the prior's range.
        """
        forward: Any = problem.forward
        model_gradient = gradient_size(heads, forward.grid.spacing)
        reference_gradient = gradient_size(reference, forward.grid.spacing)
        return updated(logs, model_gradient, reference_gradient, self.floor).clamp(*state.bounds)

    def _criteria(
        self, problem: DeclaredProblem, logs: Tensor, truth: Tensor | None, threshold: float
    ) -> Tensor:
        """Return the criteria `(model, domain, criterion)`. A known `truth` adds some more."""
        true_logs = None if truth is None else truth.cpu().numpy()
        table = criteria(logs.cpu().numpy(), true_logs, threshold, self._frame(problem))
        return torch.from_numpy(table).to(logs.device)

    def _recorded(
        self, evaluator: Evaluator, state: AnyCMMState, logs: Tensor, heads: Tensor
    ) -> tuple[AnyCMMState, Diagnostics]:
        """Return the state with these comparison models and their criteria, and how they fit."""
        forward: Any = evaluator.problem.forward
        predicted = forward.read(heads)
        table = self._criteria(evaluator.problem, logs, state.true_logs, state.threshold)
        diagnostics = {
            "misfit": float(evaluator.errors.misfit(predicted).median()),
            "head_rmse": float((predicted - evaluator.errors.value).square().mean().sqrt()),
        }
        if state.true_logs is not None:
            whole_grid_means = table[:, 0].mean(0)
            means = dict(zip(OF_THE_FIELD + AGAINST_THE_TRUTH, whole_grid_means, strict=True))
            for name in ("absolute_error", "squared_error"):
                diagnostics[name] = float(means[name])
        tables = [*state.criteria, table]
        state = replace(state, logs=logs, heads=heads, predicted=predicted, criteria=tables)
        return state, diagnostics

    def _begun(self, evaluator: Evaluator, seed: int) -> CMMState:
        """Return the first state: the prior's members, and a uniform comparison model.

        Its `reference`, `predicted` and `criteria` are still empty.
        """
        problem = evaluator.problem
        forward: Any = problem.forward
        keys = random.member_keys(seed, self.members, problem.device)
        fields = problem.prior.sample(keys)
        logs = self._logs(problem, fields)
        active_logs = logs[~logs.isnan()]
        levels = active_logs.unique()
        if len(levels) == 1:
            raise RunError(
                f"All {self.members} models of the prior have one conductivity, which leaves CMM "
                "no range. Use more members, or a grid larger than the prior's bodies."
            )
        if len(levels) <= _MOST_FACIES:
            threshold = levels[-2:].mean()  # The most conductive facies alone is channel.
        else:
            threshold = active_logs.sort().values[int(_CHANNEL_QUANTILE * len(active_logs))]
        predicted = forward.read(self._heads(evaluator, logs))
        true_logs = None
        if problem.truth is not None:
            truth = as_tensor(forward.grid.array("The truth", problem.truth), problem.device)
            true_logs = self._logs(problem, truth)
        # The second term gives the shape of one field, with NaN in its inactive cells.
        uniform = active_logs.mean() + 0 * logs[:1]
        heads = self._heads(evaluator, uniform)
        return CMMState(
            iteration=0,
            keys=keys,
            bounds=(float(levels[0]), float(levels[-1])),
            threshold=float(threshold),
            logs=uniform,
            heads=heads,
            predicted=predicted[:0],
            reference=heads[:0],
            criteria=[],
            prior_criteria=self._criteria(problem, logs, true_logs, float(threshold)),
            true_logs=true_logs,
            prior_fields=fields,
            prior_predicted=predicted,
        )

    def progress(self, state: CMMState) -> float:
        return (state.iteration + 1) / (self.iterations + 1)

    def _outcome(self, evaluator: Evaluator, state: CMMState, fields: Tensor) -> Outcome:
        """Return `fields` as the posterior, with the head maps and all iterations' criteria."""
        names = list(OF_THE_FIELD)
        if state.true_logs is not None:
            names.extend(AGAINST_THE_TRUTH)
        latest = state.criteria[-1]
        # The hybrid begins with one model, whose criteria are repeated for each later member.
        history = torch.stack([table.expand_as(latest) for table in state.criteria])
        axes = ("domain", "criterion")
        variables = {
            "reference_head": (AXES, state.reference[0]),
            "mean_head": (AXES, state.heads.mean(0)),
            "criteria": (("iteration", "member", *axes), history),
            "prior_criteria": (("prior_member", *axes), state.prior_criteria),
        }
        if state.true_logs is not None:
            truth = state.true_logs
            true_criteria = self._criteria(evaluator.problem, truth[None], truth, state.threshold)
            variables["true_criteria"] = axes, true_criteria[0]
        scores = {}
        for prefix, table in (("", latest), ("prior_", state.prior_criteria)):
            for suffix, domain_means in zip(("", "_inner"), table.mean(0).tolist(), strict=True):
                for name, mean in zip(names, domain_means, strict=True):
                    scores[prefix + name + suffix] = mean
        return Outcome(
            state.prior,
            Ensemble(fields, state.predicted),
            scores=scores,
            variables=dict(variables),
            labels={"domain": list(DOMAINS), "criterion": names},
        )


@checked
@dataclass(frozen=True)
class CMM(ComparisonMethod):
    """The comparison model method, for `invert`.

    Corrects one model of conductivity by the ratio of modelled to measured head gradient.
    """

    state_type = CMMState

    def recast(self, problem: DeclaredProblem) -> DeclaredProblem:
        """Return the problem with log10 conductivity as its fields."""
        return on_log_scale(problem, _REFUSAL)

    def start(self, evaluator: Evaluator, seed: int) -> tuple[CMMState, Diagnostics]:
        """Solve the uniform model, and interpolate the observed heads into the reference map."""
        problem = evaluator.problem
        state = self._begun(evaluator, seed)
        observed = evaluator.errors.value[None]
        reference = reference_heads(problem.forward, problem.observations, observed, state.heads)
        state = replace(state, reference=reference)
        return self._recorded(evaluator, state, state.logs, state.heads)

    def step(self, evaluator: Evaluator, state: CMMState) -> tuple[CMMState, Diagnostics]:
        """Correct the conductivity, except in cells with hard data, and solve for the heads."""
        problem: Any = evaluator.problem
        logs = self._corrected(problem, state, state.logs, state.heads, state.reference)
        hard_cells = problem.prior.hard_cells_on(problem.forward.grid)
        is_hard = torch.tensor(hard_cells, device=logs.device)
        if is_hard.any():
            # The prior's members honour the hard data, so their median gives the values there.
            measured = self._logs(problem, state.prior_fields).median(0).values
            logs = torch.where(is_hard, measured.to(logs), logs)
        state = replace(state, iteration=state.iteration + 1)
        return self._recorded(evaluator, state, logs, self._heads(evaluator, logs))

    def held_members(self) -> int:
        """Return how many fields are surely in memory at once."""
        return 2 * self.members

    def planned_runs(self) -> int:
        return self.members + self.iterations + 1

    def result(self, evaluator: Evaluator, state: CMMState) -> Outcome:
        return self._outcome(evaluator, state, state.logs)

    def figures(self, posterior: xr.Dataset, maps: MapDrawer | None) -> Iterable[Section]:
        """Return the report's sections on the head maps, if maps can be drawn."""
        from geoinv.inversion.cmm.figures import head_map_sections

        return head_map_sections(posterior, maps) if maps else ()
