"""Which files of a simulation's folder are inputs, and which folders its outputs need."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.packages import Package
from geoinv.simulators.running.model_folder import ModelFolder, inside_name

_OUTPUTS = (".lst", ".hds", ".hed", ".cbc", ".cbb", ".bud", ".ucn", ".grb")
_NAMED = re.compile(
    r"(?im)^(?:[^#!\n]*?\b(open/close|filein|fileout)|[ \t]*(list|\w+6(?:-\w+6)?))"
    r"[ \t,]+(?!filein\b|fileout\b)('[^']+'|\"[^\"]+\"|[^\s,]+)"
)


def _follow(folder: Path, name: str, read: set[str], written: set[str]) -> None:
    file = folder / name
    if name in read or not file.is_file():
        return
    read.add(name)
    for keyword, kind, raw in _NAMED.findall(Package(folder, "", name).text):
        named, writes = raw.strip("'\""), (keyword + kind).lower() in ("fileout", "list")
        try:
            named = inside_name(named)
        except InputError:
            if writes or not Path(named).is_absolute():
                raise InputError(
                    f"{file} refers to {named}, outside the simulation's folder. Every run works "
                    "in a copy of that folder, so move the file inside."
                ) from None
            continue
        # An array holds no names, and neither do the heads or flows of an earlier run.
        is_data = keyword.lower() == "open/close" or (keyword and named.lower().endswith(_OUTPUTS))
        if writes or is_data:
            (written if writes else read).add(named)
        else:
            _follow(folder, named, read, written)


def input_folder(folder: Path, name_file: str) -> tuple[ModelFolder, set[str]]:
    """Every file but what MODFLOW writes, and the subfolders that it writes into."""
    everything, read, written = ModelFolder.scan(folder, lambda _: False), set[str](), set[str]()
    _follow(folder, name_file, read, written)
    kept = [
        name
        for name in everything.names
        if name in read or not (name in written or name.lower().endswith(_OUTPUTS))
    ]
    subfolders = {str(PurePosixPath(name).parent) for name in written} - {"."}
    return replace(everything, names=tuple(kept)), subfolders
