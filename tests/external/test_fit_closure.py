"""The fit of r on thousands of skies of Gaussian modes. Add -s to pytest to see the figures of docs/fitting.md."""

from dataclasses import replace

import numpy as np
import pytest

import bkpure
from gaussian_modes import NO_FOREGROUNDS, THREE, Experiment

BRIGHT = replace(THREE, depth=(1.0, 1.0, 2.0), fwhm=(120, 60, 30), foregrounds=bkpure.Foregrounds(dust=100.0))
CASES = {
    "one channel, 4 modes": (Experiment(n_mode=4), 0.0),
    "one channel, 100 modes": (Experiment(n_mode=100), 0.0),
    "three channels, 8 modes": (replace(THREE, n_mode=8, foregrounds=NO_FOREGROUNDS), 0.0),
    "three channels, bright dust, 8 modes": (replace(BRIGHT, n_mode=8), 0.0),
    "three channels, dust, 100 modes": (replace(THREE, n_mode=100), 0.0),
    "a template, 30 modes": (Experiment(depth=(1.0,), n_mode=30, efficiency=0.5), 0.0),
    "an angle of 1 degree, 30 modes": (Experiment(depth=(1.0,), n_mode=30), 1.0),
    "the same angle in three channels, dust": (replace(THREE, n_mode=30), 1.0),
}
SKIES = 300


@pytest.mark.parametrize("sigmas", [0, 5])
@pytest.mark.parametrize("case", CASES)
def test_r_is_unbiased_its_interval_covers_and_warnings_are_rare(caplog, case, sigmas):
    experiment, angle = CASES[case]
    r = sigmas * bkpure.estimate_r(experiment.powers, experiment.foregrounds).sigma
    calibration = bkpure.Calibration("fit" if angle else None)
    seed = [list(CASES).index(case), sigmas]
    found, warned = [], 0
    for sky in experiment.draws(SKIES, seed, r, angle):
        caplog.clear()
        found.append(bkpure.fit_band_powers(sky, experiment.foregrounds, calibration=calibration).estimate)
        warned += bool(caplog.messages)
    # The linear estimate of the same skies is unbiased, and shares most of their scatter.
    linear, error = experiment.linear_estimates(experiment.draws(SKIES, seed, r), r)
    differences = (np.array([each.value for each in found]) - linear) / error
    covered = np.mean([each.low < r < each.high for each in found])
    bias = f"{differences.mean():+.2f} +- {differences.std() / np.sqrt(SKIES):.2f}"
    print(f"\n{case}, r = {sigmas} sigma: bias {bias} errors, covers {covered:.2f}, warned {warned} of {SKIES}")
    caplog.clear()
    assert abs(differences.mean()) < 0.2
    assert 0.60 <= covered <= 0.76
    assert warned < SKIES / 20
