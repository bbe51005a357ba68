"""Scanset files (docs/formats.md)."""

import difflib
import glob
import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from .. import plausibility
from ..arrays import Array
from ..errors import InputError
from ..io.atomic import replacing, require_space
from ..io.hdf5 import member, open_hdf5, reading, storage_files, text_attribute
from ..parallel.comm import Comm, collect, my_slice, on_root, private, together
from ..sky.map_files import microkelvin_in
from .pointing import degrees_in
from .scanset import MAX_PAIRS, PER_SAMPLE, STREAMS, WEIGHTS, Rows, Scanset
from .survey import MAX_SCANSETS, Header, Survey

FORMAT, VERSION = "bkpure-scanset", 2
"""Version 2 adds demodulated detectors. Files of pairs are still written as version 1, which every release reads."""
NUMERIC = ("az", "halfscans", *PER_SAMPLE, "boresight", "focal_plane", *WEIGHTS, "time", "sweeps")
_ONLY_FOR = {
    "pairs": ("pairs", "psi_b", "sum", "diff", "weight_sum", "weight_diff"),
    "detectors": ("detectors", "t", "q", "u", "weight_t", "weight_q", "weight_u"),
}
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "day": 86400.0}
ANGLES = ("az", "ra", "dec", "psi", "psi_b", "boresight", "focal_plane")
Unit = Literal["K", "mK", "uK"]


def _attributes(path: str | Path, file: h5py.File) -> dict[str, Any]:
    for mark, maker in (("observation_detectors", "a TOAST"), ("_axisman", "a sotodlib")):
        if "format" not in file.attrs and mark in file.attrs:
            raise InputError(f"{path}: is {maker} observation; turn it into a scanset with bkpure convert")
    for name in ("format", "version", "phase", "polconv"):
        if name not in file.attrs:
            raise InputError(f"{path}: {name}: this attribute is missing")
        text = text_attribute(file.attrs[name])
        if name == "format" and text != FORMAT:
            raise InputError(f"{path}: format: {text!r} should be {FORMAT!r}")
        if name == "version" and text.removesuffix(".0") not in ("1", "2"):
            raise InputError(f"{path}: version: {text} is unknown or newer than {VERSION}; upgrade bkpure to read it")
    try:
        deck = float(text_attribute(file.attrs["deck"])) if "deck" in file.attrs else None
    except ValueError:
        raise InputError(f"{path}: deck: this attribute must be a number of degrees") from None
    polconv = text_attribute(file.attrs["polconv"]).strip().upper()
    fields = {"phase": text_attribute(file.attrs["phase"]), "polconv": polconv, "deck": deck}
    if _rows_name(file) == "detectors":
        frame = text_attribute(file.attrs.get("frame", "detector")).strip().lower()
        if frame not in ("detector", "sky"):
            raise InputError(f"{path}: frame: {frame!r} is neither detector nor sky")
        fields |= {"demodulated": True, "sky_frame": frame == "sky"}
    return fields


def _rows_name(file: h5py.File) -> str:
    """The dataset that names the rows, which says whether they are pairs or demodulated detectors."""
    return "detectors" if "detectors" in file and "pairs" not in file else "pairs"


def _known_names(file: h5py.File) -> list[str]:
    other = _ONLY_FOR["pairs" if _rows_name(file) == "detectors" else "detectors"]
    return [name for name in ("pairs", "detectors", *NUMERIC) if name not in other]


def _parameters(file: h5py.File, count: int) -> dict[str, h5py.Dataset]:
    """Every other dataset that has a number for each row."""
    others = {name: file.get(name) for name in sorted(set(file) - set(_known_names(file)))}
    others = {name: item for name, item in others.items() if isinstance(item, h5py.Dataset)}
    return {name: item for name, item in others.items() if item.shape == (count,) and item.dtype.kind in "fiu"}


def _datasets(path: str | Path, file: h5py.File) -> dict[str, h5py.Dataset]:
    datasets = {name: found for name in _known_names(file) if (found := member(file, name)) is not None}
    if _rows_name(file) == "pairs":
        # These names once meant nothing in a file of pairs, so anything that cannot be them is still passed over.
        for name, shape in (("time", getattr(datasets.get("az"), "shape", None)), ("sweeps", (2,))):
            item = datasets.get(name)
            fits = isinstance(item, h5py.Dataset) and item.shape and item.shape[name == "sweeps" :] == shape
            if item is not None and not (fits and item.dtype.kind in "fiu"):
                del datasets[name]
    for name, dataset in datasets.items():
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
            raise InputError(f"{path}: {name}: must be a dataset that holds an array")
        if name in NUMERIC and dataset.dtype.kind not in "fiub":
            raise InputError(f"{path}: {name}: holds {dataset.dtype}, where real numbers are needed")
        storage_files(dataset, f"{path}: {name}")
    return datasets


def _check_names(path: str | Path, file: h5py.File, datasets: Mapping[str, h5py.Dataset]) -> None:
    """Other datasets may be in the file, unless one looks like a misspelling of one that is absent."""
    absent = [name for name in _known_names(file) if name not in (*datasets, "time", "sweeps")]
    unneeded = ("boresight", "focal_plane") if "ra" in datasets else ("ra", "dec", "psi") * ("boresight" in datasets)
    absent = [name for name in absent if name not in unneeded]
    for name in sorted(set(file) - set(datasets)):
        words = set(re.split(r"[\W_]+", name.lower()))
        plain = name.lower().strip().replace("difference", "diff").removeprefix("demod").replace("dst", "t")
        close = difflib.get_close_matches(plain, absent, 1, 0.8)
        close += [other for other in absent if words in ({*other.split("_")}, {other, "pair"}, {other, "det"})]
        if close:
            cause = f"{name}: this dataset is not used; should it be called {close[0]}?"
            plausibility.refuse(path, f"{cause} Rename it", plausibility.SCANS_KEY)
    for name in STREAMS:
        dataset = datasets.get(name)
        if dataset is not None and dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
            plausibility.refuse(path, f"{name}: was created and never written", plausibility.SCANS_KEY)


def _scale(path: str | Path, name: str, dataset: h5py.Dataset, unit: Unit | None) -> float:
    """What takes a dataset to degrees, uK or 1 / uK^2, from the `unit` of the timestreams or else its attribute."""
    key = next((key for key in dataset.attrs if key.lower() in ("units", "unit")), None)
    stated = text_attribute(dataset.attrs[key]).strip() if key else ""
    if name == "time":
        return _SECONDS.get(stated.lower(), _SECONDS.get(stated.lower().removesuffix("s"), 1.0))
    if name in STREAMS:
        scale = microkelvin_in(unit or stated or "uK")
        if scale is None:
            raise InputError(
                f"{path}: {name}: units: {stated!r} is none of K, mK and uK; calibrate it, or set scans.unit"
            )
        return scale
    if name in ANGLES and stated:
        scale = degrees_in(stated)
        if scale is None:
            raise InputError(f"{path}: {name}: units: {stated!r} is neither deg nor rad")
        return scale
    if name.startswith("weight"):
        return (microkelvin_in(re.sub(r"^1\s*/|[*^]*-?2", "", stated)) or 1.0) ** -2
    return 1.0


def _scaled_row(dataset: h5py.Dataset, scale: float, pair: int) -> Array:
    return scale * dataset[pair].astype(float)


def read_scanset(path: str | Path, unit: Unit | None = None, check: bool = True) -> Scanset:
    """Open a scanset file and check its layout. Not collective.

    Parameters
    ----------
    path
        The HDF5 file (docs/formats.md).
    unit
        Of the timestreams. By default their attribute `units` gives it, or else it is uK.
    check
        Whether to refuse datasets that look misspelt or were never written.

    Returns
    -------
    Scanset
        In degrees and uK. Its per-sample datasets stay on disk, and are read a pair at a time.
    """
    with reading(path):
        file = open_hdf5(path)
        fields = _attributes(path, file)
        datasets = _datasets(path, file)
        if check:
            _check_names(path, file, datasets)
        rows = _rows_name(file)
        for name in ("az", "halfscans", rows):
            if name not in datasets:
                raise InputError(f"{path}: {name}: this dataset is missing")
        pairs = datasets.pop(rows)
        if pairs.ndim != 1 or len(pairs) > MAX_PAIRS:
            raise InputError(
                f"{path}: {rows}: shape {pairs.shape} must be (n_pair,), within the limit of {MAX_PAIRS} pairs"
            )
        for name, dataset in datasets.items():
            scale = _scale(path, name, dataset, unit)
            if scale == 1:
                fields[name] = dataset
            elif name in PER_SAMPLE:
                fields[name] = Rows(dataset.shape, float, partial(_scaled_row, dataset, scale))
            else:
                fields[name] = scale * dataset[()].astype(float)
        fields["parameters"] = {name: item[()] for name, item in _parameters(file, len(pairs)).items()}
        return Scanset(**fields, pairs=[text_attribute(name) for name in pairs[()]], name=str(path))


def linked_files(path: str | Path) -> list[str]:
    """The other files that hold values of a scanset file, through links, virtual datasets or external storage."""
    with reading(path):
        datasets = _datasets(path, open_hdf5(path))
        files = {file for name, dataset in datasets.items() for file in storage_files(dataset, f"{path}: {name}")}
    return sorted(str(file.absolute()) for file in files if file.resolve() != Path(path).resolve())


def write_scanset(path: str | Path, scanset: Scanset, attributes: Mapping[str, Any] | None = None) -> None:
    """Write a scanset file (docs/formats.md). Not collective.

    Parameters
    ----------
    path
        The HDF5 file, which appears whole or not at all.
    scanset
        In degrees and uK.
    attributes
        Further HDF5 attributes to give it.
    """
    present = {name: value for name in NUMERIC if (value := getattr(scanset, name)) is not None}
    with replacing(path) as temporary:
        require_space(temporary, sum(v.dtype.itemsize * int(np.prod(v.shape)) for v in present.values()) + (1 << 17))
        with h5py.File(temporary, "w", locking=False) as file:
            file.attrs.update(attributes or {})
            version, rows = (VERSION, "detectors") if scanset.demodulated else (1, "pairs")
            file.attrs.update(format=FORMAT, version=version, phase=scanset.phase, polconv=scanset.polconv)
            if scanset.sky_frame:
                file.attrs["frame"] = "sky"
            if scanset.deck is not None:
                file.attrs["deck"] = scanset.deck
            file.create_dataset(rows, data=list(scanset.pairs), dtype=h5py.string_dtype())
            for name, values in scanset.parameters.items():
                if name in ("pairs", "detectors", *NUMERIC) or "/" in name:
                    raise InputError(f"{path}: parameters: {name!r} is the name of another dataset, or holds a /")
                file[name] = values
            streams = {}
            for name, value in present.items():
                if name in PER_SAMPLE:
                    streams[name] = file.create_dataset(name, value.shape, value.dtype)
                else:
                    file[name] = value
            for pair in range(len(scanset.pairs)):
                for name, dataset in streams.items():
                    dataset[pair] = present[name][pair]


def find_files(patterns: str | Path | Sequence[str | Path], key: str = "scans.files") -> list[str]:
    """The files that match each glob pattern, in order of name, each once."""
    found: list[str] = []
    for pattern in map(str, [patterns] if isinstance(patterns, str | Path) else patterns):
        # Folders that exist are taken as they are, even if their names hold glob characters.
        root = next(folder for folder in Path(pattern).absolute().parents if folder.is_dir())
        rest = os.path.relpath(Path(pattern).absolute(), root)
        names = [rest] if (root / rest).is_file() else sorted(glob.glob(rest, root_dir=root, recursive=True))
        matches = [str(root / name) for name in names]
        if not matches:
            raise InputError(f"{key}: no file matches {pattern}")
        found += matches
    if len(found) > MAX_SCANSETS:
        raise InputError(f"{key}: {len(found)} files exceed the limit of {MAX_SCANSETS}")
    return list(dict.fromkeys(found))


def open_survey(
    patterns: str | Path | Sequence[str | Path], comm: Comm, unit: Unit | None = None, check: bool = True,
    sample_rate_hz: float | None = None,
) -> Survey:  # fmt: skip
    """Collective: the survey in a set of scanset files.

    Parameters
    ----------
    patterns
        One or more glob patterns. The order of the files' names is taken as time.
    comm
        The MPI communicator.
    unit
        Of the timestreams. By default their attribute `units` gives it, or else it is uK.
    check
        Whether to refuse scans that cannot be what they say, here and in each pass over them (docs/inputs.md).
    sample_rate_hz
        For files that have no `time`.

    Returns
    -------
    Survey
        It opens each file when a rank needs it.
    """
    comm = private(comm)
    paths = on_root(comm, lambda: find_files(patterns))

    def read(path: str, check: bool) -> Scanset:
        scanset = read_scanset(path, unit, check)
        if scanset.time is None and sample_rate_hz:
            scanset.time = np.arange(len(scanset.az)) / sample_rate_hz
        return scanset

    with together(comm):
        headers = [Header.of(read(path, check)) for path in paths[my_slice(comm, len(paths))]]
    headers = [header for part in collect(comm, headers) for header in part]
    name = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
    return Survey(headers, lambda index: read(paths[index], False), name, check, unit is not None)
