"""Where to find the configuration files and trained models that ship with the package."""

from pathlib import Path


def shipped_folder(name: str) -> Path:
    """Return the path of the folder `conf` or `models`.

    It lies inside the package in an installed wheel, and beside the package in a checkout.
    """
    package = Path(__file__).resolve().parents[1]
    return package / name if (package / name).is_dir() else package.parent / name
