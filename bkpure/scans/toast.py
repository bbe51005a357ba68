"""TOAST 3 HDF5 observations as scansets, read with h5py alone."""

import json
import logging
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array
from ..errors import InputError
from ..io.hdf5 import member, open_hdf5, reading, storage_files, text_attribute
from ..parallel.comm import Comm, on_root, together
from ..sky.map_files import microkelvin_in
from .files import write_scanset
from .scanset import Rows, Scanset
from .toast_detectors import TABLE, Detectors

log = logging.getLogger("bkpure")
SHARED_MASK, DETECTOR_MASK = 15, 7
"""TOAST's masks for samples that are not fit for science."""


def _dataset(path: Path, file: h5py.File, name: str, required: bool = True) -> Any:
    if name not in file and required:
        group = name.rpartition("/")[0]
        found = f"; it has {', '.join(file[group])}" if group in file else ", so this is no TOAST observation"
        raise InputError(f"{path}: {name}: missing{found}")
    dataset = member(file, name)
    if isinstance(dataset, h5py.Group):
        raise InputError(f"{path}: {name}: is compressed with FLAC; save the observation without compression")
    if dataset is not None:
        storage_files(dataset, f"{path}: {name}")
    return dataset


def _halfscans(times: Array, intervals: Array) -> Array:
    """TOAST's intervals hold times, and are open at the end unless that is the observation's last sample."""
    first, last = np.searchsorted(times, intervals)
    return np.column_stack([first, np.where(intervals[1] >= times[-1], len(times), last)])


def read_observation(
    path: Path, intervals: str = "scanning", signal: str = "signal", phase: str | None = None, band: str | None = None
) -> Scanset:
    """One observation as a scanset whose rows are computed when read; with timestreams if it has `signal`."""
    file = open_hdf5(path)
    get = partial(_dataset, path, file)
    quaternions = get("shared/boresight_radec")[()]
    get(TABLE)
    detectors = Detectors.read(path, file)
    names, efficiency, pairs = detectors.names, detectors.efficiency, detectors.pairs_in(band)
    bad = ~(np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 1e-3)
    boresight = Rotation.from_quat(np.where(bad[:, None], [0, 0, 0, 1.0], quaternions))
    shared, plate, flags = (get(name, False) for name in ("shared/flags", "shared/hwp_angle", "detdata/flags"))
    bad |= shared is not None and (shared[()] & SHARED_MASK) != 0
    if plate is not None:
        if detectors.gamma is None:
            raise InputError(f"{path}: {TABLE}: gamma: missing, and the angles behind a half-wave plate need it")
        plate = plate[()]
    cuts = json.loads(file.attrs.get("observation_detector_flags", "{}"))
    data = None if signal == "none" else get(f"detdata/{signal}", signal != "signal")
    unit = "K" if data is None else text_attribute(data.attrs.get("units", "K"))
    microkelvin = microkelvin_in(unit)
    if microkelvin is None:
        raise InputError(f"{path}: detdata/{signal}: units: {unit!r} is none of K, mK and uK; calibrate it first")

    def detector(index: int) -> tuple[Array, Array, Array]:
        axes = (boresight * detectors.offsets[index]).as_matrix()
        (x, y, z), along = axes[:, :, 2].T, axes[:, :, 0].T
        psi = np.arctan2(along[1] * x - along[0] * y, -along[2])
        if plate is not None and detectors.gamma is not None:
            psi += 2 * (plate - detectors.gamma[index])
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(psi)

    @lru_cache(1)
    def rows(pair: int) -> dict[str, Array]:
        a, b = pairs[pair]
        found = dict(zip(("ra", "dec", "psi"), detector(a), strict=True)) | {"psi_b": detector(b)[2]}
        found["flags"] = bad | bool((cuts.get(names[a], 0) | cuts.get(names[b], 0)) & DETECTOR_MASK)
        found["flags"] |= flags is not None and ((flags[a] | flags[b]) & DETECTOR_MASK) != 0
        if data is not None:
            first, second = (data[index].astype(float) * microkelvin for index in (a, b))
            found |= {"sum": (first + second) / 2, "diff": (first - second) / (efficiency[a] + efficiency[b])}
        return found

    def value(name: str, pair: int) -> Array:
        return rows(pair)[name]

    shape = (len(pairs), len(quaternions))
    fields: dict[str, Any] = {
        name: Rows(shape, np.uint8 if name == "flags" else float, partial(value, name)) for name in rows(0)
    }
    name = text_attribute(file.attrs["observation_name"])
    halfscans = _halfscans(get("shared/times")[()], get(f"intervals/{intervals}")[()])
    if not np.diff(halfscans).any():
        others = [other for other, spans in file["intervals"].items() if spans.size]
        raise InputError(
            f"{path}: intervals/{intervals}: is empty, so there are no halfscans; --intervals may be {others}"
        )
    labels = [f"{names[a]}+{names[b]}" for a, b in pairs]
    return Scanset(phase or name, np.degrees(get("shared/azimuth")[()]), halfscans, labels, **fields, name=str(path))


def convert_observations(
    paths: Sequence[Path], folder: Path, comm: Comm, intervals: str = "scanning", signal: str = "signal",
    phase: str | None = None, band: str | None = None,
) -> None:  # fmt: skip
    """Collective: write a scanset file in `folder` for each observation, under the same name."""

    def check() -> None:
        targets = [(folder / path.name).resolve() for path in paths]
        if len(set(targets)) < len(targets) or set(targets) & {path.resolve() for path in paths}:
            raise InputError(
                f"{folder}: the scansets would replace an observation or each other; choose another folder"
            )

    on_root(comm, check)
    with together(comm):
        for path in paths[comm.rank :: comm.size]:
            with reading(path):
                scanset = read_observation(path, intervals, signal, phase, band)
            write_scanset(folder / path.name, scanset)
    log.info("wrote %d scanset(s) to %s", len(paths), folder)
