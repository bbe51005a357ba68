"""TOAST's schedule files, in its four text layouts and its ECSV one."""

import fnmatch
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from astropy.table import QTable

from ..arrays import Array
from ..errors import InputError
from ..io.text import as_number, read_text, split_cells
from .horizon import Site
from .timeline import true_spans

_TIME = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)[ T\t,;|\"]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?(?:Z|\+00:?00)?")
_FIRST_MJD = 15000


@dataclass(frozen=True)
class Scan:
    """One constant-elevation scan. It starts at a Unix time, and angles are in degrees."""

    patch: str
    start: float
    seconds: float
    rotation: float
    az_min: float
    az_max: float
    elevation: float

    def azimuths(self, elapsed: Array, speed: float, turnaround_s: float) -> tuple[Array, Array]:
        """The azimuth at these seconds since the start, and the halfscans. It turns at a steady acceleration."""
        throw = (self.az_max - self.az_min) % 360 or 360
        sweep, within = np.divmod(elapsed, throw / speed + turnaround_s)
        late = np.maximum(within - throw / speed, 0)
        travelled = speed * (within - late**2 / max(turnaround_s, 1e-9))
        az = self.az_min + np.where(sweep % 2, throw - travelled, travelled)
        halfscans = [true_spans((late == 0) & (sweep % 2 == side)) for side in range(2)]
        return az, np.concatenate(halfscans)


@dataclass(frozen=True)
class Schedule:
    site: Site
    scans: list[Scan]


def _unix(text: str) -> float:
    found = _TIME.search(text)
    if not found:
        raise ValueError(f"{text!r} is no time")
    *whole, seconds = found.groups()
    return datetime(*map(int, whole), tzinfo=UTC).timestamp() + float(seconds or 0)  # type: ignore[arg-type, misc]


def _from_ecsv(text: str) -> Schedule:
    table = QTable.read(text, format="ascii.ecsv")
    place = [
        table.meta[key].to_value(unit) for key, unit in (("site_lat", "deg"), ("site_lon", "deg"), ("site_alt", "m"))
    ]
    scans = []
    for row in table:
        start, stop = _unix(str(row["start_time"])), _unix(str(row["stop_time"]))
        angles = (float(row[key].to_value("deg")) for key in ("boresight_angle", "azmin", "azmax", "el"))
        scans.append(Scan(str(row["name"]), start, stop - start, *angles))
    return Schedule(Site(*place), scans)


def _scan(line: str) -> Scan:
    """After two times, and in the long layouts two MJDs, come the rotation, patch, azimuths and elevation."""
    times = list(_TIME.finditer(line))
    if len(times) != 2:
        raise ValueError("it needs a start and a stop time")
    cells = split_cells(line[times[1].end() :].lstrip(' \t,;|"'))
    cells = cells[2:] if float(as_number(cells[0])) > _FIRST_MJD else cells
    rotation, az_min, az_max, elevation = (float(as_number(cells[index])) for index in (0, 2, 3, 4))
    start = _unix(times[0][0])
    return Scan(cells[1], start, _unix(times[1][0]) - start, rotation, az_min, az_max, elevation)


def _from_text(path: str | Path, text: str) -> Schedule:
    site, scans = None, []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip(' \t,;|"') or line.lstrip(' \t"').startswith("#") or "SPECIAL" in line:
            continue
        try:
            if site or _TIME.search(line):
                scans.append(_scan(line))
            else:
                site = Site(*(float(as_number(cell)) for cell in split_cells(line)[-3:]))
        except (ValueError, IndexError, TypeError) as error:
            raise InputError(f"{path}: line {number}: is not a line of a TOAST schedule ({error})") from None
    if site is None:
        raise InputError(f"{path}: lacks the line with the site's latitude, longitude and altitude")
    return Schedule(site, scans)


def read_schedule(path: str | Path, patch: str = "*") -> Schedule:
    """With just the scans of patches whose name matches a glob pattern."""
    text = read_text(path, legacy=True)
    try:
        schedule = _from_ecsv(text) if text.startswith("# %ECSV") else _from_text(path, text)
    except InputError:
        raise
    except (ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{path}: is not a TOAST schedule ({type(error).__name__}: {error})") from None
    for scan in schedule.scans:
        if not (
            scan.seconds > 0 and 0 < scan.elevation < 180 and np.isfinite(scan.az_min + scan.az_max + scan.rotation)
        ):
            raise InputError(f"{path}: a scan of {scan.patch} must end after it starts, and point above the horizon")
    scans = [scan for scan in schedule.scans if fnmatch.fnmatchcase(scan.patch, patch)]
    if not scans or not abs(schedule.site.latitude) <= 90:
        raise InputError(f"{path}: has no scan of a patch {patch!r} (scans.simulate.patch), or no valid latitude")
    return Schedule(schedule.site, scans)
