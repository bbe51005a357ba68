"""One view of sotodlib's AxisManager, whether it is saved in an HDF5 file or is an object in memory.

sotodlib is not imported. Nested managers are flattened into dotted names, such as "focal_plane.xi", and every field is
given on the outermost manager's detectors and samples, whatever its shape and its encoding.
"""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import h5py
import numpy as np
import scipy.sparse
from astropy import units

from ..arrays import Array
from ..errors import InputError
from ..io.hdf5 import member, text_array
from ..scans.timeline import true_spans
from .foreign import row_reader


@dataclass(frozen=True)
class Axes:
    """Of one manager: the `labels` of the axes that have them, and the number of its first sample."""

    labels: Mapping[str, list[str]] = field(default_factory=dict)
    offset: int | None = None


@dataclass(frozen=True)
class Field:
    """One number, array or set of flags.

    `along` names the axis of each dimension, where it is assigned one. `read` gives one row, or with None the whole.
    For flags that are stored as `ranges`, a row is an array (n, 2) of [start, stop).
    """

    shape: tuple[int, ...]
    kind: str
    read: Callable[[int | None], Array]
    along: tuple[str | None, ...]
    axes: Axes
    unit: str | None = None
    ranges: bool = False


def _array_field(values: Any, along: tuple[str | None, ...], axes: Axes, unit: str | None) -> Field:
    """From a number, a text, an array or a sparse array in memory."""
    if scipy.sparse.issparse(values):
        return Field(values.shape, values.dtype.kind, lambda row: values[[row or 0]].toarray()[0], along, axes)
    array = np.asarray(values)
    return Field(array.shape, array.dtype.kind, lambda row: array if row is None else array[row], along, axes, unit)


def _saved_schema(group: h5py.Group) -> tuple[list[dict[str, Any]], Axes]:
    """A saved manager's list of its fields, and its axes."""
    schema = json.loads(group.attrs["_axisman"])["schema"]
    labels = {item["name"]: item["args"][1] for item in schema if item.get("type") == "label"}
    offsets = {item["name"]: item["args"][2] for item in schema if item.get("type") == "offset"}
    return schema, Axes(labels, offsets.get("samps"))


def _saved_field(path: Path, item: Any, encoding: str, along: tuple[str | None, ...], axes: Axes, unit: Any) -> Field:
    if encoding == "rangesmatrix":
        bounds = np.r_[0, item["ends"][()]]
        edges = item["intervals"][()].astype(np.int64)

        def spans(row: int | None) -> Array:
            return edges[bounds[row or 0] : bounds[(row or 0) + 1]].reshape(-1, 2)

        return Field(tuple(item["shape"][()].tolist()), "b", spans, along, axes, ranges=True)
    if encoding == "csrarray":
        parts = tuple(item[name][()] for name in ("data", "indices", "indptr"))
        return _array_field(scipy.sparse.csr_array(parts, tuple(item["shape"][()])), along, axes, unit)

    def read(row: int | None) -> Array:
        # Not before it is wanted, so that a field that cannot be read does no harm until then.
        values = row_reader(path, item)(row)
        return values.reshape(shape) if row is None else values

    if encoding == "flacarray":
        starts = item["stream_starts"]
        length = int(starts.attrs["stream_size"])
        shape = (length,) if len(along) == 1 else (*starts.shape, length)
        return Field(shape, "f" if "stream_gains" in item else "i", read, along, axes, unit)
    shape = item.shape
    return Field(shape, item.dtype.kind, read, along, axes, unit)


def _saved_fields(path: Path, group: h5py.Group) -> Iterator[tuple[str, Field]]:
    schema, axes = _saved_schema(group)
    scalars = json.loads(group.attrs.get("_scalars", "{}"))
    stated_units = json.loads(group.attrs.get("_units", "{}"))
    for entry in schema:
        name = entry["name"]
        if entry["encoding"] in ("scalar", "scalar_quantity"):
            if scalars.get(name) is not None:
                yield name, _array_field(scalars[name], (), axes, stated_units.get(name))
            continue
        item = member(group, name)
        if item is None:
            continue
        if entry["encoding"] == "axisman":
            yield from ((f"{name}.{inner}", found) for inner, found in _saved_fields(path, item))
        else:
            along = tuple(entry.get("axes", ()))
            yield name, _saved_field(path, item, entry["encoding"], along, axes, stated_units.get(name))


def _live_axes(manager: Any) -> Axes:
    labelled = {name: axis for name, axis in manager._axes.items() if hasattr(axis, "vals")}
    labels = {name: [str(label) for label in axis.vals] for name, axis in labelled.items()}
    return Axes(labels, getattr(manager._axes.get("samps"), "offset", None))


def _live_ranges(flags: Any, along: tuple[str | None, ...], axes: Axes) -> Field:
    """From so3g's Ranges, or its RangesMatrix, which has a list of those."""

    def spans(row: int | None) -> Array:
        own = flags if len(flags.shape) == 1 else flags.ranges[row]
        return np.array(own.ranges(), np.int64).reshape(-1, 2)

    return Field(tuple(flags.shape), "b", spans, along, axes, ranges=True)


def _live_fields(manager: Any) -> Iterator[tuple[str, Field]]:
    axes = _live_axes(manager)
    for name, value in manager._fields.items():
        along = tuple(manager._assignments.get(name, ()))
        if hasattr(value, "_fields") and hasattr(value, "_axes"):
            yield from ((f"{name}.{inner}", found) for inner, found in _live_fields(value))
        elif hasattr(value, "ranges"):
            yield name, _live_ranges(value, along, axes)
        elif isinstance(value, units.Quantity):
            yield name, _array_field(value.value, along, axes, value.unit.to_string())
        elif np.isscalar(value) or isinstance(value, np.ndarray) or scipy.sparse.issparse(value):
            yield name, _array_field(value, along, axes, None)


class Manager:
    """An observation. `name` is what messages call it, and `fields` are in the order in which they were added."""

    def __init__(self, name: str, fields: Mapping[str, Field], axes: Axes) -> None:
        self.name = name
        self.fields = fields
        self._axes = axes
        self.detectors = axes.labels.get("dets", [])
        if not self.detectors:
            self.refuse("dets", "this axis is missing or empty")
        # With the boresight on the sky, an observation can do without times.
        untimed = "timestamps" not in fields and "boresight_equ.ra" in fields
        self.n_sample = math.prod(self.require("boresight_equ.ra" if untimed else "timestamps").shape)

    @classmethod
    def saved(cls, path: Path, group: h5py.Group) -> "Manager":
        return cls(str(path), dict(_saved_fields(path, group)), _saved_schema(group)[1])

    @classmethod
    def live(cls, manager: Any) -> "Manager":
        if not hasattr(manager, "_assignments"):
            raise InputError(f"aman: must be sotodlib's AxisManager, and is a {type(manager).__name__}")
        fields = dict(_live_fields(manager))
        name = str(fields["obs_info.obs_id"].read(None)) if "obs_info.obs_id" in fields else "observation"
        return cls(name, fields, _live_axes(manager))

    def __contains__(self, name: str) -> bool:
        return name in self.fields

    def refuse(self, name: str, cause: str) -> NoReturn:
        raise InputError(f"{self.name}: {name}: {cause}")

    def require(self, name: str, advice: str = "") -> Field:
        if name not in self.fields:
            group = name[: name.rfind(".") + 1]
            beside = [other.removeprefix(group) for other in self.fields if other.startswith(group)] or self.fields
            heads = dict.fromkeys(other.partition(".")[0] for other in beside)
            self.refuse(name, f"missing{advice}; it has {', '.join(heads)}")
        return self.fields[name]

    def find(self, ending: str) -> list[str]:
        """The fields of this name at any depth, the outermost first."""
        found = [name for name in self.fields if name == ending or name.endswith(f".{ending}")]
        return sorted(found, key=lambda name: name.count("."))

    def values(self, name: str, unit: str | None = None) -> Array:
        """A field as it is stored, but with text as NumPy's, and in this `unit` if it states another."""
        found = self.require(name)
        if found.ranges:
            self.refuse(name, "holds flags, where values are needed")
        values = np.asarray(found.read(None))
        if found.kind in "SO":
            values = text_array(values.ravel()).reshape(values.shape)
        if unit is None:
            return values
        if values.dtype.kind not in "fiub":
            self.refuse(name, "holds text, where numbers are needed")
        try:
            return values.astype(float) * units.Unit(found.unit or unit).to(unit)
        except ValueError:
            self.refuse(name, f"its unit {found.unit!r} cannot be turned into {unit}")

    def one(self, name: str, unit: str | None = None) -> Any:
        """One number or text. Like sotodlib, it takes the first of an array."""
        return self.values(name, unit).flat[0].item()

    def _detector_rows(self, found: Field) -> Array | None:
        """Where a field has each of the observation's detectors; None if it lacks some."""
        own = found.axes.labels.get("dets", self.detectors)
        if found.along[:1] not in (("dets",), (None,), ()) or found.shape[:1] != (len(own),):
            return None
        if own == self.detectors:
            return np.arange(len(own))
        places = {label: row for row, label in enumerate(own)}
        if not places.keys() >= set(self.detectors):
            return None
        return np.array([places[label] for label in self.detectors])

    def is_per_detector(self, name: str) -> bool:
        return self._detector_rows(self.fields[name]) is not None

    def _rows(self, name: str) -> Array:
        rows = self._detector_rows(self.fields[name])
        if rows is None:
            self.refuse(name, f"shape {self.fields[name].shape} does not cover the {len(self.detectors)} detectors")
        return rows

    def _samples(self, name: str) -> slice:
        """Where a field has the observation's samples. A nested manager may hold more."""
        found = self.fields[name]
        first = 0
        if found.axes.offset is not None and self._axes.offset is not None and found.shape[-1] != self.n_sample:
            first = self._axes.offset - found.axes.offset
        elif found.shape[-1] != self.n_sample:
            first = -1
        if first < 0 or first + self.n_sample > found.shape[-1]:
            self.refuse(name, f"shape {found.shape} does not cover the {self.n_sample} samples")
        return slice(first, first + self.n_sample)

    def per_sample(self, name: str, unit: str) -> Array:
        """(n_t,), in this unit. One number stands for every sample."""
        values = self.values(name, unit)
        if values.size == 1:
            return np.full(self.n_sample, values.item())
        if values.ndim != 1:
            self.refuse(name, f"shape {values.shape} should be ({self.n_sample},): a value for each sample")
        return values[self._samples(name)]

    def per_detector(self, name: str, unit: str | None = None) -> Array:
        """(n_detector, ...), in this unit. One number or text stands for every detector."""
        values = self.values(name, unit)
        if values.size == 1 and values.ndim < 2:
            return np.full(len(self.detectors), values.item())
        return values[self._rows(name)]

    def timestreams(self, name: str) -> Callable[[int], Array]:
        """What reads one detector's samples (n_t,)."""
        found = self.require(name)
        if len(found.shape) != 2 or found.kind not in "fiub" or found.ranges:
            self.refuse(name, f"shape {found.shape} should hold a number for each detector and sample")
        rows = self._rows(name)
        samples = self._samples(name)
        return lambda detector: found.read(int(rows[detector]))[samples]

    def flags(self, name: str) -> Callable[[int], Array]:
        """What gives one detector's flagged [start, stop), of shape (n, 2).

        Flags may be ranges or masks, and may be for each detector, for each sample, or for both.
        """
        found = self.require(name)
        if len(found.shape) not in (1, 2) or found.kind not in "fiub":
            self.refuse(name, f"shape {found.shape} is not that of flags")

        def spans_of(row: int | None) -> Array:
            stored = found.read(row)
            return stored if found.ranges else true_spans(stored != 0)

        if len(found.shape) == 1 and self.is_per_detector(name):
            cut = np.zeros(found.shape, bool)
            for start, stop in spans_of(None):
                cut[start:stop] = True
            cut = cut[self._rows(name)]
            return lambda detector: np.array([[0, self.n_sample]])[: int(cut[detector])]

        first = self._samples(name).start
        if len(found.shape) == 1:
            shared = np.clip(spans_of(None) - first, 0, self.n_sample)
            return lambda detector: shared
        rows = self._rows(name)
        return lambda detector: np.clip(spans_of(int(rows[detector])) - first, 0, self.n_sample)
