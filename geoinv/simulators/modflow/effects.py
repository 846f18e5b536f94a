"""An unknown laid on a simulation: the cells or rows that it reaches, and its size at each."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.geostatistics.covariance import Covariance
from geoinv.priors.gaussian import Gaussian
from geoinv.roles.parameters import Numbers, Parameters
from geoinv.roles.prior import DeclaredPrior
from geoinv.simulators.modflow.placement import GeologyGrid, Placement
from geoinv.simulators.modflow.region import listed
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.stresses import Rows, Table, kinds_with
from geoinv.simulators.modflow.unknowns import CELL_INPUTS, Unknown

_CELLS_PER_LENGTH, _MOST_NUMBERS = 12, 5_000


def _choose(kind: str, wanted: Any, known: set[str], where: str) -> set[str]:
    names = {str(name).lower() for name in listed(wanted)}
    if missing := sorted(names - known):
        others = ", ".join(sorted(known - {""})[:30]) or "none"
        raise InputError(f"There is no {kind} {missing[0]} {where}. There are: {others}.")
    return names or known


class Effect:
    """
    Attributes:
        name: of its parameter, or what its parameters' names begin with.
        cells: bool `(cell,)`, where it may act.
        tables: the boundary rows that it may act on.
        periods: from 0, in which it acts.
    """

    def __init__(self, name: str, unknown: Unknown, simulation: Modflow6Simulation) -> None:
        self.name, self.unknown, mesh = f"{name}_{unknown.acts_as}", unknown, simulation.mesh
        self.cells, self._layers = unknown.cells(simulation.flows, mesh), mesh.layer
        self._zones, self._several_models = mesh.layer, len(simulation.flows) > 1
        if "zone" in unknown.parts:
            self._zones = unknown.zone_of_cells(simulation.flows, mesh)
        lengths = np.array([steps.sum() for steps in simulation.steps])
        self.periods = {k - 1 for k in listed(unknown.periods)} or set(range(len(lengths)))
        if max(self.periods) >= len(lengths):
            raise InputError(f"periods: the simulation has only {len(lengths)}.")
        self.varies_in_time = unknown.periods is not None or "period" in unknown.parts
        self.tables = [] if unknown.input in CELL_INPUTS else self._tables(simulation)
        self._places: dict[tuple[Any, int], tuple[np.ndarray, np.ndarray]] = {}
        labels = self._labelled()
        self._numbers = unknown.numbers(self.name, labels, lengths.cumsum())
        self._field: Placement | None = None
        if unknown.length is not None:
            keys = {key: vars(unknown)[key] for key in ("model", "layers", "zone_file", "zones")}
            self._field = Placement(
                simulation.flows,
                mesh,
                None,
                GeologyGrid(**keys),
                flat=bool(self.tables),
                coarsest=np.min(unknown.length) / _CELLS_PER_LENGTH,
            )

    def _tables(self, simulation: Modflow6Simulation) -> list[Table]:
        unknown, where = self.unknown, f"with {self.unknown.input}"
        tables = [
            table
            for table in simulation.tables(*kinds_with(unknown.input))
            if unknown.input in table.inputs and self.cells[table.model.cells].any()
        ]
        if not tables:
            kinds = ", ".join(kinds_with(unknown.input)).upper()
            raise InputError(f"The model has no {unknown.input}, which is an input of {kinds}.")
        known = {name for table in tables for name in (table.package.name, table.package.kind)}
        wanted = _choose("package", unknown.package, known, where)
        tables = [table for table in tables if {table.package.name, table.package.kind} & wanted]
        known = {
            n for table in tables for rows in table.given.values() for n in rows.names.tolist()
        }
        self._boundaries = sorted(_choose("boundary", unknown.boundary, known, where))
        for table in tables:
            self._check(table)
        return tables

    def _check(self, table: Table) -> None:
        unknown, package = self.unknown, table.package
        if self.varies_in_time and table.block != "period":
            raise InputError(f"The {unknown.input} of {package} is the same in every period.")
        scaled = "auxmultname" in package.options and package.kind not in ("riv", "drn", "ghb")
        if scaled and unknown.acts_as != "factor":
            raise InputError(f"{package} has AUXMULTNAME, so give only a factor.")
        if any(
            rows.array is not None and np.isnan(rows.array).any() for rows in table.given.values()
        ):
            raise InputError(f"{package} has a time-array series, which geoinv cannot change.")

    def _chosen_rows(self) -> Iterator[tuple[Table, Rows, int, np.ndarray]]:
        for table in self.tables:
            for period in sorted(self.periods if self.varies_in_time else table.given):
                if (rows := table.at(period)) is not None:
                    # A reach or a well that touches no cell lies in no layer or zone.
                    loose = self.unknown.is_everywhere and self.unknown.length is None
                    chosen = np.where(
                        rows.cells < 0, loose and rows.array is None, self.cells[rows.cells]
                    )
                    chosen &= np.isin(rows.names, self._boundaries)
                    if self.unknown.acts_as == "factor":
                        chosen &= rows.values(self.unknown.input) != 0
                    yield table, rows, period, np.flatnonzero(chosen)

    def _labels(
        self, cells: np.ndarray, table: Table | None, names: np.ndarray, period: int
    ) -> list[tuple[Any, ...]]:
        columns: dict[str, Any] = {
            "layer": self._layers[cells].tolist(),
            "zone": self._zones[cells].tolist(),
            "period": [period + 1] * len(cells),
        }
        if table and (parts := self.unknown.parts):
            owner = f"{table.model.name} " * self._several_models
            columns["package"] = [owner + table.package.name] * len(cells)
            if "boundary" in parts:
                pairs = zip(names.tolist(), cells.tolist(), strict=True)
                identifier = table.model.identifier
                columns["boundary"] = [
                    name or f"at {owner}{' '.join(identifier(cell)) if cell >= 0 else 'no cell'}"
                    for name, cell in pairs
                ]
        return list(zip(*(columns[p] for p in self.unknown.parts), strict=True)) or [()] * len(
            cells
        )

    def _labelled(self) -> list[tuple[Any, ...]]:
        """One label for each of its numbers. It notes which rows or cells take which."""
        found: dict[tuple[Any, int], tuple[np.ndarray, list[tuple[Any, ...]]]] = {}
        if not self.tables:
            cells = np.flatnonzero(self.cells)
            found[None, 0] = cells, self._labels(cells, None, cells, 0)
        for table, rows, period, own in self._chosen_rows():
            labels = self._labels(rows.cells[own], table, rows.names[own], period)
            found[rows, period * self.varies_in_time] = own, labels
        distinct = sorted({label for _, labels in found.values() for label in labels})
        if not distinct:
            raise InputError(f"No {self.unknown.input} is there, or all of it is zero.")
        if len(distinct) > _MOST_NUMBERS:
            raise InputError(
                f"It has {len(distinct):,} numbers, and the limit is {_MOST_NUMBERS:,}. Give a "
                "length for a field, or fewer parts in `per`."
            )
        order = {label: k for k, label in enumerate(distinct)}
        for key, (own, labels) in found.items():
            self._places[key] = own, np.array([order[label] for label in labels], int)
        return distinct

    @property
    def names(self) -> list[str]:
        return [self.name] if self._field else list(self._numbers.names)

    def prior(self, device: torch.device | str) -> Numbers | DeclaredPrior | None:
        """None if it is fixed at its median."""
        unknown = self.unknown
        if not unknown.spread:
            return None
        if not self._field:
            return self._numbers
        grid, length = self._field.grid, (listed(unknown.length) * 2)[:2]
        # Each layer has a field of its own.
        lengths, mean = [*length, 1e-3 * grid.dz], 0 if unknown.shift else np.log10(unknown.median)
        covariance = Covariance(unknown.kind, unknown.spread**2, lengths, angles=unknown.angle)
        return Gaussian(grid, covariance, mean=mean, device=device)

    def sizes(self, parameters: Parameters, like: Tensor) -> Tensor:
        """`(member, number)`, or `(member, cell)` of a field; medians where none are given."""
        unknown, median = self.unknown, like.new_full((len(like),), self.unknown.median)
        if not (self._field and self.name in parameters):
            sizes = torch.stack([parameters.get(name, median).to(like) for name in self.names], 1)
            return sizes.expand(-1, len(self.cells)) if self._field else sizes
        logs = self._field.averaging.mean(parameters[self.name].to(like).log10())
        cells = torch.as_tensor(self._field.cells, device=like.device)
        own = logs if unknown.shift else 10**logs
        sizes = median[:, None].repeat(1, len(self.cells))
        return sizes.index_copy(1, cells, own.clamp(*unknown.bounds) if unknown.bounds else own)

    def at(self, sizes: Tensor, rows: Rows | None = None, period: int = 0) -> tuple[Tensor, Tensor]:
        """The cells, or the places among those rows, where it acts; and its sizes there."""
        nothing = np.empty(0, int)
        own, number = self._places.get((rows, period * self.varies_in_time), (nothing, nothing))
        if self._field:
            number = own if rows is None else rows.cells[own]
        places, index = (torch.as_tensor(each, device=sizes.device) for each in (own, number))
        return places, sizes[:, index]
