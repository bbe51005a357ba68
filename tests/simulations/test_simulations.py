"""Timestream simulations against R, the windows and each other."""

import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.estimators.estimators import BB
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import Feed, map_timestreams
from bkpure.observation.observation import Selection
from bkpure.observation.splits import split_survey
from bkpure.obsmat.build import build_matrices
from bkpure.scans.instrument import BeamMismatch, NoiseSpectrum
from bkpure.simulations.noise import noise_feed, white_depth
from bkpure.simulations.signal import Leak, Mismatch, sky_feed, through_matrix
from bkpure.sky.templates import MODES
from bkpure.spectra.sampling import sampling_window
from support import SMALL, close, sky_alm

LMAX, COUNT, R = 110, 150, 0.01
BEAM = bkpure.gaussian_beam(200, LMAX)


@pytest.fixture(scope="module")
def chain(comm):
    strategy = bkpure.ScanStrategy(
        scansets=16, scansets_per_phase=4, elevation_steps=4, elevation_step=1.2, tile_side=2, halfscans=8, samples=70
    )
    model, lensing = bkpure.SkyModel(BEAM), bkpure.SkyModel(BEAM, 1, tensor=bkpure.fiducial_spectra("lensed"))
    observation = bkpure.Observation(
        bkpure.simulate_survey(strategy), bkpure.RaDecGrid(shape=(17, 40)), bkpure.Filters(deproject=MODES[:3]), 128,
        template=sky_alm(0, LMAX, 200)[0],
    )  # fmt: skip
    (footprint,) = find_footprints(observation, comm)
    matrix = build_matrices(observation, [footprint], comm)[0].apodized("inverse-variance", smoothing_deg=3)
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM))
    estimators = bkpure.Estimators(
        matrix.coverage, [20, 45, 70], comm, bkpure.eigen_purifier(matrix.coverage, e, b, solver="lapack")
    )
    sets = {"scalar": (model, "scalar"), "tensor": (model, "tensor"), "lensing": (lensing, "tensor")}
    feeds = {name: sky_feed(*source, range(COUNT), footprint.region, comm) for name, source in sets.items()}
    scale = 10 / white_depth(footprint.coverage)
    feeds["noise"] = noise_feed(NoiseSpectrum(1.0, 0.5), scale, 0, range(2 * COUNT))
    maps = {
        name: matrix.coverage.apodize(values)
        for name, values in map_timestreams(observation, footprint, feeds, comm).items()
    }
    beam = BEAM * sampling_window(matrix.coverage, 128, "nearest", LMAX)
    return matrix, estimators, maps, bkpure.exact_windows(matrix, estimators, beam)


def powers(estimators, maps):
    return estimators.powers(estimators.analyse(maps))


def test_the_limits_order_as_normal_smith_matrix(chain):
    _, estimators, maps, _ = chain
    null, signal = powers(estimators, maps["scalar"]), powers(estimators, maps["tensor"])
    limit = {name: bkpure.r_limit(signal[name][:, BB].mean(axis=0), null[name][:, BB].var(axis=0)) for name in null}
    assert limit["normal"] > limit["smith"] > 100 * limit["matrix"]


def test_r_and_timestreams_agree_once_the_sampling_window_is_counted(chain):
    matrix, estimators, maps, _ = chain
    direct = powers(estimators, maps["scalar"][:, :, :20])["normal"][:, :2].mean(axis=0)
    errors = []
    for beam in (BEAM, BEAM * sampling_window(matrix.coverage, 128, "nearest", LMAX)):
        through = through_matrix(matrix, bkpure.SkyModel(beam), "scalar", range(20))
        errors.append(np.abs(powers(estimators, through)["normal"][:, :2].mean(axis=0) / direct - 1).max())
    assert errors[1] < 0.01 < errors[0] < 0.05


@pytest.mark.parametrize("noisy", [False, True])
def test_a_known_r_and_the_lensing_bb_come_back_unbiased(chain, noisy):
    _, estimators, maps, windows = chain
    sky = maps["scalar"] + np.sqrt(R) * maps["tensor"] + maps["lensing"] + noisy * maps["noise"][:, :, :COUNT]
    leakage = powers(estimators, maps["scalar"])["matrix"][:, BB].mean(axis=0)
    noise = noisy * powers(estimators, maps["noise"][:, :, COUNT:])["matrix"]
    suppression, theory = (
        windows.suppression("matrix"),
        {n: bkpure.fiducial_spectra(n) for n in ("unlensed", "lensed", "tensor")},
    )
    found = powers(estimators, sky)["matrix"] - noise.mean(axis=0)
    found[:, 2] -= leakage
    found /= suppression
    error = np.hypot(found.std(axis=0), noise.std(axis=0) / suppression) / np.sqrt(COUNT)
    tensor, lensing = (
        windows.expected("matrix", bkpure.Spectra(bb=theory[n].bb)) / suppression for n in ("tensor", "lensed")
    )
    wanted = windows.expected("matrix", theory["unlensed"]) / suppression
    wanted[BB] = 0
    pulls = (found.mean(axis=0) - wanted - R * tensor - lensing) / error
    assert np.abs(pulls).max() < 3.5
    for part in (R * tensor, lensing):
        assert np.linalg.norm(part[BB] / error[BB]) > 5


@pytest.mark.mpi
@pytest.mark.parametrize("by_direction", [False, True])
def test_simulated_mismatch_in_all_six_modes_is_deprojected(comm, by_direction):
    temperature, survey = sky_alm(0)[0], bkpure.simulate_survey(bkpure.ScanStrategy(**SMALL["scans"]["simulate"]))
    model, mismatch = (
        bkpure.SkyModel(bkpure.gaussian_beam(300, 48), 0, temperature),
        BeamMismatch(0.01, 2, 2, 0.02, 0.02, 0.02),
    )

    def leaked(modes):
        observation = bkpure.Observation(
            survey, bkpure.RaDecGrid(shape=(8, 18)), bkpure.Filters(deproject=modes), 16, template=temperature
        )
        (footprint,) = find_footprints(observation, comm)
        leak = Leak(Mismatch(mismatch, 0, 300, temperature), footprint.region)
        feeds = {
            str(i): sky_feed(model, "scalar", range(3), footprint.region, comm, by_direction, x)
            for i, x in enumerate((None, leak))
        }
        clean, dirty = map_timestreams(observation, footprint, feeds, comm).values()
        close(clean[:, 0, 0], clean[:, 0, 2], 0)
        return np.std(dirty - clean)

    assert leaked(MODES) < 1e-10 * leaked(())
    assert leaked(MODES[:3]) > 0.01 * leaked(())


@pytest.mark.mpi
def test_deprojection_by_direction_is_that_of_the_two_direction_matrices(comm):
    survey = bkpure.simulate_survey(bkpure.ScanStrategy(**SMALL["scans"]["simulate"]))
    filters, grid = bkpure.Filters(deproject=MODES[:3]), bkpure.RaDecGrid(shape=(8, 18))
    observation, sky = bkpure.Observation(survey, grid, filters, 16, template=sky_alm(0)[0]), sky_alm(1)
    whole, *halves = find_footprints(observation, comm, [Selection(), *split_survey(survey, "direction")])
    tqu = hp.alm2map(sky, 16)

    def difference(track, stream):
        return (tqu[1:, hp.ang2pix(16, track.samples.theta, track.samples.phi)].T * track.samples.gains).sum(
            axis=1, keepdims=True
        )

    found = map_timestreams(observation, whole, {"": Feed(1, None, difference, by_direction=True)}, comm)[""]
    sums = np.zeros_like(found)
    for half in build_matrices(observation, halves, comm):
        own = np.zeros((len(half.coverage.pixels), 2, 1))
        for tile, values in half.tiles[2].items():
            columns = half.tiling.sky.pixels[half.tiling.columns[2][tile]]
            own[half.tiling.rows(tile)] = (values @ tqu[1:, columns].T.ravel()).reshape(-1, 2, 1)
        sums[np.searchsorted(whole.coverage.pixels, half.coverage.pixels), 1:] += comm.allreduce(own)
    close(found, whole.coverage.normalise(sums))
