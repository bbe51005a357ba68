"""How dust and synchrotron scale with frequency."""

import numpy as np
import pytest

import bkpure


def test_the_foregrounds_scale_as_their_brightness_temperatures_do():
    def to_cmb(ghz):
        x = 0.0479924 * ghz / 2.7255
        return np.expm1(x) ** 2 / (x * x * np.exp(x))

    model, at = bkpure.Foregrounds(), bkpure.Bandpass.at(150)
    greybody = (150 / 353) ** 2.59 * np.expm1(0.0479924 * 353 / 19.6) / np.expm1(0.0479924 * 150 / 19.6)
    assert model.scaling("dust", at) == pytest.approx(greybody * to_cmb(150) / to_cmb(353), rel=1e-4)
    assert model.scaling("sync", at) == pytest.approx((150 / 23) ** -3.1 * to_cmb(150) / to_cmb(23), rel=1e-4)
