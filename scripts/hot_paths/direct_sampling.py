"""One field of 128 × 128 cells, and one of 100 × 100 × 20, with the default settings."""

import contextlib
import io
import math
import tempfile
from functools import partial
from typing import Any

import numpy as np
import torch
from cases import reference_images
from timing import race

import geoinv
from geoinv.analysis import geology
from hot_paths.table import Row, Work, installed

GRID, MEMBERS, ROUNDS = geoinv.Grid(128, 128), 64, 3
SOLID, SOLID_IMAGE, SOLID_MEMBERS = geoinv.Grid(100, 100, 20), (40, 300, 400), 4


def describe(fields: np.ndarray) -> str:
    bodies = geology.label_bodies(fields).max((1, 2, 3)).mean()
    isolated = geology.isolated_share(fields)
    return f"share {fields.mean():.3f}, {isolated:.3%} isolated, {bodies:.1f} bodies"


def _genesim(image: np.ndarray, grid: geoinv.Grid) -> tuple[float, np.ndarray]:
    """The program's time for one field, less its time for a tiny one: reading is not counted."""
    np.NaN = np.nan  # noqa: NPY201
    with (quiet := contextlib.redirect_stdout(io.StringIO())):
        import mpslib

    seconds = []
    for size in ((4, 4, 1), grid.shape[::-1]):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), quiet:
            rival = mpslib.mpslib(
                method="mps_genesim",
                simulation_grid_size=np.array(size),
                n_cond=40,
                n_max_ite=640,
                n_max_cpdf_count=1,
                n_real=1,
            )
            # Without an image of its own, it downloads one.
            rival.ti = image.T.astype(float)
            rival.run(silent=True)
            seconds.append(rival.time)
    return seconds[1] - seconds[0], rival.sim[0].T.reshape(1, *grid.shape)


def _full_scan(prior: Any) -> Work:
    """A difference and a sum for every cell, candidate and neighbour. The kernel skips many."""
    simulator, comparisons = prior._simulator, 0
    for level, shape in zip(simulator.levels, simulator.layout.shapes, strict=True):
        planes = level.simulated + level.guides.get("parent 0", [])
        neighbours = sum(plane.neighbours for plane in planes)
        comparisons += math.prod(shape) * level.search.candidates * neighbours
    return Work(float32=2 * comparisons)


def measure(device: torch.device) -> list[Row]:
    rows, counts = [], {"CPU kernel": MEMBERS, "PyTorch": MEMBERS if device.type == "cuda" else 2}
    for title, image in reference_images().items():
        job, prior = f"Direct Sampling, {title}", geoinv.DirectSampling(image, GRID, device="cpu")
        tensors = geoinv.DirectSampling(
            image, GRID, device=device, backend="torch", proportions="free"
        )
        rivals = {
            name: partial(own.sample, geoinv.member_keys(0, counts[name]))
            for name, own in zip(counts, (prior, tensors), strict=True)
        }
        for name, (seconds, megabytes, fields) in race(rivals, ROUNDS, device).items():
            result = describe(fields.numpy()) if name == "CPU kernel" else ""
            rows.append(
                Row(job, name, seconds / counts[name], megabytes, _full_scan(prior), result)
            )
        if installed("mpslib"):
            # Its scan cost is set by the candidates, so a corner of a large image times the same.
            seconds, field = _genesim(image[:, :500, :500], GRID)
            rows.append(Row(job, "MPSlib GENESIM", seconds, result=describe(field)))
    return rows + _in_three_dimensions()


def _in_three_dimensions() -> list[Row]:
    job, image = "Direct Sampling, 3-D channels", geoinv.training_image(shape=SOLID_IMAGE)
    prior = geoinv.DirectSampling(image, SOLID, device="cpu")
    work = {"CPU kernel": partial(prior.sample, geoinv.member_keys(0, SOLID_MEMBERS))}
    seconds, megabytes, fields = race(work, ROUNDS, prior.device)["CPU kernel"]
    result = describe(fields.numpy())
    rows = [Row(job, "CPU kernel", seconds / SOLID_MEMBERS, megabytes, result=result)]
    if installed("mpslib"):
        seconds, field = _genesim(image, SOLID)
        rows.append(Row(job, "MPSlib GENESIM", seconds, result=describe(field)))
    return rows
