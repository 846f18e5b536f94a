"""Read MODFLOW 6 time-array series (TAS6), which give a layer's array at each of several times."""

import numpy as np

from geoinv.simulators.modflow.arrays import entries_of
from geoinv.simulators.modflow.blocks import number
from geoinv.simulators.modflow.names import folded
from geoinv.simulators.modflow.packages import PackageFile
from geoinv.simulators.modflow.series import Series, checked_method


def array_series(package: PackageFile, size: int, width: int | None) -> dict[str, Series]:
    """Return a package's time-array series (TAS6) by lower-case name, with values `(time, cell)`.

    Args:
        size: the number of cells in a layer.
        width: the number of columns of a DIS grid, or None for any other.
    """
    series_by_name = {}
    for file in package.attached("tas"):
        with file.reading("A time series"):
            attributes = {row[0].lower(): folded(row[1]) for row in file.rows("attributes")}
            blocks = [block for block in file.blocks if block.name == "time"]
            times = np.array([number(block.heading[0]) for block in blocks])
            arrays = []
            for block in blocks:
                # The array in a TIME block has no name, so it is lent one for the parser.
                entry = entries_of(f"top\n{block.body}")["top"]
                arrays.append(file.array(entry, size, width))
            scale_factor = number(attributes.get("sfac", "1"))
            series = Series(
                checked_method(attributes["method"]), times, np.array(arrays) * scale_factor
            )
            series_by_name[attributes["name"]] = series
    return series_by_name
