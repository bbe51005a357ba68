"""sotodlib's saved AxisManagers of demodulated detectors as scansets, read without sotodlib."""

import json
import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.hdf5 import text_attribute
from ..scans.file_layout import NUMERIC
from ..scans.horizon import Site, equatorial
from ..scans.scanset import Rows, Scanset
from ..scans.timeline import true_spans
from ..sky.map_files import microkelvin_in
from .foreign import MIXED_BANDS, Choices, row_reader

log = logging.getLogger("bkpure")
STREAMS = {"t": "dsT", "q": "demodQ", "u": "demodU"}
DEFAULT_SITE = Site(-22.9609639, -67.7876889, 5188.0, pressure_hpa=550.0)
"""sotodlib's default for every telescope: the Simons Observatory's large aperture, in typical weather."""
FLAG_GROUPS = ("flags", "preprocess/turnaround_flags", "preprocess/glitches")
BRIGHTEST_KELVIN = 0.3
"""A demodulated Q whose samples scatter more than this is not in K."""


def find_manager(path: Path, file: h5py.File) -> h5py.Group | None:
    """The AxisManager in a file: at its root, or in its only group. None if the file is not sotodlib's."""
    if "_axisman" in file.attrs:
        return file
    names = [name for name in file if "_axisman" in getattr(file.get(name), "attrs", ())]
    if len(names) > 1:
        raise InputError(f"{path}: holds several AxisManagers, {names}; save each observation in a file of its own")
    return file[names[0]] if names else None


def _schema(group: h5py.Group) -> list[dict[str, Any]]:
    return json.loads(group.attrs["_axisman"])["schema"]


def _labels(group: h5py.Group, axis: str) -> list[str] | None:
    found = (item for item in _schema(group) if item["name"] == axis and item.get("type") == "label")
    return next((item["args"][1] for item in found), None)


def _scalars(group: Any, attribute: str = "_scalars") -> dict[str, Any]:
    return json.loads(group.attrs.get(attribute, "{}")) if group is not None else {}


def _per_detector(group: h5py.Group, prefix: str = "") -> Iterator[tuple[str, Array]]:
    """Every array with a number for each detector, by its dotted name; and each labelled column of a table of them."""
    for item in _schema(group):
        name, axes = item["name"], item.get("axes", [])
        if item["encoding"] == "axisman":
            yield from _per_detector(group[name], f"{prefix}{name}.")
        elif item["encoding"] in ("ndarray", "quantity") and axes[:1] == ["dets"] and group[name].dtype.kind in "fiu":
            if group[name].ndim == 1:
                yield prefix + name, group[name][()]
            elif len(axes) == 2 and len(labels := _labels(group, axes[1]) or []) <= 16:
                yield from ((f"{prefix}{name}.{label}", group[name][:, i]) for i, label in enumerate(labels))


def _parameters(manager: h5py.Group) -> dict[str, Array]:
    """With short names for the knees and slopes of the preprocessing's noise fits."""
    found = {name: values for name, values in _per_detector(manager) if name not in ("pairs", "detectors", *NUMERIC)}
    for name, values in list(found.items()):
        if fit := re.search(r"noise_?([TQU])\w*\.fit\.(fknee|alpha)$", name):
            found.setdefault(f"{'knee' if fit[2] == 'fknee' else 'slope'}_{fit[1].lower()}", values)
    return found


class _Reader:
    def __init__(self, path: Path, manager: h5py.Group) -> None:
        self.path, self.manager = path, manager
        self.time = self.needed("timestamps")[()].astype(float)

    def needed(self, name: str, advice: str = "") -> Any:
        if name not in self.manager:
            group = name.rpartition("/")[0] if name.rpartition("/")[0] in self.manager else "."
            raise InputError(f"{self.path}: {name}: missing{advice}; it has {', '.join(self.manager[group])}")
        return self.manager[name]

    def flag(self, name: str) -> Callable[[int], Array] | None:
        """What gives a detector's mask (n_t,) of one of the flags; None if there is no such flag."""
        item = next(
            (self.manager[f"{group}/{name}"] for group in FLAG_GROUPS if f"{group}/{name}" in self.manager), None
        )
        if item is None:
            return None
        if isinstance(item, h5py.Dataset):
            return lambda row: (item[row] if item.ndim == 2 else item[()]) != 0
        ends, count = np.r_[0, item["ends"][()]], len(self.time)

        def mask(row: int) -> Array:
            row = row if len(item["shape"]) > 1 else 0
            starts, stops = item["intervals"][ends[row] : ends[row + 1]].astype(np.int64).reshape(-1, 2).T
            return np.cumsum(np.bincount(starts, None, count + 1) - np.bincount(stops, None, count + 1))[:count] > 0

        return mask

    def subscans(self) -> tuple[Array, Array | None]:
        """The halfscans, and the sweeps that hold them. Like sotodlib, it takes the first detector's for all."""
        left, right, turning = (mask and mask(0) for mask in map(self.flag, ("left_scan", "right_scan", "turnarounds")))
        if left is None or right is None:
            if turning is None:
                raise InputError(
                    f"{self.path}: flags: left_scan, right_scan and turnarounds are missing, and they give the "
                    "subscans; run tod_ops.flags.get_turnaround_flags before saving"
                )
            return true_spans(~turning), None
        scanning = np.ones(len(self.time), bool) if turning is None else ~turning
        sweeps = np.concatenate([true_spans(left), true_spans(right & ~left)])
        return np.concatenate([true_spans(left & scanning), true_spans(right & ~left & scanning)]), sweeps

    def boresight(self, choices: Choices) -> tuple[Array, Array, float]:
        """The azimuth; RA, Dec and the x axis's angle; and the usual roll. All are in degrees."""
        az, elevation = (np.degrees(self.needed(f"boresight/{name}")[()].astype(float)) for name in ("az", "el"))
        roll = np.degrees(self.manager["boresight/roll"][()]) if "boresight/roll" in self.manager else 0 * az
        if np.nanmax(np.abs(elevation)) > 360:
            raise InputError(f"{self.path}: boresight/el: is beyond 2 pi, and sotodlib's angles are in radians")
        if "boresight_equ" in self.manager:
            given = (self.manager["boresight_equ"].get(name, 0 * az)[()] for name in ("ra", "dec", "psi"))
            return az, np.degrees(list(given)), float(np.nanmedian(roll))
        site = DEFAULT_SITE
        if choices.site:
            site = replace(site, latitude=choices.site[0], longitude=choices.site[1], altitude=choices.site[2])
            if not (abs(site.latitude) <= 90 and abs(site.longitude) <= 360 and -1e3 < site.altitude < 1e5):
                raise InputError(f"--site: {choices.site} should be a latitude and a longitude in degrees, and metres")
        site = replace(site, pressure_hpa=0.0) if choices.no_refraction else site
        return az, equatorial(self.time, az, elevation, roll, site), float(np.nanmedian(roll))

    def focal_plane(self) -> tuple[Array, Array]:
        """x, y and the angle in degrees (n, 3); and the responses (n, 2) to T and to polarization."""
        xi, eta, gamma = (self.needed(f"focal_plane/{name}")[()].astype(float) for name in ("xi", "eta", "gamma"))
        given = self.manager["focal_plane"]
        t, p, q, u = (given[name][()] if name in given else np.full(len(xi), name != "U", float) for name in "TPQU")
        with np.errstate(invalid="ignore"):
            stretch = 1 / np.sinc(np.arcsin(np.hypot(xi, eta)) / np.pi)
        # The plate mirrors the detector's angle.
        plane = np.column_stack([-eta * stretch, -xi * stretch, -gamma - np.arctan2(u, q) / 2])
        return np.degrees(plane), np.column_stack([t, p * np.hypot(q, u)])

    def in_band(self, names: list[str], band: str | None) -> Array:
        given = self.manager.get("det_info/wafer/bandpass")
        found = (re.search(r"(?<![a-z])f\d{3}(?!\d)", name) for name in names)
        bands = [text_attribute(label) for label in given[()]] if given else [each[0] if each else "" for each in found]
        known = sorted({label for label in bands if re.fullmatch(r"f\d+", label)})
        if band is None and len(known) > 1:
            log.warning(MIXED_BANDS, self.path, known)
        chosen = np.array([band in (None, label, label.lstrip("f0")) for label in bands])
        if not chosen.any():
            raise InputError(f"{self.path}: --band: {band!r} is none of {known}")
        return chosen

    def microkelvin(self, unit: str | None, rows: Array) -> float:
        """In the timestreams' unit, which sotodlib seldom records."""
        stated = unit or _scalars(self.manager, "_units").get("demodQ")
        scale = microkelvin_in(stated or "K")
        if scale is None:
            raise InputError(f"{self.path}: demodQ: its unit {stated!r} is none of K, mK and uK; calibrate it first")
        if not stated:
            read = row_reader(self.path, self.manager["demodQ"])
            scatter = np.median([np.nanmedian(np.abs(values - np.nanmedian(values))) for values in map(read, rows[:5])])
            if scatter > BRIGHTEST_KELVIN / 10:
                raise InputError(
                    f"{self.path}: demodQ: scatters by {scatter:.2g}, which is too much for K; give --unit"
                )
            log.warning(
                "%s: states no unit, so K is taken; pW would look alike, so give --unit to settle it", self.path
            )
        return scale


def read_observation(path: Path, manager: h5py.Group, choices: Choices) -> Scanset:
    """One observation as a scanset whose rows are read when they are needed."""
    reader, names = _Reader(path, manager), _labels(manager, "dets")
    if not names:
        raise InputError(f"{path}: dets: this axis is missing or empty")
    (plane, responses), (halfscans, sweeps) = reader.focal_plane(), reader.subscans()
    pointed = np.isfinite(plane).all(axis=1) & (responses > 0).all(axis=1)
    rows = np.flatnonzero(pointed & reader.in_band(names, choices.band))
    if not len(rows):
        raise InputError(f"{path}: focal_plane: no detector has a finite xi, eta and gamma")
    if not pointed.all():
        log.warning("%s: focal_plane: %d detector(s) have no pointing and are left out", path, (~pointed).sum())
    glitches = reader.flag("glitch_flags")
    if glitches is None:
        log.warning("%s: flags/glitch_flags: missing, so no sample is flagged", path)
    az, boresight, roll = reader.boresight(choices)
    lost, shape = np.isnan(boresight).any(axis=0), (len(rows), len(az))
    fields: dict[str, Any] = {
        "flags": Rows(shape, np.uint8, lambda row: lost | (glitches(rows[row]) if glitches else 0))
    }
    if choices.signal != "none":
        for name in ("demodQ", "demodU"):
            reader.needed(name, ", so the observation is not demodulated; run hwp.demod_tod before saving")
        if "dsT" not in manager:
            log.warning("%s: dsT: missing, so T is not observed", path)
            fields["weight_t"] = np.zeros(len(rows))
        scales = reader.microkelvin(choices.unit, rows) / responses[rows]

        def scaled(name: str) -> Rows:
            read = row_reader(path, manager[name])
            return Rows(shape, np.float32, lambda row: read(rows[row]) * scales[row, int(name != "dsT")])

        fields |= {stream: scaled(name) for stream, name in STREAMS.items() if name in manager}
    return Scanset(
        choices.phase or str(_scalars(manager.get("obs_info")).get("obs_id", path.stem)), az, halfscans,
        [names[row] for row in rows], boresight=boresight, focal_plane=plane[rows], deck=round(roll, 1), name=str(path),
        time=reader.time, sweeps=sweeps, demodulated=True,
        parameters={name: values[rows] for name, values in _parameters(manager).items()}, **fields,
    )  # fmt: skip
