"""Predictions together with their derivatives by every input."""

from dataclasses import dataclass

from torch import Tensor

from geoinv.core.protocols import Predictions


@dataclass(frozen=True)
class Jacobian:
    """The readings of a long series are mixtures of a few functions of time, and so are their
    derivatives. Only those few rows are held.

    Attributes:
        rows: `(member, input, row)`. The inputs are the cells, then any parameters.
        mixing: `(observation, row)`, the same for every member; None if the rows are the
            observations.
    """

    predictions: Predictions
    rows: Tensor
    mixing: Tensor | None = None

    def dense(self) -> Tensor:
        """`(member, observation, input)`."""
        return self.rows.mT if self.mixing is None else self.mixing.to(self.rows) @ self.rows.mT
