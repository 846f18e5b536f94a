"""Each method's scores and calibration over ten synthetic truths, at its default budget.

    python scripts/benchmark_calibration.py OUTPUT [METHOD ...]

The case is the pumping test with its boundaries drawn in, to 96 × 64 cells. It takes over an hour.
Finished inversions in OUTPUT are kept, and unfinished ones resumed.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from cases import experiment

import geoinv
from geoinv.analysis.scores import quantiles
from geoinv.case.builders.forecasts import build_forecasts
from geoinv.cli.main import main as run_command

TRUTHS = range(101, 111)
METHODS = ("rml", "esmda", "dream", "popex", "smc")
SMALLER = [f"experiment.grid.{key}" for key in ("nx=96", "ny=64", "x0=120", "y0=160")]
UNMONITORED = np.s_[:, 0, 7::10, 8::16]


def inversion(folder: Path, method: str, truth: int) -> geoinv.Posterior:
    start = ["invert", f"method={method}", f"experiment.synthetic.seed={truth}", f"output={folder}"]
    if not (folder / "summary.json").exists():
        status = run_command(["resume", str(folder)] if folder.exists() else start + SMALLER)
        if status:
            sys.exit(status)
    return geoinv.read_posterior(folder)


def unfitted_forecasts(fields: np.ndarray, zones: np.ndarray) -> dict[str, np.ndarray]:
    """Steady heads under the capture zone's pumping; the zone's area and its extent in x and y."""
    case = experiment(SMALLER)
    forecasts = build_forecasts(case, "auto", built_in=True)
    solver = geoinv.FlowSolver(forecasts["capture_zone"].aquifer)
    heads = solver.steady(case.properties(torch.tensor(fields)).conductivity).numpy()
    sizes = [zones.sum((1, 2, 3)), zones.any((1, 2)).sum(1), zones.any((1, 3)).sum(1)]
    return {"heads": heads[UNMONITORED].reshape(len(fields), -1), "zone": np.stack(sizes, axis=1)}


def figures(posterior: geoinv.Posterior) -> dict[str, float]:
    data, scores = posterior.dataset, posterior.scores
    weights = data["weight"].to_numpy()
    together = [
        np.concatenate([data[f"true_{name}"].to_numpy()[None], data[name]])
        for name in ("field", "capture_zone")
    ]
    covered = {}
    for name, values in unfitted_forecasts(*together).items():
        low, high = quantiles(values[1:], [0.05, 0.95], weights).numpy()
        covered[f"{name} in band"] = np.mean((low <= values[0]) & (values[0] <= high))
    sure = np.tensordot(weights, data["field"], 1) >= 0.9
    return {
        "runs": posterior.summary["forward_runs"],
        "crps": scores["crps"],
        "misfit": scores["misfit"],
        "facies": scores["facies_brier"] / scores["prior_facies_brier"],
        "zone": scores["capture_zone_brier"] / scores["prior_capture_zone_brier"],
        **covered,
        "sure cells": sure.sum(),
        "right cells": data["true_field"].to_numpy()[sure].sum(),
    }


def main(output: str, *methods: str) -> None:
    for method in methods or METHODS:
        rows = {t: figures(inversion(Path(output, f"{method}-{t}"), method, t)) for t in TRUTHS}
        table = pd.DataFrame(rows).T
        table.loc["mean"], table.loc["standard error"] = table.mean(), table.sem()
        table["sure and channel"] = (table.pop("right cells") / table["sure cells"])[:-1]
        print(method, table.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
