"""FITS files of observed maps and of apodizations, on either grid."""

from pathlib import Path
from typing import Any, Literal

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from ..arrays import Array
from ..errors import InputError
from ..io.atomic import replacing
from ..sky.maps import MapFile, in_frame, open_fits, read_healpix, u_sign, unit_scale
from ..version import __version__
from .grid import Grid, HealpixGrid, RaDecGrid

MAP_VERSION = 1


def _wcs_cards(grid: RaDecGrid) -> dict[str, Any]:
    """Plate carree is regular in RA and Dec only if its reference point is on the equator."""
    ddec, dra = np.degrees(grid.steps)
    return {
        "CTYPE1": "RA---CAR", "CUNIT1": "deg", "CDELT1": dra, "CRVAL1": np.mean(grid.ra) % 360,
        "CRPIX1": (grid.shape[1] + 1) / 2,
        "CTYPE2": "DEC--CAR", "CUNIT2": "deg", "CDELT2": ddec, "CRVAL2": 0.0, "CRPIX2": 0.5 - grid.dec[0] / ddec,
        "RADESYS": "ICRS",
    }  # fmt: skip


def write_map(
    path: str | Path, grid: Grid, values: Array, apodized: bool = True, polconv: Literal["COSMO", "IAU"] = "COSMO"
) -> None:
    """Write COSMO T, Q, U (3, n_pixel) in uK, NaN where unobserved, in the convention `polconv`. Not collective."""
    values = values * np.array([1, 1, -1 if polconv == "IAU" else 1])[:, None]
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


def _read_image(source: MapFile, grid: RaDecGrid) -> tuple[Array, Any]:
    """The planes (n_plane, n_pixel) of a FITS image, put in the grid's order by its WCS."""
    with open_fits(source.file) as hdus:
        image = next((hdu for hdu in hdus if hdu.is_image and hdu.data is not None), None)
        if image is None:
            raise InputError(f'{source.file}: holds no FITS image, which map.grid = "radec" needs')
        if image.data.shape[-2:] != grid.shape:
            raise InputError(f"{source.file}: shape: {image.data.shape} does not end in map.shape, {grid.shape}")
        data, header = np.array(image.data, float).reshape(-1, grid.size), image.header
        wcs = WCS(header, naxis=2)
    data[~(np.abs(data) < 1e29)] = np.nan
    if not wcs.has_celestial:
        return data, header
    row, column = np.divmod(np.arange(grid.size), grid.shape[1])
    ra, dec = np.radians(wcs.wcs_pix2world(column, row, 0))
    pixels = grid.pixels(np.pi / 2 - np.nan_to_num(dec, nan=9), np.nan_to_num(ra) % (2 * np.pi))
    theta, phi = grid.centres(pixels)
    misses = np.abs([(np.pi / 2 - dec - theta) / grid.steps[0], np.sin(ra - phi) / grid.steps[1]])
    if not wcs.wcs.ctype[0].startswith("RA") or len(np.unique(pixels[pixels >= 0])) < grid.size or misses.max() > 0.01:
        raise InputError(f"{source.file}: WCS: its pixel centres are not those of map.ra, map.dec and map.shape")
    return data[:, np.argsort(pixels)], header


def read_map(source: str | Path | MapFile, grid: Grid) -> tuple[Array, bool]:
    """An observed map as COSMO T, Q, U (3, n_pixel) in uK with NaN for UNSEEN, and whether it is apodized.

    An observed map counts as apodized unless `source` or its header (APODIZED = F) says not. Not collective.
    """
    source = source if isinstance(source, MapFile) else MapFile(Path(source))
    if isinstance(grid, HealpixGrid):
        sky = read_healpix(source)
        if sky.nside != grid.nside or sky.frame != "C":
            raise InputError(
                f"{source.file}: NSIDE, COORDSYS: {sky.nside}, {sky.frame} differ from the map grid's {grid.nside}, C "
                "(map.nside); an observed map cannot be resampled, since R describes its pixels"
            )
        values, header, polarized = sky.values, sky.header, sky.has_qu
    else:
        values, header = _read_image(source, grid)
        polarized = len(values) in (2, 3)
        if polarized:
            values = np.pad(values, ((3 - len(values), 0), (0, 0))) * unit_scale(source, header.get("BUNIT"), "BUNIT")
            values[2] *= u_sign(source, header)
    if not polarized:
        raise InputError(f"{source.file}: must hold T, Q and U, or Q and U")
    if header.get("BKPUREV", 1) > MAP_VERSION:
        raise InputError(f"{source.file}: BKPUREV: {header['BKPUREV']} is newer than {MAP_VERSION}; upgrade bkpure")
    return values, bool(header.get("APODIZED", True)) if source.apodized is None else source.apodized


def read_apodization(source: MapFile, grid: Grid) -> Array:
    """A weight map (n_pixel,) from an image on the grid, or from a HEALPix map of any Nside. Unobserved is 0."""
    with open_fits(source.file) as hdus:
        is_table = any(isinstance(hdu, fits.BinTableHDU) for hdu in hdus)
    if isinstance(grid, RaDecGrid) and not is_table:
        values = np.nan_to_num(_read_image(source, grid)[0][0])
    else:
        sky = read_healpix(source, dimensionless=True)
        values = np.nan_to_num(sky.values[0])
        if grid != HealpixGrid(min(sky.nside, 2048)) or sky.frame != "C":
            theta, phi = grid.centres(np.arange(grid.size))
            values = hp.get_interp_val(values, *in_frame(sky.frame, theta, phi))
    if values.min() < -1e-6 * values.max():
        raise InputError(f"{source.file}: an apodization cannot be negative, and this reaches {values.min():.3g}")
    return np.maximum(values, 0)
