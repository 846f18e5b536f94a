"""Run PESTPP-IES and geoinv on one control file, with the prior from its bounds.

    python scripts/benchmark_pest.py FILE.pst PESTPP-IES OUTPUT

Both run the model serially. PESTPP-IES keeps its defaults, but gets no ensemble, covariance or
localiser from a file. A result of its own that OUTPUT already holds is read, and not made again.
"""

import argparse
import re
import resource
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import geoinv
from geoinv.cli.main import main
from geoinv.simulators.pest.control import read_control
from geoinv.simulators.running.simulator import Simulator

DROPPED = re.compile(
    r"(\+\+)?\s*(ies_(par_en|parameter_ens|localizer|autoadaloc|num_reals|num_threads)|"
    r"parcov|noptmax)",
    re.I,
)


def plain_control(text: str, members: int, iterations: int) -> str:
    lines = [line for line in text.splitlines() if line.strip() and not DROPPED.match(line.strip())]
    at = next(k for k, line in enumerate(lines) if line.lower().startswith("* control data"))
    if "keyword" in lines[at].lower():
        lines[at + 1 : at + 1] = [f"noptmax {iterations}", f"ies_num_reals {members}"]
    else:
        lines[at + 7] = " ".join([str(iterations), *lines[at + 7].split()[1:]])
        lines.append(f"++ies_num_reals({members})")
    return "\n".join([*lines, ""])


def run_pestpp(options: argparse.Namespace) -> tuple[Any, pd.DataFrame]:
    """Its runs and mean sum of squares by iteration, and its last ensemble's outputs."""
    folder, stem = options.output / "pestpp", options.control.stem
    last = folder / f"{stem}.{options.iterations}.obs.csv"
    if not last.exists():
        shutil.copytree(options.control.parent, folder)
        text = plain_control(options.control.read_text(), options.members, options.iterations)
        (folder / options.control.name).write_text(text)
        command = [options.program.absolute(), options.control.name]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    history = pd.read_csv(folder / f"{stem}.phi.actual.csv")[["total_runs", "mean"]]
    return history.to_numpy(), pd.read_csv(last, index_col=0).rename(columns=str.lower)


def run_geoinv(options: argparse.Namespace, seed: int, iterations: int) -> tuple[Any, ...]:
    """The same, and the processor time of a run: the model's, the simulator's and all of ours."""
    changes = {"members": options.members, "iterations": iterations, "localisation": "none"}
    overrides = [f"method.{key}={value}" for key, value in changes.items()]
    case = geoinv.load_case(
        options.output / "case", [*overrides, "forward.executor.workers=1", *options.set]
    )
    problem, spent, call = case.problem(), [], Simulator.__call__

    def timed(*arguments: Any) -> Any:
        began = time.process_time()
        result = call(*arguments)
        spent.append(time.process_time() - began)
        return result

    def clocks() -> np.ndarray:
        return np.array(
            [sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.process_time()]
        )

    method, began = case.method(), clocks()
    with patch.object(Simulator, "__call__", timed):
        result = geoinv.invert(problem, method, seed=seed, output=options.output / f"seed_{seed}")
    model, whole = clocks() - began
    history = [(row["forward_runs"], row["sum_of_squares"]) for row in result.summary["history"]]
    data = result.dataset
    outputs = pd.DataFrame(data["forecast"].to_numpy(), columns=data["forecast_name"].to_numpy())
    return history, outputs, np.array([model, sum(spent), whole]) / history[-1][0]


def describe(
    title: str, history: Any, outputs: pd.DataFrame, listed: pd.Series, rival: pd.DataFrame
) -> None:
    low, high = outputs.quantile(0.05), outputs.quantile(0.95)
    widths = (rival.quantile(0.95) - rival.quantile(0.05))[outputs.columns]
    ratios, values = ((high - low) / widths)[widths > 0], listed[outputs.columns]
    print(f"{title}: " + ", ".join(f"{mean:.0f} after {runs:.0f} runs" for runs, mean in history))
    print(
        f"  90% bands of {len(ratios)} forecasts, over PESTPP-IES's: median {ratios.median():.2f}, "
        f"least {ratios.min():.2f}, and {(ratios >= 1).mean():.0%} no narrower. They hold "
        f"{((low <= values) & (values <= high))[widths > 0].mean():.0%} of the file's values."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("control", "program", "output"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--members", type=int, default=50)
    parser.add_argument("--iterations", type=int, default=3, help="of PESTPP-IES")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of geoinv")
    parser.add_argument("--set", nargs="+", default=[], help="further keys, as KEY=VALUE")
    options = parser.parse_args()
    rows = read_control(options.control).observations
    listed = pd.Series({row.text("name"): row.number("value") for row in rows})
    theirs, rival = run_pestpp(options)
    case = options.output / "case"
    if not case.exists() and main(["init", str(case), f"pst={options.control}"]):
        raise SystemExit(2)
    names = pd.read_csv(case / "forecasts.csv", dtype=str, keep_default_na=False)["name"]
    describe("PESTPP-IES", theirs, rival[names], listed, rival)
    iterations = max(1, int(2 / 3 * theirs[-1, 0] / options.members) - 1)
    for seed in options.seeds:
        history, outputs, (model, simulator, whole) = run_geoinv(options, seed, iterations)
        describe(f"geoinv, seed {seed}", history, outputs, listed, rival)
        print(
            f"  A run takes the model {1e3 * model:.0f} ms. Files and the ledger add "
            f"{simulator / model:.1%}; with the method and the report, {whole / model:.1%}."
        )
