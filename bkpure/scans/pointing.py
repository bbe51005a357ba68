"""Pointing of detectors from that of the boresight. Angles are in radians, and turn from south through east."""

import numpy as np

from ..arrays import Array, kernel


def degrees_in(unit: str) -> float | None:
    """The degrees in a unit of angle, as files name it; None for any other unit."""
    sizes = {"deg": 1.0, "\N{DEGREE SIGN}": 1.0, "rad": 180 / np.pi, "arcmin": 1 / 60, "arcsec": 1 / 3600}
    return next((size for name, size in sizes.items() if unit.strip().lower().startswith(name)), None)


def boresight_frames(theta: Array, phi: Array, angle: Array) -> Array:
    """Unit vectors (2, 3, n) of the focal plane's x axis and of the boresight."""
    cos_theta, cos_phi, cos_angle = np.cos([theta, phi, angle])
    sin_theta, sin_phi, sin_angle = np.sin([theta, phi, angle])
    south = np.array([cos_theta * cos_phi, cos_theta * sin_phi, -sin_theta])
    east = np.array([-sin_phi, cos_phi, np.zeros_like(phi)])
    outward = np.array([sin_theta * cos_phi, sin_theta * sin_phi, cos_theta])
    return np.array([cos_angle * south + sin_angle * east, outward])


@kernel
def _in_frame(frames: Array, t: int, a: float, b: float, c: float) -> tuple[float, float, float]:
    """The vector with these parts along the x axis, the y axis and the boresight of frame t."""
    x0, x1, x2 = frames[0, 0, t], frames[0, 1, t], frames[0, 2, t]
    z0, z1, z2 = frames[1, 0, t], frames[1, 1, t], frames[1, 2, t]
    # The y axis is z cross x.
    y0 = z1 * x2 - z2 * x1
    y1 = z2 * x0 - z0 * x2
    y2 = z0 * x1 - z1 * x0
    return a * x0 + b * y0 + c * z0, a * x1 + b * y1 + c * z1, a * x2 + b * y2 + c * z2


@kernel
def _polar(frames: Array, direction: Array, carried: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Of a direction in each frame: the sine of its colatitude, and its z, -y and -x.

    Last come the south and east parts, in turn, of the vector `carried` there. The arctangents are left to NumPy, which
    vectorises them.
    """
    n = frames.shape[2]
    a, b, c = direction
    d, e, f = carried
    rho = np.empty(n)
    up = np.empty(n)
    left = np.empty(n)
    back = np.empty(n)
    axis = np.empty(2 * n)
    for t in range(n):
        x, y, z = _in_frame(frames, t, a, b, c)
        u, v, w = _in_frame(frames, t, d, e, f)
        sine = np.sqrt(x * x + y * y)
        rho[t] = sine
        up[t] = z
        left[t] = -y
        back[t] = -x
        axis[2 * t] = -w / sine
        axis[2 * t + 1] = (v * x - u * y) / sine
    # At a pole, phi is taken as 0. A loop of its own keeps this test out of the one above.
    for t in range(n):
        if rho[t] < 1e-12:
            u, v, _ = _in_frame(frames, t, d, e, f)
            left[t] = -0.0
            back[t] = -1.0
            axis[2 * t] = u * up[t]
            axis[2 * t + 1] = v
    return rho, up, left, back, axis


def offset_pointing(frames: Array, x: float, y: float) -> tuple[Array, Array, Array]:
    """theta, phi in [0, 2 pi] and exp(i angle) of the x axis, for a detector at (x, y).

    (x, y) is azimuthal equidistant, and the x axis is carried from the boresight along the great circle.
    """
    radius = np.hypot(x, y)
    direction = np.array([x * np.sinc(radius / np.pi), y * np.sinc(radius / np.pi), np.cos(radius)])
    carried = np.array([1.0, 0, 0]) - direction[0] / (1 + direction[2]) * (direction + np.array([0, 0, 1.0]))
    rho, up, left, back, axis = _polar(frames, direction, carried)
    return np.arctan2(rho, up), np.pi + np.arctan2(left, back), axis.view(complex)


def horizon_to_sky(az: Array, el: float, latitude: float, sidereal: Array) -> tuple[Array, Array, Array]:
    """RA, Dec and the angle of the direction of falling elevation, without refraction or precession."""
    zenith = np.array([[np.cos(latitude)], [0], [np.sin(latitude)]])
    north = np.cos(az)
    east = np.sin(az)
    level = np.array([-np.sin(latitude) * north, east, np.cos(latitude) * north])
    x, y, z = np.cos(el) * level + np.sin(el) * zenith
    down = np.sin(el) * level - np.cos(el) * zenith
    angle = np.arctan2(down[1] * x - down[0] * y, -down[2])
    return sidereal + np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), angle
