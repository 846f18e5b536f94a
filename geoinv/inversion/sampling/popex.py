"""Posterior population expansion (Jäggli, Straubhaar and Renard 2018; Juda et al. 2023).

This is importance sampling of facies models. The prior map `Q` is each facies' frequency by cell
in prior draws, and the posterior map `P` is the same in all models so far, weighted by likelihood.
Each new model is *guided*: it is conditioned on a few points, drawn where `P` differs most from
`Q`. Its final weight is its likelihood times a ratio that undoes the guidance.

Facies are handled as *ranks*, their indices among the sorted facies codes, and stored as bits.
Predictions are not stored, so the models of the result are run again.
"""

import bisect
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import PairingError, RunError, number, whole_number
from geoinv.core.settings import Key, checked
from geoinv.inversion.sampling.facies_store import FaciesBits
from geoinv.inversion.sampling.popex_guidance import ConditioningPoints, draw_points, log_prior
from geoinv.inversion.sampling.weights import SMALLEST_POWER, effective_size, largest_power, thin
from geoinv.roles.method import Diagnostics, Method
from geoinv.roles.parameters import WithParameters
from geoinv.roles.prior import DeclaredPrior
from geoinv.roles.problem import DeclaredProblem, Ensemble, Evaluator, Outcome
from geoinv.roles.states import EnsembleState

_MODELS_IN_POSTERIOR_MAP = 256  # The models are thinned to so many before they are unpacked.
_MODELS_FOR_PAIRS = 1024  # The most unguided models in which pairs of facies are counted.
_MOST_FACIES = 256  # A rank is one byte.


def _split_parameters(prior: DeclaredPrior, members: Tensor) -> tuple[Tensor, Tensor]:
    """Return the members' fields, and their uncertain parameters as scores `(member, score)`."""
    if isinstance(prior, WithParameters):
        return prior.split(members)
    return members, members.new_empty(len(members), 0)


def _append_rows(rows: Tensor, new_rows: Tensor, capacity: int) -> Tensor:
    """Return `rows` followed by `new_rows`, as a view of one block with room for `capacity` rows.

    `rows` itself stays as it is. A new array at every step would leave holes in the heap that no
    later one fits.
    """
    row_count = len(rows) + len(new_rows)
    row_shape = new_rows.shape[1:]
    if not len(rows) or rows.untyped_storage().nbytes() < row_count * rows[0].nbytes:
        block = new_rows.new_empty(max(capacity, row_count), *row_shape)
        rows = block[: len(rows)].copy_(rows)
    longer = rows.as_strided((row_count, *row_shape), rows.stride())
    longer[len(rows) :] = new_rows
    return longer


@dataclass(frozen=True, kw_only=True)
class PoPExState(EnsembleState):
    """Every model drawn so far, with what its weight will need.

    Attributes:
        seed: of the inversion; each model's random numbers follow from it and the model's index.
        packed: the models' facies, in chunks `(model, bit, byte)` as `FaciesBits` packs them.
        prior_counts: `(cell, facies)`, among the models that had no guidance.
        fit: `(model,)`, the log likelihood.
        cells, ranks: `(model, point)`, the conditioning points and their facies; cell -1 is none.
        log_chance: `(model,)`, the log probability of drawing those facies there.
        parameters: `(model, parameter)`, the standard normal scores of any uncertain ones.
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
        """Refuse a prior that has no facies, or cannot be conditioned on points."""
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
    def _facies_store(evaluator: Evaluator, state: PoPExState) -> FaciesBits:
        """Return the converter between this prior's fields and their packed bits."""
        prior = evaluator.problem.prior
        active = ~prior.fields_of(state.prior_fields)[0].isnan()
        return FaciesBits(prior.facies or (), active)

    @staticmethod
    def _unpack_models(store: FaciesBits, state: PoPExState, models: Tensor) -> Tensor:
        """Return the ranks `(model, cell)` of the stored models that have these indices."""
        chunk_starts = [0, *itertools.accumulate(map(len, state.packed))]
        packed = []
        for model in models.tolist():
            chunk = bisect.bisect(chunk_starts, model) - 1
            packed.append(state.packed[chunk][model - chunk_starts[chunk]])
        return store.unpack(torch.stack(packed))

    def _add_models(
        self,
        evaluator: Evaluator,
        state: PoPExState,
        fields: Tensor,
        predicted: Tensor,
        points: ConditioningPoints,
    ) -> tuple[PoPExState, Diagnostics]:
        """Store a batch of models. The diagnostics are its median misfit, and the best so far."""
        store = self._facies_store(evaluator, state)
        fields, parameter_scores = _split_parameters(evaluator.problem.prior, fields)
        ranks = store.ranks(fields)
        packed = store.pack(ranks)
        unguided = (points.cells < 0).all(1)
        *full_chunks, last_chunk = state.packed or [packed[:0]]
        chunk_capacity = self.runs - sum(map(len, full_chunks))
        state = replace(
            state,
            packed=[*full_chunks, _append_rows(last_chunk, packed, chunk_capacity)],
            prior_counts=state.prior_counts + store.frequencies(ranks, unguided),
            fit=_append_rows(state.fit, evaluator.errors.log_fit(predicted), self.runs),
            cells=_append_rows(state.cells, points.cells.int(), self.runs),
            ranks=_append_rows(state.ranks, points.ranks.to(torch.uint8), self.runs),
            log_chance=_append_rows(state.log_chance, points.log_chance, self.runs),
            parameters=_append_rows(state.parameters, parameter_scores, self.runs),
        )
        best_misfit = (-2 * state.fit.max() / predicted.shape[1]).sqrt()
        median_misfit = evaluator.errors.misfit(predicted).nanmedian()
        return state, {"misfit": float(median_misfit), "best_misfit": float(best_misfit)}

    def start(self, evaluator: Evaluator, seed: int) -> tuple[PoPExState, Diagnostics]:
        """Draw and run the first models, which have no conditioning points."""
        prior = evaluator.problem.prior
        keys = random.member_keys(seed, self.prior_runs, evaluator.problem.device)
        fields = prior.sample(keys)
        predicted = evaluator.predict(fields)
        succeeded = ~predicted[:, 0].isnan()
        if not succeeded.any():
            raise RunError("Every prior model failed to run.")
        zeros = keys.new_zeros(len(keys), self.points)
        no_points = ConditioningPoints(
            cells=zeros - 1, ranks=zeros, log_chance=zeros[:, 0].double()
        )
        empty = predicted.new_zeros(0)
        state = PoPExState(
            seed=seed,
            packed=[],
            prior_counts=predicted.new_zeros(()),
            fit=empty,
            cells=zeros[:0].int(),
            ranks=zeros[:0].to(torch.uint8),
            log_chance=empty,
            parameters=_split_parameters(prior, fields)[1][:0],
            prior_fields=fields[succeeded],
            prior_predicted=predicted[succeeded],
        )
        return self._add_models(evaluator, state, fields, predicted, no_points)

    @staticmethod
    def _prior_map(state: PoPExState) -> Tensor:
        """Return `Q`, `(cell, facies)`.

        A facies that no prior draw had in a cell is rare there, not impossible.
        """
        counts = state.prior_counts.clamp_min(0.5)
        return counts / counts.sum(1, keepdim=True)

    def _posterior_map(self, store: FaciesBits, state: PoPExState, key: Tensor) -> Tensor:
        """Return `P`, `(cell, facies)`, with the likelihood tempered until enough models count."""
        log_likelihood = state.fit
        wanted_size = min(self.guide_members, len(log_likelihood) / 2)
        power = largest_power(
            lambda power: float(effective_size(power * log_likelihood)) >= wanted_size,
            low=SMALLEST_POWER,
            high=1.0,
        )
        offset = float(random.uniform(random.derive(key, "thin"), 1))
        all_weights = (power * log_likelihood).softmax(0)
        models, weights = thin(all_weights, _MODELS_IN_POSTERIOR_MAP, offset)
        frequencies = store.frequencies(self._unpack_models(store, state, models), weights)
        return frequencies / frequencies.sum(1, keepdim=True)

    @staticmethod
    def _conditioning_fields(store: FaciesBits, points: ConditioningPoints) -> Tensor:
        """Return `(model, z, y, x)` with the facies codes at the points, and NaN elsewhere."""
        used = points.cells >= 0
        fields = store.codes.new_full((len(points.cells), store.active.numel()), torch.nan)
        models = used.nonzero()[:, 0]
        grid_cells = store.active.flatten().nonzero()[:, 0][points.cells[used]]
        fields[models, grid_cells] = store.codes[points.ranks[used]]
        return fields.view(-1, *store.active.shape)

    def step(self, evaluator: Evaluator, state: PoPExState) -> tuple[PoPExState, Diagnostics]:
        """Update the two maps, and draw and run one batch of models guided by them."""
        store = self._facies_store(evaluator, state)
        device = state.fit.device
        stored_count = len(state.fit)
        batch_end = min(stored_count + self.batch, self.runs)
        members = torch.arange(stored_count, batch_end, device=device)
        keys = random.member_keys(state.seed, batch_end, device)[stored_count:]
        posterior_map = self._posterior_map(store, state, keys[0])
        points = draw_points(keys, posterior_map, self._prior_map(state), self.points)
        known_facies = self._conditioning_fields(store, points)
        fields = evaluator.problem.prior.sample_given(keys, known_facies)
        predicted = evaluator.predict(fields, members)
        return self._add_models(evaluator, state, fields, predicted, points)

    def held_members(self) -> int:
        """Return how many unpacked fields are surely in memory at once."""
        return max(self.members, self.prior_runs)

    def planned_runs(self) -> int:
        return self.runs + self.members

    def progress(self, state: PoPExState) -> float:
        return len(state.fit) / self.runs

    def _log_weights(self, store: FaciesBits, state: PoPExState) -> tuple[Tensor, float]:
        """Return every model's log importance weight, and the power that flattened the weights."""
        unguided = (state.cells < 0).all(1).nonzero()[:_MODELS_FOR_PAIRS, 0]
        prior_draws = torch.cat(
            [self._unpack_models(store, state, batch) for batch in unguided.split(128)]
        )
        points_log_prior = log_prior(
            state.cells, state.ranks, self._prior_map(state), prior_draws, store.active.nonzero()
        )
        log_ratio = points_log_prior - state.log_chance  # It undoes the guidance.

        def log_weights(power: float) -> Tensor:
            if self.weights == "corrected":
                return power * (state.fit + log_ratio)
            return power * state.fit + log_ratio

        lowest_power = 1.0 if self.weights == "exact" else SMALLEST_POWER
        if self.weights == "tempered" and self.max_tempering:
            lowest_power = self.max_tempering**-2
        power = largest_power(
            lambda power: float(effective_size(log_weights(power))) >= self.effective_members,
            low=lowest_power,
            high=1.0,
        )
        return log_weights(power), power

    def result(self, evaluator: Evaluator, state: PoPExState) -> Outcome:
        """Return the heaviest models and an unbiased sample of the rest, with their weights."""
        prior = evaluator.problem.prior
        store = self._facies_store(evaluator, state)
        log_weights, power = self._log_weights(store, state)
        offset = float(random.uniform(random.derive(random.member_keys(state.seed, 1), "keep"), 1))
        models, weights = thin(log_weights.softmax(0), self.members, offset)
        fields = store.fields(self._unpack_models(store, state, models))
        if isinstance(prior, WithParameters):
            fields = prior.join(fields, state.parameters[models])
        predicted = evaluator.predict(fields, models)
        succeeded = ~predicted[:, 0].isnan()

        scores = {}
        if self.weights == "tempered":
            scores["tempering_factor"] = power**-0.5
        elif self.weights != "exact":
            scores["weight_power"] = power
        warnings = []
        if power < 1:
            warnings.append(
                f"Too few models fit the data, so they are weighted as if the errors were "
                f"{power**-0.5:,.1f} times as large as stated. More runs narrow the result."
            )
        return Outcome(
            state.prior,
            Ensemble(fields[succeeded], predicted[succeeded]),
            weights=weights[succeeded],
            scores=scores,
            warnings=warnings,
        )
