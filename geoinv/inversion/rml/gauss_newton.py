"""Take damped Gauss–Newton steps, for every member of an ensemble at once.

A member's unknowns are `offsets` from its own draw of the prior, in standard deviations. It seeks
the least of `|offsets|² + |whitened residual|² / inflation` against its own perturbed data, its
`target`. Whitened means in units of the observations' errors, with their correlations taken out.
An inflation above 1 makes those errors count as larger, which keeps early steps modest.

The `members` are a dictionary of tensors, each with the members first. A Jacobian may be given in
an orthonormal `basis` of fewer vectors than there are observations, and residuals are then
projected on that basis too.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from geoinv.inversion.rml.sensitivity import DifferentiatedModel, in_basis
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.runtime.batches import Result, in_batches
from geoinv.runtime.cluster import current_cluster, members_per_worker

_LEAST_DAMPING = 0.05  # From this or less, a good step takes the damping to 0.
_DAMPING_INCREASE = 4.0
_DAMPING_DECREASE = 4.0
# The gain ratio is the objective's real fall over the fall that the linearisation expects.
_POOR_GAIN_RATIO = 0.25  # Below this, the damping rises.
_GOOD_GAIN_RATIO = 0.6  # Above this, it falls.
_FLOAT32_ROUNDING = 1e-5  # Of a Gram matrix from single precision, against its largest entry.


class Linearisation(NamedTuple):
    """A model's inputs at the members' offsets, and how those inputs change with the offsets.

    Attributes:
        inputs: what the forward model takes, with the members first.
        cells: a mask of where the fields can change; None for everywhere.
        pull_back: the chain rule, from a Jacobian's rows by the inputs `(member, input, row)` to
            those by the unknowns, `(member, unknown, row)`.
        tilt: only for a prior with uncertain statistics. From how far the data resolve each
            unknown, it gives a gradient that the objective lacks; both are `(member, unknown)`.
    """

    inputs: Tensor
    cells: Tensor | None
    pull_back: Callable[[Tensor], Tensor]
    tilt: Callable[[Tensor], Tensor] | None = None


class Unknowns(Protocol):
    """How members' `offsets`, `(member, size)`, become the inputs of a `model`.

    `threaded` says whether batches of members may be worked on in several threads at once.
    """

    size: int
    model: DifferentiatedModel
    threaded: bool

    def inputs(self, members: Particles, offsets: Tensor) -> Tensor: ...

    def linearisation(self, members: Particles, offsets: Tensor) -> Linearisation: ...


class Improved(NamedTuple):
    """The members after some steps, and what their Jacobians J showed.

    Attributes:
        members: with new `offsets`, `predicted` and `damping`.
        gain: the fall in each member's objective, or the fall that an undamped step was expected
            to bring if that is more; `(member,)`. It is None if `gram` was asked for.
        gram: `J Jᵀ`, `(member, row, row)`, if it was asked for.
        offset_effect: `J offsets`, the change in the whitened predictions that the offsets stand
            for; `(member, row)`.
        basis: that of J's rows, `(observation, row)`; None if they are the observations.
    """

    members: Particles
    gain: Tensor | None
    gram: Tensor | None
    offset_effect: Tensor
    basis: Tensor | None


def matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each member's vector by its matrix, and return the result in the vectors' dtype."""
    return (vectors[:, None].to(matrices) @ matrices.mT)[:, 0].to(vectors)


def ridge_factor(gram: Tensor, ridge: Tensor) -> Tensor:
    """Return the Cholesky factor of each member's `gram + ridge I`."""
    shifted = gram.clone()
    diagonal = shifted.diagonal(dim1=1, dim2=2)
    # The floor keeps rounding errors from making the matrix indefinite.
    diagonal += ridge.maximum(1e-13 * diagonal.sum(1))[:, None]
    return torch.linalg.cholesky_ex(shifted)[0]


class Ridge:
    """Ridge regression for each member: the x that minimises `|x|² + |b − J x|² / ridge`.

    J is `(member, row, unknown)`, and the problem is solved in the smaller of its two spaces.

    Attributes:
        wide: whether J has no more rows than unknowns.
        gram: `J Jᵀ` if it is wide, and otherwise `Jᵀ J`; float64.
    """

    def __init__(self, jacobian: Tensor) -> None:
        self._jacobian = jacobian
        self.wide = jacobian.shape[1] <= jacobian.shape[2]
        self.gram = (jacobian @ jacobian.mT if self.wide else jacobian.mT @ jacobian).double()
        rounding = _FLOAT32_ROUNDING if jacobian.dtype == torch.float32 else 0.0
        self._least_ridge = rounding * self.gram.diagonal(0, 1, 2).amax(1)

    def resolution(self, ridge: Tensor) -> Tensor:
        """Return the share of each unknown's variance that the data remove, `(member, unknown)`."""
        ridge = ridge.maximum(self._least_ridge)
        factor = ridge_factor(self.gram, ridge)
        if not self.wide:
            return 1 - ridge[:, None] * torch.cholesky_inverse(factor).diagonal(dim1=1, dim2=2)
        identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
        inverses = torch.linalg.solve_triangular(factor, identity, upper=False).to(self._jacobian)
        shares = [
            (inverse @ jacobian).square_().sum(0)
            for inverse, jacobian in zip(inverses, self._jacobian, strict=True)
        ]
        return torch.stack(shares).double()

    def solve(self, right_side: Tensor, ridge: Tensor) -> Tensor:
        """Return x `(member, unknown)`, for b as `right_side` `(member, row)`."""
        factor = ridge_factor(self.gram, ridge.maximum(self._least_ridge))
        transposed = self._jacobian.mT
        if transposed.dtype == torch.float32:  # Only a wide Jacobian is held in single precision.
            return matvec(transposed, torch.cholesky_solve(right_side[..., None], factor)[..., 0])
        if self.wide:
            return (transposed @ torch.cholesky_solve(right_side[..., None], factor))[..., 0]
        return torch.cholesky_solve(transposed @ right_side[..., None], factor)[..., 0]


def _slice_members(members: Particles, rows: slice) -> Particles:
    return {name: values[rows] for name, values in members.items()}


def _member_count(members: Particles) -> int:
    return len(next(iter(members.values())))


def _map_on_threads(
    work: Callable[[Particles], Result], batch_size: int, threaded: bool, members: Particles
) -> list[Result]:
    """Apply `work` to batches of the members in this process, without gradients.

    With fewer batches than threads they take turns, and each uses all the threads itself.
    """

    def work_on_rows(rows: slice) -> Result:
        with torch.no_grad():  # Each thread has a separate gradient mode.
            return work(_slice_members(members, rows))

    count = _member_count(members)
    fills_the_threads = count > batch_size * (torch.get_num_threads() - 1)
    return in_batches(work_on_rows, count, batch_size, threaded=threaded and fills_the_threads)


def map_batches(
    work: Callable[[Particles], Result],
    model: DifferentiatedModel,
    members: Particles,
    batch_size: int,
    threaded: bool,
) -> list[Result]:
    """Apply `work` to batches of the members, here or on a cluster, and return their results.

    Runs that workers make with their copies of the `model` are added to its count.
    """
    work_locally = partial(_map_on_threads, work, batch_size, threaded)
    cluster = current_cluster()
    if not cluster:
        return work_locally(members)
    count = _member_count(members)
    per_worker = members_per_worker(count, batch_size)
    shares = [
        _slice_members(members, slice(start, start + per_worker))
        for start in range(0, count, per_worker)
    ]
    answers = cluster.map(partial(model.with_runs, work_locally), shares, keep=False)
    model.add_runs(sum(runs for _, runs in answers))
    return [result for results, _ in answers for result in results]


def map_within_memory(
    work: Callable[[Particles], Result], unknowns: Unknowns, members: Particles, accuracy: float
) -> list[Result]:
    """Apply `work` to as many members at a time as have room for Jacobians of that `accuracy`."""
    model = unknowns.model
    first = _slice_members(members, slice(1))
    batch_size = model.at_once(unknowns.inputs(first, first["offsets"]), unknowns.size, accuracy)
    # The CPU kernel's batches stay whole on a cluster too, so that they round alike.
    if not model.threaded:
        batch_size = min(batch_size, members_per_worker(_member_count(members)))
    return map_batches(work, model, members, batch_size, unknowns.threaded)


def _adapted_damping(damping: Tensor, real_fall: Tensor, expected_fall: Tensor) -> Tensor:
    """Lower each member's damping if its objective fell as expected, and raise it if far less."""
    gain_ratio = (real_fall / expected_fall).where(expected_fall > 1e-6, 1.0)
    lowered = (damping / _DAMPING_DECREASE).where(damping > _LEAST_DAMPING, 0.0)
    damping = lowered.where(gain_ratio > _GOOD_GAIN_RATIO, damping)
    return damping.where(gain_ratio >= _POOR_GAIN_RATIO, _DAMPING_INCREASE * damping + 1)


def _improve_batch(
    unknowns: Unknowns, members: Particles, *, tries: int, accuracy: float, with_gram: bool
) -> Improved:
    """Do what `improve` does for one batch. The result's `members` hold only what has changed."""
    model = unknowns.model
    start = members["offsets"]
    inflation = members["inflation"]
    inputs, cells, pull_back, tilt_from_resolution = unknowns.linearisation(members, start)
    sensitivity = model.sensitivity(inputs, cells, accuracy)
    jacobian = sensitivity.slopes(pull_back, unknowns.size).nan_to_num_(0.0, 0.0, 0.0)
    basis = sensitivity.basis
    predicted = sensitivity.predicted
    ridge = Ridge(jacobian)
    del sensitivity  # Its derivatives by the cells take much memory.
    if tilt_from_resolution:
        tilt = tilt_from_resolution(ridge.resolution(inflation))
    else:
        tilt = start.new_zeros(1, 1)

    def whitened_residual(predicted: Tensor) -> Tensor:
        return model.errors.whiten(members["target"] - predicted)

    def objective(offsets: Tensor, residual: Tensor) -> Tensor:
        total = (offsets + tilt).square().sum(1) + residual.square().sum(1) / inflation
        return total.nan_to_num(torch.inf, torch.inf)

    def linear_step(
        anchor: Tensor, offsets: Tensor, residual: Tensor, damping: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return new offsets, and the objective that the linearisation expects there.

        The step starts from `offsets` with their `residual`. Damping holds it near the `anchor`.
        """
        centre = anchor * (damping / (1 + damping))[:, None] - tilt / (1 + damping)[:, None]
        projected = in_basis(residual, basis)
        at_centre = (projected + matvec(jacobian, offsets - centre)).nan_to_num(0.0, 0.0, 0.0)
        new_offsets = centre + ridge.solve(at_centre, inflation * (1 + damping))
        new_residual = projected - matvec(jacobian, new_offsets - offsets)
        if basis is not None:
            new_residual = residual + (new_residual - projected) @ basis.T
        return new_offsets, objective(new_offsets, new_residual)

    damping = members["damping"]
    residual = whitened_residual(predicted)
    start_objective = objective(start, residual)
    gain = None
    if not with_gram:
        _, undamped_objective = linear_step(start, start, residual, 0 * damping)
        gain = start_objective - undamped_objective

    best_offsets = start
    best_objective = start_objective
    for _ in range(tries):
        anchor = offsets = best_offsets
        anchor_objective = best_objective
        residual = whitened_residual(predicted)
        expected_objectives = []
        # The second run puts right what the first shows of the curvature.
        for _ in range(2):
            offsets, expected_objective = linear_step(anchor, offsets, residual, damping)
            expected_objectives.append(expected_objective)
            trial_predicted = model.predict(unknowns.inputs(members, offsets))
            residual = whitened_residual(trial_predicted)
            trial_objective = objective(offsets, residual)
            is_better = (trial_objective < best_objective)[:, None]
            best_offsets = offsets.where(is_better, best_offsets)
            predicted = trial_predicted.where(is_better, predicted)
            best_objective = best_objective.minimum(trial_objective)
        damping = _adapted_damping(
            damping,
            real_fall=anchor_objective - best_objective,
            expected_fall=anchor_objective - expected_objectives[0],
        )

    gram = None
    if with_gram:
        gram = ridge.gram if ridge.wide else jacobian @ jacobian.mT
    if gain is not None:
        gain = gain.maximum(start_objective - best_objective).nan_to_num(0.0, 0.0, 0.0)
    changes = {"offsets": best_offsets, "predicted": predicted, "damping": damping}
    return Improved(changes, gain, gram, matvec(jacobian, best_offsets), basis)


def improve(
    unknowns: Unknowns,
    members: Particles,
    inflation: Tensor,
    *,
    tries: int,
    accuracy: float,
    with_gram: bool = False,
) -> Improved:
    """Compute one Jacobian for each member, and try steps with it. Each keeps its best offsets.

    Args:
        members: with their `offsets`, `target` and `damping`, and whatever `unknowns` needs.
        inflation: the factor on the errors' variance, `(member,)`.
        tries: how many steps to try, of two forward runs each.
        accuracy: the relative accuracy that is asked of the Jacobians.
        with_gram: whether to return `J Jᵀ` in place of the gain.
    """
    work = partial(_improve_batch, unknowns, tries=tries, accuracy=accuracy, with_gram=with_gram)
    batches = map_within_memory(work, unknowns, members | {"inflation": inflation}, accuracy)
    changes = {
        name: torch.cat([batch.members[name] for batch in batches]) for name in batches[0].members
    }
    gains = [batch.gain for batch in batches if batch.gain is not None]
    grams = [batch.gram for batch in batches if batch.gram is not None]
    return Improved(
        members=members | changes,
        gain=torch.cat(gains) if gains else None,
        gram=torch.cat(grams) if grams else None,
        offset_effect=torch.cat([batch.offset_effect for batch in batches]),
        basis=batches[0].basis,
    )
