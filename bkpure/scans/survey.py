"""A set of scansets that are opened on demand, and its division into units of work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..errors import InputError
from .scanset import Scanset

MAX_SCANSETS = 1_000_000
OPEN_SCANSETS = 16


@dataclass(frozen=True)
class Header:
    """What every rank knows of a scanset without opening it."""

    name: str
    phase: str
    pairs: tuple[str, ...]
    n_samples: int
    has_data: bool
    deck: float | None = None

    @classmethod
    def of(cls, scanset: Scanset) -> "Header":
        has_data = scanset.sum is not None or scanset.diff is not None
        return cls(scanset.name, scanset.phase, tuple(scanset.pairs), len(scanset.az), has_data, scanset.deck)


class Survey:
    """Scansets in time order. A unit is one pair over one phase, the span that deprojection couples."""

    def __init__(self, headers: Sequence[Header], opener: Callable[[int], Scanset], name: str = "scans") -> None:
        if not any(header.pairs for header in headers):
            raise InputError(f"{name}: holds no scanset with a detector pair")
        self.headers, self.name = list(headers), name
        self.open = lru_cache(OPEN_SCANSETS)(opener)
        self._phases: dict[str, list[int]] = {}
        tables = {pairs: {pair: i for i, pair in enumerate(pairs)} for pairs in {header.pairs for header in headers}}
        self._rows = [tables[header.pairs] for header in headers]
        for index, header in enumerate(headers):
            self._phases.setdefault(header.phase, []).append(index)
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
    def of(cls, scansets: Sequence[Scanset]) -> "Survey":
        """The survey of scansets that every rank holds in memory."""
        return cls([Header.of(scanset) for scanset in scansets], scansets.__getitem__)

    @property
    def has_data(self) -> bool:
        return all(header.has_data for header in self.headers)

    @property
    def n_pair_scansets(self) -> int:
        return sum(len(header.pairs) for header in self.headers)

    def members(self, unit: int) -> list[tuple[int, int]]:
        """The (scanset, row of the pair in it) that make up a unit."""
        phase, pair = self.units[unit]
        return [(index, self._rows[index][pair]) for index in self._phases[phase] if pair in self._rows[index]]
