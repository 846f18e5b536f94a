"""The `prior` section and the training image as objects."""

import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.analysis import geology
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.gaussian import fill_facies, gaussian
from geoinv.case.builders.images import image_name, load_hard_data, load_image
from geoinv.case.schema.commands import Geology
from geoinv.case.schema.parts import DirectSamplingKeys, FiltersimKeys, GanKeys, NoGeologyKeys
from geoinv.case.schema.sections import build, entries
from geoinv.core.exceptions import GeoinvWarning, InputError, naming
from geoinv.core.grid import Grid
from geoinv.core.random import member_keys
from geoinv.io.results.generators import FILE_NAME, read_generator, shipped_generators
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.priors.direct_sampling.variables import Variable
from geoinv.priors.filtersim.prior import Filtersim
from geoinv.priors.gan.model import GeologyModel
from geoinv.priors.gan.prior import GAN
from geoinv.priors.images import facies_codes
from geoinv.priors.none import NoGeology
from geoinv.priors.objects import BUILT_IN_IMAGES
from geoinv.priors.sections import elevation, main_units, stretched
from geoinv.roles.prior import DeclaredPrior

GENERATORS = "generators"
"""Among what the inputs keep: the shipped generators that were chosen for the user."""
_LOOKALIKE_DISTANCE, _LAYERING_THRESHOLD = 0.5, 0.08


def primary_hard_data(settings: Geology, experiment: Experiment, prior: DeclaredPrior) -> Any:
    """Those of the prior's primary variable, in the column `value`."""
    names, section = list[str](), settings.prior
    if isinstance(section, DirectSamplingKeys | FiltersimKeys):
        known = entries(section.auxiliary) if isinstance(section, DirectSamplingKeys) else {}
        image = load_image(settings.training_image, experiment.inputs, experiment)
        names = [name for name in image if name not in known]
    by_facies = bool(prior.facies or experiment.fills or experiment.log_scale)
    table = load_hard_data(experiment, names, categorical=by_facies)
    return table.assign(value=table[names[0]]) if names and names[0] in table else table


def _layering(
    kind: str | None, image: np.ndarray, grid: Grid
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Auxiliary variables, each in the image and on the grid."""
    if kind is None:
        return {}
    if min(len(image), grid.nz) < 2:
        raise InputError(
            "prior.layering needs several layers in the image and the grid. Set it to null."
        )
    variables = {"elevation": (elevation(image.shape), elevation(grid.shape))}
    if kind == "units" and np.ptp(units := main_units(image)):
        variables["unit"] = units, stretched(units, grid.shape)
    return variables


def _trends(section: DirectSamplingKeys, experiment: Experiment) -> dict[str, Any]:
    """With their files read."""

    def read(given: Any) -> Any:
        if isinstance(given, dict):
            return {name: read(own) for name, own in entries(given).items()}
        return experiment.array(given)

    found = {}
    for key in ("rotation", "scale", "zones", "probabilities", "vertical_proportions"):
        with naming(f"prior.{key}"):
            found[key] = read(dict(section)[key])
    with naming("prior.zone_images"):
        images = entries(section.zone_images).items()
        own = {zone: load_image(name, experiment.inputs, experiment) for zone, name in images}
    return found | {"zone_images": own}


def _direct_sampling(
    section: DirectSamplingKeys, name: str | None, experiment: Experiment
) -> DeclaredPrior:
    inputs = experiment.inputs
    image = load_image(name, inputs, experiment)
    with naming("prior"):
        auxiliary = {n: experiment.array(file, n) for n, file in entries(section.auxiliary).items()}
    variables = {
        n: build(Variable, f"prior.variables.{n}", own)
        for n, own in entries(section.variables).items()
    }
    primary = next((n for n in image if n not in auxiliary), next(iter(image)))
    measured = list(image)
    for n, (own, on_grid) in _layering(section.layering, image[primary], experiment.grid).items():
        image[n], auxiliary[n] = own, on_grid
        variables.setdefault(n, Variable(threshold=_LAYERING_THRESHOLD))
    kind = variables.get(primary, Variable()).categorical
    categorical = experiment.hard_data is not None and bool(facies_codes(image[primary], kind))
    return build(
        DirectSampling,
        "prior",
        section,
        image,
        experiment.grid,
        variables=variables,
        auxiliary=auxiliary,
        **_trends(section, experiment),
        hard_data=load_hard_data(experiment, measured, categorical=categorical),
        mask=experiment.active,
        device=experiment.device,
    )


def _filtersim(section: FiltersimKeys, name: str | None, experiment: Experiment) -> DeclaredPrior:
    image = load_image(name, experiment.inputs, experiment)
    categorical = bool(facies_codes(next(iter(image.values())), dict(section)["categorical"]))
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


def _lookalike(image: dict[str, Any], name: str) -> str:
    """The shipped generator whose samples have the statistics of a user's image."""
    values, *others = image.values()
    distances = {}
    if not others and values.shape[0] == 1 and facies_codes(values, None) == (0, 1):
        grid = Grid(*(min(size, 128) for size in values.shape[:0:-1]))
        reference = geology.summarise(geology.windows(values, grid.shape, 128), (0, 1))
        for candidate in shipped_generators():
            fields = GAN(read_generator(candidate), grid, device="cpu").sample(member_keys(0, 128))
            summary = geology.summarise(fields.numpy(), (0, 1))
            distances[candidate] = geology.compare(summary, reference)["distance"]
    setting = shlex.quote(f"training_image={name}")
    cure = f"run `geoinv train {setting} output=DIR`, then give prior.generator=DIR"
    if not distances or min(distances.values()) > _LOOKALIKE_DISTANCE:
        raise InputError(f"No shipped generator resembles {name}. For prior=gan, {cure}.")
    nearest = min(distances, key=distances.__getitem__)
    message = (
        f"Using the shipped generator {nearest}, which resembles {name}. For your own, {cure}."
    )
    warnings.warn(message, GeoinvWarning, stacklevel=1)
    return nearest


def _gan(section: GanKeys, name: str | None, experiment: Experiment) -> DeclaredPrior:
    inputs, image = experiment.inputs, image_name(name, experiment.section.image)
    source: str | Path | None = section.generator
    if source is None:
        built_in = image in BUILT_IN_IMAGES and not inputs.path(image).is_file()
        source = inputs.kept(
            GENERATORS, lambda: image if built_in else _lookalike(load_image(image, inputs), image)
        )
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
    """What a GAN's fields should look like, if the case says."""
    section, name = settings.prior, settings.training_image
    if not isinstance(section, GanKeys) or experiment.fills or (section.generator and not name):
        return None
    return load_image(name, experiment.inputs, experiment)


def _none(section: NoGeologyKeys, name: str | None, experiment: Experiment) -> DeclaredPrior:
    value, codes = section.value, [*experiment.facies_codes.values()]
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
    value = next(iter(codes), 0) if value is None else value
    if codes and not experiment.section.continuous and value not in codes:
        raise InputError(f"prior.value must be the code of a facies, one of {codes}.")
    return NoGeology(experiment.grid, experiment.active, experiment.device, value)


_PRIORS: dict[str, Callable[[Any, str | None, Experiment], DeclaredPrior]] = {
    "ds": _direct_sampling,
    "gan": _gan,
    "gaussian": gaussian,
    "filtersim": _filtersim,
    "none": _none,
}


def build_unfilled_prior(settings: Geology, experiment: Experiment) -> DeclaredPrior:
    return _PRIORS[settings.prior.name](settings.prior, settings.training_image, experiment)


def build_prior(settings: Geology, experiment: Experiment) -> DeclaredPrior:
    prior = fill_facies(build_unfilled_prior(settings, experiment), experiment)
    forward = dict(settings).get("forward")
    # A run of MODFLOW itself warns of its own members.
    if forward and forward.name in ("flow", "transport") and (inputs := experiment.model_inputs):
        inputs.warn_of_large_changes(prior.sample(member_keys(0, 2, prior.device)))
    return prior
