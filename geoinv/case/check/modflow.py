"""What `geoinv check` says of a MODFLOW model: its units, its own fit, and what will change."""

import copy
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.problems import build_problem
from geoinv.case.schema.commands import Invert
from geoinv.case.schema.parts import NoGeologyKeys
from geoinv.core.exceptions import RunError
from geoinv.core.random import member_keys
from geoinv.data.observations import Observations
from geoinv.roles.problem import Problem, run_model
from geoinv.run.folder import workspaces
from geoinv.run.trial import Trial, prior_members
from geoinv.simulators.modflow.cell_maps import boundary_marks
from geoinv.simulators.modflow.changes import changes, described
from geoinv.simulators.modflow.inputs import ModelInputs

_MEMBERS, _MOST_SERIES, _FAR = 16, 30, 100
_NOT_UNTOUCHED = (
    "facies",
    "continuous",
    "storage_field",
    "fill",
    "unknowns",
    "boreholes",
    "capture_zone",
    "breakthrough",
)


def _beside(data: Observations, simulated: np.ndarray) -> list[str]:
    scaled, labels, kinds = (simulated - data.value) / data.std, data.labels(), data.kinds()
    layered = not np.isnan(data.layer).all()
    table = pd.DataFrame(
        {
            "name": data.name[rows[0]][:30] or labels[rows[0]],
            "quantity": kinds[rows[0]],
            **({"layer": f"{data.layer[rows[0]]:g}".replace("nan", "")} if layered else {}),
            "readings": len(rows),
            "observed": data.value[rows].mean(),
            "simulated": simulated[rows].mean(),
            "misfit": float(f"{np.sqrt(np.mean(scaled[rows] ** 2)):.3g}"),
        }
        for rows in data.series()
    )
    shown = table.nlargest(_MOST_SERIES, "misfit").sort_index()
    which = f"; the {_MOST_SERIES} worst of {len(table):,}" * (len(table) > _MOST_SERIES)
    lines = [
        f"The untouched model (means in metres and seconds; the misfit is in errors{which}):",
        *(
            f"  {line}"
            for line in shown.to_string(index=False, float_format="{:.6g}".format).split("\n")
        ),
    ]
    if (worst := table.loc[table["misfit"].idxmax()])["misfit"] > _FAR:
        lines.append(
            f"Warning: the untouched model misses {worst['name']} by {worst['misfit']:,.0f} times "
            "its error. Check the units, the datum, the layer and the sign of flows."
        )
    return lines


def _untouched_fit(settings: Invert, experiment: Experiment, folder: Path) -> list[str]:
    section = experiment.section.model_copy(update=dict.fromkeys(_NOT_UNTOUCHED))
    plain = replace(experiment, section=section, hard_data=None, log_scale=False)
    without = {"prior": NoGeologyKeys(name="none"), "hard_data": None, "truth": None}
    with warnings.catch_warnings(action="ignore"):  # The case itself has given them.
        problem = build_problem(settings.model_copy(update=without), plain).declared
    with workspaces(folder / "untouched", [problem.forward]):
        result = run_model(problem.forward, problem.prior.sample(member_keys(0, 1, problem.device)))
    if result.failures:
        raise RunError(f"The untouched model failed because {result.failures[0]}.")
    return _beside(problem.observations, result.values[0].cpu().numpy())


def model_lines(
    settings: Invert, experiment: Experiment, inputs: ModelInputs, problem: Problem, folder: Path
) -> list[str]:
    lines = described(inputs.simulation)
    if settings.forward.name in ("modflow6", "flow") and settings.observations is not None:
        lines += _untouched_fit(settings, experiment, folder)
        lines += changes(inputs, *prior_members(problem, _MEMBERS, settings.seed))
    return lines


def model_layout(inputs: ModelInputs, trial: Trial, data: Observations, boreholes: Any) -> Any:
    """The layer in which the conductivity changes most cells, or else the largest."""
    from geoinv.report.layout import cell_layout_figure

    simulation, mesh, data = inputs.simulation, inputs.simulation.mesh, copy.copy(data)
    own = inputs.cells(trial.field[None], trial.parameters, ["conductivity"])["conductivity"][
        0
    ].numpy()
    changed = mesh.active & (own != inputs.arrays.own("conductivity"))
    layer = int(np.bincount(mesh.layer[changed if changed.any() else mesh.active]).argmax())
    cells, marks = mesh.active & (mesh.layer == layer), boundary_marks(simulation)
    data.x, data.y = simulation.placement.on_map(data.x, data.y)
    if boreholes:
        marks["boreholes"] = simulation.placement.on_map(*map(np.asarray, boreholes))
    corners = mesh.corners[mesh.plan[cells]]
    return cell_layout_figure(corners, own[cells], layer, marks, data, trial.predicted.numpy())
