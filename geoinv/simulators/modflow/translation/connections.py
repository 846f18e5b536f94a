"""Find the faces between a simulation's cells as MODFLOW does, with barriers and ghost nodes.

A "face" is what MODFLOW calls a connection: water passes through it between two cells, its "ends".
In DIS and DISV, faces follow from the cells' "outlines", their polygons in plan view. DISU lists
its faces, and so does an exchange between two flow models. A barrier (HFB) lowers the conductance
of a face. A ghost node (GNC) corrects the head at one end of a face that is not at right angles to
the line between the two centres.

Lengths are in metres, angles are in radians, and cells are numbered through all flow models.
"""

from typing import NamedTuple

import numpy as np

from geoinv.forward.groundwater.mesh import Cells, Faces, Ghosts, Mean, Wetting
from geoinv.forward.groundwater.packages.barrier import BarredFaces
from geoinv.simulators.modflow.blocks import Words, number
from geoinv.simulators.modflow.mesh import Mesh, rotated
from geoinv.simulators.modflow.packages import Model, PackageFile
from geoinv.simulators.modflow.parsed import ParsedSimulation
from geoinv.simulators.modflow.stresses import Rows, Table, auxiliary_names
from geoinv.simulators.modflow.translation.support import flow_exchanges, refusal

# How a face between cells side by side averages them, by MODFLOW's name for the method.
_MEANS = {
    "harmonic": Mean.HARMONIC,
    "logarithmic": Mean.LOGARITHMIC,
    "amt-lmk": Mean.LOGARITHMIC_CONDUCTIVITY,
    "amt-hmk": Mean.HARMONIC_CONDUCTIVITY,
}


class _FaceGeometry(NamedTuple):
    """The geometry of some faces, much as DISU's CONNECTIONDATA gives it.

    Attributes:
        ends: `(face, 2)`, the two cells.
        ihc: `(face,)`, MODFLOW's IHC: 0 for cells above one another, 1 for cells side by side, and
            2 for cells side by side that are staggered in height.
        lengths: `(face, 2)`, from each cell's centre to the face.
        widths: `(face,)`, the width in plan, or the area where IHC is 0.
        angles: `(face,)`, the direction of the normal in plan, from the model's x axis.
    """

    ends: np.ndarray
    ihc: np.ndarray
    lengths: np.ndarray
    widths: np.ndarray
    angles: np.ndarray


def areas(simulation: ParsedSimulation) -> np.ndarray:
    """Return each cell's area in plan, `(cell,)` in m². DISU states it, and others are computed."""
    mesh = simulation.mesh
    # This is the shoelace formula. With the first corner as origin, the closing edge adds nothing.
    corners = mesh.corners - mesh.corners[:, :1]
    x, y = corners[..., 0], corners[..., 1]
    cell_areas = np.abs((x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1]).sum(1))[mesh.plan] / 2
    for model in simulation.flows:
        if model.dis.kind == "disu":
            cell_areas[model.cells] = model.array(model.dis, "area") * simulation.metres**2
    return cell_areas


def _side_by_side(mesh: Mesh, model: Model) -> _FaceGeometry:
    """Return the faces within the layers of a DIS or DISV model.

    Two outlines meet in the first edge that they run along in opposite directions.
    """
    first_ends = mesh.neighbours[:, 0]
    ends = mesh.neighbours[(model.first_cell <= first_ends) & (first_ends < model.cells.stop)]
    # All layers have the same outlines, so each pair of outlines is worked out once.
    outline_count = len(mesh.centres)
    pair_keys, pair_of_face = np.unique(mesh.plan[ends] @ [outline_count, 1], return_inverse=True)
    outlines = np.column_stack(np.divmod(pair_keys, outline_count))

    # From here on, a point is the complex number x + iy. These four arrays are `(pair, corner)`.
    corners = mesh.corners[outlines[:, 0]] @ [1, 1j]
    next_corners = np.roll(corners, -1, axis=1)
    neighbour_corners = mesh.corners[outlines[:, 1]] @ [1, 1j]
    neighbour_previous = np.roll(neighbour_corners, 1, axis=1)
    is_shared = np.zeros(corners.shape, bool)
    for corner in range(corners.shape[1]):
        is_shared |= (
            (corners == neighbour_corners[:, [corner]])
            & (next_corners == neighbour_previous[:, [corner]])
            & (corners != next_corners)  # A repeated corner makes no edge.
        )
    first_shared = np.arange(len(corners)), is_shared.argmax(1)
    edge = (next_corners - corners)[first_shared]
    pair_meets = np.asarray(is_shared.any(1))

    edge_direction = edge / np.abs(np.where(pair_meets, edge, 1))
    to_centres = mesh.centres[outlines] @ [1, 1j] - corners[first_shared][:, None]
    # Rotated so that the edge lies along the real axis, the imaginary part is the distance from it.
    lengths = np.abs((to_centres * edge_direction.conj()[:, None]).imag)
    angles = np.angle(1j * edge) - mesh.angle[outlines[:, 0]]

    is_face = pair_meets[pair_of_face]
    ends = ends[is_face]
    pair_of_face = pair_of_face[is_face]
    return _FaceGeometry(
        ends=ends,
        ihc=np.ones(len(ends), int),
        lengths=lengths[pair_of_face],
        widths=np.abs(edge)[pair_of_face],
        angles=angles[pair_of_face],
    )


def _one_above_another(mesh: Mesh, model: Model, area: np.ndarray) -> _FaceGeometry:
    """Return the faces between the layers of a DIS or DISV model, given all cells' plan areas."""
    by_layer = np.arange(model.first_cell, model.cells.stop).reshape(model.shape[0], -1)
    down_columns = by_layer.T.ravel()
    # A cell with a negative IDOMAIN is passed through: those above and below it are joined.
    down_columns = down_columns[mesh.idomain[down_columns] >= 0]
    ends = np.column_stack([down_columns[:-1], down_columns[1:]])
    in_one_column = mesh.plan[ends[:, 0]] == mesh.plan[ends[:, 1]]
    ends = ends[in_one_column & mesh.active[ends].all(1)]
    zeros = np.zeros(len(ends), int)
    # The lengths are placeholders: vertical conductance comes from the cells' thicknesses.
    return _FaceGeometry(
        ends=ends, ihc=zeros, lengths=np.ones(ends.shape), widths=area[ends[:, 0]], angles=zeros
    )


def _layered_geometry(mesh: Mesh, model: Model, area: np.ndarray) -> _FaceGeometry:
    """Return all faces of a DIS or DISV model: those within layers, then those between them."""
    within = _side_by_side(mesh, model)
    between = _one_above_another(mesh, model, area)
    return _FaceGeometry(*map(np.concatenate, zip(within, between, strict=True)))


def _disu_geometry(model: Model, metres: float) -> _FaceGeometry:
    """Return the faces that a DISU model lists. `metres` is its unit of length, in metres."""
    dis = model.dis
    entry_count = dis.dimension("nja")
    entries_per_cell = dis.array("iac", model.size, whole=True).astype(int)
    from_cells = np.arange(model.size).repeat(entries_per_cell)
    to_cells = np.abs(dis.array("ja", entry_count, whole=True).astype(int)) - 1
    ihc = dis.array("ihc", entry_count, whole=True).astype(int)

    # Each face is listed from both ends, and each entry has the length on its side alone.
    keys = from_cells * model.size + to_cells
    forward = np.flatnonzero(from_cells < to_cells)
    order = keys.argsort()
    reversed_keys = (to_cells * model.size + from_cells)[forward]
    backward = order[keys[order].searchsorted(reversed_keys).clip(max=entry_count - 1)]

    lengths = dis.array("cl12", entry_count) * metres
    widths = dis.array("hwva", entry_count)
    if "angldegx" in dis.entries:
        angles = np.radians(dis.array("angldegx", entry_count))
    else:
        angles = 0 * widths
    ends = model.first_cell + np.column_stack([from_cells, to_cells])
    widths = widths * metres ** (1 + (ihc == 0))  # HWVA is an area where IHC is 0.
    return _FaceGeometry(
        ends=ends[forward],
        ihc=ihc[forward],
        lengths=lengths[np.column_stack([forward, backward])],
        widths=widths[forward],
        angles=angles[forward],
    )


def _exchange_geometry(
    exchange: PackageFile, first_model: Model, second_model: Model, metres: float
) -> _FaceGeometry:
    """Return the faces that an exchange lists between two flow models."""
    # A row has a cell of each model, then IHC, CL1, CL2 and HWVA, and then the auxiliary values.
    rows = exchange.rows("exchangedata")
    auxiliaries = auxiliary_names(exchange)
    second_cell_at = len(first_model.shape)
    values_at = second_cell_at + len(second_model.shape)
    value_count = 4 + len(auxiliaries)
    value_columns = range(values_at, values_at + value_count)
    with exchange.reading("EXCHANGEDATA"):
        pairs = [(first_model.cell(row), second_model.cell(row[second_cell_at:])) for row in rows]
        values = np.array([[number(row[column]) for column in value_columns] for row in rows])
    values = values.reshape(len(rows), value_count)
    ihc = values[:, 0]
    degrees = values[:, 4 + auxiliaries.index("angldegx")] if "angldegx" in auxiliaries else 0 * ihc
    angles = np.radians(degrees)
    return _FaceGeometry(
        ends=np.array(pairs).reshape(-1, 2).astype(int),
        ihc=ihc.astype(int),
        lengths=values[:, 1:3] * metres,
        widths=values[:, 3] * metres ** (1 + (ihc == 0)),  # HWVA is an area where IHC is 0.
        # MODFLOW drops the signs of an exchange's normal.
        angles=np.arctan2(np.abs(np.sin(angles)), np.abs(np.cos(angles))),
    )


def _conductivity_angles(simulation: ParsedSimulation) -> np.ndarray:
    """Return NPF's ANGLE1, ANGLE2 and ANGLE3, which rotate the axes of K, as `(3, cell)`."""
    angles = np.zeros((3, len(simulation.mesh.top)))
    for model in simulation.flows:
        npf = model.one_of("npf")
        if "angle2" in npf.entries and "k22" not in npf.entries:
            raise refusal(f"ANGLE2 without K22 in {npf}")
        for index, name in enumerate(("angle1", "angle2", "angle3")):
            if name in npf.entries:
                angles[index, model.cells] = np.radians(model.array(npf, name))
    return angles


def _squared_cosines(
    conductivity_angles: np.ndarray,
    ends: np.ndarray,
    is_vertical: np.ndarray,
    normal_angles: np.ndarray,
) -> np.ndarray:
    """Return the squared cosines `(face, 2, 3)` of each normal with each end's Kz, Ky and Kx axes.

    A cell's axes of conductivity are rotated about z, then y, then x. `is_vertical` marks the faces
    between cells above one another.
    """
    about_z, about_y, about_x = conductivity_angles[:, ends]
    is_horizontal = ~is_vertical[:, None]
    x = is_horizontal * np.cos(normal_angles[:, None] - about_z)
    y = is_horizontal * np.sin(normal_angles[:, None] - about_z)
    z = is_vertical[:, None] * np.ones(2)
    x, z = np.moveaxis(rotated(np.stack([x, z], -1), -about_y), -1, 0)
    y, z = np.moveaxis(rotated(np.stack([y, z], -1), about_x), -1, 0)
    # Rounding gives a normal along an axis exactly 1 and 0.
    return np.round(np.stack([z, y, x], axis=-1) ** 2, 14)


def _vertical_wetting(options: dict[str, Words]) -> Wetting:
    """Return which cells' saturation the conductance between layers follows, from VARIABLECV."""
    if "variablecv" not in options:
        return Wetting.NEITHER
    if "thickstrt" in options:
        raise refusal("VARIABLECV together with THICKSTRT")
    is_dewatered = "dewatered" in map(str.lower, options["variablecv"])
    return Wetting.BOTH if is_dewatered else Wetting.UPPER


def _faces(
    geometry: _FaceGeometry,
    options: dict[str, Words],
    uses_newton: bool,
    cells: Cells,
    conductivity_angles: np.ndarray,
) -> Faces:
    """Return the solver's faces, from their geometry and the `options` of NPF or an exchange."""
    averaging_words = options.get("alternative_cell_averaging") or options.get("cell_averaging")
    averaging = averaging_words[0].lower() if averaging_words else "harmonic"
    if averaging not in _MEANS:
        raise refusal(f"the cell averaging {averaging.upper()}")
    vertical_wetting = _vertical_wetting(options)
    horizontal_wetting = Wetting.UPSTREAM if uses_newton else Wetting.BOTH
    ends = geometry.ends
    is_vertical = geometry.ihc == 0
    is_perched = is_vertical & cells.convertible[ends[:, 1]] & ("perched" in options)
    # The solver expects the upper cell first, but DISU or an exchange may list the lower first.
    upside_down = is_vertical & ~is_perched & (cells.bottom[ends[:, 0]] < cells.bottom[ends[:, 1]])
    ends = np.where(upside_down[:, None], ends[:, ::-1], ends)
    return Faces.of(
        ends=ends,
        lengths=geometry.lengths,
        width=geometry.widths,
        shares=_squared_cosines(conductivity_angles, ends, is_vertical, geometry.angles),
        mean=np.where(is_vertical, Mean.VERTICAL, _MEANS[averaging]),
        wetting=np.where(is_vertical, vertical_wetting, horizontal_wetting),
        staggered=geometry.ihc == 2,
        perched=is_perched,
    )


def _read_ghost_nodes(
    gnc: PackageFile, first_model: Model, second_model: Model
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells `(entry, 3)` and the weight `(entry,)` of each contribution to a ghost node.

    The cells are the one with the ghost node, the one across the face, and the contributing one.
    Only the second is in `second_model`, which differs from `first_model` in an exchange.
    """
    contributor_count = gnc.dimension("numalphaj")
    words_per_cell = len(first_model.shape)
    cells = []
    weights = []
    with gnc.reading("GNCDATA"):
        # A row has the face's two cells, then all contributing cells, and then their weights.
        for row in gnc.rows("gncdata"):
            ends = first_model.cell(row), second_model.cell(row[words_per_cell:])
            contributions = row[words_per_cell + len(second_model.shape) :]
            for index in range(contributor_count):
                identifier = contributions[index * words_per_cell :]
                if int(identifier[0]):  # Zeros fill the places that a row does not need.
                    cells.append((*ends, first_model.cell(identifier)))
                    weights.append(
                        number(contributions[contributor_count * words_per_cell + index])
                    )
    return np.array(cells, int).reshape(-1, 3), np.array(weights)


class Connections:
    """All faces of a simulation: those within each flow model, and then those of each exchange.

    The "owner" of a face is that model, or the file of that exchange.

    Attributes:
        faces: all of them, for the solver.
        ranges: by owner, the indices of its faces.
        ghosts: the ghost-node corrections.
        barriers: the faces that have a barrier, with its leakance.
        barrier_rows: for each of `barriers`, its row among those of all HFB packages in turn.
    """

    def __init__(self, simulation: ParsedSimulation, cells: Cells) -> None:
        self._simulation = simulation
        self._cells = cells
        conductivity_angles = _conductivity_angles(simulation)

        faces_by_owner: dict[Model | PackageFile, Faces] = {}
        for model in simulation.flows:
            if model.dis.kind == "disu":
                geometry = _disu_geometry(model, simulation.metres)
            else:
                geometry = _layered_geometry(simulation.mesh, model, cells.area)
            uses_newton = "newton" in model.name_file.options
            options = model.one_of("npf").options
            faces_by_owner[model] = _faces(
                geometry, options, uses_newton, cells, conductivity_angles
            )

        models_by_name = {model.name: model for model in simulation.flows}
        # Each GNC file, with the models at the two ends of its faces, and the owner of those faces.
        gnc_files: list[tuple[PackageFile, Model, Model, Model | PackageFile]] = []
        for model in models_by_name.values():
            gnc_files += [(gnc, model, model, model) for gnc in model.all_of("gnc")]
        for exchange, first_name, second_name in flow_exchanges(simulation):
            with exchange.reading("A model's name"):
                first_model = models_by_name[first_name]
                second_model = models_by_name[second_name]
            geometry = _exchange_geometry(exchange, first_model, second_model, simulation.metres)
            uses_newton = "newton" in exchange.options
            faces = _faces(geometry, exchange.options, uses_newton, cells, conductivity_angles)
            self._check_exchange(exchange, faces, [first_model, second_model])
            faces_by_owner[exchange] = faces
            for gnc in exchange.attached("gnc"):
                gnc_files.append((gnc, first_model, second_model, exchange))

        self.faces = Faces.joined(list(faces_by_owner.values()))
        self.ranges: dict[Model | PackageFile, range] = {}
        start = 0
        for owner, faces in faces_by_owner.items():
            self.ranges[owner] = range(start, start + len(faces.ends))
            start += len(faces.ends)
        ghosts_by_file = [Ghosts(), *(self._ghosts(*gnc_file) for gnc_file in gnc_files)]
        self.ghosts = Ghosts(*map(np.concatenate, zip(*ghosts_by_file, strict=True)))
        self.barriers, self.barrier_rows = self._barriers()

    def _check_exchange(self, exchange: PackageFile, faces: Faces, models: list[Model]) -> None:
        """Refuse an exchange whose flows the built-in solver would not compute as MODFLOW does."""
        if len(np.unique(np.sort(faces.ends), axis=0)) < len(faces.ends):
            raise refusal(f"two connections between the same cells in {exchange.file}")
        has_convertible_end = self._cells.convertible[faces.ends].any(1)
        follows_water_table = (faces.wetting == Wetting.BOTH) & has_convertible_end
        npfs = [model.one_of("npf") for model in models]
        if follows_water_table.any() and any("k22" in npf.entries for npf in npfs):
            # MODFLOW then takes the exchange's angles as radians, where they are degrees.
            is_affected = follows_water_table & (faces.mean != Mean.VERTICAL)
            is_off_x_axis = faces.shares[is_affected, :, 2] < 1
            if is_off_x_axis.any():
                raise refusal(f"K22 at a water table across the exchange {exchange.file}")

    def between(self, owner: Model | PackageFile, ends: np.ndarray) -> np.ndarray:
        """Return the index of the owner's face that joins each pair of cells, or -1 if none does.

        `ends` is `(pair, 2)`, with the two cells in either order.
        """
        faces = np.array(self.ranges[owner], int)
        # Each pair of cells becomes one number, which can be searched for.
        place_values = [len(self._cells.top), 1]
        face_keys = np.sort(self.faces.ends[faces]) @ place_values
        wanted_keys = np.sort(ends) @ place_values
        # A key beyond the largest lands on an extra last entry, which matches nothing.
        order = np.append(face_keys.argsort(), len(face_keys))
        candidates = order[np.sort(face_keys).searchsorted(wanted_keys)]
        is_match = np.append(face_keys, -1)[candidates] == wanted_keys
        return np.where(is_match, np.append(faces, -1)[candidates], -1)

    def _ghosts(
        self, gnc: PackageFile, first_model: Model, second_model: Model, owner: Model | PackageFile
    ) -> Ghosts:
        """Return one GNC file's corrections, without those at inactive cells or of no weight."""
        cells, weights = _read_ghost_nodes(gnc, first_model, second_model)
        # A cell that starts dry is active in the files, but not in the solver.
        if (self._simulation.mesh.active[cells] != self._cells.active[cells]).any():
            raise refusal(f"a ghost node at a dry cell in {gnc}")
        has_effect = self._cells.active[cells].all(1) & (weights != 0)
        cells = cells[has_effect]
        faces = self.between(owner, cells[:, :2])
        if (faces < 0).any() or self.faces.perched[faces].any():
            raise refusal(f"a ghost node between cells that are perched or not joined in {gnc}")
        side = (self.faces.ends[faces, 1] == cells[:, 0]).astype(int)
        return Ghosts(faces=faces, side=side, cells=cells[:, 2], share=weights[has_effect])

    def _constant_barrier_rows(self, table: Table) -> Rows | None:
        """Return an HFB package's rows, or None if it has none. They must not change in time."""
        first_rows = table.at(0)
        first_words = first_rows.words if first_rows else []
        for period, rows in table.rows_by_period.items():
            if period < len(self._simulation.steps) and rows.words != first_words:
                raise refusal(f"barriers that change between stress periods in {table.package}")
        return first_rows if first_words else None

    def _barred_faces(self, table: Table, rows: Rows) -> BarredFaces:
        """Return the face and leakance of each HFB row. The face is -1 beside an inactive cell."""
        model = table.model
        with table.package.reading("A row"):
            second_cells = [model.cell(row[len(model.shape) :]) for row in rows.words]
        ends = np.column_stack([rows.cells, second_cells])
        characteristics = rows.values("barrier")
        faces = self.between(model, ends)
        cell_types = model.array(model.one_of("npf"), "icelltype", whole=True)
        is_vertical = (faces >= 0) & (self.faces.mean[faces] == Mean.VERTICAL)
        are_apart = self._cells.active[ends].all(1) & (faces < 0)
        if is_vertical.any() or are_apart.any():
            raise refusal(f"a barrier between cells that are not side by side in {table.package}")
        if (
            cell_types[ends - model.first_cell] > 1
        ).any() and "newton" not in model.name_file.options:
            raise refusal(f"a barrier beside an ICELLTYPE above 1 in {table.package}")
        # A positive HYDCHR is per unit of time. Any other is minus a multiplier, and has no unit.
        per_second = characteristics / self._simulation.seconds
        return BarredFaces(faces, np.where(characteristics > 0, per_second, characteristics))

    def _barriers(self) -> tuple[BarredFaces, np.ndarray]:
        """Return the barriers that lie on a face, and their indices among all HFB rows."""
        by_package = [BarredFaces(np.empty(0, int), np.empty(0))]
        for table in self._simulation.tables("hfb"):
            rows = self._constant_barrier_rows(table)
            if rows:
                by_package.append(self._barred_faces(table, rows))
        faces = np.concatenate([barred.faces for barred in by_package])
        leakance = np.concatenate([barred.leakance for barred in by_package])
        rows_on_faces = np.flatnonzero(faces >= 0)
        faces = faces[rows_on_faces]
        leakance = leakance[rows_on_faces]
        barriers_per_face = np.bincount(faces)
        if (barriers_per_face[faces[leakance <= 0]] > 1).any():
            raise refusal("a second barrier on a face that has a multiplier, in HFB")
        return BarredFaces(faces, leakance), rows_on_faces
