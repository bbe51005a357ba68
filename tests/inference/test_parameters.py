"""The table [fit]: the model's parameters, which of them are free, and their posterior."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

import bkpure
from bkpure.inference import estimate
from bkpure.sky.spectra import to_dl
from gaussian_modes import THREE, Experiment
from support import close

SIX = Experiment((27, 39, 93, 145, 225, 280), (30,) * 6, (30, 20, 2, 3, 6, 15), 400, foregrounds=bkpure.Foregrounds())


def fit(powers, foregrounds=None, **settings):
    return bkpure.fit_band_powers(powers, foregrounds or bkpure.Foregrounds(), bkpure.FitSettings(**settings))


@pytest.mark.parametrize(
    ("ghz", "depth", "parameters", "free"),
    [
        ((150,), 3, {}, []),
        ((149, 151), 3, {}, []),
        ((95, 150), 3, {}, ["dust"]),
        ((27, 95), 3, {}, ["sync"]),
        ((150, 220, 270), 0.5, {}, ["dust"]),
        ((95, 150, 220), 3, {}, ["dust", "sync"]),
        ((95, 150, 220), 50, {}, ["dust"]),
        ((95, 150, 220), 3, {"dust": 4}, ["sync"]),
        ((150, 353), 3, {"sync": {"min": 0, "max": 5}}, ["dust", "sync"]),
    ],
)
def test_only_amplitudes_that_the_frequencies_constrain_are_freed(ghz, depth, parameters, free):
    experiment = Experiment(ghz, (30,) * len(ghz), (depth,) * len(ghz), foregrounds=bkpure.Foregrounds())
    found = fit(replace(experiment.mean().select(), gaussian=True), parameters=parameters).estimate
    assert list(found.foregrounds) == list(found.errors) == free
    # With several frequencies the others keep their configured values, and with one they count as r.
    assert (abs(found.value) < 1e-3 * found.sigma) == bool(free)


def test_every_parameter_is_recovered_from_the_literal_model(monkeypatch):
    monkeypatch.setattr(estimate, "SAMPLES_FOR_LIMIT", 1)
    truth = {"dust": 20.0, "sync": 3.0, "dust_beta": 1.4, "sync_beta": -2.9, "dust_alpha": -0.2, "sync_alpha": -0.9}
    others = {"lensing_amplitude": 0.8, "dust_sync_correlation": 0.3, "dust_decorrelation": 0.97}
    powers, shapes, ell = SIX.powers.select(), bkpure.Foregrounds(**truth), np.arange(201)
    dust, sync = (
        [np.sqrt(truth[name] * shapes.template(name, 200)) * shapes.scaling(name, c.bandpass) for c in powers.channels]
        for name in ("dust", "sync")
    )
    values = []
    for (i, j, _), windows in zip(powers.spectra, powers.windows, strict=True):
        kept = 0.97 ** (np.log(SIX.ghz[i] / SIX.ghz[j]) ** 2 / np.log(217 / 353) ** 2)
        cl = 0.8 * powers.theory.lensed.bb[ell] + 0.02 * powers.theory.tensor.bb[ell]
        cl += kept * dust[i] * dust[j] + sync[i] * sync[j] + 0.3 * (dust[i] * sync[j] + sync[i] * dust[j])
        values.append(windows @ (cl * to_dl(ell)))
    powers = replace(powers, values=np.array(values), gaussian=True, growth=None)
    found = fit(powers, parameters={name: {} for name in truth | others}).estimate
    assert found.value == pytest.approx(0.02, rel=1e-3)
    assert found.foregrounds == pytest.approx(truth | others, rel=1e-3)


def test_the_samples_are_those_of_a_known_posterior_and_repeat():
    """That of a linear model with a Gaussian likelihood and prior is Gaussian, and here it is cut at r = 0."""
    powers = replace(THREE.mean(0.005).select(), gaussian=True, growth=None)
    parameters = {"sync": {"mean": 1.0, "sigma": 0.5}}
    first, second = (fit(powers, THREE.foregrounds, parameters=parameters) for _ in range(2))
    found, samples = first.estimate, first.samples()
    assert (samples["dust"] == second.samples()["dust"]).all()
    wanted = scipy.stats.truncnorm(-0.005 / found.sigma, np.inf, 0.005, found.sigma)
    assert scipy.stats.kstest(samples["r"], wanted.cdf).statistic < 0.04
    assert found.upper_95 == pytest.approx(wanted.ppf(0.95), rel=0.01)
    assert found.errors["sync"] == pytest.approx(samples["sync"].std(), rel=0.08)
    assert found.dof == powers.values.size - 2


def test_bounds_hold_and_channels_and_bands_are_chosen():
    powers = replace(THREE.mean(), gaussian=True)
    assert fit(powers, parameters={"dust": {"max": 9}}).estimate.foregrounds["dust"] == pytest.approx(9)
    spoilt = powers.values.copy()
    spoilt[:, 0] = spoilt[[1 in spectrum[:2] for spectrum in powers.spectra]] = 5
    found = fit(replace(powers, values=spoilt), channels=("f225", "f93"), bands=(2, 4)).estimate
    assert found.dof == 3 * 3 - 2
    close([found.value, found.foregrounds["dust"]], [0, 10], 1e-6)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"channels": ("f90",)}, "no channel 'f90', only f93"),
        ({"bands": (0, 3)}, "counted from 1"),
        ({"bands": (30, 120)}, "counts bands, not multipoles"),
        ({"parameters": {"dusty": 1}}, "unknown key"),
        ({"parameters": {"dust": -1}}, "0 or more"),
        ({"parameters": {"dust": {"mean": 3}}}, "both a mean and a sigma"),
        ({"parameters": {"dust": {"min": 3, "max": 3}}}, "min must be below max"),
        ({"parameters": {"sync_beta": {"mean": 3.1, "sigma": 0.3}}}, "from -6 to -1"),
        ({"parameters": {"dust_decorrelation": 0}}, "1 means no decorrelation"),
    ],
)
def test_settings_that_cannot_be_meant_are_refused(settings, words):
    with pytest.raises(bkpure.InputError, match=words):
        fit(THREE.powers, **settings)


def test_a_foreground_needs_a_frequency():
    powers = replace(Experiment().powers, channels=[bkpure.Channel("map")])
    with pytest.raises(bkpure.InputError, match="needs a frequency"):
        fit(powers, parameters={"dust": 3.0})
