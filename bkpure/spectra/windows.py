"""Band-power windows and covariances: what a band responds to, and how much it scatters."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, ratio
from ..estimators.estimators import SPECTRA
from ..sky.spectra import Spectra, padded, to_dl

CASES = ("TT>TT", "TE>TE", "EE>EE", "BB>EE", "EE>BB", "BB>BB", "EB>EB", "TB>TB")
"""Sky spectrum > band power. The first six are the paper's."""
INTO_EB = ("EE>EB", "BB>EB")
"""Two more cases, which vanish for a survey that is its own mirror image."""


@dataclass(frozen=True)
class Windows:
    """Band-power windows and covariances (paper, section 7.3.1).

    Parameters
    ----------
    bins : ndarray, shape (n_band + 1,)
        The edges of the bands in l.
    values
        By estimator, shape (8, n_band, lmax + 1): the mean raw band power per unit of the sky's D_l, beam included.
    errors
        The standard errors of those, for Monte Carlo windows.
    covariances
        By sky and estimator, that of raw band powers in uK^4: shape (6, n_band, 6, n_band), or (1, n_band, 1, n_band)
        for the BB of a sky with B modes alone. If T is not measured, the first is (3, n_band, 3, n_band).
    into_eb
        By estimator, shape (2, n_band, lmax + 1): the windows "EE>EB" and "BB>EB", where they were computed.
    probing_errors
        By estimator, shape (n_band,): the relative standard error of each BB window's sum, for probed windows.
    """

    bins: Array
    values: dict[str, Array]
    errors: dict[str, Array] = field(default_factory=dict)
    covariances: dict[str, dict[str, Array]] = field(default_factory=dict)
    into_eb: dict[str, Array] = field(default_factory=dict)
    probing_errors: dict[str, Array] = field(default_factory=dict)

    def window(self, estimator: str, case: str = "BB>BB") -> Array:
        """The response of one spectrum's bands to each multipole of a spectrum of the sky.

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".
        case
            Sky > band power: "TT>TT", "TE>TE", "EE>EE", "BB>EE", "EE>BB", "BB>BB", "EB>EB" or "TB>TB".

        Returns
        -------
        ndarray, shape (n_band, lmax + 1)
        """
        if case in INTO_EB:
            return self.into_eb[estimator][INTO_EB.index(case)]
        return self.values[estimator][CASES.index(case)]

    def suppression(self, estimator: str) -> Array:
        """The sum of each spectrum's own window, by which a raw band power is divided (paper, section 7.3.2).

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".

        Returns
        -------
        ndarray, shape (6, n_band)
        """
        return np.array([self.window(estimator, f"{name}>{name}").sum(axis=1) for name in SPECTRA])

    def expected(self, estimator: str, spectra: Spectra) -> Array:
        """The mean raw band powers of a sky.

        Parameters
        ----------
        estimator
            Such as "normal", "smith" or "matrix".
        spectra
            The sky's, without the beam.

        Returns
        -------
        ndarray, shape (6, n_band)
            D_l in uK^2.
        """
        out = np.zeros((len(SPECTRA), len(self.bins) - 1))
        for case, window in zip(CASES[:6], self.values[estimator], strict=False):
            power = padded(getattr(spectra, case[:2].lower()), window.shape[1] - 1)
            out[SPECTRA.index(case[3:])] += window @ (power * to_dl(np.arange(len(power))))
        return out

    def probing_error(self, estimator: str) -> float | None:
        """The rms over bands of the relative error of the BB windows' sums: 0 if they are exact, or None if unknown."""
        if estimator in self.probing_errors:
            return float(np.sqrt(np.mean(self.probing_errors[estimator] ** 2)))
        return None if self.errors else 0.0

    def bb_covariance(self, model: str, estimator: str) -> Array:
        values = self.covariances[model][estimator]
        letters = {1: "B", 3: "EB", 6: "TEB"}[len(values)]
        index = spectra_among(letters).index("BB")
        return values[index, :, index]

    def stored(self) -> dict[str, Array]:
        arrays = {"bins": self.bins}
        for group in _BY_ESTIMATOR:
            arrays |= {f"{group}/{estimator}": values for estimator, values in getattr(self, group).items()}
        for model, by_estimator in self.covariances.items():
            arrays |= {f"covariances/{model}/{estimator}": values for estimator, values in by_estimator.items()}
        return arrays

    @classmethod
    def restored(cls, arrays: Mapping[str, Array]) -> "Windows":
        windows = cls(arrays["bins"], {})
        for path, array in arrays.items():
            group, *names = path.split("/")
            if group == "covariances":
                windows.covariances.setdefault(names[0], {})[names[1]] = array
            elif group in _BY_ESTIMATOR:
                getattr(windows, group)[names[0]] = array
        return windows


_BY_ESTIMATOR = ("values", "errors", "into_eb", "probing_errors")
WindowTable = dict[tuple[int, int], Windows]
"""The windows of the spectra whose first map is seen by one observer, and whose second by another or the same."""


def store_table(table: WindowTable) -> dict[str, Array]:
    """The first observer's own windows stand at the top, so that a single run's file holds just a `Windows`."""
    arrays: dict[str, Array] = {}
    for (first, second), windows in table.items():
        prefix = f"{first} x {second}/" if first or second else ""
        arrays |= {prefix + path: values for path, values in windows.stored().items()}
    return arrays


def restore_table(arrays: Mapping[str, Array]) -> WindowTable:
    groups: dict[tuple[int, int], dict[str, Array]] = {}
    for path, values in arrays.items():
        first, second, rest = re.fullmatch(r"(?:(\d+) x (\d+)/)?(.*)", path).groups("0")  # type: ignore[union-attr]
        groups.setdefault((int(first), int(second)), {})[rest] = values
    return {pair: Windows.restored(own) for pair, own in groups.items()}


def spectra_among(letters: str) -> tuple[str, ...]:
    """Those made of these of T, E and B alone."""
    return tuple(name for name in SPECTRA if set(name) <= set(letters))


def per_dl(first_beam: Array, second_beam: Array) -> Array:
    """What turns a response to C_l into one to the D_l of the sky before two maps' beams."""
    return ratio(first_beam * second_beam, to_dl(np.arange(len(first_beam))))
