"""The error in the polarization angles, and the warnings of a fit."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.inference.angles import calibrated
from bkpure.sky.spectra import to_dl
from gaussian_modes import THREE, Experiment
from support import close, sky_alm

FITTED = bkpure.Calibration("fit")


def test_the_angle_has_the_sign_of_the_turned_map():
    """healpy's Q and U are COSMO."""
    t, q, u = hp.alm2map(sky_alm(0, 40, 1.0), 32)
    turned = (q + 1j * u) * np.exp(2j * np.radians(3.0))
    _, ee, bb, _, eb, _ = hp.anafast([t, turned.real, turned.imag], lmax=40)
    ell = np.arange(41)
    windows = np.array([[(ell >= 20) / 21]] * 3)
    values = np.array([windows[0] @ (cl * to_dl(ell)) for cl in (ee, eb, bb)])
    spectra = [(0, 0, kind) for kind in ("EE", "EB", "BB")]
    covariance = 1e-8 * np.eye(3).reshape(3, 1, 3, 1)
    powers = bkpure.BandPowers([bkpure.Channel("a")], spectra, values, 0 * values, values, covariance, windows)
    theory = Experiment().powers.theory
    assert calibrated(powers, theory, FITTED)[1].summary()["value"] == pytest.approx(3.0, abs=0.3)
    undone, _ = calibrated(powers, theory, bkpure.Calibration(3.0))
    assert undone.values[2] == pytest.approx(powers.binned(theory.lensed.bb)[2], rel=0.2)


def test_each_channels_angle_is_found_and_taken_out():
    experiment = replace(THREE, efficiency=0.5, n_mode=400)
    fit = bkpure.fit_band_powers(experiment.mean(0.01, [2.0, -1.0, 5.0]), THREE.foregrounds, calibration=FITTED)
    angles = fit.summary()["angle_deg"]["channels"]
    close([angles[name]["value"] for name in ("f93", "f145", "f225")], [2.0, -1.0, 5.0], 0.01)
    assert fit.estimate.value == pytest.approx(0.01, abs=0.2 * fit.sigma)
    one = bkpure.Calibration(-1.0, channels=("f145",))
    undone, _ = calibrated(experiment.mean(0, [0, -1.0, 0]), experiment.powers.theory, one)
    assert np.abs((undone.values - experiment.mean().values) / undone.errors).max() < 0.1


def test_a_fitted_angle_scatters_as_its_error_says_and_leaves_bb_unbiased():
    """With so few modes, the one that the fit takes for an angle is 6% of all the B."""
    experiment = Experiment(n_mode=4)
    theory = experiment.powers.theory
    found = [calibrated(sky, theory, FITTED) for sky in experiment.draws(300, 0, angles_deg=1.0)]
    pulls = [(angles.values[0] - np.radians(1)) / angles.errors[0] for _, angles in found]
    assert abs(np.mean(pulls)) < 0.2
    assert np.std(pulls) == pytest.approx(1, abs=0.15)
    # The same skies without the error in the angle.
    unturned = [sky.values[2] for sky in experiment.draws(300, 0)]
    shifts = np.mean([powers.values[2] for powers, _ in found], axis=0) - np.mean(unturned, axis=0)
    assert abs(np.mean(shifts / experiment.powers.errors[2])) < 0.04


def test_an_angles_error_counts_the_tensors_that_bright_dust_hides():
    experiment = replace(THREE, efficiency=0.5, n_mode=100)
    angles = [
        bkpure.fit_band_powers(sky, THREE.foregrounds, bkpure.FitSettings(blind=True), FITTED).angles.summary()
        for sky in experiment.draws(60, 0, 0.3)
    ]
    assert np.std([angle["value"] / angle["sigma"] for angle in angles]) == pytest.approx(1, abs=0.25)


def test_an_angle_needs_ee_and_eb():
    with pytest.raises(bkpure.InputError, match="needs the EE of f150 x f150"):
        bkpure.fit_band_powers(Experiment().powers.select(), calibration=FITTED)


def spoilt(row, errors):
    powers = Experiment().mean()
    return replace(powers, values=powers.values + np.outer(np.eye(3)[row], errors) * powers.errors)


@pytest.mark.parametrize(
    ("make", "entry", "words"),
    [
        (lambda: spoilt(2, [3, -3, 3, -3]), "poor-fit", "fits badly"),
        (lambda: replace(Experiment().mean(0.3), theory=None), "r-too-high", "dust"),
        (lambda: spoilt(2, [-3, -3, -2, -1]), "r-below-zero", "noise"),
        (lambda: replace(Experiment().mean(), edges=np.array([5, 10, 90, 120, 150])), "band-outside", "band 1 "),
        (lambda: Experiment(n_mode=2, overlap=0).mean(), "few-modes", "only about"),
        (lambda: Experiment().mean(0, -1.0), "significant-eb", "off by -1 "),
        (lambda: spoilt(1, [4, -4, 4, -2]), "significant-eb", "no angle"),
    ],
)
def test_a_fit_that_cannot_be_trusted_says_why(caplog, make, entry, words):
    bkpure.estimate_r(make())
    assert [message for message in caplog.messages if f"#{entry})" in message and words in message]


def test_clean_skies_raise_no_warning(caplog):
    for sky in Experiment(n_mode=10).draws(20, 0, 0.3):
        bkpure.estimate_r(sky)
    bkpure.fit_band_powers(Experiment().mean(0, 1.0), calibration=FITTED)
    assert caplog.messages == []
