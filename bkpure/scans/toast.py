"""TOAST 3 HDF5 observations as scansets, read with h5py alone."""

import json
import logging
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from ..arrays import Array
from ..errors import InputError
from ..io.product import text_attribute
from ..parallel.comm import Comm, on_root, together
from ..sky.spectra import MICROKELVIN
from .files import reading, write_scanset
from .scanset import Rows, Scanset

log = logging.getLogger("bkpure")
SHARED_MASK, DETECTOR_MASK = 15, 7
"""TOAST's masks for samples that are not fit for science."""
CO_POINTED_ARCMIN, ORTHOGONAL_DEG = 3.0, 10.0


def pair_detectors(offsets: Rotation, bands: Array) -> list[tuple[int, int]]:
    """Pairs of detectors of one band that point the same way and are polarized at right angles, nearest first."""
    axes = offsets.as_matrix()
    near = cKDTree(axes[:, :, 2]).query_pairs(np.radians(CO_POINTED_ARCMIN / 60))
    crossed = [
        (a, b)
        for a, b in near
        if bands[a] == bands[b] and abs(axes[a, :, 0] @ axes[b, :, 0]) < np.radians(ORTHOGONAL_DEG)
    ]
    pairs, taken = [], set[int]()
    for a, b in sorted(crossed, key=lambda ab: (round(np.linalg.norm(axes[ab[0], :, 2] - axes[ab[1], :, 2]), 9), ab)):
        if not {a, b} & taken:
            pairs.append((a, b))
            taken |= {a, b}
    return sorted(pairs)


def _dataset(path: Path, file: h5py.File, name: str, required: bool = True) -> Any:
    if name not in file and required:
        group = name.rpartition("/")[0]
        found = f"; it has {', '.join(file[group])}" if group in file else ", so this is no TOAST observation"
        raise InputError(f"{path}: {name}: missing{found}")
    if isinstance(file.get(name), h5py.Group):
        raise InputError(f"{path}: {name}: is compressed with FLAC; save the observation without compression")
    return file.get(name)


def _halfscans(times: Array, intervals: Array) -> Array:
    """TOAST's intervals hold times, and are open at the end unless that is the observation's last sample."""
    first, last = np.searchsorted(times, intervals)
    return np.column_stack([first, np.where(intervals[1] >= times[-1], len(times), last)])


def read_observation(
    path: Path, intervals: str = "scanning", signal: str = "signal", phase: str | None = None
) -> Scanset:
    """One observation as a scanset whose rows are computed when read; with timestreams if it has `signal`."""
    file = h5py.File(path, "r", locking=False)
    get = partial(_dataset, path, file)
    quaternions, table = get("shared/boresight_radec")[()], get("instrument/focalplane")[()]
    names = json.loads(file.attrs["observation_detectors"])
    known = {text_attribute(name): row for row, name in enumerate(table["name"])}
    table = table[[known[name] for name in names]]

    def column(name: str, default: float) -> Array:
        return table[name] if name in table.dtype.names else np.full(len(table), default)

    offsets, efficiency = Rotation.from_quat(table["quat"]), column("pol_efficiency", 1.0)
    pairs = pair_detectors(offsets, column("bandcenter", 0))
    if not pairs:
        raise InputError(f"{path}: instrument/focalplane: no two detectors point together with crossed polarizations")
    if 2 * len(pairs) < len(names):
        log.warning("%s: %d detector(s) have no partner and are left out", path, len(names) - 2 * len(pairs))
    bad = ~(np.abs(np.linalg.norm(quaternions, axis=1) - 1) < 1e-3)
    boresight = Rotation.from_quat(np.where(bad[:, None], [0, 0, 0, 1.0], quaternions))
    shared, plate, flags = (get(name, False) for name in ("shared/flags", "shared/hwp_angle", "detdata/flags"))
    bad |= shared is not None and (shared[()] & SHARED_MASK) != 0
    cuts = json.loads(file.attrs.get("observation_detector_flags", "{}"))
    data = None if signal == "none" else get(f"detdata/{signal}", signal != "signal")
    unit = "K" if data is None else text_attribute(data.attrs.get("units", "K"))
    if unit not in MICROKELVIN:
        raise InputError(f"{path}: detdata/{signal}: units: {unit!r} is none of K, mK and uK; calibrate it first")

    def detector(index: int) -> tuple[Array, Array, Array]:
        axes = (boresight * offsets[index]).as_matrix()
        (x, y, z), along = axes[:, :, 2].T, axes[:, :, 0].T
        psi = np.arctan2(along[1] * x - along[0] * y, -along[2])
        psi += 0 if plate is None else 2 * (plate[()] - column("gamma", 0)[index])
        return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(psi)

    @lru_cache(1)
    def rows(pair: int) -> dict[str, Array]:
        a, b = pairs[pair]
        found = dict(zip(("ra", "dec", "psi"), detector(a), strict=True)) | {"psi_b": detector(b)[2]}
        found["flags"] = bad | bool((cuts.get(names[a], 0) | cuts.get(names[b], 0)) & DETECTOR_MASK)
        found["flags"] |= flags is not None and ((flags[a] | flags[b]) & DETECTOR_MASK) != 0
        if data is not None:
            first, second = (data[index] * MICROKELVIN[unit] for index in (a, b))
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
    labels = [f"{names[a]}+{names[b]}" for a, b in pairs]
    return Scanset(phase or name, np.degrees(get("shared/azimuth")[()]), halfscans, labels, **fields, name=str(path))


def convert_observations(
    paths: Sequence[Path], folder: Path, comm: Comm, intervals: str = "scanning", signal: str = "signal",
    phase: str | None = None,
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
                scanset = read_observation(path, intervals, signal, phase)
            write_scanset(folder / path.name, scanset)
    log.info("wrote %d scanset(s) to %s", len(paths), folder)
