"""Which geology? Priors ranked by evidence, and the posterior that weighs them by it."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.assessment import score_posterior
from geoinv.analysis.evidence import evidence_verdict, rank_by_evidence
from geoinv.analysis.forecasts import forecast_summary, forecast_verdict
from geoinv.core.exceptions import GeoinvWarning, InputError
from geoinv.core.site import facies_names
from geoinv.data.balance import balance_in_words
from geoinv.inversion.sampling.smc import SMC
from geoinv.io.results.netcdf import FORMAT_VERSION, write_result
from geoinv.roles.forecasts import listed_forecasts
from geoinv.roles.method import declared_method
from geoinv.roles.prior import declared_prior
from geoinv.roles.problem import Problem
from geoinv.run.comparison import describe_run, write_comparison
from geoinv.run.folder import claim, run_folder
from geoinv.run.inversion import check_inversion, invert
from geoinv.run.posterior import Posterior

Validation = Mapping[str, Mapping[str, float]]


def _layout(problem: Problem) -> tuple[Any, ...]:
    """What posteriors must share to be mixed."""
    prior = declared_prior(problem.prior)
    return prior.grid, bool(prior.facies), set(problem.forecasts)


def check_evidence(method: Any) -> None:
    if not declared_method(method).gives_evidence:
        raise InputError(f"{type(method).__name__} gives no evidence. Use SMC to rank.")


def check_ranking(problems: Mapping[str, Problem], method: Any) -> None:
    check_evidence(method)
    if len(problems) < 2:
        raise InputError("Ranking needs at least two training images or priors.")
    first = next(iter(problems.values()))
    for name, problem in problems.items():
        check_inversion(problem, method)
        if problem.errors.estimate or problem.hold_out is not None:
            raise InputError(
                "Ranking needs stated errors, and all the data. Remove errors.estimate and "
                "hold_out."
            )
        ours, theirs = first.observations, problem.observations
        if not np.array_equal(ours.identity(), theirs.identity()):
            raise InputError(f"{name} has other observations; the evidence needs the same for all.")
        if _layout(problem) != _layout(first):
            raise InputError(f"{name} must share the others' grid, kind of field and forecasts.")


def _mixture(datasets: Mapping[str, xr.Dataset], shares: Mapping[str, float]) -> xr.Dataset:
    parts = [
        dataset.drop_dims(["stage", "repeat"]).assign(
            weight=dataset["weight"] * shares[name],
            geology=("member", np.full(dataset.sizes["member"], name, dtype=object)),
        )
        for name, dataset in datasets.items()
    ]
    mixture = parts[0].drop_dims(["member", "prior_member"])
    for name, values in parts[0].data_vars.items():
        if name not in mixture:
            mixture[name] = values.dims, np.concatenate([part[name] for part in parts])
    if "facies" in mixture.attrs:
        names = dict(sorted(item for part in parts for item in facies_names(part).items()))
        mixture.attrs |= {"facies": [*names], "facies_names": "\n".join(names.values())}
    return mixture


def _validation_verdict(validation: Validation) -> list[str]:
    if not validation:
        return []
    best, second = sorted(validation, key=lambda name: validation[name]["borehole_score"])[:2]
    ours, theirs = validation[best], validation[second]
    sentence = f"The boreholes are predicted best by {best}, and next by {second}."
    noise = np.hypot(ours["borehole_standard_error"], theirs["borehole_standard_error"])
    if theirs["borehole_score"] - ours["borehole_score"] < noise:
        sentence += " The difference is within the spread of the folds."
    if ours["borehole_score"] >= ours["borehole_baseline"]:
        sentence += " None does better than ignoring position; the boreholes may be too far apart."
    return [sentence]


def report_validation(folder: Path, validation: Validation, seconds: float) -> dict[str, Any]:
    """The ranking when there are boreholes and no observations."""
    rows: list[dict[str, Any]] = [{"name": name, **scores} for name, scores in validation.items()]
    summary = {
        "format_version": FORMAT_VERSION,
        "forward_runs": 0,
        "seconds": seconds,
        "scores": {},
        "verdict": _validation_verdict(validation),
        "warnings": [],
        "ranking": sorted(rows, key=lambda row: row["borehole_score"]),
        "runs": [],
    }
    write_comparison(folder, summary, [])
    return summary


def rank(
    problems: Mapping[str, Problem],
    method: SMC | None = None,
    *,
    seed: int = 0,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    validation: Validation | None = None,
) -> Posterior:
    """Run SMC on problems that differ in their prior, and weigh the posteriors by evidence.

    `summary["ranking"]` lists them, best first, and `geology(member)` names each member's.

    Args:
        output: gets `posterior.nc`, `summary.json`, `report.html`, and each run under `runs/`.
        validation: by the same names, what `cross_validate` gave, to report beside the evidence.
    """
    method, validation = method or SMC(), validation or {}
    check_ranking(problems, method)
    if validation and set(validation) != set(problems):
        raise InputError("validation must have the same names as the problems.")
    with claim(output, overwrite=overwrite, resume=resume) as folder:
        posteriors, runs = {}, []
        for number, (name, problem) in enumerate(problems.items(), start=1):
            own = run_folder(folder, number) if folder else None
            with warnings.catch_warnings():
                # Every run ends with the same remarks on its budget; the verdict covers them.
                warnings.filterwarnings("ignore", "The (budget|log evidence)", GeoinvWarning)
                posteriors[name] = invert(
                    problem, method, seed=seed, output=own, resume=True, progress=progress
                )
            runs.append(describe_run(posteriors[name], name, own, folder))
        datasets = {name: posterior.dataset for name, posterior in posteriors.items()}
        ranking = [{**row, **validation.get(row["name"], {})} for row in rank_by_evidence(datasets)]
        mixture = _mixture(datasets, {row["name"]: row["probability"] for row in ranking})
        errors = problem.observations.with_tails(problem.errors.degrees_of_freedom).error_model(
            problem.device
        )
        forecasts = list(forecast_summary(mixture, listed_forecasts(problem.forecasts)))
        told = [sentence for _, sentence in forecast_verdict(forecasts, problem.site.start)]
        factors = {own["name"]: own["std_factor"] for own in posteriors[name].summary["groups"]}
        told += [balance_in_words(factors)] * (problem.errors.balance is not None)
        summary = {
            "format_version": FORMAT_VERSION,
            "method": "Evidence-weighted SMC",
            "finished": True,
            "forward_runs": sum(run["forward_runs"] for run in runs),
            "seconds": sum(run["seconds"] for run in runs),
            "scores": score_posterior(mixture, list(problem.forecasts), errors),
            "verdict": evidence_verdict(ranking) + _validation_verdict(validation) + told,
            "forecasts": forecasts,
            "warnings": [],
            "settings": {"seed": seed},
            "ranking": ranking,
            "runs": runs,
        }
        weighted = Posterior(mixture, summary)
        if folder:
            write_result(folder / "posterior.nc", mixture)
            write_comparison(folder, summary, [*posteriors.values(), weighted])
    return weighted
