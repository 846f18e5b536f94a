"""Predictions together with their derivatives by every input."""

from dataclasses import dataclass

from torch import Tensor

from geoinv.core.protocols import Predictions


@dataclass(frozen=True)
class Jacobian:
    """The readings of a long series are mixtures of a few functions of time, and so are their
    derivatives. Only those few rows are held.

    Attributes:
        rows: `(member, input, row)`. The inputs are the cells, then any parameters; one that
            is a field has an input for each cell.
        mixing: `(observation, row)`, the same for every member; None if the rows are the
            observations.
        scale: `(member, observation)`, a last factor on the derivatives, or None. It is 1 where
            a prediction equals its observation.
    """

    predictions: Predictions
    rows: Tensor
    mixing: Tensor | None = None
    scale: Tensor | None = None

    def dense(self) -> Tensor:
        """`(member, observation, input)`."""
        whole = self.rows.mT if self.mixing is None else self.mixing.to(self.rows) @ self.rows.mT
        return whole if self.scale is None else whole * self.scale.to(whole)[..., None]
