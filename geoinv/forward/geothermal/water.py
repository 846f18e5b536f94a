"""The density, viscosity and vapour pressure of liquid water.

They are geoinv's least-squares fits to the IAPWS-IF97 standard, from 1 to 320 °C and up to 60 MPa.
Temperatures are in °C, and pressures in Pa.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# The range of temperatures, in °C, in which the fits are used.
COLDEST = 0.0
HOTTEST = 320.0

# Each of these two fits is a polynomial, with the lowest power first. The first row has its
# coefficients at zero pressure, and the second their change per 50 MPa.
_DENSITY_FIT = (
    (999.78, 15.64, -782.43, 952.9, -621.79),
    (24.31, -66.7, 333.34, -570.58, 409.19),
)
_LOG_VISCOSITY_FIT = (
    (-17.6724, 34.6097, -54.6489, 39.7325, -8.3623),
    (5.7243, -26.8862, 47.6366, -37.0987, 10.582),
)
# A polynomial in the ratio of the normal boiling point to the absolute temperature.
_LOG_VAPOUR_PRESSURE_FIT = (23.39639, -10.77612, -0.77246, -0.32367)


def _polynomial(coefficients: Sequence[Tensor | float], x: Tensor) -> Tensor:
    """Evaluate a polynomial by Horner's rule. The coefficients have the lowest power first."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total.mul_(x).add_(coefficient)
    return total


def _coefficients_at(
    fit: tuple[Sequence[float], Sequence[float]], pressure: Tensor
) -> list[Tensor]:
    """Return a fit's coefficients at a pressure, in which they are linear."""
    return [at_zero + change / 50e6 * pressure for at_zero, change in zip(*fit, strict=True)]


class Water:
    """The properties of liquid water. Any object with these four members can stand in for it."""

    heat_capacity = 4250.0  # J/kg/K; the mean from 15 to 200 °C.

    def density(self, temperature: Tensor, pressure: Tensor) -> Tensor:
        """Return the density in kg/m³."""
        return _polynomial(_coefficients_at(_DENSITY_FIT, pressure), temperature / 350)

    def viscosity(self, temperature: Tensor, pressure: Tensor) -> Tensor:
        """Return the dynamic viscosity in Pa s."""
        coefficients = _coefficients_at(_LOG_VISCOSITY_FIT, pressure)
        return _polynomial(coefficients, 350 / (temperature + 350)).exp_()

    def vapour_pressure(self, temperature: Tensor) -> Tensor:
        """Return the pressure in Pa below which water of that temperature boils."""
        return torch.exp(_polynomial(_LOG_VAPOUR_PRESSURE_FIT, 373.15 / (temperature + 273.15)))
