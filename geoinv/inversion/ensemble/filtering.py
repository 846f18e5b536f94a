"""The base of the ensemble Kalman filter and of inverse sequential simulation (iSS).

Both take the observations one time after another. At each step every cell's values are replaced by
normal scores, the standard normal values of the same rank among the members. A subclass updates
the scores, which are then transformed back, and the forward model is run again from the start.
A cell therefore keeps to the range of values that it had in the prior's members.

Residuals are *whitened*: transformed so that their errors are independent and standard normal.
"""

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

_FEWEST_MEMBERS = 8
_EARLY_SHARE = 0.2  # After this share of the updates, the mean and std are kept for the result.
_AUTO_RADIUS_SHARE = 0.6  # Of the grid's longest side.
_FILL_STD = 0.1  # Of the variation within a facies, in log10 conductivity.
_FILL_LENGTH = 8  # The correlation length of that variation, in cells.


class LocatedValues(NamedTuple):
    """The ensemble's values at a set of nodes, which are cells or observations.

    Attributes:
        values: `(node, member)`.
        positions: `(node, 3)` in `(z, y, x)`; NaN where unknown.
    """

    values: Tensor
    positions: Tensor


def _observation_rows_by_step(problem: DeclaredProblem, max_steps: int) -> list[np.ndarray]:
    """Return the indices of the observations that each step assimilates, in order of time.

    With more times than `max_steps`, neighbouring times share a step.
    """
    _, time_index = np.unique(np.nan_to_num(problem.observations.time), return_inverse=True)
    time_count = time_index.max() + 1
    step_of_row = time_index * min(max_steps, time_count) // time_count
    return [np.flatnonzero(step_of_row == step) for step in range(step_of_row.max() + 1)]


def _shape_in_3d(fields: Tensor) -> tuple[int, ...]:
    """Return one member's shape as `(z, y, x)`, with 1 for each leading axis that it lacks."""
    return (1, 1, *fields.shape[1:])[-3:]


def _cell_positions(prior: DeclaredPrior, fields: Tensor) -> Tensor:
    """Return the position of each of a member's values, `(value, 3)` in `(z, y, x)`.

    Without a grid, a cell's indices are its position. Uncertain parameters, which follow the
    cells, get NaN.
    """
    axes = prior.grid.coordinates().values() if prior.grid else map(range, _shape_in_3d(fields))
    centres = torch.cartesian_prod(*(fields.new_tensor(axis, dtype=torch.float64) for axis in axes))
    parameter_count = fields[0].numel() - len(centres)
    return torch.cat([centres, centres.new_full((parameter_count, 3), torch.nan)])


def _diffuse(fields: Tensor, variance: float) -> None:
    """Blur `(member, z, y, x)` in place, by a `variance` in cells². Nothing crosses a NaN."""
    passes = math.ceil(3 * variance)
    for axis in (1, 2, 3) * passes:
        before, after = sides(fields, axis)  # Views of the cells on either side of each face.
        flux = (after - before).nan_to_num_(0.0).mul_(variance / passes / 2)
        before += flux
        after -= flux


@dataclass(frozen=True, kw_only=True)
class FilterState(EnsembleState):
    """The ensemble of a filter between two updates.

    Attributes:
        step: the number of updates made.
        steps: the number of updates that there will be.
        keys: `(member,)`, the members' random seeds. A filter that draws a new ensemble at each
            update also keeps those of members that failed.
        fields: `(member, z, y, x)`.
        predicted: `(member, observation)`.
        early_mean, early_std: `(z, y, x)`, of the fields after a fifth of the updates.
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
    """An ensemble filter on normal scores. A subclass supplies `_update_scores`."""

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

    # Whether an update draws new members, and does not move the ones that there are.
    _redraws_ensemble: ClassVar[bool]

    state_type = FilterState

    def recast(self, problem: DeclaredProblem) -> DeclaredProblem:
        """Return a problem of facies as one of log10 conductivity, and any other as it is.

        Each facies gets a slight smooth variation, so that members of equal facies can be ranked.
        """
        facies_prior = problem.prior
        if not facies_prior.facies:
            return problem
        problem = on_log_scale(
            problem,
            f"{type(self).__name__} needs continuous fields. Use prior=gaussian, or give the "
            "facies a fill under experiment.fill.",
        )
        log_prior: Any = problem.prior
        grid = log_prior.grid
        lengths = [_FILL_LENGTH * cell_size for cell_size in reversed(grid.spacing)]
        variation = Covariance("spherical", _FILL_STD**2, lengths)
        facies_means = log_prior.convert(torch.tensor(facies_prior.facies, device="cpu")).tolist()
        fills = {
            code: Gaussian(
                grid, variation, mean=mean, scale=log_prior.scale, device=log_prior.device
            )
            for code, mean in zip(facies_prior.facies, facies_means, strict=True)
        }
        return replace(problem, prior=FilledFacies(facies_prior, fills))

    def check(self, problem: DeclaredProblem) -> None:
        """Refuse a stated radius if no observation has a position."""
        if self.radius not in (None, "auto") and np.isnan(problem.observations.x).all():
            raise InputError("radius needs observations that have positions. Set it to null.")

    def _localisation_radius(self, cells: LocatedValues, residuals: LocatedValues) -> float | None:
        """Return `radius` in the grid's unit with `auto` worked out, or None for no limit."""
        if self.radius != "auto":
            return self.radius
        positions = cells.positions[~cells.positions.isnan().any(1)]
        if residuals.positions.isnan().all() or not len(positions):
            return None
        return _AUTO_RADIUS_SHARE * float((positions.amax(0) - positions.amin(0)).max())

    def _update_scores(
        self, cells: LocatedValues, residuals: LocatedValues, keys: Tensor, path_key: Tensor
    ) -> Tensor:
        """Return new normal scores `(cell, member)`, with one member for each of the `keys`.

        They are conditioned on the `residuals` plus standard normal errors being 0.

        Args:
            cells: the current normal scores.
            residuals: whitened predictions minus observations.
            path_key: the random seed for the order of the cells, which all members share.
        """
        raise NotImplementedError

    def _residuals_of_step(
        self, problem: DeclaredProblem, white_residuals: Tensor, step: int
    ) -> LocatedValues:
        """Return the residuals that a step assimilates, out of all `(member, observation)`.

        They are the step's readings or, with `patterns`, means over spans of each series so far.
        """
        observations = problem.observations
        rows_by_step = _observation_rows_by_step(problem, self.steps)
        positions = white_residuals.new_tensor(
            np.column_stack([observations.z, observations.y, observations.x])
        )
        if self.patterns is None:
            rows = rows_by_step[step]
            return LocatedValues(tame_outliers(white_residuals[:, rows]).T, positions[rows])

        seen = np.isin(np.arange(len(observations)), np.concatenate(rows_by_step[: step + 1]))
        white_residuals = tame_outliers(white_residuals)
        span_means = []
        well_rows = []
        for rows in observations.series():
            seen_count = int(seen[rows].sum())
            if not seen_count:
                continue
            span_ends = np.unique(np.geomspace(1, seen_count, self.patterns).round().astype(int))
            for start, stop in pairwise([0, *span_ends[:-1], seen_count]):
                span_means.append(white_residuals[:, rows[start:stop]].mean(1))
                well_rows.append(rows[0])
        return LocatedValues(torch.stack(span_means), positions[well_rows])

    def _blurred(self, problem: DeclaredProblem, fields: Tensor) -> Tensor:
        """Return the fields blurred by `smoothing`, as `(member, cell)`.

        The rank of a blurred value says how near another facies is.
        """
        values = fields.flatten(1).clone()
        grid = problem.prior.grid
        shape = grid.shape if grid else _shape_in_3d(fields)
        _diffuse(values[:, : math.prod(shape)].unflatten(1, shape), self.smoothing**2)
        return values

    def _finish_step(
        self, evaluator: Evaluator, state: FilterState
    ) -> tuple[FilterState, Diagnostics]:
        """Return the state, with the early mean and std if they are due, and its diagnostics."""
        if len(state.fields) < _FEWEST_MEMBERS:
            raise RunError(f"Only {len(state.fields)} members are left; the other runs failed.")
        problem = evaluator.problem
        variance, mean = torch.var_mean(problem.prior.fields_of(state.fields).double(), dim=0)
        diagnostics = {
            "misfit": float(evaluator.errors.misfit(state.predicted).median()),
            "spread": float(variance.nanmean().sqrt()),
        }
        if problem.truth is not None:
            truth = as_tensor(problem.truth, mean.device)
            diagnostics["rmse"] = float((mean - truth).square().nanmean().sqrt())
        if state.step == int(_EARLY_SHARE * state.steps):
            state = replace(state, early_mean=mean, early_std=variance.sqrt())
        return state, diagnostics

    def start(self, evaluator: Evaluator, seed: int) -> tuple[FilterState, Diagnostics]:
        """Draw the first ensemble from the prior, run it, and leave out members that fail."""
        problem = evaluator.problem
        keys = random.member_keys(seed, self.members, problem.device)
        fields = problem.prior.sample(keys)
        predicted = evaluator.predict(fields)
        succeeded = ~predicted[:, 0].isnan()
        fields = fields[succeeded]
        predicted = predicted[succeeded]
        state = FilterState(
            step=0,
            steps=len(_observation_rows_by_step(problem, self.steps)),
            keys=keys if self._redraws_ensemble else keys[succeeded],
            fields=fields,
            predicted=predicted,
            prior_fields=fields,
            prior_predicted=predicted,
        )
        return self._finish_step(evaluator, state)

    def _update_fields(
        self, problem: DeclaredProblem, state: FilterState, residuals: LocatedValues
    ) -> Tensor:
        """Return the next fields: transform to normal scores, update them, and transform back."""
        fields = state.fields
        values = fields.flatten(1)
        keys = random.derive(state.keys, "step", state.step)
        # Cells that are masked, or the same in all members as at hard data, stay as they are.
        varying = (values.amax(0) > values.amin(0)).nonzero()[:, 0]
        if not len(varying):
            raise RunError("All members are the same. Use more members, a radius or inflation.")
        scores, sorted_values = to_scores(values.T[varying])
        if self.smoothing and not state.step:
            scores = to_scores(self._blurred(problem, fields).T[varying])[0]
        cells = LocatedValues(scores, _cell_positions(problem.prior, fields)[varying])
        new_scores = self._update_scores(cells, residuals, keys, random.derive(keys[0], "path"))
        if self.inflation:
            # The scores had a std of 1 before the update.
            std, mean = torch.std_mean(new_scores, dim=1, keepdim=True)
            stretch = 1 + self.inflation * (1 / std.clamp_min(1e-9) - 1)
            new_scores = mean + (new_scores - mean) * stretch
        new_values = values[:1].repeat(len(keys), 1)
        new_values[:, varying] = from_scores(new_scores, sorted_values, between=True).T
        return new_values.view(-1, *fields.shape[1:])

    def step(self, evaluator: Evaluator, state: FilterState) -> tuple[FilterState, Diagnostics]:
        """Assimilate the observations of the next time, and run the updated members."""
        errors = evaluator.errors
        # Whitening the whole record makes errors that correlate in time independent.
        white_residuals = errors.whiten(state.predicted - errors.value)
        residuals = self._residuals_of_step(evaluator.problem, white_residuals, state.step)
        fields = self._update_fields(evaluator.problem, state, residuals)
        predicted = evaluator.predict(fields)
        failed = predicted[:, 0].isnan()
        if self._redraws_ensemble:  # The next update draws the full number again.
            fields = fields[~failed]
            predicted = predicted[~failed]
        else:  # A member that fails goes back to what it was.
            fields[failed] = state.fields[failed]
            predicted[failed] = state.predicted[failed]
        state = replace(state, step=state.step + 1, fields=fields, predicted=predicted)
        return self._finish_step(evaluator, state)

    def held_members(self) -> int:
        """Return how many fields are in memory at once: the prior's and the current ones."""
        return 2 * self.members

    def planned_runs(self) -> int:
        return self.members * (self.steps + 1)

    def progress(self, state: FilterState) -> float:
        return (state.step + 1) / (state.steps + 1)

    def result(self, evaluator: Evaluator, state: FilterState) -> Outcome:
        """Return the current ensemble, with the early mean and std if they are maps."""
        early_maps = {"early_mean": state.early_mean, "early_std": state.early_std}
        return Outcome(
            state.prior,
            Ensemble(state.fields, state.predicted),
            variables={
                name: (AXES, values)
                for name, values in early_maps.items()
                if values is not None and values.ndim == 3
            },
        )
