"""The README's picture, from an inversion of the pumping test.

python scripts/draw_result.py RUN docs/images/result.png
"""

import sys

import geoinv
from geoinv.report.maps import Maps


def main(run: str, picture: str) -> None:
    maps = Maps(geoinv.read_posterior(run).dataset)
    figure, (panels,) = maps.panels(1, 4)
    maps.draw(panels[0], maps.plane("true_field"), "The hidden truth", cmap="cividis")
    maps.draw(panels[1], maps.plane("field")[0], "The ensemble's first model", cmap="cividis")
    maps.draw_posterior(panels[2], "field", "Where the channels are")
    image, _ = maps.draw_posterior(panels[3], "capture_zone", "Forecast: the 10-day capture zone")
    figure.colorbar(image, ax=panels, label="probability", shrink=0.85)
    figure.savefig(picture, dpi=85)


if __name__ == "__main__":
    main(*sys.argv[1:])
