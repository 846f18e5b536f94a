"""One run of an unconfined aquifer with a river, 128 × 128 cells and 72 steps."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import flopy
import numpy as np
import torch
from timing import race

import geoinv
from geoinv.analysis.geology import windows
from hot_paths.table import Row

JOB, SIDE, STEPS, MEMBERS, DAY = "A water table with a river", 128, 72, 16, 86400.0
ROCKS = geoinv.FaciesProperties({0: geoinv.Rock(1e-4), 1: geoinv.Rock(2e-3)})
WELL = 64, 88


def write_model(folder: Path, field: np.ndarray) -> None:
    """A year of pumping beside a winding river, with seasons of recharge, under NEWTON.

    MODFLOW closes at 1e-5 m, as the built-in solver does, and saves only the observed heads.
    """
    mf6, columns = flopy.mf6, np.arange(SIDE)
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, time_units="seconds", nper=12, perioddata=[(30 * DAY, 6, 1)] * 12)
    mf6.ModflowIms(
        simulation,
        outer_dvclose=1e-5,
        inner_dvclose=1e-5,
        rcloserecord=0.1,
        outer_maximum=100,
        inner_maximum=500,
        linear_acceleration="bicgstab",
        relaxation_factor=0.97,
    )
    flow = mf6.ModflowGwf(simulation, modelname="flow", newtonoptions="newton")
    bottom = np.tile(3 - 3 * columns / SIDE, (1, SIDE, 1))
    mf6.ModflowGwfdis(flow, nrow=SIDE, ncol=SIDE, delr=20, delc=20, top=30, botm=bottom)
    mf6.ModflowGwfic(flow, strt=20)
    mf6.ModflowGwfnpf(flow, icelltype=1, k=np.where(field[:, ::-1], 2e-3, 1e-4))
    mf6.ModflowGwfsto(flow, iconvert=1, ss=1e-5, sy=0.15, transient={0: True})
    rows, stages = (52 + 14 * np.sin(columns / 12)).astype(int), 20.5 - columns / SIDE
    river = [((0, r, c), s, 2e-3, s - 1) for r, c, s in zip(rows, columns, stages, strict=True)]
    mf6.ModflowGwfriv(flow, stress_period_data=river, pname="river")
    mf6.ModflowGwfwel(flow, stress_period_data=[((0, *WELL), -0.012), ((0, 30, 30), -0.008)])
    mf6.ModflowGwfrcha(flow, recharge={k: 6e-9 * (1 + np.cos(k * np.pi / 6)) for k in range(12)})
    mf6.ModflowUtlobs(flow, digits=10, continuous={"well.csv": [("well", "head", (0, *WELL))]})
    simulation.write_simulation(silent=True)


def _modflow(folder: Path) -> np.ndarray:
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    return np.loadtxt(folder / "well.csv", delimiter=",", skiprows=1)[:, 1]


def measure(device: torch.device) -> list[Row]:
    fields = torch.tensor(
        windows(geoinv.training_image(shape=(1, 600, 600)), (1, SIDE, SIDE), MEMBERS)
    )
    names, times = (
        np.repeat(["well", "river"], STEPS),
        np.tile(5 * DAY * np.arange(1, STEPS + 1), 2),
    )
    data = geoinv.Observations(
        0 * times, 1, name=names, time=times, quantity=np.repeat(["head", "flow"], STEPS)
    )
    with tempfile.TemporaryDirectory() as name:
        write_model(folder := Path(name), fields[0].numpy())
        model = partial(geoinv.ImportedFlow, geoinv.Modflow6Simulation(folder), ROCKS, data)
        kernel, plain = model(device="cpu"), model(device=device, backend="torch")
        few = MEMBERS if device.type == "cuda" else 2
        rivals: dict[str, tuple[Callable[[], np.ndarray], int]] = {
            "geoinv": (lambda: kernel(fields).values[0, :STEPS].numpy(), MEMBERS),
            "geoinv, one member alone": (lambda: kernel(fields[:1]).values[0, :STEPS].numpy(), 1),
            "PyTorch": (lambda: plain(fields[:few]).values[0, :STEPS].cpu().numpy(), few),
        }
        if shutil.which("mf6"):
            rivals["MODFLOW 6"] = partial(_modflow, folder), 1
        else:
            print("Left out: mf6 is not on the PATH.", file=sys.stderr)
        costs = race({name: work for name, (work, _) in rivals.items()}, 3, device)
    heads = costs["geoinv"].result
    return [
        Row(
            JOB,
            name,
            seconds / rivals[name][1],
            np.nan if name == "MODFLOW 6" else megabytes,
            result=f"a drawdown of {20 - heads.min():.1f} m"
            if name == "geoinv"
            else f"within {np.abs(result - heads).max():.0e} m",
        )
        for name, (seconds, megabytes, result) in costs.items()
    ]
