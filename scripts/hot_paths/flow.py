"""One run of the pumping test, 128 × 128 cells and 72 steps, and its derivatives."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import flopy
import numpy as np
import torch
from cases import experiment
from scipy import sparse
from scipy.sparse.linalg import splu
from timing import race

import geoinv
from geoinv.analysis.geology import windows
from geoinv.forward.groundwater.linear.krylov import Response
from geoinv.forward.groundwater.linear.network import Network
from geoinv.linalg.dissection import dissect
from hot_paths.table import Row, Work

ROUNDS, MEMBERS = 7, 64
ORDERINGS = {"SciPy `splu`": "COLAMD", "SciPy `splu`, symmetric ordering": "MMD_AT_PLUS_A"}


def _scipy(field: np.ndarray, ordering: str) -> Callable[[], np.ndarray]:
    """The factor and the solves alone, giving the heads in the well."""
    resistance = 1 / np.where(field, 1e-2, 1e-4).ravel()
    mass = (np.where(field, 5e-5, 5e-4) * 250 / 100)[1:-1, 1:-1].ravel()
    line, identity = sparse.diags([-1.0, 1.0], [0, 1], (127, 128)), sparse.eye(128)
    faces = sparse.vstack([sparse.kron(identity, line), sparse.kron(line, identity)]).tocsr()
    full = (faces.T @ sparse.diags(20 / (abs(faces) @ resistance)) @ faces).tocsr()
    inner = np.arange(128 * 128).reshape(128, 128)[1:-1, 1:-1].ravel()
    matrix, well = (full[inner][:, inner] + sparse.diags(mass)).tocsc(), 62 * 126 + 87

    def run() -> np.ndarray:
        factor, heads, history = splu(matrix, permc_spec=ordering), np.zeros(len(mass)), []
        for _ in range(72):
            right = mass * heads
            right[well] -= 0.08
            heads = factor.solve(right)
            history.append(heads[well])
        return np.array(history)

    return run


def modflow(case: Any, field: np.ndarray, folder: Path, cells: Any) -> Callable[[], np.ndarray]:
    """The whole program, with a closure of 1e-5 m, giving heads `(step, cell)`."""
    conductivity, storage, _ = (each[0] for each in case.properties(torch.tensor(field[None])))
    geoinv.export_modflow6(folder, case.aquifer, conductivity, storage, steps=case.steps)
    simulation = flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0)
    solver = simulation.get_package("ims")
    solver.outer_dvclose, solver.inner_dvclose, solver.rcloserecord = 1e-5, 1e-5, 0.1
    solver.write()

    def run() -> np.ndarray:
        subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
        layers = np.memmap(folder / "flow.hds", [("", "V52"), ("head", "f8", field.shape[1:])], "r")
        z, y, x = np.unravel_index(cells, field.shape)
        return layers.reshape(-1, len(field))["head"][:, -1 - z, -1 - y, x]

    return run


def _work(case: Any, run: Callable[[], Any]) -> Work:
    """The factor is written once, and read twice for each Lanczos vector."""
    with mock.patch.object(Response, "add", autospec=True, side_effect=Response.add) as add:
        run()
    vectors = add.call_count / len({id(call.args[0]) for call in add.call_args_list})
    tree = dissect(case.aquifer.free, Network(case.aquifer, torch.device("cpu")).face_cells, 2)
    pivots, sizes = np.diff(tree.pivot_start), np.diff(tree.front_start)
    entries = tree.factor_sizes.sum()
    operations = (sizes**3 - (sizes - pivots) ** 3).sum() / 3 + 4 * vectors * entries
    traffic = 4 * entries * (1 + 2 * vectors)
    return Work(float32=operations, traffic=traffic)


def _derivatives(heads: geoinv.Heads, windows: np.ndarray) -> list[Row]:
    """By every cell's value, in fields with no cell at the very end of the facies' range."""
    fields = 0.02 + 0.96 * torch.tensor(windows).double()
    direction = 1e-2 * geoinv.normal(geoinv.member_keys(0, 1), fields[0].numel())

    def gradient() -> torch.Tensor:
        leaf = fields.clone().requires_grad_()
        return torch.autograd.grad(heads(leaf).values.sum(), leaf)[0]

    def jacobian() -> torch.Tensor:
        found = heads.jacobian(fields)
        return found.mixing @ (direction @ found.rows[0].double())[0]

    names = "Heads alone", "With a gradient", "With the whole Jacobian"
    costs = race(
        dict(zip(names, (partial(heads, fields), gradient, jacobian), strict=True)), ROUNDS
    )
    total = (costs[names[1]].result[0].flatten() * direction).sum()
    miss = abs(float(costs[names[2]].result.sum() / total) - 1)
    notes = "", "", f"its sum is within {miss:.0e} of the gradient"
    return [
        Row("Flow's derivatives", name, seconds / len(fields), megabytes, result=note)
        for (name, (seconds, megabytes, _)), note in zip(costs.items(), notes, strict=True)
    ]


def _campaigns(case: Any, fields: np.ndarray) -> list[Row]:
    """In CPU time. Each test pumps another well, and is read in all the wells at its own times."""
    uneven = geoinv.Grid(27, 27, dx=1.5, dy=1.5, dz=10).padded(14, 1.45)
    spots = np.array([[5, 5], [21, 7], [13, 14], [6, 20], [22, 22], [14, 4], [3, 12], [17, 19]])
    sites = {
        "128 × 128": (case.grid, case.aquifer.fixed_head, 220 + 8 * spots, -0.08),
        "55 × 55, uneven": (uneven, np.nan, 1.5 * spots + 0.75, -0.004),
    }

    def model(grid: geoinv.Grid, fixed: Any, places: np.ndarray, rate: float, count: int) -> Any:
        wells = [geoinv.Well(*places[k], {f"t{k}": rate}) for k in range(count)]
        test, place, step = np.indices((count, len(places), 25)).reshape(3, -1)
        data = geoinv.Observations(
            0 * step,
            1,
            x=places[place, 0],
            y=places[place, 1],
            test=[f"t{k}" for k in test],
            time=30 * (240 - test) ** (step / 24),
        )
        aquifer = geoinv.Aquifer(grid, fixed_head=fixed, wells=wells)
        heads = geoinv.Heads(aquifer, case.properties, data, device="cpu")
        return partial(heads, fields[..., : grid.ny, : grid.nx])

    def cpu_seconds(run: Callable[[], Any]) -> float:
        began = time.process_time()
        run()
        return (time.process_time() - began) / len(fields)

    rows = []
    for name, site in sites.items():
        runs = [model(*site, count) for count in (1, 4)]
        rounds = [[cpu_seconds(run) for run in runs] for _ in range(ROUNDS + 1)]
        one, four = np.median(rounds[1:], axis=0)
        job = f"Pumping tests, {name}"
        rows += [Row(job, "One test", one), Row(job, "Four tests", four, result="target ≤ 2.5×")]
    return rows


def measure(device: torch.device) -> list[Row]:
    case, fields = experiment(), windows(geoinv.training_image(), (1, 128, 128), MEMBERS)
    places = case.monitoring()
    parts, in_well = (case.aquifer, case.properties, places), np.array(places.name) == "W"
    counts = {"CPU kernel": MEMBERS, "PyTorch": MEMBERS if device.type == "cuda" else 8}
    options = {"CPU kernel": {"device": "cpu"}, "PyTorch": {"device": device, "backend": "torch"}}
    rivals: dict[str, Any] = {
        name: partial(geoinv.Heads(*parts, steps=case.steps, **own), fields[: counts[name]])
        for name, own in options.items()
    }
    work = {name: _work(case, rivals[name]) for name in counts}
    rivals |= {name: _scipy(fields[0, 0], ordering) for name, ordering in ORDERINGS.items()}
    with tempfile.TemporaryDirectory() as folder:
        if shutil.which("mf6"):
            rivals["MODFLOW 6"] = modflow(case, fields[0], Path(folder), case.aquifer.well_cells[0])
        else:
            print("Left out: mf6 is not on the PATH.", file=sys.stderr)
        costs = race(rivals, ROUNDS, device)
    rows, exact = [], costs["SciPy `splu`"].result
    for name, (seconds, megabytes, result) in costs.items():
        heads = result.values[0].cpu().numpy()[in_well] if name in counts else result
        rows.append(
            Row(
                "Flow",
                name,
                seconds / counts.get(name, 1),
                np.nan if name == "MODFLOW 6" else megabytes,
                work.get(name),
                f"within {np.abs(heads - exact).max():.0e} m" * (name not in ORDERINGS),
            )
        )
    rows += _derivatives(geoinv.Heads(*parts, steps=case.steps, device="cpu"), fields)
    return rows + _campaigns(case, fields)
