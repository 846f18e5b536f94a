"""A MAW package's file as a package of the built-in model, in metres and seconds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geoinv.forward.groundwater.mesh import Cells, Wetting
from geoinv.forward.groundwater.packages.base import Package, Term
from geoinv.forward.groundwater.packages.fixed_head import FixedHeadTerm
from geoinv.forward.groundwater.packages.multi_aquifer_well import (
    Equation,
    MultiAquiferScreenTerm,
    ScaledRateTerm,
)
from geoinv.forward.groundwater.packages.well import WellTerm
from geoinv.simulators.modflow.blocks import number, rows_of
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.series import in_step, series_of
from geoinv.simulators.modflow.stresses import auxiliary_names, value_of
from geoinv.simulators.modflow.translation.boundaries import RowOrigins
from geoinv.simulators.modflow.translation.support import refusal

# Where its terms stand in a translated package.
SCREENS, RATES = 0, 1


@dataclass(frozen=True)
class _Settings:
    """What the stress periods so far have set for one well.

    Attributes:
        rate, head: as written, so each is a number or the name of a time series.
        scaling: the pump's elevation and the length over which its rate fades, in m.
    """

    head: str
    status: str = "active"
    rate: str = "0"
    scaling: tuple[float, float] | None = None


class _State(NamedTuple):
    """All the wells in one time step: their settings, rates in m³/s and given heads in m."""

    period: int
    settings: tuple[_Settings, ...]
    rates: tuple[float, ...]
    heads: tuple[float, ...]


def _changed(settings: _Settings, words: list[str], file: PackageFile, metres: float) -> _Settings:
    """Return a well's settings after one line of a PERIOD block, given without its number."""
    keyword, *values = map(folded, words)
    if keyword == "status":
        if values[0] not in ("active", "inactive", "constant"):
            raise ValueError(f"{values[0].upper()} is no status")
        return replace(settings, status=values[0])
    if keyword == "rate":
        return replace(settings, rate=values[0])
    if keyword == "well_head":
        return replace(settings, head=values[0])
    if keyword == "rate_scaling":
        return replace(settings, scaling=(metres * number(values[0]), metres * number(values[1])))
    if keyword == "auxiliary" or (keyword, values[:1]) == ("head_limit", ["off"]):
        return settings
    raise refusal(f"the setting {keyword.upper()} in {file}")


class MultiAquiferWells:
    """The wells of one MAW package, numbered from 0.

    Args:
        cells: of the whole simulation.
        has_unknown_rates: whether members have rates of their own.

    Attributes:
        package: for the built-in model. Its unknowns are the wells' levels.
        names: each well's boundary name, in lower case.
        screen_wells, screen_numbers: for each row of the screens' term, its well and the number
            from 1 of that connection.
        rate_wells: the well of each row of the rates' term.
        origins: where those rows stand in the package's table of rates, if it has one.
    """

    def __init__(
        self,
        simulation: ParsedSimulation,
        model: Model,
        file: PackageFile,
        cells: Cells,
        name: str,
        has_unknown_rates: bool,
    ) -> None:
        self._simulation, self._model, self._file = simulation, model, file
        self._first_node = len(cells.active)
        metres = simulation.metres
        with file.reading("PACKAGEDATA"):
            wells = sorted(file.rows("packagedata"), key=lambda row: int(row[0]))
            radii = metres * np.array([number(row[1]) for row in wells])
            initial_heads = metres * np.array([value_of(row[3]) for row in wells])
            equations = np.array([Equation[row[4].upper()] for row in wells])
        if np.isnan(initial_heads).any():
            raise refusal(f"a time series as a starting head in {file}")
        column = 6 + len(auxiliary_names(file))
        named = "boundnames" in file.options
        self.names = [folded("".join(row[column : column + 1])) if named else "" for row in wells]

        with file.reading("A stress period"):
            by_step = list(self._states_in_steps([row[3] for row in wells]))
        self._states = list(dict.fromkeys(by_step))
        index_of = {state: index for index, state in enumerate(self._states)}
        self._state_of_step = np.array([index_of[state] for state in by_step])
        with file.reading("CONNECTIONDATA"):
            screens = self._screens(cells, radii, equations)
        terms = [screens, self._rates(has_unknown_rates)]
        if (fixed := self._fixed_levels()).nodes.size:
            terms.append(fixed)
        areas = np.zeros(len(wells)) if "no_well_storage" in file.options else np.pi * radii**2
        self.package = Package(name, terms, areas=areas, initial_heads=initial_heads)

    def is_inactive(self, well: int, steps: np.ndarray) -> bool:
        """Return whether a well is inactive in any of those time steps."""
        states = np.unique(self._state_of_step[steps])
        return any(self._states[index].settings[well].status == "inactive" for index in states)

    def _states_in_steps(self, starting_heads: list[str]) -> Iterator[_State]:
        """Yield the state of the wells in each time step of the simulation.

        Until WELL_HEAD is set, a constant well keeps its starting head, which is given as written.
        """
        simulation, file = self._simulation, self._file
        series, time = series_of(file), 0.0
        settings = [_Settings(head) for head in starting_heads]

        def value(word: str, start: float, end: float) -> float:
            if not np.isnan(given := value_of(word)):
                return given
            if word not in series:
                raise ValueError(f"{word} is neither a number nor a time series")
            return float(in_step(word, series[word], start, end))

        rate_unit = simulation.metres**3 / simulation.seconds
        for period, steps in enumerate(simulation.steps):
            for well, *words in (
                rows_of(file.periods[period].body) if period in file.periods else []
            ):
                if not 1 <= int(well) <= len(settings):
                    raise ValueError(f"there is no well {well}")
                settings[int(well) - 1] = _changed(
                    settings[int(well) - 1], words, file, simulation.metres
                )
            for length in steps / simulation.seconds:
                rates = tuple(rate_unit * value(s.rate, time, time + length) for s in settings)
                heads = tuple(
                    simulation.metres * value(s.head, time, time + length) for s in settings
                )
                yield _State(period, tuple(settings), rates, heads)
                time += length

    def _rows_by_state(self, chosen: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Join the indices that each state has `chosen` into the rows of one term.

        Returns each row's index and its state, and the range of rows `(step, 2)` in each step.
        """
        sizes = [len(indices) for indices in chosen]
        starts = np.cumsum([0, *sizes])
        spans = np.column_stack([starts[self._state_of_step], starts[self._state_of_step + 1]])
        return np.concatenate(chosen).astype(int), np.repeat(np.arange(len(sizes)), sizes), spans

    def _wells_with(self, state: _State, *statuses: str) -> np.ndarray:
        return np.flatnonzero([settings.status in statuses for settings in state.settings])

    def _screens(self, cells: Cells, radii: np.ndarray, equations: np.ndarray) -> Term:
        """Return the connections of the wells that are not inactive."""
        simulation, model, file = self._simulation, self._model, self._file
        rows = file.rows("connectiondata")
        wells, numbers = np.array([(int(row[0]) - 1, int(row[1])) for row in rows]).T
        nodes = np.array([model.cell(row[2:]) for row in rows])
        first = 2 + len(model.shape)
        top, bottom, skin, skin_radius = (
            np.array([[number(row[first + k]) for k in range(4)] for row in rows]).T
            * simulation.metres
        )
        if not cells.active[nodes].all() or (cells.wet_top[nodes] < cells.top[nodes]).any():
            raise refusal(f"a connection to a cell that starts dry, or has THICKSTRT, in {file}")

        equation, radius = equations[wells], radii[wells]
        # Only the equation MEAN heeds a screen; with the others it is as long as its cell.
        has_screen = equation == Equation.MEAN
        is_specified = equation == Equation.SPECIFIED
        has_skin = ~is_specified & (equation != Equation.THIEM)
        skin = np.where(is_specified, skin * simulation.metres, skin) / simulation.seconds
        if (has_skin & ~((skin > 0) & (skin_radius > radius))).any():
            raise refusal(f"a skin without conductivity, or inside its well, in {file}")
        columns = {
            "equation": equation,
            "radius": radius,
            "area": cells.area[nodes],
            # Where an equation has no skin, any that keeps its formulas finite will do.
            "skin": np.where(equation == Equation.THIEM, 1.0, skin),
            "skin_radius": np.where(has_skin, skin_radius, 2 * radius),
            "top": np.minimum(cells.top[nodes], np.where(has_screen, top, np.inf)),
            "bottom": np.maximum(cells.bottom[nodes], np.where(has_screen, bottom, -np.inf)),
            "convertible": cells.convertible[nodes],
        }
        in_use = [self._wells_with(state, "active", "constant") for state in self._states]
        index, _, spans = self._rows_by_state([np.flatnonzero(np.isin(wells, w)) for w in in_use])
        self.screen_wells, self.screen_numbers = wells[index], numbers[index]
        return MultiAquiferScreenTerm(
            nodes[index],
            {name: values[index] for name, values in columns.items()},
            others=self._first_node + wells[index],
            spans=spans,
            wetting=Wetting.UPSTREAM if "newton" in model.name_file.options else Wetting.BOTH,
            seeps="flow_correction" in file.options,
        )

    def _rates(self, is_unknown: bool) -> Term:
        """Return the rates of the wells that have been given one and are not inactive."""
        tables = [table for table in self._simulation.tables("maw") if table.package is self._file]
        chosen, places = [], [np.empty(0, int)]
        for state in self._states:
            listed = tables[0].at(state.period) if tables else None
            wells = np.array([int(row[0]) - 1 for row in listed.words] if listed else [], int)
            places.append(
                np.flatnonzero(np.isin(wells, self._wells_with(state, "active", "constant")))
            )
            chosen.append(wells[places[-1]])
        self.rate_wells, of_state, spans = self._rows_by_state(chosen)
        states = [self._states[index] for index in of_state]
        periods = np.array([state.period for state in states], int)
        self.origins = RowOrigins(tables[0], periods, np.concatenate(places)) if tables else None

        pairs = list(zip(states, self.rate_wells, strict=True))
        rates = np.array([state.rates[well] for state, well in pairs])
        scalings = [state.settings[well].scaling for state, well in pairs]
        nodes, varies = (
            self._first_node + self.rate_wells,
            frozenset(["pumping"] if is_unknown else []),
        )
        if not any(scalings):
            return WellTerm(
                nodes, {"pumping": rates, "multiplier": 1.0}, spans=spans, varies=varies
            )
        low, length = np.array([scaling or (0.0, 1.0) for scaling in scalings]).T
        is_scaled = [scaling is not None for scaling in scalings]
        columns = {"pumping": rates, "low": low, "high": low + length, "is_scaled": is_scaled}
        return ScaledRateTerm(nodes, columns, spans=spans, varies=varies)

    def _fixed_levels(self) -> Term:
        """Return the levels of the wells whose status is CONSTANT."""
        wells, of_state, spans = self._rows_by_state(
            [self._wells_with(s, "constant") for s in self._states]
        )
        heads = [
            self._states[index].heads[well] for index, well in zip(of_state, wells, strict=True)
        ]
        return FixedHeadTerm(
            self._first_node + wells, {"stage": heads, "multiplier": 1.0}, spans=spans
        )
