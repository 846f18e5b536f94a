"""A script that calls a user's function on one member, in the run's folder."""

import importlib
import runpy
import sys
from pathlib import Path

import numpy as np

INPUTS, OUTPUT = "geoinv_inputs.npz", "geoinv_predicted.npy"

if __name__ == "__main__":
    source, _, name = sys.argv[1].rpartition(":")
    is_file = source.endswith(".py")
    sys.path[0] = str(Path(source).absolute().parent if is_file else Path.cwd())
    names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    with np.load(INPUTS) as inputs:
        member = {key: values if values.ndim else float(values) for key, values in inputs.items()}
    np.save(OUTPUT, np.asarray(names[name](member), dtype=float))
