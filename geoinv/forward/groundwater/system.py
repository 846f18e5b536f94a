"""The one description of a groundwater model, in metres and seconds.

An `Aquifer`, a case and a MODFLOW simulation all compile to a `System`: a mesh, packages and a
clock. What differs between the members of an ensemble is given apart, as `MemberValues`. Both
solvers and the observation operator read these two and nothing else.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Clock, Moments
from geoinv.forward.groundwater.mesh import Cells, FlowMesh, Storage
from geoinv.forward.groundwater.packages.barrier import BarredFaces
from geoinv.forward.groundwater.packages.base import Package, Scale, Term
from geoinv.forward.groundwater.packages.fixed_head import FixedHeadTerm
from geoinv.roles.parameters import Parameters

_NOTHING: Mapping = MappingProxyType({})


class MemberValues(NamedTuple):
    """All that differs between the members of a batch.

    Attributes:
        conductivity: `(member, 1, cell)`, or `(member, 3, cell)` for Kz, Ky and Kx, in m/s.
        specific_storage: `(member, cell)` in 1/m; None if only steady flow is asked for.
        parameters: by name, each `(member,)`. A `Scale` that has none keeps its nominal value.
        specific_yield: `(member, cell)`, or None for the system's own.
        columns: by the index of a term, the columns that `Term.varies` names, `(row, member)`.
        barrier_factors: `(barred face, member)` on the barriers' leakances, or None.
    """

    conductivity: Tensor
    specific_storage: Tensor | None
    parameters: Parameters = _NOTHING
    specific_yield: Tensor | None = None
    columns: Mapping[int, Mapping[str, Tensor]] = _NOTHING
    barrier_factors: Tensor | None = None

    @property
    def count(self) -> int:  # type: ignore[override]
        """Return the number of members."""
        return len(self.conductivity)

    def conductivity_at(self, cells: Tensor) -> Tensor:
        """Return the conductivity `(1 or 3, ..., member)` of some cells, given in any shape."""
        return self.conductivity.movedim(0, -1)[:, cells].double()

    def factor(self, scale: Scale | None) -> Tensor | None:
        """Return the factor `(member,)` that a parameter stands for, or None if it is not set."""
        if scale is None or scale.name not in self.parameters:
            return None
        return self.parameters[scale.name].to(self.conductivity.device).double() / scale.nominal


@dataclass(frozen=True, eq=False)
class System:
    """A groundwater model without its members' properties.

    Its *nodes* are the mesh's cells, and then the unknowns of each package in turn.

    Attributes:
        initial_heads: `(cell,)`; None if the clock settles first.
        steady_guess: the head from which a steady state is sought; None for the initial heads.
        tests: the names of the pumping tests, if the wells name any.
        specific_yield: `(cell,)`, if a water table has one that all members share.
        yield_scale: the parameter that multiplies it.
        lacks_storage: whether some cells may store no water in a transient step.
    """

    mesh: FlowMesh
    packages: Sequence[Package]
    clock: Clock
    initial_heads: np.ndarray | None
    steady_guess: float | None = None
    tests: Sequence[str] = ()
    barriers: Sequence[BarredFaces] = field(default_factory=list)
    specific_yield: np.ndarray | None = None
    yield_scale: Scale | None = None
    lacks_storage: bool = False

    def __post_init__(self) -> None:
        for package in self.packages:
            count = self.mesh.size + len(package.areas)
            for term in package.terms:
                for nodes in (term.nodes, term.others):
                    if nodes is not None and ((nodes < -1) | (nodes >= count)).any():
                        raise InputError(
                            f"The package {package.name} names a node that is not there: the "
                            f"grid has {self.mesh.size} cells, and the package has "
                            f"{len(package.areas)} unknown(s), one for each of its areas."
                        )
                if term.uses_conductivity and (term.nodes >= self.mesh.size).any():
                    raise InputError(
                        f"A term of {package.name} uses conductivity, so its nodes must be cells."
                    )

    @cached_property
    def first_unknowns(self) -> np.ndarray:
        """Return the first node of each package's own unknowns, and then the number of nodes."""
        return self.mesh.size + np.cumsum([0, *(len(package.areas) for package in self.packages)])

    @cached_property
    def owners(self) -> list[int]:
        """Return the index of each term's package."""
        return [index for index, package in enumerate(self.packages) for _ in package.terms]

    @cached_property
    def terms(self) -> list[Term]:
        """Return the terms of all packages in turn, with the system's numbers for their nodes."""
        terms = []
        for package, first in zip(self.packages, self.first_unknowns, strict=False):
            shift = first - self.mesh.size
            for term in package.terms:
                if shift and len(package.areas):
                    nodes, others = (
                        ends if ends is None else ends + shift * (ends >= self.mesh.size)
                        for ends in (term.nodes, term.others)
                    )
                    term = replace(term, nodes=nodes, others=others)  # type: ignore[arg-type]
                terms.append(term)
        return terms

    def terms_of(self, package: int) -> list[int]:
        """Return the indices in `terms` of those of one package."""
        return [index for index, owner in enumerate(self.owners) if owner == package]

    def of_unknowns(self, key: str) -> np.ndarray:
        """Return the `areas`, `initial_heads` or `bottoms` of all the packages' own unknowns."""
        return np.concatenate([[], *(vars(package)[key] for package in self.packages)])

    @cached_property
    def active(self) -> np.ndarray:
        """Return bool `(node + 1,)`, whose last entry is false and answers for the node -1."""
        unknowns = np.ones(self.first_unknowns[-1] - self.mesh.size, bool)
        return np.concatenate([self.mesh.active, unknowns, [False]])

    def active_rows(self, term: Term) -> np.ndarray:
        """Return bool `(row,)`, true for the rows of a term whose nodes are all active."""
        active = self.active[term.nodes]
        return active if term.others is None else active & self.active[term.others]

    @cached_property
    def nodes(self) -> Cells:
        """Return the cells, and then each package's unknowns as confined cells one metre thick."""
        areas, bottoms = self.of_unknowns("areas"), self.of_unknowns("bottoms")
        bottom = np.where(np.isfinite(bottoms), bottoms, 0.0)
        unknowns = Cells(
            active=np.ones(len(areas), bool),
            top=bottom + 1,
            wet_top=bottom + 1,
            bottom=bottom,
            area=areas,
            convertible=np.zeros(len(areas), bool),
            must_stay_wet=np.isfinite(bottoms),
            storage=np.full(len(areas), Storage.CONFINED),
        )
        return Cells.joined([self.mesh.cells, unknowns])

    @cached_property
    def start(self) -> np.ndarray:
        """Return the initial head of every node, or the steady guess if there is none."""
        if self.initial_heads is None:
            return np.full(self.first_unknowns[-1], self.steady_guess, float)
        levels = self.of_unknowns("initial_heads")
        start = np.concatenate([self.initial_heads, levels])
        for node in self.mesh.size + np.flatnonzero(np.isnan(levels)):
            joined = [np.flatnonzero(self.mesh.active)[:0]]
            for term in self.terms:
                if term.others is not None:
                    joined += [term.nodes[term.others == node], term.others[term.nodes == node]]
            cells = np.concatenate(joined)
            cells = cells[(cells < self.mesh.size) & self.active[cells]]
            start[node] = self.initial_heads[cells if len(cells) else self.mesh.active].mean()
        return start

    @cached_property
    def scales(self) -> list[Scale]:
        """Return the model's parameters, and refuse two different ones of the same name."""
        named = [
            (scale, owner)
            for term, owner in zip(self.terms, self.owners, strict=True)
            for scale in term.scales.values()
        ]
        others = [*(barrier.scale for barrier in self.barriers), self.yield_scale]
        named += [(scale, -1 - index) for index, scale in enumerate(others) if scale]
        first: dict[str, tuple[Scale, int]] = {}
        for scale, owner in named:
            if first.setdefault(scale.name, (scale, owner)) != (scale, owner):
                raise InputError(
                    f"Two wells or boundaries have a parameter called {scale.name}. Rename one."
                )
        return [scale for scale, _ in first.values()]

    def rows_in_force(self, term: Term, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """Return the range `(moment, 2)` of a term's rows that holds, and its schedule's value."""
        count = len(moments.phase)
        spans = np.tile([0, len(term.nodes)], (count, 1))
        if term.spans is not None:
            spans = term.spans[moments.step]
        scheduled = term.schedule.at(moments, self.clock) if term.schedule else np.zeros(count)
        return spans, scheduled

    def fixed_nodes(self, step: int) -> np.ndarray:
        """Return the active nodes whose heads are fixed in a time step."""
        nodes = [np.empty(0, int)]
        for term in self.terms:
            if isinstance(term, FixedHeadTerm):
                nodes.append(
                    term.nodes if term.spans is None else term.nodes[slice(*term.spans[step])]
                )
        fixed = np.concatenate(nodes)
        return fixed[self.active[fixed]]

    @cached_property
    def barred_faces(self) -> np.ndarray:
        """Return the faces of all barriers, one barrier after another."""
        return np.concatenate([np.empty(0, int), *(barrier.faces for barrier in self.barriers)])

    def leakances(self, values: MemberValues) -> Tensor:
        """Return the leakance `(barred face, member)` of the barriers, in 1/s."""
        device = values.conductivity.device
        by_barrier = [torch.empty(0, values.count, dtype=torch.float64, device=device)]
        for barrier in self.barriers:
            leakance = torch.tensor(barrier.leakance[:, None], device=device)
            factor = values.factor(barrier.scale)
            leakance = leakance if factor is None else leakance * factor
            by_barrier.append(leakance.expand(-1, values.count))
        leakances = torch.cat(by_barrier)
        return leakances if values.barrier_factors is None else leakances * values.barrier_factors

    def capacities(self, values: MemberValues) -> tuple[Tensor, Tensor]:
        """Return each node's specific storage and specific yield, both `(node, member)`.

        A package's own unknown has a specific storage of 1. A negative value becomes NaN.
        """
        zero = values.conductivity.new_zeros(self.mesh.size, values.count, dtype=torch.float64)
        storage = zero if values.specific_storage is None else zero + values.specific_storage.T
        specific_yield = zero
        if values.specific_yield is not None:
            specific_yield = zero + values.specific_yield.T
        elif self.specific_yield is not None:
            specific_yield = zero + torch.tensor(self.specific_yield[:, None], device=zero.device)
            if (factor := values.factor(self.yield_scale)) is not None:
                specific_yield = (specific_yield * factor).clamp_max(1)
        padding = (0, 0, 0, int(self.first_unknowns[-1]) - self.mesh.size)
        storage, specific_yield = (
            torch.nn.functional.pad(
                each.masked_fill(each < 0, torch.nan), padding, value=of_unknown
            )
            for each, of_unknown in ((storage, 1.0), (specific_yield, 0.0))
        )
        return storage, specific_yield


class TermRows:
    """Some rows of one term on a device, each with a value of the term's schedule.

    A row may be listed several times, with different values.

    Attributes:
        cells: the rows' nodes, which are cells if the term uses conductivity.
    """

    def __init__(
        self,
        system: System,
        index: int,
        rows: np.ndarray,
        scheduled: np.ndarray | float,
        device: torch.device,
    ) -> None:
        self.term = term = system.terms[index]
        self._index = index
        self._rows = torch.tensor(rows, device=device)
        self.cells = torch.tensor(term.nodes[rows], device=device)
        columns = {name: values[rows] for name, values in term.columns.items()}
        if schedule := term.schedule:
            change = np.add if schedule.shifts else np.multiply
            columns[schedule.column] = change(columns[schedule.column], scheduled)
        self._columns = {
            name: torch.tensor(values[:, None], device=device) for name, values in columns.items()
        }

    def coefficients(self, values: MemberValues, conductivity: Tensor | None = None) -> Tensor:
        """Return the term's coefficients `(coefficient, row, member or 1)` in these rows.

        A `conductivity` `(1 or 3, row, member)` takes the place of that in the rows' cells.
        """
        term, columns = self.term, dict(self._columns)
        for name, of_members in values.columns.get(self._index, {}).items():
            columns[name] = of_members[self._rows]
        for name, scale in term.scales.items():
            if (factor := values.factor(scale)) is not None:
                columns[name] = columns[name] * factor
        if term.uses_conductivity:
            if conductivity is None:
                conductivity = values.conductivity_at(self.cells)
            columns |= zip(("kz", "ky", "kx"), conductivity.expand(3, -1, -1), strict=True)
        return torch.stack(torch.broadcast_tensors(*term.coefficients(columns)))
