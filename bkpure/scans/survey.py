"""A set of scansets that are opened on demand, and its division into units of work."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .. import plausibility
from ..errors import InputError
from .scanset import DEMODULATED_STREAMS, PAIR_STREAMS, Scanset

log = logging.getLogger("bkpure")
_STOKES = {"sum": "T", "diff": "Q and U", "t": "T", "q": "one of Q and U", "u": "one of Q and U"}
MAX_SCANSETS = 1_000_000
OPEN_SCANSETS = 16


@dataclass(frozen=True)
class Header:
    """What every rank knows of a scanset without opening it.

    `streams` are the timestreams that it holds, and `lacks` those that it does not hold and yet gives a weight.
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

    @classmethod
    def of(cls, scanset: Scanset) -> "Header":
        streams = tuple(name for name in scanset.streams if getattr(scanset, name) is not None)
        weights = {name: getattr(scanset, f"weight_{name}") for name in scanset.streams if name not in streams}
        used = len(scanset.pairs) and np.diff(scanset.halfscans).any()
        lacks = tuple(name for name, weight in weights.items() if used and (weight is None or weight.any()))
        span = scanset.time[-1] - scanset.time[0] if scanset.time is not None and len(scanset.az) else 0
        rate_hz = float(f"{(len(scanset.az) - 1) / span:.6g}") if span > 0 else None
        return cls(
            scanset.name, scanset.phase, tuple(scanset.pairs), len(scanset.az), streams, lacks, scanset.deck,
            scanset.demodulated, rate_hz,
        )  # fmt: skip


class Survey:
    """Scansets in time order; make one with `Survey.of`, `open_survey` or `simulate_survey`.

    A unit of work is one pair over one phase, the span that deprojection couples. With `check`, each pass refuses
    scans that cannot be what they say; `unit_known` spares the timestreams' size from that.
    """

    def __init__(
        self, headers: Sequence[Header], opener: Callable[[int], Scanset], name: str = "scans", check: bool = True,
        unit_known: bool = False,
    ) -> None:  # fmt: skip
        self.check, self.unit_known = check, unit_known
        if not any(header.pairs for header in headers):
            raise InputError(f"{name}: holds no scanset with a detector pair")
        self.headers, self.name, self.demodulated = list(headers), name, headers[0].demodulated
        self.streams = DEMODULATED_STREAMS if self.demodulated else PAIR_STREAMS
        for header in headers:
            if header.demodulated != self.demodulated:
                raise InputError(f"{header.name}, {headers[0].name}: one has pairs and one demodulated detectors")
        self._phases: dict[str, list[int]] = {}
        tables = {pairs: {pair: i for i, pair in enumerate(pairs)} for pairs in {header.pairs for header in headers}}
        self._rows = [tables[header.pairs] for header in headers]
        for index, header in enumerate(headers):
            self._phases.setdefault(header.phase, []).append(index)
        # A rank works through a phase at a time, so only its scansets need stay open.
        self.n_open = min(OPEN_SCANSETS, max(map(len, self._phases.values())))
        self.open = lru_cache(self.n_open)(opener)
        self.pairs = sorted(set().union(*tables))
        self.units: list[tuple[str, str]] = []
        costs: list[int] = []
        for phase, indices in self._phases.items():
            samples: dict[str, int] = {}
            for index in indices:
                for pair in headers[index].pairs:
                    samples[pair] = samples.get(pair, 0) + headers[index].n_samples
            self.units += [(phase, pair) for pair in sorted(samples)]
            costs += [samples[pair] for pair in sorted(samples)]
        self.costs = np.array(costs, float)

    @classmethod
    def of(cls, scansets: Sequence[Scanset], check: bool = True) -> "Survey":
        """The survey of scansets that every rank holds in memory.

        Parameters
        ----------
        scansets
            In time order.
        check
            Whether passes over them refuse scans that cannot be what they say (docs/inputs.md).
        """
        return cls([Header.of(scanset) for scanset in scansets], scansets.__getitem__, check=check)

    def part(self, scansets: Sequence[int]) -> "Survey":
        """The survey of some of the scansets.

        Parameters
        ----------
        scansets
            Their indices, in time order.
        """
        headers = [self.headers[index] for index in scansets]
        return Survey(headers, lambda index: self.open(scansets[index]), self.name, self.check, self.unit_known)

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
            log.warning(
                "%s: %s: in no scanset, so the map has zeros for %s; add it if you need that",
                self.name,
                name,
                _STOKES[name],
            )
        return bool(held)

    @property
    def n_pair_scansets(self) -> int:
        return sum(len(header.pairs) for header in self.headers)

    def members(self, unit: int) -> list[tuple[int, int]]:
        """The (scanset, row of the pair in it) that make up a unit."""
        phase, pair = self.units[unit]
        return [(index, self._rows[index][pair]) for index in self._phases[phase] if pair in self._rows[index]]
