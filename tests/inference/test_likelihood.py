"""The fit of r: against exact likelihoods, and on draws of Gaussian modes."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import bkpure
from bkpure.sky.spectra import to_dl
from gaussian_modes import THREE, Experiment
from support import close


@pytest.mark.parametrize("r", [0.0, 0.1])
def test_the_joint_fit_follows_the_best_linear_estimate_and_its_chi_square_its_degrees_of_freedom(r):
    """The linear estimate, made with the true covariance, is unbiased. Beside it, a few skies show a small bias."""
    experiment = replace(THREE, n_mode=20)
    skies = list(experiment.draws(16, 0, r))
    found = [bkpure.estimate_r(each, experiment.foregrounds) for each in skies]
    linear, error = experiment.linear_estimates(skies, r)
    differences = (np.array([each.value for each in found]) - linear) / error
    assert abs(differences.mean()) < 0.2
    assert differences.std() < 0.5
    assert np.mean([(each.high - each.low) / 2 for each in found]) == pytest.approx(error, rel=0.2)
    assert found[0].dof == 6 * 4 - 3
    assert 0.002 < scipy.stats.chi2.sf(sum(each.chi2 for each in found), len(found) * found[0].dof) < 0.998
    assert found[0].probability == scipy.stats.chi2.sf(found[0].chi2, 21)


def test_the_profile_is_that_of_a_minimiser_on_the_exact_likelihood():
    """Channels that share their modes have Wishart's likelihood, -2 ln L = n (tr(C^-1 D) + ln det C)."""
    experiment = Experiment((95, 220), (1, 1), (3.0, 8.0), 300, (78, 79), bkpure.Foregrounds(sync=0.0), overlap=0)
    powers = replace(next(experiment.draws(1, 3, 0.02)).select(), growth=None)
    found = bkpure.estimate_r(powers, experiment.foregrounds)
    dust = np.array([experiment.foregrounds.scaling("dust", channel.bandpass) for channel in powers.channels])
    lensing, tensor = (to_dl(78) * bkpure.fiducial_spectra(name).bb[78] for name in ("lensed", "tensor"))
    data, noise = (values[[[0, 1], [1, 2]], 0] for values in (powers.values + powers.noise, powers.noise))

    def exact(r):
        def chi2(amplitude):
            model = lensing + r * tensor + amplitude * (78 / 80) ** -0.42 * np.outer(dust, dust) + noise
            return 300 * (np.trace(np.linalg.solve(model, data)) + np.linalg.slogdet(model)[1])

        return scipy.optimize.minimize_scalar(chi2, bounds=(1, 10)).fun

    close([exact(r) - exact(found.value) for r in (found.low, found.high)], [1, 1], 0.03)


def test_a_noise_estimate_below_zero_counts_as_none():
    """Sign flips of data with next to no noise give one."""
    flat, one = bkpure.Spectra(bb=np.ones(11) / to_dl(10)), np.ones((1, 1))
    rest = (one, np.full((1, 1, 1, 1), 2 / 21), np.eye(11)[None, 10:])
    powers = bkpure.BandPowers([bkpure.Channel("a")], [(0, 0, "BB")], 5 * one, -2 * one, *rest)
    assert bkpure.estimate_r(powers, lensed=flat, tensor=flat).value == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(("r", "fiducial_r"), [(-0.1, 0), (0.19, 0), (0.21, 0.21)])
def test_only_detected_tensors_join_the_fiducial_sky(r, fiducial_r):
    """Lensing and tensors have a power of 1, the error at r = 0 is 0.1, and the tensors add much variance."""
    flat, one, growth = bkpure.Spectra(bb=np.ones(11) / to_dl(10)), np.ones((1, 1)), np.full((2, 1, 1, 1, 1), 0.2)
    rest = (0 * one, one, np.full((1, 1, 1, 1), 0.01), np.eye(11)[None, 10:])
    powers = bkpure.BandPowers([bkpure.Channel("a")], [(0, 0, "BB")], (1 + r) * one, *rest, growth=growth)
    found = bkpure.estimate_r(powers, lensed=flat, tensor=flat)
    close([found.value, found.fiducial_r, found.sigma], [r, fiducial_r, 0.1], 1e-3)
    relative_error = np.sqrt(0.01 + 0.2 * (fiducial_r + fiducial_r**2)) / (1 + fiducial_r)
    assert (found.high - found.low) / 2 == pytest.approx((1 + r) * relative_error, rel=0.03)
    close(powers.with_tensors(0.1, flat).with_tensors(0.2, flat).covariance, powers.with_tensors(0.3, flat).covariance)


def test_the_likelihood_is_the_exact_one_of_a_single_multipole():
    """With n modes, -2 ln L = n (x - ln x - 1), where x is the measured power over the model's."""
    tensor, windows = bkpure.Spectra(bb=np.ones(11) / to_dl(10)), np.eye(11)[None, 10:]
    noise, n = np.full((1, 1), 2.0), 21
    covariance = np.full((1, 1, 1, 1), 2 * 2.0**2 / n)
    powers = bkpure.BandPowers([bkpure.Channel("a")], [(0, 0, "BB")], noise / 4, noise, 0 * noise, covariance, windows)
    found = bkpure.estimate_r(powers, lensed=bkpure.Spectra(), tensor=tensor)
    x = 2.5 / (2 + np.r_[found.low, found.high, found.r])
    chi2 = n * (x - np.log(x) - 1)
    assert found.value == pytest.approx(0.5, abs=1e-4)
    close(chi2[:2], [1, 1], 1e-3)
    close(found.likelihood, np.exp(-chi2[2:] / 2), 1e-6)
    r = np.linspace(0, 60, 60_001)
    mass = np.cumsum(np.exp(-n / 2 * (2.5 / (2 + r) + np.log(2 + r))))
    assert found.upper_95 == pytest.approx(r[np.searchsorted(mass, 0.95 * mass[-1])], rel=0.02)


def test_an_r_far_below_zero_still_gets_its_limit():
    """A Gaussian that peaks at -k sigma falls as exp(-k r / sigma) from 0 up."""
    powers = replace(Experiment().mean(), gaussian=True)
    sigma = bkpure.estimate_r(powers).sigma
    found = bkpure.estimate_r(
        replace(powers, values=powers.values - 30 * sigma * powers.binned(powers.theory.tensor.bb))
    )
    close([found.value, found.low, found.high], -sigma * np.array([30, 31, 29]), 1e-6)
    assert found.upper_95 == pytest.approx(sigma * np.log(20) / 30, rel=0.02)


def test_the_fit_takes_the_delensing_from_the_band_powers():
    powers = replace(Experiment(lensing_amplitude=0.2).mean(0.01), gaussian=True)
    assert bkpure.estimate_r(powers).value == pytest.approx(0.01, rel=1e-6)
    # The parameter is a share of all the lensing, and not of what the band powers have left.
    fixed = bkpure.fit_band_powers(powers, settings=bkpure.FitSettings(parameters={"lensing_amplitude": 0.2}))
    assert fixed.estimate.value == pytest.approx(0.01, rel=1e-6)
    assert bkpure.estimate_r(powers, lensed=bkpure.fiducial_spectra("lensed")).value < -0.01


def test_a_template_takes_out_its_share_of_the_lensing():
    """It leaves the error of a sky that has only the rest."""
    deep = Experiment(depth=(1.0,), n_mode=100)
    experiment = replace(deep, efficiency=0.5)
    found = bkpure.estimate_r(replace(experiment.mean(0.02), gaussian=True))
    assert found.value == pytest.approx(0.02, rel=1e-6)
    assert found.sigma == pytest.approx(bkpure.estimate_r(replace(deep, lensing_amplitude=0.5).mean()).sigma, rel=0.02)
    close(experiment.powers.with_tensors(0.02, experiment.powers.theory.tensor).fiducial, experiment.mean(0.02).values)
    with_dust = replace(THREE, efficiency=0.5)
    settings = bkpure.FitSettings(parameters={"lensing_amplitude": {}})
    found = bkpure.fit_band_powers(replace(with_dust.mean(), gaussian=True), THREE.foregrounds, settings).estimate
    close(list(found.foregrounds.values()), [10, 1, 1], 1e-6)
