"""Methods at their defaults against posteriors that are known.

`published` is that of Aristoff and Bangerth (2023). The errors are those of the 25 posterior means
of `a` that are known best, as the factor by which a mean is too large or too small, less one.

`flow` is a small aquifer with a Gaussian prior, where the reference is HMC with a seed of its own.
Each cell's mean and spread of log conductivity is measured in the reference's spread there.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from cases import reference_data
from finite_elements import benchmark_problem, largest_check_error, read_table

import geoinv
from geoinv.case.builders.methods import METHODS, method_class

WELL_DETERMINED = 2e-4
TRUTH_SEED, REFERENCE_SEED = 1000, 1001

Case = tuple[geoinv.Problem, Sequence[str], Callable[[geoinv.Posterior], Sequence[str]]]
"""A problem, the headings of its own columns, and what fills them."""


def _members(posterior: geoinv.Posterior) -> tuple[np.ndarray, np.ndarray]:
    fields, weights = (posterior.dataset[name].to_numpy() for name in ("field", "weight"))
    return fields.reshape(len(fields), -1).astype(float), weights


def _worded(error: float) -> str:
    return f"{error:.1%}" if error < 1 else f"× {1 + error:,.1f}"


def published() -> Case:
    folder = reference_data() / "benchmark"
    if (miss := largest_check_error(folder)) > 1e-9:
        raise SystemExit(f"The finite elements miss the published outputs by {miss:.1g}.")
    reference = read_table(folder / "reference.csv")
    known = reference["two_sigma_of_mean"] < WELL_DETERMINED

    def cells(posterior: geoinv.Posterior) -> Sequence[str]:
        fields, weights = _members(posterior)
        ratios = weights @ np.exp(fields[:, known]) / reference["posterior_mean"][known]
        errors = np.maximum(ratios, 1 / ratios) - 1
        return _worded(np.median(errors)), _worded(errors.max())

    return benchmark_problem(folder), ("Median error", "Worst"), cells


def flow_problem() -> geoinv.Problem:
    """Steady heads, good to 2 cm, at 16 places around a well; log10 K has a deviation of 0.5."""
    grid, fixed = geoinv.Grid(16, 16, dx=10, dy=10, dz=10), np.full((16, 16), np.nan)
    fixed[:, 0], fixed[:, -1] = 1, 0
    aquifer = geoinv.Aquifer(grid, fixed_head=fixed, wells=[geoinv.Well(85, 75, -1e-3)])
    prior = geoinv.Gaussian(grid, geoinv.Covariance("exponential", 0.25, 40), mean=-4, device="cpu")
    x, y = (each.ravel() for each in np.meshgrid(*[np.linspace(35, 125, 4)] * 2))
    places = geoinv.Observations(np.zeros(16), 0.02, x=x, y=y)
    model = geoinv.Heads(aquifer, geoinv.ContinuousProperties(), places, device="cpu")
    heads = model(prior.sample(geoinv.member_keys(TRUTH_SEED, 1))).values[0].numpy()
    noisy = np.random.default_rng(TRUTH_SEED).normal(heads, places.std)
    return geoinv.Problem(prior, model, geoinv.Observations(noisy, places.std, x=x, y=y))


def _moments(posterior: geoinv.Posterior) -> tuple[np.ndarray, np.ndarray]:
    fields, weights = _members(posterior)
    mean = weights @ fields
    return mean, np.sqrt(weights @ (fields - mean) ** 2 / (1 - weights @ weights))


def flow() -> Case:
    problem = flow_problem()
    reference = geoinv.invert(problem, geoinv.HMC(), seed=REFERENCE_SEED)
    (mean, spread), scores = _moments(reference), reference.scores
    print(
        f"The reference has R-hat {scores['rhat']:.2f}, an effective size of at least "
        f"{scores['effective_sample_size']:,.0f} and {scores['divergences']:.0f} divergences. "
        f"Its misfit is {scores['misfit']:.2f}, and the prior's {scores['prior_misfit']:.1f}.\n"
    )

    def cells(posterior: geoinv.Posterior) -> Sequence[str]:
        own_mean, own_spread = _moments(posterior)
        weights, shifts = _members(posterior)[1], (own_mean - mean) / spread
        low, middle, high = np.quantile(own_spread / spread, [0.05, 0.5, 0.95])
        sizes = np.sqrt((shifts**2).mean()), np.sqrt(weights @ weights), abs(shifts).max()
        return *(f"{size:.2f}" for size in sizes), f"{middle:.2f} ({low:.2f}–{high:.2f})"

    means = "Means: RMS error", "of as many exact draws", "worst"
    return problem, (*means, "Spreads: median ratio (5–95%)"), cells


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    cases = {"published": published, "flow": flow}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=list(cases))
    parser.add_argument("methods", nargs="+", choices=list(METHODS["invert"]))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", geoinv.GeoinvWarning)
    problem, own, cells = cases[arguments.case]()
    headings = "Method", "Seed", "Runs", "Misfit", *own, "Seconds"
    _row(*headings)
    _row(*["---"] * len(headings))
    for name in arguments.methods:
        for seed in arguments.seeds:
            method, began = method_class(name)(), time.perf_counter()
            posterior = geoinv.invert(problem, method, seed=seed)
            runs, misfit = posterior.summary["forward_runs"], posterior.scores["misfit"]
            seconds = round(time.perf_counter() - began)
            _row(f"`{name}`", seed, f"{runs:,}", f"{misfit:.2f}", *cells(posterior), seconds)


if __name__ == "__main__":
    main()
