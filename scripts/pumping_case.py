"""The pumping test of the shipped experiment, for the benchmarks."""

import os
from pathlib import Path

import torch

from geoinv.cli.config import load_config
from geoinv.cli.experiment import Experiment
from geoinv.cli.inputs import Inputs


def experiment() -> Experiment:
    return Experiment(load_config("invert", [])["experiment"], Inputs(Path()), torch.device("cpu"))


def reference_data() -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GEOINV_REFERENCE_DATA", default))
    if not folder.is_dir():
        raise SystemExit("Set GEOINV_REFERENCE_DATA to the folder of reference data.")
    return folder
