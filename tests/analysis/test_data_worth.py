"""Where to measure next, against the exact answer of a linear-Gaussian problem."""

import numpy as np
import pytest
import torch
from support import WhiteNoise

import geoinv
from geoinv.analysis.data_worth import narrowing
from geoinv.analysis.stored import distinct_members
from geoinv.roles.forecasts import RowForecast

SIZE, MEMBERS, STD = 6, 4000, 0.5
RNG = np.random.default_rng(0)
FITTED, WANTED, OFFERED = (RNG.normal(size=(count, SIZE)) for count in (2, 1, 5))


def posterior_covariance(rows):
    return np.linalg.inv(np.eye(SIZE) + rows.T @ rows / STD**2)


def exact_narrowing():
    """By solving the problem again with each reading among the data."""
    before, *after = (
        np.sqrt(WANTED @ posterior_covariance(np.vstack([FITTED, *own])) @ WANTED.T).item()
        for own in ([], *OFFERED[:, None])
    )
    return 1 - np.array(after) / before


def test_candidates_are_ranked_as_solving_again_would_rank_them():
    def rows(matrix):
        return lambda fields: fields.flatten(1) @ torch.tensor(matrix.T)

    def places(names):
        return geoinv.Observations(
            np.zeros(len(names)), STD, name=[*names], x=range(len(names)), y=0
        )

    forecasts = {
        "later": RowForecast(rows(WANTED), places("F")),
        "candidates": RowForecast(rows(OFFERED), places("ABCDE")),
    }
    problem = geoinv.Problem(WhiteNoise(SIZE), rows(FITTED), places("PQ"), forecasts)
    table = geoinv.invert(problem, geoinv.ESMDA(MEMBERS, 1)).data_worth()
    exact = dict(zip("ABCDE", exact_narrowing(), strict=True))
    # A correlation r has an error of (1 - r²) / √n, and so the narrowing has at most 0.5 / √n.
    np.testing.assert_allclose(table["narrowing"], table["name"].map(exact), atol=2 / MEMBERS**0.5)
    assert table["name"][0] == max(exact, key=exact.get)
    assert table["beyond_chance"][0]


def test_weights_count_as_they_do_in_importance_sampling():
    fields = np.random.default_rng(1).normal(size=(200_000, SIZE))
    weights = np.exp(-np.square(fields @ FITTED.T / STD).sum(1) / 2)
    weights /= weights.sum()
    found = narrowing(fields @ WANTED.T, fields @ OFFERED.T, STD, weights)[0]
    np.testing.assert_allclose(found, exact_narrowing(), atol=2 * np.linalg.norm(weights))


@pytest.fixture(scope="module")
def small():
    prior = geoinv.Gaussian(geoinv.Grid(24, 24), geoinv.Covariance("exponential", 1, 4))
    data, later = (geoinv.Observations([0.0], 0.3, x=x, y=4.5) for x in (2.5, 18.5))
    forecasts = {"later": RowForecast(lambda fields: fields[:, 0, 4, 18:19], later)}
    problem = geoinv.Problem(prior, lambda fields: fields[:, 0, 4, 2:3], data, forecasts)
    return geoinv.invert(problem, geoinv.ESMDA(40, 1))


def test_the_map_points_to_the_forecasts_own_cell_and_chance_is_not_believed(small):
    table = small.data_worth()
    assert table.loc[0, ["x", "y", "narrowing"]].tolist() == pytest.approx([18.5, 4.5, 1], abs=1e-3)
    far = np.hypot(table["x"] - 18.5, table["y"] - 4.5) > 12
    assert table["beyond_chance"][far].mean() < 0.01
    with pytest.raises(geoinv.InputError, match="forecast"):
        small.data_worth("earlier")


def test_near_copies_count_as_one_member(small):
    copies = small.dataset.isel(member=np.arange(40) % 5)
    copies["field"] = copies["field"] + 0.02 * small.dataset["field"].to_numpy()
    assert (distinct_members(small.dataset), distinct_members(copies)) == (40, 5)
