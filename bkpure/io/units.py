"""Units as people spell them, in a column's heading or in a sentence above a table."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    """`spellings` is a pattern that matches in any letter case. `size` is in the first unit of its family, or NaN."""

    name: str
    spellings: str
    size: float


Units = Sequence[Unit]
"""The units that one quantity may have. Each family has only one of mHz and MHz, so letter case does not matter."""

TIMESTREAM_HERTZ = (
    Unit("Hz", "hz|hertz|1/s|s-1", 1.0),
    Unit("mHz", "m[ _]?hz|milli-?hertz", 1e-3),
    Unit("uHz", "u[ _]?hz|micro-?hertz", 1e-6),
    Unit("kHz", "k[ _]?hz|kilo-?hertz", 1e3),
    Unit("rad/s", r"rad(ians?)?( ?/ ?|[ _]per[ _])s(ec(ond)?)?|rad[ _]s(-1)?", 1 / (2 * math.pi)),
)
DEGREES = (
    Unit("deg", "deg(ree)?s?|\N{DEGREE SIGN}|d:?m:?s|dd:mm:ss", 1.0),
    Unit("rad", "rad(ian)?s?", 180 / math.pi),
    Unit("arcmin", "arc[ _-]?min(ute)?s?|amin", 1 / 60),
    Unit("arcsec", "arc[ _-]?sec(ond)?s?|asec", 1 / 3600),
)
RATIOS = (
    Unit("a plain factor", r"linear|ratio|fraction|a\.?u\.?|arb(itrary|\.)?( units?)?|norm(ali[sz]ed)?|v/v|k/k", 1.0),
    Unit("%", "%|per ?cent|pct", 0.01),
    # Those of a power and those of an amplitude differ, so no reader may guess.
    Unit("dB", "db|decibels?", math.nan),
)
NO_UNIT = re.compile(r"-*|1|none|null|n/?a|units?|text|unitless|dimensionless|unknown", re.IGNORECASE)

_ANY_UNIT = re.compile(
    r"([kmgtu][ _]?)?hz|1/cm|cm-1|[ucmn]?m|microns?|deg(ree)?s?|\N{DEGREE SIGN}|rad(ian)?s?(/s)?|arc(min|sec)"
    r"|[hd]:?m:?s|h(ours?)?|[um]?k(_?cmb)?2?|[um]?jy|mag|%|db|a\.?u\.?|arb\.?|norm(ali[sz]ed)?",
    re.IGNORECASE,
)
_VALUE_BEFORE = re.compile(r"(?<![\w.])(?<!column )(?<!col )[-+]?\d[\d.]*(e[-+]?\d+)?[ -]?$|[_/]\d+$|\bfrom $")
_VALUE_AFTER = re.compile(r"[\])]?\s*[:=]\s*[-+]?\d")


def without_markup(text: str) -> str:
    """Text with LaTeX and Unicode spelled plainly, so that micro-kelvin squared is always uK^2."""
    text = re.sub(r"\\(mathrm|rm|text|textrm|mathcal|cal|left|right)(?![a-z])|\\[,;! ]|[${}~]", "", text)
    text = text.replace("\\ell", "l").replace("\N{SCRIPT SMALL L}", "l").replace("\N{SUPERSCRIPT TWO}", "^2")
    micro = "\\\\(text)?mu|(?<![a-z])(mu|micro|u)|\N{MICRO SIGN}|\N{GREEK SMALL LETTER MU}"
    text = re.sub(rf"({micro})[\s_-]*k(elvin)?(?![a-z])", "uK", text, flags=re.IGNORECASE)
    text = re.sub(r"milli[\s-]*k(elvin)?", "mK", text, flags=re.IGNORECASE)
    return re.sub(r"kelvin", "K", text, flags=re.IGNORECASE)


def _plain(text: str) -> str:
    """In lower case, with u for micro and bare exponents, as in um and cm-1."""
    text = without_markup(text).lower()
    text = re.sub("\\\\mu ?|\N{MICRO SIGN}|\N{GREEK SMALL LETTER MU}", "u", text)
    text = re.sub("[\N{SUPERSCRIPT MINUS}\N{MINUS SIGN}]", "-", text).replace("\N{SUPERSCRIPT ONE}", "1")
    return re.sub(r" ?(\^|\*\*) ?(\((-?\d)\))?", lambda found: found[3] or "", text)


def looks_like_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units."""
    return bool(NO_UNIT.fullmatch(cell) or _ANY_UNIT.fullmatch(_plain(cell)))


def _any_of(units: Units) -> re.Pattern[str]:
    """Matches a whole unit, and not the cm of cm-1 or the rad of rad/s. Group `u3` is that of `units[3]`."""
    choices = "|".join(f"(?P<u{index}>{unit.spellings})" for index, unit in enumerate(units))
    return re.compile(rf"(?<![a-z])(?:{choices})(?![a-z]|-1|/s)")


def _matched(found: re.Match[str], units: Units) -> Unit:
    return next(unit for index, unit in enumerate(units) if found[f"u{index}"] is not None)


def unit_called(text: str, units: Units) -> Unit | None:
    """The one of `units` that the whole text spells, if any."""
    found = _any_of(units).fullmatch(_plain(text).strip(' ."').removeprefix("in "))
    return _matched(found, units) if found else None


def units_in(text: str, units: Units) -> Iterator[tuple[str, Unit]]:
    """Yield each of `units` that the text gives for a column, after the words that lead up to it, in lower case.

    The unit of a single value does not count, as in "the 150 GHz band" or "width in GHz: 30".
    """
    pattern = _any_of(units)
    for line in _plain(text).split("\n"):
        start = 0
        for found in pattern.finditer(line):
            lead = line[start : found.start()]
            start = found.end()
            if not _VALUE_BEFORE.search(lead) and not _VALUE_AFTER.match(line, start):
                yield lead, _matched(found, units)
