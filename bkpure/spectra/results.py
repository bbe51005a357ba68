"""The results of an analysis: windows and raw band powers together, and what follows from them."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from ..estimators.estimators import BB, SPECTRA, Powers
from ..sky.spectra import Spectra
from . import simulated_sets
from .band_powers import BandPowers, Channel, Theory
from .measure import Measurement
from .migration import EarlierResults
from .statistics import degrees_of_freedom, r_limit, window_statistics
from .windows import Windows

NOISE_NOTES = {
    "subtracted": "noise subtracted",
    "none": "no noise subtracted, since the map is said to have none",
    "included": "INCLUDES NOISE, which is not known; set noise in spectra.maps to subtract it",
    "independent": "no noise bias, if the noise of the two maps is independent",
}


@dataclass(frozen=True)
class Results:
    """The windows and band powers of an analysis, and what follows from them (paper, sections 7.2 and 7.3).

    Band powers are D_l in uK^2, for TT, EE, BB, TE, EB and TB in that order.

    Parameters
    ----------
    windows
        Of every estimator.
    raw
        `raw[set][estimator]` has shape (k, 6, n_band): the raw band powers of k maps. The sets are "scalar", "tensor",
        "lensing" and "fiducial" (r = 0 with lensing), and where they were simulated "noise", "scalar + noise" and more.
    data
        The pairs of maps whose spectra are the sets "data 0", "data 1", ...
    noise
        For each pair, how its noise is treated: "subtracted", "none", "included" or "independent".
    covariances
        `covariances[label][estimator]` has shape (3, n_band, 3, n_band): that of raw EE, BB and EB when r = 0. The
        labels are "data 0", "data 1", ...; "null", for one map with the configured noise; and "exact", if that is from
        the matrices. "growth of null", "growth of data 0", ... hold two such arrays: what tensors add, in r and in r^2.
    exact
        The pairs whose errors come from the matrices. Without data, pair 0 stands for a simulated map.
    lensing : ndarray, shape (lmax + 1,)
        The C_l of BB in uK^2 for which the errors were made.
    theory
        The CMB for which they were made, which a fit of `measured` then takes.
    measurements
        By pair and estimator, what all the band powers and errors here are read from. Earlier releases stored none, and
        for their results they are made from `raw` and `covariances`.
    """

    windows: Windows
    raw: dict[str, Powers]
    data: list[tuple[str, str]]
    noise: list[str] = field(default_factory=list)
    covariances: dict[str, dict[str, Array]] = field(default_factory=dict)
    exact: tuple[int, ...] = ()
    lensing: Array | None = None
    theory: Theory | None = None
    measurements: dict[tuple[int, str], list[Measurement]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.noise:
            object.__setattr__(self, "noise", [self._treatment(*pair) for pair in self.data])

    def _treatment(self, first: str, second: str) -> str:
        if first != second:
            return "independent"
        if first != "timestreams":
            return "included"
        return "subtracted" if "noise" in self.raw else "none"

    @property
    def estimators(self) -> list[str]:
        return list(self.raw.get("scalar", self.windows.values))

    @property
    def fitted_estimator(self) -> str:
        """The one that r is fitted with."""
        return next(name for name in ("optimal", "matrix", self.estimators[-1]) if name in self.estimators)

    @property
    def shown_estimator(self) -> str:
        """The one that stands for all, where only one is shown: the paper's, if the run has it."""
        return "matrix" if "matrix" in self.estimators else self.fitted_estimator

    @property
    def fitted_pair(self) -> int:
        """The first map whose noise is known, or else the first two maps with each other."""
        preference = [{"independent": 1, "included": 2}.get(noise, 0) for noise in self.noise]
        return preference.index(min(preference)) if preference else 0

    def _measurements(self, estimator: str, index: int) -> list[Measurement]:
        """Of one pair: EE, EB and BB; and then TT, TE and TB, if they were measured."""
        if estimator not in self.estimators:
            raise InputError(f"estimator: {estimator!r} is not among this run's: {', '.join(self.estimators)}")
        index = range(len(self.data))[index] if self.data else 0
        if self.measurements:
            return self.measurements[index, estimator]
        return self._earlier.measurements(estimator, index)

    @property
    def _earlier(self) -> EarlierResults:
        return EarlierResults(self.windows, self.raw, self.noise, self.covariances, self.exact, self.lensing)

    def polarized(self, estimator: str, index: int) -> Measurement:
        if not (self.measurements or self.covariances):
            raise InputError("these results were stored without covariances; run `bkpure spectra` again")
        return self._measurements(estimator, index)[0]

    def _by_spectrum(self, estimator: str, index: int, quantity: str) -> Array:
        """(6, n_band), and NaN for the spectra that were not measured."""
        out = np.full((len(SPECTRA), len(self.windows.bins) - 1), np.nan)
        for measurement in self._measurements(estimator, index):
            out[[SPECTRA.index(kind) for _, _, kind in measurement.spectra]] = getattr(measurement, quantity)
        return out

    def positions(self, estimator: str = "matrix") -> Array:
        """Where the BB bands lie.

        Parameters
        ----------
        estimator
            Whose windows to use.

        Returns
        -------
        ndarray, shape (n_band, 3)
            The low edge, centre and high edge in l.
        """
        return window_statistics(self.windows.window(estimator))

    def leakage(self, estimator: str, lensing: bool = True) -> Array:
        """(6, n_band): the mean raw power that leaks from T and E into BB, EB and TB, and from lensing's B into E."""
        return simulated_sets.mean_leakage(self.raw, estimator, lensing)

    def corrected(self, name: str, estimator: str, noisy: bool | None = None, leaky: bool = True) -> Array:
        """A set's band powers less the mean noise and leakage, over the suppression (paper, section 7.3.2).

        Parameters
        ----------
        name
            The set.
        estimator
            Such as "normal", "smith" or "matrix".
        noisy
            Whether to subtract the mean of the set "noise". By default, if the set has that noise.
        leaky
            Whether to subtract the mean leakage.

        Returns
        -------
        ndarray, shape (k, 6, n_band)
        """
        powers = self.raw[name][estimator]
        if "noise" in self.raw and (name.endswith("+ noise") if noisy is None else noisy):
            powers = powers - self.raw["noise"][estimator].mean(axis=0)
        if leaky:
            powers = powers - self.leakage(estimator, lensing=not name.startswith(("scalar", "tensor")))
        return ratio(powers, self.windows.suppression(estimator))

    @property
    def null_set(self) -> str:
        """The simulated set that is nearest to a real sky with r = 0."""
        return simulated_sets.null_set(self.raw)

    def nulls(self, estimator: str, index: int = 0) -> Array:
        """(k, 6, n_band): the band powers of simulated skies with r = 0, and with the configured noise."""
        name = f"null of data {index}"
        return self.corrected(name if name in self.raw else self.null_set, estimator)

    def errors(self, estimator: str, index: int = 0) -> Array:
        """The standard deviation of a pair of maps' band powers, for a sky with lensing and r = 0.

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".
        index
            Of the pair in `data`. Without data, the errors are those of one map with the configured noise.

        Returns
        -------
        ndarray, shape (6, n_band)
            For EE, BB and EB it is from the diagonal of `covariance`. It is NaN for spectra that were not measured.
        """
        return self._by_spectrum(estimator, index, "standard_errors")

    def covariance(self, estimator: str, index: int = 0) -> Array:
        """The covariance of a pair of maps' EE, BB and EB, for a Gaussian sky with lensing and r = 0.

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".
        index
            Of the pair in `data`. Without data, it is that of one map with the configured noise.

        Returns
        -------
        ndarray, shape (3, n_band, 3, n_band)
            In uK^4. It comes from the matrices for the pairs among `exact`, and else from the pairs of simulations.
        """
        measurement = self.polarized(estimator, index)
        rows = [measurement.row(kind) for kind in ("EE", "BB", "EB")]
        return measurement.covariance[rows][:, :, rows]

    def sigma_r(self, tensor: Spectra) -> dict[str, float]:
        """The forecast error on r at r = 0, from the BB of the pair of maps that `measured` takes.

        Parameters
        ----------
        tensor
            Spectra of tensors with r = 1, in uK^2.

        Returns
        -------
        dict
            By estimator. It is NaN if the covariance is singular.
        """
        if not self.measurements:
            return self._earlier.sigma_r(tensor)
        measurements = {name: self.polarized(name, self.fitted_pair) for name in self.estimators}
        return {name: own.amplitude_error(own.row("BB"), tensor.bb) for name, own in measurements.items()}

    def measured(self, estimator: str | None = None, index: int | None = None) -> BandPowers:
        """EE, EB and BB of one pair of maps, with all that a likelihood needs.

        Parameters
        ----------
        estimator
            By default "optimal" if the run has it, and else "matrix".
        index
            Of the pair in `data`. By default the first map whose noise is known, or else the first two maps with each
            other. Without data, the first simulated sky with r = 0 stands in.
        """
        estimator = estimator or self.fitted_estimator
        if index is None:
            index = self.fitted_pair
        if self.data and self.noise[index] == "included":
            raise InputError(
                f"spectra.maps: the noise of {self.data[index][0]!r} is not known, and the likelihood would take it "
                'for sky; set its noise to "configured", to its noise maps, or to "none"'
            )
        return self.polarized(estimator, index).band_powers(
            [Channel("map")],
            estimator=estimator,
            source=" x ".join(dict.fromkeys(self.data[index])) if self.data else self._stand_in,
            simulated=not self.data,
            theory=self.theory,
            edges=self.windows.bins,
        )

    @property
    def _stand_in(self) -> str:
        return stand_in(simulated="fiducial" in self.raw or not self.measurements)

    def band_powers(self, index: int, estimator: str) -> Array:
        """The band powers of a pair of maps, less their leakage and the noise that `noise[index]` says.

        Parameters
        ----------
        index
            Of the pair in `data`.
        estimator
            Such as "normal", "smith" or "matrix".

        Returns
        -------
        ndarray, shape (6, n_band)
            NaN for spectra that were not measured.
        """
        return self._by_spectrum(estimator, index, "values")

    def warnings(self) -> list[str]:
        """What a user should know before trusting the data's band powers."""
        return self.unknown_noise() + self.negative_power()

    def unknown_noise(self) -> list[str]:
        labels = [label for (label, _), noise in zip(self.data, self.noise, strict=True) if noise == "included"]
        return [
            f"spectra: the auto-spectra of {each!r} include its noise; set noise in spectra.maps" for each in labels
        ]

    def negative_power(self, blind: bool = False) -> list[str]:
        estimator = self.estimators[0]
        # Errors from a few simulations are too rough to judge by.
        if not self.exact and len(self.raw["scalar"][estimator]) < simulated_sets.FEWEST_LENSED:
            return []
        found = []
        for index, ((label, _), noise) in enumerate(zip(self.data, self.noise, strict=True)):
            pulls = ratio(self.band_powers(index, estimator), self.errors(estimator, index))
            if noise == "subtracted" and (pulls[: BB if blind else BB + 1] < -4).any():
                found.append(
                    f"spectra: {label!r} has a band power far below zero, so too much noise is subtracted; "
                    "check [noise], or its noise maps"
                )
        return found

    def limits(self, null: str = "scalar", signal: str = "tensor") -> dict[str, float]:
        """The 95% limit on r that the scatter of a set's BB allows (paper, section 7.2).

        Parameters
        ----------
        null
            A set without tensors.
        signal
            A set of tensors with r = 1.

        Returns
        -------
        dict
            By estimator.
        """
        return {
            name: r_limit(self.raw[signal][name][:, BB].mean(axis=0), self.raw[null][name][:, BB].var(axis=0, ddof=1))
            for name in self.estimators
        }

    def tensor_mean(self, estimator: str) -> Array:
        return self.raw["tensor"][estimator][:, BB].mean(axis=0)

    def bb_dof(self, estimator: str, expected: Array) -> Array:
        """Of tensor BB: exact, with the mean `expected` from the windows, given the covariance; else simulated."""
        if "tensor" in self.windows.covariances:
            return degrees_of_freedom(expected, np.diag(self.windows.bb_covariance("tensor", estimator)))
        return degrees_of_freedom(self.tensor_mean(estimator), self.raw["tensor"][estimator][:, BB].var(axis=0, ddof=1))

    def table(self, blind: bool = False) -> str:
        """The corrected band powers of the data as text; without data, those of a stand-in with r = 0.

        Parameters
        ----------
        blind
            Whether to write NaN for BB.
        """
        lines = [
            "# bkpure-bandpowers version 1: D_l in uK^2, less leakage and the noise as stated, over the suppression",
            "# errors are each set's own, for a lensed sky with r = 0; low, centre, high are of the BB windows",
        ]
        pairs = zip(self.data, self.noise, strict=True)
        titles = [f"maps {first!r} x {second!r}: {NOISE_NOTES[noise]}" for (first, second), noise in pairs]
        titles = titles or [self._stand_in]
        lines += [f"# set {index}: {title}" for index, title in enumerate(titles)]
        lines += ["# set estimator bin low centre high " + " ".join([*SPECTRA, *(f"sigma_{s}" for s in SPECTRA)])]
        for index in range(len(titles)):
            for name in self.estimators:
                powers = self.band_powers(index, name)
                if blind:
                    powers[BB] = np.nan
                for band, row in enumerate(np.vstack([powers, self.errors(name, index)]).T):
                    low, centre, high = self.positions(name)[band]
                    numbers = " ".join(f"{value:.6e}" for value in row)
                    lines.append(f"{index} {name} {band + 1} {low:.0f} {centre:.2f} {high:.0f} {numbers}")
        return "\n".join(lines) + "\n"


def stand_in(simulated: bool) -> str:
    """Words for what is measured where there are no data."""
    return "simulated sky 0, with r = 0" if simulated else "the mean sky with r = 0"
