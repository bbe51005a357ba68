"""Writing a scanset file (docs/formats.md). Nothing here needs MPI, so it runs inside other programs' jobs."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.atomic import new_hdf5, replacing, require_space
from . import file_layout as layout
from .flag_ranges import FlagRanges
from .scanset import PER_SAMPLE, Scanset

_RANGES_IN_CHUNK = 2048
"""So that reading one detector's flags unpacks little else."""
_SPARE_BYTES = 1 << 17


def _version(scanset: Scanset) -> int:
    """The oldest that holds the scanset well, so that as many releases as possible can read it."""
    mostly_flags = scanset.flags is not None and scanset.ra is None and not scanset.held_streams
    if mostly_flags or scanset.sweep_directions is not None or scanset.azimuth_stats:
        return 3
    return 2 if scanset.demodulated else 1


def _attributes(scanset: Scanset, version: int) -> dict[str, Any]:
    """Those that the format itself defines."""
    attributes = {"format": layout.FORMAT, "version": version, "phase": scanset.phase, "polconv": scanset.polconv}
    if scanset.sky_frame:
        attributes["frame"] = "sky"
    if scanset.deck is not None:
        attributes["deck"] = scanset.deck
    return attributes


def _text(values: Any, version: int) -> Array:
    if version < 3:
        return np.array([str(value) for value in values], h5py.string_dtype())
    # Only strings of a fixed length can be compressed and checksummed.
    encoded = np.array([str(value).encode() for value in values], bytes)
    return encoded.astype(h5py.string_dtype(length=encoded.dtype.itemsize))


def _datasets(path: str | Path, scanset: Scanset, version: int) -> dict[str, Any]:
    """All that the file holds, by name. Arrays of each detector's samples are not yet read."""
    reserved = layout.RESERVED_IN_VERSION_3 if version == 3 else layout.RESERVED_NAMES
    for name in (*scanset.parameters, *scanset.labels):
        if name in reserved or "/" in name or (name in scanset.parameters and name in scanset.labels):
            raise InputError(f"{path}: parameters: {name!r} is the name of another dataset, or holds a /")
    datasets = {"detectors" if scanset.demodulated else "pairs": _text(scanset.pairs, version)}
    datasets |= {name: np.asarray(values) for name, values in scanset.parameters.items()}
    datasets |= {name: _text(values, version) for name, values in scanset.labels.items()}
    datasets |= {name: values for name in layout.NUMERIC if (values := getattr(scanset, name)) is not None}
    if version < 3:
        return datasets

    if "flags" in datasets:
        flags = FlagRanges.of(datasets.pop("flags"))
        datasets[f"{layout.FLAG_RANGES}/bounds"] = flags.bounds
        datasets[f"{layout.FLAG_RANGES}/ranges"] = flags.ranges
    for name in layout.TRACKS:
        if name in datasets and (packed := layout.pack(datasets[name])) is not None:
            del datasets[name]
            datasets[f"{layout.PACKED}/{name}"] = packed
    if scanset.sweep_directions is not None:
        datasets[layout.DIRECTIONS] = scanset.sweep_directions
    for key, stats in scanset.azimuth_stats.items():
        group = f"{layout.AZIMUTH_STATS}/{key}"
        datasets[f"{group}/az"] = stats.az
        datasets[f"{group}/means"] = stats.means.astype(np.float32)
        datasets[f"{group}/sigmas"] = stats.sigmas.astype(np.float32)
    return datasets


def _storage(name: str, shape: tuple[int, ...], version: int) -> dict[str, Any]:
    """How HDF5 is to store a dataset."""
    if version < 3 or 0 in shape:
        return {}
    if name in PER_SAMPLE:
        return {"chunks": (1, shape[1]), "fletcher32": True}
    chunks = shape
    if name == f"{layout.FLAG_RANGES}/ranges":
        chunks = (min(shape[0], _RANGES_IN_CHUNK), 2)
    return {"chunks": chunks, "fletcher32": True, "shuffle": True, "compression": "gzip"}


def write_scanset(path: str | Path, scanset: Scanset, attributes: Mapping[str, Any] | None = None) -> None:
    """Write a scanset file (docs/formats.md). Not collective, and it needs neither MPI nor PETSc.

    Parameters
    ----------
    path
        The HDF5 file, which appears whole or not at all.
    scanset
        In degrees and uK.
    attributes
        Further HDF5 attributes to give it, beside the scanset's own.
    """
    version = _version(scanset)
    datasets = _datasets(path, scanset, version)
    size = sum(values.dtype.itemsize * math.prod(values.shape) for values in datasets.values())
    # From HDF5 1.10 on, a file's own structure has checksums too.
    library = ("v110", "v110") if version == 3 else None
    with replacing(path) as temporary:
        require_space(temporary, size + _SPARE_BYTES)
        with new_hdf5(temporary, library) as file:
            file.attrs.update({**scanset.attributes, **(attributes or {}), **_attributes(scanset, version)})
            by_row = {}
            for name, values in datasets.items():
                dataset = file.create_dataset(name, values.shape, values.dtype, **_storage(name, values.shape, version))
                if name in PER_SAMPLE:
                    by_row[name] = dataset
                elif values.size:
                    dataset[...] = values
            # One detector at a time, since a converter may compute all its arrays together.
            for pair in range(len(scanset.pairs)):
                for name, dataset in by_row.items():
                    dataset[pair] = scanset.row(name, pair)
