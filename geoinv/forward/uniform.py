"""An aquifer that is the same everywhere, as the analysis of a pumping test assumes.

The unknowns are then one transmissivity T and one storativity S in place of a field. This module
turns a built-in flow model into one with those two parameters.
"""

import torch
from torch import Tensor

from geoinv.forward.properties import DeclaredProperties, Hydraulics, Properties
from geoinv.roles.model import DeclaredModel
from geoinv.roles.parameters import Parameters

# The priors are log-normal, with 95% of each within this factor of its median.
_PRIOR_FACTORS = {"transmissivity": 10.0, "storativity": 30.0}


class UniformProperties(DeclaredProperties):
    """Hydraulic properties that are the same in every cell, whatever the field's values.

    The parameters are `transmissivity`, in m²/s, and `storativity`. A field gives only the shape.

    Args:
        source, value: at the parameters' medians, the properties are those that `source` gives to
            a field of this value. Anisotropy and porosity always stay so.
        thickness: of all the layers together, in m.
    """

    def __init__(self, source: Properties, value: float, thickness: float) -> None:
        cell = source(torch.full((1, 1, 1, 1), value, dtype=torch.float64, device="cpu"))
        self._median_cell = cell
        self.isotropic = cell.conductivity.ndim == 4
        # The geometric mean of Ky and Kx, or the one conductivity of an isotropic cell.
        horizontal_conductivity = cell.conductivity.flatten()[-2:].log().mean().exp()
        medians = {
            "transmissivity": float(horizontal_conductivity) * thickness,
            "storativity": float(cell.specific_storage) * thickness,
        }
        priors = {name: (medians[name], factor) for name, factor in _PRIOR_FACTORS.items()}
        self.add_parameters(priors, {})

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Return the properties of every cell. A parameter that is left out takes its median."""
        ones = torch.ones_like(fields, dtype=torch.float64)

        def ratio_to_median(name: str) -> Tensor:
            if not parameters or name not in parameters:
                return ones
            return ones * parameters[name].view(-1, 1, 1, 1) / self.nominal[name]

        conductivity_ratio = ratio_to_median("transmissivity")
        storage_ratio = ratio_to_median("storativity")
        if not self.isotropic:
            conductivity_ratio = conductivity_ratio[:, None]  # The same along all three axes.
        median = Hydraulics(*(values.to(ones.device) for values in self._median_cell))
        return Hydraulics(
            median.conductivity * conductivity_ratio,
            median.specific_storage * storage_ratio,
            median.porosity * ones,
        )


def has_uniform_form(forward: DeclaredModel) -> bool:
    """Return whether one transmissivity and one storativity can stand for a model's properties."""
    return bool(forward.swaps_properties and forward.aquifer and not forward.aquifer.basin_features)


def on_uniform_aquifer(forward: DeclaredModel, value: float) -> DeclaredModel:
    """Return a copy of a built-in model whose aquifer is uniform.

    The medians of T and S are those of a field that holds `value` everywhere. The copy's uncertain
    parameters are T, S, and those of the aquifer other than the wells' rates: an error in all the
    rates cannot be told from one in T and S.
    """
    aquifer = forward.aquifer
    thickness = aquifer.grid.nz * aquifer.grid.dz
    properties = UniformProperties(forward.properties, value, thickness)
    model = forward.with_properties(properties)
    model.uncertain = {}
    model.nominal = {}
    model.add_parameters(properties.uncertain, properties.nominal)
    priors_without_rates = {
        name: prior for name, prior in aquifer.uncertain.items() if not name.endswith("_rate")
    }
    model.add_parameters(priors_without_rates, aquifer.nominal)
    return model
