"""Other programs' HDF5 files: opening them, following their links, and saying truly why one cannot be read."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..arrays import Array
from ..errors import InputError, raise_if_exhausted

# Importing it registers Zstandard, Blosc, LZ4 and other compression filters. A user's sotodlib job can do without.
with suppress(ImportError):
    import hdf5plugin  # noqa: F401


def text_attribute(value: Any) -> str:
    """An HDF5 string, whichever of its several types holds it."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def text_array(values: Array) -> Array:
    """An array (n,) of HDF5 strings, or of anything else, as NumPy's own strings."""
    if values.dtype.kind == "S":
        with suppress(UnicodeDecodeError):
            return values.astype(str)
    return np.array([text_attribute(value) for value in values], str)


def open_hdf5(path: str | Path) -> h5py.File:
    """Open a file to read, even if this or another program has it open already."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        # HDF5 wants the settings with which the file is open elsewhere: its usual lock, or a single writer's.
        for settings in ({}, {"swmr": True, "locking": False}):
            with suppress(OSError):
                return h5py.File(path, "r", **settings)
        raise


def _held_by_a_writer(path: str | Path) -> bool:
    """HDF5 locks a file with flock while it is open for writing."""
    with suppress(OSError), open(path, "rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


@contextmanager
def reading(path: str | Path) -> Iterator[None]:
    """Turn HDF5's failures on a file into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except PermissionError:
        raise InputError(f"{path}: permission denied") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder") from None
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise_if_exhausted(error)
        if _held_by_a_writer(path):
            raise InputError(f"{path}: is open for writing in another program; close it there") from None
        if "already open" in str(error):
            raise InputError(
                f"{path}: is open for writing in another program; close it there, or if that program has ended, "
                "clear the mark with h5clear -s"
            ) from None
        raise InputError(f"{path}: truncated, damaged or not an HDF5 file ({error})") from None


def member(file: h5py.Group, name: str) -> Any:
    """A file's dataset or group, or None if it has none of this name. A link that leads nowhere is refused."""
    if "/" in name and name not in file:
        return None
    link = file.get(name, getlink=True)
    if link is None:
        return None
    try:
        return file[name]
    except (KeyError, OSError) as error:
        raise_if_exhausted(error)
        if isinstance(link, h5py.HardLink):
            raise
        target = f"{link.filename}:{link.path}" if isinstance(link, h5py.ExternalLink) else link.path
        cause = "which is missing, damaged or open for writing in another program"
        raise InputError(f"{file.file.filename}: {name}: is a link to {target}, {cause}") from None


def _linked_file(dataset: h5py.Dataset, name: str) -> Path | None:
    """Where HDF5 finds a file that a virtual dataset names."""
    own = Path(dataset.file.filename)
    if name == ".":
        return own
    places = (own.parent / name, Path(name), own.parent / Path(name).name, Path(Path(name).name))
    return next((place for place in places if place.is_file()), None)


def storage_files(dataset: h5py.Dataset, label: str, depth: int = 0) -> set[Path]:
    """The files that hold a dataset's values. Refuses one that cannot be read, which HDF5 may fill with zeros."""
    files = {Path(dataset.file.filename)} | {Path(name) for name, _, _ in dataset.external or ()}
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{label}: is compressed with the HDF5 filter {code} {text_attribute(name)}, which neither h5py nor "
                "hdf5plugin has; add its plugin to HDF5_PLUGIN_PATH, or save the file without it"
            )
    if not dataset.is_virtual:
        return files
    sources = {(part.file_name, part.dset_name) for part in dataset.virtual_sources()}
    for file_name, name in sorted(sources):
        path = _linked_file(dataset, file_name)
        with reading(path or file_name):
            source = member(open_hdf5(path), name) if path else None
        if not isinstance(source, h5py.Dataset) or depth > 8:
            raise InputError(f"{label}: is a virtual dataset that links to {file_name}:{name}, which is missing")
        files |= storage_files(source, label, depth + 1)
    return files
