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
from ..arrays import Array, batches
from ..errors import InputError, warn
from .harmonics import SkyPatch
from .hdf5_maps import open_map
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
from .map_units import MapBand

MAX_FILE_NSIDE = 8192
MAX_RESAMPLED_NSIDE = 1024
"""An image that must go through its a_lm is first sampled at this Nside at most, which carries l up to 3000."""
FILL_NSIDE = 256
"""The holes in a finer map are filled from its average at this Nside, at a small part of the cost."""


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
    """`values` (3, n_pixel) in RING order and COSMO, in the file's `frame` (C, G or E); absent Stokes are zero.

    If they were interpolated from an image, `pixel_deg` holds the steps of its longitude and of its latitude.
    """

    path: Path
    values: Array
    frame: str
    has_t: bool
    has_qu: bool
    header: Any
    check: bool = True
    pixel_deg: tuple[float, float] | None = None

    @property
    def nside(self) -> int:
        return int(hp.npix2nside(self.values.shape[1]))

    def latitudes(self, patch: SkyPatch) -> Array:
        """Those of a patch's pixels in the map's own frame, in radians."""
        return np.pi / 2 - in_frame(self.frame, *hp.pix2ang(patch.nside, patch.pixels))[0]


def _full_sky(source: MapFile, layer: Layer, values: Array) -> Array:
    """The whole RING map of the `values` of a HEALPix table's column."""
    header = layer.hdu.header
    explicit = is_explicit(layer.hdu)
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
        whole = np.full(12 * nside**2, np.nan)
        whole[pixels] = values
        values = whole
    nested = ordering != "RING"
    if source.check and not source.ordering and plausibility.looks_misordered(values, nested):
        raise InputError(
            f"{source.file}: ORDERING: says {ordering}, but the map is far smoother as "
            f"{'RING' if nested else 'NESTED'}; set ordering (or --ordering) to the true one"
        )
    return hp.reorder(values, n2r=True) if nested else values


def healpix_map(source: MapFile, hdus: Any, layers: list[Layer | None], band: MapBand | None = None) -> HealpixMap:
    """The map whose T, Q and U are these columns of an open file."""
    header = merged_header(hdus, next(filter(None, layers)))
    values = stokes_values(source, layers, header, partial(_full_sky, source), band)
    frame = _frame(source, header, values[0 if layers[0] else 1])
    check_unit(source, layers, header, values)
    return HealpixMap(source.file, values, frame, bool(layers[0]), bool(layers[1]), header, source.check)


def _resampled_image(
    source: MapFile, hdus: Any, layers: list[Layer | None], patch: SkyPatch | None, band: MapBand | None
) -> HealpixMap:
    first = next(filter(None, layers))
    header = merged_header(hdus, first)
    geometry = ImageGeometry.of(source, first.hdu)
    if geometry is None:
        raise InputError(f"{source.file}: is a FITS image with no celestial WCS, so its place on the sky is unknown")
    if layers[1] and not geometry.cylindrical:
        raise InputError(
            f"{source.file}: CTYPE: Q and U are read only from a projection such as CAR, about the equator"
        )
    planes = stokes_values(source, layers, header, lambda _, values: values, band)
    check_unit(source, layers, header, planes)
    if geometry.frame != "C":
        # The map will be rotated through its a_lm, which need all of it.
        patch = None
    if patch is not None:
        nside = patch.nside
        pixels = patch.pixels
    else:
        resolved = np.degrees(hp.nside2resol(1)) / geometry.steps.min()
        nside = min(2 ** int(np.ceil(np.log2(max(resolved, 1)))), MAX_RESAMPLED_NSIDE)
        pixels = np.arange(12 * nside**2)
    values = np.full((3, 12 * nside**2), np.nan)
    theta, phi = hp.pix2ang(nside, pixels)
    for row, plane in enumerate(planes):
        values[row, pixels] = geometry.sample(plane, theta, phi, order=5) if layers[row] else 0
    check_later = source.check
    if source.check and patch is not None:
        # Beyond the patch the sampled map is empty, so it cannot show whether the image has data elsewhere.
        plausibility.check_not_zero_filled(source.file, planes, values[:, pixels])
        check_later = False
    has_t = bool(layers[0])
    has_qu = bool(layers[1])
    return HealpixMap(source.file, values, geometry.frame, has_t, has_qu, header, check_later, tuple(geometry.steps))


def read_sky(source: MapFile, patch: SkyPatch | None = None, band: MapBand | None = None) -> HealpixMap:
    """Read a HEALPix table, or interpolate an image to HEALPix: to just the pixels of a `patch`, if that will do.

    The `band` of the map's channel converts a unit that depends on the frequency.
    """
    with open_map(source.file) as hdus:
        layers = stokes_layers(source, hdus)
        if next(filter(None, layers)).hdu.is_image:
            return _resampled_image(source, hdus, layers, patch, band)
        return healpix_map(source, hdus, layers, band)


def healpix_columns(source: MapFile) -> Array:
    """Every column of a HEALPix table as a RING map with no unit: (n_column, n_pixel)."""
    with open_map(source.file) as hdus:
        layers = map_layers(source, hdus)
        if layers[0].hdu.is_image:
            raise InputError(f"{source.file}: is a FITS image, where a HEALPix table is needed")
        stored = [np.array(layer.read(), float).reshape(-1) for layer in layers]
        maps = np.array([_full_sky(source, layer, values) for layer, values in zip(layers, stored, strict=True)])
    return np.where(np.abs(maps) < 1e29, maps, np.nan)


def healpix_weights(source: MapFile, hdus: Any, layer: Layer) -> tuple[Array, str]:
    """The RING map of a mask or hit map in an open file, NaN where it is missing; and its frame."""
    values = _full_sky(source, layer, layer_values(source, layer, None))
    return values, _frame(source, merged_header(hdus, layer), values)


def _beneath(sky: HealpixMap, nside: int, pixels: Array) -> Array:
    """(n, k): the map's pixels within each of these equatorial pixels, or else the one at its centre."""
    if sky.frame == "C" and sky.nside % nside == 0 and hp.isnsideok(sky.nside, nest=True):
        parents = hp.ring2nest(nside, pixels)[:, None] * (sky.nside // nside) ** 2
        return hp.nest2ring(sky.nside, parents + np.arange((sky.nside // nside) ** 2))
    return hp.ang2pix(sky.nside, *in_frame(sky.frame, *hp.pix2ang(nside, pixels)))[:, None]


def missing_share(sky: HealpixMap, nside: int, pixels: Array, rows: slice) -> float:
    """The share of these equatorial pixels' area on which any of the map's Stokes `rows` is unobserved."""
    if not len(pixels):
        return 0.0
    return float(np.isnan(sky.values[rows][:, _beneath(sky, nside, pixels)]).any(axis=0).mean())


def require_covered(
    sky: HealpixMap, nside: int, pixels: Array, rows: slice = slice(None), tolerated: float = 0.0
) -> None:
    """Refuse a map that is filled with zeros in these equatorial pixels, or misses more than a `tolerated` share."""
    inside = sky.values[rows][:, _beneath(sky, nside, pixels)]
    missing = np.isnan(inside).any(axis=0)
    if missing.any():
        holes = missing.any(axis=1)
        ra, dec = hp.pix2ang(nside, pixels[np.argmax(holes)], lonlat=True)
        cause = (
            f"{sky.path}: UNSEEN or NaN at {holes.sum()} pixels inside the scanned field ({missing.mean():.2%} of it), "
            f"the first at RA {ra:.2f}, Dec {dec:.2f}"
        )
        if missing.mean() > tolerated:
            raise InputError(f"{cause}; the filters spread each hole over the map, so use a map that has no mask there")
        warn("map-holes", f"{cause}; they are filled smoothly, which takes up to that share from the power")
    if sky.check:
        plausibility.check_not_zero_filled(sky.path, sky.values[rows], inside.reshape(len(inside), -1))


def _continued(values: Array) -> Array:
    """Continue a map smoothly into its NaN pixels, so that their edge does not ring through a transform."""
    known = np.isfinite(values)
    if known.all():
        return values
    filled = np.where(known, values, 0)
    nside = hp.get_nside(values)
    if nside > FILL_NSIDE and hp.isnsideok(nside, nest=True):
        weights = hp.ud_grade(known.astype(float), FILL_NSIDE)
        coarse = _continued(hp.ud_grade(filled, FILL_NSIDE) / np.where(weights > 0, weights, np.nan))
        holes = np.flatnonzero(~known)
        for part in batches(len(holes), 1 << 20):
            filled[holes[part]] = hp.get_interp_val(coarse, *hp.pix2ang(nside, holes[part]))
        return filled
    # Wide smoothings carry the map far into a hole, and narrow ones then join it to the hole's edge.
    for width in (32, 16, 8, 4, 4, 2, 2, 2, 1, 1, 1):
        lmax = min(3 * nside - 1, 4 * nside // width + 2)
        filled = np.where(known, values, hp.smoothing(filled, sigma=width * hp.nside2resol(nside), lmax=lmax, iter=0))
    return filled


def _analysis(maps: Array, spin: int, lmax: int) -> Array:
    """The a_lm of whole RING maps (n_component, n_pixel), by Jacobi's iteration, as healpy finds them."""
    nside = hp.npix2nside(maps.shape[1])
    rings = {"lmax": lmax, "spin": spin, **ducc0.healpix.Healpix_Base(nside, "RING").sht_info()}
    area = hp.nside2pixarea(nside)
    alm = area * ducc0.sht.adjoint_synthesis(map=maps, **rings)
    # The sum over pixels is nearly exact already for multipoles far below the map's resolution.
    for _ in range(5 if lmax > nside / 2 else 1):
        residual = ducc0.sht.synthesis(alm=alm, **rings)
        np.subtract(maps, residual, out=residual)
        alm += area * ducc0.sht.adjoint_synthesis(map=residual, **rings)
    return alm


def map_alm(values: Array, lmax: int, frame: str = "C") -> Array:
    """Equatorial a_lm (n, n_lm), at most to 3 Nside - 1, of n RING maps in `frame`: T; or Q and U; or all three."""
    lmax = min(3 * hp.npix2nside(values.shape[1]) - 1, lmax)
    alm: list[Array] = []
    if len(values) != 2:
        # The monopole may dwarf the rest, so it is kept out of the inexact transform.
        mean = np.nanmean(values[0])
        alm.extend(_analysis(_continued(values[0] - mean)[None].astype(float), 0, lmax))
        alm[0][0] += mean * np.sqrt(4 * np.pi)
    if len(values) > 1:
        alm.extend(_analysis(np.array([_continued(row) for row in values[-2:]], float), 2, lmax))
    if frame != "C":
        # E and B turn as scalars do, which takes care of the turn of Q and U.
        angles = hp.rotator.coordsys2euler_zyz((frame, "C"))
        alm = [ducc0.sht.rotate_alm(row, lmax, *angles) for row in alm]
    return np.array(alm)


def sky_at(sky: HealpixMap, patch: SkyPatch) -> Array:
    """T, Q, U (3, n_pixel) at the patch's pixel centres. Another Nside or frame is resampled through its a_lm."""
    require_covered(sky, patch.nside, patch.pixels)
    inside = sky.values[:, _beneath(sky, patch.nside, patch.pixels)]
    # A finer map that only repeats each pixel, as ud_grade makes, is the coarse map itself.
    if sky.frame == "C" and inside.shape[2] * patch.nside**2 == sky.nside**2 and (inside == inside[:, :, :1]).all():
        return inside[:, :, 0]
    return patch.tqu(map_alm(sky.values, 4 * patch.nside, sky.frame))
