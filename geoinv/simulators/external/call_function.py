"""A script that calls a user's Python function on one ensemble member, in the run's folder.

Its one argument is `FILE.py:NAME` or `MODULE:NAME`. It reads the member's arrays and parameters
from `INPUT_FILE`, passes them to the function as a dictionary, and saves the predictions that the
function returns to `OUTPUT_FILE`.
"""

import importlib
import runpy
import sys
from pathlib import Path

import numpy as np

INPUT_FILE = "geoinv_inputs.npz"
OUTPUT_FILE = "geoinv_predicted.npy"

if __name__ == "__main__":
    source, _, function_name = sys.argv[1].rpartition(":")
    is_file = source.endswith(".py")
    # The user's imports must find the user's modules, and not those beside this script.
    sys.path[0] = str(Path(source).absolute().parent if is_file else Path.cwd())
    namespace = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    with np.load(INPUT_FILE) as inputs:
        member = {name: values if values.ndim else float(values) for name, values in inputs.items()}
    predicted = namespace[function_name](member)
    np.save(OUTPUT_FILE, np.asarray(predicted, dtype=float))
