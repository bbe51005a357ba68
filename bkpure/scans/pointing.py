"""Pointing of detectors from that of the boresight. Angles are in radians, and turn from south through east."""

import numpy as np

from ..arrays import Array, kernel


def boresight_frames(theta: Array, phi: Array, angle: Array) -> Array:
    """Unit vectors (3, 3, n) of the focal plane's x axis, its y axis and the boresight."""
    (cos_theta, cos_phi, cos), (sin_theta, sin_phi, sin) = np.cos([theta, phi, angle]), np.sin([theta, phi, angle])
    south = np.array([cos_theta * cos_phi, cos_theta * sin_phi, -sin_theta])
    east = np.array([-sin_phi, cos_phi, np.zeros_like(phi)])
    outward = np.array([sin_theta * cos_phi, sin_theta * sin_phi, cos_theta])
    return np.array([cos * south + sin * east, cos * east - sin * south, outward])


@kernel
def _combine(frames: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The two vectors (3, n) that have these components in each frame."""
    one, other, (a, b, c), (d, e, f) = np.empty(frames.shape[1:]), np.empty(frames.shape[1:]), first, second
    for axis in range(3):
        for t in range(frames.shape[2]):
            x, y, z = frames[0, axis, t], frames[1, axis, t], frames[2, axis, t]
            one[axis, t], other[axis, t] = a * x + b * y + c * z, d * x + e * y + f * z
    return one, other


@kernel
def _polar(points: Array, carried: Array) -> tuple[Array, Array]:
    """The sine of the points' colatitude, and the south and east parts, in turn, of the vectors `carried` there."""
    rho, axis = np.empty(points.shape[1]), np.empty(2 * points.shape[1])
    for t in range(len(rho)):
        x, y = points[0, t], points[1, t]
        rho[t] = np.sqrt(x * x + y * y)
        axis[2 * t], axis[2 * t + 1] = -carried[2, t] / rho[t], (carried[1, t] * x - carried[0, t] * y) / rho[t]
    for t in range(len(rho)):
        if rho[t] < 1e-12:
            points[0, t], points[1, t] = 1.0, 0.0
            axis[2 * t], axis[2 * t + 1] = carried[0, t] * points[2, t], carried[1, t]
    return rho, axis


def offset_pointing(frames: Array, x: float, y: float) -> tuple[Array, Array, Array]:
    """theta, phi in [0, 2 pi] and exp(i angle) of the x axis, for a detector at (x, y).

    (x, y) is azimuthal equidistant, and the x axis is carried from the boresight along the great circle.
    """
    radius = np.hypot(x, y)
    direction = np.array([x * np.sinc(radius / np.pi), y * np.sinc(radius / np.pi), np.cos(radius)])
    carried = np.array([1.0, 0, 0]) - direction[0] / (1 + direction[2]) * (direction + np.array([0, 0, 1.0]))
    points, axes = _combine(frames, direction, carried)
    rho, axis = _polar(points, axes)
    return np.arctan2(rho, points[2]), np.pi + np.arctan2(-points[1], -points[0]), axis.view(complex)


def horizon_to_sky(az: Array, el: float, latitude: float, sidereal: Array) -> tuple[Array, Array, Array]:
    """RA, Dec and the angle of the direction of falling elevation, without refraction or precession."""
    zenith = np.array([[np.cos(latitude)], [0], [np.sin(latitude)]])
    north, east = np.cos(az), np.sin(az)
    level = np.array([-np.sin(latitude) * north, east, np.cos(latitude) * north])
    x, y, z = np.cos(el) * level + np.sin(el) * zenith
    down = np.sin(el) * level - np.cos(el) * zenith
    angle = np.arctan2(down[1] * x - down[0] * y, -down[2])
    return sidereal + np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), angle
