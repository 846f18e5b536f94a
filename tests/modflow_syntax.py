"""Write a small random MODFLOW 6 model, in a random choice of the syntaxes that MODFLOW allows."""

import random
import struct

import numpy as np

LAYERS, ROWS, COLUMNS, PERIODS = 2, 3, 4, 3
PLAN = ROWS * COLUMNS
# Row 2, column 1 of the top layer is inactive.
INACTIVE = COLUMNS
NO_VALUE = 3e30
SERIES_NAMES = ("101_2", "1a", "e5", "1.2.3", "Süd", "none", "rate-1", "1d", "infil", "end-1")
GRID_ARRAYS = {
    "wel": ("q",), "ghb": ("bhead", "cond"), "drn": ("elev", "cond"),
    "riv": ("stage", "cond", "rbot"),
}  # fmt: skip
# The range of each column, in metres and days.
RANGES = {
    "wel": [(-60, -5)], "ghb": [(16, 20), (5, 30)], "drn": [(14, 18), (5, 30)],
    "riv": [(18, 20), (5, 30), (15, 17)], "rch": [(0.0002, 0.002)],
}  # fmt: skip


class RandomModel:
    """Two confined layers in metres and days, with three stress periods of ten days."""

    def __init__(self, folder, seed):
        self.folder, self.random, self.count = folder, random.Random(seed), 0
        (folder / "data").mkdir(parents=True)
        packages = {"dis": self.dis(), "npf": self.npf(), "sto": self.sto()}
        packages["ic"] = self.block("griddata", self.array("strt", self.cells(17, 19)))
        packages["chd"] = self.options() + self.block("dimensions", ["maxbound 1"])
        packages["chd"] += self.lines("period 1", [self.line(2, 1, 1, 18.0)])
        packages |= {kind: self.boundary(kind) for kind in GRID_ARRAYS}
        packages["rch"] = self.recharge_arrays() if self.chance(0.7) else self.boundary("rch")
        packages["oc"] = self.block("options", ["head fileout m.hds"])
        packages["oc"] += self.block("period 1", ["save head last"])
        listed = [self.line(self.key(f"{kind}6"), self.file(t)) for kind, t in packages.items()]
        flow = self.file(self.options() + self.block("packages", listed))
        steps = [self.line(10.0, self.pick(1, 2, 3), self.pick(1.0, 1.5)) for _ in range(PERIODS)]
        tdis = self.options("time_units days") + self.block("dimensions", [f"nper {PERIODS}"])
        solver = self.block("nonlinear", ["outer_dvclose 1e-9", "outer_maximum 200"])
        solver += self.block(
            "linear", ["inner_dvclose 1e-10", "inner_rclose 1e-9", "linear_acceleration bicgstab"]
        )
        text = self.options()
        text += self.block("timing", [f"tdis6 {self.file(tdis + self.lines('perioddata', steps))}"])
        text += self.block("models", [f"gwf6 {flow} m"]) + self.block("exchanges", [])
        text += self.block("solutiongroup 1", [f"ims6 {self.file(solver)} m"])
        (folder / "mfsim.nam").write_text("\n".join(text) + "\n", encoding="utf-8")

    def chance(self, share=0.3):
        return self.random.random() < share

    def pick(self, *choices):
        return self.random.choice(choices)

    def draw(self, low, high):
        return float(f"{self.random.uniform(low, high):.4g}")

    def key(self, word):
        return self.pick(word.lower(), word.upper(), word.title())

    def word(self, value):
        if not isinstance(value, float) or np.isnan(value):
            return str(value)
        digits, exponent = f"{value:.8e}".split("e")
        spelled = digits + self.pick("e", "E", "d", "D", "") + exponent
        return self.pick(repr(value), spelled, f"{value:+}")

    def line(self, *values):
        return self.pick(" ", "   ", "\t", ",", ", ").join(map(self.word, values))

    def file(self, content):
        """Write lines or bytes under a new name, and return that name as an input file has it."""
        self.count += 1
        name = self.pick("f{}.txt", "data/f{}.DAT", "förder{}", "a b {}.in").format(self.count)
        if not isinstance(content, bytes):
            ending = self.pick("\n", "\r\n")
            content = (ending.join(content) + ending).encode()
        (self.folder / name).write_bytes(content)
        return self.pick(f"'{name}'", f'"{name}"') if " " in name or self.chance() else name

    def comments(self):
        return self.pick([], [], [""], ["# begin period 1"], ["  ! 1 1 1 5"], ["// end à"])

    def block(self, heading, lines):
        indent = self.pick("", "  ", "\t")
        begin = f"{indent}{self.key('begin')}{self.pick(' ', ',')}{self.key(heading)}"
        end = f"{indent}{self.key('end')} {self.key(heading.split()[0])}"
        body = [indent + line for line in lines]
        return [*self.comments(), begin, *self.comments(), *body, *self.comments(), end]

    def lines(self, heading, lines):
        """A block of lines, the first of which may be in another file."""
        lines = [text for line in lines for text in (line, *self.comments())]
        if lines and self.chance():
            split = self.random.randint(1, len(lines))
            lines = [f"{self.key('open/close')} {self.file(lines[:split])}", *lines[split:]]
        return self.block(heading, lines)

    def options(self, *lines):
        return self.lines("options", lines)

    def cells(self, low, high):
        values = [self.draw(low, high) for _ in range(LAYERS * PLAN)]
        if self.chance():
            values = [values[0]] * PLAN + [values[-1]] * PLAN
        elif self.chance():
            values[INACTIVE] = np.nan
        return values

    def values(self, values, row_length):
        """Lines of numbers. Each row begins a line, and what follows its end is ignored."""
        lines = []
        for start in range(0, len(values), row_length):
            words, row = [], values[start : start + row_length]
            while row:
                repeats = 2 if row[1:2] == row[:1] and self.chance(0.6) else 1
                words.append("2*" * (repeats - 1) + self.word(row[0]))
                row = row[repeats:]
            width = self.pick(1, 3, COLUMNS, 99)
            lines += [self.line(*words[k : k + width]) for k in range(0, len(words), width)]
            lines[-1] += self.pick("", "", " 99", " # a row", " /", ",")
        return lines

    def record(self, values, row_length, binary=True):
        is_whole = isinstance(values[0], int)
        if len(set(values)) == 1 and self.chance(0.6):
            return [self.line(self.key("constant"), values[0])]
        extras = []
        if not is_whole and NO_VALUE not in values and self.chance():
            factor = self.pick(2.0, 0.25, 0.0)
            values = [value / (factor or 1) for value in values]
            extras = [self.key("factor"), factor]
        extras = self.pick(extras, [*extras, "iprn", 0], ["iprn", 0, *extras])
        if self.chance(0.5):
            return [self.line(self.key("internal"), *extras), *self.values(values, row_length)]
        if binary and self.chance(0.4):
            header = struct.pack("<2i2d16s3i", 1, 1, 1, 1, b"array".ljust(16), len(values), 1, 1)
            name = self.file(header + np.array(values, "<i4" if is_whole else "<f8").tobytes())
            return [self.line(self.key("open/close"), name, self.key("(binary)"), *extras)]
        name = self.file(self.values(values, row_length))
        return [self.line(self.key("open/close"), name, *extras)]

    def array(self, name, values):
        if len(values) < LAYERS * PLAN or self.chance(0.5):
            return [self.key(name), *self.record(values, COLUMNS if name == "top" else len(values))]
        layers = (self.record(values[k : k + PLAN], COLUMNS) for k in range(0, len(values), PLAN))
        return [self.key(f"{name} layered"), *(line for lines in layers for line in lines)]

    def griddata(self, **arrays):
        names = self.random.sample(list(arrays), len(arrays))
        return self.block("griddata", [line for n in names for line in self.array(n, arrays[n])])

    def dis(self):
        sizes = [f"nlay {LAYERS}", f"nrow {ROWS}", f"ncol {COLUMNS}"]
        arrays = self.griddata(
            delr=[100.0] * COLUMNS,
            delc=[100.0] * ROWS,
            top=[self.draw(20, 24) for _ in range(PLAN)],
            botm=[10.0] * PLAN + [0.0] * PLAN,
            idomain=[int(cell != INACTIVE) for cell in range(LAYERS * PLAN)],
        )
        return self.options("length_units meters") + self.lines("dimensions", sizes) + arrays

    def npf(self):
        arrays = {"icelltype": [0] * LAYERS * PLAN, "k": self.cells(2, 9)}
        options = []
        for name in ("k22", "k33"):
            if self.chance(0.5):
                arrays[name] = self.cells(0.1, 1)
                options += [f"{name}overk"] * self.chance()
        ignored = self.griddata(k=[50.0] * LAYERS * PLAN) if self.chance() else []
        return self.options(*options) + self.griddata(**arrays) + ignored

    def sto(self):
        text = self.options(*["storagecoefficient"] * self.chance())
        text += self.griddata(iconvert=[0] * LAYERS * PLAN, ss=self.cells(1e-4, 1e-3))
        for period in range(1, PERIODS + 1):
            if period == 1 or self.chance(0.6):
                state = self.key(self.pick("steady-state", "transient", "transient"))
                text += self.block(f"period {period}", [state])
        return text

    def periods(self):
        """The periods that have a block. MODFLOW reads no block after that of the last period."""
        periods = sorted(self.random.sample(range(1, PERIODS + 1), self.pick(1, 2, 3)))
        return periods + self.pick([], [2], [PERIODS], [9]) if PERIODS in periods else periods

    def series_file(self, names, low, high):
        methods = [self.key(self.pick("stepwise", "linear", "linearend")) for _ in names]
        factors = [self.draw(0.99, 1.01) for _ in names]
        attributes = [
            self.line(self.key(self.pick("name", "names")), *names),
            self.line(self.key(self.pick("method", "methods")), *methods, *self.pick([], ["mean"])),
        ]
        if self.chance(0.7):
            attributes.append(self.line(self.key(self.pick("sfac", "sfacs")), *factors))
        times = [0.0, *sorted(self.draw(1, 29) for _ in range(2)), 40.0]
        rows = [self.line(time, *(self.draw(low, high) for _ in names)) for time in times]
        return self.file(self.lines("attributes", attributes) + self.lines("timeseries", rows))

    def boundary(self, kind):
        ranges, options = list(RANGES[kind]), []
        if self.chance():
            ranges += [(7, 9), (0.5, 2)]
            options += [self.line(self.key("auxiliary"), "other", "Share"), "auxmultname SHARE"]
        is_grid = kind in GRID_ARRAYS and self.chance(0.25)
        has_names = not is_grid and self.chance()
        names = self.random.sample(SERIES_NAMES, 2) if not is_grid and self.chance(0.6) else []
        options += ["readarraygrid"] * is_grid + [self.key("boundnames")] * has_names
        if names:
            options.append(f"ts6 filein {self.series_file(names, *ranges[0])}")
        text = self.options(*options) + self.lines("dimensions", ["maxbound 5"])
        free = [cell for cell in range(LAYERS * PLAN) if cell not in (INACTIVE, PLAN)]
        for index, period in enumerate(self.periods()):
            cells = sorted(self.random.sample(free, 0 if index and self.chance() else 3))
            rows = [[self.draw(*limits) for limits in ranges] for _ in cells]
            places = [[1 + c // PLAN, 1 + c % PLAN // COLUMNS, 1 + c % COLUMNS] for c in cells]
            heading = f"period {period}"
            if is_grid:
                lines = []
                columns = zip(*rows, strict=True)
                for name, column in zip((*GRID_ARRAYS[kind], "other", "share"), columns):  # noqa: B905
                    values = np.full(LAYERS * PLAN, NO_VALUE)
                    values[cells] = column
                    lines += self.array(name, values.tolist())
                text += self.block(heading, lines)
            elif cells and not (names or has_names) and self.chance(0.5):
                pairs = zip(places, rows, strict=True)
                records = b"".join(struct.pack(f"<3i{len(ranges)}d", *p, *r) for p, r in pairs)
                text += self.block(heading, [f"open/close {self.file(records)} (binary)"])
            else:
                lines = []
                for place, row in zip(places, rows, strict=True):
                    first = self.pick(row[0], *names)
                    last = self.pick("north", "'a b'", "Süd", "") if has_names else "# remark"
                    lines.append(self.line(*place, first, *row[1:]) + f" {last}")
                text += self.lines(heading, lines)
        return text

    def recharge_arrays(self):
        has_multiplier = self.chance()
        options = ["readasarrays", *["auxiliary share", "auxmultname share"] * has_multiplier]
        text = self.options(*options)
        for index, period in enumerate(self.periods()):
            lines = []
            if not index or self.chance(0.7):
                rates = [self.draw(*RANGES["rch"][0]) for _ in range(PLAN)]
                rates[INACTIVE] = self.pick(np.nan, 1.0)
                lines += self.array("recharge", rates)
            if has_multiplier:
                lines += self.array("share", [self.draw(0.5, 2) for _ in range(PLAN)])
            text += self.block(f"period {period}", lines)
        return text
