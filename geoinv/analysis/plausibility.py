"""Name the fitted unknowns that lie far outside their prior, or outside what is possible.

A model can fit wrong data, such as a rate in the wrong unit, by taking values that nobody believes.
The fit then looks good, so these checks look at the values. They need only the result, and so hold
for every method.

A *deviation* is the distance of a fitted value from the prior's centre, in the prior's standard
deviations. If the prior is right, that of a posterior mean is no wider than a standard normal.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch
import xarray as xr
from scipy import special
from torch import Tensor

from geoinv.roles.model import DeclaredModel
from geoinv.roles.parameters import Parameters, Uncertain, number_blocks, parameter_fields

_FALSE_ALARM = 0.0027  # The chance that a check fails a sound case: that of 3 standard deviations.
_MOST_NAMED = 8
_MOST_VALUES = 2**22  # Of a field's ensemble. Of a larger one, every so many cells are compared.
_SAMPLED_MEMBERS = 15  # Those whose hydraulic properties are worked out.
_LEAST_CELL_SHARE = 0.01  # Fewer cells may stand for a lake, a shaft or a conduit.
# The largest possible value of each property, and its unit. Clean gravel ends at about 1 m/s, and
# no ground holds or releases more water than its own volume.
_PHYSICAL_LIMITS = {
    "conductivity": (1.0, " m/s"),
    "vertical_conductivity": (1.0, " m/s"),
    "storativity": (1.0, ""),
    "specific_yield": (1.0, ""),
    "porosity": (1.0, ""),
}
_ROUNDING = 1e-6  # A value that is stated at its limit may pass it by this fraction.


@dataclass(frozen=True)
class Implausible:
    """The unknowns that are `far` outside their prior, and those that are `impossible`.

    Each entry is a phrase that names one unknown and gives its value.
    """

    far: tuple[str, ...] = ()
    impossible: tuple[str, ...] = ()

    def warnings(self) -> list[str]:
        """Return a warning for each of the two kinds that has any entries."""
        messages = []
        if self.impossible:
            messages.append(
                f"No aquifer has these properties: {_listed(self.impossible)}. Check the units "
                "of the rates, the times, the lengths and the properties."
            )
        if self.far:
            messages.append(
                f"The fit lies far outside the prior: {_listed(self.far)}. Other unknowns may be "
                "wrong to make up for that. Check the input and its units, or widen the prior."
            )
        return messages


def _listed(phrases: tuple[str, ...]) -> str:
    omitted = len(phrases) - _MOST_NAMED
    return "; ".join(phrases[:_MOST_NAMED]) + (f"; and {omitted} more" if omitted > 0 else "")


def _largest_deviation(count: int) -> float:
    """Return the size that the largest of `count` standard normal numbers rarely exceeds."""
    return -float(special.ndtri(_FALSE_ALARM / (2 * count)))


def _far_numbers(uncertain: Uncertain, fitted: Mapping[str, float]) -> list[str]:
    """Describe the `fitted` numbers that their stated priors rule out, the furthest first."""
    deviations = []
    for block in number_blocks(uncertain):
        priors = zip(block.names, block.centre, block.spread, block.log, strict=True)
        for name, centre, spread, is_log in priors:
            if name in fitted and spread > 0:
                value = fitted[name]
                shift = np.log10(max(value, 1e-300) / centre) if is_log else value - centre
                deviations.append((abs(shift) / spread, name, centre))
    limit = _largest_deviation(max(1, len(deviations)))
    return [
        f"{name} is {fitted[name]:.3g}, which is {deviation:.1f} standard deviations from the "
        f"prior's {centre:.3g}"
        for deviation, name, centre in sorted(deviations, reverse=True)
        if deviation > limit
    ]


def _comparable_cells(posterior: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a field's prior and posterior members, `(member, cell)`, in cells that have values.

    Further fields, and a main field that spans orders of magnitude, are returned as logarithms.
    """
    ensembles = [posterior[prefix + name].to_numpy() for prefix in ("prior_", "")]
    stride = 1 + max(ensemble.size for ensemble in ensembles) // _MOST_VALUES
    before, after = (
        ensemble.reshape(len(ensemble), -1)[:, ::stride].astype(float) for ensemble in ensembles
    )
    has_values = np.isfinite(before).all(0) & np.isfinite(after).all(0)
    before, after = before[:, has_values], after[:, has_values]
    is_positive = before.size and before.min() > 0 and after.min() > 0
    if is_positive and (name != "field" or before.max() > 10 * before.min()):
        return np.log(before), np.log(after)
    return before, after


def _far_field(posterior: xr.Dataset, name: str) -> str | None:
    """Describe a continuous field whose mean, over all cells or in some, its prior rules out.

    The prior is known only by its members, so the limits allow for their Monte Carlo error.
    """
    before, after = _comparable_cells(posterior, name)
    members, cells = before.shape
    if members < 2 or not np.ptp(before, axis=0).any():
        return None
    anomalies = before - before.mean(0)
    shifts = posterior["weight"].to_numpy() @ after - before.mean(0)
    cell_stds = anomalies.std(0, ddof=1)
    usual_std = np.sqrt(np.mean(cell_stds**2))
    centre_error = np.sqrt(1 + 1 / members)
    student_limit = -float(special.stdtrit(members - 1, _FALSE_ALARM / 2))
    label = "the field" if name == "field" else f"the field {name}"

    # A prior may hold its mean all but fixed, and a shift within one cell's spread does no harm.
    mean_limit = max(student_limit * centre_error * anomalies.mean(1).std(ddof=1), usual_std)
    if abs(shifts.mean()) > mean_limit:
        side = "above" if shifts.mean() > 0 else "below"
        return (
            f"{label} lies {abs(shifts.mean()) / usual_std:.1f} standard deviations {side} the "
            "prior's on average"
        )

    # By chance, a few members agree closely in some cells, so none counts as surer than usual.
    deviations = abs(shifts) / np.maximum(cell_stds, usual_std)
    is_far = deviations > max(student_limit, _largest_deviation(cells)) * centre_error
    # A prior need not be Gaussian: a rare value that its members do take is no surprise.
    is_far &= (shifts < anomalies.min()) | (shifts > anomalies.max())
    if not is_far.any():
        return None
    return (
        f"{label} lies up to {deviations[is_far].max():.1f} standard deviations from the prior's, "
        f"in {100 * is_far.mean():.2g}% of its cells"
    )


def _cell_properties(
    model: DeclaredModel, fields: Tensor, parameters: Parameters
) -> dict[str, np.ndarray]:
    """Return by name the hydraulic properties that are typical of these members, for each cell.

    The storativity is that of a MODFLOW model's cell, or else of a whole column of the grid. A
    model that does not say what its fields mean has no properties.
    """
    if maps := model.cell_maps:
        log_means, _ = maps.moments(fields, parameters, fields.new_ones(len(fields)))
        properties = dict(zip(maps.names, 10 ** log_means.numpy(), strict=True))
        if "specific_storage" in properties:
            properties["storativity"] = properties["specific_storage"] * maps.thickness
        return properties
    if model.properties is None or model.grid is None:
        return {}
    takes_parameters = parameters and getattr(model.properties, "uncertain", None)
    rocks = model.properties(fields, parameters) if takes_parameters else model.properties(fields)
    if not hasattr(rocks, "specific_storage"):  # A geothermal model's rocks have other properties.
        return {}
    conductivity, storage = (
        values.detach().median(0).values.cpu().numpy()
        for values in (rocks.conductivity, rocks.specific_storage)
    )
    layer_thickness = model.grid.sizes()[0][:, None, None]
    return {"conductivity": conductivity, "storativity": np.nansum(storage * layer_thickness, 0)}


def _impossible(numbers: Mapping[str, float], cells: Mapping[str, np.ndarray]) -> Iterator[str]:
    """Describe the fitted numbers, and the properties of cells, that pass a physical limit."""
    for kind, (limit, unit) in _PHYSICAL_LIMITS.items():
        is_beyond = cells.get(kind, np.zeros(1)) > limit * (1 + _ROUNDING)
        share = is_beyond.mean()
        if share >= _LEAST_CELL_SHARE:
            value = np.median(cells[kind][is_beyond])
            yield f"a {kind.replace('_', ' ')} of {value:.3g}{unit} in {share:.0%} of the cells"
        # A user's own `conductivity` may be in any unit, but a facies' is in that of the limit.
        pattern = rf"facies\d+_{kind}" if unit else rf"(facies\d+_)?{kind}"
        for name, value in numbers.items():
            if re.fullmatch(pattern, name) and value > limit * (1 + _ROUNDING):
                yield f"{name} = {value:.3g}{unit}"


def _mean_numbers(posterior: xr.Dataset) -> dict[str, float]:
    """Return each uncertain number's posterior mean, which for a log-normal one is geometric."""
    if "parameters" not in posterior:
        return {}
    values = posterior["parameters"].to_numpy()
    is_log = posterior["parameter_log"].to_numpy().astype(bool)
    means = posterior["weight"].to_numpy() @ np.log(values, out=values.copy(), where=is_log)
    means = np.exp(means, out=means, where=is_log)
    return dict(zip(posterior["parameter"].to_numpy().tolist(), means.tolist(), strict=True))


def _sampled_members(posterior: xr.Dataset, device: torch.device) -> tuple[Tensor, Parameters]:
    """Return the fields and parameters of a few members, chosen in proportion to their weights."""
    levels = (np.arange(_SAMPLED_MEMBERS) + 0.5) / _SAMPLED_MEMBERS
    members = posterior["weight"].to_numpy().cumsum().searchsorted(levels)

    def sample(name: str) -> Tensor:
        return torch.as_tensor(posterior[name].to_numpy()[members], device=device).double()

    parameters = {name: sample(name) for name in parameter_fields(posterior)}
    if "parameters" in posterior:
        names = posterior["parameter"].to_numpy().tolist()
        parameters.update(zip(names, sample("parameters").T.contiguous(), strict=True))
    return sample("field"), parameters


def implausible_in_posterior(
    posterior: xr.Dataset, model: DeclaredModel, device: torch.device
) -> Implausible:
    """Check an inversion's numbers and continuous fields. `model` is its forward model."""
    numbers = _mean_numbers(posterior)
    field_names = parameter_fields(posterior)
    if posterior.attrs.get("facies") is None:
        field_names.insert(0, "field")
    far_fields = filter(None, (_far_field(posterior, name) for name in field_names))
    cells = _cell_properties(model, *_sampled_members(posterior, device))
    return Implausible(
        far=(*_far_numbers(model.uncertain, numbers), *far_fields),
        impossible=tuple(_impossible(numbers, cells)),
    )


def implausible_in_run(model: DeclaredModel, fields: Tensor, parameters: Parameters) -> Implausible:
    """Check a calibration's best run, given the forward model's arguments for that one member."""
    numbers = {name: float(values) for name, values in parameters.items()}
    return Implausible(
        far=tuple(_far_numbers(model.uncertain, numbers)),
        impossible=tuple(_impossible(numbers, _cell_properties(model, fields, parameters))),
    )
