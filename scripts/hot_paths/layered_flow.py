"""The pumping test on 100 × 100 × 20 cells of channels, with 72 steps."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from benchmark_scale import LAYERED
from cases import experiment
from timing import cost, race

import geoinv
from geoinv.analysis.geology import windows
from hot_paths.flow import modflow
from hot_paths.table import Row

JOB, ROUNDS, MEMBERS = "Flow, 100 × 100 × 20", 3, 8


def measure(device: torch.device) -> list[Row]:
    """Heads are read in the well's cell and nine others. MODFLOW runs once, on the first field."""
    case = experiment(LAYERED.split())
    grid, well = case.grid, case.aquifer.well_cells[0]
    fields = windows(geoinv.training_image(shape=(24, 300, 300), width=8), grid.shape, 8 * MEMBERS)
    fields = fields[fields.reshape(len(fields), -1)[:, well] == 1][:MEMBERS]
    cells = np.append(well, np.random.default_rng(0).integers(grid.size, size=9))
    indices = np.unravel_index(np.tile(cells, len(case.steps)), grid.shape)
    z, y, x = ((k + 0.5) * size for k, size in zip(indices, grid.spacing, strict=True))
    places = geoinv.Observations(0 * x, 1, x=x, y=y, z=z, time=case.steps.cumsum().repeat(10))
    model = partial(geoinv.Heads, case.aquifer, case.properties, places, steps=case.steps)
    counts = {"CPU kernel": len(fields), "PyTorch": len(fields) if device.type == "cuda" else 1}
    models = model(device="cpu"), model(device=device, backend="torch")
    rivals = {
        name: lambda own=own, count=count: own(fields[:count]).values[0].cpu().numpy()
        for own, (name, count) in zip(models, counts.items(), strict=True)
    }
    exact = model(device="cpu", tolerance=1e-8)(fields[:1]).values[0].numpy()
    rivals["CPU kernel"]()  # Compiling is no part of the memory.
    costs = race(rivals, ROUNDS, device)
    if shutil.which("mf6"):
        with tempfile.TemporaryDirectory() as folder:
            costs["MODFLOW 6"] = cost(modflow(case, fields[0], Path(folder), cells))
    else:
        print("Left out: mf6 is not on the PATH.", file=sys.stderr)
    return [
        Row(
            JOB,
            name,
            seconds / counts.get(name, 1),
            megabytes,
            result=f"within {np.abs(heads.ravel() - exact).max():.0e} m",
        )
        for name, (seconds, megabytes, heads) in costs.items()
    ]
