"""The normal-score transform of an ensemble `(cell, member)`, separately in each cell.

Each value is replaced by the standard normal quantile of its rank among the members. An update
that assumes Gaussian values can then work on the scores, and the way back keeps the cell's
histogram, such as the two peaks of sand and clay.
"""

import torch
from torch import Tensor


def _rank_scores(ensemble: Tensor) -> Tensor:
    """Return the normal score of each rank among the members, scaled to a variance of exactly 1."""
    count = ensemble.shape[1]
    probabilities = (torch.arange(count, device=ensemble.device).double() + 0.5) / count
    scores = torch.special.ndtri(probabilities)
    return scores / scores.std()


def to_scores(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return float64 normal scores, and the table of sorted values that `from_scores` needs.

    All three are `(cell, member)`. Equal values in a cell share their mean score.
    """
    table, order = values.sort(dim=1)
    scores = _rank_scores(values).expand(values.shape)
    tied = table[:, 1:] == table[:, :-1]
    if tied.any():
        tie_group = torch.nn.functional.pad((~tied).cumsum(1), (1, 0))
        means = torch.zeros_like(scores)
        means.scatter_reduce_(1, tie_group, scores, "mean", include_self=False)
        scores = means.gather(1, tie_group)
    return torch.empty_like(scores).scatter_(1, order, scores), table


def from_scores(scores: Tensor, table: Tensor, *, between: bool) -> Tensor:
    """Transform scores `(cell, member)` back to values, within the range of each cell's table.

    With `between`, values are interpolated. Without it, each is the table's entry of nearest score.
    """
    rank_scores = _rank_scores(table)
    upper = torch.searchsorted(rank_scores, scores.contiguous()).clamp_(1, len(rank_scores) - 1)
    lower = upper - 1
    fraction = ((scores - rank_scores[lower]) / rank_scores.diff()[lower]).clamp_(0, 1)
    if not between:
        fraction = fraction.round()
    return torch.lerp(table.gather(1, lower), table.gather(1, upper), fraction.to(table.dtype))
