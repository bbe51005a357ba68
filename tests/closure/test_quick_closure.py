"""From timestreams to r over many simulated skies. `make check-closure` does this for more surveys and skies."""

from dataclasses import replace

import numpy as np
import pytest
from surveys import BUNDLES, COARSE, DUST, WIDE, Closure, Survey, scans, statistics

SMALL = WIDE | {"throw": 30.0, "drift": 20.0, "field_of_view": 24.0, "tile_side": 1, "hwp": True, "halfscans": 4}
CHANNELS = Survey([COARSE, scans(16, **SMALL), BUNDLES], {145: (3.0, {}), 225: (6.0, {})}, DUST)
SKIES = 100


def test_channels_in_bundles_give_the_skys_r_and_its_error(tmp_path, comm):
    """So many skies measure the bias to 0.1 of the scatter, and the scatter to about 8%."""
    closure = Closure(tmp_path, CHANNELS, SKIES, comm)
    r = 2 * closure.sigma
    fits, warned = closure.fits(r)
    bias, scatter, covered = statistics(fits, r)
    assert abs(bias) < 0.27
    assert 0.8 < scatter < 1.25
    assert 0.55 < covered < 0.8
    assert np.mean([fit.estimate.foregrounds["dust"] for fit in fits]) == pytest.approx(DUST.dust, rel=0.1)
    assert warned["any"] <= 5


def test_other_peoples_files_give_the_band_powers_of_the_sky_in_them(tmp_path, comm):
    """The files are Galactic and in K. They hold the first of the skies, which the campaign takes from its a_lm."""
    survey = replace(CHANNELS, tables=CHANNELS.tables[:2], channels={145: (3.0, {})}, planck=True, efficiency=0.5)
    closure = Closure(tmp_path, survey, 1, comm, {"noise": {"kind": "model"}})
    found, wanted = closure.powers, closure.skies.band_powers(0, 0.0)
    theirs = [i > 0 and kind == "BB" for i, _, kind in found.spectra]
    assert np.abs((found.values - wanted.values)[theirs] / found.errors[theirs]).max() < 0.05
