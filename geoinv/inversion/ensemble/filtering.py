"""What iSS and the ensemble Kalman filter share: normal scores, updated one time after another."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, RunError
from geoinv.core.grid import AXES
from geoinv.core.settings import Key
from geoinv.geostatistics.covariance import Covariance
from geoinv.geostatistics.normal_scores import from_scores, to_scores
from geoinv.inversion.ensemble.kalman_update import tame_outliers
from geoinv.inversion.log_scale import on_log_scale
from geoinv.linalg.stencil import sides
from geoinv.priors.filled import FilledFacies
from geoinv.priors.gaussian import Gaussian
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.prior import DeclaredPrior
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState
from geoinv.runtime.devices import as_tensor

_FEWEST_MEMBERS, _EARLY_SHARE, _USUAL_REACH = 8, 0.2, 0.6
_FILL_STD, _FILL_LENGTH = 0.1, 8  # In log10 units, and in cells.


class Nodes(NamedTuple):
    """Values `(node, member)`, and places `(node, 3)` in `(z, y, x)` that are NaN if unknown."""

    values: Tensor
    places: Tensor


def _batches_of_rows(problem: DeclaredProblem, most: int) -> list[np.ndarray]:
    """The observations of each time in order; neighbouring times share a step if they must."""
    _, when = np.unique(np.nan_to_num(problem.observations.time), return_inverse=True)
    step = when * min(most, when.max() + 1) // (when.max() + 1)
    return [np.flatnonzero(step == k) for k in range(step.max() + 1)]


def _cell_places(prior: DeclaredPrior, fields: Tensor) -> Tensor:
    """Without a grid, a cell's indices are its place. Uncertain parameters have none."""
    grid = prior.grid
    axes = grid.coordinates().values() if grid else map(range, (1, 1, *fields.shape[1:])[-3:])
    places = torch.cartesian_prod(*(fields.new_tensor(a, dtype=torch.float64) for a in axes))
    return torch.cat([places, places.new_full((fields[0].numel() - len(places), 3), torch.nan)])


def _diffuse(fields: Tensor, variance: float) -> None:
    """Blur `(member, z, y, x)` in place, by a `variance` in cells². Nothing crosses a NaN."""
    passes = math.ceil(3 * variance)
    for axis in (1, 2, 3) * passes:
        before, after = sides(fields, axis)
        flux = (after - before).nan_to_num_(0.0).mul_(variance / passes / 2)
        before += flux
        after -= flux


@dataclass(frozen=True, kw_only=True)
class FilterState(EnsembleState):
    """
    Attributes:
        step, steps: the updates made, and how many there will be.
        keys: `(member,)`; of every first member, if each update draws a new ensemble.
        fields, predicted: `(member, z, y, x)` and `(member, observation)`.
        early_mean, early_std: of the fields after a fifth of the updates, `(z, y, x)`.
    """

    step: int
    steps: int
    keys: Tensor
    fields: Tensor
    predicted: Tensor
    early_mean: Tensor | None = None
    early_std: Tensor | None = None


@dataclass(frozen=True)
class NormalScoreFilter(Method):
    """A subclass says how the scores are updated."""

    members: Annotated[int, Key("The size of the ensemble.", least=_FEWEST_MEMBERS)] = 600
    steps: Annotated[
        int,
        Key(
            "The most updates. There is one for each time of the observations, and with more "
            "times than this, neighbouring ones share an update.",
            least=1,
        ),
    ] = 50
    radius: Annotated[
        float | Literal["auto"] | None,
        Key(
            "The distance at which an observation's effect ends. `auto` is 0.6 of the grid's "
            "longest side. Null turns this localisation off.",
            "the grid's unit",
            above=0,
        ),
    ] = None
    inflation: Annotated[
        float, Key("The share of the spread lost in an update that is given back.", least=0, most=1)
    ] = 0.0
    smoothing: Annotated[
        float,
        Key(
            "At first, rank the members by their fields blurred over this distance. The rank then "
            "says how near a channel is.",
            "cells",
            least=0,
            most=20,
        ),
    ] = 0.0
    patterns: Annotated[
        int | None,
        Key(
            "Use each series' whole record so far at every step, as its means over so many spans "
            "of growing length. With null, a reading is used once.",
            least=1,
        ),
    ] = None

    _draws_afresh: ClassVar[bool]

    state_type = FilterState

    def recast(self, problem: DeclaredProblem) -> DeclaredProblem:
        """Facies become log10 conductivity, with a slight smooth variation that ranks them."""
        source = problem.prior
        if not source.facies:
            return problem
        problem = on_log_scale(
            problem,
            f"{type(self).__name__} needs continuous fields. Use prior=gaussian, or give the "
            "facies a fill under experiment.fill.",
        )
        scaled: Any = problem.prior
        lengths = [_FILL_LENGTH * size for size in reversed(scaled.grid.spacing)]
        variation = Covariance("spherical", _FILL_STD**2, lengths)
        means = scaled.convert(torch.tensor(source.facies, device="cpu")).tolist()
        fills = [
            Gaussian(scaled.grid, variation, mean=m, scale=scaled.scale, device=scaled.device)
            for m in means
        ]
        filled = FilledFacies(source, dict(zip(source.facies, fills, strict=True)))
        return replace(problem, prior=filled)

    def check(self, problem: DeclaredProblem) -> None:
        if self.radius not in (None, "auto") and np.isnan(problem.observations.x).all():
            raise InputError("radius needs observations that have positions. Set it to null.")

    def _reach(self, cells: Nodes, residuals: Nodes) -> float | None:
        if self.radius != "auto":
            return self.radius
        places = cells.places[~cells.places.isnan().any(1)]
        if residuals.places.isnan().all() or not len(places):
            return None
        return _USUAL_REACH * float((places.amax(0) - places.amin(0)).max())

    def _updated(self, cells: Nodes, residuals: Nodes, keys: Tensor, path_key: Tensor) -> Tensor:
        """New scores `(cell, key)`, given that `residuals` plus standard normal errors are 0."""
        raise NotImplementedError

    def _residuals(self, problem: DeclaredProblem, white: Tensor, step: int) -> Nodes:
        data, batches = problem.observations, _batches_of_rows(problem, self.steps)
        places = white.new_tensor(np.column_stack([data.z, data.y, data.x]))
        if self.patterns is None:
            return Nodes(tame_outliers(white[:, batches[step]]).T, places[batches[step]])
        seen = np.isin(np.arange(len(data)), np.concatenate(batches[: step + 1]))
        white, values, wells = tame_outliers(white), [], []
        for rows in data.series():
            count = int(seen[rows].sum())
            ends = np.unique(np.geomspace(1, max(count, 1), self.patterns).round().astype(int))
            for first, last in pairwise([0, *ends[:-1], count] if count else []):
                values.append(white[:, rows[first:last]].mean(1))
                wells.append(rows[0])
        return Nodes(torch.stack(values), places[wells])

    def _blurred(self, problem: DeclaredProblem, fields: Tensor) -> Tensor:
        """`(member, cell)`. The rank of a blurred value says how near another facies is."""
        values, grid = fields.flatten(1).clone(), problem.prior.grid
        shape = grid.shape if grid else (1, 1, *fields.shape[1:])[-3:]
        _diffuse(values[:, : math.prod(shape)].unflatten(1, shape), self.smoothing**2)
        return values

    def _recorded(
        self, evaluator: Evaluator, state: FilterState
    ) -> tuple[FilterState, Diagnostics]:
        if len(state.fields) < _FEWEST_MEMBERS:
            raise RunError(f"Only {len(state.fields)} members are left; the other runs failed.")
        problem, fields = evaluator.problem, state.fields
        variance, mean = torch.var_mean(problem.prior.fields_of(fields).double(), dim=0)
        figures = {
            "misfit": float(evaluator.errors.misfit(state.predicted).median()),
            "spread": float(variance.nanmean().sqrt()),
        }
        if problem.truth is not None:
            truth = as_tensor(problem.truth, mean.device)
            figures["rmse"] = float((mean - truth).square().nanmean().sqrt())
        if state.step == int(_EARLY_SHARE * state.steps):
            state = replace(state, early_mean=mean, early_std=variance.sqrt())
        return state, figures

    def start(self, evaluator: Evaluator, seed: int) -> tuple[FilterState, Diagnostics]:
        problem = evaluator.problem
        keys = random.member_keys(seed, self.members, problem.device)
        fields = problem.prior.sample(keys)
        predicted = evaluator.predict(fields)
        ran = ~predicted[:, 0].isnan()
        fields, predicted = fields[ran], predicted[ran]
        state = FilterState(
            step=0,
            steps=len(_batches_of_rows(problem, self.steps)),
            keys=keys if self._draws_afresh else keys[ran],
            fields=fields,
            predicted=predicted,
            prior_fields=fields,
            prior_predicted=predicted,
        )
        return self._recorded(evaluator, state)

    def step(self, evaluator: Evaluator, state: FilterState) -> tuple[FilterState, Diagnostics]:
        problem, errors, fields = evaluator.problem, evaluator.errors, state.fields
        # Whitening the whole record makes errors that correlate in time independent.
        white = errors.whiten(state.predicted - errors.value)
        residuals = self._residuals(problem, white, state.step)
        values, keys = fields.flatten(1), random.derive(state.keys, "step", state.step)
        free = (values.amax(0) > values.amin(0)).nonzero()[:, 0]
        if not len(free):
            raise RunError("All members are the same. Use more members, a radius or inflation.")
        scores, table = to_scores(values.T[free])
        if self.smoothing and not state.step:
            scores = to_scores(self._blurred(problem, fields).T[free])[0]
        cells = Nodes(scores, _cell_places(problem.prior, fields)[free])
        updated = self._updated(cells, residuals, keys, random.derive(keys[0], "path"))
        if self.inflation:
            spread, mean = torch.std_mean(updated, dim=1, keepdim=True)
            updated = mean + (updated - mean) * (
                1 + self.inflation * (1 / spread.clamp_min(1e-9) - 1)
            )
        moved = values[:1].repeat(len(keys), 1)
        moved[:, free] = from_scores(updated, table, between=True).T
        moved = moved.view(-1, *fields.shape[1:])
        predicted = evaluator.predict(moved)
        failed = predicted[:, 0].isnan()
        if self._draws_afresh:
            moved, predicted = moved[~failed], predicted[~failed]
        else:
            moved[failed], predicted[failed] = fields[failed], state.predicted[failed]
        state = replace(state, step=state.step + 1, fields=moved, predicted=predicted)
        return self._recorded(evaluator, state)

    def held_members(self) -> int:
        return 2 * self.members

    def planned_runs(self) -> int:
        return self.members * (self.steps + 1)

    def progress(self, state: FilterState) -> float:
        return (state.step + 1) / (state.steps + 1)

    def result(self, evaluator: Evaluator, state: FilterState) -> Outcome:
        early = {"early_mean": state.early_mean, "early_std": state.early_std}
        return Outcome(
            state.prior,
            Ensemble(state.fields, state.predicted),
            variables={n: (AXES, v) for n, v in early.items() if v is not None and v.ndim == 3},
        )
