"""The tables in a SACC file.

They are read directly, because each release of sacc opens only its own and earlier layouts, and the newest cannot be
installed beside NumPy 1, which Debian's petsc4py needs.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..errors import InputError
from ..io.fits import is_fits, open_fits

KINDS = {"cl_ee": "EE", "cl_eb": "EB", "cl_be": "BE", "cl_bb": "BB"}
KINDS |= {f"cmb_polarization_{name}": kind for name, kind in KINDS.items()}


@dataclass(frozen=True)
class Point:
    """One band power. `place` is its row in the covariance. `window` names a table of windows, and a `column` of it."""

    ell: float
    value: float
    place: int
    window: str | None
    column: int


@dataclass
class Tracer:
    """A channel. Its bandpass is the `response` at the frequencies `nu`."""

    nu: Array | None = None
    response: Array | None = None
    nu_unit: str = "GHz"
    map_unit: str = "uK_CMB"


@dataclass
class SaccTables:
    """`points` are by two tracers' names and a kind such as "BB". A window is its l, and weights (n_l, n_column)."""

    tracers: dict[str, Tracer] = field(default_factory=dict)
    points: dict[tuple[str, str, str], list[Point]] = field(default_factory=dict)
    windows: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    covariance: Array | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    size: int = 0


def _add_tracer(tables: SaccTables, hdu: Any) -> None:
    tracer = tables.tracers.setdefault(str(hdu.header["SACCNAME"]), Tracer())
    tracer.map_unit = hdu.header.get("MAP_UNIT", tracer.map_unit)
    tracer.nu_unit = hdu.header.get("NU_UNIT", tracer.nu_unit)
    if "nu" in hdu.columns.names and len(hdu.data):
        tracer.nu = np.array(hdu.data["nu"], float)
        tracer.response = np.array(hdu.data["bandpass"], float)


def _add_points(tables: SaccTables, hdu: Any) -> None:
    count = len(hdu.data)
    first_place = tables.size
    tables.size += count
    kind = KINDS.get(hdu.header["SACCNAME"])
    if kind is None:
        return

    def column(name: str, default: Any = None) -> list[Any]:
        if default is not None and name not in hdu.columns.names:
            return list(default)
        return np.asarray(hdu.data[name]).tolist()

    # Before release 1.0 the covariance simply followed the tables' rows.
    places = column("sacc_ordering", range(first_place, tables.size))
    windows = [None if name is None else str(name) for name in column("window", [None] * count)]
    points = map(Point, column("ell"), column("value"), places, windows, column("window_ind", [0] * count))
    for first, second, point in zip(hdu.data["tracer_0"], hdu.data["tracer_1"], points, strict=True):
        tables.points.setdefault((str(first), str(second), kind), []).append(point)


def _covariance_blocks(hdu: Any) -> list[Array]:
    """The square blocks along the covariance's diagonal that one extension holds."""
    if hdu.is_image:
        values = np.array(hdu.data, float)
    else:
        values = np.column_stack([hdu.data[name] for name in hdu.columns.names]).astype(float)
    if hdu.header["SACCCLSS"] == "diagonal":
        return [np.diag(values.ravel())]
    sizes = [hdu.header[f"SIZE_{block}"] for block in range(hdu.header.get("BLOCKS", 0))] or [len(values)]
    parts = np.split(values.ravel(), np.cumsum(np.square(sizes))[:-1])
    return [part.reshape(size, size) for part, size in zip(parts, sizes, strict=True)]


def read_sacc_tables(path: Path) -> SaccTables:
    """Those of E and B band powers, in a FITS file of any release of sacc."""
    if path.is_file() and not is_fits(path):
        raise InputError(f"{path}: is not a SACC file in FITS; if it is one in HDF5, save it with sacc's save_fits")
    tables = SaccTables()
    blocks: list[Array] = []
    with open_fits(path, "file of SACC") as hdus:
        header = hdus[0].header
        tables.metadata = {header[f"KEY{n}"]: header[f"VAL{n}"] for n in range(header.get("NMETA", 0))}
        for hdu in hdus[1:]:
            role = hdu.header.get("SACCTYPE")
            if role == "tracer":
                _add_tracer(tables, hdu)
            elif role == "data":
                _add_points(tables, hdu)
            elif role == "window" and hdu.header["SACCCLSS"] == "Bandpower":
                ell = np.array(hdu.data["values"], float)
                weights = np.array(hdu.data["weight"], float).reshape(len(ell), -1)
                tables.windows[str(hdu.header["SACCNAME"])] = ell, weights
            elif role in ("cov", "covariance"):
                blocks += _covariance_blocks(hdu)
            elif role == "metadata":
                tables.metadata |= {name: hdu.data[name][0] for name in hdu.columns.names}
    if not tables.points:
        raise InputError(f"{path}: holds no SACC band powers of the types cl_ee, cl_eb, cl_be or cl_bb")
    if blocks:
        tables.covariance = scipy.linalg.block_diag(*blocks)
        if len(tables.covariance) != tables.size:
            raise InputError(f"{path}: its covariance has {len(tables.covariance)} rows, for {tables.size} band powers")
    return tables
