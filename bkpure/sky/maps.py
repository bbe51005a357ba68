"""Reading HEALPix FITS maps into one convention: RING, equatorial, COSMO, uK, NaN where unobserved."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import ducc0
import healpy as hp
import numpy as np
from astropy.io import fits

from ..arrays import Array
from ..errors import InputError
from .harmonics import SkyPatch
from .spectra import MICROKELVIN

log = logging.getLogger("bkpure")
MAX_FILE_NSIDE = 8192


@dataclass(frozen=True)
class MapFile:
    """A FITS map. The other fields settle, or overrule, what its header says."""

    file: Path
    unit: Literal["K", "mK", "uK"] | None = None
    coord: Literal["equatorial", "galactic", "ecliptic"] | None = None
    polconv: Literal["COSMO", "IAU"] | None = None
    ordering: Literal["RING", "NESTED"] | None = None
    apodized: bool | None = None


@contextmanager
def open_fits(path: Path) -> Iterator[fits.HDUList]:
    """Open a FITS file, turning whatever goes wrong while it is read into an InputError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with fits.open(path, memmap=False) as hdus:
                yield hdus
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except (OSError, EOFError, TypeError, ValueError, KeyError, IndexError) as error:
        raise InputError(f"{path}: truncated or not a FITS map ({str(error).splitlines()[0]})") from None


def _assume(source: MapFile, card: str, key: str, value: str) -> None:
    log.warning(
        "%s: no %s in the header, so taken as %s; set %s (or --%s) to settle it", source.file, card, value, key, key
    )


def _unit_name(stated: Any) -> str:
    text = re.sub(r"[\s_,()\[\]-]|cmb|thermodynamic|thermo|unknown|none", "", str(stated).lower())
    return re.sub(r"^(mu|micro|\N{MICRO SIGN})", "u", text.replace("kelvin", "k").replace("milli", "m"))


def unit_scale(source: MapFile, stated: Any, card: str) -> float:
    """uK per unit of the file."""
    if not (text := _unit_name(source.unit or stated)):
        _assume(source, card, "unit", "uK")
        return 1.0
    for unit, scale in MICROKELVIN.items():
        if text == unit.lower():
            return scale
    raise InputError(f"{source.file}: {card}: {stated!r} is not a CMB temperature; set unit (or --unit) to K, mK or uK")


def u_sign(source: MapFile, header: Any) -> int:
    """The factor that takes the file's U to the COSMO convention."""
    stated = str(source.polconv or header.get("POLCCONV", header.get("POLCONV", ""))).strip().upper()
    if not stated:
        _assume(source, "POLCCONV", "polconv", "COSMO")
    elif stated not in ("COSMO", "IAU"):
        raise InputError(f"{source.file}: POLCCONV: {stated!r} is neither COSMO nor IAU; set polconv (or --polconv)")
    return -1 if stated == "IAU" else 1


def _stokes(path: Path, names: list[str]) -> list[int | None]:
    """The columns that hold T, Q and U: by name where the names say, else by count."""
    patterns = (r"(t|i|temp.*|.*stokes_?i|[ti]_.*|signal|intensity)", r"(q|.*stokes_?q|q_.*)", r"(u|.*stokes_?u|u_.*)")
    named = [next((i for i, n in enumerate(names) if re.fullmatch(p, n.lower())), None) for p in patterns]
    if named[1] is not None and named[2] is not None:
        return named
    if len(names) == 2:
        # healpy calls any two columns TEMPERATURE and Q_POLARISATION, or Q_POLARISATION and U_POLARISATION.
        if named[0] is not None and named[1] is None:
            return [named[0], None, None]
        if named[0] is not None:
            raise InputError(f"{path}: columns: {names} are neither T, Q, U nor Q, U; name them Q and U if they are")
        return [None, 0, 1]
    return [0, None, None] if len(names) == 1 or (named[0] is not None and len(names) != 3) else [0, 1, 2]


def _looks_galactic(temperature: Array) -> bool:
    """Whether the map's own equator is much brighter than the rest, or masked while both poles are not."""
    count = len(temperature)
    band = np.abs(temperature[int(0.49 * count) : int(0.51 * count) + 1])
    caps = np.abs(np.concatenate([temperature[: count // 4], temperature[-count // 4 :]]))
    if count < 3072 or min(half.mean() for half in np.array_split(np.isfinite(caps), 2)) < 0.4:
        return False
    return bool(np.isfinite(band).mean() < 0.2 or np.nanmedian(band) > 8 * np.nanmedian(caps) > 0)


def _frame(source: MapFile, header: Any, temperature: Array) -> str:
    stated = str(source.coord or header.get("COORDSYS", "")).strip().upper()
    if stated in ("", "UNKNOWN"):
        if _looks_galactic(temperature):
            raise InputError(
                f"{source.file}: COORDSYS: missing, and the map shows the Galactic plane along its equator; set coord "
                "(or --coord) to galactic or equatorial, and check unit (--unit) and polconv (--polconv) too"
            )
        _assume(source, "COORDSYS", "coord", "equatorial")
        return "C"
    for frame, pattern in (("C", "C|Q|CEL.*|EQU.*|ICRS|FK5|J2000"), ("G", "G|GAL.*"), ("E", "E|ECL.*")):
        if re.fullmatch(pattern, stated):
            return frame
    raise InputError(f"{source.file}: COORDSYS: {stated!r} is not known; set coord (or --coord)")


@dataclass(frozen=True)
class HealpixMap:
    """`values` (3, n_pixel) in RING order and COSMO, in the file's `frame` (C, G or E); absent Stokes are zero."""

    path: Path
    values: Array
    frame: str
    has_t: bool
    has_qu: bool
    header: Any

    @property
    def nside(self) -> int:
        return int(hp.npix2nside(self.values.shape[1]))


def _full_sky(source: MapFile, table: fits.BinTableHDU) -> tuple[list[str], list[Array]]:
    header, names = table.header, list(table.columns.names)
    columns = [np.asarray(table.data[name]).reshape(-1) for name in names]
    explicit = str(header.get("INDXSCHM", "")).strip() == "EXPLICIT" or names[0].upper() == "PIXEL"
    nside = int(header.get("NSIDE", 0 if explicit else round(np.sqrt(len(columns[0]) / 12))))
    if not 1 <= nside <= MAX_FILE_NSIDE or not (explicit or len(columns[0]) == 12 * nside**2):
        raise InputError(f"{source.file}: NSIDE: {nside} with {len(columns[0])} pixels is no HEALPix map up to 8192")
    ordering = str(source.ordering or header.get("ORDERING", "")).strip().upper()
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(f"{source.file}: ORDERING: missing or unknown; set ordering (or --ordering) to RING or NESTED")
    pixels = columns[0].astype(np.int64) if explicit else np.arange(12 * nside**2)
    if len(pixels) and (pixels.min() < 0 or pixels.max() >= 12 * nside**2):
        raise InputError(f"{source.file}: PIXEL: holds indices outside a map of Nside {nside}")
    pixels = pixels if ordering == "RING" else hp.nest2ring(nside, pixels)
    maps = []
    for column in columns[explicit : explicit + 5]:
        full = np.full(12 * nside**2, np.nan)
        full[pixels] = column
        full[~(np.abs(full) < 1e29)] = np.nan
        maps.append(full)
    return names[explicit : explicit + 5], maps


def read_healpix(source: MapFile, dimensionless: bool = False) -> HealpixMap:
    """Read a HEALPix file. A `dimensionless` map, such as a mask, is its first column and has no unit."""
    with open_fits(source.file) as hdus:
        table = next((hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)), None)
        if table is None:
            raise InputError(f"{source.file}: is a FITS image or is truncated, where a HEALPix table is expected")
        header = hdus[0].header.copy()
        header.update(table.header)
        names, maps = _full_sky(source, table)
        units = {name: table.columns[name].unit or header.get("BUNIT") for name in names}
    columns = [0, None, None] if dimensionless else _stokes(source.file, names)
    values = np.zeros((3, len(maps[0])))
    scales = {None: 1.0} if dimensionless else {}
    for row, column in enumerate(columns):
        if column is not None:
            unit = None if dimensionless else units[names[column]] or next(filter(None, units.values()), None)
            if unit not in scales:
                scales[unit] = unit_scale(source, unit, "TUNIT")
            values[row] = maps[column] * scales[unit]
    if columns[2] is not None:
        values[2] *= u_sign(source, header)
    frame = _frame(source, header, values[1 if columns[0] is None else 0])
    if not (dimensionless or source.unit or any(map(_unit_name, units.values()))):
        known = np.abs(values[0, np.isfinite(values[0])])
        if len(known) and 0 < (typical := np.median(known)) < 0.2:
            raise InputError(
                f"{source.file}: TUNIT: missing, and a typical T of {typical:.2g} is too faint for uK; "
                "set unit (or --unit) to K, mK or uK"
            )
    return HealpixMap(source.file, values, frame, columns[0] is not None, columns[1] is not None, header)


def in_frame(frame: str, theta: Array, phi: Array) -> tuple[Array, Array]:
    """Equatorial colatitudes and longitudes, in `frame`."""
    return (theta, phi) if frame == "C" else hp.Rotator(coord=["C", frame])(theta, phi)


def _beneath(sky: HealpixMap, nside: int, pixels: Array) -> Array:
    """(n, k): the map's pixels within each of these equatorial pixels, or else the one at its centre."""
    if sky.frame == "C" and sky.nside % nside == 0 and hp.isnsideok(sky.nside, nest=True):
        parents = hp.ring2nest(nside, pixels)[:, None] * (sky.nside // nside) ** 2
        return hp.nest2ring(sky.nside, parents + np.arange((sky.nside // nside) ** 2))
    return hp.ang2pix(sky.nside, *in_frame(sky.frame, *hp.pix2ang(nside, pixels)))[:, None]


def require_covered(sky: HealpixMap, nside: int, pixels: Array, rows: slice = slice(None)) -> None:
    """Refuse a map that is unobserved at any of these equatorial pixels."""
    holes = np.isnan(sky.values[rows][:, _beneath(sky, nside, pixels)]).any(axis=(0, 2))
    if holes.any():
        ra, dec = hp.pix2ang(nside, pixels[np.argmax(holes)], lonlat=True)
        raise InputError(
            f"{sky.path}: UNSEEN or NaN at {holes.sum()} pixels inside the scanned field, the first at RA {ra:.2f}, "
            f"Dec {dec:.2f}; fill the holes, since the filters spread each one over the map"
        )


def _continued(values: Array) -> Array:
    """Continue a map smoothly into its NaN pixels, so that their edge does not ring through a transform."""
    known = np.isfinite(values)
    filled = np.where(known, values, 0)
    nside = hp.get_nside(values)
    for width in (32, 16, 8, 4, 4, 2, 2, 2, 1, 1, 1) if not known.all() else ():
        lmax = min(3 * nside - 1, 4 * nside // width + 2)
        filled = np.where(known, values, hp.smoothing(filled, sigma=width * hp.nside2resol(nside), lmax=lmax, iter=0))
    return filled


def map_alm(values: Array, lmax: int, frame: str = "C") -> Array:
    """Equatorial a_lm (n, n_lm), at most to 3 Nside - 1, of one RING map T or of three T, Q, U in `frame`."""
    lmax = min(3 * hp.get_nside(values) - 1, lmax)
    mean = np.nanmean(values[0])
    maps = np.array([_continued(row - (mean if i == 0 else 0)) for i, row in enumerate(values)])
    alm = np.atleast_2d(hp.map2alm(maps if len(maps) == 3 else maps[0], lmax=lmax, iter=5))
    alm[0, 0] += mean * np.sqrt(4 * np.pi)
    if frame != "C":
        angles = hp.rotator.coordsys2euler_zyz((frame, "C"))
        alm = np.array([ducc0.sht.rotate_alm(row, lmax, *angles) for row in alm])
    return alm


def sky_at(sky: HealpixMap, patch: SkyPatch) -> Array:
    """T, Q, U (3, n_pixel) at the patch's pixel centres. Another Nside or frame is resampled through its a_lm."""
    require_covered(sky, patch.nside, patch.pixels)
    inside = sky.values[:, _beneath(sky, patch.nside, patch.pixels)]
    # A finer map that only repeats each pixel, as ud_grade makes, is the coarse map itself.
    if sky.frame == "C" and inside.shape[2] * patch.nside**2 == sky.nside**2 and (inside == inside[:, :, :1]).all():
        return inside[:, :, 0]
    return patch.tqu(map_alm(sky.values, 4 * patch.nside, sky.frame))
