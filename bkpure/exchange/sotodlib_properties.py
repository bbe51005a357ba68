"""What else one of sotodlib's observations says of its detectors and of itself: for filters, weights and splits.

Arrays here have an entry for each of the observation's detectors, whether it is kept or not.
"""

import logging
import re
from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Array
from ..errors import warn
from ..scans.timeline import AzimuthStats
from .axis_manager import Manager
from .foreign import warn_of_bands

log = logging.getLogger("bkpure")
BAND_FIELDS = ("det_info.wafer.bandpass", "det_cal.bandpass", "det_info.bandpass")
WAFER_FIELDS = ("det_info.wafer_slot", "det_info.wafer.array", "det_info.stream_id")
_NO_BAND = ("", "nc", "nan", "none", "dark", "0", "-1")
_MOST_COLUMNS = 16
"""A table with a few labelled columns, such as a noise fit, holds properties. A wider one does not."""
_STREAM = re.compile(r"(?:(?<=[a-z_])[TQU]|(?<=_)[tqu])(?=_|$|[a-z]*(?:left|right|fit))")
"""Finds the stream in names such as noiseQ, azss_stats_U_left and noise_dsT."""
_NOISE_LEVELS = {"white_noise": "density", "psd": "density", "wn": "density", "net": "density", "std": "rms"}
_NOISE_LEVELS |= {"sigma": "rms", "rms": "rms", "var": "variance", "variance": "variance"}
"""What fields of these names hold. A density is a one-sided amplitude spectrum, per square root of Hz."""


def _stream_in(group: str) -> str | None:
    """The stream "t", "q" or "u", from the last part of a nested manager's name."""
    found = _STREAM.search(group.rpartition(".")[2])
    return found[0].lower() if found else None


def read_columns(manager: Manager) -> Iterator[tuple[str, Array]]:
    """Every number or text that each detector has, by its dotted name. A table's column adds its label to that."""
    for name, found in manager.fields.items():
        if found.ranges or found.kind not in "fiubSUO" or not manager.is_per_detector(name):
            continue
        if len(found.shape) == 1:
            yield name, manager.per_detector(name)
        elif len(found.shape) == len(found.along) == 2:
            labels = found.axes.labels.get(found.along[1] or "", [])
            if 0 < len(labels) <= _MOST_COLUMNS:
                table = manager.per_detector(name)
                yield from ((f"{name}.{label}", table[:, index]) for index, label in enumerate(labels))


def read_attributes(manager: Manager) -> dict[str, float | str]:
    """Every single number or text, by its dotted name; those of obs_info go by their own."""
    attributes: dict[str, float | str] = {}
    for name, found in manager.fields.items():
        # The preprocessing keeps its whole configuration in pcfg_ref.
        if found.shape not in ((), (1,)) or found.ranges or found.kind not in "fiubSU" or "pcfg_ref." in name:
            continue
        if not manager.is_per_detector(name):
            value = manager.one(name)
            attributes[name.removeprefix("obs_info.")] = value if isinstance(value, str) else float(value)
    return attributes


def read_wafers(manager: Manager) -> Array | None:
    return next((manager.per_detector(name).astype(str) for name in WAFER_FIELDS if name in manager), None)


def read_bands(manager: Manager) -> Array:
    """Each detector's band, or "": from the first field that gives any, or else from a part like f150 of its name."""
    for name in dict.fromkeys([*BAND_FIELDS, *manager.find("bandpass")]):
        if name in manager and (manager.is_per_detector(name) or not manager.fields[name].shape):
            bands = [str(band).strip().removesuffix(".0") for band in manager.per_detector(name)]
            bands = ["" if band.lower() in _NO_BAND else band for band in bands]
            if any(bands):
                return np.array(bands)
    in_names = (re.search(r"(?<![a-z])f\d{3}(?!\d)", name) for name in manager.detectors)
    return np.array([found[0] if found else "" for found in in_names])


def in_band(manager: Manager, bands: Array, wanted: str | None) -> Array:
    """bool: the detectors of a band, given by its name or its GHz. With None all, and a warning if they differ."""
    known = sorted(set(bands.tolist()) - {""})
    if wanted is None:
        if len(known) > 1:
            warn_of_bands(manager.name, known)
        return np.ones(len(bands), bool)
    matches = [band for band in known if band.lower().lstrip("f0") == wanted.lower().lstrip("f0")]
    if not matches:
        manager.refuse("--band", f"{wanted!r} is none of {known}")
    return np.isin(bands, matches)


def _latest(manager: Manager, what: str, groups: list[str]) -> str:
    """Of several nested managers that give the same thing, the last: a later layer redoes an earlier."""
    if len(groups) > 1:
        warn("several-layers", f"{manager.name}: {', '.join(groups)} all give {what}, so the last is taken")
    return groups[-1]


def noise_fits(manager: Manager, columns: Mapping[str, Array]) -> dict[str, Array]:
    """knee_q, slope_q and so on, from the fits of 1/f noise."""
    groups: dict[str, list[str]] = {}
    for name in columns:
        group = name.removesuffix(".fit.fknee")
        if group != name and (stream := _stream_in(group)) and "mapmaking" not in group:
            groups.setdefault(stream, []).append(group)
    found = {}
    for stream, candidates in groups.items():
        group = _latest(manager, f"knee_{stream}", candidates)
        found[f"knee_{stream}"] = columns[f"{group}.fit.fknee"]
        if f"{group}.fit.alpha" in columns:
            found[f"slope_{stream}"] = columns[f"{group}.fit.alpha"]
    return found


def leakage_coefficients(
    manager: Manager, columns: Mapping[str, Array], scales: Mapping[str, Array]
) -> dict[str, Array]:
    """t2p_q and t2p_u: the multiples of t that leak into q and u, once each stream is multiplied by its `scales`."""
    prefixes = {}
    for name in columns:
        group, _, last = name.rpartition(".")
        if last not in ("coeffsQ", "lamQ") or f"{name[:-1]}U" not in columns:
            continue
        # Of the two kinds, sotodlib's subtract_t2p takes lam if their offsets A are there.
        preferred = "lamQ" if f"{group}.AQ" in columns else "coeffsQ"
        if group not in prefixes or last == preferred:
            prefixes[group] = name[:-1]
    if not prefixes:
        return {}
    prefix = prefixes[_latest(manager, "t2p_q", list(prefixes))]
    return {f"t2p_{stream}": columns[prefix + stream.upper()] * scales[stream] / scales["t"] for stream in "qu"}


def scan_frequency(manager: Manager, time: Array | None, az: Array) -> dict[str, Array]:
    """scan_hz as sotodlib's get_scan_freq has it, if the observation states half its throw."""
    if time is None or "obs_info.az_throw" not in manager:
        return {}
    half_throw = manager.one("obs_info.az_throw", "deg")
    if not half_throw > 0:
        return {}
    with np.errstate(divide="ignore", invalid="ignore"):
        speed = np.nanmedian(np.abs(np.diff(az)) / np.diff(time))
    return {"scan_hz": np.full(len(manager.detectors), speed / (4 * half_throw))}


def read_azimuth_stats(manager: Manager, rows: Array, scales: Mapping[str, Array]) -> dict[str, AzimuthStats]:
    """What get_azss stored for the detectors `rows`, with each stream multiplied by its `scales`."""
    groups: dict[str, list[str]] = {}
    for name in manager.fields:
        group = name.removesuffix(".binned_signal_sigma")
        if group != name and f"{group}.binned_az" in manager and (stream := _stream_in(group)):
            last = group.rpartition(".")[2]
            direction = "_falling" * ("left" in last) or "_rising" * ("right" in last)
            groups.setdefault(stream + direction, []).append(group)
    found = {}
    for key, candidates in groups.items():
        group = _latest(manager, f"the azimuth statistics {key}", candidates)
        scale = scales[key[0]][rows, None]
        means = manager.per_detector(f"{group}.binned_signal")[rows] * scale
        sigmas = manager.per_detector(f"{group}.binned_signal_sigma")[rows] * np.abs(scale)
        # The bins often circle the horizon, and a scan fills few of them.
        filled = ~np.isnan(means).all(axis=0)
        az = np.degrees(manager.values(f"{group}.binned_az", "rad"))
        found[key] = AzimuthStats(az[filled], means[:, filled], sigmas[:, filled])
    return found


def map_makers_noise(columns: Mapping[str, Array]) -> str | None:
    """The noise level by which sotodlib's map-maker weights the detectors, if the observation has it."""
    for ending in ("noiseQ_mapmaking.white_noise", "noiseQ_mapmaking.psd", "noiseQ_mapmaking.std"):
        if found := [name for name in columns if name.endswith(ending)]:
            return found[-1]
    return None


def inverse_variances(manager: Manager, columns: Mapping[str, Array], name: str, rate_hz: float | None) -> Array:
    """Of one sample of demodQ or demodU, in their own unit, from the field `name`. Its name tells what it holds."""
    found = [column for column in columns if column == name] or [c for c in columns if c.endswith(f".{name}")]
    if len(found) != 1 or columns[found[0]].dtype.kind not in "fiub":
        likely = [column for column in columns if re.search(r"weight|ivar|noise|sigma|std", column)]
        manager.refuse(
            "--weights",
            f"{name!r} must be variance, uniform, or one field with a number for each detector, "
            f"such as {found or likely}",
        )
    values = columns[found[0]].astype(float)
    last = found[0].rpartition(".")[2].lower()
    holds = "density" if "white_noise" in last else _NOISE_LEVELS.get(last, "weight")
    log.info("%s: the weights come from %s, read as a %s", manager.name, found[0], holds)
    with np.errstate(divide="ignore"):
        if holds == "density":
            # The nominal rate keeps the weights of different observations in sotodlib's own proportions.
            return 2 / float(f"{rate_hz or 2:.3g}") / values**2
        return values ** {"rms": -2, "variance": -1, "weight": 1}[holds]
