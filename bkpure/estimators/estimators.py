"""Band powers by several estimators at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..observation.coverage import STOKES, Coverage
from ..observation.rows import MapRows, as_rows
from ..parallel.comm import Comm, private
from ..purification.purifier import Purifier
from .estimator import BandModes, Estimator, Field, components
from .paper import Matrix, Normal, Smith

SPECTRA = ("TT", "EE", "BB", "TE", "EB", "TB")
EE = SPECTRA.index("EE")
BB = SPECTRA.index("BB")
Amplitudes = dict[str, Array]
"""By field, the amplitudes (n_mode, k) of k maps."""
Powers = dict[str, Array]
"""By estimator, the raw band powers (k, 6, n_band) of k maps, in the order of SPECTRA."""


def map_count(amplitudes: Amplitudes) -> int:
    return next(iter(amplitudes.values())).shape[1]


def first_maps(amplitudes: Amplitudes, count: int) -> Amplitudes:
    return {field: values[:, :count] for field, values in amplitudes.items()}


def side_by_side(parts: Sequence[Amplitudes]) -> Amplitudes:
    """Several batches of maps as one."""
    return {field: np.hstack([part[field] for part in parts]) for field in parts[0]}


def summed(first: Amplitudes, second: Amplitudes) -> Amplitudes:
    """The sums of two sets of maps, as many as the smaller set has."""
    count = min(map_count(first), map_count(second))
    return {field: first[field][:, :count] + second[field][:, :count] for field in first}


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
    only
        The name of the one estimator to keep. By default all are kept.
    temperature
        Whether to measure T. Without it TT, TE and TB are zero, and R needs no block for T.
    sources : ndarray, shape (n_observed, n_mode), optional
        Orthonormal polarization vectors, which the "matrix" and "optimal" estimators leave out of their E.
    """

    def __init__(
        self,
        coverage: Coverage | MapRows,
        bins: Any,
        comm: Comm,
        purifier: Purifier | None = None,
        purify_e: bool = False,
        others: Sequence[Estimator] = (),
        only: str | None = None,
        temperature: bool = True,
        sources: Array | None = None,
    ) -> None:
        self.map_rows = purifier.map_rows if purifier else as_rows(coverage)
        self.coverage = self.map_rows.coverage
        self.rows = self.map_rows.row_coverage
        self.bins = np.asarray(bins, float)
        self.comm = private(comm)
        self.purifier = purifier
        self.letters = "TEB" if temperature else "EB"

        modes = BandModes(self.map_rows, self.bins, self.comm, purifier, sources)
        self.transform = modes.transform
        self.starts = np.searchsorted(self.transform.bands, np.arange(len(self.bins)))
        for empty in np.flatnonzero(np.diff(self.starts) == 0):
            low, high = self.bins[empty : empty + 2]
            raise InputError(f"spectra.bins: the map has no mode from l = {low:g} to {high:g}; widen or drop that bin")

        self._by_name: dict[str, Field] = {}
        self.fields: dict[str, dict[str, str]] = {}
        """By estimator and by letter, the name of a field. Estimators share most of their fields."""
        built_in: list[Estimator] = [Normal(), Smith()]
        if purifier:
            built_in.append(Matrix(purify_e))
        for estimator in (*built_in, *others):
            if only in (None, estimator.kind):
                self._add(estimator, modes, check=estimator in others)

    def _add(self, estimator: Estimator, modes: BandModes, check: bool) -> None:
        if estimator.kind in self.fields:
            raise InputError(f"spectra.estimators: there are two called {estimator.kind!r}")
        e, b = estimator.fields(modes)
        by_letter = {"T": modes.field("T"), "E": e, "B": b}
        for letter in self.letters:
            field = by_letter[letter]
            if check and field.name not in self._by_name and letter != "T":
                self._check_transpose(field)
            self._by_name.setdefault(field.name, field)
        self.fields[estimator.kind] = {letter: by_letter[letter].name for letter in self.letters}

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

    def apply(self, field: str, maps: Array) -> Array:
        """F: the amplitudes (n_mode, k) of a field, from its Stokes parameters (n, c, k) on R's rows."""
        return self._by_name[field].amplitudes(self.map_rows.whitening.apply(maps))

    def transpose(self, field: str, amplitudes: Array) -> Array:
        """F^T: from amplitudes (n_mode, k) to R's rows."""
        return self.map_rows.whitening.transpose(self._by_name[field].pull_back(amplitudes))

    # The released names, which are also those of a Field.
    amplitudes = apply
    pull_back = transpose

    def analyse_rows(self, maps: Array) -> Amplitudes:
        """The amplitudes of every field, from compact maps (n, 3, k) on R's rows."""
        return {field: self.apply(field, maps[:, STOKES[components(field)]]) for field in self.all_fields}

    def analyse(self, maps: Array) -> Amplitudes:
        """The same from apodized compact maps on the map's pixels."""
        return self.analyse_rows(self.map_rows.from_map.apply(maps))

    def band_sums(self, products: Array) -> Array:
        """From (n_mode, ...) to the sum over each band's modes, (n_band, ...)."""
        return np.add.reduceat(products, self.starts[:-1], axis=0)

    def powers(self, first: Mapping[str, Array], second: Mapping[str, Array] | None = None) -> Powers:
        """Raw band powers from what `analyse` gave (method.md, equation 6.1). Not collective."""
        if second is None:
            second = first
        powers = {}
        for name, fields in self.fields.items():
            powers[name] = np.zeros((first[fields["B"]].shape[1], len(SPECTRA), self.n_band))
            for row, spectrum in enumerate(SPECTRA):
                if set(spectrum) <= set(fields):
                    products = first[fields[spectrum[0]]] * second[fields[spectrum[1]]]
                    powers[name][:, row] = self.band_sums(products).T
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
            self.coverage.require_complete(each, temperature="T" in self.letters)
        first = self.analyse(self.coverage.compact(maps))
        second = None if others is None else self.analyse(self.coverage.compact(others))
        shape = (*np.shape(maps)[:-2], len(SPECTRA), self.n_band)
        return {name: powers.reshape(shape) for name, powers in self.powers(first, second).items()}
