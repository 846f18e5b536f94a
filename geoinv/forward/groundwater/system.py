"""A groundwater system: cells, the faces between them and their stresses, in metres and seconds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor


class Storage(IntEnum):
    """Where a cell's specific storage acts. The last two have a specific yield as well."""

    CONFINED = 0
    WET_PART = 1
    ABOVE_TOP = 2


class Mean(IntEnum):
    """How a face averages its two cells. The middle two take the mean of their thicknesses."""

    HARMONIC = 0
    LOGARITHMIC = 1
    LOGARITHMIC_CONDUCTIVITY = 2
    HARMONIC_CONDUCTIVITY = 3
    VERTICAL = 4


class Wetting(IntEnum):
    """Whose saturation a face's conductance follows."""

    NEITHER = 0
    UPSTREAM = 1
    BOTH = 2
    UPPER = 3


@dataclass(frozen=True)
class _Table:
    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([vars(p)[own.name] for p in parts]) for own in fields(cls)))

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(vars(self)[own.name][rows] for own in fields(self)))


@dataclass(frozen=True)
class Cells(_Table):
    """Each `(cell,)`.

    Attributes:
        wet_top: of the part that conducts; below the top where the start's water table is kept.
        convertible: it conducts in its saturated part alone.
        must_stay_wet: a run fails if its head falls to its bottom.
        storage: a `Storage`.
        start: the first head, or the first guess of a steady one.
    """

    active: np.ndarray
    top: np.ndarray
    wet_top: np.ndarray
    bottom: np.ndarray
    area: np.ndarray
    convertible: np.ndarray
    must_stay_wet: np.ndarray
    storage: np.ndarray
    start: np.ndarray


@dataclass(frozen=True)
class Faces(_Table):
    """Each `(face, ...)`.

    Attributes:
        ends: `(face, 2)` cells.
        lengths: `(face, 2)`, from each end's centre.
        width: the area, if the face is `Mean.VERTICAL`.
        shares: `(face, 2, 3)`, the squared cosines between its normal and each end's three axes.
        mean, wetting: a `Mean` and a `Wetting`. The first end is the upper one.
        staggered: the cells conduct only where they overlap in height.
        perched: the second end draws no harder once its head is below its top.
    """

    ends: np.ndarray
    lengths: np.ndarray
    width: np.ndarray
    shares: np.ndarray
    mean: np.ndarray
    wetting: np.ndarray
    staggered: np.ndarray
    perched: np.ndarray

    @classmethod
    def of(
        cls,
        ends: np.ndarray,
        lengths: Any,
        width: Any,
        shares: Any,
        mean: Any,
        wetting: Any,
        staggered: Any = False,
        perched: Any = False,
    ) -> Self:
        """From values that may be the same for every face."""
        count = len(ends)
        rest = (np.broadcast_to(own, count) for own in (mean, wetting, staggered, perched))
        return cls(
            ends,
            np.broadcast_to(lengths, (count, 2)),
            np.broadcast_to(width, count),
            np.broadcast_to(shares, (count, 2, 3)),
            *rest,
        )


class Ghosts(NamedTuple):
    """Each `(entry,)`. A face's `side` end lies, in effect, a `share` of the way to a cell."""

    faces: np.ndarray = np.empty(0, int)
    side: np.ndarray = np.empty(0, int)
    cells: np.ndarray = np.empty(0, int)
    share: np.ndarray = np.empty(0)


class Barriers(NamedTuple):
    """Each `(barrier,)`. `leakance` is in 1/s; if not positive, it is minus a factor."""

    faces: np.ndarray = np.empty(0, int)
    leakance: np.ndarray = np.empty(0)


@dataclass(frozen=True)
class Stress:
    """The rows of one boundary in all time steps.

    Attributes:
        kind: a key of `stresses.KINDS`, which names the `columns` that it needs.
        cells: `(row,)`. A row in an inactive cell, or in -1, does nothing.
        spans: `(step, 2)`, the range of rows that holds in each step.
        columns: each `(row,)`.
    """

    kind: str
    cells: np.ndarray
    spans: np.ndarray
    columns: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class System:
    """`steps` are their lengths, and `steady` marks those without storage."""

    cells: Cells
    faces: Faces
    stresses: Sequence[Stress]
    steps: np.ndarray
    steady: np.ndarray
    barriers: Barriers = field(default_factory=Barriers)
    ghosts: Ghosts = field(default_factory=Ghosts)


class Members(NamedTuple):
    """What differs between members. They come last, and 1 stands for all.

    Attributes:
        conductivity: `(3, cell, member)`, along the axes of `Faces.shares`.
        specific_storage, specific_yield: `(cell, member)`.
        columns: for each stress, those of its columns that change, `(row, member)`.
        barriers: their leakances `(barrier, member)`, if they change.
    """

    conductivity: Tensor
    specific_storage: Tensor
    specific_yield: Tensor
    columns: Mapping[int, Mapping[str, Tensor]] = {}
    barriers: Tensor | None = None
