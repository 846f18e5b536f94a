"""Finding the sites of an observation table in an `Aquifer`."""

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.clock import Moments
from geoinv.forward.groundwater.observe.sites import (
    ObservedRows,
    Probes,
    TermFlow,
    distinct,
    package_flow,
)
from geoinv.forward.groundwater.system import System
from geoinv.forward.interpolation import interpolation


def _tests(aquifer: Aquifer, data: Observations) -> np.ndarray:
    """Return each row's pumping test. If the wells name none, all tests are the same one."""
    named = list(dict.fromkeys(data.test))
    if not aquifer.tests:
        if len(named) > 1 and len(aquifer.wells) > 1:
            raise InputError(
                f"The observations are of the tests {', '.join(named)}, but every well would pump "
                f"in all of them. Give the wells' rates by test, as rate: {{{named[-1]}: -0.01}}."
            )
        return np.full(len(data), "")
    for test in named:
        if test not in aquifer.tests:
            cause = f"is of the test {test}, in which no well has a rate" if test else "has no test"
            raise InputError(
                f"{data.labels()[data.test.index(test)]} {cause}. "
                f"Give it one of {', '.join(aquifer.tests)}."
            )
    return np.array(data.test)


def check_times(system: System, times: np.ndarray, labels: list[str]) -> None:
    """Refuse a mixture of steady and timed readings, and times that the steps do not reach."""
    timeless = np.isnan(times)
    if timeless.any() and not timeless.all():
        raise InputError(
            f"{labels[timeless.argmax()]} has no time, but others have. "
            "Give every time, or none for steady flow."
        )
    if (early := times < 0).any():
        raise InputError(
            f"{labels[early.argmax()]} is at {times[early.argmax()]:g} s, before the start of the "
            "simulation at 0."
        )
    steps = system.clock.steps
    if steps is not None and (late := times > steps.sum() * (1 + 1e-9)).any():
        raise InputError(
            f"{labels[late.argmax()]} is at {times[late.argmax()]:g} s, after the last time step, "
            f"which ends at {steps.sum():g} s. Lengthen the time steps or, in a linear aquifer, "
            "set them to null for exact integration."
        )


def _levels_read(aquifer: Aquifer, system: System, data: Observations) -> np.ndarray:
    """Return the node of the borehole or other package that each head is read in, or else -1.

    A row with the package's name is read in it. So is any other that lies inside a borehole.
    """
    nodes, names = np.full(len(data), -1), np.array(data.name)
    is_head = np.not_equal(data.quantity, "flow")
    for package, node in zip(system.packages, system.first_unknowns, strict=False):
        if package.name and len(package.areas) == 1:
            nodes[is_head & (names == package.name)] = node
    unnamed, mesh = is_head & (nodes < 0), aquifer.mesh
    z = data.elevations(aquifer.grid) if mesh.has_level_layers else data.z
    for index, well in enumerate(aquifer.wells):
        if not well.radius:
            continue
        cells = aquifer.screens[index][0]
        inside = unnamed & (np.hypot(data.x - well.x, data.y - well.y) <= well.radius)
        inside &= ~((z < mesh.bottoms(cells[0])) | (z > mesh.tops(cells[-1])))
        layers = aquifer.grid.nz - cells // mesh.columns
        inside &= ~((data.layer < layers.min()) | (data.layer > layers.max()))
        if (twice := inside & (nodes >= 0)).any():
            raise InputError(
                f"{data.labels()[twice.argmax()]} lies in two wells. Give it the name of one, or "
                "its elevation."
            )
        nodes[inside] = system.first_unknowns[aquifer.first_well + index]
    return nodes


def _named_flow(system: System, name: str, label: str) -> list[TermFlow]:
    """Return the flow of the packages with that name, whatever its case."""
    names = [package.name for package in system.packages]
    named = [k for k, other in enumerate(names) if other and other.lower() == name.strip().lower()]
    if not named:
        raise InputError(
            f"{label} is a flow, so its name must be that of a boundary: "
            f"{', '.join(filter(None, dict.fromkeys(names)))}."
        )
    return [flow for package in named for flow in package_flow(system, package)]


def _probes_in_cells(
    aquifer: Aquifer, system: System, data: Observations, rows: np.ndarray
) -> Probes:
    """Return the probes of those rows, which are heads in the aquifer's cells.

    Level confined layers are slices of one body, so a point is interpolated between them too. With
    uneven layers or a water table, and along a screen, each layer is read on its own.
    """
    grid, mesh, labels = aquifer.grid, aquifer.mesh, data.labels()
    in_layer = np.ones(len(rows), bool)
    z = np.full(len(data), np.nan)
    if mesh.has_level_layers and not mesh.has_water_table:
        z = data.elevations(grid)
        inner_edges, slack = grid.edges()[0][1:-1, None], 1e-6 * grid.dz
        crossed = (data.screen_bottom + slack < inner_edges) & (
            inner_edges < data.screen_top - slack
        )
        in_layer = (crossed.any(0) & np.isnan(data.z) & np.isnan(data.layer))[rows]

    owners = rows[~in_layer].tolist()
    elevations = z[owners].tolist()
    screens = [(np.nan, np.nan)] * len(owners)
    middles = grid.coordinates()["z"]
    for row in rows[in_layer].tolist():
        screen = data.screen_bottom[row], data.screen_top[row]
        place = data.x[row], data.y[row], labels[row]
        cells = mesh.cells_at(*place, data.z[row], data.layer[row], screen)
        for cell in cells.tolist():
            owners.append(row)
            elevations.append(middles[cell // mesh.columns])
            low, high = np.clip(screen, mesh.bottoms(cell), mesh.tops(cell))
            screens.append((low, high) if len(cells) > 1 else (np.nan, np.nan))

    named = [labels[row] for row in owners]
    positions = grid.positions(data.x[owners], data.y[owners], elevations, named)
    pumped = np.concatenate([rows[:0], *(cells for cells, _ in aquifer.screens)])
    barred = mesh.faces.ends[system.barred_faces].tolist() if system.barriers else []
    cells, weights = interpolation(
        grid, aquifer.active, pumped, positions, named, set(map(frozenset, barred))
    )
    width = 4 if in_layer.all() else 8
    diagonal = np.full(len(owners), mesh.has_water_table)
    return Probes(
        np.array(owners), cells[:, :width], weights[:, :width], np.array(screens), diagonal
    )


def observed_in_aquifer(aquifer: Aquifer, system: System, data: Observations) -> ObservedRows:
    """Return the heads, drawdowns and flows of a table, as they are read in an aquifer's system."""
    if others := sorted(set(data.quantity) - {"head", "drawdown", "flow"}):
        raise InputError(
            f"The built-in solver gives heads and flows, not {others[0]}. Use MODFLOW 6."
        )
    data.require_readings()
    labels, tests = data.labels(), _tests(aquifer, data)
    check_times(system, data.time, labels)
    is_flow = np.equal(data.quantity, "flow")
    nodes = _levels_read(aquifer, system, data)
    in_cells = ~is_flow & (nodes < 0)
    places = data.z, data.layer, data.screen_bottom, data.screen_top, data.y, data.x
    first_rows, site = distinct(
        np.where(is_flow, data.name, ""), nodes, *(np.where(in_cells, v, 0) for v in places)
    )

    in_levels = first_rows[nodes[first_rows] >= 0]
    parts = [Probes.at_nodes(in_levels, nodes[in_levels])]
    if in_cells.any():
        parts.append(_probes_in_cells(aquifer, system, data, first_rows[in_cells[first_rows]]))
    probes = Probes.joined(parts)
    return ObservedRows(
        labels=np.array(labels, object),
        site=site,
        test=tests,
        time=data.time,
        is_drawdown=np.equal(data.quantity, "drawdown"),
        reference=Moments.of(system.clock.start, tests),
        value=data.value,
        probes=probes._replace(rows=site[probes.rows]),
        flows={
            int(site[row]): _named_flow(system, data.name[row], labels[row])
            for row in first_rows[is_flow[first_rows]]
        },
    )
