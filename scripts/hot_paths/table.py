"""The benchmark's main table, and the machine's peak that it refers to."""

import importlib.util
import math
import sys
from typing import NamedTuple

import torch
from timing import cost

HEADER = (
    "| Job | By | Time | × the first | Memory (MB) | Share of peak | Result |\n"
    "| --- | --- | --- | --- | --- | --- | --- |"
)


class Work(NamedTuple):
    """What an algorithm has to do: operations in each precision, and bytes moved."""

    float32: float = 0.0
    float64: float = 0.0
    traffic: float = 0.0

    def __str__(self) -> str:
        single, double, traffic = (value / 1e9 for value in self)
        return f"{single:.0f} Gflop/s in float32, {double:.0f} in float64, {traffic:.1f} GB/s"


class Row(NamedTuple):
    """`work` is done in `seconds`. A name that begins with `PyTorch` ran on the chosen device."""

    job: str
    name: str
    seconds: float
    megabytes: float = math.nan
    work: Work | None = None
    result: str = ""


def installed(module: str) -> bool:
    found = importlib.util.find_spec(module) is not None
    if not found:
        print(f"Left out: {module} is not installed.", file=sys.stderr)
    return found


def measure_peak(device: torch.device) -> Work:
    """Each second: the best of several matrix products, and of sums over 512 MB."""
    side, rates = 8192 if device.type == "cuda" else 2048, []
    for dtype in (torch.float32, torch.float64):
        a, b = torch.ones(2, side, side, dtype=dtype, device=device)
        trials = [cost(lambda a=a, b=b: torch.mm(a, a, out=b), device) for _ in range(5)]
        rates.append(2 * side**3 / min(trial.seconds for trial in trials))
    values = torch.ones(2**27, device=device)
    return Work(*rates, 2**29 / min(cost(values.sum, device).seconds for _ in range(5)))


def _share(row: Row, peak: Work) -> str:
    if row.work is None:
        return ""
    single, double, traffic = (own / most for own, most in zip(row.work, peak, strict=True))
    least, limit = max((single + double, "arithmetic"), (traffic, "bandwidth"))
    return f"{least / row.seconds:.0%} of {limit}"


def duration(seconds: float) -> str:
    value, unit = (seconds, "s") if seconds >= 0.9995 else (1e3 * seconds, "ms")
    return f"{float(f'{value:.3g}'):g} {unit}"


def lines(rows: list[Row], peaks: dict[str, Work], device: torch.device) -> str:
    text, first = [], rows[0]
    for row in rows:
        first = first if row.job == first.job else row
        on_device, ratio = row.name.startswith("PyTorch"), row.seconds / first.seconds
        cells = (
            row.job * (row is first),
            row.name + f", {device}" * (on_device and device.type != "cpu"),
            duration(row.seconds),
            f"{ratio:,.0f}" if ratio > 9.95 else f"{ratio:.2g}",
            "" if math.isnan(row.megabytes) else f"{row.megabytes:,.0f}",
            _share(row, peaks[device.type if on_device else "cpu"]),
            row.result,
        )
        text.append(f"| {' | '.join(cells)} |")
    return "\n".join(text)
