"""The elevations of a log's intervals and points, which a table gives as depths or as elevations.

A heading or a unit may say which they are, as `depth_from` and `top (mAOD)` do. Only otherwise do
the numbers decide, and where they would suit both readings, the table is refused.
"""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.headings import heading_matches

_Measure = Literal["depth", "elevation"]
_AT_THE_GROUND = 0.5  # m. A log that ends this near the ground's elevation ends at the ground.


def _stated_measure(columns: Columns, role: str) -> _Measure | None:
    """Return what a column's unit, or else its heading, says that it holds."""
    datum = columns.units[columns.roles[role]].datum
    if datum == "ground":
        return "depth"
    if datum == "sea":
        return "elevation"
    if heading_matches(columns.heading(role), ".*(?:depth|tiefe).*"):
        return "depth"
    return "elevation" if heading_matches(columns.heading(role), ".*(?:elev|level|rl).*") else None


def _measure_by_numbers(columns: Columns, lengths: Mapping[str, np.ndarray]) -> _Measure:
    """Return whether intervals are depths, which grow downward, or elevations, which fall."""
    top, bottom = lengths["top"], lengths["bottom"]
    ground = lengths.get("ground", lengths.get("z", np.nan))
    if (top > bottom).any():
        measure: _Measure = "elevation"
        # Negative depths start at 0 whatever the ground is, and swapped ones end there.
        starts_at_zero = top.max() == 0 or bottom.min() == 0
        meets_ground = (abs(top - ground) <= _AT_THE_GROUND).any()
        is_doubtful = starts_at_zero and not (meets_ground or np.isnan(ground).all())
    else:
        measure = "depth"
        # Rising elevations may be negative, and end at the ground.
        ends_at_ground = (abs(bottom - ground) <= _AT_THE_GROUND).any()
        stays_under = (bottom <= ground + _AT_THE_GROUND).all()
        is_doubtful = (bottom <= 0).any() or (ends_at_ground and stays_under and top.min() != 0)
    if is_doubtful:
        raise InputError(
            f"{columns.table.path}: {columns.heading('top')!r} and {columns.heading('bottom')!r} "
            "could be depths or elevations. Say which in their headings, as 'depth_from' or "
            "'from (m amsl)'."
        )
    return measure


def _downward_sign(columns: Columns, depths: np.ndarray) -> int:
    """Return -1 for depths that are written as negative numbers, and otherwise 1."""
    if (depths > 0).any() or not depths.any():
        return 1
    columns.notes.append("Its depths are negative, and are taken to lie below the ground.")
    return -1


def point_elevations(
    columns: Columns, depths: np.ndarray, ground: Callable[[], np.ndarray]
) -> np.ndarray:
    """Return the elevations, in m, of the column `depth`. `ground` gives what depths count from."""
    if _stated_measure(columns, "depth") == "elevation":
        return depths
    return ground() - _downward_sign(columns, depths) * depths


def interval_elevations(
    columns: Columns,
    lengths: Mapping[str, np.ndarray],
    lines: np.ndarray,
    ground: Callable[[], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the elevations, in m, of the intervals' upper and lower ends.

    Args:
        lengths: the intervals' `top` and `bottom` as they are written, and any `ground` or `z`.
        lines: each interval's line in the file.
        ground: gives the elevations that depths count from.
    """
    roles = ("top", "bottom")
    stated = {role: _stated_measure(columns, role) for role in roles}
    common = stated["top"] or stated["bottom"] or _measure_by_numbers(columns, lengths)
    ends = {role: lengths[role] for role in roles}
    depth_roles = [role for role in roles if (stated[role] or common) == "depth"]
    if depth_roles:
        sign = _downward_sign(columns, np.concatenate([ends[role] for role in depth_roles]))
        surface = ground()
        ends |= {role: surface - sign * ends[role] for role in depth_roles}
    columns.notes.append(
        f"Its intervals start at {'depths' if 'top' in depth_roles else 'elevations'}."
    )
    falls, rises = ends["top"] > ends["bottom"], ends["top"] < ends["bottom"]
    if falls.any() and rises.any():
        line = lines[min(rises, falls, key=np.sum).argmax()]
        raise InputError(f"{columns.table.path}, line {line}: this interval runs the other way.")
    upper, lower = np.maximum(*ends.values()), np.minimum(*ends.values())
    known_ground = lengths.get("ground", surface if depth_roles else np.inf)
    is_in_the_air = (upper + lower) / 2 > known_ground + _AT_THE_GROUND
    if is_in_the_air.any():
        columns.warn_and_note(
            f"{is_in_the_air.sum()} interval(s) lie above the ground, the first on line "
            f"{lines[is_in_the_air.argmax()]}. Check the signs, and the ground's elevation."
        )
    return upper, lower
