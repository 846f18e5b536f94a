"""The `geoinv` command line. It is the only code that launches jobs through Hydra."""

from collections.abc import Callable
from pathlib import Path

Work = Callable[[Path], list[str]]
"""The long part of a command, once its inputs are read and checked. It is called with the output
folder, and returns the lines to print."""
