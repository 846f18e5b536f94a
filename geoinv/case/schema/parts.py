"""The keys under `prior`, `forward` and `method`, for each choice."""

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
    pass


def covariance_of(key: str, section: CovarianceKeys | list[CovarianceKeys]) -> Covariance:
    nested = (section or [CovarianceKeys()]) if isinstance(section, list) else [section]
    return reduce(add, (build(Covariance, key, each) for each in nested))


@with_keys_of(Variable)
class VariableKeys(Section):
    pass


@with_keys_of(DirectSampling)
class DirectSamplingKeys(Choice):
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
    pass


class GanKeys(Choice):
    generator: Annotated[
        File | None,
        Key("A generator's file, or a training's folder. Null is the shipped one for the image."),
    ] = None


@with_keys_of(Gaussian, SequentialGaussian, MultiscaleGaussian)
class GaussianKeys(Choice):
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
    value: Annotated[
        float | None,
        Key(
            "The field in every cell: a facies' code, or a value of `experiment.continuous`. It "
            "is needed only if the experiment has several facies, or is continuous."
        ),
    ] = None


class ClusterKeys(Section):
    address: Annotated[
        str | None,
        Key(
            "The address of a Dask scheduler, whose workers then share the members. They need "
            "the same geoinv and the same kind of device. Null works on this machine."
        ),
    ] = None


class BuiltInKeys(Choice):
    executor: Annotated[
        ClusterKeys | None, Key("Give its `address` to solve on a Dask cluster.")
    ] = ClusterKeys()


@with_keys_of(Heads)
class HeadKeys(BuiltInKeys):
    pass


@with_keys_of(Dispersion)
class DispersionKeys(Section):
    pass


@with_keys_of(Transport)
class TransportKeys(BuiltInKeys):
    dispersion: Annotated[
        DispersionKeys | None, Key("Null is advection alone, which is the default in Python.")
    ] = DispersionKeys.model_validate(
        {"longitudinal": 0.1, "transverse": 0.01, "diffusion": 4.0e-9}
    )


class GeothermalKeys(BuiltInKeys):
    warm_start: Annotated[
        bool,
        Key("In `calibrate` and `emulate`, start each run from the state in the ranges' middle."),
    ] = True


@with_keys_of(Executor)
class ExecutorKeys(Section):
    pass


class ProgramKeys(Choice):
    executor: Annotated[ExecutorKeys | None, Key("Where and how the runs are made.")] = (
        ExecutorKeys()
    )


@with_keys_of(Modflow6)
class ModflowKeys(ProgramKeys):
    pass


@with_keys_of(External)
class ExternalKeys(ProgramKeys):
    pass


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


def names_in(group: str) -> list[str]:
    return list(_SECTIONS.get(group) or (name for own in METHODS.values() for name in own))


@cache
def _method_keys(name: str) -> type[Choice]:
    method = method_class(name)
    return with_keys_of(method)(create_model(f"{method.__name__}Keys", __base__=Choice))


def section_of(group: str, name: Any) -> type[Choice]:
    one_of(f"{group}.name", name, names_in(group))
    return _method_keys(name) if group == "method" else _SECTIONS[group][name]
