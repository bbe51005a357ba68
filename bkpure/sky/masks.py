"""Masks that mark parts of the sky to leave out."""

import healpy as hp

from ..arrays import Array
from ..errors import InputError
from .hdf5_maps import open_map
from .images import ImageGeometry, in_frame
from .map_files import MapFile, layer_values, weight_layer
from .maps import healpix_weights


def mask_zeros(source: MapFile, theta: Array, phi: Array) -> Array:
    """Whether a mask is 0 or less at each of these equatorial colatitudes and longitudes (n,), in radians.

    The nearest pixel counts, since an interpolation would shrink the holes. Where the mask has no value, it is not 0.
    """
    with open_map(source.file) as hdus:
        layer = weight_layer(source, hdus)
        if not layer.hdu.is_image:
            values, frame = healpix_weights(source, hdus, layer)
            return values[hp.ang2pix(hp.npix2nside(len(values)), *in_frame(frame, theta, phi))] <= 0
        geometry = ImageGeometry.of(source, layer.hdu)
        if geometry is None:
            raise InputError(
                f"{source.file}: is a FITS image with no celestial WCS, so its place on the sky is unknown"
            )
        plane = layer_values(source, layer, None)
    return geometry.sample(plane, *in_frame(geometry.frame, theta, phi), order=0) <= 0
