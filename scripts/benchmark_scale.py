"""Time and memory of whole inversions as one size grows tenfold. It needs Linux.

    python scripts/benchmark_scale.py OUTPUT [ROW ...]

Each row is one `geoinv invert` of the pumping test, with its forecast and report. Finished rows
are kept in OUTPUT, and are not run again.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path


def _grid(side: int) -> str:
    sizes = f"nx={side}", f"ny={side}", f"dx={640 / side}", f"dy={640 / side}"
    return " ".join(f"experiment.grid.{size}" for size in sizes)


LAYERED = (
    f"{_grid(100)} experiment.grid.nz=20 experiment.grid.dz=0.5 experiment.monitoring.points=10 "
    "experiment.flow.wells.W.z=5.25 experiment.capture_zone.wells.W.z=5.25"
)
SHORT = "method.assimilations=4"
# Each row's overrides, and the row that it is compared with.
ROWS = {
    "short": (SHORT, None),
    "members": (f"{SHORT} method.members=1280", "short"),
    "cells": (f"{SHORT} {_grid(405)}", "short"),
    "observations": (f"{SHORT} experiment.monitoring.points=100", "short"),
    "layered": (f"{SHORT} {LAYERED} method.members=32", "short"),
    "esmda": ("", None),
    "assimilations": ("method.assimilations=160", "esmda"),
    "smc": (f"method=smc {_grid(32)}", None),
    "smc_runs": (f"method=smc {_grid(32)} method.runs=160000 method.particles=960", "smc"),
    "popex": (f"method=popex {_grid(32)}", None),
    "popex_runs": (f"method=popex {_grid(32)} method.runs=80000", "popex"),
    "dream": (f"method=dream {_grid(32)}", None),
    "dream_iterations": (f"method=dream {_grid(32)} method.iterations=12000", "dream"),
}


def measured(output: Path, name: str) -> dict[str, float]:
    record, folder = output / f"{name}.json", output / name
    if not record.exists():
        overrides = [*ROWS[name][0].split(), f"output={folder}", "overwrite=true"]
        began, command = time.perf_counter(), [sys.executable, "-m", "geoinv", "invert", *overrides]
        with subprocess.Popen(command, stdout=sys.stderr) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"The row {name} failed.")
        runs = json.loads((folder / "summary.json").read_text())["forward_runs"]
        figures = {"seconds": time.perf_counter() - began, "gigabytes": usage.ru_maxrss / 2**20}
        record.write_text(json.dumps(figures | {"runs": runs}))
    return json.loads(record.read_text())


def main(output: str, *names: str) -> None:
    if not set(names) <= ROWS.keys():
        raise SystemExit(f"The rows are {', '.join(ROWS)}.")
    print("| Row | Runs | Seconds | × | Peak memory (GB) | × |\n" + "| --- " * 6 + "|")
    for name in names or ROWS:
        usual, own = (measured(Path(output), row) for row in (ROWS[name][1] or name, name))
        seconds, gigabytes = (
            f"{own[key]:{style}} | {own[key] / usual[key]:.1f}"
            for key, style in (("seconds", ",.0f"), ("gigabytes", ".1f"))
        )
        print(f"| `{name}` | {own['runs']:,} | {seconds} | {gigabytes} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
