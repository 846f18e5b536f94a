"""Writing the report that compares realisations with their training image.

It is written after a simulation, and for the samples of a newly trained generator.
"""

from pathlib import Path

import xarray as xr

from geoinv.analysis.likeness import likeness, likeness_verdict
from geoinv.core.site import facies_names
from geoinv.io.atomic import write_text
from geoinv.roles.prior import Reference


def report_realisations(
    folder: Path, fields: xr.Dataset, reference: Reference | None, title: str, remark: str
) -> list[str]:
    """Write `report.html`, and return its findings; none if there is no image to compare with.

    Args:
        fields: the realisations, as `field(member, z, y, x)`.
        reference: holds the training image.
        title, remark: the page's heading, and a line to go under it.
    """
    from geoinv.report.realisations import render_realisations

    if reference and fields["field"].ndim == 4:
        comparison = likeness(fields["field"].to_numpy(), reference, facies_names(fields))
        verdict = likeness_verdict(comparison)
    else:
        comparison = None
        verdict = [("quiet", "There is no training image to compare these fields with.")]
    page = render_realisations(fields, comparison, verdict, {"title": title, "remark": remark})
    write_text(folder / "report.html", page)
    return [sentence for _, sentence in verdict] if comparison else []
