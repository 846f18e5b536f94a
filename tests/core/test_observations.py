import numpy as np
import pytest
import torch

from geoinv import Grid, InputError, Observations


def test_correlation_time_gives_the_exponential_covariance_within_each_series(device):
    time, names = np.array([5.0, 1, 2, 1, 4]), np.array(list("ababa"))
    time[3] = 3
    std = np.array([1, 2, 3, 4, 5.0])
    errors = Observations(time, std, name=names, time=time, correlation_time=2).error_model(device)
    expected = np.exp(-np.abs(time[:, None] - time) / 2) * (names[:, None] == names)
    identity = torch.eye(5, dtype=torch.float64, device=device)
    root = errors.colour(identity)
    np.testing.assert_allclose((root.T @ root).cpu(), expected * np.outer(std, std))
    torch.testing.assert_close(errors.whiten(root), identity)
    torch.testing.assert_close(errors.whiten_transposed(identity), errors.whiten(identity).T)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"value": [1, 2], "std": [1, 0]}, "Observation 2 needs a positive std"),
        ({"value": [1, np.nan], "std": 1}, "no finite value"),
        ({"value": [1, 2]}, "either std or covariance"),
        ({"value": [1, 2], "covariance": [[1, 2], [2, 1]]}, "positive definite"),
    ],
)
def test_bad_errors_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Observations(**arguments).error_model(torch.device("cpu"))


def test_points_find_their_cells_or_are_named():
    grid = Grid(4, 3, 2, dx=10, dy=5, dz=2, x0=100, z0=-4)
    assert grid.cells([100, 140, 115], [0, 15, 6], [-4, 0, -1], "abc").tolist() == [0, 23, 17]
    with pytest.raises(InputError, match="b is off the grid: x = 141"):
        grid.cells([100, 141], 1, -1, "ab")
    with pytest.raises(InputError, match="no z"):
        grid.cells([100], [1], None, "a")
