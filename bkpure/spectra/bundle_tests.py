"""Null tests that need only the bundles' maps: whether each bundle agrees with the others about the sky.

Every two bundles give the sky's spectrum, with no noise bias. The mean of those that a bundle is in is compared with
the mean of the rest. That finds a fault which one bundle shares with the sky or with another bundle, such as a wrong
gain, angle or filter. A fault that it shares with neither does not bias the cross-spectra.
"""

import itertools
from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import scipy.linalg

from ..arrays import Array, ratio
from ..estimators.estimators import Estimators
from ..sky.spectra import padded, to_dl
from .error_model import ErrorSource
from .map_sets import Crossing, MapSet
from .measure import Measurement, measure
from .null_tests import NULL_SPECTRA, NullTest, as_normal
from .windows import WindowTable

FEWEST_BUNDLES = 3
_GROUP = "bundle tests"


def _pairs(count: int, kind: str) -> list[tuple[int, ...]]:
    """EB changes when the two maps are exchanged, so there both orders count."""
    pairing = itertools.permutations if kind == "EB" else itertools.combinations
    return list(pairing(range(count), 2))


def _mode_counts(found: Measurement) -> Array:
    """(n_band,): the independent modes that give cross-spectra of EE or BB their scatter."""
    errors = found.errors
    sky = errors.fiducial + errors.leakage
    # The noise that goes with a cross-spectrum is that of the mean of its two maps.
    total = sky + 2 * errors.noise
    return ratio(total**2 + sky**2, np.einsum("ibib->ib", errors.covariance)).mean(axis=0)


def _tensor_powers(found: Measurement, tensor_bb: Array) -> Array:
    """The raw power (n_spectrum, n_band) of tensors with r = 1."""
    ell = np.arange(found.windows.shape[2])
    is_bb = np.array([kind == "BB" for _, _, kind in found.spectra])
    return is_bb[:, None] * (found.windows @ (padded(tensor_bb, ell[-1]) * to_dl(ell)))


def _residuals(found: Measurement) -> Array:
    return found.raw - found.errors.leakage - found.errors.fiducial


def _excess(bb: Measurement, tensor_bb: Array) -> float:
    """The B modes beyond the fiducial sky's, as an r. Dust's are taken for tensors too."""
    amplitudes = [bb.amplitude_weights(row, tensor_bb) @ own for row, own in enumerate(_residuals(bb))]
    return max(0.0, float(np.nan_to_num(np.mean(amplitudes))))


def _brightness(ee: Measurement) -> float:
    """How many times the fiducial sky's E power the maps have, and at least 1."""
    fiducial = ee.errors.fiducial + ee.errors.leakage
    weights = ratio(fiducial, np.einsum("ibib->ib", ee.errors.covariance))
    return max(1.0, float(ratio(np.sum(weights * ee.raw), np.sum(weights * fiducial))))


def _deviations(
    found: Measurement, count: int, tensor_bb: Array, excess: float, brightness: float, modes: Array
) -> Array:
    """(n_bundle, n_band): for clean data, each row holds independent standard normal variables."""
    kind = found.spectra[0][2]
    pairs = _pairs(count, kind)
    errors = found.errors
    residuals = _residuals(found) - excess * _tensor_powers(found, tensor_bb)
    covariance = errors.covariance + excess * errors.growth[0] + excess**2 * errors.growth[1]
    # Each E in the spectrum brings half of the scatter of the sky against the noise.
    covariance = covariance * (1 + (brightness - 1) * kind.count("E") / 2)

    whitened = []
    for bundle in range(count):
        has_it = np.array([bundle in pair for pair in pairs])
        contrast = has_it / has_it.sum() - ~has_it / (~has_it).sum()
        weights = ratio(contrast[:, None], found.windows.sum(axis=2))
        factor = scipy.linalg.cholesky(np.einsum("pb,pbqc,qc->bc", weights, covariance, weights), lower=True)
        whitened.append(scipy.linalg.solve_triangular(factor, (weights * residuals).sum(axis=0), lower=True))
    # A sum of n products of Gaussians has the heavy tails of Student's t with n + 4 degrees of freedom.
    dof = modes + 4
    return as_normal(np.array(whitened) * np.sqrt(dof / (dof - 2)), dof)


def bundle_deviations(
    maps: MapSet, estimators: Estimators, estimator: str, windows: WindowTable, source: ErrorSource, tensor_bb: Array
) -> dict[str, Array]:
    """The arrays of one channel's tests, for a product. There are none without data, or with too few bundles."""
    count = len(maps.maps)
    if count < FEWEST_BUNDLES or not all(each.data for each in maps.maps):
        return {}
    alone = [MapSet(maps.channel, [each]) for each in maps.maps]
    found = {}
    for kind in NULL_SPECTRA:
        crossings = [Crossing(alone[i], alone[j], kind) for i, j in _pairs(count, kind)]
        found[kind] = measure(crossings, estimators, estimator, windows, source)
    modes = np.minimum(_mode_counts(found["EE"]), _mode_counts(found["BB"]))
    excess = _excess(found["BB"], tensor_bb)
    brightness = _brightness(found["EE"])
    arrays = {}
    for kind in NULL_SPECTRA:
        # Too few simulations cannot tell how the bundles should differ.
        with suppress(np.linalg.LinAlgError):
            arrays[f"{_GROUP}/{maps.channel}/{kind}"] = _deviations(
                found[kind], count, tensor_bb, excess, brightness, modes
            )
    return arrays


def bundle_tests(arrays: Mapping[str, Array], channel: int) -> list[NullTest]:
    """One channel's tests, from a product's arrays."""
    tests = []
    for kind in NULL_SPECTRA:
        for number, deviations in enumerate(arrays.get(f"{_GROUP}/{channel}/{kind}", ()), 1):
            tests.append(NullTest(f"bundle {number}", kind, deviations))
    return tests
