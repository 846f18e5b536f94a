"""Readings of sites at moments: which heads they need from a solver, and what they make of them.

A *reading* is one site at one moment. Tensors have the members last.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Moments, Phase
from geoinv.forward.groundwater.conductance import face_groups
from geoinv.forward.groundwater.observe.readers import (
    FaceFlows,
    FixedWeights,
    Reader,
    TermFlows,
    WetLevels,
)
from geoinv.forward.groundwater.observe.sites import FaceFlow, Probes, TermFlow, distinct
from geoinv.forward.groundwater.packages.fixed_head import FixedHeadTerm
from geoinv.forward.groundwater.solving import Request, Solution
from geoinv.forward.groundwater.system import MemberValues, System
from geoinv.runtime.batches import batch_size


class PropertyDerivatives(NamedTuple):
    """How readings depend on some properties directly, with the heads held as they are.

    Attributes:
        properties: `(kind, place, member)`, which autograd has recorded.
        places, readings: `(entry,)`, a place among those properties and a reading that uses it.
        values: `(kind, entry, member)`, the derivative of that reading by that property.
    """

    properties: Tensor
    places: Tensor
    readings: Tensor
    values: Tensor

    def combined(self, weights: Tensor) -> Tensor:
        """Return the derivatives `(kind, place, member, column)` of weighted sums of readings.

        The `weights` are `(reading, column)`.
        """
        total = self.values.new_zeros(
            *self.properties.shape[:2], self.values.shape[2], weights.shape[1]
        )
        size = batch_size(total.device, 8 * total[:, 0].numel(), on_cpu=2**22)
        for start in range(0, len(self.places), size):
            part = slice(start, start + size)
            products = self.values[:, part, :, None] * weights[self.readings[part], None]
            total.index_add_(1, self.places[part], products)
        return total


class Linearised(NamedTuple):
    """Readings with their derivatives.

    Attributes:
        readings: `(reading, member)`.
        by_heads: `(entry, member)`, by the heads that `Sampler.entry_heads` names.
        by_properties: of those readers whose properties autograd has recorded.
    """

    readings: Tensor
    by_heads: Tensor
    by_properties: list[PropertyDerivatives]


def _repeated(probes: Probes, sites: np.ndarray) -> Probes:
    """Return the probes of each reading's site, with the reading's number as their row."""
    order = np.argsort(probes.rows, kind="stable")
    first, end = (probes.rows[order].searchsorted(sites, side) for side in ("left", "right"))
    readings = np.repeat(np.arange(len(sites)), end - first)
    within = np.arange(len(readings)) - readings.searchsorted(readings)
    return probes.take(order[first[readings] + within])._replace(rows=readings)


class Sampler:
    """Takes the readings of `sites` at `moments`, both `(reading,)`, in one system.

    Attributes:
        requests: the heads that the solver must give.
        request, moment: `(reading,)`, the index of its request and of its moment in that. The
            request is -1 for a reading of the initial heads, which need no solver.
        entry_readings, entry_nodes, entry_heads: `(entry,)`. Each entry is a head that one reading
            needs: that reading, the node, and the head's place in a solution. Places beyond the
            solution's end are initial heads.
        uses_properties: bool `(reading,)`, whether it depends on more than the heads.
        scheduled: `(reading,)`, the sum of the schedules' values in a flow.
    """

    def __init__(
        self,
        system: System,
        probes: Probes,
        flows: Mapping[int, Sequence[TermFlow | FaceFlow]],
        sites: np.ndarray,
        moments: Moments,
        labels: np.ndarray,
        device: torch.device,
    ) -> None:
        self._system, self._device = system, device
        self.sites, self._moments = sites, moments
        self.scheduled = np.zeros(len(sites))
        self._readers = [*self._level_readers(probes, labels), *self._flow_readers(flows)]
        self.uses_properties = np.zeros(len(sites), bool)
        for reader in self._readers:
            self.uses_properties[reader.property_readings] = True
        none = np.empty(0, int)
        self.entry_nodes = np.concatenate([none, *(r.nodes.ravel() for r in self._readers)])
        self.entry_readings = np.concatenate(
            [none, *(r.node_readings.ravel() for r in self._readers)]
        )
        self._make_requests()
        self._entry_heads = self._tensor(self.entry_heads)
        self._indices = [
            (self._tensor(reader.readings), self._tensor(reader.property_index))
            for reader in self._readers
        ]

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(values), device=self._device)

    def _level_readers(self, of_sites: Probes, labels: np.ndarray) -> list[Reader]:
        """Return a reader for the heads at points and one for those along screens, if any."""
        system, probes = self._system, _repeated(of_sites, self.sites)
        exists = system.active[probes.cells]
        if len(lost := np.setdiff1d(probes.rows, probes.rows[exists[:, 0]])):
            raise InputError(
                f"{labels[lost[0]]} lies in a cell that is inactive, or dry from the start. Move "
                "or remove it."
            )
        readers: list[Reader] = []
        is_point = np.isnan(probes.screens[:, 0])
        if is_point.any():
            if system.mesh.has_water_table or not exists[is_point].all():
                readers.append(WetLevels(system, probes.take(is_point), labels, self._device))
            else:
                readers.append(FixedWeights(probes.take(is_point), self._device))
        if not is_point.all():
            readers.append(WetLevels(system, probes.take(~is_point), labels, self._device))
        return readers

    def _face_readers(self, flow: FaceFlow, readings: np.ndarray) -> list[Reader]:
        """Return the readers of one sum over faces, which all those readings take."""
        system, mesh = self._system, self._system.mesh
        between_active = mesh.active[mesh.faces.ends[flow.faces]].all(1)
        faces, position = np.unique(flow.faces[between_active], return_inverse=True)
        signs = np.bincount(position, flow.signs[between_active])
        return [
            FaceFlows(system, group, signs[faces.searchsorted(group.faces)], readings)
            for group in face_groups(system, faces, np.arange(mesh.size), self._device)
        ]

    def _out_of_fixed_cells(self, cells: np.ndarray, among: range | None) -> FaceFlow:
        """Return the flow that leaves some cells, through any faces or those in a range."""
        ends = self._system.mesh.faces.ends
        among = range(len(ends)) if among is None else among
        inside = np.isin(ends[among.start : among.stop], cells)
        signs = inside[:, 0] * 1.0 - inside[:, 1]
        return FaceFlow(among.start + np.flatnonzero(signs), signs[signs != 0])

    def _flow_readers(self, flows: Mapping[int, Sequence[TermFlow | FaceFlow]]) -> list[Reader]:
        """Return a reader for each term whose flow is read, and for each sum over faces."""
        system, readers = self._system, list[Reader]()
        entries = defaultdict(list)
        for site, parts in flows.items():
            readings = np.flatnonzero(self.sites == site)
            if not len(readings):
                continue
            moments = self._moments.take(readings)
            for part in parts:
                if isinstance(part, FaceFlow):
                    readers += self._face_readers(part, readings)
                    continue
                term = system.terms[part.term]
                spans, scheduled = system.rows_in_force(term, moments)
                self.scheduled[readings] += scheduled
                signs = np.broadcast_to(part.signs, part.rows.shape)
                active = system.active_rows(term)[part.rows]
                by_cells = defaultdict(list)
                for k, reading in enumerate(readings.tolist()):
                    holds = active & (spans[k, 0] <= part.rows) & (part.rows < spans[k, 1])
                    if isinstance(term, FixedHeadTerm):
                        by_cells[tuple(term.nodes[part.rows[holds]].tolist())].append(reading)
                        continue
                    if term.others is None:
                        fixed = system.fixed_nodes(moments.step[k])
                        holds &= ~np.isin(term.nodes[part.rows], fixed[fixed < system.mesh.size])
                    entry = reading, part.rows[holds], signs[holds], scheduled[k]
                    entries[part.term].append(np.broadcast_arrays(*entry))
                for cells, sharing in by_cells.items():
                    outflow = self._out_of_fixed_cells(np.array(cells, int), part.faces)
                    readers += self._face_readers(outflow, np.array(sharing))
        for index, of_term in entries.items():
            readings, rows, signs, scheduled = map(np.concatenate, zip(*of_term, strict=True))
            if len(rows):
                readers.append(
                    TermFlows(system, index, readings, rows, signs, scheduled, self._device)
                )
        return readers

    def _make_requests(self) -> None:
        """Group the readings by phase and test, and find each entry's place in a solution."""
        moments = self._moments
        first_readings, group = distinct(moments.phase, moments.test)
        self.requests: list[Request] = []
        self.request, self.moment = np.full((2, len(self.sites)), -1)
        self.entry_heads = np.zeros(len(self.entry_nodes), np.int64)
        self._initial_heads = None
        is_initial = moments.phase[first_readings] == Phase.INITIAL
        offset = 0
        for index in np.lexsort((first_readings, is_initial)).tolist():
            readings = np.flatnonzero(group == index)
            first, self.moment[readings] = distinct(moments.time[readings], moments.step[readings])
            entries = np.flatnonzero(group[self.entry_readings] == index)
            # A flow of no rows needs no head, but its run must still succeed.
            needed = self.entry_nodes[entries] if len(entries) else self._system.active.argmax()
            nodes = np.unique(needed)
            in_request = self.moment[self.entry_readings[entries]] * len(nodes)
            self.entry_heads[entries] = (
                offset + in_request + nodes.searchsorted(self.entry_nodes[entries])
            )
            offset += len(first) * len(nodes)
            if is_initial[index]:
                self._initial_heads = self._tensor(self._system.start[nodes, None])
            else:
                self.request[readings] = len(self.requests)
                self.requests.append(Request(moments.take(readings[first]), nodes))

    def _entries(self, solution: Solution) -> Tensor:
        """Return the head `(entry, member)` of every entry."""
        heads = solution.heads
        if self._initial_heads is not None:
            heads = torch.cat([heads, self._initial_heads.expand(-1, heads.shape[1])])
        return heads[self._entry_heads]

    def _properties(self, values: MemberValues) -> list[Tensor]:
        """Return each reader's properties, which are empty if it needs none."""
        none = values.conductivity.new_empty(0, 0, 1, dtype=torch.float64).detach()
        found = (reader.properties(values) for reader in self._readers)
        return [(none if each is None else each).expand(-1, -1, values.count) for each in found]

    def _read(self, entries: Tensor, properties: Sequence[Tensor], failures: Tensor) -> Tensor:
        """Return the readings, from the entries' heads and each reader's gathered properties."""
        members = entries.shape[1]
        readings = entries.new_zeros(len(self.sites), members)
        by_reader = entries.split([reader.nodes.size for reader in self._readers])
        for k, reader in enumerate(self._readers):
            heads = by_reader[k].view(*reader.nodes.shape, members)
            outputs = reader.read(heads, properties[k], failures != 0)
            readings = readings.index_add(0, self._indices[k][0], outputs)
        return readings

    def _gathered(self, properties: Sequence[Tensor]) -> list[Tensor]:
        return [each[:, index] for each, (_, index) in zip(properties, self._indices, strict=True)]

    def read(self, solution: Solution, values: MemberValues) -> Tensor:
        """Return the readings `(reading, member)`. Autograd passes through them."""
        gathered = self._gathered(self._properties(values))
        return self._read(self._entries(solution), gathered, solution.failures)

    def linearised(self, solution: Solution, values: MemberValues) -> Linearised:
        """Return the readings, and their derivatives by the heads and the readers' properties."""
        with torch.enable_grad():
            properties = self._properties(values)
            leaves = [self._entries(solution), *self._gathered(properties)]
            leaves = [leaf.detach().requires_grad_() for leaf in leaves]
            readings = self._read(leaves[0], leaves[1:], solution.failures)
            total = readings.sum() + 0 * leaves[0].sum()
        by_heads, *by_gathered = torch.autograd.grad(total, leaves, materialize_grads=True)
        by_properties = [
            PropertyDerivatives(
                properties[k],
                self._indices[k][1].flatten(),
                self._tensor(reader.property_readings.ravel()),
                by_gathered[k].flatten(1, -2),
            )
            for k, reader in enumerate(self._readers)
            if properties[k].requires_grad
        ]
        return Linearised(readings.detach(), by_heads, by_properties)
