"""Every PyTorch path as a function of the batch size, on a square grid."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

import geoinv
from geoinv.analysis.geology import windows
from geoinv.inversion.ensemble.kalman_update import update

Workload = Callable[[int], Callable[[], Any]]
ROCKS = geoinv.FaciesProperties({0: geoinv.Rock(1e-4, 5e-4), 1: geoinv.Rock(1e-2, 5e-5)})


def _image(side: int) -> np.ndarray:
    return geoinv.training_image(shape=(1, 4 * side, 4 * side), width=max(3, side // 12))


def _sampling(prior: Any) -> Workload:
    return lambda members: partial(prior.sample, geoinv.member_keys(0, members, prior.device))


def _running(model: Any, field: np.ndarray, device: torch.device) -> Workload:
    """On copies of one field: the slowest member sets how long an iteration goes on."""
    one = torch.tensor(field, dtype=torch.float32, device=device)
    return lambda members: partial(model, one.repeat(members, 1, 1, 1))


def _aquifer(side: int, layers: int = 1) -> tuple[geoinv.Aquifer, geoinv.Observations, np.ndarray]:
    grid, middle = geoinv.Grid(side, side, layers, dx=5, dy=5, dz=10 / layers), 2.5 * side + 1
    edge = np.zeros((side, side))
    edge[1:-1, 1:-1] = np.nan
    aquifer = geoinv.Aquifer(grid, fixed_head=edge, wells=[geoinv.Well(middle, middle, -0.01, z=1)])
    times = 100.0 * np.arange(1, 73)
    places = geoinv.Observations(0 * times, 1, x=middle + 10, y=middle, z=1, time=times)
    return aquifer, places, windows(_image(side), (1, side, side), 1)[0].repeat(layers, 0)


def direct_sampling(side: int, device: torch.device) -> Workload:
    options = {"proportions": "free", "backend": "torch", "device": device}
    return _sampling(geoinv.DirectSampling(_image(side), geoinv.Grid(side, side), **options))


def gan(side: int, device: torch.device) -> Workload:
    generator = geoinv.read_generator("branching_channels")
    return _sampling(geoinv.GAN(generator, geoinv.Grid(side, side), device=device))


def gaussian(side: int, device: torch.device) -> Workload:
    covariance = geoinv.Covariance("exponential", 1, side / 10)
    return _sampling(geoinv.Gaussian(geoinv.Grid(side, side), covariance, device=device))


def filtersim(side: int, device: torch.device) -> Workload:
    grid = geoinv.Grid(side, side)
    return _sampling(geoinv.Filtersim(_image(side), grid, classes=20, device=device))


def flow(side: int, device: torch.device, layers: int = 1) -> Workload:
    aquifer, places, field = _aquifer(side, layers)
    model = geoinv.Heads(aquifer, ROCKS, places, backend="torch", device=device)
    return _running(model, field, device)


def flow_by_multigrid(side: int, device: torch.device) -> Workload:
    with mock.patch("geoinv.forward.groundwater.linear.solver._LARGEST_FACTOR", 0):
        return flow(side // 2, device, layers=side // 8)


def capture_zone(side: int, device: torch.device) -> Workload:
    aquifer, _, field = _aquifer(side)
    model = geoinv.CaptureZone(aquifer, ROCKS, 864_000, backend="torch", device=device)
    return _running(model, field, device)


def transport(side: int, device: torch.device) -> Workload:
    aquifer, places, field = _aquifer(side)
    days = 86_400.0 * np.arange(1, 31)
    curve = geoinv.Observations(
        0 * days, 1, x=places.x[0], y=places.y[0], time=days, quantity="concentration"
    )
    model = geoinv.Transport(aquifer, ROCKS, curve, backend="torch", device=device)
    return _running(model, field, device)


def natural_state(side: int, device: torch.device) -> Workload:
    grid = geoinv.Grid(side // 8, side // 8, side // 8, dx=200, dy=200, dz=100)
    reservoir = geoinv.Reservoir(grid, background_flux=0.1)
    model = geoinv.NaturalState(reservoir, {0: geoinv.ReservoirRock(1e-15)}, device=device)
    return _running(model, np.zeros(grid.shape), device)


def ensemble_update(side: int, device: torch.device) -> Workload:
    errors = geoinv.Observations(np.zeros(720), 1).error_model(device)

    def prepared(members: int) -> Callable[[], Any]:
        keys = geoinv.member_keys(0, members, device)
        latent, noise = (geoinv.normal(keys, count) for count in (side**2, 720))
        return lambda: update(latent, noise, noise, 4, errors, rank=2, adaptive=True)

    return prepared


WORKLOADS = (
    direct_sampling,
    gan,
    gaussian,
    filtersim,
    flow,
    flow_by_multigrid,
    capture_zone,
    transport,
    natural_state,
    ensemble_update,
)
