"""Small problems whose answers are known."""

import numpy as np
import torch

import geoinv

ROCKS = geoinv.FaciesProperties({0: geoinv.Rock(1e-4, 5e-4, 0.4), 1: geoinv.Rock(1e-2, 5e-5, 0.3)})


class WhiteNoise:
    """A standard normal prior whose field is its latent, laid out along x."""

    independent_latent = True

    def __init__(self, size, device="cpu"):
        self.size, self.device = size, torch.device(device)
        x = torch.arange(size, dtype=torch.float64, device=device)
        self.latent_positions = torch.stack([0 * x, 0 * x, x], dim=1)

    def sample_latent(self, keys):
        return geoinv.normal(keys, self.size)

    def decode(self, latent, keys):
        return latent[:, None, None]

    def sample(self, keys):
        return self.decode(self.sample_latent(keys), keys)


def linear_problem(size, count, *, correlated=False, noise=0.7, device="cpu"):
    """The problem, and its exact posterior mean and covariance."""
    rng = np.random.default_rng(size + count)
    matrix = rng.normal(size=(count, size)) / np.sqrt(size) * 2
    lags = np.abs(np.subtract.outer(range(count), range(count)))
    errors = noise**2 * (0.7**lags if correlated else np.eye(count))
    data = matrix @ rng.normal(size=size) + np.linalg.cholesky(errors) @ rng.normal(size=count)
    covariance = np.linalg.inv(np.eye(size) + matrix.T @ np.linalg.solve(errors, matrix))
    operator = torch.tensor(matrix.T, device=device)
    problem = geoinv.Problem(
        WhiteNoise(size, device),
        lambda fields: fields.flatten(1) @ operator,
        geoinv.Observations(data, covariance=errors),
    )
    return problem, covariance @ matrix.T @ np.linalg.solve(errors, data), covariance


def members(posterior):
    return posterior.dataset["field"].to_numpy().reshape(posterior.dataset.sizes["member"], -1)


def ring(shape, heads=0.0):
    """Fixed heads on the outermost cells of a `(y, x)` map."""
    fixed = np.broadcast_to(heads, shape).astype(float)
    fixed[1:-1, 1:-1] = np.nan
    return fixed
