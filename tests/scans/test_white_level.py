"""The check that weights are inverse variances."""

from dataclasses import replace

import numpy as np
import pytest

import bkpure
from bkpure.scans.white_level import white_level
from support import ragged_scansets


@pytest.mark.parametrize("level", [1.0, 4.0])
def test_it_finds_the_white_noise_under_a_smooth_sky_and_glitches(level):
    rng = np.random.default_rng(0)
    scansets = []
    for scanset in ragged_scansets(0, count=8):
        noise = rng.standard_normal(scanset.ra.shape) * np.sqrt(level / scanset.weight_diff)[:, None]
        sky = 30 * np.sin(np.arange(len(scanset.az)) / 5)
        glitches = 1e3 * (rng.random(noise.shape) < 0.003)
        scansets.append(replace(scanset, sum=noise, diff=noise + sky + glitches))
    assert white_level(bkpure.Survey.of(scansets)) == pytest.approx(level, rel=0.15)


def test_without_timestreams_it_says_nothing():
    assert np.isnan(white_level(bkpure.Survey.of(ragged_scansets(0))))
