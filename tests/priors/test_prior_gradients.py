import numpy as np
import pytest
import torch

import geoinv
from geoinv.inversion.gradients import smooth_decode
from geoinv.roles.parameters import WithParameters

GRID = geoinv.Grid(20, 16)
COVARIANCE = geoinv.Covariance("exponential", 0.5, 4)
MASK = np.tri(16, 20, 15)
LOGS = {"x": [2.5, 9.5], "y": [3.5, 8.5], "value": [1, 0]}
OPTIONS = {"mask": MASK, "hard_data": LOGS, "device": "cpu"}
KEYS = geoinv.member_keys(0, 3)


def gan(continuous=False, **options):
    generator = geoinv.read_generator()
    if continuous:
        generator["codec"] |= {"facies": None, "low": -4.0, "high": -2.0}
    return geoinv.GAN(generator, GRID, mask=MASK, device="cpu", **options)


def filled(prior):
    fills = {c: geoinv.Gaussian(GRID, COVARIANCE, mean=3 * c, **OPTIONS) for c in (0, 1)}
    return geoinv.FilledFacies(prior, fills)


PRIORS = {
    "gaussian": lambda: geoinv.Gaussian(GRID, COVARIANCE, **OPTIONS),
    "modes": lambda: geoinv.Gaussian(GRID, COVARIANCE, modes=30, **OPTIONS),
    "sequential": lambda: geoinv.SequentialGaussian(GRID, COVARIANCE, neighbours=8, **OPTIONS),
    "no data": lambda: geoinv.SequentialGaussian(GRID, COVARIANCE, neighbours=8, device="cpu"),
    "gan": gan,
    "continuous gan": lambda: gan(continuous=True),
    "filled": lambda: filled(gan()),
    "parameters": lambda: WithParameters(PRIORS["modes"](), {"a": (1.0, 3.0)}),
}


def weighted(fields):
    """A model whose gradient is NaN in masked cells."""
    values = fields.flatten(1).double()
    return (values.sin() * geoinv.normal(KEYS, values.shape[1])).nansum(1)


@pytest.mark.parametrize("name", PRIORS)
def test_gradients_match_finite_differences(name):
    prior = PRIORS[name]()
    latent = prior.sample_latent(KEYS).requires_grad_()
    fields = smooth_decode(prior, latent, KEYS)[0]
    values, basis = weighted(fields), torch.eye(3, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(values.sum(), latent, retain_graph=True)
    (rows,) = torch.autograd.grad(values, latent, basis, is_grads_batched=True)
    torch.testing.assert_close(rows.sum(0), gradient, atol=1e-4, rtol=1e-4)
    # A generator works in float32 and has kinks.
    step, tolerance = (1e-6, 1e-6) if fields.dtype == torch.float64 else (3e-4, 0.02)
    direction = torch.nn.functional.normalize(gradient)
    with torch.no_grad():
        ahead, back = (
            weighted(smooth_decode(prior, latent + s * direction, KEYS)[0]) for s in (step, -step)
        )
    assert gradient.norm() > 1
    np.testing.assert_allclose((ahead - back) / (2 * step), gradient.norm(dim=1), tolerance, 1e-3)


@pytest.mark.parametrize(
    "build",
    [lambda: gan(hard_data=LOGS), lambda: filled(gan(hard_data=LOGS)), PRIORS["continuous gan"]],
)
def test_decode_keeps_its_values_and_carries_the_gradient_of_the_soft_edges(build):
    prior = build()
    latent = prior.sample_latent(KEYS).requires_grad_()
    fields = prior.decode(latent, KEYS)
    np.testing.assert_array_equal(fields.detach(), prior.decode(latent.detach(), KEYS))
    own, soft = (
        torch.autograd.grad(each.nansum(), latent)[0][:, : gan().latent_size]
        for each in (fields, prior.decode_relaxed(latent)[0])
    )
    assert own.norm() > 1
    torch.testing.assert_close(own, soft, atol=1e-4, rtol=1e-4)


def test_fills_have_gradients_whatever_the_facies(channels):
    options = {"pyramid_levels": 1, "proportions": "free", "hard_data": LOGS, "device": "cpu"}
    prior = filled(geoinv.DirectSampling(channels[:, :96, :96], GRID, **options))
    assert prior.hard_data is LOGS and not hasattr(prior, "decode_relaxed")
    latent = prior.sample_latent(KEYS).requires_grad_()
    (gradient,) = torch.autograd.grad(prior.decode(latent, KEYS).nansum(), latent)
    moved = prior.decode(latent.detach() + 1e-2 * gradient, KEYS) - prior.decode(latent, KEYS)
    assert moved.nansum().item() == pytest.approx(1e-2 * float(gradient.square().sum()), rel=1e-4)
