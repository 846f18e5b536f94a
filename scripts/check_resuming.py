"""Interrupt every method at random moments, resume it, and compare with an unbroken run.

python scripts/check_resuming.py OUTPUT [SEED]
"""

import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import xarray as xr

CASE = [f"experiment.grid.{key}" for key in ("nx=32", "ny=32", "dx=20", "dy=20")]
METHODS = {
    "esmda": ["prior=gan", "method.members=64", "method.assimilations=24"],
    "dream": ["method.chains=8", "method.iterations=300"],
    "rml": ["method.members=16", "method.stages=6", "method.moves=3"],
    "hmc": ["method.chains=4", "method.runs=1600", "method.max_steps=8"],
    "popex": ["prior.proportions=free", "method.runs=1200", "method.members=32"],
    "smc": ["prior=gan", "method.particles=32", "method.repeats=4", "method.runs=3000"],
}
SIGNALS = (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGTERM)
GEOINV = [sys.executable, "-m", "geoinv"]


def interrupt(command: list[str], folder: Path, how: signal.Signals, delay: float) -> bool:
    """Send the signal that long after the next checkpoint. Returns whether it came in time."""
    checkpoint = folder / "checkpoint.safetensors"
    before = checkpoint.stat().st_mtime_ns if checkpoint.exists() else None
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and (
            not checkpoint.exists() or checkpoint.stat().st_mtime_ns == before
        ):
            time.sleep(0.01)
        time.sleep(delay)
        run.send_signal(how)
    if run.returncode not in (0, 130, -how):
        sys.exit(f"{' '.join(command)} ended with status {run.returncode}")
    return run.returncode != 0


def main(output: str, seed: str = "0") -> None:
    # A background job ignores SIGINT, and its children would too.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    chance = random.Random(int(seed))
    for method, settings in METHODS.items():
        whole, broken = (Path(output, f"{method}-{name}") for name in ("whole", "broken"))
        start = [*GEOINV, "invert", *CASE, f"method={method}", *settings]
        subprocess.run([*start, f"output={whole}"], check=True, capture_output=True)
        command, sent = [*start, f"output={broken}"], []
        for how in SIGNALS:
            if not interrupt(command, broken, how, chance.uniform(0, 1)):
                break
            command, sent = [*GEOINV, "resume", str(broken)], [*sent, how.name]
        subprocess.run([*GEOINV, "resume", str(broken)], check=True, capture_output=True)
        xr.testing.assert_identical(*(xr.load_dataset(f / "posterior.nc") for f in (whole, broken)))
        print(f"{method}: identical after {', '.join(sent) or 'no signal'}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
