"""Parts of a scanset that are read or computed only when they are asked for."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array

Value = TypeVar("Value")
Result = TypeVar("Result")


class Rows:
    """An (n_pair, n_t) array, each of whose rows the function `row` computes when it is read."""

    def __init__(self, shape: tuple[int, int], dtype: Any, row: Callable[[int], Array]) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._row = row

    def __getitem__(self, index: Any) -> Array:
        """One row. Any other index computes them all."""
        if isinstance(index, int | np.integer):
            return self._row(range(self.shape[0])[index]).astype(self.dtype)
        return np.asarray(self)[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        whole = np.empty(self.shape, dtype or self.dtype)
        for pair in range(self.shape[0]):
            whole[pair] = self[pair]
        return whole


class OnDemand(Mapping[str, Value]):
    """A mapping in which looking up one name costs nothing for the others.

    `candidates` lists all that may be keys. `load` gives the value of one, or None if it is no key.
    """

    def __init__(self, candidates: Callable[[], Iterable[str]], load: Callable[[str], Value | None]) -> None:
        self._candidates = candidates
        self._load = load
        self._loaded: dict[str, Value | None] = {}

    def __getitem__(self, name: str) -> Value:
        if name not in self._loaded:
            self._loaded[name] = self._load(name)
        value = self._loaded[name]
        if value is None:
            raise KeyError(name)
        return value

    @cached_property
    def _names(self) -> list[str]:
        return [name for name in self._candidates() if name in self]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def transformed(values: Mapping[str, Value], function: Callable[[Value], Result]) -> Mapping[str, Result]:
    """The mapping with a function applied to each value, when that value is asked for."""
    return OnDemand(values.keys, lambda name: function(values[name]) if name in values else None)
