"""A simulated telescope's pairs of detectors: four square tiles, or those of a table."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..io.columns import Column, Table
from ..io.fits import is_fits
from ..io.table import read_table
from ..io.text import is_unicode
from ..io.units import DEGREES

_LABELS = "name|pair"
_ANGLES = "angle|psi"


@dataclass(frozen=True, eq=False)
class FocalPlane:
    """`places` (n_pair, 3) holds each pair's x, y and angle in degrees, and `labels` its wafer, if that is known."""

    names: list[str]
    places: Array
    labels: dict[str, Array]


def tiled_plane(side: int, field_of_view: float) -> FocalPlane:
    """Four square tiles of `side` pairs a side, with half a pitch between them. The field of view is the diagonal."""
    pitch = field_of_view / np.sqrt(2) / (2 * side + 0.5)
    along = pitch * (np.arange(side) + 0.75)
    quadrants = {"t1": (1, 1), "t2": (-1, 1), "t3": (-1, -1), "t4": (1, -1)}
    names = []
    places = []
    for tile, (x_sign, y_sign) in quadrants.items():
        names += [f"{tile}r{row:02d}c{column:02d}" for row in range(side) for column in range(side)]
        places += [(x_sign * x, y_sign * y, 0.0) for y in along for x in along]
    return FocalPlane(names, np.array(places), {"wafer": np.repeat(list(quadrants), side**2)})


def _columns(table: Table) -> list[Column]:
    """Those of the name, x, y and the angle."""
    if not table.named and len(table.columns) == 4:
        return table.columns
    numbers = [column for names in ("x", "y", _ANGLES) if (column := table.find(names))]
    others = [column for column in table.columns if column not in numbers and column.name != "wafer"]
    if len(numbers) < 3 or not others:
        raise InputError(
            f"{table.path}: needs the columns name, x, y and angle, in degrees: in that order, or under a header"
        )
    return [(table.matching(_LABELS) or others)[0], *numbers]


def read_focal_plane(path: str | Path) -> FocalPlane:
    """Read a table with the columns name, x, y and angle, and perhaps wafer."""
    table = read_table(path, f"{_LABELS}|x|y|{_ANGLES}")
    label, x, y, angle = _columns(table)
    offsets = [table.values(column, DEGREES, about="x|y|offset|position") for column in (x, y)]
    # A comment such as "Units: arcmin" is about the offsets: nobody gives a polarization angle so.
    angles = table.values(angle, DEGREES if angle.unit else DEGREES[:2], about="angle")

    names = label.texts()
    if not "".join(names).isascii() and not is_fits(path) and not is_unicode(path):
        warn(
            "text-encoding",
            f"{path}: is not UTF-8, so its names are read as Windows-1252; save it as UTF-8 to settle them",
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise InputError(f"{path}: name: {name!r} is listed more than once")
    wafer = table.find("wafer")
    labels = {"wafer": np.array(wafer.texts())} if wafer else {}
    return FocalPlane(names, np.column_stack([*offsets, angles]), labels)
