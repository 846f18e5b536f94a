"""`geoinv init DIR pst=FILE`: a case from a PEST control file."""

import json
import math
import re
import shlex
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.case.case_file import CASE_FILE
from geoinv.case.init.sample_case import fill_folder
from geoinv.case.schema.published import SCHEMA_FILE
from geoinv.core.exceptions import InputError, naming
from geoinv.io.tables.columns import warn
from geoinv.io.tables.observations import read_observations
from geoinv.simulators.external.model import find_program
from geoinv.simulators.external.parameters import COLUMNS, ParameterTable
from geoinv.simulators.pest.control import Control, ControlEntry, in_any_case, read_control
from geoinv.simulators.running.model_folder import ModelFolder, inside_name

_MODEL, _PARAMETERS, _OBSERVATIONS = "model", "parameters.csv", "observations.csv"
_FORECASTS, _UNWEIGHTED = "forecasts.csv", "unweighted.csv"
_QUANTITY = "output"  # A control file states neither quantities nor units.
_SIGMA_RANGE, _MEMBERS = 4, 50  # PESTPP-IES's defaults.
_INEQUALITY = ("l_", "less", "g_", "greater", "<@", ">@")
_PESTS_OWN = re.compile(
    r".*\.(pst|jc[ob]|cov|unc|rec|rei|rns|rmr)|(.*\.)?(par|obs)_stack\.csv|"
    r".*\.((par|obs|pargrp|pi|tplfile|insfile)_data|\d+\.(par|obs)|phi\.\w+)\.csv",
    re.I,
)
_USED = (
    "forecasts",
    "predictions",
    "par_sigma_range",
    "ies_num_reals",
    "noptmax",
    "pestmode",
    "ies_autoadaloc",
)
_INSTEAD = {
    "parcov parameter_covariance parcov_filename ies_par_en ies_parameter_ensemble": (
        f"the parameters are independent, with the std in {_PARAMETERS}"
    ),
    "obscov observation_covariance obscov_filename ies_obs_en ies_observation_ensemble "
    "ies_weights_ensemble ies_weight_en ies_phi_factor_file ies_no_noise": (
        f"the errors are independent, with the std in {_OBSERVATIONS}"
    ),
    "ies_localizer": "localisation is adaptive",
}
_CASE = """\
# yaml-language-server: $schema={schema}
# From {source}. Next: geoinv check case=. and then geoinv invert case=.
{notes}
observations: {observations} # the rows with a weight, in the model's own units
{forecasts}prior: none # the only unknowns are the parameters

forward:
  name: external
  folder: {model} # a copy; each run gets its own
  command: {command}
  parameters: {parameters} # each one's prior, bounds and transform
  templates:{templates}
  instructions:{instructions}

method:
  name: ies
  members: {members}{iterations}
  localisation: {localisation}
  release_prior: true # as in PESTPP-IES, but only if the data lie outside the prior
"""


def _some(names: Sequence[str], most: int = 5) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _option(control: Control, name: str, usual: float) -> float:
    if name not in control.options:
        return usual
    return ControlEntry(str(control.path), control.options).number(name)


def _parameters(control: Control) -> pd.DataFrame:
    rows, sigmas = [], _option(control, "par_sigma_range", _SIGMA_RANGE)
    if sigmas <= 0:
        raise InputError(f"{control.path}: par_sigma_range must be positive.")
    for entry in control.parameters:
        row: dict[str, Any] = {key: entry.text(key) for key in ("name", "transform", "group")}
        row |= {key: entry.number(key) for key in ("value", "scale", "offset")}
        if row["transform"] == "tied":
            row["tied_to"] = entry.text("partied")
        elif row["transform"] in ("log", "none"):
            low, high = entry.number("lower_bound"), entry.number("upper_bound")
            log = row["transform"] == "log"
            if not (low <= row["value"] <= high and low < high and (low > 0 or not log)):
                raise InputError(
                    f"{entry.where}: {row['name']} must lie between two different bounds, which "
                    "must be positive if it is log-transformed."
                )
            stated = entry.number("standard_deviation", needed=False)
            span = math.log10(high / low) if log else high - low
            row |= {"low": low, "high": high, "std": stated if stated > 0 else span / sigmas}
        rows.append(row)
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _observations(control: Control) -> pd.DataFrame:
    """A row that is not fitted has no std. That of an inequality has its bound as `threshold`."""
    rows, names = [], Counter(entry.text("name") for entry in control.observations)
    for entry in control.observations:
        name, group, weight = entry.text("name"), entry.text("group"), entry.number("weight")
        if names[name] > 1 or not name or weight < 0:
            raise InputError(f"{entry.where} needs a name of its own, and a weight of 0 or more.")
        row: dict[str, Any] = {"name": name, "group": group, "quantity": _QUANTITY}
        row["inequality"] = False
        stated, *bounds = (
            entry.number(key, needed=False)
            for key in ("standard_deviation", "less_than", "greater_than")
        )
        bounds = [bound for bound in bounds if not math.isnan(bound)]
        if weight and (bounds or group.startswith(_INEQUALITY)):
            bounds = [entry.number("value")] if group.startswith(_INEQUALITY) else bounds
            row |= {"inequality": True, "threshold": bounds[0]}
        elif weight:
            row |= {"value": entry.number("value"), "std": stated if stated > 0 else 1 / weight}
            row |= {"reweighted": not math.isclose(row["std"] * weight, 1, rel_tol=1e-3)}
        rows.append(row)
    columns = "name", "group", "quantity", "value", "std", "threshold", "inequality", "reweighted"
    return pd.DataFrame(rows, columns=list(columns))


def _left_out(control: Control, rows: pd.DataFrame) -> Iterator[str]:
    """Whatever makes this case another problem than the control file's."""
    if control.equations:
        yield (
            f"The prior information is left out, as in PESTPP-IES: {_some(control.equations)}. "
            f"The prior is that of {_PARAMETERS}."
        )
    if names := rows["name"][rows["inequality"]].tolist():
        yield (
            f"Inequalities are not fitted: {_some(names)}. They are forecasts, with the bound as "
            "their threshold; of two bounds, the upper."
        )
    if names := rows["name"][rows["reweighted"].eq(True)].tolist():
        yield f"The standard_deviation, not the weight, weighs {_some(names)}."
    if bounded := [
        own.text("name")
        for own in control.observations
        if {own.text("lower_bound"), own.text("upper_bound")} - {"", "nan"}
    ]:
        yield f"The bounds on the noise are left out for {_some(bounded)}."
    if (mode := control.options.get("pestmode", "estimation").lower()) != "estimation":
        yield f"The mode {mode} is not used: this case estimates the parameters."
    others = [key for key in control.options if key not in _USED]
    for keys, instead in _INSTEAD.items():
        for key in [key for key in others if key in keys.split()]:
            others.remove(key)
            yield f"{key}({control.options[key]}) is left out: {instead}."
    if others := others + [f"* {name}" for name in control.unread]:
        yield f"These settings of PEST's own algorithms are not used: {', '.join(others)}."


def _forecast_tables(control: Control, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Those named, or else every row that is not fitted."""
    listed = " ".join(control.options.get(key, "") for key in _USED[:2])
    named, unfitted = listed.lower().replace(",", " ").split(), rows["std"].isna()
    if strange := sorted(set(named) - set(rows["name"])):
        raise InputError(f"{control.path}: the forecast {strange[0]} is no observation.")
    chosen = rows["name"].isin(named) | rows["inequality"] if named else unfitted
    columns = ["name", "group", "quantity", *["threshold"] * bool(rows["inequality"].any())]
    tables = {_FORECASTS: rows[chosen][columns], _UNWEIGHTED: rows[unfitted & ~chosen][columns]}
    return {name: table for name, table in tables.items() if len(table)}


def _command(line: str, folder: Path) -> list[str]:
    """PEST hands the line to a shell, which is kept only where it has work to do."""
    if re.search(r"[<>|&;$*`]|^\w+=", line):
        return ["sh", "-c", line]
    try:
        name, *arguments = shlex.split(line.replace("\\", "/"))
    except ValueError:
        raise InputError(f"The model's command has an unpaired quote: {line}") from None
    name = in_any_case(folder, name) if not find_program(name, folder) else name
    if name != "python" and not find_program(name, folder):
        warn(f"The program {name} is not found here. Install it, or correct forward.command.")
    return [name, *arguments]


def _pairs(entries: list[ControlEntry], folder: Path) -> dict[str, str]:
    pairs = {}
    for entry in entries:
        with naming(entry.where):
            own, models = (
                in_any_case(folder, inside_name(entry.cells[key]))
                for key in ("pest_file", "model_file")
            )
            if not (folder / own).is_file() or own in pairs:
                raise InputError(f"{own} must be a file beside the control file, and listed once.")
        pairs[own] = models
    return pairs


def _quoted(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _check_tables(texts: dict[str, str], fitted: pd.DataFrame) -> None:
    """The readers take some numbers for gaps and some names for comments; none may be lost."""
    with tempfile.TemporaryDirectory() as scratch:
        for name in (_PARAMETERS, _OBSERVATIONS):
            Path(scratch, name).write_text(texts[name], encoding="utf-8")
        try:
            ParameterTable(Path(scratch, _PARAMETERS))
            read = read_observations(Path(scratch, _OBSERVATIONS))
        except InputError as error:
            raise InputError(
                re.sub(rf"{re.escape(scratch)}\S+( line \d+:)? ", "", str(error))
            ) from None
    values = read.set_index("name")["value"].reindex(fitted["name"]).to_numpy()
    if (lost := ~np.isclose(values, fitted["value"], rtol=1e-12, atol=0)).any():
        name, value = fitted[["name", "value"]].to_numpy()[lost.argmax()]
        raise InputError(
            f"the observation {name}, of {value:g}, would be read as a gap. Give it no weight if "
            "it is one, and otherwise change its last digit."
        )


def init_pest_case(folder: Path, words: Sequence[str]) -> list[str]:
    """From the command's one `pst=FILE`. It returns lines that say what it found."""
    if len(words) != 1 or not (name := words[0].removeprefix("pst=")):
        raise InputError("A control file comes alone. Write: geoinv init DIR pst=FILE")
    control = read_control(Path(name).expanduser().absolute())
    home, parameters, rows = control.path.parent, _parameters(control), _observations(control)
    fitted = rows[rows["std"].notna()][["name", "group", "quantity", "value", "std"]]
    if fitted.empty:
        raise InputError(f"{control.path} has nothing to fit. Give some observations a weight.")
    templates, instructions = _pairs(control.templates, home), _pairs(control.instructions, home)
    later = _forecast_tables(control, rows)
    tables = {_PARAMETERS: parameters, _OBSERVATIONS: fitted, **later}
    texts = {key: table.to_csv(index=False, lineterminator="\n") for key, table in tables.items()}
    with naming(str(control.path)):
        _check_tables(texts, fitted)

    def is_pests(name: str) -> bool:
        own = _PESTS_OWN.fullmatch(name) or home / name in control.tables
        return bool(own) and name not in (*templates, *instructions)

    every = ModelFolder.scan(home, set(instructions.values()).__contains__).names
    skipped, notes = [name for name in every if is_pests(name)], list(_left_out(control, rows))
    commands = [_command(line, home) for line in control.commands]
    iterations = int(_option(control, "noptmax", 0))
    adaptive = control.options.get("ies_autoadaloc", "").lower() in ("true", "1")
    localised = adaptive or "ies_localizer" in control.options
    hint = f" # add {_UNWEIGHTED}, in a list, for every other row" * (_UNWEIGHTED in later)
    texts[CASE_FILE] = _CASE.format(
        schema=SCHEMA_FILE,
        source=" ".join(control.path.name.split()),
        model=_MODEL,
        notes="".join(f"# {note}\n" for note in notes),
        observations=_OBSERVATIONS,
        parameters=_PARAMETERS,
        forecasts=f"forecasts: {_FORECASTS}{hint}\n" * bool(later),
        command=_quoted(commands if len(commands) > 1 else commands[0]),
        members=int(_option(control, "ies_num_reals", _MEMBERS)),
        iterations=f"\n  iterations: {iterations}" * (iterations > 0),
        localisation="adaptive" if localised else "none # as in the control file; or adaptive",
        **{
            key: "".join(f"\n    {_quoted(own)}: {_quoted(to)}" for own, to in pairs.items())
            for key, pairs in (("templates", templates), ("instructions", instructions))
        },
    )
    copies = [(f"{_MODEL}/{name}", home / name) for name in every if not is_pests(name)]
    fill_folder(folder, [*texts.items(), *copies])
    for name in (*templates.values(), *instructions.values()):
        (folder / _MODEL / name).parent.mkdir(parents=True, exist_ok=True)
    for note in notes:
        warn(note)
    kinds = ", ".join(f"{n:,} {kind}" for kind, n in Counter(parameters["transform"]).items())
    return [
        f"Parameters: {kinds}.",
        f"Observations: {len(fitted):,} of {len(rows):,} are fitted, in "
        f"{fitted['group'].nunique()} group(s). Forecasts: {len(later.get(_FORECASTS, ())):,}.",
        f"Copied {len(copies):,} files into {folder / _MODEL}"
        + f", but not PEST's own: {_some(skipped)}" * bool(skipped)
        + ".",
    ]
