"""The normal-score ensemble Kalman filter, with the model rerun from the start at each step.

The base class, `NormalScoreFilter`, takes the observations one time after another, and replaces
each cell's values by normal scores: standard normal values of the same rank among the members.
This file supplies the Kalman update of those scores.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.settings import checked
from geoinv.data.error_model import ErrorModel
from geoinv.inversion.ensemble.filtering import LocatedValues, NormalScoreFilter
from geoinv.inversion.ensemble.kalman_update import DistanceTaper, update


@checked
@dataclass(frozen=True)
class EnKF(NormalScoreFilter):
    """The normal-score ensemble Kalman filter, for `invert`.

    Moves each member's normal scores by the Kalman gain. The settings are those of `ISS`.
    """

    _redraws_ensemble = False

    def _update_scores(
        self, cells: LocatedValues, residuals: LocatedValues, keys: Tensor, path_key: Tensor
    ) -> Tensor:
        """Return the scores `(cell, member)` after one Kalman update with perturbed data."""
        observation_count = len(residuals.values)
        # The residuals are whitened already, so their errors are independent with a std of 1.
        ones = torch.ones_like(residuals.values[:, 0])
        unit_errors = ErrorModel(0 * ones, ones, [])
        radius = self._localisation_radius(cells, residuals)
        taper = DistanceTaper(cells.positions, residuals.positions, radius) if radius else None
        return update(
            parameters=cells.values.T,
            residuals=residuals.values.T,
            noise=random.normal(keys, observation_count),
            inflation=1.0,
            errors=unit_errors,
            rank=observation_count,
            adaptive=False,
            taper=taper,
        ).T
