"""The polarized sky in a map that stands for a channel: a model's foreground, or another experiment's measurement."""

import healpy as hp
import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from .bandpass import Bandpass
from .harmonics import SkyPatch, degrees, resized
from .map_files import MapFile
from .map_units import MapBand
from .maps import MAX_RESAMPLED_NSIDE, HealpixMap, map_alm, missing_share, read_sky, require_covered
from .pixel_windows import healpix_window, rectangle_window

QU = slice(1, 3)
MAX_FILLED_SHARE = 0.01
"""Of the field, in a measured map. Filling a pixel takes its power away, so band powers fall by about this at most."""
RIM_DEG = 1.0
"""The least width of the sky around the field that a beam spreads into it."""


def _check_resolution(sky: HealpixMap, needed_l: int) -> None:
    """A map holds nothing past 3 Nside - 1, and past 2 Nside its pixels mix the multipoles. An image is alike."""
    if sky.pixel_deg:
        exact_l = int(120 / max(sky.pixel_deg))
        pixels = f"pixels of {60 * max(sky.pixel_deg):.3g} arcmin"
    else:
        exact_l = 2 * sky.nside
        pixels = f"Nside {sky.nside}"
    last_l = min(3 * exact_l // 2, 3 * sky.nside) - 1
    if needed_l > last_l:
        raise InputError(
            f"{sky.path}: is too coarse: with {pixels} it ends at l = {last_l}, and the bands reach {needed_l}; "
            "use a map that was made at a higher resolution, or end spectra.bins sooner"
        )
    if needed_l > exact_l:
        warn(
            "map-coarse",
            f"{sky.path}: with {pixels} its power is inexact past l = {exact_l}, and the bands reach {needed_l}; "
            "use a map that was made at a higher resolution",
        )


def _rim(patch: SkyPatch, width_deg: float) -> tuple[int, Array]:
    """An Nside, and its pixels that surround the patch to at least this width."""
    order = int(np.log2(max(np.degrees(hp.nside2resol(1)) / width_deg, 1)))
    nside = min(2**order, patch.nside)
    inside = np.unique(hp.ang2pix(nside, *hp.pix2ang(patch.nside, patch.pixels)))
    neighbours = hp.get_all_neighbours(nside, inside)
    return nside, np.setdiff1d(neighbours[neighbours >= 0], inside)


def _check_holes(sky: HealpixMap, patch: SkyPatch, measured: bool, rim_deg: float) -> None:
    require_covered(sky, patch.nside, patch.pixels, QU, MAX_FILLED_SHARE if measured else 0.0)
    nside, rim = _rim(patch, max(rim_deg, RIM_DEG))
    share = missing_share(sky, nside, rim, QU)
    if share > 5 * MAX_FILLED_SHARE:
        warn(
            "map-holes",
            f"{sky.path}: UNSEEN or NaN on {share:.0%} of the sky just outside the field, which is filled smoothly; "
            "the beam spreads that into the field's edge, so use a map that covers more",
        )


def _pixel_window(sky: HealpixMap, patch: SkyPatch, lmax: int) -> Array:
    if sky.pixel_deg is None:
        return healpix_window(sky.nside, lmax)
    if min(sky.pixel_deg) < 0.5 * np.degrees(hp.nside2resol(MAX_RESAMPLED_NSIDE)):
        warn(
            "map-aliased",
            f"{sky.path}: is sampled at Nside {MAX_RESAMPLED_NSIDE}, which folds the noise of its finer pixels into "
            "the bands; average it to pixels of 4 arcmin first",
        )
    across, down = np.radians(sky.pixel_deg)
    return rectangle_window((across * np.cos(sky.latitudes(patch)).mean(), down), lmax)


def read_polarization(
    source: MapFile,
    bandpass: Bandpass | None,
    patch: SkyPatch,
    lmax: int,
    needed_l: int,
    measured: bool = False,
    rim_deg: float = RIM_DEG,
) -> Array:
    """Read and check a channel's map. Return its equatorial a_lm (2, n_lm) of E and B, in uK of the CMB's temperature.

    Parameters
    ----------
    source
        The map, in any frame and unit. Its beam is left in.
    bandpass
        The channel's, which converts a Rayleigh-Jeans temperature or an intensity; None for a map that has no band.
    patch
        The scanned field, which the map must cover.
    lmax
        The last multipole returned. Those that the map cannot hold are zero.
    needed_l
        The last multipole of the bands, which the map must hold.
    measured
        Whether an instrument made it. Its pixel window is then removed, unless `source` says that it has none, and a
        few missing pixels in the field are filled in.
    rim_deg
        How far around the field the sky matters: the width of the beam that will smooth it.
    """
    sky = read_sky(source, band=MapBand(bandpass, measured) if bandpass else None)
    if not sky.has_qu:
        raise InputError(f"{source.file}: holds no Q and U")
    _check_resolution(sky, needed_l)
    _check_holes(sky, patch, measured, rim_deg)

    last_l = min(lmax, 3 * sky.nside - 1)
    if sky.pixel_deg:
        last_l = min(last_l, int(180 / max(sky.pixel_deg)))
    alm = map_alm(sky.values[QU], last_l, sky.frame)
    has_window = measured if source.pixel_window is None else source.pixel_window
    if has_window:
        alm /= _pixel_window(sky, patch, last_l)[degrees(last_l)]
    return resized(alm, lmax)
