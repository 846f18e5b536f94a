"""The `prior` section and the training image as objects."""

import shlex
import warnings
from typing import Any

import numpy as np

from geoinv.analysis import geology
from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.gaussian import fill_facies, gaussian
from geoinv.case.images import image_name, load_hard_data, load_image
from geoinv.case.sections import build, entries, naming
from geoinv.core.errors import GeoinvWarning, InputError, one_of
from geoinv.core.grid import Grid
from geoinv.core.protocols import Prior
from geoinv.core.random import member_keys
from geoinv.io.generators import FILE_NAME, read_generator, shipped_generators
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.priors.direct_sampling.variables import Variable
from geoinv.priors.filtersim.prior import Filtersim
from geoinv.priors.gan.model import GeologyModel
from geoinv.priors.gan.prior import GAN
from geoinv.priors.images import facies_codes
from geoinv.priors.objects import BUILT_IN_IMAGES
from geoinv.priors.sections import elevation, main_units, stretched

_LOOKALIKE_DISTANCE, _LAYERING_THRESHOLD = 0.5, 0.08


def primary_hard_data(config: Config, experiment: Experiment, prior: Any) -> Any:
    """Those of the prior's primary variable, in the column `value`."""
    names = (
        list(load_image(config, experiment.inputs, experiment))
        if config["prior"]["name"] in ("ds", "filtersim")
        else []
    )
    names = [name for name in names if name not in entries(config["prior"].get("auxiliary"))]
    by_facies = bool(prior.facies or experiment.fills or experiment.log_scale)
    table = load_hard_data(config, experiment, names, categorical=by_facies)
    return table.assign(value=table[names[0]]) if names and names[0] in table else table


def _layering(kind: Any, image: np.ndarray, grid: Grid) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Auxiliary variables, each in the image and on the grid."""
    if kind is None:
        return {}
    one_of("prior.layering", kind, ("elevation", "units"))
    if min(len(image), grid.nz) < 2:
        raise InputError(
            "prior.layering needs several layers in the image and the grid. Set it to null."
        )
    variables = {"elevation": (elevation(image.shape), elevation(grid.shape))}
    if kind == "units" and np.ptp(units := main_units(image)):
        variables["unit"] = units, stretched(units, grid.shape)
    return variables


def _direct_sampling(config: Config, options: Config, experiment: Experiment) -> Prior:
    inputs = experiment.inputs
    image = load_image(config, inputs, experiment)
    with naming("prior"):
        variables, files = (entries(options.get(key)) for key in ("variables", "auxiliary"))
        options["auxiliary"] = {name: inputs.array(file, name) for name, file in files.items()}
    options["variables"] = {
        name: build(Variable, f"prior.variables.{name}", given) for name, given in variables.items()
    }
    primary = next((name for name in image if name not in files), next(iter(image)))
    measured = list(image)
    for name, (own, on_grid) in _layering(
        options.pop("layering", None), image[primary], experiment.grid
    ).items():
        image[name], options["auxiliary"][name] = own, on_grid
        options["variables"].setdefault(name, Variable(threshold=_LAYERING_THRESHOLD))
    kind = options["variables"].get(primary, Variable()).categorical
    has_data = config["hard_data"] is not None or experiment.section.get("boreholes") is not None
    categorical = has_data and bool(facies_codes(image[primary], kind))
    return build(
        DirectSampling, "prior", options, image, experiment.grid,
        hard_data=load_hard_data(config, experiment, measured, categorical=categorical),
        mask=experiment.active, device=experiment.device,
    )  # fmt: skip


def _filtersim(config: Config, options: Config, experiment: Experiment) -> Prior:
    image = load_image(config, experiment.inputs, experiment)
    categorical = bool(facies_codes(next(iter(image.values())), options.get("categorical")))
    return build(
        Filtersim, "prior", options, image, experiment.grid,
        hard_data=load_hard_data(config, experiment, list(image), categorical=categorical),
        mask=experiment.active, device=experiment.device,
    )  # fmt: skip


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


def _gan(config: Config, options: Config, experiment: Experiment) -> Prior:
    inputs, source, image = experiment.inputs, options.pop("generator"), image_name(config)
    if source is None:
        built_in = image in BUILT_IN_IMAGES and not inputs.path(image).is_file()
        # Recorded, so that the report and a resumed run name the generator that was used.
        source = image if built_in else _lookalike(load_image(config, inputs), image)
        config["prior"]["generator"] = source
    with naming("prior.generator"):
        if source not in shipped_generators() or inputs.path(source).exists():
            path = inputs.path(source)
            source = inputs.file(path / FILE_NAME if path.is_dir() else path)
        generator = read_generator(source)
    categorical = bool(GeologyModel.from_state(generator).codec.facies)
    return build(
        GAN, "prior", options, generator, experiment.grid,
        hard_data=load_hard_data(config, experiment, [], categorical=categorical),
        mask=experiment.active, device=experiment.device,
    )  # fmt: skip


_PRIORS = {"ds": _direct_sampling, "gan": _gan, "gaussian": gaussian, "filtersim": _filtersim}


def build_unfilled_prior(config: Config, experiment: Experiment) -> Prior:
    options = dict(config["prior"])
    make = _PRIORS[one_of("prior.name", options.pop("name", None), _PRIORS)]
    return make(config, options, experiment)


def build_prior(config: Config, experiment: Experiment) -> Prior:
    return fill_facies(build_unfilled_prior(config, experiment), experiment)
