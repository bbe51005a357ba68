"""The boresight and the focal plane of one of sotodlib's observations, as its map-makers see them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array
from ..errors import warn
from ..scans.downsample import PASSBAND, block_length
from ..scans.horizon import Site, azimuth_of, equatorial, euler_angles, frames_of, usual_angle
from .axis_manager import Manager
from .foreign import Choices

_LARGE_APERTURE = Site(-22.9609639, -67.7876889, 5188.0)
SITES = {
    "so": _LARGE_APERTURE,
    "so_lat": _LARGE_APERTURE,
    "_default": _LARGE_APERTURE,
    "so_sat1": Site(-22.9601056, -67.7883639, 5188.0),
    "so_sat2": Site(-22.9600972, -67.7881333, 5188.0),
    "so_sat3": Site(-22.9599917, -67.7879250, 5188.0),
    "act": Site(-22.9585, -67.7876, 5188.0),
}
"""By so3g's names. Its default for every telescope is the Simons Observatory's large aperture."""
PRESSURES_HPA = {"vacuum": 0.0} | dict.fromkeys(("typical", "toco", "act", "so", "sa"), 550.0)
"""By so3g's names for the weather. The rest of it is a Site's default."""


@dataclass(frozen=True)
class Boresight:
    """In degrees: `az` and `elevation` (n_t,); RA, Dec and the x axis's angle `on_sky` (3, n_t); the usual `roll`."""

    az: Array
    elevation: Array | None
    on_sky: Array
    roll: float | None


@dataclass(frozen=True)
class FocalPlane:
    """Each detector's x, y and angle in degrees (n, 3), and its responses (n,) to T and to polarization."""

    places: Array
    to_t: Array
    to_polarization: Array


def _degrees(manager: Manager, name: str) -> Array:
    """(n_t,): an angle of the boresight, which is 0 if it is absent."""
    if name not in manager:
        return np.zeros(manager.n_sample)
    return np.degrees(manager.per_sample(name, "rad"))


def _site(manager: Manager, choices: Choices) -> Site:
    """That which the observation names, as sotodlib's map-makers take it, unless the user says otherwise."""
    name = manager.one("site") if "site" in manager else "so"
    if choices.site:
        site = Site(*choices.site)
    elif name in SITES:
        site = SITES[name]
    else:
        manager.refuse("site", f"{name!r} is none of {list(SITES)}; give its place with --site")
    if choices.no_refraction:
        return site
    if "weather.pressure" in manager:
        given = {
            key: manager.one(f"weather.{key}") for key in ("temperature", "humidity") if f"weather.{key}" in manager
        }
        pressure = manager.one("weather.pressure", "hPa")
        return replace(
            site, pressure_hpa=pressure, celsius=given.get("temperature", 0), humidity=given.get("humidity", 0)
        )
    weather = manager.one("weather") if "weather" in manager else "typical"
    if weather not in PRESSURES_HPA:
        manager.refuse("weather", f"{weather!r} is none of {list(PRESSURES_HPA)}")
    return replace(site, pressure_hpa=PRESSURES_HPA[weather])


def _wobble_obstacle(wobbles: Array, plate: Array | None, time: Array | None, wanted_hz: float | None) -> str | None:
    """Why one boresight cannot follow the detectors' amplitudes and phases (2, n), if it cannot."""
    if plate is None or not np.isfinite(plate).all():
        return "hwp_angle is missing, or NaN in places"
    if not np.isfinite(wobbles).all():
        return "it is NaN for some detectors"
    if np.ptp(wobbles, axis=1).any():
        return "it differs among the detectors; convert one wafer and one band at a time"
    if wanted_hz and time is not None:
        length = block_length(1 / np.nanmedian(np.diff(time)), wanted_hz)
        turns_per_sample = np.median(np.abs(np.diff(np.unwrap(plate)))) / (2 * np.pi)
        if length > 1 and turns_per_sample * length > PASSBAND:
            return "the plate turns too quickly for --rate, which averages it away"
    return None


def _wobble(manager: Manager, rows: Array, time: Array | None, choices: Choices) -> Rotation | None:
    """How the half-wave plate deflects the boresight at each sample; None if it does not, or if that is left out."""
    if "wobble_params.amp" not in manager or not choices.wobble:
        return None
    amplitudes = manager.per_detector("wobble_params.amp", "arcmin")[rows]
    phases = manager.per_detector("wobble_params.phase", "rad")[rows]
    if not amplitudes.any():
        return None
    plate = next((manager.per_sample(name, "rad") for name in manager.find("hwp_angle")), None)
    if obstacle := _wobble_obstacle(np.array([amplitudes, phases]), plate, time, choices.rate_hz):
        size = np.nanmax(np.abs(amplitudes), initial=0)
        warn(
            "plate-wobble",
            f"{manager.name}: wobble_params: the wobble of {size:.2g} arcmin is left out, since {obstacle}",
        )
        return None

    # The plate moves the sky by xi + i eta = amplitude exp(-i (angle - phase)), and so the boresight back by as much.
    radius = np.arcsin(np.radians(amplitudes[0] / 60))
    angle = plate - phases[0]
    return Rotation.from_rotvec(-radius * np.column_stack([np.cos(angle), np.sin(angle), np.zeros(len(angle))]))


def _deflected(on_sky: Array, deflection: Rotation) -> Array:
    frames, lost = frames_of(on_sky)
    return np.where(lost, np.nan, euler_angles(frames * deflection))


def _check_pointing_model(manager: Manager, az: Array) -> None:
    """sotodlib's apply_pointing_model replaces the boresight, which until then is what the encoders read."""
    has_model = any(name.startswith("pointing_model.") for name in manager.fields)
    if has_model and "ancil.az_enc" in manager and np.allclose(az, manager.per_sample("ancil.az_enc", "deg"), 0, 1e-7):
        warn(
            "pointing-model",
            f"{manager.name}: pointing_model: not used, and the boresight is still the encoders'; run "
            "apply_pointing_model first, if your map-maker does",
        )


def read_boresight(manager: Manager, rows: Array, time: Array | None, choices: Choices) -> Boresight:
    """From boresight_equ, which sotodlib prefers, or else from the azimuth, the elevation and the roll."""
    has_equatorial = "boresight_equ.ra" in manager
    has_horizontal = "boresight.az" in manager
    if time is None and not (has_equatorial and has_horizontal):
        manager.require("timestamps")
    if not has_equatorial:
        manager.require("boresight.az")
    manager.require("boresight_equ.dec" if has_equatorial else "boresight.el")

    roll = _degrees(manager, "boresight.roll")
    elevation = _degrees(manager, "boresight.el") if "boresight.el" in manager else None
    if has_equatorial:
        on_sky = np.array([_degrees(manager, f"boresight_equ.{name}") for name in ("ra", "dec", "psi")])
    for name in ("boresight.el", "boresight_equ.dec"):
        if (np.abs(_degrees(manager, name)) > 360).any():
            manager.refuse(name, "is beyond 2 pi, and sotodlib's angles are in radians")

    if has_horizontal:
        az = _degrees(manager, "boresight.az")
        _check_pointing_model(manager, az)
    else:
        assert time is not None
        az = azimuth_of(time, on_sky[0], on_sky[1], _site(manager, choices))
        warn("no-azimuth", f"{manager.name}: boresight: missing, so the azimuth is worked out from boresight_equ")
    if not has_equatorial:
        assert time is not None and elevation is not None
        on_sky = equatorial(time, az, elevation, roll, _site(manager, choices))
    elif has_horizontal:
        choices.warn_unused(manager.name, "an observation with boresight_equ", "site", "no_refraction")

    deflection = _wobble(manager, rows, time, choices)
    if deflection is not None:
        on_sky = _deflected(on_sky, deflection)
    return Boresight(az, elevation, on_sky, usual_angle(roll) if has_horizontal else None)


def read_focal_plane(manager: Manager) -> FocalPlane:
    """A detector's angle and efficiency may be given as gamma and P, as its responses to Q and U, or as both."""

    def column(name: str, default: float, unit: str = "") -> Array:
        if f"focal_plane.{name}" not in manager:
            return np.full(len(manager.detectors), default)
        return manager.per_detector(f"focal_plane.{name}", unit)

    xi = manager.per_detector("focal_plane.xi", "rad")
    eta = manager.per_detector("focal_plane.eta", "rad")
    if not any(f"focal_plane.{name}" in manager for name in ("gamma", "Q", "U")):
        warn("no-gamma", f"{manager.name}: focal_plane.gamma: missing, so every detector's angle is 0, as in sotodlib")
    response = column("Q", 1.0) + 1j * column("U", 0.0)
    gamma = column("gamma", 0.0, "rad") + np.angle(response) / 2

    # xi and eta are sines, and our x and y are arcs. The plate mirrors the detector's angle.
    with np.errstate(invalid="ignore"):
        stretch = 1 / np.sinc(np.arcsin(np.hypot(xi, eta)) / np.pi)
    places = np.degrees(np.column_stack([-eta * stretch, -xi * stretch, -gamma]))
    return FocalPlane(places, column("T", 1.0), column("P", 1.0) * np.abs(response))
