"""Direct Sampling's default fields of 128 × 128 cells, beside windows of their image."""

import numpy as np
from cases import reference_images
from hot_paths.direct_sampling import GRID, describe

import geoinv
from geoinv.analysis import geology

MEMBERS = 128


def copied_share(fields: np.ndarray, image: np.ndarray, size: int) -> float:
    """The share of central patches, among those with both facies, that stand in the image."""
    start = (128 - size) // 2
    patches = fields[:32, :, start : start + size, start : start + size]
    agreement = [geology.best_agreement(p, image) for p in patches if 0.1 < p.mean() < 0.9]
    return float(np.mean(np.array(agreement) > 1 - 0.5 / size**2))


def main() -> None:
    for name, image in reference_images().items():
        prior = geoinv.DirectSampling(image, GRID, device="cpu")
        fields = prior.sample(geoinv.member_keys(0, MEMBERS)).numpy()
        print(f"{name}, channel share {image.mean():.3f}")
        print(f"  its windows  {describe(geology.windows(image, GRID.shape, MEMBERS))}")
        print(f"  geoinv       {describe(fields)}")
        print(f"  32 × 32 patches copied verbatim: {copied_share(fields, image, 32):.0%}")


if __name__ == "__main__":
    main()
