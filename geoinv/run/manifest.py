"""An output folder's manifest: the list of the files that geoinv wrote there.

A result is listed with its SHA-256 checksum, so one that a user has since edited or replaced is no
longer geoinv's. Before a run begins, the manifest also gets the names that the run may write. The
checksums follow when it ends. If it is killed instead, those names tell which files it left.
"""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path, PureWindowsPath
from typing import Self

from geoinv.io.atomic import when_released, write_json
from geoinv.io.checksums import file_checksum
from geoinv.io.results.state import CHECKPOINT
from geoinv.run.outputs import DRAWN_FILE, LAUNCHER_FILE, RECORD_FILE, Outputs
from geoinv.run.recognising import recognised_results, shows_geoinv_wrote

MANIFEST_FILE = ".geoinv-files.json"
FORMAT_VERSION = 1
# Files that only geoinv reads are listed without a checksum: a damaged one is still its to clear.
_WORKING_FILES = (RECORD_FILE, DRAWN_FILE, CHECKPOINT, LAUNCHER_FILE)
_LEDGER_ENDINGS = ("/ledger", "/ledger-journal")


def _checksum(folder: Path, name: str) -> str | None:
    """Return the checksum that the manifest lists for a file; None for a working file."""
    if name in _WORKING_FILES or name.endswith(_LEDGER_ENDINGS):
        return None
    return when_released(file_checksum, folder / name)


def _is_plain_file(path: Path) -> bool:
    """Return whether a path is a file and no link. geoinv never writes a link."""
    return path.is_file() and not path.is_symlink()


def _stays_inside(name: str) -> bool:
    """Return whether a name stays inside its folder, on any platform."""
    path = PureWindowsPath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts


@dataclass
class Manifest:
    """What geoinv has written in a folder, by names relative to it.

    Attributes:
        files: the checksum of each file.
        has_runs: whether the folders under `runs/` belong to this result. Each has a manifest too.
        writing: what a run that has not ended may write.
        earlier_failures: the files that lay among the failed runs before that run began.
        unlisted: geoinv's files that have no checksum yet, since a killed run or an earlier
            release wrote them.
    """

    folder: Path
    files: dict[str, str | None] = field(default_factory=dict)
    has_runs: bool = False
    writing: Outputs = field(default_factory=Outputs)
    earlier_failures: list[str] = field(default_factory=list)
    unlisted: set[str] = field(default_factory=set)

    @classmethod
    def _read(cls, folder: Path) -> Self:
        """Return the manifest as it is stored, raising any error of a missing or damaged one."""
        stored = json.loads((folder / MANIFEST_FILE).read_bytes())
        files = {name: digest for name, digest in stored["files"].items() if _stays_inside(name)}
        names, patterns, failed_runs = (
            tuple(filter(_stays_inside, stored["writing"][key]))
            for key in ("names", "patterns", "failed_runs")
        )
        writing = Outputs(names, patterns, failed_runs)
        return cls(folder, files, stored["has_runs"], writing, list(stored["earlier_failures"]))

    @classmethod
    def of(cls, folder: Path, coming: Outputs) -> Self:
        """Return a folder's manifest or, without a readable one, what its files show.

        `coming` is what is about to be written there.
        """
        try:
            manifest = cls._read(folder)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            names, has_runs = recognised_results(folder, coming)
            return cls(folder, has_runs=has_runs, unlisted=set(filter(_stays_inside, names)))
        # After a run was killed, a user may have put a file under a name that it had not reached.
        manifest.unlisted = {
            name
            for name in manifest._written_by_run()
            if name in _WORKING_FILES
            or name.endswith(_LEDGER_ENDINGS)
            or name not in manifest.writing.names
            or shows_geoinv_wrote(folder / name) is not False
        }
        return manifest

    def _written_by_run(self) -> set[str]:
        """Return the files that exist of those which the run that has not ended may write."""
        failures = set(self.writing.failures_in(self.folder)) - set(self.earlier_failures)
        return failures.union(self.writing.taken_in(self.folder))

    def wrote(self, name: str) -> bool:
        """Return whether the folder has a file of this name that is still as geoinv wrote it."""
        if not _is_plain_file(self.folder / name):
            return False
        if name in self.unlisted:
            return True
        return name in self.files and self.files[name] == _checksum(self.folder, name)

    def written(self) -> list[str]:
        """Return the names of all files that are still as geoinv wrote them."""
        return [name for name in sorted(self.unlisted.union(self.files)) if self.wrote(name)]

    def _settle(self, names: Iterable[str]) -> None:
        """List these files as they are now, and forget those that are gone and any run's plans."""
        for name in names:
            if _is_plain_file(self.folder / name):
                self.files[name] = _checksum(self.folder, name)
        self.files = {
            name: digest for name, digest in self.files.items() if (self.folder / name).exists()
        }
        self.writing = Outputs()
        self.earlier_failures = []
        self.unlisted = set()

    def _save(self) -> None:
        content = {
            "format_version": FORMAT_VERSION,
            "files": dict(sorted(self.files.items())),
            "has_runs": self.has_runs,
            "writing": asdict(replace(self.writing, each_run=None)),
            "earlier_failures": self.earlier_failures,
        }
        write_json(self.folder / MANIFEST_FILE, content)

    def begin(self, outputs: Outputs, *, within_run: bool) -> None:
        """Store what a run is about to write. None of those names may hold a user's file.

        `within_run` adds to the plans of a run that is going on, as a command's function does.
        """
        if not within_run:
            self._settle(self.unlisted)
        self.writing |= outputs
        self.earlier_failures = sorted({*self.earlier_failures, *outputs.failures_in(self.folder)})
        self.has_runs |= outputs.each_run is not None
        self._save()

    def end(self) -> None:
        """Store the checksums of what the run has written."""
        self._settle(self._written_by_run())
        self._save()
