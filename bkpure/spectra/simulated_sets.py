"""What follows from the raw band powers of a run's sets of simulations, which `Results.raw` describes."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..estimators.estimators import SPECTRA, Powers

FEWEST_LENSED = 20
"""Fewer lensed skies than this, and than there are unlensed ones, are not used for the errors."""
_FROM_E = [SPECTRA.index(name) for name in ("BB", "EB", "TB")]
_FROM_B = [SPECTRA.index(name) for name in ("EE", "EB")]
_ODD = [SPECTRA.index(name) for name in ("EB", "TB")]


def mean_leakage(raw: Mapping[str, Powers], estimator: str, lensing: bool = True) -> Array:
    """(6, n_band): the mean raw power that leaks from T and E into BB, EB and TB, and from lensing's B into E."""
    mean = np.zeros(raw["scalar"][estimator].shape[1:])
    mean[_FROM_E] = raw["scalar"][estimator][:, _FROM_E].mean(axis=0)
    if lensing and "lensing" in raw:
        mean[_FROM_B] += raw["lensing"][estimator][:, _FROM_B].mean(axis=0)
    if "gaussian" in raw:
        # The scalar skies share one T, whose chance correlations are no part of the mean.
        mean[_ODD] = raw["gaussian"][estimator][:, _ODD].mean(axis=0)
    return mean


def null_set(raw: Mapping[str, Powers]) -> str:
    """The set that is nearest to a real sky with r = 0."""
    counts = {name: len(next(iter(powers.values()))) for name, powers in raw.items()}
    enough = min(FEWEST_LENSED, counts["scalar"])
    names = ("fiducial + noise", "fiducial", "lensed + noise", "scalar + noise", "lensed", "scalar")
    return next(name for name in names if counts.get(name, 0) >= enough)
