"""Report on a user's MODFLOW model for `geoinv check`: its units, its fit, and what will change.

The *untouched* model is the model as the user supplied it, with no geology or unknowns applied.
Comparing it with the observations shows mistakes in units, datums, layers and signs.
Comparing it with a copy that geoinv has rewritten, with every factor at one, shows any input that
geoinv reads otherwise than MODFLOW does.
"""

import copy
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.problems import build_problem
from geoinv.case.check.solvers import compare_predictions
from geoinv.case.schema.commands import Invert
from geoinv.case.schema.parts import NoGeologyKeys
from geoinv.case.schema.reading import read_choice
from geoinv.core.exceptions import InputError, RunError
from geoinv.core.random import member_keys
from geoinv.data.observations import Observations
from geoinv.roles.problem import Problem, run_model
from geoinv.run.folder import workspaces
from geoinv.run.trial import Trial, prior_members
from geoinv.simulators.external.model import find_program
from geoinv.simulators.modflow.cell_maps import boundary_marks
from geoinv.simulators.modflow.changes import changes, described
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.writing import export_rewritten

# How many members of the prior are drawn to see how much they change the model.
_PRIOR_MEMBERS = 16
# The most time series that the table of misfits lists.
_MAX_SERIES_SHOWN = 30
# A series with a larger root mean square residual, in standard deviations, gets a warning.
_WARNING_MISFIT = 100
# The keys of `experiment` that are cleared to get the untouched model.
_KEYS_TO_CLEAR = (
    "facies",
    "continuous",
    "storage_field",
    "fill",
    "unknowns",
    "boreholes",
    "capture_zone",
    "breakthrough",
)


def _misfit_table(data: Observations, simulated: np.ndarray) -> pd.DataFrame:
    """Return one row for each time series, with its observed and simulated means and its misfit.

    The misfit is the root mean square of the residuals, each divided by its standard deviation.
    """
    scaled_residuals = (simulated - data.value) / data.std
    labels = data.labels()
    kinds = data.kinds()
    has_layers = not np.isnan(data.layer).all()
    records = []
    for rows in data.series():
        first = rows[0]
        record: dict[str, Any] = {
            "name": data.name[first][:30] or labels[first],
            "quantity": kinds[first],
        }
        if has_layers:
            record["layer"] = f"{data.layer[first]:g}".replace("nan", "")
        misfit = np.sqrt(np.mean(scaled_residuals[rows] ** 2))
        record["readings"] = len(rows)
        record["observed"] = data.value[rows].mean()
        record["simulated"] = simulated[rows].mean()
        record["misfit"] = float(f"{misfit:.3g}")
        records.append(record)
    return pd.DataFrame(records)


def _misfit_lines(data: Observations, simulated: np.ndarray) -> list[str]:
    """Return the table of the worst-fitted series as text, with a warning if one is far off."""
    table = _misfit_table(data, simulated)
    worst_series = table.nlargest(_MAX_SERIES_SHOWN, "misfit").sort_index()
    note = ""
    if len(table) > _MAX_SERIES_SHOWN:
        note = f"; the {_MAX_SERIES_SHOWN} worst of {len(table):,}"
    table_text = worst_series.to_string(index=False, float_format="{:.6g}".format)
    lines = [f"The untouched model (means in metres and seconds; the misfit is in errors{note}):"]
    lines += [f"  {line}" for line in table_text.split("\n")]
    worst = table.loc[table["misfit"].idxmax()]
    if worst["misfit"] > _WARNING_MISFIT:
        lines.append(
            f"Warning: the untouched model misses {worst['name']} by {worst['misfit']:,.0f} times "
            "its error. Check the units, the datum, the layer and the sign of flows."
        )
    return lines


def _run_untouched(
    settings: Invert, experiment: Experiment, folder: Path, what: str
) -> tuple[Observations, np.ndarray]:
    """Run the experiment's model without geology or unknowns, under `folder`.

    Returns the observations, and their predictions `(observation,)`. If the run fails, the
    `RunError` calls the model `what`.
    """
    section = experiment.section.model_copy(update=dict.fromkeys(_KEYS_TO_CLEAR))
    untouched_experiment = replace(experiment, section=section, hard_data=None, log_scale=False)
    no_geology = {"prior": NoGeologyKeys(name="none"), "hard_data": None, "truth": None}
    # Building the case itself has already given any warnings.
    with warnings.catch_warnings(action="ignore"):
        untouched_settings = settings.model_copy(update=no_geology)
        problem = build_problem(untouched_settings, untouched_experiment).declared
    with workspaces(folder, [problem.forward]):
        fields = problem.prior.sample(member_keys(0, 1, problem.device))
        result = run_model(problem.forward, fields)
    if result.failures:
        raise RunError(f"{what} failed because {result.failures[0]}.")
    return problem.observations, result.values[0].cpu().numpy()


def _rewriting_lines(
    settings: Invert,
    experiment: Experiment,
    inputs: ModelInputs,
    folder: Path,
    original: np.ndarray,
) -> list[str]:
    """Run MODFLOW on a copy that is rewritten at a factor of one, and return the lines to print.

    Raises `RunError` if its predictions differ from the `original` ones, `(observation,)`.
    """
    with tempfile.TemporaryDirectory(dir=folder) as copy_folder:
        files = ", ".join(export_rewritten(inputs, Path(copy_folder)))
        if not files:
            return []
        section = experiment.section.model_copy(
            update={"modflow6": str(Path(copy_folder).resolve())}
        )
        # The copy's files are not among the case's inputs, so another record takes them.
        of_copy = replace(experiment, section=section, inputs=copy.deepcopy(experiment.inputs))
        what = f"geoinv's copy of the model, with {files} rewritten at a factor of one,"
        data, rewritten = _run_untouched(settings, of_copy, folder / "rewritten", what)
    difference, worst_row = compare_predictions(data, rewritten, original)
    if worst_row is not None:
        raise RunError(
            f"MODFLOW gives {original[worst_row]:.6g} for {data.labels()[worst_row]} from your "
            f"model, but {rewritten[worst_row]:.6g} from geoinv's copy with {files} rewritten at a "
            "factor of one. Tighten the closure in the model's IMS file. If they still differ, "
            "geoinv misreads one of those files and its results would be wrong: write that file "
            "in a plainer form, as FloPy does."
        )
    return [f"With {files} rewritten at a factor of one, MODFLOW agrees to {difference}."]


def _untouched_lines(
    settings: Invert, experiment: Experiment, inputs: ModelInputs, folder: Path
) -> list[str]:
    """Describe the untouched model's fit, and test geoinv's reading of it against MODFLOW's."""
    what = "The untouched model"
    data, simulated = _run_untouched(settings, experiment, folder / "untouched", what)
    lines = _misfit_lines(data, simulated)
    if settings.forward.name == "modflow6":
        return lines + _rewriting_lines(settings, experiment, inputs, folder, simulated)
    if not find_program("mf6", Path.cwd()):
        return lines
    by_modflow = settings.model_copy(
        update={"forward": read_choice("forward", {"name": "modflow6"})}
    )
    try:
        _, original = _run_untouched(by_modflow, experiment, folder / "original", what)
    except (InputError, RunError) as error:
        return [*lines, f"Warning: MODFLOW could not confirm how the model is read. {error}"]
    return lines + _rewriting_lines(by_modflow, experiment, inputs, folder, original)


def describe_model(
    settings: Invert, experiment: Experiment, inputs: ModelInputs, problem: Problem, folder: Path
) -> list[str]:
    """Return lines that describe the model, its untouched fit, and how the prior changes it.

    The last two need a file of observations, and `forward=modflow6` or `forward=flow`.
    """
    lines = described(inputs.simulation)
    if settings.forward.name in ("modflow6", "flow") and settings.observations is not None:
        lines += _untouched_lines(settings, experiment, inputs, folder)
        fields, parameters = prior_members(problem, _PRIOR_MEMBERS, settings.seed)
        lines += changes(inputs, fields, parameters)
    return lines


def model_layout_figure(
    inputs: ModelInputs, trial: Trial, data: Observations, boreholes: Any
) -> Any:
    """Draw one layer's conductivity on the model's own cells, with boundaries and observations.

    It is the layer in which the trial member changes the conductivity of most cells, or if it
    changes none, the layer with most active cells.

    Args:
        trial: one member of the prior, with its predictions.
        boreholes: their x and y on the geology's grid, or None.
    """
    from geoinv.report.layout import cell_layout_figure

    simulation = inputs.simulation
    mesh = simulation.mesh
    cell_values = inputs.cells(trial.field[None], trial.parameters, ["conductivity"])
    conductivity = cell_values["conductivity"][0].numpy()
    untouched_conductivity = inputs.arrays.untouched("conductivity")
    changed = mesh.active & (conductivity != untouched_conductivity)
    layer = int(np.bincount(mesh.layer[changed if changed.any() else mesh.active]).argmax())
    in_layer = mesh.active & (mesh.layer == layer)

    # The figure is in the model's real coordinates, which may be rotated from the geology's grid.
    marks = boundary_marks(simulation)
    data = copy.copy(data)
    data.x, data.y = simulation.placement.on_map(data.x, data.y)
    if boreholes:
        marks["boreholes"] = simulation.placement.on_map(*map(np.asarray, boreholes))
    corners = mesh.corners[mesh.plan[in_layer]]
    predicted = trial.predicted.numpy()
    return cell_layout_figure(corners, conductivity[in_layer], layer, marks, data, predicted)
