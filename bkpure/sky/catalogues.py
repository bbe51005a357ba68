"""Catalogues of sources as people have them, read to equatorial positions."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..io.cells import is_value, sexagesimal
from ..io.columns import Column, Table
from ..io.table import read_table
from ..io.units import DEGREES, Unit

_HOURS = Unit("hours", r"h|hrs?|hours?|hourangle|h:?m:?s|hh:mm:ss", 15.0)
_UNITS = (*DEGREES, _HOURS)
_EPOCH = r"[ _.]*(icrs|fk5|j?2000(\.0)?)?[ _.]*(d|deg|rad|h|hours?|hms|dms)?"
_RA = r"_?(r\.?a|right[ _]?ascension|alpha(win)?)"
_DEC = r"_?(de|decl?|declination|delta(win)?)"
_B1950 = r"[ _.]*(fk4|b?1950(\.0)?)(deg)?"
_FRAMES = {
    "icrs": (("ra", "_?raj2000", _RA + _EPOCH), ("dec", "_?dej2000", _DEC + _EPOCH)),
    "galactic": (
        ("_?glon(deg)?", r"gal(actic)?[ _.]*(l|long?|longitude)|lii|l"),
        ("_?glat(deg)?", r"gal(actic)?[ _.]*(b|lat|latitude)|bii|b"),
    ),
    "fk4": ((_RA + _B1950,), (_DEC + _B1950,)),
    "barycentricmeanecliptic": (("_?elon",), ("_?elat",)),
}
"""By astropy's name for a frame, the names of its longitude and of its latitude; the preferred ones come first."""
_PARTS = ("rah", "ram", "ras", "de-", "ded", "dem", "des")
"""The columns in which the journals' tables give hours, minutes and seconds, a sign, and degrees, minutes, seconds."""
_LABELS = r"name|(source|src|iau|obj(ect)?)[ _]?(name|id)?|id"
_KNOWN = "|".join([_LABELS, *_PARTS, *(name for axes in _FRAMES.values() for names in axes for name in names)])
MAX_DISAGREEMENT_DEG = 0.1
FEWEST_TO_DOUBT = 3


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The sources' names, and their `ra` and `dec` (n_source,) in degrees of the ICRS."""

    names: list[str]
    ra: Array
    dec: Array

    def __len__(self) -> int:
        return len(self.names)


def _sexagesimal_degrees(column: Column, in_hours: bool) -> Array:
    """`in_hours` is what a cell that marks its parts by colons or by spaces is in."""
    values = []
    for row, cell in enumerate(column.texts()):
        parsed = sexagesimal(cell)
        if parsed is None:
            raise InputError(
                f"{column.place(row)}: {cell!r} is no angle such as 13:25:27.6, as others in its column are"
            )
        value, mark = parsed
        if mark == "h" or (in_hours and mark in (":", "")):
            value *= _HOURS.size
        values.append(value)
    return np.array(values)


def _degrees(table: Table, column: Column, is_ra: bool) -> tuple[Array, bool]:
    """A column's angles, and whether the file leaves no doubt of their unit."""
    units = _UNITS if is_ra else DEGREES
    about = "coordinate|position|angle"
    stated = table.stated_units(column, units, about)
    if any(map(sexagesimal, column.texts())):
        return _sexagesimal_degrees(column, in_hours=is_ra and stated != [DEGREES[0]]), True
    # Names such as RAdeg run the unit on.
    run_on = re.fullmatch(rf"(?:{_RA}|{_DEC}|_?gl..).*?(?P<unit>deg|rad|h|hours?)", column.heading.lower())
    if run_on and not stated:
        return {"deg": 1, "rad": 180 / np.pi}.get(run_on["unit"], _HOURS.size) * column.numbers(), True
    return table.values(column, units, about), bool(stated)


def _check_unstated_unit(table: Table, longitude: Array, latitude: Array, may_be_hours: bool) -> None:
    """Degrees are the rule, but several sources that all lie so near 0 are likelier in another unit."""
    advice = "write the unit after the columns' names, as in ra[deg] dec[deg]"
    if np.abs(longitude).max() <= 2 * np.pi and np.abs(latitude).max() <= np.pi / 2:
        raise InputError(f"{table.path}: its positions all lie within 2 pi and pi / 2, as radians do; {advice}")
    if may_be_hours and longitude.min() >= 0 and longitude.max() <= 24:
        warn("catalogue-unit", f"{table.path}: every RA is under 24, and is taken in degrees and not hours; {advice}")


def _to_icrs(longitude: Array, latitude: Array, frame: str) -> tuple[Array, Array]:
    if frame == "icrs":
        return longitude % 360, latitude
    # astropy's frames are slow to import, and most catalogues do not need them.
    from astropy.coordinates import SkyCoord

    place = SkyCoord(longitude, latitude, unit="deg", frame=frame).icrs
    return place.ra.deg, place.dec.deg


def _positions(table: Table, columns: list[Column], frame: str) -> tuple[Array, Array]:
    """RA and Dec in degrees, from a frame's columns of longitude and latitude."""
    is_ra = frame in ("icrs", "fk4")
    longitude, longitude_is_clear = _degrees(table, columns[0], is_ra)
    latitude, latitude_is_clear = _degrees(table, columns[1], is_ra=False)
    for column, values, limit in ((columns[0], longitude, 360), (columns[1], latitude, 90)):
        for row in np.flatnonzero(np.abs(values) > limit):
            raise InputError(f"{column.place(row)}: {values[row]:g} degrees must be from -{limit} to {limit}")
    if not (longitude_is_clear and latitude_is_clear) and len(longitude) >= FEWEST_TO_DOUBT:
        _check_unstated_unit(table, longitude, latitude, may_be_hours=is_ra and not longitude_is_clear)
    return _to_icrs(longitude, latitude, frame)


def _joined_parts(table: Table) -> list[Column] | None:
    """RA and Dec as one sexagesimal column each, if the table has a column for each of their parts."""
    parts = {name: column for name in _PARTS if (column := table.find(name))}
    if not {"rah", "ram", "ded", "dem"} <= set(parts):
        return None
    # Only as text does -00 keep its sign.
    signs = (parts.get("de-") or parts["ded"]).texts()
    is_south = np.array([sign.startswith(("-", "\N{MINUS SIGN}")) for sign in signs])
    sums = []
    for names in (_PARTS[:3], _PARTS[4:]):
        sums.append(sum(np.abs(parts[name].numbers()) / 60**power for power, name in enumerate(names) if name in parts))
    dec = np.where(is_south, -sums[1], sums[1])
    return [Column(table.path, np.asarray(sums[0]), "ra", "hours"), Column(table.path, dec, "dec", "deg")]


def _unnamed_columns(table: Table) -> list[Column]:
    """Those that comments call RA and Dec, or else the only two that hold numbers."""
    noted = [
        next((column for column in table.columns if re.match(rf"(the )?{name}\b", column.note.lower())), None)
        for name in (_RA, _DEC)
    ]
    if noted[0] and noted[1]:
        return [noted[0], noted[1]]
    numeric = [column for column in table.columns if is_value(column.texts()[0])]
    # The text may be a header that does not fit the rows, and show that they hold something else.
    first_mention = re.search(rf"\b(?:(?P<ra>{_RA})|{_DEC}|galactic|[ge]lon|l\W+b)(?![a-z])", table.preamble.lower())
    if len(numeric) != 2 or table.named or (first_mention and not first_mention["ra"]):
        found = ", ".join(column.heading for column in table.columns if column.heading) or "no names"
        raise InputError(f"{table.path}: needs a header with the columns ra and dec, or glon and glat, and has {found}")
    if not sexagesimal(numeric[0].texts()[0]):
        warn("catalogue-columns", f"{table.path}: has no header, so its two numbers are taken as ra and dec; add one")
    return numeric


def _coordinate_columns(table: Table) -> dict[str, list[Column]]:
    """The columns of longitude and latitude of each frame that the table has, the preferred frame first."""
    found = {}
    if parts := _joined_parts(table):
        found["icrs"] = parts
    for frame, axes in _FRAMES.items():
        # A table may give one coordinate twice, as in RAdeg and RAhms; either will do.
        matches = [[column for name in names for column in table.matching(name)] for names in axes]
        if all(matches) and frame not in found:
            found[frame] = [columns[0] for columns in matches]
    found = found or {"icrs": _unnamed_columns(table)}
    equinox = str(table.meta.get("EQUINOX", table.meta.get("EPOCH", "")))
    is_b1950 = "1950" in equinox or re.search(r"\bB1950|(equinox|epoch)\W*1950", table.preamble, re.IGNORECASE)
    if is_b1950 and list(found)[:1] == ["icrs"] and "fk4" not in found:
        says_2000 = re.search("2000|icrs", f"{found['icrs'][0].heading} {found['icrs'][0].unit}".lower())
        if not says_2000:
            raise InputError(
                f"{table.path}: speaks of the equinox 1950; call its columns RA_B1950 and Dec_B1950, "
                "or RA_J2000 and Dec_J2000, to say which they are"
            )
    return found


def _check_agreement(table: Table, equatorial: tuple[Array, Array], galactic: tuple[Array, Array]) -> None:
    """Where a table has both, its Galactic positions show whether RA and Dec were understood."""
    ra_step = (equatorial[0] - galactic[0] + 180) % 360 - 180
    distance = np.median(np.hypot(ra_step * np.cos(np.radians(galactic[1])), equatorial[1] - galactic[1]))
    if distance > MAX_DISAGREEMENT_DEG:
        raise InputError(
            f"{table.path}: its equatorial and its Galactic positions are {distance:.2g} degrees apart; "
            "write each column's unit after its name, or remove the pair that is wrong"
        )


def read_catalogue(path: str | Path, hdu: int | str | None = None) -> Catalogue:
    """Read the positions in a catalogue of sources. Its other columns may hold anything.

    Parameters
    ----------
    path
        A table in text, CSV or FITS with the columns ra and dec, or glon and glat. They are in degrees, unless the
        file says otherwise or they are sexagesimal.
    hdu
        The name or the number of the extension, where a FITS file holds several catalogues.
    """
    table = read_table(path, _KNOWN, hdu=hdu)
    frames = _coordinate_columns(table)
    frame, columns = next(iter(frames.items()))
    ra, dec = _positions(table, columns, frame)
    # Columns that are called just l and b may be anything.
    if frame == "icrs" and "galactic" in frames and frames["galactic"][0].name != "l":
        _check_agreement(table, (ra, dec), _positions(table, frames["galactic"], "galactic"))
    labels = table.matching(_LABELS)
    names = labels[0].texts() if labels else [""] * len(ra)
    return Catalogue([name or f"source {row + 1}" for row, name in enumerate(names)], ra, dec)
