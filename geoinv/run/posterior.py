"""The result of an inversion: the `Posterior` class, and how its dataset is put together.

A method returns an `Outcome`: a prior and a posterior ensemble, as tensors. `posterior_dataset`
labels them, runs the forecasts, and adds what the report needs. In that dataset the posterior's
variables have plain names, such as `field`. The prior's have the prefix `prior_`, and those of a
synthetic case's truth have `true_`.

A forward model may have uncertain parameters beside the geology. They are numbers, or further
fields such as a map of recharge. The checks here make sure that a problem's result can be stored.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from geoinv.analysis.data_worth import data_worth
from geoinv.analysis.failures import cause_of
from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import AXES
from geoinv.core.site import Marks, aquifer_marks, cell_centres, mark_variables
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.io.results.netcdf import (
    field_grid_variables,
    forecast_variables,
    read_result,
    result_dataset,
    with_dimensions,
)
from geoinv.io.text import existing_file, read_text
from geoinv.report.notebook import displayable, verdict_html
from geoinv.roles.forecasts import DRY_SUFFIX, FAILURE_SUFFIX, run_forecast
from geoinv.roles.parameters import Parameters, WithParameters, number_blocks, uncertain_fields
from geoinv.roles.problem import DeclaredProblem, Ensemble, Outcome, Problem
from geoinv.run.outputs import SUMMARY_FILE
from geoinv.runtime.devices import as_tensor

# The dataset's variables and dimensions, whose names no forecast or uncertain field may take.
_RESERVED_NAMES = (
    "field",
    "weight",
    "predicted",
    "observed",
    "std",
    "member",
    "x",
    "y",
    "z",
    "parameter",
    "parameters",
    "geology",
    "stage_temperature",
    "log_evidence",
    "criteria",
    "estimate",
    "image",
    "stack",
    "below_limit",
    "fitted",
    "replicated",
    "parameter_log",
)
_MAX_MARKED_BOREHOLES = 200  # With more columns of hard data than this, maps mark none of them.


@dataclass(frozen=True)
class Posterior:
    """The result of an inversion: the ensemble, its scores and its figures.

    `dataset` is what `posterior.nc` holds, and `summary` what `summary.json` holds.
    """

    dataset: xr.Dataset
    summary: dict[str, Any]

    @property
    def scores(self) -> dict[str, float]:
        """The result's scores by name, such as `misfit`. The prior's start with `prior_`."""
        return self.summary["scores"]

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)

    @property
    def figures(self) -> list[str]:
        """The names that `figure` takes for this result."""
        from geoinv.report.sections import Sections

        return list(Sections(self.dataset, self.summary).all())

    def figure(self, name: str, forecast: str | None = None) -> Any:
        """Draw one of the report's figures, and return it as a Matplotlib figure.

        Args:
            name: such as `geology`, `fit` or `data_worth`; `figures` lists them.
            forecast: for `data_worth`, as in that method.
        """
        from geoinv.report.sections import Sections

        sections = Sections(self.dataset, self.summary)
        drawers = sections.all()
        draw = drawers[one_of("The figure", name, drawers)]
        _, _, figure = sections.data_worth_section(forecast) if name == "data_worth" else draw()
        return displayable(figure)

    def data_worth(self, forecast: str | None = None) -> pd.DataFrame:
        """Rank places to measure next by how much a reading there would narrow a forecast.

        The places are the case's `candidates`, or else a borehole in each column of cells.

        Args:
            forecast: the name of a forecast's series, or `capture_zone`. By default, the first.

        Returns:
            A row for each place, best first: its `name`, `x` and `y` in m, the `narrowing` as a
            share of the forecast's standard deviation, and whether that is `beyond_chance`.
        """
        return data_worth(self.dataset, forecast)

    def to_arviz(self) -> Any:
        """Return the chains of a Markov chain method in ArviZ's form (needs the `arviz` extra)."""
        if "latent_trace" not in self.dataset:
            raise InputError("Only the result of a Markov chain method converts to ArviZ.")
        import arviz

        groups = {
            "posterior": {"latent": self.dataset["latent_trace"].rename(latent="latent_dim_0")},
            "sample_stats": {"log_likelihood_total": self.dataset["log_likelihood_trace"]},
        }
        coordinates = {axis: range(self.dataset.sizes[axis]) for axis in ("chain", "draw")}
        datasets = {name: xr.Dataset(variables, coordinates) for name, variables in groups.items()}
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**datasets)
        return xr.DataTree.from_dict(datasets)


def read_posterior(folder: str | Path) -> Posterior:
    """Read the result that an inversion left in its output folder."""
    folder = Path(folder).expanduser()
    try:
        summary = json.loads(read_text(existing_file(folder / SUMMARY_FILE)))
    except json.JSONDecodeError as error:
        raise InputError(f"{folder / SUMMARY_FILE} is damaged: {error}.") from None
    return Posterior(read_result(folder / "posterior.nc"), summary)


def true_field(problem: Problem) -> Tensor | None:
    """Return a synthetic case's truth as an ensemble of one, `(1, z, y, x)`, or else None."""
    if problem.truth is None:
        return None
    truth = problem.truth
    grid = problem.declared.prior.grid
    if grid is not None:
        truth = grid.array("The truth", truth)
    return as_tensor(truth, problem.device)[None]


def check_problem(problem: Problem) -> None:
    """Refuse names that cannot be stored, and models that do not suit the prior or the truth."""
    problem = problem.declared
    truth = true_field(problem)
    records = [name + end for name in problem.forecasts for end in (DRY_SUFFIX, FAILURE_SUFFIX)]
    for name in problem.forecasts:
        if name in (*_RESERVED_NAMES, *records) or not name.isidentifier():
            raise InputError(f"A forecast cannot be called {name!r}. Choose another plain name.")
    for name in uncertain_fields(problem.forward.uncertain):
        if name in (*_RESERVED_NAMES, *problem.forecasts) or "/" in name or "\n" in name:
            raise InputError(f"An uncertain field cannot be called {name!r}. Choose another name.")
    for model in (problem.forward, *problem.forecasts.values()):
        model.check_prior(problem.prior)
        if truth is not None:
            model.check_fields(truth)


def check_unknowns(problem: Problem) -> None:
    """Refuse a problem in which there is nothing to estimate."""
    problem = problem.declared
    if problem.prior.constant and not problem.forward.uncertain:
        raise InputError(
            "Nothing is unknown: with prior=none there is no geology to find, and the forward "
            "model has no uncertain parameters. Give it some, or choose another prior."
        )


def _fields_and_parameters(
    problem: DeclaredProblem, ensemble: Ensemble
) -> tuple[Tensor, Parameters]:
    """Return an ensemble's fields and its parameters by name, which methods pack into one array."""
    if not problem.forward.uncertain:
        return ensemble.fields, {}
    joint_prior = WithParameters(problem.prior, problem.forward.uncertain)
    return joint_prior.unpack(ensemble.fields, singly=bool(problem.forward.executor))


def _parameter_variables(
    problem: DeclaredProblem, parameters: Parameters, prefix: str
) -> dict[str, Any]:
    """Return a variable for each uncertain field, and one table of all the uncertain numbers."""
    uncertain = problem.forward.uncertain
    member_dimension = f"{prefix}member"
    variables: dict[str, Any] = {}
    for name, prior in uncertain_fields(uncertain).items():
        axes: tuple[str, ...] = ()
        if prior.grid and prior.grid != problem.prior.grid:
            axes = tuple(f"{name}_{axis}" for axis in AXES)
            variables |= field_grid_variables(name, prior.grid)
        variables[prefix + name] = with_dimensions(name, parameters[name], member_dimension, axes)
    blocks = number_blocks(uncertain)
    if blocks:
        names = [name for block in blocks for name in block.names]
        table = torch.stack([parameters[name] for name in names], dim=1).cpu().numpy()
        variables[f"{prefix}parameters"] = (member_dimension, "parameter"), table
        variables["parameter"] = "parameter", names
        variables["parameter_log"] = "parameter", np.concatenate([block.log for block in blocks])
    return variables


def _site_marks(problem: DeclaredProblem) -> Marks:
    """Return the `(x, y)` of the wells, fixed heads, boreholes and other landmarks for maps."""
    aquifer = problem.forward.aquifer
    grid = problem.prior.grid
    marks: dict[str, Any] = {}
    if grid:
        if isinstance(aquifer, Aquifer) and aquifer.grid == grid:
            marks |= aquifer_marks(aquifer, grid)
        has_hard_data = problem.prior.unfilled.hard_cells_on(grid).any(0)  # (y, x)
        if 0 < has_hard_data.sum() <= _MAX_MARKED_BOREHOLES:
            marks["boreholes"] = cell_centres(grid, np.flatnonzero(has_hard_data))
    marks |= problem.site.marks
    if grid and "fixed head" in marks:
        fixed_head_x, _ = marks["fixed head"]
        # A head that is fixed over the top or the bottom would cover the map.
        if len(fixed_head_x) > grid.nx * grid.ny / 2:
            del marks["fixed head"]
    return marks


def _forecast_variables(
    problem: DeclaredProblem,
    prefix: str,
    member_dimension: str | None,
    fields: Tensor,
    parameters: Parameters,
) -> tuple[dict[str, Any], list[str]]:
    """Run every forecast on one ensemble, and return their variables and warnings of failures."""
    variables: dict[str, Any] = {}
    warnings = []
    for name, model in problem.forecasts.items():
        values, failures = run_forecast(model, fields, parameters)
        variables |= forecast_variables(name, values, model.axes, member_dimension, prefix)
        if not failures:
            continue
        reasons = [cause_of(failures.get(member, "")) for member in range(len(fields))]
        if member_dimension:
            record = member_dimension, np.array(reasons, dtype=object)
            variables[prefix + name + FAILURE_SUFFIX] = record
        warnings.append(
            f"{prefix}{name} failed for {len(failures)} of {len(fields)} member(s), the first "
            f"because {reasons[min(failures)]}."
        )
    return variables, warnings


def _parameter_fields_attribute(problem: DeclaredProblem) -> str | None:
    """Return the uncertain fields' names as one text: between spaces, or else a line each."""
    names = list(uncertain_fields(problem.forward.uncertain))
    if any(" " in name for name in names):
        return "".join(f"{name}\n" for name in names)
    return " ".join(names) or None


def posterior_dataset(
    problem: Problem, outcome: Outcome, seed: int
) -> tuple[xr.Dataset, list[str]]:
    """Run the forecasts, and return the labelled result and warnings about any that failed."""
    problem = problem.declared
    observations = problem.observations
    if outcome.weights is None:
        weights = torch.ones(len(outcome.posterior.fields), device="cpu")
    else:
        weights = outcome.weights.cpu()
    variables: dict[str, Any] = {
        "weight": ("member", (weights.double() / weights.double().sum()).numpy()),
        "observed": ("observation", observations.value),
        "std": ("observation", observations.std),
    }

    # Each has its prefix, its dimension of members, its fields and its parameters.
    ensembles: list[tuple[str, str | None, Tensor, Parameters]] = []
    for prefix, ensemble in (("", outcome.posterior), ("prior_", outcome.prior)):
        predicted = ensemble.predicted.cpu().numpy()
        variables[f"{prefix}predicted"] = (f"{prefix}member", "observation"), predicted
        fields, parameters = _fields_and_parameters(problem, ensemble)
        if problem.forward.uncertain:
            variables |= _parameter_variables(problem, parameters, prefix)
        ensembles.append((prefix, f"{prefix}member", fields, dict(parameters)))
    truth = true_field(problem)
    if truth is not None:
        ensembles.append(("true_", None, truth.to(outcome.prior.fields.dtype), {}))

    # A MODFLOW model's properties are also stored on its cells, which may differ from the grid's.
    cell_maps = problem.forward.cell_maps
    if cell_maps:
        variables |= cell_maps.layout(observations)
    else:
        variables |= mark_variables(_site_marks(problem))
    warnings = []
    for prefix, member_dimension, fields, parameters in ensembles:
        variables[f"{prefix}field"] = with_dimensions("field", fields, member_dimension)
        if cell_maps and member_dimension:
            member_weights = fields.new_ones(len(fields)) if prefix else weights
            mean, std = cell_maps.moments(fields, parameters, member_weights)
            variables[f"{prefix}cell_mean"] = ("property", "cell"), mean.numpy()
            variables[f"{prefix}cell_std"] = ("property", "cell"), std.numpy()
        forecasts, forecast_warnings = _forecast_variables(
            problem, prefix, member_dimension, fields, parameters
        )
        variables |= forecasts
        warnings += forecast_warnings

    for name, (dimensions, values) in outcome.variables.items():
        variables[name] = dimensions, values.cpu().numpy()
    variables |= {axis: (axis, labels) for axis, labels in outcome.labels.items()}
    prior = problem.prior
    dataset = result_dataset(
        variables,
        prior.grid,
        observations,
        seed=seed,
        facies=prior.facies,
        scale=prior.scale,
        kind=outcome.kind,
        marks_off_grid=1 if cell_maps and not cell_maps.real_coordinates else None,
        **problem.site.attributes(prior.facies),
        parameter_fields=_parameter_fields_attribute(problem),
        on_cells=" ".join(cell_maps.fields) if cell_maps else None,
        geology="none" if prior.constant else None,
    )
    return dataset, warnings
