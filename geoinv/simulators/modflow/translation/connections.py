"""The faces between a simulation's cells, as MODFLOW finds them, with barriers and ghost nodes."""

import numpy as np

from geoinv.forward.groundwater.mesh import Cells, Faces, Ghosts, Mean, Wetting
from geoinv.forward.groundwater.packages.barrier import BarredFaces
from geoinv.simulators.modflow.blocks import Words, number
from geoinv.simulators.modflow.mesh import Mesh, turned
from geoinv.simulators.modflow.packages import Model, Package
from geoinv.simulators.modflow.simulation import Modflow6Simulation
from geoinv.simulators.modflow.stresses import auxiliary_names
from geoinv.simulators.modflow.translation.support import flow_exchanges, refusal

_MEANS = {
    "harmonic": Mean.HARMONIC,
    "logarithmic": Mean.LOGARITHMIC,
    "amt-lmk": Mean.LOGARITHMIC_CONDUCTIVITY,
    "amt-hmk": Mean.HARMONIC_CONDUCTIVITY,
}
# Ends `(face, 2)`; MODFLOW's IHC; lengths `(face, 2)`; widths or areas; the normals' angles.
Links = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def areas(simulation: Modflow6Simulation) -> np.ndarray:
    """`(cell,)`, in m²."""
    mesh = simulation.mesh
    own = mesh.corners - mesh.corners[:, :1]
    x, y = own[..., 0], own[..., 1]
    found = np.abs((x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1]).sum(1))[mesh.plan] / 2
    for model in simulation.flows:
        if model.dis.kind == "disu":
            found[model.cells] = model.array(model.dis, "area") * simulation.metres**2
    return found


def _side_by_side(mesh: Mesh, model: Model) -> Links:
    """Two outlines meet in the first edge that they run along in opposite directions."""
    ends = mesh.sides[(model.first <= mesh.sides[:, 0]) & (mesh.sides[:, 0] < model.cells.stop)]
    keys, back = np.unique(mesh.plan[ends] @ [len(mesh.centres), 1], return_inverse=True)
    outlines = np.column_stack(np.divmod(keys, len(mesh.centres)))
    start, theirs = (mesh.corners[own] @ [1, 1j] for own in outlines.T)
    end, before = np.roll(start, -1, axis=1), np.roll(theirs, 1, axis=1)
    shared = np.zeros(start.shape, bool)
    for k in range(start.shape[1]):
        shared |= (start == theirs[:, [k]]) & (end == before[:, [k]]) & (start != end)
    first = np.arange(len(start)), shared.argmax(1)
    edge, met = (end - start)[first], np.asarray(shared.any(1))
    along = edge / np.abs(np.where(met, edge, 1))
    offsets = mesh.centres[outlines] @ [1, 1j] - start[first][:, None]
    lengths = np.abs((offsets * along.conj()[:, None]).imag)
    angles = np.angle(1j * edge) - mesh.angle[outlines[:, 0]]
    ends, back = ends[met[back]], back[met[back]]
    return ends, np.ones(len(ends), int), lengths[back], np.abs(edge)[back], angles[back]


def _one_above_another(mesh: Mesh, model: Model, area: np.ndarray) -> Links:
    cells = np.arange(model.first, model.cells.stop).reshape(model.shape[0], -1).T.ravel()
    cells = cells[mesh.idomain[cells] >= 0]
    ends = np.column_stack([cells[:-1], cells[1:]])
    ends = ends[(mesh.plan[ends[:, 0]] == mesh.plan[ends[:, 1]]) & mesh.active[ends].all(1)]
    zeros = np.zeros(len(ends), int)
    return ends, zeros, np.ones(ends.shape), area[ends[:, 0]], zeros


def _listed(model: Model, metres: float) -> Links:
    dis, count = model.dis, model.dis.dimension("nja")
    own = np.arange(model.size).repeat(dis.array("iac", model.size, whole=True).astype(int))
    other, across = (dis.array(name, count, whole=True).astype(int) for name in ("ja", "ihc"))
    other = np.abs(other) - 1
    keys, once = own * model.size + other, np.flatnonzero(own < other)
    order = keys.argsort()
    mirror = order[keys[order].searchsorted((other * model.size + own)[once]).clip(max=count - 1)]
    lengths, width = dis.array("cl12", count) * metres, dis.array("hwva", count)
    angles = np.radians(dis.array("angldegx", count)) if "angldegx" in dis.entries else 0 * width
    ends, width = model.first + np.column_stack([own, other]), width * metres ** (1 + (across == 0))
    return (
        ends[once],
        across[once],
        lengths[np.column_stack([once, mirror])],
        width[once],
        angles[once],
    )


def _exchanged(package: Package, first: Model, second: Model, metres: float) -> Links:
    rows, names = package.rows("exchangedata"), auxiliary_names(package)
    one, both = len(first.shape), len(first.shape) + len(second.shape)
    with package.reading("EXCHANGEDATA"):
        ends = np.array([(first.cell(row), second.cell(row[one:])) for row in rows]).reshape(-1, 2)
        values = np.array([[number(row[both + k]) for k in range(4 + len(names))] for row in rows])
    values = values.reshape(len(rows), 4 + len(names))
    angles = values[:, 4 + names.index("angldegx")] if "angldegx" in names else 0 * values[:, 0]
    across, width = values[:, 0].astype(int), values[:, 3] * metres ** (1 + (values[:, 0] == 0))
    radians = np.radians(angles)  # MODFLOW drops the signs of an exchange's normal.
    radians = np.arctan2(np.abs(np.sin(radians)), np.abs(np.cos(radians)))
    return ends.astype(int), across, values[:, 1:3] * metres, width, radians


def _tilts(simulation: Modflow6Simulation) -> np.ndarray:
    """`(3, cell)`, the angles of each cell's axes of conductivity in radians."""
    angles = np.zeros((3, len(simulation.mesh.top)))
    for model in simulation.flows:
        npf = model.one_of("npf")
        if "angle2" in npf.entries and "k22" not in npf.entries:
            raise refusal(f"ANGLE2 without K22 in {npf}")
        for k in (k for k in range(3) if f"angle{k + 1}" in npf.entries):
            angles[k, model.cells] = np.radians(model.array(npf, f"angle{k + 1}"))
    return angles


def _shares(
    tilts: np.ndarray, ends: np.ndarray, vertical: np.ndarray, angles: np.ndarray
) -> np.ndarray:
    """The normal in each end's own axes, which turn about z, then y, then x; squared."""
    first, second, third = tilts[:, ends]
    level, up = ~vertical[:, None], vertical[:, None] * np.ones(2)
    x, y = (level * along(angles[:, None] - first) for along in (np.cos, np.sin))
    x, z = np.moveaxis(turned(np.stack([x, up], -1), -second), -1, 0)
    y, z = np.moveaxis(turned(np.stack([y, z], -1), third), -1, 0)
    return np.round(np.stack([z, y, x], axis=-1) ** 2, 14)


def _faces(
    links: Links, options: dict[str, Words], newton: bool, cells: Cells, tilts: np.ndarray
) -> Faces:
    ends, across, lengths, width, angles = links
    given = options.get("alternative_cell_averaging") or options.get("cell_averaging")
    if (name := given[0].lower() if given else "harmonic") not in _MEANS:
        raise refusal(f"the cell averaging {name.upper()}")
    vertical, upright = across == 0, Wetting.NEITHER
    if "variablecv" in options:
        if "thickstrt" in options:
            raise refusal("VARIABLECV together with THICKSTRT")
        upright = (
            Wetting.BOTH if "dewatered" in map(str.lower, options["variablecv"]) else Wetting.UPPER
        )
    perched = vertical & cells.convertible[ends[:, 1]] & ("perched" in options)
    upside_down = vertical & ~perched & (cells.bottom[ends[:, 0]] < cells.bottom[ends[:, 1]])
    ends = np.where(upside_down[:, None], ends[:, ::-1], ends)
    return Faces.of(
        ends,
        lengths,
        width,
        _shares(tilts, ends, vertical, angles),
        np.where(vertical, Mean.VERTICAL, _MEANS[name]),
        np.where(vertical, upright, Wetting.UPSTREAM if newton else Wetting.BOTH),
        across == 2,
        perched,
    )


class Connections:
    """All faces: those within each flow model, and then those of each exchange.

    Attributes:
        ranges: of the faces of each model and each exchange.
        barrier_rows: which rows of the HFB packages, one after another, the `barriers` are.
    """

    def __init__(self, simulation: Modflow6Simulation, cells: Cells) -> None:
        mesh, metres, tilts = simulation.mesh, simulation.metres, _tilts(simulation)
        self._simulation, self._cells = simulation, cells
        parts: dict[Model | Package, Faces] = {}
        for model in simulation.flows:
            if model.dis.kind == "disu":
                links = _listed(model, metres)
            else:
                both = _side_by_side(mesh, model), _one_above_another(mesh, model, cells.area)
                links = tuple(map(np.concatenate, zip(*both, strict=True)))  # type: ignore[assignment]
            newton = "newton" in model.name_file.options
            parts[model] = _faces(links, model.one_of("npf").options, newton, cells, tilts)
        named = {model.name: model for model in simulation.flows}
        ghosts = [
            (own, model, model, model) for model in named.values() for own in model.all_of("gnc")
        ]
        for package, *names in flow_exchanges(simulation):
            with package.reading("A model's name"):
                first, second = (named[name] for name in names)
            links, options = _exchanged(package, first, second, metres), package.options
            parts[package] = faces = _faces(links, options, "newton" in options, cells, tilts)
            self._check_exchange(package, faces, [first, second])
            ghosts += [(own, first, second, package) for own in package.attached("gnc")]  # type: ignore[misc]
        self.faces = Faces.joined(list(parts.values()))
        stops = np.cumsum([len(own.ends) for own in parts.values()])
        self.ranges = {
            key: range(stop - len(own.ends), stop)
            for (key, own), stop in zip(parts.items(), stops, strict=True)
        }
        found = [Ghosts(), *(self._ghosts(*own) for own in ghosts)]
        self.ghosts = Ghosts(*map(np.concatenate, zip(*found, strict=True)))
        self.barriers, self.barrier_rows = self._barriers()

    def _check_exchange(self, package: Package, faces: Faces, models: list[Model]) -> None:
        if len(np.unique(np.sort(faces.ends), axis=0)) < len(faces.ends):
            raise refusal(f"two connections between the same cells in {package.file}")
        varies = (faces.wetting == Wetting.BOTH) & self._cells.convertible[faces.ends].any(1)
        npfs = [model.one_of("npf") for model in models]
        if varies.any() and any("k22" in npf.entries for npf in npfs):
            # MODFLOW then takes the exchange's angles as radians, where they are degrees.
            angled = faces.shares[varies & (faces.mean != Mean.VERTICAL), :, 2] < 1
            if angled.any():
                raise refusal(f"K22 at a water table across the exchange {package.file}")

    def between(self, owner: Model | Package, ends: np.ndarray) -> np.ndarray:
        """Which face of a model or an exchange joins each pair of cells, or -1."""
        faces, weights = np.array(self.ranges[owner], int), [len(self._cells.top), 1]
        keys, wanted = np.sort(self.faces.ends[faces]) @ weights, np.sort(ends) @ weights
        order = np.append(keys.argsort(), len(keys))
        at = order[np.sort(keys).searchsorted(wanted)]
        return np.where(np.append(keys, -1)[at] == wanted, np.append(faces, -1)[at], -1)

    def _ghosts(
        self, package: Package, first: Model, second: Model, owner: Model | Package
    ) -> Ghosts:
        count, width = package.dimension("numalphaj"), len(first.shape)
        entries, shares = [], []
        with package.reading("GNCDATA"):
            for row in package.rows("gncdata"):
                ends, rest = (
                    (first.cell(row), second.cell(row[width:])),
                    row[width + len(second.shape) :],
                )
                for k in (k for k in range(count) if int(rest[k * width])):
                    entries.append((*ends, first.cell(rest[k * width :])))
                    shares.append(number(rest[count * width + k]))
        cells, share = np.array(entries, int).reshape(-1, 3), np.array(shares)
        if (self._simulation.mesh.active[cells] != self._cells.active[cells]).any():
            raise refusal(f"a ghost node at a dry cell in {package}")
        kept = self._cells.active[cells].all(1) & (share != 0)
        cells, faces = cells[kept], self.between(owner, cells[kept, :2])
        if (faces < 0).any() or self.faces.perched[faces].any():
            raise refusal(f"a ghost node between cells that are perched or not joined in {package}")
        side = (self.faces.ends[faces, 1] == cells[:, 0]).astype(int)
        return Ghosts(faces, side, cells[:, 2], share[kept])

    def _barriers(self) -> tuple[BarredFaces, np.ndarray]:
        simulation, faces, leakance = self._simulation, [np.empty(0, int)], [np.empty(0)]
        for table in simulation.tables("hfb"):
            model, rows = table.model, table.at(0)
            words = rows.words if rows else []
            if any(
                own.words != words for k, own in table.given.items() if k < len(simulation.steps)
            ):
                raise refusal(f"barriers that change between stress periods in {table.package}")
            if not rows or not words:
                continue
            with table.package.reading("A row"):
                others = [model.cell(row[len(model.shape) :]) for row in words]
            ends, values = np.column_stack([rows.cells, others]), rows.values("barrier")
            own, kinds = (
                self.between(model, ends),
                model.array(model.one_of("npf"), "icelltype", whole=True),
            )
            upright = (own >= 0) & (self.faces.mean[own] == Mean.VERTICAL)
            if upright.any() or (self._cells.active[ends].all(1) & (own < 0)).any():
                raise refusal(
                    f"a barrier between cells that are not side by side in {table.package}"
                )
            if (kinds[ends - model.first] > 1).any() and "newton" not in model.name_file.options:
                raise refusal(f"a barrier beside an ICELLTYPE above 1 in {table.package}")
            faces.append(own)
            leakance.append(np.where(values > 0, values / simulation.seconds, values))
        found = BarredFaces(np.concatenate(faces), np.concatenate(leakance))
        kept = np.flatnonzero(found.faces >= 0)
        found = BarredFaces(found.faces[kept], found.leakance[kept])
        if (np.bincount(found.faces)[found.faces[found.leakance <= 0]] > 1).any():
            raise refusal("a second barrier on a face that has a multiplier, in HFB")
        return found, kept
