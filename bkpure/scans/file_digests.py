"""Digests of a scanset file's contents, in parts, so that a change remakes only the products that depend on it."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays import Array
from ..io.hdf5 import reading
from ..runner.digests import digest
from .file_layout import NUMERIC
from .file_reader import read_scanset
from .flag_ranges import FlagRanges
from .scanset import PER_SAMPLE, Scanset


def _hashed(arrays: Iterable[Array], heading: str = "") -> str:
    state = hashlib.sha256(heading.encode())
    for values in arrays:
        state.update(np.ascontiguousarray(values).tobytes())
    return state.hexdigest()


def _field_digest(scanset: Scanset, name: str) -> str:
    values = getattr(scanset, name)
    heading = f"{values.dtype} {values.shape}"
    if isinstance(values, FlagRanges):
        return _hashed([values.bounds, values.ranges], heading)
    if name in PER_SAMPLE:
        return _hashed((scanset.row(name, pair) for pair in range(len(scanset.pairs))), heading)
    return _hashed([values], heading)


def scanset_digests(path: str) -> list[str]:
    """Digests of what R depends on, of the timestreams, and of what only a filter chain reads.

    Without its weights, a timestream is in the first too. Labels and attributes are in none.
    """
    scanset = read_scanset(path, check=False)
    with reading(path):
        parts = {name: _field_digest(scanset, name) for name in NUMERIC if getattr(scanset, name) is not None}
    data = {name: parts.get(name) for name in scanset.streams}

    timing = [parts.pop(name, None) for name in ("time", "sweeps")]
    # Like labels, true-or-false values serve splits and no filter.
    parameters = {name: _hashed([values]) for name, values in scanset.parameters.items() if values.dtype != bool}
    for_filters: list[Any] = [timing, parameters]
    # What only some files have is appended, so that the others keep their digests.
    if scanset.sweep_directions is not None:
        for_filters.append(scanset.sweep_directions.tolist())
    if scanset.azimuth_stats:
        for_filters.append({key: _hashed(vars(stats).values()) for key, stats in scanset.azimuth_stats.items()})

    geometry = {name: value for name, value in parts.items() if name not in data or f"weight_{name}" not in parts}
    for_matrix = [geometry, scanset.phase, scanset.polconv, scanset.deck, list(scanset.pairs)]
    if scanset.demodulated:
        for_matrix.append(scanset.sky_frame)
    return [digest(for_matrix), digest(data), digest(for_filters)]
