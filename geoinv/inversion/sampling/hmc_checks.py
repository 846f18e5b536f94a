"""Judge whether the chains of Hamiltonian Monte Carlo can be trusted, in scores and in words.

Split R-hat compares the variance between halves of chains with that within them, and is near 1 if
all sample the same distribution. The effective sample size is the number of independent draws that
the correlated ones are worth. A trajectory *diverges* if its integration loses all accuracy.
"""

import math
from collections.abc import Sequence

from torch import Tensor

from geoinv.analysis.chains import CONVERGED_RHAT, TOO_SHORT, convergence

_FEW_EFFECTIVE_DRAWS = 100  # A smaller effective sample size earns a warning.
_TOLERATED_BROKEN_SHARE = 0.02  # Of trajectories that diverge, and of those that fail.

# What the report says of each score.
CHAIN_SCORES = {
    "rhat": "Largest split R-hat of the unknowns and the fit; converged chains are below 1.2",
    "effective_sample_size": "Smallest effective sample size of the same quantities",
}


def judge_chains(
    traces: Sequence[Tensor], made: float, accepted: float, diverged: float, failed: float
) -> tuple[dict[str, float], list[str]]:
    """Return the chains' scores by name, and warnings for the report.

    Args:
        traces: the quantities to monitor, each `(chain, draw, quantity)`.
        made, accepted, diverged, failed: counts of trajectories after the warm-up. The last is of
            those that ended in a failed forward run.
    """
    scores = {"acceptance": accepted / made, "divergences": diverged} if made else {}
    convergence_scores = convergence(traces)
    if not convergence_scores:
        return scores, [TOO_SHORT]
    rhat = convergence_scores["rhat"]
    effective_draws = convergence_scores["effective_sample_size"]
    warnings = []
    if not rhat <= CONVERGED_RHAT:  # Also true for NaN.
        warnings.append(
            f"The chains have not converged: split R-hat is {rhat:.1f}, and should be at most "
            f"{CONVERGED_RHAT}. Read the result as a few alternative fits, or raise runs."
        )
    elif effective_draws < _FEW_EFFECTIVE_DRAWS:
        stored_draws = math.prod(traces[0].shape[:2])
        warnings.append(
            f"For the quantity that mixes slowest, the {stored_draws:,} stored draws are worth "
            f"only {effective_draws:.0f} independent ones, so its mean and spread are rough. "
            "Raise runs, or draws."
        )
    if diverged > _TOLERATED_BROKEN_SHARE * made:
        warnings.append(
            f"{diverged:,.0f} of {made:,.0f} trajectories diverged, so the chains may miss narrow "
            "parts of the posterior. Raise acceptance, which shortens the steps."
        )
    if failed > _TOLERATED_BROKEN_SHARE * made:
        warnings.append(
            f"{failed:,.0f} of {made:,.0f} trajectories ended in a forward run that failed. The "
            "result leaves out the models that fail."
        )
    return scores | convergence_scores, warnings
