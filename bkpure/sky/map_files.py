"""What a map file says: which of its columns or planes are T, Q and U, and their unit and convention."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from astropy.io import fits

from .. import plausibility
from ..arrays import Array
from ..errors import InputError, warn
from ..settings import added, unkeyed
from .map_units import MapBand, UnitName, cmb_microkelvin, header_frequencies, is_stated, parse_unit

_STOKES_NAMES = (
    r"t|i|temp.*|.*stokes_?i|[ti]_.*|.*_[ti]|signal|intensity",
    r"q|.*stokes_?q|q[_-].*|.*_q|qpol.*",
    r"u|.*stokes_?u|u[_-].*|.*_u|upol.*",
)
_WEIGHT_NAMES = r".*(mask|hit|n_?obs|weight|apod).*"
_OTHER_NAMES = rf"{_WEIGHT_NAMES}|.*(cov|var|err|sigma|rms|noise|chi|flag).*|[iqut]{{2}}|[eb]([_-].*)?|p|pol_?ang.*"


@dataclass(frozen=True)
class MapFile:
    """A map in FITS or HDF5, with settings that settle or overrule what its header says.

    Parameters
    ----------
    file
        A HEALPix table, or an image with a celestial WCS.
    unit
        K, mK and uK are of the CMB's temperature. The others are converted to it by the map's frequency.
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
    frequency_ghz
        For a map in a Rayleigh-Jeans temperature or an intensity.
    pixel_window
        Whether a channel's map holds the mean over each pixel, which is then undone. By default a measured one does.
    """

    file: Path
    unit: UnitName | None = None
    coord: Literal["equatorial", "galactic", "ecliptic"] | None = None
    polconv: Literal["COSMO", "IAU"] | None = None
    ordering: Literal["RING", "NESTED"] | None = None
    apodized: bool | None = None
    columns: int | str | tuple[int | str, ...] | None = added(None)
    hdu: int | str | None = added(None)
    check: bool = unkeyed(True)
    frequency_ghz: float | None = added(None)
    pixel_window: bool | None = added(None)

    def __post_init__(self) -> None:
        if self.frequency_ghz is not None and not 0 < self.frequency_ghz < 1e4:
            raise InputError(f"{self.file}: frequency_ghz: {self.frequency_ghz} must be above 0 and under 10000")


@dataclass(frozen=True)
class Layer:
    """One map in a file: a table's column, or an image's plane. `read` gives its values as they are stored."""

    name: str
    unit: str | None
    hdu: Any
    read: Callable[[], Array]


def assume(source: MapFile, card: str, key: str, value: str) -> None:
    """Say what is taken for a card that the header lacks."""
    warn(
        "map-header",
        f"{source.file}: no {card} in the header, so taken as {value}; set {key} (or --{key}) to settle it",
    )


def is_explicit(table: Any) -> bool:
    """Whether a HEALPix table lists its pixels in its first column."""
    return str(table.header.get("INDXSCHM", "")).strip() == "EXPLICIT" or table.columns.names[0].upper() == "PIXEL"


def _holds_map(hdu: Any) -> bool:
    if hdu.is_image:
        return bool(hdu.header.get("NAXIS", 0) >= 2)
    return isinstance(hdu, fits.BinTableHDU)


def _layers_of(hdu: Any) -> list[Layer]:
    unit = hdu.header.get("BUNIT")
    if hdu.is_image:
        planes = hdu.data.reshape(-1, *hdu.data.shape[-2:])
        return [Layer("", unit, hdu, partial(planes.__getitem__, index)) for index in range(len(planes))]
    columns = list(hdu.columns)[is_explicit(hdu) :]
    return [Layer(column.name, column.unit or unit, hdu, partial(hdu.data.field, column.name)) for column in columns]


def _stokes_of(name: str) -> int | None:
    """0, 1 or 2 for a name of T, Q or U; None for any other."""
    if re.fullmatch(_OTHER_NAMES, name.lower()):
        return None
    # T comes last, since its pattern also matches names such as T_Q.
    return next((i for i in (1, 2, 0) if re.fullmatch(_STOKES_NAMES[i], name.lower())), None)


def _named_extension(source: MapFile, hdus: Any) -> Any:
    try:
        hdu = hdus[source.hdu]
    except (KeyError, IndexError):
        raise InputError(f"{source.file}: hdu: {source.hdu!r} is none of {[h.name for h in hdus]}") from None
    if not _holds_map(hdu):
        raise InputError(f"{source.file}: hdu: {source.hdu!r} holds no map")
    return hdu


def _map_extensions(source: MapFile, hdus: Any) -> list[Any]:
    """The tables that say that they are HEALPix; or else the images; or else any tables."""
    found = [hdu for hdu in hdus if _holds_map(hdu)]
    if not found:
        raise InputError(f"{source.file}: holds neither a HEALPix table nor an image, or is truncated")
    healpix = [hdu for hdu in found if not hdu.is_image and ("NSIDE" in hdu.header or "PIXTYPE" in hdu.header)]
    return healpix or [hdu for hdu in found if hdu.is_image] or found


def _has_q_and_u(names: Iterable[str]) -> bool:
    return {1, 2} <= set(map(_stokes_of, names))


def map_layers(source: MapFile, hdus: Any) -> list[Layer]:
    """Those of the extension that holds the map; or one from each, where T, Q and U have an extension apiece."""
    if source.hdu is not None:
        return _layers_of(_named_extension(source, hdus))
    extensions = _map_extensions(source, hdus)
    first = extensions[0]
    layers = _layers_of(first)
    asked = {str(key).lower() for key in _asked(source)}
    if len(extensions) == 1 or asked & {layer.name.lower() for layer in layers}:
        return layers

    names = [hdu.name for hdu in extensions]
    first_is_whole = _has_q_and_u(layer.name for layer in layers) or (first.is_image and len(layers) > 1)
    # HEALPix's cut-sky files may leave their three extensions unnamed, and only set POLAR.
    unnamed = {1, 2}.isdisjoint(map(_stokes_of, names))
    if not first_is_whole and unnamed and len(extensions) == 3 and first.header.get("POLAR"):
        names = ["T", "Q", "U"]
    if asked & {name.lower() for name in names} or (not first_is_whole and _has_q_and_u(names)):
        if names[0] == "PRIMARY":
            names[0] = "T"
        return [replace(_layers_of(hdu)[0], name=name) for name, hdu in zip(names, extensions, strict=True)]
    warn("map-columns", f"{source.file}: of the extensions {names} the first is read; set hdu (or --hdu) to choose")
    return layers


def _asked(source: MapFile) -> Sequence[int | str]:
    return [source.columns] if isinstance(source.columns, int | str) else source.columns or ()


def _chosen(source: MapFile, layers: list[Layer]) -> list[Layer]:
    names = [layer.name.lower() for layer in layers]
    chosen = []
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
    if len(layers) == 1:
        return [layers[0], None, None]
    if len(layers) == 2:
        return [None, *layers]
    return list(layers)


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
            warn(
                "map-columns",
                f"{source.file}: columns {taken} are taken as {stokes}; set columns (or --columns) to settle it",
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
        warn("map-columns", f"{source.file}: of the columns {names}, {layer.name or 1} is used; set columns to choose")
    return layer


def _unit_card(layer: Layer) -> str:
    return "BUNIT" if layer.hdu.is_image else "TUNIT"


def _microkelvin(source: MapFile, stated: Any, card: str, header: Any, band: MapBand | None) -> float:
    """The uK of CMB temperature in the unit that `source` gives, or else in that which the header has `stated`."""
    in_header = parse_unit(stated if is_stated(stated) else "uK")
    unit = parse_unit(source.unit) if source.unit else in_header
    if unit is None:
        raise InputError(
            f"{source.file}: {card}: {source.unit or stated!r} is neither a temperature nor an intensity per "
            f"steradian; convert the map to one of {', '.join(get_args(UnitName))}, and set unit (or --unit) to that"
        )
    if in_header and is_stated(stated) and in_header.kind != unit.kind:
        warn(
            "map-unit",
            f"{source.file}: {card} says {stated}, and the map is taken as {source.unit} with no conversion from that; "
            "unless the header is wrong, remove the key unit",
        )
    frequencies = {"frequency_ghz": source.frequency_ghz} if source.frequency_ghz else header_frequencies(header)
    return cmb_microkelvin(source.file, unit, frequencies, band)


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
    source: MapFile,
    layers: Sequence[Layer | None],
    header: Any,
    place: Callable[[Layer, Array], Array],
    band: MapBand | None = None,
) -> Array:
    """T, Q, U (3, n) in uK and COSMO; absent ones are zero. `place` puts a layer's flat values on the n pixels."""
    present = {row: layer for row, layer in enumerate(layers) if layer}
    # A column with no unit has that of the others.
    shared = next((layer.unit for layer in present.values() if is_stated(layer.unit)), header.get("BUNIT"))
    scales: dict[Any, float] = {}
    rows = {}
    for row, layer in present.items():
        stated = layer.unit if is_stated(layer.unit) else shared
        if stated not in scales:
            scales[stated] = _microkelvin(source, stated, _unit_card(layer), header, band)
        rows[row] = place(layer, layer_values(source, layer, scales[stated]))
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
    stated = any(is_stated(layer.unit or header.get("BUNIT")) for layer in layers if layer)
    card = _unit_card(next(filter(None, layers)))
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
