"""Fit facies by randomised maximum likelihood, in three phases.

1. `search`: members try other arrangements of the facies, each a draw of the prior, and the worst
   members are replaced by copies of better ones. Copies of one first draw form a family.
2. `bend`: Gauss–Newton steps bend the bodies by a smooth displacement, with soft edges.
3. `round`: the soft edges are rounded to whole cells.

A member's cost is `|offsets|² + |residual|² / inflation`, where the offsets measure its bending in
prior standard deviations and the residual is in units of the errors. The inflation starts large
and falls toward 1, as in annealing. A misfit is the root mean square of that residual.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.inversion.rml import search
from geoinv.inversion.rml.bending import survey
from geoinv.inversion.rml.facies import BentFacies
from geoinv.inversion.rml.fit import median_misfit, perturbed, stalled
from geoinv.inversion.rml.gauss_newton import improve
from geoinv.inversion.rml.moves import moves_of, size_limits
from geoinv.inversion.rml.rounding import round_edges
from geoinv.inversion.rml.state import FaciesState, Phase
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.inversion.sampling.smc_moves import select
from geoinv.roles.method import Diagnostics
from geoinv.roles.problem import Evaluator

ACCURACY = 1e-2  # The relative accuracy that is asked of the Jacobians.
_SHARPNESS = 7.0  # It makes a soft edge about 0.4 cells wide.
_DRAWS_PER_MEMBER = 2
_SURVEYED_DRAWS = 128  # At least so many show the bodies' thickness and the fixed cells.

# The search.
_SHORTEST_SEARCH = 0.4  # As a share of the most stages.
_FIRST_ALLOWED_COST = 6.0  # The inflation is set to give the median member this cost at first,
_LAST_ALLOWED_COST = 18.0  # and this from the search's shortest length on.
_FORCED_COOLING = 1.33  # The inflation falls by this factor, unless that distorts the geology.
_MISFIT_TO_END_SEARCH = 2.0
_COMPARISON_INFLATION_PER_DATUM = 0.05

# The bending.
_LEAST_FALL = 2.0  # The factor by which the inflation is meant to fall at each step.
_STEPS_TO_STATED_ERRORS = 7  # It falls faster if it would not otherwise reach 1 in so many.
_FEWEST_BENDS = 3  # Unless the inflation has reached 1.
_MISFIT_TO_END_BENDING = 1.07

# The rounding.
_MOST_ROUNDINGS = 4
_BEARABLE_ROUNDING_LOSS = 0.15  # As a share of the sum of squares.
_BEARABLE_UNROUNDED = 0.25  # The share of the members that may be left with a larger loss.


def _unknowns_and_members(evaluator: Evaluator, state: FaciesState) -> tuple[BentFacies, Particles]:
    """Return the map from offsets to bent fields, and the members with their unbent `field`."""
    facies = BentFacies(evaluator, state.survey, _SHARPNESS, state.prior_predicted)
    return facies, state.members | {"field": state.arrangements["field"]}


def start(evaluator: Evaluator, keys: Tensor) -> FaciesState:
    """Return the first state, in which each member is the better-fitting of a few prior draws."""
    prior = evaluator.given.prior.unfilled
    errors = evaluator.errors
    count = len(keys)
    moves = moves_of(prior)
    draws_per_member = max(_DRAWS_PER_MEMBER, math.ceil(_SURVEYED_DRAWS / count))
    # Every member's first draw comes first, then every member's second, and so on.
    draw_keys = random.stream(keys, draws_per_member).T.flatten()
    arrangements = moves.start(draw_keys)
    surveyed = survey(arrangements["field"], prior.facies or ())
    if prior.hard_cells is not None:
        # A generator may miss a datum in some draws, but no bending may move one.
        hard_cells = torch.as_tensor(prior.hard_cells, device=keys.device)
        surveyed = replace(surveyed, fixed=surveyed.fixed | hard_cells)

    # Any further draws served only the survey, and are not run.
    runs = _DRAWS_PER_MEMBER * count
    facies = BentFacies(evaluator, surveyed, _SHARPNESS)
    drawn = {"field": arrangements["field"][:runs], "centre": facies.centres(draw_keys[:runs])}
    fields = facies.unbent(drawn)
    predicted = evaluator.predict(fields).detach()
    log_likelihoods = errors.log_fit(predicted)
    ran = log_likelihoods.isfinite()
    member_indices = torch.arange(count, device=keys.device)
    best_draws = log_likelihoods.view(-1, count).argmax(0) * count + member_indices
    members = {
        "centre": drawn["centre"][best_draws],
        "offsets": predicted.new_zeros(count, facies.size),
        "target": perturbed(errors, keys),
        "predicted": predicted[best_draws],
        "damping": predicted.new_zeros(count),
    }
    _, largest_move = size_limits(moves, thickness=1.0)
    median_squares = float(-2 * log_likelihoods[ran].median())
    return FaciesState(
        step=0,
        done=False,
        misfits=[],
        phase="search",
        phase_step=0,
        keys=keys,
        survey=surveyed,
        arrangements=select(arrangements, best_draws),
        members=members,
        families=member_indices,
        sizes=predicted.new_full((moves.sites,), 0.7 * largest_move),
        inflation=max(1.0, median_squares / _FIRST_ALLOWED_COST),
        prior_fields=fields[ran],
        prior_predicted=predicted[ran],
    )


def _resample_and_move(
    evaluator: Evaluator,
    state: FaciesState,
    estimator: search.CostEstimator,
    costs: Tensor,
    move_count: int,
) -> FaciesState:
    """Replace the costliest members, and then let each try `move_count` other arrangements."""
    parents = search.choose_parents(costs, state.families)
    # A copy does not inherit its parent's perturbed data.
    members = select(state.members, parents) | {"target": state.members["target"]}
    estimator.resample(parents)
    prior = evaluator.given.prior.unfilled
    # Once the search is over, only the far field is still free to change.
    moves = moves_of(prior) if state.phase == "search" else moves_of(prior, slab_share=1.0)
    arrangements, members["predicted"], sizes = search.rearrange(
        evaluator,
        estimator,
        moves,
        arrangements=select(state.arrangements, parents),
        members=members,
        keys=random.stream(random.derive(state.keys, "move", state.step), move_count),
        sizes=state.sizes,
        inflation=state.inflation,
    )
    return replace(
        state,
        members=members,
        arrangements=arrangements,
        sizes=sizes,
        families=state.families[parents],
    )


def _gauss_newton(
    evaluator: Evaluator, state: FaciesState, tries: int
) -> tuple[FaciesState, search.CostEstimator]:
    """Bend the members by `tries` steps with one Jacobian each.

    Also returns an estimator that uses those Jacobians to judge other arrangements.
    """
    facies, members = _unknowns_and_members(evaluator, state)
    inflation = torch.full_like(members["damping"], state.inflation)
    improved = improve(facies, members, inflation, tries=tries, accuracy=ACCURACY, with_gram=True)
    members = {name: improved.members[name] for name in state.members}
    estimator = search.CostEstimator(facies, improved)
    # Adding 1 keeps the ratio steady where the data say next to nothing.
    needed_bending = 1 + estimator.informative_data(state.inflation)
    relative_bending = members["offsets"].square().sum(1) / needed_bending
    state = replace(
        state,
        members=members,
        misfits=[*state.misfits, median_misfit(evaluator.errors, members["predicted"])],
        phase_step=state.phase_step + 1,
        bending=float(relative_bending.median()),
    )
    return state, estimator


def _comparison_inflation(evaluator: Evaluator) -> float:
    """Return the least inflation at which members are compared.

    Below it they differ mostly by how far their bending has got, and choosing by that would only
    lose families.
    """
    return max(1.0, _COMPARISON_INFLATION_PER_DATUM * len(evaluator.errors.value))


def _enter_phase(state: FaciesState, phase: Phase) -> FaciesState:
    return replace(state, phase=phase, phase_step=0, misfits=state.misfits[-1:])


def _search_step(
    evaluator: Evaluator, state: FaciesState, most_stages: int, move_count: int
) -> FaciesState:
    """Make one stage of the search: bend a little, lower the inflation, resample and rearrange."""
    fewest_stages = math.ceil(_SHORTEST_SEARCH * most_stages)
    progress = min(1, state.phase_step / fewest_stages)
    allowed_cost = _FIRST_ALLOWED_COST + (_LAST_ALLOWED_COST - _FIRST_ALLOWED_COST) * progress
    state, estimator = _gauss_newton(evaluator, state, tries=1)
    predicted = state.members["predicted"]
    costs = estimator.costs(torch.arange(len(state.keys), device=state.keys.device), predicted)

    # A wrong arrangement can seem as good as any until the inflation is forced down.
    undistorted = estimator.inflation_without_distortion(predicted, most=state.inflation)
    ceiling = max(state.inflation / _FORCED_COOLING, undistorted)
    floor = min(state.inflation, _comparison_inflation(evaluator))
    inflation = max(search.least_inflation(costs, allowed_cost, most=ceiling), floor)
    state = replace(state, inflation=inflation)
    state = _resample_and_move(evaluator, state, estimator, costs(inflation), move_count)

    is_close = state.misfits[-1] < _MISFIT_TO_END_SEARCH
    is_finished = is_close or stalled(state.misfits, steps=6, share=0.05)
    if state.phase_step >= most_stages or (state.phase_step >= fewest_stages and is_finished):
        return _enter_phase(state, "bend")
    return state


def _bend_step(
    evaluator: Evaluator, state: FaciesState, most_steps: int, move_count: int
) -> FaciesState:
    """Make one step of the bending: lower the inflation, bend, and end or else resample."""
    errors = evaluator.errors
    fall, floor = state.fall, state.least_inflation
    if fall is None or floor is None:  # This is the first step.
        fall = max(_LEAST_FALL, state.inflation ** (1 / min(most_steps, _STEPS_TO_STATED_ERRORS)))
        floor = 1.0
    inflation = max(state.inflation / fall, floor)
    state = replace(state, inflation=inflation, fall=fall, least_inflation=floor)
    state, estimator = _gauss_newton(evaluator, state, tries=2)

    comparison_inflation = _comparison_inflation(evaluator)
    may_end = inflation == 1 or state.phase_step >= _FEWEST_BENDS
    # Whole cells will cost more than further steps could gain on many data.
    is_close = state.misfits[-1] < _MISFIT_TO_END_BENDING and inflation <= comparison_inflation
    is_finished = is_close or stalled(state.misfits, steps=2, share=0.025)
    if state.phase_step >= most_steps or (may_end and is_finished):
        return replace(_enter_phase(state, "round"), bends=state.phase_step)

    members = state.members
    floor = estimator.inflation_without_distortion(members["predicted"], most=inflation)
    state = replace(state, least_inflation=floor)
    squares_beyond_noise = -2 * errors.log_fit(members["predicted"]) - len(errors.value)
    data_costs = squares_beyond_noise / max(inflation, comparison_inflation)
    costs = members["offsets"].square().sum(1) + data_costs
    return _resample_and_move(evaluator, state, estimator, costs, math.ceil(move_count / 2))


def _round_step(evaluator: Evaluator, state: FaciesState) -> FaciesState:
    """Round the edges to whole cells.

    In later steps, the members that lost their fit by it try again with their edges nudged, and
    keep the better result.
    """
    facies, members = _unknowns_and_members(evaluator, state)
    errors = evaluator.errors
    attempt = state.phase_step
    rows, fields, predicted = state.unrounded, state.fields, state.predicted
    if rows is None or fields is None or predicted is None:
        fields = round_edges(facies, members, ACCURACY)
        predicted = evaluator.predict(fields).detach()
    else:
        noise = random.normal(random.derive(state.keys[rows], "nudge", attempt), facies.size)
        retried = select(members, rows)
        retried = retried | {"offsets": facies.nudged(retried["offsets"], noise)}
        new_fields = round_edges(facies, retried, ACCURACY)
        new_predicted = evaluator.predict(new_fields, rows).detach()
        is_better = errors.log_fit(new_predicted) > errors.log_fit(predicted[rows])
        fields = fields.index_copy(0, rows[is_better], new_fields[is_better])
        predicted = predicted.index_copy(0, rows[is_better], new_predicted[is_better])

    # Noise alone gives n data a sum of squares of n ± √(2n).
    data_count = len(errors.value)
    soft_squares = (-2 * errors.log_fit(members["predicted"])).clamp_min(data_count)
    bearable_squares = soft_squares * (1 + _BEARABLE_ROUNDING_LOSS) + (2 * data_count) ** 0.5
    unrounded = (-2 * errors.log_fit(predicted) > bearable_squares).nonzero()[:, 0]
    return replace(
        state,
        fields=fields,
        predicted=predicted,
        unrounded=unrounded,
        phase_step=attempt + 1,
        misfits=[median_misfit(errors, predicted)],
        done=attempt + 1 == _MOST_ROUNDINGS or len(unrounded) <= _BEARABLE_UNROUNDED * len(fields),
    )


def step(
    evaluator: Evaluator, state: FaciesState, stages: int, moves: int, steps: int
) -> tuple[FaciesState, Diagnostics]:
    """Make one step of the present phase, and return the new state with figures of progress.

    Args:
        stages: the most steps that the search may take.
        moves: how many other arrangements each member tries in a step of the search.
        steps: the most steps that the bending may take.
    """
    if state.phase == "search":
        state = _search_step(evaluator, state, most_stages=stages, move_count=moves)
    elif state.phase == "bend":
        state = _bend_step(evaluator, state, most_steps=steps, move_count=moves)
    else:
        state = _round_step(evaluator, state)
    assert state.bending is not None
    return state, {
        "misfit": state.misfits[-1],
        "inflation": state.inflation,
        "bending": state.bending,
        "families": float(len(state.families.unique())),
    }


def members_so_far(evaluator: Evaluator, state: FaciesState) -> tuple[Tensor, Tensor]:
    """Return the members' fields in whole cells, and their predictions.

    Before the rounding phase, the soft edges are simply cut to whole cells, and run again.
    """
    if state.fields is not None and state.predicted is not None:
        return state.fields, state.predicted
    facies, members = _unknowns_and_members(evaluator, state)
    fields = facies.whole(members, members["offsets"], facies.edges(members, members["offsets"]))
    return fields, evaluator.predict(fields).detach()
