"""The boresight of a TOAST observation, and the frame in which its detectors were demodulated."""

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import healpy as hp
import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array
from ..errors import InputError, warn
from ..io.hdf5 import member, storage_files, text_attribute
from ..scans.horizon import Site, equatorial, euler_angles, frames_of, usual_angle
from .foreign import Choices

log = logging.getLogger("bkpure")
_LETTERS = {"galactic": "G", "ecliptic": "E"}
"""TOAST's and healpy's names for the frames that are fixed on the sky, other than the equatorial."""
_SEA_LEVEL_HPA = 1013.25
_SCALE_HEIGHT_M = 8400.0


def dataset(path: Path, file: h5py.File, name: str, required: bool = True) -> Any:
    """A dataset or a group of an observation; None if it is missing and not required."""
    if name not in file and required:
        group = name.rpartition("/")[0]
        if group in file:
            raise InputError(f"{path}: {name}: missing; it has {', '.join(file[group])}")
        raise InputError(f"{path}: {name}: missing, so this is an observation neither of TOAST's nor of sotodlib's")
    item = member(file, name)
    if isinstance(item, h5py.Dataset):
        storage_files(item, f"{path}: {name}")
    return item


def _rotations(quaternions: Array) -> tuple[Rotation, Array]:
    """With the identity where a quaternion is none; and a bool (n_t,) that says where."""
    lost = ~(np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 1e-3)
    return Rotation.from_quat(np.where(lost[:, None], [0, 0, 0, 1.0], quaternions)), lost


def _site(file: h5py.File, choices: Choices) -> Site | None:
    """With the usual pressure at its altitude."""
    stated = file["instrument"].attrs
    if choices.site:
        latitude, longitude, altitude = choices.site
    elif "site_lat_deg" in stated:
        latitude, longitude, altitude = (float(stated[f"site_{name}"]) for name in ("lat_deg", "lon_deg", "alt_m"))
    else:
        return None
    if choices.no_refraction:
        return Site(latitude, longitude, altitude)
    return Site(latitude, longitude, altitude, _SEA_LEVEL_HPA * np.exp(-altitude / _SCALE_HEIGHT_M))


@dataclass(frozen=True)
class Boresight:
    """Its frames `on_sky` and, if the file has them, over the `ground`. They mean nothing where it is `lost`.

    `az` and `elevation` (n_t,), and the `rotation` about the boresight, are in degrees.
    """

    on_sky: Rotation
    ground: Rotation | None
    lost: Array
    az: Array
    elevation: Array | None
    rotation: float | None

    @classmethod
    def read(cls, path: Path, file: h5py.File, choices: Choices) -> "Boresight":
        """TOAST saves only the shared fields that it is asked for, so each is worked out from the others if need be."""
        horizontal = dataset(path, file, "shared/boresight_azel", required=False)
        celestial = dataset(path, file, "shared/boresight_radec", required=horizontal is None)
        azimuth = dataset(path, file, "shared/azimuth", required=horizontal is None)
        time = dataset(path, file, "shared/times")[()]
        site = _site(file, choices)

        ground = None
        elevation = None
        roll = np.empty(0)
        if horizontal is not None:
            ground, unknown = _rotations(horizontal[()])
            longitude, elevation, roll = np.where(unknown, np.nan, euler_angles(ground))
            # The azimuth turns clockwise, and a longitude the other way.
            az = -longitude % 360
        elif "shared/elevation" in file:
            elevation = np.degrees(dataset(path, file, "shared/elevation")[()])
        if azimuth is not None:
            az = np.degrees(azimuth[()])

        if celestial is not None:
            on_sky, lost = _rotations(celestial[()])
            if horizontal is not None:
                choices.warn_unused(path, "an observation with boresight_radec", "site", "no_refraction")
            elif site is not None and elevation is not None:
                # A few samples show how far the focal plane is turned from upright.
                few = np.flatnonzero(~lost)[:: 1 + len(lost) // 100]
                upright = equatorial(time[few], az[few], elevation[few], 0.0, site)[2]
                roll = (euler_angles(on_sky)[2, few] - upright + 180) % 360 - 180
        elif site is None or elevation is None:
            raise InputError(f"{path}: shared/boresight_radec: missing, and so is the site; give it with --site")
        else:
            on_sky, lost = frames_of(equatorial(time, az, elevation, roll, site))
            warn(
                "no-equatorial-boresight",
                f"{path}: shared/boresight_radec: missing, so it is worked out from boresight_azel, and may differ "
                "from TOAST's by an arcminute",
            )
        rotation = usual_angle(roll)
        if rotation == -180:
            rotation = 180.0
        return cls(on_sky, ground, lost, az, elevation, rotation)

    def in_frame(self, path: Path, frame: str) -> Rotation:
        """Its frames in the "horizontal", "galactic" or "ecliptic" coordinates."""
        if frame != "horizontal":
            return Rotation.from_matrix(hp.Rotator(coord=["C", _LETTERS[frame]]).mat) * self.on_sky
        if self.ground is None:
            raise InputError(f"{path}: shared/boresight_azel: missing, and the horizontal frame needs it")
        return self.ground


def _recorded_demodulation(file: h5py.File) -> tuple[str | None, str | None]:
    """The frame and the convention of the Stokes weights that demodulated, if the file's job_config tells them."""

    def trait(operator: dict[str, Any], name: str) -> str:
        return str(operator.get(name, {}).get("value", "")).strip("'\"")

    try:
        operators = json.loads(text_attribute(file.attrs.get("job_config", "{}")))["operators"]
        (demodulator,) = (
            operator
            for operator in operators.values()
            if re.search(r"\bDemodulate$", operator.get("class", "")) and trait(operator, "enabled") != "False"
        )
        weights = operators[trait(demodulator, "stokes_weights").rpartition("/")[2]]
        pointing = operators[trait(weights, "detector_pointing").rpartition("/")[2]]
    except (KeyError, ValueError, TypeError, AttributeError):
        return None, None
    frame = {"boresight_azel": "horizontal", "boresight_radec": "equatorial"}.get(trait(pointing, "boresight"))
    frame = {letter: name for name, letter in _LETTERS.items()}.get(trait(pointing, "coord_out"), frame)
    return frame, "IAU" if trait(weights, "IAU") == "True" else "COSMO"


def demodulation_frame(path: Path, file: h5py.File, choices: Choices) -> tuple[str, str]:
    """The frame and the convention of demodulated Q and U. Nothing in the timestreams themselves tells them."""
    recorded_frame, recorded_polconv = _recorded_demodulation(file)
    frame = choices.frame or recorded_frame
    polconv = choices.polconv or recorded_polconv or "COSMO"
    if frame is None:
        warn(
            "demodulation-frame",
            f"{path}: does not record the frame of its demodulated Q and U, so they are taken as equatorial, in "
            f"{polconv}; if the Stokes weights were in az/el, give --frame horizontal",
        )
    elif not choices.frame:
        log.info("%s: by its job_config, Q and U are %s, in %s", path, frame, polconv)
    return frame or "equatorial", polconv
