"""The models of a simulation and their packages, read as MODFLOW reads them."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.arrays import Entry, entries_of, read_array
from geoinv.simulators.modflow.blocks import Block, Words, blocks_of, rows_of, words_of
from geoinv.simulators.running.model_folder import inside_name


class Package:
    """One input file.

    Attributes:
        kind: such as `npf`.
        name: in lower case; MODFLOW's own, such as `wel-1`, if the name file gives none.
        options: the further words of each option, by its first in lower case.
    """

    def __init__(self, folder: Path, kind: str, file: str, name: str = "") -> None:
        self._folder, self.file = folder, inside_name(file)
        self.kind, self.name = kind.lower().removesuffix("6"), name.lower()

    def __str__(self) -> str:
        return f"{self.kind.upper()} ({self.file})"

    def path(self, file: str) -> Path:
        return Path(file) if Path(file).is_absolute() else self._folder / inside_name(file)

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, LookupError, OSError) as error:
            cause = "a value is missing" if isinstance(error, LookupError) else str(error)
            raise InputError(
                f"{what} in {self._folder / self.file} cannot be read: {cause}. Check that "
                "MODFLOW runs the model."
            ) from None

    @cached_property
    def text(self) -> str:
        """Latin-1 keeps every byte, whatever the file's encoding."""
        with self.reading("The text"):
            text = self.path(self.file).read_text(encoding="latin-1")
        return text.removeprefix("\xef\xbb\xbf").removesuffix("\n") + "\n"

    @cached_property
    def blocks(self) -> list[Block]:
        """With the text of any file that stands for a block's body."""
        blocks = []
        for block in blocks_of(self.text):
            first = next(filter(None, map(words_of, block.body[:4096].split("\n"))), [""])
            if first[0].lower() == "open/close" and "(binary)" not in map(str.lower, first):
                with self.reading(f"The block {block.name.upper()}"):
                    body = self.path(first[1]).read_text(encoding="latin-1")
                block = block._replace(body=body + "\n")
            blocks.append(block)
        return blocks

    def rows(self, block: str) -> list[Words]:
        return [row for own in self.blocks if own.name == block for row in rows_of(own.body)]

    @cached_property
    def options(self) -> dict[str, Words]:
        return {row[0].lower(): row[1:] for row in self.rows("options")}

    def dimension(self, name: str) -> int:
        with self.reading(name.upper()):
            return int({row[0].lower(): row[1] for row in self.rows("dimensions")}[name])

    @cached_property
    def periods(self) -> dict[int, Block]:
        """By their number from 0. An empty one switches a list package off."""
        found: dict[int, Block] = {}
        with self.reading("A period's number"):
            for block in (block for block in self.blocks if block.name == "period"):
                found.setdefault(int(block.heading[0]) - 1, block)  # MODFLOW reads no second.
        return found

    def attached(self, kind: str) -> list["Package"]:
        """The files of a kind, such as `ts`, `tvk` or `obs`, that its options name."""
        rows = (row for row in self.rows("options") if row[0].lower() == f"{kind}6")
        return [Package(self._folder, kind, row[2]) for row in rows if len(row) > 2]

    @cached_property
    def entries(self) -> dict[str, Entry]:
        """The arrays that do not change in time."""
        bodies = (b.body for b in self.blocks if b.name in ("griddata", "connectiondata"))
        return entries_of("".join(bodies))

    def array(
        self, name: str | Entry, size: int, width: int | None = None, *, whole: bool = False
    ) -> np.ndarray:
        if isinstance(name, str) and name not in self.entries:
            raise InputError(f"{self} has no {name.upper()}. Check that MODFLOW runs the model.")
        entry = self.entries[name] if isinstance(name, str) else name
        with self.reading(f"The array {entry.heading[0].upper()}"):
            return read_array(entry, size, width, self.path, whole=whole)


class Model:
    """A flow, transport or other model.

    Attributes:
        kind: `gwf`, `gwt`, `gwe` and so on.
        first: where a flow model's cells begin among those of all flow models.
    """

    def __init__(self, folder: Path, kind: str, file: str, name: str) -> None:
        self.name_file, self.name, self.first = Package(folder, "nam", file), name.lower(), 0
        self.kind, self.packages = kind.lower().removesuffix("6"), list[Package]()
        counts = Counter[str]()
        for row in self.name_file.rows("packages"):
            with self.name_file.reading("A package"):
                package = Package(folder, row[0], row[1], "".join(row[2:3]))
            counts[package.kind] += 1
            package.name = package.name or f"{package.kind}-{counts[package.kind]}"
            self.packages.append(package)

    def all_of(self, *kinds: str) -> list[Package]:
        return [package for package in self.packages if package.kind in kinds]

    def one_of(self, *kinds: str) -> Package:
        if not (found := self.all_of(*kinds)):
            raise InputError(
                f"The model {self.name} has no {' or '.join(kinds).upper()} package. Run it with "
                "forward=external."
            )
        return found[0]

    @cached_property
    def dis(self) -> Package:
        return self.one_of("dis", "disv", "disu")

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of a cell's identifier: layer, row and column; layer and cell; or node."""
        names = {"dis": ("nlay", "nrow", "ncol"), "disv": ("nlay", "ncpl"), "disu": ("nodes",)}
        return tuple(map(self.dis.dimension, names[self.dis.kind]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def cells(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def width(self) -> int | None:
        return self.shape[2] if self.dis.kind == "dis" else None

    def array(self, package: Package, name: str, *, whole: bool = False) -> np.ndarray:
        """A value for each of its cells, in its own units."""
        return package.array(name, self.size, self.width, whole=whole)

    def cell(self, words: Words) -> int:
        """Among all flow models' cells, from the words that begin with its identifier."""
        flat = 0
        for word, count in zip(words[: len(self.shape)], self.shape, strict=True):
            if not 1 <= int(word) <= count:
                raise ValueError(f"the cell {' '.join(words[: len(self.shape)])} is off the grid")
            flat = flat * count + int(word) - 1
        return self.first + flat

    def identifier(self, cell: int) -> Words:
        return [str(k + 1) for k in np.unravel_index(cell - self.first, self.shape)]
