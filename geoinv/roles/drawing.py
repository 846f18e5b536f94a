"""What a method of inversion needs in order to add its figures to the report.

Nothing here loads Matplotlib, which is slow to import.
"""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The colours of the prior, the posterior and the data in figures.
PRIOR = "#d4d4d8"
POSTERIOR = "#2563eb"
DATA = "#c2410c"

Section = tuple[str, str, "Figure"]
"""One section of a report: its title, its text and its figure."""


class MapDrawer(Protocol):
    """Draws maps of one slice, usually a layer, of a result. The `caption` says which."""

    caption: str

    def plane(self, name: str) -> np.ndarray:
        """Return the values of the result's variable `name` in this slice."""

    def panels(self, rows: int, columns: int) -> tuple["Figure", Any]:
        """Return a new figure, and its `(rows, columns)` array of axes shaped for maps."""

    def draw(self, axes: Any, values: np.ndarray, title: str, **style: Any) -> Any:
        """Draw one map of `values` with the site's landmarks, and return the image."""
