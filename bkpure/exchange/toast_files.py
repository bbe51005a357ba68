"""The files of a TOAST observation matrix, read as a stream of the entries of the plain matrix.

A matrix is SciPy CSR in an .npz, over the whole sky, with index = stokes * npix + pixel. A noise-weighted one comes
with the inverse covariance N of its map, and parts are coadded as in TOAST: R = (sum of N)^-1 (sum of the parts).
"""

import io
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import h5py
import healpy as hp
import numpy as np

from ..arrays import Array
from ..errors import InputError, raise_if_exhausted
from ..io.hdf5 import open_hdf5, reading, text_attribute
from ..obsmat.entries import ENTRIES_AT_ONCE, Entries
from ..settings import added, unkeyed
from ..sky.map_files import MapFile
from ..sky.maps import healpix_columns


@dataclass(frozen=True)
class ToastMatrix:
    """An observation matrix in TOAST's layout, with what its file does not say.

    Parameters
    ----------
    file
        The .npz of a square IQU or QU matrix.
    ordering
        Of its HEALPix pixels. By default NESTED, unless the matrix looks like RING, which is then refused.
    polconv
        The sign convention of U, in the matrix and in `invcov`.
    invcov
        For a noise-weighted matrix: the HEALPix map, in FITS or HDF5, of its inverse white-noise covariance.
    rcond
        Pixels whose summed `invcov` has a lower reciprocal condition number are dropped, as in TOAST's maps.
    check
        Whether to refuse a matrix that looks noise-weighted, or in another order, and is not said to be.
    """

    file: Path
    ordering: Literal["RING", "NESTED"] | None = added(None)
    polconv: Literal["COSMO", "IAU"] = added("COSMO")
    invcov: Path | None = added(None)
    rcond: float = added(1e-3)
    check: bool = unkeyed(True)

    def __post_init__(self) -> None:
        if self.ordering not in (None, "RING", "NESTED") or self.polconv not in ("COSMO", "IAU"):
            raise InputError(f"{self.file}: ordering must be RING or NESTED, and polconv COSMO or IAU")
        if not 1e-12 <= self.rcond < 1:
            raise InputError(f"{self.file}: rcond: {self.rcond} must be from 1e-12 to under 1")


@contextmanager
def _archive(path: str | Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError) as error:
        raise_if_exhausted(error)
        raise InputError(f"{path}: truncated, or not a SciPy sparse matrix in .npz form ({error})") from None


def _small(archive: zipfile.ZipFile, name: str) -> Array:
    return np.load(io.BytesIO(archive.read(f"{name}.npy")))


def _stream(archive: zipfile.ZipFile, name: str) -> tuple[IO[bytes], Any]:
    """An array's file, read up to its first value, and the values' type."""
    file = archive.open(f"{name}.npy")
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return file, read_header(file)[2]


def _shape(path: Path) -> tuple[int, int]:
    with _archive(path) as archive:
        shape = _small(archive, "shape")
        kind = _small(archive, "format").item()
    if kind not in (b"csr", "csr"):
        raise InputError(f"{path}: format: {kind!r} should be csr; save matrix.tocsr()")
    for count in (3, 2):
        nside = round(np.sqrt(shape[0] / count / 12))
        if shape[0] == shape[1] == 12 * count * nside**2 and nside & (nside - 1) == 0:
            return nside, count
    raise InputError(f"{path}: shape: {shape.tolist()} is not that of a square IQU or QU matrix on a HEALPix sky")


def toast_shape(parts: Sequence[ToastMatrix]) -> tuple[int, int]:
    """Nside, and the number of Stokes parameters: 3, or 2 for Q and U alone. The parts must agree."""
    if not parts:
        raise InputError("scans.toast_matrix: needs at least one matrix")
    first = _shape(parts[0].file)
    for part in parts[1:]:
        if _shape(part.file) != first:
            raise InputError(f"{part.file}: shape: its Nside or Stokes parameters differ from those of {parts[0].file}")
        if bool(part.invcov) != bool(parts[0].invcov):
            raise InputError(f"{part.file}: invcov: must be given for every matrix in the list, or for none")
    return first


def stored_entries(part: ToastMatrix) -> Iterator[Entries]:
    """The entries of one file, in RING and COSMO. They are streamed, so that no rank holds them all."""
    nside, count = _shape(part.file)
    npix = 12 * nside**2
    with _archive(part.file) as archive:
        pointers = _small(archive, "indptr").astype(np.int64)
        streams = [_stream(archive, name) for name in ("indices", "data")]
        for start in range(0, pointers[-1], ENTRIES_AT_ONCE):
            size = min(ENTRIES_AT_ONCE, pointers[-1] - start)
            indices, values = (np.frombuffer(file.read(size * kind.itemsize), kind, size) for file, kind in streams)
            if not np.isfinite(values).all() or indices.min() < 0 or indices.max() >= count * npix:
                raise InputError(f"{part.file}: data, indices: hold NaN, infinity or a column out of range")
            kept = np.flatnonzero(values)
            values = values[kept].astype(float)
            row_stokes, rows = np.divmod(np.searchsorted(pointers, start + kept, "right") - 1, npix)
            column_stokes, columns = np.divmod(indices[kept].astype(np.int64), npix)
            row_stokes += 3 - count
            column_stokes += 3 - count
            if part.ordering != "RING":
                rows = hp.nest2ring(nside, rows)
                columns = hp.nest2ring(nside, columns)
            if part.polconv == "IAU":
                values[(row_stokes == 2) != (column_stokes == 2)] *= -1
            yield Entries(row_stokes, rows, column_stokes, columns, values)


def _invcov_columns(path: Path) -> Array:
    if not h5py.is_hdf5(path):
        return healpix_columns(MapFile(path, check=False))
    with reading(path), open_hdf5(path) as file:
        columns = np.atleast_2d(file["map"][()]).astype(float)
        ordering = text_attribute(file["map"].attrs["ORDERING"]).upper()
    if not hp.isnpixok(columns.shape[1]):
        raise InputError(f"{path}: map: shape {columns.shape} is not that of HEALPix maps")
    return columns if ordering == "RING" else np.atleast_2d(hp.reorder(columns, n2r=True))


@dataclass(frozen=True)
class NoiseWeights:
    """For the sorted RING `pixels` that can be solved for, the `covariance` (n, 3, 3) of T, Q and U in COSMO."""

    pixels: Array
    covariance: Array

    @classmethod
    def of(cls, parts: Sequence[ToastMatrix]) -> "NoiseWeights":
        nside, count = toast_shape(parts)
        upper = np.triu_indices(count)
        total = np.zeros((len(upper[0]), 12 * nside**2))
        counted: dict[Path, Path] = {}
        for part in parts:
            assert part.invcov is not None
            # Different matrices that name one map are slices of a sum, whose weights that map holds already.
            if counted.setdefault(Path(part.invcov), Path(part.file)) != Path(part.file):
                continue
            columns = np.nan_to_num(_invcov_columns(Path(part.invcov)))
            if columns.shape != total.shape:
                raise InputError(
                    f"{part.invcov}: holds {len(columns)} map(s) of {columns.shape[1]} pixels, and the inverse "
                    f"covariance of {part.file} is {len(total)} maps of {total.shape[1]}: its upper triangle, by rows"
                )
            if part.polconv == "IAU":
                columns[(upper[0] == count - 1) != (upper[1] == count - 1)] *= -1
            total += columns
        pixels = np.flatnonzero(total.any(axis=0))
        inverse = np.zeros((len(pixels), count, count))
        inverse[:, upper[0], upper[1]] = inverse[:, upper[1], upper[0]] = total[:, pixels].T
        eigenvalues = np.linalg.eigvalsh(inverse)
        solvable = (eigenvalues[:, 0] > 0) & (eigenvalues[:, 0] >= parts[0].rcond * eigenvalues[:, -1])
        if not solvable.any():
            raise InputError(
                f"{parts[0].invcov}: invcov: no pixel has a reciprocal condition above {parts[0].rcond:g} (rcond)"
            )
        covariance = np.zeros((solvable.sum(), 3, 3))
        covariance[:, -count:, -count:] = np.linalg.inv(inverse[solvable])
        return cls(pixels[solvable], covariance)

    def deweighted(self, entries: Entries) -> Iterator[Entries]:
        """The covariance times these entries, a Stokes parameter of the rows at a time."""
        places = np.minimum(np.searchsorted(self.pixels, entries.rows), len(self.pixels) - 1)
        known = self.pixels[places] == entries.rows
        for stokes in range(3):
            values = known * self.covariance[places, stokes, entries.row_stokes] * entries.values
            kept = np.flatnonzero(values)
            rows = entries.rows[kept]
            columns = entries.columns[kept]
            yield Entries(np.full(len(kept), stokes), rows, entries.column_stokes[kept], columns, values[kept])

    def map_weights(self, pixels: Array) -> Array:
        """(n, 4): the inverse variance of T, and the QQ, QU and UU of the inverse covariance of Q and U."""
        covariance = self.covariance[np.searchsorted(self.pixels, pixels)]
        t = covariance[:, 0, 0]
        qu = np.linalg.inv(covariance[:, 1:, 1:])
        return np.column_stack(
            [np.divide(1, t, where=t > 0, out=np.zeros(len(t))), qu[:, 0, 0], qu[:, 0, 1], qu[:, 1, 1]]
        )


def plain_entries(parts: Sequence[ToastMatrix], weights: NoiseWeights | None) -> Iterator[Entries]:
    """Entries that add up to the plain, coadded matrix."""
    for part in parts:
        for entries in stored_entries(part):
            yield from weights.deweighted(entries) if weights else [entries]
