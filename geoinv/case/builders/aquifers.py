"""The keys under `experiment.flow` as an `Aquifer`, with any grid files read."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from geoinv.case.schema.experiment import FlowKeys, Side, StressKeys
from geoinv.case.schema.sections import Section, build, entries, needed
from geoinv.core.exceptions import naming
from geoinv.core.grid import Grid
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.grid_mesh import Layers
from geoinv.forward.groundwater.packages.barrier import Barrier
from geoinv.forward.groundwater.packages.drain import Drain
from geoinv.forward.groundwater.packages.evapotranspiration import Evapotranspiration
from geoinv.forward.groundwater.packages.general_head import SIDES, GeneralHead, Leakage
from geoinv.forward.groundwater.packages.river import River
from geoinv.forward.groundwater.packages.well import Well
from geoinv.forward.groundwater.storage import WaterTable

Read = Callable[[Any], Any]
"""Lays the grid file that a text names on the grid, and returns anything else as it is."""

# The arguments of `Aquifer` that are one object, and those that are objects by name.
_SINGLE = {
    "leakage": Leakage,
    "water_table": WaterTable,
    "layers": Layers,
    "evapotranspiration": Evapotranspiration,
}
_NAMED = {"general_head": GeneralHead, "rivers": River, "drains": Drain, "barriers": Barrier}


def _side_heads(grid: Grid, sides: Mapping[Side, Any] | None) -> np.ndarray:
    """Return fixed heads `(z, y, x)` from a head, or the first and the last, along some sides."""
    heads = np.full(grid.shape, np.nan)
    for side, value in entries(sides).items():
        along = 1 if side in ("west", "east") else 2
        first, last = value if isinstance(value, tuple) else (value, value)
        line = np.linspace(first, last, grid.shape[along])
        if not grid.is_even:
            centres = grid.coordinates()["zyx"[along]]
            line = np.interp(centres, centres[[0, -1]], [first, last])
        heads[SIDES[side][0]] = line if along == 2 else line[:, None]
    return heads


def _with_files(make: Any, key: str, section: Section, read: Read) -> Any:
    """Return the object of a section, after reading each grid file that it names."""
    with naming(key):
        arrays = {name: read(value) for name, value in section if isinstance(value, str)}
    if make is Layers:
        bottoms = needed(key, section, "bottoms")
        with naming(key):
            arrays["bottoms"] = [read(bottom) for bottom in bottoms]
    return build(make, key, section, **arrays)


def build_aquifer(
    key: str, section: StressKeys, grid: Grid, active: np.ndarray | None, read: Read
) -> Aquifer:
    """Return the aquifer that the section at `key` states on a grid, with that mask if any."""
    wells = [
        build(Well, f"{key}.wells.{name}", well, name=str(name))
        for name, well in entries(section.wells).items()
    ]
    more: dict[str, Any] = {}
    if isinstance(section, FlowKeys):
        given = dict(section)
        for name, make in _SINGLE.items():
            if given[name] is not None:
                more[name] = _with_files(make, f"{key}.{name}", given[name], read)
        for name, make in _NAMED.items():
            more[name] = {
                label: _with_files(make, f"{key}.{name}.{label}", part, read)
                for label, part in entries(given[name]).items()
            }
        with naming(key):
            initial = section.initial_head
            more["initial_head"] = initial if initial == "steady" else read(initial)
        more["unconfined"] = section.unconfined
        more["schedules"] = entries(given["schedules"])
        more["recharge_uncertainty"] = given["recharge_uncertainty"]
    with naming(key):
        sides = section.fixed_head
        return Aquifer(
            grid,
            fixed_head=_side_heads(grid, sides) if isinstance(sides, dict | None) else read(sides),
            active=True if active is None else active,
            recharge=read(section.recharge),
            wells=wells,
            **more,
        )
