"""The weights that take values from one set of points on the sphere to another."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree, QhullError

from xflowcast.errors import InputError
from xflowcast.labels.area import cell_edges, eastward, is_periodic
from xflowcast.labels.axes import Plane
from xflowcast.labels.reading import Labels

SAME_PLACE = 1e-4  # degrees, which allows for float32
COARSER = 1.001
LONGEST_SIDE = 3.0  # of a triangle, in sides of the usual one at its corners


def remapping_weights(
    source: Labels, plane: Plane, target: Labels, wanted: Plane
) -> sparse.csr_array:
    """Return (target point, source point). A row adds up to 1, or to 0 outside the source."""
    latitudes, longitudes = _points(target, wanted)
    if not _is_rectilinear(source, plane):
        return _in_triangles(_points(source, plane), latitudes, longitudes)
    rows, columns = _Axis(source, plane, 0), _Axis(source, plane, 1)
    if _is_rectilinear(target, wanted):
        along = rows.onto(_Axis(target, wanted, 0)), columns.onto(_Axis(target, wanted, 1))
        return sparse.csr_array(sparse.kron(*along, format="csr"))
    (row, by_row), (column, by_column) = rows.at(latitudes), columns.at(longitudes)
    corners = row[:, :, None] * columns.size + column[:, None, :]
    shares = by_row[:, :, None] * by_column[:, None, :]
    return _matrix(corners.reshape(-1, 4), shares.reshape(-1, 4), rows.size * columns.size)


def nearest_weights(
    source: Labels, plane: Plane, target: Labels, wanted: Plane
) -> sparse.csr_array:
    """As `remapping_weights`, with all the weight on the nearest point."""
    points = _points(target, wanted)
    if _is_rectilinear(source, plane):
        return _cells_holding(source, plane, points)
    own = _points(source, plane)
    inside = _in_triangles(own, *points).sum(1) > 0
    return _matrix(
        _closest(_on_sphere(own), _on_sphere(points))[1], inside[:, None] * 1.0, own.shape[1]
    )


def mode_weights(source: Labels, plane: Plane, target: Labels, wanted: Plane) -> sparse.csr_array:
    """Weigh the source's cells in each target cell by area, or take the nearest if it has none."""
    if _is_rectilinear(source, plane) and _is_rectilinear(target, wanted):
        pairs = [(_Axis(source, plane, n), _Axis(target, wanted, n)) for n in (0, 1)]
        along = [
            ours.onto(theirs)
            if ours.is_finer(theirs)
            else _matrix(*ours.holding(theirs.centres), ours.size)
            for ours, theirs in pairs
        ]
        return sparse.csr_array(sparse.kron(*along, format="csr"))
    nearest = nearest_weights(source, plane, target, wanted)
    if len(wanted.dims) < 2:
        return nearest
    sizes = {dim: source.data.sizes[dim] for dim in plane.dims}
    areas = source.areas(plane)[0].set_dims(sizes).values.ravel()
    held = _cells_holding(target, wanted, _points(source, plane)).T.multiply(areas)
    return sparse.csr_array(held + nearest.multiply(held.sum(1)[:, None] == 0))


def sum_weights(source: Labels, plane: Plane, target: Labels, wanted: Plane) -> sparse.csr_array:
    """Return the share of each source cell that lies in each target cell."""
    if _is_rectilinear(source, plane) and _is_rectilinear(target, wanted):
        along = [_Axis(source, plane, n).shares_in(_Axis(target, wanted, n)) for n in (0, 1)]
        return sparse.csr_array(sparse.kron(*along, format="csr"))
    if len(wanted.dims) == 2:
        held = sparse.csr_array(_cells_holding(target, wanted, _points(source, plane)).T)
        inside = nearest_weights(source, plane, target, wanted).sum(1) > 0
        if (held.sum(1)[inside] > 0).all():
            return held
    raise InputError(
        "Totals over cells are added up onto a coarser grid, or shared out between two "
        "latitude-longitude grids, but these points are neither. Pass method='nearest' for the "
        "total of the cell at each point, or divide by the cells' areas and pass method='mean'."
    )


def _cells_holding(grid: Labels, plane: Plane, points: np.ndarray) -> sparse.csr_array:
    """Return (point, cell) with a 1 for the cell of a 2-D grid that each point is in, if any."""
    if _is_rectilinear(grid, plane):
        rows, columns = _Axis(grid, plane, 0), _Axis(grid, plane, 1)
        (row, in_row), (column, in_column) = rows.holding(points[0]), columns.holding(points[1])
        return _matrix(row * columns.size + column, in_row * in_column, rows.size * columns.size)
    # A ring of cells is added around the grid, to catch the points that are outside it.
    centres = _points(grid, plane)
    shape = [grid.data.sizes[dim] for dim in plane.dims]
    ringed = np.pad(
        _on_sphere(centres).reshape(*shape, 3),
        ((1, 1), (1, 1), (0, 0)),
        "reflect",
        reflect_type="odd",
    )
    cells = np.pad(np.arange(centres.shape[1]).reshape(shape), 1, constant_values=-1).ravel()
    (to_cell, cell), (to_ring, _) = (
        _closest(among, _on_sphere(points))
        for among in (_on_sphere(centres), ringed.reshape(-1, 3)[cells < 0])
    )
    # On a grid that wraps round, the ring falls on the grid's own cells, and must not win there.
    return _matrix(cell, (to_cell <= 1.05 * to_ring) * np.isfinite(to_cell) * 1.0, centres.shape[1])


def _on_sphere(points: np.ndarray) -> np.ndarray:
    north, east = np.deg2rad(points)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)


def _closest(among: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (point, 1) of distances and indices. A point with no position is infinitely far."""
    usable = np.flatnonzero(np.isfinite(among).all(1))
    if not usable.size:
        return np.full((len(points), 1), np.inf), np.zeros((len(points), 1), int)
    distances, found = KDTree(among[usable]).query(np.nan_to_num(points), [1])
    return np.where(np.isfinite(points).all(1, keepdims=True), distances, np.inf), usable[found]


def _is_rectilinear(labels: Labels, plane: Plane) -> bool:
    return len(plane.dims) == 2 and labels.data[plane.latitude].ndim == 1


def _points(labels: Labels, plane: Plane) -> np.ndarray:
    places = labels.places(plane)
    assert places is not None
    points = places.values.reshape(2, -1)
    if (np.abs(points[0]) > 90 + SAME_PLACE).any():
        raise InputError(
            f"Expected the latitudes of {labels.what} to be within 90 degrees, but they reach "
            f"{np.nanmax(np.abs(points[0])):g}. Check that they are not longitudes or metres."
        )
    return points


class _Axis:
    """The latitudes or the longitudes of a rectilinear grid."""

    def __init__(self, labels: Labels, plane: Plane, axis: int) -> None:
        self.is_longitude = axis == 1
        name = str(plane.longitude if self.is_longitude else plane.latitude)
        given = labels.data[name].values.astype("f8")
        self.size = len(given)
        self.centres = eastward(given) if self.is_longitude else given
        self.is_global = is_periodic(labels.data[plane.longitude].values)
        reach = np.sort((cell_edges(labels.data, name) - given[:, None] + 180) % 360 - 180)
        self.edges = self.centres[:, None] + reach

    @property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.edges)))

    def is_finer(self, target: _Axis) -> bool:
        return target.size > 1 and target.spacing > COARSER * self.spacing

    def onto(self, target: _Axis) -> sparse.csr_array:
        if self.is_finer(target):
            shared = self._overlaps(target)
            covered = shared.sum(1, keepdims=True)
            return sparse.csr_array(shared / np.where(covered > 0, covered, 1))
        sides, shares = self.at(target.centres)
        return _matrix(sides, shares, self.size)

    def at(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (point, 2) of the neighbours on either side, and of their linear weights."""
        nodes, index = np.unique(self.centres, return_index=True)
        if self.is_longitude:
            wanted = (wanted - nodes[0] + SAME_PLACE) % 360 + nodes[0] - SAME_PLACE
            if self.is_global:
                nodes, index = np.r_[nodes, nodes[0] + 360], np.r_[index, index[0]]
        elif self.is_global:  # the last row stands for a polar cap that is no wider than a cell
            south, north = (90 - abs(end) <= self.spacing for end in nodes[[0, -1]])
            wanted = wanted.clip(nodes[0] if south else -90, nodes[-1] if north else 90)
        inside = (wanted >= nodes[0] - SAME_PLACE) & (wanted <= nodes[-1] + SAME_PLACE)
        position = np.interp(np.where(inside, wanted, nodes[0]), nodes, np.arange(len(nodes)))
        nearest = position.round().astype(int)
        position = np.where(np.abs(nodes[nearest] - wanted) <= SAME_PLACE, nearest, position)
        below = position.astype(int)
        sides = index[np.stack([below, (below + 1).clip(max=len(nodes) - 1)], 1)]
        return sides, np.stack([1 - (position - below), position - below], 1) * inside[:, None]

    def holding(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (point, 1) of the cell that holds each point, and of 1, or 0 if there is none."""
        order = np.unique(self.centres, return_index=True)[1]
        low, high = self.edges[order].T
        if self.is_longitude:
            wanted = (wanted - low[0] + SAME_PLACE) % 360 + low[0] - SAME_PLACE
        cell = (np.searchsorted(low, wanted, "right") - 1).clip(min=0)
        inside = (wanted >= low[cell] - SAME_PLACE) & (wanted <= high[cell] + SAME_PLACE)
        inside |= self.at(wanted)[1].any(1)
        return order[cell, None], inside[:, None] * 1.0

    def shares_in(self, target: _Axis) -> sparse.csr_array:
        return sparse.csr_array(self._overlaps(target) / np.diff(self._even_edges)[:, 0])

    @property
    def _even_edges(self) -> np.ndarray:
        """The edges, on a scale along which equal lengths are equal areas."""
        return self.edges if self.is_longitude else np.sin(np.deg2rad(self.edges.clip(-90, 90)))

    def _overlaps(self, target: _Axis) -> np.ndarray:
        """Return (their cell, ours) of shared area. A cell that is mostly outside has none."""
        ours, theirs = self._even_edges, target._even_edges
        shared = np.zeros((target.size, self.size))
        for turn in (-720, -360, 0, 360, 720) if self.is_longitude else (0,):
            low = np.maximum(theirs[:, :1], ours[:, 0] + turn)
            shared += (np.minimum(theirs[:, 1:], ours[:, 1] + turn) - low).clip(min=0)
        # A column that is repeated at 0 and 360 degrees counts once.
        shared *= np.isin(np.arange(self.size), np.unique(self.centres, return_index=True)[1])
        widths = np.diff(theirs)
        shared *= shared > 1e-6 * widths
        return np.asarray(shared * (shared.sum(1, keepdims=True) >= 0.499 * widths))


def _matrix(sources: np.ndarray, shares: np.ndarray, size: int) -> sparse.csr_array:
    """Make a matrix of (point, neighbour) indices and weights."""
    points = np.repeat(np.arange(len(sources)), sources.shape[1])
    matrix = sparse.csr_array((shares.ravel(), (points, sources.ravel())), (len(sources), size))
    matrix.eliminate_zeros()  # or a NaN would spread through them
    return matrix


def _in_triangles(
    source: np.ndarray, latitudes: np.ndarray, longitudes: np.ndarray
) -> sparse.csr_array:
    """Interpolate linearly in the Delaunay triangles of scattered points.

    A stereographic projection keeps circles, and so those triangles. Each hemisphere has its own.
    """
    corners, shares = np.zeros((len(latitudes), 3), int), np.zeros((len(latitudes), 3))
    for pole in (1, -1):
        here = np.flatnonzero((pole * latitudes >= 0) & np.isfinite(longitudes))
        usable = np.flatnonzero((pole * source[0] > -60) & np.isfinite(source[1]))
        if not here.size or usable.size < 3:
            continue
        try:
            mesh = Delaunay(_projected(pole, *source[:, usable]))
        except QhullError as error:
            raise InputError(
                "Expected the forecast's points to cover an area, but they lie on one line. "
                "Interpolate along it with interp."
            ) from error
        wanted = _projected(pole, latitudes[here], longitudes[here])
        found = mesh.find_simplex(wanted, tol=1e-6)
        transform = mesh.transform[found]
        two = np.einsum("pij,pj->pi", transform[:, :2], wanted - transform[:, 2])
        three = np.c_[two, 1 - two.sum(1)]
        inside = (found >= 0) & _is_local(mesh)[found]
        corners[here] = usable[mesh.simplices[found]]
        shares[here] = np.where(inside[:, None] & (three > 1e-6), three, 0)
    return _matrix(corners, shares, source.shape[1])


def _projected(pole: int, latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    radius, angle = np.tan(np.deg2rad(90 - pole * latitudes) / 2), np.deg2rad(longitudes)
    return np.stack([radius * np.cos(angle), radius * np.sin(angle)], 1)


def _is_local(mesh: Delaunay) -> np.ndarray:
    """Tell real triangles from the long ones that bridge a bay in the grid's outline."""
    corners = mesh.points[mesh.simplices]
    longest = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2).max(1)
    usual = np.full(len(mesh.points), np.inf)
    np.minimum.at(usual, mesh.simplices, longest[:, None])
    return np.asarray(longest <= LONGEST_SIDE * usual[mesh.simplices].max(1))
