"""The report on realisations, of a simulation or of a trained generator."""

from pathlib import Path

import xarray as xr

from geoinv.analysis.likeness import likeness, likeness_verdict
from geoinv.core.site import facies_names
from geoinv.io.atomic import write_text
from geoinv.roles.prior import Reference


def report_realisations(
    folder: Path, fields: xr.Dataset, reference: Reference | None, title: str, remark: str
) -> list[str]:
    """Writes `report.html`, and returns its verdict."""
    from geoinv.report.realisations import render_realisations

    own, verdict = None, [("quiet", "There is no training image to compare these fields with.")]
    if reference and fields["field"].ndim == 4:
        own = likeness(fields["field"].to_numpy(), reference, facies_names(fields))
        verdict = likeness_verdict(own)
    page = render_realisations(fields, own, verdict, {"title": title, "remark": remark})
    write_text(folder / "report.html", page)
    return [sentence for _, sentence in verdict] if own else []
