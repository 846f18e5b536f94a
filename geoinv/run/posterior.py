"""From a method's outcome to the stored posterior."""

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
from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import AXES
from geoinv.core.site import Marks, aquifer_marks, cell_centres, mark_variables
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.io.results.netcdf import labelled, on_own_grid, read_result, result_dataset
from geoinv.io.text import existing_file, read_text
from geoinv.report.notebook import shown, verdict_html
from geoinv.roles.parameters import Parameters, WithParameters, number_blocks, uncertain_fields
from geoinv.roles.problem import DeclaredProblem, Outcome, Problem, run_model
from geoinv.run.folder import SUMMARY
from geoinv.runtime.devices import as_tensor

_RESERVED = (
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
_MOST_BOREHOLES = 200


@dataclass(frozen=True)
class Posterior:
    """The result of an inversion: the ensemble, its scores and its figures.

    `dataset` is what `posterior.nc` holds, and `summary` what `summary.json` holds.
    """

    dataset: xr.Dataset
    summary: dict[str, Any]

    @property
    def scores(self) -> dict[str, float]:
        return self.summary["scores"]

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)

    @property
    def figures(self) -> list[str]:
        """The names that `figure` takes for this result."""
        from geoinv.report.sections import Sections

        return list(Sections(self.dataset, self.summary).all())

    def figure(self, name: str, forecast: str | None = None) -> Any:
        """One of the report's figures, as a Matplotlib figure.

        Args:
            name: such as `geology`, `fit` or `data_worth`; `figures` lists them.
            forecast: for `data_worth`, as in that method.
        """
        from geoinv.report.sections import Sections

        drawers = (sections := Sections(self.dataset, self.summary)).all()
        draw = drawers[one_of("The figure", name, drawers)]
        return shown((sections.worth_of(forecast) if name == "data_worth" else draw())[2])

    def data_worth(self, forecast: str | None = None) -> pd.DataFrame:
        """Where to measure next: places ranked by how much a reading would narrow a forecast.

        The places are the case's `candidates`, or else a borehole in each column of cells.

        Args:
            forecast: the name of a forecast's series, or `capture_zone`. By default, the first.

        Returns:
            A row for each place, best first: its `name`, `x` and `y` in m, the `narrowing` as a
            share of the forecast's standard deviation, and whether that is `beyond_chance`.
        """
        return data_worth(self.dataset, forecast)

    def to_arviz(self) -> Any:
        """The chains of a Markov chain method, for ArviZ (the `arviz` extra)."""
        if "latent_trace" not in self.dataset:
            raise InputError("Only the result of a Markov chain method converts to ArviZ.")
        import arviz

        groups = {
            "posterior": {"latent": self.dataset["latent_trace"].rename(latent="latent_dim_0")},
            "sample_stats": {"log_likelihood_total": self.dataset["log_likelihood_trace"]},
        }
        draws = {axis: range(self.dataset.sizes[axis]) for axis in ("chain", "draw")}
        datasets = {name: xr.Dataset(variables, draws) for name, variables in groups.items()}
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**datasets)
        return xr.DataTree.from_dict(datasets)


def read_posterior(folder: str | Path) -> Posterior:
    """The result that an inversion left in its output folder."""
    folder = Path(folder).expanduser()
    try:
        summary = json.loads(read_text(existing_file(folder / SUMMARY)))
    except json.JSONDecodeError as error:
        raise InputError(f"{folder / SUMMARY} is damaged: {error}.") from None
    return Posterior(read_result(folder / "posterior.nc"), summary)


def true_field(problem: Problem) -> Tensor | None:
    """As an ensemble of one."""
    if problem.truth is None:
        return None
    truth = problem.truth
    if (grid := problem.declared.prior.grid) is not None:
        truth = grid.array("The truth", truth)
    return as_tensor(truth, problem.device)[None]


def check_problem(problem: Problem) -> None:
    """Refuse parts that do not fit each other."""
    problem = problem.declared
    prior, truth = problem.prior, true_field(problem)
    for name in problem.forecasts:
        if name in _RESERVED or not name.isidentifier():
            raise InputError(f"A forecast cannot be called {name!r}. Choose another plain name.")
    for name in uncertain_fields(problem.forward.uncertain):
        if name in (*_RESERVED, *problem.forecasts) or {"/", "\n"} & set(name):
            raise InputError(f"An uncertain field cannot be called {name!r}. Choose another name.")
    for model in (problem.forward, *problem.forecasts.values()):
        model.check_prior(prior)
        if truth is not None:
            model.check_fields(truth)


def check_unknowns(problem: Problem) -> None:
    problem = problem.declared
    if problem.prior.constant and not problem.forward.uncertain:
        raise InputError(
            "Nothing is unknown: with prior=none there is no geology to find, and the forward "
            "model has no uncertain parameters. Give it some, or choose another prior."
        )


def _parameter_variables(problem: DeclaredProblem, given: Parameters, prefix: str) -> dict:
    uncertain, variables = problem.forward.uncertain, dict[str, Any]()
    for name, prior in uncertain_fields(uncertain).items():
        axes: tuple[str, ...] = ()
        if prior.grid and prior.grid != problem.prior.grid:
            axes = tuple(f"{name}_{axis}" for axis in AXES)
            variables |= on_own_grid(name, prior.grid)
        variables[prefix + name] = labelled(name, given[name], f"{prefix}member", axes)
    if blocks := number_blocks(uncertain):
        names = [name for block in blocks for name in block.names]
        table = torch.stack([given[name] for name in names], dim=1).cpu().numpy()
        variables[f"{prefix}parameters"] = (f"{prefix}member", "parameter"), table
        variables["parameter"] = "parameter", names
        variables["parameter_log"] = "parameter", np.concatenate([block.log for block in blocks])
    return variables


def _marks(problem: DeclaredProblem) -> Marks:
    marks, aquifer, grid = {}, problem.forward.aquifer, problem.prior.grid
    if grid and isinstance(aquifer, Aquifer) and aquifer.grid == grid:
        marks = dict(aquifer_marks(aquifer, grid))
    if (
        grid
        and 0
        < (logged := problem.prior.unfilled.hard_cells_on(grid).any(0)).sum()
        <= _MOST_BOREHOLES
    ):
        marks["boreholes"] = cell_centres(grid, np.flatnonzero(logged))
    marks |= problem.site.marks
    # A head that is fixed over the top or the bottom would cover the map.
    wide = grid and len(marks.get("fixed head", [[]])[0]) > grid.nx * grid.ny / 2
    return {kind: own for kind, own in marks.items() if not (wide and kind == "fixed head")}


def posterior_dataset(
    problem: Problem, outcome: Outcome, seed: int
) -> tuple[xr.Dataset, list[str]]:
    """The dataset, with forecasts, and warnings about any that failed."""
    problem = problem.declared
    count, observations = len(outcome.posterior.fields), problem.observations
    weights = torch.ones(count, device="cpu") if outcome.weights is None else outcome.weights.cpu()
    variables: dict[str, Any] = {
        "weight": ("member", (weights.double() / weights.double().sum()).numpy()),
        "observed": ("observation", observations.value),
        "std": ("observation", observations.std),
    }
    groups: list[tuple[str, str | None, Tensor, Parameters]] = []
    uncertain = problem.forward.uncertain
    for prefix, ensemble in (("", outcome.posterior), ("prior_", outcome.prior)):
        predicted, fields, parameters = ensemble.predicted.cpu().numpy(), ensemble.fields, {}
        variables[f"{prefix}predicted"] = (f"{prefix}member", "observation"), predicted
        if uncertain:
            fields, given = WithParameters(problem.prior, uncertain).unpack(
                fields, singly=bool(problem.forward.executor)
            )
            parameters = dict(given)
            variables |= _parameter_variables(problem, given, prefix)
        groups.append((prefix, f"{prefix}member", fields, parameters))
    if (truth := true_field(problem)) is not None:
        groups.append(("true_", None, truth.to(outcome.prior.fields.dtype), {}))
    notes, maps = [], problem.forward.cell_maps
    variables |= maps.layout(observations) if maps else mark_variables(_marks(problem))
    for prefix, member, fields, given in groups:
        variables[f"{prefix}field"] = labelled("field", fields, member)
        if maps and member:
            mean, std = maps.moments(
                fields, given, fields.new_ones(len(fields)) if prefix else weights
            )
            variables[f"{prefix}cell_mean"] = ("property", "cell"), mean.numpy()
            variables[f"{prefix}cell_std"] = ("property", "cell"), std.numpy()
        for name, model in problem.forecasts.items():
            forecast = run_model(model, fields, given)
            axes = {f"{name}_{axis}": along for axis, along in model.axes.items()}
            variables[prefix + name] = labelled(name, forecast.values, member, tuple(axes))
            variables |= {axis: (axis, along) for axis, along in axes.items()}
            if forecast.failures:
                notes.append(f"{prefix}{name} failed for {len(forecast.failures)} member(s).")
    for name, (dimensions, values) in outcome.variables.items():
        variables[name] = dimensions, values.cpu().numpy()
    variables |= {axis: (axis, names) for axis, names in outcome.labels.items()}
    names = list(uncertain_fields(uncertain))
    further = "\n".join([*names, ""]) if " " in "".join(names) else " ".join(names) or None
    grid, facies, scale = problem.prior.grid, problem.prior.facies, problem.prior.scale
    dataset = result_dataset(
        variables,
        grid,
        observations,
        seed=seed,
        facies=facies,
        scale=scale,
        kind=outcome.kind,
        marks_off_grid=1 if maps and not maps.real_coordinates else None,
        **problem.site.attributes(facies),
        parameter_fields=further,
        on_cells=" ".join(maps.fields) if maps else None,
        geology="none" if problem.prior.constant else None,
    )
    return dataset, notes
