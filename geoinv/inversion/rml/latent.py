"""Fit a continuous field by randomised maximum likelihood (RML), moving its latent.

The prior makes each field from a *latent*, a vector of independent standard normal numbers. Each
member of the ensemble starts from its own draw. Gauss–Newton steps add `offsets` to that draw, as
small as will fit the member's `target`: its own copy of the data, perturbed by their errors.

Early steps multiply the errors' variance by an *inflation*, which falls to 1 as the fit improves.
A *misfit* is the root mean square residual in units of the errors, so that about 1 is a fit.
"""

from dataclasses import replace

import torch
from torch import Tensor

from geoinv.inversion.rml.fit import largest_fit, median_misfit, perturbed, stalled
from geoinv.inversion.rml.gauss_newton import Linearisation, improve
from geoinv.inversion.rml.sensitivity import ROUGH, DifferentiatedModel, pulled_back
from geoinv.inversion.rml.state import LatentState
from geoinv.inversion.sampling.prior_moves import Particles
from geoinv.inversion.sampling.smc_moves import select
from geoinv.roles.method import Diagnostics
from geoinv.roles.problem import Evaluator

_ACCURACY = 1e-3  # The relative accuracy of the Jacobians, unless the errors correlate.
_AIMED_COST = 200.0  # The inflation scales a member's excess of squared residuals down to this.
_LEAST_FALL = 3.0  # Each step divides the inflation by at least this.
_SETTLED_SHARE = 0.01  # With uncertain prior statistics, a smaller fall in misfit ends the fit.
_SMALL_GAIN = 0.5  # A fall in a member's objective is negligible up to this,
_SMALL_SHARE = 0.01  # or up to this share of its squared offsets.
_HOPELESS_DAMPING = 1e5  # A member whose steps need so much damping stops.


class Latents:
    """The map from members' `offsets`, `(member, size)`, to the inputs of the forward model.

    The methods take `members`, a dictionary of tensors. Its `latent` is each member's draw, and its
    `keys` seed any randomness of the prior beyond the latent.

    Args:
        size: the length of a latent.
        examples: predictions of the prior, which make the Jacobians of long series cheaper.
    """

    def __init__(self, evaluator: Evaluator, size: int, examples: Tensor | None = None) -> None:
        self._prior = evaluator.problem.prior
        self.size = size
        self.model = DifferentiatedModel(evaluator, examples=examples)
        self.model.single = True  # Rough derivatives may be held in single precision.
        self.threaded = self.model.threaded and self._prior.thread_safe

    def inputs(self, members: Particles, offsets: Tensor) -> Tensor:
        """Return the fields, with any parameters, that the prior makes of the moved latents."""
        return self._prior.decode(members["latent"] + offsets, members["keys"])

    def linearisation(self, members: Particles, offsets: Tensor) -> Linearisation:
        """Return the model's inputs, with the chain rule from them back to the offsets."""
        leaf = offsets.detach().requires_grad_()
        with torch.enable_grad():
            fields = self.inputs(members, leaf)
            # This is None unless the prior's statistics, such as its variance, are uncertain too.
            log_amplitudes = self._prior.log_amplitudes(members["latent"] + leaf)

        def tilt(resolution: Tensor) -> Tensor:
            """Return the gradient of half the log determinant of the Hessian (MacKay 1992).

            A larger variance makes any fit cheaper, so a plain search would overrate it. The
            posterior charges for it by that term. The `resolution` is the share of each unknown's
            variance that the data remove, `(member, unknown)`.
            """
            assert log_amplitudes is not None
            return torch.autograd.grad(log_amplitudes, leaf, resolution)[0]

        def pull_back(rows: Tensor) -> Tensor:
            """Turn derivatives `(member, input, row)` into `(member, unknown, row)`."""
            by_latent = self._prior.pull_back(members["latent"] + offsets, rows)
            # Autograd stands in where the prior has no chain rule of its own.
            return pulled_back(fields, leaf, rows) if by_latent is None else by_latent

        return Linearisation(
            inputs=fields.detach(),
            cells=None,
            pull_back=pull_back,
            tilt=None if log_amplitudes is None else tilt,
        )


def start(evaluator: Evaluator, keys: Tensor) -> LatentState:
    """Draw and run one member for each random key. A member whose run fails never moves."""
    prior = evaluator.problem.prior
    latent = prior.sample_latent(keys).double()
    fields = prior.decode(latent, keys).detach()
    predicted = evaluator.predict(fields).detach()
    succeeded = ~predicted[:, 0].isnan()
    members = {
        "latent": latent,
        "keys": keys,
        "offsets": torch.zeros_like(latent),
        "target": perturbed(evaluator.errors, keys),
        "predicted": predicted,
        "damping": torch.zeros_like(latent[:, 0]),
        "inflation": torch.full_like(latent[:, 0], torch.finfo(torch.float32).max),
        "moving": succeeded,
    }
    return LatentState(
        step=0,
        done=False,
        misfits=[],
        members=members,
        prior_fields=fields[succeeded],
        prior_predicted=predicted[succeeded],
    )


def _next_inflation(evaluator: Evaluator, members: Particles) -> Tensor:
    """Return each member's factor on the errors' variance for its next step, `(member,)`.

    Far from the data a full step would overshoot, so the errors count as larger at first.
    """
    errors = evaluator.errors
    squared_residuals = errors.whiten(errors.value - members["predicted"]).square().sum(1)
    aimed_inflation = (squared_residuals - len(errors.value)) / _AIMED_COST
    return aimed_inflation.minimum(members["inflation"] / _LEAST_FALL).clamp_min(1)


def step(evaluator: Evaluator, state: LatentState, steps: int) -> tuple[LatentState, Diagnostics]:
    """Take one Gauss–Newton step for every member that is still moving.

    A member stops once a step at the stated errors gains next to nothing. The fit ends when all
    have stopped, when a poor misfit no longer falls, or after `steps` steps.
    """
    errors = evaluator.errors
    indices = state.members["moving"].nonzero()[:, 0]
    active = select(state.members, indices)
    inflation = _next_inflation(evaluator, active)
    is_last_step = state.step >= steps
    if is_last_step:
        inflation = torch.ones_like(inflation)
    unknowns = Latents(evaluator, active["latent"].shape[1], state.prior_predicted)
    accuracy = ROUGH if errors.blocks else _ACCURACY  # Blocks are series of correlated errors.
    active, gain, *_ = improve(unknowns, active, inflation, tries=2, accuracy=accuracy)
    assert gain is not None

    negligible_gain = (_SMALL_SHARE * active["offsets"].square().sum(1)).clamp_min(_SMALL_GAIN)
    is_improving = (gain > negligible_gain) & (active["damping"] < _HOPELESS_DAMPING)
    moving = (inflation > 1) | is_improving
    active |= {"inflation": inflation, "moving": moving}
    members = {
        name: values.index_copy(0, indices, active[name]) for name, values in state.members.items()
    }

    misfit = median_misfit(errors, members["predicted"])
    # Only steps at the stated errors can show that the fit has stalled.
    misfits = [*state.misfits, misfit] if (inflation == 1).all() else []
    is_stuck = misfit > largest_fit(len(errors.value)) and stalled(misfits, 2, 0.02)
    # With a tilt the objective shifts at every step, so a member's own gain never quite vanishes.
    has_tilt = evaluator.problem.prior.log_amplitudes(active["latent"]) is not None
    if has_tilt and stalled(misfits, 2, _SETTLED_SHARE):
        moving = torch.zeros_like(members["moving"])
        members["moving"] = moving
    done = is_stuck or not moving.any() or is_last_step
    state = replace(state, members=members, misfits=misfits, done=done)
    return state, {"misfit": misfit, "moving": float(moving.sum())}


def unsettled(state: LatentState) -> int:
    """Return how many members are still moving."""
    return int(state.members["moving"].sum())


def members_so_far(evaluator: Evaluator, state: LatentState) -> tuple[Tensor, Tensor]:
    """Return the members' current fields, and their predictions `(member, observation)`."""
    members = state.members
    unknowns = Latents(evaluator, members["latent"].shape[1])
    return unknowns.inputs(members, members["offsets"]).detach(), members["predicted"]
