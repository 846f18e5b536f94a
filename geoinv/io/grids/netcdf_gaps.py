"""The gaps in a NetCDF variable that xarray leaves as numbers.

xarray blanks `_FillValue` and `missing_value`. By NetCDF's conventions, a value is also missing if
it lies outside `valid_min`, `valid_max` or `valid_range`, or if it is the default fill value of its
type, which cells hold that were never written. All of these are given as stored, before unpacking.
"""

import numpy as np
import xarray as xr

# By the stored type. Bytes have none that counts, since all their values may be in use.
_DEFAULT_FILL_VALUES = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def _unpacked(variable: xr.DataArray, stored: np.ndarray) -> np.ndarray:
    """Return stored numbers as the variable's values, by the very arithmetic that gave those."""
    packing = {key: variable.encoding[key] for key in _PACKING if key in variable.encoding}
    stored_type = np.dtype(variable.encoding.get("dtype", variable.dtype))
    # Some programs give the limits of packed integers in their unpacked form.
    if stored_type.kind != "f" and (stored.dtype.kind == "f" or not packing):
        return stored
    packed = xr.Dataset({"numbers": ("number", stored.astype(stored_type), packing)})
    return xr.decode_cf(packed)["numbers"].to_numpy()


def with_gaps_blanked(variable: xr.DataArray) -> np.ndarray:
    """Return the values of a variable that xarray has read, with NaN for the remaining gaps."""
    values = variable.to_numpy()
    if values.dtype.kind not in "iuf":
        return values
    is_gap = np.zeros(values.shape, bool)
    stored_type = np.dtype(variable.encoding.get("dtype", values.dtype))
    fill_value = _DEFAULT_FILL_VALUES.get(stored_type.str[1:])
    if fill_value is not None and variable.encoding.get("_FillValue") is None:
        is_gap |= values == _unpacked(variable, np.array([fill_value], stored_type))[0]
    low, high = variable.attrs.get("valid_min", ()), variable.attrs.get("valid_max", ())
    if np.shape(variable.attrs.get("valid_range", ())) == (2,):
        low, high = variable.attrs["valid_range"]
    for limit, side in ((low, -1), (high, 1)):
        stored = np.ravel(limit)
        if stored.dtype.kind not in "iuf" or stored.size != 1:
            continue
        is_packed = stored.dtype.kind != "f" or stored_type.kind == "f"
        is_reversed = is_packed and variable.encoding.get("scale_factor", 1) < 0
        bound = _unpacked(variable, stored)[0]
        is_gap |= values > bound if (side > 0) != is_reversed else values < bound
    return np.where(is_gap, np.nan, values) if is_gap.any() else values
