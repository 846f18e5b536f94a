"""The models of a MODFLOW 6 simulation and their packages, read as MODFLOW reads them.

A simulation holds one or more models, each of which lists its packages in a name file. A package is
one input file, made of blocks from `BEGIN name` to `END name`. A file is read only when it is first
needed, and values stay in the model's units.

Cells are numbered from 0 in MODFLOW's order, and the numbers run on from one flow model to the
next, so that one number identifies a cell in the whole simulation.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.arrays import Entry, entries_of, read_array
from geoinv.simulators.modflow.blocks import Block, Words, block_text, blocks_of, first_row, rows_of
from geoinv.simulators.modflow.names import folded, read_input, stored_name, with_mended_names

# The dimensions that give the shape of each kind of grid.
_GRID_DIMENSIONS = {"dis": ("nlay", "nrow", "ncol"), "disv": ("nlay", "ncpl"), "disu": ("nodes",)}
# Of a block with any other name, MODFLOW reads only the first.
_REPEATED_BLOCKS = ("period", "time", "continuous", "solutiongroup")
# In these blocks, OPEN/CLOSE is the control record of an array, and not a file of further lines.
_ARRAY_BLOCKS = ("griddata", "time")


class PackageFile:
    """One input file of a simulation.

    Attributes:
        file: its name, relative to the simulation's folder.
        kind: its type in lower case and without the 6, such as `npf`.
        name: in lower case; MODFLOW's default, such as `wel-1`, if the name file gives none.
        period_count: the simulation's number of stress periods; 0 for a file that has none.
    """

    def __init__(
        self, folder: Path, kind: str, file: str, name: str = "", period_count: int = 0
    ) -> None:
        self._folder = folder
        self.file = stored_name(folder, file)
        self.kind = kind.lower().removesuffix("6")
        self.name = folded(name)
        self.period_count = period_count

    def __str__(self) -> str:
        return f"{self.kind.upper()} ({self.file})"

    def path(self, file: str) -> Path:
        """Return the path of a file that is named absolutely, or from the simulation's folder."""
        if Path(file).is_absolute():
            return Path(file)
        return self._folder / stored_name(self._folder, file)

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Turn an error in parsing into an `InputError` that names `what` was read, and where."""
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

    def _mended_text(self, file: str) -> str:
        text = read_input(self.path(file)).removeprefix("\ufeff")
        return with_mended_names(self._folder, text).removesuffix("\n") + "\n"

    @cached_property
    def text(self) -> str:
        """Return the file's text, with the names of other files mended for this system."""
        with self.reading("The text"):
            return self._mended_text(self.file)

    def included_file(self, block: Block) -> str | None:
        """Return the name of the text file that holds a block's first lines, if there is one."""
        words, _ = first_row(block.body) if block.name not in _ARRAY_BLOCKS else ([], "")
        if words and words[0].lower() == "open/close" and "(binary)" not in map(str.lower, words):
            return words[1]
        return None

    @cached_property
    def blocks(self) -> list[Block]:
        """Return the blocks that MODFLOW reads, which OPTIONS is only if it comes first.

        In a body, a first line OPEN/CLOSE of a text file is replaced by that file's text.
        """
        blocks: list[Block] = []
        names: set[str] = set()
        for block in blocks_of(self.text):
            is_repeated = block.name in names and block.name not in _REPEATED_BLOCKS
            if is_repeated or (block.name == "options" and blocks):
                continue
            names.add(block.name)
            with self.reading(f"The block {block.name.upper()}"):
                if file := self.included_file(block):
                    block = block._replace(body=self._mended_text(file) + first_row(block.body)[1])
            blocks.append(block)
        return blocks

    @cached_property
    def editable_text(self) -> str:
        """Return the text with all lines of OPTIONS and PACKAGES in it, and none in other files."""
        text = self.text
        for block in self.blocks:
            if block.name in ("options", "packages") and block.body not in block.text:
                text = text.replace(block.text, block_text(block.name.upper(), block.body), 1)
        return text

    def rows(self, block: str) -> list[Words]:
        """Return the words of each line in the blocks with that lower-case name."""
        bodies = (candidate.body for candidate in self.blocks if candidate.name == block)
        return [row for body in bodies for row in rows_of(body)]

    @cached_property
    def options(self) -> dict[str, Words]:
        """Return the further words of each line of OPTIONS, by its first word in lower case.

        Of an option that is given twice, MODFLOW takes the first.
        """
        options: dict[str, Words] = {}
        for keyword, *words in self.rows("options"):
            options.setdefault(keyword.lower(), words)
        return options

    def dimension(self, name: str) -> int:
        """Return a number from the DIMENSIONS block, such as `nlay`."""
        with self.reading(name.upper()):
            dimensions = {row[0].lower(): row[1] for row in reversed(self.rows("dimensions"))}
            return int(dimensions[name])

    @cached_property
    def periods(self) -> dict[int, Block]:
        """Return the PERIOD blocks by stress period from 0.

        An empty block switches a list package off.
        """
        block_by_period: dict[int, Block] = {}
        previous = 0
        for block in self.blocks:
            if block.name != "period":
                continue
            with self.reading("A period's number"):
                period = int(block.heading[0])
            if period <= previous:
                if previous >= self.period_count:  # MODFLOW has stopped reading by then.
                    break
                raise InputError(
                    f"In {self._folder / self.file}, PERIOD {period} follows PERIOD {previous}. "
                    "Give each period one block, in ascending order."
                )
            block_by_period[period - 1] = block
            previous = period
        return block_by_period

    def attached(self, kind: str) -> list["PackageFile"]:
        """Return the files of a kind, such as `ts`, `tvk` or `obs`, that the options name."""
        # Such an option reads `TS6 FILEIN name`.
        rows = (row for row in self.rows("options") if row[0].lower() == f"{kind}6")
        return [
            PackageFile(self._folder, kind, row[2], period_count=self.period_count)
            for row in rows
            if len(row) > 2
        ]

    @cached_property
    def entries(self) -> dict[str, Entry]:
        """Return the text of each array that does not change in time, by its name in lower case."""
        array_blocks = ("griddata", "connectiondata")
        bodies = (block.body for block in self.blocks if block.name in array_blocks)
        try:
            return entries_of("".join(bodies), once=True)
        except ValueError as error:
            raise InputError(
                f"In {self._folder / self.file}, {error}. MODFLOW 6.8 takes the first, which is "
                "easy to overlook. Remove one."
            ) from None

    def array(
        self, name: str | Entry, size: int, width: int | None = None, *, whole: bool = False
    ) -> np.ndarray:
        """Return an array's values as floats `(size,)`.

        Args:
            name: one of `entries`, or the entry itself for an array in a PERIOD block.
            width: the number of columns of a structured grid.
            whole: the values are integers, which matters in a binary file.
        """
        if isinstance(name, str) and name not in self.entries:
            raise InputError(f"{self} has no {name.upper()}. Check that MODFLOW runs the model.")
        entry = self.entries[name] if isinstance(name, str) else name
        with self.reading(f"The array {entry.heading[0].upper()}"):
            return read_array(entry, size, width, self.path, whole=whole)


class Model:
    """A flow, transport or other model of a simulation, with the packages in its name file.

    Attributes:
        kind: `gwf` for flow, `gwt` for transport, `gwe` for heat, and so on.
        name: in lower case.
        first_cell: the number of a flow model's first cell among those of all flow models. The
            simulation sets it.
    """

    def __init__(self, folder: Path, kind: str, file: str, name: str, period_count: int) -> None:
        self.name_file = PackageFile(folder, "nam", file)
        self.name = folded(name)
        self.kind = kind.lower().removesuffix("6")
        self.first_cell = 0
        self.packages: list[PackageFile] = []
        count_by_kind = Counter[str]()
        for row in self.name_file.rows("packages"):
            with self.name_file.reading("A package"):
                package_name = row[2] if len(row) > 2 else ""
                package = PackageFile(folder, row[0], row[1], package_name, period_count)
            count_by_kind[package.kind] += 1
            package.name = package.name or f"{package.kind}-{count_by_kind[package.kind]}"
            self.packages.append(package)

    def all_of(self, *kinds: str) -> list[PackageFile]:
        """Return the packages of any of these kinds, in the name file's order."""
        return [package for package in self.packages if package.kind in kinds]

    def one_of(self, *kinds: str) -> PackageFile:
        """Return the first package of any of these kinds, or raise `InputError`."""
        packages = self.all_of(*kinds)
        if not packages:
            raise InputError(
                f"The model {self.name} has no {' or '.join(kinds).upper()} package. Run it with "
                "forward=external."
            )
        return packages[0]

    @cached_property
    def dis(self) -> PackageFile:
        """Return the package that defines the grid: DIS, DISV or DISU."""
        return self.one_of("dis", "disv", "disu")

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Return the counts of layers, rows and columns; of layers and cells; or of nodes."""
        return tuple(map(self.dis.dimension, _GRID_DIMENSIONS[self.dis.kind]))

    @property
    def size(self) -> int:
        """Return the number of cells, active or not."""
        return math.prod(self.shape)

    @property
    def cells(self) -> slice:
        """Return where this model's cells lie among those of all flow models."""
        return slice(self.first_cell, self.first_cell + self.size)

    @property
    def width(self) -> int | None:
        """Return the number of columns of a DIS grid, or None for any other grid."""
        return self.shape[2] if self.dis.kind == "dis" else None

    def array(self, package: PackageFile, name: str, *, whole: bool = False) -> np.ndarray:
        """Return a package's array `(cell,)` for this model's cells, in the model's units."""
        return package.array(name, self.size, self.width, whole=whole)

    def initial_values(self) -> np.ndarray:
        """Return STRT `(cell,)` in the model's units, with 0 for a NaN in an inactive cell."""
        values = self.array(self.one_of("ic"), "strt")
        if "idomain" not in self.dis.entries or np.isfinite(values).all():
            return values
        is_active = self.array(self.dis, "idomain", whole=True) > 0
        return np.where(is_active | np.isfinite(values), values, 0)

    def cell(self, words: Words) -> int:
        """Return a cell's number among all flow models, from words that begin with its identifier.

        The identifier (CELLID) is a layer, row and column; a layer and cell; or a node, from 1.
        """
        identifier = words[: len(self.shape)]
        flat_index = 0
        for word, count in zip(identifier, self.shape, strict=True):
            if not 1 <= int(word) <= count:
                raise ValueError(f"the cell {' '.join(identifier)} is off the grid")
            flat_index = flat_index * count + int(word) - 1
        return self.first_cell + flat_index

    def identifier(self, cell: int) -> Words:
        """Return the words by which MODFLOW identifies a cell. This is the inverse of `cell`."""
        return [str(index + 1) for index in np.unravel_index(cell - self.first_cell, self.shape)]
