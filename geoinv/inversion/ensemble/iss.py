"""Inverse sequential simulation (Xu and Gómez-Hernández 2015)."""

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
from geoinv.inversion.ensemble.filtering import Nodes, NormalScoreFilter
from geoinv.runtime.batches import batch_size


def _data_scores(residuals: Tensor, keys: Tensor) -> Tensor:
    """Normal scores of residuals plus errors, shifted so that a perfect fit scores 0."""
    errors = random.normal(random.derive(keys[: residuals.shape[1]], "errors"), len(residuals))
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

    _draws_afresh = True

    def __post_init__(self) -> None:
        if not self.nugget and self.neighbours + (self.data_neighbours or 0) >= self.members - 1:
            raise InputError("With so few members the covariances are singular. Give a nugget.")

    def _neighbours(self, places: np.ndarray, data: int) -> np.ndarray:
        """Of each node after the `data`. A node without a place is a neighbour of all."""
        from scipy.spatial import KDTree

        placed, reach = ~np.isnan(places).all(1), self.search_radius or math.inf
        nodes, known = np.flatnonzero(placed), int(placed[:data].sum())
        lowest = np.nanmin(places[nodes[known:]], axis=0)
        points = np.where(np.isnan(places[nodes]), lowest, places[nodes])
        count = min(self.neighbours, len(nodes))
        if self.data_neighbours is None or not known:
            near = nearest_earlier(points, count, known, reach)
        else:
            cells = nearest_earlier(points[known:], count, 0, reach)
            ranks = range(1, min(self.data_neighbours, known) + 1)
            wells = KDTree(points[:known]).query(points[known:], ranks, distance_upper_bound=reach)[
                1
            ]
            near = np.hstack(
                [np.where(wells < known, wells, -1), np.where(cells < 0, -1, cells + known)]
            )
        everywhere, own = np.flatnonzero(~placed), np.arange(data, len(places))[:, None]
        nearby = np.full((len(own), max(near.shape[1], known * (not placed[data:].all()))), -1)
        nearby[placed[data:], : near.shape[1]] = np.where(near < 0, -1, nodes[near])
        if not placed[data:].all():
            nearby[~placed[data:], :known] = nodes[:known]
        return np.hstack([nearby, np.where(everywhere < own, everywhere, -1)])

    def _updated(self, cells: Nodes, residuals: Nodes, keys: Tensor, path_key: Tensor) -> Tensor:
        data, path = len(residuals.values), random.permutation(path_key, len(cells.values))
        path = path[cells.places[path, 0].isfinite().byte().argsort(stable=True)]
        residuals = residuals._replace(values=_data_scores(residuals.values, keys))
        values, places = (
            torch.cat([own, other[path]]) for own, other in zip(residuals, cells, strict=True)
        )
        mean, reach = values.mean(1, keepdim=True), self._reach(cells, residuals)
        anomalies = (values - mean) / math.sqrt(values.shape[1] - 1)

        def covariance(nodes: Tensor) -> Tensor:
            rows = anomalies[nodes]
            matrix = rows @ rows.mT
            variances = matrix.diagonal(dim1=1, dim2=2).mul_(1 + self.nugget)
            if reach:
                # Far data count as noisier. Tapering between cells would roughen the geology.
                apart = (places[nodes] - places[nodes[:, -1:]]).nan_to_num(0.0).norm(dim=-1)
                variances /= gaspari_cohn(apart * (nodes < data) / reach).clamp_min(1e-9)
            return matrix

        near = torch.as_tensor(self._neighbours(places.cpu().numpy(), data), device=path.device)
        each = 64 * near.shape[1] * max(values.shape[1], near.shape[1])
        block = batch_size(path.device, each, on_cpu=2**25)
        conditionals = Conditionals.solve(near, data, covariance, block)
        noise = random.normal(keys, len(path)).T
        noise = ((noise - noise.mean(1, keepdim=True)) / noise.std(1, keepdim=True)).contiguous()
        if self.memory:
            # Where members have failed, the places that they leave get fresh draws.
            own = noise[:, : values.shape[1]]
            own *= math.sqrt(1 - self.memory**2)
            own += self.memory * conditionals.noise_of(values - mean)
        drawn = conditionals.simulate(-mean[:data].expand(-1, len(keys)), noise) + mean[data:]
        return torch.empty_like(drawn).index_copy_(0, path, drawn)
