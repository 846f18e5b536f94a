"""What a MODFLOW run gives for a row whose cell it marks as dry.

A reading was taken there, so a dry observed row fails the run. A dry forecast is an answer, often
the one that matters most, so the run stands and its other rows are still read.
"""

import math

from geoinv.data.observations import Observations
from geoinv.simulators.running.process import DRY_FORECAST, RunFailedError

_DRY_VALUES = {"head": -math.inf, "drawdown": math.inf}  # As in `Predictions.dry`.


class DryRows:
    """The rule for dry cells, for one table of observed rows and then any forecast ones."""

    def __init__(self, data: Observations) -> None:
        self._labels = data.labels()
        self._quantities = data.quantity
        self._measured = len(data) if data.measured is None else data.measured

    def value(self, row: int, run_warnings: dict[str, str]) -> float:
        """Return a dry forecast's value and add to the run's warnings; or fail an observed row."""
        cause = f"the cell of {self._labels[row]} fell dry"
        if row < self._measured:
            raise RunFailedError(cause)
        run_warnings.setdefault(DRY_FORECAST, f"In some runs {cause}.")
        return _DRY_VALUES.get(self._quantities[row], math.nan)
