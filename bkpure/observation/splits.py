"""Jackknife splits, which are two selections that share out a survey's samples; and bundles of its scansets."""

import difflib
import fnmatch
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..scans.scanset import Scanset
from ..scans.survey import Survey
from .observation import Selection

BUILT_IN = ("deck", "direction", "pairs", "time")
Halves = tuple[Selection, Selection]


def _by_scansets(survey: Survey, first: set[int]) -> Halves:
    second = set(range(len(survey.headers))) - first
    return Selection(scansets=frozenset(first)), Selection(scansets=frozenset(second))


def _by_pairs(survey: Survey, first: set[str]) -> Halves:
    second = set(survey.pairs) - first
    return Selection(pairs=frozenset(first)), Selection(pairs=frozenset(second))


def _early_scansets(survey: Survey) -> set[int]:
    """Those of the earlier half of the phases; or, in a single phase, its earlier half."""
    phases = list(survey.phases.values())
    early = {index for phase in phases[: len(phases) // 2] for index in phase}
    return early or set(range(len(survey.headers) // 2))


def _scansets_at_decks(survey: Survey, decks: Sequence[float] | None) -> set[int]:
    angles = []
    for header in survey.headers:
        if header.deck is None:
            raise InputError(f"{header.name}: deck: this attribute is missing, and the split by deck needs it")
        angles.append(round(header.deck % 360, 3))
    if decks is None:
        distinct = sorted(set(angles))
        wanted = distinct[: len(distinct) // 2]
    else:
        wanted = [round(deck % 360, 3) for deck in decks]
    return {index for index, angle in enumerate(angles) if angle in wanted}


def _matching_pairs(survey: Survey, patterns: Sequence[str] | None) -> set[str]:
    if patterns is None:
        return set(survey.pairs[: len(survey.pairs) // 2])
    return {name for pattern in patterns for name in fnmatch.filter(survey.pairs, pattern)}


def _property(scanset: Scanset, name: str) -> Array:
    """(n_pair,): a dataset of numbers or of labels, or an attribute that all the scanset's detectors share."""
    for dataset in (scanset.parameters, scanset.labels):
        if name in dataset:
            return np.asarray(dataset[name])
    if name in scanset.attributes:
        return np.full(len(scanset.pairs), scanset.attributes[name])
    known = sorted({*BUILT_IN, *scanset.parameters, *scanset.labels, *scanset.attributes})
    close = difflib.get_close_matches(name, known, 1)
    advice = f"did you mean {close[0]}?" if close else f"it can be split by {', '.join(known)}"
    raise InputError(f"{scanset.name}: splits.by: has no dataset or attribute {name!r}; {advice}")


def _live_values(survey: Survey, name: str) -> tuple[list[tuple[int, str]], Array, Array]:
    """The (scanset, pair) of every track that has weight; and for each its value of a property, and that weight."""
    tracks: list[tuple[int, str]] = []
    values, weights = [], []
    for index, header in enumerate(survey.headers):
        live = np.flatnonzero(header.track_weights)
        if len(live):
            tracks += [(index, header.pairs[row]) for row in live]
            values.append(_property(survey.open(index), name)[live])
            weights.append(header.track_weights[live])
    if not tracks:
        raise InputError(f"{survey.name}: splits.by: no track has any weight")
    if len({own.dtype.kind in "fiub" for own in values}) > 1:
        raise InputError(f"{survey.name}: splits.by: {name} is a number in some scansets, and text in others")
    return tracks, np.concatenate(values), np.concatenate(weights)


def _lower_half(weights: Array) -> Array:
    """Which of some values, in order, lie below the gap that parts their `weights` most evenly."""
    cumulative = np.cumsum(weights)
    return np.arange(len(weights)) <= np.argmin(np.abs(cumulative - cumulative[-1] / 2)[:-1])


def _dealt_half(weights: Array) -> Array:
    """Which labels are in the first half, if each goes whole to the lighter one, the heaviest first."""
    in_first = np.zeros(len(weights), bool)
    excess = 0.0
    for label in np.argsort(-weights, kind="stable"):
        in_first[label] = excess <= 0
        excess += weights[label] if in_first[label] else -weights[label]
    return in_first == in_first[0]


def _by_property(survey: Survey, by: str) -> Halves:
    """Tracks with one value stay together, so that a fault of one wafer, say, is in one half alone."""
    name, singled_out, pattern = (part.strip() for part in by.partition("="))
    tracks, values, weights = _live_values(survey, name)
    is_number = values.dtype.kind in "fiub"
    if is_number and not np.isfinite(values).all():
        index, pair = tracks[np.argmin(np.isfinite(values))]
        raise InputError(
            f"{survey.headers[index].name}: {name}: NaN or infinity for {pair!r}, so the split by it has no place "
            "for that track; give it a value, or leave it out with scans.cuts"
        )
    distinct, which = np.unique(values, return_inverse=True)
    if len(distinct) == 1:
        raise InputError(f"splits.by: {name} is {distinct[0]} throughout, so the split by it leaves one half empty")

    if singled_out:
        texts = [f"{value:.15g}" if is_number else value for value in distinct.tolist()]
        in_first = np.array([text == pattern or fnmatch.fnmatchcase(text, pattern) for text in texts])
    elif is_number:
        in_first = _lower_half(np.bincount(which, weights))
    else:
        in_first = _dealt_half(np.bincount(which, weights))
    first, second = (frozenset(compress(tracks, chosen[which])) for chosen in (in_first, ~in_first))
    return Selection(tracks=first), Selection(tracks=second)


def split_survey(
    survey: Survey, by: str, decks: Sequence[float] | None = None, pairs: Sequence[str] | None = None
) -> Halves:
    """The two halves of a split. Not collective.

    Parameters
    ----------
    by
        What the first half has. "direction": the rising azimuths. "time": the earlier half of the phases. "deck": the
        `decks`, by default the lower half of the deck angles. "pairs": the `pairs`, which are names or glob patterns,
        by default the first half of the names in order. Any other name is a dataset with a value for each detector, or
        a scanset's attribute: numbers are parted at their weighted median, and labels dealt to even the weights.
        "name=pattern" sets the values that match against all the others.
    """
    if by == "direction":
        return Selection(falling=False), Selection(falling=True)
    if by == "pairs":
        halves = _by_pairs(survey, _matching_pairs(survey, pairs))
    elif by == "time":
        halves = _by_scansets(survey, _early_scansets(survey))
    elif by == "deck":
        halves = _by_scansets(survey, _scansets_at_decks(survey, decks))
    else:
        halves = _by_property(survey, by)
    if not all(half.scansets or half.pairs or half.tracks for half in halves):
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
    groups = list(survey.phases.values())
    if len(groups) < count:
        groups = [[index] for index in range(len(headers))]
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

    by: tuple[str, ...] = ()
    decks: tuple[float, ...] | None = None
    pairs: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for by in self.by:
            if not by.strip() or "/" in by:
                raise InputError(f"splits.by: {by!r} is empty or holds a /, and so cannot name the halves' files")

    @property
    def names(self) -> list[str]:
        """Of the halves."""
        return [f"{by}_{half}" for by in dict.fromkeys(self.by) for half in "ab"]

    def halves(self, survey: Survey) -> list[Selection]:
        return [half for by in dict.fromkeys(self.by) for half in split_survey(survey, by, self.decks, self.pairs)]

    def assignments(self, survey: Survey) -> list[str]:
        """For a product's key: a digest of each split by a property, since the digests of scansets leave those out."""
        digests = []
        for by in dict.fromkeys(self.by):
            if by not in BUILT_IN:
                first = sorted(split_survey(survey, by)[0].tracks or ())
                digests.append(hashlib.sha256(repr(first).encode()).hexdigest())
        return digests
