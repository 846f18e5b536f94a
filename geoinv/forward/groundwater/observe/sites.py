"""Where and when each row of an observation table is read in a groundwater system.

A *site* is one place of reading, such as a piezometer or the flow of a river. Many rows may share
it. Whatever knows the geometry, a grid or a MODFLOW simulation, describes the sites in these terms,
and everything after that is the same for all models.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from geoinv.forward.groundwater.clock import Moments
from geoinv.forward.groundwater.system import System


class Probes(NamedTuple):
    """Heads at places. A point has one probe, and a screen has one for each layer that it crosses.

    Attributes:
        rows: `(probe,)`, the observation or the site that each belongs to.
        cells, weights: `(probe, neighbour)`, the nodes that it mixes. The first holds the point.
        screens: `(probe, 2)`, the bottom and top of a screen in that cell; NaN for a point.
        diagonal: bool `(probe,)`, whether the fourth cell is reached only through the second or
            the third, and so counts only while one of those is wet.
    """

    rows: np.ndarray
    cells: np.ndarray
    weights: np.ndarray
    screens: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def at_nodes(cls, rows: np.ndarray, nodes: np.ndarray) -> "Probes":
        """Return probes that each read one node alone."""
        count = len(rows)
        no_screens = np.full((count, 2), np.nan)
        return cls(rows, nodes[:, None], np.ones((count, 1)), no_screens, np.zeros(count, bool))

    @classmethod
    def joined(cls, parts: Sequence["Probes"]) -> "Probes":
        """Return the probes of all the parts, widened to the same number of neighbours."""
        width = max(4, *(part.cells.shape[1] for part in parts))
        widened = []
        for part in parts:
            spare = width - part.cells.shape[1]
            cells = np.hstack([part.cells, part.cells[:, :1].repeat(spare, 1)])
            weights = np.pad(part.weights, [(0, 0), (0, spare)])
            widened.append(part._replace(cells=cells, weights=weights))
        return cls(*(np.concatenate(arrays) for arrays in zip(*widened, strict=True)))

    def take(self, index: np.ndarray) -> "Probes":
        return Probes(*(values[index] for values in self))


class TermFlow(NamedTuple):
    """The flow of some `rows` of the system's term at the index `term`, each times its sign.

    A fixed head gives whatever leaves its cells through the mesh's faces, or through those in the
    range `faces` if that is given.
    """

    term: int
    rows: np.ndarray
    signs: np.ndarray | float = 1.0
    faces: range | None = None


class FaceFlow(NamedTuple):
    """The flow through some faces. A sign of 1 counts it from a face's first end to its second."""

    faces: np.ndarray
    signs: np.ndarray


def inflow_signs(system: System, term: int) -> np.ndarray:
    """Return `(row,)` 1 where a term's flow enters the cells, -1 where it leaves, or else 0."""
    rows = system.terms[term]
    signs = 1.0 * (rows.nodes < system.mesh.size)
    return signs if rows.others is None else signs - (rows.others < system.mesh.size)


def package_flow(system: System, package: int) -> list[TermFlow]:
    """Return all that the package at an index brings into the aquifer's cells."""
    flows = []
    for term in system.terms_of(package):
        signs = inflow_signs(system, term)
        flows.append(TermFlow(term, np.flatnonzero(signs), signs[signs != 0]))
    return flows


@dataclass(frozen=True)
class ObservedRows:
    """An observation table in a system's terms. Arrays are `(row,)`.

    Attributes:
        labels: what messages call each row.
        site: the number of each row's site.
        test, time: when it is read. A time of NaN is the test's steady state.
        is_drawdown: whether it is the head at the moment `reference` less the head at its time.
        value: what was measured.
        probes: of the sites that are heads.
        flows: by site, the parts whose sum is a flow.
    """

    labels: np.ndarray
    site: np.ndarray
    test: np.ndarray
    time: np.ndarray
    is_drawdown: np.ndarray
    reference: Moments
    value: np.ndarray
    probes: Probes
    flows: Mapping[int, Sequence[TermFlow | FaceFlow]]

    @property
    def is_flow(self) -> np.ndarray:
        return np.isin(self.site, list(self.flows))

    def take(self, rows: np.ndarray) -> "ObservedRows":
        """Return some of the rows, by their numbers or by a mask."""
        names = "labels", "site", "test", "time", "is_drawdown", "value"
        chosen = {name: vars(self)[name][rows] for name in names}
        return replace(self, reference=self.reference.take(rows), **chosen)


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row with each distinct set of values, and which of those sets each row has.

    The sets are in the order of the first column, then the second, and so on. NaN equals NaN.
    """
    combined = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        values, codes = np.unique(column, return_inverse=True)
        combined = np.unique(combined * len(values) + codes, return_inverse=True)[1]
    return np.unique(combined, return_index=True)[1], combined
