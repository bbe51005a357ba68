"""Jackknife splits: two selections that share out a survey's samples."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ..errors import InputError
from ..scans.survey import Survey
from .observation import Selection


def _by_scansets(survey: Survey, first: set[int]) -> tuple[Selection, Selection]:
    return Selection(scansets=frozenset(first)), Selection(scansets=frozenset(range(len(survey.headers))) - first)


def split_survey(
    survey: Survey,
    by: Literal["deck", "direction", "pairs", "time"],
    decks: Sequence[float] | None = None,
    pairs: Sequence[str] | None = None,
) -> tuple[Selection, Selection]:
    """The two halves of a split.

    The first half has the rising azimuths; the earlier half of the phases; the `decks`, by default the lower half of
    the deck angles; or the `pairs`, names or glob patterns, by default the first half of the names in order.
    """
    headers = survey.headers
    if by == "direction":
        return Selection(falling=False), Selection(falling=True)
    if by == "pairs":
        chosen = survey.pairs[: len(survey.pairs) // 2] if pairs is None else [
            name for pattern in pairs for name in fnmatch.filter(survey.pairs, pattern)
        ]  # fmt: skip
        halves = Selection(pairs=frozenset(chosen)), Selection(pairs=frozenset(survey.pairs) - set(chosen))
    elif by == "time":
        phases = list(dict.fromkeys(header.phase for header in headers))
        early = set(phases[: len(phases) // 2])
        first = {i for i, header in enumerate(headers) if header.phase in early}
        halves = _by_scansets(survey, first or set(range(len(headers) // 2)))
    else:
        if unknown := [header.name for header in headers if header.deck is None]:
            raise InputError(f"{unknown[0]}: deck: this attribute is missing, and the split by deck needs it")
        angles = [round((header.deck or 0) % 360, 3) for header in headers]
        distinct = sorted(set(angles))
        wanted = distinct[: len(distinct) // 2] if decks is None else [round(deck % 360, 3) for deck in decks]
        halves = _by_scansets(survey, {i for i, angle in enumerate(angles) if angle in wanted})
    if not all(half.scansets or half.pairs for half in halves):
        raise InputError(f"splits.by: the split by {by} leaves one half empty")
    return halves


def bundles(survey: Survey, count: int) -> list[list[int]]:
    """The scansets of `count` parts by time.

    The phases of each deck angle are dealt out in turn, so that all parts can tell Q from U.
    Phases stay whole if there are enough of them, since deprojection couples a phase's noise.
    """
    headers = survey.headers
    if len(headers) < count:
        raise InputError(f"spectra.bundles: {count} need as many scansets, and there are {len(headers)}")
    phases: dict[str, list[int]] = {}
    for index, header in enumerate(headers):
        phases.setdefault(header.phase, []).append(index)
    groups = list(phases.values()) if len(phases) >= count else [[index] for index in range(len(headers))]
    groups.sort(key=lambda group: round((headers[group[0]].deck or 0) % 90, 3))
    # Each round starts one bundle later, so that every bundle gets both of two kinds that alternate.
    turns = [(place + place // count) % count for place in range(len(groups))]
    return [
        sorted(i for turn, group in zip(turns, groups, strict=True) if turn == own for i in group)
        for own in range(count)
    ]


@dataclass(frozen=True)
class Splits:
    """The table [splits]: the kinds of split, with the arguments of `split_survey`."""

    by: tuple[Literal["deck", "direction", "pairs", "time"], ...] = ()
    decks: tuple[float, ...] | None = None
    pairs: tuple[str, ...] | None = None

    @property
    def names(self) -> list[str]:
        """Of the halves."""
        return [f"{by}_{half}" for by in dict.fromkeys(self.by) for half in "ab"]

    def halves(self, survey: Survey) -> list[Selection]:
        return [half for by in dict.fromkeys(self.by) for half in split_survey(survey, by, self.decks, self.pairs)]
