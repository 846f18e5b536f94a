"""`geoinv init`: a case with made-up data, to run and then replace."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd
import torch
from PIL import Image

from geoinv.analysis.geology import windows
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.synthetic import observe
from geoinv.case.case_file import CASE_FILE
from geoinv.case.config import load_config
from geoinv.case.inputs import Inputs
from geoinv.case.schema.published import SCHEMA_FILE
from geoinv.case.schema.reading import read_settings
from geoinv.core.exceptions import InputError
from geoinv.core.shipped import shipped_folder
from geoinv.data.observations import Observations
from geoinv.priors.objects import training_image

_FILES = (CASE_FILE, "training_image.png", "heads.csv", "boreholes.csv")
_WELLS = {
    "PW": (355, 245),
    "P1": (285, 245),
    "P2": (435, 255),
    "P3": (345, 315),
    "P4": (365, 165),
    "P5": (175, 295),
    "P6": (195, 175),
    "P7": (515, 185),
}
_MINUTES = (2, 5, 10, 20, 40, 60, 90, 120)
_IMAGE_SHAPE, _CHANNEL_WIDTH, _STD = (1, 600, 600), 5, 0.02


def _write_sample(folder: Path) -> None:
    shutil.copyfile(shipped_folder("conf") / "sample_case.yaml", folder / CASE_FILE)
    settings = read_settings("invert", load_config("invert", [f"case={folder}"]))
    experiment = Experiment(settings.experiment, Inputs(folder), torch.device("cpu"))
    image, unseen = (
        training_image(shape=_IMAGE_SHAPE, width=_CHANNEL_WIDTH, seed=s) for s in (0, 1)
    )
    Image.fromarray(image[0, ::-1] > 0).save(folder / "training_image.png")

    grid, wells = (
        experiment.grid,
        pd.DataFrame(_WELLS, index=["x", "y"]).T.rename_axis("name").reset_index(),
    )
    cells = grid.cells(wells["x"], wells["y"], None, list(_WELLS))
    truth = next(field for field in windows(unseen, grid.shape, 64) if field.flat[cells[0]])
    readings = wells.merge(pd.DataFrame({"time (min)": _MINUTES}), how="cross")
    network = Observations.from_table(
        readings.assign(time=60 * readings["time (min)"], value=0, std=_STD)
    )
    model = experiment.heads(network, settings.forward)
    heads = observe(model, network, truth, experiment.inputs, seed=0).value
    readings.assign(head=heads.round(3), std=_STD).to_csv(folder / "heads.csv", index=False)

    names = {code: name for name, code in experiment.facies_codes.items()}
    logs = {"ground": 104, "from": 12, "to": 24, "facies": [names[c] for c in truth.flat[cells]]}
    wells.assign(**logs).to_csv(folder / "boreholes.csv", index=False)


def _holds(path: Path, source: str | Path) -> bool:
    return isinstance(source, Path) and path.exists() and path.samefile(source)


def _make_room(folder: Path, names: Iterable[str]) -> None:
    if taken := [name for name in names if os.path.lexists(folder / name)]:
        raise InputError(f"{folder} already holds {taken[0]}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def fill_folder(folder: Path, files: Sequence[tuple[str, str | Path]]) -> None:
    """With the schema, and for each name a text or a copy of a file. Nothing is replaced."""
    named: dict[str, str | Path] = {}
    for name, source in [*files, (SCHEMA_FILE, shipped_folder("conf") / SCHEMA_FILE)]:
        if named.setdefault(name, source) != source:
            raise InputError(f"The case would hold two files called {name}. Rename yours.")
    new = {name: source for name, source in named.items() if not _holds(folder / name, source)}
    _make_room(folder, new)
    for name, source in new.items():
        if isinstance(source, Path):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, folder / name)
            if os.access(source, os.X_OK):
                (folder / name).chmod(source.stat().st_mode | 0o600)
        else:
            (folder / name).write_text(source, encoding="utf-8")


def init(folder: Path) -> None:
    _make_room(folder, [*_FILES, SCHEMA_FILE])
    with tempfile.TemporaryDirectory() as scratch:
        _write_sample(Path(scratch))
        fill_folder(folder, [(name, Path(scratch, name)) for name in _FILES])
