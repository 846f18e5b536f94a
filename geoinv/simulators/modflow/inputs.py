"""A member's geology and parameters as a model's inputs, batched and differentiable."""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import GeoinvWarning, InputError, naming
from geoinv.forward.properties import (
    STORAGE,
    DeclaredProperties,
    DerivedProperties,
    Hydraulics,
    Properties,
    declared_properties,
    hydraulics,
)
from geoinv.roles.parameters import Parameters, Uncertain
from geoinv.simulators.modflow.cell_arrays import CONDUCTIVITIES, CellArrays
from geoinv.simulators.modflow.effects import Effect
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.stresses import Rows
from geoinv.simulators.modflow.unknowns import CELL_INPUTS, Unknown

_SUSPECT_FACTOR = 100
Sizes = Mapping[Effect, Tensor]


class ModelInputs:
    """What a case does not state stays as the model has it.

    Attributes:
        properties: of the geology; None if there is none.
        changed: the names of the cells' properties that may differ from the model's.
        is_isotropic: whether every member's conductivity is the same along all axes.
    """

    def __init__(
        self,
        simulation: Modflow6Simulation,
        properties: Properties | None,
        unknowns: Mapping[str, Unknown] | None = None,
    ) -> None:
        self.simulation, self.arrays, self.effects = (
            simulation,
            CellArrays(simulation),
            list[Effect](),
        )
        self.properties = None if properties is None else declared_properties(properties)
        for name, unknown in (unknowns or {}).items():
            with naming(f"unknowns.{name}"):
                if not (str(name).isidentifier() and isinstance(unknown, Unknown)):
                    raise InputError("an unknown is a geoinv.Unknown, with a name such as k_2.")
                self.effects.append(Effect(name, unknown, simulation))
                self._check(self.effects[-1])
        self._find_changes()

    def with_properties(self, properties: Properties) -> "ModelInputs":
        """Return the same inputs with another meaning for the geology's values."""
        inputs = copy.copy(self)
        inputs.properties = declared_properties(properties)
        inputs._find_changes()
        return inputs

    def _find_changes(self) -> None:
        """Set `changed` and `is_isotropic`, and refuse files that cannot change as they must."""
        changed = {str(effect.unknown.input) for effect in self.effects} & set(CELL_INPUTS)
        if self.properties:
            changed |= {"conductivity", *[STORAGE] * self._geology_has_storage(self.properties)}
        self.changed = sorted(
            changed | set(CONDUCTIVITIES) if changed & set(CONDUCTIVITIES) else changed
        )
        self._check_own_files()
        along_z, along_y, along_x = (self.arrays.own(name) for name in CONDUCTIVITIES)
        geology = self.properties
        self.is_isotropic = bool(
            ((along_z == along_x) & (along_y == along_x)).all()
            and (
                not geology
                or (geology.isotropic and self.simulation.placement.averaging.is_one_to_one)
            )
            and not any(effect.unknown.input in CONDUCTIVITIES for effect in self.effects)
        )

    def _check_own_files(self) -> None:
        changing = [package for name in self.changed for _, package in self.arrays.packages(name)]
        changing += [table.package for effect in self.effects for table in effect.tables]
        files = [own.file for model in self.simulation.models for own in model.packages]
        if shared := [package for package in changing if files.count(package.file) > 1]:
            raise InputError(
                f"Several packages read {shared[0].file}, so it cannot change for one of them. "
                "Give each a copy of its own."
            )

    def _geology_has_storage(self, properties: DeclaredProperties) -> bool:
        self.simulation.mesh.require_places("A geology")
        if not (properties.states_storage and list(self.arrays.packages(STORAGE))):
            return False
        self._check_storage(
            np.isin(np.arange(len(self.simulation.mesh.top)), self.simulation.placement.cells)
        )
        return True

    def _check_storage(self, cells: np.ndarray) -> None:
        for flow in self.simulation.flows:
            if flow.all_of("csub") and cells[flow.cells].any():
                raise InputError(
                    f"The model {flow.name} has CSUB, which holds its storage and needs SS = 0. "
                    "Leave specific_storage out."
                )

    def _check(self, effect: Effect) -> None:
        unknown, cells = effect.unknown, effect.cells
        if unknown.input not in CELL_INPUTS:
            return
        own = self.arrays.own(unknown.input)[cells]
        if np.isnan(own).all() or not (unknown.value or np.nan_to_num(own).any()):
            where = "a transport model" if unknown.input == "porosity" else "STO"
            raise InputError(f"The model has no {unknown.input} there, in {where}, or it is zero.")
        if unknown.input == STORAGE:
            self._check_storage(cells)
        if unknown.input == "specific_yield" and not any(
            flow.array(package, "iconvert", whole=True)[cells[flow.cells]].any()
            for flow, package in self.arrays.packages(unknown.input)
        ):
            raise InputError(
                "No cell there is convertible in STO, so specific yield has no effect."
            )
        if unknown.input in (STORAGE, "specific_yield") and all(self.simulation.steady):
            raise InputError(f"Every stress period is steady, so {unknown.input} has no effect.")
        codes = (self.properties and self.properties.facies) or ()
        if unknown.facies is not None and unknown.facies not in codes:
            raise InputError(f"The geology has no facies with the code {unknown.facies}.")

    def uncertain(self, device: torch.device | str) -> Uncertain:
        """The unknowns' priors."""
        priors = {effect.name: effect.prior(device) for effect in self.effects}
        return {name: prior for name, prior in priors.items() if prior is not None}

    def sizes(self, fields: Tensor, parameters: Parameters | None) -> Sizes:
        like = fields.new_empty(len(fields), dtype=torch.float64)
        return {effect: effect.sizes(parameters or {}, like) for effect in self.effects}

    def _put(self, own: Tensor, values: Tensor) -> Tensor:
        cells = torch.as_tensor(self.simulation.placement.cells, device=own.device)
        return own.index_copy(1, cells, values)

    def _with_geology(
        self,
        cells: dict[str, Tensor],
        properties: DeclaredProperties,
        fields: Tensor,
        parameters: Parameters | None,
    ) -> None:
        placement, rocks = self.simulation.placement, hydraulics(properties, fields, parameters)
        averaging, index = (
            placement.averaging,
            torch.as_tensor(placement.cells, device=fields.device),
        )
        given = rocks.conductivity.view(len(fields), -1, *fields.shape[1:])
        kz, ky, kx = (averaging.conductivity(given[:, a % given.shape[1]], a) for a in range(3))
        takes, turned = (
            torch.as_tensor(own[placement.cells], device=fields.device)
            for own in (self.arrays.takes_k22, self.arrays.is_turned)
        )
        if given.shape[1] > 1 and not self.arrays.takes_k22[placement.cells].all():
            along_y, along_x = (averaging.mean(given[:, axis])[:, ~takes] for axis in (1, 2))
            if not torch.allclose(along_y, along_x, 1e-9, 0, equal_nan=True):
                raise InputError(
                    "The conductivity differs along x and y, but the model has no K22, and its "
                    "exchanges or DISU would need angles for one. Add K22 to it."
                )
        if not averaging.is_one_to_one:
            directed, mean = takes & ~(turned & properties.isotropic), (kx * ky).sqrt()
            ky, kx = torch.where(directed, ky, mean), torch.where(directed, kx, mean)
        along_x = cells["conductivity"][:, index]
        for name, values in zip(CONDUCTIVITIES, (kz, ky, kx), strict=True):
            ratio = cells[name][:, index] / along_x if properties.isotropic else 1
            cells[name] = self._put(cells[name], values * ratio)
        if STORAGE in self.changed and properties.states_storage:
            stated = properties.stating_storage(fields).to(rocks.specific_storage)
            rest = averaging.mean(1 - stated) * cells[STORAGE][:, index].nan_to_num()
            cells[STORAGE] = self._put(
                cells[STORAGE], averaging.mean(stated * rocks.specific_storage) + rest
            )

    def _with_effect(self, values: Tensor, effect: Effect, sizes: Tensor, fields: Tensor) -> Tensor:
        unknown, (index, own) = effect.unknown, effect.at(sizes)
        new = own if unknown.value else values[:, index] * own
        if unknown.limits:
            new = new.clamp(*unknown.limits)
        if unknown.input in ("specific_yield", "porosity"):
            new = new.clamp_max(1)
        if unknown.facies is not None:
            shares = self.simulation.placement.averaging.mean((fields == unknown.facies).to(values))
            new = torch.lerp(
                values[:, index], new, self._put(torch.zeros_like(values), shares)[:, index]
            )
        return values.index_copy(1, index, new)

    def cells(
        self, fields: Tensor, parameters: Parameters | None = None, names: Any = ()
    ) -> dict[str, Tensor]:
        """Those `changed`, and any other `names`, as `(member, cell)` in metres and seconds."""
        cells = {
            name: torch.as_tensor(self.arrays.own(name), device=fields.device).expand(
                len(fields), -1
            )
            for name in (*self.changed, *names)
        }
        if self.properties:
            self._with_geology(cells, self.properties, fields, parameters)
        sizes = self.sizes(fields, parameters)
        for name in (name for name in CELL_INPUTS if name in self.changed):
            before = cells[name]
            for effect in (effect for effect in self.effects if effect.unknown.input == name):
                cells[name] = self._with_effect(cells[name], effect, sizes[effect], fields)
            if name == "conductivity" and cells[name] is not before:
                vertical, along_y, _ = CONDUCTIVITIES
                ratio = cells[name] / before
                follows = torch.as_tensor(self.arrays.vertical_follows, device=fields.device)
                cells[along_y] = cells[along_y] * ratio
                cells[vertical] = cells[vertical] * torch.where(follows, ratio, 1.0)
        return cells

    def stress(
        self, rows: Rows, name: str, period: int, sizes: Sizes
    ) -> tuple[Tensor, Tensor] | None:
        """The factor and then the addend `(member, row)` of one input of the rows that hold in a
        period, in the model's units. None if no unknown reaches them. `sizes` is from `sizes`."""
        simulation, result = self.simulation, None
        for effect in (effect for effect in self.effects if effect.unknown.input == name):
            index, own = effect.at(sizes[effect], rows, period)
            if not len(index):
                continue
            shape = len(own), len(rows.cells)
            factor, addend = result or (own.new_ones(shape), own.new_zeros(shape))
            if effect.unknown.shift:
                result = factor, addend.index_add(1, index, own / simulation.metres)
            elif effect.unknown.value:
                rate = own * simulation.seconds / simulation.metres
                result = factor.index_fill(1, index, 0), addend.index_copy(1, index, rate)
            else:
                scale = own.new_ones(shape).index_copy(1, index, own)
                result = factor * scale, addend * scale
        return result

    def warn_of_large_changes(self, fields: Tensor) -> None:
        """An aquitard that is filled with sand, or a wrong unit, would else pass in silence."""
        if "conductivity" not in self.changed or not len(fields):
            return
        simulation, mesh = self.simulation, self.simulation.mesh
        new = self.cells(fields[:8].detach())["conductivity"].cpu().numpy()
        with np.errstate(all="ignore"):
            logs = np.log10(new / self.arrays.own("conductivity")).mean(0)
        means = {
            k: logs[mesh.active & (mesh.layer == k)].mean()
            for k in np.unique(mesh.layer[mesh.active])
        }
        if far := [k for k, mean in means.items() if abs(mean) > np.log10(_SUSPECT_FACTOR)]:
            cure = "To leave a layer as it is, list the others in experiment.geology.layers."
            if "time" in simulation.assumed:
                cure += (
                    " The model declares no time unit; if not seconds, set experiment.time_unit."
                )
            listing = ", ".join(f"{10 ** means[k]:.2g} times in layer {k}" for k in far[:10])
            message = f"The conductivity is far from the model's own: {listing}. {cure}"
            warnings.warn(message, GeoinvWarning, stacklevel=2)


class _Nothing(DeclaredProperties):
    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        return Hydraulics(*torch.ones(3, *fields.shape, dtype=torch.float64, device=fields.device))


class OnModelCells(DerivedProperties):
    """The properties in the cells `(z, y, x)` of a DIS model, for the built-in models."""

    def __init__(
        self, inputs: ModelInputs, unknowns: Mapping[str, Unknown] | None, device: Any
    ) -> None:
        super().__init__(inputs.properties or _Nothing())
        self.add_parameters(inputs.uncertain(device), {})
        self.inputs, self._given, self.facies = inputs, (unknowns, device), self.source.facies
        self.isotropic = inputs.is_isotropic

    def check(self, values: Tensor) -> None:
        self.source.check(values)

    def changed(self, change: Callable[[Properties], Properties]) -> Properties:
        return on_model_cells(self.inputs.simulation, change(self.source), *self._given)

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        simulation = self.inputs.simulation
        if fields.shape[1:] != simulation.grid.shape:  # Values that lie nowhere.
            return hydraulics(self.source, fields, parameters)
        cells = self.inputs.cells(fields, parameters, (*CONDUCTIVITIES, STORAGE))
        # A steady model has no storage, and any will do.
        cells[STORAGE], shape = cells[STORAGE].nan_to_num(1e-5), (-1, *simulation.flows[0].shape)
        *along, storage = (cells[n].reshape(shape).flip(1, 2) for n in (*CONDUCTIVITIES, STORAGE))
        porosity = torch.full_like(storage, torch.nan)
        if simulation.placement.is_whole and self.inputs.properties:
            porosity = hydraulics(self.source, fields, parameters).porosity
        return Hydraulics(along[2] if self.isotropic else torch.stack(along, 1), storage, porosity)


def on_model_cells(
    simulation: Modflow6Simulation,
    properties: Properties | None,
    unknowns: Mapping[str, Unknown] | None = None,
    device: torch.device | str = "cpu",
) -> Properties:
    """The properties themselves, if they state everything that the model has."""
    laid = OnModelCells(ModelInputs(simulation, properties, unknowns), unknowns, device)
    if properties is None or unknowns or not simulation.placement.is_whole:
        return laid
    source = laid.source
    has_storage = all(simulation.steady) or source.states_storage == "all"
    return properties if has_storage and laid.isotropic == source.isotropic else laid
