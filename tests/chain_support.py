"""A chain of every filter step, and scansets with the times and parameters that it needs."""

from dataclasses import replace

import healpy as hp
import numpy as np

import bkpure
from bkpure import filter_step
from support import GRID, SKY, ragged_scansets, record, sky_alm

RATE = 4.0
STEPS = [
    filter_step("gapfill", samples=3),
    filter_step("detrend", samples=4),
    filter_step("taper", length_s=2.0),
    filter_step("ground", bin_deg=10.0),
    filter_step("azss", bins=5, edge_samples=4, flag_samples=0),
    filter_step("counter-1/f", knee_hz="knee", slope=1.5),
    filter_step("poly", order=2, variable="time", turnarounds="fit"),
    filter_step("poly", order=1, variable="time", method="legendre"),
    filter_step("highpass", cutoff_hz=0.1, width_hz=0.05, pad=False),
    filter_step("lowpass", cutoff_hz=1.0),
]


def timed(seed, demodulated, polconv="COSMO"):
    """Ragged scansets with times, a knee for each detector, and the timestreams of SKY."""
    rng, scansets = np.random.default_rng(seed), []
    for scanset in record(ragged_scansets(seed), SKY):
        knees = {name: rng.uniform(0.05, 0.3, len(scanset.pairs)) for name in ("knee", "knee_t", "knee_q", "knee_u")}
        scanset = replace(scanset, time=1e9 + np.arange(len(scanset.az)) / RATE, parameters=knees)
        if demodulated:
            t, q, u = SKY[:, hp.ang2pix(8, scanset.ra, scanset.dec, lonlat=True)]
            turned, sign = (q + 1j * u) * np.exp(-2j * np.radians(scanset.psi)), -1 if polconv == "IAU" else 1
            scanset = replace(
                scanset, demodulated=True, sum=None, diff=None, weight_sum=None, weight_diff=None, t=t, q=turned.real,
                u=sign * turned.imag, weight_t=scanset.weight_sum, weight_q=scanset.weight_diff,
                weight_u=scanset.weight_sum, psi=sign * scanset.psi, polconv=polconv,
            )  # fmt: skip
        scansets.append(scanset)
    return scansets


def observation(scansets, chain, **keys):
    filters = bkpure.Filters(chain=tuple(chain), thin_arcmin=0, **keys)
    return bkpure.Observation(bkpure.Survey.of(scansets), GRID, filters, nside=8, template=sky_alm(0)[0])
