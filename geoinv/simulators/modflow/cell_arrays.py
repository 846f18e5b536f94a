"""Convert between the properties of cells, in metres and seconds, and MODFLOW's arrays for them.

A number in an array does not always mean the property itself. It is in the model's units; K22 and
K33 may be ratios to K (the options K22OVERK and K33OVERK), or may be missing, in which case MODFLOW
takes K; and SS may be a storage coefficient (STORAGECOEFFICIENT). `CellArrays` hides all of this,
in both directions. Arrays `(cell,)` cover the cells of all flow models, unless said otherwise.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np

from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.parsed import ParsedSimulation

ALONG_Y = "conductivity_y"
# The names of the conductivities along z, y and x.
CONDUCTIVITIES = ("vertical_conductivity", ALONG_Y, "conductivity")
# The name of MODFLOW's array for each property.
ARRAY_NAMES = {
    "conductivity": "k",
    ALONG_Y: "k22",
    "vertical_conductivity": "k33",
    "specific_storage": "ss",
    "specific_yield": "sy",
    "porosity": "porosity",
}
# The packages that hold storage in a flow model, and porosity in a transport, heat or particle one.
_STORAGE_PACKAGES = ("sto", "mst", "est", "mip")


class CellArrays:
    """The hydraulic properties in a simulation's files. An array is read when it is first needed.

    In the methods, `name` is that of a property: a key of `ARRAY_NAMES`.
    """

    def __init__(self, simulation: ParsedSimulation) -> None:
        self._simulation = simulation
        self._active = simulation.mesh.active
        self._file_arrays: dict[tuple[PackageFile, str], np.ndarray] = {}
        self._original_properties: dict[str, np.ndarray] = {}

    def packages(self, name: str) -> Iterator[tuple[Model, PackageFile]]:
        """Yield each package that holds a property, with the flow model whose cells it is for.

        Porosity is in the transport, heat and particle models that share a flow model's grid.
        """
        for flow in self._simulation.flows:
            if name in CONDUCTIVITIES:
                yield flow, flow.one_of("npf")
                continue
            models = [flow]
            if name == "porosity":
                coupled = self._simulation.coupled(flow, "gwt", "gwe", "prt")
                models = [model for model in coupled if model.shape == flow.shape]
            for model in models:
                for package in model.all_of(*_STORAGE_PACKAGES):
                    if ARRAY_NAMES[name] in package.entries:
                        yield flow, package

    def as_written(self, flow: Model, package: PackageFile, name: str) -> np.ndarray:
        """Return one flow model's array as the file has it, or K for a missing K22 or K33."""
        array_name = ARRAY_NAMES[name] if ARRAY_NAMES[name] in package.entries else "k"
        if (package, array_name) not in self._file_arrays:
            self._file_arrays[package, array_name] = flow.array(package, array_name)
        return self._file_arrays[package, array_name]

    def _unit(self, flow: Model, package: PackageFile, name: str, kx: np.ndarray) -> np.ndarray:
        """Return what a 1 in the array means in metres and seconds, in each cell of a flow model.

        Args:
            kx: `(cell,)`, the conductivity along x in m/s, for an array that is a ratio to it.
        """
        simulation = self._simulation
        ones = np.ones(flow.size)
        if f"{ARRAY_NAMES[name]}overk" in package.options:
            return kx[flow.cells]
        if name in CONDUCTIVITIES:
            return ones * simulation.metres / simulation.seconds
        if name != "specific_storage":
            return ones
        if "storagecoefficient" in package.options:
            thickness = (simulation.mesh.top - simulation.mesh.bottom)[flow.cells]
            return 1 / np.where(thickness > 0, thickness, 1)
        return ones / simulation.metres

    def untouched(self, name: str) -> np.ndarray:
        """Return a property of the original, unchanged model, `(cell,)` in metres and seconds.

        It is 1 in inactive cells, and NaN where the model does not have the property.
        """
        if name not in self._original_properties:
            values = np.full(len(self._active), np.nan)
            may_be_ratio = name in ("vertical_conductivity", ALONG_Y)
            kx = self.untouched("conductivity") if may_be_ratio else values
            # In reverse, so that the first of several packages with porosity has the last word.
            for flow, package in reversed(list(self.packages(name))):
                unit = self._unit(flow, package, name, kx)
                values[flow.cells] = self.as_written(flow, package, name) * unit
            self._original_properties[name] = np.where(self._active, values, 1.0)
        return self._original_properties[name]

    def _in_cells(self, flag_by_model: list[bool]) -> np.ndarray:
        """Spread one flag for each flow model over that model's cells."""
        return np.array(flag_by_model)[self._simulation.mesh.model]

    @cached_property
    def vertical_follows(self) -> np.ndarray:
        """Return bool `(cell,)`: true where K33 follows K, since it is a ratio or is not given."""
        return self._in_cells(
            [
                "k33overk" in npf.options or "k33" not in npf.entries
                for _, npf in self.packages("conductivity")
            ]
        )

    @cached_property
    def takes_k22(self) -> np.ndarray:
        """Return bool `(cell,)`: true where the model has a K22 array, or one can be added.

        With K22, DISU and exchanges need the angles of their connections, which a model may lack.
        """
        joined_models = {
            model_name
            for exchange, *model_names in self._simulation.exchanges
            if exchange.kind == "gwf6-gwf"
            for model_name in model_names
        }
        return self._in_cells(
            [
                "k22" in npf.entries or not (flow.name in joined_models or flow.dis.kind == "disu")
                for flow, npf in self.packages("conductivity")
            ]
        )

    @cached_property
    def is_rotated(self) -> np.ndarray:
        """Return bool `(cell,)`: true where NPF's angles rotate the axes of conductivity."""
        is_rotated = np.zeros(len(self._active), bool)
        for flow, npf in self.packages("conductivity"):
            for angle_name in {"angle1", "angle2", "angle3"} & npf.entries.keys():
                is_rotated[flow.cells] |= flow.array(npf, angle_name) != 0
        return is_rotated

    def changed(
        self, properties: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[Model, PackageFile, str, np.ndarray]]:
        """Yield each array that must be rewritten to give the model these properties.

        Each comes as its flow model, its package, the property's name, and the values for the file.
        Cells that are inactive, or do not change, keep their numbers exactly.

        Args:
            properties: `(cell,)` in metres and seconds, by name.
        """
        kx = properties.get("conductivity", np.empty(0))
        for name, values in properties.items():
            for flow, package in self.packages(name):
                unedited = self.as_written(flow, package, name)
                unit = self._unit(flow, package, name, kx)
                wanted = values[flow.cells] / unit
                if ARRAY_NAMES[name] not in package.entries:
                    unedited = kx[flow.cells] / unit  # MODFLOW would take the new K for it.
                elif name == "porosity":  # Each transport model keeps its ratio to the first.
                    wanted = unedited * (values / self.untouched(name))[flow.cells]
                is_same = np.isclose(wanted, unedited, rtol=1e-12, atol=0)
                differs = self._active[flow.cells] & ~is_same
                if differs.any():
                    yield flow, package, name, np.where(differs, wanted, unedited)
