"""Damped Gauss–Newton steps, for every member at once.

A member's unknowns are `offsets` from its own draw of the prior, in standard deviations. It seeks
the least of `|offsets|² + |whitened residual|² / inflation` against its own perturbed data.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from geoinv.inversion.rml.sensitivity import DifferentiatedModel, in_basis
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.runtime.batches import Result, in_batches
from geoinv.runtime.cluster import open_cluster, share_of

_LEAST_DAMPING, _MORE_DAMPING, _LESS_DAMPING = 0.05, 4.0, 4.0
_SINGLE_ROUNDING = 1e-5  # Of a Gram matrix from single precision, against its largest entry.
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.6


class Linearisation(NamedTuple):
    """
    Attributes:
        cells: where the fields can change; None for everywhere.
        pull_back: from rows `(member, input, row)` to `(member, unknown, row)`.
        tilt: for a prior with uncertain statistics, from how far the data resolve each unknown to
            a slope that the objective lacks; both `(member, unknown)`.
    """

    inputs: Tensor
    cells: Tensor | None
    pull_back: Callable[[Tensor], Tensor]
    tilt: Callable[[Tensor], Tensor] | None = None


class Unknowns(Protocol):
    """How members' `offsets`, `(member, size)`, become the inputs of a model."""

    size: int
    model: DifferentiatedModel
    threaded: bool

    def inputs(self, members: Particles, offsets: Tensor) -> Tensor: ...

    def linearisation(self, members: Particles, offsets: Tensor) -> Linearisation: ...


class Improved(NamedTuple):
    """
    Attributes:
        members: with new `offsets`, `predicted` and `damping`.
        gain: the fall in each member's objective that was made, or promised if that is more.
        gram: `J Jᵀ`, where J is the whitened Jacobian in the `basis`. If it is asked for, it
            takes the place of the gain.
        made: `J offsets`, the change in the predictions that the offsets stand for.
    """

    members: Particles
    gain: Tensor | None
    gram: Tensor | None
    made: Tensor
    basis: Tensor | None


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None].to(matrices) @ matrices.mT)[:, 0].to(vectors)


def ridge_factor(gram: Tensor, ridge: Tensor) -> Tensor:
    """The Cholesky factor of each member's `gram + ridge I`."""
    shifted = gram.clone()
    diagonal = shifted.diagonal(dim1=1, dim2=2)
    diagonal += ridge.maximum(1e-13 * diagonal.sum(1))[:, None]  # Rounding must not break it.
    return torch.linalg.cholesky_ex(shifted)[0]


class Ridge:
    """The least of `|x|² + |right − J x|² / ridge`, solved in the smaller of J's two spaces."""

    def __init__(self, slopes: Tensor) -> None:
        self._slopes, self.wide = slopes, slopes.shape[1] <= slopes.shape[2]
        self.gram = (slopes @ slopes.mT if self.wide else slopes.mT @ slopes).double()
        self._least = (
            _SINGLE_ROUNDING * self.gram.diagonal(0, 1, 2).amax(1) * (slopes.dtype == torch.float32)
        )

    def resolved(self, ridge: Tensor) -> Tensor:
        """For each unknown, the share of its variance that the data remove."""
        factor = ridge_factor(self.gram, ridge := ridge.maximum(self._least))
        if self.wide:
            identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
            inverse = torch.linalg.solve_triangular(factor, identity, upper=False).to(self._slopes)
            each = [
                (own @ slopes).square_().sum(0)
                for own, slopes in zip(inverse, self._slopes, strict=True)
            ]
            return torch.stack(each).double()
        return 1 - ridge[:, None] * torch.cholesky_inverse(factor).diagonal(dim1=1, dim2=2)

    def __call__(self, right: Tensor, ridge: Tensor) -> Tensor:
        factor, back = ridge_factor(self.gram, ridge.maximum(self._least)), self._slopes.mT
        if back.dtype == torch.float32:
            return times(back, torch.cholesky_solve(right[..., None], factor)[..., 0])
        if self.wide:
            return (back @ torch.cholesky_solve(right[..., None], factor))[..., 0]
        return torch.cholesky_solve(back @ right[..., None], factor)[..., 0]


def _cut(members: Particles, part: slice) -> Particles:
    return {name: values[part] for name, values in members.items()}


def _count(members: Particles) -> int:
    return len(next(iter(members.values())))


def _on_threads(
    work: Callable[[Particles], Result], size: int, threaded: bool, members: Particles
) -> list[Result]:
    """With fewer batches than threads, each spreads itself instead."""

    def without_graphs(part: slice) -> Result:
        with torch.no_grad():  # Each thread has its own mode.
            return work(_cut(members, part))

    enough = _count(members) > size * (torch.get_num_threads() - 1)
    return in_batches(without_graphs, _count(members), size, threaded=threaded and enough)


def side_by_side(
    work: Callable[[Particles], Result],
    model: DifferentiatedModel,
    members: Particles,
    size: int,
    threaded: bool,
) -> list[Result]:
    """Work on batches of `size` members, here or on a cluster. The `model` counts its runs."""
    here = partial(_on_threads, work, size, threaded)
    if not (cluster := open_cluster()):
        return here(members)
    each = share_of(_count(members), size)
    shares = [_cut(members, slice(k, k + each)) for k in range(0, _count(members), each)]
    found = cluster.map(partial(model.with_runs, here), shares, keep=False)
    model.add_runs(sum(runs for _, runs in found))
    return [result for results, _ in found for result in results]


def in_parts(
    work: Callable[[Particles], Result], unknowns: Unknowns, members: Particles, accuracy: float
) -> list[Result]:
    """Work on as many members at a time as have room for their derivatives."""
    first, model = _cut(members, slice(1)), unknowns.model
    size = model.at_once(unknowns.inputs(first, first["offsets"]), unknowns.size, accuracy)
    # The CPU kernel's batches stay whole on a cluster too, so that they round alike.
    size = size if model.threaded else min(size, share_of(_count(members)))
    return side_by_side(work, model, members, size, unknowns.threaded)


def _improve(
    unknowns: Unknowns, members: Particles, *, tries: int, accuracy: float, with_gram: bool
) -> Improved:
    model, start, inflation = unknowns.model, members["offsets"], members["inflation"]
    inputs, cells, pull_back, tilting = unknowns.linearisation(members, start)
    found = model.sensitivity(inputs, cells, accuracy)
    slopes = found.slopes(pull_back, unknowns.size).nan_to_num_(0.0, 0.0, 0.0)
    basis, predicted, ridge = found.basis, found.predicted, Ridge(slopes)
    del found
    tilt = tilting(ridge.resolved(inflation)) if tilting else start.new_zeros(1, 1)

    def residual(predicted: Tensor) -> Tensor:
        return model.errors.whiten(members["target"] - predicted)

    def objective(offsets: Tensor, white: Tensor) -> Tensor:
        total = (offsets + tilt).square().sum(1) + white.square().sum(1) / inflation
        return total.nan_to_num(torch.inf, torch.inf)

    def aim(anchor: Tensor, offsets: Tensor, white: Tensor, damping: Tensor) -> tuple[Tensor, ...]:
        """New offsets, held near the anchor, and the objective that the linearisation promises."""
        centre = anchor * (damping / (1 + damping))[:, None] - tilt / (1 + damping)[:, None]
        seen = in_basis(white, basis)
        right = (seen + times(slopes, offsets - centre)).nan_to_num(0.0, 0.0, 0.0)
        new = centre + ridge(right, inflation * (1 + damping))
        left = seen - times(slopes, new - offsets)
        return new, objective(new, left if basis is None else white + (left - seen) @ basis.T)

    best, damping, white = start, members["damping"], residual(predicted)
    first = least = objective(start, white)
    gain = None if with_gram else first - aim(start, start, white, 0 * damping)[1]
    for _ in range(tries):
        anchor, before = best, least
        offsets, white, promised = best, residual(predicted), None
        # The second run puts right what the first shows of the curvature.
        for _ in range(2):
            offsets, hope = aim(anchor, offsets, white, damping)
            promised = hope if promised is None else promised
            trial = model.predict(unknowns.inputs(members, offsets))
            white = residual(trial)
            value = objective(offsets, white)
            better = (value < least)[:, None]
            best, predicted = offsets.where(better, best), trial.where(better, predicted)
            least = least.minimum(value)
        assert promised is not None
        ratio = ((before - least) / (before - promised)).where(before - promised > 1e-6, 1.0)
        relaxed = (damping / _LESS_DAMPING).where(damping > _LEAST_DAMPING, 0.0)
        damping = relaxed.where(ratio > _GOOD_GAIN, damping)
        damping = damping.where(ratio >= _POOR_GAIN, _MORE_DAMPING * damping + 1)
    changes = {"offsets": best, "predicted": predicted, "damping": damping}
    gram = (ridge.gram if ridge.wide else slopes @ slopes.mT) if with_gram else None
    if gain is not None:
        gain = gain.maximum(first - least).nan_to_num(0.0, 0.0, 0.0)
    return Improved(changes, gain, gram, times(slopes, best), basis)


def improve(
    unknowns: Unknowns,
    members: Particles,
    inflation: Tensor,
    *,
    tries: int,
    accuracy: float,
    with_gram: bool = False,
) -> Improved:
    """One Jacobian for each member, and `tries` steps with it, of two forward runs each."""
    work = partial(_improve, unknowns, tries=tries, accuracy=accuracy, with_gram=with_gram)
    parts = in_parts(work, unknowns, members | {"inflation": inflation}, accuracy)
    gains = [part.gain for part in parts if part.gain is not None]
    grams = [part.gram for part in parts if part.gram is not None]
    return Improved(
        members | {name: torch.cat([p.members[name] for p in parts]) for name in parts[0].members},
        torch.cat(gains) if gains else None,
        torch.cat(grams) if grams else None,
        torch.cat([part.made for part in parts]),
        parts[0].basis,
    )
