"""The comparison model method (Ponzini and Lozej 1982), as in Comunian and Giudici (2018)."""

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
_CHANNEL_QUANTILE = 0.75


@dataclass(frozen=True, kw_only=True)
class CMMState(EnsembleState):
    """
    Attributes:
        keys: `(prior member,)`.
        bounds, threshold: in log10 conductivity, the prior's range, and where channels begin.
        logs, heads: log10 conductivity and its heads, `(model, z, y, x)`.
        predicted: `(model, observation)`.
        reference: the head map of the observations, `(1, z, y, x)`.
        criteria, prior_criteria: `(model, domain, criterion)`, at each iteration and of the prior.
        true_logs: `(z, y, x)`, of a known truth.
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


OwnState = TypeVar("OwnState", bound=CMMState)


@dataclass(frozen=True)
class ComparisonMethod(Method):
    """What CMM and its hybrid share."""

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
        forward: Any = problem.forward
        side = min(n for n in forward.grid.shape[1:] if n > 1)
        if 2 * (self.frame or 0) >= side:
            raise InputError(f"frame={self.frame} leaves nothing of a side of {side} cells.")
        return side // 4 if self.frame is None else self.frame

    def check(self, problem: DeclaredProblem) -> None:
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
        LogScale(problem.forward.properties)
        self._frame(problem)

    @staticmethod
    def _heads(evaluator: Evaluator, logs: Tensor) -> Tensor:
        forward: Any = evaluator.problem.forward
        heads = forward.with_properties(forward.properties.changed(LogScale)).head_maps(logs)
        if evaluator.record(forward.read(heads)).isnan().any():
            raise RunError(
                "The flow solver failed on a comparison model. Check the conductivities."
            )
        return heads

    @staticmethod
    def _logs(problem: DeclaredProblem, fields: Tensor) -> Tensor:
        forward: Any = problem.forward
        return log_conductivity(forward.properties, fields)

    def _corrected(
        self, problem: DeclaredProblem, state: CMMState, logs: Tensor, *heads: Tensor
    ) -> Tensor:
        """From the comparison model's heads, and the reference ones."""
        forward: Any = problem.forward
        own, reference = (gradient_size(each, forward.grid.spacing) for each in heads)
        return updated(logs, own, reference, self.floor).clamp(*state.bounds)

    def _criteria(
        self, problem: DeclaredProblem, logs: Tensor, truth: Tensor | None, threshold: float
    ) -> Tensor:
        known = None if truth is None else truth.cpu().numpy()
        table = criteria(logs.cpu().numpy(), known, threshold, self._frame(problem))
        return torch.from_numpy(table).to(logs.device)

    def _recorded(
        self, evaluator: Evaluator, state: OwnState, logs: Tensor, heads: Tensor
    ) -> tuple[OwnState, Diagnostics]:
        forward: Any = evaluator.problem.forward
        predicted = forward.read(heads)
        table = self._criteria(evaluator.problem, logs, state.true_logs, state.threshold)
        figures = {
            "misfit": float(evaluator.errors.misfit(predicted).median()),
            "head_rmse": float((predicted - evaluator.errors.value).square().mean().sqrt()),
        }
        if state.true_logs is not None:
            means = dict(zip(OF_THE_FIELD + AGAINST_THE_TRUTH, table[:, 0].mean(0), strict=True))
            figures |= {name: float(means[name]) for name in ("absolute_error", "squared_error")}
        tables = [*state.criteria, table]
        return replace(state, logs=logs, heads=heads, predicted=predicted, criteria=tables), figures

    def _begun(self, evaluator: Evaluator, seed: int) -> CMMState:
        """The prior's members, and a uniform comparison model. It has no `reference` yet."""
        problem = evaluator.problem
        forward: Any = problem.forward
        keys = random.member_keys(seed, self.members, problem.device)
        fields = problem.prior.sample(keys)
        logs = self._logs(problem, fields)
        known = logs[~logs.isnan()]
        levels = known.unique()
        if len(levels) == 1:
            raise RunError(
                f"All {self.members} models of the prior have one conductivity, which leaves CMM "
                "no range. Use more members, or a grid larger than the prior's bodies."
            )
        few = len(levels) <= 32
        threshold = (
            levels[-2:].mean() if few else known.sort().values[int(_CHANNEL_QUANTILE * len(known))]
        )
        predicted, truth = forward.read(self._heads(evaluator, logs)), None
        if problem.truth is not None:
            truth = as_tensor(forward.grid.array("The truth", problem.truth), problem.device)
            truth = self._logs(problem, truth)
        uniform = known.mean() + 0 * logs[:1]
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
            prior_criteria=self._criteria(problem, logs, truth, float(threshold)),
            true_logs=truth,
            prior_fields=fields,
            prior_predicted=predicted,
        )

    def progress(self, state: CMMState) -> float:
        return (state.iteration + 1) / (self.iterations + 1)

    def _outcome(self, evaluator: Evaluator, state: CMMState, fields: Tensor) -> Outcome:
        names = [*OF_THE_FIELD, *AGAINST_THE_TRUTH * (state.true_logs is not None)]
        last, axes = state.criteria[-1], ("domain", "criterion")
        variables = {
            "reference_head": (AXES, state.reference[0]),
            "mean_head": (AXES, state.heads.mean(0)),
            "criteria": (
                ("iteration", "member", *axes),
                torch.stack([t.expand_as(last) for t in state.criteria]),
            ),
            "prior_criteria": (("prior_member", *axes), state.prior_criteria),
        }
        if state.true_logs is not None:
            truth = state.true_logs
            own = self._criteria(evaluator.problem, truth[None], truth, state.threshold)
            variables["true_criteria"] = axes, own[0]
        scores = {
            prefix + name + suffix: value
            for prefix, table in (("", last), ("prior_", state.prior_criteria))
            for suffix, row in zip(("", "_inner"), table.mean(0).tolist(), strict=True)
            for name, value in zip(names, row, strict=True)
        }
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
        return on_log_scale(problem, _REFUSAL)

    def start(self, evaluator: Evaluator, seed: int) -> tuple[CMMState, Diagnostics]:
        problem, state = evaluator.problem, self._begun(evaluator, seed)
        values = evaluator.errors.value[None]
        reference = reference_heads(problem.forward, problem.observations, values, state.heads)
        state = replace(state, reference=reference)
        return self._recorded(evaluator, state, state.logs, state.heads)

    def step(self, evaluator: Evaluator, state: CMMState) -> tuple[CMMState, Diagnostics]:
        problem: Any = evaluator.problem
        logs = self._corrected(problem, state, state.logs, state.heads, state.reference)
        hard = torch.tensor(problem.prior.hard_cells_on(problem.forward.grid), device=logs.device)
        if hard.any():
            measured = self._logs(problem, state.prior_fields).median(0).values
            logs = torch.where(hard, measured.to(logs), logs)
        state = replace(state, iteration=state.iteration + 1)
        return self._recorded(evaluator, state, logs, self._heads(evaluator, logs))

    def held_members(self) -> int:
        return 2 * self.members

    def planned_runs(self) -> int:
        return self.members + self.iterations + 1

    def result(self, evaluator: Evaluator, state: CMMState) -> Outcome:
        return self._outcome(evaluator, state, state.logs)

    def figures(self, posterior: xr.Dataset, maps: MapDrawer | None) -> Iterable[Section]:
        from geoinv.inversion.cmm.figures import head_map_sections

        return head_map_sections(posterior, maps) if maps else ()
