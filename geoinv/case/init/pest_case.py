"""Convert a PEST control file into a case, for `geoinv init DIR pst=FILE`.

The new case runs a copy of the user's model with `forward=external`, through the same template and
instruction files. Its method is an iterative ensemble smoother that follows PESTPP-IES. The control
file's parameters and observations become CSV tables. Anything that the case cannot express is
reported in a warning, and in a comment at the top of the case file.
"""

import json
import math
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.case.case_file import CASE_FILE
from geoinv.case.init.pest_commands import command_words
from geoinv.case.init.pest_files import pest_only_files
from geoinv.case.init.sample_case import fill_folder
from geoinv.case.schema.published import SCHEMA_FILE
from geoinv.core.exceptions import InputError, naming
from geoinv.io.tables.columns import warn
from geoinv.io.tables.observations import read_observations
from geoinv.io.text import read_text
from geoinv.simulators.external.parameters import COLUMNS, ParameterTable
from geoinv.simulators.pest.control import Control, ControlEntry, in_any_case, read_control
from geoinv.simulators.pest.covariance import read_variances
from geoinv.simulators.running.model_folder import ModelFolder, inside_name

# What the new case's folder holds.
_MODEL_FOLDER = "model"
_PARAMETERS_FILE = "parameters.csv"
_OBSERVATIONS_FILE = "observations.csv"
_FORECASTS_FILE = "forecasts.csv"
_UNWEIGHTED_FILE = "unweighted.csv"
# The quantity of every observation, since a control file states neither quantities nor units.
_QUANTITY = "output"
# PESTPP-IES's defaults for the standard deviations between a parameter's bounds, and for the size
# of the ensemble.
_DEFAULT_SIGMA_RANGE = 4
_DEFAULT_MEMBERS = 50
# An observation is an inequality constraint if the name of its group starts with one of these.
_INEQUALITY_PREFIXES = ("l_", "less", "g_", "greater", "<@", ">@")
# The options that list forecasts, and all the options that the conversion takes into account.
_FORECAST_OPTIONS = ("forecasts", "predictions")
_USED_OPTIONS = (
    *_FORECAST_OPTIONS,
    "par_sigma_range",
    "ies_num_reals",
    "noptmax",
    "pestmode",
    "ies_autoadaloc",
    "additional_ins_delimiters",
)
# Options that are left out, with spaces between their names, and what the case does instead.
_REPLACED_OPTIONS = {
    "parcov parameter_covariance parcov_filename ies_par_en ies_parameter_ensemble "
    "ies_restart_par_en ies_restart_parameter_ensemble tie_by_group": (
        f"the parameters are independent, with the std in {_PARAMETERS_FILE}"
    ),
    "obscov observation_covariance obscov_filename ies_obs_en ies_observation_ensemble "
    "ies_restart_obs_en ies_restart_observation_ensemble ies_weights_ensemble ies_weights_en "
    "ies_weight_ensemble ies_weight_en ies_phi_factor_file ies_no_noise": (
        f"the errors are independent, with the std in {_OBSERVATIONS_FILE}"
    ),
    "ies_localizer": "localisation is adaptive",
    "fill_tpl_zeros tpl_force_decimal": "templates get leading blanks, and may get exponents",
}
# Columns of the external tables that mean something to PEST++, and are left out.
_UNUSED_COLUMNS = ("cycle", "state_par_link", "link_to", "drop_violations")
_CASE_TEMPLATE = """\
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
  delimiters: {delimiters} # what the instructions take for blanks, besides spaces and tabs

method:
  name: ies
  members: {members}{iterations}
  localisation: {localisation}
  release_prior: true # as in PESTPP-IES, but only if the data lie outside the prior
"""


def _short_list(names: Sequence[str], limit: int = 5) -> str:
    """Return the first few names as text, and how many more there are."""
    text = ", ".join(names[:limit])
    if len(names) > limit:
        text += f" and {len(names) - limit:,} more"
    return text


def _numeric_option(control: Control, name: str, default: float) -> float:
    """Return an option of the control file as a number, or `default` if it is absent."""
    if name not in control.options:
        return default
    return ControlEntry(str(control.path), control.options).number(name)


def _parameter_table(control: Control) -> pd.DataFrame:
    """Return the parameters in the form that `forward.parameters` takes.

    Unless an adjustable parameter states its standard deviation, its bounds are taken to span
    `par_sigma_range` of them, in log10 if it is log-transformed.
    """
    sigma_range = _numeric_option(control, "par_sigma_range", _DEFAULT_SIGMA_RANGE)
    if sigma_range <= 0:
        raise InputError(f"{control.path}: par_sigma_range must be positive.")
    rows = []
    for entry in control.parameters:
        row: dict[str, Any] = {key: entry.text(key) for key in ("name", "transform", "group")}
        row |= {key: entry.number(key) for key in ("value", "scale", "offset")}
        if row["transform"] == "tied":
            row["tied_to"] = entry.text("partied")
        elif row["transform"] in ("log", "none"):
            low = entry.number("lower_bound")
            high = entry.number("upper_bound")
            is_log = row["transform"] == "log"
            if not (low <= row["value"] <= high and low < high and (low > 0 or not is_log)):
                raise InputError(
                    f"{entry.where}: {row['name']} must lie between two different bounds, which "
                    "must be positive if it is log-transformed."
                )
            stated_std = entry.number("standard_deviation", needed=False)  # NaN if absent.
            span = math.log10(high / low) if is_log else high - low
            std = stated_std if stated_std > 0 else span / sigma_range
            row |= {"low": low, "high": high, "std": std}
        rows.append(row)
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _covariance_stds(control: Control) -> tuple[dict[str, float], list[str]]:
    """Return the std of each observation whose group has a covariance matrix, and notes on that."""
    stds: dict[str, float] = {}
    notes = []
    for group, file in control.covariances.items():
        names = [row.text("name") for row in control.observations if row.text("group") == group]
        if not names:
            continue  # It is a group of prior information.
        try:
            variances = read_variances(control.file(file), names)
        except InputError as error:
            cause = str(error).replace(str(control.file(file)), file)
            notes.append(
                f"The covariance matrix of the group {group} is left out: {cause} The std in "
                f"{_OBSERVATIONS_FILE} comes from the weights, which PEST would ignore."
            )
        else:
            stds.update(zip(names, np.sqrt(variances).tolist(), strict=True))
            notes.append(
                f"Any correlations in the covariance matrix {file} are left out. The rows of the "
                f"group {group} that have a weight are independent, with the std of its diagonal."
            )
    return stds, notes


def _observation_table(control: Control, covariance_stds: dict[str, float]) -> pd.DataFrame:
    """Return one row for each observation of the control file.

    Only the rows to be fitted have a `value` and a `std`, which is 1 / weight unless one is stated,
    or is among the `covariance_stds` by name. `reweighted` marks those whose stated std disagrees
    with their weight. An `inequality` is not fitted, and has its bound as its `threshold`.
    """
    name_counts = Counter(entry.text("name") for entry in control.observations)
    rows = []
    for entry in control.observations:
        name = entry.text("name")
        group = entry.text("group")
        weight = entry.number("weight")
        if name_counts[name] > 1 or not name or weight < 0:
            raise InputError(f"{entry.where} needs a name of its own, and a weight of 0 or more.")
        row: dict[str, Any] = {"name": name, "group": group, "quantity": _QUANTITY}
        row["inequality"] = False
        # These optional numbers are NaN if absent.
        stated_std = entry.number("standard_deviation", needed=False)
        bounds = [entry.number(key, needed=False) for key in ("less_than", "greater_than")]
        bounds = [bound for bound in bounds if not math.isnan(bound)]
        in_inequality_group = group.startswith(_INEQUALITY_PREFIXES)
        if weight and (bounds or in_inequality_group):
            row["inequality"] = True
            row["threshold"] = entry.number("value") if in_inequality_group else bounds[0]
        elif weight and name in covariance_stds:
            row |= {"value": entry.number("value"), "std": covariance_stds[name]}
        elif weight:
            row["value"] = entry.number("value")
            row["std"] = stated_std if stated_std > 0 else 1 / weight
            row["reweighted"] = not math.isclose(row["std"] * weight, 1, rel_tol=1e-3)
        rows.append(row)
    columns = ["name", "group", "quantity", "value", "std", "threshold", "inequality", "reweighted"]
    return pd.DataFrame(rows, columns=columns)


def _conversion_notes(control: Control, observations: pd.DataFrame) -> Iterator[str]:
    """Yield a note on each way in which the case's problem differs from the control file's."""
    if control.equations:
        yield (
            "The prior information is left out, as in PESTPP-IES: "
            f"{_short_list(control.equations)}. The prior is that of {_PARAMETERS_FILE}."
        )
    if inequalities := observations["name"][observations["inequality"]].tolist():
        yield (
            f"Inequalities are not fitted: {_short_list(inequalities)}. They are forecasts, with "
            "the bound as their threshold; of two bounds, the upper."
        )
    if reweighted := observations["name"][observations["reweighted"].eq(True)].tolist():
        yield f"The standard_deviation, not the weight, weighs {_short_list(reweighted)}."
    with_noise_bounds = [
        entry.text("name")
        for entry in control.observations
        if {entry.text("lower_bound"), entry.text("upper_bound")} - {"", "nan"}
    ]
    if with_noise_bounds:
        yield f"The bounds on the noise are left out for {_short_list(with_noise_bounds)}."
    entries = [*control.parameters, *control.observations]
    for column in _UNUSED_COLUMNS:
        if any(entry.text(column) not in ("", "nan", "false") for entry in entries):
            yield f"The column {column} is left out."
    mode = control.options.get("pestmode", "estimation").lower()
    if mode != "estimation":
        yield f"The mode {mode} is not used: this case estimates the parameters."

    unused = [option for option in control.options if option not in _USED_OPTIONS]
    for option_names, replacement in _REPLACED_OPTIONS.items():
        replaced = [option for option in unused if option in option_names.split()]
        for option in replaced:
            unused.remove(option)
            yield f"{option}({control.options[option]}) is left out: {replacement}."
    unused += [f"* {section}" for section in control.unread]
    if unused:
        yield f"These settings of PEST's own algorithms are not used: {', '.join(unused)}."


def _forecast_tables(control: Control, observations: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return the table of forecasts and that of the other unfitted rows, by file name.

    If the control file names forecasts, they are those and the inequalities. Otherwise they are all
    the rows that are not fitted. An empty table is left out.
    """
    listed = " ".join(control.options.get(option, "") for option in _FORECAST_OPTIONS)
    forecast_names = listed.lower().replace(",", " ").split()
    if len(forecast_names) == 1 and forecast_names[0] not in set(observations["name"]):
        list_file = control.file(listed.strip())
        if list_file.is_file():
            forecast_names = re.sub(r"(?m)^\s*#.*", "", read_text(list_file)).lower().split()
    if unknown_names := sorted(set(forecast_names) - set(observations["name"])):
        raise InputError(f"{control.path}: the forecast {unknown_names[0]} is no observation.")
    is_unfitted = observations["std"].isna()
    if forecast_names:
        is_forecast = observations["name"].isin(forecast_names) | observations["inequality"]
    else:
        is_forecast = is_unfitted
    columns = ["name", "group", "quantity"]
    if observations["inequality"].any():
        columns.append("threshold")
    tables = {
        _FORECASTS_FILE: observations[is_forecast][columns],
        _UNWEIGHTED_FILE: observations[is_unfitted & ~is_forecast][columns],
    }
    return {name: table for name, table in tables.items() if len(table)}


def _file_pairs(entries: list[ControlEntry], folder: Path) -> dict[str, str]:
    """Return, for each template or instruction file, the model's file that it writes or reads."""
    pairs = {}
    for entry in entries:
        with naming(entry.where):
            pest_file = in_any_case(folder, inside_name(entry.cells["pest_file"]))
            model_file = in_any_case(folder, inside_name(entry.cells["model_file"]))
            if not (folder / pest_file).is_file() or pest_file in pairs:
                raise InputError(
                    f"{pest_file} must be a file beside the control file, and listed once."
                )
        pairs[pest_file] = model_file
    return pairs


def _yaml(value: Any) -> str:
    """Return a value as JSON, which is also YAML with all its text in quotes."""
    return json.dumps(value, ensure_ascii=False)


def _file_pairs_yaml(pairs: dict[str, str]) -> str:
    """Return the lines under `forward.templates` or `forward.instructions`."""
    return "".join(
        f"\n    {_yaml(pest_file)}: {_yaml(model_file)}" for pest_file, model_file in pairs.items()
    )


def _check_tables_read_back(texts: dict[str, str], fitted: pd.DataFrame) -> None:
    """Read the new tables as the case will, and refuse them if an observation would be lost.

    The readers take some numbers for missing values, and some names for comments.

    Args:
        texts: the CSV text of each table, by file name.
        fitted: the observations that must survive, with their `name` and `value`.
    """
    with tempfile.TemporaryDirectory() as scratch:
        for name in (_PARAMETERS_FILE, _OBSERVATIONS_FILE):
            Path(scratch, name).write_text(texts[name], encoding="utf-8")
        try:
            ParameterTable(Path(scratch, _PARAMETERS_FILE))
            read_back = read_observations(Path(scratch, _OBSERVATIONS_FILE))
        except InputError as error:
            # The temporary file's name and line would mean nothing to the user.
            message = re.sub(rf"{re.escape(scratch)}\S+( line \d+:)? ", "", str(error))
            raise InputError(message) from None
    values = read_back.set_index("name")["value"].reindex(fitted["name"]).to_numpy()
    is_lost = ~np.isclose(values, fitted["value"], rtol=1e-12, atol=0)
    if is_lost.any():
        name, value = fitted[["name", "value"]].to_numpy()[is_lost.argmax()]
        raise InputError(
            f"the observation {name}, of {value:g}, would be read as a gap. Give it no weight if "
            "it is one, and otherwise change its last digit."
        )


def _pest_inputs(control: Control) -> set[Path]:
    """Return the paths of the tables, matrices and ensembles that the control file names."""
    replaced_options = " ".join(_REPLACED_OPTIONS).split()
    names = [value for option, value in control.options.items() if option in replaced_options]
    return {*control.tables, *map(control.file, [*names, *control.covariances.values()])}


def _case_text(
    control: Control,
    commands: list[list[str]],
    templates: dict[str, str],
    instructions: dict[str, str],
    forecast_tables: dict[str, pd.DataFrame],
    notes: list[str],
) -> str:
    """Return the text of the case file, with the `notes` as comments at its top."""
    iterations = int(_numeric_option(control, "noptmax", 0))
    is_adaptive = control.options.get("ies_autoadaloc", "").lower() in ("true", "1")
    is_localised = is_adaptive or "ies_localizer" in control.options
    forecasts_line = ""
    if forecast_tables:
        hint = ""
        if _UNWEIGHTED_FILE in forecast_tables:
            hint = f" # add {_UNWEIGHTED_FILE}, in a list, for every other row"
        forecasts_line = f"forecasts: {_FORECASTS_FILE}{hint}\n"
    return _CASE_TEMPLATE.format(
        schema=SCHEMA_FILE,
        source=" ".join(control.path.name.split()),
        model=_MODEL_FOLDER,
        notes="".join(f"# {note}\n" for note in notes),
        observations=_OBSERVATIONS_FILE,
        parameters=_PARAMETERS_FILE,
        forecasts=forecasts_line,
        command=_yaml(commands if len(commands) > 1 else commands[0]),
        members=int(_numeric_option(control, "ies_num_reals", _DEFAULT_MEMBERS)),
        iterations=f"\n  iterations: {iterations}" if iterations > 0 else "",
        localisation="adaptive" if is_localised else "none # as in the control file; or adaptive",
        templates=_file_pairs_yaml(templates),
        instructions=_file_pairs_yaml(instructions),
        # PEST++ puts an option's value in upper case.
        delimiters=_yaml(control.options.get("additional_ins_delimiters", "").upper()),
    )


def init_pest_case(folder: Path, arguments: Sequence[str]) -> list[str]:
    """Write a case into `folder`, with a copy of the model, and return the lines to print.

    Args:
        arguments: the command's words, which must be the one `pst=FILE`.
    """
    control_file = arguments[0].removeprefix("pst=") if len(arguments) == 1 else ""
    if not control_file:
        raise InputError("A control file comes alone. Write: geoinv init DIR pst=FILE")
    control = read_control(Path(control_file).expanduser().absolute())
    source_folder = control.path.parent

    parameters = _parameter_table(control)
    covariance_stds, covariance_notes = _covariance_stds(control)
    observations = _observation_table(control, covariance_stds)
    is_fitted = observations["std"].notna()
    fitted = observations[is_fitted][["name", "group", "quantity", "value", "std"]]
    if fitted.empty:
        raise InputError(f"{control.path} has nothing to fit. Give some observations a weight.")
    templates = _file_pairs(control.templates, source_folder)
    instructions = _file_pairs(control.instructions, source_folder)
    forecast_tables = _forecast_tables(control, observations)
    tables = {_PARAMETERS_FILE: parameters, _OBSERVATIONS_FILE: fitted, **forecast_tables}
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    with naming(str(control.path)):
        _check_tables_read_back(texts, fitted)

    # The model's output files are not copied, since each run must write them anew.
    source = ModelFolder.scan(source_folder, stale=set(instructions.values()).__contains__)
    needed_files = {*templates, *instructions}
    skipped_files = pest_only_files(control, source.names, _pest_inputs(control), needed_files)
    copies = [
        (f"{_MODEL_FOLDER}/{name}", source_folder / name)
        for name in sorted(set(source.names) - set(skipped_files))
    ]
    notes = [*covariance_notes, *_conversion_notes(control, observations)]
    commands = []
    for line in control.commands:
        words, command_notes = command_words(line, source_folder)
        commands.append(words)
        notes += command_notes
    texts[CASE_FILE] = _case_text(
        control, commands, templates, instructions, forecast_tables, notes
    )
    fill_folder(folder, [*texts.items(), *copies])
    # The model's inputs and outputs may lie in folders from which nothing was copied.
    parents = [Path(name).parent for name in (*templates.values(), *instructions.values())]
    for subfolder in (*source.subfolders, *parents):
        (folder / _MODEL_FOLDER / str(subfolder)).mkdir(parents=True, exist_ok=True)
    for note in notes:
        warn(note)

    transform_counts = ", ".join(
        f"{count:,} {transform}" for transform, count in Counter(parameters["transform"]).items()
    )
    forecast_count = len(forecast_tables.get(_FORECASTS_FILE, ()))
    skipped_note = f", but not PEST's own: {_short_list(skipped_files)}" if skipped_files else ""
    return [
        f"Parameters: {transform_counts}.",
        f"Observations: {len(fitted):,} of {len(observations):,} are fitted, in "
        f"{fitted['group'].nunique()} group(s). Forecasts: {forecast_count:,}.",
        f"Copied {len(copies):,} files into {folder / _MODEL_FOLDER}{skipped_note}.",
    ]
