"""Hold a model's predictions together with their derivatives by every input."""

from dataclasses import dataclass

from torch import Tensor

from geoinv.core.protocols import Predictions


@dataclass(frozen=True)
class Jacobian:
    """The predictions of an ensemble and their derivatives, in a compressed form.

    The readings of a long time series are linear combinations of a few functions of time, and so
    are their derivatives. Only the derivatives of those few functions are held, as `rows`. Each
    member's full Jacobian is `diag(scale) @ mixing @ rows.T`.

    Attributes:
        predictions: the model's values `(member, observation)`, and any failures.
        rows: the derivatives, `(member, input, row)`. The inputs are the cells, then any
            parameters; a parameter that is a field has an input for each cell.
        mixing: the weights that combine the rows into observations, `(observation, row)`. They are
            the same for every member. None if the rows are the observations.
        scale: `(member, observation)`, a last factor on the derivatives, or None. It is 1 where
            a prediction equals its observation.
    """

    predictions: Predictions
    rows: Tensor
    mixing: Tensor | None = None
    scale: Tensor | None = None

    def dense(self) -> Tensor:
        """Return the full Jacobian, `(member, observation, input)`."""
        matrix = self.rows.mT if self.mixing is None else self.mixing.to(self.rows) @ self.rows.mT
        return matrix if self.scale is None else matrix * self.scale.to(matrix)[..., None]
