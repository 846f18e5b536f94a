"""Fitting a continuous field by moving its latent."""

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

_ACCURACY = 1e-3
_AIMED_COST, _LEAST_FALL, _SETTLED_SHARE = 200.0, 3.0, 0.01
_SMALL_GAIN, _SMALL_SHARE, _HOPELESS_DAMPING = 0.5, 0.01, 1e5


class Latents:
    """Members have their own draw as `latent`, and `keys` for any randomness beyond it."""

    def __init__(self, evaluator: Evaluator, size: int, examples: Tensor | None = None) -> None:
        self._prior = evaluator.problem.prior
        self.size, self.model = size, DifferentiatedModel(evaluator, examples=examples)
        self.model.single, self.threaded = True, self.model.threaded and self._prior.thread_safe

    def inputs(self, members: Particles, offsets: Tensor) -> Tensor:
        return self._prior.decode(members["latent"] + offsets, members["keys"])

    def linearisation(self, members: Particles, offsets: Tensor) -> Linearisation:
        leaf = offsets.detach().requires_grad_()
        with torch.enable_grad():
            fields = self.inputs(members, leaf)
            logs = self._prior.log_amplitudes(members["latent"] + leaf)

        def tilt(resolved: Tensor) -> Tensor:
            """A larger variance makes any fit cheaper, so that a plain search would overrate it.

            The posterior charges for it by half the log determinant of the Hessian, and this is
            the slope of that (MacKay 1992).
            """
            assert logs is not None
            return torch.autograd.grad(logs, leaf, resolved)[0]

        def pull_back(rows: Tensor) -> Tensor:
            own = self._prior.pull_back(members["latent"] + offsets, rows)
            return pulled_back(fields, leaf, rows) if own is None else own

        return Linearisation(fields.detach(), None, pull_back, None if logs is None else tilt)


def start(evaluator: Evaluator, keys: Tensor) -> LatentState:
    prior = evaluator.problem.prior
    latent = prior.sample_latent(keys).double()
    fields = prior.decode(latent, keys).detach()
    predicted = evaluator.predict(fields).detach()
    members = {
        "latent": latent,
        "keys": keys,
        "offsets": torch.zeros_like(latent),
        "target": perturbed(evaluator.errors, keys),
        "predicted": predicted,
        "damping": torch.zeros_like(latent[:, 0]),
        "inflation": torch.full_like(latent[:, 0], torch.finfo(torch.float32).max),
        "moving": ~predicted[:, 0].isnan(),
    }
    ran = members["moving"]
    return LatentState(
        step=0,
        done=False,
        misfits=[],
        members=members,
        prior_fields=fields[ran],
        prior_predicted=predicted[ran],
    )


def step(evaluator: Evaluator, state: LatentState, steps: int) -> tuple[LatentState, Diagnostics]:
    """A member stops once a step at the stated errors gains next to nothing."""
    errors, members = evaluator.errors, state.members
    rows = members["moving"].nonzero()[:, 0]
    own = select(members, rows)
    # Far from the data a full step would overshoot, so the errors count as larger at first.
    squares = errors.whiten(errors.value - own["predicted"]).square().sum(1)
    aimed = (squares - len(errors.value)) / _AIMED_COST
    inflation = aimed.minimum(own["inflation"] / _LEAST_FALL).clamp_min(1)
    if state.step >= steps:
        inflation = torch.ones_like(inflation)
    unknowns = Latents(evaluator, own["latent"].shape[1], state.prior_predicted)
    accuracy = ROUGH if errors.blocks else _ACCURACY
    own, gain, *_ = improve(unknowns, own, inflation, tries=2, accuracy=accuracy)
    assert gain is not None
    small = (_SMALL_SHARE * own["offsets"].square().sum(1)).clamp_min(_SMALL_GAIN)
    moving = (inflation > 1) | ((gain > small) & (own["damping"] < _HOPELESS_DAMPING))
    own |= {"inflation": inflation, "moving": moving}
    members = {name: values.index_copy(0, rows, own[name]) for name, values in members.items()}
    misfit = median_misfit(errors, members["predicted"])
    misfits = [*state.misfits, misfit] if (inflation == 1).all() else []
    resists = misfit > largest_fit(len(errors.value)) and stalled(misfits, 2, 0.02)
    # With a tilt the objective shifts at every step, so a member's own gain never quite vanishes.
    tilted = evaluator.problem.prior.log_amplitudes(own["latent"]) is not None
    if tilted and stalled(misfits, 2, _SETTLED_SHARE):
        members["moving"] = moving = torch.zeros_like(members["moving"])
    done = resists or not moving.any() or state.step >= steps
    state = replace(state, members=members, misfits=misfits, done=done)
    return state, {"misfit": misfit, "moving": float(moving.sum())}


def unsettled(state: LatentState) -> int:
    return int(state.members["moving"].sum())


def members_so_far(evaluator: Evaluator, state: LatentState) -> tuple[Tensor, Tensor]:
    members = state.members
    unknowns = Latents(evaluator, members["latent"].shape[1])
    return unknowns.inputs(members, members["offsets"]).detach(), members["predicted"]
