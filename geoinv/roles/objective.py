"""The function that a calibration minimises, or that an emulator imitates.

Unlike an inverse problem, whose unknown is a field with a prior, an objective has a few named
parameters with ranges. Its model takes many sets of values at once, each of which is a "member".
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from geoinv.core.exceptions import InputError, number, whole_number
from geoinv.data.observations import Observations
from geoinv.roles.model import DeclaredModel, declared_model
from geoinv.roles.space import Space


@dataclass(frozen=True)
class Objective:
    """What `calibrate` minimises and `emulate` studies: a model of named parameters.

    Attributes:
        model: maps values `(member, parameter)` to `(member,)` or `(member, output)`, or to
            `Predictions`. A member that is not finite has failed.
        space: the parameters' names and ranges.
        observations: with them, the outputs are predictions, and the cost is the sum of squared
            residuals in units of their errors. Without, the first output is the cost.
        constraints: how many further outputs come last; each must be 0 or less.
        truth: the true values `(parameter,)` of a synthetic case, to score against.
        max_failed_share: the run stops once more than this share of its runs has failed.
        input_warnings: those from reading the input, for the report. `load_case` fills them in.
    """

    model: Callable[[Tensor], Any]
    space: Space
    observations: Observations | None = None
    constraints: int = 0
    truth: Any = None
    max_failed_share: float = 0.9
    input_warnings: Sequence[Warning] = ()

    def __post_init__(self) -> None:
        if not callable(self.model) or not isinstance(self.space, Space):
            raise InputError("An objective needs a callable model and a geoinv.Space.")
        if not isinstance(self.observations, Observations | None):
            raise InputError("Wrap the table of observations in Observations.from_table.")
        whole_number("constraints", self.constraints, 0)
        number("max_failed_share", self.max_failed_share, 0, 1)
        if self.truth is not None:
            self.space.units([[float(value) for value in self.truth]])
        self.declared_model  # noqa: B018  Built here, so that a faulty model shows at once.

    @cached_property
    def declared_model(self) -> DeclaredModel:
        """`model` wrapped in the full interface that all code below the entry points uses."""
        return declared_model(self.model)
