"""`geoinv export`: one member for its model, GSLIB, VTK or a GIS; or the ensemble as CSV."""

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


def _with_steps(experiment: Experiment, settings: Export) -> Experiment:
    steps = {"time_steps": settings.time_steps or experiment.section.time_steps}
    return replace(experiment, section=experiment.section.model_copy(update=steps))


def _result(settings: Export, inputs: Inputs) -> Path:
    if settings.fields is not None:
        raise InputError("Give either run or fields.")
    folder = inputs.path(settings.run)
    results = [folder / n for n in ("posterior.nc", "realizations.nc") if (folder / n).is_file()]
    if not results:
        raise InputError(f"{folder} holds no posterior.nc or realizations.nc.")
    return inputs.file(results[0])


def _tables(settings: Export, inputs: Inputs) -> Work:
    result = None if settings.run is None else read_result(_result(settings, inputs))
    if result is None or "weight" not in result:
        raise InputError("format=csv writes an inversion's ensemble. Give its folder as run=DIR.")
    return lambda folder: [f"Table: {path}" for path in write_ensemble_tables(folder, result)]


def _of_a_program(settings: Export, path: Path, record: Record, device: torch.device) -> Work:
    """The folder in which the member ran, whatever the program is."""
    if settings.steady or settings.time_steps:
        raise InputError("A run of forward=external keeps its own time steps. Remove that key.")
    own, inputs = (
        read_settings(record["command"], record["config"]),
        Inputs(Path(record["directory"])),
    )
    experiment = Experiment.of(own, inputs, device).for_fields(path)
    model = build_forward(own.forward, experiment, load_observations(own, experiment))
    fields, number = experiment.fields(path), settings.member
    if number >= len(fields):
        raise InputError(f"member must be from 0 to {len(fields) - 1} for {path}.")
    parameters = {n: torch.tensor(v[number : number + 1]) for n, v in read_parameters(path).items()}
    if changed := parameters.keys() ^ parameter_shapes(model.uncertain).keys():
        raise InputError(f"The parameter {min(changed)} has changed since the run. Restore it.")

    def work(folder: Path) -> list[str]:
        model.export(folder / f"member_{number}", fields[number : number + 1], parameters)
        return [f"Model: {folder / f'member_{number}'}"]

    return work


def _source(
    settings: Export, inputs: Inputs, device: torch.device
) -> tuple[Experiment, Path | None]:
    if settings.run is None:
        with naming("fields"):
            path = None if settings.fields is None else inputs.file(settings.fields)
        return Experiment.of(settings, inputs, device), path
    path = _result(settings, inputs)
    record = read_record(path.parent)
    section = read_section(ExperimentKeys, record["config"]["experiment"], "experiment")
    section = section.model_copy(update={"crs": settings.experiment.crs or section.crs})
    return Experiment(section, Inputs(Path(record["directory"])), device), path


def _modflow_writer(experiment: Experiment, member: Member, steady: bool) -> Any:
    if inputs := experiment.model_inputs:
        return lambda folder: export_member(inputs, folder, member.values(None))
    values = member.values(experiment.properties)
    aquifer, steps = experiment.aquifer, None if steady else experiment.steps
    check_exportable(aquifer)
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


def prepare_export(settings: Export, inputs: Inputs, device: torch.device) -> Work:
    if settings.format == "csv":
        return _tables(settings, inputs)
    if settings.run is not None and settings.format == "modflow6":
        record = read_record((result := _result(settings, inputs)).parent)
        for file, digest in record["inputs"].items():
            if Path(file).is_file() and inputs.digests[str(inputs.file(file))] != digest:
                warn(f"{file} has changed since the run, so the member may predict otherwise.")
        if record["config"].get("forward", {}).get("name") == "external":
            return _of_a_program(settings, result, record, device)
    (experiment, path), kind, number = (
        _source(settings, inputs, device),
        settings.format,
        settings.member,
    )
    experiment = _with_steps(experiment, settings)
    if path is None:
        keys = member_keys(settings.seed, number + 1, device)[-1:]
        field, parameters = build_prior(settings, experiment).sample(keys)[0].cpu().numpy(), {}
    else:
        experiment = experiment.for_fields(path)
        fields = experiment.fields(path)
        if number >= len(fields):
            raise InputError(f"member must be from 0 to {len(fields) - 1} for {path}.")
        field, parameters = (
            fields[number],
            {n: v[number] for n, v in read_parameters(path).items()},
        )
    properties = experiment.geology if kind == "modflow6" else None
    active = experiment.grid.mask("active", experiment.active)
    GriddedModel(experiment.grid, active, properties).check_fields(torch.tensor(field)[None])
    if kind != "modflow6":
        run = path if settings.run is not None else None
        config = read_record(run.parent)["config"] if run else settings.model_dump(warnings=False)
        return map_writer(kind, experiment, config, (number, field), run)
    write = _modflow_writer(experiment, Member(field, parameters), settings.steady)

    def work(folder: Path) -> list[str]:
        write(folder / f"member_{number}")
        return [f"MODFLOW 6 simulation: {folder / f'member_{number}'}"]

    return work
