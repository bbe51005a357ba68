"""The table of a simulated telescope's pairs of detectors."""

from collections import Counter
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


def _columns(table: Table) -> list[Column]:
    """Those of the name, x, y and the angle."""
    if not table.named and len(table.columns) == 4:
        return table.columns
    numbers = [column for names in ("x", "y", _ANGLES) if (column := table.find(names))]
    others = [column for column in table.columns if column not in numbers]
    if len(numbers) < 3 or not others:
        raise InputError(
            f"{table.path}: needs the columns name, x, y and angle, in degrees: in that order, or under a header"
        )
    return [(table.matching(_LABELS) or others)[0], *numbers]


def read_focal_plane(path: str | Path) -> tuple[list[str], Array]:
    """Names and (n_pair, 3) x, y and angle in degrees, from a table with columns name, x, y, angle."""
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
    return names, np.column_stack([*offsets, angles])
