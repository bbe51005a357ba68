"""Scanset files (docs/formats.md)."""

import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..io.atomic import replacing, require_space
from ..io.product import text_attribute
from ..parallel.comm import Comm, collect, my_slice, on_root, together
from .scanset import MAX_PAIRS, PER_SAMPLE, Scanset
from .survey import MAX_SCANSETS, Header, Survey

FORMAT, VERSION = "bkpure-scanset", 1
NUMERIC = ("az", "halfscans", *PER_SAMPLE, "boresight", "focal_plane", "weight_sum", "weight_diff")


@contextmanager
def reading(path: str | Path) -> Iterator[None]:
    """Turn HDF5's failures on a file into an InputError."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(f"{path}: truncated, damaged or not an HDF5 file ({error})") from None


def _attributes(path: str | Path, file: h5py.File) -> dict[str, Any]:
    for name in ("format", "version", "phase", "polconv"):
        if name not in file.attrs:
            raise InputError(f"{path}: {name}: this attribute is missing")
        text = text_attribute(file.attrs[name])
        if name == "format" and text != FORMAT:
            raise InputError(f"{path}: format: {text!r} should be {FORMAT!r}")
        if name == "version" and text.removesuffix(".0") != str(VERSION):
            raise InputError(f"{path}: version: {text} is unknown or newer than {VERSION}; upgrade bkpure to read it")
    try:
        deck = float(text_attribute(file.attrs["deck"])) if "deck" in file.attrs else None
    except ValueError:
        raise InputError(f"{path}: deck: this attribute must be a number of degrees") from None
    polconv = text_attribute(file.attrs["polconv"]).strip().upper()
    return {"phase": text_attribute(file.attrs["phase"]), "polconv": polconv, "deck": deck}


def read_scanset(path: str | Path) -> Scanset:
    """Open a scanset file and check its layout. The per-sample datasets stay on disk, and are read a pair at a time."""
    with reading(path):
        file = h5py.File(path, "r", locking=False)
        fields = _attributes(path, file)
        for name in ("az", "halfscans", "pairs"):
            if name not in file:
                raise InputError(f"{path}: {name}: this dataset is missing")
        for name in ("pairs", *NUMERIC):
            if name in file:
                fields[name] = dataset = file[name]
                if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
                    raise InputError(f"{path}: {name}: must be a dataset that holds an array")
                if name != "pairs" and dataset.dtype.kind not in "fiub":
                    raise InputError(f"{path}: {name}: holds {dataset.dtype}, where real numbers are needed")
        if fields["pairs"].ndim != 1 or len(fields["pairs"]) > MAX_PAIRS:
            shape = fields["pairs"].shape
            raise InputError(f"{path}: pairs: shape {shape} must be (n_pair,), within the limit of {MAX_PAIRS} pairs")
        fields["pairs"] = [text_attribute(name) for name in fields["pairs"][()]]
        return Scanset(**fields, name=str(path))


def write_scanset(path: str | Path, scanset: Scanset, attributes: Mapping[str, Any] | None = None) -> None:
    """Write a scanset file, whole or not at all, with any further `attributes`. Not collective."""
    present = {name: value for name in NUMERIC if (value := getattr(scanset, name)) is not None}
    with replacing(path) as temporary:
        require_space(temporary, sum(v.dtype.itemsize * int(np.prod(v.shape)) for v in present.values()) + (1 << 17))
        with h5py.File(temporary, "w", locking=False) as file:
            file.attrs.update(attributes or {})
            file.attrs.update(format=FORMAT, version=VERSION, phase=scanset.phase, polconv=scanset.polconv)
            if scanset.deck is not None:
                file.attrs["deck"] = scanset.deck
            file.create_dataset("pairs", data=list(scanset.pairs), dtype=h5py.string_dtype())
            streams = {}
            for name, value in present.items():
                if name in PER_SAMPLE:
                    streams[name] = file.create_dataset(name, value.shape, value.dtype)
                else:
                    file[name] = value
            for pair in range(len(scanset.pairs)):
                for name, dataset in streams.items():
                    dataset[pair] = present[name][pair]


def find_files(patterns: str | Path | Sequence[str | Path]) -> list[str]:
    """The files that match each glob pattern, in order of name, each once."""
    found: list[str] = []
    for pattern in map(str, [patterns] if isinstance(patterns, str | Path) else patterns):
        # Folders that exist are taken as they are, even if their names hold glob characters.
        root = next(folder for folder in Path(pattern).absolute().parents if folder.is_dir())
        rest = os.path.relpath(Path(pattern).absolute(), root)
        names = [rest] if (root / rest).is_file() else sorted(glob.glob(rest, root_dir=root, recursive=True))
        matches = [str(root / name) for name in names]
        if not matches:
            raise InputError(f"scans.files: no file matches {pattern}")
        found += matches
    if len(found) > MAX_SCANSETS:
        raise InputError(f"scans.files: {len(found)} files exceed the limit of {MAX_SCANSETS}")
    return list(dict.fromkeys(found))


def open_survey(patterns: str | Path | Sequence[str | Path], comm: Comm) -> Survey:
    """Collective: the survey in the scanset files that match glob patterns. The order of names is taken as time."""
    paths = on_root(comm, lambda: find_files(patterns))
    with together(comm):
        headers = [Header.of(read_scanset(path)) for path in paths[my_slice(comm, len(paths))]]
    headers = [header for part in collect(comm, headers) for header in part]
    name = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
    return Survey(headers, lambda index: read_scanset(paths[index]), name)
