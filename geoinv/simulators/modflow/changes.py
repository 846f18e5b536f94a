"""In words: a simulation's units, and what the prior changes in it."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from geoinv.roles.parameters import Parameters
from geoinv.simulators.modflow.cell_arrays import ARRAY_NAMES
from geoinv.simulators.modflow.effects import Effect
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.simulation import Modflow6Simulation

_MOST_LAYERS = 12


def _span(values: np.ndarray) -> str:
    """Its middle 95%."""
    low, high = (f"{end:.3g}" for end in np.quantile(values, [0.025, 0.975]))
    return low if low == high else f"{low} to {high}"


def described(simulation: Modflow6Simulation) -> list[str]:
    mesh, steps = simulation.mesh, np.concatenate(simulation.steps)
    grids = ", ".join(
        f"{flow.name} ({flow.dis.kind.upper()}, {' × '.join(map(str, flow.shape))})"
        for flow in simulation.flows
    )
    units = [
        f"{unit} (assumed: if that is wrong, set experiment.{kind}_unit)"
        if kind in simulation.assumed
        else unit
        for kind, unit in (("length", simulation.length_unit), ("time", simulation.time_unit))
    ]
    return [
        f"MODFLOW: {grids}, with {mesh.active.sum():,} active cells; {len(simulation.steps)} "
        f"stress period(s), {steps.sum() / simulation.seconds:g} {simulation.time_unit} in all.",
        f"Units: {' and '.join(units)}.",
    ]


def _of_cells(inputs: ModelInputs, name: str, cells: dict[str, np.ndarray]) -> Iterator[str]:
    mesh, own, values = inputs.simulation.mesh, inputs.arrays.own(name), cells[name]
    differs = mesh.active & ~np.isclose(values, own, 1e-9, 0).all(0) & ~np.isnan(own)
    packages = [package for _, package in inputs.arrays.packages(name)]
    array, layers = ARRAY_NAMES[name], np.unique(mesh.layer[differs]).tolist()
    if layers and array in ("k22", "k33"):
        ratio = cells["conductivity"] / inputs.arrays.own("conductivity")
        if np.allclose(values[:, mesh.active], (own * ratio)[:, mesh.active], 1e-9, 0):
            if array == "k33" or any(array in package.entries for package in packages):
                yield f"{array.upper()} keeps its ratio to K."
            return
    unit = {"k": " m/s", "ss": " 1/m"}.get(array.rstrip("23"), "")
    for chosen in [[layer] for layer in layers] if len(layers) <= _MOST_LAYERS else [layers]:
        part = differs & np.isin(mesh.layer, chosen)
        where = f"layer {chosen[0]}" if len(chosen) == 1 else f"{len(chosen)} layers"
        given = part & (own > 0)
        factor = f" (× {_span(values[:, given] / own[given])})" if given.any() else ""
        yield (
            f"{array.upper()} in {where}, {part.sum():,} cells: {_span(own[part])} becomes "
            f"{_span(values[:, part])}{unit}{factor}."
        )
    later = [
        own for package in packages for kind in ("tvk", "tvs") for own in package.attached(kind)
    ]
    if layers and later:
        yield f"Later values in {later[0]} keep their ratio to it."


def _of_rows(effect: Effect, sizes: Tensor) -> str:
    unknown, packages = effect.unknown, dict.fromkeys(str(t.package) for t in effect.tables)
    span = _span(sizes[:, effect.cells].numpy() if unknown.length else sizes.numpy())
    change = {"factor": f"× {span}", "shift": f"+ {span} m", "value": f"becomes {span} m/s"}
    count = "a field" if unknown.length else f"{len(effect.names):,} number(s)"
    where = f"{unknown.input.capitalize()} in {', '.join(packages)}"
    return f"{where}, by {count}: {change[unknown.acts_as]}."


def changes(inputs: ModelInputs, fields: Tensor, parameters: Parameters) -> list[str]:
    """Of some members of the prior."""
    with torch.no_grad():
        cells, sizes = inputs.cells(fields, parameters), inputs.sizes(fields, parameters)
    arrays = {name: cells[name].cpu().numpy() for name in ARRAY_NAMES if name in cells}
    lines = [line for name in arrays for line in _of_cells(inputs, name, arrays)]
    lines += [_of_rows(effect, sizes[effect].cpu()) for effect in inputs.effects if effect.tables]
    if not lines:
        return ["No input of the model changes."]
    return [
        f"These inputs change (95% of the values in {len(fields)} prior models). All others stay:",
        *(f"  {line}" for line in lines),
    ]
