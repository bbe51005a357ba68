"""Cuts: a table of the scansets and detectors to leave out, which is applied to a survey as a view of it."""

import fnmatch
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path, PurePath

import numpy as np

from ..errors import InputError, warn
from ..io.table import read_table
from .survey import Kept, Survey

EVERY = "*"
_SCANSET_COLUMN = r"scan_?sets?|obs(_?id)?|observations?|files?"
_DETECTOR_COLUMN = r"detectors?|dets?|det_?id|pairs?"
_REMARK = re.compile(r"reason|comment|note|why|$")
_GLOB = re.compile(r"[*?[]")
_EXTENSION = re.compile(r"\.(h5|hdf5?)$", re.IGNORECASE)
UNMATCHED_NAMED = 5
LISTS_REMEMBERED = 32


def _matching(pattern: str, names: Mapping[str, list[int]]) -> list[int]:
    """What `names` lists under a name, or else under all those that fit it as a glob pattern.

    A name comes first, since it may hold brackets; and a table of a million names then costs no search.
    """
    if pattern in names or not _GLOB.search(pattern):
        return names.get(pattern, [])
    fits = re.compile(fnmatch.translate(pattern)).match
    return [index for name in filter(fits, names) for index in names[name]]


def _path_ends(names: Sequence[str], n_part: int) -> dict[str, list[int]]:
    """The scansets by the last parts of their paths, with and without the extension.

    A pattern is held against only as many parts as it has, or `*obs*` would cut all that lies in a folder "obs".
    """
    ends: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        end = str(PurePath(*PurePath(name).parts[-n_part:]))
        for spelling in {end, _EXTENSION.sub("", end)}:
            ends.setdefault(spelling, []).append(index)
    return ends


@dataclass(frozen=True)
class Cut:
    """One row of the table: a name or a glob pattern of scansets, one of detectors, and where the row is."""

    scanset: str
    detector: str
    place: str


@dataclass(frozen=True)
class Cuts:
    """The rows of a table of cuts (docs/season.md)."""

    rows: tuple[Cut, ...] = ()

    @classmethod
    def read(cls, path: str | Path) -> "Cuts":
        """An empty cell, or a column that is absent, stands for all scansets or all detectors. Not collective."""
        table = read_table(path, f"{_SCANSET_COLUMN}|{_DETECTOR_COLUMN}", words=True)
        if not table.columns:
            return cls()
        if table.named:
            columns = [table.find(_SCANSET_COLUMN), table.find(_DETECTOR_COLUMN)]
        else:
            columns = [*table.columns, None][:2]
        found = [column for column in columns if column is not None]

        # If a misspelt heading passed as an absent column, a cut of one track would take a whole scanset.
        unknown = [column for column in table.columns if column not in found and not _REMARK.match(column.name)]
        if not found or (len(found) == 1 and unknown):
            raise InputError(
                f"{path}: scans.cuts: needs the columns scanset and detector, and has "
                f"{', '.join(column.heading for column in table.columns)}; write * for all scansets or all detectors"
            )
        n_row = len(found[0].cells)
        scansets, detectors = ([""] * n_row if column is None else column.texts() for column in columns)
        rows = []
        for row, (scanset, detector) in enumerate(zip(scansets, detectors, strict=True)):
            if scanset or detector:
                rows.append(Cut(scanset or EVERY, detector or EVERY, found[0].place(row)))
        return cls(tuple(rows))

    def _by_scanset(self, names: Sequence[str]) -> list[list[Cut]]:
        """For each of these scansets, the rows that bear on it."""
        path_ends = cache(lambda n_part: _path_ends(names, n_part))

        @cache
        def scansets(pattern: str) -> set[int]:
            parts = [part for part in PurePath(pattern).parts if part != ".."]
            return set(_matching(str(PurePath(*parts)), path_ends(max(len(parts), 1))))

        rows: list[list[Cut]] = [[] for _ in names]
        for cut in self.rows:
            for index in scansets(cut.scanset):
                rows[index].append(cut)
        return rows

    def drops(self, names: Sequence[str]) -> list[bool]:
        """Whether each of these scansets is cut whole. Its file then need not be opened, and may be damaged."""
        return [any(cut.detector == EVERY for cut in rows) for rows in self._by_scanset(names)]

    def apply(self, survey: Survey, dropped: Sequence[str] = ()) -> Survey:
        """The survey of the tracks that stay: the very same object if they all do. Not collective.

        `dropped` names the scansets that were left out before the survey was opened, so that their rows count as used.
        """
        used = {cut for rows in self._by_scanset(dropped) for cut in rows}
        by_scanset = self._by_scanset([header.name for header in survey.headers])
        kept = {}
        # Many scansets have the same detectors.
        row_finder = lru_cache(LISTS_REMEMBERED)(_row_finder)
        for index, (header, rows) in enumerate(zip(survey.headers, by_scanset, strict=True)):
            if not rows:
                continue
            find_rows = row_finder(header.pairs)
            stays = np.ones(len(header.pairs), bool)
            for cut in rows:
                matched = find_rows(cut.detector)
                if matched or cut.detector == EVERY:
                    stays[matched] = False
                    used.add(cut)
            if not stays.all():
                kept[index] = Kept(np.flatnonzero(stays).astype(np.int32))
        _warn_of_unmatched(cut for cut in self.rows if cut not in used)
        if not kept:
            return survey

        staying = [index for index in range(len(survey.headers)) if index not in kept or len(kept[index].rows)]
        if not any(survey.headers[index].pairs for index in staying):
            raise InputError(f"scans.cuts: leaves nothing of {survey.name}")
        return survey.view(kept).part(staying)


def _row_finder(pairs: tuple[str, ...]) -> Callable[[str], list[int]]:
    """From a name or a pattern to its rows among some detectors. It remembers what it has found."""
    rows = {name: [row] for row, name in enumerate(pairs)}
    return cache(lambda pattern: _matching(pattern, rows))


def _warn_of_unmatched(cuts: Iterable[Cut]) -> None:
    described = [f"{cut.place}: scanset {cut.scanset!r}, detector {cut.detector!r}" for cut in cuts]
    for description in described[:UNMATCHED_NAMED]:
        warn("cuts-unmatched", f"{description}: this cut matches nothing in the scans; check its spelling")
    if len(described) > UNMATCHED_NAMED:
        warn("cuts-unmatched", f"scans.cuts: {len(described) - UNMATCHED_NAMED} more rows match nothing")
