"""Time axes of charts: dates if the case has a start date, or else a unit that suits the span."""

from datetime import datetime
from typing import Any

import numpy as np
from matplotlib import dates

_SECONDS_PER_DAY = 86400
# Longest first: each unit's name, its length in s, and how many of it the times must reach.
_TIME_UNITS = (
    ("years", 365.25 * _SECONDS_PER_DAY, 5),
    ("days", _SECONDS_PER_DAY, 2),
    ("hours", 3600, 5),
    ("minutes", 60, 10),
)


def _unit_for(last_time: float) -> tuple[str, float]:
    """Return the name and the length in s of the unit for an axis that ends at `last_time` s."""
    for name, unit_seconds, min_count in _TIME_UNITS:
        if last_time >= unit_seconds * min_count:
            return name, unit_seconds
    return "s", 1.0


class ReportClock:
    """Converts times in seconds into positions on a chart's time axis, whose title is `label`.

    Args:
        seconds: all the times that will be shown. The latest decides the unit.
        start: the moment of time 0, to show dates. Leave it out for a logarithmic axis, whose
            times are never dates.
    """

    def __init__(self, seconds: Any, start: datetime | None = None) -> None:
        self._start = start
        last_time = np.nan_to_num(np.asarray(seconds, float)).max(initial=0)
        unit_name, self._unit_seconds = _unit_for(last_time)
        self.label = "date" if start else f"time ({unit_name})"

    def __call__(self, seconds: Any) -> np.ndarray:
        """Return the positions of these times on the axis. A missing time counts as 0."""
        if self._start:
            return dates.date2num(self._start) + np.nan_to_num(seconds) / _SECONDS_PER_DAY
        return np.nan_to_num(seconds) / self._unit_seconds

    def format(self, axes: Any) -> None:
        """Write the ticks of the x axis as dates, if there is a start date."""
        if self._start:
            locator = dates.AutoDateLocator(minticks=2, maxticks=6)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
