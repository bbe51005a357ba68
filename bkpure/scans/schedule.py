"""TOAST's schedule files, in its four text layouts and its ECSV one."""

import fnmatch
import logging
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io.cells import delimiter_of, number, split
from ..io.table import read_table
from ..io.text import read_text
from ..io.units import DEGREES
from .horizon import Site
from .timeline import true_spans

log = logging.getLogger("bkpure")
_TIME = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)[ T\t,;|\"]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?(?:Z|\+00:?00)?")
_FIRST_MJD = 15000
LEAST_THROW_DEG = 0.05
"""A row whose azimuths are closer than this is no scan: the telescope is parked, to calibrate or to cool."""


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

    @property
    def is_parked(self) -> bool:
        return abs(self.az_max - self.az_min) < LEAST_THROW_DEG

    def azimuths(self, elapsed: Array, speed: float, turnaround_s: float) -> tuple[Array, Array]:
        """The azimuth at these seconds since the start, and the halfscans. It turns at a steady acceleration."""
        throw = (self.az_max - self.az_min) % 360 or 360
        sweep_s = throw / speed
        sweep, within = np.divmod(elapsed, sweep_s + turnaround_s)
        turning_s = np.maximum(within - sweep_s, 0)
        travelled = speed * (within - turning_s**2 / max(turnaround_s, 1e-9))
        az = self.az_min + np.where(sweep % 2, throw - travelled, travelled)
        halfscans = [true_spans((turning_s == 0) & (sweep % 2 == side)) for side in range(2)]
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


def _from_ecsv(path: str | Path) -> Schedule:
    table = read_table(path, "name")
    latitude, longitude = (table.meta[key].to_value("deg") for key in ("site_lat", "site_lon"))
    site = Site(latitude, longitude, table.meta["site_alt"].to_value("m"))
    starts, stops = (np.array(list(map(_unix, table.chosen(key).texts()))) for key in ("start_time", "stop_time"))
    angles = [table.values(table.chosen(key), DEGREES).tolist() for key in ("boresight_angle", "azmin", "azmax", "el")]
    rows = zip(table.chosen("name").texts(), starts.tolist(), (stops - starts).tolist(), *angles, strict=True)
    return Schedule(site, [Scan(*row) for row in rows])


def _cells(line: str) -> list[str]:
    return split(line, delimiter_of(line))


def _number(cell: str) -> float:
    value = number(cell)
    if value is None:
        raise ValueError(f"{cell!r} is not a finite number")
    return value


def _scan(line: str) -> Scan:
    """After two times, and in the long layouts two MJDs, come the rotation, patch, azimuths and elevation."""
    times = list(_TIME.finditer(line))
    if len(times) != 2:
        raise ValueError("it needs a start and a stop time, each as 2027-04-05 23:46:30 in UTC")
    cells = _cells(line[times[1].end() :].lstrip(' \t,;|"'))
    if cells and _number(cells[0]) > _FIRST_MJD:
        cells = cells[2:]
    if len(cells) < 5:
        raise ValueError("it needs a rotation, a patch, two azimuths and an elevation")
    rotation, az_min, az_max, elevation = (_number(cells[index]) for index in (0, 2, 3, 4))
    start, stop = (_unix(time[0]) for time in times)
    return Scan(cells[1], start, stop - start, rotation, az_min, az_max, elevation)


def _site(line: str) -> Site | None:
    """The site of a line that ends in a latitude, a longitude and an altitude; None for a title or a header."""
    values = [number(cell) for cell in _cells(line)]
    if sum(value is not None for value in values) < 3:
        return None
    return Site(*map(_number, _cells(line)[-3:]))


def _from_text(path: str | Path, text: str) -> Schedule:
    site = None
    scans: list[Scan] = []
    for count, line in enumerate(text.replace("\N{NO-BREAK SPACE}", " ").split("\n"), 1):
        if not line.strip(' \t,;|"') or line.lstrip(' \t"').startswith(("#", "```")) or "SPECIAL" in line:
            continue
        try:
            # Between the site and the first scan there may be a header, which has no numbers of its own.
            is_header = not scans and all(number(cell) is None for cell in _cells(line))
            if site is None and len(_TIME.findall(line)) < 2:
                site = _site(line)
            elif not is_header:
                scans.append(_scan(line))
        except ValueError as error:
            raise InputError(f"{path}: line {count}: is not a line of a TOAST schedule ({error})") from None
    if site is None:
        raise InputError(f"{path}: lacks the line with the site's latitude, longitude and altitude")
    return Schedule(site, scans)


def read_schedule(path: str | Path, patch: str = "*") -> Schedule:
    """With just the scans of patches whose name matches a glob pattern, and no row in which the telescope is parked."""
    text = read_text(path, legacy=True)
    try:
        schedule = _from_ecsv(path) if text.startswith("# %ECSV") else _from_text(path, text)
    except InputError:
        raise
    except (ValueError, KeyError, AttributeError) as error:
        raise InputError(f"{path}: is not a TOAST schedule ({type(error).__name__}: {error})") from None
    if not abs(schedule.site.latitude) <= 90:
        raise InputError(f"{path}: the site's latitude, {schedule.site.latitude:g}, must be from -90 to 90 degrees")

    rows = [scan for scan in schedule.scans if fnmatch.fnmatchcase(scan.patch, patch)]
    scans = [scan for scan in rows if not scan.is_parked]
    for scan in scans:
        if not (scan.seconds > 0 and 0 < scan.elevation < 180):
            raise InputError(f"{path}: a scan of {scan.patch} must end after it starts, and point above the horizon")
    if not scans:
        cause = ": the telescope is parked in all its rows" if rows else ""
        raise InputError(f"{path}: has no scan of a patch {patch!r} (scans.simulate.patch){cause}")
    if len(scans) < len(rows):
        log.debug("%s: %d rows in which the telescope is parked are left out", path, len(rows) - len(scans))
    return Schedule(schedule.site, scans)
