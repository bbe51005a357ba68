"""The fit of r: against exact and published likelihoods, and on many draws of Gaussian modes."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import bkpure
from bkpure.sky.spectra import to_dl
from bkpure.spectra.pairs import cross_powers, paired_covariance, paired_growth
from support import close


def three_channels(n_mode, r, count, rng):
    """Band powers of `count` skies with dust, in two bands of `n_mode` modes, seen with unequal beams and noise."""
    ell, starts = np.linspace(30, 109, 2 * n_mode).astype(int), [0, n_mode, 2 * n_mode]
    bandpasses, model = [bkpure.Bandpass.at(ghz) for ghz in (93, 145, 225)], bkpure.Foregrounds(dust=10.0)
    beams = np.array([bkpure.gaussian_beam(fwhm, 109)[ell] for fwhm in (90, 60, 40)])
    lensing, tensor = (bkpure.fiducial_spectra(name).bb[:110] for name in ("lensed", "tensor"))
    pairs = [(i, j) for i in range(3) for j in range(i, 3)]

    def seen(cl, k, factors=(1, 1, 1)):
        amplitudes = np.sqrt(cl[ell] * to_dl(ell))[:, None] * rng.standard_normal((len(ell), k))
        return (np.array(factors)[:, None] * beams)[:, None, :, None] * amplitudes

    def null(k):
        dust = seen(model.dust * model.template("dust", 109), k, [model.scaling("dust", each) for each in bandpasses])
        return seen(lensing, k) + dust + 0.03 * rng.standard_normal(dust.shape)

    bands = np.repeat(np.eye(2), n_mode, axis=1)
    windows = np.array([[np.bincount(ell, band * beams[i] * beams[j], 110) for band in bands] for i, j in pairs])
    scale = 1 / windows.sum(axis=2)
    noise, square = 0.03**2 * n_mode * np.array([[i == j] for i, j in pairs]) * scale, np.multiply.outer(scale, scale)
    fiducial = cross_powers(null(2000), pairs, starts).mean(axis=0) * scale - noise
    powers = bkpure.BandPowers(
        [bkpure.Channel(str(each.centre), each) for each in bandpasses], [(i, j, "BB") for i, j in pairs],
        fiducial, noise, fiducial, paired_covariance(null(200), pairs, starts) * square, windows * scale[:, :, None],
        growth=paired_growth(null(200), seen(tensor, 200), pairs, starts) * square,
    )  # fmt: skip
    values = cross_powers(null(count) + seen(r * tensor, count), pairs, starts) * scale - noise
    return [replace(powers, values=each) for each in values]


def test_the_joint_fit_is_unbiased_and_its_chi_square_follows_its_degrees_of_freedom():
    r, count = 0.3, 20
    found = [
        bkpure.estimate_r(each, bkpure.Foregrounds()) for each in three_channels(40, r, count, np.random.default_rng(0))
    ]
    values, dof = np.array([each.value for each in found]), found[0].dof
    assert dof == 9
    assert abs(values.mean() - r) < 3 * values.std() / np.sqrt(count)
    assert 0.6 < values.std() / np.mean([(each.high - each.low) / 2 for each in found]) < 1.5
    assert 0.002 < scipy.stats.chi2.sf(sum(each.chi2 for each in found), count * dof) < 0.998


def test_the_published_band_powers_of_bicep2_give_the_published_r(reference):
    folder = reference / "bicep2_2014"
    total, noise, fiducial = (
        np.loadtxt(folder / f"B2_3yr_likelihood_{name}.dat")[None, :, -1] for name in ("cl_hat", "noise", "fiducial")
    )
    covariance = np.loadtxt(folder / "B2_3yr_likelihood_covmat.dat").reshape(9, 6, 9, 6)[None, :, 2, None, :, 2]
    tables = [np.loadtxt(folder / f"B2_3yr_bpwf_bin{band}_20140314.txt") for band in range(1, 10)]
    windows = np.array([[np.bincount(table[:, 0].astype(int), table[:, 4]) for table in tables]])
    powers = bkpure.BandPowers(
        [bkpure.Channel("B2")], [(0, 0, "BB")], total - noise, noise, fiducial - noise, covariance, windows
    )
    found = bkpure.estimate_r(powers.select(bands=slice(5)))
    print(found.value, found.low, found.high)
    close([found.value, found.high - found.value, found.value - found.low], [0.2, 0.07, 0.05], 0.02 / 0.2)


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
