"""An aquifer's boundaries and stresses."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.forward.groundwater.packages.general_head import (
    GeneralHead,
    Leakage,
    general_heads,
    leaks,
    plan_areas,
)
from geoinv.forward.groundwater.packages.well import Well, parameter_name, screened
from geoinv.roles.model import Parameterised


class Aquifer(Parameterised):
    """A confined aquifer's grid, boundary conditions and wells, for the built-in solver.

    Arrays are a number, `(y, x)` or `(z, y, x)`. Edges without a boundary have no flow.

    Args:
        fixed_head: in m, NaN where the head is free.
        active: false in cells outside the aquifer.
        recharge: in m/s, onto the highest active cell of each column.
        initial_head: in m, or `steady` for each member's steady state without wells.
        general_head: by side, such as `west`; one alone, or under `cells`, is for any cells.
        unconfined: apply Jacob's correction, with `dz` as the initial saturated thickness.

    Attributes:
        tests: the pumping tests that the wells name.
        screens: each well's cells, and its length in each. `well_cells` has the highest.
        outlets: any leakage, and then the general heads.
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
    ) -> None:
        self.grid, self.wells = grid, tuple(wells)
        self.leakage, self.general_head, self.unconfined = leakage, general_head, unconfined
        if unconfined and grid.nz > 1:
            raise InputError(f"unconfined is for one layer, not {grid.nz}. Use MODFLOW 6.")
        self.active = grid.mask("active", active)
        self.fixed_head = np.where(self.active, grid.array("fixed_head", fixed_head), np.nan)
        self.free = self.active & np.isnan(self.fixed_head)
        if not self.free.any():
            raise InputError("Every cell is inactive or has a fixed head; nothing can be solved.")
        top = self.free & (self.active[::-1].cumsum(0)[::-1] == 1)
        self.recharge = np.where(top, grid.array("recharge", recharge), 0.0)
        self.initial_head = None
        if not (isinstance(initial_head, str) and initial_head == "steady"):
            self.initial_head = self.with_fixed_heads(grid.array("initial_head", initial_head))
        for name, values in (
            ("fixed_head", self.fixed_head[self.active & ~self.free]),
            ("recharge", self.recharge),
            ("initial_head", 0 if self.initial_head is None else self.initial_head),
        ):
            if not np.isfinite(values).all():
                raise InputError(f"{name} must be finite in every cell that it applies to.")
        self.outlets = [] if leakage is None else [leaks(leakage, grid, top, self.initial_head)]
        if leakage is not None:
            own = self.outlets[0]
            each = own.sizes / plan_areas(grid).flat[own.cells % (grid.nx * grid.ny)]
            typical = np.exp(np.log(each).mean()) if np.ndim(leakage.leakance) else leakage.leakance
            self._declare("leakance", float(typical), leakage.uncertainty)
        if general_head is not None:
            self.outlets += general_heads(general_head, grid, self.free, self.initial_head)
        self._place_wells()

    def _declare(self, name: str, value: float, factor: float | None) -> None:
        if name in self.nominal:
            raise InputError(f"Two wells have a parameter called {name}. Rename one of them.")
        self.add_parameters({name: (value, float(factor))} if factor else {}, {name: value})

    def _place_wells(self) -> None:
        self.tests = tuple(dict.fromkeys(test for well in self.wells for test in well.tests))
        self.screens = []
        for k, well in enumerate(self.wells):
            label, spread = f"Well {k + 1}" + f" ({well.name})" * bool(well.name), well.uncertainty
            self.screens.append(screened(well, label, self.grid, self.active))
            if not self.free.flat[self.screens[k][0]].all():
                raise InputError(f"{label} lies in an inactive or fixed-head cell. Move it.")
            if not (well.name or spread):
                continue
            for test in well.tests or [""]:
                self._declare(self.rate_name(k, test), 1.0, (spread or {}).get("rate"))
            if well.radius is not None:
                factor = math.exp(spread["skin"]) if spread and "skin" in spread else None
                self._declare(self.radius_name(k), well.apparent_radius, factor)
        self.well_cells = np.array([cells[-1] for cells, _ in self.screens], dtype=np.int64)

    def rate_name(self, well: int, test: str) -> str:
        """Of the factor on a well's rate in a test."""
        own = self.wells[well]
        return parameter_name(own, well, *[test] * bool(own.tests), "rate")

    def radius_name(self, well: int) -> str:
        return parameter_name(self.wells[well], well, "apparent_radius")

    def wells_in(self, test: str) -> list[int]:
        """Those that are not off in a test, which is empty if the wells name none."""
        if self.tests and test not in self.tests:
            raise InputError(f"The test must be one of {', '.join(self.tests)}; not {test!r}.")
        return [k for k, well in enumerate(self.wells) if not well.tests or test in well.tests]

    def require_plain(self, user: str, *, but: Sequence[str] = ()) -> None:
        """Refuse whatever only the solver of heads can take, `but` for some of it."""
        if "uneven cells" not in but:
            self.grid.require_even(user)
        for what, present in (
            ("wells with a radius", any(well.radius for well in self.wells)),
            ("rates by test", self.tests),
            ("leakage", self.leakage),
            ("general_head", self.general_head),
            ("unconfined", self.unconfined),
            ("the uncertainty of wells or leakance", self.uncertain),
        ):
            if present and what not in but:
                raise InputError(f"{user} cannot take {what}. Remove one or the other.")

    def with_fixed_heads(self, heads: np.ndarray | float) -> np.ndarray:
        """`heads` in free cells, the fixed heads in theirs, and 0 in inactive ones."""
        return np.where(self.free, heads, np.where(self.active, self.fixed_head, 0.0))

    @property
    def level(self) -> float:
        """The mean of the fixed heads, or else of those outside."""
        if (self.active & ~self.free).any():
            return float(np.nanmean(self.fixed_head))
        return float(np.concatenate([own.heads for own in self.outlets]).mean())

    def check_has_steady_state(self) -> None:
        from scipy.ndimage import label

        (regions, count), held = label(self.active), self.active & ~self.free
        for own in self.outlets:
            held.flat[own.cells] = True
        if len(np.unique(regions[held])) < count:
            raise InputError(
                "Steady flow needs a fixed head, a general head or leakage in every connected part "
                "of the aquifer. Add one, or make the cut-off cells inactive."
            )

    def steady_rates(self, test: str = "") -> list[float]:
        schedules = [well.schedule(test) for well in self.wells]
        if any(len(schedule) > 1 for schedule in schedules):
            raise InputError("Steady flow needs a constant rate at every well, not a schedule.")
        return [float(schedule[0, 1]) for schedule in schedules]
