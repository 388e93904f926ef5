"""Take a forecast from its own grid to the truth's points, with the cells around each point."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from xflowcast.errors import InputError
from xflowcast.labels.axes import Plane, candidates
from xflowcast.labels.matching import ABSENT
from xflowcast.labels.names import ENSEMBLE
from xflowcast.labels.reading import Labels
from xflowcast.lazy.chunks import cut
from xflowcast.products import ensembles
from xflowcast.products.calibration import places
from xflowcast.products.calibration.places import Dimensions
from xflowcast.products.remapping import remapping_weights
from xflowcast.products.weighing import means, weighed, without_plane
from xflowcast.statistical.geography import on_sphere

COLUMN = "__column__"
CELLS = 9  # around each point
FINER = 2.0  # points in a cell, from which they have a structure of their own
SHARPENINGS = 2
BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class Downscaling:
    """Matrices from the forecast's cells to the truth's points.

    Attributes
    ----------
    cells, points
        The two planes. `coordinates` label the second.
    interpolation
        (point, cell).
    surroundings
        (point * column, cell). The first column is an interpolation that keeps the mean of each
        cell, and the others are the nearest cells.
    averaging
        (cell, point), or None if the points are too few to average over.
    """

    cells: Dimensions
    points: Dimensions
    coordinates: xr.Dataset
    interpolation: sparse.csr_array
    surroundings: sparse.csr_array
    averaging: sparse.csr_array | None

    @classmethod
    def between(cls, source: Labels, target: Labels) -> Downscaling:
        own, wanted = _positions(source, target)
        distance, nearest = KDTree(own).query(wanted, [*range(1, min(CELLS, len(own)) + 1)])
        spacing = KDTree(own).query(own, [min(3, len(own))])[0][:, 0].clip(min=1e-12)
        reach = np.maximum(spacing[nearest[:, 0]], np.median(spacing))
        is_inside = distance[:, 0] <= reach
        if not is_inside.any():
            raise InputError(
                f"The grids differ: no point of {target.what} is within {source.what}'s grid. "
                "Check that both are in degrees, and that latitude and longitude are not swapped."
            )
        picks = [_rows(cell[:, None], is_inside[:, None] * 1.0, len(own)) for cell in nearest.T]
        # Points in the outer half of an edge cell lie beyond the centres that are interpolated.
        near = np.exp(-2 * (distance**2 - distance[:, :1] ** 2) / reach[:, None] ** 2)
        weights = _rows(nearest, is_inside[:, None] * near / near.sum(1)[:, None], len(own))
        if source.plane.latitude and target.plane.latitude:
            linear = remapping_weights(source, source.plane, target, target.plane)
            weights = sparse.csr_array(linear + weights.multiply(linear.sum(1)[:, None] == 0))
        held, sharp, averaging = picks[0].sum(0), weights, None
        if len(target.plane.dims) == 2 and np.median(held[held > 0]) >= FINER:
            averaging = sparse.csr_array(picks[0].T.multiply(1 / held.clip(min=1)[:, None]))
            lost = sparse.diags_array(1.0 * (held > 0)) - averaging @ weights
            for _ in range(SHARPENINGS):
                sharp = weights + sharp @ lost
        by_point = np.arange(len(wanted) * (1 + len(picks))).reshape(-1, len(wanted)).T.ravel()
        return cls(
            cells=_plane(source),
            points=_plane(target),
            coordinates=places.coordinates_on(target.data, target.plane.dims).to_dataset(),
            interpolation=weights,
            surroundings=sparse.csr_array(sparse.vstack([sharp, *picks], "csr"))[by_point],
            averaging=averaging,
        )

    @property
    def shape(self) -> dict[str, int]:
        return {dimension.name: dimension.size for dimension in self.points}

    @property
    def is_finer(self) -> bool:
        return self.averaging is not None

    def moved(self, source: Labels) -> tuple[Labels, dict[str, xr.Variable]]:
        """Return data at the points, and for each variable the surroundings of its mean."""
        source, plane = self._on_cells(source)
        variables, surroundings = {}, {}
        around = self.shape | {COLUMN: self.surroundings.shape[0] // self.interpolation.shape[0]}
        for name in source.variables:
            values = ensembles.any_values_of(source, name, (*plane.dims, ENSEMBLE))
            values = self._in_small_chunks(values, source)
            fine = weighed(values, plane, means, self.interpolation, self.shape)
            variables[name] = without_plane(ensembles.like_input(fine, source, name))
            mean = values.mean(ENSEMBLE)
            surroundings[name] = weighed(mean, plane, means, self.surroundings, around)
        rest = ensembles.off_planes(source, [plane]).assign_coords(self.coordinates.coords)
        moved = replace(source, data=rest.assign(variables), was_lazy=source.is_lazy)
        return moved.with_data(moved.data), surroundings

    def fine_part(self, fields: np.ndarray) -> np.ndarray:
        """Return what the cells' means do not tell of (lead, place, ...)."""
        assert self.averaging is not None
        points, rows = self.interpolation.shape[0], self.surroundings.shape[0]
        sharp = self.surroundings[np.arange(0, rows, rows // points)]
        planes = fields.reshape(-1, points, fields[0, 0].size)
        fine = [plane - sharp @ (self.averaging @ plane) for plane in planes]
        return np.array(fine, "f4").reshape(fields.shape)

    def borders(self) -> np.ndarray:
        """Return (2, row, column) of whether the next row, or column, is in another cell."""
        assert self.averaging is not None
        cells = self.averaging.argmax(0).reshape(*self.shape.values())
        return np.stack([cells != np.roll(cells, -1, axis) for axis in (0, 1)]).astype("f4")

    def _on_cells(self, source: Labels) -> tuple[Labels, Plane]:
        theirs, order = places.dimensions_of(source), {}
        for cells in self.cells:
            found = places.counterpart(cells, theirs)
            if found is None or ABSENT in (index := cells.positions_in(found)):
                raise InputError(
                    f"The calibration downscales from {cells.spellings[-1]}, which {source.what} "
                    "lacks in whole or in part. Pass it on the grid of the hindcast."
                )
            is_same = np.array_equal(index, np.arange(found.size))
            order[found.name] = slice(None) if is_same else index
        return source.with_data(source.data.isel(order)), Plane(tuple(order), None, None)

    def _in_small_chunks(self, values: xr.Variable, source: Labels) -> xr.Variable:
        each = self.interpolation.shape[0] * max(values.sizes[ENSEMBLE], CELLS)
        for dim in (dim for dim in source.time_dims[::-1] if dim in values.dims):
            most = max(BLOCK_VALUES // each, 1)
            sizes = tuple(n for length in values.chunksizes[dim] for n in cut(length, most))
            values, each = values.chunk({dim: sizes}), each * max(sizes)
        return values


def with_plane(data: Labels, dim: str = "station") -> Labels:
    """Give a single point with a latitude and a longitude a dimension."""
    found = [candidates(data.data, role)[:1] for role in ("latitude", "longitude")]
    names = [name for some in found for name in some if name in data.data.coords]
    if len(names) < 2 or any(data.data[name].ndim for name in names):
        return data
    point = data.data.expand_dims(dim)
    along = {name: point[name].variable.set_dims(dim) for name in names}
    return data.with_data(point.assign_coords(along))


def _plane(labels: Labels) -> Dimensions:
    return tuple(d for d in places.dimensions_of(labels) if d.name in labels.plane.dims)


def _positions(source: Labels, target: Labels) -> list[np.ndarray]:
    """Return (point, axis) of each: on the sphere, by shared axes, or as grids of one extent."""
    both = [places.degrees(x.data, x.plane.dims) for x in (source, target)]
    dims = source.plane.dims
    are_stations = len(dims) == 1 and dims == target.plane.dims
    if both[0] is not None and both[1] is not None and not are_stations:
        return [np.nan_to_num(on_sphere(*x), nan=9) for x in (both[0], both[1])]
    if len(dims) == 2 and dims == target.plane.dims:
        if all(dim in x.data.coords for dim in dims for x in (source, target)):
            return [_mesh([x.data[dim].values for dim in dims]) for x in (source, target)]
        ratios = [target.data.sizes[dim] / source.data.sizes[dim] for dim in dims]
        if all(ratio.is_integer() for ratio in ratios):
            sizes = [[x.data.sizes[dim] for dim in dims] for x in (source, target)]
            axes = [[np.arange(n) + 0.5 for n in shape] for shape in sizes]
            return [_mesh(axes[0]), _mesh(axes[1]) / ratios]
    described = [[str(d.spellings[-1]) for d in _plane(x)] for x in (source, target)]
    raise InputError(
        f"The grids differ: {source.what} has {described[0]}, and {target.what} {described[1]}. "
        "Select the same places from both. "
        "To downscale a grid, give both latitudes and longitudes."
    )


def _mesh(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes)).astype("f8")


def _rows(columns: np.ndarray, values: np.ndarray, size: int) -> sparse.csr_array:
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    matrix = sparse.csr_array((values.ravel(), (rows, columns.ravel())), (len(columns), size))
    matrix.eliminate_zeros()  # or a NaN would spread through them
    return matrix
