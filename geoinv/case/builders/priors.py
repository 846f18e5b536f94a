"""Build the prior that a case's `prior` section describes.

The prior generates geological fields before any heads are used. `prior.name` chooses direct
sampling (`ds`), `filtersim`, a generative adversarial network (`gan`), a `gaussian` field, or
`none`. The first three imitate a training image. All but `none` honour the *hard data*, which are
values known at points, such as borehole logs.

An image may hold several variables. *Auxiliary* ones are known everywhere on the grid and only
guide the simulation. The first of the others is the *primary* variable, which becomes the field.
"""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.analysis import geology
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.gaussian import build_gaussian, fill_facies
from geoinv.case.builders.images import image_name, load_hard_data, load_image
from geoinv.case.schema.commands import Geology
from geoinv.case.schema.parts import DirectSamplingKeys, FiltersimKeys, GanKeys, NoGeologyKeys
from geoinv.case.schema.sections import build, entries
from geoinv.core.exceptions import InputError, Notice, naming
from geoinv.core.grid import Grid
from geoinv.core.random import member_keys
from geoinv.core.shell import quoted_argument
from geoinv.io.results.generators import FILE_NAME, read_generator, shipped_generators
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.priors.direct_sampling.variables import Variable
from geoinv.priors.filtersim.prior import Filtersim
from geoinv.priors.gan.model import GeologyModel
from geoinv.priors.gan.prior import GAN
from geoinv.priors.images import facies_codes
from geoinv.priors.none import NoGeology
from geoinv.priors.objects import BUILT_IN_IMAGES
from geoinv.priors.sections import elevation, main_units, resample_nearest
from geoinv.roles.prior import DeclaredPrior

GENERATORS = "generators"
"""The name under which `Inputs` records the shipped generators that were chosen for the user."""
# A shipped generator may stand in for a user's image if their statistics are within this distance.
_MAX_GENERATOR_DISTANCE = 0.5
# They are compared on this many samples, each of at most this many cells a side.
_COMPARED_SAMPLES = 128
_MAX_COMPARED_SIDE = 128
# Direct sampling's acceptance threshold for the variables that `prior.layering` adds.
_LAYERING_THRESHOLD = 0.08


def primary_hard_data(settings: Geology, experiment: Experiment, prior: DeclaredPrior) -> Any:
    """Return the table of hard data, with the prior's primary variable in the column `value`."""
    section = settings.prior
    variable_names: list[str] = []
    if isinstance(section, DirectSamplingKeys | FiltersimKeys):
        auxiliary = entries(section.auxiliary) if isinstance(section, DirectSamplingKeys) else {}
        image = load_image(settings.training_image, experiment.inputs, experiment)
        variable_names = [name for name in image if name not in auxiliary]
    categorical = bool(prior.facies or experiment.fills or experiment.log_scale)
    table = load_hard_data(experiment, variable_names, categorical=categorical)
    if variable_names and variable_names[0] in table:
        return table.assign(value=table[variable_names[0]])
    return table


def _layering_variables(
    layering: str | None, image: np.ndarray, grid: Grid
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the auxiliary variables that keep the image's layering, as `prior.layering` asks.

    Each is a pair of arrays `(z, y, x)`: its values in the image, and its values on the grid.
    """
    if layering is None:
        return {}
    if min(len(image), grid.nz) < 2:
        raise InputError(
            "prior.layering needs several layers in the image and the grid. Set it to null."
        )
    variables = {"elevation": (elevation(image.shape), elevation(grid.shape))}
    if layering == "units":
        units = main_units(image)
        if np.ptp(units):  # A single unit would guide nothing.
            variables["unit"] = units, resample_nearest(units, grid.shape)
    return variables


def _trend_arguments(section: DirectSamplingKeys, experiment: Experiment) -> dict[str, Any]:
    """Return direct sampling's arguments that vary in space, with their files read into arrays."""

    def read_files(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: read_files(item) for name, item in entries(value).items()}
        return experiment.array(value)

    arguments = {}
    for key in ("rotation", "scale", "zones", "probabilities", "vertical_proportions"):
        with naming(f"prior.{key}"):
            arguments[key] = read_files(dict(section)[key])
    with naming("prior.zone_images"):
        arguments["zone_images"] = {
            zone: load_image(name, experiment.inputs, experiment)
            for zone, name in entries(section.zone_images).items()
        }
    return arguments


def _build_direct_sampling(
    section: DirectSamplingKeys, image_source: str | None, experiment: Experiment
) -> DeclaredPrior:
    """Build `prior=ds`, with its auxiliary variables, trends and hard data."""
    image = load_image(image_source, experiment.inputs, experiment)
    with naming("prior"):
        auxiliary = {
            name: experiment.array(file, name) for name, file in entries(section.auxiliary).items()
        }
    variables = {
        name: build(Variable, f"prior.variables.{name}", keys)
        for name, keys in entries(section.variables).items()
    }
    primary = next((name for name in image if name not in auxiliary), next(iter(image)))
    # Hard data can be of the image's own variables, but not of those that the layering adds.
    measured_variables = list(image)
    layering = _layering_variables(section.layering, image[primary], experiment.grid)
    for name, (in_image, on_grid) in layering.items():
        image[name] = in_image
        auxiliary[name] = on_grid
        variables.setdefault(name, Variable(threshold=_LAYERING_THRESHOLD))
    stated_categorical = variables.get(primary, Variable()).categorical
    has_hard_data = experiment.hard_data is not None
    categorical = has_hard_data and bool(facies_codes(image[primary], stated_categorical))
    return build(
        DirectSampling,
        "prior",
        section,
        image,
        experiment.grid,
        variables=variables,
        auxiliary=auxiliary,
        **_trend_arguments(section, experiment),
        hard_data=load_hard_data(experiment, measured_variables, categorical=categorical),
        mask=experiment.active,
        device=experiment.device,
    )


def _build_filtersim(
    section: FiltersimKeys, image_source: str | None, experiment: Experiment
) -> DeclaredPrior:
    """Build `prior=filtersim`."""
    image = load_image(image_source, experiment.inputs, experiment)
    primary_values = next(iter(image.values()))
    categorical = bool(facies_codes(primary_values, dict(section)["categorical"]))
    return build(
        Filtersim,
        "prior",
        section,
        image,
        experiment.grid,
        hard_data=load_hard_data(experiment, list(image), categorical=categorical),
        mask=experiment.active,
        device=experiment.device,
    )


def _generator_distances(image: dict[str, Any]) -> dict[str, float]:
    """Return how far the statistics of each shipped generator's samples are from an image's.

    The result is empty unless the image is of the shipped generators' kind: a single 2-D variable
    with the facies 0 and 1.
    """
    values, *other_variables = image.values()
    if other_variables or values.shape[0] != 1 or facies_codes(values, None) != (0, 1):
        return {}
    _, ny, nx = values.shape
    grid = Grid(min(nx, _MAX_COMPARED_SIDE), min(ny, _MAX_COMPARED_SIDE))
    reference = geology.summarise(geology.windows(values, grid.shape, _COMPARED_SAMPLES), (0, 1))
    distances = {}
    for name in shipped_generators():
        prior = GAN(read_generator(name), grid, device="cpu")
        fields = prior.sample(member_keys(0, _COMPARED_SAMPLES))
        summary = geology.summarise(fields.numpy(), (0, 1))
        distances[name] = geology.compare(summary, reference)["distance"]
    return distances


def _most_similar_generator(image: dict[str, Any], name: str) -> str:
    """Return the shipped generator that best resembles a user's image, with a warning.

    If none is close enough, the error tells the user to train one.
    """
    distances = _generator_distances(image)
    setting = quoted_argument(f"training_image={name}")
    advice = f"run `geoinv train {setting} output=DIR`, then give prior.generator=DIR"
    if not distances or min(distances.values()) > _MAX_GENERATOR_DISTANCE:
        raise InputError(f"No shipped generator resembles {name}. For prior=gan, {advice}.")
    nearest = min(distances, key=distances.__getitem__)
    message = (
        f"Using the shipped generator {nearest}, which resembles {name}. For your own, {advice}."
    )
    warnings.warn(message, Notice, stacklevel=1)
    return nearest


def _build_gan(section: GanKeys, image_source: str | None, experiment: Experiment) -> DeclaredPrior:
    """Build `prior=gan` from `prior.generator`, or else from a shipped generator for the image."""
    inputs = experiment.inputs
    name = image_name(image_source, experiment.section.image)
    source: str | Path | None = section.generator
    if source is None:
        is_built_in = name in BUILT_IN_IMAGES and not inputs.path(name).is_file()

        def choose_generator() -> str:
            return name if is_built_in else _most_similar_generator(load_image(name, inputs), name)

        # The choice is recorded, so that a resumed run uses the same generator.
        source = inputs.kept(GENERATORS, choose_generator)
    with naming("prior.generator"):
        if source not in shipped_generators() or inputs.path(source).exists():
            path = inputs.path(source)
            source = inputs.file(path / FILE_NAME if path.is_dir() else path)
        generator = read_generator(source)
    categorical = bool(GeologyModel.from_state(generator).codec.facies)
    return build(
        GAN,
        "prior",
        section,
        generator,
        experiment.grid,
        hard_data=load_hard_data(experiment, [], categorical=categorical),
        mask=experiment.active,
        device=experiment.device,
    )


def image_of_generator(settings: Geology, experiment: Experiment) -> dict[str, Any] | None:
    """Return the training image that a GAN's fields should look like, if the case tells which.

    The result is None for other priors, for facies that are filled with Gaussian fields, and for a
    user's generator that comes without its image.
    """
    section = settings.prior
    if not isinstance(section, GanKeys) or experiment.fills:
        return None
    if section.generator and not settings.training_image:
        return None
    return load_image(settings.training_image, experiment.inputs, experiment)


def _build_no_geology(
    section: NoGeologyKeys, image_source: str | None, experiment: Experiment
) -> DeclaredPrior:
    """Build `prior=none`, whose field has the same value in every cell. It uses no image."""
    value = section.value
    codes = list(experiment.facies_codes.values())
    if experiment.hard_data is not None or experiment.fills:
        raise InputError(
            "prior=none has no geology to hold hard data, boreholes or a fill. Remove them, or "
            "choose another prior."
        )
    if value is None and (experiment.section.continuous or len(codes) > 1):
        raise InputError(
            "With prior=none every cell is alike, but the experiment has several facies or is "
            "continuous. Give the cells' code or value as prior.value."
        )
    if value is None:
        value = codes[0] if codes else 0
    if codes and not experiment.section.continuous and value not in codes:
        raise InputError(f"prior.value must be the code of a facies, one of {codes}.")
    return NoGeology(experiment.grid, experiment.active, experiment.device, value)


# By `prior.name`. Each takes the `prior` section, the case's `training_image` and the experiment.
_BUILDERS: dict[str, Callable[[Any, str | None, Experiment], DeclaredPrior]] = {
    "ds": _build_direct_sampling,
    "gan": _build_gan,
    "gaussian": build_gaussian,
    "filtersim": _build_filtersim,
    "none": _build_no_geology,
}


def build_unfilled_prior(settings: Geology, experiment: Experiment) -> DeclaredPrior:
    """Build the prior, without the Gaussian fields that `experiment.fill` puts in its facies."""
    builder = _BUILDERS[settings.prior.name]
    return builder(settings.prior, settings.training_image, experiment)


def build_prior(settings: Geology, experiment: Experiment) -> DeclaredPrior:
    """Build the case's prior, with its facies filled if the experiment has a `fill`.

    If a built-in solver is to run a user's MODFLOW model, this also warns where the prior's fields
    would change that model greatly. A run of MODFLOW itself gives that warning for its own members.
    """
    prior = fill_facies(build_unfilled_prior(settings, experiment), experiment)
    forward = dict(settings).get("forward")
    if forward and forward.name in ("flow", "transport"):
        modflow_inputs = experiment.model_inputs
        if modflow_inputs:
            modflow_inputs.warn_of_large_changes(prior.sample(member_keys(0, 2, prior.device)))
    return prior
