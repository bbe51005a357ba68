"""The results of an analysis: windows and raw band powers together, and what follows from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from .estimators import BB, SPECTRA
from .statistics import debias, degrees_of_freedom, r_limit, window_statistics
from .windows import Windows

FEWEST_LENSED = 20


@dataclass(frozen=True)
class Results:
    """`raw[set][estimator]` is (k, 6, n_band): raw D_l in uK^2 of k maps, for TT, EE, BB, TE, EB and TB.

    The sets are "scalar" and "tensor", and where they were simulated "lensed", "noise", "scalar + noise" and so on.
    `data` lists the pairs of maps whose spectra are the sets "data 0", "data 1", ...
    """

    windows: Windows
    raw: dict[str, dict[str, Array]]
    data: list[tuple[str, str]]

    @classmethod
    def restored(cls, windows: Mapping[str, Array], spectra: Mapping[str, Array], data: Any) -> "Results":
        raw: dict[str, dict[str, Array]] = {}
        for path, values in spectra.items():
            if "/" in path:
                name, estimator = path.split("/")
                raw.setdefault(name, {})[estimator] = values
        return cls(Windows.restored(windows), raw, [(first, second) for first, second in data])

    @property
    def estimators(self) -> list[str]:
        return list(self.raw["scalar"])

    def positions(self, estimator: str = "matrix") -> Array:
        """(n_band, 3): the measured low edge, centre and high edge of the BB bands."""
        return window_statistics(self.windows.window(estimator))

    def corrected(self, name: str, estimator: str, noisy: bool | None = None, leaky: bool = True) -> Array:
        """A set's band powers less the mean noise (by default if it has any) and leakage, over the suppression."""
        noisy = name.endswith("+ noise") if noisy is None else noisy
        noise = self.raw["noise"][estimator].mean(axis=0) if noisy and "noise" in self.raw else 0.0
        leakage = self.raw["scalar"][estimator][:, BB].mean(axis=0) if leaky else 0.0
        return debias(self.raw[name][estimator], self.windows.suppression(estimator), noise, leakage)

    @property
    def null_set(self) -> str:
        """The set nearest to the real sky with r = 0, whose scatter gives the errors."""
        names = ("lensed + noise", "scalar + noise", "lensed", "scalar")
        enough = min(FEWEST_LENSED, len(self.raw["scalar"]["normal"]))
        return next(name for name in names if name in self.raw and len(self.raw[name]["normal"]) >= enough)

    def errors(self, estimator: str) -> Array:
        """(6, n_band): the standard deviation of corrected band powers."""
        return self.corrected(self.null_set, estimator).std(axis=0, ddof=1)

    def band_powers(self, index: int, estimator: str) -> Array:
        """(6, n_band) of data pair `index`. Noise is subtracted only from the timestreams' own auto-spectra."""
        return self.corrected(f"data {index}", estimator, noisy=self.data[index] == ("timestreams",) * 2)[0]

    def limits(self, null: str = "scalar", signal: str = "tensor") -> dict[str, float]:
        """By estimator, the 95% limit on r from the scatter of a set without tensors."""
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
            "# bkpure-bandpowers version 1: D_l in uK^2, debiased and corrected for suppression",
            f"# errors are the scatter of the simulated set '{self.null_set}'; low, centre, high are of the BB windows",
        ]
        titles = [f"maps {first!r} x {second!r}" for first, second in self.data] or ["simulated sky 0, with r = 0"]
        for index, title in enumerate(titles):
            lines += [f"# set {index}: {title}"]
        lines += ["# set estimator bin low centre high " + " ".join([*SPECTRA, *(f"sigma_{s}" for s in SPECTRA)])]
        for index in range(len(titles)):
            for name in self.estimators:
                powers = self.band_powers(index, name) if self.data else self.corrected(self.null_set, name)[0]
                for band, row in enumerate(np.vstack([powers, self.errors(name)]).T):
                    low, centre, high = self.positions(name)[band]
                    numbers = " ".join(f"{value:.6e}" for value in row)
                    lines.append(f"{index} {name} {band + 1} {low:.0f} {centre:.2f} {high:.0f} {numbers}")
        return "\n".join(lines) + "\n"
