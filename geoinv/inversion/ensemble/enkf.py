"""The normal-score ensemble Kalman filter, with the model rerun from the start at each step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.settings import checked
from geoinv.data.error_model import ErrorModel
from geoinv.inversion.ensemble.filtering import Nodes, NormalScoreFilter
from geoinv.inversion.ensemble.kalman_update import DistanceTaper, update


@checked
@dataclass(frozen=True)
class EnKF(NormalScoreFilter):
    """The normal-score ensemble Kalman filter, for `invert`.

    Moves each member's normal scores by the Kalman gain. The settings are those of `ISS`.
    """

    _draws_afresh = False

    def _updated(self, cells: Nodes, residuals: Nodes, keys: Tensor, path_key: Tensor) -> Tensor:
        count, unit = len(residuals.values), torch.ones_like(residuals.values[:, 0])
        reach = self._reach(cells, residuals)
        taper = DistanceTaper(cells.places, residuals.places, reach) if reach else None
        return update(
            cells.values.T,
            residuals.values.T,
            random.normal(keys, count),
            1.0,
            ErrorModel(0 * unit, unit, []),
            rank=count,
            adaptive=False,
            taper=taper,
        ).T
