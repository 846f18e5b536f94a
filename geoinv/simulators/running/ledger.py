"""Every finished run of a program, so that a resumed inversion repeats none."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from geoinv.io.results.state import check_format_version

FORMAT_VERSION = 1
Finished = np.ndarray | str
"""A run's predictions, or why it failed."""


class Ledger:
    def __init__(self, path: Path) -> None:
        self._path = path
        with self._transaction() as database:
            version = database.execute("PRAGMA user_version").fetchone()[0] or FORMAT_VERSION
            check_format_version(path, version, FORMAT_VERSION)
            database.execute("CREATE TABLE IF NOT EXISTS runs (member TEXT PRIMARY KEY, result)")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            database = sqlite3.connect(self._path)
            try:
                with database:
                    yield database
            finally:
                database.close()
        except sqlite3.Error as error:
            raise OSError(f"{self._path}: {error}") from None

    def find(self, members: list[str]) -> dict[str, Finished]:
        with self._transaction() as database:
            query = "SELECT member, result FROM runs WHERE member = ?"
            rows = [row for member in members for row in database.execute(query, [member])]
        return {key: v if isinstance(v, str) else np.frombuffer(v, "<f8") for key, v in rows}

    def add(self, member: str, result: Finished) -> None:
        stored = result if isinstance(result, str) else result.astype("<f8").tobytes()
        with self._transaction() as database:
            database.execute("INSERT OR REPLACE INTO runs VALUES (?, ?)", [member, stored])

    def forget_failures(self) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM runs WHERE typeof(result) = 'text'")
