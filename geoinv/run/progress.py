"""Showing a run's progress and the time left: a bar on a terminal, occasional lines in a log."""

import sys
import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

_SECONDS_BETWEEN_LINES = 10  # Where standard error is no terminal.
_MAX_DIAGNOSTICS = 2


class ProgressDisplay:
    """Shows progress on standard error. Use it in a `with` block, and call it after each step."""

    def __init__(self, title: str, *, enabled: bool) -> None:
        self._title = title
        self._enabled = enabled
        self._bar: Any = None
        self._first_update: tuple[float, float] | None = None  # Its share done, and its time.
        self._last_line_time = time.monotonic()

    def __enter__(self) -> "ProgressDisplay":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def _time_left(self, share_done: float, now: float) -> str:
        """Estimate the time left from the pace since the first update of this display."""
        if self._first_update is None:
            self._first_update = share_done, now
        first_share, first_time = self._first_update
        if share_done <= first_share:
            return "time left unknown"
        seconds_for_all = (now - first_time) / (share_done - first_share)
        return f"{timedelta(seconds=round(seconds_for_all * (1 - share_done)))} left"

    def __call__(self, share_done: float, diagnostics: Mapping[str, float]) -> None:
        """Show the share of the work that is done, from 0 to 1, and the first diagnostics."""
        if not self._enabled:
            return
        now = time.monotonic()
        labels = [f"{name.replace('_', ' ')} {value:.3g}" for name, value in diagnostics.items()]
        text = ", ".join([self._time_left(share_done, now), *labels[:_MAX_DIAGNOSTICS]])
        if sys.stderr.isatty():
            self._draw_bar(share_done, text)
        elif now - self._last_line_time >= _SECONDS_BETWEEN_LINES:
            self._last_line_time = now
            print(f"{self._title}: {share_done:.0%}, {text}", file=sys.stderr, flush=True)

    def _draw_bar(self, share_done: float, text: str) -> None:
        """Update the bar on the terminal, starting it on the first call."""
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn

            columns = self._title, BarColumn(24), TaskProgressColumn(), "{task.description}"
            self._bar = Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
            self._bar.add_task(text, total=1)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=share_done, description=text)
