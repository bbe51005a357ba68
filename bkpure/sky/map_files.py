"""What a FITS map file says: which of its columns or planes are T, Q and U, and their unit and convention."""

import logging
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from astropy.io import fits

from .. import plausibility
from ..arrays import Array
from ..errors import InputError
from ..io.units import without_markup
from ..plausibility import MICROKELVIN
from ..settings import added, unkeyed

log = logging.getLogger("bkpure")
_STOKES_NAMES = (
    r"t|i|temp.*|.*stokes_?i|[ti]_.*|.*_[ti]|signal|intensity",
    r"q|.*stokes_?q|q[_-].*|.*_q|qpol.*",
    r"u|.*stokes_?u|u[_-].*|.*_u|upol.*",
)
_WEIGHT_NAMES = r".*(mask|hit|n_?obs|weight|apod).*"
_OTHER_NAMES = rf"{_WEIGHT_NAMES}|.*(cov|var|err|sigma|rms|noise|chi|flag).*|[iqut]{{2}}|[eb]([_-].*)?|p|pol_?ang.*"


@dataclass(frozen=True)
class MapFile:
    """A FITS map, with settings that settle or overrule what its header says.

    Parameters
    ----------
    file
        A HEALPix table, or an image with a celestial WCS.
    unit
        Of thermodynamic temperature.
    coord
        The frame.
    polconv
        The sign convention of U.
    ordering
        Of HEALPix pixels.
    apodized
        Whether an observed map is already multiplied by the apodization.
    columns
        The columns, extensions or planes to take, by name or by number from 1: T, or Q and U, or all three; or a mask.
    hdu
        The one extension to read, by name or by number from 0.
    check
        Whether to compare the values with what a map of the CMB can be.
    """

    file: Path
    unit: Literal["K", "mK", "uK"] | None = None
    coord: Literal["equatorial", "galactic", "ecliptic"] | None = None
    polconv: Literal["COSMO", "IAU"] | None = None
    ordering: Literal["RING", "NESTED"] | None = None
    apodized: bool | None = None
    columns: int | str | tuple[int | str, ...] | None = added(None)
    hdu: int | str | None = added(None)
    check: bool = unkeyed(True)


@dataclass(frozen=True)
class Layer:
    """One map in a file: a table's column, or an image's plane. `read` gives its values as they are stored."""

    name: str
    unit: str | None
    hdu: Any
    read: Callable[[], Array]


def assume(source: MapFile, card: str, key: str, value: str) -> None:
    """Say what is taken for a card that the header lacks."""
    log.warning(
        "%s: no %s in the header, so taken as %s; set %s (or --%s) to settle it", source.file, card, value, key, key
    )


def is_explicit(table: Any) -> bool:
    """Whether a HEALPix table lists its pixels in its first column."""
    return str(table.header.get("INDXSCHM", "")).strip() == "EXPLICIT" or table.columns.names[0].upper() == "PIXEL"


def _holds_map(hdu: Any) -> bool:
    return hdu.header.get("NAXIS", 0) >= 2 if hdu.is_image else isinstance(hdu, fits.BinTableHDU)


def _layers_of(hdu: Any) -> list[Layer]:
    unit = hdu.header.get("BUNIT")
    if hdu.is_image:
        planes = hdu.data.reshape(-1, *hdu.data.shape[-2:])
        return [Layer("", unit, hdu, partial(planes.__getitem__, index)) for index in range(len(planes))]
    columns = list(hdu.columns)[is_explicit(hdu) :]
    return [Layer(column.name, column.unit or unit, hdu, partial(hdu.data.field, column.name)) for column in columns]


def _stokes_of(name: str) -> int | None:
    if re.fullmatch(_OTHER_NAMES, name.lower()):
        return None
    return next((i for i in (1, 2, 0) if re.fullmatch(_STOKES_NAMES[i], name.lower())), None)


def map_layers(source: MapFile, hdus: Any) -> list[Layer]:
    """Those of the extension that holds the map; or one from each, where T, Q and U have an extension apiece."""
    if source.hdu is not None:
        try:
            hdu = hdus[source.hdu]
        except (KeyError, IndexError):
            raise InputError(f"{source.file}: hdu: {source.hdu!r} is none of {[h.name for h in hdus]}") from None
        if not _holds_map(hdu):
            raise InputError(f"{source.file}: hdu: {source.hdu!r} holds no map")
        return _layers_of(hdu)
    found = [hdu for hdu in hdus if _holds_map(hdu)]
    healpix = [hdu for hdu in found if not hdu.is_image and ("NSIDE" in hdu.header or "PIXTYPE" in hdu.header)]
    found = healpix or [hdu for hdu in found if hdu.is_image] or found
    if not found:
        raise InputError(f"{source.file}: holds neither a HEALPix table nor an image, or is truncated")
    layers = _layers_of(found[0])
    asked = {str(key).lower() for key in _asked(source)}
    if len(found) == 1 or asked & {layer.name.lower() for layer in layers}:
        return layers
    names = [hdu.name for hdu in found]
    polarized = {1, 2} <= {_stokes_of(layer.name) for layer in layers} or (found[0].is_image and len(layers) > 1)
    if not polarized and len(found) == 3 and found[0].header.get("POLAR") and {1, 2}.isdisjoint(map(_stokes_of, names)):
        names = ["T", "Q", "U"]
    if asked & {name.lower() for name in names} or (not polarized and {1, 2} <= set(map(_stokes_of, names))):
        firsts = [_layers_of(hdu)[0] for hdu in found]
        names[0] = "T" if names[0] == "PRIMARY" else names[0]
        return [Layer(name, first.unit, first.hdu, first.read) for name, first in zip(names, firsts, strict=True)]
    log.warning("%s: of the extensions %s the first is read; set hdu (or --hdu) to choose", source.file, names)
    return layers


def _asked(source: MapFile) -> Sequence[int | str]:
    return [source.columns] if isinstance(source.columns, int | str) else source.columns or ()


def _chosen(source: MapFile, layers: list[Layer]) -> list[Layer]:
    names, chosen = [layer.name.lower() for layer in layers], []
    for key in _asked(source):
        if isinstance(key, str) and key.lower() in names:
            chosen.append(layers[names.index(key.lower())])
        elif isinstance(key, int) and 1 <= key <= len(layers):
            chosen.append(layers[key - 1])
        else:
            listed = [layer.name for layer in layers if layer.name]
            raise InputError(
                f"{source.file}: columns: {key!r} is neither a number from 1 to {len(layers)} nor in {listed}"
            )
    return chosen


def _by_count(source: MapFile, layers: Sequence[Layer]) -> list[Layer | None]:
    if not 1 <= len(layers) <= 3:
        raise InputError(
            f"{source.file}: holds {len(layers)} maps, where T, or Q and U, or T, Q and U are expected; "
            "choose them with columns (or --columns)"
        )
    return [[layers[0], None, None], [None, *layers], list(layers)][len(layers) - 1]  # type: ignore[return-value]


def stokes_layers(source: MapFile, hdus: Any) -> list[Layer | None]:
    """The layers of T, Q and U, None where there is none: as `source` chooses, else by name, else by count."""
    layers = map_layers(source, hdus)
    if source.columns:
        return _by_count(source, _chosen(source, layers))
    names = [layer.name for layer in layers]
    t, q, u = (next((layer for layer in layers if _stokes_of(layer.name) == i), None) for i in range(3))
    if q and u:
        return [t, q, u]
    signals = [layer for layer in layers if not re.fullmatch(_OTHER_NAMES, layer.name.lower())]
    if q or u or not signals:
        raise InputError(
            f"{source.file}: columns: {names} are neither T, Q, U nor Q, U; choose them with columns (or --columns)"
        )
    if t and len(signals) != 3:
        signals = [t]
    if any(names):
        signals = signals[:3]
        if len(signals) > 1:
            taken = [layer.name for layer in signals]
            stokes = ", ".join("TQU"[-len(signals) :])
            log.warning(
                "%s: columns %s are taken as %s; set columns (or --columns) to settle it", source.file, taken, stokes
            )
    return _by_count(source, signals)


def weight_layer(source: MapFile, hdus: Any) -> Layer:
    """The layer of a mask or a hit map: as `source` chooses, else the first that is named like one, else the first."""
    layers = map_layers(source, hdus)
    if source.columns:
        layer, *more = _chosen(source, layers)
        if more:
            raise InputError(f"{source.file}: columns: an apodization is one map; list the file again for another")
        return layer
    layer = next((layer for layer in layers if re.fullmatch(_WEIGHT_NAMES, layer.name.lower())), layers[0])
    if len(layers) > 1:
        names = [each.name or str(number) for number, each in enumerate(layers, 1)]
        log.warning("%s: of the columns %s, %s is used; set columns to choose", source.file, names, layer.name or 1)
    return layer


def _unit_name(stated: Any) -> str:
    text = without_markup(str(stated)).lower()
    return re.sub(r"[\s_,()\[\]-]|cmb|thermodynamic|thermo|unknown|none", "", text).replace("muk", "uk")


def microkelvin_in(unit: Any) -> float | None:
    """The uK in a unit of CMB temperature, however it is spelled; None for any other unit."""
    return {name.lower(): scale for name, scale in MICROKELVIN.items()}.get(_unit_name(unit))


def _microkelvin(source: MapFile, stated: Any, card: str) -> float:
    scale = microkelvin_in(source.unit or _unit_name(stated) or "uK")
    if scale is not None:
        return scale
    raise InputError(f"{source.file}: {card}: {stated!r} is not a CMB temperature; set unit (or --unit) to K, mK or uK")


def layer_values(source: MapFile, layer: Layer, microkelvin: float | None) -> Array:
    """A layer's values, flat, with NaN where they are missing. `microkelvin` is its unit; None for a weight map."""
    values = np.array(layer.read(), float).reshape(-1)
    marked = plausibility.missing_values(values, microkelvin, guess=source.check)
    mark = layer.hdu.header.get("BAD_DATA")
    if isinstance(mark, int | float) and mark:
        marked |= np.isclose(values, mark, rtol=1e-6, atol=0)
    values[marked] = np.nan
    return values * (microkelvin or 1)


def stokes_values(
    source: MapFile, layers: Sequence[Layer | None], header: Any, place: Callable[[Layer, Array], Array]
) -> Array:
    """T, Q, U (3, n) in uK and COSMO; absent ones are zero. `place` puts a layer's flat values on the n pixels."""
    present = {row: layer for row, layer in enumerate(layers) if layer}
    card = "BUNIT" if next(iter(present.values())).hdu.is_image else "TUNIT"
    stated = next((layer.unit for layer in present.values() if _unit_name(layer.unit)), header.get("BUNIT"))
    rows = {}
    for row, layer in present.items():
        scale = _microkelvin(source, layer.unit if _unit_name(layer.unit) else stated, card)
        rows[row] = place(layer, layer_values(source, layer, scale))
    if len({len(values) for values in rows.values()}) > 1:
        raise InputError(f"{source.file}: its extensions for T, Q and U differ in size")
    values = np.zeros((3, len(rows[min(rows)])))
    for row in present:
        values[row] = rows.pop(row)
    if layers[2]:
        values[2] *= _u_sign(source, header)
    return values


def check_unit(source: MapFile, layers: Sequence[Layer | None], header: Any, values: Array) -> None:
    """Compare the size of T, Q, U in uK with the unit that the header gave, or did not give."""
    if source.unit:
        return
    stated = any(_unit_name(layer.unit or header.get("BUNIT")) for layer in layers if layer)
    card = "BUNIT" if any(layer.hdu.is_image for layer in layers if layer) else "TUNIT"
    if source.check:
        plausibility.check_map_unit(source.file, card, values, stated)
    if not stated:
        assume(source, card, "unit", "uK")


def _u_sign(source: MapFile, header: Any) -> int:
    """The factor that takes the file's U to the COSMO convention."""
    stated = str(source.polconv or header.get("POLCCONV", header.get("POLCONV", ""))).strip().upper()
    if not stated:
        assume(source, "POLCCONV", "polconv", "COSMO")
    elif stated not in ("COSMO", "IAU"):
        raise InputError(f"{source.file}: POLCCONV: {stated!r} is neither COSMO nor IAU; set polconv (or --polconv)")
    return -1 if stated == "IAU" else 1


def merged_header(hdus: Any, layer: Layer) -> Any:
    """A layer's header, over that of the file."""
    header = hdus[0].header.copy()
    header.update(layer.hdu.header)
    return header
