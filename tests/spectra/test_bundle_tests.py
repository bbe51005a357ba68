"""The null tests between bundles: uniform for clean maps, also on a bright sky, and sharp for one bad bundle."""

import numpy as np
import pytest
import scipy.stats

import bkpure
from bkpure.covariance.blocks import Covariance
from bkpure.spectra.bundle_tests import bundle_deviations, bundle_tests
from bkpure.spectra.components import OnRows, OnSky
from bkpure.spectra.engine import responses
from bkpure.spectra.expected import ExpectedSky
from bkpure.spectra.map_sets import Map, MapSet
from bkpure.spectra.matrix_errors import NOISE, SKY, TENSOR, MatrixErrors
from bkpure.spectra.observer import Observer
from support import sky_alm, small_matrix

LMAX = 45
NULL = bkpure.Spectra(ee=np.full(LMAX + 1, 1e-2), bb=np.full(LMAX + 1, 1e-4))
TENSORS = bkpure.Spectra(bb=np.full(LMAX + 1, 1e-3))
NOISE_UK = 0.01


@pytest.fixture(scope="module")
def tests_of(comm):
    """Four maps through one R, each with white noise of its own."""
    matrix = small_matrix(comm, field_of_view=20.0)
    estimators = bkpure.Estimators(matrix.coverage, [10, 28, 42], comm, only="smith", temperature=False)
    observer = Observer(estimators, np.ones(LMAX + 1), matrix)
    rows = estimators.rows
    variances = (NOISE_UK * rows.z[rows.polarized, 1].repeat(2)) ** 2
    white = OnRows(NOISE, "EB", {0: Covariance(np.array([0, len(variances)]), {(0, 0): np.diag(variances)}, comm)})
    found = responses([observer], [OnSky(SKY, "EB", {(0, 0): NULL}), OnSky(TENSOR, "B", {(0, 0): TENSORS}), white])
    source = MatrixErrors(found.moments, ExpectedSky(found.windows, lambda *_: NULL))
    noise = source.noise_model(0).as_it_is()

    def tests(seed, r=0.0, gains=(1, 1, 1, 1)):
        rng = np.random.default_rng(seed)
        sky = matrix.apply(observer.on_sky([sky_alm(seed, LMAX, 0, ee=NULL.ee, bb=NULL.bb + r * TENSORS.bb)[1:]]))
        maps = []
        for number, gain in enumerate(gains):
            seen = gain * sky + NOISE_UK * rows.z[:, 1, None, None] * rng.standard_normal(sky.shape)
            data = {field: estimators.apply(field, seen) for field in estimators.all_fields}
            maps.append(Map(0, data, noise, str(number)))
        arrays = bundle_deviations(MapSet(0, maps), estimators, "smith", found.windows, source, TENSORS.bb)
        return bundle_tests(arrays, 0)

    return tests


@pytest.mark.parametrize("r", [0.0, 10.0], ids=["the fiducial sky", "far brighter in B"])
def test_clean_bundles_give_uniform_probabilities(tests_of, r):
    tests = [test for seed in range(80) for test in tests_of(seed, r)]
    for kind in ("EE", "BB", "EB"):
        probabilities = [test.probability for test in tests if test.spectrum == kind]
        assert scipy.stats.kstest(probabilities, "uniform").statistic < 0.17, kind
        assert min(probabilities) > 1e-5, kind


def test_a_bundle_with_a_wrong_gain_is_named(tests_of):
    worst = min(
        (test for test in tests_of(0, gains=(1, 1, 1.3, 1)) if test.spectrum == "EE"), key=lambda test: test.probability
    )
    assert worst.split == "bundle 3"
    assert worst.probability < 1e-6
