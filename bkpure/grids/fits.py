"""FITS files of observed maps and of apodizations, on any grid."""

import warnings
from pathlib import Path
from typing import Any, Literal

import healpy as hp
import numpy as np
from astropy.io import fits

from ..arrays import Array
from ..errors import InputError, raise_if_exhausted, warn
from ..io.atomic import replacing
from ..plausibility import MAX_MICROKELVIN
from ..sky.hdf5_maps import open_map
from ..sky.images import ImageGeometry, in_frame
from ..sky.map_files import MapFile, check_unit, layer_values, merged_header, stokes_layers, stokes_values, weight_layer
from ..sky.maps import healpix_map, healpix_weights
from ..version import __version__
from .grid import CarGrid, Grid, HealpixGrid, RaDecGrid

MAP_VERSION = 1


def _wcs_cards(grid: RaDecGrid | CarGrid) -> dict[str, Any]:
    """Plate carree is regular in RA and Dec only if its reference point is on the equator."""
    if isinstance(grid, RaDecGrid):
        ddec, dra = np.degrees(grid.steps)
        crpix = (grid.shape[1] + 1) / 2, 0.5 - grid.dec[0] / ddec
        grid = CarGrid(grid.shape, sum(grid.ra) / 2 % 360, crpix, (dra, ddec))
    return {
        "CTYPE1": "RA---CAR", "CUNIT1": "deg", "CDELT1": grid.cdelt[0], "CRVAL1": grid.crval_ra,
        "CRPIX1": grid.crpix[0],
        "CTYPE2": "DEC--CAR", "CUNIT2": "deg", "CDELT2": grid.cdelt[1], "CRVAL2": 0.0, "CRPIX2": grid.crpix[1],
        "CTYPE3": "STOKES", "CDELT3": 1.0, "CRVAL3": 1.0, "CRPIX3": 1.0,
        "RADESYS": "ICRS",
    }  # fmt: skip


def _image_header(path: str | Path) -> fits.Header:
    """The first with a celestial axis. A geometry's file may end after it, which astropy would warn of."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            header = next((hdu.header for hdu in hdus if "CTYPE1" in hdu.header), None)
    except (OSError, ValueError, TypeError) as error:
        raise_if_exhausted(error)
        raise InputError(f"{path}: map.geometry: cannot be read as FITS ({error})") from None
    if header is None or "NAXIS2" not in header:
        raise InputError(f"{path}: map.geometry: holds no image with a WCS")
    return header


def read_geometry(path: str | Path) -> CarGrid:
    """The grid of a CAR map, such as pixell's. Only the header is read. Not collective.

    Parameters
    ----------
    path
        A FITS image in equatorial plate carree, or a geometry file that holds just its header.
    """
    # It is slow to import, and most runs read no geometry.
    from astropy.wcs import WCS

    header = _image_header(path)
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(header, naxis=2)
        scales = wcs.pixel_scale_matrix
    kinds = [str(header.get(f"CTYPE{axis}")) for axis in (1, 2)]
    if kinds != ["RA---CAR", "DEC--CAR"]:
        raise InputError(f"{path}: CTYPE: {kinds} should be RA---CAR and DEC--CAR, for map.geometry")
    if scales[0, 1] or scales[1, 0] or abs(wcs.wcs.crval[1]) > 1e-9:
        raise InputError(f"{path}: CRVAL2, PC: its rows are not lines of declination, as map.geometry needs")
    return CarGrid((header["NAXIS2"], header["NAXIS1"]), wcs.wcs.crval[0], tuple(wcs.wcs.crpix), tuple(np.diag(scales)))


def write_map(
    path: str | Path, grid: Grid, values: Array, apodized: bool = True, polconv: Literal["COSMO", "IAU"] = "COSMO"
) -> None:
    """Write an observed map as FITS: an image with a plate carree WCS, or a HEALPix table. Not collective.

    Parameters
    ----------
    path
        The file, which is replaced.
    grid
        The map's pixels.
    values : ndarray, shape (3, n_grid_pixel)
        T, Q and U in uK and the COSMO convention, NaN or UNSEEN where unobserved.
    apodized
        Whether the map is multiplied by the apodization; the header records it.
    polconv
        The convention to write U in.
    """
    if np.shape(values) != (3, grid.size):
        raise InputError(f"map: shape {np.shape(values)} should be (3, {grid.size})")
    values = np.ma.filled(np.ma.asarray(values, float), np.nan)
    values = np.where(np.abs(values) < MAX_MICROKELVIN, values, np.nan)
    if polconv == "IAU":
        values[2] *= -1
    cards = {"POLCCONV": polconv, "APODIZED": apodized, "BKPUREV": MAP_VERSION, "CREATOR": f"bkpure {__version__}"}
    with replacing(path) as temporary:
        if isinstance(grid, HealpixGrid):
            values = np.where(np.isnan(values), hp.UNSEEN, values)
            hp.write_map(
                temporary, values, coord="C", dtype=np.float64, column_units="uK", extra_header=list(cards.items())
            )
        else:
            header = fits.Header(_wcs_cards(grid) | cards | {"BUNIT": "uK"})
            fits.writeto(temporary, np.nan_to_num(values).reshape(3, *grid.shape), header)


def _same_pixels(geometry: ImageGeometry, grid: Grid, pixels: Array) -> Array | None:
    """The index in a flat image of these grid pixels, -1 outside it; None unless the two share their pixels."""
    if isinstance(grid, HealpixGrid) or geometry.frame != "C":
        return None
    ddec, dra = np.degrees(grid.steps)
    steps = [dra, ddec] if geometry.wcs.wcs.lng == 0 else [ddec, dra]
    position = geometry.position(*grid.centres(pixels))
    nearest = np.round(position)
    if not np.allclose(geometry.steps, steps, rtol=1e-3) or not (np.abs(position - nearest) < 0.01).all():
        return None
    inside = ((nearest >= 0) & (nearest < np.array(geometry.shape)[:, None])).all(axis=0)
    return np.where(inside, nearest[0] * geometry.shape[1] + nearest[1], -1).astype(np.int64)


def _grid_places(source: MapFile, hdu: Any, grid: RaDecGrid | CarGrid) -> Array:
    """The index in a flat image of each of the grid's pixels, -1 outside it. The image may be larger or smaller."""
    geometry = ImageGeometry.of(source, hdu)
    if geometry is None:
        if hdu.data.shape[-2:] != grid.shape:
            raise InputError(f"{source.file}: shape: {hdu.data.shape} does not end in map.shape, {grid.shape}")
        return np.arange(grid.size)
    places = _same_pixels(geometry, grid, np.arange(grid.size))
    if places is None or places.max() < 0:
        raise InputError(
            f"{source.file}: WCS: its pixel centres are not those of map.geometry, or map.ra, map.dec and map.shape; "
            "an observed map cannot be resampled, since R describes its pixels"
        )
    return places


def _taken(values: Array, places: Array) -> Array:
    return np.where(places >= 0, values[places], np.nan)


def read_map(source: str | Path | MapFile, grid: Grid, apodized: bool = True) -> tuple[Array, bool]:
    """Read an observed map, which must be on the grid's own pixels. Not collective.

    Parameters
    ----------
    source
        The file, in FITS or HDF5; a `MapFile` also settles what its header leaves open.
    grid
        The pixels wanted. An image may cover more or fewer of them.
    apodized
        What to assume if neither `source` nor the header says.

    Returns
    -------
    values : ndarray, shape (3, n_grid_pixel)
        T, Q and U in uK and the COSMO convention, NaN where missing. T is zero if the file has none.
    apodized : bool
        As `source` or the header's APODIZED says, or else as assumed.
    """
    if not isinstance(source, MapFile):
        source = MapFile(Path(source))
    with open_map(source.file) as hdus:
        layers = stokes_layers(source, hdus)
        first = next(filter(None, layers))
        header = merged_header(hdus, first)
        if first.hdu.is_image == isinstance(grid, HealpixGrid):
            cause = "is a FITS image, where a HEALPix table is needed" if first.hdu.is_image else "holds no FITS image"
            raise InputError(f'{source.file}: {cause}, for map.grid = "{grid.describe()["grid"]}"')
        if not layers[1]:
            raise InputError(f"{source.file}: must hold T, Q and U, or Q and U")
        if not isinstance(grid, HealpixGrid):
            values = stokes_values(
                source, layers, header, lambda layer, plane: _taken(plane, _grid_places(source, layer.hdu, grid))
            )
            check_unit(source, layers, header, values)
        else:
            sky = healpix_map(source, hdus, layers)
            if sky.nside != grid.nside or sky.frame != "C":
                raise InputError(
                    f"{source.file}: NSIDE, COORDSYS: {sky.nside}, {sky.frame} differ from the map grid's "
                    f"{grid.nside}, C (map.nside); an observed map cannot be resampled, since R describes its pixels"
                )
            values = sky.values
    if header.get("BKPUREV", 1) > MAP_VERSION:
        raise InputError(f"{source.file}: BKPUREV: {header['BKPUREV']} is newer than {MAP_VERSION}; upgrade bkpure")
    return values, _is_apodized(source, header, apodized)


def _is_apodized(source: MapFile, header: Any, assumed: bool) -> bool:
    if source.apodized is not None:
        return source.apodized
    if "APODIZED" not in header and not assumed:
        return False
    if "APODIZED" not in header:
        warn(
            "map-apodized",
            f"{source.file}: no APODIZED in the header, so taken as apodized already, which other programs' maps "
            "seldom are; set apodized (or --unapodized, or --apodized) to settle it",
        )
    return str(header.get("APODIZED", True)).strip().upper() not in ("F", "FALSE", "0", "NO")


def _healpix_weights_at(weights: Array, frame: str, grid: Grid, pixels: Array) -> Array:
    if isinstance(grid, HealpixGrid) and len(weights) == grid.size and frame == "C":
        return weights[pixels]
    return hp.get_interp_val(weights, *in_frame(frame, *grid.centres(pixels)))


def _image_weights_at(source: MapFile, hdu: Any, weights: Array, grid: Grid, pixels: Array) -> Array:
    geometry = ImageGeometry.of(source, hdu)
    if geometry is None:
        if isinstance(grid, HealpixGrid):
            raise InputError(f"{source.file}: is a FITS image with no celestial WCS, and the grid is HEALPix")
        return weights[_grid_places(source, hdu, grid)[pixels]]
    places = _same_pixels(geometry, grid, pixels)
    if places is not None:
        return _taken(weights, places)
    return geometry.sample(weights, *in_frame(geometry.frame, *grid.centres(pixels)), order=1)


def read_apodization(source: MapFile, grid: Grid, pixels: Array | None = None) -> Array:
    """A weight map (n_grid_pixel,), from a HEALPix map or an image on any pixels. It is 0 where the file has none.

    Only the grid's `pixels` are filled, if they are given.
    """
    if pixels is None:
        pixels = np.arange(grid.size)
    with open_map(source.file) as hdus:
        layer = weight_layer(source, hdus)
        if layer.hdu.is_image:
            weights = np.nan_to_num(layer_values(source, layer, None))
            values = _image_weights_at(source, layer.hdu, weights, grid, pixels)
        else:
            weights, frame = healpix_weights(source, hdus, layer)
            weights = np.nan_to_num(weights)
            values = _healpix_weights_at(weights, frame, grid, pixels)
    if weights.min() < -1e-6 * weights.max():
        raise InputError(f"{source.file}: an apodization cannot be negative, and this reaches {weights.min():.3g}")
    whole = np.zeros(grid.size)
    whole[pixels] = np.maximum(np.nan_to_num(values), 0)
    return whole
