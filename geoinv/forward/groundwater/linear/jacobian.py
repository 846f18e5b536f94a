"""The Jacobian of linear flow, at the cost of one adjoint for each observed site.

The equations are symmetric, so a site's adjoint is its own response to pumping. All the readings of
a run are mixtures of a few functions of time, and so are their derivatives. The Jacobian therefore
holds one *row* for each function at each site, and a `mixing` matrix gives the observations.

A flow, or the level along a screen, also depends on the properties directly. That part has rows of
its own, after those of the adjoints.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.chain_rule import RecordedInputs, ToValues
from geoinv.forward.groundwater.linear.adjoint import RowBlock, Sites
from geoinv.forward.groundwater.linear.solver import LinearPlan
from geoinv.forward.groundwater.linear.superposition import Superposition
from geoinv.forward.groundwater.linear.tape import Tape
from geoinv.forward.groundwater.observe.observer import Observer
from geoinv.forward.groundwater.observe.sampler import Linearised
from geoinv.forward.groundwater.observe.sites import distinct
from geoinv.forward.groundwater.system import MemberValues
from geoinv.forward.property_derivatives import Change, acts_cell_by_cell, log_derivatives
from geoinv.roles.parameters import Parameters

# Of a parameter, for the central difference of the connections' conductances.
_RELATIVE_STEP = 1e-5


@dataclass(frozen=True)
class RowLayout:
    """What the rows of a Jacobian stand for, which is the same for all members.

    Attributes:
        blocks: the rows of the adjoints, one block for each run.
        direct: `(reading, row)`, the sums of readings whose direct derivatives are the last rows.
    """

    superposition: Superposition
    accuracy: float
    blocks: list[RowBlock]
    direct: Tensor

    @property
    def width(self) -> int:
        """Return the number of rows."""
        return (self.blocks[-1].columns.stop if self.blocks else 0) + self.direct.shape[1]


class ReciprocalJacobian:
    """The derivatives of one observer's rows, in one plan of the linear solver."""

    def __init__(self, plan: LinearPlan, observer: Observer) -> None:
        self.plan, self._observer = plan, observer
        self._solver, self._sampler = plan.solver, observer.sampler
        self._layouts: dict[tuple[Superposition, float], RowLayout] = {}

    @cached_property
    def _site_numbers(self) -> np.ndarray:
        """Return each reading's site, numbered from 0 in the order of the sites' first places."""
        sampler = self._sampler
        sites = np.unique(sampler.sites, return_inverse=True)[1]
        first_place = np.full(sites.max() + 1, len(self._solver.unknown))
        places = self._solver.form.places(sampler.entry_nodes)
        np.minimum.at(first_place, sites[sampler.entry_readings], places)
        return first_place.argsort(kind="stable").argsort()[sites]

    def _terms_of(self, requests: Collection[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the observation, the reading and the share of each term of those requests."""
        observer = self._observer
        used = np.isin(self._sampler.request[observer.readings], list(requests))
        rows, terms = np.nonzero(used & (observer.shares != 0))
        return rows, observer.readings[rows, terms], observer.shares[rows, terms]

    def _blocks(self, superposition: Superposition, functions: list[Tensor]) -> list[RowBlock]:
        """Return each run's block: its functions of time, at the sites whose rows it changes."""
        blocks, start = [], 0
        for run, use in enumerate(superposition.uses):
            rows, readings, shares = self._terms_of(use.requests)
            if superposition.plan.runs[run].timeline is None:
                # A drawdown takes a steady run once with each sign, and so does not depend on it.
                readings = readings[np.bincount(rows, shares)[rows] != 0]
            sites = np.unique(self._site_numbers[readings])
            if functions[run].shape[1] and len(sites):
                blocks.append(RowBlock(run, functions[run], self._solver.tensor(sites), start))
                start = blocks[-1].columns.stop
        return blocks

    def _direct_sums(
        self, superposition: Superposition, functions: list[Tensor], accuracy: float
    ) -> np.ndarray:
        """Return orthonormal `(reading, row)` that span the direct derivatives of each series.

        Those are linear in the heads, which the runs' functions span, in a constant, and in the
        values of a schedule.
        """
        sampler = self._sampler
        direct = np.flatnonzero(sampler.uses_properties)
        series = distinct(sampler.request[direct], sampler.sites[direct])[1]
        columns = [np.zeros((len(sampler.sites), 0))]
        for index in np.unique(series):
            readings = direct[series == index]
            patterns = [np.ones((len(readings), 1)), sampler.scheduled[readings, None]]
            patterns = [each / max(float(np.linalg.norm(each)), 1e-300) for each in patterns]
            for run, use in enumerate(superposition.uses):
                is_timed = superposition.plan.runs[run].timeline is not None
                if is_timed and sampler.request[readings[0]] in use.requests:
                    patterns.append(functions[run].cpu().numpy()[sampler.moment[readings]])
            basis, sizes, _ = np.linalg.svd(np.hstack(patterns), full_matrices=False)
            basis = basis[:, sizes > 0.1 * accuracy * sizes[0]]
            columns.append(np.zeros((len(sampler.sites), basis.shape[1])))
            columns[-1][readings] = basis
        return np.hstack(columns)

    def layout(self, parameters: Collection[str], accuracy: float) -> RowLayout:
        """Return the rows of a Jacobian of that relative accuracy, with those parameters set."""
        superposition = self.plan.superposition(parameters)
        key = superposition, accuracy
        if key not in self._layouts:
            functions = superposition.plan.functions(accuracy)
            direct = self._solver.tensor(self._direct_sums(superposition, functions, accuracy))
            blocks = self._blocks(superposition, functions)
            self._layouts[key] = RowLayout(superposition, accuracy, blocks, direct)
        return self._layouts[key]

    def row_count(self, parameters: Collection[str], accuracy: float) -> int:
        return self.layout(parameters, accuracy).width

    def mixing(self, layout: RowLayout) -> Tensor:
        """Return the matrix `(observation, row)` that mixes a Jacobian's rows."""
        observer, tensor = self._observer, self._solver.tensor
        mixing = layout.direct.new_zeros(len(observer), layout.width)
        for block in layout.blocks:
            rows, readings, shares = self._terms_of(layout.superposition.uses[block.run].requests)
            sites = block.sites.cpu().numpy()
            in_block = np.isin(self._site_numbers[readings], sites)
            rows, readings, shares = rows[in_block], readings[in_block], shares[in_block]
            times = self._sampler.moment[readings].clip(max=len(block.functions) - 1)
            first_columns = block.start + sites.searchsorted(self._site_numbers[readings])
            columns = first_columns[:, None] + len(sites) * np.arange(block.functions.shape[1])
            values = block.functions[tensor(times)] * tensor(shares[:, None])
            places = tensor(rows[:, None] * layout.width + columns)
            mixing.view(-1).index_add_(0, places.flatten(), values.flatten())
        if count := layout.direct.shape[1]:
            by_term = layout.direct[tensor(observer.readings)] * tensor(observer.shares[..., None])
            mixing[:, -count:] = by_term.sum(1)
        return mixing

    @cached_property
    def _site_entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the unknowns that are read, the entries of one reading a site, and their places.

        A site's weights on the heads are the same at all times. A place is in `(unknown, site)`.
        """
        sampler, solver, sites = self._sampler, self._solver, self._site_numbers
        unknowns = solver.unknown[solver.form.places(sampler.entry_nodes)]
        probes = np.unique(unknowns[unknowns >= 0])
        first_readings = np.unique(sites, return_index=True)[1]
        entries = np.flatnonzero(np.isin(sampler.entry_readings, first_readings) & (unknowns >= 0))
        places = probes.searchsorted(unknowns[entries]) * len(first_readings)
        places += sites[sampler.entry_readings[entries]]
        return solver.tensor(probes), solver.tensor(entries), solver.tensor(places)

    def _sites(self, linearised: Linearised) -> Sites:
        """Return each site's weights on the unknowns, for each member or for all alike."""
        probes, entries, places = self._site_entries
        values = linearised.by_heads[entries].T.nan_to_num()
        if not self._sampler.uses_properties.any():
            values = values[:1]
        shape = len(probes), int(self._site_numbers.max()) + 1
        weights = values.new_zeros(len(values), shape[0] * shape[1]).index_add_(1, places, values)
        return Sites(probes, weights.view(len(values), *shape))

    def _on_grid(self, to_values: ToValues) -> Any:
        """Return a function from fields and parameters to the grid's conductivity and storage."""

        def properties(fields: Tensor, parameters: Parameters) -> tuple[Tensor, Any]:
            return self._solver.on_grid(to_values(fields, parameters))

        return properties

    def acts_cell_by_cell(self, to_values: ToValues, fields: Tensor) -> bool:
        """Return whether each cell's properties depend on that cell of a field alone."""
        on_the_grid = fields.shape[1:] == self._solver.form.grid.shape
        return on_the_grid and acts_cell_by_cell(self._on_grid(to_values), fields[:1].detach())

    def _with_connections(self, changes: list[Change], values: MemberValues) -> list[Change]:
        """Add to the change by a cell's value, and by each parameter, that of the connections."""
        solver = self._solver
        if not len(solver.form.link_ends):
            return changes
        by_log_conductivity = []
        for rows in solver.link_rows:
            conductivity = values.conductivity_at(rows.cells).detach().requires_grad_()
            with torch.enable_grad():
                total = rows.coefficients(values, conductivity)[0].sum() + 0 * conductivity.sum()
            by_log_conductivity.append(
                torch.autograd.grad(total, conductivity)[0] * conductivity.detach()
            )
        by_log = torch.cat(by_log_conductivity, dim=1).permute(2, 0, 1)
        cells = solver.tensor(solver.form.link_ends[:, 0])
        scales = {scale.name for rows in solver.link_rows for scale in rows.term.scales.values()}

        def conductances(name: str, value: Tensor) -> Any:
            changed = values._replace(parameters={**values.parameters, name: value})
            return solver.link_conductances(changed)

        completed = []
        for name, change in zip(["", *values.parameters], changes, strict=True):
            derivative = torch.zeros_like(by_log[:, 0])
            if change.conductivity is not None:
                derivative += (by_log * change.conductivity.flatten(2)[..., cells]).sum(1)
            if name in scales:
                value = values.parameters[name].double()
                step = _RELATIVE_STEP * value.abs().clamp_min(1e-30)
                difference = conductances(name, value + step) - conductances(name, value - step)
                derivative += difference / (2 * step[:, None])
            completed.append(change._replace(connections=derivative))
        return completed

    def _through_any_mapping(
        self, tape: Tape, sites: Sites, layout: RowLayout, inputs: RecordedInputs
    ) -> Tensor:
        """Return the adjoints' rows where a cell's properties may depend on any input."""
        with torch.enable_grad():
            conductivity, storage = self._solver.on_grid(inputs.values)
            connections = self._solver.link_conductances(inputs.values)
            # A cell that is inactive may hold anything, and has no derivative.
            outputs = [torch.where(conductivity > 0, conductivity, 1.0).log()]
            if tape.mass is not None and storage is not None and storage.requires_grad:
                outputs.append(torch.where(storage > 0, storage, 1.0).log())
        ones = torch.ones_like(conductivity.detach())
        axes = torch.eye(ones.shape[1]).to(ones)[..., None, None, None]
        changes = [Change(ones * axis, None, True) for axis in axes]
        if len(outputs) > 1:
            changes.append(Change(None, ones[:, 0], True))
        if connections is not None:
            outputs.append(connections)
        rows = tape.jacobian(
            sites,
            layout.blocks,
            layout.width,
            changes,
            len(ones),
            by_connection=connections is not None,
        )
        by_output = rows.split([output[0].numel() for output in outputs], dim=1)
        pairs = zip(outputs, by_output, strict=True)
        return inputs.pull_back(
            outputs, [by.unflatten(1, output.shape[1:]) for output, by in pairs]
        )

    def _scale_runs(
        self,
        rows: Tensor,
        layout: RowLayout,
        sites: Sites,
        run_heads: Tensor,
        inputs: RecordedInputs,
    ) -> None:
        """Multiply the rows of each scaled run by its factor, and add those by the factor."""
        superposition = layout.superposition
        by_run = superposition.plan.split(run_heads)
        for block in layout.blocks:
            scale = superposition.uses[block.run].scale
            factor = superposition.factor(block.run, inputs.values)
            if scale is None or factor is None:
                continue
            probes, order = superposition.plan.runs[block.run].free_probes
            weights = sites.weights[:, torch.searchsorted(sites.probes, probes)][..., block.sites]
            series = by_run[block.run][..., order] @ weights
            rows[..., block.columns] *= factor.detach().to(rows)
            by_factor = (block.functions.T @ series).flatten(1) / scale.nominal
            rows[:, inputs.first_input[scale.name], block.columns] += by_factor.to(rows)

    def of_batch(
        self,
        to_values: ToValues,
        fields: Tensor,
        parameters: Parameters,
        layout: RowLayout,
        cells: Tensor | None,
        cell_by_cell: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return a batch's observations, its failures, and the rows `(member, input, row)`.

        Derivatives by a field are wanted only in the `cells`, if those are given. With
        `cell_by_cell`, they are put together as the adjoints are made, which is much the faster.
        """
        solver, members = self._solver, len(fields)
        inputs = RecordedInputs(to_values, fields, parameters)
        values, plan = inputs.values, layout.superposition.plan
        with torch.enable_grad():
            conductivity, storage = solver.on_grid(values)
        assert storage is not None
        with torch.no_grad():
            connections = solver.link_conductances(values)
            run_heads, tape = solver.solve_batch(
                conductivity, storage, connections, plan, layout.accuracy
            )
            run_heads = run_heads[:members]
            solution = layout.superposition.solution(run_heads, values)
            linearised = self._sampler.linearised(solution, values)
            sites = self._sites(linearised)

            if cell_by_cell and all(
                v.shape[1:] in ((), fields.shape[1:]) for v in parameters.values()
            ):
                properties = self._on_grid(to_values)
                changes = log_derivatives(
                    properties, inputs.fields, inputs.parameters, (conductivity, storage)
                )
                if cells is not None:
                    changes[0] = changes[0].only_in(cells)
                changes = self._with_connections(changes, values)
                rows = tape.jacobian(sites, layout.blocks, layout.width, changes, members)
                unmasked = slice(layout.width - layout.direct.shape[1], None)
            else:
                rows = self._through_any_mapping(tape, sites, layout, inputs)
                unmasked = slice(None)
            self._scale_runs(rows, layout, sites, run_heads, inputs)
            if direct := linearised.by_properties:
                rows[..., -layout.direct.shape[1] :] = inputs.pull_back(
                    [each.properties for each in direct],
                    [each.combined(layout.direct) for each in direct],
                )
            if cells is not None:
                rows[:, : cells[0].numel(), unmasked] *= cells.flatten(1)[..., None]
            predicted = self._observer.summed(linearised.readings, solution.failures)
        return predicted, solution.failures, rows
