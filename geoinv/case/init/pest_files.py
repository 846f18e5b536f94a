"""Tell a model's files from PEST's own, in the folder of a control file.

Every run copies the model's folder, so PEST's ensembles and Jacobians are best left out. A missing
input does more harm than a needless copy, so a file in doubt counts as the model's.
"""

import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from geoinv.simulators.pest.control import Control

# What follows the control file's stem in the names of PEST's tables and results.
_PEST_ENDINGS = (
    r"\.(pst|(.*\.)?(jc[ob]|rei|rns|rmr|(prior|post)\.cov|(par|obs)_stack\.csv)|"
    r"((par|obs|pargp|pargrp|pi|tplfile|insfile)_data|(.*\.)?\d+\.(par|obs)|phi\.\w+)\.csv)"
)
# Scripts and name files, which name other files, are smaller than this.
_MAX_SEARCHED_BYTES = 2**20


def _start_of(path: Path, size: int) -> bytes:
    """Return a file's first bytes, in lower case."""
    with path.open("rb") as file:
        return file.read(size).lower()


def _looks_like_pests(control: Control, name: str) -> bool:
    """Return whether a file is named as PEST names those of this control file."""
    stem = control.path.stem
    if name.lower() == f"{stem.lower()}.rec":
        # A model's recharge file often has the name of PEST's run record.
        return b"pest" in _start_of(control.path.parent / name, 2000)
    return re.fullmatch(re.escape(stem) + _PEST_ENDINGS, name, re.I) is not None


def pest_only_files(
    control: Control, names: Sequence[str], pest_inputs: Collection[Path], needed: Collection[str]
) -> list[str]:
    """Return those files that are PEST's own, and that no command or file of the model mentions.

    Args:
        names: the files in the control file's folder, relative to it.
        pest_inputs: the tables, matrices and ensembles that the control file names.
        needed: the names that are the model's in any case.
    """
    folder = control.path.parent
    pest_files = [
        name
        for name in names
        if name not in needed and (folder / name in pest_inputs or _looks_like_pests(control, name))
    ]
    # Logs and other control files mention PEST's files without needing them.
    to_search = {name for name in names if not name.lower().endswith((".log", ".rec", ".pst"))}
    to_search -= set(pest_files)
    text = "\n".join(control.commands).encode().lower()
    while pest_files:
        for name in [name for name in pest_files if os.fsencode(Path(name).name).lower() in text]:
            pest_files.remove(name)
            to_search.add(name)
        if not to_search:
            break
        path = folder / to_search.pop()
        is_small = path.stat().st_size <= _MAX_SEARCHED_BYTES
        text = _start_of(path, _MAX_SEARCHED_BYTES) if is_small else b""
    return pest_files
