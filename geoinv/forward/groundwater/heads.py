"""Heads at observations, as a forward model."""

import copy
from collections.abc import Iterable
from itertools import accumulate
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, positive
from geoinv.core.settings import Key, checked
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.flow_solver import FlowSolver
from geoinv.forward.groundwater.linear.gauges import Campaign, Gauges
from geoinv.forward.hydraulic_model import Backend, HydraulicModel, _of
from geoinv.forward.properties import Properties, hydraulics
from geoinv.forward.property_slopes import Change, acts_cell_by_cell, log_slopes
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.parameters import Parameters
from geoinv.runtime.devices import as_tensor


@checked
class Heads(HydraulicModel):
    """The built-in flow as a forward model.

    Fields to heads or drawdowns `(member, observation)`; steady if no observation has a time.

    Autograd passes through a call, to the fields and the parameters.

    Args:
        steps: time step lengths for backward Euler; by default time is integrated exactly.
    """

    differentiable = True

    def __init__(
        self,
        aquifer: Aquifer,
        properties: Properties,
        observations: Observations,
        *,
        steps: Any = None,
        tolerance: Annotated[
            float,
            Key(
                "The error allowed in transient heads, in their own unit. It is tightened to 1e-4 "
                "of the largest head change.",
                "m",
                above=0,
            ),
        ] = 2e-4,
        device: torch.device | str = "auto",
        backend: Backend = "auto",
    ) -> None:
        solver = FlowSolver(aquifer, tolerance=tolerance, device=device, backend=backend)
        super().__init__(solver, properties)
        self.add_parameters(aquifer.uncertain, aquifer.nominal)
        self._steps = steps
        self._observe(observations)

    def _observe(self, observations: Observations) -> None:
        self._observations, self._gauges = observations, Gauges(self._solver, observations)
        self._campaigns: dict[frozenset[str], Campaign] = {}
        self.steady = self._gauges.steady
        self._campaign(self.uncertain)

    def _campaign(self, parameters: Iterable[str]) -> Campaign:
        scaled = frozenset(n for n in parameters if n in self.aquifer.nominal and n[-5:] == "_rate")
        if scaled not in self._campaigns:
            self._campaigns[scaled] = Campaign(self._gauges, self._steps, scaled)
        return self._campaigns[scaled]

    def for_rows(self, rows: np.ndarray) -> "Heads | None":
        """The same model on those rows of its observations, which solves only their tests."""
        if not self.plain_heads:
            return None
        model = copy.copy(self)
        model._observe(self._observations.take(rows))
        return model

    def head_maps(self, fields: Tensor) -> Tensor:
        """Steady heads in every cell, `(member, z, y, x)`."""
        return self._solver.steady(self.properties(fields).conductivity)

    def read(self, heads: Tensor) -> Tensor:
        """The observations' share of steady heads in cells, with the members first."""
        gauges, tensor = self._gauges, self._solver.tensor
        if not gauges.plain or gauges.places.max() >= self.grid.size:
            raise InputError("A map gives heads in cells, not drawdowns or the levels in wells.")
        return (heads.flatten(1)[:, tensor(gauges.places)] * tensor(gauges.weights)).sum(-1)

    def _run(self, fields: Tensor, parameters: Parameters) -> Tensor:
        conductivity, storage, _ = hydraulics(self.properties, fields, parameters)
        campaign = self._campaign(parameters)
        heads = self._solver.planned(conductivity, storage, campaign.plan, parameters)
        return self._gauges.predictions(campaign.read(heads, parameters))

    def jacobian_rows(self, accuracy: float) -> int:
        return self._campaign(self.uncertain).blocks(accuracy)[-1].columns.stop

    @property
    def plain_heads(self) -> bool:
        # A subclass may change the predictions, which its Jacobian would not know.
        return type(self) is Heads

    def has_jacobian(self, fields: Tensor) -> bool:
        """Whether `jacobian` holds for this class and its properties; autograd passes any."""
        return self.plain_heads and self._cell_by_cell(fields)

    def _cell_by_cell(self, fields: Tensor) -> bool:
        return acts_cell_by_cell(self.properties, self._harmless(fields[:1].detach()))

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        """The derivatives by each cell's value, and then by each of the `parameters`.

        It costs one adjoint for each observed place, however many times it was read. A cell's
        properties must depend on that cell's values alone. A parameter that is a field, `(member,
        z, y, x)`, has one input for each cell.

        Args:
            cells: bool, like `fields`; derivatives by the others are not needed, and are zero.
            accuracy: relative; by default the solver's tolerance, and 1e-4 at the most.
        """
        solver, gauges = self._solver, self._gauges
        given = {name: values.detach() for name, values in (parameters or {}).items()}
        fields = self._harmless(as_tensor(fields, solver.device).detach())
        accuracy = solver.accuracy if accuracy is None else positive("accuracy", accuracy, 1)
        campaign, (sites, _) = self._campaign(given), gauges.sites
        blocks, sizes = campaign.blocks(accuracy), [own[0].numel() for own in given.values()]
        inputs = dict(zip(given, accumulate([self.grid.size, *sizes]), strict=False))
        if not self._cell_by_cell(fields):
            raise InputError(
                "These properties make a cell depend on other cells' values, so the Jacobian "
                "would be wrong. Take derivatives by autograd."
            )

        def work(part: slice) -> tuple[Tensor, Tensor]:
            own = _of(given, part)
            (conductivity, storage, _), changes = log_slopes(self.properties, fields[part], own)
            if cells is not None:
                first: Any = changes[0]
                wanted = cells[part]
                along_axes = wanted[:, None] if conductivity.ndim == 5 else wanted
                changes[0] = Change(first.conductivity * along_axes, first.storage * wanted, True)
            if (attached := solver.attached(conductivity, own)) is not None:
                slopes = solver.joined.slopes(conductivity, own, [c.conductivity for c in changes])
                changes = [c._replace(attached=s) for c, s in zip(changes, slopes, strict=True)]
            heads, tape = solver.solve_batch(
                conductivity, storage, attached, campaign.plan, accuracy
            )
            heads = heads[: len(conductivity)]
            rows = tape.jacobian(sites, blocks, changes, len(heads))
            campaign.scale_rows(rows, blocks, heads, own, inputs)
            return campaign.read(heads, own), rows

        parts, rows = zip(*solver.in_single_batches(work, len(fields)), strict=True)
        heads, whole = torch.cat(parts), rows[0] if len(rows) == 1 else torch.cat(rows)
        predictions = self._named_failures(gauges.predictions(heads))
        return Jacobian(predictions, whole, campaign.mixing(blocks), gauges.slope_ratios(heads))
