"""Direct Sampling's default fields beside windows of their image.

Images other than the built-in one need GEOINV_REFERENCE_DATA. A star marks a mean that lies outside
the 5–95% band of the windows.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from cases import reference_images
from hot_paths.direct_sampling import GRID, SOLID, SOLID_IMAGE, describe
from scipy import ndimage

import geoinv
from geoinv.analysis import geology
from geoinv.priors.images import named_arrays

MEMBERS, WINDOWS = 128, 64
OTHERS = {
    "jha_3d.SGEMS": ((20, 40, 40), 24),
    "stones.SGEMS": ((1, 128, 128), 256),
    "zinn_3d.SGEMS": ((5, 32, 32), 64),
}


def copied_share(fields: np.ndarray, image: np.ndarray, size: int) -> float:
    """The share of central patches, among those with both facies, that stand in the image."""
    start = (128 - size) // 2
    patches = fields[:32, :, start : start + size, start : start + size]
    agreement = [geology.best_agreement(p, image) for p in patches if 0.1 < p.mean() < 0.9]
    return float(np.mean(np.array(agreement) > 1 - 0.5 / size**2))


def effective_conductivity(fields: np.ndarray) -> np.ndarray:
    """Along x in mm/s, with 10 in the channels and 0.1 around them."""
    grid = geoinv.Grid(*fields.shape[:0:-1])
    fixed = np.full(grid.shape, np.nan)
    fixed[..., 0], fixed[..., -1] = 1, 0
    cells = torch.tensor(np.where(fields == 1, 1e-2, 1e-4))
    solver = geoinv.FlowSolver(geoinv.Aquifer(grid, fixed_head=fixed), device="cpu")
    heads = solver.steady(cells)
    flux = 2 / (1 / cells[..., :2]).sum(-1) * (heads[..., 0] - heads[..., 1])
    return 1e3 * (grid.nx - 1) * flux.mean((1, 2)).numpy()


def measures(fields: np.ndarray, image: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each has a value for every field. Connectivity is the mean over three lags."""
    yield "mean", fields.mean((1, 2, 3))
    if len(np.unique(image)) == 2:
        parts = {"channel": fields == 1}
        yield "bodies", geology.label_bodies(fields).max((1, 2, 3))
        yield "effective conductivity", effective_conductivity(fields)
    else:
        low, high = np.quantile(image, [0.2, 0.8])
        parts = {"lowest fifth": fields <= low, "highest fifth": fields >= high}
    for part, inside in parts.items():
        labels = geology.label_bodies(inside)
        for axis, size in enumerate(fields.shape[1:]):
            if size > 1:
                lags = np.unique(np.maximum(1, size // np.array([8, 4, 2])))
                curves = geology.connectivity(labels, axis, lags)
                yield f"{part} connected along {'zyx'[axis]}", np.nanmean(curves, 1)


def compare(name: str, image: np.ndarray, shape: tuple[int, ...], members: int) -> None:
    prior = geoinv.DirectSampling(image, geoinv.Grid(*shape[::-1]), device="cpu")
    fields = prior.sample(geoinv.member_keys(0, members)).numpy()
    print(f"{name}: std {fields.std():.3g}, and the image's {image.std():.3g}")
    theirs = dict(measures(geology.windows(image, shape, WINDOWS), image))
    for title, values in measures(fields, image):
        ours, (low, high) = np.nanmean(values), np.nanquantile(theirs[title], [0.05, 0.95])
        band = f"{np.nanmean(theirs[title]):.3g} ({low:.3g} to {high:.3g})"
        print(f"  {title:34}{ours:8.3g}{' *'[not low <= ours <= high]} windows {band}")


def trends(image: np.ndarray) -> None:
    """A fan from -45° to 45°, in blocks of 32 cells, and a probability that rises along y."""
    keys, rise = geoinv.member_keys(0, 64), np.linspace(0, 1, 128)[:, None] * np.ones(128)
    fan, wanted = 90 * rise - 45, 0.1 + 0.5 * rise
    fields = geoinv.DirectSampling(image, GRID, rotation=fan, device="cpu").sample(keys).numpy()
    dy, dx = np.gradient(ndimage.gaussian_filter(fields[:, 0], (0, 1, 1)), axis=(1, 2))
    across, along, angles = (
        own.reshape(-1, 4, 32, 4, 32).mean((0, 2, 4)) for own in (-2 * dx * dy, dy**2 - dx**2, fan)
    )
    miss = np.abs(np.degrees(np.arctan2(across, along)) / 2 - angles).mean()
    prior = geoinv.DirectSampling(image, GRID, probabilities={1: wanted}, device="cpu")
    gap = np.abs(prior.sample(keys).numpy().mean(0) - wanted).mean()
    print(f"  a fan is followed within {miss:.1f}°, and a probability map within {gap:.3f}")


def main() -> None:
    for name, image in reference_images().items():
        prior = geoinv.DirectSampling(image, GRID, device="cpu")
        fields = prior.sample(geoinv.member_keys(0, MEMBERS)).numpy()
        print(f"{name}, channel share {image.mean():.3f}")
        print(f"  its windows  {describe(geology.windows(image, GRID.shape, MEMBERS))}")
        print(f"  geoinv       {describe(fields)}")
        print(f"  32 × 32 patches copied verbatim: {copied_share(fields, image, 32):.0%}")
        trends(image)
    compare("3-D channels", geoinv.training_image(shape=SOLID_IMAGE), SOLID.shape, 16)
    if folder := os.environ.get("GEOINV_REFERENCE_DATA"):
        for name, size in OTHERS.items():
            (image,) = named_arrays(geoinv.read_grid(Path(folder) / "images" / name)).values()
            compare(name, image, *size)


if __name__ == "__main__":
    main()
