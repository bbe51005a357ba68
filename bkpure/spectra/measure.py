"""From maps to band powers. Every band power that bkpure reports is assembled here (method.md, equation 7.6)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, ratio
from ..estimators.estimators import Amplitudes, Estimators, first_maps, map_count
from ..sky.spectra import padded, to_dl
from .band_powers import BandPowers, Channel, Spectrum
from .error_model import ErrorModel, ErrorSource
from .expected import crossing_window
from .map_sets import Crossing, maps_of
from .simulated_errors import factors
from .statistics import amplitude_weights
from .windows import WindowTable

POLARIZED = ("EE", "EB", "BB")
WITH_T = ("TT", "TE", "TB")
"""The spectra of one map, in the two groups that are measured apart: only simulations give the errors of the second."""


@dataclass(frozen=True, eq=False)
class Measurement:
    """Some spectra by one estimator.

    Parameters
    ----------
    spectra
        Each is two channels' numbers and a kind, such as "BB".
    raw : ndarray, shape (n_spectrum, n_band)
        The band powers of the maps as they are.
    windows : ndarray, shape (n_spectrum, n_band, lmax + 1)
        Their raw response to the D_l of the same spectrum of the sky.
    errors
        What to take off them, and their covariance.
    """

    spectra: Sequence[Spectrum]
    raw: Array
    windows: Array
    errors: ErrorModel

    @cached_property
    def _unsuppress(self) -> Array:
        """One over the sum of each window."""
        return ratio(1, self.windows.sum(axis=2))

    @property
    def values(self) -> Array:
        """The sky's D_l in uK^2: raw, less the noise and the leakage, over the suppression (paper, section 7.3.2)."""
        return (self.raw - self.errors.noise_bias - self.errors.leakage) * self._unsuppress

    @property
    def leakage(self) -> Array:
        """The mean that was taken off the `values`."""
        return self.errors.leakage * self._unsuppress

    @property
    def covariance(self) -> Array:
        return self.errors.covariance * np.multiply.outer(self._unsuppress, self._unsuppress)

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(np.abs(np.einsum("ibib->ib", self.covariance)))

    def row(self, kind: str) -> int:
        """That of the first spectrum of this kind."""
        return [spectrum[2] for spectrum in self.spectra].index(kind)

    def amplitude_weights(self, row: int, cl: Array) -> Array:
        """The weights (n_band,) on one spectrum's raw powers that best give the amplitude of a sky with this C_l.

        They are NaN if the covariance is singular, or if the bands see nothing of that sky.
        """
        ell = np.arange(self.windows.shape[2])
        signal = self.windows[row] @ (padded(cl, ell[-1]) * to_dl(ell))
        return amplitude_weights(signal, self.errors.covariance[row, :, row])

    def amplitude_error(self, row: int, cl: Array) -> float:
        weights = self.amplitude_weights(row, cl)
        return float(np.sqrt(weights @ self.errors.covariance[row, :, row] @ weights))

    def band_powers(self, channels: Sequence[Channel], **described: Any) -> BandPowers:
        """For a likelihood. `described` are further fields of BandPowers."""
        scale = self._unsuppress
        return BandPowers(
            channels,
            self.spectra,
            self.values,
            self.errors.noise * scale,
            self.errors.fiducial * scale,
            self.covariance,
            self.windows * scale[:, :, None],
            growth=self.errors.growth * np.multiply.outer(scale, scale),
            **described,
        )

    def stored(self, prefix: str) -> dict[str, Array]:
        """Its arrays in a product. Its `spectra` belong in the header."""
        arrays = {"raw": self.raw, "windows": self.windows} | vars(self.errors)
        return {f"{prefix}{name}": values for name, values in arrays.items()}

    @classmethod
    def restored(cls, spectra: Sequence[Sequence[Any]], arrays: Mapping[str, Array], prefix: str) -> "Measurement":
        errors = ErrorModel(**{item.name: arrays[prefix + item.name] for item in fields(ErrorModel)})
        return cls([(i, j, kind) for i, j, kind in spectra], arrays[f"{prefix}raw"], arrays[f"{prefix}windows"], errors)


class BeyondMatrix(NamedTuple):
    """Simulated skies without B through the timestreams, less the same through R.

    Their mean power counts as leakage. Unless they are `intended` to hold something that R lacks, as beam mismatch, it
    also tests R.
    """

    maps: Amplitudes
    intended: bool


def measure(
    crossings: Sequence[Crossing],
    estimators: Estimators,
    estimator: str,
    windows: WindowTable,
    source: ErrorSource,
    beyond: Mapping[int, BeyondMatrix] | None = None,
) -> Measurement:
    """The band powers of these spectra by one of the `estimators`, with errors from a `source`. Not collective.

    `beyond` holds, by observer, what timestream simulations show that R and the `source` lack.
    """
    own_fields = estimators.fields[estimator]
    maps = maps_of(crossings)

    def mean_power(crossing: Crossing, amplitudes: Mapping[Any, Amplitudes]) -> Array:
        if not all(each in amplitudes for each in crossing.maps):
            return np.zeros(estimators.n_band)
        return factors(crossing, own_fields, amplitudes).powers(estimators.starts).mean(axis=0)

    errors = source.error_model(crossings, estimator)
    simulated = {each: beyond[each.observer] for each in maps if beyond and each.observer in beyond}
    if simulated:
        count = min(map_count(own.maps) for own in simulated.values())
        extra = {each: first_maps(own.maps, count) for each, own in simulated.items()}
        power = np.array([mean_power(crossing, extra) for crossing in crossings])
        errors = replace(errors, leakage=errors.leakage + power)
        if not any(own.intended for own in simulated.values()):
            errors = replace(errors, unmodelled=power)
    data = {each: each.data for each in maps if each.data}
    if len(data) == len(maps):
        raw = np.array([mean_power(crossing, data) for crossing in crossings])
    else:
        raw = errors.fiducial + errors.leakage + errors.noise_bias
    spectra = [(each.first.channel, each.second.channel, each.kind) for each in crossings]
    return Measurement(
        spectra, raw, np.array([crossing_window(windows, each, estimator) for each in crossings]), errors
    )
