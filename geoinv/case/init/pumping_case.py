"""`geoinv init` from the tables of a pumping campaign."""

import json
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from geoinv.analysis.type_curves import Fit, best_uniform, own_readings
from geoinv.analysis.well_functions import Pump
from geoinv.case.case_file import CASE_FILE
from geoinv.case.config import load_config
from geoinv.case.init.campaign import Campaign, read_campaign
from geoinv.case.init.sample_case import fill_folder
from geoinv.case.init.well_grid import WellGrid, least_skin, nearest_well, well_grid
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import TableKeys
from geoinv.case.schema.reading import read_settings
from geoinv.core.exceptions import InputError, naming
from geoinv.data.error_sizes import LONGEST_SERIES
from geoinv.io.tables.columns import quoted, warn
from geoinv.io.tables.observations import observation_files
from geoinv.io.text import existing_file

_TABLES, _LOCATIONS = ("wells", "tests", "observations"), "locations.csv"
_USAGE = "geoinv init DIR wells=FILE tests=FILE observations=FILE [test=NAME] [table.KEY=VALUE]"
_WATER_TABLE, _POOR_FIT, _MOST_SKIN, _CLEAR_CELLS = 0.005, 0.3, 200.0, 3
_NO_STORAGE = 1e-10
_OFF_CENTRE = 0.025  # Of the distance to the nearest observation well.
_FINEST_SHARE, _THINNED = 0.2, 100
_CASE = """\
# yaml-language-server: $schema=case.schema.json
# Pumping tests, in metres and seconds. File names are relative to this file.
#   geoinv check case=.        draws the layout and the drawdowns
#   geoinv calibrate case=.    fits a uniform aquifer
#   geoinv invert case=.       fits fields of conductivity and storage
#   geoinv validate case=.     predicts each test from the others
# {summary}
# The tables of wells and tests are copied here for the record, and are not read again.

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
    """One of ours. A user's names are quoted, so that `1931` and `no` stay text."""


def _yaml(value: Any, digits: int = 12) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_yaml(k)}: {_yaml(v, digits)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(_yaml(item, digits) for item in value)}]"
    if isinstance(value, float):
        mantissa, e, exponent = f"{value + 0.0:.{digits}g}".partition("e")
        return mantissa + ".0" * (bool(e) and "." not in mantissa) + e + exponent
    return value if isinstance(value, _Key) else json.dumps(value, ensure_ascii=False)


def _keys(**values: Any) -> dict[_Key, Any]:
    return {_Key(key): value for key, value in values.items() if value is not None}


def _wrapped(value: Any, indent: int) -> str:
    """Of numbers only."""
    return f"\n{' ' * indent}".join(
        textwrap.wrap(_yaml(value), 98 - indent, break_on_hyphens=False)
    )


def _well(pump: Pump, fit: Fit) -> str:
    skin = fit.aquifer.skins.get(pump.name)
    # The readings give the skin over T, and T at the well is uncertain.
    spread = None if skin is None else max(3, round(skin / 2))
    rates = {test: [(start, -rate) for start, rate in own] for test, own in pump.rates.items()}
    keys = _keys(
        x=pump.x,
        y=pump.y,
        radius=pump.radius,
        skin=skin,
        rate=rates.get("", rates),
        uncertainty=_keys(rate=1.2, skin=spread),
    )
    lines = [f"{_yaml(pump.name)}:", *(f"  {key}: {_yaml(own)}" for key, own in keys.items())]
    return "".join(f"      {line}\n" for line in lines)


def _fitted(campaign: Campaign) -> Fit:
    pumps, data, thickness = campaign.pumps, campaign.data, campaign.thickness
    fit = best_uniform(pumps, data)
    if fit.aquifer.storativity < _NO_STORAGE:
        raise InputError(
            f"The readings change too little with time to give a storativity ({fit.aquifer}). "
            "Include earlier ones, and check that they count from the level before pumping."
        )
    if thickness and fit.aquifer.storativity >= _WATER_TABLE:
        if (deepest := data.value.max()) < thickness:
            fit = best_uniform(pumps, data, thickness)
        else:
            warn(
                f"The storativity is that of a water table, but a drawdown of {deepest:g} m would "
                f"empty {thickness:g} m of aquifer. The case is confined; check the units."
            )
    skins = {name: round(skin, 2) + 0.0 for name, skin in fit.aquifer.skins.items()}
    for pump in (pump for pump in pumps if pump.name in skins):
        if not (least := least_skin(pump, data, fit.aquifer)) <= skins[pump.name] <= _MOST_SKIN:
            skin, skins[pump.name] = skins[pump.name], min(max(skins[pump.name], least), _MOST_SKIN)
            warn(
                f"The readings in {pump.name!r} ask for a skin of {skin:g}, and the case takes "
                f"{skins[pump.name]:g}. Check them and the well's radius, or leave them out."
            )
    return replace(fit, aquifer=replace(fit.aquifer, skins=skins))


def _doubt(campaign: Campaign, fit: Fit, design: WellGrid) -> None:
    data, grid, storativity = campaign.data, design.inner, fit.aquifer.storativity
    if own_readings(campaign.pumps, data).all():
        warn(
            "Only pumped wells were read. They give the transmissivity, but cannot tell "
            "storativity from skin, so neither means much alone."
        )
    if not 1e-7 < storativity < 0.5:
        warn(f"No aquifer has a storativity of {storativity:.2g}. Check the tables' units.")
    if (share := fit.error / np.sqrt(np.mean(data.value[fit.used] ** 2))) > _POOR_FIT:
        warn(
            f"A uniform aquifer misses these drawdowns by {share:.0%}. Check the units and the "
            "rates, and that the tests are of one site; test=NAME takes one of them."
        )
    for pump in campaign.pumps:
        _, row, column = grid.positions([pump.x], [pump.y], None, [pump.name])[0].astype(int)
        size = max(grid.sizes()[1][row], grid.sizes()[2][column])
        centres = grid.coordinates()
        off = math.hypot(centres["x"][column] - pump.x, centres["y"][row] - pump.y)
        if off > _OFF_CENTRE * nearest_well(pump, data):
            warn(
                f"{pump.name!r} is {off:.2g} m from the centre of its cell, where the solver puts "
                "it, since other pumped wells leave no room. The nearest readings will show that."
            )
        near = (pump.distances(data) < _CLEAR_CELLS * size) & ~pump.holds(data)
        if names := sorted(
            set(np.array(data.name)[near & np.isin(data.test, list(pump.rates))].tolist())
        ):
            warn(
                f"{quoted(names, 5)}: within {_CLEAR_CELLS} cells of {pump.name!r}, whose cell is "
                f"{size:.3g} m wide, the grid's drawdown may be off by more than 1%."
            )


def _case_text(campaign: Campaign, fit: Fit, design: WellGrid, **given: Any) -> str:
    aquifer, grid, data = fit.aquifer, design.inner, campaign.data
    places = np.unique(
        [*zip(data.x, data.y, strict=True), *((p.x, p.y) for p in campaign.pumps)], axis=0
    )
    length = np.median(pdist(places)) if len(places) > 1 else grid.nx * np.mean(grid.dx)
    leakage = _keys(leakance=aquifer.leakance, uncertainty=3)
    factors = _keys(transmissivity=10, storativity=30, leakance=30 if aquifer.leakance else None)
    options = [f"leakage: {_yaml(leakage, 4)} # 1/s"] * bool(aquifer.leakance)
    options += ["unconfined: true # Jacob's correction, as the storativity is large"] * bool(
        fit.aquifer.thickness
    )
    return _CASE.format(
        summary=fit.summary,
        grid=grid,
        design=design,
        x0=_yaml(grid.x0),
        y0=_yaml(grid.y0),
        dx=_wrapped(grid.dx, 6),
        dy=_wrapped(grid.dy, 6),
        dz=_yaml(grid.dz),
        thickness="the aquifer's thickness"
        if campaign.thickness
        else "no thickness was given, so conductivity is transmissivity",
        storage=_yaml(aquifer.storativity / grid.dz, 4),
        length=_yaml(float(length), 3),
        resolution=_yaml(float(length) * _FINEST_SHARE, 2),
        options="".join(f"    {line}\n" for line in options),
        wells="".join(_well(pump, fit) for pump in campaign.pumps),
        parameters=_yaml({name: _keys(factor=factor) for name, factor in factors.items()}),
        mean=math.log10(aquifer.transmissivity / grid.dz),
        **{key: _yaml(value) for key, value in given.items()},
    )


def _arguments(words: Sequence[str]) -> tuple[dict[str, str], dict[str, Any]]:
    """The tables, and the keys of `table` that were given."""
    tables, others, options = {}, [], {}
    for word in words:
        key, _, value = word.partition("=")
        if key in _TABLES and value:
            tables[key] = value
        elif key in ("test", "table.test") and value:
            options["test"] = value
        elif key.startswith("table.") and key != "table.locations":
            others.append(word)
        else:
            raise InputError(f"`geoinv init` cannot use {word!r}. Write: {_USAGE}")
    if missing := [key for key in _TABLES if key not in tables]:
        raise InputError(f"{missing[0]}=FILE is missing. Write: {_USAGE}")
    section, usual = read_settings("invert", load_config("invert", others)).table, dict(TableKeys())
    return tables, {key: value for key, value in section if value != usual[key]} | options


def init_pumping_case(folder: Path, words: Sequence[str]) -> list[str]:
    """From the command's `KEY=VALUE` words. It returns lines that say what it found."""
    tables, options = _arguments(words)
    with naming("wells"):
        wells = existing_file(tables["wells"])
    with naming("tests"):
        tests = existing_file(tables["tests"])
    with naming("observations"):
        files = observation_files(Inputs(Path()).paths(tables["observations"]))
    files = [f for f in files if not (f.samefile(wells) or f.samefile(tests))] or files
    campaign = read_campaign(wells, tests, files, options)
    if max(map(len, campaign.data.series())) > LONGEST_SERIES and "thin" not in options:
        warn(
            f"Some series are very long, so the case keeps {_THINNED} readings of each. See "
            "table.thin."
        )
        options |= {"thin": _THINNED, "spacing": "log"}
        campaign = read_campaign(wells, tests, files, options)
    fit = _fitted(campaign)
    dz = float(f"{campaign.thickness or 1:.4g}")
    design = well_grid(campaign.pumps, campaign.data, fit.aquifer, dz)
    _doubt(campaign, fit, design)
    names = [file.name for file in files]
    text = _case_text(
        campaign,
        fit,
        design,
        observations=names if len(names) > 1 else names[0],
        table=_keys(locations=_Key(_LOCATIONS), **options),
    )
    copies = [
        (f"wells{wells.suffix}", wells),
        (f"tests{tests.suffix}", tests),
        *zip(names, files, strict=True),
    ]
    fill_folder(
        folder, [(CASE_FILE, text), (_LOCATIONS, campaign.places.to_csv(index=False)), *copies]
    )
    data, grid = campaign.data, design.whole
    return [
        *campaign.account,
        f"{len(data):,} readings in {len(data.series())} series, of {len(set(data.test))} test(s).",
        fit.summary,
        f"The aquifer is {dz:g} m thick"
        + ", and unconfined: the fit has Jacob's correction" * bool(fit.aquifer.thickness)
        + "."
        if campaign.thickness
        else "No thickness is given, so the layer is 1 m thick: conductivity is transmissivity, "
        "and specific storage is storativity.",
        f"Grid: {grid.nx} × {grid.ny} cells, {np.sum(grid.dx):,.0f} m across.",
    ]
