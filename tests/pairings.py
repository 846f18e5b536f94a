"""Every kind of prior, and every method at its smallest, on one small aquifer."""

from functools import cache

import numpy as np
from support import ROCKS, ring, smooth

import geoinv

GRID = geoinv.Grid(16, 12, dx=10, dy=10, dz=10)
COVARIANCE = geoinv.Covariance("exponential", 0.5, 30)


def _channels():
    return geoinv.training_image(shape=(1, 96, 96), width=4)


def _direct_sampling(image):
    return geoinv.DirectSampling(image, GRID, pyramid_levels=1, proportions="free", device="cpu")


def _gaussian(mean=-3.0):
    return geoinv.Gaussian(GRID, COVARIANCE, mean=mean, device="cpu")


# By their rows in the manual's table.
PRIORS = {
    "`ds`": lambda: _direct_sampling(_channels()),
    "`ds`, continuous": lambda: _direct_sampling(5 * smooth((1, 64, 64)) - 3),
    "`gan`": lambda: geoinv.GAN(geoinv.read_generator(), GRID, device="cpu"),
    "`filtersim`": lambda: geoinv.Filtersim(_channels(), GRID, classes=8, grids=1, device="cpu"),
    "`gaussian`": _gaussian,
    "`gaussian`, sequential": lambda: geoinv.SequentialGaussian(
        GRID, COVARIANCE, mean=-3, neighbours=8, device="cpu"
    ),
    "`ds`, filled": lambda: geoinv.FilledFacies(
        _direct_sampling(_channels()), {0: _gaussian(-4), 1: _gaussian(-2)}
    ),
}
METHODS = {
    "esmda": geoinv.ESMDA(members=8, assimilations=2),
    "smc": geoinv.SMC(runs=48, particles=8, repeats=2, moves=1, conditional_ess=0.99),
    "popex": geoinv.PoPEx(runs=24, prior_runs=8, batch=8, effective_members=4, members=8),
    "dream": geoinv.DREAM(chains=4, iterations=4, archive=8, archive_every=2, draws=1),
    "hmc": geoinv.HMC(runs=80, chains=2, warm_up=0.6, max_steps=2, draws=4),
    "rml": geoinv.RML(members=4, steps=2, stages=2, moves=1),
    "iss": geoinv.ISS(members=10, neighbours=4),
    "enkf": geoinv.EnKF(members=10),
    "cmm": geoinv.CMM(members=8),
    "cmm_ds": geoinv.CMMDS(members=8, images=4),
    "proksi": geoinv.ProKSI(candidates=12, initial=4, runs=3, keep=4),
}


@cache
def problem(prior_name):
    """Steady heads at 20 places, which every method can take."""
    prior = PRIORS[prior_name]()
    aquifer = geoinv.Aquifer(GRID, fixed_head=ring((12, 16), np.linspace(1, 0, 16)))
    x, y = np.meshgrid(np.linspace(25, 135, 5), np.linspace(25, 95, 4))
    heads = (1 - (x - 5) / 150 + 0.05 * np.sin(x / 20 + y / 30)).ravel().round(3)
    data = geoinv.Observations(heads, 0.05, x=x.ravel(), y=y.ravel())
    rocks = ROCKS if prior.facies else geoinv.ContinuousProperties()
    return geoinv.Problem(prior, geoinv.Heads(aquifer, rocks, data, device="cpu"), data)
