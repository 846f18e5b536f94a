"""An unknown applied to one MODFLOW 6 simulation: where it acts, and how strongly at each place.

An `Unknown` says in general terms what is uncertain, such as "a factor on river conductance, for
each boundary". Its `Effect` finds the cells, or the rows of boundary packages, that this reaches in
a particular model. Two terms recur:

- A "size" is a member's value of the unknown: the factor, the shift, or the replacing value.
- An unknown is either a random field, or some numbers. Each number has a "label" that says which
  layer, zone, package, boundary or period it is for. A single number has the empty label.
"""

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
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.placement import GeologyGrid, Placement
from geoinv.simulators.modflow.region import as_list
from geoinv.simulators.modflow.stresses import Rows, Table, kinds_with
from geoinv.simulators.modflow.unknowns import CELL_INPUTS, Unknown

# A field's grid need have no more cells than this in one correlation length.
_CELLS_PER_CORRELATION_LENGTH = 12
_MAX_NUMBERS = 5_000

_Label = tuple[Any, ...]
_Target = tuple[Rows | None, int]
"""What an unknown acts on: some boundary rows, or None for the cells; and a stress period, which is
0 unless the unknown varies in time."""


def _select_names(kind: str, requested: Any, available: set[str], where: str) -> set[str]:
    """Return the requested names in lower case, or all that are available if none is requested.

    `kind` and `where` word the error for a name that is not available.
    """
    names = {folded(str(name)) for name in as_list(requested)}
    if missing := sorted(names - available):
        alternatives = ", ".join(sorted(available - {""})[:30]) or "none"
        raise InputError(f"There is no {kind} {missing[0]} {where}. There are: {alternatives}.")
    return names or available


class Effect:
    """One unknown, resolved against a simulation's cells, packages and stress periods.

    Attributes:
        name: that of its parameter, or what its parameters' names begin with, such as `k_factor`.
        cells: bool `(cell,)`, where it may act.
        tables: the boundary rows that it may act on; empty for a property of cells.
        periods: the stress periods in which it acts, from 0.
        varies_in_time: whether its size may differ between stress periods.
    """

    def __init__(self, name: str, unknown: Unknown, simulation: ParsedSimulation) -> None:
        mesh = simulation.mesh
        self.name = f"{name}_{unknown.acts_as}"
        self.unknown = unknown
        self.cells = unknown.cells(simulation.flows, mesh)
        self._layers = mesh.layer
        self._zones = mesh.layer  # A placeholder, unless there is a number for each zone.
        if "zone" in unknown.parts:
            self._zones = unknown.zone_of_cells(simulation.flows, mesh)
        self._has_several_models = len(simulation.flows) > 1

        period_lengths = np.array([steps.sum() for steps in simulation.steps])
        period_count = len(period_lengths)
        requested_periods = {period - 1 for period in as_list(unknown.periods)}
        self.periods = requested_periods or set(range(period_count))
        if max(self.periods) >= period_count:
            raise InputError(f"periods: the simulation has only {period_count}.")
        self.varies_in_time = unknown.periods is not None or "period" in unknown.parts
        self.tables = [] if unknown.input in CELL_INPUTS else self._select_tables(simulation)

        # For each target: the cells or rows that it reaches, and the index of each one's number.
        self._reached: dict[_Target, tuple[np.ndarray, np.ndarray]] = {}
        labels = self._assign_numbers()
        self._numbers = unknown.numbers(self.name, labels, period_lengths.cumsum())

        # A field is drawn on a regular grid, and averaged from there onto the model's cells.
        self._field: Placement | None = None
        if unknown.length is not None:
            region = GeologyGrid(
                model=unknown.model,
                layers=unknown.layers,
                zone_file=unknown.zone_file,
                zones=unknown.zones,
            )
            self._field = Placement(
                simulation.flows,
                mesh,
                None,
                region,
                flat=bool(self.tables),
                coarsest=np.min(unknown.length) / _CELLS_PER_CORRELATION_LENGTH,
            )

    def _select_tables(self, simulation: ParsedSimulation) -> list[Table]:
        """Return the chosen packages' tables with the input, and note the chosen boundaries."""
        unknown = self.unknown
        tables = [
            table
            for table in simulation.tables(*kinds_with(unknown.input))
            if unknown.input in table.inputs and self.cells[table.model.cells].any()
        ]
        if not tables:
            kinds = ", ".join(kinds_with(unknown.input)).upper()
            raise InputError(f"The model has no {unknown.input}, which is an input of {kinds}.")
        where = f"with {unknown.input}"
        # A package may be chosen by its name or by its kind.
        available = {name for table in tables for name in (table.package.name, table.package.kind)}
        packages = _select_names("package", unknown.package, available, where)
        tables = [table for table in tables if {table.package.name, table.package.kind} & packages]
        boundaries = set()
        for table in tables:
            for rows in table.rows_by_period.values():
                boundaries.update(rows.names.tolist())
        self._boundaries = sorted(_select_names("boundary", unknown.boundary, boundaries, where))
        for table in tables:
            self._check_table(table)
        return tables

    def _check_table(self, table: Table) -> None:
        """Refuse a table that the unknown cannot change in the way that it states."""
        unknown, package = self.unknown, table.package
        if self.varies_in_time and table.block != "period":
            raise InputError(f"The {unknown.input} of {package} is the same in every period.")
        # In RIV, DRN and GHB the multiplier is on the conductance, which only takes a factor.
        has_multiplier = "auxmultname" in package.options
        is_multiplied = has_multiplier and package.kind not in ("riv", "drn", "ghb")
        if is_multiplied and unknown.acts_as != "factor":
            raise InputError(f"{package} has AUXMULTNAME, so give only a factor.")
        if table.obstacle:
            raise InputError(f"{package} has {table.obstacle}, so geoinv cannot change it.")

    def _reached_rows(self) -> Iterator[tuple[Table, Rows, int, np.ndarray]]:
        """Yield each table, its rows in a period, that period, and the indices of those reached."""
        unknown = self.unknown
        # A reach or a well that touches no cell lies in no layer, zone or field.
        needs_no_cell = unknown.is_everywhere and unknown.length is None
        for table in self.tables:
            for period in sorted(self.periods if self.varies_in_time else table.rows_by_period):
                rows = table.at(period)
                if rows is None:
                    continue
                is_reached = np.where(
                    rows.cells < 0, needs_no_cell and rows.array is None, self.cells[rows.cells]
                )
                is_reached &= np.isin(rows.names, self._boundaries)
                if unknown.acts_as == "factor":  # A factor on zero would do nothing.
                    is_reached &= rows.values(unknown.input) != 0
                yield table, rows, period, np.flatnonzero(is_reached)

    def _labels(
        self, cells: np.ndarray, table: Table | None, names: np.ndarray, period: int
    ) -> list[_Label]:
        """Return the label of each cell, or of each row of a table with those cells and names."""
        parts = self.unknown.parts
        if not parts:
            return [()] * len(cells)
        columns: dict[str, Any] = {
            "layer": self._layers[cells].tolist(),
            "zone": self._zones[cells].tolist(),
            "period": [period + 1] * len(cells),
        }
        if table:
            model_prefix = f"{table.model.name} " if self._has_several_models else ""
            columns["package"] = [model_prefix + table.package.name] * len(cells)
            if "boundary" in parts:
                columns["boundary"] = []
                for name, cell in zip(names.tolist(), cells.tolist(), strict=True):
                    if not name:  # A boundary without a name is known by its cell.
                        place = " ".join(table.model.identifier(cell)) if cell >= 0 else "no cell"
                        name = f"at {model_prefix}{place}"
                    columns["boundary"].append(name)
        return list(zip(*(columns[part] for part in parts), strict=True))

    def _assign_numbers(self) -> list[_Label]:
        """Return one label for each number, and note which cells or rows take which number."""
        labelled: dict[_Target, tuple[np.ndarray, list[_Label]]] = {}
        if not self.tables:
            cells = np.flatnonzero(self.cells)
            labelled[None, 0] = cells, self._labels(cells, table=None, names=np.empty(0), period=0)
        for table, rows, period, indices in self._reached_rows():
            labels = self._labels(rows.cells[indices], table, rows.names[indices], period)
            labelled[self._target(rows, period)] = indices, labels
        distinct = sorted({label for _, labels in labelled.values() for label in labels})
        if not distinct:
            raise InputError(f"No {self.unknown.input} is there, or all of it is zero.")
        if len(distinct) > _MAX_NUMBERS:
            raise InputError(
                f"It has {len(distinct):,} numbers, and the limit is {_MAX_NUMBERS:,}. Give a "
                "length for a field, or fewer parts in `per`."
            )
        index_of_label = {label: index for index, label in enumerate(distinct)}
        for target, (indices, labels) in labelled.items():
            number_indices = np.array([index_of_label[label] for label in labels], int)
            self._reached[target] = indices, number_indices
        return distinct

    def _target(self, rows: Rows | None, period: int) -> _Target:
        return rows, period if self.varies_in_time else 0

    @property
    def names(self) -> list[str]:
        """Return its parameters' names: one for a field, or else one for each number."""
        return [self.name] if self._field else list(self._numbers.names)

    def prior(self, device: torch.device | str) -> Numbers | DeclaredPrior | None:
        """Return the prior of its numbers or of its field, or None if it is fixed at its median."""
        unknown = self.unknown
        if not unknown.spread:
            return None
        if not self._field:
            return self._numbers
        grid = self._field.grid
        along, across = (as_list(unknown.length) * 2)[:2]  # A single length serves for both.
        # So short a vertical length makes each layer's field independent of the others.
        lengths = [along, across, 1e-3 * grid.dz]
        mean = 0 if unknown.shift else np.log10(unknown.median)
        covariance = Covariance(unknown.kind, unknown.spread**2, lengths, angles=unknown.angle)
        return Gaussian(grid, covariance, mean=mean, device=device)

    def sizes(self, parameters: Parameters, like: Tensor) -> Tensor:
        """Return the members' sizes: `(member, number)`, or `(member, cell)` for a field.

        The median stands in for any that `parameters` lacks, and for cells beyond a field.

        Args:
            like: a tensor `(member,)` with the dtype and device of the result.
        """
        unknown = self.unknown
        median = like.new_full((len(like),), unknown.median)
        if not (self._field and self.name in parameters):
            sizes = torch.stack([parameters.get(name, median).to(like) for name in self.names], 1)
            return sizes.expand(-1, len(self.cells)) if self._field else sizes
        # A field comes as 10 to the power of its Gaussian values, even if those are shifts.
        gaussian = self._field.averaging.mean(parameters[self.name].to(like).log10())
        cells = torch.as_tensor(self._field.cells, device=like.device)
        field_sizes = gaussian if unknown.shift else 10**gaussian
        if unknown.bounds:
            field_sizes = field_sizes.clamp(*unknown.bounds)
        sizes = median[:, None].repeat(1, len(self.cells))
        return sizes.index_copy(1, cells, field_sizes)

    def at(self, sizes: Tensor, rows: Rows | None = None, period: int = 0) -> tuple[Tensor, Tensor]:
        """Return the indices where it acts, and the members' sizes there, `(member, index)`.

        Args:
            sizes: the result of `sizes`.
            rows: the boundary rows that hold in `period`, which the indices then refer to. With
                None, they refer to the simulation's cells.
        """
        nothing = np.empty(0, int)
        indices, size_columns = self._reached.get(self._target(rows, period), (nothing, nothing))
        if self._field:  # A field has a size for each cell.
            size_columns = indices if rows is None else rows.cells[indices]
        return (
            torch.as_tensor(indices, device=sizes.device),
            sizes[:, torch.as_tensor(size_columns, device=sizes.device)],
        )
