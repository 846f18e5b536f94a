"""Run the scenarios of the iSS paper, and print the table of docs/iss.md.

    python scripts/reproduce_iss.py OUTPUT [ROW ...]

Each run is its own process, so that its peak memory is known. Finished runs are kept.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import geoinv

PAPER = [
    f"method.{setting}"
    for setting in (
        "neighbours=24",
        "data_neighbours=null",
        "nugget=0.01",
        "memory=0",
        "smoothing=0",
        "patterns=null",
        "radius=null",
        "inflation=0",
    )
]
NO_AUDIT = "experiment.breakthrough=null"
ROWS = {
    "s1": ["experiment=channel_aquifer"],
    **{f"s{k}": [f"experiment=channel_aquifer_s{k}", NO_AUDIT] for k in range(2, 7)},
    "enkf": ["method=enkf", NO_AUDIT],
    "paper": ["method=iss", NO_AUDIT, *PAPER],
    "paper_s6": ["experiment=channel_aquifer_s6", NO_AUDIT, *PAPER],
}
SCORES = (
    "prior_rmse",
    "rmse",
    "field_spread",
    "prior_head_forecast_spread",
    "head_forecast_spread",
    "head_forecast_rmse",
    "head_forecast_coverage",
)


def main(output: str, *names: str) -> None:
    print("run", *SCORES, "seconds", "GB", sep=" | ")
    for name in names or ROWS:
        folder = Path(output, name)
        if not (cost := folder / "cost.json").exists():
            command = ["-m", "geoinv", "invert", *ROWS[name], f"output={folder}", "overwrite=true"]
            began = time.perf_counter()
            child = subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(child.pid, 0)
            if status:
                sys.exit(f"{name} failed.")
            cost.write_text(json.dumps([time.perf_counter() - began, usage.ru_maxrss / 2**20]))
        scores = geoinv.read_posterior(folder).scores
        figures = [*(scores[key] for key in SCORES), *json.loads(cost.read_text())]
        print(name, *(f"{value:.3g}" for value in figures), sep=" | ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
