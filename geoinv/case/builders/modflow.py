"""Load a user's MODFLOW 6 simulation, with the geology and the unknowns that a case adds to it.

`experiment.modflow6` names the simulation's folder. `experiment.geology` says which of the model's
cells the simulated geology fills, and on what grid. `experiment.unknowns` lists further uncertain
inputs, such as recharge.
"""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Final

import numpy as np

from geoinv.case.inputs import Inputs
from geoinv.case.schema.experiment import ExperimentKeys, GeologyKeys
from geoinv.case.schema.sections import Section, build, entries
from geoinv.core.exceptions import GeoinvWarning, InputError, naming
from geoinv.io.grids.reading import read_outline
from geoinv.io.tables.dates import UnreadableError, moments
from geoinv.simulators.modflow.placement import GeologyGrid
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.unknowns import Unknown

_SPECIFIC_YIELD: Final = "specific_yield"
# The keys that select cells of the model, which `GeologyGrid` and `Unknown` both have.
_REGION_KEYS = ("model", "layers", "zone_file", "zones")


def _build_with_zone_file(factory: Any, key: str, section: Section, inputs: Inputs) -> Any:
    """Build a `GeologyGrid` or an `Unknown`, finding its `zone_file` among the case's inputs."""
    with naming(key):
        zone_file = dict(section)["zone_file"]
        return build(factory, "", section, zone_file=zone_file and inputs.file(zone_file))


def _matches_model_shape(path: Path, simulation: Modflow6Simulation) -> bool:
    """Return whether a grid file has as many rows and columns as the first flow model."""
    # Errors are ignored here, since whatever needs the file will say what is wrong with it.
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        sizes = read_outline(path).sizes
        return simulation.flows[0].shape[1:] == (sizes.get("y", 1), sizes.get("x", 1))
    return False


def load_simulation(
    section: ExperimentKeys, inputs: Inputs, grid_files: Iterable[Path], *, by_cells: bool
) -> Modflow6Simulation:
    """Read the simulation that `experiment.modflow6` names, and place the geology in it.

    If the model's grid is uneven or rotated and `experiment.geology.cell` is not given, the geology
    gets the model's own cells if `by_cells` is true, or if one of `grid_files` has their shape.

    Args:
        grid_files: the files that the case gives on the geology's grid, such as `truth`.
    """
    with naming("experiment.modflow6"):
        simulation = build(Modflow6Simulation, "", section, inputs.path(section.modflow6 or ""))
        for path in simulation.folder.files():
            inputs.file(path)  # Record its checksum, so that resuming notices a changed model.
    geology = _build_with_zone_file(
        GeologyGrid, "experiment.geology", section.geology or GeologyKeys(), inputs
    )
    if geology.cell is None and simulation.geometry and not simulation.geometry.is_upright:
        existing_files = (path for path in grid_files if path.is_file())
        if by_cells or any(_matches_model_shape(path, simulation) for path in existing_files):
            geology = replace(geology, cell="model")
    simulation = simulation.with_geology(geology)
    with naming("experiment.geology"):
        _ = simulation.grid  # Make the grid here, so that a mistake is reported under this key.
    return simulation


def _specific_yield_unknowns(
    section: ExperimentKeys, geology: GeologyGrid, log_scale: bool
) -> dict[str, Unknown]:
    """Return an `Unknown` for each facies that states a specific yield or its uncertainty."""
    all_facies = entries(section.facies)
    unknowns = {}
    for name, facies in all_facies.items():
        factor = (facies.uncertainty or {}).get(_SPECIFIC_YIELD)
        if facies.specific_yield is None and factor is None:
            continue
        if log_scale and len(all_facies) > 1:
            raise InputError(
                f"experiment.facies.{name}: a Gaussian field has no facies to give a specific "
                "yield to. Make that one of experiment.unknowns."
            )
        region = {key: vars(geology)[key] for key in _REGION_KEYS}
        unknown_name = f"facies{facies.code}_{_SPECIFIC_YIELD}".replace("-", "_")
        unknowns[unknown_name] = Unknown(
            _SPECIFIC_YIELD,
            factor=factor or 1,
            value=facies.specific_yield,
            facies=None if log_scale else facies.code,
            **region,
        )
    return unknowns


def load_unknowns(
    section: ExperimentKeys, inputs: Inputs, simulation: Modflow6Simulation | None, log_scale: bool
) -> dict[str, Unknown]:
    """Return the model's uncertain inputs by name: the facies' yields and `experiment.unknowns`.

    Args:
        log_scale: whether the fields are log10 conductivity, and so have no facies codes.
    """
    geology = simulation.geology if simulation else None
    unknowns = _specific_yield_unknowns(section, geology or GeologyGrid(), log_scale)
    for name, keys in entries(section.unknowns).items():
        unknowns[name] = _build_with_zone_file(Unknown, f"experiment.unknowns.{name}", keys, inputs)
    return unknowns


def warn_of_other_start(simulation: Modflow6Simulation, start: Any, day_first: bool | None) -> None:
    """Warn if `table.start` is another moment than the simulation's START_DATE_TIME."""
    if start is None or simulation.start is None:
        return
    gaps = []
    # Where the order of day and month is not known, agreement under either will do.
    for order in (True, False) if day_first is None else (day_first,):
        with suppress(UnreadableError):
            both = moments([str(start), simulation.start], order)
            zone_gap = np.nan_to_num(np.diff(both.offset))
            gaps.append(abs(np.diff(both.days) * 86400 + np.diff(both.seconds) - zone_gap)[0])
    if gaps and min(gaps) >= 1:
        warnings.warn(
            f"table.start is {start}, but the model's START_DATE_TIME is {simulation.start}. "
            f"Dates are counted from table.start, which is {min(gaps) / 86400:.3g} days off. Time "
            "0 is the start of the first stress period, even a steady one. If the model's date is "
            "right, remove table.start.",
            GeoinvWarning,
            stacklevel=2,
        )


def check_without_modflow(section: ExperimentKeys) -> None:
    """Refuse the keys that need a MODFLOW model, in an experiment that has none."""
    modflow_keys = [
        key for key in ("geology", "unknowns", "length_unit", "time_unit") if dict(section)[key]
    ]
    for name, facies in entries(section.facies).items():
        if facies.specific_yield or _SPECIFIC_YIELD in (facies.uncertainty or {}):
            modflow_keys.append(f"facies.{name}.{_SPECIFIC_YIELD}")
    if modflow_keys:
        raise InputError(
            f"experiment.{modflow_keys[0]} needs experiment.modflow6. Give that, or remove it."
        )
