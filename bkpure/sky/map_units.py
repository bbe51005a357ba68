"""The units that maps of the sky come in, and their conversion to uK of the CMB's temperature.

A Rayleigh-Jeans temperature and an intensity are worth a different CMB temperature at each frequency. So their
conversion needs the map's frequency, or the bandpass that it was measured in, and is refused without one.
"""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.constants

from ..errors import InputError, warn
from ..io.cells import number
from ..io.units import unit_called, units_in, without_markup
from .bandpass import CMB_KELVIN, FREQUENCIES, KELVIN_PER_GHZ, Bandpass

UnitName = Literal["K", "mK", "uK", "K_RJ", "mK_RJ", "uK_RJ", "MJy/sr", "kJy/sr", "Jy/sr"]
FREQUENCY_CARDS = ("FREQ", "FREQUENC", "FREQUENCY", "REF_FREQ", "NU_REF", "NU", "RESTFRQ", "RESTFREQ")
_MICROKELVIN = {"": 1e6, "m": 1e3, "u": 1.0, "n": 1e-3}
_JANSKY = {"M": 1e6, "k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6}
"""By the prefix of K, and of Jy."""
_TEMPERATURE = re.compile(r"([num]?)k(?:(cmb|thermo(?:dynamic)?)*|(?P<rj>rj|rayleighjeans|ant(?:enna)?|b|brightness))")
_INTENSITY = re.compile(r"([umk]?)(?:jy|janskys?)(?:(?:/|per)(?:sr|ster(?:ad(?:ian)?)?)|[.*]?sr(?:\^|\*\*)?1)")
_FACTOR = re.compile(r"10(?:\^|\*\*)\(?(?P<power>[-+]?\d+)\)?|\d+\.?\d*(?:[eE][-+]?\d+)?")
_MICROKELVIN_GHZ2_PER_JANSKY = 1e-26 * scipy.constants.c**2 / (2 * scipy.constants.k) * 1e6 / 1e18
"""The Rayleigh-Jeans law: an intensity of 1 Jy/sr is a brightness temperature of this over the frequency squared."""


@dataclass(frozen=True)
class MapUnit:
    """`size` is in uK for the two temperatures, and in Jy/sr for an intensity."""

    kind: Literal["cmb", "rayleigh-jeans", "intensity"]
    size: float


@dataclass(frozen=True)
class MapBand:
    """The channel that a map stands for. It is `measured` if an instrument saw it through this very bandpass."""

    bandpass: Bandpass
    measured: bool = False


def is_stated(unit: Any) -> bool:
    """Whether a header's unit says anything."""
    return bool(re.sub(r"[\s()\[\]-]|unknown|none|n/a", "", str(unit).lower()))


def parse_unit(unit: Any) -> MapUnit | None:
    """A unit however it is spelled, perhaps as a quantity such as "1.0 K"; None if it is none of a map of the sky."""
    text = without_markup(str(unit)).replace("\N{SUPERSCRIPT MINUS}\N{SUPERSCRIPT ONE}", "-1").strip()
    factor = 1.0
    if found := _FACTOR.match(text):
        factor = 10.0 ** int(found["power"]) if found["power"] else float(found[0])
        text = text[found.end() :].lstrip(" *.")
    name = re.sub(r"[\s_,()\[\]-]|temperature", "", text.lower())
    if found := _TEMPERATURE.fullmatch(name):
        return MapUnit("rayleigh-jeans" if found["rj"] else "cmb", factor * _MICROKELVIN[found[1]])
    if found := _INTENSITY.fullmatch(name):
        # Headers in one letter case mean MJy/sr, in which all diffuse emission is given.
        prefix = "M" if found[1] == "m" and "mJy" not in text else found[1]
        return MapUnit("intensity", factor * _JANSKY[prefix])
    return None


def microkelvin_in(unit: Any) -> float | None:
    """The uK in a unit of CMB temperature, however it is spelled; None for any other unit."""
    parsed = parse_unit(unit)
    return parsed.size if parsed and parsed.kind == "cmb" else None


def _card_ghz(header: Any, card: str) -> float | None:
    """A card's frequency, whose unit may follow its value or stand in its comment. None if it is a band's name."""
    found = re.fullmatch(r"([-+.\deE]*[\d.])\s*([a-zA-Z]*)", str(header[card]).strip())
    value = number(found[1]) if found else None
    if not found or not value or value < 0:
        return None
    if found[2]:
        unit = unit_called(found[2], FREQUENCIES)
        return value * unit.size if unit else None
    for _, unit in units_in(header.comments[card], FREQUENCIES):
        return value * unit.size
    # FITS's own unit is Hz, and CMB experiments write GHz.
    return value / 1e9 if value > 1e6 else value


def header_frequencies(header: Any) -> dict[str, float]:
    """The frequencies in GHz that a FITS header gives, by card."""
    found = {card: _card_ghz(header, card) for card in FREQUENCY_CARDS if card in header}
    return {card: ghz for card, ghz in found.items() if ghz}


def _conflict(frequencies: dict[str, float], band: MapBand | None) -> str | None:
    """How the map's frequencies disagree with each other, or with its channel's."""
    for (card, ghz), (other, other_ghz) in itertools.pairwise(frequencies.items()):
        if abs(other_ghz / ghz - 1) > 0.01:
            return f"{card}, {other}: say {ghz:g} and {other_ghz:g} GHz"
    for card, ghz in frequencies.items():
        # A band's name is a round number, up to a tenth from its centre: Planck's 30 GHz lies at 28.4.
        if band and abs(band.bandpass.centre / ghz - 1) > 0.1:
            return f"{card}: says {ghz:g} GHz, where its channel is centred on {band.bandpass.centre:.4g} GHz"
    return None


def cmb_microkelvin(path: Path, unit: MapUnit, frequencies: dict[str, float], band: MapBand | None) -> float:
    """The uK of CMB temperature in a map's unit.

    `frequencies` are the map's own in GHz, by the card or key that gives each. A map is taken to be at that one
    frequency, unless it was measured through its channel's whole band, or has no frequency of its own.
    """
    conflict = _conflict(frequencies, band)
    if unit.kind == "cmb":
        if conflict and band:
            warn("map-frequency", f"{path}: {conflict}; check that it is this channel's map")
        return unit.size
    if conflict:
        raise InputError(f"{path}: {conflict}, and its unit depends on the frequency; check that it is the right map")

    own_ghz = next(iter(frequencies.values()), None)
    if band and (own_ghz is None or (band.measured and np.count_nonzero(band.bandpass.response) > 1)):
        bandpass = band.bandpass
    elif own_ghz:
        bandpass = Bandpass.at(own_ghz)
    else:
        raise InputError(
            f"{path}: is in a unit whose worth in CMB temperature depends on the frequency, and its header gives none; "
            "set frequency_ghz (or --frequency), or add the card FREQ"
        )
    # With the radiance given as a Rayleigh-Jeans temperature times GHz squared, this is the factor that
    # `in_cmb_units` leaves out.
    per_radiance = unit.size / (KELVIN_PER_GHZ / CMB_KELVIN) ** 2
    if unit.kind == "rayleigh-jeans":
        return per_radiance * bandpass.in_cmb_units(lambda ghz: ghz**2)
    # Planck and IRAS quote the intensity, at the band's nominal frequency, of a source that falls as 1 / frequency.
    nominal = own_ghz or bandpass.centre
    return per_radiance * _MICROKELVIN_GHZ2_PER_JANSKY * bandpass.in_cmb_units(lambda ghz: nominal / ghz)
