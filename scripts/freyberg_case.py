"""Write the case of the manual's MODFLOW tutorial, with readings from a made-up truth.

    python scripts/freyberg_case.py MODEL FOLDER

MODEL is pyEMU's three-layer Freyberg simulation. The truth is a draw from the case's prior that no
member shares.
"""

import argparse
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import geoinv
from geoinv.roles.problem import run_model
from geoinv.run.trial import prior_members
from geoinv.simulators.modflow.outputs import named_outputs

DAY, YEAR = 86400, 367
HEAD_ERROR, GAUGE_ERROR = 0.05, 100 / DAY
PAGE = Path(__file__).resolve().parents[1] / "docs" / "freyberg.md"


def tables(model: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The model's own wells and its gauge in the first year; those wells and the stream after."""
    simulation = geoinv.Modflow6Simulation(model)
    mesh, wells = simulation.mesh, []
    for name, (output, *_) in named_outputs(simulation).items():
        if output.quantity == "head":
            cell = simulation.flows[0].cell(list(output.words[1:]))
            x, y = mesh.centres[mesh.plan[cell]]
            wells.append(
                {"name": name, "x": x, "y": y, "layer": mesh.layer[cell], "quantity": "head"}
            )
    days = np.concatenate(simulation.steps).cumsum()[1:] / DAY

    def series(flows: list[str], times: np.ndarray) -> pd.DataFrame:
        places = [*wells, *({"name": name, "quantity": "flow"} for name in flows)]
        rows = pd.DataFrame([place | {"time (d)": time} for place in places for time in times])
        return rows.astype({"layer": "Int64"})

    return series(["gage_1"], days[days <= YEAR]), series(
        ["headwater", "tailwater"], days[days > YEAR]
    )


def write_case(folder: Path, model: Path, seed: int) -> None:
    shutil.copytree(model, folder / "model", dirs_exist_ok=True)
    (folder / "case.yaml").write_text(re.findall(r"(?s)```yaml\n(.*?)```", PAGE.read_text())[0])
    observed, later = tables(model)
    std = np.where(observed["quantity"] == "head", HEAD_ERROR, GAUGE_ERROR)
    observed.assign(value=0.0, std=std).to_csv(folder / "observations.csv", index=False)
    later.to_csv(folder / "forecasts.csv", index=False)
    problem = geoinv.load_case(folder).problem()
    truth = prior_members(problem, 1, 1000 + seed)
    readings, forecast = (
        run_model(own, *truth).values[0].numpy()
        for own in (problem.forward, problem.forecasts["forecast"])
    )
    readings = readings + std * np.random.default_rng(seed).standard_normal(len(std))
    observed.assign(value=readings, std=std).to_csv(folder / "observations.csv", index=False)
    later.assign(truth=forecast).to_csv(folder / "truth.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    if options.folder.exists():
        parser.error(f"{options.folder} exists. Choose a new folder.")
    if not shutil.which("mf6"):
        parser.error("MODFLOW 6 (mf6) is not on the PATH.")
    write_case(options.folder, options.model, seed=1)
    print(f"Next: geoinv check case={options.folder}")


if __name__ == "__main__":
    main()
