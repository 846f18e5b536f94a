"""The ledger: a record of every finished run of a program, so a resumed inversion repeats none.

It is an SQLite file with one row for each ensemble member that was run. The row's key is a hash of
the model's files and the member's values. Its result is the predictions, as little-endian float64
bytes, or the text that says why the run failed.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from geoinv.io.results.state import check_format_version

FORMAT_VERSION = 1
RunResult = np.ndarray | str
"""A run's predictions `(observation,)`, or the reason why it failed."""


class Ledger:
    """The results of finished runs, by member key. The file is created if it does not exist."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._transaction() as database:
            # A new file has version 0.
            version = database.execute("PRAGMA user_version").fetchone()[0] or FORMAT_VERSION
            check_format_version(path, version, FORMAT_VERSION)
            database.execute("CREATE TABLE IF NOT EXISTS runs (member TEXT PRIMARY KEY, result)")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Open the database for one transaction, and raise any SQLite error as an `OSError`."""
        try:
            database = sqlite3.connect(self._path)
            try:
                with database:
                    yield database
            finally:
                database.close()
        except sqlite3.Error as error:
            raise OSError(f"{self._path}: {error}") from None

    def find(self, members: list[str]) -> dict[str, RunResult]:
        """Return the results of those member keys that are recorded, and leave out the rest."""
        with self._transaction() as database:
            query = "SELECT member, result FROM runs WHERE member = ?"
            rows = [row for member in members for row in database.execute(query, [member])]
        return {
            member: stored if isinstance(stored, str) else np.frombuffer(stored, "<f8")
            for member, stored in rows
        }

    def add(self, member: str, result: RunResult) -> None:
        """Record a result under a member key, in place of any earlier one."""
        stored = result if isinstance(result, str) else result.astype("<f8").tobytes()
        with self._transaction() as database:
            database.execute("INSERT OR REPLACE INTO runs VALUES (?, ?)", [member, stored])

    def forget_failures(self) -> None:
        """Delete the failed runs, so that those members are tried again."""
        with self._transaction() as database:
            database.execute("DELETE FROM runs WHERE typeof(result) = 'text'")
