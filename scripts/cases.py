"""The shipped experiments and the reference data, for the benchmarks."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

import geoinv
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.objectives import build_objective
from geoinv.case.builders.problems import build_problem
from geoinv.case.config import load_config
from geoinv.case.inputs import Inputs
from geoinv.case.schema.reading import read_settings

CPU = torch.device("cpu")
WELL_FIELD = np.s_[..., 43:84, 28:111]


def _parts(command: str, overrides: Sequence[str], device: torch.device) -> tuple[Any, Experiment]:
    settings = read_settings(command, load_config(command, list(overrides)))
    return settings, Experiment.of(settings, Inputs(Path()), device)


def experiment(overrides: Sequence[str] = ()) -> Experiment:
    return _parts("invert", overrides, CPU)[1]


def shipped_problem(overrides: Sequence[str]) -> geoinv.Problem:
    return build_problem(*_parts("invert", overrides, CPU))


def shipped_objective(overrides: Sequence[str], device: torch.device = CPU) -> geoinv.Objective:
    return build_objective(*_parts("calibrate", overrides, device))


def well_field_brier_ratio(posterior: xr.Dataset) -> float:
    after, before, truth = (
        posterior[f"{prefix}field"].to_numpy()[WELL_FIELD] for prefix in ("", "prior_", "true_")
    )
    return geoinv.brier(after, truth, posterior["weight"]) / geoinv.brier(before, truth)


def _reference_folder() -> Path:
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("GEOINV_REFERENCE_DATA", default))


def reference_data() -> Path:
    if not _reference_folder().is_dir():
        raise SystemExit("Set GEOINV_REFERENCE_DATA to the folder of reference data.")
    return _reference_folder()


def reference_images() -> dict[str, np.ndarray]:
    """Two published images of channels or, without the reference data, a built-in one."""
    if not _reference_folder().is_dir():
        return {"built-in image": geoinv.training_image()}
    files = {"Strebelle's image": "strebelle.sgems", "Zahner's image": "zahner_channels.png"}
    grids = {name: geoinv.read_grid(reference_data() / "images" / f) for name, f in files.items()}
    return {name: next(iter(grid.values())).to_numpy() for name, grid in grids.items()}
