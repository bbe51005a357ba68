"""The level of the noise from differences that are few, and that hold some sky."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from bkpure.spectra.bright_sky import Seen, excess_amplitudes
from bkpure.spectra.noise_level import Differences, NoiseModel, fitted_level

BINS = np.array([20, 55, 90, 125, 160, 195.0])
CENTRES = (BINS[1:] + BINS[:-1]) / 2
MODES = CENTRES / 2
MEASURE = SimpleNamespace(bins=BINS, n_band=len(CENTRES), letters="EB")
WORTH = 7


def powers(ee_and_bb):
    out = np.zeros((1, 6, len(CENTRES)))
    out[0, 1:3] = ee_and_bb
    return {"any": out}


def fit(rng, level, sky):
    """The level and its error in BB, from one draw of differences with this noise and this sky left in them."""
    model = NoiseModel(powers(1.0), powers(np.sqrt(2 / MODES)))
    dof = WORTH * MODES * np.ones((2, 1))
    found = (level + sky) * rng.chisquare(dof) / dof
    differences = Differences(powers(found), WORTH, powers(sky), powers(sky * np.sqrt(2 / dof)), powers(0.0))
    result = fitted_level(MEASURE, model, differences)
    return result.factors["any"][0, 2], np.sqrt(np.diag(result.covariance["any"][2, :, 2])), result.unmeasured


@pytest.mark.parametrize(
    ("level", "sky"),
    [
        (1.0, 0.0),
        (1.3, 0.5),
        (1e-6, 0.0),
        (400.0, 30.0),
        (1 + 5 * (CENTRES[0] / CENTRES) ** 2, 0.2),
        (1 + 3 * (CENTRES[2] == CENTRES), 0.0),
    ],
    ids=["as the weights say", "a little more", "far less", "far more", "with 1/f", "with a line"],
)
def test_the_level_is_found_whatever_the_weights_say_and_its_error_is_true(level, sky):
    rng = np.random.default_rng(0)
    found, errors, unmeasured = map(np.array, zip(*(fit(rng, level, sky) for _ in range(40)), strict=True))
    assert not unmeasured.any()
    # A bias matters beside the error of a band power, which is that of one noise map.
    assert (np.abs(found.mean(axis=0) - level) < 0.2 * level * np.sqrt(2 / MODES)).all()
    assert 0.6 < ((found - level) / errors).std() < 1.5


def test_differences_that_are_all_sky_leave_the_level_to_the_weights():
    rng = np.random.default_rng(1)
    found, _, unmeasured = map(np.array, zip(*(fit(rng, 1.0, 300.0) for _ in range(40)), strict=True))
    assert np.mean(np.abs(found - 1).max(axis=1) < 0.1) > 0.85
    assert unmeasured.mean() > 0.85


@pytest.mark.parametrize("wanted", [(0.0, 0.0), (0.0, 5.0), (300.0, 150.0)])
def test_the_excess_over_the_cmb_is_fitted_in_e_and_in_b(wanted):
    rng = np.random.default_rng(2)
    means = np.array([[30.0, 0.3], [1.0, 0.02], [0.02, 1.0]])[:, :, None] * np.ones(len(CENTRES))

    def seen(mean, count):
        whole = mean * rng.chisquare(MODES, (count, *mean.shape)) / MODES
        return Seen(whole, 0.1 * whole)

    cmb, *red = (seen(mean, 200) for mean in means)
    found = np.array([excess_amplitudes(seen(np.tensordot([1, *wanted], means, 1), 1), cmb, red) for _ in range(60)])
    assert found.mean(axis=0) == pytest.approx(wanted, rel=0.08, abs=1.0)
    assert np.mean(found[:, np.equal(wanted, 0)] > 0) < 0.15 if 0 in wanted else found.min() > 0


def test_bands_that_share_their_modes_measure_the_level_no_better_than_they_can():
    """With a correlation c between all n bands, the variance of their mean grows by 1 + (n - 1) c."""
    shape = (6, len(CENTRES)) * 2
    independent = NoiseModel(powers(1.0), powers(0.2))
    shared = replace(independent, correlation={"any": np.full(shape, 0.5)})
    differences = Differences(powers(1.0), 100, powers(0.0), powers(0.0), powers(0.0))
    few, many = (
        fitted_level(MEASURE, each, differences).covariance["any"][2, 0, 2, 0] for each in (shared, independent)
    )
    assert few / many == pytest.approx(1 + 9 * 0.5, rel=0.1)
