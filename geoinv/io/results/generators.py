"""Generator files: weights, architecture and card in one safetensors file."""

from pathlib import Path
from typing import Any

from geoinv.core.shipped import shipped_folder
from geoinv.io.atomic import write_json
from geoinv.io.results.state import read_state, write_state

FORMAT_VERSION = 1
FILE_NAME = "generator.safetensors"


def write_generator(path: Path, model: dict[str, Any], card: dict[str, Any]) -> None:
    """Also writes the card beside it, as JSON for people to read."""
    write_state(path, "generator", FORMAT_VERSION, {**model, "card": card})
    layout = {key: value for key, value in model.items() if key != "weights"}
    write_json(path.with_suffix(".json"), {"format_version": FORMAT_VERSION, **layout, **card})


def read_generator(source: str | Path = "branching_channels") -> dict[str, Any]:
    """A generator for `GAN`: from a file, a training's folder, or a built-in image's name.

    Its entry `card` says how it was trained.
    """
    path = Path(source).expanduser()
    if isinstance(source, str) and not path.exists() and source in shipped_generators():
        path = shipped_folder("models") / f"{source}.safetensors"
    return read_state(path / FILE_NAME if path.is_dir() else path, "generator", FORMAT_VERSION)


def shipped_generators() -> list[str]:
    return sorted(path.stem for path in shipped_folder("models").glob("*.safetensors"))
