"""What a method needs to draw its own figures. Nothing here loads Matplotlib."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRIOR, POSTERIOR, DATA = "#d4d4d8", "#2563eb", "#c2410c"

Section = tuple[str, str, "Figure"]
"""Of a report: its title, its text and its figure."""


class MapDrawer(Protocol):
    """Draws one layer of a result's variables; the `caption` says which."""

    caption: str

    def plane(self, name: str) -> np.ndarray: ...

    def panels(self, rows: int, columns: int) -> tuple["Figure", Any]: ...

    def draw(self, axes: Any, values: np.ndarray, title: str, **style: Any) -> Any: ...
