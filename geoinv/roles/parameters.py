"""Unknowns beside the main field: numbers, such as a facies' conductivity, and further fields.

A forward model lists these parameters, with their priors, as `uncertain`. Each is a function of
"scores", which are independent standard normal numbers; those of a further field are its latent,
the Gaussian vector that its prior decodes. Methods never see the parameters apart: each member of
an ensemble is one flat vector, its cells followed by the parameters' scores.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, number, positive
from geoinv.core.grid import Grid
from geoinv.roles.numbers import Numbers
from geoinv.roles.prior import DeclaredPrior, PriorWrapper

Uncertain = Mapping[str, tuple[float, float] | Numbers | DeclaredPrior]
"""The priors of a model's uncertain parameters, by name. Each is one of:

- `(median, factor)` of a log-normal number, 95% of whose values lie within that factor;
- `Numbers`, a block of numbers that have their separate names;
- the prior of a further field's log10, which has an independent latent and any grid.
"""

Parameters = Mapping[str, Tensor]
"""Values of parameters by name, in float64: `(member,)`, or `(member, z, y, x)` for a field."""

NORMAL_95 = 1.959964  # 95% of a normal distribution lies within so many standard deviations.
_PARAMETER_MOVE_SHARE = 0.25  # Of the proposals; the others redraw a box of the field.
_SMALLEST_STEP = 3e-3  # Steps in the scores are log-uniform from this to 1.


def checked_uncertain(
    parameters: Any, taken: Collection[str] = ()
) -> dict[str, tuple[float, float]]:
    """Check a user's `{name: [median, factor]}` and return it. No name may be among `taken`."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must be {{name: [median, factor], ...}}, not {parameters!r}.")
    for name, pair in parameters.items():
        if not str(name).isidentifier() or name in (*taken, "file", "allow_pickle"):
            raise InputError(f"A parameter cannot be called {name!r}. Choose another plain name.")
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"The parameter {name} must be [median, factor], not {pair!r}.")
    return {
        name: (
            positive(f"The median of {name}", median),
            number(f"The factor of {name}", factor, 1),
        )
        for name, (median, factor) in parameters.items()
    }


def uncertain_numbers(uncertain: Uncertain) -> dict[str, tuple[float, float] | Numbers]:
    """Return the priors of the parameters that are numbers, and not fields."""
    return {
        name: prior for name, prior in uncertain.items() if not isinstance(prior, DeclaredPrior)
    }


def uncertain_fields(uncertain: Uncertain) -> dict[str, DeclaredPrior]:
    """Return the priors of the parameters that are fields."""
    return {name: prior for name, prior in uncertain.items() if isinstance(prior, DeclaredPrior)}


def number_blocks(uncertain: Uncertain) -> list[Numbers]:
    """Return the priors of all numbers as `Numbers`. A `(median, factor)` is a block of one."""
    blocks = []
    for name, prior in uncertain_numbers(uncertain).items():
        if isinstance(prior, Numbers):
            blocks.append(prior)
        else:
            median, factor = prior
            log10_std = abs(math.log10(factor)) / NORMAL_95
            blocks.append(Numbers([name], centre=median, spread=log10_std))
    return blocks


def medians(uncertain: Uncertain) -> dict[str, float]:
    """Return the prior median of every number by its name, and refuse a name that is repeated."""
    median_by_name: dict[str, float] = {}
    for block in number_blocks(uncertain):
        for name, median in zip(block.names, block.centre.tolist(), strict=True):
            if name in median_by_name or isinstance(uncertain.get(name), DeclaredPrior):
                raise InputError(f"Two parameters are called {name}. Rename one.")
            median_by_name[name] = median
    return median_by_name


def parameter_shapes(uncertain: Uncertain) -> dict[str, tuple[int, ...]]:
    """Return the shape of one member's value of each parameter: `()` or `(z, y, x)`."""
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(medians(uncertain), ())
    for name, prior in uncertain_fields(uncertain).items():
        if prior.grid:
            shapes[name] = prior.grid.shape
    return shapes


def parameter_fields(dataset: Any) -> list[str]:
    """Return the names of the further fields in a posterior's xarray dataset."""
    text = str(dataset.attrs.get("parameter_fields", ""))
    # The names are stored with spaces between them or, if any holds a space, each ends a line.
    separator = "\n" if "\n" in text else " "
    return [name for name in text.split(separator) if name in dataset]


def _score_count(prior: Any) -> int:
    """Return how many scores one entry of an `Uncertain` takes."""
    if isinstance(prior, DeclaredPrior):
        return prior.latent_size
    return len(prior) if isinstance(prior, Numbers) else 1


def score_counts(uncertain: Uncertain) -> list[int]:
    """Return how many scores each entry takes: one a number, and a field its latent's length."""
    return [_score_count(prior) for prior in uncertain.values()]


def _values_from_scores(prior: Any, scores: Tensor) -> Tensor:
    """Return the values of one entry of an `Uncertain`, from its scores `(member, score)`."""
    if isinstance(prior, DeclaredPrior):
        keys = torch.zeros(len(scores), dtype=torch.long, device=scores.device)
        return (prior.decode(scores, keys) * math.log(10)).exp()
    if isinstance(prior, Numbers):
        return prior.values(scores)
    median, factor = prior
    return median * factor ** (scores[:, 0] / NORMAL_95)


def parameter_values(
    uncertain: Uncertain, scores: Tensor, *, singly: bool = False
) -> dict[str, Tensor]:
    """Return every parameter's values by name, from standard normal `(member, score)`.

    Rounding depends on a member's place in a batch, unless each is taken `singly`. That matters for
    an external program, whose record of finished runs knows a member only by its exact values.
    """
    values_by_name: dict[str, Tensor] = {}
    segments = scores.double().split(score_counts(uncertain), dim=1)
    for (name, prior), segment in zip(uncertain.items(), segments, strict=True):
        if singly:
            members = segment.split(1)
            values = torch.cat([_values_from_scores(prior, member.clone()) for member in members])
        else:
            values = _values_from_scores(prior, segment)
        if isinstance(prior, Numbers):
            values_by_name.update(zip(prior.names, values.unbind(1), strict=True))
        else:
            values_by_name[name] = values
    return values_by_name


class WithParameters(PriorWrapper):
    """A prior of flat vectors: the cells of a field from `inner`, and then the scores.

    It has whichever abilities `inner` has. Its latent is that of `inner` followed by the scores.
    """

    grid: Grid

    def __init__(self, prior: Any, uncertain: Uncertain) -> None:
        super().__init__(prior)
        inner = self.inner
        self._uncertain = uncertain
        self._total_scores = sum(score_counts(uncertain))
        if inner.grid is None:
            raise InputError("Uncertain parameters need a prior that has a grid.")
        self.constant = False
        if inner.latent_size or inner.constant:
            self.latent_size = inner.latent_size + self._total_scores
        if inner.has_latent:
            self.sample_latent = self._sample_latent
            self.decode = self._decode
        if inner.has_relaxed_decode:
            self.decode_relaxed = self._decode_relaxed
        if inner.conditions_on_points:
            self.sample_given = self._sample_given
        if inner.resimulates_blocks:
            self.sample_state = self._sample_state
            self.resimulate = self._resimulate

    def _draw_scores(self, keys: Tensor) -> Tensor:
        return random.normal(random.derive(keys, "parameters"), self._total_scores)

    def join(self, fields: Tensor, scores: Tensor) -> Tensor:
        """Return vectors `(member, cell + score)` from fields and their scores."""
        fields = fields if fields.is_floating_point() else fields.float()
        return torch.cat([fields.flatten(1), scores.to(fields)], dim=1)

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fields `(member, z, y, x)` and the scores `(member, score)` in vectors."""
        fields, scores = vectors.split([self.grid.size, self._total_scores], dim=1)
        return fields.unflatten(1, self.grid.shape), scores

    def fields_of(self, members: Tensor) -> Tensor:
        return self.split(members)[0]

    def _segments(self, latent: Tensor) -> tuple[Tensor, ...]:
        """Split a latent into that of the main field and the scores of each uncertain entry."""
        sizes = [latent.shape[1] - self._total_scores, *score_counts(self._uncertain)]
        return latent.split(sizes, dim=1)

    def log_amplitudes(self, latent: Tensor) -> Tensor | None:
        """Return the log factors by which uncertain variances scale the latent's entries.

        They are 0 for the entries of a prior without any, and None is returned if no prior has any.
        """
        priors = self.inner, *self._uncertain.values()
        segments = self._segments(latent)
        amplitudes = [
            prior.log_amplitudes(segment) if isinstance(prior, DeclaredPrior) else None
            for prior, segment in zip(priors, segments, strict=True)
        ]
        if all(amplitude is None for amplitude in amplitudes):
            return None
        filled = [
            0 * segment if amplitude is None else amplitude
            for amplitude, segment in zip(amplitudes, segments, strict=True)
        ]
        return torch.cat(filled, dim=1)

    def within_bounds(self, latent: Tensor) -> Tensor:
        """Return the latent with the scores of bounded numbers clipped to their bounds."""
        field_latent, *segments = self._segments(latent)
        clipped = [
            prior.within_bounds(scores) if isinstance(prior, Numbers) else scores
            for prior, scores in zip(self._uncertain.values(), segments, strict=True)
        ]
        return torch.cat([field_latent, *clipped], dim=1)

    def informed(self, before: Tensor, after: Tensor, time: float) -> Tensor:
        """Return the latent `after`, less any update of numbers that act only after `time`."""
        _, *old_segments = self._segments(before)
        field_latent, *new_segments = self._segments(after)
        entries = zip(self._uncertain.values(), old_segments, new_segments, strict=True)
        updated = [
            prior.informed(old, new, time) if isinstance(prior, Numbers) else new
            for prior, old, new in entries
        ]
        return torch.cat([field_latent, *updated], dim=1)

    def pull_back(self, latent: Tensor, derivatives: Tensor) -> Tensor | None:
        """Turn derivatives by the cells and scores into derivatives by the latent and scores."""
        by_cells = derivatives[:, : -self._total_scores]
        by_latent = self.inner.pull_back(latent[:, : -self._total_scores], by_cells)
        if by_latent is None:
            return None
        by_scores = derivatives[:, -self._total_scores :]
        return torch.cat([by_latent.mT, by_scores.mT.to(by_latent)], 2).mT

    def unpack(self, vectors: Tensor, *, singly: bool = False) -> tuple[Tensor, Parameters]:
        """Return the fields and the parameters' values, as a forward model takes them."""
        fields, scores = self.split(vectors)
        return fields, parameter_values(self._uncertain, scores, singly=singly)

    def sample(self, keys: Tensor) -> Tensor:
        return self.join(self.inner.sample(keys), self._draw_scores(keys))

    def _sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        return self.join(self.inner.sample_given(keys, known), self._draw_scores(keys))

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """The position of each entry of the latent, `(latent, 3)`, for localisation.

        NaN means everywhere. A number is everywhere, as is a field whose latent has no positions.
        """
        positions = self.inner.latent_positions
        if positions is None:
            return None
        segments = [positions]
        for prior in self._uncertain.values():
            field_positions = prior.latent_positions if isinstance(prior, DeclaredPrior) else None
            if field_positions is None:
                segments.append(positions.new_full((_score_count(prior), 3), torch.nan))
            else:
                segments.append(field_positions.to(positions))
        return torch.cat(segments)

    def _sample_latent(self, keys: Tensor) -> Tensor:
        return torch.cat([self.inner.sample_latent(keys), self._draw_scores(keys)], dim=1)

    def _decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        field_latent, scores = latent.tensor_split([-self._total_scores], dim=1)
        return self.join(self.inner.decode(field_latent, keys), scores)

    def _decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Return vectors whose fields have soft facies edges, and the hard data violated."""
        field_latent, scores = latent.tensor_split([-self._total_scores], dim=1)
        fields, violations = self.inner.decode_relaxed(field_latent)
        return self.join(fields, scores), violations

    def _sample_state(self, keys: Tensor) -> dict[str, Tensor]:
        """Return the first state of a Markov chain, whose `field` holds the flat vectors."""
        state = self.inner.sample_state(keys)
        return state | {"field": self.join(state["field"], self._draw_scores(keys))}

    def _resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """Propose a new state for each member, by redrawing its cells from `low` up to `high`.

        Some members instead take a Crank–Nicolson step of random size in their scores. Such a step
        leaves the standard normal prior unchanged.
        """
        fields, scores = self.split(state["field"])
        draws = random.uniform(random.derive(keys, "parameter move"), 2)
        move_draw, step_draw = draws.T[..., None]
        step = torch.where(move_draw < _PARAMETER_MOVE_SHARE, _SMALLEST_STEP**step_draw, 0.0)
        proposal = state | {"field": fields}
        rows = (step[:, 0] == 0).nonzero()[:, 0]  # The members whose box is redrawn.
        if len(rows):
            selected = {name: values[rows] for name, values in proposal.items()}
            redrawn = self.inner.resimulate(selected, keys[rows], low[rows], high[rows])
            proposal = {
                name: values.index_copy(0, rows, redrawn[name]) for name, values in proposal.items()
            }
        scores = (1 - step**2).sqrt() * scores + step * self._draw_scores(keys)
        return proposal | {"field": self.join(proposal["field"], scores)}
