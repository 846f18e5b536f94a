"""What four pumping tests tell of a channel aquifer, beside one of them.

    python scripts/benchmark_tomography.py [SEED ...]

Nine wells are read in each test. The score is the facies Brier score between the wells, as a share
of the prior's. Each truth takes about two minutes.
"""

import sys
import warnings

import numpy as np

import geoinv

SPOTS = (82.5, 162.5, 242.5)
PUMPED = {
    "first": (162.5, 82.5),
    "second": (82.5, 162.5),
    "third": (242.5, 162.5),
    "fourth": (162.5, 242.5),
}
WELL_FIELD = np.s_[..., 12:52, 12:52]


def brier_ratio(seed: int, tests: list[str]) -> tuple[float, float]:
    """And the misfit."""
    points = {f"P{k}{m}": [x, y] for k, x in enumerate(SPOTS) for m, y in enumerate(SPOTS)}
    wells = {
        test: {"x": PUMPED[test][0], "y": PUMPED[test][1], "rate": {test: -0.01}} for test in tests
    }
    case = geoinv.load_case(
        "pumping_test",
        {
            "experiment.grid": {"nx": 64, "ny": 64},
            "+experiment.flow.wells": {"W": None} | wells,
            "experiment.capture_zone": None,
            "experiment.time_steps": None,
            "+experiment.monitoring.points": dict.fromkeys("ABCDEWFGHI") | points,
            "experiment.monitoring": {"interval": 400, "count": 18},
            "experiment.synthetic": {"seed": seed, "facies_at_wells": None},
        },
    )
    posterior = geoinv.invert(case.problem(), geoinv.RML(members=32))
    after, before, truth = (
        posterior.dataset[f"{prefix}field"].to_numpy()[WELL_FIELD]
        for prefix in ("", "prior_", "true_")
    )
    return geoinv.brier(after, truth) / geoinv.brier(before, truth), posterior.scores["misfit"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", geoinv.GeoinvWarning)
    print("| Truth | One test | Misfit | Four tests | Misfit |\n" + "| --- " * 5 + "|")
    for seed in map(int, sys.argv[1:] or (1, 2, 3)):
        figures = [*brier_ratio(seed, ["first"]), *brier_ratio(seed, list(PUMPED))]
        print(f"| {seed} | {' | '.join(f'{each:.2f}' for each in figures)} |", flush=True)
