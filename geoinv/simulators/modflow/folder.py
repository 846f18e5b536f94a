"""Find which files in a MODFLOW 6 simulation's folder are inputs, and where its outputs go.

Every run works in a copy of the folder, and the outputs of earlier runs, which may be large, are
left out of that copy. To tell them from inputs, the file names that the simulation mentions are
followed from its name file downwards.
"""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.packages import PackageFile
from geoinv.simulators.running.model_folder import ModelFolder, inside_name

# The usual endings of listing, head, budget, concentration and binary grid files.
_OUTPUT_SUFFIXES = (".lst", ".hds", ".hed", ".cbc", ".cbb", ".bud", ".ucn", ".grb")
# A mention of a file. The groups are a keyword anywhere in the line, or else a file type such as
# `LIST` or `NPF6` at its start; and then the file's name, perhaps in quotes.
_FILE_REFERENCE = re.compile(
    r"(?im)^(?:[^#!\n]*?\b(open/close|filein|fileout)|[ \t]*(list|\w+6(?:-\w+6)?))"
    r"[ \t,]+(?!filein\b|fileout\b)('[^']+'|\"[^\"]+\"|[^\s,]+)"
)


def _collect_references(folder: Path, name: str, inputs: set[str], outputs: set[str]) -> None:
    """Add a file to `inputs`, and add all that it names, at any depth, to `inputs` or `outputs`."""
    file = folder / name
    if name in inputs or not file.is_file():
        return
    inputs.add(name)
    for keyword, file_type, quoted_name in _FILE_REFERENCE.findall(
        PackageFile(folder, "", name).text
    ):
        referenced = quoted_name.strip("'\"")
        is_output = (keyword or file_type).lower() in ("fileout", "list")
        try:
            referenced = inside_name(referenced)
        except InputError:
            if is_output or not Path(referenced).is_absolute():
                raise InputError(
                    f"{file} refers to {referenced}, outside the simulation's folder. Every run "
                    "works in a copy of that folder, so move the file inside."
                ) from None
            continue  # Every run can read an input with an absolute path where it is.
        # An array holds no names, and neither do the heads or flows of an earlier run.
        is_data = keyword.lower() == "open/close" or (
            keyword and referenced.lower().endswith(_OUTPUT_SUFFIXES)
        )
        if is_output:
            outputs.add(referenced)
        elif is_data:
            inputs.add(referenced)
        else:
            _collect_references(folder, referenced, inputs, outputs)


def input_folder(folder: Path, name_file: str) -> tuple[ModelFolder, set[str]]:
    """Return the folder without the files that MODFLOW writes, and the subfolders it writes into.

    A file that the simulation reads stays, even if it looks like an output.
    """
    whole_folder = ModelFolder.scan(folder, stale=lambda _: False)
    inputs: set[str] = set()
    outputs: set[str] = set()
    _collect_references(folder, name_file, inputs, outputs)
    names_to_copy = [
        name
        for name in whole_folder.names
        if name in inputs or not (name in outputs or name.lower().endswith(_OUTPUT_SUFFIXES))
    ]
    output_subfolders = {str(PurePosixPath(name).parent) for name in outputs} - {"."}
    return replace(whole_folder, names=tuple(names_to_copy)), output_subfolders
