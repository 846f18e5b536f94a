"""Turn each ensemble member's geology and unknowns into the inputs of a MODFLOW 6 model.

The inputs start from the values in the model's files, and are changed in two steps:

1. The geology, a field on a regular grid, is turned into hydraulic properties. These are averaged
   onto the model's cells that the grid covers.
2. Each unknown multiplies, shifts or replaces one input: a property of cells, or a column of a
   boundary package. An `Effect` is an unknown together with the cells or rows that it reaches, and
   a "size" is a member's value of it: the factor, the shift, or the replacing value.

All of this is batched over members and differentiable. `fields` are always the members' geologies,
`(member, z, y, x)`, and `cell` runs over the cells of all flow models in MODFLOW's order.
"""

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
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.stresses import Rows
from geoinv.simulators.modflow.unknowns import CELL_INPUTS, Unknown

# A layer whose conductivity is changed by more than this factor, up or down, draws a warning.
_SUSPECT_FACTOR = 100

Sizes = Mapping[Effect, Tensor]
"""The members' sizes of each unknown: `(member, number)`, or `(member, cell)` for a field."""


class ModelInputs:
    """The inputs of a simulation as a function of a member's geology and parameters.

    Whatever neither the geology nor an unknown changes stays as the model has it.

    Attributes:
        arrays: the properties of cells as the model's files have them.
        effects: the unknowns, in the order in which they are applied.
        properties: turns the geology into hydraulic properties; None if there is no geology.
        changed: the names of the cells' properties that may differ from the model's.
        is_isotropic: whether every member's conductivity is the same along all axes.
    """

    def __init__(
        self,
        simulation: ParsedSimulation,
        properties: Properties | None,
        unknowns: Mapping[str, Unknown] | None = None,
    ) -> None:
        self.simulation = simulation
        self.arrays = CellArrays(simulation)
        self.effects: list[Effect] = []
        self.properties = None if properties is None else declared_properties(properties)
        for name, unknown in (unknowns or {}).items():
            with naming(f"unknowns.{name}"):
                if not (str(name).isidentifier() and isinstance(unknown, Unknown)):
                    raise InputError("an unknown is a geoinv.Unknown, with a name such as k_2.")
                effect = Effect(name, unknown, simulation)
                self.effects.append(effect)
                self._check_effect(effect)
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
            changed.add("conductivity")
            if self._geology_sets_storage(self.properties):
                changed.add(STORAGE)
        if changed & set(CONDUCTIVITIES):  # The files may give one as a ratio to another.
            changed |= set(CONDUCTIVITIES)
        self.changed = sorted(changed)
        self._refuse_shared_files()
        self.is_isotropic = self._stays_isotropic()

    def _stays_isotropic(self) -> bool:
        """Return whether the model is isotropic, and the geology and the unknowns leave it so."""
        kz, ky, kx = (self.arrays.untouched(name) for name in CONDUCTIVITIES)
        if not ((kz == kx) & (ky == kx)).all():
            return False
        # Averaging several cells of geology into one makes even isotropic rocks anisotropic.
        if self.properties and not (
            self.properties.isotropic and self.simulation.placement.averaging.is_one_to_one
        ):
            return False
        return not any(effect.unknown.input in CONDUCTIVITIES for effect in self.effects)

    def _refuse_shared_files(self) -> None:
        """Refuse to change a package whose file another package reads too."""
        changing = [package for name in self.changed for _, package in self.arrays.packages(name)]
        changing += [table.package for effect in self.effects for table in effect.tables]
        files = [package.file for model in self.simulation.models for package in model.packages]
        shared = [package for package in changing if files.count(package.file) > 1]
        if shared:
            raise InputError(
                f"Several packages read {shared[0].file}, so it cannot change for one of them. "
                "Give each a copy of its own."
            )

    def _geology_sets_storage(self, properties: DeclaredProperties) -> bool:
        """Return whether the geology states a specific storage, and the model has one to replace.

        Raises `InputError` if the model's cells have no coordinates, or if CSUB holds the storage.
        """
        mesh = self.simulation.mesh
        mesh.require_places("A geology")
        if not (properties.states_storage and list(self.arrays.packages(STORAGE))):
            return False
        is_covered = np.isin(np.arange(len(mesh.top)), self.simulation.placement.cells)
        self._refuse_storage_with_csub(is_covered)
        return True

    def _refuse_storage_with_csub(self, is_changed: np.ndarray) -> None:
        """Refuse a change of storage in cells, bool `(cell,)`, of a model with subsidence."""
        for flow in self.simulation.flows:
            if flow.all_of("csub") and is_changed[flow.cells].any():
                raise InputError(
                    f"The model {flow.name} has CSUB, which holds its storage and needs SS = 0. "
                    "Leave specific_storage out."
                )

    def _check_effect(self, effect: Effect) -> None:
        """Refuse an unknown property of cells that the model lacks, or that would do nothing."""
        unknown = effect.unknown
        if unknown.input not in CELL_INPUTS:
            return
        original = self.arrays.untouched(unknown.input)[effect.cells]
        multiplies_zero = not (unknown.value or np.nan_to_num(original).any())
        if np.isnan(original).all() or multiplies_zero:
            where = "a transport model" if unknown.input == "porosity" else "STO"
            raise InputError(f"The model has no {unknown.input} there, in {where}, or it is zero.")
        if unknown.input == STORAGE:
            self._refuse_storage_with_csub(effect.cells)
        if unknown.input == "specific_yield" and not any(
            flow.array(package, "iconvert", whole=True)[effect.cells[flow.cells]].any()
            for flow, package in self.arrays.packages(unknown.input)
        ):
            raise InputError(
                "No cell there is convertible in STO, so specific yield has no effect."
            )
        if unknown.input in (STORAGE, "specific_yield") and all(self.simulation.steady):
            raise InputError(f"Every stress period is steady, so {unknown.input} has no effect.")
        facies_codes = (self.properties and self.properties.facies) or ()
        if unknown.facies is not None and unknown.facies not in facies_codes:
            raise InputError(f"The geology has no facies with the code {unknown.facies}.")

    def uncertain(self, device: torch.device | str) -> Uncertain:
        """Return the prior of each unknown that is not fixed, by its parameter's name."""
        priors = {effect.name: effect.prior(device) for effect in self.effects}
        return {name: prior for name, prior in priors.items() if prior is not None}

    def sizes(self, fields: Tensor, parameters: Parameters | None) -> Sizes:
        """Return the members' sizes of every unknown. A missing parameter takes its median."""
        like = fields.new_empty(len(fields), dtype=torch.float64)
        return {effect: effect.sizes(parameters or {}, like) for effect in self.effects}

    def _effects_on(self, name: str) -> list[Effect]:
        """Return the unknowns that change the input with that name."""
        return [effect for effect in self.effects if effect.unknown.input == name]

    def _replace_covered(self, values: Tensor, replacements: Tensor) -> Tensor:
        """Return `values`, `(member, cell)`, with new ones in the cells that the geology covers."""
        covered = torch.as_tensor(self.simulation.placement.cells, device=values.device)
        return values.index_copy(1, covered, replacements)

    def _upscaled_conductivity(
        self, conductivity: Tensor, fields: Tensor, is_isotropic: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return Kz, Ky and Kx `(member, covered cell)`, averaged from the geology's grid.

        Args:
            conductivity: on that grid, `(member, z, y, x)` or `(member, 3, z, y, x)`.
            is_isotropic: whether the geology's rocks are known to be isotropic.
        """
        covered = self.simulation.placement.cells
        averaging = self.simulation.placement.averaging
        by_axis = conductivity.view(len(fields), -1, *fields.shape[1:])
        axis_count = by_axis.shape[1]
        kz, ky, kx = (
            averaging.conductivity(by_axis[:, axis % axis_count], axis) for axis in range(3)
        )
        takes_k22 = torch.as_tensor(self.arrays.takes_k22[covered], device=fields.device)
        has_rotated_axes = torch.as_tensor(self.arrays.is_rotated[covered], device=fields.device)
        if axis_count > 1 and not self.arrays.takes_k22[covered].all():
            mean_ky, mean_kx = (averaging.mean(by_axis[:, axis])[:, ~takes_k22] for axis in (1, 2))
            if not torch.allclose(mean_ky, mean_kx, rtol=1e-9, atol=0, equal_nan=True):
                raise InputError(
                    "The conductivity differs along x and y, but the model has no K22, and its "
                    "exchanges or DISU would need angles for one. Add K22 to it."
                )
        if not averaging.is_one_to_one:
            # Averaging makes Ky differ from Kx. A cell takes their geometric mean if it cannot have
            # a K22, or if NPF's angles would point that difference in the wrong direction.
            keeps_directions = takes_k22 & ~(has_rotated_axes & is_isotropic)
            geometric_mean = (kx * ky).sqrt()
            ky = torch.where(keeps_directions, ky, geometric_mean)
            kx = torch.where(keeps_directions, kx, geometric_mean)
        return kz, ky, kx

    def _apply_geology(
        self,
        cell_values: dict[str, Tensor],
        properties: DeclaredProperties,
        fields: Tensor,
        parameters: Parameters | None,
    ) -> None:
        """Put the geology's conductivities and storage into `cell_values`, `(member, cell)`."""
        placement = self.simulation.placement
        rocks = hydraulics(properties, fields, parameters)
        covered = torch.as_tensor(placement.cells, device=fields.device)
        upscaled = self._upscaled_conductivity(rocks.conductivity, fields, properties.isotropic)
        original_kx = cell_values["conductivity"][:, covered]
        for name, conductivity in zip(CONDUCTIVITIES, upscaled, strict=True):
            # Isotropic rocks keep the model's ratios of K22 and K33 to K.
            anisotropy = cell_values[name][:, covered] / original_kx if properties.isotropic else 1
            cell_values[name] = self._replace_covered(cell_values[name], conductivity * anisotropy)
        if STORAGE in self.changed and properties.states_storage:
            # The share of a cell whose rocks state no storage keeps the model's.
            mean = placement.averaging.mean
            is_stated = properties.stating_storage(fields).to(rocks.specific_storage)
            from_model = mean(1 - is_stated) * cell_values[STORAGE][:, covered].nan_to_num()
            storage = mean(is_stated * rocks.specific_storage) + from_model
            cell_values[STORAGE] = self._replace_covered(cell_values[STORAGE], storage)

    def _with_effect(self, values: Tensor, effect: Effect, sizes: Tensor, fields: Tensor) -> Tensor:
        """Return a property `(member, cell)` after one unknown has multiplied or replaced it."""
        unknown = effect.unknown
        reached, reached_sizes = effect.at(sizes)
        new_values = reached_sizes if unknown.value else values[:, reached] * reached_sizes
        if unknown.limits:
            new_values = new_values.clamp(*unknown.limits)
        if unknown.input in ("specific_yield", "porosity"):
            new_values = new_values.clamp_max(1)
        if unknown.facies is not None:
            # A cell changes in proportion to the share of its volume that has the facies.
            is_facies = (fields == unknown.facies).to(values)
            covered_shares = self.simulation.placement.averaging.mean(is_facies)
            old_values = values[:, reached]
            shares = self._replace_covered(torch.zeros_like(values), covered_shares)
            new_values = torch.lerp(old_values, new_values, shares[:, reached])
        return values.index_copy(1, reached, new_values)

    def cells(
        self, fields: Tensor, parameters: Parameters | None = None, names: Any = ()
    ) -> dict[str, Tensor]:
        """Return the members' properties of cells by name, `(member, cell)` in metres and seconds.

        The result has those that are `changed`, and any further ones in `names`.
        """
        cell_values = {}
        for name in (*self.changed, *names):
            original = torch.as_tensor(self.arrays.untouched(name), device=fields.device)
            cell_values[name] = original.expand(len(fields), -1)
        if self.properties:
            self._apply_geology(cell_values, self.properties, fields, parameters)
        sizes = self.sizes(fields, parameters)
        for name in CELL_INPUTS:
            if name not in self.changed:
                continue
            before = after = cell_values[name]
            for effect in self._effects_on(name):
                after = self._with_effect(after, effect, sizes[effect], fields)
            cell_values[name] = after
            if name == "conductivity" and after is not before:
                # Ky always follows Kx. Kz does where the model has it as a ratio, or has none.
                kz_name, ky_name, _ = CONDUCTIVITIES
                ratio = after / before
                kz_follows = torch.as_tensor(self.arrays.vertical_follows, device=fields.device)
                cell_values[ky_name] = cell_values[ky_name] * ratio
                cell_values[kz_name] = cell_values[kz_name] * torch.where(kz_follows, ratio, 1.0)
        return cell_values

    def stress(
        self, rows: Rows, name: str, period: int, sizes: Sizes
    ) -> tuple[Tensor, Tensor] | None:
        """Return how the unknowns change one input of boundary rows, or None if none reaches them.

        The result is a factor and an addend, both `(member, row)`. In the model's units, a member's
        input is `written value * factor + addend`.

        Args:
            rows: the rows of a package that hold in the stress period `period`, from 0.
            name: the input, such as `stage` or `pumping`.
            sizes: the result of the method `sizes`.
        """
        simulation = self.simulation
        change = None
        for effect in self._effects_on(name):
            reached, reached_sizes = effect.at(sizes[effect], rows, period)
            if not len(reached):
                continue
            shape = len(reached_sizes), len(rows.cells)
            if change is None:
                change = reached_sizes.new_ones(shape), reached_sizes.new_zeros(shape)
            factor, addend = change
            if effect.unknown.shift:
                change = factor, addend.index_add(1, reached, reached_sizes / simulation.metres)
            elif effect.unknown.value:  # Only rates in m/s, such as recharge, can be replaced.
                rate = reached_sizes * simulation.seconds / simulation.metres
                change = factor.index_fill(1, reached, 0), addend.index_copy(1, reached, rate)
            else:
                scale = reached_sizes.new_ones(shape).index_copy(1, reached, reached_sizes)
                change = factor * scale, addend * scale
        return change

    def warn_of_large_changes(self, fields: Tensor) -> None:
        """Warn if the first few members' conductivity in a layer is far from the model's.

        An aquitard that is filled with sand, or a wrong unit, would otherwise pass in silence.
        """
        if "conductivity" not in self.changed or not len(fields):
            return
        mesh = self.simulation.mesh
        conductivity = self.cells(fields[:8].detach())["conductivity"].cpu().numpy()
        with np.errstate(all="ignore"):
            log_ratios = np.log10(conductivity / self.arrays.untouched("conductivity")).mean(0)
        ratio_texts = []
        for layer in np.unique(mesh.layer[mesh.active]):
            mean_log_ratio = log_ratios[mesh.active & (mesh.layer == layer)].mean()
            if abs(mean_log_ratio) > np.log10(_SUSPECT_FACTOR):
                ratio_texts.append(f"{10**mean_log_ratio:.2g} times in layer {layer}")
        if not ratio_texts:
            return
        advice = "To leave a layer as it is, list the others in experiment.geology.layers."
        if "time" in self.simulation.assumed:
            advice += " The model declares no time unit; if not seconds, set experiment.time_unit."
        listing = ", ".join(ratio_texts[:10])
        message = f"The conductivity is far from the model's own: {listing}. {advice}"
        warnings.warn(message, GeoinvWarning, stacklevel=2)


class _Nothing(DeclaredProperties):
    """A stand-in for the properties of a case without a geology. Every property is 1."""

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        return Hydraulics(*torch.ones(3, *fields.shape, dtype=torch.float64, device=fields.device))


class OnModelCells(DerivedProperties):
    """The members' properties in the cells `(z, y, x)` of a DIS model, for the built-in models.

    They combine the geology's properties (`source`), the unknowns, and the model's values for all
    that those leave unstated.
    """

    def __init__(
        self, inputs: ModelInputs, unknowns: Mapping[str, Unknown] | None, device: Any
    ) -> None:
        super().__init__(inputs.properties or _Nothing())
        self.add_parameters(inputs.uncertain(device), {})
        self.inputs = inputs
        self._unknowns = unknowns
        self._device = device
        self.facies = self.source.facies
        self.isotropic = inputs.is_isotropic

    def check(self, values: Tensor) -> None:
        """Refuse values of the geology that have no properties."""
        self.source.check(values)

    def changed(self, change: Callable[[Properties], Properties]) -> Properties:
        """Return these properties with `change` applied to the geology's, on the same model."""
        simulation = self.inputs.simulation
        return on_model_cells(simulation, change(self.source), self._unknowns, self._device)

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Return the properties. Porosity is NaN unless a geology fills the whole model."""
        simulation = self.inputs.simulation
        if fields.shape[1:] != simulation.grid.shape:  # These values have no place in the model.
            return hydraulics(self.source, fields, parameters)
        names = (*CONDUCTIVITIES, STORAGE)
        cell_values = self.inputs.cells(fields, parameters, names)
        # A steady model has no storage, and any will do.
        cell_values[STORAGE] = cell_values[STORAGE].nan_to_num(1e-5)
        # MODFLOW counts layers from the top and rows from the north, while z and y ascend.
        shape = (-1, *simulation.flows[0].shape)
        kz, ky, kx, storage = (cell_values[name].reshape(shape).flip(1, 2) for name in names)
        porosity = torch.full_like(storage, torch.nan)
        if simulation.placement.is_whole and self.inputs.properties:
            porosity = hydraulics(self.source, fields, parameters).porosity
        conductivity = kx if self.isotropic else torch.stack([kz, ky, kx], 1)
        return Hydraulics(conductivity, storage, porosity)


def on_model_cells(
    simulation: ParsedSimulation,
    properties: Properties | None,
    unknowns: Mapping[str, Unknown] | None = None,
    device: torch.device | str = "cpu",
) -> Properties:
    """Return a geology's properties, completed by a DIS model's values and by the unknowns.

    If `properties` already state everything that the model has, they are returned as they are.
    """
    completed = OnModelCells(ModelInputs(simulation, properties, unknowns), unknowns, device)
    if properties is None or unknowns or not simulation.placement.is_whole:
        return completed
    geology = completed.source
    has_storage = all(simulation.steady) or geology.states_storage == "all"
    has_anisotropy = completed.isotropic == geology.isotropic
    return properties if has_storage and has_anisotropy else completed
