"""The training image and the hard data that priors are made from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.inputs import Inputs
from geoinv.case.sections import build, entries, naming
from geoinv.core.errors import InputError, whole_number
from geoinv.io.boreholes import read_boreholes
from geoinv.io.grids import read_grid
from geoinv.priors.basins import BASINS, basin
from geoinv.priors.images import named_arrays
from geoinv.priors.objects import BUILT_IN_IMAGES, training_image
from geoinv.priors.sections import gravel_section

_OTHER_IMAGES: dict[str, Any] = {"gravel_section": gravel_section}
_BUILT_IN_3D_SHAPE = (40, 300, 400)


def point_table(key: str, rows: Any, *extra: str) -> pd.DataFrame:
    """From rows of x, y, perhaps z, and the `extra` columns."""
    try:
        values = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or values.shape[1] - len(extra) not in (2, 3):
        raise InputError(
            f"{key} must be rows of {', '.join(['x, y, perhaps z', *extra])}; not {rows!r}."
        )
    return pd.DataFrame(values, columns=[*"xyz"[: values.shape[1] - len(extra)], *extra])


def image_name(config: Config) -> str:
    """The user's, or the experiment's kind, or the first of the built-in ones."""
    own = entries((config.get("experiment") or {}).get("image"))
    if not config["training_image"] and "coarsen" in own and "kind" not in own:
        raise InputError("This experiment has no image of its own. Give training_image=FILE.")
    return config["training_image"] or own.get("kind", BUILT_IN_IMAGES[0])


def load_image(
    config: Config, inputs: Inputs, experiment: Experiment | None = None
) -> dict[str, Any]:
    name = image_name(config)
    options = entries(experiment.section.get("image")) if experiment else {}
    kind, every = options.pop("kind", None), whole_number("coarsen", options.pop("coarsen", 1))
    with naming("training_image"):
        if inputs.path(name).is_file() or name not in (*BUILT_IN_IMAGES, *_OTHER_IMAGES, *BASINS):
            if not inputs.path(name).exists():
                raise InputError(
                    f"{inputs.path(name)} does not exist. Give a grid file, or one of "
                    f"{', '.join([*BUILT_IN_IMAGES, *_OTHER_IMAGES])}."
                )
            image = named_arrays(read_grid(inputs.file(name)))
        elif name in BASINS:
            image = {"field": basin(name, experiment.grid.shape if experiment else (14, 38, 25))}
        elif name in _OTHER_IMAGES:
            image = {
                "field": build(
                    _OTHER_IMAGES[name], "experiment.image", options if kind == name else {}
                )
            }
        else:
            if experiment and experiment.grid.nz > 1:
                options = {"shape": _BUILT_IN_3D_SHAPE} | options
            image = {"field": build(training_image, "experiment.image", options, name)}
    return {name: values[::every, ::every, ::every] for name, values in image.items()}


def load_hard_data(
    config: Config, experiment: Experiment, variables: Sequence[str], *, categorical: bool
) -> Any:
    if config["hard_data"] is None:
        rows = experiment.section.get("boreholes")
        return (
            None
            if rows is None or not categorical
            else point_table("experiment.boreholes", rows, "value")
        )
    simulation = experiment.simulation
    with naming("hard_data"):
        table = read_boreholes(
            experiment.inputs.file(config["hard_data"]), experiment.grid, variables=variables,
            facies=experiment.facies_codes if categorical else None, categorical=categorical,
            levels=simulation.geometry.levels if simulation else None,
        )  # fmt: skip
        return experiment.located(table)
