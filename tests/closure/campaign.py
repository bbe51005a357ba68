"""The closure campaign, which `make check-closure` runs. It prints the table of docs/validation.md, a row at a time.

CLOSURE_SKIES in the environment sets the number of skies. The limits are the targets, widened by what so many skies
cannot resolve.
"""

import os
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from surveys import DUST, SURVEYS, Closure, split_probabilities, statistics

from bkpure.pipeline.stages import recorded

SKIES = int(os.environ.get("CLOSURE_SKIES", 300))


def area_deg2(closure):
    coverage = (closure.job.runs[0] if closure.survey.is_joint else closure.job).coverage
    return coverage.grid.areas(coverage.pixels) @ coverage.polarized * np.degrees(1) ** 2


def check_uniform(probabilities, tolerances):
    levels = 0.01, 0.05, 0.5
    shares = [np.mean(probabilities < level) for level in levels]
    below = ", ".join(f"{share:.1%} are below {level}" for share, level in zip(shares, levels, strict=True))
    print(f"\nOf {probabilities.size} null tests, {below}.")
    assert np.allclose(shares, levels, rtol=0, atol=tolerances)


@pytest.mark.parametrize("name", SURVEYS)
def test_r_is_unbiased_and_its_interval_covers(tmp_path, comm, caplog, monkeypatch, name):
    # It reads the run's own timestreams, which are the same for every sky.
    monkeypatch.setattr(recorded, "white_level", cache(recorded.white_level))
    closure = Closure(tmp_path, SURVEYS[name], SKIES, comm)
    found = {r: closure.fits(r) for r in (0.0, 5 * closure.sigma)}
    bias, _, covered = np.transpose([statistics(fits, r) for r, (fits, _) in found.items()])
    fits, warned = found[0.0]
    over_bound = closure.over_bound()
    probabilities = np.array([closure.skies.null_probabilities(index) for index in range(SKIES)])
    cells = [name, f"{area_deg2(closure):.0f}", f"{closure.sigma:.2g}", "{:+.2f}, {:+.2f}".format(*bias)]
    over_others = closure.over_others()
    cells += ["{:.0%}, {:.0%}".format(*covered), f"{over_bound:.2f}" if over_bound else "", f"{over_others:.2f}"]
    cells += [str(dict(warned) or 0)]
    print("\n| " + " | ".join(cells) + " |")

    caplog.clear()
    assert np.abs(bias).max() < 0.2 + 1 / np.sqrt(SKIES)
    assert np.abs(covered - 0.68).max() < 0.08 + 0.47 / np.sqrt(SKIES)
    if dust := [fit.estimate.foregrounds["dust"] for fit in fits if "dust" in fit.estimate.foregrounds]:
        assert abs(np.mean(dust) - closure.survey.foregrounds.dust) < (0.2 + 1 / np.sqrt(SKIES)) * np.std(dust)
    if closure.survey.angle_deg:
        angles = [fit.angles.summary() for fit in fits]
        pulls = [(angle["value"] - closure.survey.angle_deg) / angle["sigma"] for angle in angles]
        print(f"The angle's pulls have a mean of {np.mean(pulls):+.2f} and a width of {np.std(pulls):.2f}.")
        assert abs(np.mean(pulls)) < 0.2 + 1 / np.sqrt(SKIES)
        assert abs(np.std(pulls) - 1) < 0.25
    if probabilities.size:
        check_uniform(probabilities, [0.015, 0.03, 0.1])
    # These two say something true of a survey, whatever its sky.
    of_the_sky = [count for entry, count in warned.items() if entry not in ("any", "band-outside", "few-modes")]
    assert sum(of_the_sky) < SKIES / 20
    assert over_bound is None or over_bound < 1.1
    assert over_others < 1.01


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_null_tests_of_splits_are_uniform(tmp_path, comm, number):
    """The third survey is moved to 225 GHz, where dust is far brighter than its noise and the CMB's B."""
    survey = list(SURVEYS.values())[number - 1]
    if number == 3:
        survey = replace(survey, channels={225: survey.channels[150]}, foregrounds=DUST)
    check_uniform(split_probabilities(tmp_path, survey, range(SKIES // 15), comm), [0.025, 0.05, 0.13])
