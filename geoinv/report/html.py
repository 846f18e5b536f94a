"""Filling the HTML templates of the reports, with text escaped and figures inside the file.

A `Section` of a report is a title, a text and a Matplotlib figure. A report is made to be passed
on, so whatever a template shows has lost the folders of its absolute paths.
"""

import base64
import io
import warnings
from collections.abc import Iterable
from pathlib import PurePath
from typing import Any

import jinja2
from matplotlib.figure import Figure

from geoinv.core.paths import without_folders
from geoinv.roles.drawing import Section

_PICTURE_PREFIX = "data:image/png;base64,"


def _embedded(figure: Figure) -> str:
    """Return the figure as a PNG in a `data:` URL, so that the page needs no other file."""
    png = io.BytesIO()
    with warnings.catch_warnings():
        # A user's names may hold characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(png, format="png", dpi=120)
    return _PICTURE_PREFIX + base64.b64encode(png.getvalue()).decode()


def embed_figures(sections: Iterable[Section]) -> list[tuple[str, str, str, float]]:
    """Return each section's title and text, its figure as a URL, and its width in inches."""
    return [
        (title, text, _embedded(figure), round(figure.get_figwidth(), 1))
        for title, text, figure in sections
    ]


def _shown(value: Any) -> Any:
    """Return what a template prints for a value. Pictures and finished HTML stay as they are."""
    if hasattr(value, "__html__") or not isinstance(value, str | PurePath | list | tuple | dict):
        return value
    text = str(value)
    return text if text.startswith(_PICTURE_PREFIX) else without_folders(text)


def render(template_name: str, sections: Iterable[Section], **values: Any) -> str:
    """Return the HTML of `templates/<template_name>.html.j2`, given its sections and values."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("geoinv.report"),
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
    )
    template = environment.get_template(f"{template_name}.html.j2")
    return template.render(sections=embed_figures(sections), **values)
