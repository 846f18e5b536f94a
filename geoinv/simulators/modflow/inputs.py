"""A member's conductivity and storage in a copy of the user's simulation."""

from pathlib import Path

import numpy as np

from geoinv.simulators.modflow.blocks import edited
from geoinv.simulators.modflow.geometry import ascending
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.simulator import Values

_NPF_ARRAYS = {"k": "kx", "k22": "ky", "k33": "kz"}
_OTHER_NPF_ARRAYS = ("icelltype", "angle1", "angle2", "angle3", "wetdry")


def _references(names: list[str]) -> str:
    return "".join(f"  {name}\n    OPEN/CLOSE geoinv_{name}.txt\n" for name in names)


class MemberInputs:
    """`files` holds the text of every file that differs from the user's, by name."""

    def __init__(self, simulation: Modflow6Simulation) -> None:
        self._folder, self._active, metres = (
            simulation.folder,
            simulation.active,
            simulation.geometry.metres,
        )
        self._arrays = {name: (k, simulation.seconds / metres) for name, k in _NPF_ARRAYS.items()}
        self.files = {}
        for file in simulation.package_files("npf6"):
            text = edited(simulation.text(file), "options", ["k22overk", "k33overk"])
            added = _references(list(_NPF_ARRAYS))
            self.files[file] = edited(text, "griddata", _NPF_ARRAYS, added, _OTHER_NPF_ARRAYS)
        for file in simulation.package_files("sto6"):
            text = edited(simulation.text(file), "options", ["storagecoefficient"])
            self.files[file] = edited(
                text, "griddata", ["ss"], _references(["ss"]), ["iconvert", "sy"]
            )
            self._arrays["ss"] = "ss", metres

    def write(self, folder: Path, values: Values) -> None:
        for name, text in self.files.items():
            (folder / name).write_text(text, encoding="latin-1")
        for name, (source, factor) in self._arrays.items():
            array = ascending(np.where(self._active, values[source] * factor, 1.0))
            np.savetxt(folder / f"geoinv_{name}.txt", array.reshape(-1, array.shape[-1]), "%.10g")

    def export(self, folder: Path, values: Values) -> None:
        self._folder.copy_to(folder)
        self.write(folder, values)
