"""Read and write MODFLOW 6 time series (TS6 files).

A row of a boundary package may give the name of a time series in place of a number, such as a
pumping rate or a stage. The series stand in separate files, which the package's options name.
"""

from typing import NamedTuple

import numpy as np

from geoinv.simulators.modflow.blocks import block_text, line_of, number
from geoinv.simulators.modflow.packages import PackageFile

# MODFLOW's mark for a time at which a series has no value.
_NO_VALUE = 3e30


class Series(NamedTuple):
    """One time series, in the model's units.

    Attributes:
        method: how MODFLOW interpolates it: `stepwise`, `linear` or `linearend`.
        times, values: `(time,)`. The values include the file's scale factor, SFAC.
    """

    method: str
    times: np.ndarray
    values: np.ndarray

    def text(self, name: str) -> str:
        """Return the text of a TS6 file that holds this series under that name."""
        pairs = zip(self.times.tolist(), self.values.tolist(), strict=True)
        records = "".join(line_of(map(repr, pair)) for pair in pairs)
        attributes = f"  NAME {name}\n  METHOD {self.method}\n"
        return block_text("ATTRIBUTES", attributes) + block_text("TIMESERIES", records)


def series_of(package: PackageFile) -> dict[str, Series]:
    """Return every time series in a package's TS6 files, by its name in lower case."""
    series_by_name = {}
    for file in package.attached("ts"):
        with file.reading("A time series"):
            # A keyword may be singular or plural, as NAME and NAMES.
            attributes = {
                row[0].lower().removesuffix("s"): row[1:] for row in file.rows("attributes")
            }
            names = attributes["name"]
            # Each row has a time, and then a value for each series.
            rows = file.rows("timeseries")
            table = np.array([[number(word) for word in row[: len(names) + 1]] for row in rows])
            # A single method or scale factor holds for all the series, so it is repeated.
            methods = attributes.get("method", ["1"]) * len(names)
            scale_factors = attributes.get("sfac", ["1"]) * len(names)
            for index, name in enumerate(names):
                column = table[:, index + 1]
                has_value = np.abs(column) != _NO_VALUE
                values = column[has_value] * number(scale_factors[index])
                times = table[has_value, 0]
                series_by_name[name.lower()] = Series(methods[index].lower(), times, values)
    return series_by_name
