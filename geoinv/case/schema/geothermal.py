"""Declare the keys of a geothermal experiment: its rocks, reservoir, zones and geologies.

Each class is one section of a case file, and each attribute is a key. `Key(meaning, unit, ...)`
holds the key's help text and the bounds on its numbers. `@with_keys_of(X)` adds the keys that `X`
declares among its own arguments, so a class with no attributes here still has keys.
"""

from typing import Annotated, Literal

from geoinv.case.schema.sections import Section, with_keys_of
from geoinv.core.settings import File, Key
from geoinv.forward.geothermal.reservoir import Reservoir, ReservoirRock


@with_keys_of(ReservoirRock)
class RockKeys(Section):
    """One entry of `experiment.rocks`: a rock's properties, and its code in the geology."""

    code: Annotated[
        int | list[int] | None, Key("Its value in the geology, or a list of them.", least=-(2**24))
    ] = None


@with_keys_of(Reservoir)
class ReservoirKeys(Section):
    """`experiment.reservoir`: the boundary conditions of a geothermal reservoir."""


class ZoneKeys(Section):
    """`experiment.zones`: a simple geology, made by cutting the grid into blocks with planes."""

    x: Annotated[tuple[float, ...], Key("The planes across x, in ascending order.", "m")] = ()
    y: Annotated[tuple[float, ...], Key("The planes across y.", "m")] = ()
    z: Annotated[tuple[float, ...], Key("The planes across z.", "m")] = ()


class GeologiesKeys(Section):
    """`experiment.geologies`: how to get a few geologies for a calibration to choose among.

    Many are simulated from each training image, and a few that span their variety are kept.
    """

    images: Annotated[
        list[File] | None,
        Key("Training images. `training_image=A,B,C` replaces them; `hard_data` gives the wells."),
    ] = None
    members: Annotated[int, Key("Geologies simulated from each image.", least=1)] = 200
    keep: Annotated[int, Key("Geologies chosen in all.", least=2)] = 8
    clean: Annotated[
        bool, Key("Remove stray cells. Each image's ensemble keeps its mean proportions.")
    ] = True
    distance: Annotated[
        Literal["hausdorff", "proxy"],
        Key("Compare their shapes (`hausdorff`), or one forward run of each (`proxy`)."),
    ] = "hausdorff"
    truth: Annotated[
        Literal["among", "apart"], Key("A synthetic truth is `among` those chosen, or `apart`.")
    ] = "among"
