"""The output grids. A map on any of them is flat: (..., n_pixel)."""

from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np
import scipy.sparse

from ..arrays import Array, batches, kernel
from ..errors import InputError
from ..sky.harmonics import PointPatch, RingPatch, SkyPatch, degrees
from ..sky.pixels import nearest_pixels, ring_table
from .lattice import Lattice

MAX_GRID_NSIDE = 2048
MAX_GRID_PIXELS = 12 * MAX_GRID_NSIDE**2
TILE_PIXELS = 256
"""A tile of R's rows is a run of at most this many pixels along one row or ring of the grid."""
LABELS_PER_RING = 64
"""More than the tiles on the longest ring."""
SMOOTHED_AT_ONCE = 256


def check_nside(name: str, nside: int, largest: int) -> None:
    if not 1 <= nside <= largest or nside & (nside - 1):
        raise InputError(f"{name}: {nside} must be a power of 2 from 1 to the limit of {largest}")


def _gaussian(offsets: Array, sigma: float, period: int | None) -> Array:
    """At whole `offsets`, a Gaussian of `sigma` pixels that sums to 1, is cut at 4 sigma and wraps with `period`."""
    steps = np.arange(-int(4 * sigma + 0.5), int(4 * sigma + 0.5) + 1)
    weights = np.exp(-0.5 * (steps / sigma) ** 2)
    weights /= weights.sum()
    if period:
        return np.bincount(steps % period, weights, period)[offsets % period]
    return np.append(weights[steps >= 0], 0)[np.minimum(np.abs(offsets), steps[-1] + 1)]


@kernel
def _rectangle(theta: Array, phi: Array, top: float, left: float, dy: float, dx: float, ny: int, nx: int) -> Array:
    """Each direction's pixel, or -1. The first row starts at the colatitude `top`, and the first column at `left`."""
    pixels = np.empty(len(theta), np.int64)
    for t in range(len(theta)):
        # The nudge keeps a sample on a pixel's lower edge in that pixel, whatever the rounding of its angles.
        y = (top - theta[t] + 1e-13) / dy
        x = phi[t] - left + 1e-13
        if x < 0:
            x += 2 * np.pi
        elif x >= 2 * np.pi:
            x -= 2 * np.pi
        x /= dx
        if 0 <= y < ny and x < nx:
            pixels[t] = int(y) * nx + int(x)
        else:
            pixels[t] = -1
    return pixels


def _row_tiles(pixels: Array, width: int) -> Array:
    row, column = np.divmod(pixels, width)
    parts = -(-width // TILE_PIXELS)
    return row * parts + column * parts // width


@dataclass(frozen=True)
class RaDecGrid:
    """A rectangle of pixels in RA and Dec; by default the paper's (section 4.9).

    Pixel = row * columns + column, and both rise with their coordinate.

    Parameters
    ----------
    ra, dec
        The edges in degrees. RA may wrap through 0, as in (305, 55).
    shape
        The numbers of rows, in Dec, and of columns, in RA.
    """

    ra: tuple[float, float] = (-55.0, 55.0)
    dec: tuple[float, float] = (-70.0, -45.0)
    shape: tuple[int, int] = (100, 236)

    def __post_init__(self) -> None:
        left, right = map(float, self.ra)
        if right < left:
            right += 360
        object.__setattr__(self, "ra", (left, right))
        object.__setattr__(self, "dec", tuple(map(float, self.dec)))
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))
        if not 0 < self.ra[1] - self.ra[0] <= 360:
            raise InputError(f"map.ra: {list(self.ra)} must span more than 0 and at most 360 degrees")
        if not -90 <= self.dec[0] < self.dec[1] <= 90:
            raise InputError(f"map.dec: {list(self.dec)} must rise, within -90 to 90 degrees")
        if min(self.shape) < 1 or self.size > MAX_GRID_PIXELS:
            raise InputError(f"map.shape: {list(self.shape)} must hold from 1 to the limit of {MAX_GRID_PIXELS} pixels")

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def steps(self) -> tuple[float, float]:
        """The pixel's size in Dec and in RA, in radians of the coordinate."""
        return np.radians(np.ptp(self.dec)) / self.shape[0], np.radians(np.ptp(self.ra)) / self.shape[1]

    @property
    def flat_steps(self) -> tuple[float, float]:
        """The pixel's sides in radians of arc, at the middle declination."""
        return self.steps[0], self.steps[1] * np.cos(np.radians(np.mean(self.dec)))

    @property
    def resolution(self) -> float:
        return max(self.flat_steps)

    def pixels(self, theta: Array, phi: Array) -> Array:
        """The pixel of each direction, with phi in [0, 2 pi]; -1 off the map."""
        top = np.radians(90 - self.dec[0])
        left = np.radians(self.ra[0] % 360)
        return _rectangle(theta, phi, top, left, *self.steps, *self.shape)

    def centres(self, pixels: Array) -> tuple[Array, Array]:
        """Colatitude and longitude in radians."""
        row, column = np.divmod(pixels, self.shape[1])
        theta = np.radians(90 - self.dec[0]) - (row + 0.5) * self.steps[0]
        return theta, (np.radians(self.ra[0]) + (column + 0.5) * self.steps[1]) % (2 * np.pi)

    def areas(self, pixels: Array) -> Array:
        return np.sin(self.centres(pixels)[0]) * np.prod(self.steps)

    def tiles(self, pixels: Array) -> Array:
        """A label for each pixel's tile, rising with the pixel."""
        return _row_tiles(pixels, self.shape[1])

    def smooth(self, pixels: Array, values: Array, sigma: float) -> Array:
        """Convolve values at `pixels`, zero elsewhere, with a Gaussian of `sigma` radians on the flat map."""
        rows, columns = np.divmod(pixels, self.shape[1])
        down, across = sigma / np.array(self.flat_steps)
        used_rows, row_index = np.unique(rows, return_inverse=True)
        used_columns, column_index = np.unique(columns, return_inverse=True)
        image = scipy.sparse.csr_matrix((values, (row_index, column_index)))
        period = self.shape[1] if np.ptp(self.ra) == 360 else None
        # The Gaussian is separable, and is needed only between the rows and the columns in use.
        out = np.empty(len(pixels))
        for block in batches(len(used_columns), SMOOTHED_AT_ONCE):
            along = image @ _gaussian(used_columns[:, None] - used_columns[block], across, period)
            wanted = np.flatnonzero((column_index >= block.start) & (column_index < block.stop))
            needed, place = np.unique(row_index[wanted], return_inverse=True)
            both = _gaussian(used_rows[needed, None] - used_rows, down, None) @ along
            out[wanted] = both[place, column_index[wanted] - block.start]
        return out

    def describe(self) -> dict[str, Any]:
        return {"grid": "radec", "ra": list(self.ra), "dec": list(self.dec), "shape": list(self.shape)}


@dataclass(frozen=True)
class HealpixGrid:
    """The whole sphere in HEALPix RING order, in place of the rectangle of the paper's section 4.9.

    Parameters
    ----------
    nside
        A power of 2. A map has 12 nside^2 pixels.
    """

    nside: int

    def __post_init__(self) -> None:
        check_nside("map.nside", self.nside, MAX_GRID_NSIDE)

    @property
    def size(self) -> int:
        return 12 * self.nside**2

    @property
    def resolution(self) -> float:
        return float(hp.nside2resol(self.nside))

    def pixels(self, theta: Array, phi: Array) -> Array:
        return nearest_pixels(self.nside, theta, phi)

    def centres(self, pixels: Array) -> tuple[Array, Array]:
        return hp.pix2ang(self.nside, pixels)

    def areas(self, pixels: Array) -> Array:
        return np.full(len(pixels), 4 * np.pi / self.size)

    def tiles(self, pixels: Array) -> Array:
        starts = ring_table(self.nside)[1]
        ring = np.searchsorted(starts, pixels, "right")
        start = starts[ring - 1]
        length = starts[ring] - start
        n_tile = -(-length // TILE_PIXELS)
        return ring * LABELS_PER_RING + (pixels - start) * n_tile // length

    def smooth(self, pixels: Array, values: Array, sigma: float) -> Array:
        """The same up to a constant factor, on the sphere: by harmonics if the pixels resolve it, else directly."""
        if sigma > 2 * self.resolution:
            patch = SkyPatch(self.nside, pixels)
            lmax = int(7 / sigma) + 2
            beam = np.exp(-0.5 * degrees(lmax) * (degrees(lmax) + 1) * sigma**2)
            return np.maximum(patch.synthesis(patch.adjoint(values[None], 0, lmax) * beam, 0)[0], 0)
        # It is slow to import, and seldom needed.
        from scipy.spatial import cKDTree

        points = np.column_stack(hp.pix2vec(self.nside, pixels))
        tree = cKDTree(points)
        out = np.empty(len(pixels))
        for part in batches(len(pixels), 512):
            near = cKDTree(points[part]).sparse_distance_matrix(tree, 4 * sigma, output_type="ndarray")
            terms = np.exp(-0.5 * (near["v"] / sigma) ** 2) * values[near["j"]]
            out[part] = np.bincount(near["i"], terms, part.stop - part.start)
        return out

    def patch(self, pixels: Array) -> SkyPatch:
        return SkyPatch(self.nside, pixels)

    def describe(self) -> dict[str, Any]:
        return {"grid": "healpix", "nside": self.nside}


@dataclass(frozen=True)
class CarGrid:
    """A plate carree map as pixell has it, with curved-sky band powers. `read_geometry` gives that of a file.

    Pixel = row * columns + column, as in the file, so that `values.reshape(3, *shape)` is the image.

    Parameters
    ----------
    shape
        The numbers of rows, in Dec, and of columns, in RA.
    crval_ra
        The WCS's reference RA in degrees. Its reference Dec is 0.
    crpix, cdelt
        Its reference pixel, counted from 1, and its steps in degrees; RA first. Either step may be negative.
    """

    shape: tuple[int, int]
    crval_ra: float
    crpix: tuple[float, float]
    cdelt: tuple[float, float]

    def __post_init__(self) -> None:
        for name, kind in (("shape", int), ("crpix", float), ("cdelt", float)):
            object.__setattr__(self, name, tuple(map(kind, getattr(self, name))))
        if min(self.shape) < 1 or self.size > MAX_GRID_PIXELS:
            raise InputError(f"map.geometry: {self.shape} must hold from 1 to the limit of {MAX_GRID_PIXELS} pixels")
        theta = self.centres(np.array([0, self.size - 1]))[0]
        if not all(self.cdelt) or abs(self.cdelt[0]) * (self.shape[1] - 1.01) > 360 or np.sin(theta).min() < -1e-9:
            raise InputError(
                "map.geometry: its pixels must have a size, and stay within 360 degrees of RA and the poles"
            )

    @classmethod
    def fejer(cls, arcmin: float, dec: tuple[float, float] = (-90, 90)) -> "CarGrid":
        """A band around the sky, laid out as pixell's Fejer 1 maps are.

        Parameters
        ----------
        arcmin
            The side of a pixel. It is rounded so that a whole number of them fit between the poles.
        dec
            The declinations in degrees to cover.
        """
        rows = round(180 * 60 / arcmin)
        first = int(np.floor(rows * (dec[0] + 90) / 180))
        last = int(np.ceil(rows * (dec[1] + 90) / 180))
        step = 180 / rows
        return cls((last - first, 2 * rows), step / 2, (rows + 0.5, rows / 2 + 0.5 - first), (-step, step))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def steps(self) -> tuple[float, float]:
        """The pixel's size in Dec and in RA, in radians of the coordinate."""
        return abs(np.radians(self.cdelt[1])), abs(np.radians(self.cdelt[0]))

    @property
    def resolution(self) -> float:
        return max(self.steps)

    @property
    def columns_in_turn(self) -> int | None:
        """In 360 degrees, if that is a whole number."""
        count = 360 / abs(self.cdelt[0])
        return round(count) if abs(count - round(count)) < 1e-6 else None

    def _coordinates(self, row: Any, column: Any) -> tuple[Any, Any]:
        ra = self.crval_ra + (column + 1 - self.crpix[0]) * self.cdelt[0]
        return np.radians(90 - (row + 1 - self.crpix[1]) * self.cdelt[1]), np.radians(ra % 360)

    def centres(self, pixels: Array) -> tuple[Array, Array]:
        return self._coordinates(*np.divmod(pixels, self.shape[1]))

    def pixels(self, theta: Array, phi: Array) -> Array:
        top, left = self._coordinates(-0.5, -0.5)
        dx, dy = np.radians(self.cdelt)
        if dx < 0:
            # In the mirror, the longitude rises with the column.
            phi = 2 * np.pi - phi
            left = 2 * np.pi - left
        step = abs(dx) if self.columns_in_turn is None else 2 * np.pi / self.columns_in_turn
        return _rectangle(theta, phi, top, left, dy, step, *self.shape)

    def areas(self, pixels: Array) -> Array:
        theta = self.centres(pixels)[0]
        dy, dx = self.steps
        return dx * (np.cos(np.maximum(theta - dy / 2, 0)) - np.cos(np.minimum(theta + dy / 2, np.pi)))

    def tiles(self, pixels: Array) -> Array:
        return _row_tiles(pixels, self.shape[1])

    def smooth(self, pixels: Array, values: Array, sigma: float) -> Array:
        """Convolve values at `pixels`, zero elsewhere, with a Gaussian of `sigma` radians: along rows, then across."""
        # It is slow to import, and only this grid needs it.
        from scipy.ndimage import gaussian_filter1d

        rows, columns = np.divmod(pixels, self.shape[1])
        first = rows.min()
        dy, dx = self.steps
        image = np.zeros((rows.max() + 1 - first, self.shape[1]))
        image[rows - first, columns] = values
        mode = "wrap" if self.columns_in_turn == self.shape[1] else "constant"
        for row, theta in zip(image, self._coordinates(first + np.arange(len(image)), 0)[0], strict=True):
            row[:] = gaussian_filter1d(row, sigma / dx / max(np.sin(theta), sigma), mode=mode)
        return gaussian_filter1d(image, sigma / dy, axis=0, mode="constant")[rows - first, columns]

    def patch(self, pixels: Array) -> RingPatch | PointPatch:
        """For harmonic transforms on these pixels."""
        count = self.columns_in_turn
        if count is None or count < self.shape[1]:
            return PointPatch(*self.centres(pixels))
        rows, columns = np.divmod(pixels, self.shape[1])
        used, ring = np.unique(rows, return_inverse=True)
        theta, phi0 = self._coordinates(used, 0 * used)
        position = columns if self.cdelt[0] > 0 else -columns % count
        return RingPatch(np.clip(theta, 0, np.pi), phi0, np.full(len(used), count), ring, position)

    def describe(self) -> dict[str, Any]:
        lists = {name: list(getattr(self, name)) for name in ("shape", "crpix", "cdelt")}
        return {"grid": "car", "crval_ra": float(self.crval_ra), **lists}


Grid = RaDecGrid | HealpixGrid | CarGrid


def grid_from(description: dict[str, Any]) -> Any:
    """The grid, or the lattice, that `describe` described."""
    if description["grid"] == "basis":
        return Lattice(description["spacing_deg"], description.get("degree", 3))
    if description["grid"] == "healpix":
        return HealpixGrid(description["nside"])
    if description["grid"] == "car":
        return CarGrid(*(description[name] for name in ("shape", "crval_ra", "crpix", "cdelt")))
    return RaDecGrid(description["ra"], description["dec"], description["shape"])
