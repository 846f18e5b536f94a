"""Run `geoinv invert` on a pumping test with a known truth, and score it.

    python scripts/benchmark_inversion.py CASE OUTPUT [KEY=VALUE ...]

CASE is `channel`, the reference observations, or a number: the seed of another window of Zahner's
image, with the well in a channel. The time inside the prior and the forward model is measured in
the same run.
"""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from cases import WELL_FIELD, reference_data, well_field_brier_ratio
from scipy import ndimage

import geoinv
from geoinv.analysis.geology import windows
from geoinv.cli.main import main as run_command

BARE = {
    geoinv.Heads: ["__call__", "jacobian"],
    geoinv.DirectSampling: ["sample", "sample_given", "sample_state", "resimulate", "decode"],
    geoinv.GAN: ["decode", "decode_relaxed"],
}
DEEP_CELLS, FAR_CELLS = 8, 20
bare_seconds = 0.0


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*arguments: Any, **options: Any) -> Any:
        global bare_seconds
        began = time.perf_counter()
        result = function(*arguments, **options)
        bare_seconds += time.perf_counter() - began
        return result

    return wrapper


def geology(data: xr.Dataset) -> dict[str, float]:
    """How the members' channels look, and how far from the prior's their chances are far away."""
    weights, fields = data["weight"].to_numpy(), data["field"].to_numpy()[:, 0] > 0.5
    deep = [(ndimage.distance_transform_edt(each) > DEEP_CELLS).sum() for each in fields]
    outside = np.ones(fields.shape[1:], bool)
    outside[WELL_FIELD] = False
    far, chances = (
        ndimage.distance_transform_edt(outside) > FAR_CELLS,
        np.tensordot(weights, fields, 1),
    )
    return {
        "distinct_members": len(np.unique(fields, axis=0)),
        "deep_share": weights @ deep / (weights @ fields.sum((1, 2))),
        "bodies": weights @ [ndimage.label(each)[1] for each in fields],
        "channel_share": chances.mean(),
        "far_chance": chances[far].mean(),
        "far_chance_spread": chances[far].std(),
    }


def main(case: str, output: str, *overrides: str) -> None:
    data, arguments = reference_data(), ["invert", f"output={output}", *overrides]
    zahner = data / "images" / "zahner_channels.png"
    if case == "channel":
        truth = np.load(data / "modflow6" / "pumping_channel.npz")["facies"][None]
        arguments.append(f"observations={data / 'modflow6' / 'pumping_channel_observations.csv'}")
    else:
        trials = windows(geoinv.read_grid(zahner)["field"].to_numpy(), (1, 128, 128), 99, int(case))
        truth = next(window for window in trials if window[0, 63, 88])
    if not {"prior=gan", "method=dream"} & set(overrides):
        arguments.append(f"training_image={zahner}")
    for owner, names in BARE.items():
        for name in names:
            setattr(owner, name, timed(getattr(owner, name)))

    with tempfile.TemporaryDirectory() as scratch:
        np.save(Path(scratch, "truth.npy"), truth)
        began = time.perf_counter()
        if status := run_command([*arguments, f"truth={Path(scratch, 'truth.npy')}"]):
            sys.exit(status)
        seconds = time.perf_counter() - began
    posterior = geoinv.read_posterior(output)
    scores = posterior.scores
    figures = {
        "crps": scores["crps"],
        "misfit": scores["misfit"],
        "well_field_brier_ratio": well_field_brier_ratio(posterior.dataset),
        "whole_grid_brier_ratio": scores["facies_brier"] / scores["prior_facies_brier"],
        "zone_brier_ratio": scores["capture_zone_brier"] / scores["prior_capture_zone_brier"],
        **{name: scores[name] for name in ("rhat", "temperature", "families") if name in scores},
        **geology(posterior.dataset),
        "forward_runs": posterior.summary["forward_runs"],
        "seconds": seconds,
        "times_bare_cost": seconds / bare_seconds,
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }
    print(json.dumps({name: float(f"{value:.5g}") for name, value in figures.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
