"""How results and their figures display themselves in a Jupyter notebook."""

import html
import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GRADE_COLOURS = {"good": "#16a34a", "fair": "#d97706", "poor": "#dc2626"}
_UNGRADED_COLOUR = "#a1a1aa"


def _paragraph(grade: str, sentence: str) -> str:
    """Return the sentence as an HTML paragraph, with a bar in its grade's colour beside it."""
    colour = _GRADE_COLOURS.get(grade, _UNGRADED_COLOUR)
    return (
        f'<p style="border-left: 4px solid {colour}; padding-left: .6em">'
        f"{html.escape(sentence)}</p>"
    )


def verdict_html(summary: Mapping[str, Any]) -> str:
    """Return a run's findings (its `verdict`) and then its warnings, as coloured paragraphs."""
    grades = iter(summary.get("grades", ()))  # Some kinds of run do not grade their findings.
    findings = [_paragraph(next(grades, ""), sentence) for sentence in summary["verdict"]]
    warnings = [_paragraph("poor", warning) for warning in summary["warnings"]]
    return "".join(findings + warnings)


def displayable(figure: "Figure") -> "Figure":
    """Return the figure, able to draw itself in a notebook even if pyplot was never imported."""

    def as_png() -> bytes:
        png = io.BytesIO()
        figure.savefig(png, format="png")
        return png.getvalue()

    vars(figure)["_repr_png_"] = as_png
    return figure
