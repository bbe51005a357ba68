"""What the readers of other programs' observations share."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from ..io.hdf5 import storage_files
from ..scans.scanset import Scanset

MIXED_BANDS = "%s: the bands %s go into one map, under one beam; choose one with --band"
NOISE_SECONDS = 1.0
"""Noise is measured between means over this time: slower than a demodulator's low-pass, and faster than most 1/f."""


@dataclass(frozen=True)
class Choices:
    """The flags of `bkpure convert`."""

    intervals: str = "scanning"
    signal: str = "signal"
    phase: str | None = None
    band: str | None = None
    unit: str | None = None
    weights: str = "variance"
    polconv: str | None = None
    site: Sequence[float] | None = None
    no_refraction: bool = False


def row_reader(path: Path, item: Any) -> Callable[[int], Array]:
    """What reads one detector's row of a dataset, or of a group that flacarray has compressed."""
    if isinstance(item, h5py.Dataset):
        storage_files(item, f"{path}: {item.name}")
        return item.__getitem__
    if "flacarray_format_version" not in item.attrs:
        raise InputError(
            f"{path}: {item.name}: is compressed, and not by flacarray; save it again with a newer program"
        )
    import flacarray.hdf5

    count = item["stream_starts"].size
    return lambda row: flacarray.hdf5.read_array(item, keep=np.arange(count) == row if count > 1 else None).ravel()


def _white_variance(values: Array, good: Array, length: int) -> float:
    """That of one sample of the white noise that would make successive means of `length` good samples differ so."""
    usable = len(values) // length * length
    whole = good[:usable].reshape(-1, length).all(axis=1)
    steps = np.diff(np.where(good, values, 0)[:usable].reshape(-1, length).mean(axis=1))[whole[1:] & whole[:-1]]
    if len(steps) < 8 and length > 1:
        return _white_variance(values, good, length // 2)
    return float(np.mean(steps**2) * length / 2) if len(steps) else 0.0


def set_weights(scanset: Scanset, choices: Choices) -> None:
    """Give demodulated detectors their inverse noise variances, the same for Q and U; or give every stream 1."""
    count = len(scanset.pairs)
    present = [stream for stream in scanset.streams if getattr(scanset, stream) is not None]
    if choices.weights == "uniform":
        for stream in scanset.streams:
            setattr(scanset, f"weight_{stream}", np.full(count, float(stream in present or not present)))
    elif scanset.demodulated and present:
        inside, variances = np.zeros(len(scanset.az), bool), np.zeros((count, 3))
        for start, stop in scanset.halfscans:
            inside[start:stop] = True
        length = max(1, round(NOISE_SECONDS / max(np.nanmedian(np.diff(scanset.time)), 1e-6)))
        for row, stream in itertools.product(range(count), present):
            values = scanset.row(stream, row).astype(float)
            good = inside & (scanset.row("flags", row) == 0) & np.isfinite(values)
            variances[row, "tqu".index(stream)] = _white_variance(values, good, length)
        if not variances.any():
            raise InputError(
                f"{scanset.name}: the timestreams are constant or flagged throughout; try --weights uniform"
            )
        scanset.weight_t = ratio(1, variances[:, 0])
        scanset.weight_q = scanset.weight_u = ratio(1, variances[:, 1:].mean(axis=1))
