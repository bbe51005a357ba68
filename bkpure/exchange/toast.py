"""TOAST 3 HDF5 observations as scansets, read without TOAST."""

import json
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array
from ..errors import InputError
from ..io.hdf5 import member, storage_files, text_attribute
from ..scans.scanset import Rows, Scanset
from ..sky.map_files import microkelvin_in
from .foreign import Choices, row_reader
from .toast_detectors import TABLE, Detectors

SHARED_MASK, DETECTOR_MASK = 15, 7
"""TOAST's masks for samples that are not fit for science."""


def _halfscans(times: Array, intervals: Array) -> Array:
    """TOAST's intervals hold times, and are open at the end unless that is the observation's last sample."""
    first, last = np.searchsorted(times, intervals)
    return np.column_stack([first, np.where(intervals[1] >= times[-1], len(times), last)])


def _angles(rotations: Rotation) -> Array:
    """RA, Dec and the x axis's angle, (3, n) in degrees."""
    axes = rotations.as_matrix()
    (x, y, z), along = axes[:, :, 2].T, axes[:, :, 0].T
    psi = np.arctan2(along[1] * x - along[0] * y, -along[2])
    return np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y)), psi])


class _Reader:
    def __init__(self, path: Path, file: h5py.File, choices: Choices) -> None:
        self.path, self.file, self.choices = path, file, choices
        quaternions = self.get("shared/boresight_radec")[()]
        self.get(TABLE)
        self.detectors = Detectors.read(path, file)
        self.lost = ~(np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 1e-3)
        self.boresight = Rotation.from_quat(np.where(self.lost[:, None], [0, 0, 0, 1.0], quaternions))
        shared, flags = self.get("shared/flags", False), self.get("detdata/flags", False)
        self._bad = self.lost | (shared is not None and (shared[()] & SHARED_MASK) != 0)
        self._flags = None if flags is None else row_reader(path, flags)
        self._cuts = json.loads(file.attrs.get("observation_detector_flags", "{}"))
        signal = choices.signal
        data = None if signal == "none" else self.get(f"detdata/{signal}", signal != "signal")
        self.data = None if data is None else row_reader(path, data)
        unit = choices.unit or ("K" if data is None else text_attribute(data.attrs.get("units", "K")))
        self._microkelvin = microkelvin_in(unit)
        if self._microkelvin is None:
            raise InputError(f"{path}: detdata/{signal}: units: {unit!r} is none of K, mK and uK; calibrate it first")

    def get(self, name: str, required: bool = True) -> Any:
        if name not in self.file and required:
            group = name.rpartition("/")[0]
            found = ", so this is an observation neither of TOAST's nor of sotodlib's"
            raise InputError(
                f"{self.path}: {name}: missing"
                + (f"; it has {', '.join(self.file[group])}" if group in self.file else found)
            )
        item = member(self.file, name)
        if isinstance(item, h5py.Dataset):
            storage_files(item, f"{self.path}: {name}")
        return item

    def flagged(self, *rows: int | None) -> Array:
        bad = self._bad.copy()
        for row in (row for row in rows if row is not None):
            bad |= bool(self._cuts.get(self.detectors.names[row], 0) & DETECTOR_MASK)
            bad |= self._flags is not None and (self._flags(row) & DETECTOR_MASK) != 0
        return bad

    def timestream(self, row: int) -> Array:
        assert self.data is not None
        return self.data(row).astype(float) * self._microkelvin

    def pair_fields(self) -> dict[str, Any]:
        detectors, plate = self.detectors, self.get("shared/hwp_angle", False)
        pairs = detectors.pairs_in(self.choices.band)
        if plate is not None and detectors.gamma is None:
            raise InputError(f"{self.path}: {TABLE}: gamma: missing, and the angles behind a half-wave plate need it")

        def pointing(row: int) -> Array:
            angles = _angles(self.boresight * detectors.offsets[row])
            if plate is not None and detectors.gamma is not None:
                angles[2] += np.degrees(2 * (plate[()] - detectors.gamma[row]))
            return np.where(self.lost, np.nan, angles)

        @lru_cache(1)
        def rows(pair: int) -> dict[str, Array]:
            a, b = pairs[pair]
            found = dict(zip(("ra", "dec", "psi"), pointing(a), strict=True))
            found |= {"psi_b": pointing(b)[2], "flags": self.flagged(a, b)}
            if self.data is not None:
                first, second = self.timestream(a), self.timestream(b)
                found |= {"sum": (first + second) / 2, "diff": (first - second) / detectors.efficiency[[a, b]].sum()}
            return found

        def value(name: str, pair: int) -> Array:
            return rows(pair)[name]

        shape = len(pairs), len(self.lost)
        fields = {name: Rows(shape, np.uint8 if name == "flags" else float, partial(value, name)) for name in rows(0)}
        return {"pairs": [f"{detectors.names[a]}+{detectors.names[b]}" for a, b in pairs], **fields}

    def demodulated_fields(self) -> dict[str, Any]:
        """TOAST demodulates into the sky's own frame, so the detectors' angles no longer matter."""
        by_name = self.detectors.triples_in(self.choices.band)
        triples, shape = list(by_name.values()), (len(by_name), len(self.lost))
        x, y, z = self.detectors.offsets[[q for _, q, _ in triples]].as_matrix()[:, :, 2].T
        stretch = 1 / np.sinc(np.arctan2(np.hypot(x, y), z) / np.pi)
        sign = -1 if self.choices.polconv == "IAU" else 1

        def value(column: int, detector: int) -> Array:
            row = triples[detector][column]
            assert row is not None
            return (
                self.timestream(row) / (self.detectors.efficiency[row] if column else 1) * (sign if column == 2 else 1)
            )

        fields: dict[str, Any] = {
            "pairs": list(by_name),
            "boresight": np.where(self.lost, np.nan, _angles(self.boresight)),
            "focal_plane": np.degrees(np.column_stack([x * stretch, y * stretch, 0 * x])),
            "flags": Rows(shape, np.uint8, lambda detector: self.flagged(*triples[detector])),
        }
        for column, stream in enumerate("tqu"):
            if any(triple[column] is None for triple in triples):
                fields["weight_t"] = np.zeros(len(triples))
            elif self.data is not None:
                fields[stream] = Rows(shape, np.float32, partial(value, column))
        return fields | {"demodulated": True, "sky_frame": True}


def read_observation(path: Path, file: h5py.File, choices: Choices) -> Scanset:
    """One observation as a scanset whose rows are computed when they are read."""
    reader = _Reader(path, file, choices)
    fields = reader.demodulated_fields() if reader.detectors.demodulated else reader.pair_fields()
    time = reader.get("shared/times")[()]
    halfscans = _halfscans(time, reader.get(f"intervals/{choices.intervals}")[()])
    if not np.diff(halfscans).any():
        others = [other for other, spans in file["intervals"].items() if spans.size]
        raise InputError(
            f"{path}: intervals/{choices.intervals}: is empty, so there are no halfscans; --intervals may be {others}"
        )
    phase = choices.phase or text_attribute(file.attrs["observation_name"])
    return Scanset(phase, np.degrees(reader.get("shared/azimuth")[()]), halfscans, **fields, name=str(path), time=time)
