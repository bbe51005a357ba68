"""TOAST 3 HDF5 observations as scansets, read without TOAST."""

import json
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..io.hdf5 import text_array, text_attribute
from ..scans.horizon import euler_angles
from ..scans.on_demand import Rows
from ..scans.scanset import Scanset
from ..sky.map_units import microkelvin_in
from .foreign import Choices, row_reader, scan_attributes, storable
from .toast_detectors import TABLE, Detectors
from .toast_pointing import Boresight, dataset, demodulation_frame

SHARED_MASK = 15
DETECTOR_MASK = 7
"""TOAST's masks for samples that are not fit for science."""
ORTHOGONAL_RADIANS = 1e-6
"""A pair that is this close to ideal needs no angle of its own for detector B."""


def _halfscans(times: Array, intervals: Array) -> Array:
    """TOAST's intervals hold times, and are open at the end unless that is the observation's last sample."""
    first, last = np.searchsorted(times, intervals)
    return np.column_stack([first, np.where(intervals[1] >= times[-1], len(times), last)])


def _places(offsets: Rotation) -> tuple[Array, Rotation]:
    """Detectors' x, y and angle in degrees (n, 3); and the rotations that carry the boresight there along an arc."""
    x, y, z = offsets.as_matrix()[:, :, 2].T
    stretch = 1 / np.sinc(np.arctan2(np.hypot(x, y), z) / np.pi)
    carried = Rotation.from_rotvec(np.column_stack([-y * stretch, x * stretch, np.zeros(len(x))]))
    cos, sin, _ = (carried.inv() * offsets).as_matrix()[:, :, 0].T
    return np.degrees(np.column_stack([x * stretch, y * stretch, np.arctan2(sin, cos)])), carried


class _Reader:
    def __init__(self, path: Path, file: h5py.File, choices: Choices) -> None:
        self.path = path
        self.file = file
        self.choices = choices
        self.get = partial(dataset, path, file)
        self.get(TABLE)
        self.boresight = Boresight.read(path, file, choices)
        self.detectors = Detectors.read(path, file)
        self.n_sample = len(self.boresight.lost)

        self._bad = self.boresight.lost.copy()
        if (shared := self.get("shared/flags", required=False)) is not None:
            self._bad |= (shared[()] & SHARED_MASK) != 0
        flags = self.get("detdata/flags", required=False)
        self._flags = None if flags is None else row_reader(path, flags)
        self._cuts = json.loads(file.attrs.get("observation_detector_flags", "{}"))

        data = self._data()
        self.data = None if data is None else row_reader(path, data)
        unit = choices.unit or text_attribute(getattr(data, "attrs", {}).get("units", "K"))
        microkelvin = microkelvin_in(unit)
        if microkelvin is None:
            raise InputError(
                f"{path}: detdata/{choices.signal}: units: {unit!r} is none of K, mK and uK; calibrate it first"
            )
        self._microkelvin = microkelvin

    def _data(self) -> Any:
        """The timestreams, if they are wanted and there."""
        signal = self.choices.signal
        if signal == "none":
            return None
        data = self.get(f"detdata/{signal}", required=signal != "signal")
        others = [name for name in self.file.get("detdata", ()) if name != "flags"]
        if data is None and others and self.choices.timestreams:
            warn(
                "no-signal", f"{self.path}: detdata/signal: missing, so no timestream is kept; --signal may be {others}"
            )
        return data

    def flagged(self, *rows: int | None) -> Array:
        """bool (n_t,): where any of these detectors is flagged."""
        bad = self._bad.copy()
        for row in rows:
            if row is None:
                continue
            if self._cuts.get(self.detectors.names[row], 0) & DETECTOR_MASK:
                bad[:] = True
            elif self._flags is not None:
                bad |= (self._flags(row) & DETECTOR_MASK) != 0
        return bad

    def timestream(self, row: int) -> Array:
        """(n_t,) in uK."""
        assert self.data is not None
        return self.data(row).astype(float) * self._microkelvin

    def _angles(self, frames: Rotation) -> Array:
        return np.where(self.boresight.lost, np.nan, euler_angles(frames))

    def _properties(self, rows: Sequence[int]) -> dict[str, Any]:
        """The Scanset's `parameters` and `labels`, from these rows of the focal plane's table."""
        columns = {name: values[list(rows)] for name, values in storable(self.detectors.columns).items()}
        return {
            "parameters": {name: values for name, values in columns.items() if values.dtype.kind != "U"},
            "labels": {name: values for name, values in columns.items() if values.dtype.kind == "U"},
        }

    def _own_variances(self) -> Array | None:
        """Of a sample of each detector in uK^2, if --weights names a noise model, or a column of weights."""
        name = self.choices.weights
        if not isinstance(name, str) or self.choices.weighs_by:
            return None
        models = [key for key in self.file.get("metadata", ()) if f"metadata/{key}/detector_weights" in self.file]
        microkelvin: float | None = self._microkelvin
        if name in models:
            stored = self.file[f"metadata/{name}/detector_weights"]
            names, values = (stored[column] for column in stored.dtype.names)
            by_name = dict(zip(text_array(names), values, strict=True))
            weights = np.array([by_name.get(detector, 0.0) for detector in self.detectors.names], float)
            stated = text_attribute(stored.attrs.get("unit", "1 / K2"))
            microkelvin = microkelvin_in(stated.removeprefix("1 / ").removesuffix("2"))
        elif name in self.detectors.columns and self.detectors.columns[name].dtype.kind != "U":
            weights = self.detectors.columns[name].astype(float)
        else:
            raise InputError(
                f"{self.path}: --weights: {name!r} must be variance, uniform, a column of {TABLE}, or a noise model, "
                f"of which it has {models}"
            )
        if microkelvin is None or not (weights > 0).any():
            raise InputError(f"{self.path}: --weights: {name!r} has no positive weight in 1 / K^2 for these detectors")
        with np.errstate(divide="ignore"):
            return np.where(weights > 0, microkelvin**2 / weights, np.inf)

    def _pointing_of_pairs(self, first: Array, second: Array) -> dict[str, Any]:
        """By the boresight if that makes a small scanset and loses nothing; otherwise sample by sample."""
        detectors = self.detectors
        plate = self.get("shared/hwp_angle", required=False)
        if plate is not None and detectors.gamma is None:
            raise InputError(f"{self.path}: {TABLE}: gamma: missing, and the angles behind a half-wave plate need it")
        if not self.choices.keeps_timestreams:
            quarter_turns = (detectors.offsets[first].inv() * detectors.offsets[second]).as_rotvec()
            if plate is None and np.allclose(np.abs(quarter_turns), [0, 0, np.pi / 2], 0, ORTHOGONAL_RADIANS):
                places, _ = _places(detectors.offsets[first])
                return {"boresight": self._angles(self.boresight.on_sky), "focal_plane": places}
            warn(
                "large-scanset",
                f"{self.path}: its pairs are behind a half-wave plate, or not exactly crossed, so each needs its own "
                "pointing and the scanset is not small",
            )
        plate_angle = None if plate is None else plate[()]

        @lru_cache(2)
        def pointing(row: int) -> Array:
            angles = self._angles(self.boresight.on_sky * detectors.offsets[row])
            if plate_angle is not None and detectors.gamma is not None:
                angles[2] += np.degrees(2 * (plate_angle - detectors.gamma[row]))
            return angles

        def angles_of(rows: Array, which: int) -> Rows:
            return Rows((len(rows), self.n_sample), float, lambda pair: pointing(int(rows[pair]))[which])

        return {
            "ra": angles_of(first, 0),
            "dec": angles_of(first, 1),
            "psi": angles_of(first, 2),
            "psi_b": angles_of(second, 2),
        }

    def pair_fields(self) -> dict[str, Any]:
        self.choices.warn_unused(self.path, "detectors that are not demodulated", "frame", "polconv")
        detectors = self.detectors
        first, second = np.transpose(detectors.pairs_in(self.choices.band))
        shape = (len(first), self.n_sample)
        efficiency = detectors.efficiency[first] + detectors.efficiency[second]
        fields = self._pointing_of_pairs(first, second) | self._properties(first.tolist())
        fields["pairs"] = [f"{detectors.names[a]}+{detectors.names[b]}" for a, b in zip(first, second, strict=True)]
        fields["flags"] = Rows(shape, np.uint8, lambda pair: self.flagged(first[pair], second[pair]))
        if self.data is not None:
            read = lru_cache(2)(self.timestream)
            fields["sum"] = Rows(shape, float, lambda pair: (read(first[pair]) + read(second[pair])) / 2)
            fields["diff"] = Rows(
                shape, float, lambda pair: (read(first[pair]) - read(second[pair])) / efficiency[pair]
            )
        if (variances := self._own_variances()) is not None:
            together = variances[first] + variances[second]
            fields["weight_sum"] = 4 / together
            fields["weight_diff"] = efficiency**2 / together
        return fields

    def demodulated_fields(self) -> dict[str, Any]:
        """TOAST demodulates into the frame of its Stokes weights, so the detectors' own angles no longer matter.

        Q and U of a frame that is fixed on the sky are turned to the equatorial one. Horizontal ones stay horizontal,
        since that is where the ground is filtered: each detector is given the angle that points to the ground.
        """
        frame, polconv = demodulation_frame(self.path, self.file, self.choices)
        by_name = self.detectors.triples_in(self.choices.band)
        t_rows, q_rows, u_rows = zip(*by_name.values(), strict=True)
        shape = (len(by_name), self.n_sample)
        efficiency = self.detectors.efficiency
        places, carried = _places(self.detectors.offsets[list(q_rows)])
        places[:, 2] = 0
        in_frame = None
        if frame != "equatorial":
            in_frame = self.boresight.in_frame(self.path, frame)
        if frame == "horizontal" and in_frame is not None:
            usable = np.flatnonzero(~self._bad) if not self._bad.all() else [0]
            places[:, 2] = -euler_angles(in_frame[int(usable[len(usable) // 2])] * carried)[2]

        @lru_cache(1)
        def polarization(detector: int) -> Array:
            q = self.timestream(q_rows[detector]) / efficiency[q_rows[detector]]
            u = self.timestream(u_rows[detector]) / efficiency[u_rows[detector]]
            found = q - 1j * u if polconv == "IAU" else q + 1j * u
            if in_frame is None:
                return found
            # The angle of the detector's x axis in the scanset's frame, less that in the frame of the demodulation.
            # Over the ground this is 0 unless the elevation or the boresight's rotation changes.
            if frame == "horizontal":
                wanted = -places[detector, 2]
            else:
                wanted = euler_angles(self.boresight.on_sky * carried[detector])[2]
            return found * np.exp(2j * np.radians(wanted - euler_angles(in_frame * carried[detector])[2]))

        fields = self._properties(q_rows) | {
            "pairs": list(by_name),
            "boresight": self._angles(self.boresight.on_sky),
            "focal_plane": places,
            "flags": Rows(shape, np.uint8, lambda row: self.flagged(t_rows[row], q_rows[row], u_rows[row])),
            "demodulated": True,
            "sky_frame": frame != "horizontal",
        }
        if self.data is not None:
            fields["q"] = Rows(shape, np.float32, lambda detector: polarization(detector).real)
            fields["u"] = Rows(shape, np.float32, lambda detector: polarization(detector).imag)
        if (variances := self._own_variances()) is not None:
            mean_variance = (variances[list(q_rows)] + variances[list(u_rows)]) / 2
            fields["weight_q"] = fields["weight_u"] = efficiency[list(q_rows)] ** 2 / mean_variance
        if None in t_rows:
            return fields | {"weight_t": np.zeros(len(by_name))}
        if self.data is not None:
            fields["t"] = Rows(shape, np.float32, lambda detector: self.timestream(t_rows[detector]))
        if variances is not None:
            fields["weight_t"] = ratio(1, variances[list(t_rows)])
        return fields

    def halfscans(self, time: Array) -> Array:
        name = f"intervals/{self.choices.intervals}"
        halfscans = _halfscans(time, self.get(name)[()])
        if not np.diff(halfscans).any():
            others = [other for other, spans in self.file["intervals"].items() if spans.size]
            raise InputError(f"{self.path}: {name}: is empty, so there are no halfscans; --intervals may be {others}")
        return halfscans


def read_observation(path: Path, file: h5py.File, choices: Choices) -> Scanset:
    """One observation as a scanset whose rows are computed when they are read."""
    choices.warn_unused(path, "TOAST's observations", "flags")
    reader = _Reader(path, file, choices)
    boresight = reader.boresight
    fields = reader.demodulated_fields() if reader.detectors.demodulated else reader.pair_fields()
    time = reader.get("shared/times")[()]
    return Scanset(
        phase=choices.phase or text_attribute(file.attrs["observation_name"]),
        az=boresight.az,
        halfscans=reader.halfscans(time),
        deck=boresight.rotation,
        name=str(path),
        time=time,
        attributes=scan_attributes(time, boresight.az, boresight.elevation),
        **fields,
    )
