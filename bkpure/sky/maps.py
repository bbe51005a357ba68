"""Reading maps of the sky into one convention: HEALPix RING, equatorial, COSMO, uK, NaN where unobserved."""

import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import ducc0
import healpy as hp
import numpy as np

from .. import plausibility
from ..arrays import Array
from ..errors import InputError
from ..io.fits import open_fits
from .harmonics import SkyPatch
from .images import ImageGeometry, in_frame
from .map_files import (
    Layer,
    MapFile,
    assume,
    check_unit,
    is_explicit,
    layer_values,
    map_layers,
    merged_header,
    stokes_layers,
    stokes_values,
)

MAX_FILE_NSIDE = 8192
MAX_RESAMPLED_NSIDE = 1024
"""An image that must go through its a_lm is first sampled at this Nside at most, which carries l up to 3000."""


def _frame(source: MapFile, header: Any, temperature: Array) -> str:
    stated = str(source.coord or header.get("COORDSYS", "")).strip().upper()
    if stated in ("", "UNKNOWN"):
        if source.check and plausibility.looks_galactic(temperature):
            raise InputError(
                f"{source.file}: COORDSYS: missing, and the map shows the Galactic plane along its equator; set coord "
                "(or --coord) to galactic or equatorial, and check unit (--unit) and polconv (--polconv) too"
            )
        assume(source, "COORDSYS", "coord", "equatorial")
        return "C"
    for frame, pattern in (("C", "C|Q|CEL.*|EQU.*|ICRS|FK5|J2000"), ("G", "G|GAL.*"), ("E", "E|ECL.*")):
        if re.fullmatch(pattern, stated):
            return frame
    raise InputError(f"{source.file}: COORDSYS: {stated!r} is not known; set coord (or --coord)")


@dataclass(frozen=True)
class HealpixMap:
    """`values` (3, n_pixel) in RING order and COSMO, in the file's `frame` (C, G or E); absent Stokes are zero."""

    path: Path
    values: Array
    frame: str
    has_t: bool
    has_qu: bool
    header: Any
    check: bool = True

    @property
    def nside(self) -> int:
        return int(hp.npix2nside(self.values.shape[1]))


def _full_sky(source: MapFile, layer: Layer, values: Array) -> Array:
    """The whole RING map of the `values` of a HEALPix table's column."""
    header, explicit = layer.hdu.header, is_explicit(layer.hdu)
    nside = int(header.get("NSIDE", 0 if explicit else round(np.sqrt(len(values) / 12))))
    if not 1 <= nside <= MAX_FILE_NSIDE or not (explicit or len(values) == 12 * nside**2):
        raise InputError(f"{source.file}: NSIDE: {nside} with {len(values)} pixels is no HEALPix map up to 8192")
    ordering = str(source.ordering or header.get("ORDERING", "")).strip().upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(f"{source.file}: ORDERING: missing or unknown; set ordering (or --ordering) to RING or NESTED")
    if explicit:
        pixels = np.ravel(layer.hdu.data.field(0)).astype(np.int64)
        if len(pixels) and (pixels.min() < 0 or pixels.max() >= 12 * nside**2):
            raise InputError(f"{source.file}: PIXEL: holds indices outside a map of Nside {nside}")
        listed, values = values, np.full(12 * nside**2, np.nan)
        values[pixels] = listed
    nested = ordering != "RING"
    if source.check and not source.ordering and plausibility.looks_misordered(values, nested):
        raise InputError(
            f"{source.file}: ORDERING: says {ordering}, but the map is far smoother as "
            f"{'RING' if nested else 'NESTED'}; set ordering (or --ordering) to the true one"
        )
    return hp.reorder(values, n2r=True) if nested else values


def healpix_map(source: MapFile, hdus: Any, layers: list[Layer | None]) -> HealpixMap:
    """The map whose T, Q and U are these columns of an open file."""
    header = merged_header(hdus, next(filter(None, layers)))
    values = stokes_values(source, layers, header, partial(_full_sky, source))
    frame = _frame(source, header, values[0 if layers[0] else 1])
    check_unit(source, layers, header, values)
    return HealpixMap(source.file, values, frame, bool(layers[0]), bool(layers[1]), header, source.check)


def _resampled_image(source: MapFile, hdus: Any, layers: list[Layer | None], patch: SkyPatch | None) -> HealpixMap:
    first = next(filter(None, layers))
    header, geometry = merged_header(hdus, first), ImageGeometry.of(source, first.hdu)
    if geometry is None:
        raise InputError(f"{source.file}: is a FITS image with no celestial WCS, so its place on the sky is unknown")
    if layers[1] and not geometry.cylindrical:
        raise InputError(
            f"{source.file}: CTYPE: Q and U are read only from a projection such as CAR, about the equator"
        )
    planes = stokes_values(source, layers, header, lambda _, values: values)
    check_unit(source, layers, header, planes)
    if patch is not None and geometry.frame == "C":
        nside, pixels = patch.nside, patch.pixels
    else:
        resolved = np.degrees(hp.nside2resol(1)) / geometry.steps.min()
        nside = min(2 ** int(np.ceil(np.log2(max(resolved, 1)))), MAX_RESAMPLED_NSIDE)
        pixels = np.arange(12 * nside**2)
    values = np.full((3, 12 * nside**2), np.nan)
    theta, phi = hp.pix2ang(nside, pixels)
    for row, plane in enumerate(planes):
        values[row, pixels] = geometry.sample(plane, theta, phi, order=5) if layers[row] else 0
    if source.check and patch is not None and geometry.frame == "C":
        # Beyond the patch the sampled map is empty, so it cannot show whether the image has data elsewhere.
        plausibility.check_not_zero_filled(source.file, planes, values[:, pixels])
        return HealpixMap(source.file, values, "C", bool(layers[0]), bool(layers[1]), header, check=False)
    return HealpixMap(source.file, values, geometry.frame, bool(layers[0]), bool(layers[1]), header, source.check)


def read_sky(source: MapFile, patch: SkyPatch | None = None) -> HealpixMap:
    """Read a HEALPix table, or interpolate an image to HEALPix: to just the pixels of a `patch`, if that will do."""
    with open_fits(source.file) as hdus:
        layers = stokes_layers(source, hdus)
        if next(filter(None, layers)).hdu.is_image:
            return _resampled_image(source, hdus, layers, patch)
        return healpix_map(source, hdus, layers)


def healpix_columns(source: MapFile) -> Array:
    """Every column of a HEALPix table as a RING map with no unit: (n_column, n_pixel)."""
    with open_fits(source.file) as hdus:
        layers = map_layers(source, hdus)
        if layers[0].hdu.is_image:
            raise InputError(f"{source.file}: is a FITS image, where a HEALPix table is needed")
        stored = [np.array(layer.read(), float).reshape(-1) for layer in layers]
        maps = np.array([_full_sky(source, layer, values) for layer, values in zip(layers, stored, strict=True)])
    return np.where(np.abs(maps) < 1e29, maps, np.nan)


def healpix_weights(source: MapFile, hdus: Any, layer: Layer) -> tuple[Array, str]:
    """The RING map of a mask or hit map in an open file, zero where it is missing; and its frame."""
    values = np.nan_to_num(_full_sky(source, layer, layer_values(source, layer, None)))
    return values, _frame(source, merged_header(hdus, layer), values)


def _beneath(sky: HealpixMap, nside: int, pixels: Array) -> Array:
    """(n, k): the map's pixels within each of these equatorial pixels, or else the one at its centre."""
    if sky.frame == "C" and sky.nside % nside == 0 and hp.isnsideok(sky.nside, nest=True):
        parents = hp.ring2nest(nside, pixels)[:, None] * (sky.nside // nside) ** 2
        return hp.nest2ring(sky.nside, parents + np.arange((sky.nside // nside) ** 2))
    return hp.ang2pix(sky.nside, *in_frame(sky.frame, *hp.pix2ang(nside, pixels)))[:, None]


def require_covered(sky: HealpixMap, nside: int, pixels: Array, rows: slice = slice(None)) -> None:
    """Refuse a map that is unobserved, or filled with zeros, at any of these equatorial pixels."""
    inside = sky.values[rows][:, _beneath(sky, nside, pixels)]
    holes = np.isnan(inside).any(axis=(0, 2))
    if holes.any():
        ra, dec = hp.pix2ang(nside, pixels[np.argmax(holes)], lonlat=True)
        raise InputError(
            f"{sky.path}: UNSEEN or NaN at {holes.sum()} pixels inside the scanned field, the first at RA {ra:.2f}, "
            f"Dec {dec:.2f}; fill the holes, since the filters spread each one over the map"
        )
    if sky.check:
        plausibility.check_not_zero_filled(sky.path, sky.values[rows], inside.reshape(len(inside), -1))


def _continued(values: Array) -> Array:
    """Continue a map smoothly into its NaN pixels, so that their edge does not ring through a transform."""
    known = np.isfinite(values)
    filled = np.where(known, values, 0)
    nside = hp.get_nside(values)
    for width in (32, 16, 8, 4, 4, 2, 2, 2, 1, 1, 1) if not known.all() else ():
        lmax = min(3 * nside - 1, 4 * nside // width + 2)
        filled = np.where(known, values, hp.smoothing(filled, sigma=width * hp.nside2resol(nside), lmax=lmax, iter=0))
    return filled


def map_alm(values: Array, lmax: int, frame: str = "C") -> Array:
    """Equatorial a_lm (n, n_lm), at most to 3 Nside - 1, of one RING map T or of three T, Q, U in `frame`."""
    lmax = min(3 * hp.get_nside(values) - 1, lmax)
    mean = np.nanmean(values[0])
    maps = np.array([_continued(row - (mean if i == 0 else 0)) for i, row in enumerate(values)])
    alm = np.atleast_2d(hp.map2alm(maps if len(maps) == 3 else maps[0], lmax=lmax, iter=5))
    alm[0, 0] += mean * np.sqrt(4 * np.pi)
    if frame != "C":
        angles = hp.rotator.coordsys2euler_zyz((frame, "C"))
        alm = np.array([ducc0.sht.rotate_alm(row, lmax, *angles) for row in alm])
    return alm


def sky_at(sky: HealpixMap, patch: SkyPatch) -> Array:
    """T, Q, U (3, n_pixel) at the patch's pixel centres. Another Nside or frame is resampled through its a_lm."""
    require_covered(sky, patch.nside, patch.pixels)
    inside = sky.values[:, _beneath(sky, patch.nside, patch.pixels)]
    # A finer map that only repeats each pixel, as ud_grade makes, is the coarse map itself.
    if sky.frame == "C" and inside.shape[2] * patch.nside**2 == sky.nside**2 and (inside == inside[:, :, :1]).all():
        return inside[:, :, 0]
    return patch.tqu(map_alm(sky.values, 4 * patch.nside, sky.frame))
