"""The results of an analysis: windows and raw band powers together, and what follows from them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from ..estimators.estimators import BB, SPECTRA
from ..inference.likelihood import forecast
from ..sky.spectra import Spectra
from .band_powers import BandPowers, Channel, all_spectra
from .statistics import degrees_of_freedom, r_limit, window_statistics
from .windows import Windows

FEWEST_LENSED = 20
NOISE_NOTES = {
    "subtracted": "noise subtracted",
    "none": "no noise subtracted, since the map is said to have none",
    "included": "INCLUDES NOISE, which is not known; set noise in spectra.maps to subtract it",
    "independent": "no noise bias, if the noise of the two maps is independent",
}
_POLARIZED = [SPECTRA.index(name) for name in ("EE", "BB", "EB")]
_FROM_E = [SPECTRA.index(name) for name in ("BB", "EB", "TB")]
_FROM_B = [SPECTRA.index(name) for name in ("EE", "EB")]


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
        labels are "null" and "data 0", "data 1", ..., from the simulations; and "exact", with the optimal estimator.
        "growth of null", "growth of data 0", ... hold two such arrays: what tensors add, in r and in r^2.
    exact
        The pairs whose noise the exact covariance describes. Without data, pair 0 stands for a simulated map.
    lensing : ndarray, shape (lmax + 1,)
        The C_l of BB in uK^2 for which that covariance was made.
    """

    windows: Windows
    raw: dict[str, dict[str, Array]]
    data: list[tuple[str, str]]
    noise: list[str] = field(default_factory=list)
    covariances: dict[str, dict[str, Array]] = field(default_factory=dict)
    exact: tuple[int, ...] = ()
    lensing: Array | None = None

    def __post_init__(self) -> None:
        if not self.noise:
            own = "subtracted" if "noise" in self.raw else "none"
            noise = ["independent" if a != b else own if a == "timestreams" else "included" for a, b in self.data]
            object.__setattr__(self, "noise", noise)

    @classmethod
    def restored(
        cls, windows: Mapping[str, Array], spectra: Mapping[str, Array], header: Any, exact_noise: bool = False
    ) -> "Results":
        """With `exact_noise`, the exact covariance describes the maps that have the run's own noise."""
        raw: dict[str, dict[str, Array]] = {}
        covariances: dict[str, dict[str, Array]] = {}
        for path, values in spectra.items():
            if "/" in path:
                name, estimator = path.removeprefix("covariances/").split("/", 1)
                (covariances if path.startswith("covariances/") else raw).setdefault(name, {})[estimator] = values
        data, own = [(a, b) for a, b in header["data"]], header.get("configured") or [True]
        exact = tuple(index for index, configured in enumerate(own) if configured and exact_noise)
        noise = header.get("noise", [])
        return cls(Windows.restored(windows), raw, data, noise, covariances, exact, spectra.get("lensing_bb"))

    @property
    def estimators(self) -> list[str]:
        return list(self.raw["scalar"])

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
        mean = np.zeros(self.raw["scalar"][estimator].shape[1:])
        mean[_FROM_E] = self.raw["scalar"][estimator][:, _FROM_E].mean(axis=0)
        if lensing and "lensing" in self.raw:
            mean[_FROM_B] += self.raw["lensing"][estimator][:, _FROM_B].mean(axis=0)
        if "gaussian" in self.raw:
            # The scalar skies share one T, whose chance correlations are no part of the mean.
            mean[_FROM_E[1:]] = self.raw["gaussian"][estimator][:, _FROM_E[1:]].mean(axis=0)
        return mean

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
        names = ("fiducial + noise", "fiducial", "lensed + noise", "scalar + noise", "lensed", "scalar")
        enough = min(FEWEST_LENSED, len(self.raw["scalar"]["normal"]))
        return next(name for name in names if name in self.raw and len(self.raw[name]["normal"]) >= enough)

    def nulls(self, estimator: str, index: int = 0) -> Array:
        """(k, 6, n_band): what `band_powers` of a pair of maps would be, for simulated skies with r = 0."""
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
            From the scatter of simulations; but for EE, BB and EB exact, if the pair is among `exact`.
        """
        index = range(len(self.data))[index] if self.data else 0
        errors = self.nulls(estimator, index).std(axis=0, ddof=1)
        if index in self.exact:
            errors[_POLARIZED] = np.sqrt(np.einsum("ibib->ib", self.covariance(estimator, index)))
        return errors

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
            In uK^4. It is exact for the pairs among `exact`, and else comes from the pairs of simulations.
        """
        if not self.covariances:
            raise InputError("these results were stored without covariances; run `bkpure spectra` again")
        raw = self.covariances[f"data {index}" if self.data else "null"][estimator]
        if index in self.exact:
            # What the data have beyond the null is the error of the mean noise that was taken off.
            raw = raw + self.covariances["exact"][estimator] - self.covariances["null"][estimator]
        return self._unsuppressed(raw, estimator)

    def _unsuppressed(self, raw_covariance: Array, estimator: str) -> Array:
        scale = ratio(1, self.windows.suppression(estimator)[_POLARIZED])
        return raw_covariance * np.multiply.outer(scale, scale)

    def sigma_r(self, tensor: Spectra) -> dict[str, float]:
        """The forecast error on r at r = 0, from the BB of one map with lensing and the configured noise.

        A run with no noise of its own takes that of the first map that has noise maps.

        Parameters
        ----------
        tensor
            Spectra of tensors with r = 1, in uK^2.

        Returns
        -------
        dict
            By estimator. It is from the exact covariance if there is one, and is NaN if that is singular.
        """
        found = dict.fromkeys(self.estimators, np.nan)
        label = (
            f"data {self.noise.index('subtracted')}"
            if "noise" not in self.raw and "subtracted" in self.noise
            else "null"
        )
        for name, covariance in (self.covariances.get("exact") or self.covariances.get(label, {})).items():
            with suppress(InputError):
                signal = self.windows.expected(name, Spectra(bb=tensor.bb))[BB]
                found[name] = forecast(signal[None, None], covariance[1:2, :, 1:2])
        return found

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
        estimator = estimator or ("optimal" if "optimal" in self.estimators else "matrix")
        if index is None:
            ranks = [{"independent": 1, "included": 2}.get(noise, 0) for noise in self.noise]
            index = ranks.index(min(ranks)) if ranks else 0
        if self.data and self.noise[index] == "included":
            raise InputError(
                f"spectra.maps: the noise of {self.data[index][0]!r} is not known, and the likelihood would take it "
                'for sky; set its noise to "configured", to its noise maps, or to "none"'
            )
        order, windows = [0, 2, 1], self.windows
        covariance, rows = self.covariance(estimator, index)[order][:, :, order], [_POLARIZED[i] for i in order]
        growth = self.covariances[f"growth of data {index}" if self.data else "growth of null"][estimator]
        growth = self._unsuppressed(growth, estimator)[:, order][:, :, :, order]
        values = self.band_powers(index, estimator) if self.data else self.corrected(self.null_set, estimator)[0]
        sets = [f"noise of data {index}", f"noise beside data {index}"] if self.data else ["noise"]
        noise = sum((self.corrected(s, estimator, leaky=False).mean(axis=0) for s in sets if s in self.raw), 0 * values)
        fiducial = self.corrected("fiducial", estimator).mean(axis=0)
        if index in self.exact and self.lensing is not None:
            # The likelihood takes its degrees of freedom from fiducial^2 / covariance, so both should be exact.
            raw = windows.expected(estimator, Spectra(bb=self.lensing))
            fiducial[BB] = ratio(raw, windows.suppression(estimator))[BB]
        own = np.array([windows.window(estimator, f"{SPECTRA[row]}>{SPECTRA[row]}") for row in rows])
        source = " x ".join(dict.fromkeys(self.data[index])) if self.data else "simulated sky 0, with r = 0"
        return BandPowers(
            [Channel("map")], all_spectra(1), values[rows], noise[rows], fiducial[rows], covariance,
            ratio(own, own.sum(axis=2, keepdims=True)), estimator, source, simulated=not self.data, growth=growth,
        )  # fmt: skip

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
        """
        name = f"data {index}"
        if f"noise of {name}" not in self.raw:
            return self.corrected(name, estimator, noisy=self.noise[index] == "subtracted")[0]
        noise = self.corrected(f"noise of {name}", estimator, leaky=False)
        return (self.corrected(name, estimator) - noise)[0]

    def warnings(self) -> list[str]:
        """What a user should know before trusting the data's band powers."""
        found = []
        for index, ((first, _), noise) in enumerate(zip(self.data, self.noise, strict=True)):
            if noise == "included":
                found.append(f"spectra: the auto-spectra of {first!r} include its noise; set noise in spectra.maps")
            autos = ratio(self.band_powers(index, "normal"), self.errors("normal", index))[: BB + 1]
            if noise == "subtracted" and autos.min() < -4 and len(self.nulls("normal", index)) >= FEWEST_LENSED:
                found.append(
                    f"spectra: {first!r} has a band power far below zero, so too much noise is subtracted; "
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

    def table(self) -> str:
        """The corrected band powers of the data as text; without data, those of the first simulation with r = 0."""
        lines = [
            "# bkpure-bandpowers version 1: D_l in uK^2, less leakage and the noise as stated, over the suppression",
            "# errors are each set's own, for a lensed sky with r = 0; low, centre, high are of the BB windows",
        ]
        pairs = zip(self.data, self.noise, strict=True)
        titles = [f"maps {first!r} x {second!r}: {NOISE_NOTES[noise]}" for (first, second), noise in pairs]
        titles = titles or ["simulated sky 0, with r = 0"]
        for index, title in enumerate(titles):
            lines += [f"# set {index}: {title}"]
        lines += ["# set estimator bin low centre high " + " ".join([*SPECTRA, *(f"sigma_{s}" for s in SPECTRA)])]
        for index in range(len(titles)):
            for name in self.estimators:
                powers = self.band_powers(index, name) if self.data else self.corrected(self.null_set, name)[0]
                for band, row in enumerate(np.vstack([powers, self.errors(name, index)]).T):
                    low, centre, high = self.positions(name)[band]
                    numbers = " ".join(f"{value:.6e}" for value in row)
                    lines.append(f"{index} {name} {band + 1} {low:.0f} {centre:.2f} {high:.0f} {numbers}")
        return "\n".join(lines) + "\n"
