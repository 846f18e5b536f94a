"""Write an `Aquifer` of the built-in flow solver as a MODFLOW 6 simulation, through FloPy.

The result is one confined DIS model in metres and seconds. The aquifer's arrays `(z, y, x)` ascend
along every axis, whereas MODFLOW counts layers from the top and rows from the north. The function
`ascending` reverses those two axes, and so converts in either direction.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.clock import checked_steps, step_rates
from geoinv.forward.groundwater.linear.form import LinearForm
from geoinv.forward.groundwater.system import MemberValues, TermRows
from geoinv.simulators.modflow.geometry import ascending
from geoinv.simulators.modflow.parsed import NAME_FILE


class _StressPeriod(NamedTuple):
    """A stress period's step lengths `(step,)` in s, and its wells' rates `(well,)` in m³/s."""

    steps: np.ndarray
    well_rates: np.ndarray


def _transient_periods(aquifer: Aquifer, steps: np.ndarray) -> list[_StressPeriod]:
    """Group time steps into stress periods.

    Within a period, MODFLOW needs constant rates, and steps that grow by a constant factor.
    """
    step_ends = np.append(0, steps.cumsum())
    rates_by_well = np.array([step_rates(step_ends, well.schedule()) for well in aquifer.wells])
    rates = rates_by_well.reshape(-1, len(steps)).T

    def continues_period(start: int, step: int) -> bool:
        if not np.allclose(rates[step], rates[start], rtol=1e-10, atol=0):
            return False
        if step == start + 1:  # The second step sets the period's factor.
            return True
        growth = steps[step] / steps[step - 1]
        return bool(np.isclose(growth, steps[start + 1] / steps[start], rtol=1e-10, atol=0))

    periods = []
    start = 0
    for step in range(1, len(steps) + 1):
        if step == len(steps) or not continues_period(start, step):
            periods.append(_StressPeriod(steps[start:step], rates[start]))
            start = step
    return periods


def _stress_periods(aquifer: Aquifer, steps: Any, starts_steady: bool) -> list[_StressPeriod]:
    """Return all stress periods: a single steady one if `steps` is None."""
    if steps is None:
        return [_StressPeriod(np.ones(1), np.array(aquifer.steady_rates()))]
    periods = []
    if starts_steady:
        # A steady period of no length finds the initial heads without shifting the clock.
        periods.append(_StressPeriod(np.zeros(1), np.zeros(len(aquifer.wells))))
    return periods + _transient_periods(aquifer, checked_steps(steps))


def _checked_properties(
    aquifer: Aquifer, conductivity: Any, specific_storage: Any
) -> list[np.ndarray]:
    """Return Kz, Ky, Kx and the specific storage, each `(z, y, x)` with 1 in inactive cells."""
    along_axes = conductivity if np.ndim(conductivity) == 4 else [conductivity] * 3
    kz, ky, kx, storage = (
        np.where(aquifer.active, aquifer.grid.array("A property", values), 1.0)
        for values in (*along_axes, specific_storage)
    )
    properties = [kz, ky, kx, storage]
    if not all((values > 0).all() and np.isfinite(values).all() for values in properties):
        raise InputError("Conductivity and specific storage must be positive in every active cell.")
    return properties


def _general_heads(form: LinearForm, conductivity: np.ndarray) -> list[np.ndarray]:
    """Return the cells, heads and conductances of all general heads, each `(boundary,)`.

    Args:
        conductivity: Kz, Ky and Kx, `(3, z, y, x)`, on which a conductance may depend.
    """
    device = torch.device("cpu")
    member = MemberValues(torch.tensor(conductivity.reshape(1, 3, -1), device=device), None)
    by_term = []
    for term_index, rows in form.links:
        coefficients = TermRows(form.system, term_index, rows, 0.0, device).coefficients(member)
        conductance, stage = coefficients[:2, :, 0]
        cells = form.system.terms[term_index].nodes[rows]
        by_term.append((cells, stage.numpy(), conductance.numpy()))
    return [np.concatenate(column) for column in zip(*by_term, strict=True)]


def _cell_ids(grid: Grid, cells: np.ndarray) -> list[tuple[int, int, int]]:
    """Return FloPy's layer, row and column, from 0, for flat indices into the grid."""
    z, y, x = np.unravel_index(cells, grid.shape)
    layers = grid.nz - 1 - z
    rows = grid.ny - 1 - y
    return list(zip(layers.tolist(), rows.tolist(), x.tolist(), strict=True))


def _new_simulation(mf6: Any, folder: Path, periods: list[_StressPeriod]) -> Any:
    """Return a simulation with its timing and its solver. `mf6` is the module `flopy.mf6`."""
    simulation = mf6.MFSimulation(sim_name="geoinv", sim_ws=folder, verbosity_level=0)
    # By default, FloPy writes too few digits for the two solvers to agree closely.
    simulation.simulation_data.float_precision = 15
    simulation.simulation_data.float_characters = 24
    simulation.simulation_data.set_sci_note_upper_thres(0)
    period_data = []
    for steps, _ in periods:
        multiplier = steps[1] / steps[0] if len(steps) > 1 else 1.0
        period_data.append((steps.sum(), len(steps), multiplier))
    mf6.ModflowTdis(simulation, time_units="seconds", nper=len(periods), perioddata=period_data)
    mf6.ModflowIms(
        simulation,
        outer_dvclose=1e-7,
        inner_dvclose=1e-8,
        rcloserecord=1e-6,
        outer_maximum=100,
        inner_maximum=500,
        relaxation_factor=0.97,
    )
    return simulation


def _add_grid(mf6: Any, model: Any, aquifer: Aquifer) -> None:
    """Add the DIS package to a FloPy model."""
    grid = aquifer.grid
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
        botm=[grid.z0 + level * grid.dz for level in reversed(range(grid.nz))],
        idomain=ascending(aquifer.active).astype(int),
    )


def _add_boundaries(
    mf6: Any, model: Any, aquifer: Aquifer, form: LinearForm, conductivity: np.ndarray
) -> None:
    """Add the fixed heads (CHD), recharge (RCH) and general heads (GHB) that the aquifer has."""
    grid = aquifer.grid
    fixed_cells = np.flatnonzero(aquifer.active & ~aquifer.free)
    if len(fixed_cells):
        heads = aquifer.fixed_head.flat[fixed_cells].tolist()
        chd_rows = list(zip(_cell_ids(grid, fixed_cells), heads, strict=True))
        mf6.ModflowGwfchd(model, stress_period_data={0: chd_rows})
    recharged_cells = np.flatnonzero(aquifer.recharge)
    if len(recharged_cells):
        fluxes = aquifer.recharge.flat[recharged_cells].tolist()
        rch_rows = list(zip(_cell_ids(grid, recharged_cells), fluxes, strict=True))
        mf6.ModflowGwfrch(model, stress_period_data={0: rch_rows})
    if form.links:
        cells, stages, conductances = _general_heads(form, conductivity)
        ghb_rows = list(zip(_cell_ids(grid, cells), stages, conductances, strict=True))
        mf6.ModflowGwfghb(model, stress_period_data={0: ghb_rows})


def _add_wells(mf6: Any, model: Any, aquifer: Aquifer, periods: list[_StressPeriod]) -> None:
    """Add the WEL package, with every well's rate in every stress period."""
    cell_ids = _cell_ids(aquifer.grid, aquifer.well_cells)
    wel_rows = {
        index: list(zip(cell_ids, period.well_rates.tolist(), strict=True))
        for index, period in enumerate(periods)
    }
    mf6.ModflowGwfwel(model, stress_period_data=wel_rows)


def check_exportable(aquifer: Aquifer) -> None:
    """Raise `InputError` if the aquifer has a feature that the export cannot write."""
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
        folder: where to write. It must not hold a simulation already.
        conductivity: in m/s, `(z, y, x)`, or `(3, z, y, x)` for Kz, Ky and Kx.
        specific_storage: in 1/m, one number or `(z, y, x)`.
        steps: time step lengths in s; by default the model is steady.
    """
    import flopy

    mf6 = flopy.mf6
    check_exportable(aquifer)
    folder = Path(folder).expanduser()
    if (folder / NAME_FILE).exists():
        raise InputError(f"{folder} already holds a MODFLOW simulation. Choose another folder.")
    kz, ky, kx, storage = _checked_properties(aquifer, conductivity, specific_storage)
    form = LinearForm(aquifer.system())
    starts_steady = steps is None or aquifer.initial_head is None
    if starts_steady:
        aquifer.check_has_steady_state()
    periods = _stress_periods(aquifer, steps, starts_steady)

    simulation = _new_simulation(mf6, folder, periods)
    model = mf6.ModflowGwf(simulation, modelname="flow", save_flows=True)
    _add_grid(mf6, model, aquifer)
    mf6.ModflowGwfnpf(model, icelltype=0, k=ascending(kx), k22=ascending(ky), k33=ascending(kz))
    # For a steady start, the initial heads are only the solver's first guess.
    initial_heads = aquifer.with_fixed_heads(form.level) if starts_steady else aquifer.initial_head
    mf6.ModflowGwfic(model, strt=ascending(initial_heads))
    if steps is not None:
        if starts_steady:
            states = {"transient": {1: True}, "steady_state": {0: True}}
        else:
            states = {"transient": {0: True}}
        mf6.ModflowGwfsto(model, iconvert=0, ss=ascending(storage), **states)
    _add_boundaries(mf6, model, aquifer, form, np.stack([kz, ky, kx]))
    if aquifer.wells:
        _add_wells(mf6, model, aquifer, periods)
    mf6.ModflowGwfoc(
        model,
        head_filerecord="flow.hds",
        budget_filerecord="flow.cbc",
        saverecord=[("HEAD", "ALL"), ("BUDGET", "LAST")],
    )
    simulation.write_simulation(silent=True)
