"""Write the sample case of `geoinv init DIR`, for a user to run and then fill with real data.

The sample is a pumping test in a channelled aquifer. Its heads and borehole logs are simulated in a
made-up true geology. `fill_folder`, which writes the files of any new case, is also here.
"""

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

_SAMPLE_FILES = (CASE_FILE, "training_image.png", "heads.csv", "boreholes.csv")
# The x and y of each well, in m. The first is the pumped one.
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
_READING_MINUTES = (2, 5, 10, 20, 40, 60, 90, 120)
# The training image's shape (z, y, x) and the width of its channels, in cells.
_IMAGE_SHAPE = (1, 600, 600)
_CHANNEL_WIDTH = 5
# The standard deviation of the noise on the heads, in m.
_HEAD_STD = 0.02


def _write_sample(folder: Path) -> None:
    """Write the `_SAMPLE_FILES` into a folder."""
    shutil.copyfile(shipped_folder("conf") / "sample_case.yaml", folder / CASE_FILE)
    settings = read_settings("invert", load_config("invert", [f"case={folder}"]))
    experiment = Experiment(settings.experiment, Inputs(folder), torch.device("cpu"))
    image = training_image(shape=_IMAGE_SHAPE, width=_CHANNEL_WIDTH, seed=0)
    # The truth is cut from a second image, so that the training image does not contain it.
    truth_image = training_image(shape=_IMAGE_SHAPE, width=_CHANNEL_WIDTH, seed=1)
    # A picture's first row is its northern edge.
    Image.fromarray(image[0, ::-1] > 0).save(folder / "training_image.png")

    grid = experiment.grid
    wells = pd.DataFrame(_WELLS, index=["x", "y"]).T.rename_axis("name").reset_index()
    well_cells = grid.cells(wells["x"], wells["y"], None, list(_WELLS))
    # Take the first window of that image in which the pumped well lies in a channel.
    pumped_cell = well_cells[0]
    truth = next(field for field in windows(truth_image, grid.shape, 64) if field.flat[pumped_cell])

    readings = wells.merge(pd.DataFrame({"time (min)": _READING_MINUTES}), how="cross")
    network = Observations.from_table(
        readings.assign(time=60 * readings["time (min)"], value=0, std=_HEAD_STD)
    )
    model = experiment.heads(network, settings.forward)
    heads = observe(model, network, truth, experiment.inputs, seed=0).value
    readings.assign(head=heads.round(3), std=_HEAD_STD).to_csv(folder / "heads.csv", index=False)

    facies_names = {code: name for name, code in experiment.facies_codes.items()}
    logged_facies = [facies_names[code] for code in truth.flat[well_cells]]
    log_columns = {"ground": 104, "from": 12, "to": 24, "facies": logged_facies}
    wells.assign(**log_columns).to_csv(folder / "boreholes.csv", index=False)


def _is_already_there(destination: Path, source: str | Path) -> bool:
    """Return whether `source` is the very file that it would be copied to."""
    return isinstance(source, Path) and destination.exists() and destination.samefile(source)


def _prepare_folder(folder: Path, names: Iterable[str]) -> None:
    """Make the folder if necessary. Refuse one that already holds a file of any of these names."""
    for name in names:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder} already holds {name}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def fill_folder(folder: Path, files: Sequence[tuple[str, str | Path]]) -> None:
    """Write a new case's files into a folder, with the JSON Schema for editors.

    No existing file is replaced: a clash raises an `InputError` before anything is written.

    Args:
        files: pairs of a name in the folder, and either the text to write or a `Path` to copy.
    """
    sources: dict[str, str | Path] = {}
    for name, source in [*files, (SCHEMA_FILE, shipped_folder("conf") / SCHEMA_FILE)]:
        if sources.setdefault(name, source) != source:
            raise InputError(f"The case would hold two files called {name}. Rename yours.")
    new_files = {
        name: source
        for name, source in sources.items()
        if not _is_already_there(folder / name, source)
    }
    _prepare_folder(folder, new_files)
    for name, source in new_files.items():
        destination = folder / name
        if isinstance(source, Path):
            destination.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, destination)
            if os.access(source, os.X_OK):
                # A model's program stays executable, and its owner can read and write the copy.
                destination.chmod(source.stat().st_mode | 0o600)
        else:
            destination.write_text(source, encoding="utf-8")


def init(folder: Path) -> None:
    """Write the sample case into a folder."""
    _prepare_folder(folder, [*_SAMPLE_FILES, SCHEMA_FILE])
    # The files are made elsewhere first, so that a failure leaves no half-written case.
    with tempfile.TemporaryDirectory() as scratch:
        _write_sample(Path(scratch))
        fill_folder(folder, [(name, Path(scratch, name)) for name in _SAMPLE_FILES])
