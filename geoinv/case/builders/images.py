"""The training image and the hard data that priors are made from."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.inputs import Inputs
from geoinv.case.schema.experiment import ImageKeys
from geoinv.case.schema.sections import build, entries
from geoinv.core.exceptions import InputError, naming
from geoinv.io.grids.reading import read_grid
from geoinv.io.tables.boreholes import read_boreholes
from geoinv.io.tables.columns import ACCOUNT
from geoinv.priors.basins import BASINS, basin
from geoinv.priors.images import named_arrays
from geoinv.priors.objects import BUILT_IN_IMAGES, training_image
from geoinv.priors.sections import gravel_section
from geoinv.priors.solid import image_from_sections

_OTHER_IMAGES: dict[str, Any] = {"gravel_section": gravel_section}
_BUILT_IN_3D_SHAPE = (40, 300, 400)


def point_table(key: str, rows: Sequence[Sequence[float]], *extra: str) -> pd.DataFrame:
    """From rows of x, y, perhaps z, and the `extra` columns."""
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{key} needs at least one row, and z in all of them or in none.")
    columns = [*"xyz"[: len(rows[0]) - len(extra)], *extra]
    return pd.DataFrame(np.array(rows, dtype=float), columns=columns)


def image_name(given: str | None, options: ImageKeys | None) -> str:
    """The user's, or the experiment's kind, or the first of the built-in ones."""
    options = options or ImageKeys()
    if not given and options.coarsen and not options.kind:
        raise InputError("This experiment has no image of its own. Give training_image=FILE.")
    return given or options.kind or BUILT_IN_IMAGES[0]


def built_in_image(name: str, options: ImageKeys, shape: Any, **more: Any) -> np.ndarray:
    """A `shape` of None is the image's usual one."""
    make, arguments = (
        (_OTHER_IMAGES[name], ()) if name in _OTHER_IMAGES else (training_image, (name,))
    )
    shape = shape or inspect.signature(make).parameters["shape"].default
    return build(make, "experiment.image", options, *arguments, shape=shape, **more)


def _from_sections(files: dict[str, str], shape: Any, inputs: Inputs) -> np.ndarray:
    with naming("experiment.image.sections"):
        sections: dict[str, Any] = {
            plane: read_grid(inputs.file(name)) for plane, name in files.items()
        }
        image = inputs.kept(
            f"image of {sorted(files.items())}",
            lambda: torch.tensor(image_from_sections(**sections, shape=shape), device="cpu"),
        )
    return image.numpy()


def load_image(
    given: str | None, inputs: Inputs, experiment: Experiment | None = None
) -> dict[str, Any]:
    options = (experiment and experiment.section.image) or ImageKeys()
    every = options.coarsen or 1
    if not given and (sections := entries(options.sections)):
        return {"field": _from_sections(sections, options.shape, inputs)[::every, ::every, ::every]}
    name = image_name(given, options)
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
            own = options if options.kind == name else ImageKeys()
            image = {"field": built_in_image(name, own, own.shape)}
        else:
            shape = _BUILT_IN_3D_SHAPE if experiment and experiment.grid.nz > 1 else None
            image = {"field": built_in_image(name, options, options.shape or shape)}
    return {name: values[::every, ::every, ::every] for name, values in image.items()}


def load_hard_data(experiment: Experiment, variables: Sequence[str], *, categorical: bool) -> Any:
    if not isinstance(given := experiment.hard_data, str):
        unused = given is None or not categorical
        return None if unused else point_table("experiment.boreholes", given or [], "value")
    simulation = experiment.simulation
    with naming("hard_data"):
        table = read_boreholes(
            experiment.inputs.file(given),
            experiment.grid,
            variables=variables,
            facies=experiment.facies_codes if categorical else None,
            categorical=categorical,
            levels=simulation.placement.levels if simulation else None,
        )
        if table.attrs[ACCOUNT][0] not in experiment.inputs.account:
            experiment.inputs.account += table.attrs[ACCOUNT]
        return simulation.located(table) if simulation else table
