"""Savings for a process that runs one command and ends. They would not suit a user's own."""

import atexit
import gc
import sys


def _keep_modules_from_the_collector() -> None:
    """Python would search their million objects for garbage again and again, and once at exit."""
    loaded = 0

    def freeze_after_imports(phase: str, _: object) -> None:
        nonlocal loaded
        if phase == "stop" and len(sys.modules) > loaded:
            loaded = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_imports)
    atexit.register(gc.freeze)


def start_lightly() -> None:
    _keep_modules_from_the_collector()
    # Xarray loads Dask wherever it finds it. An executor that needs Dask lifts this.
    # Once loaded, Xarray may have found it already, and would fail without it.
    if "xarray" not in sys.modules:
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]
