"""An aquifer as a user states it on a grid, and its translation to a `System`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, TypeVar

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.forward.groundwater.clock import Clock, Schedule, checked_steps
from geoinv.forward.groundwater.grid_mesh import GridMesh, Layers
from geoinv.forward.groundwater.linear.form import LinearForm
from geoinv.forward.groundwater.packages.barrier import Barrier
from geoinv.forward.groundwater.packages.base import Package, finite_values
from geoinv.forward.groundwater.packages.drain import Drain
from geoinv.forward.groundwater.packages.evapotranspiration import Evapotranspiration
from geoinv.forward.groundwater.packages.fixed_head import fixed_head_package
from geoinv.forward.groundwater.packages.general_head import (
    GeneralHead,
    Leakage,
    general_head_package,
)
from geoinv.forward.groundwater.packages.recharge import recharge_package
from geoinv.forward.groundwater.packages.river import River
from geoinv.forward.groundwater.packages.well import Well
from geoinv.forward.groundwater.storage import WaterTable
from geoinv.forward.groundwater.system import System
from geoinv.roles.model import Parameterised

_Part = TypeVar("_Part")
# A schedule of these multiplies the column of the same name. Any other is added to a stage.
_SCHEDULED_RATES = ("recharge", "evapotranspiration")

_LEAST_BYTES_PER_CELL = 64  # For its maps alone; a solver takes several times as much.


def _optional(key: str, given: _Part | None, kind: type) -> _Part | None:
    """Return an argument, after refusing it unless it is None or of that class."""
    if not isinstance(given, kind | None):
        raise InputError(f"{key} must be a geoinv.{kind.__name__}, not {given!r}.")
    return given


def _by_name(key: str, given: Mapping[str, _Part] | None, kind: type) -> dict[str, _Part]:
    """Return an argument that maps names to objects of one class, or refuse it."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(isinstance(p, kind) for p in given.values())):
        raise InputError(f"{key} must be {{name: geoinv.{kind.__name__}(...)}}, not {given!r}.")
    return {str(name): part for name, part in given.items()}


def _boundary_schedule(name: str, pairs: Any) -> Schedule:
    """Return the schedule of a boundary, which changes nothing before its first start."""
    key, is_factor = f"schedules.{name}", name in _SCHEDULED_RATES
    try:
        changes = np.array(pairs, float)
    except (TypeError, ValueError):
        changes = np.empty(0)
    is_table = changes.shape[1:] == (2,) and np.isfinite(changes).all()
    if not is_table or changes[0, 0] < 0 or (np.diff(changes[:, 0]) <= 0).any():
        raise InputError(f"{key} must be [start, value] pairs whose starts rise from 0 or later.")
    if is_factor and changes[:, 1].min() < 0:
        raise InputError(f"{key} has factors, which cannot be negative.")
    if changes[0, 0] > 0:
        changes = np.vstack([[0.0, float(is_factor)], changes])
    return Schedule(key, name if is_factor else "stage", {"": changes}, shifts=not is_factor)


@checked
class Aquifer(Parameterised):
    """An aquifer's grid, layers, boundaries and wells, for the built-in groundwater model.

    Arrays are a number, `(y, x)` or `(z, y, x)`. Edges without a boundary have no flow. The
    aquifer is confined unless it has a `water_table`.

    Args:
        fixed_head: in m, NaN where the head is free.
        active: false in cells outside the aquifer.
        recharge: in m/s, onto the highest active cell of each column.
        initial_head: in m, or `steady` for each member's steady state without wells.
        general_head: by side, such as `west`; one alone, or under `cells`, is for any cells.
        unconfined: apply Jacob's correction, with `dz` as the initial saturated thickness.
        rivers, drains, barriers: by name.
        packages: any of your own, each a `Package`.

    Attributes:
        free: true in the active cells whose head is not fixed.
        tests: the pumping tests that the wells name.
        well_cells: the highest cell that each well is open to.
        basin_features: which of the arguments from `water_table` on are given.
    """

    def __init__(
        self,
        grid: Grid,
        *,
        fixed_head: Any = np.nan,
        active: Any = True,
        recharge: Any = 0.0,
        wells: Sequence[Well] = (),
        initial_head: Any = 0.0,
        leakage: Leakage | None = None,
        general_head: Mapping[str, GeneralHead] | GeneralHead | None = None,
        unconfined: bool = False,
        water_table: WaterTable | None = None,
        layers: Layers | None = None,
        rivers: Mapping[str, River] | None = None,
        drains: Mapping[str, Drain] | None = None,
        evapotranspiration: Evapotranspiration | None = None,
        barriers: Mapping[str, Barrier] | None = None,
        schedules: Annotated[
            Mapping[str, Any] | None,
            Key(
                "`{NAME: [[start, value], ...]}`, with the starts in s. The value multiplies "
                "`recharge` or `evapotranspiration`. It is added, in m, to `fixed_head`, "
                "`leakage`, `general_head`, or the level of the river or drain of that name.",
                written=dict[str, list[tuple[float, float]] | None] | None,
            ),
        ] = None,
        recharge_uncertainty: Annotated[
            float | None, Key("95% of the prior is within this factor of the recharge.", least=1)
        ] = None,
        packages: Sequence[Package] = (),
    ) -> None:
        grid.require_memory(_LEAST_BYTES_PER_CELL, "A flow model")
        self.grid = grid
        self.wells = tuple(wells)
        self.tests = tuple(dict.fromkeys(test for well in self.wells for test in well.tests))
        self.unconfined = unconfined
        self.leakage = _optional("leakage", leakage, Leakage)
        self.general_head = general_head
        self.water_table = _optional("water_table", water_table, WaterTable)
        self.layers = _optional("layers", layers, Layers)
        self.rivers = _by_name("rivers", rivers, River)
        self.drains = _by_name("drains", drains, Drain)
        self.evapotranspiration = _optional(
            "evapotranspiration", evapotranspiration, Evapotranspiration
        )
        self.barriers = _by_name("barriers", barriers, Barrier)
        self.schedules = dict(schedules or {})
        self.recharge_uncertainty = recharge_uncertainty
        self.packages = tuple(packages)
        features = "water_table layers rivers drains evapotranspiration barriers schedules"
        features += " recharge_uncertainty packages"
        self.basin_features = [key for key in features.split() if vars(self)[key]]

        if unconfined and grid.nz > 1:
            raise InputError(f"unconfined is for one layer, not {grid.nz}. Use water_table.")
        if unconfined and (others := set(self.basin_features) - {"recharge_uncertainty"}):
            raise InputError(
                f"unconfined is a correction for linear cases, and cannot take {min(others)}. Use "
                "water_table."
            )
        self._set_cells(active, fixed_head, recharge, initial_head)
        self.mesh = GridMesh(grid, self.active, self.layers, self.water_table is not None)
        self._place_wells()
        self._system = self._compiled()
        for name, factor, value in self._system.scales:
            self.add_parameters({name: (value, float(factor))} if factor else {}, {name: value})

    def _set_cells(self, active: Any, fixed_head: Any, recharge: Any, initial_head: Any) -> None:
        """Lay the arguments that are arrays on the grid, and check them."""
        grid = self.grid
        self.active = grid.mask("active", active)
        self.fixed_head = np.where(self.active, grid.array("fixed_head", fixed_head), np.nan)
        self.free = self.active & np.isnan(self.fixed_head)
        if not self.free.any():
            raise InputError("Every cell is inactive or has a fixed head; nothing can be solved.")
        finite_values("fixed_head", self.fixed_head[self.active & ~self.free])
        self._top = self.free & (self.active[::-1].cumsum(0)[::-1] == 1)
        self.recharge = np.where(self._top, grid.array("recharge", recharge), 0.0)
        finite_values("recharge", self.recharge)
        self.initial_head = None
        if not (isinstance(initial_head, str) and initial_head == "steady"):
            self.initial_head = self.with_fixed_heads(grid.array("initial_head", initial_head))
            finite_values("initial_head", self.initial_head)

    def _place_wells(self) -> None:
        """Find each well's `screens`: its cells, and its bottom and top `(2, cell)` in them."""
        self.screens = [well.screened(index, self.mesh) for index, well in enumerate(self.wells)]
        for index, (cells, _) in enumerate(self.screens):
            if not self.free.flat[cells].all():
                label = self.wells[index].label(index)
                raise InputError(f"{label} lies in an inactive or fixed-head cell. Move it.")
        self.well_cells = np.array([cells[-1] for cells, _ in self.screens], dtype=np.int64)

    def _all_packages(self) -> list[Package]:
        """Return the packages, in the order that their parameters have in stored runs."""
        mesh, initial = self.mesh, self.initial_head
        schedules = {name: _boundary_schedule(name, p) for name, p in self.schedules.items()}
        can_change: list[str] = []

        def scheduled(package: Package) -> Package:
            can_change.append(package.name)
            if package.name not in schedules:
                return package
            terms = [replace(term, schedule=schedules[package.name]) for term in package.terms]
            return replace(package, terms=terms)

        areal = [
            fixed_head_package(self.fixed_head),
            recharge_package(mesh, self.recharge, self.recharge_uncertainty),
            self.leakage.package(mesh, self._top, initial) if self.leakage else None,
        ]
        if self.general_head:
            areal.append(general_head_package(self.general_head, mesh, self.free, initial))
        packages = [scheduled(package) for package in areal if package]
        self.first_well = len(packages)
        packages += [well.package(index, mesh, initial) for index, well in enumerate(self.wells)]

        def add(key: str, package: Package) -> None:
            taken = [other.name.lower() for other in packages]
            if package.name.lower() in (*taken, *_SCHEDULED_RATES):
                raise InputError(
                    f"{key}.{package.name} has the name of another boundary. Rename it."
                )
            packages.append(package)

        for name, river in self.rivers.items():
            lowest_shift = schedules[name].by_test[""][:, 1].min() if name in schedules else 0.0
            add("rivers", scheduled(river.package(name, mesh, lowest_shift)))
        for name, drain in self.drains.items():
            add("drains", scheduled(drain.package(name, mesh)))
        if self.evapotranspiration:
            packages.append(scheduled(self.evapotranspiration.package(mesh)))
        for package in self.packages:
            _optional("Each of packages", package, Package)
            add("packages", package)
        if strange := sorted(schedules.keys() - set(can_change)):
            raise InputError(
                f"schedules names {strange[0]}, but only these can have one: "
                f"{', '.join(sorted(can_change))}. A well has its own, in its rate."
            )
        return packages

    def _compiled(self) -> System:
        """Return the aquifer as a system whose clock has no time steps yet."""
        mesh = self.mesh
        fixed = np.flatnonzero(self.active & ~self.free)
        if (
            self.water_table
            and len(fixed)
            and (self.fixed_head.flat[fixed] <= mesh.bottoms(fixed)).all()
        ):
            raise InputError(
                "fixed_head lies at or below the bottom of all its cells. With a water table, "
                "heads are elevations: give those, or set the grid's z0."
            )
        yields = self.water_table.yields(self.grid, self.active) if self.water_table else None
        return System(
            mesh,
            self._all_packages(),
            Clock(settles_first=self.initial_head is None),
            initial_heads=None if self.initial_head is None else self.initial_head.ravel(),
            # A steady state is sought from above, where every cell conducts.
            steady_guess=float(mesh.tops(mesh.highest_cells).max()),
            tests=self.tests,
            barriers=[barrier.barred_faces(name, mesh) for name, barrier in self.barriers.items()],
            specific_yield=yields[0] if yields else None,
            yield_scale=yields[1] if yields else None,
        )

    def system(self, steps: Any = None) -> System:
        """Return the aquifer as the solvers take it, with time steps of those lengths if any."""
        if steps is None:
            return self._system
        return replace(self._system, clock=replace(self._system.clock, steps=checked_steps(steps)))

    def check_initial_heads(self) -> None:
        """Refuse initial heads that would leave a water-table aquifer dry everywhere."""
        if not self.water_table or self.initial_head is None:
            return
        if (self.initial_head <= self.mesh.surfaces[:-1])[self.free].all():
            raise InputError(
                "initial_head lies at or below the aquifer's bottom everywhere. With a water "
                "table, heads are elevations: give those, or steady."
            )

    def check_can_be_transient(self) -> None:
        """Refuse an aquifer that lacks what transient flow needs."""
        self.check_initial_heads()
        if self.water_table and self.water_table.specific_yield is None:
            raise InputError("water_table.specific_yield must be given for transient flow. Add it.")

    def check_test(self, test: str) -> None:
        """Refuse the name of a test that the wells do not have. If they name none, any will do."""
        if self.tests and test not in self.tests:
            raise InputError(f"The test must be one of {', '.join(self.tests)}; not {test!r}.")

    def radius_name(self, well: int) -> str:
        """Return the name of the parameter that is the apparent radius of the well at an index."""
        return self.wells[well].parameter(well, "apparent_radius")

    def require_plain(self, user: str, *, but: Sequence[str] = ()) -> None:
        """Refuse, in the name of a `user` such as transport, all that only heads and flows take.

        The features that `but` names are let through.
        """
        if "uneven cells" not in but:
            self.grid.require_even(user)
        for feature, is_present in (
            ("wells with a radius", any(well.radius for well in self.wells)),
            ("rates by test", self.tests),
            ("leakage", self.leakage),
            ("general_head", self.general_head),
            ("unconfined", self.unconfined),
            *((key, True) for key in self.basin_features),
            ("the uncertainty of wells or leakance", self.uncertain),
        ):
            if is_present and feature not in but:
                raise InputError(f"{user} cannot take {feature}. Remove one or the other.")

    def with_fixed_heads(self, heads: np.ndarray | float) -> np.ndarray:
        """Return `heads` in the free cells, the fixed heads in theirs, and 0 in inactive ones."""
        return np.where(self.free, heads, np.where(self.active, self.fixed_head, 0.0))

    def check_has_steady_state(self) -> None:
        """Refuse a linear aquifer in which some part is held by no boundary."""
        LinearForm(self._system).check_has_steady_state()

    def steady_rates(self, test: str = "") -> list[float]:
        """Return each well's one rate in a test, in m³/s, and refuse a schedule."""
        schedules = [well.schedule(test) for well in self.wells]
        if any(len(schedule) > 1 for schedule in schedules):
            raise InputError("Steady flow needs a constant rate at every well, not a schedule.")
        return [float(schedule[0, 1]) for schedule in schedules]
