"""What every page shares: escaping, and figures inside the file."""

import base64
import io
import warnings
from collections.abc import Iterable
from typing import Any

import jinja2
from matplotlib.figure import Figure

from geoinv.roles.drawing import Section


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(picture, format="png", dpi=120)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def drawn(sections: Iterable[Section]) -> list[tuple[str, str, str, float]]:
    """With each figure's picture and its width in inches."""
    return [
        (title, text, _embedded(own), round(own.get_figwidth(), 1)) for title, text, own in sections
    ]


def render(template: str, sections: Iterable[Section], **values: Any) -> str:
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("geoinv.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return pages.get_template(f"{template}.html.j2").render(sections=drawn(sections), **values)
