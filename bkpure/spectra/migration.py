"""Results that were stored as sets of raw band powers alone, by format versions 1 and 2 of the stage spectra.

They are read into today's `Measurement`s, so that they give what they gave, through the code that serves new ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..estimators.estimators import BB, SPECTRA, Powers
from ..sky.spectra import Spectra
from .error_model import ErrorModel
from .measure import POLARIZED, WITH_T, Measurement
from .simulated_sets import mean_leakage, null_set
from .statistics import amplitude_weights
from .windows import Windows

STORED_ORDER = ("EE", "BB", "EB")
"""Of the rows of a stored covariance."""


@dataclass(frozen=True)
class EarlierResults:
    """The fields are those of `Results`."""

    windows: Windows
    raw: Mapping[str, Powers]
    noise: Sequence[str]
    covariances: Mapping[str, Mapping[str, Array]]
    exact: Sequence[int]
    lensing: Array | None

    def _mean(self, name: str, estimator: str) -> Array:
        if name in self.raw:
            return self.raw[name][estimator].mean(axis=0)
        return np.zeros((len(SPECTRA), len(self.windows.bins) - 1))

    def _noise_bias(self, estimator: str, index: int) -> Array:
        if f"noise of data {index}" in self.raw:
            return self._mean(f"noise of data {index}", estimator)
        subtracted = self.noise[index] == "subtracted" if self.noise else null_set(self.raw).endswith("+ noise")
        return subtracted * self._mean("noise", estimator)

    def _covariance(self, estimator: str, index: int, kinds: Sequence[str]) -> tuple[Array, Array]:
        """With its growth. Where none was stored, the scatter of the simulations gives the variances."""
        if self.covariances and kinds == POLARIZED:
            label = f"data {index}" if self.noise else "null"
            covariance = self.covariances[label][estimator]
            if index in self.exact:
                # What the data have beyond the null is the error of the mean noise that was taken off.
                covariance = covariance + self.covariances["exact"][estimator] - self.covariances["null"][estimator]
            rows = [STORED_ORDER.index(kind) for kind in kinds]
            growth = self.covariances[f"growth of {label}"][estimator]
            return covariance[rows][:, :, rows], growth[:, rows][:, :, :, rows]
        nulls = self.raw.get(f"null of data {index}") or self.raw[null_set(self.raw)]
        variances = nulls[estimator][:, [SPECTRA.index(kind) for kind in kinds]].var(axis=0, ddof=1)
        covariance = np.diag(variances.ravel()).reshape(variances.shape * 2)
        return covariance, np.zeros((2, *covariance.shape))

    def measurements(self, estimator: str, index: int) -> list[Measurement]:
        name = f"data {index}" if self.noise else null_set(self.raw)
        leakage = mean_leakage(self.raw, estimator, lensing=not name.startswith("scalar"))
        bias = self._noise_bias(estimator, index)
        noise = bias + self._mean(f"noise beside data {index}", estimator)
        fiducial = self._mean("fiducial", estimator) - leakage
        if index in self.exact and self.lensing is not None:
            fiducial[BB] = self.windows.expected(estimator, Spectra(bb=self.lensing))[BB]
        found = []
        for kinds in (POLARIZED, WITH_T):
            rows = [SPECTRA.index(kind) for kind in kinds]
            covariance, growth = self._covariance(estimator, index, kinds)
            errors = ErrorModel(
                bias[rows], noise[rows], leakage[rows], fiducial[rows], covariance, growth, 0 * bias[rows]
            )
            windows = np.array([self.windows.window(estimator, f"{kind}>{kind}") for kind in kinds])
            found.append(
                Measurement([(0, 0, kind) for kind in kinds], self.raw[name][estimator][0, rows], windows, errors)
            )
        return found

    def sigma_r(self, tensor: Spectra) -> dict[str, float]:
        """For one map with the configured noise; or, in a run without any, the first map that has noise maps."""
        label = "null"
        if "noise" not in self.raw and "subtracted" in self.noise:
            label = f"data {self.noise.index('subtracted')}"
        found = dict.fromkeys(self.raw["scalar"], np.nan)
        row = STORED_ORDER.index("BB")
        for name, covariance in (self.covariances.get("exact") or self.covariances.get(label, {})).items():
            own = covariance[row, :, row]
            weights = amplitude_weights(self.windows.expected(name, Spectra(bb=tensor.bb))[BB], own)
            found[name] = float(np.sqrt(weights @ own @ weights))
        return found
