"""Wells that are open to several cells, as in MODFLOW's MAW package.

Each well has a level of its own. The equations are those of MODFLOW 6's "Documentation for the
MODFLOW 6 Groundwater Flow Model" (Langevin and others 2017), and of its source.
"""

import math
from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor

from geoinv.forward.groundwater.packages.base import Columns, Term
from geoinv.forward.groundwater.packages.borehole import ScreenTerm
from geoinv.forward.groundwater.packages.well import smooth_step


class Equation(IntEnum):
    """The ways in which MAW finds the conductance of a connection."""

    SPECIFIED = 0  # It is given.
    THIEM = 1  # That of radial flow in the aquifer.
    SKIN = 2  # That of a skin around the screen, beyond the aquifer's own resistance there.
    CUMULATIVE = 3  # The last two in series.
    MEAN = 4  # That of a gravel pack alone.


class MultiAquiferScreenTerm(ScreenTerm):
    """The connections of multi-aquifer wells to their cells.

    The columns hold each row's `equation`, the well's `radius`, the cell's `area`, and the `skin`:
    its conductivity in m/s, or the conductance if that is specified. It reaches to `skin_radius`.
    """

    def conductance(self, columns: Columns) -> Tensor:
        equation, radius, skin = columns["equation"], columns["radius"], columns["skin"]
        length = columns["top"] - columns["bottom"]
        conductivity = (columns["kx"] * columns["ky"]).sqrt()

        in_aquifer = ((columns["area"] / (8 * math.pi)).sqrt() / radius).log()
        in_skin = (conductivity / skin - 1) * (columns["skin_radius"] / radius).log()
        resistance = torch.where(equation == Equation.SKIN, 0.0, in_aquifer)
        resistance = resistance + torch.where(equation == Equation.THIEM, 0.0, in_skin)
        is_radial = (equation != Equation.SPECIFIED) & (equation != Equation.MEAN)
        radial = 2 * math.pi * length * conductivity / torch.where(is_radial, resistance, 1.0)
        # MODFLOW stops at a negative conductance, so such a member fails here too.
        radial = radial.masked_fill(radial < 0, torch.nan)

        perimeter = math.pi * (radius + columns["skin_radius"])
        of_pack = skin * perimeter * length / (columns["skin_radius"] - radius)
        return torch.where(is_radial, radial, torch.where(equation == Equation.MEAN, of_pack, skin))


class ScaledRateTerm(Term):
    """The rate of a well with RATE_SCALING, which fades between the levels `low` and `high`.

    Extraction fades as the level falls to `low`, and injection as it rises to `high`. Where
    `is_scaled` is 0, the rate is `pumping` whatever the level.
    """

    holds_heads = False

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        return [columns[name] for name in ("pumping", "low", "high", "is_scaled")]

    def flow(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        rate, low, high, is_scaled = coefficients
        rise = smooth_step(heads[0], low, high)
        return rate * torch.where(is_scaled > 0, torch.where(rate < 0, rise, 1 - rise), 1.0)
