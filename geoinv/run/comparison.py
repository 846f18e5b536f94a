"""Finished inversions side by side."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from geoinv.analysis.evidence import evidence_verdict, rank_by_evidence
from geoinv.core.exceptions import InputError
from geoinv.io.atomic import write_json, write_text
from geoinv.io.results.netcdf import FORMAT_VERSION
from geoinv.roles.method import EVIDENCE
from geoinv.run.folder import SUMMARY, claim, results_in
from geoinv.run.posterior import Posterior, read_posterior

_NOT_A_CHOICE = ("output", "overwrite", "device", "snapshots")


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{key}.")
        elif f"{prefix}{key}" not in _NOT_A_CHOICE:
            flat[f"{prefix}{key}".removesuffix(".name")] = value
    return flat


def _variants(posteriors: Sequence[Posterior]) -> list[str]:
    """For each run, the settings that tell it from others of its method, or else from all."""
    settings = [_flat(posterior.summary["settings"]) for posterior in posteriors]
    methods = [posterior.summary["method"] for posterior in posteriors]
    variants = []
    for own, method in zip(settings, methods, strict=True):
        peers = [other for other, name in zip(settings, methods, strict=True) if name == method]
        words = []
        for key, value in own.items():
            # The image is compared across methods, too; a generator only follows from it.
            others = settings if key == "training_image" else peers
            if any(other.get(key, value) != value for other in others):
                words.append((key, value))
        if any(key == "training_image" for key, _ in words):
            words = [(key, value) for key, value in words if key != "prior.generator"]
        variants.append(
            ", ".join(
                Path(value or "branching_channels").name
                if key == "training_image"
                else f"{key}={value}"
                for key, value in words
            )
        )
    return variants


def describe_run(
    posterior: Posterior, variant: str, source: Path | None, folder: Path | None
) -> dict[str, Any]:
    """One run's entry in a comparison's summary. Its folder is relative to the comparison's."""
    summary = posterior.summary
    kept = ("method", "finished", "forward_runs", "seconds", "scores", "warnings")
    place = None
    if source and folder:
        place = Path(os.path.relpath(source.resolve(), folder.resolve())).as_posix()
    curve = summary.get("snapshots", [])
    return {"variant": variant, "folder": place, "snapshots": curve} | {k: summary[k] for k in kept}


def write_comparison(folder: Path, summary: dict[str, Any], posteriors: list[Posterior]) -> None:
    from geoinv.report.comparison import render_comparison

    datasets = [posterior.dataset for posterior in posteriors]
    write_text(folder / "report.html", render_comparison(summary, datasets))
    write_json(folder / SUMMARY, summary)


def _compared(
    sources: list[Path], folder: Path | None, notes: list[str]
) -> tuple[dict[str, Any], list[Posterior]]:
    posteriors = [read_posterior(source) for source in sources]
    variants = _variants(posteriors)
    names = [(p.summary["method"], v) for p, v in zip(posteriors, variants, strict=True)]
    variants = [
        f"{variant} ({source})".strip() if names.count(name) > 1 else variant
        for variant, name, source in zip(variants, names, sources, strict=True)
    ]
    observed = [posterior.dataset[["observed", "std"]] for posterior in posteriors]
    same_data = all(each.equals(observed[0]) for each in observed)
    if not same_data:
        notes.append("These runs were given different observations, so their scores differ anyway.")
    with_evidence = {
        variant: posterior.dataset
        for variant, posterior in zip(variants, posteriors, strict=True)
        if EVIDENCE in posterior.dataset
    }
    ranking = rank_by_evidence(with_evidence) if same_data and len(with_evidence) > 1 else []
    runs = [describe_run(*run, folder) for run in zip(posteriors, variants, sources, strict=True)]
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "forward_runs": sum(run["forward_runs"] for run in runs),
        "seconds": sum(run["seconds"] for run in runs),
        "scores": {},
        "verdict": evidence_verdict(ranking) if ranking else [],
        "warnings": notes,
        "ranking": ranking,
        "runs": runs,
    }
    return summary, posteriors


def report_comparison(sources: list[Path], folder: Path, notes: list[str]) -> dict[str, Any]:
    """In a folder that is already claimed."""
    summary, posteriors = _compared(sources, folder, notes)
    write_comparison(folder, summary, posteriors)
    return summary


def compare(
    folders: Sequence[str | Path], *, output: str | Path | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """A summary of the inversions in these folders; with `output`, also a report there.

    Runs of SMC on the same observations are ranked by their evidence.
    """
    sources = [Path(name).expanduser() for name in folders]
    if not sources:
        raise InputError("Name the folders of the inversions to compare.")
    target = None if output is None else Path(output).expanduser()
    doomed = {path.resolve().parent for path in results_in(target)} if target else set()
    if inside := [source for source in sources if source.resolve() in doomed]:
        raise InputError(f"Writing to {target} would replace {inside[0]}. Choose another output.")
    summary, posteriors = _compared(sources, target, [])
    with claim(target, overwrite=overwrite, resume=False) as folder:
        if folder:
            write_comparison(folder, summary, posteriors)
    return summary
