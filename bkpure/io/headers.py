"""What the lines above a text table say of its columns: their names, their units, and notes on them."""

import re
from dataclasses import dataclass
from itertools import pairwise

from .cells import GAPS, MARKS, SPACES, is_value, split
from .columns import is_called
from .units import looks_like_unit

_BRACKETS = re.compile(r"[ ]*(?:\[([^\]]*)\]|\(([^)]*)\))")
_FIRST_STAND_IN = 0xE000
"""Characters from here on are for private use, so no file's header holds them."""
_PROSE = re.compile(r"of|the|by|and|in|for|from|with|is|are|to|at|=|.*:", re.IGNORECASE)
_LEAD_IN = re.compile(r"^\s*(columns?|fields|format)\s*[:=]", re.IGNORECASE)
_EQUINOX = re.compile(r" ?[(\[]([JB]?(?:1950|2000)(?:\.0)?|ICRS)[)\]]", re.IGNORECASE)
"""It stands where a unit would, as in "RA (J2000)", and is a part of the name."""
_ORDINALS = {"first": 1, "1st": 1, "second": 2, "2nd": 2, "third": 3, "3rd": 3, "fourth": 4, "4th": 4}
_COLUMN_NOTE = re.compile(
    rf"\bcol(?:umn)?\.?[ #]*(\d+)\b|(?:\bthe )?\b({'|'.join(_ORDINALS)}) col(?:umn)?\b|\bthe ({'|'.join(_ORDINALS)})\b",
    re.IGNORECASE,
)


def _has_quantity(words: list[str]) -> bool:
    """Whether a number is followed by a unit, as in a title such as "353 GHz"."""
    return any(is_value(word) and looks_like_unit(then) and not is_value(then) for word, then in pairwise(words))


@dataclass(frozen=True)
class Header:
    """One line read as a header: a heading for each cell, and the unit in brackets after it, or ""."""

    headings: list[str]
    units: list[str]

    @classmethod
    def of(cls, line: str, delimiter: str) -> "Header":
        line = _EQUINOX.sub(r"_\1", _LEAD_IN.sub("", line))
        # A unit may hold any delimiter, so a single character stands in for it while the line is split.
        bracketed: dict[str, str] = {}

        def stand_in(found: re.Match[str]) -> str:
            character = chr(_FIRST_STAND_IN + len(bracketed))
            bracketed[character] = (found[1] or found[2] or "").strip()
            follows_name = found.start() > 0 and line[found.start() - 1] not in "])"
            return character if follows_name else f" {character}"

        headings = []
        units = []
        for cell in split(_BRACKETS.sub(stand_in, line), delimiter):
            units.append(bracketed.get(cell[-1:], ""))
            heading = "".join(character for character in cell if character not in bracketed)
            # CLASS numbers its columns, as in 2:TT.
            headings.append(re.sub(r"^\d+:", "", heading).strip())
        return cls(headings, units)

    def known(self, names: str) -> int:
        """How many headings match the pattern `names`; none if the line is a sentence."""
        if self.is_prose:
            return 0
        return sum(is_called(heading, names) for heading in self.headings)

    @property
    def is_prose(self) -> bool:
        return _has_quantity(self.headings) or any(map(_PROSE.fullmatch, self.headings))

    @property
    def has_values(self) -> bool:
        return any(map(is_value, self.headings))

    def as_units(self, names: str) -> list[str] | None:
        """Its cells, if the line is a row of units and not of names."""
        cells = [unit or heading for heading, unit in zip(self.headings, self.units, strict=True)]
        words = [heading for heading in self.headings if heading and not looks_like_unit(heading)]
        if self.is_prose or not any(cells) or 2 * len(words) >= sum(map(bool, cells)):
            return None
        if any(is_called(word, names) or is_value(word) for word in words):
            return None
        return cells


def is_sentence(comment: str) -> bool:
    """Whether a comment is a sentence, which its commas could otherwise split into a part for each column."""
    words = _LEAD_IN.sub("", _BRACKETS.sub("", comment)).split()
    has_prose = any(_PROSE.fullmatch(word) for word in words if word.lower() != "in")
    return has_prose or _has_quantity(words) or bool(re.search(r"\bcolumn\b", " ".join(words), re.IGNORECASE))


def readings(line: str, delimiter: str) -> list[Header]:
    """The line as a header, split first as the rows are, and then in the other ways that it could be."""
    others = [mark for mark in MARKS if mark in line]
    if delimiter != "|":
        # IPAC's layout has bars around the names, and none in the rows.
        line = line.removeprefix("|")
    return [Header.of(line, mark) for mark in dict.fromkeys([delimiter, *others, SPACES, GAPS])]


def column_notes(lines: list[str], width: int) -> list[str]:
    """What sentences such as "Column 1 = frequency in GHz" or "the second is the response" say of each column."""
    notes: dict[int, str] = {}
    for line in lines:
        if not re.search(r"\bcol", line, re.IGNORECASE):
            continue
        mentions = list(_COLUMN_NOTE.finditer(line))
        ends = [mention.start() for mention in mentions[1:]] + [len(line)]
        for mention, end in zip(mentions, ends, strict=False):
            number = int(mention[1] or _ORDINALS[(mention[2] or mention[3]).lower()])
            notes[number] = line[mention.end() : end].strip(" \t:=-,;.")
    first = 0 if 0 in notes else 1
    return [notes.get(first + index, "") for index in range(width)]
