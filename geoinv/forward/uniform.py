"""An aquifer that is the same everywhere, as the analysis of a pumping test assumes."""

import torch
from torch import Tensor

from geoinv.forward.properties import DeclaredProperties, Hydraulics, Properties
from geoinv.roles.model import DeclaredModel
from geoinv.roles.parameters import Parameters

FACTORS = {"transmissivity": 10.0, "storativity": 30.0}


class UniformProperties(DeclaredProperties):
    """Its parameters are `transmissivity`, in m²/s, and `storativity`. A field gives only a shape.

    Args:
        source, value: at the parameters' medians, the properties are those of `source` for a field
            of this value. Anisotropy and porosity stay so.
        thickness: of all the layers together, in m.
    """

    def __init__(self, source: Properties, value: float, thickness: float) -> None:
        self._cell = cell = source(
            torch.full((1, 1, 1, 1), value, dtype=torch.float64, device="cpu")
        )
        self.isotropic = cell.conductivity.ndim == 4
        horizontal = cell.conductivity.flatten()[-2:].log().mean().exp()
        medians = float(horizontal) * thickness, float(cell.specific_storage) * thickness
        pairs = zip(FACTORS.items(), medians, strict=True)
        self.add_parameters({name: (median, factor) for (name, factor), median in pairs}, {})

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        ones, given = torch.ones_like(fields, dtype=torch.float64), parameters or {}
        flow, storage = (
            ones * given[name].view(-1, 1, 1, 1) / self.nominal[name] if name in given else ones
            for name in FACTORS
        )
        own = Hydraulics(*(values.to(ones.device) for values in self._cell))
        return Hydraulics(
            own.conductivity * (flow if self.isotropic else flow[:, None]),
            own.specific_storage * storage,
            own.porosity * ones,
        )


def has_uniform_form(forward: DeclaredModel) -> bool:
    """Return whether one transmissivity and one storativity can stand for a model's properties."""
    return bool(forward.swaps_properties and forward.aquifer and not forward.aquifer.basin_features)


def on_uniform_aquifer(forward: DeclaredModel, value: float) -> DeclaredModel:
    """A built-in model with `UniformProperties` about a field of this value.

    Its uncertain parameters are theirs, and the aquifer's other than the rates: an error in all
    the rates cannot be told from one in T and S.
    """
    aquifer = forward.aquifer
    properties = UniformProperties(forward.properties, value, aquifer.grid.nz * aquifer.grid.dz)
    model = forward.with_properties(properties)
    model.uncertain, model.nominal = {}, {}
    model.add_parameters(properties.uncertain, properties.nominal)
    others = {name: own for name, own in aquifer.uncertain.items() if not name.endswith("_rate")}
    model.add_parameters(others, aquifer.nominal)
    return model
