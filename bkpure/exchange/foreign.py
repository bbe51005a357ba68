"""What the readers of other programs' observations share: the user's choices, and the last steps of a conversion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..io.hdf5 import reading, storage_files
from ..scans.downsample import downsampled
from ..scans.file_layout import RESERVED_ATTRIBUTES, RESERVED_IN_VERSION_3, rounded
from ..scans.flag_ranges import span_mask
from ..scans.scanset import Scanset

NOISE_SECONDS = 1.0
"""Noise is measured between means over this time: slower than a demodulator's low-pass, and faster than most 1/f."""
_FEWEST_STEPS = 8


@dataclass(frozen=True)
class Choices:
    """The flags of `bkpure convert`.

    `weights` is "variance", "uniform", a field's name, or an array with a weight for each detector. With a `signal` of
    "none" no timestream is even read, whereas without `timestreams` they may still give the weights.
    """

    intervals: str = "scanning"
    signal: str = "signal"
    phase: str | None = None
    band: str | None = None
    unit: str | None = None
    weights: str | Array | None = None
    polconv: str | None = None
    site: Sequence[float] | None = None
    no_refraction: bool = False
    rate_hz: float | None = None
    timestreams: bool = True
    flags: Sequence[str] | None = None
    frame: str | None = None
    wobble: bool = True
    group: str | None = None

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0 < self.rate_hz < math.inf:
            raise InputError(f"--rate: {self.rate_hz} must be a positive number of Hz")
        if self.site:
            latitude, longitude, altitude = self.site
            if not (abs(latitude) <= 90 and abs(longitude) <= 360 and -1e3 < altitude < 1e5):
                raise InputError(f"--site: {self.site} should be a latitude and a longitude in degrees, and metres")

    @property
    def keeps_timestreams(self) -> bool:
        return self.timestreams and self.signal != "none"

    @property
    def weighs_by(self) -> str | None:
        """The word "variance" or "uniform", if one of them is asked for."""
        if isinstance(self.weights, str) and self.weights in ("variance", "uniform"):
            return self.weights
        return None

    def warn_unused(self, path: str | Path, kind: str, *names: str) -> None:
        """Warn if any of these flags is given, since it means nothing for this `kind` of observation."""
        defaults = {field.name: field.default for field in fields(self)}
        for name in names:
            if getattr(self, name) != defaults[name]:
                warn("unused-flag", f"{path}: --{name.replace('_', '-')} is not used for {kind}")


def warn_of_bands(path: str | Path, bands: Sequence[str]) -> None:
    warn("mixed-bands", f"{path}: the bands {list(bands)} go into one map, under one beam; choose one with --band")


def storable(values: dict[str, Any]) -> dict[str, Any]:
    """Another program's properties, without those whose names mean something else in a scanset file."""
    reserved = {*RESERVED_IN_VERSION_3, *RESERVED_ATTRIBUTES}
    return {name: value for name, value in values.items() if name and name not in reserved and "/" not in name}


def scan_attributes(time: Array | None, az: Array, elevation: Array | None) -> dict[str, float | str]:
    """When and where an observation was made, for splits. Times are Unix seconds, and angles are degrees."""
    attributes: dict[str, float | str] = {}
    if np.isfinite(az).any():
        unwrapped = np.unwrap(az[np.isfinite(az)], period=360)
        attributes["azimuth"] = round(float(unwrapped.min() + unwrapped.max()) / 2 % 360, 1)
    if elevation is not None and np.isfinite(elevation).any():
        attributes["elevation"] = round(float(np.nanmedian(elevation)), 1)
    if time is not None and np.isfinite(time).any():
        attributes["start_time"] = float(np.nanmin(time))
    return attributes


def row_reader(path: str | Path, item: Any) -> Callable[[int | None], Array]:
    """What reads one row, or with None the whole, of a dataset or of a group that flacarray has compressed."""
    label = f"{path}: {item.name}"
    if isinstance(item, h5py.Dataset):
        storage_files(item, label)
    elif "flacarray_format_version" not in item.attrs:
        raise InputError(f"{label}: is compressed, and not by flacarray; save it again with a newer program")

    def read(row: int | None) -> Array:
        with reading(path):
            if isinstance(item, h5py.Dataset):
                return item[() if row is None else row]
            return _decompressed(item, row)

    return read


def _decompressed(group: h5py.Group, row: int | None) -> Array:
    import flacarray.hdf5  # Importing it starts MPI.

    count = group["stream_starts"].size
    if row is None:
        return flacarray.hdf5.read_array(group)
    if count == 1:
        return flacarray.hdf5.read_array(group).ravel()
    return flacarray.hdf5.read_array(group, keep=np.arange(count) == row).ravel()


def _white_variance(values: Array, good: Array, length: int) -> float:
    """That of one sample of the white noise that would make successive means of `length` good samples differ so."""
    usable = len(values) // length * length
    whole = good[:usable].reshape(-1, length).all(axis=1)
    means = np.where(good, values, 0)[:usable].reshape(-1, length).mean(axis=1)
    steps = np.diff(means)[whole[1:] & whole[:-1]]
    if len(steps) < _FEWEST_STEPS and length > 1:
        return _white_variance(values, good, length // 2)
    if not len(steps):
        return 0.0
    return float(np.mean(steps**2) * length / 2)


def _inverse_variances(scanset: Scanset) -> dict[str, Array]:
    """Each stream's weights, from its white noise. A demodulated Q and U share theirs; an absent stream has 0."""
    inside = span_mask(scanset.halfscans, len(scanset.az))
    length = max(1, round(NOISE_SECONDS * (scanset.rate_hz or 1.0)))
    variances = {stream: np.zeros(len(scanset.pairs)) for stream in scanset.streams}
    for row in range(len(scanset.pairs)):
        good = inside & (scanset.row("flags", row) == 0)
        for stream in scanset.held_streams:
            values = scanset.row(stream, row).astype(float)
            variances[stream][row] = _white_variance(values, good & np.isfinite(values), length)
    if not any(each.any() for each in variances.values()):
        raise InputError(f"{scanset.name}: the timestreams are constant or flagged throughout; try --weights uniform")
    if scanset.demodulated:
        variances["q"] = variances["u"] = (variances["q"] + variances["u"]) / 2
    return {f"weight_{stream}": ratio(1, each) for stream, each in variances.items()}


def _weights(scanset: Scanset, choices: Choices) -> dict[str, Array]:
    """Those that the reader has not taken from the observation. There are none where a scanset's default will do."""
    polarized = scanset.streams[-1]
    if getattr(scanset, f"weight_{polarized}") is not None:
        return {}
    held = scanset.held_streams
    # The default is 1 without timestreams, which would not grow with the blocks of a lower rate.
    if choices.weighs_by == "uniform" or (not held and choices.rate_hz):
        ones = np.ones(len(scanset.pairs))
        return {f"weight_{stream}": ones * (stream in held or not held) for stream in scanset.streams}
    # By default pairs are weighted by their filtered timestreams, as long as they have them.
    if held and (scanset.demodulated or not choices.timestreams):
        return _inverse_variances(scanset)
    return {}


def finished(scanset: Scanset, choices: Choices) -> Scanset:
    """An observation as it was read, now with weights, at the chosen rate, and with or without its timestreams."""
    weights: dict[str, Any] = _weights(scanset, choices)
    scanset = replace(scanset, **{name: new for name, new in weights.items() if getattr(scanset, name) is None})
    if not choices.keeps_timestreams:
        scanset = scanset.without_timestreams()
    if choices.rate_hz:
        scanset = downsampled(scanset, choices.rate_hz)
    if not choices.keeps_timestreams:
        scanset = rounded(scanset)
    return scanset
