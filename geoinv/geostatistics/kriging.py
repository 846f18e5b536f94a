"""Simple, ordinary, universal and indicator kriging, and co-kriging."""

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

_MOST_POINTS = 20_000


class Kriged(NamedTuple):
    """`mean` is `(..., target)`, and `variance` `(target,)`."""

    mean: Tensor
    variance: Tensor


def _blocks(count: int, elements_each: int, device: torch.device) -> Iterator[slice]:
    size = max(64, batch_size(device, 64 * elements_each, on_cpu=2**25))
    return (slice(start, start + size) for start in range(0, count, size))


def _check_size(count: int, cure: str) -> None:
    if count > _MOST_POINTS:
        raise InputError(f"{count:,} points are too many for one system. {cure}")


def _in_one_system(
    system: KrigingSystem, cross: Callable[[slice], Tensor], drift: Tensor, variance: float
) -> Kriged:
    warn_if_singular(system.jitter)
    points, sets = system.residuals.shape
    result = Kriged(drift.new_empty(sets, len(drift)), drift.new_empty(len(drift)))
    for part in _blocks(len(drift), points, drift.device):
        mean, result.variance[part] = system.predict(cross(part), drift[part], variance)
        result.mean[:, part] = mean.T
    return result


def _in_neighbourhoods(
    places: tuple[Tensor, Tensor],
    drifts: tuple[Tensor, Tensor],
    values: Tensor,
    noise: Tensor,
    covariance: Covariance,
    neighbours: int,
) -> Kriged:
    from scipy.spatial import KDTree

    points, targets = places
    widest = max(covariance.structures, key=lambda structure: structure.sill)
    tree = KDTree(widest.stretched(points).cpu().numpy())
    result = Kriged(values.new_empty(len(values), len(targets)), values.new_empty(len(targets)))
    jitter = 0.0
    for part in _blocks(len(targets), neighbours**2, points.device):
        found = tree.query(widest.stretched(targets[part]).cpu().numpy(), neighbours)[1]
        rows = torch.as_tensor(found, device=points.device).view(-1, neighbours)
        matrix = covariance.between(points[rows], points[rows]) + noise[rows].diag_embed()
        system = KrigingSystem(matrix, drifts[0][rows], values.T[rows])
        cross = covariance.between(targets[part, None], points[rows])
        mean, variance = system.predict(cross, drifts[1][part, None], covariance.variance)
        result.mean[:, part], result.variance[part] = mean[:, 0].T, variance[:, 0]
        jitter = max(jitter, system.jitter)
    warn_if_singular(jitter)
    return result


def _drifts(points: Tensor, targets: Tensor, degree: int, given: Any) -> tuple[Tensor, ...]:
    """The polynomial's terms and any external ones, at the points and at the targets."""
    extent = (points.amax(0) - points.amin(0)).max().clamp_min(1e-300)
    both = (torch.cat([points, targets]) - points.mean(0)) / extent
    both = both[:, (both != both[0]).any(0)]
    terms = [
        both[:, list(axes)].prod(1)
        for power in range(degree + 1)
        for axes in combinations_with_replacement(range(both.shape[1]), power)
    ]
    if given is not None:
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise InputError("drift must be a pair: its values at the points and at the targets.")
        own, other = (
            as_values("drift", values, places).reshape(-1, len(places))
            for values, places in zip(given, (points, targets), strict=True)
        )
        if len(own) != len(other):
            raise InputError("drift needs as many variables at the targets as at the points.")
        terms += torch.cat([own, other], dim=1)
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
    """Ordinary kriging; simple with a `mean`; universal with a `degree` or a `drift`.

    Args:
        points, targets: `(point, axis)`.
        values: `(..., point)`; every leading index is kriged with the same weights.
        degree: of a polynomial trend in the coordinates.
        drift: external variables `(..., point)` and `(..., target)`, as a pair.
        std: of the measurement errors; one number, or one for each point.
        neighbours: use only so many points, the nearest in correlation lengths, for each target.
    """
    points, covariance = (
        as_points("points", points, resolve_device(device)),
        check_covariance(covariance),
    )
    targets = as_points("targets", targets, points.device, points.shape[1])
    values, noise = as_values("values", values, points), as_values("std", std, points).square()
    if noise.ndim > 1:
        raise InputError("std must be one number, or one for each point.")
    own, other = _drifts(points, targets, whole_number("degree", degree, 0), drift)
    known = 0.0 if mean is None else number("mean", mean)
    if mean is not None:
        if degree or drift is not None:
            raise InputError("A known mean leaves no trend. Give mean, or degree and drift.")
        own, other = own[:, :0], other[:, :0]
    rows, sets, noise = merge_duplicates(points, values.reshape(-1, len(points)), noise)
    points, own, sets = points[rows], own[rows], sets - known
    if neighbours is not None and whole_number("neighbours", neighbours) < len(points):
        parts = (points, targets), (own, other), sets, noise, covariance, neighbours
        result = _in_neighbourhoods(*parts)
    else:
        _check_size(len(points), "Set neighbours.")
        system = KrigingSystem(covariance.between(points, points) + noise.diag(), own, sets.T)
        result = _in_one_system(
            system,
            lambda part: covariance.between(targets[part], points),
            other,
            covariance.variance,
        )
    return Kriged(result.mean.view(*values.shape[:-1], -1) + known, result.variance)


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
    """Probabilities `(class, target)` by ordinary kriging, with one covariance or one a class.

    The classes are the distinct `values` in ascending order, and their probabilities sum to one.
    With ascending `thresholds`, they are the chances of a value up to each, and never fall.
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
    raw = torch.cat([krige(points, own, targets, model, **options).mean for own, model in pairs])
    raw = raw.clamp(0, 1)
    if thresholds is None:
        return (raw + 1e-300) / (raw + 1e-300).sum(0)
    return (raw.cummax(0).values + raw.flip(0).cummin(0).values.flip(0)) / 2


def _coregionalisation(model: Any, count: int, device: torch.device) -> list[Any]:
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
    """Co-kriging: the mean and variance of one variable, with the help of others.

    The first of several variables, each measured at its own points; simple with `means`.

    `model` is a linear coregionalisation: pairs of a covariance and the `(variable, variable)`
    matrix that multiplies it.
    """
    targets = as_points("targets", targets, resolve_device(device))
    count, device = len(points), targets.device
    if len(values) != count or (means is not None and len(means) != count):
        raise InputError("points, values and means must each have one entry for each variable.")
    model, places, data = _coregionalisation(model, count, device), [], []
    known = [0.0] * count if means is None else [number("means", each) for each in means]
    for own, readings, mean in zip(points, values, known, strict=True):
        own = as_points("points", own, device, targets.shape[1])
        readings = as_values("values", readings, own).reshape(1, -1)
        rows, readings, _ = merge_duplicates(own, readings, 0 * readings[0])
        places.append(own[rows])
        data.append(readings[0] - mean)
    variable = torch.cat(
        [torch.full((len(own),), k, device=device) for k, own in enumerate(places)]
    )
    every = torch.cat(places)
    _check_size(len(every), "Thin the secondary variables.")

    def with_data(others: Tensor, theirs: Any) -> Any:
        return sum(
            each.between(others, every) * sills[theirs][:, variable] for each, sills in model
        )

    constants = torch.eye(count, dtype=torch.float64, device=device)[:, : count * (means is None)]
    system = KrigingSystem(
        with_data(every, variable), constants[variable], torch.cat(data)[:, None]
    )
    result = _in_one_system(
        system,
        lambda part: with_data(targets[part], [0]),
        constants[:1].expand(len(targets), -1),
        sum(each.variance * float(sills[0, 0]) for each, sills in model),
    )
    return Kriged(result.mean[0] + known[0], result.variance)
