"""Opening a scanset file (docs/formats.md), whoever wrote it. Each detector's samples stay on disk until needed."""

import difflib
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from .. import plausibility
from ..arrays import Array
from ..errors import InputError
from ..io.hdf5 import member, open_hdf5, reading, storage_files, text_array, text_attribute
from ..sky.map_units import microkelvin_in
from . import file_layout as layout
from .flag_ranges import FlagRanges
from .on_demand import OnDemand, Rows
from .pointing import degrees_in
from .scanset import MAX_PAIRS, PER_SAMPLE, STREAMS, Scanset
from .timeline import AzimuthStats

Unit = Literal["K", "mK", "uK"]
_ONLY_FOR = {
    "pairs": ("pairs", "psi_b", "sum", "diff", "weight_sum", "weight_diff"),
    "detectors": ("detectors", "t", "q", "u", "weight_t", "weight_q", "weight_u"),
}
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "day": 86400.0}
_ANGLES = ("az", "ra", "dec", "psi", "psi_b", "boresight", "focal_plane")


def _scaled_row(dataset: h5py.Dataset, scale: float, pair: int) -> Array:
    return scale * dataset[pair].astype(float)


def _is_real(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.shape is not None and item.dtype.kind in "fiu"


class _File:
    """An open scanset file. `rows_name` is the dataset that names its rows: "pairs", or "detectors" if demodulated."""

    def __init__(self, path: str | Path) -> None:
        self.path = path
        self.file = open_hdf5(path)
        self.version = self._checked_version()
        demodulated = "detectors" in self.file and "pairs" not in self.file
        self.rows_name = "detectors" if demodulated else "pairs"
        foreign = _ONLY_FOR["pairs" if demodulated else "detectors"]
        self.known_names = [name for name in layout.RESERVED_NAMES if name not in foreign]
        self.datasets = self._known_datasets()

    def _required(self, name: str) -> str:
        if name not in self.file.attrs:
            raise InputError(f"{self.path}: {name}: this attribute is missing")
        return text_attribute(self.file.attrs[name])

    def _checked_version(self) -> int:
        for mark, maker in (("observation_detectors", "a TOAST"), ("_axisman", "a sotodlib")):
            if "format" not in self.file.attrs and mark in self.file.attrs:
                raise InputError(f"{self.path}: is {maker} observation; turn it into a scanset with bkpure convert")
        if (stated := self._required("format")) != layout.FORMAT:
            raise InputError(f"{self.path}: format: {stated!r} should be {layout.FORMAT!r}")
        version = self._required("version")
        for number in range(1, layout.VERSION + 1):
            if version.removesuffix(".0") == str(number):
                return number
        raise InputError(
            f"{self.path}: version: {version} is unknown or newer than {layout.VERSION}; upgrade bkpure to read it"
        )

    def _known_datasets(self) -> dict[str, h5py.Dataset]:
        datasets = {name: found for name in self.known_names if (found := member(self.file, name)) is not None}
        if self.rows_name == "pairs":
            # Files of version 1 may use these names for anything, so what cannot be them is passed over.
            time = datasets.get("time")
            if not (_is_real(time) and datasets["time"].shape == getattr(datasets.get("az"), "shape", None)):
                datasets.pop("time", None)
            if not (_is_real(datasets.get("sweeps")) and datasets["sweeps"].shape[1:] == (2,)):
                datasets.pop("sweeps", None)
        for name, dataset in datasets.items():
            if not isinstance(dataset, h5py.Dataset) or dataset.shape is None:
                raise InputError(f"{self.path}: {name}: must be a dataset that holds an array")
            if name in layout.NUMERIC and dataset.dtype.kind not in "fiub":
                raise InputError(f"{self.path}: {name}: holds {dataset.dtype}, where real numbers are needed")
            storage_files(dataset, f"{self.path}: {name}")
        return datasets

    def header(self) -> dict[str, Any]:
        """The Scanset's fields that the format's own attributes give."""
        attributes = self.file.attrs
        fields: dict[str, Any] = {"phase": self._required("phase")}
        fields["polconv"] = self._required("polconv").strip().upper()
        if "deck" in attributes:
            try:
                fields["deck"] = float(text_attribute(attributes["deck"]))
            except ValueError:
                raise InputError(f"{self.path}: deck: this attribute must be a number of degrees") from None
        if self.rows_name == "detectors":
            frame = text_attribute(attributes.get("frame", "detector")).strip().lower()
            if frame not in ("detector", "sky"):
                raise InputError(f"{self.path}: frame: {frame!r} is neither detector nor sky")
            fields["demodulated"] = True
            fields["sky_frame"] = frame == "sky"
        return fields

    def row_names(self) -> list[str]:
        if self.rows_name not in self.datasets:
            raise InputError(f"{self.path}: {self.rows_name}: this dataset is missing")
        names = self.datasets[self.rows_name]
        if names.ndim != 1 or len(names) > MAX_PAIRS:
            raise InputError(
                f"{self.path}: {self.rows_name}: shape {names.shape} must be (n_pair,), within the limit of "
                f"{MAX_PAIRS} pairs"
            )
        return text_array(names[()]).tolist()

    def _scale(self, name: str, unit: Unit | None) -> float:
        """What takes a dataset to degrees, seconds, uK or 1 / uK^2, from the timestreams' `unit` or its attribute."""
        attributes = self.datasets[name].attrs
        key = next((key for key in attributes if key.lower() in ("units", "unit")), None)
        stated = text_attribute(attributes[key]).strip() if key else ""
        if name == "time":
            return _SECONDS.get(stated.lower(), _SECONDS.get(stated.lower().removesuffix("s"), 1.0))
        if name in STREAMS:
            scale = microkelvin_in(unit or stated or "uK")
            if scale is None:
                raise InputError(
                    f"{self.path}: {name}: units: {stated!r} is none of K, mK and uK; calibrate it, or set scans.unit"
                )
            return scale
        if name in _ANGLES and stated:
            scale = degrees_in(stated)
            if scale is None:
                raise InputError(f"{self.path}: {name}: units: {stated!r} is neither deg nor rad")
            return scale
        if name.startswith("weight"):
            temperature = re.sub(r"^1\s*/|[*^]*-?2", "", stated)
            return (microkelvin_in(temperature) or 1.0) ** -2
        return 1.0

    def arrays(self, unit: Unit | None) -> dict[str, Any]:
        """The Scanset's numeric fields, in its units."""
        arrays: dict[str, Any] = {}
        for name, dataset in self.datasets.items():
            if name == self.rows_name:
                continue
            scale = self._scale(name, unit)
            if scale == 1:
                arrays[name] = dataset
            elif name in PER_SAMPLE:
                arrays[name] = Rows(dataset.shape, float, partial(_scaled_row, dataset, scale))
            else:
                arrays[name] = scale * dataset[()].astype(float)
        if self.version >= 3:
            arrays |= self._decoded(arrays)
        return arrays

    def _decoded(self, plain: Mapping[str, Any]) -> dict[str, Any]:
        """The fields that version 3 stores in its own ways."""
        found: dict[str, Any] = {}
        for name in layout.TRACKS:
            if f"{layout.PACKED}/{name}" in self.file:
                found[name] = layout.unpack(self.file[layout.PACKED][name][()].astype(np.uint64, copy=False))
        az = found.get("az", plain.get("az"))
        if layout.FLAG_RANGES in self.file and az is not None:
            found["flags"] = self._flag_ranges(az.size)
        for name in found.keys() & plain.keys():
            raise InputError(f"{self.path}: {name}: is given twice, as a plain dataset and in a compact form")
        if layout.DIRECTIONS in self.file:
            found["sweep_directions"] = self.file[layout.DIRECTIONS][()]
        return found

    def _flag_ranges(self, n_sample: int) -> FlagRanges:
        bounds = self.file[layout.FLAG_RANGES]["bounds"][()]
        ranges = self.file[layout.FLAG_RANGES]["ranges"]
        in_order = bounds.ndim == 1 and bounds.size and bounds[0] == 0 and (np.diff(bounds) >= 0).all()
        if not (in_order and ranges.shape == (bounds[-1], 2) and {bounds.dtype.kind, ranges.dtype.kind} <= {"i", "u"}):
            raise InputError(
                f"{self.path}: {layout.FLAG_RANGES}: needs whole numbers: ranges of shape (n, 2), and bounds that rise "
                "from 0 to n"
            )

        def read(part: slice) -> Array:
            with reading(self.path):
                spans = ranges[part]
            if ((spans[:, 0] < 0) | (spans[:, 0] > spans[:, 1]) | (spans[:, 1] > n_sample)).any():
                raise InputError(f"{self.path}: {layout.FLAG_RANGES}: a range is reversed or beyond the samples")
            return spans

        return FlagRanges(bounds, read, n_sample)

    def check_names(self, present: set[str], n_row: int) -> None:
        """Other datasets may be in the file, unless one looks like a misspelling of a field that is not `present`."""
        unneeded = {"time", "sweeps"}
        if "ra" in present:
            unneeded |= {"boresight", "focal_plane"}
        elif "boresight" in present:
            unneeded |= {"ra", "dec", "psi"}
        absent = [name for name in self.known_names if name not in {*present, *self.datasets, *unneeded}]
        others = set(self.file) - set(self.datasets)
        if self.version >= 3:
            # Dotted names are other programs' fields, which a converter has carried over.
            others = {name for name in others - set(layout.RESERVED_IN_VERSION_3) if "." not in name}
        for name in sorted(others):
            meant = _misspelling_of(name, absent)
            if meant and not (meant in PER_SAMPLE and getattr(self.file.get(name), "shape", None) == (n_row,)):
                cause = f"{name}: this dataset is not used; should it be called {meant}?"
                plausibility.refuse(self.path, f"{cause} Rename it", plausibility.SCANS_KEY)
        for name in STREAMS:
            dataset = self.datasets.get(name)
            if dataset is not None and dataset.size and not dataset.is_virtual and not dataset.id.get_storage_size():
                plausibility.refuse(self.path, f"{name}: was created and never written", plausibility.SCANS_KEY)

    def _names_in(self, group: str) -> list[str]:
        with reading(self.path):
            return sorted(self.file[group]) if group in self.file else []

    def _attribute_names(self) -> list[str]:
        with reading(self.path):
            return sorted(self.file.attrs)

    def _column(self, n_row: int, text: bool, name: str) -> Array | None:
        """A dataset of no set meaning with a number, or else a `text`, for each row."""
        if name in self.known_names or (self.version >= 3 and name == layout.DIRECTIONS):
            return None
        with reading(self.path):
            # Files made by hand may hold stray links that lead nowhere.
            item = self.file.get(name) if self.version < 3 else member(self.file, name)
            if not isinstance(item, h5py.Dataset) or item.shape != (n_row,):
                return None
            if text:
                return text_array(item[()]) if h5py.check_string_dtype(item.dtype) else None
            return item[()] if item.dtype.kind in "fiub" else None

    def _attribute(self, name: str) -> float | str | None:
        """An attribute of no set meaning that is one number or one text."""
        with reading(self.path):
            if name in layout.RESERVED_ATTRIBUTES or name not in self.file.attrs:
                return None
            value = np.asarray(self.file.attrs[name])
        if value.size != 1:
            return None
        if value.dtype.kind in "fiub":
            return float(value.item())
        return text_attribute(value) if isinstance(value.item(), str | bytes) else None

    def _azimuth_stats(self, key: str) -> AzimuthStats | None:
        with reading(self.path):
            if self.version < 3 or f"{layout.AZIMUTH_STATS}/{key}" not in self.file:
                return None
            group = self.file[layout.AZIMUTH_STATS][key]
            return AzimuthStats(*(group[name][()].astype(float) for name in ("az", "means", "sigmas")))

    def mappings(self, n_row: int) -> dict[str, Any]:
        """The Scanset's fields that hold values by name."""
        names = partial(self._names_in, "/")
        found: dict[str, Mapping[str, Any]] = {
            "parameters": OnDemand(names, partial(self._column, n_row, False)),
            "labels": OnDemand(names, partial(self._column, n_row, True)),
            "attributes": OnDemand(self._attribute_names, self._attribute),
            "azimuth_stats": OnDemand(partial(self._names_in, layout.AZIMUTH_STATS), self._azimuth_stats),
        }
        if self.version < 3:
            # These files have few such values, and reading them now may let the file close.
            return {field: dict(values) for field, values in found.items()}
        return found


def _misspelling_of(name: str, candidates: list[str]) -> str | None:
    plain = name.lower().strip().replace("difference", "diff").removeprefix("demod").replace("dst", "t")
    close = difflib.get_close_matches(plain, candidates, 1, 0.8)
    words = set(re.split(r"[\W_]+", name.lower()))
    close += [other for other in candidates if words in ({*other.split("_")}, {other, "pair"}, {other, "det"})]
    return close[0] if close else None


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
        file = _File(path)
        header = file.header()
        arrays = file.arrays(unit)
        if check:
            n_row = getattr(file.datasets.get(file.rows_name), "size", 0)
            file.check_names(set(arrays), n_row)
        for name in ("az", "halfscans"):
            if name not in arrays:
                raise InputError(f"{path}: {name}: this dataset is missing")
        pairs = file.row_names()
        return Scanset(**header, **arrays, **file.mappings(len(pairs)), pairs=pairs, name=str(path))


def linked_files(path: str | Path) -> list[str]:
    """The other files that hold values of a scanset file, through links, virtual datasets or external storage."""
    files: set[Path] = set()
    with reading(path):
        for name, dataset in _File(path).datasets.items():
            files |= storage_files(dataset, f"{path}: {name}")
    return sorted(str(file.absolute()) for file in files if file.resolve() != Path(path).resolve())
