"""Ranking rival geologies (priors) by their evidence, and mixing their posteriors by it.

A prior's evidence is the marginal likelihood of the observations under it. Sequential Monte Carlo
(SMC) estimates it, in one inversion for each prior. The evidences give each prior a probability,
and the posteriors are pooled with those as weights (Bayesian model averaging).

Priors may also be judged on borehole logs, by cross-validation. Those scores are reported beside
the evidence, or alone if there are no observations.
"""

import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.assessment import score_posterior
from geoinv.analysis.evidence import evidence_verdict, rank_by_evidence
from geoinv.analysis.failures import failure_verdict, with_common_failures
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
from geoinv.run.folder import claim_folder, run_folder
from geoinv.run.inversion import check_inversion, invert
from geoinv.run.outputs import OUTPUTS
from geoinv.run.posterior import Posterior
from geoinv.run.summary import with_input_warnings

BoreholeScores = Mapping[str, Mapping[str, float]]
"""What `cross_validate` gave, by the prior's name: the `borehole_score`, of which lower is better,
its `borehole_standard_error`, and the `borehole_baseline` of a guess that ignores position."""


def _result_layout(problem: Problem) -> tuple[Any, ...]:
    """Return what posteriors must share to be mixed: the grid, kind of field and forecasts."""
    prior = declared_prior(problem.prior)
    return prior.grid, bool(prior.facies), set(problem.forecasts)


def check_evidence(method: Any) -> None:
    """Refuse a method that does not estimate the evidence."""
    if not declared_method(method).gives_evidence:
        raise InputError(f"{type(method).__name__} gives no evidence. Use SMC to rank.")


def check_ranking(problems: Mapping[str, Problem], method: Any) -> None:
    """Refuse problems that cannot be inverted, or whose evidences could not be compared."""
    check_evidence(method)
    if len(problems) < 2:
        raise InputError("Ranking needs at least two training images or priors.")
    first_problem = next(iter(problems.values()))
    for name, problem in problems.items():
        check_inversion(problem, method)
        if problem.errors.estimate or problem.hold_out is not None:
            raise InputError(
                "Ranking needs stated errors, and all the data. Remove errors.estimate and "
                "hold_out."
            )
        first_observations = first_problem.observations.identity()
        if not np.array_equal(first_observations, problem.observations.identity()):
            raise InputError(f"{name} has other observations; the evidence needs the same for all.")
        if _result_layout(problem) != _result_layout(first_problem):
            raise InputError(f"{name} must share the others' grid, kind of field and forecasts.")


def _mixture(datasets: Mapping[str, xr.Dataset], probabilities: Mapping[str, float]) -> xr.Dataset:
    """Pool the members of all the posteriors, each weighted by its prior's probability.

    The variable `geology(member)` says which prior a member comes from.
    """
    # SMC's variables by stage and by repeat belong to one run, and cannot be pooled.
    components = [
        dataset.drop_dims(["stage", "repeat"]).assign(
            geology=("member", np.full(dataset.sizes["member"], name, dtype=object)),
        )
        for name, dataset in with_common_failures(datasets, probabilities).items()
    ]
    # What has no members is taken from the first run; the rest is joined along its members.
    mixture = components[0].drop_dims(["member", "prior_member"])
    for name, variable in components[0].data_vars.items():
        if name not in mixture:
            pooled = np.concatenate([component[name] for component in components])
            mixture[name] = variable.dims, pooled
    if "facies" in mixture.attrs:
        codes_and_names = [
            pair for component in components for pair in facies_names(component).items()
        ]
        facies = dict(sorted(codes_and_names))
        mixture.attrs |= {"facies": list(facies), "facies_names": "\n".join(facies.values())}
    return mixture


def _borehole_verdict(scores: BoreholeScores) -> list[str]:
    """Return a finding on which prior predicts the boreholes best, or none without scores."""
    if not scores:
        return []
    best_name, second_name = sorted(scores, key=lambda name: scores[name]["borehole_score"])[:2]
    best, second = scores[best_name], scores[second_name]
    sentence = f"The boreholes are predicted best by {best_name}, and next by {second_name}."
    standard_error = np.hypot(best["borehole_standard_error"], second["borehole_standard_error"])
    if second["borehole_score"] - best["borehole_score"] < standard_error:
        sentence += " The difference is within the spread of the folds."
    if best["borehole_score"] >= best["borehole_baseline"]:
        sentence += " None does better than ignoring position; the boreholes may be too far apart."
    return [sentence]


def report_borehole_ranking(
    folder: Path, scores: BoreholeScores, seconds: float, input_warnings: Collection[Warning] = ()
) -> dict[str, Any]:
    """Write the ranking of a case that has boreholes but no observations; return its summary."""
    rows: list[dict[str, Any]] = [{"name": name, **scores[name]} for name in scores]
    summary = {
        "format_version": FORMAT_VERSION,
        "forward_runs": 0,
        "seconds": seconds,
        "scores": {},
        "verdict": _borehole_verdict(scores),
        "warnings": [],
        "ranking": sorted(rows, key=lambda row: row["borehole_score"]),
        "runs": [],
    }
    summary = with_input_warnings(summary, input_warnings)
    write_comparison(folder, summary, posteriors=[])
    return summary


def _assess_mixture(
    mixture: xr.Dataset, problem: Problem, posterior: Posterior
) -> tuple[dict[str, float], list[dict[str, Any]], list[str]]:
    """Return the mixture's scores, the summary of its forecasts, and sentences for the verdict.

    `problem` and its `posterior` are any one of those ranked, since all share their observations
    and their forecasts.
    """
    observations = problem.observations.with_tails(problem.errors.degrees_of_freedom)
    error_model = observations.error_model(problem.device)
    forecasts = list(forecast_summary(mixture, listed_forecasts(problem.forecasts)))
    findings = [*failure_verdict(mixture), *forecast_verdict(forecasts, problem.site.start)]
    sentences = [sentence for _, sentence in findings]
    if problem.errors.balance is not None:
        std_factors = {group["name"]: group["std_factor"] for group in posterior.summary["groups"]}
        sentences.append(balance_in_words(std_factors))
    return score_posterior(mixture, list(problem.forecasts), error_model), forecasts, sentences


def rank(
    problems: Mapping[str, Problem],
    method: SMC | None = None,
    *,
    seed: int = 0,
    output: str | Path | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = False,
    validation: BoreholeScores | None = None,
) -> Posterior:
    """Run SMC on problems that differ in their prior, and weigh the posteriors by evidence.

    `summary["ranking"]` lists the priors, best first, and `geology(member)` names each member's.

    Args:
        output: gets `posterior.nc`, `summary.json`, `report.html`, and each run under `runs/`.
        validation: by the same names, what `cross_validate` gave, to report beside the evidence.
    """
    method = method or SMC()
    validation = validation or {}
    check_ranking(problems, method)
    if validation and set(validation) != set(problems):
        raise InputError("validation must have the same names as the problems.")
    with claim_folder(output, OUTPUTS["rank"], overwrite=overwrite, resume=resume) as folder:
        posteriors = {}
        runs = []
        for number, (name, problem) in enumerate(problems.items(), start=1):
            subfolder = run_folder(folder, number) if folder else None
            with warnings.catch_warnings():
                # Every run ends with the same remarks on its budget; the verdict covers them.
                warnings.filterwarnings("ignore", "The (budget|log evidence)", GeoinvWarning)
                posteriors[name] = invert(
                    problem, method, seed=seed, output=subfolder, resume=True, progress=progress
                )
            runs.append(describe_run(posteriors[name], name, subfolder, folder))

        datasets = {name: posterior.dataset for name, posterior in posteriors.items()}
        ranking = [{**row, **validation.get(row["name"], {})} for row in rank_by_evidence(datasets)]
        mixture = _mixture(datasets, {row["name"]: row["probability"] for row in ranking})
        last_name = list(problems)[-1]
        scores, forecasts, sentences = _assess_mixture(
            mixture, problems[last_name], posteriors[last_name]
        )
        summary = {
            "format_version": FORMAT_VERSION,
            "method": "Evidence-weighted SMC",
            "finished": True,
            "forward_runs": sum(run["forward_runs"] for run in runs),
            "seconds": sum(run["seconds"] for run in runs),
            "scores": scores,
            "verdict": evidence_verdict(ranking) + _borehole_verdict(validation) + sentences,
            "forecasts": forecasts,
            "warnings": [],
            "settings": {"seed": seed},
            "ranking": ranking,
            "runs": runs,
        }
        summary = with_input_warnings(summary, problems[last_name].input_warnings)
        weighted_posterior = Posterior(mixture, summary)
        if folder:
            write_result(folder / "posterior.nc", mixture)
            write_comparison(folder, summary, [*posteriors.values(), weighted_posterior])
    return weighted_posterior
