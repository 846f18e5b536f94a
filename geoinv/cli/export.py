"""`geoinv export`: write a result in a form that another program reads.

One member can be written as a MODFLOW 6 simulation, as the input of the external program that ran
it, or as a grid for GSLIB, VTK or a GIS. It comes from an earlier run's output folder (`run=`),
from a file (`fields=`), or else from the prior. With `format=csv`, an inversion's whole ensemble is
written as tables.

Each `prepare` function reads and checks the inputs, and returns the `Work`: a function that writes
into the output folder and returns the lines to print. A run's `Record` is its `run.json`, which
has the command, the settings, and the digests of the input files.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.forwards import build_forward
from geoinv.case.builders.maps import map_writer
from geoinv.case.builders.priors import build_prior
from geoinv.case.builders.problems import load_observations
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Export
from geoinv.case.schema.experiment import ExperimentKeys
from geoinv.case.schema.reading import read_section, read_settings
from geoinv.cli import Work
from geoinv.cli.records import Record, read_record
from geoinv.core.exceptions import InputError, naming
from geoinv.core.random import member_keys
from geoinv.forward.gridded import GriddedModel
from geoinv.io.grids.reading import read_parameters
from geoinv.io.results.ensemble_tables import write_ensemble_tables
from geoinv.io.results.netcdf import read_result
from geoinv.io.tables.columns import warn
from geoinv.roles.parameters import parameter_shapes
from geoinv.simulators.modflow.exporting import check_exportable, export_modflow6
from geoinv.simulators.modflow.writing import export_member
from geoinv.simulators.running.simulator import Member


def _with_time_steps(experiment: Experiment, settings: Export) -> Experiment:
    """Return the experiment with the command's `time_steps`, if it gives any."""
    update = {"time_steps": settings.time_steps or experiment.section.time_steps}
    return replace(experiment, section=experiment.section.model_copy(update=update))


def _result_file(settings: Export, inputs: Inputs) -> Path:
    """Return the file of fields in the folder `run`: its posterior, or else its realisations."""
    if settings.fields is not None:
        raise InputError("Give either run or fields.")
    folder = inputs.path(settings.run)
    for name in ("posterior.nc", "realizations.nc"):
        if (folder / name).is_file():
            return inputs.file(folder / name)
    raise InputError(f"{folder} holds no posterior.nc or realizations.nc.")


def _read_fields(experiment: Experiment, path: Path, member: int) -> np.ndarray:
    """Return a file's fields `(member, z, y, x)`, refusing a member that it does not have."""
    fields = experiment.fields(path)
    if member >= len(fields):
        raise InputError(f"member must be from 0 to {len(fields) - 1} for {path}.")
    return fields


def _prepare_tables(settings: Export, inputs: Inputs) -> Work:
    """Prepare to write an inversion's ensemble as CSV tables."""
    result = None if settings.run is None else read_result(_result_file(settings, inputs))
    if result is None or "weight" not in result:
        raise InputError("format=csv writes an inversion's ensemble. Give its folder as run=DIR.")
    return lambda folder: [f"Table: {path}" for path in write_ensemble_tables(folder, result)]


def _warn_of_changed_inputs(record: Record, inputs: Inputs) -> None:
    """Warn of each input file of a run that still exists, but has changed since."""
    for file, digest_at_run in record["inputs"].items():
        if Path(file).is_file():
            path = inputs.file(file)  # This records the file's present digest.
            if inputs.digests[str(path)] != digest_at_run:
                warn(f"{file} has changed since the run, so the member may predict otherwise.")


def _prepare_external_model(
    settings: Export, result_file: Path, record: Record, device: torch.device
) -> Work:
    """Prepare to write the folder in which a member of `forward=external` ran, for any program."""
    if settings.steady or settings.time_steps:
        raise InputError("A run of forward=external keeps its own time steps. Remove that key.")
    run_settings = read_settings(record["command"], record["config"])
    run_inputs = Inputs(Path(record["directory"]))
    experiment = Experiment.of(run_settings, run_inputs, device).for_fields(result_file)
    observations = load_observations(run_settings, experiment)
    model = build_forward(run_settings.forward, experiment, observations)

    member = settings.member
    selection = slice(member, member + 1)  # The model takes an ensemble, here of one.
    fields = _read_fields(experiment, result_file, member)
    parameters = {
        name: torch.tensor(values[selection])
        for name, values in read_parameters(result_file).items()
    }
    added_or_removed = parameters.keys() ^ parameter_shapes(model.uncertain).keys()
    if added_or_removed:
        raise InputError(
            f"The parameter {min(added_or_removed)} has changed since the run. Restore it."
        )

    def work(folder: Path) -> list[str]:
        member_folder = folder / f"member_{member}"
        model.export(member_folder, fields[selection], parameters)
        return [f"Model: {member_folder}"]

    return work


def _experiment_and_fields_file(
    settings: Export, inputs: Inputs, device: torch.device
) -> tuple[Experiment, Path | None]:
    """Return the site to export, and the file of fields; None if the prior is to be drawn from.

    With `run`, the site is the one that the run recorded. Only its `crs` can be changed.
    """
    if settings.run is None:
        with naming("fields"):
            path = None if settings.fields is None else inputs.file(settings.fields)
        return Experiment.of(settings, inputs, device), path
    path = _result_file(settings, inputs)
    record = read_record(path.parent)
    section = read_section(ExperimentKeys, record["config"]["experiment"], "experiment")
    section = section.model_copy(update={"crs": settings.experiment.crs or section.crs})
    return Experiment(section, Inputs(Path(record["directory"])), device), path


def _modflow_writer(experiment: Experiment, member: Member, steady: bool) -> Callable[[Path], Any]:
    """Return a function that writes the member into a folder, as a MODFLOW 6 simulation."""
    model_inputs = experiment.model_inputs
    if model_inputs:  # The case has a MODFLOW model already, which gets the member's values.
        return lambda folder: export_member(model_inputs, folder, member.values(None))
    values = member.values(experiment.properties)
    aquifer = experiment.aquifer
    steps = None if steady else experiment.steps
    check_exportable(aquifer)
    if steps is None and not steady:
        raise InputError(
            "MODFLOW needs time steps, and this case has none. Give them, as "
            "'time_steps={duration:7200,count:72}', or steady=true."
        )
    if steady:
        aquifer.check_has_steady_state()
        aquifer.steady_rates()  # Called only for its checks.
    conductivity = np.stack([values[name] for name in ("kz", "ky", "kx")])
    return lambda folder: export_modflow6(folder, aquifer, conductivity, values["ss"], steps=steps)


def _prepare_member(settings: Export, inputs: Inputs, device: torch.device) -> Work:
    """Prepare to write one member as a MODFLOW 6 simulation, or as a grid or a map."""
    experiment, fields_file = _experiment_and_fields_file(settings, inputs, device)
    experiment = _with_time_steps(experiment, settings)
    member = settings.member
    if fields_file is None:
        random_key = member_keys(settings.seed, member + 1, device)[-1:]
        field = build_prior(settings, experiment).sample(random_key)[0].cpu().numpy()
        parameters = {}
    else:
        experiment = experiment.for_fields(fields_file)
        field = _read_fields(experiment, fields_file, member)[member]
        parameters = {name: values[member] for name, values in read_parameters(fields_file).items()}

    # Only a simulation needs the field's values to have hydraulic properties.
    is_modflow = settings.format == "modflow6"
    properties = experiment.geology if is_modflow else None
    active = experiment.grid.mask("active", experiment.active)
    GriddedModel(experiment.grid, active, properties).check_fields(torch.tensor(field)[None])
    if not is_modflow:
        result_file = fields_file if settings.run is not None else None
        if result_file:
            config = read_record(result_file.parent)["config"]
        else:
            config = settings.model_dump(warnings=False)
        return map_writer(settings.format, experiment, config, (member, field), result_file)
    write_simulation = _modflow_writer(experiment, Member(field, parameters), settings.steady)

    def work(folder: Path) -> list[str]:
        member_folder = folder / f"member_{member}"
        write_simulation(member_folder)
        return [f"MODFLOW 6 simulation: {member_folder}"]

    return work


def prepare_export(settings: Export, inputs: Inputs, device: torch.device) -> Work:
    """Read and check what is to be exported, and return the function that writes it."""
    if settings.format == "csv":
        return _prepare_tables(settings, inputs)
    if settings.run is not None and settings.format == "modflow6":
        result_file = _result_file(settings, inputs)
        record = read_record(result_file.parent)
        _warn_of_changed_inputs(record, inputs)
        if record["config"].get("forward", {}).get("name") == "external":
            return _prepare_external_model(settings, result_file, record, device)
    return _prepare_member(settings, inputs, device)
