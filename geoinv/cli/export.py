"""`geoinv export`: one member for MODFLOW 6, GSLIB or VTK."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from geoinv.analysis.assessment import is_indicator
from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.inputs import Inputs
from geoinv.case.priors import build_prior
from geoinv.case.sections import naming
from geoinv.cli import Work
from geoinv.cli.records import read_record
from geoinv.core.errors import InputError, flag, one_of, whole_number
from geoinv.core.grid import AXES
from geoinv.core.random import member_keys
from geoinv.forward.gridded import GriddedModel
from geoinv.io.exports import write_grid
from geoinv.io.grids import holds_log_conductivity, read_fields, read_parameters
from geoinv.io.results import read_result
from geoinv.simulators.modflow.exporting import export_modflow6
from geoinv.simulators.modflow.inputs import MemberInputs
from geoinv.simulators.simulator import Member, Values


def _summary_maps(path: Path) -> dict[str, np.ndarray]:
    """Probabilities, means and standard deviations over a result's members."""
    result, maps = read_result(path), {}
    count = result.sizes["member"]
    weights = result["weight"].to_numpy() if "weight" in result else np.full(count, 1 / count)
    for name, variable in result.items():
        if variable.dims != ("member", *AXES):
            continue
        values = variable.to_numpy()
        mean = np.tensordot(weights, values, 1)
        if name == "field" and "facies" in result.attrs:
            for code in np.atleast_1d(result.attrs["facies"]):
                maps[f"probability_of_facies_{code}"] = (
                    np.tensordot(weights, values == code, 1) + 0 * mean
                )
        elif is_indicator(variable):
            maps[f"probability_of_{name}"] = mean
        else:
            maps[f"mean_{name}"] = mean
            maps[f"std_{name}"] = np.tensordot(weights, (values - mean) ** 2, 1) ** 0.5
    return maps


def _with_steps(section: Config, config: Config) -> Config:
    return section | {"time_steps": config["time_steps"] or section.get("time_steps")}


def _source(config: Config, inputs: Inputs, device: torch.device) -> tuple[Experiment, Path | None]:
    if config["run"] is None:
        with naming("fields"):
            path = None if config["fields"] is None else inputs.file(config["fields"])
        own_config = config | {"experiment": _with_steps(config["experiment"], config)}
        return Experiment.of(own_config, inputs, device), path
    if config["fields"] is not None:
        raise InputError("Give either run or fields.")
    folder = inputs.path(config["run"])
    results = [folder / n for n in ("posterior.nc", "realizations.nc") if (folder / n).is_file()]
    if not results:
        raise InputError(f"{folder} holds no posterior.nc or realizations.nc.")
    record = read_record(folder)
    section, own = record["config"]["experiment"], Inputs(Path(record["directory"]))
    return Experiment(_with_steps(section, config), own, device), inputs.file(results[0])


def _modflow_writer(experiment: Experiment, values: Values, steady: bool) -> Any:
    if experiment.simulation:
        return lambda folder: MemberInputs(experiment.simulation).export(folder, values)
    aquifer, steps = experiment.aquifer, None if steady else experiment.steps
    if steps is None and not steady:
        raise InputError(
            "MODFLOW needs time steps, and this case has none. Give them, as "
            "'time_steps={duration:7200,count:72}', or steady=true."
        )
    if steady:
        aquifer.check_has_steady_state()
        aquifer.steady_rates()
    conductivity = np.stack([values[name] for name in ("kz", "ky", "kx")])
    return lambda folder: export_modflow6(folder, aquifer, conductivity, values["ss"], steps=steps)


def prepare_export(config: Config, inputs: Inputs, device: torch.device) -> Work:
    kind = one_of("format", config["format"], ("modflow6", "gslib", "vtk"))
    number, (experiment, path) = (
        whole_number("member", config["member"], 0),
        _source(config, inputs, device),
    )
    if path is None:
        keys = member_keys(config["seed"], number + 1, device)[-1:]
        field, parameters = build_prior(config, experiment).sample(keys)[0].cpu().numpy(), {}
    else:
        fields = read_fields(path)
        experiment.log_scale |= holds_log_conductivity(path)
        if number >= len(fields):
            raise InputError(f"member must be from 0 to {len(fields) - 1} for {path}.")
        field, parameters = (
            fields[number],
            {n: float(v[number]) for n, v in read_parameters(path).items()},
        )
    properties = experiment.member_properties if kind == "modflow6" else None
    active = experiment.grid.mask("active", experiment.active)
    GriddedModel(experiment.grid, active, properties).check_fields(torch.tensor(field)[None])
    values, steady = Member(field, parameters).values(properties), flag("steady", config["steady"])
    write = _modflow_writer(experiment, values, steady) if properties else None

    def work(folder: Path) -> list[str]:
        if write:
            write(folder / f"member_{number}")
            return [f"MODFLOW 6 simulation: {folder / f'member_{number}'}"]
        grids = {f"member_{number}": {"field": field}}
        if config["run"] is not None and path:
            grids["summary"] = _summary_maps(path)
        for name, variables in grids.items():
            write_grid(folder / f"{name}.{kind}", experiment.grid, variables)
        return [f"Grid: {folder / name}.{kind}" for name in grids]

    return work
