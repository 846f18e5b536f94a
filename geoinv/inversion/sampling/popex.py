"""Posterior population expansion (Jäggli, Straubhaar and Renard 2018; Juda et al. 2023).

`Q` is each facies' frequency by cell in prior draws, and `P` the same weighted by likelihood.
"""

import bisect
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, ClassVar, Literal

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import PairingError, RunError, number, whole_number
from geoinv.core.settings import Key, checked
from geoinv.inversion.sampling.facies_store import FaciesBits
from geoinv.inversion.sampling.popex_guidance import Points, draw_points, log_prior
from geoinv.inversion.sampling.weights import SMALLEST_POWER, effective_size, largest_power, thin
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.parameters import WithParameters
from geoinv.roles.prior import DeclaredPrior
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState

_MODELS_IN_P, _MODELS_FOR_PAIRS, _MOST_FACIES = 256, 1024, 256


def _apart(prior: DeclaredPrior, members: Tensor) -> tuple[Tensor, Tensor]:
    """The fields, and the scores of any uncertain parameters."""
    if isinstance(prior, WithParameters):
        return prior.split(members)
    return members, members.new_empty(len(members), 0)


def _appended(rows: Tensor, more: Tensor, most: int) -> Tensor:
    """A longer view of one block with room for `most` rows; `rows` itself stays as it is.

    A new array at every step would leave holes in the heap that no later one fits.
    """
    count, shape = len(rows) + len(more), more.shape[1:]
    if not len(rows) or rows.untyped_storage().nbytes() < count * rows[0].nbytes:
        rows = more.new_empty(max(most, count), *shape)[: len(rows)].copy_(rows)
    longer = rows.as_strided((count, *shape), rows.stride())
    longer[len(rows) :] = more
    return longer


@dataclass(frozen=True, kw_only=True)
class PoPExState(EnsembleState):
    """
    Attributes:
        packed: the facies of every model so far, in chunks `(model, bit, byte)`; see `FaciesBits`.
        prior_counts: `(cell, facies)`, among the models that had no guidance.
        fit: `(model,)`, the log likelihood.
        cells, ranks: `(model, point)`, the conditioning points and their facies; cell -1 is none.
        log_chance: `(model,)`, of drawing those facies there.
        parameters: `(model, parameter)`, the scores of any uncertain ones.
    """

    seed: int
    packed: list[Tensor]
    prior_counts: Tensor
    fit: Tensor
    cells: Tensor
    ranks: Tensor
    log_chance: Tensor
    parameters: Tensor


@checked
@dataclass(frozen=True)
class PoPEx(Method):
    """Posterior population expansion, for `invert`.

    Draws models that are conditioned on points where the better ones so far agree.
    """

    runs: Annotated[
        int, Key("How many models to draw and run. Juda et al. ran 50,000.", least=2)
    ] = 8000
    prior_runs: Annotated[
        int, Key("How many of the runs come first, without guidance.", least=2)
    ] = 128
    batch: Annotated[
        int, Key("How many models are drawn before the maps are updated.", least=1)
    ] = 64
    points: Annotated[int, Key("The most conditioning points that a model gets.", least=1)] = 10
    guide_members: Annotated[
        float,
        Key(
            "The likelihood in the guiding map `P` is tempered until this many models count. With "
            "1 it is the exact likelihood.",
            least=1,
        ),
    ] = 40
    weights: Annotated[
        Literal["tempered", "corrected", "exact"],
        Key(
            "`tempered` flattens the likelihood, and `corrected` the whole weight, until "
            "`effective_members` models count. `exact` does neither."
        ),
    ] = "tempered"
    effective_members: Annotated[
        float,
        Key(
            "The effective sample size that tempered and corrected weights aim for. It is at most "
            "`runs`.",
            least=1,
        ),
    ] = 20
    max_tempering: Annotated[
        float | None,
        Key(
            "The largest factor `f` on the errors that tempered weights may use. Null sets no "
            "limit.",
            least=1,
        ),
    ] = None
    members: Annotated[
        int, Key("The most models in the result. Each costs one more forward run.", least=1)
    ] = 256

    state_type = PoPExState
    uses_likelihood = True
    score_meanings: ClassVar[Mapping[str, str]] = {
        "tempering_factor": "The factor on the errors that gives enough effective members",
        "weight_power": "The power of the weights that gives enough effective members",
    }

    def __post_init__(self) -> None:
        whole_number("runs", self.runs, self.prior_runs)
        number("effective_members", self.effective_members, 1, self.runs)

    def check(self, problem: DeclaredProblem) -> None:
        prior = problem.prior
        if not 0 < len(prior.facies or ()) <= _MOST_FACIES:
            raise PairingError(
                "PoPEx needs a prior of facies, and this one has none. Use method=smc or "
                "method=esmda."
            )
        if not prior.conditions_on_points:
            raise PairingError(
                f"PoPEx needs a prior that conditions on points, and {prior.class_name} does "
                "not. Use prior=ds with method=popex, or this prior with method=smc."
            )

    @staticmethod
    def _store(evaluator: Evaluator, state: PoPExState) -> FaciesBits:
        prior = evaluator.problem.prior
        return FaciesBits(prior.facies or (), ~prior.fields_of(state.prior_fields)[0].isnan())

    @staticmethod
    def _ranks(store: FaciesBits, state: PoPExState, models: Tensor) -> Tensor:
        chunks = state.packed
        starts = [0, *itertools.accumulate(map(len, chunks))]
        places = [(bisect.bisect(starts, model) - 1, model) for model in models.tolist()]
        return store.unpack(torch.stack([chunks[k][model - starts[k]] for k, model in places]))

    def _added(
        self,
        evaluator: Evaluator,
        state: PoPExState,
        fields: Tensor,
        predicted: Tensor,
        points: Points,
    ) -> tuple[PoPExState, Diagnostics]:
        store = self._store(evaluator, state)
        fields, scores = _apart(evaluator.problem.prior, fields)
        ranks, unguided = store.ranks(fields), (points.cells < 0).all(1)
        packed, appended = store.pack(ranks), partial(_appended, most=self.runs)
        *full, last = state.packed or [packed[:0]]
        state = replace(
            state,
            packed=[*full, _appended(last, packed, self.runs - sum(map(len, full)))],
            prior_counts=state.prior_counts + store.frequencies(ranks, unguided),
            fit=appended(state.fit, evaluator.errors.log_fit(predicted)),
            cells=appended(state.cells, points.cells.int()),
            ranks=appended(state.ranks, points.ranks.to(torch.uint8)),
            log_chance=appended(state.log_chance, points.log_chance),
            parameters=appended(state.parameters, scores),
        )
        best = (-2 * state.fit.max() / predicted.shape[1]).sqrt()
        typical = evaluator.errors.misfit(predicted).nanmedian()
        return state, {"misfit": float(typical), "best_misfit": float(best)}

    def start(self, evaluator: Evaluator, seed: int) -> tuple[PoPExState, Diagnostics]:
        keys = random.member_keys(seed, self.prior_runs, evaluator.problem.device)
        fields = evaluator.problem.prior.sample(keys)
        predicted = evaluator.predict(fields)
        ran, none = ~predicted[:, 0].isnan(), keys.new_zeros(len(keys), self.points)
        if not ran.any():
            raise RunError("Every prior model failed to run.")
        unguided, empty = Points(none - 1, none, none[:, 0].double()), predicted.new_zeros(0)
        state = PoPExState(
            seed=seed,
            packed=[],
            prior_counts=predicted.new_zeros(()),
            fit=empty,
            cells=none[:0].int(),
            ranks=none[:0].to(torch.uint8),
            log_chance=empty,
            parameters=_apart(evaluator.problem.prior, fields)[1][:0],
            prior_fields=fields[ran],
            prior_predicted=predicted[ran],
        )
        return self._added(evaluator, state, fields, predicted, unguided)

    @staticmethod
    def _prior_map(state: PoPExState) -> Tensor:
        """`Q`. A facies that no prior draw had in a cell is rare there, not impossible."""
        counts = state.prior_counts.clamp_min(0.5)
        return counts / counts.sum(1, keepdim=True)

    def _posterior_map(self, store: FaciesBits, state: PoPExState, key: Tensor) -> Tensor:
        fit = state.fit
        wanted = min(self.guide_members, len(fit) / 2)
        power = largest_power(
            lambda power: float(effective_size(power * fit)) >= wanted,
            SMALLEST_POWER,
            1.0,
        )
        offset = float(random.uniform(random.derive(key, "thin"), 1))
        models, weights = thin((power * fit).softmax(0), _MODELS_IN_P, offset)
        shares = store.frequencies(self._ranks(store, state, models), weights)
        return shares / shares.sum(1, keepdim=True)

    def step(self, evaluator: Evaluator, state: PoPExState) -> tuple[PoPExState, Diagnostics]:
        prior = evaluator.problem.prior
        store, done, device = self._store(evaluator, state), len(state.fit), state.fit.device
        members = torch.arange(done, min(done + self.batch, self.runs), device=device)
        keys = random.member_keys(state.seed, done + len(members), device)[done:]
        maps = self._posterior_map(store, state, keys[0]), self._prior_map(state)
        cells, ranks, _ = points = draw_points(keys, *maps, self.points)
        used, known = cells >= 0, store.codes.new_full((len(keys), store.active.numel()), torch.nan)
        places = store.active.flatten().nonzero()[:, 0][cells[used]]
        known[used.nonzero()[:, 0], places] = store.codes[ranks[used]]
        fields = prior.sample_given(keys, known.view(-1, *store.active.shape))
        return self._added(evaluator, state, fields, evaluator.predict(fields, members), points)

    def held_members(self) -> int:
        return max(self.members, self.prior_runs)

    def planned_runs(self) -> int:
        return self.runs + self.members

    def progress(self, state: PoPExState) -> float:
        return len(state.fit) / self.runs

    def _log_weights(self, store: FaciesBits, state: PoPExState) -> tuple[Tensor, float]:
        """With the power that flattened them."""
        unguided = (state.cells < 0).all(1).nonzero()[:_MODELS_FOR_PAIRS, 0]
        draws = torch.cat([self._ranks(store, state, part) for part in unguided.split(128)])
        under_prior = log_prior(
            state.cells, state.ranks, self._prior_map(state), draws, store.active.nonzero()
        )
        fit, ratio = state.fit, under_prior - state.log_chance

        def flattened(power: float) -> Tensor:
            return power * (fit + ratio) if self.weights == "corrected" else power * fit + ratio

        lowest = 1.0 if self.weights == "exact" else SMALLEST_POWER
        if self.weights == "tempered" and self.max_tempering:
            lowest = self.max_tempering**-2
        power = largest_power(
            lambda power: float(effective_size(flattened(power))) >= self.effective_members,
            lowest,
            1.0,
        )
        return flattened(power), power

    def result(self, evaluator: Evaluator, state: PoPExState) -> Outcome:
        store = self._store(evaluator, state)
        log_weights, power = self._log_weights(store, state)
        offset = float(random.uniform(random.derive(random.member_keys(state.seed, 1), "keep"), 1))
        models, weights = thin(log_weights.softmax(0), self.members, offset)
        fields = store.fields(self._ranks(store, state, models))
        if isinstance(prior := evaluator.problem.prior, WithParameters):
            fields = prior.join(fields, state.parameters[models])
        predicted = evaluator.predict(fields, models)
        ran, scores, notes = ~predicted[:, 0].isnan(), {}, []
        if self.weights != "exact":
            name = "tempering_factor" if self.weights == "tempered" else "weight_power"
            scores[name] = power**-0.5 if self.weights == "tempered" else power
        if power < 1:
            notes.append(
                f"Too few models fit the data, so they are weighted as if the errors were "
                f"{power**-0.5:,.1f} times as large as stated. More runs narrow the result."
            )
        return Outcome(
            state.prior,
            Ensemble(fields[ran], predicted[ran]),
            weights[ran],
            scores,
            notes,
        )
