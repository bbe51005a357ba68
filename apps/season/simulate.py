"""Simulate the inputs of joint.toml, in the current folder: two ground channels, two satellites and a template.

python simulate.py [CHANNEL ...]        (by default both f090 and f150)

All see one sky, with tensors, lensing, dust, synchrotron and polarized sources. The ground telescope's polarization
angle is wrong. With real data you would replace what this writes, and keep the configurations.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import healpy as hp
import numpy as np

import bkpure
from bkpure.arrays import Array
from bkpure.scans.simulate import Signal

R = 0.05
ANGLE_DEG = 1.0
EFFICIENCY = 0.5
"""The share of the lensing's BB that the template holds."""
FOREGROUNDS = bkpure.Foregrounds(dust=8.0, sync=2.0)
N_SOURCE = 8
NSIDE = 64
LMAX = 3 * NSIDE - 1
ELL = np.arange(LMAX + 1)
RA, DEC = 30.0, -40.0


class Channel(NamedTuple):
    """Its `noise` is in uK for one sample of a telescope, and in uK arcmin for each of a satellite's two maps."""

    ghz: float
    beam_arcmin: float
    noise: float


TELESCOPE = {"f090": Channel(93.0, 200.0, 0.15), "f150": Channel(145.0, 180.0, 0.15)}
SATELLITES = {"23": Channel(23.0, 120.0, 100.0), "353": Channel(353.0, 120.0, 200.0)}
rng = np.random.default_rng(0)


def gaussian(power: Array) -> Array:
    """The a_lm of a Gaussian field with this C_l."""
    _, m = hp.Alm.getlm(LMAX)
    real, imaginary = rng.standard_normal((2, len(m)))
    white = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real)
    return hp.almxfl(white, np.sqrt(power[ELL]))


def to_maps(e_and_b: Array, nside: int = NSIDE) -> Array:
    """T, which is zero, Q and U."""
    return hp.alm2map([0 * e_and_b[0], *e_and_b], nside)


def patchy_foreground(name: str) -> Array:
    """E and B at the pivot frequency. A lognormal brightness makes them far from Gaussian, as the Galaxy is."""
    bb = getattr(FOREGROUNDS, name) * FOREGROUNDS.template(name, LMAX)
    maps = to_maps(np.array([gaussian(FOREGROUNDS.ee_over_bb * bb), gaussian(bb)]))
    large_scales = hp.alm2map(gaussian(1.0 * ((ELL > 1) & (ELL < 12))), NSIDE)
    brightness = np.exp(0.4 * large_scales / large_scales.std())
    return hp.map2alm(maps * brightness / np.sqrt(np.mean(brightness**2)), LMAX, iter=1)[1:]


def sources() -> Array:
    """E and B of polarized point sources in the field. Their catalogue has errors of 3 arcmin."""
    pixels = hp.ang2pix(NSIDE, RA + rng.uniform(-25, 25, N_SOURCE), DEC + rng.uniform(-12, 12, N_SOURCE), lonlat=True)
    maps = np.zeros((3, 12 * NSIDE**2))
    maps[1:, pixels] = rng.normal(0, 20, (2, N_SOURCE))
    positions = np.transpose(hp.pix2ang(NSIDE, pixels, lonlat=True)) + rng.normal(0, 0.05, (N_SOURCE, 2))
    np.savetxt("sources.txt", positions, "%.3f", header="ra dec")
    return hp.map2alm(maps, LMAX, iter=0)[1:]


def write_healpix(path: str, maps_uk: Array, frame: str) -> None:
    """As Planck's maps come: NESTED, and in K."""
    maps = hp.reorder(1e-6 * maps_uk, r2n=True)
    header = [("POLCCONV", "COSMO")]
    hp.write_map(path, maps, True, np.float32, coord=frame, column_units="K_CMB", extra_header=header, overwrite=True)


def write_satellite(name: str, channel: Channel, sky: Array) -> None:
    """Two maps in Galactic coordinates, with independent noise."""
    galactic = hp.Rotator(coord="CG").rotate_alm(np.array([0 * sky[0], *sky]))
    # A measured pixel holds the mean of the sky over its area.
    maps = hp.ud_grade(to_maps(galactic[1:], 4 * NSIDE), NSIDE)
    for half in (1, 2):
        noise = rng.standard_normal(maps.shape) * channel.noise / hp.nside2resol(NSIDE, arcmin=True)
        write_healpix(f"satellite_{name}_half{half}.fits", maps + noise, "G")


def write_scans(name: str, channel: Channel, sky: Array) -> None:
    """Scansets from Chile, by detectors whose angles are all wrong by the same amount."""
    strategy = bkpure.ScanStrategy(
        latitude=-22.96, centre=(RA, DEC), scansets=16, scansets_per_phase=2, elevation_steps=2, elevation_step=2.0,
        decks=(0.0, 45.0, 90.0, 135.0), halfscans=16, samples=50, throw=45.0, drift=35.0, tile_side=2,
        field_of_view=30.0, seed=round(channel.ghz),
    )  # fmt: skip
    cosine, sine = np.cos(np.radians(2 * ANGLE_DEG)), np.sin(np.radians(2 * ANGLE_DEG))
    e, b = sky
    turned = np.array([0 * e, cosine * e - sine * b, sine * e + cosine * b])
    survey = bkpure.simulate_survey(strategy, Signal(turned, channel.noise, channel=name))
    for index in range(strategy.scansets):
        bkpure.write_scanset(Path(name) / f"obs_{index:02d}.h5", survey.open(index))


def main() -> None:
    lensed = bkpure.fiducial_spectra("lensed")
    lensing = gaussian(lensed.bb)
    tensors = gaussian(R * bkpure.fiducial_spectra("tensor").bb)
    everywhere = np.array([gaussian(lensed.ee), lensing + tensors]) + sources()
    foregrounds = {name: patchy_foreground(name) for name in ("dust", "sync")}

    def seen(channel: Channel) -> Array:
        band = bkpure.Bandpass.at(channel.ghz)
        sky = everywhere + sum(FOREGROUNDS.scaling(name, band) * alm for name, alm in foregrounds.items())
        return np.array([hp.almxfl(alm, bkpure.gaussian_beam(channel.beam_arcmin, LMAX)) for alm in sky])

    # A Wiener filter leaves a share of the lensing, and noise that brings the power up to that same share.
    template = EFFICIENCY * lensing + gaussian(EFFICIENCY * (1 - EFFICIENCY) * lensed.bb)
    write_healpix("template.fits", to_maps(np.array([0 * template, template])), "C")
    for name, channel in SATELLITES.items():
        write_satellite(name, channel, seen(channel))
    for name in sys.argv[1:] or TELESCOPE:
        write_scans(name, TELESCOPE[name], seen(TELESCOPE[name]))


if __name__ == "__main__":
    main()
