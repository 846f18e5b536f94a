"""Observations that lie beyond anything the prior predicts."""

import torch
from torch import Tensor

from geoinv.data.observations import Observations

_FEWEST_MEMBERS, _MOST_NAMED = 16, 5
_TAIL_LENGTHS, _ERRORS, _ENOUGH_MEMBERS = 3, 4, 128


def beyond_the_prior(predicted: Tensor, observations: Observations) -> str | None:
    """A warning about them, given prior predictions `(member, observation)`.

    An ensemble only samples the prior, so its range is widened by the length of each tail, and the
    more so the smaller it is: a few members miss the rare cases, such as a channel between wells.
    """
    if len(predicted) < _FEWEST_MEMBERS:
        return None
    ranked, tail = predicted.sort(dim=0).values.cpu(), max(4, len(predicted) // 10)
    value, std = (torch.from_numpy(column) for column in (observations.value, observations.std))
    lengths = _TAIL_LENGTHS * max(1, _ENOUGH_MEMBERS / len(predicted))
    low = ranked[0] - lengths * (ranked[tail] - ranked[0]) - _ERRORS * std
    high = ranked[-1] + lengths * (ranked[-1] - ranked[-1 - tail]) + _ERRORS * std
    high[torch.from_numpy(observations.below_limit)] = torch.inf
    excess = torch.maximum(low - value, value - high) / std
    rows = (excess > 0).nonzero()[:, 0].tolist()
    if not rows:
        return None
    worst, names = int(excess.argmax()), [observations.name[row] for row in rows]
    names = [name for name in dict.fromkeys(names) if name]
    listed = ", ".join([*names[:_MOST_NAMED], *["…"] * (len(names) > _MOST_NAMED)])
    return (
        f"The prior cannot produce {len(rows)} of the {len(value)} observations"
        f"{f', at {listed}' if names else ''}. {observations.labels()[worst]} is "
        f"{'<' * bool(observations.below_limit[worst])}{value[worst]:.4g}, but "
        f"{len(predicted)} prior models give {ranked[0, worst]:.4g} to "
        f"{ranked[-1, worst]:.4g}. Check signs and units, the boundaries, the properties and the "
        "training image."
    )
