"""Predictions from a program's output files: by instructions, or as a plain list."""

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


def _written(folder: Path, name: str) -> Path:
    if not (folder / name).is_file():
        raise RunFailedError(f"it did not write {name}")
    return folder / name


class ListedOutput:
    """One number for each observation, in their order: text, or `.npy`."""

    def __init__(self, name: str, count: int) -> None:
        self._name, self._count = name, count

    def read(self, folder: Path, doubts: dict[str, str]) -> np.ndarray:
        path = _written(folder, self._name)
        try:
            if path.suffix == ".npy":
                values = np.array(np.load(path, mmap_mode="r", allow_pickle=False), float).ravel()
            else:
                words = re.findall(r"[^\s,;]+", re.sub("#.*", "", read_text(path)))
                values = np.array([fortran_number(word) for word in words], dtype=float)
                if np.isnan(values).any():
                    raise RunFailedError(
                        f"{path.name} holds {words[np.isnan(values).argmax()][:40]!r}"
                    )
        except (ValueError, TypeError, EOFError) as error:
            raise RunFailedError(f"{path.name} cannot be read: {error}") from None
        if len(values) != self._count:
            raise RunFailedError(f"it gave {len(values)} values for {self._count} observations")
        return values


class InstructedOutputs:
    """Each observation is read as `NAME_TIME`, or as `NAME` if no other has its name."""

    def __init__(self, files: Mapping[Path, str], observations: Observations) -> None:
        self._files = [(Instructions(path), output) for path, output in files.items()]
        offered = Counter(name for instructions, _ in self._files for name in instructions.names)
        if repeated := [name for name, count in offered.items() if count > 1]:
            raise InputError(f"The instructions read {repeated[0]!r} more than once.")
        names = ["_".join(name.lower().split()) for name in observations.name]
        uses, self._names = Counter(names), []
        for name, time, label in zip(names, observations.time, observations.labels(), strict=True):
            timed = name if np.isnan(time) else f"{name}_{time:.12g}"
            self._names.append(name if uses[name] == 1 and name in offered else timed)
            if self._names[-1] not in offered:
                raise InputError(f"No instruction reads {label}. Name it {timed} in one of them.")
        points = map(bytes, np.nan_to_num([observations.x, observations.y, observations.z]).T)
        places = set(zip(self._names, points, observations.quantity, strict=True))
        if shared := [name for name, n in Counter(p[0] for p in places).items() if n > 1]:
            raise InputError(f"Different observations would be read as {shared[0]}. Rename them.")

    def read(self, folder: Path, doubts: dict[str, str]) -> np.ndarray:
        values: dict[str, float] = {}
        for instructions, output in self._files:
            values |= instructions.read(_written(folder, output), doubts)
        return np.array([values[name] for name in self._names])
