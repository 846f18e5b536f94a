"""Unknowns beside the field: numbers, such as a facies' conductivity, and further fields.

A forward model lists them as `uncertain`. Methods never see them apart: each member is one flat
vector, its cells followed by the parameters' standard normal scores.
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
"""By name, a log-normal number's median and the factor within which 95% of its values lie; a
block of numbers, which have names of their own; or the prior of a further field's log10, which has
an independent latent and any grid."""

Parameters = Mapping[str, Tensor]
"""Float64 by name: `(member,)`, or `(member, z, y, x)` for a field."""

NORMAL_95 = 1.959964
_PARAMETER_MOVES, _SMALLEST_STEP = 0.25, 3e-3


def checked_uncertain(given: Any, taken: Collection[str] = ()) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise InputError(f"parameters must be {{name: [median, factor], ...}}, not {given!r}.")
    for name, pair in given.items():
        if not str(name).isidentifier() or name in (*taken, "file", "allow_pickle"):
            raise InputError(f"A parameter cannot be called {name!r}. Choose another plain name.")
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError(f"The parameter {name} must be [median, factor], not {pair!r}.")
    return {
        name: (
            positive(f"The median of {name}", median),
            number(f"The factor of {name}", factor, 1),
        )
        for name, (median, factor) in given.items()
    }


def uncertain_numbers(uncertain: Uncertain) -> dict[str, tuple[float, float] | Numbers]:
    return {name: own for name, own in uncertain.items() if not isinstance(own, DeclaredPrior)}


def uncertain_fields(uncertain: Uncertain) -> dict[str, DeclaredPrior]:
    return {name: own for name, own in uncertain.items() if isinstance(own, DeclaredPrior)}


def number_blocks(uncertain: Uncertain) -> list[Numbers]:
    """Every number's prior in one form."""
    blocks = []
    for name, own in uncertain_numbers(uncertain).items():
        if not isinstance(own, Numbers):
            median, factor = own
            own = Numbers([name], median, abs(math.log10(factor)) / NORMAL_95)
        blocks.append(own)
    return blocks


def medians(uncertain: Uncertain) -> dict[str, float]:
    """Of every number, by its own name."""
    found: dict[str, float] = {}
    for block in number_blocks(uncertain):
        for name, median in zip(block.names, block.centre.tolist(), strict=True):
            if name in found or isinstance(uncertain.get(name), DeclaredPrior):
                raise InputError(f"Two parameters are called {name}. Rename one.")
            found[name] = median
    return found


def parameter_shapes(uncertain: Uncertain) -> dict[str, tuple[int, ...]]:
    """Of one member's value of each parameter."""
    grids = {name: own.grid for name, own in uncertain_fields(uncertain).items()}
    return dict.fromkeys(medians(uncertain), ()) | {n: g.shape for n, g in grids.items() if g}


def parameter_fields(dataset: Any) -> list[str]:
    """The names of a posterior's further fields. If any holds a space, each ends a line."""
    text = str(dataset.attrs.get("parameter_fields", ""))
    return [name for name in text.split("\n" if "\n" in text else " ") if name in dataset]


def _score_count(own: Any) -> int:
    if isinstance(own, DeclaredPrior):
        return own.latent_size
    return len(own) if isinstance(own, Numbers) else 1


def score_counts(uncertain: Uncertain) -> list[int]:
    """One for each number, and the length of its latent for each field."""
    return [_score_count(own) for own in uncertain.values()]


def _values(prior: Any, scores: Tensor) -> Tensor:
    if isinstance(prior, DeclaredPrior):
        keys = torch.zeros(len(scores), dtype=torch.long, device=scores.device)
        return (prior.decode(scores, keys) * math.log(10)).exp()
    if isinstance(prior, Numbers):
        return prior.values(scores)
    return prior[0] * prior[1] ** (scores[:, 0] / NORMAL_95)


def parameter_values(
    uncertain: Uncertain, scores: Tensor, *, singly: bool = False
) -> dict[str, Tensor]:
    """From standard normal `(member, score)`.

    Rounding depends on a member's place in a batch, unless each is taken `singly`. A program's
    ledger knows a member only by its exact values.
    """
    values: dict[str, Tensor] = {}
    parts = scores.double().split(score_counts(uncertain), dim=1)
    for (name, own), part in zip(uncertain.items(), parts, strict=True):
        if singly:
            found = torch.cat([_values(own, one.clone()) for one in part.split(1)])
        else:
            found = _values(own, part)
        if isinstance(own, Numbers):
            values.update(zip(own.names, found.unbind(1), strict=True))
        else:
            values[name] = found
    return values


class WithParameters(PriorWrapper):
    """A prior of such vectors, which can do whatever the prior of the fields can."""

    grid: Grid

    def __init__(self, prior: Any, uncertain: Uncertain) -> None:
        super().__init__(prior)
        inner, self._uncertain = self.inner, uncertain
        self._count = sum(score_counts(uncertain))
        if inner.grid is None:
            raise InputError("Uncertain parameters need a prior that has a grid.")
        self.constant = False
        if inner.latent_size or inner.constant:
            self.latent_size = inner.latent_size + self._count
        if inner.has_latent:
            self.sample_latent, self.decode = self._sample_latent, self._decode
        if inner.has_relaxed_decode:
            self.decode_relaxed = self._decode_relaxed
        if inner.conditions_on_points:
            self.sample_given = self._sample_given
        if inner.resimulates_blocks:
            self.sample_state, self.resimulate = self._sample_state, self._resimulate

    def _scores(self, keys: Tensor) -> Tensor:
        return random.normal(random.derive(keys, "parameters"), self._count)

    def join(self, fields: Tensor, scores: Tensor) -> Tensor:
        fields = fields if fields.is_floating_point() else fields.float()
        return torch.cat([fields.flatten(1), scores.to(fields)], dim=1)

    def split(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        fields, scores = vectors.split([self.grid.size, self._count], dim=1)
        return fields.unflatten(1, self.grid.shape), scores

    def fields_of(self, members: Tensor) -> Tensor:
        return self.split(members)[0]

    def log_amplitudes(self, latent: Tensor) -> Tensor | None:
        sizes = [latent.shape[1] - self._count, *score_counts(self._uncertain)]
        owners, parts = (self.inner, *self._uncertain.values()), latent.split(sizes, dim=1)
        logs = [
            own.log_amplitudes(part) if isinstance(own, DeclaredPrior) else None
            for own, part in zip(owners, parts, strict=True)
        ]
        if all(own is None for own in logs):
            return None
        return torch.cat(
            [0 * p if own is None else own for own, p in zip(logs, parts, strict=True)], 1
        )

    def within_bounds(self, latent: Tensor) -> Tensor:
        sizes = [latent.shape[1] - self._count, *score_counts(self._uncertain)]
        pairs = zip((None, *self._uncertain.values()), latent.split(sizes, dim=1), strict=True)
        return torch.cat([o.within_bounds(p) if isinstance(o, Numbers) else p for o, p in pairs], 1)

    def informed(self, before: Tensor, after: Tensor, time: float) -> Tensor:
        sizes = [after.shape[1] - self._count, *score_counts(self._uncertain)]
        owners = None, *self._uncertain.values()
        parts = zip(owners, before.split(sizes, dim=1), after.split(sizes, dim=1), strict=True)
        return torch.cat(
            [own.informed(a, b, time) if isinstance(own, Numbers) else b for own, a, b in parts], 1
        )

    def pull_back(self, latent: Tensor, loads: Tensor) -> Tensor | None:
        own = self.inner.pull_back(latent[:, : -self._count], loads[:, : -self._count])
        return (
            None if own is None else torch.cat([own.mT, loads[:, -self._count :].mT.to(own)], 2).mT
        )

    def unpack(self, vectors: Tensor, *, singly: bool = False) -> tuple[Tensor, Parameters]:
        fields, scores = self.split(vectors)
        return fields, parameter_values(self._uncertain, scores, singly=singly)

    def sample(self, keys: Tensor) -> Tensor:
        return self.join(self.inner.sample(keys), self._scores(keys))

    def _sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        return self.join(self.inner.sample_given(keys, known), self._scores(keys))

    @property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """A number is everywhere, as is a field whose latent has no positions."""
        positions = self.inner.latent_positions
        if positions is None:
            return None
        parts = [positions]
        for own in self._uncertain.values():
            places = own.latent_positions if isinstance(own, DeclaredPrior) else None
            everywhere = positions.new_full((_score_count(own), 3), torch.nan)
            parts.append(everywhere if places is None else places.to(positions))
        return torch.cat(parts)

    def _sample_latent(self, keys: Tensor) -> Tensor:
        return torch.cat([self.inner.sample_latent(keys), self._scores(keys)], dim=1)

    def _decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        own, scores = latent.tensor_split([-self._count], dim=1)
        return self.join(self.inner.decode(own, keys), scores)

    def _decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        own, scores = latent.tensor_split([-self._count], dim=1)
        fields, violations = self.inner.decode_relaxed(own)
        return self.join(fields, scores), violations

    def _sample_state(self, keys: Tensor) -> dict[str, Tensor]:
        state = self.inner.sample_state(keys)
        return state | {"field": self.join(state["field"], self._scores(keys))}

    def _resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """Some members take a Crank–Nicolson step, of any size, in their parameters instead."""
        fields, scores = self.split(state["field"])
        kind, size = random.uniform(random.derive(keys, "parameter move"), 2).T[..., None]
        step = torch.where(kind < _PARAMETER_MOVES, _SMALLEST_STEP**size, 0.0)
        moved, rows = state | {"field": fields}, (step[:, 0] == 0).nonzero()[:, 0]
        if len(rows):
            own = {name: values[rows] for name, values in moved.items()}
            own = self.inner.resimulate(own, keys[rows], low[rows], high[rows])
            moved = {name: values.index_copy(0, rows, own[name]) for name, values in moved.items()}
        scores = (1 - step**2).sqrt() * scores + step * self._scores(keys)
        return moved | {"field": self.join(moved["field"], scores)}
