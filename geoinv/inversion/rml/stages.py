"""Fitting facies in three phases: `search` for arrangements, `bend` them, and `round` the edges."""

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
from geoinv.inversion.rml.rounding import rounded
from geoinv.inversion.rml.state import FaciesState, Phase
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.inversion.sampling.smc_moves import select
from geoinv.roles.method import Diagnostics
from geoinv.roles.problem import Evaluator

ACCURACY, _SHARPNESS = 1e-2, 7.0
_DRAWS_PER_MEMBER, _SURVEYED_DRAWS = 2, 128
# The median member's cost that the search allows at first, and from its shortest length on.
_FIRST_COST, _LAST_COST, _SHORTEST_SEARCH = 6.0, 18.0, 0.4
_COOLING, _CLOSE, _COLDEST_PER_DATUM = 1.33, 2.0, 0.05
_LEAST_FALL, _STEPS_TO_STATED_ERRORS, _FEWEST_BENDS, _CLOSE_ENOUGH = 2.0, 7, 3, 1.07
_ROUNDINGS, _ROUNDING_LOSS, _FEW_UNROUNDED = 4, 0.15, 0.25


def _unknowns(evaluator: Evaluator, state: FaciesState) -> tuple[BentFacies, Particles]:
    facies = BentFacies(evaluator, state.survey, _SHARPNESS, state.prior_predicted)
    return facies, state.members | {"field": state.arrangements["field"]}


def start(evaluator: Evaluator, keys: Tensor) -> FaciesState:
    """Each member begins as the better of a few draws."""
    prior, count, errors = evaluator.given.prior.unfilled, len(keys), evaluator.errors
    moves, run = moves_of(prior), _DRAWS_PER_MEMBER * count
    each = max(_DRAWS_PER_MEMBER, -(-_SURVEYED_DRAWS // count))
    draws = random.stream(keys, each).T.flatten()
    arrangements = moves.start(draws)
    surveyed = survey(arrangements["field"], prior.facies or ())
    if prior.hard_cells is not None:
        # A generator may miss a datum in some draws, but no bending may move one.
        hard = torch.as_tensor(prior.hard_cells, device=keys.device)
        surveyed = replace(surveyed, fixed=surveyed.fixed | hard)
    facies = BentFacies(evaluator, surveyed, _SHARPNESS)
    drawn = {"field": arrangements["field"][:run], "centre": facies.centres(draws[:run])}
    fields = facies.unbent(drawn)
    predicted = evaluator.predict(fields).detach()
    fits, every = errors.log_fit(predicted), torch.arange(count, device=keys.device)
    best, ran = fits.view(-1, count).argmax(0) * count + every, fits.isfinite()
    members = {
        "centre": drawn["centre"][best],
        "offsets": predicted.new_zeros(count, facies.size),
        "target": perturbed(errors, keys),
        "predicted": predicted[best],
        "damping": predicted.new_zeros(count),
    }
    return FaciesState(
        step=0,
        done=False,
        misfits=[],
        phase="search",
        phase_step=0,
        keys=keys,
        survey=surveyed,
        arrangements=select(arrangements, best),
        members=members,
        families=every,
        sizes=predicted.new_full((moves.sites,), 0.7 * size_limits(moves, 1.0)[1]),
        inflation=max(1.0, float(-2 * fits[ran].median()) / _FIRST_COST),
        prior_fields=fields[ran],
        prior_predicted=predicted[ran],
    )


def _renewed(
    evaluator: Evaluator, state: FaciesState, judge: search.Judge, costs: Tensor, moves: int
) -> FaciesState:
    """The costliest members are replaced, and then all try other arrangements."""
    parents, prior = search.parents(costs, state.families), evaluator.given.prior.unfilled
    members = select(state.members, parents) | {"target": state.members["target"]}
    judge.follow(parents)
    # Once the search is over, only the far field is still free to change.
    kinds = moves_of(prior) if state.phase == "search" else moves_of(prior, slab_share=1.0)
    arrangements, members["predicted"], sizes = search.rearranged(
        evaluator,
        judge,
        kinds,
        select(state.arrangements, parents),
        members,
        random.stream(random.derive(state.keys, "move", state.step), moves),
        state.sizes,
        state.inflation,
    )
    return replace(
        state,
        members=members,
        arrangements=arrangements,
        sizes=sizes,
        families=state.families[parents],
    )


def _bent(evaluator: Evaluator, state: FaciesState, tries: int) -> tuple[FaciesState, search.Judge]:
    facies, members = _unknowns(evaluator, state)
    inflation = torch.full_like(members["damping"], state.inflation)
    improved = improve(facies, members, inflation, tries=tries, accuracy=ACCURACY, with_gram=True)
    members = {name: improved.members[name] for name in state.members}
    misfits = [*state.misfits, median_misfit(evaluator.errors, members["predicted"])]
    state = replace(state, members=members, misfits=misfits, phase_step=state.phase_step + 1)
    judge = search.Judge(facies, improved)
    # One more keeps the ratio steady where the data say next to nothing.
    ratios = members["offsets"].square().sum(1) / (1 + judge.informative(state.inflation))
    return replace(state, bending=float(ratios.median())), judge


def _coldest(evaluator: Evaluator) -> float:
    """The least inflation at which members are compared.

    Below it they differ mostly by how far their bending has got, and choosing by that would only
    lose families.
    """
    return max(1.0, _COLDEST_PER_DATUM * len(evaluator.errors.value))


def _enter(state: FaciesState, phase: Phase) -> FaciesState:
    return replace(state, phase=phase, phase_step=0, misfits=state.misfits[-1:])


def _search(evaluator: Evaluator, state: FaciesState, stages: int, moves: int) -> FaciesState:
    least = math.ceil(_SHORTEST_SEARCH * stages)
    allowed = _FIRST_COST + (_LAST_COST - _FIRST_COST) * min(1, state.phase_step / least)
    state, judge = _bent(evaluator, state, tries=1)
    every = torch.arange(len(state.keys), device=state.keys.device)
    costs = judge.costs(every, state.members["predicted"])
    before = state.inflation
    # A wrong arrangement can seem as good as any until the inflation is forced down.
    forced = max(before / _COOLING, judge.without_distortion(state.members["predicted"], before))
    least_inflation = search.least_inflation(costs, allowed, forced)
    state = replace(state, inflation=max(least_inflation, min(before, _coldest(evaluator))))
    state = _renewed(evaluator, state, judge, costs(state.inflation), moves)
    close, step = state.misfits[-1] < _CLOSE, state.phase_step
    ends = step >= stages or (step >= least and (close or stalled(state.misfits, 6, 0.05)))
    return _enter(state, "bend") if ends else state


def _bend(evaluator: Evaluator, state: FaciesState, steps: int, moves: int) -> FaciesState:
    errors = evaluator.errors
    fall, least = state.fall, state.least_inflation
    if fall is None or least is None:
        fall = state.inflation ** (1 / min(steps, _STEPS_TO_STATED_ERRORS))
        fall, least = max(_LEAST_FALL, fall), 1.0
    inflation = max(state.inflation / fall, least)
    state = replace(state, inflation=inflation, fall=fall, least_inflation=least)
    state, judge = _bent(evaluator, state, tries=2)
    members, step = state.members, state.phase_step
    misfits, settled = state.misfits, inflation == 1 or step >= _FEWEST_BENDS
    # Whole cells will cost more than further steps could gain on many data.
    close = misfits[-1] < _CLOSE_ENOUGH and inflation <= _coldest(evaluator)
    if step >= steps or (settled and (close or stalled(misfits, 2, 0.025))):
        return replace(_enter(state, "round"), bends=step)
    least = judge.without_distortion(members["predicted"], inflation)
    state = replace(state, least_inflation=least)
    excess = -2 * errors.log_fit(members["predicted"]) - len(errors.value)
    costs = members["offsets"].square().sum(1) + excess / max(inflation, _coldest(evaluator))
    return _renewed(evaluator, state, judge, costs, math.ceil(moves / 2))


def _round(evaluator: Evaluator, state: FaciesState) -> FaciesState:
    """Members that lose their fit in whole cells try again, with their edges nudged."""
    facies, members = _unknowns(evaluator, state)
    errors, attempt = evaluator.errors, state.phase_step
    rows, fields, predicted = state.unrounded, state.fields, state.predicted
    if rows is None or fields is None or predicted is None:
        fields = rounded(facies, members, ACCURACY)
        predicted = evaluator.predict(fields).detach()
    else:
        nudge = random.normal(random.derive(state.keys[rows], "nudge", attempt), facies.size)
        own = select(members, rows)
        trial = rounded(facies, own | {"offsets": facies.nudged(own["offsets"], nudge)}, ACCURACY)
        found = evaluator.predict(trial, rows).detach()
        better = errors.log_fit(found) > errors.log_fit(predicted[rows])
        fields = fields.index_copy(0, rows[better], trial[better])
        predicted = predicted.index_copy(0, rows[better], found[better])
    count, soft = len(errors.value), -2 * errors.log_fit(members["predicted"])
    bearable = soft.clamp_min(count) * (1 + _ROUNDING_LOSS) + (2 * count) ** 0.5
    unrounded = (-2 * errors.log_fit(predicted) > bearable).nonzero()[:, 0]
    return replace(
        state,
        fields=fields,
        predicted=predicted,
        unrounded=unrounded,
        phase_step=attempt + 1,
        misfits=[median_misfit(errors, predicted)],
        done=attempt + 1 == _ROUNDINGS or len(unrounded) <= _FEW_UNROUNDED * len(fields),
    )


def step(
    evaluator: Evaluator, state: FaciesState, stages: int, moves: int, steps: int
) -> tuple[FaciesState, Diagnostics]:
    if state.phase == "search":
        state = _search(evaluator, state, stages, moves)
    elif state.phase == "bend":
        state = _bend(evaluator, state, steps, moves)
    else:
        state = _round(evaluator, state)
    assert state.bending is not None
    return state, {
        "misfit": state.misfits[-1],
        "inflation": state.inflation,
        "bending": state.bending,
        "families": float(len(state.families.unique())),
    }


def members_so_far(evaluator: Evaluator, state: FaciesState) -> tuple[Tensor, Tensor]:
    """Before the rounding, the edges are simply cut to whole cells, and run again."""
    if state.fields is not None and state.predicted is not None:
        return state.fields, state.predicted
    facies, members = _unknowns(evaluator, state)
    fields = facies.whole(members, members["offsets"], facies.edges(members, members["offsets"]))
    return fields, evaluator.predict(fields).detach()
