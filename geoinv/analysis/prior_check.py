"""Warn of observations that lie beyond anything the prior predicts.

Such a conflict between prior and data usually means a wrong sign or unit, or a wrong boundary or
property, and no inversion can resolve it.
"""

import torch
from torch import Tensor

from geoinv.data.observations import Observations

_FEWEST_MEMBERS = 16  # A smaller ensemble says too little about the prior's range.
_ENOUGH_MEMBERS = 128  # The range of a smaller ensemble is widened further, in proportion.
_TAIL_LENGTHS = 3  # The range is widened by so many lengths of each tail,
_STANDARD_ERRORS = 4  # and by so many of the observation's standard errors.
_MOST_NAMED = 5


def beyond_the_prior(predicted: Tensor, observations: Observations) -> str | None:
    """Return a warning if any observations lie beyond the prior's range, and otherwise None.

    `predicted` are the prior's predictions, `(member, observation)`. An ensemble only samples the
    prior, so its range is widened by the length of each tail, and the more so the smaller it is:
    a few members miss the rare cases, such as a channel between wells.
    """
    members = len(predicted)
    if members < _FEWEST_MEMBERS:
        return None
    observed = torch.from_numpy(observations.value)
    std = torch.from_numpy(observations.std)
    ranked = predicted.sort(dim=0).values.cpu()
    lowest, highest = ranked[0], ranked[-1]
    tail_members = max(4, members // 10)
    widening = _TAIL_LENGTHS * max(1, _ENOUGH_MEMBERS / members)
    low = lowest - widening * (ranked[tail_members] - lowest) - _STANDARD_ERRORS * std
    high = highest + widening * (highest - ranked[-1 - tail_members]) + _STANDARD_ERRORS * std
    # A detection limit above every prediction agrees with all of them.
    high[torch.from_numpy(observations.below_limit)] = torch.inf
    excess = torch.maximum(low - observed, observed - high) / std
    rows = (excess > 0).nonzero()[:, 0].tolist()
    if not rows:
        return None

    names = list(dict.fromkeys(observations.name[row] for row in rows if observations.name[row]))
    if len(names) > _MOST_NAMED:
        names = [*names[:_MOST_NAMED], "…"]
    places = f", at {', '.join(names)}" if names else ""
    worst = int(excess.argmax())
    less_than = "<" if observations.below_limit[worst] else ""
    return (
        f"The prior cannot produce {len(rows)} of the {len(observed)} observations{places}. "
        f"{observations.labels()[worst]} is {less_than}{observed[worst]:.4g}, but "
        f"{members} prior models give {lowest[worst]:.4g} to {highest[worst]:.4g}. "
        "Check signs and units, the boundaries, the properties and the training image."
    )
