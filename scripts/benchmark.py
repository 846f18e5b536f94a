"""Each hot path beside its rivals, as Markdown tables. Run it on a quiet machine.

    python scripts/benchmark.py [device=cuda] [threads=1] [only=flow,kriging] [clock=processor]

A rival that is not installed is left out, and named. Beside other work, `clock=processor` counts
only the time that this program and its rivals had a core.
"""

import os
import sys
from importlib import import_module

PATHS = (
    "flow",
    "layered_flow",
    "water_table",
    "jacobians",
    "direct_sampling",
    "update",
    "kriging",
    "dycors",
    "geothermal",
)
TABLES = ("counts", "start", "busy")


def _settings(arguments: list[str]) -> tuple[str, int, list[str], str]:
    settings = {"device": "cpu", "threads": "1", "clock": "wall", "only": ",".join(PATHS + TABLES)}
    for key, _, value in (word.partition("=") for word in arguments):
        if key not in settings:
            raise SystemExit(__doc__)
        settings[key] = value
    only = settings["only"].split(",")
    if not set(only) <= {*PATHS, *TABLES} or not settings["threads"].isdigit():
        raise SystemExit(f"threads takes a number, and only any of {', '.join(PATHS + TABLES)}.")
    if settings["clock"] not in ("wall", "processor"):
        raise SystemExit("clock is wall or processor.")
    return settings["device"], max(1, int(settings["threads"])), only, settings["clock"]


def main(arguments: list[str]) -> None:
    name, threads, only, clock = _settings(arguments)
    # Before NumPy and PyTorch load, so that the rivals get the same threads.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = str(threads)
    import timing
    from hot_paths import table

    from geoinv.core.exceptions import InputError
    from geoinv.runtime.devices import resolve_device

    if clock == "processor":
        timing.clock = timing.processor_seconds
    try:
        device = resolve_device(name)
    except InputError as error:
        raise SystemExit(str(error)) from None
    peaks = {each.type: table.measure_peak(each) for each in {resolve_device("cpu"), device}}
    for kind, peak in peaks.items():
        print(f"{kind}, {threads} thread(s): {peak}")
    if paths := [path for path in PATHS if path in only]:
        print(f"\n{table.HEADER}", flush=True)
    for path in paths:
        rows = import_module(f"hot_paths.{path}").measure(device)
        print(table.lines(rows, peaks, device), flush=True)
    for path in (path for path in TABLES if path in only):
        print("", *import_module(f"hot_paths.{path}").measure(device), sep="\n", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
