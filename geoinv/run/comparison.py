"""Comparing finished inversions, which are read from their output folders.

Each run is known by its method and its "variant": the settings that tell it from the others, as
text such as `method.members=200`. Runs that estimated their evidence (the marginal likelihood of
the data) are also ranked by it.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from geoinv.analysis.evidence import evidence_verdict, rank_by_evidence
from geoinv.core.exceptions import InputError
from geoinv.core.paths import without_folders
from geoinv.io.atomic import write_json, write_text
from geoinv.io.results.netcdf import FORMAT_VERSION
from geoinv.roles.method import EVIDENCE
from geoinv.run.folder import claim_folder, results_in
from geoinv.run.outputs import OUTPUTS, SUMMARY_FILE
from geoinv.run.posterior import Posterior, read_posterior

# These settings are no modelling choice, so they never tell one variant from another.
_IGNORED_SETTINGS = ("output", "overwrite", "device", "snapshots", "doubts", "notices")
# What a comparison copies from each run's summary.
_COPIED_KEYS = ("method", "finished", "forward_runs", "seconds", "scores", "warnings")


def _flat_settings(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings under dotted keys. A key such as `prior.name` becomes `prior`."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        dotted_key = f"{prefix}{key}"
        if isinstance(value, Mapping):
            flat |= _flat_settings(value, f"{dotted_key}.")
        elif dotted_key not in _IGNORED_SETTINGS:
            flat[dotted_key.removesuffix(".name")] = value
    return flat


def _setting_label(key: str, value: Any) -> str:
    """Return `key=value`, or for a training image just its name."""
    if key == "training_image":
        return Path(value or "branching_channels").name
    return without_folders(f"{key}={value}")


def _variants(posteriors: Sequence[Posterior]) -> list[str]:
    """Return, for each run, the settings that tell it from the other runs of its method.

    The training image is compared across methods, too.
    """
    all_settings = [_flat_settings(posterior.summary["settings"]) for posterior in posteriors]
    methods = [posterior.summary["method"] for posterior in posteriors]
    settings_by_method: dict[str, list[dict[str, Any]]] = {}
    for settings, method in zip(all_settings, methods, strict=True):
        settings_by_method.setdefault(method, []).append(settings)

    variants = []
    for settings, method in zip(all_settings, methods, strict=True):
        differing = {}
        for key, value in settings.items():
            rivals = all_settings if key == "training_image" else settings_by_method[method]
            if any(rival.get(key, value) != value for rival in rivals):
                differing[key] = value
        if "training_image" in differing:  # A generator only follows from its image.
            differing.pop("prior.generator", None)
        variants.append(", ".join(_setting_label(key, value) for key, value in differing.items()))
    return variants


def _distinct_variants(posteriors: Sequence[Posterior], run_folders: list[Path]) -> list[str]:
    """Return each run's variant, with its folder added if another run has the same settings."""
    names = [
        (posterior.summary["method"], variant)
        for posterior, variant in zip(posteriors, _variants(posteriors), strict=True)
    ]
    labels = [without_folders(str(run_folder)) for run_folder in run_folders]
    if len(set(labels)) < len(set(run_folders)):
        labels = [f"{label}, run {number}" for number, label in enumerate(labels, start=1)]
    return [
        f"{variant} ({label})".strip() if names.count((method, variant)) > 1 else variant
        for (method, variant), label in zip(names, labels, strict=True)
    ]


def describe_run(
    posterior: Posterior, variant: str, run_folder: Path | None, comparison_folder: Path | None
) -> dict[str, Any]:
    """Return one run's entry in a comparison's summary. Its `folder` is a relative path."""
    summary = posterior.summary
    relative_folder = None
    if run_folder and comparison_folder:
        relative_path = os.path.relpath(run_folder.resolve(), comparison_folder.resolve())
        relative_folder = Path(relative_path).as_posix()
    return {
        "variant": without_folders(variant),
        "folder": relative_folder,
        "snapshots": summary.get("snapshots", []),
        **{key: summary[key] for key in _COPIED_KEYS},
    }


def write_comparison(folder: Path, summary: dict[str, Any], posteriors: list[Posterior]) -> None:
    """Write a comparison's `report.html`, and then its `summary.json`."""
    from geoinv.report.comparison import render_comparison

    datasets = [posterior.dataset for posterior in posteriors]
    write_text(folder / "report.html", render_comparison(summary, datasets))
    write_json(folder / SUMMARY_FILE, summary)


def _read_and_compare(
    run_folders: list[Path], comparison_folder: Path | None, warnings: list[str]
) -> tuple[dict[str, Any], list[Posterior]]:
    """Return the comparison's summary and the runs' posteriors. It may add to `warnings`."""
    posteriors = [read_posterior(run_folder) for run_folder in run_folders]
    variants = _distinct_variants(posteriors, run_folders)
    observations = [posterior.dataset[["observed", "std"]] for posterior in posteriors]
    same_data = all(data.equals(observations[0]) for data in observations)
    if not same_data:
        warnings.append(
            "These runs were given different observations, so their scores differ anyway."
        )
    with_evidence = {
        variant: posterior.dataset
        for variant, posterior in zip(variants, posteriors, strict=True)
        if EVIDENCE in posterior.dataset
    }
    ranking = rank_by_evidence(with_evidence) if same_data and len(with_evidence) > 1 else []
    runs = [
        describe_run(posterior, variant, run_folder, comparison_folder)
        for posterior, variant, run_folder in zip(posteriors, variants, run_folders, strict=True)
    ]
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "forward_runs": sum(run["forward_runs"] for run in runs),
        "seconds": sum(run["seconds"] for run in runs),
        "scores": {},
        "verdict": evidence_verdict(ranking) if ranking else [],
        "warnings": warnings,
        "ranking": ranking,
        "runs": runs,
    }
    return summary, posteriors


def report_comparison(run_folders: list[Path], folder: Path, warnings: list[str]) -> dict[str, Any]:
    """Write a comparison into a `folder` that the caller has locked, and return its summary."""
    summary, posteriors = _read_and_compare(run_folders, folder, warnings)
    write_comparison(folder, summary, posteriors)
    return summary


def _check_runs_survive(run_folders: list[Path], output_folder: Path) -> None:
    """Refuse an output folder whose overwriting would delete one of the runs to compare."""
    replaced_files = results_in(output_folder, OUTPUTS["compare"])
    replaced_folders = {path.resolve().parent for path in replaced_files}
    for run_folder in run_folders:
        if run_folder.resolve() in replaced_folders:
            raise InputError(
                f"Writing to {output_folder} would replace {run_folder}. Choose another output."
            )


def compare(
    folders: Sequence[str | Path], *, output: str | Path | None = None, overwrite: bool = False
) -> dict[str, Any]:
    """Return a summary of the inversions in these folders; with `output`, write a report there.

    Runs of SMC on the same observations are ranked by their evidence.
    """
    run_folders = [Path(name).expanduser() for name in folders]
    if not run_folders:
        raise InputError("Name the folders of the inversions to compare.")
    output_folder = None if output is None else Path(output).expanduser()
    if output_folder:
        _check_runs_survive(run_folders, output_folder)
    summary, posteriors = _read_and_compare(run_folders, output_folder, warnings=[])
    with claim_folder(
        output_folder, OUTPUTS["compare"], overwrite=overwrite, resume=False
    ) as folder:
        if folder:
            write_comparison(folder, summary, posteriors)
    return summary
