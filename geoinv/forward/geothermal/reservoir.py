"""The description of a geothermal reservoir: its rocks, and the heat and water that enter it.

A field of facies codes says which rock is in each cell. The rocks' properties and the inflows are
also named parameters, such as `facies1_kx` or `mass_rate`, which an inversion may set for each
member of an ensemble. A parameter that is not set keeps its "nominal" value, as stated here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, flag, whole_number
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, Map, checked
from geoinv.forward.properties import DeclaredProperties, along_axes
from geoinv.roles.parameters import Parameters


@checked
@dataclass(frozen=True)
class ReservoirRock:
    """How a rock lets water and heat through."""

    permeability: Annotated[
        float | Sequence[float], Key("One number, or `[x, y, z]`.", "m²", above=0)
    ]
    thermal_conductivity: Annotated[
        float, Key("That of the rock with its water.", "W/m/K", above=0)
    ] = 2.5

    def __post_init__(self) -> None:
        if max(along_axes("permeability", self.permeability)) > 1e-6:
            raise InputError(f"permeability is in m², so {self.permeability} is far too large.")


class RockTable(DeclaredProperties):
    """Turns fields of facies codes into permeability and thermal conductivity.

    Each rock has six parameters, named as in `facies1_kx`: `kx`, `ky` and `kz`; `permeability`,
    which sets kx and scales the other two with it; `vertical_ratio`, which is kz over kx; and
    `thermal_conductivity`. A value for a single axis takes precedence.

    Attributes:
        facies: the codes, in ascending order.
    """

    facies: tuple[int, ...]

    def __init__(self, rocks: Mapping[int, ReservoirRock]) -> None:
        if not rocks or not all(isinstance(rock, ReservoirRock) for rock in rocks.values()):
            raise InputError("Give a ReservoirRock for each facies code.")
        self.facies = tuple(sorted(whole_number("A facies code", code, -(2**24)) for code in rocks))
        self._nominal_by_code: dict[int, dict[str, float]] = {}
        for code in self.facies:
            kz, ky, kx = along_axes("permeability", rocks[code].permeability)
            nominal = {
                "permeability": kx,
                "vertical_ratio": kz / kx,
                "kx": kx,
                "ky": ky,
                "kz": kz,
                "thermal_conductivity": rocks[code].thermal_conductivity,
            }
            self._nominal_by_code[code] = nominal
            settable = {f"facies{code}_{name}": value for name, value in nominal.items()}
            self.add_parameters({}, settable)

    def check(self, values: Tensor) -> None:
        """Raise `InputError` if any of these facies codes has no rock."""
        unknown_codes = values[~torch.isin(values, values.new_tensor(self.facies))]
        if len(unknown_codes):
            raise InputError(
                f"Facies {unknown_codes[0]:g} has no rock. Add it to experiment.rocks."
            )

    def _rock_properties(self, code: int, parameters: Parameters) -> tuple[Any, Any, Any, Any]:
        """Return one rock's kz, ky, kx and thermal conductivity, as numbers or `(member,)`."""
        nominal = self._nominal_by_code[code]
        prefix = f"facies{code}_"
        stated = {
            name: parameters[prefix + name] for name in nominal if prefix + name in parameters
        }
        permeability = stated.get("permeability", nominal["kx"])
        scale = permeability / nominal["kx"]
        kx = stated.get("kx", permeability)
        ky = stated.get("ky", scale * nominal["ky"])
        if "kz" in stated:
            kz: Any = stated["kz"]
        elif "vertical_ratio" in stated:
            kz = stated["vertical_ratio"] * kx
        else:
            kz = scale * nominal["kz"]
        return kz, ky, kx, stated.get("thermal_conductivity", nominal["thermal_conductivity"])

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Any:
        """Return kz, ky and kx in m² and thermal conductivity in W/m/K, `(4, z, y, x, member)`.

        `fields` is `(member, z, y, x)`. A cell whose code has no rock gets NaN.
        """
        ones = fields.new_ones(len(fields), dtype=torch.float64)
        by_rock = [
            torch.stack([ones * value for value in self._rock_properties(code, parameters or {})])
            for code in self.facies
        ]
        table = torch.stack(by_rock, 1)  # `(4, rock, member)`
        cell_codes = fields.double().flatten(1).T.contiguous()  # `(cell, member)`
        rock_codes = ones.new_tensor(self.facies)
        rock_of_cell = torch.bucketize(cell_codes, rock_codes).clamp_max(len(rock_codes) - 1)
        values = table.gather(1, rock_of_cell.expand(4, -1, -1))
        has_no_rock = rock_codes[rock_of_cell] != cell_codes
        return values.masked_fill(has_no_rock, torch.nan).unflatten(1, fields.shape[1:])


@checked
@dataclass(frozen=True)
class Reservoir:
    """A geothermal reservoir's grid, and its inflows of heat and water.

    The sides are closed. The top is the water table, at `surface_temperature` (°C).
    """

    grid: Grid
    surface_temperature: Annotated[
        float, Key("The temperature at the top, which is the water table.", "°C", least=0, most=99)
    ] = 15.0
    background_flux: Annotated[
        Any, Key("The flux of heat through the base: a number or a grid file.", "W/m²", written=Map)
    ] = 0.06
    heat_flux: Annotated[
        float, Key("A further flux of heat through the base, within a circle.", "W/m²", least=0)
    ] = 0.0
    heat_radius: Annotated[
        float, Key("The radius of the circle that `heat_flux` enters by.", "m", least=0)
    ] = 0.0
    heat_centre: Annotated[
        Sequence[float] | None,
        Key("The centre of that circle, as `[x, y]`. Null is the middle of the grid.", "m"),
    ] = None
    mass_rate: Annotated[
        float, Key("The hot water that enters through the base, in all.", "kg/s", least=0)
    ] = 0.0
    mass_area: Annotated[
        Any,
        Key(
            "Where that water enters, as `[[west, east], [south, north]]`. Null is the whole base.",
            "m",
            written=list[list[float]] | list[Any] | None,
        ),
    ] = None
    mass_temperature: Annotated[float, Key("The temperature of that water.", "°C", least=0)] = 200.0
    base_temperature: Annotated[
        float | None,
        Key(
            "Holds the base at this temperature, in place of the heat fluxes. With null, the "
            "fluxes apply.",
            "°C",
            least=0,
        ),
    ] = None
    open_top: Annotated[
        bool,
        Key(
            "Whether water can leave and enter at the top. False seals it.",
            written=bool | Literal[0, 1],
        ),
    ] = True

    def __post_init__(self) -> None:
        self.grid.require_even("A geothermal reservoir")
        if self.grid.nz < 2:
            raise InputError("A reservoir needs at least two layers. Set grid.nz.")
        if self.mass_rate and not flag("open_top", self.open_top):
            raise InputError("Water that enters at the base needs an open top to leave by.")
        if not np.isfinite(self.grid.array("background_flux", self.background_flux)).all():
            raise InputError("background_flux must be finite everywhere.")
        # These two raise an error for a wrong `heat_centre` or `mass_area`.
        self._distances_from_heat_centre()
        self._mass_shares()

    @property
    def nominal(self) -> dict[str, float]:
        """Return the stated values of the inflows that may differ between members, by name."""
        names = "heat_flux", "heat_radius", "mass_rate", "mass_temperature"
        return {name: float(getattr(self, name)) for name in names}

    def _distances_from_heat_centre(self) -> np.ndarray:
        """Return each column's distance from the centre of the heated circle, `(y, x)` in m."""
        _, y, x = self.grid.coordinates().values()
        centre = (x.mean(), y.mean()) if self.heat_centre is None else self.heat_centre
        if np.shape(centre) != (2,):
            raise InputError(f"heat_centre must be [x, y], not {centre!r}.")
        return np.hypot(x - float(centre[0]), y[:, None] - float(centre[1]))

    def _mass_shares(self) -> np.ndarray:
        """Return each column's share `(y, x)` of the inflow, by its overlap with `mass_area`."""
        _, y, x = self.grid.coordinates().values()
        area = [[-np.inf, np.inf]] * 2 if self.mass_area is None else self.mass_area
        try:
            x_limits, y_limits = np.array(area, dtype=float).reshape(2, 2)
        except (TypeError, ValueError):
            raise InputError(
                f"mass_area must be [[west, east], [south, north]]: {area!r}."
            ) from None
        overlap = np.outer(
            _overlap_lengths(y, self.grid.dy, y_limits), _overlap_lengths(x, self.grid.dx, x_limits)
        )
        if not overlap.sum() > 0:
            raise InputError("mass_area covers none of the grid.")
        return overlap / overlap.sum()

    def inflows(self, parameters: Parameters, one: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the heat and the water that enter through the base, and that water's temperature.

        The heat is in W and the water in kg/s, both `(y, x, member)`. The temperature is in °C,
        `(member,)`.

        Args:
            parameters: the members' values of any of those in `nominal`.
            one: ones `(member,)`, with the dtype and device of the results.
        """
        grid = self.grid
        values = {name: one * parameters.get(name, value) for name, value in self.nominal.items()}
        radius = values["heat_radius"]
        distances = one.new_tensor(self._distances_from_heat_centre())[..., None]
        # Cells on the rim take their share, so that the heat varies smoothly with the radius.
        cell_width = (grid.dx * grid.dy) ** 0.5
        share_in_circle = (0.5 + (radius - distances) / cell_width).clamp(0, 1)
        background_flux = one.new_tensor(grid.array("flux", self.background_flux)[0])[..., None]
        heat_flux = background_flux + values["heat_flux"] * share_in_circle * (radius > 0)
        # A fixed temperature at the base takes the place of the heat fluxes.
        heated_area = grid.dx * grid.dy if self.base_temperature is None else 0.0
        water = values["mass_rate"] * one.new_tensor(self._mass_shares())[..., None]
        return heat_flux * heated_area, water, values["mass_temperature"]


def _overlap_lengths(centres: np.ndarray, cell_size: Any, limits: np.ndarray) -> np.ndarray:
    """Return the length of each cell along one axis that lies between a low and a high limit."""
    starts, ends = np.clip([centres - cell_size / 2, centres + cell_size / 2], *limits)
    return ends - starts
