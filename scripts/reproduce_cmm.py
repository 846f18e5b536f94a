"""The CMM paper's case on Strebelle's image, its study of δ2, and the cases beyond it.

    python scripts/reproduce_cmm.py

Also times one hybrid iteration against a pure simulation of as many members.
"""

import statistics
import time
import warnings

from cases import reference_data, shipped_problem

import geoinv
from geoinv.roles.problem import Evaluator

SCORES = ("jaccard", "jaccard_inner", "clusters", "intrinsic_connectivity", "proportion")


def row(name: str, scores: dict[str, float], prefix: str = "") -> None:
    print(name, *(f"{scores[prefix + key]:.3g}" for key in SCORES), sep=" | ", flush=True)


def cost_ratio(problem: geoinv.Problem) -> float:
    method, evaluator, ratios = geoinv.CMMDS(), Evaluator(problem), []
    state = method.start(evaluator, 0)[0]
    for _ in range(3):
        began = time.perf_counter()
        problem.prior.sample(state["keys"])
        simulated = time.perf_counter()
        method.step(evaluator, state)
        ratios.append((time.perf_counter() - simulated) / (simulated - began))
    return statistics.median(ratios)


def main() -> None:
    warnings.simplefilter("ignore", geoinv.GeoinvWarning)
    case = ["experiment=head_map", f"training_image={reference_data()}/images/strebelle.sgems"]
    problem = shipped_problem(case)
    for iteration, figures in enumerate(geoinv.invert(problem, geoinv.CMM(6)).summary["history"]):
        print(f"pure CMM {iteration}:", {name: round(v, 3) for name, v in figures.items()})
    print("run", *SCORES, sep=" | ")
    scores = geoinv.invert(problem, geoinv.CMMDS()).scores
    row("pure simulation", scores, "prior_")
    row("hybrid", scores)
    changes = [{"secondary_threshold": each} for each in (0.1, 0.2, 0.5)]
    for change in (*changes, {"iterations": 3}, {"boundary": True}):
        row(str(change), geoinv.invert(problem, geoinv.CMMDS(**change)).scores)
    for wells in (1000, 30):
        sparse = shipped_problem([*case, f"experiment.monitoring.points={wells}"])
        row(f"{wells} wells", geoinv.invert(sparse, geoinv.CMMDS()).scores)
    print(f"One hybrid iteration takes {cost_ratio(problem):.2f} times a pure simulation.")


if __name__ == "__main__":
    main()
