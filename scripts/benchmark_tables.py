"""Time and memory of reading a logger's file, as it grows, beside pandas on the same file."""

import multiprocessing
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from geoinv.io.tables.observations import read_observations

ROWS = (250_000, 500_000, 1_000_000, 2_000_000)


def write(path: Path, rows: int) -> None:
    """Every row has a time stamp of its own, which is the costly form."""
    stamps = pd.date_range("2024-03-21", periods=rows, freq="s").astype(str)
    levels = 10 + np.random.default_rng(0).normal(0, 0.01, rows).cumsum() / 10
    table = pd.DataFrame({"Date and Time": stamps, "Level (m)": levels, "Temperature (C)": 11.2})
    table.to_csv(path, index=False, float_format="%.4f")


def cost(path: Path, ours: bool) -> tuple[float, float]:
    """Seconds, and the rise of the process's peak memory in bytes."""
    warnings.simplefilter("ignore")
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    if ours:
        read_observations(path, start="2024-03-21", locations={"P1": (0, 0)})
    else:
        pd.read_csv(path, parse_dates=[0])
    seconds = time.perf_counter() - began
    return seconds, 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)


if __name__ == "__main__":
    print("| Rows | File | Time | For a row | Times pandas | Memory | Times the file |")
    print("| --- " * 7 + "|")
    fresh = multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1)
    with tempfile.TemporaryDirectory() as folder, fresh:
        for rows in ROWS:
            fresh.apply(write, (path := Path(folder, "P1.csv"), rows))
            (seconds, memory), (theirs, _) = (
                fresh.apply(cost, (path, own)) for own in (True, False)
            )
            size = path.stat().st_size
            print(
                f"| {rows:,} | {size / 1e6:.0f} MB | {seconds:.1f} s | {1e6 * seconds / rows:.1f} "
                f"µs | {seconds / theirs:.1f} | {memory / 1e6:.0f} MB | {memory / size:.1f} |"
            )
