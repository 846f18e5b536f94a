"""Whether HMC's chains can be trusted, as scores and in plain words."""

import math
from collections.abc import Sequence

from torch import Tensor

from geoinv.analysis.chains import CONVERGED_RHAT, TOO_SHORT, convergence

_FEW_DRAWS, _MANY_BROKEN = 100, 0.02
CHAIN_SCORES = {
    "rhat": "Largest split R-hat of the unknowns and the fit; converged chains are below 1.2",
    "effective_sample_size": "Smallest effective sample size of the same quantities",
}


def judge_chains(
    traces: Sequence[Tensor], made: float, accepted: float, diverged: float, failed: float
) -> tuple[dict[str, float], list[str]]:
    """From traces `(chain, draw, quantity)`, and counts of trajectories after warm-up."""
    scores = {"acceptance": accepted / made, "divergences": diverged} if made else {}
    if not (mixing := convergence(traces)):
        return scores, [TOO_SHORT]
    rhat, size, notes = mixing["rhat"], mixing["effective_sample_size"], []
    if not rhat <= CONVERGED_RHAT:
        notes.append(
            f"The chains have not converged: split R-hat is {rhat:.1f}, and should be at most "
            f"{CONVERGED_RHAT}. Read the result as a few alternative fits, or raise runs."
        )
    elif size < _FEW_DRAWS:
        notes.append(
            f"For the quantity that mixes slowest, the {math.prod(traces[0].shape[:2]):,} stored "
            f"draws are worth only {size:.0f} independent ones, so its mean and spread are rough. "
            "Raise runs, or draws."
        )
    if diverged > _MANY_BROKEN * made:
        notes.append(
            f"{diverged:,.0f} of {made:,.0f} trajectories diverged, so the chains may miss narrow "
            "parts of the posterior. Raise acceptance, which shortens the steps."
        )
    if failed > _MANY_BROKEN * made:
        notes.append(
            f"{failed:,.0f} of {made:,.0f} trajectories ended in a forward run that failed. The "
            "result leaves out the models that fail."
        )
    return scores | mixing, notes
