"""Declare the keys under `experiment`, which describe a site: grid, properties and boundaries.

Each class is one section of a case file, and each attribute is a key. `Key(meaning, unit, ...)`
holds the key's help text and the bounds on its numbers. `@with_keys_of(X)` adds the keys that `X`
declares among its own arguments, so a class with no attributes here still has keys.

`ExperimentKeys`, at the end, is the whole section. A `File` is a file's name. A `Map` is one number
for every cell, a grid file, or the cells' values as nested lists. Units are metres and seconds.
"""

from typing import Annotated, Any, Literal

from pydantic import PositiveInt

from geoinv.case.schema.geothermal import GeologiesKeys, ReservoirKeys, RockKeys, ZoneKeys
from geoinv.case.schema.parts import CovarianceKeys, DispersionKeys
from geoinv.case.schema.sections import Section, with_keys_of
from geoinv.case.schema.water_table import NonlinearKeys
from geoinv.core.grid import Grid
from geoinv.core.settings import File, Key, Map, keys_of
from geoinv.forward.groundwater.clock import time_steps
from geoinv.forward.groundwater.packages.general_head import GeneralHead, Leakage
from geoinv.forward.groundwater.packages.well import Well
from geoinv.forward.particles.capture import CaptureZone
from geoinv.forward.particles.random_walk import RandomWalk
from geoinv.forward.properties import ContinuousProperties, Rock
from geoinv.priors.multiscale import MultiscaleGaussian
from geoinv.priors.objects import training_image
from geoinv.simulators.modflow.placement import GeologyGrid
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.unknowns import Unknown

Side = Literal["west", "east", "south", "north", "bottom", "top"]
"""A face of the grid."""
Point = tuple[float, float] | tuple[float, float, float]
"""A place, as x, y and perhaps z."""
Logs = list[tuple[float, float, float] | tuple[float, float, float, float]]
"""Borehole logs, as rows of x, y, perhaps z, and a facies code."""
CELL_SIZES = ("dx", "dy", "dz")
"""The keys of the cell sizes. A case must give them, although they default to 1 in Python."""
_FaciesCode = Annotated[int | None, Key("Its value in the training image.", least=-(2**24))]


@with_keys_of(Grid, unset=CELL_SIZES)
class GridKeys(Section):
    """`experiment.grid`: the cells, with optional padding that moves the boundaries far away."""

    padding: Annotated[
        int, Key("Further columns and rows on each side, which grow outward.", "cells", least=0)
    ] = 0
    growth: Annotated[
        float, Key("Each cell of the padding is this many times the one before.", least=1)
    ] = 1.4


@with_keys_of(Rock)
class FaciesKeys(Section):
    """One entry of `experiment.facies`: a facies' code and its hydraulic properties."""

    code: _FaciesCode = None
    specific_yield: Annotated[
        float | None, Key("In a MODFLOW model. Null keeps the model's own.", above=0, most=1)
    ] = None
    # This has the `Key` of `Rock.uncertainty`, but its type also allows `specific_yield`.
    uncertainty: Annotated[
        dict[Literal["conductivity", "specific_storage", "porosity", "specific_yield"], float]
        | None,
        keys_of(Rock)["uncertainty"][1],
    ] = None


@with_keys_of(GeologyGrid)
class GeologyKeys(Section):
    """`experiment.geology`: which cells of a MODFLOW model the geology fills, and how finely."""


@with_keys_of(Unknown)
class UnknownKeys(Section):
    """One entry of `experiment.unknowns`: an uncertain input of a MODFLOW model."""


@with_keys_of(ContinuousProperties)
class ContinuousKeys(Section):
    """`experiment.continuous`: the properties where the field is conductivity, not facies."""


class FillKeys(Section):
    """One entry of `experiment.fill`: the Gaussian field that varies within one facies."""

    code: _FaciesCode = None
    mean: Annotated[Map | None, Key("Of the field in this facies: a number or a grid file.")] = None
    covariance: Annotated[
        CovarianceKeys | list[CovarianceKeys] | None,
        Key("Of the field in this facies, or a list of covariances to add."),
    ] = None


@with_keys_of(MultiscaleGaussian)
class StorageKeys(Section):
    """`experiment.storage_field`: the Gaussian prior of an unknown log10 specific storage."""

    covariance: Annotated[
        CovarianceKeys | list[CovarianceKeys] | None, Key("Of log10 specific storage.")
    ] = None


@with_keys_of(training_image)
class ImageKeys(Section):
    """`experiment.image`: how the training image is generated, assembled or coarsened."""

    kind: Annotated[str | None, Key("The built-in image to use without `training_image`.")] = None
    shape: Annotated[
        tuple[int, int, int] | None,
        Key("Of a built-in image, as `[z, y, x]`. Null suits the grid.", "cells", least=1),
    ] = None
    sections: Annotated[
        dict[Literal["xz", "yz", "xy"], File | None] | None,
        Key(
            "Without `training_image`, build a 3-D image from 2-D ones: vertical sections along x "
            "and y, and a plan. One vertical section alone serves for both directions."
        ),
    ] = None
    coarsen: Annotated[int | None, Key("Take every nth cell of any image.", least=1)] = None


@with_keys_of(Well)
class WellKeys(Section):
    """One entry of `wells`: a pumping or injection well."""


class StressKeys(Section):
    """The fixed heads, recharge and wells, which both `flow` and `capture_zone` have."""

    fixed_head: Annotated[
        dict[Side, float | tuple[float, float] | None] | File | list[Any] | None,
        Key(
            "For `west`, `east`, `south`, `north`, `bottom` and `top`: a head, or `[first, last]` "
            "along the side. Other sides have no flow, and west and east win in corners. Or a "
            "grid file, with no data where the head is free.",
            "m",
        ),
    ] = None
    recharge: Annotated[Map, Key("A number or a grid file.", "m/s")] = 0
    wells: Annotated[
        dict[Any, WellKeys | None] | None, Key("Pumping and injection wells, by name.")
    ] = None


@with_keys_of(Leakage)
class LeakageKeys(Section):
    """`experiment.flow.leakage`: leakage through an aquitard above the aquifer."""


@with_keys_of(GeneralHead)
class GeneralHeadKeys(Section):
    """One entry of `experiment.flow.general_head`: a head behind a conductance."""


class FlowKeys(NonlinearKeys, StressKeys):
    """`experiment.flow`: the initial head, the boundary conditions and the wells.

    The keys from `NonlinearKeys`, such as rivers and drains, need the solver for water tables.
    """

    initial_head: Annotated[
        Map,
        Key("A number, a grid file, or `steady` for each member's own state without wells.", "m"),
    ] = 0
    leakage: Annotated[
        LeakageKeys | None, Key("Through an aquitard, onto the highest active cells.")
    ] = None
    general_head: Annotated[
        dict[Literal[Side, "cells"], GeneralHeadKeys | None] | None,
        Key("Heads behind a resistance, by side, or under `cells` for grid files."),
    ] = None
    unconfined: Annotated[
        bool,
        Key("Apply Jacob's correction to one layer, whose `dz` is its saturated thickness."),
    ] = False


@with_keys_of(time_steps)
class StepKeys(Section):
    """`time_steps`: the steps of a transient simulation, as in MODFLOW or by their lengths."""

    lengths: Annotated[
        list[float] | None, Key("Instead, the length of each step.", "s", above=0)
    ] = None


@with_keys_of(CaptureZone)
class CaptureKeys(StressKeys):
    """`experiment.capture_zone`: a forecast of the wells' capture zone, with its own stresses."""


@with_keys_of(RandomWalk)
class BreakthroughKeys(Section):
    """`experiment.breakthrough`: a forecast of a solute's arrival, by random-walk particles."""

    dispersion: Annotated[DispersionKeys | None, Key("Null is advection alone.")] = None


class RangeKeys(Section):
    """One entry of `experiment.parameters`: the values that a calibration may try."""

    low: Annotated[float | None, Key("The least value.")] = None
    high: Annotated[float | None, Key("The largest value.")] = None
    log: Annotated[bool | None, Key("Search between them in the logarithm.")] = None
    integer: Annotated[bool | None, Key("Try only the whole numbers between them.")] = None
    factor: Annotated[
        float | None,
        Key("Instead, search the logarithm within this factor of the experiment's value.", least=1),
    ] = None
    choices: Annotated[list[float] | None, Key("Instead, values that have no order.")] = None


class MonitoringKeys(Section):
    """`experiment.monitoring`: where and when readings are taken, if no table gives them."""

    points: Annotated[
        Literal["all"] | PositiveInt | dict[Any, Point | None] | None,
        Key("`{NAME: [x, y]}`, perhaps with z; `all` cells; or a number of cells, at random."),
    ] = None
    interval: Annotated[
        Literal["steps"] | float | None,
        Key("Between readings. `steps` is at each step's end, and null steady flow.", "s", above=0),
    ] = None
    count: Annotated[int, Key("Readings at each point.", least=1)] = 1
    std: Annotated[
        float | list[float] | None, Key("The standard deviation of their errors.", above=0)
    ] = None
    quantity: Annotated[
        str | list[str], Key("`head`, `drawdown`, `concentration` or `temperature`.")
    ] = "head"
    depth: Annotated[
        float | None, Key("Read every layer down to here, as in a well's log.", "m", above=0)
    ] = None


class SyntheticKeys(Section):
    """`experiment.synthetic`: how a true field and its readings are made up, to test a method."""

    image: Annotated[
        Literal["prior", "branching_channels", "disjoint_channels", "ellipses"],
        Key("Draw the truth from the `prior`, or cut it from a fresh built-in image of this name."),
    ] = "prior"
    seed: Annotated[int, Key("Of the truth and its noise.", least=0)] = 1
    facies_at_wells: Annotated[
        int | None, Key("The code that the truth has at every pumping well.")
    ] = None
    facies_at: Annotated[
        Logs | None, Key("Rows like those of `boreholes`, which the truth honours.")
    ] = None
    cored: Annotated[
        list[Point] | None, Key("Points at which the prior learns the truth's facies.")
    ] = None
    noise: Annotated[bool, Key("Add errors to the readings.")] = True
    parameters: Annotated[
        Literal["nominal", "random"],
        Key("In a calibration, the truth has the experiment's `nominal` values, or `random` ones."),
    ] = "nominal"


@with_keys_of(Modflow6Simulation)
class ExperimentKeys(Section):
    """`experiment`: the whole description of a site. A case uses only the keys that it needs."""

    grid: Annotated[GridKeys | None, Key("The cells of the geology and the flow.")] = GridKeys()
    crs: Annotated[
        str | int | None,
        Key("The projected coordinate system, such as `EPSG:32632`. Null takes the rasters' own."),
    ] = None
    active: Annotated[
        bool | Map | None, Key("A grid file, non-zero inside the aquifer. It also masks the prior.")
    ] = None
    modflow6: Annotated[
        File | None,
        Key(
            "The folder of a MODFLOW 6 simulation. It replaces `grid`, `active`, `flow`, "
            "`time_steps` and `monitoring`."
        ),
    ] = None
    geology: Annotated[
        GeologyKeys | None, Key("Which of that model's cells the geology fills, and how finely.")
    ] = None
    unknowns: Annotated[
        dict[str, UnknownKeys | None] | None, Key("That model's uncertain inputs, by name.")
    ] = None
    facies: Annotated[
        dict[Any, FaciesKeys | None] | None, Key("Each facies' properties, by its name.")
    ] = None
    continuous: Annotated[
        ContinuousKeys | None, Key("Instead of `facies`, the field is hydraulic conductivity.")
    ] = None
    storage_field: Annotated[
        StorageKeys | None,
        Key(
            "With `continuous`, specific storage is an unknown field too. Its log10 is Gaussian "
            "about that of `continuous.specific_storage`, and independent of the conductivity."
        ),
    ] = None
    fill: Annotated[
        dict[Any, FillKeys | None] | None,
        Key("With `continuous`, a Gaussian field for each facies, by its name."),
    ] = None
    image: Annotated[ImageKeys | None, Key("How the training image is made or thinned.")] = None
    boreholes: Annotated[
        Logs | None, Key("Rows of x, y, perhaps z, and a facies code. `hard_data` replaces them.")
    ] = None
    flow: Annotated[FlowKeys | None, Key("Boundary conditions and wells.")] = FlowKeys()
    time_steps: Annotated[
        StepKeys | None, Key("Steps as in MODFLOW. Null integrates over time exactly.")
    ] = None
    capture_zone: Annotated[
        CaptureKeys | None,
        Key(
            "A forecast of where water reaches the wells within its `duration`, in a steady flow "
            "with its own `fixed_head`, `recharge` and `wells`."
        ),
    ] = None
    head_forecast: Annotated[
        bool, Key("Forecast the observed heads at the time steps after the data.")
    ] = False
    breakthrough: Annotated[
        BreakthroughKeys | None, Key("A forecast of a solute's arrival, by random walks.")
    ] = None
    parameters: Annotated[
        dict[str, RangeKeys | tuple[float, float] | None] | None,
        Key("For `calibrate` and `emulate`, each parameter's range: `[low, high]`, or keys."),
    ] = None
    proxies: Annotated[
        dict[str, dict[str, Any] | None] | None,
        Key("Cheap models for ProKSI, by name. Each lists its changes to the keys of `forward`."),
    ] = None
    monitoring: Annotated[
        MonitoringKeys | None, Key("Without `observations`, where and when readings are taken.")
    ] = None
    synthetic: Annotated[
        SyntheticKeys | None, Key("Without `observations` or `truth`, how a truth is made up.")
    ] = SyntheticKeys()
    rocks: Annotated[
        dict[Any, RockKeys | None] | None, Key("A geothermal reservoir's rocks, by name.")
    ] = None
    reservoir: Annotated[ReservoirKeys | None, Key("A geothermal reservoir's boundaries.")] = None
    zones: Annotated[
        ZoneKeys | None,
        Key(
            "A simple geology. Planes cut the grid into blocks, coded from 0 with x fastest and "
            "the lowest first. `fields` replaces it."
        ),
    ] = None
    geologies: Annotated[
        GeologiesKeys | None,
        Key("A few geologies for a calibration to choose among. `fields` replaces them."),
    ] = None
