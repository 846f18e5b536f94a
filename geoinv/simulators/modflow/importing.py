"""A linear MODFLOW 6 model as an `Aquifer`, which transport and particles need.

The simulation is translated just as for `forward=flow`. If the linear solver can take the result,
its fixed heads, recharge, general heads and wells are stated again as an aquifer's.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.grid_mesh import plan_areas
from geoinv.forward.groundwater.linear.form import LinearForm, NotLinearError
from geoinv.forward.groundwater.packages.general_head import GeneralHead
from geoinv.forward.groundwater.packages.well import Well
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.translation.translation import Translation
from geoinv.simulators.modflow.unknowns import CELL_INPUTS, Unknown


class Imported(NamedTuple):
    """An aquifer, and the lengths of its time steps in seconds, or None if it is steady."""

    aquifer: Aquifer
    steps: np.ndarray | None


def _recharge(form: LinearForm) -> np.ndarray:
    """Return the recharge `(y, x)` in m/s, and refuse any that is not on top of the aquifer."""
    inflow = form.background[: form.grid.size].reshape(form.grid.shape)
    is_highest = form.active[::-1].cumsum(0)[::-1] == 1
    if inflow[~is_highest].any():
        raise NotLinearError("RCH below the highest active cell")
    return inflow.sum(0) / plan_areas(form.grid)


def _general_head(form: LinearForm) -> GeneralHead | None:
    """Return the general heads. Several in one cell act as one, with their weighted mean head."""
    conductance, weighted = np.zeros((2, *form.grid.shape))
    for index, rows in form.links:
        term = form.system.terms[index]
        cells = form.places(term.nodes[rows])
        of_rows = (term.columns["conductance"] * term.columns["multiplier"])[rows]
        np.add.at(conductance.reshape(-1), cells, of_rows)
        np.add.at(weighted.reshape(-1), cells, of_rows * term.columns["stage"][rows])
    if not conductance.any():
        return None
    return GeneralHead(weighted / np.where(conductance, conductance, 1), conductance)


def _wells(form: LinearForm) -> list[Well]:
    """Return a well at the centre of each cell that is pumped."""
    centres, wells = form.grid.coordinates(), []
    for source in form.sources:
        if source.schedule:
            z, y, x = np.unravel_index(source.places[0], form.grid.shape)
            rate = source.schedule.by_test[""].tolist()
            wells.append(
                Well(float(centres["x"][x]), float(centres["y"][y]), rate, float(centres["z"][z]))
            )
    return wells


def aquifer_of(form: LinearForm) -> Aquifer:
    """Return the linear form of a translated simulation as an aquifer."""
    if len(form.areas):
        raise NotLinearError("the package MAW")
    initial = form.level_grid.shaped(form.system.start[: form.grid.size])
    return Aquifer(
        form.grid,
        fixed_head=form.fixed_head,
        active=form.active,
        recharge=_recharge(form),
        wells=_wells(form),
        general_head=_general_head(form),
        initial_head="steady" if form.settles_first else initial,
    )


def transient_steps(simulation: Modflow6Simulation) -> np.ndarray | None:
    """Return the lengths in s of a simulation's steps that have any, or None if it is steady."""
    steps = np.concatenate(simulation.steps)
    return None if all(simulation.steady) else steps[steps > 0]


def import_modflow6(simulation: Modflow6Simulation) -> Imported:
    """A confined MODFLOW 6 simulation, as the arguments of the built-in solver.

    It returns its boundaries, wells and time steps in metres and seconds, for `Heads` or
    `FlowSolver`. The aquifer's grid has the model's own widths of columns and rows, and is not
    rotated. Whatever a linear aquifer cannot honour is refused by name.
    """
    translation = Translation(simulation)
    kinds = {
        file.kind.upper()
        for file, index in translation.packages.items()
        if any(not LinearForm.has_law_of(term) for term in translation.system.packages[index].terms)
    }
    if kinds:
        raise NotLinearError(f"the package(s) {', '.join(sorted(kinds))}")
    return Imported(aquifer_of(LinearForm(translation.system)), transient_steps(simulation))


def check_known_stresses(unknowns: Mapping[str, Unknown]) -> None:
    """Refuse unknowns of the boundaries, since an imported aquifer keeps the model's own."""
    if stresses := [name for name, unknown in unknowns.items() if unknown.input not in CELL_INPUTS]:
        raise NotLinearError(f"the unknown {stresses[0]} in transport or a breakthrough")
