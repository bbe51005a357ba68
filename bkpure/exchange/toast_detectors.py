"""The detectors of a TOAST observation, and how they pair up."""

import json
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
from astropy import units
from astropy.table.meta import get_header_from_yaml
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from ..arrays import Array
from ..errors import InputError, warn
from ..io.hdf5 import text_array, text_attribute
from .foreign import warn_of_bands

TABLE = "instrument/focalplane"
CO_POINTED_ARCMIN = 3.0
ORTHOGONAL_DEG = 10.0
SAME_BAND = 0.1
"""Band centres that differ by less than this fraction are one band's: no telescope has two bands so close."""


@dataclass(frozen=True)
class Detectors:
    """One entry for each row of an observation's data. `gamma` is in radians, and None if the table has none.

    `bands` holds the names of the frequency bands, "" where unknown, and `centres` their GHz, NaN where unknown.
    `columns` holds each of the table's numbers and texts, by name.
    """

    path: Path
    names: list[str]
    offsets: Rotation
    efficiency: Array
    gamma: Array | None
    bands: list[str]
    centres: Array
    columns: dict[str, Array]

    @classmethod
    def read(cls, path: Path, file: h5py.File) -> "Detectors":
        names = json.loads(file.attrs["observation_detectors"])
        table = file[TABLE][()]
        rows = {text_attribute(name): row for row, name in enumerate(table["name"])}
        unknown = [name for name in names if name not in rows]
        if unknown:
            raise InputError(f"{path}: {TABLE}: does not list the detector {unknown[0]}")
        table = table[[rows[name] for name in names]]

        def column(name: str, default: float | str) -> Array:
            return table[name] if name in table.dtype.names else np.full(len(table), default)

        leakage = column("pol_leakage", 0.0)
        efficiency = column("pol_efficiency", np.nan)
        efficiency = np.where(np.isnan(efficiency), (1 - leakage) / (1 + leakage), efficiency)
        gamma = None
        if "gamma" in table.dtype.names:
            unlabelled = "deg" if np.nanmax(np.abs(table["gamma"])) > 2 * np.pi else "rad"
            gamma = table["gamma"] * _factor(path, file, "gamma", unlabelled, "rad")
        centres = column("bandcenter", np.nan) * _factor(path, file, "bandcenter", "GHz", "GHz")
        bands = [text_attribute(band) for band in column("band", "")]
        offsets = Rotation.from_quat(table["quat"])
        centres = np.where(centres > 0, centres, np.nan)
        return cls(path, names, offsets, efficiency, gamma, bands, centres, _columns(table))

    def _twins(self, a: int, b: int) -> bool:
        """Whether two names differ in just one letter, as those of a pair's A and B do."""
        first = self.names[a]
        second = self.names[b]
        changes = [x + y for x, y in zip(first, second, strict=False) if x != y]
        return len(first) == len(second) and len(changes) == 1 and changes[0].isalpha()

    def _same_band(self, a: int, b: int) -> bool | None:
        """None if the table does not say."""
        if self.bands[a] and self.bands[b]:
            return self.bands[a] == self.bands[b]
        gap = abs(np.log(self.centres[a] / self.centres[b]))
        if np.isnan(gap):
            return None
        # Twins by name are given twice the benefit of the doubt.
        return bool(gap < SAME_BAND * (1 + self._twins(a, b)))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Detectors of one band that point the same way and are polarized at right angles."""
        axes = self.offsets.as_matrix()
        near = cKDTree(axes[:, :, 2]).query_pairs(np.radians(CO_POINTED_ARCMIN / 60))
        crossed = [(a, b) for a, b in near if abs(axes[a, :, 0] @ axes[b, :, 0]) < np.radians(ORTHOGONAL_DEG)]

        def doubt(pair: tuple[int, int]) -> tuple[bool, bool, float]:
            distance = float(np.linalg.norm(axes[pair[0], :, 2] - axes[pair[1], :, 2]))
            return not self._twins(*pair), self._same_band(*pair) is None, round(distance, 9)

        # The surest candidates pair first. `options` holds each detector's partners at each level of doubt.
        candidates = sorted((doubt(pair), pair) for pair in crossed if self._same_band(*pair) is not False)
        options: dict[tuple[int, tuple[bool, bool, float]], list[int]] = {}
        for level, (a, b) in candidates:
            options.setdefault((a, level), []).append(b)
            options.setdefault((b, level), []).append(a)
        pairs = []
        taken: set[int] = set()
        for level, (a, b) in candidates:
            if {a, b} & taken:
                continue
            if self._same_band(a, b) is None and len({*options[a, level], *options[b, level]} - taken) > 2:
                raise InputError(
                    f"{self.path}: {TABLE}: bandcenter: missing, and {self.names[a]} or {self.names[b]} could pair "
                    "with several detectors; give the table a column band or bandcenter"
                )
            pairs.append((a, b))
            taken |= {a, b}
        return sorted(pairs)

    def pairs_in(self, band: str | None) -> list[tuple[int, int]]:
        """The pairs of a band, given by its name or its GHz; with None all, and a warning if their bands differ."""
        pairs = self.pairs
        if not pairs:
            raise InputError(f"{self.path}: {TABLE}: no two detectors of one band point together, crossed")
        if alone := len(self.names) - 2 * len(pairs):
            warn("no-partner", f"{self.path}: {alone} detector(s) have no partner and are left out")
        kept = self._in_band([a for a, _ in pairs], band)
        return [(a, b) for a, b in pairs if a in kept or (band and self._near(band)[b])]

    def _near(self, band: str) -> Array:
        """bool: the detectors whose centres are near a band that is given in GHz."""
        if not re.fullmatch(r"[1-9]\d*\.?\d*", band):
            return np.zeros(len(self.names), bool)
        return np.abs(np.log(self.centres / float(band))) < SAME_BAND

    def _in_band(self, rows: list[int], band: str | None) -> set[int]:
        labels = sorted({self.bands[row] or f"{self.centres[row]:.0f}" for row in rows})
        if band is None:
            if any(self._same_band(rows[0], row) is False for row in rows):
                warn_of_bands(self.path, labels)
            return set(rows)
        near = self._near(band)
        kept = {row for row in rows if self.bands[row] == band or near[row]}
        if not kept:
            raise InputError(f"{self.path}: --band: {band!r} is none of {labels}")
        return kept

    @property
    def demodulated(self) -> bool:
        return any(re.match(r"demod\d[ri]?_", name) for name in self.names)

    def triples_in(self, band: str | None) -> dict[str, tuple[int | None, int, int]]:
        """By detector, the rows of its demodulated T, if that is there, Q and U."""
        rows = {name: row for row, name in enumerate(self.names)}
        names = sorted({name.partition("_")[2] for name in self.names if name.startswith("demod4")})
        for name in names or [self.names[0].partition("_")[2]]:
            for needed in (f"demod4r_{name}", f"demod4i_{name}"):
                if needed not in rows:
                    raise InputError(f"{self.path}: observation_detectors: are demodulated, and {needed} is missing")
        kept = self._in_band([rows[f"demod4r_{name}"] for name in names], band)
        triples = {
            name: (rows.get(f"demod0_{name}"), rows[f"demod4r_{name}"], rows[f"demod4i_{name}"]) for name in names
        }
        return {name: triple for name, triple in triples.items() if triple[1] in kept}


def _columns(table: Array) -> dict[str, Array]:
    columns = {}
    for name in table.dtype.names or ():
        if name != "name" and table[name].ndim == 1 and table[name].dtype.kind in "fiubS":
            columns[name] = text_array(table[name]) if table[name].dtype.kind == "S" else table[name]
    if "wafer_slot" in columns:
        columns.setdefault("wafer", columns["wafer_slot"])
    return columns


def _factor(path: Path, file: h5py.File, name: str, unlabelled: str, wanted: str) -> float:
    """What takes a column of the table to the unit `wanted`. Astropy keeps the units in a YAML header beside it."""
    lines = [text_attribute(line) for line in file.get(f"{TABLE}.__table_column_meta__", ())]
    columns = get_header_from_yaml(lines)["datatype"] if lines else []
    unit = next((column.get("unit") for column in columns if column["name"] == name), None) or unlabelled
    try:
        return float(units.Unit(unit).to(wanted))
    except ValueError:
        raise InputError(f"{path}: {TABLE}: {name}: its unit {unit!r} cannot be turned into {wanted}") from None
