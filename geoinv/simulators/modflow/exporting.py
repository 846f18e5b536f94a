"""A built-in flow case as a MODFLOW 6 simulation."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.clock import checked_steps, step_rates
from geoinv.forward.groundwater.linear.form import LinearForm
from geoinv.forward.groundwater.system import MemberValues, TermRows
from geoinv.simulators.modflow.geometry import ascending
from geoinv.simulators.modflow.simulation import NAME_FILE


def _periods(aquifer: Aquifer, steps: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Runs of steps that grow by one factor under the same rates, each with those rates."""
    nodes, periods = np.append(0, steps.cumsum()), []
    rates = np.array([step_rates(nodes, well.schedule()) for well in aquifer.wells])
    rates, first = rates.reshape(-1, len(steps)).T, 0
    for k in range(1, len(steps) + 1):
        goes_on = k < len(steps) and np.allclose(rates[k], rates[first], rtol=1e-10, atol=0)
        if goes_on and k > first + 1:
            goes_on = np.isclose(steps[k] / steps[k - 1], steps[first + 1] / steps[first], 1e-10, 0)
        if not goes_on:
            periods.append((steps[first:k], rates[first]))
            first = k
    return periods


def _general_heads(form: LinearForm, conductivity: np.ndarray) -> list[np.ndarray]:
    """Return the cells, heads and conductances of all general heads, given Kz, Ky and Kx."""
    device = torch.device("cpu")
    values = MemberValues(torch.tensor(conductivity.reshape(1, 3, -1), device=device), None)
    by_term = []
    for index, rows in form.links:
        conductance, stage = TermRows(form.system, index, rows, 0.0, device).coefficients(values)[
            :2, :, 0
        ]
        by_term.append((form.system.terms[index].nodes[rows], stage.numpy(), conductance.numpy()))
    return [np.concatenate(column) for column in zip(*by_term, strict=True)]


def check_exportable(aquifer: Aquifer) -> None:
    aquifer.require_plain("The MODFLOW export", but=("uneven cells", "leakage", "general_head"))


def export_modflow6(
    folder: str | Path,
    aquifer: Aquifer,
    conductivity: Any,
    specific_storage: Any = 1e-5,
    *,
    steps: Any = None,
) -> None:
    """Write one model, in metres and seconds, that MODFLOW 6 solves as `FlowSolver` does.

    Args:
        conductivity: `(z, y, x)`, or `(3, z, y, x)` for Kz, Ky and Kx.
        steps: time step lengths; by default the model is steady.
    """
    import flopy

    check_exportable(aquifer)
    folder, grid, mf6 = Path(folder).expanduser(), aquifer.grid, flopy.mf6
    if (folder / NAME_FILE).exists():
        raise InputError(f"{folder} already holds a MODFLOW simulation. Choose another folder.")
    along_axes = conductivity if np.ndim(conductivity) == 4 else [conductivity] * 3
    kz, ky, kx, storage = (
        np.where(aquifer.active, grid.array("A property", values), 1.0)
        for values in (*along_axes, specific_storage)
    )
    if not all(
        (values > 0).all() and np.isfinite(values).all() for values in (kz, ky, kx, storage)
    ):
        raise InputError("Conductivity and specific storage must be positive in every active cell.")
    form = LinearForm(aquifer.system())
    settles = steps is None or aquifer.initial_head is None
    if settles:
        aquifer.check_has_steady_state()
    if steps is None:
        periods = [(np.ones(1), np.array(aquifer.steady_rates()))]
    else:
        # A steady period of no length finds the initial heads without shifting the clock.
        periods = [(np.zeros(1), np.zeros(len(aquifer.wells)))] * settles
        periods += _periods(aquifer, checked_steps(steps))

    def cell_ids(cells: np.ndarray) -> list[tuple[int, int, int]]:
        z, y, x = np.unravel_index(cells, grid.shape)
        return list(
            zip((grid.nz - 1 - z).tolist(), (grid.ny - 1 - y).tolist(), x.tolist(), strict=True)
        )

    simulation = mf6.MFSimulation(sim_name="geoinv", sim_ws=folder, verbosity_level=0)
    simulation.simulation_data.float_precision, simulation.simulation_data.float_characters = 15, 24
    simulation.simulation_data.set_sci_note_upper_thres(0)
    table = [(own.sum(), len(own), own[1] / own[0] if len(own) > 1 else 1.0) for own, _ in periods]
    mf6.ModflowTdis(simulation, time_units="seconds", nper=len(table), perioddata=table)
    mf6.ModflowIms(
        simulation,
        outer_dvclose=1e-7,
        inner_dvclose=1e-8,
        rcloserecord=1e-6,
        outer_maximum=100,
        inner_maximum=500,
        relaxation_factor=0.97,
    )
    model = mf6.ModflowGwf(simulation, modelname="flow", save_flows=True)
    mf6.ModflowGwfdis(
        model,
        length_units="meters",
        nlay=grid.nz,
        nrow=grid.ny,
        ncol=grid.nx,
        delr=np.array(grid.dx).tolist(),
        delc=np.flip(grid.dy).tolist(),
        top=grid.z0 + grid.nz * grid.dz,
        xorigin=grid.x0,
        yorigin=grid.y0,
        botm=[grid.z0 + k * grid.dz for k in reversed(range(grid.nz))],
        idomain=ascending(aquifer.active).astype(int),
    )
    mf6.ModflowGwfnpf(model, icelltype=0, k=ascending(kx), k22=ascending(ky), k33=ascending(kz))
    initial = aquifer.with_fixed_heads(form.level) if settles else aquifer.initial_head
    mf6.ModflowGwfic(model, strt=ascending(initial))
    if steps is not None:
        states = {"steady_state": {0: True}} if settles else {}
        mf6.ModflowGwfsto(
            model, iconvert=0, ss=ascending(storage), transient={int(settles): True}, **states
        )
    if len(fixed := np.flatnonzero(aquifer.active & ~aquifer.free)):
        heads = list(zip(cell_ids(fixed), aquifer.fixed_head.flat[fixed].tolist(), strict=True))
        mf6.ModflowGwfchd(model, stress_period_data={0: heads})
    if len(wetted := np.flatnonzero(aquifer.recharge)):
        fluxes = list(zip(cell_ids(wetted), aquifer.recharge.flat[wetted].tolist(), strict=True))
        mf6.ModflowGwfrch(model, stress_period_data={0: fluxes})
    if form.links:
        cells, stages, conductances = _general_heads(form, np.stack([kz, ky, kx]))
        rows = list(zip(cell_ids(cells), stages, conductances, strict=True))
        mf6.ModflowGwfghb(model, stress_period_data={0: rows})
    if aquifer.wells:
        wells = cell_ids(aquifer.well_cells)
        rates = {
            k: list(zip(wells, own.tolist(), strict=True)) for k, (_, own) in enumerate(periods)
        }
        mf6.ModflowGwfwel(model, stress_period_data=rates)
    mf6.ModflowGwfoc(
        model,
        head_filerecord="flow.hds",
        budget_filerecord="flow.cbc",
        saverecord=[("HEAD", "ALL"), ("BUDGET", "LAST")],
    )
    simulation.write_simulation(silent=True)
