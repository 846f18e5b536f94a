"""Simple, ordinary, universal and indicator kriging, and co-kriging.

"Points" are where the data are, and "targets" are where estimates are wanted. Both are
`(point, axis)`, with the axes in the order x, y, z. The "drift" is the set of functions whose
unknown coefficients make up the trend; in ordinary kriging it is just a constant.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, number, whole_number
from geoinv.geostatistics.covariance import Covariance, check_covariance
from geoinv.geostatistics.samples import as_points, as_values, finite, merge_duplicates
from geoinv.geostatistics.system import KrigingSystem, warn_if_singular
from geoinv.runtime.batches import batch_size
from geoinv.runtime.devices import resolve_device

_MAX_POINTS = 20_000  # In one system, whose matrix is dense.


class Kriged(NamedTuple):
    """The kriged `mean`, `(..., target)`, and the kriging `variance`, `(target,)`."""

    mean: Tensor
    variance: Tensor


def _target_blocks(count: int, elements_per_target: int, device: torch.device) -> Iterator[slice]:
    """Return slices of the targets that are small enough to krige at once."""
    size = max(64, batch_size(device, 64 * elements_per_target, on_cpu=2**25))
    return (slice(start, start + size) for start in range(0, count, size))


def _check_size(count: int, cure: str) -> None:
    if count > _MAX_POINTS:
        raise InputError(f"{count:,} points are too many for one system. {cure}")


def _krige_from_all_points(
    system: KrigingSystem,
    cross_covariance: Callable[[slice], Tensor],
    target_drift: Tensor,
    variance: float,
) -> Kriged:
    """Krige every target with one system, and return means `(set, target)` and variances.

    `cross_covariance` gives the covariance `(target, point)` for a slice of the targets.
    """
    warn_if_singular(system.jitter)
    point_count, set_count = system.residuals.shape
    target_count = len(target_drift)
    means = target_drift.new_empty(set_count, target_count)
    variances = target_drift.new_empty(target_count)
    for block in _target_blocks(target_count, point_count, target_drift.device):
        cross = cross_covariance(block)
        mean, variances[block] = system.predict(cross, target_drift[block], variance)
        means[:, block] = mean.T
    return Kriged(means, variances)


def _krige_from_neighbours(
    points: Tensor,
    targets: Tensor,
    covariance: Covariance,
    *,
    values: Tensor,
    noise: Tensor,
    point_drift: Tensor,
    target_drift: Tensor,
    neighbours: int,
) -> Kriged:
    """Krige each target from its nearest points, and return means `(set, target)` and variances.

    `values` are `(set, point)`, and `noise` is the variance of their errors. Nearness is measured
    in the correlation lengths of the structure with the largest sill.
    """
    from scipy.spatial import KDTree

    dominant = max(covariance.structures, key=lambda structure: structure.sill)
    tree = KDTree(dominant.stretched(points).cpu().numpy())
    means = values.new_empty(len(values), len(targets))
    variances = values.new_empty(len(targets))
    jitter = 0.0
    for block in _target_blocks(len(targets), neighbours**2, points.device):
        nearest = tree.query(dominant.stretched(targets[block]).cpu().numpy(), neighbours)[1]
        rows = torch.as_tensor(nearest, device=points.device).view(-1, neighbours)
        matrix = covariance.between(points[rows], points[rows]) + noise[rows].diag_embed()
        system = KrigingSystem(matrix, point_drift[rows], values.T[rows])
        cross = covariance.between(targets[block, None], points[rows])
        mean, variance = system.predict(cross, target_drift[block, None], covariance.variance)
        means[:, block] = mean[:, 0].T
        variances[block] = variance[:, 0]
        jitter = max(jitter, system.jitter)
    warn_if_singular(jitter)
    return Kriged(means, variances)


def _drift_terms(points: Tensor, targets: Tensor, degree: int, external: Any) -> tuple[Tensor, ...]:
    """Return the drift functions at the points, `(point, term)`, and at the targets.

    They are the terms of a polynomial in the coordinates, and then any `external` variables.
    """
    # Centred and scaled coordinates keep the powers well conditioned.
    extent = (points.amax(0) - points.amin(0)).max().clamp_min(1e-300)
    coordinates = (torch.cat([points, targets]) - points.mean(0)) / extent
    varies = (coordinates != coordinates[0]).any(0)
    coordinates = coordinates[:, varies]
    terms = [
        coordinates[:, list(axes)].prod(1)
        for power in range(degree + 1)
        for axes in combinations_with_replacement(range(coordinates.shape[1]), power)
    ]
    if external is not None:
        if not isinstance(external, list | tuple) or len(external) != 2:
            raise InputError("drift must be a pair: its values at the points and at the targets.")
        at_points = as_values("drift", external[0], points).reshape(-1, len(points))
        at_targets = as_values("drift", external[1], targets).reshape(-1, len(targets))
        if len(at_points) != len(at_targets):
            raise InputError("drift needs as many variables at the targets as at the points.")
        terms += torch.cat([at_points, at_targets], dim=1)
    return torch.stack(terms, dim=1).split([len(points), len(targets)])


def krige(
    points: Any,
    values: Any,
    targets: Any,
    covariance: Covariance,
    *,
    mean: float | None = None,
    degree: int = 0,
    drift: Sequence[Any] | None = None,
    std: Any = 0.0,
    neighbours: int | None = None,
    device: torch.device | str = "auto",
) -> Kriged:
    """Return the kriged mean and variance at the targets.

    Kriging is ordinary by default, simple with a `mean`, and universal with a `degree` or `drift`.

    Args:
        points, targets: `(point, axis)`.
        values: `(..., point)`; every leading index is kriged with the same weights.
        degree: of a polynomial trend in the coordinates.
        drift: external variables `(..., point)` and `(..., target)`, as a pair.
        std: of the measurement errors; one number, or one for each point.
        neighbours: use only so many points, the nearest in correlation lengths, for each target.
    """
    points = as_points("points", points, resolve_device(device))
    covariance = check_covariance(covariance)
    targets = as_points("targets", targets, points.device, points.shape[1])
    values = as_values("values", values, points)
    noise = as_values("std", std, points).square()
    if noise.ndim > 1:
        raise InputError("std must be one number, or one for each point.")
    point_drift, target_drift = _drift_terms(
        points, targets, whole_number("degree", degree, 0), drift
    )
    known_mean = 0.0 if mean is None else number("mean", mean)
    if mean is not None:
        if degree or drift is not None:
            raise InputError("A known mean leaves no trend. Give mean, or degree and drift.")
        point_drift, target_drift = point_drift[:, :0], target_drift[:, :0]

    rows, value_sets, noise = merge_duplicates(points, values.reshape(-1, len(points)), noise)
    points = points[rows]
    point_drift = point_drift[rows]
    value_sets = value_sets - known_mean
    if neighbours is not None and whole_number("neighbours", neighbours) < len(points):
        result = _krige_from_neighbours(
            points,
            targets,
            covariance,
            values=value_sets,
            noise=noise,
            point_drift=point_drift,
            target_drift=target_drift,
            neighbours=neighbours,
        )
    else:
        _check_size(len(points), "Set neighbours.")
        system = KrigingSystem(
            covariance.between(points, points) + noise.diag(), point_drift, value_sets.T
        )
        result = _krige_from_all_points(
            system,
            cross_covariance=lambda block: covariance.between(targets[block], points),
            target_drift=target_drift,
            variance=covariance.variance,
        )
    return Kriged(result.mean.view(*values.shape[:-1], -1) + known_mean, result.variance)


def krige_indicators(
    points: Any,
    values: Any,
    targets: Any,
    covariance: Covariance | Sequence[Covariance],
    *,
    thresholds: Any = None,
    neighbours: int | None = None,
    device: torch.device | str = "auto",
) -> Tensor:
    """Return probabilities `(class, target)` by ordinary kriging of indicators.

    The classes are the distinct `values` in ascending order, and their probabilities sum to one.
    With ascending `thresholds`, they are the chances of a value up to each, and never fall.
    Give one covariance for all classes, or one for each.
    """
    points = as_points("points", points, resolve_device(device))
    values = as_values("values", values, points).flatten()
    if thresholds is None:
        indicators = values == values.unique()[:, None]
    else:
        limits = finite("thresholds", thresholds, points.device).flatten()
        if (limits.diff() <= 0).any():
            raise InputError("thresholds must ascend.")
        indicators = values <= limits[:, None]
    if not isinstance(covariance, Sequence):
        pairs = [(indicators, covariance)]
    elif len(covariance) == len(indicators):
        pairs = list(zip(indicators[:, None], covariance, strict=True))
    else:
        raise InputError(f"Give one covariance, or one for each of the {len(indicators)} classes.")
    options: dict[str, Any] = {"neighbours": neighbours, "device": points.device}
    estimates = [
        krige(points, indicator, targets, model, **options).mean for indicator, model in pairs
    ]
    raw = torch.cat(estimates).clamp(0, 1)
    if thresholds is None:
        return (raw + 1e-300) / (raw + 1e-300).sum(0)
    # Correct the order relations by the mean of an upward and a downward pass.
    upward = raw.cummax(0).values
    downward = raw.flip(0).cummin(0).values.flip(0)
    return (upward + downward) / 2


def _check_coregionalisation(model: Any, count: int, device: torch.device) -> list[Any]:
    """Return the pairs of a covariance and its matrix of sills, checked for `count` variables."""
    checked = []
    for covariance, sills in model:
        sills = finite("sills", sills, device)
        if sills.shape != (count, count) or not torch.allclose(sills, sills.T):
            raise InputError(f"Each matrix of sills must be symmetric, {count} × {count}.")
        if torch.linalg.eigvalsh(sills)[0] < -1e-12 * sills.abs().max():
            raise InputError(
                "A matrix of sills is not positive semi-definite. Lower its cross-sills."
            )
        checked.append((check_covariance(covariance), sills))
    if not checked:
        raise InputError("The model needs at least one pair of a covariance and its sills.")
    return checked


def cokrige(
    points: Sequence[Any],
    values: Sequence[Any],
    targets: Any,
    model: Sequence[tuple[Covariance, Any]],
    *,
    means: Sequence[float] | None = None,
    device: torch.device | str = "auto",
) -> Kriged:
    """Return the co-kriged mean and variance of the first of several variables.

    `points` and `values` have an entry for each variable, as each may be measured at other places.
    Co-kriging is ordinary by default, and simple with `means`.

    `model` is a linear coregionalisation: pairs of a covariance and the `(variable, variable)`
    matrix that multiplies it.
    """
    targets = as_points("targets", targets, resolve_device(device))
    count = len(points)
    device = targets.device
    if len(values) != count or (means is not None and len(means) != count):
        raise InputError("points, values and means must each have one entry for each variable.")
    model = _check_coregionalisation(model, count, device)
    known_means = [0.0] * count if means is None else [number("means", mean) for mean in means]

    point_sets = []
    anomalies = []
    for places, readings, mean in zip(points, values, known_means, strict=True):
        places = as_points("points", places, device, targets.shape[1])
        readings = as_values("values", readings, places).reshape(1, -1)
        rows, readings, _ = merge_duplicates(places, readings, noise=0 * readings[0])
        point_sets.append(places[rows])
        anomalies.append(readings[0] - mean)
    all_points = torch.cat(point_sets)
    variable_of_point = torch.cat(
        [
            torch.full((len(places),), index, device=device)
            for index, places in enumerate(point_sets)
        ]
    )
    _check_size(len(all_points), "Thin the secondary variables.")

    def covariance_with_data(places: Tensor, variables: Any) -> Any:
        return sum(
            covariance.between(places, all_points) * sills[variables][:, variable_of_point]
            for covariance, sills in model
        )

    # Each unknown mean is a drift term that is 1 for its variable and 0 for the others.
    unknown_means = count if means is None else 0
    drift_of_variable = torch.eye(count, dtype=torch.float64, device=device)[:, :unknown_means]
    system = KrigingSystem(
        matrix=covariance_with_data(all_points, variable_of_point),
        drift=drift_of_variable[variable_of_point],
        values=torch.cat(anomalies)[:, None],
    )
    result = _krige_from_all_points(
        system,
        cross_covariance=lambda block: covariance_with_data(targets[block], [0]),
        target_drift=drift_of_variable[:1].expand(len(targets), -1),
        variance=sum(covariance.variance * float(sills[0, 0]) for covariance, sills in model),
    )
    return Kriged(result.mean[0] + known_means[0], result.variance)
