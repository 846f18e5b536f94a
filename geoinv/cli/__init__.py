"""The command line; the only code that knows Hydra."""

from collections.abc import Callable
from pathlib import Path

Work = Callable[[Path], list[str]]
"""What a command does once its inputs are read: it runs in the output folder, and returns lines."""
