"""`experiment.modflow6` and its `geology` and `unknowns` as objects."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

from geoinv.case.inputs import Inputs
from geoinv.case.schema.experiment import ExperimentKeys, GeologyKeys
from geoinv.case.schema.sections import Section, build, entries
from geoinv.core.exceptions import InputError, naming
from geoinv.io.grids.reading import read_fields, read_grid
from geoinv.simulators.modflow.placement import GeologyGrid
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.unknowns import Unknown

_YIELD: Final = "specific_yield"


def _with_zones(make: Any, key: str, section: Section, inputs: Inputs) -> Any:
    with naming(key):
        file = dict(section)["zone_file"]
        return build(make, "", section, zone_file=file and inputs.file(file))


def _has_the_models_cells(path: Path, simulation: Modflow6Simulation) -> bool:
    shapes = []
    # Whatever needs the file will say what is wrong with it.
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        try:
            shapes = [read_fields(path).shape[-2:]]
        except InputError:
            shapes = [own.shape[-2:] for own in read_grid(path).values()]
    return simulation.flows[0].shape[1:] in shapes


def load_simulation(
    section: ExperimentKeys, inputs: Inputs, grid_files: Iterable[Path], *, by_cells: bool
) -> Modflow6Simulation:
    """The geology has an uneven or rotated model's own cells if `by_cells`, or if a file has."""
    with naming("experiment.modflow6"):
        simulation = build(Modflow6Simulation, "", section, inputs.path(section.modflow6 or ""))
        for path in simulation.folder.files():
            inputs.file(path)
    geology = _with_zones(
        GeologyGrid, "experiment.geology", section.geology or GeologyKeys(), inputs
    )
    if geology.cell is None and simulation.geometry and not simulation.geometry.is_upright:
        files = (path for path in grid_files if path.is_file())
        if by_cells or any(_has_the_models_cells(path, simulation) for path in files):
            geology = replace(geology, cell="model")
    simulation = simulation.with_geology(geology)
    with naming("experiment.geology"):
        _ = simulation.grid
    return simulation


def _facies_yields(
    section: ExperimentKeys, geology: GeologyGrid, log_scale: bool
) -> dict[str, Unknown]:
    facies, unknowns = entries(section.facies), {}
    for name, own in facies.items():
        value, factor = own.specific_yield, (own.uncertainty or {}).get(_YIELD)
        if value is None and factor is None:
            continue
        if log_scale and len(facies) > 1:
            raise InputError(
                f"experiment.facies.{name}: a Gaussian field has no facies to give a specific "
                "yield to. Make that one of experiment.unknowns."
            )
        region = {key: vars(geology)[key] for key in ("model", "layers", "zone_file", "zones")}
        code = None if log_scale else own.code
        unknowns[f"facies{own.code}_{_YIELD}".replace("-", "_")] = Unknown(
            _YIELD, factor or 1, value, facies=code, **region
        )
    return unknowns


def load_unknowns(
    section: ExperimentKeys, inputs: Inputs, simulation: Modflow6Simulation | None, log_scale: bool
) -> dict[str, Unknown]:
    geology = simulation.geology if simulation else None
    unknowns = _facies_yields(section, geology or GeologyGrid(), log_scale)
    for name, own in entries(section.unknowns).items():
        unknowns[name] = _with_zones(Unknown, f"experiment.unknowns.{name}", own, inputs)
    return unknowns


def check_without_modflow(section: ExperimentKeys) -> None:
    given = [
        key for key in ("geology", "unknowns", "length_unit", "time_unit") if dict(section)[key]
    ]
    given += [
        f"facies.{name}.{_YIELD}"
        for name, own in entries(section.facies).items()
        if own.specific_yield or _YIELD in (own.uncertainty or {})
    ]
    if given:
        raise InputError(
            f"experiment.{given[0]} needs experiment.modflow6. Give that, or remove it."
        )
