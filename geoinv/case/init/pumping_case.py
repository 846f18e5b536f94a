"""Write a case from the tables of pumping tests, for `geoinv init DIR wells=... tests=...`.

The three tables list the wells, the pumping rates and the drawdowns. A uniform aquifer is first
fitted to the drawdowns, by Theis's solution or Hantush and Jacob's for a leaky aquifer. That fit
gives the prior's mean, the wells' skins and the extent of the grid. The case file is then written
from a template. It lists the warnings about anything in the data that looks wrong, so that they
reach every report of the case.
"""

import json
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from geoinv.analysis.type_curves import Fit, best_uniform, pumped_well_readings
from geoinv.analysis.well_functions import Pump
from geoinv.case.case_file import CASE_FILE
from geoinv.case.config import load_config
from geoinv.case.init.campaign import Campaign, read_campaign
from geoinv.case.init.sample_case import fill_folder
from geoinv.case.init.well_grid import WellGrid, least_skin, nearest_well_distance, well_grid
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import TableKeys
from geoinv.case.schema.reading import read_settings
from geoinv.core.exceptions import InputError, doubts_and_notices, naming, recorded_warnings
from geoinv.core.paths import without_folders
from geoinv.data.error_sizes import LONGEST_SERIES
from geoinv.io.tables.columns import quoted, warn
from geoinv.io.tables.observations import observation_files
from geoinv.io.text import existing_file

# The command's three required arguments.
_TABLE_ARGUMENTS = ("wells", "tests", "observations")
_LOCATIONS_FILE = "locations.csv"
_USAGE = "geoinv init DIR wells=FILE tests=FILE observations=FILE [test=NAME] [table.KEY=VALUE]"
# From this storativity up, the aquifer is taken to be unconfined.
_UNCONFINED_STORATIVITY = 0.005
# A fitted storativity below this means that the data do not determine it.
_MIN_STORATIVITY = 1e-10
# No ground releases more water than its own volume.
_MAX_STORATIVITY = 1.0
_MAX_SKIN = 200.0
# A fit gets a warning if its rms error exceeds this fraction of the rms drawdown.
_POOR_FIT_FRACTION = 0.3
# An observation well gets a warning if it is within this many cells of a pumped well.
_MIN_CELLS_FROM_PUMP = 3
# A pumped well gets a warning if it is further from its cell's centre than this fraction of the
# distance to the nearest observation well.
_MAX_OFFSET_FRACTION = 0.025
# The finest scale of the prior's fields, as a fraction of their correlation length.
_RESOLUTION_FRACTION = 0.2
# How many readings are kept of each series, if some series are very long.
_THINNED_READINGS = 100
_CASE_TEMPLATE = """\
# yaml-language-server: $schema=case.schema.json
# Pumping tests, in metres and seconds. File names are relative to this file.
#   geoinv check case=.        draws the layout and the drawdowns
#   geoinv calibrate case=.    fits a uniform aquifer
#   geoinv invert case=.       fits fields of conductivity and storage
#   geoinv validate case=.     predicts each test from the others
# {summary}
# The tables of wells and tests are copied here for the record, and are not read again.
{remarks}
observations: {observations}
table: {table}
errors: {{estimate: true}} # from the data

experiment:
  # nx, ny, x0 and y0 are of the inner cells. `padding` more on each side grow outward.
  grid:
    nx: {grid.nx}
    ny: {grid.ny}
    x0: {x0}
    y0: {y0}
    dx: {dx}
    dy: {dy}
    dz: {dz} # {thickness}
    padding: {design.padding}
    growth: {design.growth}

  continuous: {{scale: log10, specific_storage: {storage}}}
  storage_field: # log10 of specific storage, about that value
    covariance: {{kind: exponential, sill: 0.09, length: {length}}}
    uncertainty: {{mean: 0.6, sill: 4, length: 3}}
    resolution: {resolution}

  flow:
    fixed_head: {{west: 0, east: 0, south: 0, north: 0}} # too far away to matter
{options}    wells: # each rate is [[start, m3/s], ...], and here extraction is negative
{wells}
  # How far calibrate searches.
  parameters: {parameters}

prior: # log10 of conductivity, in m/s
  name: gaussian
  mean: {mean:.3f}
  covariance: {{kind: exponential, sill: 0.19, length: {length}}}
  uncertainty: {{mean: 0.5, sill: 4, length: 3}}
  resolution: {resolution} # the field is smooth over shorter distances

method: rml
"""


class _Key(str):
    """Text that `_yaml` writes without quotes, such as one of geoinv's own keys.

    A user's names are quoted, so that YAML reads names such as `1931` and `no` as text.
    """


def _yaml(value: Any, digits: int = 12) -> str:
    """Return a value as one line of YAML, with floats rounded to `digits` significant digits."""
    if isinstance(value, Mapping):
        pairs = (f"{_yaml(key)}: {_yaml(item, digits)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_yaml(item, digits) for item in value)}]"
    if isinstance(value, float):
        # Adding 0.0 turns -0.0 into 0.0.
        mantissa, exponent_mark, exponent = f"{value + 0.0:.{digits}g}".partition("e")
        if exponent_mark and "." not in mantissa:
            mantissa += ".0"  # YAML 1.1 reads `1e-05` as text, but `1.0e-05` as a number.
        return mantissa + exponent_mark + exponent
    return value if isinstance(value, _Key) else json.dumps(value, ensure_ascii=False)


def _section(**values: Any) -> dict[_Key, Any]:
    """Return a section for `_yaml` to write with unquoted keys, leaving out any None values."""
    return {_Key(key): value for key, value in values.items() if value is not None}


def _wrapped_yaml(numbers: Any, indent: int) -> str:
    """Return a list of numbers as YAML over several lines. Text might be broken at its spaces."""
    lines = textwrap.wrap(_yaml(numbers), 98 - indent, break_on_hyphens=False)
    return f"\n{' ' * indent}".join(lines)


def _well_yaml(pump: Pump, fit: Fit) -> str:
    """Return the lines of one entry of `experiment.flow.wells`."""
    skin = fit.aquifer.skins.get(pump.name)
    # The readings give only the skin over the transmissivity, which is uncertain at the well.
    skin_uncertainty = None if skin is None else max(3, round(skin / 2))
    # Extraction is positive for a `Pump`, and negative in a case.
    rates_by_test = {
        test: [(start, -rate) for start, rate in steps] for test, steps in pump.rates.items()
    }
    section = _section(
        x=pump.x,
        y=pump.y,
        radius=pump.radius,
        skin=skin,
        rate=rates_by_test.get("", rates_by_test),  # A single unnamed test needs no name.
        uncertainty=_section(rate=1.2, skin=skin_uncertainty),
    )
    lines = [f"{_yaml(pump.name)}:"]
    lines += [f"  {key}: {_yaml(value)}" for key, value in section.items()]
    return "".join(f"      {line}\n" for line in lines)


def _usable_skins(campaign: Campaign, fit: Fit) -> dict[str, float]:
    """Return the fitted skins by well, rounded and limited to what the grid can represent."""
    # Adding 0.0 turns -0.0 into 0.0.
    skins = {name: round(skin, 2) + 0.0 for name, skin in fit.aquifer.skins.items()}
    for pump in campaign.pumps:
        if pump.name not in skins:
            continue
        fitted_skin = skins[pump.name]
        min_skin = least_skin(pump, campaign.data, fit.aquifer)
        if not min_skin <= fitted_skin <= _MAX_SKIN:
            skins[pump.name] = min(max(fitted_skin, min_skin), _MAX_SKIN)
            warn(
                f"The readings in {pump.name!r} ask for a skin of {fitted_skin:g}, and the case "
                f"takes {skins[pump.name]:g}. Check them and the well's radius, or leave them out."
            )
    return skins


def _fit_uniform_aquifer(campaign: Campaign) -> Fit:
    """Fit a uniform aquifer to the drawdowns.

    If the storativity is that of a water table and the thickness is known, the fit is repeated with
    Jacob's correction for an unconfined aquifer.
    """
    thickness = campaign.thickness
    fit = best_uniform(campaign.pumps, campaign.data)
    if fit.aquifer.storativity < _MIN_STORATIVITY:
        raise InputError(
            f"The readings change too little with time to give a storativity ({fit.aquifer}). "
            "Include earlier ones, and check that they count from the level before pumping."
        )
    if fit.aquifer.storativity > _MAX_STORATIVITY:
        raise InputError(
            f"No aquifer has a storativity above 1, but these tables give {fit.aquifer}. Check the "
            "units of the rates, times and lengths. Without a unit in its heading, such as "
            "`rate (m3/d)`, a column is read in metres and seconds."
        )
    if thickness and fit.aquifer.storativity >= _UNCONFINED_STORATIVITY:
        max_drawdown = campaign.data.value.max()
        if max_drawdown < thickness:
            fit = best_uniform(campaign.pumps, campaign.data, thickness)
        else:
            warn(
                f"The storativity is that of a water table, but a drawdown of {max_drawdown:g} m "
                f"would empty {thickness:g} m of aquifer. The case is confined; check the units."
            )
    return replace(fit, aquifer=replace(fit.aquifer, skins=_usable_skins(campaign, fit)))


def _warn_about_fit(campaign: Campaign, fit: Fit) -> None:
    """Warn if the uniform aquifer is ambiguous or implausible, or if it fits poorly."""
    data = campaign.data
    storativity = fit.aquifer.storativity
    if pumped_well_readings(campaign.pumps, data).all():
        warn(
            "Only pumped wells were read. They give the transmissivity, but cannot tell "
            "storativity from skin, so neither means much alone."
        )
    if not 1e-7 < storativity < 0.5:
        warn(f"No aquifer has a storativity of {storativity:.2g}. Check the tables' units.")
    relative_error = fit.error / np.sqrt(np.mean(data.value[fit.used] ** 2))
    if relative_error > _POOR_FIT_FRACTION:
        warn(
            f"A uniform aquifer misses these drawdowns by {relative_error:.0%}. Check the units "
            "and the rates, and that the tests are of one site; test=NAME takes one of them."
        )


def _warn_about_grid(campaign: Campaign, design: WellGrid) -> None:
    """Warn of pumped wells that are off their cell's centre, or too close to observation wells."""
    data = campaign.data
    grid = design.inner
    for pump in campaign.pumps:
        _, row, column = grid.positions([pump.x], [pump.y], None, [pump.name])[0].astype(int)
        _, row_heights, column_widths = grid.sizes()
        cell_size = max(row_heights[row], column_widths[column])
        centres = grid.coordinates()
        offset = math.hypot(centres["x"][column] - pump.x, centres["y"][row] - pump.y)
        if offset > _MAX_OFFSET_FRACTION * nearest_well_distance(pump, data):
            warn(
                f"{pump.name!r} is {offset:.2g} m from the centre of its cell, where the solver "
                "puts it, since other pumped wells leave no room. The nearest readings will show "
                "that.",
                doubt=False,
            )
        in_other_well = ~pump.contains(data)
        too_close = (pump.distances(data) < _MIN_CELLS_FROM_PUMP * cell_size) & in_other_well
        while_pumped = np.isin(data.test, list(pump.rates))
        names = sorted(set(np.array(data.name)[too_close & while_pumped].tolist()))
        if names:
            warn(
                f"{quoted(names, 5)}: within {_MIN_CELLS_FROM_PUMP} cells of {pump.name!r}, whose "
                f"cell is {cell_size:.3g} m wide, the grid's drawdown may be off by more than 1%.",
                doubt=False,
            )


def _remarks_yaml(input_warnings: Sequence[Warning], campaign: Campaign) -> str:
    """Return the keys `doubts` and `notices`, with the warnings that only `init` can raise."""
    raised_again = {str(warning) for warning in campaign.observation_warnings}
    doubts, notices = doubts_and_notices(
        [warning for warning in input_warnings if str(warning) not in raised_again]
    )
    text = ""
    for heading, messages in (
        ("doubts: # No report is green until you have checked these, and deleted them.", doubts),
        ("notices: # Reports list these.", notices),
    ):
        if messages:
            items = "".join(f"  - {_yaml(without_folders(message))}\n" for message in messages)
            text += f"\n{heading}\n{items}"
    return text


def _case_text(
    campaign: Campaign, fit: Fit, design: WellGrid, *, observations: Any, table: Any, remarks: str
) -> str:
    """Return the text of the case file.

    Args:
        observations, table: the values of those two keys.
        remarks: the result of `_remarks_yaml`.
    """
    aquifer = fit.aquifer
    grid = design.inner
    data = campaign.data

    # The prior's correlation length is the median distance between wells.
    pump_positions = [(pump.x, pump.y) for pump in campaign.pumps]
    positions = np.unique([*zip(data.x, data.y, strict=True), *pump_positions], axis=0)
    length = np.median(pdist(positions)) if len(positions) > 1 else grid.nx * np.mean(grid.dx)

    flow_options = []
    if aquifer.leakance:
        leakage = _section(leakance=aquifer.leakance, uncertainty=3)
        flow_options.append(f"leakage: {_yaml(leakage, 4)} # 1/s")
    if aquifer.thickness:  # A fit has a thickness only if it is unconfined.
        flow_options.append("unconfined: true # Jacob's correction, as the storativity is large")

    search_factors = _section(
        transmissivity=10, storativity=30, leakance=30 if aquifer.leakance else None
    )
    search_ranges = {name: _section(factor=factor) for name, factor in search_factors.items()}
    if campaign.thickness:
        thickness_comment = "the aquifer's thickness"
    else:
        thickness_comment = "no thickness was given, so conductivity is transmissivity"
    return _CASE_TEMPLATE.format(
        summary=fit.summary,
        remarks=remarks,
        grid=grid,
        design=design,
        x0=_yaml(grid.x0),
        y0=_yaml(grid.y0),
        dx=_wrapped_yaml(grid.dx, indent=6),
        dy=_wrapped_yaml(grid.dy, indent=6),
        dz=_yaml(grid.dz),
        thickness=thickness_comment,
        storage=_yaml(aquifer.storativity / grid.dz, digits=4),
        length=_yaml(float(length), digits=3),
        resolution=_yaml(float(length) * _RESOLUTION_FRACTION, digits=2),
        options="".join(f"    {line}\n" for line in flow_options),
        wells="".join(_well_yaml(pump, fit) for pump in campaign.pumps),
        parameters=_yaml(search_ranges),
        mean=math.log10(aquifer.transmissivity / grid.dz),
        observations=_yaml(observations),
        table=_yaml(table),
    )


def _parse_arguments(arguments: Sequence[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """Read the command's `KEY=VALUE` words.

    Returns:
        The file names of the three tables, and those keys of `table` that differ from their
        defaults. The latter say how to read the observations.
    """
    tables = {}
    table_overrides = []
    test_option = {}
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key in _TABLE_ARGUMENTS and value:
            tables[key] = value
        elif key in ("test", "table.test") and value:
            test_option["test"] = value
        elif key.startswith("table.") and key != "table.locations":
            table_overrides.append(argument)
        else:
            raise InputError(f"`geoinv init` cannot use {argument!r}. Write: {_USAGE}")
    for key in _TABLE_ARGUMENTS:
        if key not in tables:
            raise InputError(f"{key}=FILE is missing. Write: {_USAGE}")
    # The `table` keys are parsed and checked just as `geoinv invert` would do it.
    section = read_settings("invert", load_config("invert", table_overrides)).table
    defaults = dict(TableKeys())
    options = {key: value for key, value in section if value != defaults[key]}
    return tables, options | test_option


def _summary_lines(campaign: Campaign, fit: Fit, design: WellGrid, dz: float) -> list[str]:
    """Return the lines that tell the user what was read, fitted and designed."""
    data = campaign.data
    grid = design.whole
    if not campaign.thickness:
        thickness_line = (
            "No thickness is given, so the layer is 1 m thick: conductivity is transmissivity, "
            "and specific storage is storativity."
        )
    elif fit.aquifer.thickness:
        thickness_line = (
            f"The aquifer is {dz:g} m thick, and unconfined: the fit has Jacob's correction."
        )
    else:
        thickness_line = f"The aquifer is {dz:g} m thick."
    return [
        *campaign.reading_notes,
        f"{len(data):,} readings in {len(data.series())} series, of {len(set(data.test))} test(s).",
        fit.summary,
        thickness_line,
        f"Grid: {grid.nx} × {grid.ny} cells, {np.sum(grid.dx):,.0f} m across.",
    ]


def _read_thinned(
    wells_file: Path, tests_file: Path, reading_files: Sequence[Path], options: dict[str, Any]
) -> tuple[Campaign, dict[str, Any]]:
    """Read the tables, and return them with the keys of `table`, which thin any long series."""
    campaign = read_campaign(wells_file, tests_file, reading_files, options)
    if max(map(len, campaign.data.series())) <= LONGEST_SERIES or "thin" in options:
        return campaign, options
    warn(
        f"Some series are very long, so the case keeps {_THINNED_READINGS} readings of each. "
        "See table.thin.",
        doubt=False,
    )
    options = options | {"thin": _THINNED_READINGS, "spacing": "log"}
    return read_campaign(wells_file, tests_file, reading_files, options), options


def init_pumping_case(folder: Path, arguments: Sequence[str]) -> list[str]:
    """Write a case into `folder`, with copies of its tables, and return the lines to print.

    Args:
        arguments: the command's `KEY=VALUE` words, as in `_USAGE`.
    """
    tables, options = _parse_arguments(arguments)
    with naming("wells"):
        wells_file = existing_file(tables["wells"])
    with naming("tests"):
        tests_file = existing_file(tables["tests"])
    with naming("observations"):
        listed_files = observation_files(Inputs(Path()).paths(tables["observations"]))
    # A folder of observations may also hold the other two tables.
    other_files = [
        file
        for file in listed_files
        if not (file.samefile(wells_file) or file.samefile(tests_file))
    ]
    reading_files = other_files or listed_files

    with recorded_warnings() as input_warnings:
        campaign, options = _read_thinned(wells_file, tests_file, reading_files, options)
        fit = _fit_uniform_aquifer(campaign)
        dz = float(f"{campaign.thickness or 1:.4g}")
        design = well_grid(campaign.pumps, campaign.data, fit.aquifer, dz)
        _warn_about_fit(campaign, fit)
        _warn_about_grid(campaign, design)

    file_names = [file.name for file in reading_files]
    case_text = _case_text(
        campaign,
        fit,
        design,
        observations=file_names if len(file_names) > 1 else file_names[0],
        table=_section(locations=_Key(_LOCATIONS_FILE), **options),
        remarks=_remarks_yaml(input_warnings, campaign),
    )
    fill_folder(
        folder,
        [
            (CASE_FILE, case_text),
            (_LOCATIONS_FILE, campaign.locations.to_csv(index=False, lineterminator="\n")),
            (f"wells{wells_file.suffix}", wells_file),
            (f"tests{tests_file.suffix}", tests_file),
            *zip(file_names, reading_files, strict=True),
        ],
    )
    return _summary_lines(campaign, fit, design, dz)
