from dataclasses import replace

import ducc0
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from scipy.signal import welch

import bkpure
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import map_timestreams
from bkpure.scans.instrument import BeamMismatch, NoiseSpectrum, noise_keys
from bkpure.scans.pointing import horizon_to_sky
from bkpure.scans.simulate import Signal
from bkpure.simulations.noise import flip_signs, noise_feed, signflip_feed, white_depth
from bkpure.sky.maps import map_alm
from bkpure.sky.templates import MODES
from support import GRID, SMALL, close, ragged_scansets, record, sky_alm

STRATEGY = bkpure.ScanStrategy(**SMALL["scans"]["simulate"])


def explicit(scanset):
    """The same scanset with ra, dec and psi for every pair."""
    theta, phi, _, detector = np.array([scanset.pointing(pair) for pair in range(len(scanset.pairs))]).transpose(
        1, 0, 2
    )
    angles = np.degrees([phi.real, np.pi / 2 - theta.real, np.angle(detector)])
    return replace(scanset, boresight=None, focal_plane=None, ra=angles[0], dec=angles[1], psi=angles[2])


def test_the_default_strategy_is_bicep2s():
    strategy = bkpure.ScanStrategy()
    first, (ra, dec, _) = strategy.scanset(0), strategy.boresight(0)[1]
    assert (len(first.pairs), len(first.az), len(first.halfscans)) == (256, 106 * 404, 106)
    assert np.ptp(dec) < 1e-9
    assert np.ptp((ra + 180) % 360) == pytest.approx(56.4 + 12.5, abs=0.4)
    assert np.allclose(sorted(-strategy.boresight(i)[1][1, 0] for i in range(20)), np.arange(55, 60, 0.25))
    phases = {strategy.phase(i) for i in range(80)}
    assert len(phases) == 8
    assert {deck for _, deck in phases} == {68, 113, 248, 293}
    assert 0 < (first.weight_diff == 0).sum() < 40
    assert first.weight_diff[first.weight_diff > 0].std() > 0.1


def test_offset_pointing_is_astropys():
    plane = np.array([[5.0, 0, 0], [-3, 7, 25], [0, 0, 10], [0, -8, 0]])
    scanset = replace(replace(STRATEGY, latitude=-23.0).scanset(1), focal_plane=plane)
    boresight, found = SkyCoord(*scanset.boresight[:2], unit="deg"), explicit(scanset)
    for pair, (x, y, angle) in enumerate(plane):
        turn = np.degrees(np.arctan2(y, x))
        # A position angle runs from north through east, and a COSMO angle from south through east.
        wanted = boresight.directional_offset_by(
            (180 - scanset.boresight[2] - turn) * units.deg, np.hypot(x, y) * units.deg
        )
        assert wanted.separation(SkyCoord(found.ra[pair], found.dec[pair], unit="deg")).deg.max() < 1e-9
        outward = -wanted.position_angle(boresight).deg if x or y else scanset.boresight[2]
        assert np.abs(np.sin(np.radians(found.psi[pair] - (outward - turn + angle)))).max() < 1e-9


def test_horizon_coordinates_follow_the_spherical_triangle():
    az, el, latitude = np.radians(np.linspace(10, 350, 30)), np.radians(50), np.radians(-23)
    ra, dec, angle = horizon_to_sky(az, el, latitude, np.zeros(30))
    close(np.sin(dec), np.sin(latitude) * np.sin(el) + np.cos(latitude) * np.cos(el) * np.cos(az))
    close(np.sin(ra) * np.cos(dec), np.sin(az) * np.cos(el))
    zenith = SkyCoord(ra, dec, unit="rad").position_angle(SkyCoord(0, latitude, unit="rad")).rad
    close(np.exp(1j * angle), np.exp(-1j * zenith))


def test_scans_away_from_the_pole_rise_and_set_across_the_field():
    strategy = replace(STRATEGY, latitude=-23.0, centre=(40.0, -45.0), elevation_steps=1, scansets=2, throw=20.0)
    azimuths = []
    for index in range(2):
        az, (ra, dec, _) = strategy.boresight(index)
        assert SkyCoord(ra, dec, unit="deg").separation(SkyCoord(40, -45, unit="deg")).deg.min() < 1.5
        assert np.ptp(dec) > 10
        azimuths.append(az.mean())
    assert min(azimuths) < 180 < max(azimuths)


@pytest.mark.mpi
def test_boresight_explicit_and_iau_forms_and_files_give_one_matrix(comm, folder):
    plane = np.array([[5.0, 0, 0], [-3, 7, 25], [0, 0, 10], [0, -8, 0]])
    scansets = [replace(replace(STRATEGY, latitude=-87.0).scanset(i), focal_plane=plane) for i in range(8)]
    flip = np.array([1, 1, -1.0])
    iau = [
        replace(s, boresight=s.boresight * flip[:, None], focal_plane=plane * [1, -1, -1], polconv="IAU")
        for s in scansets
    ]
    for index in range(comm.rank, 8, comm.size):
        bkpure.write_scanset(folder / f"{index}.h5", iau[index] if index // 2 % 2 else explicit(scansets[index]))
    comm.Barrier()
    sky, filters = np.random.default_rng(0).standard_normal((3, 3072)), bkpure.Filters(deproject=MODES[:3])
    maps = [
        bkpure.build_matrix(bkpure.Observation(survey, GRID, filters, 16, template=sky_alm(0)[0]), comm).observe(sky)
        for survey in (bkpure.Survey.of(scansets), bkpure.open_survey(folder / "*.h5", comm))
    ]
    close(*maps)


@pytest.mark.mpi
def test_simulated_timestreams_are_those_of_the_sky(comm):
    alm = sky_alm(4)
    survey = bkpure.simulate_survey(replace(STRATEGY, latitude=-23.0), Signal(alm))
    observation = bkpure.Observation(survey, bkpure.HealpixGrid(8), nside=512, interpolation="bilinear")
    matrix = bkpure.build_matrix(observation, comm)
    found, wanted = bkpure.make_map(observation, comm), matrix.observe_patch(matrix.tiling.sky.tqu(alm))
    close(found[0], wanted[0], 2e-3)
    close(found[1:], wanted[1:], 2e-3)


@pytest.mark.mpi
def test_deprojection_removes_the_leakage_of_displaced_beams_and_gains(comm):
    """Two beams 1.6 arcmin apart on a continuous unpolarized sky; the template is a HEALPix map of that sky."""
    alm, rng = sky_alm(5, 250, 120)[:1], np.random.default_rng(0)
    strategy = replace(STRATEGY, latitude=-88.0, halfscans=10, samples=100)
    shifts, gains, scansets = rng.normal(0, 0.8 / 60, (4, 2)), rng.normal(0, 0.01, 4), []
    for index in range(8):
        scanset, streams = strategy.scanset(index), []
        for side in (1, -1):
            beam = explicit(replace(scanset, focal_plane=scanset.focal_plane + side * np.pad(shifts, ((0, 0), (0, 1)))))
            where = np.radians(np.column_stack([90 - beam.dec.ravel(), beam.ra.ravel()]))
            values = ducc0.sht.synthesis_general(alm=alm, spin=0, lmax=250, loc=where, epsilon=1e-10)
            streams.append(values.reshape(4, -1) * (1 + side * gains[:, None]))
        scansets.append(replace(scanset, diff=(streams[0] - streams[1]) / 2))
    template = map_alm(hp.alm2map(alm[0], 128)[None], 383)[0]

    def rms(*modes):
        filters, grid = bkpure.Filters(deproject=modes), bkpure.RaDecGrid(shape=(25, 59))
        return np.nanstd(
            bkpure.make_map(bkpure.Observation(bkpure.Survey.of(scansets), grid, filters, 64, template=template), comm)[
                1:
            ]
        )

    assert rms("gain", "x", "y") < 0.002 * rms()
    assert rms("gain") > 0.1 * rms()


@pytest.mark.mpi
@pytest.mark.parametrize("mode", range(6))
def test_each_simulated_mismatch_is_removed_by_its_own_template(comm, mode):
    alm = sky_alm(6) * np.array([1, 0, 0])[:, None]
    survey = bkpure.simulate_survey(STRATEGY, Signal(alm, mismatch=BeamMismatch(*0.1 * np.eye(6)[mode])))
    left, wrong = (
        np.nanstd(
            bkpure.make_map(
                bkpure.Observation(survey, GRID, bkpure.Filters(deproject=(name,)), 16, template=alm[0]), comm
            )[1:]
        )
        for name in (MODES[mode], MODES[mode - 1])
    )
    assert left < 1e-5 * wrong


def test_noise_has_its_spectrum_and_independent_realisations():
    keys = noise_keys(range(200), 0, "test")
    assert (noise_keys([7], 0, "test") == keys[7]).all()
    for spectrum in (NoiseSpectrum(), NoiseSpectrum(knee_diff_hz=0.5, slope=1.5)):
        draws = spectrum.draw("diff", np.arange(4000), keys, 3.0)
        frequency, power = welch(draws, 20, nperseg=500, axis=0)
        wanted = 9 / 10 * (1 + (spectrum.knee_diff_hz / frequency[4:-1]) ** spectrum.slope)
        assert np.allclose(power.mean(axis=1)[4:-1], wanted, rtol=0.1)
    white = NoiseSpectrum().draw("sum", np.arange(4000), keys)
    assert np.std(np.corrcoef(white.T)[np.triu_indices(200, 1)]) == pytest.approx(4000**-0.5, rel=0.03)


@pytest.mark.mpi
def test_model_noise_has_the_stated_depth(comm):
    """With no filter, the deepest pixels have the variance depth^2 / area."""
    grid = bkpure.RaDecGrid((-20, 20), (-62, -52), (2, 4))
    observation = bkpure.Observation(bkpure.simulate_survey(STRATEGY), grid, bkpure.Filters(None, False), 16)
    (footprint,) = find_footprints(observation, comm)
    feed = noise_feed(NoiseSpectrum(), 87 / white_depth(footprint.coverage), 0, range(2000))
    maps = map_timestreams(observation, footprint, {"noise": feed}, comm)["noise"]
    depths = 1e3 * np.degrees(np.sqrt(maps[:, 1:].var(axis=(1, 2)) * grid.areas(footprint.coverage.pixels)))
    assert depths[footprint.coverage.separable].min() == pytest.approx(87, rel=0.04)


@pytest.mark.mpi
def test_sign_flips_cancel_the_sky_and_keep_the_noise(comm):
    """Of two scansets with the same pointing, a flip leaves half their difference."""
    sky, rng = np.random.default_rng(0).standard_normal((3, 768)), np.random.default_rng(1)
    (scanset,) = record(ragged_scansets(0, count=1), 100 * sky)
    noise = rng.standard_normal((2, *scanset.diff.shape))

    def observed(scansets):
        return bkpure.Observation(bkpure.Survey.of(scansets), GRID, nside=8)

    both = observed([replace(scanset, diff=scanset.diff + own) for own in noise])
    (footprint,) = find_footprints(both, comm)
    feeds = {"flip": signflip_feed(footprint.scanset_weights, 0, [0])}
    found = footprint.coverage.expand(map_timestreams(both, footprint, feeds, comm, data=True)["flip"])[0]
    sign = flip_signs(footprint.scanset_weights, 0, 0)[0]
    close(found[1:], bkpure.make_map(observed([replace(scanset, diff=sign * (noise[0] - noise[1]) / 2)]), comm)[1:])
    weights = rng.uniform(0.5, 2, 100)
    assert abs(flip_signs(weights, 0, 3) @ weights) < 2
