"""Filling the HTML templates of the reports, with text escaped and figures inside the file.

A `Section` of a report is a title, a text and a Matplotlib figure.
"""

import base64
import io
import warnings
from collections.abc import Iterable
from typing import Any

import jinja2
from matplotlib.figure import Figure

from geoinv.roles.drawing import Section


def _embedded(figure: Figure) -> str:
    """Return the figure as a PNG in a `data:` URL, so that the page needs no other file."""
    png = io.BytesIO()
    with warnings.catch_warnings():
        # A user's names may hold characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(png, format="png", dpi=120)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def embed_figures(sections: Iterable[Section]) -> list[tuple[str, str, str, float]]:
    """Return each section's title and text, its figure as a URL, and its width in inches."""
    return [
        (title, text, _embedded(figure), round(figure.get_figwidth(), 1))
        for title, text, figure in sections
    ]


def render(template_name: str, sections: Iterable[Section], **values: Any) -> str:
    """Return the HTML of `templates/<template_name>.html.j2`, given its sections and values."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("geoinv.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    template = environment.get_template(f"{template_name}.html.j2")
    return template.render(sections=embed_figures(sections), **values)
