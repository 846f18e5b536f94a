"""Run the geothermal experiments, and print the table of docs/geothermal.md.

    python scripts/reproduce_geothermal.py OUTPUT [ROW[:SEED] ...]

A seed changes both the search and the synthetic truth. Finished runs are kept.
"""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

import xarray as xr

from geoinv.cli.main import main as run_command

ROWS = {
    "layers_dycors": ["experiment=geothermal_layers", "method=dycors"],
    "layers_ego": [
        "experiment=geothermal_layers",
        "method=ego",
        "method.batch=4",
        "method.runs=120",
    ],
    "layers_lm": ["experiment=geothermal_layers", "method=lm"],
    "rocks_dycors": ["experiment=geothermal_rocks"],
    "rocks_cost": ["experiment=geothermal_rocks", "method.residuals=false"],
    "rocks_lm": ["experiment=geothermal_rocks", "method=lm"],
    "geology": ["experiment=geothermal_geology"],
    "geology_apart": ["experiment=geothermal_geology", "experiment.geologies.truth=apart"],
}


def main(output: str, *rows: str) -> None:
    print("run | seed | runs | failed | cost | truth's | runs to 3 × that | true geology | seconds")
    for name, _, seed in (row.partition(":") for row in rows or ROWS):
        folder, seed = Path(output, f"{name}_{seed or 1}"), seed or "1"
        if not (folder / "summary.json").exists():
            own = [f"seed={seed}", f"experiment.synthetic.seed={seed}", f"output={folder}"]
            with redirect_stdout(sys.stderr):
                if run_command(["calibrate", *ROWS[name], *own, "overwrite=true"]):
                    sys.exit(f"{name} failed.")
        summary, runs = (
            json.loads((folder / "summary.json").read_bytes()),
            xr.load_dataset(folder / "evaluations.nc"),
        )
        scores, found = summary["scores"], ""
        near = (runs["cost"] < 3 * scores["truth_cost"]).to_numpy()
        if "geologies" in runs and "true_parameters" in runs:
            found = summary["best"]["geology"] == float(runs["true_parameters"][-1])
        costs = (f"{scores[key]:.0f}" for key in ("cost", "truth_cost"))
        counts = summary["forward_runs"], summary["failed_runs"]
        needed, seconds = near.argmax() + 1 if near.any() else "never", round(summary["seconds"])
        print(name, seed, *counts, *costs, needed, found, seconds, sep=" | ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
