"""Find which files in a MODFLOW 6 simulation's folder are inputs, and where its outputs go.

Every run works in a copy of the folder, and the outputs of earlier runs, which may be large, are
left out of that copy. To tell them from inputs, the file names that the simulation mentions are
followed from its name file downwards.
"""

from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.blocks import blocks_of
from geoinv.simulators.modflow.names import read_input, references, stored_name
from geoinv.simulators.modflow.packages import PackageFile
from geoinv.simulators.running.model_folder import ModelFolder, inside_name

# The usual endings of listing, head, budget, concentration and binary grid files.
_OUTPUT_SUFFIXES = (".lst", ".hds", ".hed", ".cbc", ".cbb", ".bud", ".ucn", ".grb")


class SimulationFiles(NamedTuple):
    """The files of a simulation, named from its folder.

    Attributes:
        inputs: the folder without the files that MODFLOW writes.
        output_folders: the subfolders that MODFLOW writes into.
        mended: by name, the text of each file that MODFLOW cannot read on this system as it is.
    """

    inputs: ModelFolder
    output_folders: set[str]
    mended: dict[str, str]


def _collect_references(
    folder: Path, name: str, inputs: set[str], outputs: set[str], mended: dict[str, str]
) -> None:
    """Add a file to `inputs`, and add all that it names, at any depth, to `inputs` or `outputs`.

    The text of each file whose names had to be mended is added to `mended`.
    """
    file = folder / name
    if name in inputs or not file.is_file():
        return
    inputs.add(name)
    package = PackageFile(folder, "", name)
    if package.text.rstrip("\n") != read_input(file).rstrip("\n"):
        mended[name] = package.text
    mentions = list(references(package.text))
    included = set()
    if any(mention.keyword == "open/close" for mention in mentions):
        with package.reading("A line OPEN/CLOSE"):
            included = set(map(package.included_file, blocks_of(package.text)))
    for mention in mentions:
        try:
            referenced = inside_name(mention.name)
        except InputError:
            if mention.is_output or not Path(mention.name).is_absolute():
                raise InputError(
                    f"{file} refers to {mention.name}, outside the simulation's folder. Every run "
                    "works in a copy of that folder, so move the file inside."
                ) from None
            continue  # Every run can read an input with an absolute path where it is.
        # An array holds no names, and neither do the heads or flows of an earlier run.
        is_array = mention.keyword == "open/close" and mention.name not in included
        is_result = mention.keyword == "filein" and referenced.lower().endswith(_OUTPUT_SUFFIXES)
        if mention.is_output:
            outputs.add(referenced)
        elif is_array or is_result:
            inputs.add(stored_name(folder, referenced))
        else:
            _collect_references(folder, stored_name(folder, referenced), inputs, outputs, mended)


def simulation_files(folder: Path, name_file: str) -> SimulationFiles:
    """Sort out a simulation's files. One that it reads is an input, even if it looks like none."""
    whole_folder = ModelFolder.scan(folder, stale=lambda _: False)
    inputs: set[str] = set()
    outputs: set[str] = set()
    mended: dict[str, str] = {}
    stored = stored_name(folder, name_file)
    _collect_references(folder, stored, inputs, outputs, mended)
    if stored != name_file:
        mended[name_file] = PackageFile(folder, "nam", stored).text
    names_to_copy = [
        name
        for name in whole_folder.names
        if name in inputs or not (name in outputs or name.lower().endswith(_OUTPUT_SUFFIXES))
    ]
    output_folders = {str(PurePosixPath(name).parent) for name in outputs} - {"."}
    copied = replace(whole_folder, names=tuple(names_to_copy))
    return SimulationFiles(copied, output_folders, mended)
