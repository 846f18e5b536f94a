"""Read predictions from an external program's output files.

The output is either a plain list of numbers, or any text together with PEST instruction files,
which say where in it each named value stands. Both readers return one number for each observation,
and raise `RunFailedError` if the output is missing or cannot be read.
"""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.io.text import read_text
from geoinv.simulators.pest.instructions import Instructions
from geoinv.simulators.pest.text import fortran_number
from geoinv.simulators.running.process import RunFailedError


def _output_path(folder: Path, name: str) -> Path:
    """Return the path of an output file, and fail the run if the program did not write it."""
    if not (folder / name).is_file():
        raise RunFailedError(f"it did not write {name}")
    return folder / name


def _numbers_in_text(path: Path) -> np.ndarray:
    """Return the numbers between a file's blanks, commas and semicolons. `#` begins a comment."""
    without_comments = re.sub("#.*", "", read_text(path))
    words = re.findall(r"[^\s,;]+", without_comments)
    # A word that is no number gives None, which becomes NaN.
    values = np.array([fortran_number(word) for word in words], dtype=float)
    if np.isnan(values).any():
        first_bad_word = words[np.isnan(values).argmax()]
        raise RunFailedError(f"{path.name} holds {first_bad_word[:40]!r}")
    return values


class ListedOutput:
    """An output file, text or `.npy`, that lists one number for each observation in their order."""

    def __init__(self, file_name: str, observation_count: int) -> None:
        self._file_name = file_name
        self._observation_count = observation_count

    def read(self, folder: Path, run_warnings: dict[str, str]) -> np.ndarray:
        """Return the predictions `(observation,)` from a run's folder. It adds no warnings."""
        path = _output_path(folder, self._file_name)
        try:
            if path.suffix == ".npy":
                values = np.array(np.load(path, mmap_mode="r", allow_pickle=False), float).ravel()
            else:
                values = _numbers_in_text(path)
        except (ValueError, TypeError, EOFError) as error:
            raise RunFailedError(f"{path.name} cannot be read: {error}") from None
        if len(values) != self._observation_count:
            raise RunFailedError(
                f"it gave {len(values)} values for {self._observation_count} observations"
            )
        return values


def _check_names_are_distinct(instruction_names: list[str], observations: Observations) -> None:
    """Refuse observations that share a name in the instructions but differ in place or quantity."""
    # As bytes, coordinates can be members of a set.
    points = map(bytes, np.nan_to_num([observations.x, observations.y, observations.z]).T)
    distinct = set(zip(instruction_names, points, observations.quantity, strict=True))
    for name, count in Counter(name for name, _, _ in distinct).items():
        if count > 1:
            raise InputError(f"Different observations would be read as {name}. Rename them.")


class InstructedOutputs:
    """Output files that are read by PEST instruction files.

    The instructions must call each observation `NAME_TIME`, or `NAME` if no other has its name.

    Args:
        files: by the path of each instruction file, the name of the output file that it reads.
        delimiters: further characters that count as blanks, as `Instructions` takes them.
    """

    def __init__(
        self, files: Mapping[Path, str], observations: Observations, delimiters: str | None
    ) -> None:
        self._files = [(Instructions(path, delimiters), output) for path, output in files.items()]
        times_read = Counter(name for instructions, _ in self._files for name in instructions.names)
        for name, count in times_read.items():
            if count > 1:
                raise InputError(f"The instructions read {name!r} more than once.")
        names = ["_".join(name.lower().split()) for name in observations.name]
        name_counts = Counter(names)
        self._instruction_names = []
        for name, time, label in zip(names, observations.time, observations.labels(), strict=True):
            timed_name = name if np.isnan(time) else f"{name}_{time:.12g}"
            if name_counts[name] == 1 and name in times_read:
                self._instruction_names.append(name)
            elif timed_name in times_read:
                self._instruction_names.append(timed_name)
            else:
                raise InputError(
                    f"No instruction reads {label}. Name it {timed_name} in one of them."
                )
        _check_names_are_distinct(self._instruction_names, observations)

    def read(self, folder: Path, run_warnings: dict[str, str]) -> np.ndarray:
        """Return the predictions `(observation,)` from a run's folder.

        `run_warnings` gets a warning for each instruction file with a doubtful reading.
        """
        values: dict[str, float] = {}
        for instructions, output in self._files:
            values |= instructions.read(_output_path(folder, output), run_warnings)
        return np.array([values[name] for name in self._instruction_names])
