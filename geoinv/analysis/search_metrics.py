"""Measure how quickly a search of a finite set of models finds those that fit best.

The measures are EM1–EM3 of Ginsbourger et al. (2013). They need every model's true misfit, so they
serve to test a search. A reference is one set of observations, and each is searched separately.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class SearchMetrics(NamedTuple):
    """The progress of a search after each run. Every tensor is `(reference, run)`.

    Attributes:
        best_rank: the rank of the best model run so far; 1 is the best of all.
        top_found: how many of the `top` best models have been run.
        chance: the probability that as many runs drawn at random would find more of them.
    """

    best_rank: Tensor
    top_found: Tensor
    chance: Tensor


def search_metrics(misfits: Tensor, order: Tensor, top: int = 30) -> SearchMetrics:
    """Measure how well a search found the best-fitting models.

    Args:
        misfits: the true misfits of all the models, `(reference, model)`.
        order: the indices of the models in the order in which they were run, `(reference, run)`.
        top: how many of the best models count as worth finding.
    """
    from scipy.stats import hypergeom

    model_count = misfits.shape[1]
    run_count = order.shape[1]
    model_ranks = misfits.nan_to_num(torch.inf).argsort(dim=1).argsort(dim=1)
    run_ranks = model_ranks.gather(1, order) + 1
    top_found = (run_ranks <= top).cumsum(1)
    chance = hypergeom.sf(top_found.cpu().numpy(), model_count, top, range(1, run_count + 1))
    return SearchMetrics(
        best_rank=run_ranks.cummin(1).values,
        top_found=top_found,
        chance=misfits.new_tensor(chance),
    )
