"""The shipped generators against their images; also redraws the pictures in docs/images."""

from pathlib import Path

import numpy as np

import geoinv
from geoinv.analysis import geology
from geoinv.priors.objects import BUILT_IN_IMAGES
from geoinv.training.pictures import draw_comparison

GRID, MEMBERS, BOREHOLES, FAR = geoinv.Grid(128, 128), 512, 30, 24
PICTURES = Path(__file__).resolve().parents[1] / "docs" / "images"


def boreholes(name: str, truth: np.ndarray, free: np.ndarray, seed: int) -> tuple[float, float]:
    """The share of data honoured, and the spread kept at least `FAR` cells from any."""
    y, x = np.random.default_rng(seed).integers(0, 128, (2, BOREHOLES))
    data = {"x": x + 0.5, "y": y + 0.5, "value": truth[0, y, x]}
    prior = geoinv.GAN(geoinv.read_generator(name), GRID, hard_data=data, device="cpu")
    fields = prior.sample(geoinv.member_keys(seed, 32)).numpy()[:, 0]
    rows, columns = np.indices((128, 128))[..., None]
    far = np.hypot(rows - y, columns - x).min(axis=2) >= FAR
    spreads = [np.sqrt(each[:, far].var(0, ddof=1).mean()) for each in (fields, free[:, 0])]
    return (fields[:, y, x] == data["value"]).mean(), spreads[0] / spreads[1]


def main() -> None:
    PICTURES.mkdir(exist_ok=True)
    for name in BUILT_IN_IMAGES:
        image, unseen = (geoinv.training_image(name, seed=seed) for seed in (0, 7))
        prior = geoinv.GAN(geoinv.read_generator(name), GRID, device="cpu")
        fields = prior.sample(geoinv.member_keys(7, MEMBERS)).numpy()
        windows, fresh = (geology.windows(each, GRID.shape, MEMBERS, 7) for each in (image, unseen))
        ours, theirs = (geology.summarise(each, (0, 1)) for each in (fields, windows))
        draw_comparison(PICTURES / f"{name}.png", windows, theirs, fields, ours)
        scores = geology.compare(ours, theirs)
        bodies = [geology.label_bodies(each).max((1, 2, 3)).mean() for each in (fields, windows)]
        nearest = [
            np.mean([geology.best_agreement(f, image) for f in each[:16]])
            for each in (fields, fresh)
        ]
        honoured, spread = np.mean([boreholes(name, fresh[k], fields, k) for k in range(3)], axis=0)
        print(
            f"{name}: share {fields.mean():.3f} (image {image.mean():.3f}), "
            f"lags inside the band {scores['inside_band']:.0%}, diversity {ours.diversity:.2f}, "
            f"bodies {bodies[0]:.1f} (image {bodies[1]:.1f}), agreement with the nearest window "
            f"{nearest[0]:.2f} (fresh geology {nearest[1]:.2f}), boreholes honoured "
            f"{honoured:.1%}, spread kept far from them {spread:.0%}",
            flush=True,
        )


if __name__ == "__main__":
    main()
