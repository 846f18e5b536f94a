"""The `prior` section and the training image as objects."""

import warnings
from collections.abc import Sequence
from typing import Any

from geoinv.analysis import geology
from geoinv.cli.config import Config, build, entries, naming
from geoinv.cli.experiment import Experiment
from geoinv.cli.inputs import Inputs
from geoinv.core.errors import GeoinvWarning, InputError, one_of
from geoinv.core.grid import Grid
from geoinv.core.protocols import Prior
from geoinv.core.random import member_keys
from geoinv.io.boreholes import read_boreholes
from geoinv.io.generators import FILE_NAME, read_generator, shipped_generators
from geoinv.io.grids import read_grid
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.priors.direct_sampling.variables import Variable
from geoinv.priors.gan.model import GeologyModel
from geoinv.priors.gan.prior import GAN
from geoinv.priors.images import facies_codes, named_arrays
from geoinv.priors.objects import BUILT_IN_IMAGES, training_image

_BUILT_IN_3D_SHAPE = (40, 300, 400)
_LOOKALIKE_DISTANCE = 0.5


def image_name(config: Config) -> str:
    return config["training_image"] or BUILT_IN_IMAGES[0]


def load_image(config: Config, inputs: Inputs, *, layered: bool = False) -> dict[str, Any]:
    name = image_name(config)
    with naming("training_image"):
        if name in BUILT_IN_IMAGES and not inputs.path(name).is_file():
            image = training_image(name, _BUILT_IN_3D_SHAPE) if layered else training_image(name)
            return {"field": image}
        if not inputs.path(name).exists():
            raise InputError(
                f"{inputs.path(name)} does not exist. Give a grid file, or one of "
                f"{', '.join(BUILT_IN_IMAGES)}."
            )
        return named_arrays(read_grid(inputs.file(name)))


def load_hard_data(
    config: Config, experiment: Experiment, variables: Sequence[str], *, categorical: bool
) -> Any:
    if config["hard_data"] is None:
        return None
    simulation = experiment.simulation
    with naming("hard_data"):
        table = read_boreholes(
            experiment.inputs.file(config["hard_data"]), experiment.grid, variables=variables,
            facies=experiment.facies_codes if categorical else None, categorical=categorical,
            levels=simulation.geometry.levels if simulation else None,
        )  # fmt: skip
        return experiment.located(table)


def primary_hard_data(config: Config, experiment: Experiment, prior: Any) -> Any:
    """Those of the prior's primary variable, in the column `value`."""
    names = list(load_image(config, experiment.inputs)) if isinstance(prior, DirectSampling) else []
    names = [name for name in names if name not in entries(config["prior"].get("auxiliary"))]
    table = load_hard_data(config, experiment, names, categorical=bool(prior.facies))
    return table.assign(value=table[names[0]]) if names and names[0] in table else table


def _direct_sampling(config: Config, options: Config, experiment: Experiment) -> Prior:
    inputs = experiment.inputs
    image = load_image(config, inputs, layered=experiment.grid.nz > 1)
    with naming("prior"):
        variables, files = (entries(options.get(key)) for key in ("variables", "auxiliary"))
        options["auxiliary"] = {name: inputs.array(file, name) for name, file in files.items()}
    options["variables"] = {
        name: build(Variable, f"prior.variables.{name}", given) for name, given in variables.items()
    }
    primary = next((name for name in image if name not in files), next(iter(image)))
    kind = options["variables"].get(primary, Variable()).categorical
    categorical = config["hard_data"] is not None and bool(facies_codes(image[primary], kind))
    return build(
        DirectSampling, "prior", options, image, experiment.grid,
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
    cure = f"run `geoinv train training_image={name} output=DIR`, then give prior.generator=DIR"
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


_PRIORS = {"ds": _direct_sampling, "gan": _gan}


def build_prior(config: Config, experiment: Experiment) -> Prior:
    options = dict(config["prior"])
    return _PRIORS[one_of("prior.name", options.pop("name", None), _PRIORS)](
        config, options, experiment
    )
