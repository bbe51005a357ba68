"""A set of scansets that are opened on demand, views of it with fewer tracks, and its division into units of work."""

import hashlib
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import chain
from sys import intern
from typing import Any

import numpy as np

from .. import plausibility
from ..arrays import Array
from ..errors import InputError, warn
from ..parallel.comm import Comm, collect, my_slice, private, together
from .scanset import DEMODULATED_STREAMS, PAIR_STREAMS, Scanset
from .timeline import SAMPLING_FACTOR

_STOKES = {"sum": "T", "diff": "Q and U", "t": "T", "q": "one of Q and U", "u": "one of Q and U"}
MAX_SCANSETS = 1_000_000
OPEN_SCANSETS = 16
FAULTS_NAMED = 10


def track_weights(t: Array, polarized: Array, n_samples: int) -> Array:
    """(n_pair,): what each track of a scanset counts for, from its weights in T and in Q and U, each (n_pair,).

    That is its weight in Q and U over all its samples. A track with T alone counts as an average one, so that only
    those that add nothing to any map have 0. So does one whose weight is NaN, which a pass over it will refuse.
    """
    known = np.isfinite(polarized) & (polarized > 0)
    average = polarized[known].mean() if known.any() else 1.0
    alive = (t != 0) | (polarized != 0)
    return (n_samples * alive * np.where(known, polarized, average)).astype(np.float32)


@dataclass(frozen=True)
class Header:
    """What every rank knows of a scanset without opening it.

    `streams` are the timestreams that it holds, and `lacks` those that it does not hold and yet gives a weight.
    `weights` (n_pair,) are those of `track_weights`, or None if the tracks are all alike. `edits` is a digest of what
    views have changed of the scanset, and is empty if it is as its file or its maker gives it.
    """

    name: str
    phase: str
    pairs: tuple[str, ...]
    n_samples: int
    streams: tuple[str, ...] = ()
    lacks: tuple[str, ...] = PAIR_STREAMS
    deck: float | None = None
    demodulated: bool = False
    rate_hz: float | None = None
    weights: Array | None = field(default=None, compare=False)
    edits: str = ""

    @classmethod
    def of(cls, scanset: Scanset) -> "Header":
        n_samples = len(scanset.az)
        n_scanning = int(np.diff(scanset.halfscans).sum())
        streams = tuple(name for name in scanset.streams if getattr(scanset, name) is not None)

        # A weight that is not given would come from the timestream, which is not read here.
        weights = {}
        for stream in scanset.streams:
            given = getattr(scanset, f"weight_{stream}")
            weights[stream] = np.ones(len(scanset.pairs)) if given is None else given
        t, *polarized = weights.values()
        lacks = tuple(name for name in weights if name not in streams and n_scanning and weights[name].any())

        rate_hz = None
        if scanset.time is not None and n_samples and scanset.time[-1] > scanset.time[0]:
            rate_hz = float(f"{(n_samples - 1) / (scanset.time[-1] - scanset.time[0]):.6g}")
        return cls(
            scanset.name, scanset.phase, tuple(scanset.pairs), n_samples, streams, lacks, scanset.deck,
            scanset.demodulated, rate_hz, track_weights(t, np.mean(polarized, axis=0), n_scanning),
        )  # fmt: skip

    @property
    def track_weights(self) -> Array:
        if self.weights is None:
            return np.full(len(self.pairs), float(self.n_samples))
        return self.weights


@dataclass(frozen=True, eq=False)
class Kept:
    """What a view keeps of one scanset: its sorted `rows`, and more `parameters`.

    If the rows are a sample, their weights are multiplied by `factors`.
    """

    rows: Array
    factors: Array | None = None
    parameters: Mapping[str, Array] = field(default_factory=dict)

    def of_header(self, header: Header) -> Header:
        weights = header.track_weights[self.rows]
        if self.factors is not None:
            weights = weights * self.factors
        lacks = header.lacks if weights.any() else ()
        pairs = tuple(map(header.pairs.__getitem__, self.rows.tolist()))
        edits = hashlib.sha256(header.edits.encode() + self.rows.astype(np.int64).tobytes())
        for values in (self.factors, *self.parameters.values()):
            # Rounded, so that a key does not hang on the last bits of a sum.
            edits.update(b"" if values is None else values.astype(np.float32).tobytes())
        return replace(header, pairs=pairs, weights=weights, lacks=lacks, edits=edits.hexdigest())

    def of_scanset(self, scanset: Scanset) -> Scanset:
        selected = scanset.select(self.rows, self.factors)
        added = dict(self.parameters)
        if self.factors is not None:
            added[SAMPLING_FACTOR] = self.factors
        if added:
            # A chain, since a file's own parameters load on demand.
            selected.parameters = ChainMap(added, selected.parameters)  # type: ignore[arg-type]
        return selected


def _sharing_names(headers: Iterable[Header]) -> list[Header]:
    """The same headers, with one copy of each detector's name among them. A season would otherwise hold gigabytes."""
    lists: dict[tuple[str, ...], tuple[str, ...]] = {}
    shared = []
    for header in headers:
        pairs = lists.get(header.pairs)
        if pairs is None:
            pairs = tuple(intern(str(name)) for name in header.pairs)
            lists[pairs] = pairs
        shared.append(replace(header, pairs=pairs))
    return shared


def read_headers(make: Callable[[Any], Scanset], keys: Sequence[Any], comm: Comm | None) -> list[Header]:
    """The header of `make(key)` for each key. With a `comm` it is collective, and the ranks share the work.

    Every scanset is tried before any is refused, so that one run finds all the bad files of a season.
    """
    faults: list[str] = []

    def each_header(own: Sequence[Any]) -> Iterable[Header]:
        for key in own:
            try:
                yield Header.of(make(key))
            except InputError as error:
                faults.append(str(error))
            except Exception as error:
                error.add_note(f"While making the scanset {key!r}.")
                raise

    if comm is None:
        headers = _sharing_names(each_header(keys))
    else:
        with together(comm):
            headers = _sharing_names(each_header(keys[my_slice(comm, len(keys))]))
        headers = _sharing_names(chain.from_iterable(collect(comm, headers)))
        faults = list(chain.from_iterable(collect(comm, faults)))
    if len(faults) > 1:
        others = [fault.partition(": ")[0] for fault in faults[1 : 1 + FAULTS_NAMED]]
        unnamed = ", ..." if len(faults) > 1 + FAULTS_NAMED else ""
        raise InputError(f"{faults[0]} (also refused: {len(faults) - 1} more, {', '.join(others)}{unnamed})")
    if faults:
        raise InputError(faults[0])
    return headers


class Survey:
    """Scansets in time order; make one with `Survey.of`, `Survey.lazy`, `open_survey` or `simulate_survey`.

    A track is one pair, or one demodulated detector, in one scanset. A unit of work is one pair over one phase, the
    span that deprojection couples. With `check`, each pass refuses scans that cannot be what they say; `unit_known`
    spares the timestreams' size from that.
    """

    def __init__(
        self, headers: Sequence[Header], opener: Callable[[int], Scanset], name: str = "scans", check: bool = True,
        unit_known: bool = False,
    ) -> None:  # fmt: skip
        if not any(header.pairs for header in headers):
            raise InputError(f"{name}: holds no scanset with a detector pair")
        self.headers = list(headers)
        self.name = name
        self.check = check
        self.unit_known = unit_known
        self.demodulated = headers[0].demodulated
        self.streams = DEMODULATED_STREAMS if self.demodulated else PAIR_STREAMS

        self.phases: dict[str, list[int]] = {}
        for index, header in enumerate(headers):
            if header.demodulated != self.demodulated:
                raise InputError(f"{header.name}, {headers[0].name}: one has pairs and one demodulated detectors")
            self.phases.setdefault(header.phase, []).append(index)

        # A rank works through a phase at a time, so only its scansets need stay open.
        self.n_open = min(OPEN_SCANSETS, max(map(len, self.phases.values())))
        self._opener = opener
        self.open = lru_cache(self.n_open)(opener)

    @classmethod
    def of(cls, scansets: Sequence[Scanset], check: bool = True) -> "Survey":
        """The survey of scansets that every rank holds.

        Parameters
        ----------
        scansets
            In time order. A sequence that makes each when it is indexed will do, as for `Survey.lazy`.
        check
            Whether passes over them refuse scans that cannot be what they say (docs/inputs.md).
        """
        if not hasattr(scansets, "__getitem__"):
            raise InputError("scansets: each is read several times, which an iterator cannot be; use Survey.lazy")
        return cls.lazy(scansets.__getitem__, range(len(scansets)), check=check)

    @classmethod
    def lazy(
        cls, make: Callable[[Any], Scanset], keys: Iterable[Any], comm: Comm | None = None, check: bool = True
    ) -> "Survey":
        """The survey of scansets that are made on demand, and are never all in memory.

        Parameters
        ----------
        make
            Gives the scanset of a key, the same each time and on any rank. It is called once for each key now, and
            again whenever a pass over the scans needs that scanset.
        keys
            One for each scanset, in time order: the names of observations, say, or `range(count)`.
        comm
            With an MPI communicator this is collective, and its ranks share the first calls of `make`.
        check
            Whether passes over them refuse scans that cannot be what they say (docs/inputs.md).
        """
        listed = list(keys)
        headers = read_headers(make, listed, None if comm is None else private(comm))

        def opener(index: int) -> Scanset:
            scanset = make(listed[index])
            header = headers[index]
            if len(scanset.az) != header.n_samples or tuple(scanset.pairs) != header.pairs:
                raise InputError(f"{header.name}: its detectors or samples have changed since the survey was made")
            return scanset

        return cls(headers, opener, check=check)

    def part(self, scansets: Sequence[int]) -> "Survey":
        """The survey of some of the scansets.

        Parameters
        ----------
        scansets
            Their indices, in time order.
        """
        headers = [self.headers[index] for index in scansets]
        return Survey(headers, lambda index: self._opener(scansets[index]), self.name, self.check, self.unit_known)

    def view(self, kept: Mapping[int, Kept]) -> "Survey":
        """The same scansets at the same indices, some with fewer tracks or other weights. Cuts and samples are views.

        Parameters
        ----------
        kept
            By the index of a scanset, what stays of it. The others stay whole.
        """
        headers = list(self.headers)
        for index, own in kept.items():
            headers[index] = own.of_header(headers[index])

        def opener(index: int) -> Scanset:
            scanset = self._opener(index)
            return kept[index].of_scanset(scanset) if index in kept else scanset

        return Survey(headers, opener, self.name, self.check, self.unit_known)

    @cached_property
    def has_data(self) -> bool:
        """Whether there are timestreams to map. Refuses a survey that has one in some scansets and not in others."""
        held = {name for header in self.headers for name in header.streams}
        if held & {"q", "u"}:
            held |= {"q", "u"}
        for header in self.headers if held else ():
            missing = [name for name in header.lacks if name in held]
            if missing and self.check:
                cause = (
                    f"{', '.join(missing)}: missing, though other scansets have it, so its weight would bias the map"
                )
                advice = f"leave the file out, or give it a weight_{missing[0]} of 0"
                plausibility.refuse(header.name, f"{cause}; {advice}", plausibility.SCANS_KEY)
            if missing and not header.streams:
                return False
        for name in {name for header in self.headers for name in header.lacks} - held if held else ():
            warn(
                "stream-absent",
                f"{self.name}: {name}: in no scanset, so the map has zeros for {_STOKES[name]}; "
                "add it if you need that",
            )
        return bool(held)

    @property
    def n_pair_scansets(self) -> int:
        return sum(len(header.pairs) for header in self.headers)

    @property
    def n_live_tracks(self) -> int:
        """Those that have any weight."""
        return sum(int(np.count_nonzero(header.track_weights)) for header in self.headers)

    @property
    def edits(self) -> list[str]:
        """For a product's key: what cuts or a sample have changed of each scanset. It is empty if they changed none."""
        edits = [header.edits for header in self.headers]
        return edits if any(edits) else []

    @cached_property
    def pairs(self) -> list[str]:
        """The names of all the pairs, in order."""
        lists = {id(header.pairs): header.pairs for header in self.headers}
        return sorted(set().union(*lists.values()))

    @cached_property
    def _members(self) -> dict[tuple[str, str], list[tuple[int, int]]]:
        """By phase and pair. This has an entry for every track, so it is made only for a survey that is passed over."""
        members = {}
        for phase, indices in self.phases.items():
            by_pair: dict[str, list[tuple[int, int]]] = {}
            for index in indices:
                for row, pair in enumerate(self.headers[index].pairs):
                    by_pair.setdefault(pair, []).append((index, row))
            members.update({(phase, pair): by_pair[pair] for pair in sorted(by_pair)})
        return members

    @cached_property
    def units(self) -> list[tuple[str, str]]:
        """The phase and the pair of each unit of work."""
        return list(self._members)

    @cached_property
    def costs(self) -> Array:
        """(n_unit,): the samples in each."""
        sizes = [header.n_samples for header in self.headers]
        return np.array([sum(sizes[index] for index, _ in tracks) for tracks in self._members.values()], float)

    def members(self, unit: int) -> list[tuple[int, int]]:
        """The (scanset, row of the pair in it) that make up a unit."""
        return self._members[self.units[unit]]
