"""A confined MODFLOW 6 model with level layers as an aquifer for the built-in solver."""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.heads import Heads
from geoinv.forward.groundwater.packages.general_head import GeneralHead
from geoinv.forward.groundwater.packages.well import Well
from geoinv.simulators.modflow.geometry import Geometry, ascending
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.translation.boundaries import array_blocks
from geoinv.simulators.modflow.unknowns import CELL_INPUTS, Unknown

_HONOURED = ("dis", "npf", "ic", "sto", "chd", "wel", "rch", "ghb", "oc", "obs")
_HARMLESS_OPTIONS = (
    "save_",
    "print_",
    "export_",
    "boundnames",
    "auxiliary",
    "aux",
    "obs6",
    "k22overk",
    "k33overk",
    "storagecoefficient",
    "ss_confined_only",
    "readasarrays",
)


class Imported(NamedTuple):
    """`steps` are the time steps' lengths in seconds, or None if the model is steady."""

    aquifer: Aquifer
    steps: np.ndarray | None


def _refusal(what: str) -> InputError:
    return InputError(
        "A linear aquifer, which transport, particles and some methods need, cannot honour "
        f"{what}. For heads and flows alone, use forward=flow or forward=modflow6."
    )


def _geometry(simulation: Modflow6Simulation) -> Geometry:
    if not simulation.geometry:
        raise _refusal("DISV, DISU or several flow models")
    return simulation.geometry


def _check(simulation: Modflow6Simulation) -> None:
    geometry, flow, mesh = _geometry(simulation), simulation.flows[0], simulation.mesh
    if any(own.kind == "gwf6-gwf" for own, *_ in simulation.exchanges):
        raise _refusal("the exchange GWF-GWF")
    if others := sorted({package.kind for package in flow.packages} - set(_HONOURED)):
        raise _refusal(f"the package(s) {', '.join(others).upper()}")
    for package in (p for kind in _HONOURED[1:-2] for p in flow.all_of(kind)):
        for option in package.options:
            if option == "auxmultname" or not option.startswith(_HARMLESS_OPTIONS):
                raise _refusal(f"the option {option.upper()} of {package.kind.upper()}")
        for name in sorted(
            {"icelltype", "iconvert", "angle1", "angle2", "angle3"} & {*package.entries}
        ):
            if flow.array(package, name, whole=name[0] == "i")[mesh.active].any():
                raise _refusal(f"a non-zero {package.kind.upper()}'s {name.upper()}")
    if not geometry.is_flat or (mesh.idomain < 0).any():
        raise _refusal("DIS with uneven or sloping layers, or pass-through cells")
    if simulation.adapts_steps:
        raise _refusal("the package ATS")
    if any(simulation.steady[1:]):
        raise _refusal("a steady stress period after the first, in STO")


def _by_cell(simulation: Modflow6Simulation, kind: str, *columns: str) -> list[dict[int, float]]:
    """For each stress period, the product of some columns, summed over all packages of a kind."""
    periods: list[dict[int, float]] = [{} for _ in simulation.steps]
    shape = simulation.flows[0].shape
    flat = ascending(np.arange(math.prod(shape)).reshape(shape)).ravel()
    for table in simulation.tables(kind):
        listed = [own.cells for own in table.given.values()]
        if table.keyword:  # MODFLOW drops what an array gives to an inactive cell.
            with table.package.reading("A stress period"):
                listed = [cells for cells, _ in array_blocks(table)]
        cells_of = dict(zip(table.given.values(), listed, strict=True))
        for period, values in enumerate(periods):
            if rows := table.at(period):
                kept = rows.cells == cells_of[rows]
                products = np.prod([rows.values(name) for name in columns], axis=0)[kept]
                for cell, value in zip(flat[rows.cells[kept]].tolist(), products, strict=True):
                    values[cell] = values.get(cell, 0.0) + value
    return periods


def _constant(periods: list[Any], name: str) -> Any:
    if any(period != periods[0] for period in periods):
        raise _refusal(f"{name} that changes between stress periods")
    return periods[0]


def _recharge(simulation: Modflow6Simulation) -> np.ndarray:
    """`(y, x)`, in the model's units."""
    active = _geometry(simulation).active
    total = np.zeros(active.shape[1:])
    for cell, rate in _constant(_by_cell(simulation, "rch", "recharge"), "RCH").items():
        z, y, x = np.unravel_index(cell, active.shape)
        if active[z + 1 :, y, x].any():
            raise _refusal("RCH below the highest active cell")
        total[y, x] += rate
    return total


def _general_head(simulation: Modflow6Simulation, free: np.ndarray) -> GeneralHead | None:
    """Several in one cell act as one, with their weighted mean head."""
    conductance, weighted = np.zeros((2, *free.shape))
    for values, columns in ((conductance, ["conductance"]), (weighted, ["conductance", "stage"])):
        given = _constant(_by_cell(simulation, "ghb", *columns), "GHB")
        values.flat[list(given)] = list(given.values())
    if not conductance[free].any():
        return None
    metres, heads = simulation.metres, weighted / np.where(conductance, conductance, 1)
    return GeneralHead(heads * metres, conductance * metres**2 / simulation.seconds)


def _wells(simulation: Modflow6Simulation, free: np.ndarray) -> list[Well]:
    grid, periods, wells = (
        _geometry(simulation).sized_grid,
        _by_cell(simulation, "wel", "pumping"),
        [],
    )
    starts = np.cumsum([0.0, *(steps.sum() for steps in simulation.steps[:-1])])
    factor, centres = simulation.metres**3 / simulation.seconds, grid.coordinates()
    if simulation.steady[0] and len(periods) > 1 and any(periods[0].values()):
        raise _refusal("WEL in a steady period that comes before transient ones")
    # MODFLOW ignores a well in a fixed-head cell.
    for cell in sorted({cell for period in periods for cell in period if free.flat[cell]}):
        rates = {
            float(t): factor * period.get(cell, 0.0)
            for t, period in zip(starts, periods, strict=True)
        }
        z, y, x = (
            float(centres[a][k])
            for a, k in zip("zyx", np.unravel_index(cell, grid.shape), strict=True)
        )
        wells.append(Well(x, y, list(rates.items()), z))
    return wells


def import_modflow6(simulation: Modflow6Simulation) -> Imported:
    """A confined MODFLOW 6 simulation, as the arguments of the built-in solver.

    Its boundaries, wells and time steps in metres and seconds, for `Heads` or `FlowSolver`.

    The aquifer's grid has the model's own widths of columns and rows, and is not rotated.
    Whatever the built-in solver cannot honour is refused by name.
    """
    _check(simulation)
    flow, active = simulation.flows[0], _geometry(simulation).active
    metres, fixed = simulation.metres, np.full(flow.shape, np.nan)
    for cell, head in _constant(_by_cell(simulation, "chd", "stage"), "CHD").items():
        fixed.flat[cell] = head * metres
    free = active & np.isnan(fixed)
    aquifer = Aquifer(
        _geometry(simulation).sized_grid,
        fixed_head=fixed,
        active=active,
        recharge=_recharge(simulation) * metres / simulation.seconds,
        wells=_wells(simulation, free),
        general_head=_general_head(simulation, free),
        initial_head="steady"
        if simulation.steady[0]
        else ascending(flow.array(flow.one_of("ic"), "strt").reshape(flow.shape)) * metres,
    )
    steps = np.concatenate(simulation.steps)
    return Imported(aquifer, None if all(simulation.steady) else steps[steps > 0])


def in_imported(simulation: Modflow6Simulation, observations: Observations) -> Observations:
    """From the places of the geology's grid to the same places in the imported aquifer's."""
    moved, on_map = (
        copy.copy(observations),
        simulation.placement.on_map(observations.x, observations.y),
    )
    moved.x, moved.y = _geometry(simulation).in_sized_grid(*on_map)
    return moved


class _MappedHeads(Heads):
    """Its fields are not on the aquifer's cells, so its derivatives are autograd's."""


def check_known_stresses(unknowns: Mapping[str, Unknown]) -> None:
    """An imported aquifer has the model's own boundaries and rates."""
    if stresses := [name for name, own in unknowns.items() if own.input not in CELL_INPUTS]:
        raise _refusal(f"the unknown {stresses[0]} in transport or a breakthrough")


def heads_class(simulation: Modflow6Simulation, unknowns: Mapping[str, Unknown]) -> type[Heads]:
    fields = any(own.length for own in unknowns.values())
    return Heads if simulation.placement.is_whole and not fields else _MappedHeads


def is_linear(
    simulation: Modflow6Simulation, unknowns: Mapping[str, Unknown], data: Observations
) -> bool:
    """Whether `Heads` can take the simulation, its unknowns and those observations."""
    at_points = np.isfinite(data.x) & (np.isnan(data.screen_top) | np.isfinite(data.z))
    if not (at_points.all() and set(data.quantity) <= {"head", "drawdown"}):
        return False
    try:
        check_known_stresses(unknowns)
        import_modflow6(simulation)
    except InputError:
        return False
    return True
