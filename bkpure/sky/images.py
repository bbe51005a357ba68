"""Maps that are FITS images with a celestial WCS, such as pixell's CAR maps."""

from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np

from ..arrays import Array
from ..errors import InputError
from .map_files import MapFile

_FRAMES = {"RA": "C", "GLON": "G", "ELON": "E", "equatorial": "C", "galactic": "G", "ecliptic": "E"}
_CYLINDRICAL = ("CAR", "CEA", "MER")
SPLINE_MARGIN = 24
"""Pixels beyond which an edge no longer affects a spline."""


def in_frame(frame: str, theta: Array, phi: Array) -> tuple[Array, Array]:
    """Equatorial colatitudes and longitudes, in `frame`."""
    if frame == "C":
        return theta, phi
    return hp.Rotator(coord=["C", frame])(theta, phi)


@dataclass(frozen=True)
class ImageGeometry:
    """Where an image of `shape` lies on the sky, in its own `frame`: C, G or E."""

    wcs: Any
    shape: tuple[int, int]
    frame: str

    @classmethod
    def of(cls, source: MapFile, hdu: Any) -> "ImageGeometry | None":
        """None for an image with no celestial WCS."""
        # This and scipy's images are slow to import, and most runs read no image.
        from astropy.wcs import WCS

        wcs = WCS(hdu.header, naxis=2)
        if not wcs.has_celestial:
            return None
        frame = _FRAMES.get(source.coord or wcs.wcs.lngtyp)
        if frame is None:
            raise InputError(f"{source.file}: CTYPE: {wcs.wcs.lngtyp} is not known; set coord (or --coord)")
        return cls(wcs, hdu.data.shape[-2:], frame)

    @property
    def cylindrical(self) -> bool:
        """Whether its rows are parallels of latitude, so that its Q and U are about the meridians, as ours are."""
        wcs = self.wcs.wcs
        return wcs.ctype[0][-3:] in _CYLINDRICAL and wcs.lng == 0 and abs(wcs.crval[1]) < 1e-9

    @property
    def steps(self) -> Array:
        """A pixel's sides in degrees, along the first and the second FITS axis."""
        return np.linalg.norm(self.wcs.pixel_scale_matrix, axis=0)

    @property
    def circles_sky(self) -> bool:
        return self.cylindrical and abs(360 / self.steps[0] - self.shape[1]) < 0.01

    def position(self, theta: Array, phi: Array) -> Array:
        """The row and column (2, n) of directions in the image's own frame; they may lie outside it, or be NaN."""
        world = [np.degrees(phi), 90 - np.degrees(theta)]
        if self.wcs.wcs.lng != 0:
            world.reverse()
        column, row = self.wcs.wcs_world2pix(*world, 0)
        if self.cylindrical:
            period = 360 / self.steps[0]
            column = column - period * np.floor((column + 0.5 + 1e-6) / period)
        return np.array([row, column])

    def sample(self, plane: Array, theta: Array, phi: Array, order: int) -> Array:
        """A flat plane, interpolated by splines of `order` to directions in its frame; NaN where it has no value."""
        from scipy import ndimage

        position = self.position(theta, phi)
        inside = ((position >= -0.501) & (position <= np.array(self.shape)[:, None] - 0.499)).all(axis=0)
        position = position[:, inside]
        image = plane.reshape(self.shape)
        out = np.full(len(theta), np.nan)
        if not inside.any() or np.isnan(image).all():
            return out
        # Only the rows in use are interpolated, which matters for a small field in a map of the whole sky.
        first = max(0, int(position[0].min()) - SPLINE_MARGIN)
        image = image[first : int(position[0].max()) + SPLINE_MARGIN]
        position[0] -= first
        if self.circles_sky:
            image = np.pad(image, ((0, 0), (SPLINE_MARGIN, SPLINE_MARGIN)), "wrap")
            position[1] += SPLINE_MARGIN
        holes = np.isnan(image)
        if holes.any():
            # A spline would spread NaN everywhere, so each hole takes the value of the nearest pixel that has one.
            image = image[tuple(ndimage.distance_transform_edt(holes, return_distances=False, return_indices=True))]
        values = ndimage.map_coordinates(image, position, order=order, mode="nearest")
        # Zeros stay zeros, so that a map whose missing pixels were filled with them is still recognised.
        if order > 1:
            values[ndimage.map_coordinates(image != 0, position, float, order=1, mode="nearest") == 0] = 0
        values[ndimage.map_coordinates(holes, position, order=0, mode="nearest")] = np.nan
        out[inside] = values
        return out
