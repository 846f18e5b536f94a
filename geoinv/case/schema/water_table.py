"""The keys under `experiment.flow` for water tables, uneven layers, rivers and their like.

Their meanings are declared on the classes that they build, such as `River`.
"""

from typing import Annotated

from geoinv.case.schema.sections import Section, entries, with_keys_of
from geoinv.core.settings import Key
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.grid_mesh import Layers
from geoinv.forward.groundwater.packages.barrier import Barrier
from geoinv.forward.groundwater.packages.drain import Drain
from geoinv.forward.groundwater.packages.evapotranspiration import Evapotranspiration
from geoinv.forward.groundwater.packages.river import River
from geoinv.forward.groundwater.storage import WaterTable


@with_keys_of(WaterTable)
class WaterTableKeys(Section):
    pass


@with_keys_of(Layers)
class LayerKeys(Section):
    pass


@with_keys_of(River)
class RiverKeys(Section):
    pass


@with_keys_of(Drain)
class DrainKeys(Section):
    pass


@with_keys_of(Evapotranspiration)
class EvapotranspirationKeys(Section):
    pass


@with_keys_of(Barrier)
class BarrierKeys(Section):
    pass


@with_keys_of(Aquifer)
class NonlinearKeys(Section):
    water_table: Annotated[
        WaterTableKeys | None,
        Key("Cells conduct in their saturated part, and may fall dry and fill again."),
    ] = None
    layers: Annotated[
        LayerKeys | None, Key("Uneven or sloping layers, in place of the grid's `z0` and `dz`.")
    ] = None
    rivers: Annotated[dict[str, RiverKeys | None] | None, Key("Rivers, by name.")] = None
    drains: Annotated[dict[str, DrainKeys | None] | None, Key("Drains and springs, by name.")] = (
        None
    )
    evapotranspiration: Annotated[
        EvapotranspirationKeys | None, Key("From the highest active cell of each column.")
    ] = None
    barriers: Annotated[dict[str, BarrierKeys | None] | None, Key("Faults and walls, by name.")] = (
        None
    )

    @property
    def basin_features(self) -> list[str]:
        """Return the names of those of these keys that are given."""
        values = {name: dict(self)[name] for name in NonlinearKeys.model_fields}
        return [name for name, v in values.items() if (entries(v) if isinstance(v, dict) else v)]
