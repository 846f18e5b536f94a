"""Files of trained GAN generators, which turn random vectors into geological fields.

One safetensors file holds a generator's weights, its architecture, and its model card: a record
of how it was trained.
"""

from pathlib import Path
from typing import Any

from geoinv.core.shipped import shipped_folder
from geoinv.io.atomic import write_json
from geoinv.io.results.state import read_state, write_state

FORMAT_VERSION = 1
FILE_NAME = "generator.safetensors"  # In the output folder of a training run.


def write_generator(path: Path, model: dict[str, Any], card: dict[str, Any]) -> None:
    """Write a generator, and beside it all but its weights as JSON for people to read."""
    write_state(path, "generator", FORMAT_VERSION, {**model, "card": card})
    architecture = {key: value for key, value in model.items() if key != "weights"}
    write_json(
        path.with_suffix(".json"), {"format_version": FORMAT_VERSION, **architecture, **card}
    )


def read_generator(source: str | Path = "branching_channels") -> dict[str, Any]:
    """Read a trained generator for the `GAN` prior.

    `source` is a generator file, the folder of a training run, or the name of a built-in training
    image whose generator comes with geoinv. The result's entry `card` says how it was trained.
    """
    path = Path(source).expanduser()
    if isinstance(source, str) and not path.exists() and source in shipped_generators():
        path = shipped_folder("models") / f"{source}.safetensors"
    return read_state(path / FILE_NAME if path.is_dir() else path, "generator", FORMAT_VERSION)


def shipped_generators() -> list[str]:
    """Return the names of the trained generators that come with geoinv."""
    return sorted(path.stem for path in shipped_folder("models").glob("*.safetensors"))
