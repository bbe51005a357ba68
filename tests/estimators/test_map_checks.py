"""The search for a compact source, and for power where R's filters leave none: what they find, and false alarms."""

import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.covariance.blocks import StoredCovariance
from bkpure.covariance.observed import write_covariances
from bkpure.estimators.empty_modes import EmptyModes
from bkpure.estimators.estimator import BandModes
from bkpure.estimators.source_finder import SourceFinder
from bkpure.io.product import open_product
from bkpure.observation.rows import PixelRows
from bkpure.purification.sources import SkyObserver
from source_support import gaussian_source
from support import SMALL, sky_alm

pytestmark = pytest.mark.mpi
FWHM_DEG = 4.0
BEAM = bkpure.gaussian_beam(60 * FWHM_DEG, 95)
SCANS = SMALL["scans"]["simulate"] | {"latitude": -60.0, "tile_side": 2, "samples": 50, "field_of_view": 25.0}


def matrix_with(comm, poly_order):
    survey = bkpure.simulate_survey(bkpure.ScanStrategy(**SCANS))
    observation = bkpure.Observation(survey, bkpure.HealpixGrid(16), bkpure.Filters(poly_order, ground=False), 32)
    return bkpure.build_matrix(observation, comm).apodized("inverse-variance", smoothing_deg=4)


@pytest.fixture(scope="module")
def matrix(comm):
    return matrix_with(comm, 3)


def observe(matrix, sky):
    return matrix.coverage.vectors(matrix.coverage.compact(matrix.observe_patch(sky)))


def sky_of(matrix, seed):
    """The lensed sky; every other one has foregrounds, with half as much B as E."""
    alm = sky_alm(seed, 95, 60 * FWHM_DEG)
    dust = seed % 2 * 0.03 * np.maximum(np.arange(96), 10.0) ** -2.4
    return matrix.tiling.sky.tqu(alm + sky_alm(1000 + seed, 95, 60 * FWHM_DEG, ee=2 * dust, bb=dust) * 10)


def noise_of(matrix, seed, count=1):
    coverage = matrix.coverage
    weights = coverage.inverse_variance(0)[coverage.polarized, 1]
    rms = coverage.z[coverage.polarized, 1] * np.sqrt(weights.max() / weights)
    return np.repeat(rms, 2)[:, None] * np.random.default_rng(seed).standard_normal((coverage.n_observed, count))


def test_a_source_is_found_and_placed_and_neither_dust_nor_noise_passes_for_one(comm, matrix):
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM))
    purifier = bkpure.resolvent_purifier(matrix.coverage, e, b, 1e-2)
    finder = SourceFinder(SkyObserver(matrix, PixelRows(matrix.coverage), BEAM), purifier.project)
    for seed in range(12):
        assert finder.find(observe(matrix, sky_of(matrix, seed)) + 0.2 * (seed % 3) * noise_of(matrix, seed)) is None

    directions = hp.pix2ang(32, matrix.tiling.sky.pixels)
    clean = observe(matrix, sky_of(matrix, 0)) + 0.02 * noise_of(matrix, 0)
    for ra, dec, peak in [(8.0, -54.0, 2j), (341.0, -60.0, 3000.0)]:
        source = gaussian_source(*directions, ra, dec, FWHM_DEG, peak)
        found = finder.find(clean + observe(matrix, np.array([0 * source.real, source.real, source.imag])))
        assert np.degrees(hp.rotator.angdist([found.ra, found.dec], [ra, dec], lonlat=True)) < FWHM_DEG / 10
        assert found.peak_uk == pytest.approx(abs(peak), rel=0.2)


def test_a_map_that_was_filtered_less_is_told_from_one_with_dust_or_noise(comm, folder, matrix):
    spectra = dict(zip("eb", bkpure.red_spectra(BEAM), strict=True))
    write_covariances(matrix_with(comm, 3), spectra, folder / "c.h5", {"key": "k"})
    product = open_product(folder / "c.h5", "covariance", comm)
    band_modes = BandModes(PixelRows(matrix.coverage), np.array([10.0, 25, 42]), comm, None)
    modes = EmptyModes(band_modes, [StoredCovariance(product, name, comm) for name in "eb"])
    other = matrix_with(comm, 1)
    for seed in range(12):
        level = [0, 0.0005, 0.1][seed % 3]
        noise = level * noise_of(matrix, seed, 9)
        stated = noise[:, 1:] if level else noise[:, :0]
        sky = sky_of(matrix, seed)
        assert modes.excess(30 * (observe(matrix, sky) + noise[:, :1]), 30 * stated) is None
        if level < 0.1:
            assert modes.excess(observe(other, sky) + noise[:, :1], stated) > 3
