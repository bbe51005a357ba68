"""Sources and masked sky: their shapes, and their projection."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from mpi4py import MPI

import bkpure
from bkpure.observation.rows import PixelRows
from bkpure.purification.sources import BeamShapes, SkyObserver, SourceModes, blind_spots, blinded
from bkpure.sky.harmonics import SkyPatch
from source_support import gaussian_source
from support import close, small_matrix

FWHM_DEG = 5.0
BEAM = bkpure.gaussian_beam(60 * FWHM_DEG, 128)


@pytest.mark.parametrize("rank", [30, 20])
def test_blind_spots_are_the_limit_of_a_large_variance(rank):
    rng = np.random.default_rng(rank)
    root = rng.standard_normal((30, rank))
    modes = rng.standard_normal((30, 4))
    modes[:, 3] = modes[:, 0] - modes[:, 1]
    seen = root.T @ modes
    wanted = root @ np.linalg.inv(np.eye(rank) + 1e6 * seen @ seen.T) @ root.T

    def operator(vectors):
        return root @ (root.T @ vectors)

    close(blinded(operator, blind_spots(operator, modes))(np.eye(30)), wanted, 1e-6)


@pytest.mark.parametrize("dec", [0.0, -57.0, 88.0, -89.8])
def test_six_shapes_hold_a_source_that_is_a_twentieth_of_a_beam_away(dec):
    theta = np.radians(90 - dec)
    patch = SkyPatch(32, hp.query_disc(32, hp.ang2vec(theta, 1.0), np.radians(20)))
    shapes = BeamShapes(patch, BEAM).of_source(theta, 1.0).reshape(-1, 6)
    directions = hp.pix2ang(32, patch.pixels)

    def unexplained(offset_deg, columns):
        sky = gaussian_source(*directions, np.degrees(1.0), dec + offset_deg, FWHM_DEG, 0.6 + 0.8j)
        sky = np.column_stack([sky.real, sky.imag]).ravel()
        amounts = np.linalg.lstsq(shapes[:, :columns], sky, rcond=None)[0]
        return np.linalg.norm(sky - shapes[:, :columns] @ amounts) / np.linalg.norm(sky), amounts

    residual, amounts = unexplained(0.0, 2)
    assert residual < 3e-3
    assert amounts == pytest.approx([0.6, 0.8], abs=0.005)
    assert unexplained(FWHM_DEG / 20, 2)[0] > 0.07
    assert unexplained(FWHM_DEG / 20, 6)[0] < 0.007


@pytest.fixture(scope="module")
def matrix(comm):
    return small_matrix(comm, bkpure.RaDecGrid(shape=(14, 32)), 32, tile_side=2, samples=60)


def observed(matrix, polarization):
    sky = np.array([0 * polarization.real, polarization.real, polarization.imag])
    return matrix.observe_patch(sky)


@pytest.mark.mpi
@pytest.mark.parametrize("method", ["resolvent", "eigen"])
def test_a_purifier_is_blind_to_sources_and_to_masked_sky_also_once_stored(comm, folder, matrix, method):
    patch = matrix.tiling.sky
    found = SourceModes(SkyObserver(matrix, PixelRows(matrix.coverage), BEAM))
    seen = found.add_sources(np.radians([147.0, 30.0]), np.radians([350.0, 0.0]))
    assert seen.tolist() == [True, False]
    assert found.modes.shape[1] == 6
    hole = hp.query_disc(128, hp.ang2vec(25, -58, lonlat=True), np.radians(3))
    found.add_region(SkyPatch(128, hole))
    assert found.modes.shape[1] < 0.3 * matrix.coverage.n_observed
    close(found.modes.T @ found.modes, np.eye(found.modes.shape[1]), 1e-9)

    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM[:61]))
    chosen = bkpure.settings.registered(bkpure.PurifierMethod)[method](regularization=1e-3)
    chosen = replace(chosen, solver="lapack") if method == "eigen" else chosen
    plain = bkpure.Purifier.of(chosen, matrix.coverage, e, b)
    bkpure.Purifier.of(chosen, matrix.coverage, e, b, sources=found.modes).save(folder / "p.h5")
    blind = bkpure.Purifier.load(folder / "p.h5", MPI.COMM_SELF)

    theta, phi = hp.pix2ang(32, patch.pixels)
    in_hole = np.isin(hp.ang2pix(128, theta, phi), hole)
    skies = {
        "source": gaussian_source(theta, phi, 350, -57, FWHM_DEG, 1j),
        "at the hole's edge": gaussian_source(theta, phi, 25, -55.5, FWHM_DEG, 1),
        "rough in the hole": in_hole * np.exp(1j * np.arange(len(theta)) ** 2),
        "elsewhere": gaussian_source(theta, phi, 325, -57, FWHM_DEG, 1),
    }
    for mode in "EB":
        for name, sky in skies.items():
            before, after = (np.nansum(each.purify(observed(matrix, sky), mode)[1:] ** 2) for each in (plain, blind))
            assert after > 0.1 * before if name == "elsewhere" else after < 1e-5 * before, (mode, name)
