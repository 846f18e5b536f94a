"""Progress and time left: a bar on a terminal, occasional lines in a log."""

import sys
import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

_SECONDS_BETWEEN_LINES = 10


class ProgressDisplay:
    """Call it with the share done and any figures to show."""

    def __init__(self, title: str, *, enabled: bool) -> None:
        self._title, self._enabled = title, enabled
        self._bar: Any = None
        self._first: tuple[float, float] | None = None
        self._printed = time.monotonic()

    def __enter__(self) -> "ProgressDisplay":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def _time_left(self, done: float, now: float) -> str:
        self._first = self._first or (done, now)
        if done <= self._first[0]:
            return "time left unknown"
        pace = (now - self._first[1]) / (done - self._first[0])
        return f"{timedelta(seconds=round(pace * (1 - done)))} left"

    def __call__(self, done: float, figures: Mapping[str, float]) -> None:
        if not self._enabled:
            return
        now = time.monotonic()
        shown = [f"{name.replace('_', ' ')} {value:.3g}" for name, value in figures.items()]
        text = ", ".join([self._time_left(done, now), *shown[:2]])
        if sys.stderr.isatty():
            self._draw(done, text)
        elif now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed = now
            print(f"{self._title}: {done:.0%}, {text}", file=sys.stderr, flush=True)

    def _draw(self, done: float, text: str) -> None:
        if self._bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TaskProgressColumn

            columns = self._title, BarColumn(24), TaskProgressColumn(), "{task.description}"
            self._bar = Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
            self._bar.add_task(text, total=1)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, description=text)
