"""Describe in words a MODFLOW 6 simulation, and which of its inputs the prior changes.

`geoinv check` prints these lines, so that a wrong unit or an unintended change shows before any
run. Ranges are the middle 95% of the values in a sample of members from the prior.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from geoinv.roles.parameters import Parameters
from geoinv.simulators.modflow.cell_arrays import ARRAY_NAMES
from geoinv.simulators.modflow.effects import Effect
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.parsed import ParsedSimulation

# If more layers than this change, they share one line.
_MAX_SEPARATE_LAYERS = 12
_UNIT_BY_ARRAY = {"k": " m/s", "k22": " m/s", "k33": " m/s", "ss": " 1/m"}


def _range_text(values: np.ndarray) -> str:
    """Return the middle 95% of the values as "LOW to HIGH", or one number if both read the same."""
    low, high = (f"{quantile:.3g}" for quantile in np.quantile(values, [0.025, 0.975]))
    return low if low == high else f"{low} to {high}"


def described(simulation: ParsedSimulation) -> list[str]:
    """Return one line on the simulation's grids and duration, and one on its units."""
    grids = ", ".join(
        f"{flow.name} ({flow.dis.kind.upper()}, {' × '.join(map(str, flow.shape))})"
        for flow in simulation.flows
    )
    active_count = simulation.mesh.active.sum()
    duration = np.concatenate(simulation.steps).sum() / simulation.seconds
    units = []
    for kind, unit in (("length", simulation.length_unit), ("time", simulation.time_unit)):
        if kind in simulation.assumed:
            units.append(f"{unit} (assumed: if that is wrong, set experiment.{kind}_unit)")
        else:
            units.append(unit)
    return [
        f"MODFLOW: {grids}, with {active_count:,} active cells; {len(simulation.steps)} "
        f"stress period(s), {duration:g} {simulation.time_unit} in all.",
        f"Units: {' and '.join(units)}.",
    ]


def _property_lines(
    inputs: ModelInputs, name: str, properties: dict[str, np.ndarray]
) -> Iterator[str]:
    """Yield lines that say how one property of cells changes, layer by layer.

    Args:
        properties: the members' values `(member, cell)`, by the name of each property.
    """
    mesh = inputs.simulation.mesh
    original = inputs.arrays.untouched(name)
    values = properties[name]
    is_unchanged = np.isclose(values, original, rtol=1e-9, atol=0).all(0)
    is_changed = mesh.active & ~is_unchanged & ~np.isnan(original)
    packages = [package for _, package in inputs.arrays.packages(name)]
    array_name = ARRAY_NAMES[name]
    layers = np.unique(mesh.layer[is_changed]).tolist()

    if layers and array_name in ("k22", "k33"):
        k_ratio = properties["conductivity"] / inputs.arrays.untouched("conductivity")
        scaled_like_k = (original * k_ratio)[:, mesh.active]
        if np.allclose(values[:, mesh.active], scaled_like_k, rtol=1e-9, atol=0):
            if array_name == "k33" or any(array_name in package.entries for package in packages):
                yield f"{array_name.upper()} keeps its ratio to K."
            return

    unit = _UNIT_BY_ARRAY.get(array_name, "")
    is_few = len(layers) <= _MAX_SEPARATE_LAYERS
    layer_groups = [[layer] for layer in layers] if is_few else [layers]
    for group in layer_groups:
        cells = is_changed & np.isin(mesh.layer, group)
        where = f"layer {group[0]}" if len(group) == 1 else f"{len(group)} layers"
        positive = cells & (original > 0)
        factor = ""
        if positive.any():
            factor = f" (× {_range_text(values[:, positive] / original[positive])})"
        yield (
            f"{array_name.upper()} in {where}, {cells.sum():,} cells: "
            f"{_range_text(original[cells])} becomes {_range_text(values[:, cells])}{unit}{factor}."
        )

    # TVK and TVS files give conductivity and storage new values in later stress periods.
    time_varying = [
        file for package in packages for kind in ("tvk", "tvs") for file in package.attached(kind)
    ]
    if layers and time_varying:
        yield f"Later values in {time_varying[0]} keep their ratio to it."


def _boundary_line(effect: Effect, sizes: Tensor) -> str:
    """Return a line that says how one unknown changes an input of boundary packages.

    Args:
        sizes: its factors, shifts or values: `(member, number)`, or `(member, cell)` for a field.
    """
    unknown = effect.unknown
    packages = dict.fromkeys(str(table.package) for table in effect.tables)
    if unknown.length:  # A correlation length makes it a field.
        extent = _range_text(sizes[:, effect.cells].numpy())
        form = "a field"
    else:
        extent = _range_text(sizes.numpy())
        form = f"{len(effect.names):,} number(s)"
    change = {"factor": f"× {extent}", "shift": f"+ {extent} m", "value": f"becomes {extent} m/s"}
    where = f"{unknown.input.capitalize()} in {', '.join(packages)}"
    return f"{where}, by {form}: {change[unknown.acts_as]}."


def changes(inputs: ModelInputs, fields: Tensor, parameters: Parameters) -> list[str]:
    """Return lines that say which of the model's inputs change, and by how much.

    Args:
        fields, parameters: some members drawn from the prior.
    """
    with torch.no_grad():
        tensors = inputs.cells(fields, parameters)
        sizes = inputs.sizes(fields, parameters)
    properties = {name: tensors[name].cpu().numpy() for name in ARRAY_NAMES if name in tensors}
    lines = [line for name in properties for line in _property_lines(inputs, name, properties)]
    lines += [
        _boundary_line(effect, sizes[effect].cpu()) for effect in inputs.effects if effect.tables
    ]
    if not lines:
        return ["No input of the model changes."]
    return [
        f"These inputs change (95% of the values in {len(fields)} prior models). All others stay:",
        *(f"  {line}" for line in lines),
    ]
