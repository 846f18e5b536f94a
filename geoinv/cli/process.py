"""Making a process that runs one command start and end sooner.

These changes affect the whole interpreter, so they are made only for the `geoinv` command, and
never in a user's Python session.
"""

import atexit
import gc
import sys
from importlib.util import find_spec

# Later releases take any entry for Dask in `sys.modules` for the loaded package, and then fail.
_LAST_XARRAY_TO_HIDE_DASK_FROM = (2026, 9)


def _hide_modules_from_garbage_collector() -> None:
    """Freeze the objects of imported modules, so that the garbage collector skips them.

    Python would otherwise search their million objects again and again, and once more at exit.
    """
    frozen_module_count = 0

    def freeze_after_imports(phase: str, _: object) -> None:
        nonlocal frozen_module_count
        if phase == "stop" and len(sys.modules) > frozen_module_count:
            frozen_module_count = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_imports)
    atexit.register(gc.freeze)


def _hide_dask_from_xarray() -> None:
    """Make `import dask` fail, since Xarray takes the time to load Dask wherever it finds it.

    An executor that needs Dask lifts the block.
    """
    # Once loaded, Xarray may have found Dask already, and would fail without it.
    if "xarray" in sys.modules or not find_spec("dask"):
        return
    from importlib.metadata import version

    year, month = version("xarray").split(".")[:2]
    if (int(year), int(month)) <= _LAST_XARRAY_TO_HIDE_DASK_FROM:
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def tune_for_one_command() -> None:
    """Spare this process the garbage collections and the import that a command does not need."""
    _hide_modules_from_garbage_collector()
    _hide_dask_from_xarray()
