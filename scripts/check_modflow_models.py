"""Do the MODFLOW 6 simulations under some folders give MODFLOW's own heads through geoinv?

    python scripts/check_modflow_models.py FOLDER... [--seconds 30] [--forward flow]

The reference is a plain run of MODFLOW, whose heads and grid FloPy reads. geoinv reads some cells
by their coordinates: first untouched, and then with every input that can be unknown rewritten,
multiplied by 1 + 1e-10. With `--forward flow` the built-in solver gives those heads, and each
boundary package's flow at the end; its gradient by all those inputs is held to finite differences.
"""

import argparse
import re
import shutil
import subprocess
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd
import torch
from flopy.mf6.utils import MfGrdFile
from flopy.utils import CellBudgetFile, HeadFile

import geoinv
from geoinv.core.settings import keys_of
from geoinv.simulators.modflow.blocks import block_text, edited, lines_of
from geoinv.simulators.modflow.inputs import ModelInputs

TOLERANCE, CELLS = 1e-4, 12
CASE = "observations: heads.csv\nforward: modflow6\nprior: none\nexperiment: {modflow6: model}\n"
BUILT_IN = {"heads": 1e-3, "flows": 1e-3, "gradient": 1e-3}
UNITS = {
    "feet": 0.3048,
    "centimeters": 0.01,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "years": 365.25 * 86400,
}


def _text(folder: Path, name: str) -> str:
    return (folder / name.replace("\\", "/")).read_text(encoding="latin-1")


def _change(folder: Path, name: str, block: str, drop: list[str], add: str = "") -> None:
    text = edited(_text(folder, name), block, drop, add)
    (folder / name.replace("\\", "/")).write_text(text, encoding="latin-1")


def _unit(text: str, kind: str) -> float | None:
    found = re.search(rf"(?im)^\s*{kind}_units\s+(\w+)", text)
    return UNITS.get(found[1].lower()) if found else None


def _readings(folder: Path, name: str, dis: str, metres: float) -> list[dict[str, Any]]:
    """Wet cells, by turns at their elevation and in their layer. Without vertices, by node."""
    grb, rng = MfGrdFile(folder / f"{dis}.grb"), np.random.default_rng(0)
    with HeadFile(folder / f"{name}.reference", precision="double") as file:
        times = file.get_times()
        heads = {t: file.get_data(totim=t).ravel() for t in (times[len(times) // 2], times[-1])}
    bottom, grid = np.ravel(grb.bot), grb.modelgrid
    top = np.append(np.ravel(grb.top), bottom)[: len(bottom)]
    wet = np.flatnonzero(np.all([(h > bottom) & (abs(h) < 1e29) for h in heads.values()], axis=0))
    rows = []
    for k, cell in enumerate(rng.permutation(wet)[:CELLS].tolist()):
        place: dict[str, Any] = {"name": f"{name}_{cell + 1}", "model": name, "node": cell + 1}
        if "VERTICES" in grb._datadict or grb.grid_type == "DIS":
            x, y = (np.ravel(own) for own in (grid.xcellcenters, grid.ycellcenters))
            place |= {"x": x[cell % len(x)] * metres, "y": y[cell % len(x)] * metres, "node": 0}
            by_layer = k % 2 and grb.grid_type != "DISU"
            middle = (top[cell] + bottom[cell]) / 2 * metres
            place |= {"layer": cell // len(x) + 1} if by_layer else {"z": middle}
        rows += [place | {"time": t, "head": own[cell] * metres} for t, own in heads.items()]
    return rows


def _flows(folder: Path, name: str) -> list[dict[str, Any]]:
    """In the model's units. `gross` is the larger of what enters and what leaves."""
    rows = []
    with CellBudgetFile(folder / f"{name}.budget", precision="double") as file:
        for k, record in enumerate(file.recordarray):
            kind, last = record["text"].decode().strip(), record["totim"] == file.get_times()[-1]
            if (
                last
                and kind in ("CHD", "WEL", "RIV", "DRN", "GHB")
                and len(q := file.get_record(k)["q"])
            ):
                package, gross = (
                    record["paknam2"].decode().strip(),
                    max(q[q > 0].sum(), -q[q < 0].sum()),
                )
                rows.append(
                    {
                        "name": package,
                        "model": name,
                        "time": record["totim"],
                        "value": q.sum(),
                        "gross": gross,
                    }
                )
    return rows


def reference(folder: Path, seconds: float) -> pd.DataFrame | str:
    """MODFLOW's heads in metres and seconds, or why there are none. It changes the folder."""
    names = _text(folder, "mfsim.nam")
    flows = [row[1:3] for row in lines_of(names, "models") if row[0].lower() == "gwf6"]
    grids = {}
    for file, name in flows:
        packages = lines_of(_text(folder, file), "packages")
        grids[name] = next(row[1] for row in packages if row[0].lower().startswith("dis"))
        outputs = f"  HEAD FILEOUT {name}.reference\n  BUDGET FILEOUT {name}.budget\n"
        control = block_text("OPTIONS", outputs)
        (folder / f"{name}.control").write_text(
            control + block_text("PERIOD 1", "  SAVE HEAD ALL\n  SAVE BUDGET LAST\n")
        )
        _change(folder, file, "packages", ["oc6"], f"  OC6 {name}.control\n")
        _change(folder, file, "options", ["save_flows"], "  SAVE_FLOWS\n")
        _change(folder, grids[name], "options", ["nogrb", "grb6"])
    _change(folder, "mfsim.nam", "options", ["continue"])
    try:
        run = subprocess.run(["mf6"], cwd=folder, capture_output=True, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:
        return f"it takes over {seconds:g} s"
    if run.returncode or not flows:
        return "it does not converge" if b"onvergence fail" in run.stdout else "it fails"
    metres = next(filter(None, (_unit(_text(folder, dis), "length") for dis in grids.values())), 1)
    table = pd.DataFrame([r for n, dis in grids.items() for r in _readings(folder, n, dis, metres)])
    time = _unit(_text(folder, lines_of(names, "timing")[0][1]), "time") or 1
    table.attrs["units"] = list(grids), metres, time
    return table.assign(time=table["time"] * time) if len(table) else "no cell is wet"


def _observe_nodes(folder: Path, table: pd.DataFrame) -> None:
    """A model without coordinates is read through an OBS6 file, as its owner would read it."""
    for _, file, name, *_ in lines_of(_text(folder, "mfsim.nam"), "models"):
        if len(
            own := table[(table["model"] == name) & (table["node"] > 0)].drop_duplicates("node")
        ):
            lines = "".join(f"  {row.name} HEAD {row.node}\n" for row in own.itertuples())
            (folder / f"{name}.nodes").write_text(
                block_text(f"CONTINUOUS FILEOUT {name}.out", lines)
            )
            _change(folder, file, "packages", ["obs6"], f"  OBS6 {name}.nodes\n")


def every_unknown(simulation: geoinv.Modflow6Simulation) -> dict[str, geoinv.Unknown]:
    """Each input that the model has, and in each period if it can vary."""
    found = {}
    for name in get_args(keys_of(geoinv.Unknown)["input"][0]):
        for per in (None, "period"):
            with suppress(geoinv.InputError):
                ModelInputs(simulation, None, own := {name: geoinv.Unknown(name, 2, per=per)})
                found |= own
    return found


def largest_error(problem: geoinv.Problem, model: Any) -> float:
    parameters = {name: torch.tensor([1 + 1e-10], dtype=torch.float64) for name in model.nominal}
    result = model(problem.prior.sample(geoinv.member_keys(0, 1)), parameters)
    if result.failures:
        raise geoinv.RunError(result.failures[0])
    return float(np.abs(result.values[0].numpy() - problem.observations.value).max())


def _built_in(case: Path, table: pd.DataFrame, settings: dict[str, Any]) -> Callable[..., Any]:
    """From the logarithms of factors on the unknowns, if any, to the predictions of those rows."""
    rows = table.drop(columns=["node", "gross"], errors="ignore").assign(std=1.0)
    rows.rename(columns={"time": "time (s)"}).to_csv(case / "heads.csv", index=False)
    problem = geoinv.load_case(case, {"forward": "flow", **settings}).problem()
    model: Any = problem.forward

    def predicted(direction: torch.Tensor | None = None) -> torch.Tensor:
        shares = torch.linspace(0.5, 1.5, len(model.nominal), dtype=torch.float64)
        factors = (
            {}
            if direction is None
            else dict(zip(model.nominal, (shares[:, None] * direction).exp(), strict=True))
        )
        fields = problem.prior.sample(geoinv.member_keys(0, 1))
        result = model(fields, factors)
        if result.failures:
            raise geoinv.RunError(result.failures[0])
        return result.values[0]

    return predicted


def built_in_errors(case: Path, heads: pd.DataFrame) -> dict[str, float]:
    """Of heads in metres, and relative ones of flows and of a derivative."""
    names, metres, time = heads.attrs["units"]
    heads = heads.rename(columns={"head": "value"}).assign(quantity="head")
    errors = {"heads": np.abs(_built_in(case, heads, {})().numpy() - heads["value"]).max()}
    table = heads
    if len(
        flows := pd.DataFrame([row for name in names for row in _flows(case / "reference", name)])
    ):
        flows[["value", "gross"]] *= metres**3 / time
        flows = flows.assign(time=flows["time"] * time, quantity="flow")
        table, scale = pd.concat([heads, flows]), flows["gross"].clip(1e-12)
        errors["flows"] = (
            np.abs(_built_in(case, flows, {})().numpy() - flows["value"]) / scale
        ).max()
    # A factor on stages would lift heads above the cells, or drop them below the beds.
    unknowns = {
        name: {"input": name, "factor": 2, "per": None if name == "barrier" else own.per}
        for name, own in every_unknown(geoinv.Modflow6Simulation(case / "model")).items()
        if name != "stage"
    }
    predicted = _built_in(
        case, table, {"+experiment.unknowns": unknowns, "forward.tolerance": 1e-9}
    )
    gross = table["gross"].fillna(1) if "gross" in table else np.ones(len(table))
    weights = torch.tensor(
        np.random.default_rng(0).normal(size=len(table)) / np.array(gross).clip(1e-12)
    )
    # Just below the model's own values, since a specific yield of 1 cannot rise.
    leaf = torch.tensor([-1e-3], dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(predicted(leaf) @ weights, leaf)[0].item()
    step = (predicted(leaf.detach() + 1e-5) - predicted(leaf.detach() - 1e-5)) / 2e-5
    return errors | {
        "gradient": abs(slope - step @ weights).item()
        / max((step * weights).abs().sum().item(), 1e-2)
    }


def _built_in_outcome(case: Path, table: pd.DataFrame) -> tuple[str, str]:
    try:
        errors = built_in_errors(case, table)
    except (geoinv.InputError, geoinv.RunError) as error:
        return "refused", str(error)[:400]
    wrong = [name for name, error in errors.items() if not error <= BUILT_IN[name]]
    words = ", ".join(f"{name} {error:.1e}" for name, error in errors.items())
    return f"WRONG {wrong[0]}" if wrong else "right", words


def outcome(
    folder: Path, scratch: Path, seconds: float, forward: str = "modflow6"
) -> tuple[str, str]:
    for name in ("reference", "model"):
        shutil.copytree(folder, scratch / name)
    try:
        table = reference(scratch / "reference", seconds)
    except (OSError, StopIteration):
        table = "a file is missing"
    if isinstance(table, str):
        return "not run by MODFLOW", table
    _observe_nodes(scratch / "model", table)
    rows = table.drop(columns="node").assign(std=1.0).rename(columns={"time": "time (s)"})
    rows.to_csv(scratch / "heads.csv", index=False)
    (scratch / "case.yaml").write_text(CASE)
    if forward == "flow":
        return _built_in_outcome(scratch, table)
    try:
        problem = geoinv.load_case(scratch).problem()
        simulation = geoinv.Modflow6Simulation(scratch / "model").with_geology()
        unknowns = every_unknown(simulation)
        rewritten = geoinv.Modflow6(simulation, None, problem.observations, unknowns=unknowns)
        errors = [largest_error(problem, model) for model in (problem.forward, rewritten)]
    except (geoinv.InputError, geoinv.RunError) as error:
        return "refused", str(error)[:400]
    words = "untouched {:.1e} m, rewritten {:.1e} m".format(*errors)
    if errors[0] > TOLERANCE:
        return "WRONG", words
    return "right" if errors[1] <= TOLERANCE else "right, but not when rewritten", words


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, default=30, help="the longest run of MODFLOW")
    parser.add_argument("--forward", choices=["modflow6", "flow"], default="modflow6")
    options, counts = parser.parse_args(), Counter[str]()
    warnings.simplefilter("ignore")
    for file in sorted(file for folder in options.folders for file in folder.rglob("mfsim.nam")):
        with tempfile.TemporaryDirectory() as scratch:
            kind, words = outcome(file.parent, Path(scratch), options.seconds, options.forward)
        counts[kind] += 1
        print(f"{file.parent}: {kind}: {words}", flush=True)
    print(*(f"{count} {kind}" for kind, count in counts.most_common()), sep="\n")


if __name__ == "__main__":
    main()
