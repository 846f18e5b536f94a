"""A reservoir's rocks and boundaries, and the named parameters that change them."""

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
    """Rocks by facies code. Each has the parameters in `nominal`, named as `facies1_kx`.

    `permeability` scales all three axes, and `vertical_ratio` is kz over kx.
    """

    facies: tuple[int, ...]

    def __init__(self, rocks: Mapping[int, ReservoirRock]) -> None:
        if not rocks or not all(isinstance(rock, ReservoirRock) for rock in rocks.values()):
            raise InputError("Give a ReservoirRock for each facies code.")
        self.facies = tuple(sorted(whole_number("A facies code", code, -(2**24)) for code in rocks))
        self._rows = []
        for code in self.facies:
            kz, ky, kx = along_axes("permeability", rocks[code].permeability)
            own = {"permeability": kx, "vertical_ratio": kz / kx, "kx": kx, "ky": ky, "kz": kz}
            self._rows.append(own | {"thermal_conductivity": rocks[code].thermal_conductivity})
            self.add_parameters({}, {f"facies{code}_{n}": v for n, v in self._rows[-1].items()})

    def check(self, values: Tensor) -> None:
        if len(strange := values[~torch.isin(values, values.new_tensor(self.facies))]):
            raise InputError(f"Facies {strange[0]:g} has no rock. Add it to experiment.rocks.")

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Any:
        """Kz, ky, kx and thermal conductivity, `(4, z, y, x, member)`; NaN for unknown codes."""
        parameters = parameters or {}
        rows, one = [], fields.new_ones(len(fields), dtype=torch.float64)
        for code, own in zip(self.facies, self._rows, strict=True):
            given = {n: parameters[key] for n in own if (key := f"facies{code}_{n}") in parameters}
            kx = given.get("kx", given.get("permeability", own["kx"]))
            scale = given.get("permeability", own["kx"]) / own["kx"]
            kz = given["vertical_ratio"] * kx if "vertical_ratio" in given else scale * own["kz"]
            heat = given.get("thermal_conductivity", own["thermal_conductivity"])
            row = given.get("kz", kz), given.get("ky", scale * own["ky"]), kx, heat
            rows.append(torch.stack([one * value for value in row]))
        cells, codes = fields.double().flatten(1).T.contiguous(), one.new_tensor(self.facies)
        index = torch.bucketize(cells, codes).clamp_max(len(codes) - 1)
        values = torch.stack(rows, 1).gather(1, index.expand(4, -1, -1))
        return values.masked_fill(codes[index] != cells, torch.nan).unflatten(1, fields.shape[1:])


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
        self._distances()
        self._mass_shares()

    @property
    def nominal(self) -> dict[str, float]:
        names = "heat_flux", "heat_radius", "mass_rate", "mass_temperature"
        return {name: float(vars(self)[name]) for name in names}

    def _distances(self) -> np.ndarray:
        _, y, x = self.grid.coordinates().values()
        centre = (x.mean(), y.mean()) if self.heat_centre is None else self.heat_centre
        if np.shape(centre) != (2,):
            raise InputError(f"heat_centre must be [x, y], not {centre!r}.")
        return np.hypot(x - float(centre[0]), y[:, None] - float(centre[1]))

    def _mass_shares(self) -> np.ndarray:
        grid, (_, y, x) = self.grid, self.grid.coordinates().values()
        area = [[-np.inf, np.inf]] * 2 if self.mass_area is None else self.mass_area
        try:
            ends = np.array(area, dtype=float).reshape(2, 2)
        except (TypeError, ValueError):
            raise InputError(
                f"mass_area must be [[west, east], [south, north]]: {area!r}."
            ) from None
        across, along = (
            np.diff(np.clip([centres - size / 2, centres + size / 2], *own), axis=0)[0]
            for centres, size, own in ((x, grid.dx, ends[0]), (y, grid.dy, ends[1]))
        )
        if not (covered := np.outer(along, across)).sum() > 0:
            raise InputError("mass_area covers none of the grid.")
        return covered / covered.sum()

    def inflows(self, parameters: Parameters, one: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Through the base, `(y, x, member)`: heat in W, water in kg/s; and its temperature."""
        own = {name: one * parameters.get(name, value) for name, value in self.nominal.items()}
        grid, apart = self.grid, one.new_tensor(self._distances())[..., None]
        # Cells on the rim take their share, so that the heat varies smoothly with the radius.
        inside = (0.5 + (own["heat_radius"] - apart) / (grid.dx * grid.dy) ** 0.5).clamp(0, 1)
        flux = one.new_tensor(grid.array("flux", self.background_flux)[0])[..., None]
        flux = flux + own["heat_flux"] * inside * (own["heat_radius"] > 0)
        water = own["mass_rate"] * one.new_tensor(self._mass_shares())[..., None]
        return (
            flux * (grid.dx * grid.dy * (self.base_temperature is None)),
            water,
            own["mass_temperature"],
        )
