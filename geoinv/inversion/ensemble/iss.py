"""Inverse sequential simulation (Xu and Gómez-Hernández 2015).

The base class, `NormalScoreFilter`, takes the observations one time after another, and replaces
each cell's values by normal scores: standard normal values of the same rank among the members.
Here the new scores are drawn by sequential Gaussian simulation. The cells are visited along one
random path, and each is co-kriged from nearby observations and cells already drawn, with the
covariances of the current ensemble.

*Nodes* are the observations followed by the cells in the order of the path.
"""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.geostatistics.covariance import gaspari_cohn
from geoinv.geostatistics.normal_scores import to_scores
from geoinv.geostatistics.sequential import Conditionals, nearest_earlier
from geoinv.inversion.ensemble.filtering import LocatedValues, NormalScoreFilter
from geoinv.runtime.batches import batch_size


def _residual_scores(residuals: Tensor, keys: Tensor) -> Tensor:
    """Return normal scores of whitened residuals `(observation, member)` plus random errors.

    They are shifted so that a perfect fit scores 0.
    """
    member_count = residuals.shape[1]
    errors = random.normal(random.derive(keys[:member_count], "errors"), len(residuals))
    # A last column of zeros is ranked with the members, to find the score of a perfect fit.
    scores = to_scores(torch.nn.functional.pad(residuals + errors.T, (0, 1)))[0]
    return scores[:, :-1] - scores[:, -1:]


@checked
@dataclass(frozen=True)
class ISS(NormalScoreFilter):
    """Inverse sequential simulation, for `invert`.

    Draws a whole new ensemble at each step, by co-kriging with the last one's covariances.
    """

    neighbours: Annotated[
        int,
        Key("How many of the nearest known cells and observations a cell is kriged from.", least=1),
    ] = 24
    data_neighbours: Annotated[
        int | None,
        Key(
            "So many observations are kept beside the `neighbours`, which then count only cells. "
            "With null, cells and observations count together.",
            least=1,
        ),
    ] = None
    search_radius: Annotated[
        float | None,
        Key("How far neighbours may lie. Null sets no limit.", "the grid's unit", above=0),
    ] = None
    nugget: Annotated[
        float, Key("The share of each variance that is added to it.", least=0, most=1)
    ] = 0.01
    memory: Annotated[
        float,
        Key(
            "How far a member's random draws repeat its own kriging residuals. These carry the "
            "shapes that covariances cannot.",
            least=0,
            most=1,
        ),
    ] = 0.0

    _redraws_ensemble = True

    def __post_init__(self) -> None:
        if not self.nugget and self.neighbours + (self.data_neighbours or 0) >= self.members - 1:
            raise InputError("With so few members the covariances are singular. Give a nugget.")

    def _nearest_nodes(self, points: np.ndarray, observation_count: int) -> np.ndarray:
        """Return each cell's nearest earlier nodes, `(cell, neighbour)`; -1 where there are fewer.

        `points` is `(node, 3)` without NaN, and the result holds indices into it.
        """
        from scipy.spatial import KDTree

        radius = self.search_radius or math.inf
        neighbour_count = min(self.neighbours, len(points))
        if self.data_neighbours is None or not observation_count:
            return nearest_earlier(points, neighbour_count, observation_count, radius)

        cell_points = points[observation_count:]
        near_cells = nearest_earlier(cell_points, neighbour_count, 0, radius)
        ranks = range(1, min(self.data_neighbours, observation_count) + 1)
        tree = KDTree(points[:observation_count])
        _, near_observations = tree.query(cell_points, ranks, distance_upper_bound=radius)
        return np.hstack(
            [
                np.where(near_observations < observation_count, near_observations, -1),
                np.where(near_cells < 0, -1, near_cells + observation_count),
            ]
        )

    def _kriging_neighbours(self, positions: np.ndarray, observation_count: int) -> np.ndarray:
        """Return the nodes that each cell is kriged from, `(cell, neighbour)`, padded with -1.

        A node without a position, such as an uncertain parameter, is a neighbour of all later
        nodes, and is itself kriged from all observations.

        Args:
            positions: `(node, 3)`, NaN where unknown.
        """
        has_position = ~np.isnan(positions).all(1)
        located_nodes = np.flatnonzero(has_position)
        located_observations = int(has_position[:observation_count].sum())
        # A node that lacks only some coordinates gets the cells' lowest.
        lowest = np.nanmin(positions[located_nodes[located_observations:]], axis=0)
        points = np.where(np.isnan(positions[located_nodes]), lowest, positions[located_nodes])
        nearest = self._nearest_nodes(points, located_observations)

        cell_nodes = np.arange(observation_count, len(positions))[:, None]
        cell_has_position = has_position[observation_count:]
        width = nearest.shape[1]
        if not cell_has_position.all():
            width = max(width, located_observations)
        neighbours = np.full((len(cell_nodes), width), -1)
        neighbours[cell_has_position, : nearest.shape[1]] = np.where(
            nearest < 0, -1, located_nodes[nearest]
        )
        if not cell_has_position.all():
            observation_nodes = located_nodes[:located_observations]
            neighbours[~cell_has_position, :located_observations] = observation_nodes
        unlocated_nodes = np.flatnonzero(~has_position)
        return np.hstack([neighbours, np.where(unlocated_nodes < cell_nodes, unlocated_nodes, -1)])

    def _update_scores(
        self, cells: LocatedValues, residuals: LocatedValues, keys: Tensor, path_key: Tensor
    ) -> Tensor:
        """Simulate new scores `(cell, member)`, conditioned on every residual's score being 0."""
        observation_count = len(residuals.values)
        path = random.permutation(path_key, len(cells.values))
        # Values without a position come first, so that every cell is conditioned on them.
        path = path[cells.positions[path, 0].isfinite().byte().argsort(stable=True)]
        scores = torch.cat([_residual_scores(residuals.values, keys), cells.values[path]])
        positions = torch.cat([residuals.positions, cells.positions[path]])
        member_count = scores.shape[1]
        mean = scores.mean(1, keepdim=True)
        anomalies = (scores - mean) / math.sqrt(member_count - 1)
        radius = self._localisation_radius(cells, residuals)

        def covariance(nodes: Tensor) -> Tensor:
            """Return a matrix for each row of `nodes`: a cell's neighbours, and then the cell."""
            node_anomalies = anomalies[nodes]
            matrix = node_anomalies @ node_anomalies.mT
            variances = matrix.diagonal(dim1=1, dim2=2).mul_(1 + self.nugget)
            if radius:
                # Far data count as noisier. Tapering between cells would roughen the geology.
                offsets = (positions[nodes] - positions[nodes[:, -1:]]).nan_to_num(0.0)
                data_distances = offsets.norm(dim=-1) * (nodes < observation_count)
                variances /= gaspari_cohn(data_distances / radius).clamp_min(1e-9)
            return matrix

        neighbours = torch.as_tensor(
            self._kriging_neighbours(positions.cpu().numpy(), observation_count), device=path.device
        )
        bytes_per_cell = 64 * neighbours.shape[1] * max(member_count, neighbours.shape[1])
        block_size = batch_size(path.device, bytes_per_cell, on_cpu=2**25)
        conditionals = Conditionals.solve(neighbours, observation_count, covariance, block_size)

        noise = random.normal(keys, len(path)).T
        noise = ((noise - noise.mean(1, keepdim=True)) / noise.std(1, keepdim=True)).contiguous()
        if self.memory:
            # Columns beyond these replace members that failed, and keep their fresh draws.
            survivor_noise = noise[:, :member_count]
            survivor_noise *= math.sqrt(1 - self.memory**2)
            survivor_noise += self.memory * conditionals.noise_of(scores - mean)
        # The simulation works in departures from the mean, where a score of 0 is minus the mean.
        perfect_fit = -mean[:observation_count].expand(-1, len(keys))
        simulated = conditionals.simulate(perfect_fit, noise) + mean[observation_count:]
        return torch.empty_like(simulated).index_copy_(0, path, simulated)
