"""A groundwater system in the form that the linear solver takes, if it has one.

That form is confined flow on a rectangular grid with level layers, whose boundaries are linear and
do not change in time. Only the wells' rates may change. Its *places* are the grid's cells in
`(z, y, x)` order, then the packages' own unknowns, and then the distinct heads outside.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Schedule
from geoinv.forward.groundwater.packages.base import RateTerm, Scale, Term
from geoinv.forward.groundwater.packages.fixed_head import FixedHeadTerm
from geoinv.forward.groundwater.packages.well import WellTerm
from geoinv.forward.groundwater.system import System


class NotLinearError(InputError):
    """A system has a `feature` that the linear form cannot hold."""

    def __init__(self, feature: str) -> None:
        super().__init__(
            "A linear aquifer, which transport, particles and some methods need, cannot honour "
            f"{feature}. For heads and flows alone, use forward=flow or forward=modflow6."
        )


class Source(NamedTuple):
    """Given flows into some places, which all change in proportion.

    Attributes:
        rates: `(place,)` in m³/s, to be multiplied by the schedule's value.
        schedule: of a well. Without one it is *background*, such as recharge, which is constant
            and acts in the steady start too.
        scale: the parameter that multiplies it, if any.
    """

    places: np.ndarray
    rates: np.ndarray
    schedule: Schedule | None
    scale: Scale | None


def _first_coefficient(term: Term, rows: np.ndarray) -> np.ndarray:
    """Return the rate or the fixed head of some rows, which needs no member's properties."""
    columns = {name: torch.tensor(v[rows], device="cpu") for name, v in term.columns.items()}
    return term.coefficients(columns)[0].numpy()


class LinearForm:
    """The fixed heads, the links and the sources of a linear system, by place.

    It raises `NotLinearError` for any other system.

    Attributes:
        active, free, fixed_head: of the cells, `(z, y, x)`. The fixed head is NaN where free.
        areas: over which each of the packages' unknowns stores water, in m².
        links: for each term that is a conductance times a fall of head, its index and its rows.
        link_ends: `(link, 2)`, a free cell and the place that it is joined to, for all those rows.
        outside_heads: of the last places.
        free_places, active_places: bool `(place,)`.
        settles_first: whether transient flow starts from the steady state without wells.
        is_steady: whether all its time steps are steady.
    """

    def __init__(self, system: System) -> None:
        mesh, steady = system.mesh, system.clock.steady
        if isinstance(mesh.level_grid, str):
            raise NotLinearError(mesh.level_grid)
        if mesh.has_water_table:
            raise NotLinearError("a water table")
        if system.barriers:
            raise NotLinearError("barriers")
        self.is_steady = steady is not None and bool(steady.all())
        if steady is not None and (steady[1:] > steady[:-1]).any():
            raise NotLinearError("a steady stress period after a transient one")
        self.settles_first = system.clock.settles_first or (steady is not None and bool(steady[0]))
        self.system, self.level_grid = system, mesh.level_grid
        self.grid = mesh.level_grid.grid
        self.areas = system.of_unknowns("areas")
        self._nodes = mesh.size + len(self.areas)

        self.active = self.level_grid.shaped(mesh.active)
        self.fixed_head = np.full(self.grid.shape, np.nan)
        for index, term in enumerate(system.terms):
            if isinstance(term, FixedHeadTerm):
                rows = self._constant_rows(index)
                if term.varies or term.scales or (term.nodes[rows] >= mesh.size).any():
                    raise NotLinearError(
                        f"a fixed head that is unknown, or in a well, in {self._name(index)}"
                    )
                self.fixed_head.flat[self.places(term.nodes[rows])] = _first_coefficient(term, rows)
        self.free = self.active & np.isnan(self.fixed_head)
        if not self.free.any():
            raise NotLinearError("a model in which every head is fixed")
        self._is_free = np.append(self.free, np.ones(len(self.areas), bool))

        self.sources: list[Source] = []
        self.links: list[tuple[int, np.ndarray]] = []
        for index, term in enumerate(system.terms):
            if isinstance(term, RateTerm):
                self._add_sources(index)
            elif not isinstance(term, FixedHeadTerm):
                self._add_links(index)
        self._number_links()

    @staticmethod
    def has_law_of(term: Term) -> bool:
        """Return whether a term's law is one that the form can hold."""
        return isinstance(term, RateTerm | FixedHeadTerm) or term.is_linear

    def places(self, nodes: np.ndarray) -> np.ndarray:
        """Return the places of some of the system's nodes."""
        if not self.level_grid.top_down:
            return nodes
        is_cell = nodes < self.grid.size
        return np.where(is_cell, self.level_grid.renumbered(nodes * is_cell), nodes)

    def _name(self, term: int) -> str:
        return f"the package {self.system.packages[self.system.owners[term]].name}"

    def _active_rows(self, term: Term, span: np.ndarray | None) -> np.ndarray:
        rows = np.arange(len(term.nodes)) if span is None else np.arange(*span)
        return rows[self.system.active_rows(term)[rows]]

    def _constant_rows(self, index: int) -> np.ndarray:
        """Return the active rows of a term, and refuse one that changes in time."""
        term = self.system.terms[index]
        changes = NotLinearError(f"{self._name(index)}, which changes in time")
        if term.schedule:
            raise changes
        if term.spans is None:
            return self._active_rows(term, None)
        first, *later = (self._active_rows(term, span) for span in np.unique(term.spans, axis=0))
        arrays = [term.nodes, term.others, *term.columns.values()]
        for rows in later:
            same = (a is None or np.array_equal(a[rows], a[first]) for a in arrays)
            if term.varies or not all(same):
                raise changes
        return first

    def _add_sources(self, index: int) -> None:
        """Add a term of given flows: one source, or one for each place if its rows change."""
        term = self.system.terms[index]
        if term.varies or len(term.scales) > 1:
            raise NotLinearError(f"an unknown rate in {self._name(index)}")
        scale = next(iter(term.scales.values()), None)
        if isinstance(term, WellTerm) and term.spans is not None:
            self.sources += self._wells_by_place(index)
            return
        is_well = term.schedule is not None and term.schedule.pumps
        rows = self._active_rows(term, None) if is_well else self._constant_rows(index)
        rows = rows[self._is_free[self.places(term.nodes[rows])]]
        rates = _first_coefficient(term, rows)
        self.sources.append(Source(self.places(term.nodes[rows]), rates, term.schedule, scale))

    def _wells_by_place(self, index: int) -> list[Source]:
        """Return a source for each place of a term whose rows differ from step to step."""
        term, clock = self.system.terms[index], self.system.clock
        assert term.spans is not None and clock.steady is not None
        first_steps = np.flatnonzero(np.diff(term.spans, axis=0, prepend=-1).any(1))
        all_rows = self._active_rows(term, None)
        places = np.unique(self.places(term.nodes[all_rows]))
        rates = np.zeros((len(first_steps), len(places)))
        for in_period, step in zip(rates, first_steps, strict=True):
            rows = self._active_rows(term, term.spans[step])
            columns = places.searchsorted(self.places(term.nodes[rows]))
            np.add.at(in_period, columns, _first_coefficient(term, rows))
        # MODFLOW ignores a well in a fixed-head cell.
        places, rates = places[self._is_free[places]], rates[:, self._is_free[places]]
        if self.is_steady and np.ptp(rates, axis=0).any():
            raise NotLinearError(f"{self._name(index)}, which changes between steady periods")
        if not self.is_steady and rates[clock.steady[first_steps]].any():
            raise NotLinearError(f"{self._name(index)} in a steady period before transient ones")
        starts = clock.step_ends[first_steps]
        # Of periods that start together, all but the last have no length.
        lasting = np.diff(starts, append=np.inf) > 0 if not self.is_steady else first_steps == 0
        sources = []
        for place, of_place in zip(places, rates.T, strict=True):
            changes = np.column_stack([starts, of_place])[lasting]
            schedule = Schedule(self._name(index), "pumping", {"": changes}, pumps=True)
            sources.append(Source(np.array([place]), np.ones(1), schedule, None))
        return sources

    def _add_links(self, index: int) -> None:
        """Add a term that joins free cells to heads outside, or to a package's own unknowns."""
        term = self.system.terms[index]
        if not self.has_law_of(term):
            raise NotLinearError(self._name(index))
        if "stage" in {*term.varies, *term.scales}:
            raise NotLinearError(f"an unknown stage in {self._name(index)}")
        rows = self._constant_rows(index)
        is_free = self._is_free[self.places(term.nodes[rows])]
        to_unknowns = term.others is None or (is_free & (term.others[rows] >= self.grid.size)).all()
        if not to_unknowns or (term.nodes[rows] >= self.grid.size).any():
            raise NotLinearError(f"a connection of {self._name(index)} that is not to a free cell")
        self.links.append((index, rows[is_free]))

    def _number_links(self) -> None:
        """Give each distinct head outside a place, and each link the places of its ends."""
        linked = [(self.system.terms[index], rows) for index, rows in self.links]
        stages = [term.columns["stage"][rows] for term, rows in linked if term.others is None]
        self._stages = np.concatenate([[], *stages])
        self.outside_heads = np.unique(self._stages)
        ends = [np.empty((0, 2), np.int64)]
        for term, rows in linked:
            if term.others is None:
                others = self._nodes + self.outside_heads.searchsorted(term.columns["stage"][rows])
            else:
                others = term.others[rows]
            ends.append(np.column_stack([self.places(term.nodes[rows]), others]))
        self.link_ends = np.concatenate(ends)
        if not np.isin(np.arange(self.grid.size, self._nodes), self.link_ends).all():
            raise NotLinearError("a well that is joined to no cell")
        beyond_cells = len(self.areas) + len(self.outside_heads)
        self.free_places = np.append(self._is_free, np.zeros(len(self.outside_heads), bool))
        self.active_places = np.append(self.active, np.ones(beyond_cells, bool))

    @cached_property
    def background(self) -> np.ndarray:
        """Return the constant inflow `(place,)` of recharge and its like, in m³/s."""
        inflow = np.zeros(len(self.free_places))
        for source in self.sources:
            if source.schedule is None:
                np.add.at(inflow, source.places, source.rates)
        return inflow

    def at_places(self, free_heads: np.ndarray | float) -> np.ndarray:
        """Return the heads of all places, given one for all free places or one for each node."""
        heads = np.zeros(len(self.free_places))
        heads[self.places(np.arange(self._nodes))] = free_heads
        in_cells = heads[: self.grid.size].reshape(self.grid.shape)
        in_cells[~self.free] = np.nan_to_num(self.fixed_head[~self.free])
        heads[self._nodes :] = self.outside_heads
        return heads

    @property
    def level(self) -> float:
        """Return the mean of the fixed heads, or else of the heads outside."""
        if (self.active & ~self.free).any():
            return float(np.nanmean(self.fixed_head))
        return float(self._stages.mean())

    @cached_property
    def has_steady_state(self) -> bool:
        """Return whether every connected part of the aquifer is held by some head."""
        from scipy.ndimage import label

        regions, count = label(self.active)
        held = self.active & ~self.free
        held.flat[self.link_ends[self.link_ends[:, 1] >= self._nodes, 0]] = True
        return len(np.unique(regions[held])) == count

    def check_has_steady_state(self) -> None:
        if not self.has_steady_state:
            raise InputError(
                "Steady flow needs a fixed head, a general head or leakage in every connected part "
                "of the aquifer. Add one, or make the cut-off cells inactive."
            )
