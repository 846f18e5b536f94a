"""The arithmetic that turns heads at nodes into readings: levels, and flows.

A *reading* is one site at one moment. A reader takes many readings of one kind together. It lists
the nodes whose heads it needs, each entry for one reading alone, and likewise the entries of any
properties. So one backward pass of autograd gives the derivative of every reading by each of its
own entries. Tensors have the members last.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning
from geoinv.forward.groundwater.conductance import FaceGroup
from geoinv.forward.groundwater.observe.sites import Probes, distinct
from geoinv.forward.groundwater.system import MemberValues, System, TermRows


class Reader:
    """What every reader offers.

    Attributes:
        readings: `(output,)`, the reading that each output of `read` adds to.
        nodes, node_readings: of one shape, the node of each head that it needs and its reading.
        property_index, property_readings: likewise, the places in `properties` that it needs.
    """

    readings: np.ndarray
    nodes: np.ndarray
    node_readings: np.ndarray
    property_index: np.ndarray = np.empty(0, int)
    property_readings: np.ndarray = np.empty(0, int)

    def properties(self, values: MemberValues) -> Tensor | None:
        """Return `(kind, place, member)`, all that it needs beside the heads; None if nothing."""
        return None

    def read(self, heads: Tensor, properties: Tensor, failed: Tensor) -> Tensor:
        """Return its outputs `(output, member)`.

        Args:
            heads: in the shape of `nodes`, and then the members.
            properties: by kind, in the shape of `property_index`, and then the members.
            failed: bool `(member,)`.
        """
        raise NotImplementedError


class FixedWeights(Reader):
    """Heads at points in cells that cannot fall dry. The probes' `rows` are their readings."""

    def __init__(self, probes: Probes, device: torch.device) -> None:
        used = probes.weights.any(0)
        self.readings = probes.rows
        self.nodes = probes.cells[:, used]
        self.node_readings = np.broadcast_to(probes.rows[:, None], self.nodes.shape)
        self._weights = torch.tensor(probes.weights[:, used, None], device=device)

    def read(self, heads: Tensor, properties: Tensor, failed: Tensor) -> Tensor:
        return (heads * self._weights).sum(1)


class WetLevels(Reader):
    """Heads that are interpolated between wet cells alone.

    The probes' `rows` are their readings, in ascending order. Either all the probes are points, or
    all belong to screens. A screen weighs its layers by the transmissivity of their wet parts.
    `labels` name each reading in warnings.
    """

    def __init__(
        self, system: System, probes: Probes, labels: np.ndarray, device: torch.device
    ) -> None:
        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(values, device=device)

        self.readings, output = np.unique(probes.rows, return_inverse=True)
        self._labels, self._has_warned = labels[self.readings], False
        exists = system.active[probes.cells]
        self.nodes = np.where(exists, probes.cells, system.active.argmax())
        self.node_readings = np.broadcast_to(probes.rows[:, None], self.nodes.shape)
        self._output = tensor(output)
        self._weights = tensor(probes.weights[..., None])
        self._diagonal = tensor(probes.diagonal[:, None])
        self._can_dry = system.mesh.has_water_table or not exists.all()

        # A cell is wet while its head is at or above its floor.
        floors = np.full(probes.cells.shape, -np.inf)
        if system.mesh.has_water_table:
            can_dry = system.nodes.convertible[probes.cells]
            floors[can_dry] = system.nodes.bottom[probes.cells[can_dry]]
        self._floors = tensor(np.where(exists, floors, np.inf)[..., None])

        self._is_screen = not np.isnan(probes.screens).any()
        if self._is_screen:
            cells, self.property_index = np.unique(self.nodes[:, 0], return_inverse=True)
            self.property_readings = probes.rows
            self._cells, self._screens = tensor(cells), tensor(probes.screens.T[..., None].copy())
            # Where every layer of a screen is dry, its lowest is read.
            order = np.lexsort((probes.screens[:, 0], ~exists[:, 0], output))
            lowest = order[np.unique(output[order], return_index=True)[1]]
            self._is_lowest = tensor(np.isin(np.arange(len(output)), lowest)[:, None])

    def properties(self, values: MemberValues) -> Tensor | None:
        return values.conductivity_at(self._cells)[-1:] if self._is_screen else None

    def _warn_if_dry(self, dry: Tensor) -> None:
        """Say once that a reading is dry, given bool `(output, member)`."""
        if self._can_dry and not self._has_warned and dry.any():
            self._has_warned = True
            label = self._labels[int(dry.any(1).nonzero()[0])]
            warnings.warn(
                f"{label} is dry in some runs. Its reading is then the head in that cell, which "
                "lies below the cell or the screen.",
                GeoinvWarning,
                stacklevel=2,
            )

    def read(self, heads: Tensor, properties: Tensor, failed: Tensor) -> Tensor:
        wet = heads >= self._floors
        weights = self._weights * wet * wet[:, :1]
        weights[:, 3] *= ~self._diagonal | (weights[:, 1:3] > 0).any(1)
        weights[:, 0].masked_fill_(~wet[:, 0], 1)
        levels = (weights * heads).sum(1) / weights.sum(1)
        if not self._is_screen:
            self._warn_if_dry(~wet[:, 0] & ~failed)
            return levels

        zero = levels.new_zeros(len(self.readings), levels.shape[1])
        bottom, top = self._screens
        top = torch.where(self._floors[:, 0].isinf(), top, top.minimum(heads[:, 0]))
        transmissivity = (top - bottom).clamp_min(0) * properties[0] * wet[:, 0]
        dry = zero.index_add(0, self._output, transmissivity) == 0
        self._warn_if_dry(dry & ~failed)
        shares = transmissivity + (dry[self._output] & self._is_lowest)
        weighted = zero.index_add(0, self._output, shares * levels)
        return weighted / zero.index_add(0, self._output, shares)


class TermFlows(Reader):
    """Flows of one term. Each entry is one of its `rows`, with a sign and its schedule's value."""

    def __init__(
        self,
        system: System,
        term: int,
        readings: np.ndarray,
        rows: np.ndarray,
        signs: np.ndarray,
        scheduled: np.ndarray,
        device: torch.device,
    ) -> None:
        first, self.property_index = distinct(rows, scheduled)
        self._rows = TermRows(system, term, rows[first], scheduled[first], device)
        self._signs = torch.tensor(signs[:, None], device=device)
        ends = system.terms[term].nodes, system.terms[term].others
        self.nodes = np.stack([nodes[rows] for nodes in ends if nodes is not None])
        self.readings = self.property_readings = readings
        self.node_readings = np.broadcast_to(readings, self.nodes.shape)

    def properties(self, values: MemberValues) -> Tensor:
        return self._rows.coefficients(values)

    def read(self, heads: Tensor, properties: Tensor, failed: Tensor) -> Tensor:
        return self._rows.term.flow(properties, heads) * self._signs


class FaceFlows(Reader):
    """The sum of the flows through a group of faces, each times its sign, in several readings.

    The group's ends are numbered as the mesh's cells.
    """

    def __init__(
        self, system: System, group: FaceGroup, signs: np.ndarray, readings: np.ndarray
    ) -> None:
        self._system, self._group = system, group
        self._signs = torch.tensor(signs[:, None], device=group.ends.device)
        cells = torch.cat([group.ends.flatten(), group.ghost_ends.flatten()]).cpu().numpy()
        self.readings = readings
        self.nodes, self.node_readings = np.broadcast_arrays(cells[:, None], readings)
        self.property_index, self.property_readings = np.broadcast_arrays(
            np.arange(len(signs))[:, None], readings
        )

    def properties(self, values: MemberValues) -> Tensor:
        return self._group.coefficients(values, self._system.leakances(values))

    def read(self, heads: Tensor, properties: Tensor, failed: Tensor) -> Tensor:
        # The law sees each reading of each member as a member of its own.
        width = heads.shape[1] * heads.shape[2]
        at_ends, at_ghosts = heads.flatten(1).tensor_split([2 * len(self._signs)])
        flows = self._group.flows(
            properties.flatten(2),
            at_ends.reshape(2, len(self._signs), width),
            at_ghosts.reshape(2, len(at_ghosts) // 2, width),
        )
        return (flows * self._signs).sum(0).view(heads.shape[1:])
