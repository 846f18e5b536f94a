"""The boundaries under `experiment.flow` as the stresses of a `System`."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geoinv.case.schema.experiment import FlowKeys
from geoinv.case.schema.sections import entries, needed
from geoinv.case.schema.water_table import DrainKeys, EvapotranspirationKeys, RiverKeys
from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.clock import step_rates
from geoinv.forward.groundwater.grid_mesh import Strata
from geoinv.forward.groundwater.packages.general_head import plan_areas
from geoinv.forward.groundwater.system import Stress

KEY = "experiment.flow"
_RATES = {"recharge": "recharge", "evapotranspiration": "evapotranspiration", "well": "pumping"}


class Scale(NamedTuple):
    """A parameter that multiplies something by its ratio to `nominal`."""

    name: str
    uncertainty: float | None
    nominal: float = 1.0


def factor_name(name: str, of: str) -> str:
    plain = re.sub(r"\W", "_", f"{name}_{of}")
    return plain if plain.isidentifier() else f"boundary{plain}"


def plan_values(grid: Grid, read: Callable[[Any], Any], key: str, value: Any) -> np.ndarray:
    """`(y, x)`, from a number or a grid file."""
    values = grid.array(key, read(value))
    if not np.array_equal(values, values[:1].repeat(len(values), 0), equal_nan=True):
        raise InputError(f"{key} differs between layers. Give a number, or a map in plan.")
    return values[0]


def checked_path(key: str, section: Any) -> np.ndarray:
    path = np.array(needed(key, section, "path"), float).reshape(-1, 2)
    if not (np.isfinite(path).all() and np.diff(path, axis=0).any()):
        raise InputError(f"{key}.path needs two or more different points, as [[x, y], [x, y]].")
    return path


def _finite(key: str, values: np.ndarray, least: float = -np.inf) -> np.ndarray:
    if not (np.isfinite(values) & (values >= least)).all():
        bound = " and not negative" * (least == 0)
        raise InputError(f"{key} must be finite{bound} in every cell that it applies to.")
    return values


class Stresses:
    """`steps` is None for steady flow. A first step of no length is a steady start without wells.

    Attributes:
        names: of each stress, by which observations of flow and schedules find it.
        scales: by stress, a column and its parameter.
    """

    def __init__(
        self,
        flow: FlowKeys,
        aquifer: Aquifer,
        strata: Strata,
        steps: np.ndarray | None,
        read: Callable[[Any], Any],
    ) -> None:
        self._strata, self._steps, self._read = strata, steps, read
        self._schedules, self._scheduled = entries(flow.schedules), set[str]()
        self.stresses, self.names = list[Stress](), list[str]()
        self.scales: dict[int, tuple[str, Scale]] = {}
        areas = np.broadcast_to(plan_areas(strata.grid), strata.grid.shape).ravel()
        if len(cells := np.flatnonzero(aquifer.active & ~aquifer.free)):
            self._add("fixed_head", "fixed head", cells, stage=aquifer.fixed_head.flat[cells])
        if len(cells := np.flatnonzero(aquifer.recharge)):
            rates = aquifer.recharge.flat[cells]
            self._add("recharge", "recharge", cells, recharge=rates, multiplier=areas[cells])
            self._scale("recharge", Scale("recharge_factor", flow.recharge_uncertainty))
        elif flow.recharge_uncertainty:
            raise InputError(
                f"{KEY}.recharge_uncertainty needs a recharge. Give one, or remove it."
            )
        self._add_outlets(aquifer)
        self._add_wells(aquifer)
        for name, river in entries(flow.rivers).items():
            self._add_bed(name, "river", river)
        for name, drain in entries(flow.drains).items():
            self._add_bed(name, "drain", drain)
        if flow.evapotranspiration:
            self._add_evapotranspiration(flow.evapotranspiration, areas)
        if others := sorted(set(self._schedules) - self._scheduled):
            raise InputError(
                f"{KEY}.schedules names {others[0]}, but only these can have one: "
                f"{', '.join(sorted(self._scheduled))}. A well has its own, in its rate."
            )

    def _in_steps(self, key: str, schedule: np.ndarray) -> np.ndarray:
        """The mean in each step, with 0 before the first start."""
        if (
            not (len(schedule) and np.isfinite(schedule).all())
            or schedule[0, 0] < 0
            or (np.diff(schedule[:, 0]) <= 0).any()
        ):
            raise InputError(
                f"{key} must be [start, value] pairs whose starts rise from 0 or later."
            )
        first = schedule[:1, 1] * (schedule[0, 0] == 0)
        if self._steps is None:
            if len(schedule) > 1 or schedule[0, 0]:
                raise InputError(f"{key} changes in time, but no observation has a time.")
            return first
        nodes = np.append(0, self._steps[self._steps > 0].cumsum())
        means = step_rates(nodes, schedule)
        # Within one entry the mean is its value exactly, so that those steps share their rows.
        entry = schedule[:, 0].searchsorted(nodes[:-1], "right")
        whole = entry == schedule[:, 0].searchsorted(nodes[1:])
        means[whole] = np.append(0, schedule[:, 1])[entry[whole]]
        return means if self._steps[0] else np.append(first, means)

    def _add(
        self,
        name: str,
        kind: str,
        cells: np.ndarray,
        in_steps: np.ndarray | None = None,
        **columns: Any,
    ) -> None:
        """`in_steps` multiplies a rate or is added to a level; by default its schedule does."""
        neutral, changing = float(kind in _RATES), _RATES.get(kind, "stage")
        if in_steps is None:
            self._scheduled.add(name)
            schedule = np.array(self._schedules.get(name, [(0, neutral)]), float).reshape(-1, 2)
            in_steps = neutral + self._in_steps(f"{KEY}.schedules.{name}", schedule - (0, neutral))
            if neutral and in_steps.min() < 0:
                raise InputError(f"{KEY}.schedules.{name} has factors, which cannot be negative.")
        changes, which = np.unique(in_steps, return_inverse=True)
        shape = len(changes), len(cells)
        rows = {n: np.broadcast_to(own, shape) for n, own in {"multiplier": 1.0, **columns}.items()}
        rows[changing] = (np.multiply if neutral else np.add)(rows[changing], changes[:, None])
        if kind == "river" and (rows["stage"] < rows["bottom"]).any():
            raise InputError(f"The stage of the river {name} is below its bottom. Correct one.")
        spans = len(cells) * np.column_stack([which, which + 1])
        flat = {column: own.ravel() for column, own in rows.items()}
        self.stresses.append(Stress(kind, np.tile(cells, len(changes)), spans, flat))
        self.names.append(name)

    def _scale(self, column: str, scale: Scale) -> None:
        self.scales[len(self.stresses) - 1] = column, scale

    def _add_outlets(self, aquifer: Aquifer) -> None:
        for k, own in enumerate(aquifer.outlets):
            if own.axis is not None:
                raise InputError(
                    f"{KEY}.general_head takes a distance only in level, confined layers without "
                    "rivers. Give it a conductance."
                )
            name = "leakage" if aquifer.leakage and not k else "general_head"
            self._add(name, "general head", own.cells, stage=own.heads, conductance=own.sizes)
            if aquifer.leakage and not k:
                self._scale(
                    "conductance",
                    Scale("leakance", aquifer.leakage.uncertainty, aquifer.nominal["leakance"]),
                )

    def _add_wells(self, aquifer: Aquifer) -> None:
        for k, well in enumerate(aquifer.wells):
            rates = self._in_steps(f"{KEY}.wells.{well.name}.rate", well.schedule())
            if self._steps is not None and not self._steps[0]:
                rates[0] = 0
            self._add(well.name or "", "well", aquifer.well_cells[k : k + 1], rates, pumping=1.0)
            self._scale(
                "pumping", Scale(aquifer.rate_name(k, ""), (well.uncertainty or {}).get("rate"))
            )

    def _add_bed(self, name: str, kind: str, section: RiverKeys | DrainKeys) -> None:
        key, strata = f"{KEY}.{kind}s.{name}", self._strata
        if name.lower() in (*map(str.lower, self.names), *_RATES):
            raise InputError(f"{key} has the name of another boundary. Rename it.")
        if (section.conductance is None) == (section.path is None) or (
            section.conductance_per_metre and not section.path
        ):
            raise InputError(
                f"{key} needs either a path with conductance_per_metre, or a conductance."
            )
        if section.path is None:
            sizes = plan_values(
                strata.grid, self._read, f"{key}.conductance", section.conductance
            ).ravel()
            columns = np.flatnonzero(np.nan_to_num(sizes))
            sizes = _finite(f"{key}.conductance", sizes[columns], 0)
        else:
            path = checked_path(key, section)
            columns, lengths, middles = strata.along(path)
            sizes = lengths * needed(key, section, "conductance_per_metre")
        kept, levels = strata.active.any(0).flat[columns], []
        for level in ("stage", "bottom") if kind == "river" else ("elevation",):
            if not isinstance(given := needed(key, section, level), list):
                values = plan_values(strata.grid, self._read, f"{key}.{level}", given).flat[columns]
            elif section.path and len(given) in (2, len(path)):
                reached = np.append(0, np.hypot(*np.diff(path, axis=0).T).cumsum())
                values = np.interp(middles, reached if len(given) > 2 else reached[[0, -1]], given)
            else:
                raise InputError(
                    f"{key}.{level} is a list, so it needs a path, and two values or one for each "
                    "point."
                )
            levels.append(_finite(f"{key}.{level}", values[kept]))
        cells = strata.in_columns(columns[kept], levels[-1], section.layer)
        if not (cells >= 0).any():
            raise InputError(f"{key} reaches no active cell. Check its place and its layer.")
        self._add(name, kind, cells, stage=levels[0], bottom=levels[-1], conductance=sizes[kept])
        self._scale("conductance", Scale(factor_name(name, "conductance"), section.uncertainty))

    def _add_evapotranspiration(self, section: EvapotranspirationKeys, areas: np.ndarray) -> None:
        key, strata = f"{KEY}.evapotranspiration", self._strata
        columns = np.flatnonzero(strata.active.any(0))
        cells = strata.in_columns(columns, np.nan_to_num(strata.levels[-1].flat[columns]) + 1, None)

        def values(name: str, least: float) -> np.ndarray:
            given = plan_values(
                strata.grid, self._read, f"{key}.{name}", needed(key, section, name)
            )
            return _finite(f"{key}.{name}", given.flat[columns], least)

        surface = (
            strata.levels[1:].flat[cells] if section.surface is None else values("surface", -np.inf)
        )
        self._add(
            "evapotranspiration",
            "evapotranspiration",
            cells,
            evapotranspiration=values("rate", 0),
            surface=surface,
            depth=values("depth", 0),
            multiplier=areas[cells],
            upper=0,
            lower=1,
        )
        self._scale("evapotranspiration", Scale("evapotranspiration_factor", section.uncertainty))
