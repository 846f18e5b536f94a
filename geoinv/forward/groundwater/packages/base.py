"""What a package is: terms of the water balance, and perhaps unknowns of its own.

The unknowns of a model are the heads at its *nodes*. The first nodes are the mesh's cells. A
package may add more, such as the level in a borehole, and numbers its own from the mesh's size on.
A *term* is a list of rows that share one law. Each row brings water into one node, either from
outside the model or from another node. Flows are in m³/s, and heads in m.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.clock import Schedule

Columns = Mapping[str, Tensor]
"""A term's values by name, each `(row, member)`, or `(row, 1)` where all members agree."""


class Scale(NamedTuple):
    """A named parameter that multiplies something by its ratio to the `nominal` value.

    With an `uncertainty` it is log-normal, and 95% of its prior lies within that factor.
    """

    name: str
    uncertainty: float | None = None
    nominal: float = 1.0


def parameter_name(prefix: str, *words: str) -> str:
    """Join words to a plain name, which begins with the `prefix` if it would with a digit."""
    name = re.sub(r"\W", "_", "_".join(words))
    return name if name.isidentifier() else prefix + name


def finite_values(name: str, values: np.ndarray, *, signed: bool = True) -> np.ndarray:
    """Return the values, after refusing any that is not finite, or negative unless `signed`."""
    if not (np.isfinite(values) & (signed | (values >= 0))).all():
        wanted = "finite" if signed else "finite and not negative"
        raise InputError(f"{name} must be {wanted} in every cell that it applies to.")
    return values


def _node_numbers(name: str, given: Any) -> np.ndarray:
    numbers = np.atleast_1d(given)
    if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
        raise InputError(f"A term's {name} must be a list of whole numbers, not {given!r}.")
    return numbers.astype(np.int64)


@dataclass(frozen=True, eq=False)
class Term:
    """Rows of a groundwater model's water balance that share one law.

    A subclass states the law in `flow`. Each row's flow may depend only on that row's values and
    heads. The solver takes all derivatives by autograd.

    Attributes:
        nodes: `(row,)`, into which each row's water flows: the flat index of a cell or, from the
            number of cells on, one of the package's own unknowns. A row in an inactive cell, or
            in -1, does nothing.
        columns: by name, a number or one for each row.
        others: `(row,)`, the nodes that the water comes from; None if it comes from outside.
        scales: by column, `(name, factor)` of a parameter that multiplies it. The parameter is 1
            unless a call sets it. With a factor it is uncertain, and 95% of its prior is within
            that.
        schedule: how one column changes in time.
        spans: `(step, 2)`, the range of rows that holds in each time step; None if all always do.
        varies: the columns of which each member is given its own, row by row.
    """

    nodes: np.ndarray
    columns: Mapping[str, Any]
    _: KW_ONLY
    others: np.ndarray | None = None
    scales: Mapping[str, Scale] = field(default_factory=dict)
    schedule: Schedule | None = None
    spans: np.ndarray | None = None
    varies: frozenset[str] = frozenset()

    uses_conductivity: ClassVar[bool] = False
    """Whether the columns also hold `kz`, `ky` and `kx`, in m/s, of each row's cell."""

    holds_heads: ClassVar[bool] = True
    """Whether it takes ever more water as the head rises, and so makes a steady state possible."""

    def __post_init__(self) -> None:
        nodes = _node_numbers("nodes", self.nodes)
        others = None if self.others is None else _node_numbers("others", self.others)
        try:
            columns = {
                name: np.broadcast_to(np.asarray(values, float), nodes.shape)
                for name, values in self.columns.items()
            }
            others = None if others is None else np.broadcast_to(others, nodes.shape)
        except (TypeError, ValueError):
            raise InputError(
                f"Each column of a {type(self).__name__}, and its others, must be one number or "
                f"{len(nodes)}."
            ) from None
        if unknown := sorted(self.scales.keys() - columns.keys()):
            raise InputError(f"A {type(self).__name__} has no column {unknown[0]!r} to scale.")
        scales = {column: Scale(*scale) for column, scale in self.scales.items()}
        vars(self).update(nodes=nodes, others=others, columns=columns, scales=scales)

    @property
    def is_linear(self) -> bool:
        """Return whether the flow is the first coefficient times a difference of heads.

        That is the head at the other node, or else the column `stage`, less the node's own.
        """
        return False

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        """Return all that `flow` needs beside the heads; by default the columns, in their order.

        It is called once for a run, so work that does not depend on the heads belongs here.
        """
        return list(columns.values())

    def flow(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        """Return the flow `(row, member)` into each row's node.

        Args:
            coefficients: `(coefficient, row, member)`.
            heads: `(end, row, member)`, at the rows' nodes and then, if any, at their others.
        """
        raise NotImplementedError(f"{type(self).__name__} must state its law, in `flow`.")


class RateTerm(Term):
    """A given flow, which is the first coefficient whatever the head."""

    holds_heads = False

    def flow(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        return coefficients[0].expand_as(heads[0])


@dataclass(frozen=True, eq=False)
class Package:
    """A named part of a groundwater model, such as a river, a borehole or a pond.

    An observation of `flow` with its name gives what its terms bring into the aquifer's cells. If
    it has one unknown, an observation of `head` with its name gives that level.

    Attributes:
        terms: its `Term`s.
        areas: for each unknown of its own, the area in m² over which that level stores water.
        initial_heads: of those unknowns, in m. By default each starts at the mean head of the
            cells that it is joined to.
        bottoms: of those unknowns, in m. A run in which a level falls to its bottom has failed.
    """

    name: str
    terms: Sequence[Term]
    _: KW_ONLY
    areas: Any = ()
    initial_heads: Any = np.nan
    bottoms: Any = -np.inf

    def __post_init__(self) -> None:
        if not all(isinstance(term, Term) for term in self.terms):
            raise InputError(f"The terms of the package {self.name} must each be a geoinv.Term.")
        areas = np.atleast_1d(np.asarray(self.areas, float))
        vars(self)["areas"] = finite_values(f"The area of {self.name}", areas, signed=False)
        for key in ("initial_heads", "bottoms"):
            vars(self)[key] = np.broadcast_to(np.asarray(vars(self)[key], float), areas.shape)
