"""How long the command takes to start, from a copy of the package that cannot be written to."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from timing import cost, race

import geoinv
from geoinv.core.shipped import shipped_folder
from hot_paths.table import duration


def _read_only_copy(folder: Path) -> None:
    package = folder / "geoinv"
    shutil.copytree(geoinv.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("conf", "models"):
        shutil.copytree(shipped_folder(name), package / name, dirs_exist_ok=True)
    for source in package.rglob("__init__.py"):
        # A file in the place of the cache's folder stops even root.
        (source.parent / "__pycache__").touch()


def measure(device: torch.device) -> Iterator[str]:
    yield "| Command | Time |\n| --- | --- |"
    with tempfile.TemporaryDirectory() as folder:
        _read_only_copy(Path(folder))
        variables = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
        variables |= {"HOME": folder, "XDG_CACHE_HOME": str(Path(folder, "cache"))}

        def command(line: str) -> partial:
            words = [sys.executable, "-m", *line.split()]
            options = {"cwd": folder, "env": variables, "check": True, "capture_output": True}
            return partial(subprocess.run, words, **options)

        helps = {line: command(line) for line in ("geoinv --help", "geoinv invert --help")}
        for line, (seconds, _, _) in race(helps, 5).items():
            yield f"| `{line}` | {duration(seconds)} |"
        line = "geoinv forward members=1 device=cpu"
        for state in ("compiling the kernels", "again"):
            yield f"| `{line}`, {state} | {duration(cost(command(line)).seconds)} |"
