"""Band powers by the paper's three estimators: normal, Smith's pure-B, and matrix."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array, batches
from ..errors import InputError
from ..grids.grid import RaDecGrid
from ..observation.coverage import STOKES, Coverage
from ..parallel.comm import Comm, combine, my_slice, together
from ..purification.purifier import Mode, Purifier
from .curved import CurvedTransform
from .flat import FlatTransform

SPECTRA = ("TT", "EE", "BB", "TE", "EB", "TB")
BB = SPECTRA.index("BB")
MAPS_AT_ONCE = 64
PIXELS_AT_ONCE = 1 << 24
"""Fewer maps are transformed at a time on a grid so large that they would have more pixels than this."""
_PURIFIED: dict[str, Mode] = {"pure E": "E", "pure B": "B"}


def components(field: str) -> int:
    return 1 if field == "T" else 2


class Estimators:
    """The estimators on the apodized maps of a coverage, in bands between the multipoles `bins`.

    Each is a choice of linear `fields` for T, E and B; a band power sums products of their amplitudes. "matrix" needs a
    `purifier`, and like the paper leaves E alone unless `purify_e` is set. Methods are collective.
    """

    def __init__(
        self, coverage: Coverage, bins: Any, comm: Comm, purifier: Purifier | None = None, purify_e: bool = False
    ) -> None:
        self.coverage, self.bins, self.comm, self.purifier = coverage, np.asarray(bins, float), comm, purifier
        flat = isinstance(coverage.grid, RaDecGrid)
        self.transform = FlatTransform(coverage, self.bins) if flat else CurvedTransform(coverage, self.bins)
        self.starts = np.searchsorted(self.transform.bands, np.arange(len(self.bins)))
        if (empty := np.flatnonzero(np.diff(self.starts) == 0)).size:
            low, high = self.bins[empty[0] : empty[0] + 2]
            raise InputError(f"spectra.bins: the map has no mode from l = {low:g} to {high:g}; widen or drop that bin")
        self.fields = {name: {"T": "T", "E": "E", "B": b} for name, b in (("normal", "B"), ("smith", "smith"))}
        if purifier:
            self.fields["matrix"] = {"T": "T", "E": "pure E" if purify_e else "E", "B": "pure B"}

    @property
    def n_band(self) -> int:
        return len(self.bins) - 1

    @property
    def all_fields(self) -> list[str]:
        return sorted({field for choice in self.fields.values() for field in choice.values()})

    def _shared(self, work: Callable[[Array], Array], columns: Array, shape: tuple[int, ...]) -> Array:
        """`work` on the last axis of `columns`, each rank taking some."""
        out, mine = np.zeros((*shape, columns.shape[-1])), my_slice(self.comm, columns.shape[-1])
        width = min(MAPS_AT_ONCE, 1 + PIXELS_AT_ONCE // self.coverage.grid.size)
        with together(self.comm):
            for part in batches(mine.stop - mine.start, width):
                out[..., mine][..., part] = work(columns[..., mine][..., part])
        return combine(self.comm, out)

    def _purified(self, field: str, maps: Array) -> Array:
        if field not in _PURIFIED:
            return maps
        assert self.purifier is not None
        polarized, out = self.coverage.polarized, np.zeros(maps.shape)
        vectors = self.purifier.project(maps[polarized].reshape(-1, maps.shape[2]), _PURIFIED[field])
        out[polarized] = vectors.reshape(-1, 2, maps.shape[2])
        return out

    def amplitudes(self, field: str, maps: Array) -> Array:
        """(n_mode, k) of a field, from the compact maps (n_pixel, c, k) of its own Stokes parameters."""
        plain = _PURIFIED.get(field, field)
        shape = (len(self.transform.bands),)
        return self._shared(lambda part: self.transform.amplitudes(plain, part), self._purified(field, maps), shape)

    def pull_back(self, field: str, amplitudes: Array) -> Array:
        """The transpose of `amplitudes`."""
        plain, shape = _PURIFIED.get(field, field), (len(self.coverage.pixels), components(field))
        return self._purified(
            field, self._shared(lambda part: self.transform.pull_back(plain, part), amplitudes, shape)
        )

    def analyse(self, maps: Array) -> dict[str, Array]:
        """The amplitudes of every field, from apodized compact maps."""
        return {field: self.amplitudes(field, maps[:, STOKES[components(field)]]) for field in self.all_fields}

    def band_sums(self, products: Array) -> Array:
        return np.add.reduceat(products, self.starts[:-1], axis=0)

    def powers(self, first: Mapping[str, Array], second: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """By estimator, band powers (k, 6, n_band) from what `analyse` gave. Not collective."""
        second = first if second is None else second
        return {
            name: np.array([self.band_sums(first[f[x]] * second[f[y]]) for x, y in map(tuple, SPECTRA)]).transpose(
                2, 0, 1
            )
            for name, f in self.fields.items()
        }

    def band_powers(self, maps: Array, others: Array | None = None) -> dict[str, Array]:
        """By estimator, raw D_l in uK^2 of apodized maps (..., 3, n_grid_pixel), as (..., 6, n_band).

        The spectra are TT, EE, BB, TE, EB, TB. With `others` they are cross-spectra, the second field from those maps.
        """
        for each in (maps,) if others is None else (maps, others):
            self.coverage.require_complete(each, temperature=True)
        first = self.analyse(self.coverage.compact(maps))
        second = None if others is None else self.analyse(self.coverage.compact(others))
        shape = (*np.shape(maps)[:-2], len(SPECTRA), self.n_band)
        return {name: powers.reshape(shape) for name, powers in self.powers(first, second).items()}
