"""Band powers by several estimators at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..observation.coverage import STOKES, Coverage
from ..parallel.comm import Comm, private
from ..purification.purifier import Purifier
from .estimator import BandModes, Estimator, Field
from .paper import Matrix, Normal, Smith

SPECTRA = ("TT", "EE", "BB", "TE", "EB", "TB")
BB = SPECTRA.index("BB")


def components(field: str) -> int:
    return 1 if field == "T" else 2


class Estimators:
    """The paper's estimators "normal", "smith" and "matrix" (section 7.2), and any others. Methods are collective.

    Parameters
    ----------
    coverage
        That of the apodized maps.
    bins : array_like, shape (n_band + 1,)
        The edges of the bands in l.
    comm
        The MPI communicator.
    purifier
        For the "matrix" estimator, which is left out without one. If it is on a smooth basis, every estimator
        measures the map's part in that basis.
    purify_e
        Whether that estimator purifies E too. The paper's does not.
    others
        Further estimators.
    """

    def __init__(
        self, coverage: Coverage, bins: Any, comm: Comm, purifier: Purifier | None = None, purify_e: bool = False,
        others: Sequence[Estimator] = (),
    ) -> None:  # fmt: skip
        self.coverage, self.bins, self.comm, self.purifier = coverage, np.asarray(bins, float), private(comm), purifier
        self.basis = purifier.basis if purifier else None
        modes = BandModes(coverage, self.bins, self.comm, purifier, self.basis)
        self.rows = modes.coverage
        self.transform = modes.transform
        self.starts = np.searchsorted(self.transform.bands, np.arange(len(self.bins)))
        for empty in np.flatnonzero(np.diff(self.starts) == 0):
            low, high = self.bins[empty : empty + 2]
            raise InputError(f"spectra.bins: the map has no mode from l = {low:g} to {high:g}; widen or drop that bin")
        self._by_name = {"T": modes.field("T")}
        self.fields: dict[str, dict[str, str]] = {}
        for estimator in (Normal(), Smith(), *([Matrix(purify_e)] if purifier else []), *others):
            if estimator.kind in self.fields:
                raise InputError(f"spectra.estimators: there are two called {estimator.kind!r}")
            e, b = estimator.fields(modes)
            for field in (e, b):
                if field.name not in self._by_name and estimator in others:
                    self._check_transpose(field)
                self._by_name.setdefault(field.name, field)
            self.fields[estimator.kind] = {"T": "T", "E": e.name, "B": b.name}

    def _check_transpose(self, field: Field) -> None:
        """A wrong transpose would give wrong windows, and nothing else would show it."""
        rng = np.random.default_rng(0)
        maps = self.rows.apodize(rng.standard_normal((len(self.rows.pixels), 3, 1)))[:, 1:]
        amplitudes = rng.standard_normal((self.starts[-1], 1))
        forward = field.amplitudes(maps.copy())
        gap = np.vdot(forward, amplitudes) - np.vdot(maps, field.pull_back(amplitudes.copy()))
        if not abs(gap) <= 1e-6 * np.linalg.norm(forward):
            raise InputError(f"spectra.estimators: the field {field.name!r} has a pull_back that is not its transpose")

    @property
    def n_band(self) -> int:
        return len(self.bins) - 1

    @property
    def all_fields(self) -> list[str]:
        return sorted(self._by_name)

    def amplitudes(self, field: str, maps: Array) -> Array:
        """(n_mode, k) of a field, from its own Stokes parameters (n, c, k) on R's rows: pixels, or overlaps."""
        return self._by_name[field].amplitudes(self.basis.whitened(maps) if self.basis else maps)

    def pull_back(self, field: str, amplitudes: Array) -> Array:
        """The transpose of `amplitudes`."""
        maps = self._by_name[field].pull_back(amplitudes)
        return self.basis.whitened(maps, transposed=True) if self.basis else maps

    def analyse_rows(self, maps: Array) -> dict[str, Array]:
        """The amplitudes of every field, from compact maps on R's rows."""
        return {field: self.amplitudes(field, maps[:, STOKES[components(field)]]) for field in self.all_fields}

    def analyse(self, maps: Array) -> dict[str, Array]:
        """The same from apodized compact maps on the map's pixels."""
        return self.analyse_rows(self.basis.overlaps(maps) if self.basis else maps)

    def band_sums(self, products: Array) -> Array:
        return np.add.reduceat(products, self.starts[:-1], axis=0)

    def powers(self, first: Mapping[str, Array], second: Mapping[str, Array] | None = None) -> dict[str, Array]:
        """By estimator, band powers (k, 6, n_band) from what `analyse` gave. Not collective."""
        second = first if second is None else second
        powers = {}
        for name, fields in self.fields.items():
            spectra = [self.band_sums(first[fields[x]] * second[fields[y]]) for x, y in map(tuple, SPECTRA)]
            powers[name] = np.array(spectra).transpose(2, 0, 1)
        return powers

    def band_powers(self, maps: Array, others: Array | None = None) -> dict[str, Array]:
        """Raw band powers: with the noise, the leakage and the suppression still in them.

        Parameters
        ----------
        maps : ndarray, shape (..., 3, n_grid_pixel)
            Apodized T, Q and U in uK and COSMO.
        others : ndarray of the same shape, optional
            For cross-spectra: the maps from which each spectrum's second field is taken.

        Returns
        -------
        dict of ndarray, shape (..., 6, n_band)
            By estimator, D_l in uK^2 of TT, EE, BB, TE, EB and TB.
        """
        for each in (maps,) if others is None else (maps, others):
            self.coverage.require_complete(each, temperature=True)
        first = self.analyse(self.coverage.compact(maps))
        second = None if others is None else self.analyse(self.coverage.compact(others))
        shape = (*np.shape(maps)[:-2], len(SPECTRA), self.n_band)
        return {name: powers.reshape(shape) for name, powers in self.powers(first, second).items()}
