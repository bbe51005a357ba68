"""Pointing of detectors from that of the boresight. Angles are in radians, and turn from south through east."""

import numpy as np

from ..arrays import Array, kernel


def boresight_frames(theta: Array, phi: Array, angle: Array) -> Array:
    """Unit vectors (n, 3, 3) of the focal plane's x axis, its y axis and the boresight."""
    south = np.stack([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)], axis=1)
    east = np.stack([-np.sin(phi), np.cos(phi), np.zeros_like(phi)], axis=1)
    cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
    return np.stack([cos * south + sin * east, cos * east - sin * south, np.cross(south, east)], axis=1)


@kernel
def _rotate(frames: Array, index: Array, d: Array, e: Array) -> tuple[Array, Array]:
    points, axis = np.empty((4, len(index))), np.empty(len(index), np.complex128)
    for i, t in enumerate(index):
        x = d[0] * frames[t, 0, 0] + d[1] * frames[t, 1, 0] + d[2] * frames[t, 2, 0]
        y = d[0] * frames[t, 0, 1] + d[1] * frames[t, 1, 1] + d[2] * frames[t, 2, 1]
        z = d[0] * frames[t, 0, 2] + d[1] * frames[t, 1, 2] + d[2] * frames[t, 2, 2]
        ex = e[0] * frames[t, 0, 0] + e[1] * frames[t, 1, 0] + e[2] * frames[t, 2, 0]
        ey = e[0] * frames[t, 0, 1] + e[1] * frames[t, 1, 1] + e[2] * frames[t, 2, 1]
        ez = e[0] * frames[t, 0, 2] + e[1] * frames[t, 1, 2] + e[2] * frames[t, 2, 2]
        rho = np.sqrt(x * x + y * y)
        points[0, i], points[1, i], points[2, i], points[3, i] = -x, -y, z, rho
        if rho < 1e-12:
            points[0, i], points[1, i] = -1.0, -0.0
            axis[i] = complex(ex * z, ey)
        else:
            axis[i] = complex(-ez / rho, (ey * x - ex * y) / rho)
    return points, axis


def offset_pointing(frames: Array, index: Array, x: float, y: float) -> tuple[Array, Array, Array]:
    """theta, phi in [0, 2 pi] and exp(i angle) of the x axis, at samples `index`, for a detector at (x, y).

    (x, y) is azimuthal equidistant, and the x axis is carried from the boresight along the great circle.
    """
    radius = np.hypot(x, y)
    direction = np.array([x * np.sinc(radius / np.pi), y * np.sinc(radius / np.pi), np.cos(radius)])
    carried = np.array([1.0, 0, 0]) - direction[0] / (1 + direction[2]) * (direction + np.array([0, 0, 1.0]))
    points, axis = _rotate(frames, index, direction, carried)
    return np.arctan2(points[3], points[2]), np.pi + np.arctan2(points[1], points[0]), axis


def horizon_to_sky(az: Array, el: float, latitude: float, sidereal: Array) -> tuple[Array, Array, Array]:
    """RA, Dec and the angle of the direction of falling elevation, without refraction or precession."""
    zenith = np.array([np.cos(latitude), 0, np.sin(latitude)])
    north, east = np.array([-np.sin(latitude), 0, np.cos(latitude)]), np.array([0, 1.0, 0])
    level = np.cos(az)[:, None] * north + np.sin(az)[:, None] * east
    x, y, z = (np.cos(el) * level + np.sin(el) * zenith).T
    down = np.sin(el) * level - np.cos(el) * zenith
    angle = np.arctan2(down[:, 1] * x - down[:, 0] * y, -down[:, 2])
    return sidereal + np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), angle
