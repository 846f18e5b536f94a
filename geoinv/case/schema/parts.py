"""Declare the keys under `prior`, `forward` and `method`.

These three are *groups*: their `name` chooses one option, and each option has its own keys. The
sections of the priors and forward models are written here, and those of the methods are generated.

Each class is one section of a case file, and each attribute is a key. `Key(meaning, unit, ...)`
holds the key's help text and the bounds on its numbers. `@with_keys_of(X)` adds the keys that `X`
declares among its own arguments, so a class with no attributes here still has keys.
A `Map` is one number for every cell, a grid file, or the cells' values as nested lists.
"""

from functools import cache, reduce
from operator import add
from typing import Annotated, Any, Literal

from pydantic import create_model

from geoinv.case.builders.methods import METHODS, method_class
from geoinv.case.schema.sections import Choice, Section, build, with_keys_of
from geoinv.core.exceptions import one_of
from geoinv.core.settings import File, Key, Map
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.groundwater.heads import Heads
from geoinv.forward.transport.concentrations import Transport
from geoinv.geostatistics.covariance import Covariance
from geoinv.priors.direct_sampling.prior import DirectSampling
from geoinv.priors.direct_sampling.variables import Variable
from geoinv.priors.filtersim.prior import Filtersim
from geoinv.priors.gaussian import Gaussian, SequentialGaussian
from geoinv.priors.multiscale import MultiscaleGaussian
from geoinv.simulators.external.model import External
from geoinv.simulators.modflow.model import Modflow6
from geoinv.simulators.running.executors import Executor


@with_keys_of(Covariance)
class CovarianceKeys(Section):
    """One covariance model of a Gaussian field, with its kind, sill and correlation length."""


def covariance_of(key: str, section: CovarianceKeys | list[CovarianceKeys]) -> Covariance:
    """Build a covariance model, or the sum of a list of them (nested structures).

    An empty list gives the default model. `key` is the section's place in a case, for messages.
    """
    structures = section if isinstance(section, list) else [section]
    if not structures:
        structures = [CovarianceKeys()]
    return reduce(add, (build(Covariance, key, structure) for structure in structures))


@with_keys_of(Variable)
class VariableKeys(Section):
    """One entry of `prior.variables`: how direct sampling compares one variable of the image."""


@with_keys_of(DirectSampling)
class DirectSamplingKeys(Choice):
    """`prior=ds`: multiple-point simulation by direct sampling of a training image."""

    variables: Annotated[
        dict[str, VariableKeys | None] | None, Key("Settings for the image's variables, by name.")
    ] = None
    auxiliary: Annotated[
        dict[str, File | list[Any] | None] | None,
        Key("For each variable of the image that is known everywhere, a grid file."),
    ] = None
    rotation: Annotated[
        Map, Key("Turns the image anticlockwise: a number or a grid file.", "degrees")
    ] = 0
    scale: Annotated[
        Map | dict[Literal["x", "y", "z"], Map | None],
        Key("How many times as large the bodies are: a number or a grid file, or one by axis."),
    ] = 1
    zones: Annotated[
        File | list[Any] | None, Key("A grid file of zone numbers, for `zone_images`.")
    ] = None
    zone_images: Annotated[
        dict[int, File | None] | None,
        Key("By zone number, a training image of its own. Other zones take `training_image`."),
    ] = None
    probabilities: Annotated[
        dict[int, Map | None] | None,
        Key("Soft data: by facies code, a grid file of its probability, from 0 to 1."),
    ] = None
    vertical_proportions: Annotated[
        dict[int, list[tuple[float, float]] | None] | None,
        Key("By facies code, its share against elevation, as `[[z, share], ...]`."),
    ] = None
    layering: Annotated[
        Literal["elevation", "units"] | None,
        Key(
            "Ready-made auxiliary variables. `elevation` keeps each facies at its height in the "
            "image; `units` also keeps the main bodies in place."
        ),
    ] = None


@with_keys_of(Filtersim)
class FiltersimKeys(Choice):
    """`prior=filtersim`: simulation by pasting classified patterns of a training image."""


class GanKeys(Choice):
    """`prior=gan`: fields from the generator of a generative adversarial network."""

    generator: Annotated[
        File | None,
        Key("A generator's file, or a training's folder. Null is the shipped one for the image."),
    ] = None


@with_keys_of(Gaussian, SequentialGaussian, MultiscaleGaussian)
class GaussianKeys(Choice):
    """`prior=gaussian`: a Gaussian random field, by any of three algorithms."""

    mean: Annotated[
        Map | None,
        Key("A number or a grid file. Null takes the training image's, or the hard data's."),
    ] = None
    covariance: Annotated[
        CovarianceKeys | list[CovarianceKeys] | None,
        Key("One, or a list to add. Null fits one to the training image, or to the hard data."),
    ] = None
    algorithm: Annotated[
        Literal["fft", "sequential"],
        Key(
            "`fft` is circulant embedding, conditioned exactly by kriging, for up to 10,000 hard "
            "data. `sequential` is sequential Gaussian simulation. Uneven cells, an "
            "`uncertainty` or a `resolution` take a sum over scales in place of `fft`."
        ),
    ] = "fft"


class NoGeologyKeys(Choice):
    """`prior=none`: the same field for every member, so that only parameters are unknown."""

    value: Annotated[
        float | None,
        Key(
            "The field in every cell: a facies' code, or a value of `experiment.continuous`. It "
            "is needed only if the experiment has several facies, or is continuous."
        ),
    ] = None


class ClusterKeys(Section):
    """`forward.executor` of a built-in model: an optional Dask cluster to solve on."""

    address: Annotated[
        str | None,
        Key(
            "The address of a Dask scheduler, whose workers then share the members. They need "
            "the same geoinv and the same kind of device. Null works on this machine."
        ),
    ] = None


class BuiltInKeys(Choice):
    """The keys of every forward model that geoinv solves itself."""

    executor: Annotated[
        ClusterKeys | None, Key("Give its `address` to solve on a Dask cluster.")
    ] = ClusterKeys()


@with_keys_of(Heads)
class HeadKeys(BuiltInKeys):
    """`forward=flow`: the built-in model of groundwater flow."""


@with_keys_of(Dispersion)
class DispersionKeys(Section):
    """`dispersion`: the dispersivities and the molecular diffusion of a solute."""


@with_keys_of(Transport)
class TransportKeys(BuiltInKeys):
    """`forward=transport`: the built-in model of solute transport."""

    dispersion: Annotated[
        DispersionKeys | None, Key("Null is advection alone, which is the default in Python.")
    ] = DispersionKeys.model_validate(
        {"longitudinal": 0.1, "transverse": 0.01, "diffusion": 4.0e-9}
    )


class GeothermalKeys(BuiltInKeys):
    """`forward=geothermal`: the built-in model of a geothermal reservoir's natural state."""

    warm_start: Annotated[
        bool,
        Key("In `calibrate` and `emulate`, start each run from the state in the ranges' middle."),
    ] = True


@with_keys_of(Executor)
class ExecutorKeys(Section):
    """`forward.executor` of an external program: where and how its runs are made."""


class ProgramKeys(Choice):
    """The keys of every forward model that runs an external program."""

    executor: Annotated[ExecutorKeys | None, Key("Where and how the runs are made.")] = (
        ExecutorKeys()
    )


@with_keys_of(Modflow6)
class ModflowKeys(ProgramKeys):
    """`forward=modflow6`: runs of the MODFLOW 6 program."""


@with_keys_of(External)
class ExternalKeys(ProgramKeys):
    """`forward=external`: runs of any other program, through its input and output files."""


# The section class of each prior and each forward model, by group and name.
_SECTIONS: dict[str, dict[str, type[Choice]]] = {
    "prior": {
        "ds": DirectSamplingKeys,
        "gan": GanKeys,
        "gaussian": GaussianKeys,
        "filtersim": FiltersimKeys,
        "none": NoGeologyKeys,
    },
    "forward": {
        "flow": HeadKeys,
        "transport": TransportKeys,
        "geothermal": GeothermalKeys,
        "modflow6": ModflowKeys,
        "external": ExternalKeys,
    },
}


def choice_names(group: str) -> list[str]:
    """Return the names that can be chosen for `prior`, `forward` or `method`."""
    if group in _SECTIONS:
        return list(_SECTIONS[group])
    return [name for methods in METHODS.values() for name in methods]


@cache
def _method_section_class(name: str) -> type[Choice]:
    """Make a section class from the keys that a method's class declares."""
    method = method_class(name)
    empty_section = create_model(f"{method.__name__}Keys", __base__=Choice)
    return with_keys_of(method)(empty_section)


def section_class(group: str, name: Any) -> type[Choice]:
    """Return the section class of a choice, or raise an `InputError` if there is no such choice."""
    one_of(f"{group}.name", name, choice_names(group))
    return _method_section_class(name) if group == "method" else _SECTIONS[group][name]
