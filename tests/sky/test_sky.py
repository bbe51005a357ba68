import ducc0
import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.sky.fine import FineGrid, Region
from bkpure.sky.harmonics import SkyPatch, degrees
from bkpure.sky.longitudes import PixelCoordinates
from bkpure.sky.pixels import bilinear_pixels, nearest_pixels
from bkpure.sky.realise import draw_sky, random_stream
from bkpure.sky.templates import MODES, LeakageTemplates
from bkpure.spectra.harmonic import BatchTransform
from literal import exact
from support import close, sky_alm


def points(low, high, west, east, count=300):
    rng, region = np.random.default_rng(0), Region()
    theta, phi = np.radians(rng.uniform(low, high, count)), np.radians(rng.uniform(west, east, count) % 360)
    region.include(theta, phi)
    return theta, phi, region


def directions(nside):
    """Random ones; then a lattice that lies on pixel edges, the poles, and the border of the polar caps."""
    rng = np.random.default_rng(nside)
    colatitudes = [*np.radians(np.arange(0, 181, 7.5)), *np.arccos([2 / 3, -2 / 3]), 1e-9, np.pi - 1e-4]
    theta, phi = np.meshgrid(colatitudes, np.radians(np.arange(0, 360.1, 3.75)))
    return np.append(np.arccos(rng.uniform(-1, 1, 100_000)), theta), np.append(rng.uniform(0, 2 * np.pi, 100_000), phi)


@pytest.mark.parametrize("nside", [1, 2, 16, 512, 4096])
def test_nearest_pixels_are_the_libraries_own(nside):
    theta, phi = directions(nside)
    found = nearest_pixels(nside, theta, phi)
    assert (found[:100_000] == hp.ang2pix(nside, theta, phi)[:100_000]).all()
    assert (found == ducc0.healpix.Healpix_Base(nside, "RING").ang2pix(np.column_stack([theta, phi]))).all()


@pytest.mark.parametrize("nside", [1, 2, 16, 256])
def test_bilinear_pixels_interpolate_as_healpy_does(nside):
    (theta, phi), sky = directions(nside), np.random.default_rng(0).standard_normal(12 * nside**2)
    pixels, weights = bilinear_pixels(nside, theta, phi)
    close((sky[pixels] * weights).sum(axis=1), hp.get_interp_val(sky, theta, phi))


@pytest.mark.parametrize("box", [(135, 160, -50, 50), (0, 3, 0, 360), (177, 180, 10, 30), (80, 100, 100, 120)])
def test_taylor_interpolation_reproduces_the_continuous_sky(box):
    alm, (theta, phi, region) = sky_alm(1, 120, 200), points(*box)
    grid, gains = FineGrid(region, 120), np.random.default_rng(1).standard_normal((len(theta), 2))
    found = grid.sample(np.ascontiguousarray(grid.synthesis(alm[1:], 2)[..., None]), theta, phi, gains)
    close(found[:, 0], (exact(alm[1:], 2, theta, phi).T * gains).sum(axis=1), 2e-3)


@pytest.mark.parametrize("box", [(135, 160, -50, 50), (0.1, 3, 0, 360)])
def test_templates_are_finite_differences_along_great_circles(box):
    alm, (theta, phi, region) = sky_alm(2, 120, 200)[:1], points(*box)
    angle, step = np.random.default_rng(2).uniform(0, 2 * np.pi, len(theta)), 2e-4
    south = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), -np.sin(theta)])
    east = np.array([-np.sin(phi), np.cos(phi), 0 * phi])

    def along(turn):
        direction = np.cos(angle + turn) * south + np.sin(angle + turn) * east
        ahead, here, behind = (
            exact(alm, 0, *hp.vec2ang((np.cos(s) * hp.ang2vec(theta, phi).T + np.sin(s) * direction).T))[0]
            for s in (step, 0, -step)
        )
        return here, (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2

    (t, x, xx), (_, y, yy), (_, _, up), (_, _, down) = map(along, np.radians([0, 90, 45, -45]))
    found = LeakageTemplates(alm[0], MODES, region).timestreams(theta, phi, np.exp(1j * angle))
    for column, wanted in zip(found.T, (t, x, y, xx + yy, xx - yy, up - down), strict=True):
        close(column, wanted, 3e-3)


def test_patch_transforms_are_healpys():
    patch, alm = SkyPatch(16, np.sort(np.random.default_rng(0).choice(3072, 400, replace=False))), sky_alm(3, 40)
    close(patch.tqu(alm)[1:], hp.alm2map(alm, 16)[1:, patch.pixels])
    close(patch.tqu(alm)[0], hp.alm2map(alm, 16)[0, patch.pixels])


@pytest.mark.parametrize("pixels", [np.arange(2500, 3072, 3), np.arange(900, 2000, 2)])
def test_batch_transform_is_the_adjoint_synthesis_and_its_transpose(pixels):
    lmax, patch, rng = 70, SkyPatch(16, pixels), np.random.default_rng(0)
    transform, maps = BatchTransform(PixelCoordinates(patch), lmax), rng.standard_normal((len(pixels), 3, 1))
    wanted = np.concatenate([patch.adjoint(maps[:, :1, 0].T, 0, lmax), patch.adjoint(maps[:, 1:, 0].T, 2, lmax)])
    fourier, back, found = transform.fourier(maps), transform.scratch("back", 3, 1), np.zeros_like(wanted)
    for m in range(transform.n_order):
        t, (e, b) = (
            transform.analyse_t(m, fourier[:, :, :, 0]),
            transform.analyse_qu(m, fourier[:, :, :, 1], fourier[:, :, :, 2]),
        )
        found[:, hp.Alm.getidx(lmax, np.arange(m, lmax + 1), m)] = [x[:, 0, 0] - 1j * x[:, 1, 0] for x in (t, e, b)]
        twice = 2 if m else 1
        transform.synthesise_t(m, twice * t, back[:, :, :, 0])
        transform.synthesise_qu(m, twice * e, twice * b, back[:, :, :, 1], back[:, :, :, 2])
    close(found, wanted)
    transform.from_fourier(back, maps)
    close(maps[:, :, 0].T, patch.tqu(wanted))


def test_shipped_spectra_are_plancks(reference):
    planck = bkpure.read_spectra(reference / "planck/base_plikHM_TTTEEE_lowl_lowE.minimum.theory_cl")
    for name in ("tt", "ee", "bb", "pp"):
        ours = getattr(bkpure.fiducial_spectra("unlensed" if name == "pp" else "lensed"), name)
        assert np.allclose(ours[30:1000], getattr(planck, name)[30:1000], rtol=0.03, atol=0)


def band_means(power, edges):
    return np.add.reduceat(power * (2 * np.arange(len(power)) + 1), edges)[:-1]


def test_constrained_skies_have_the_right_te_and_ee_over_temperature_skies():
    beam, count, edges = np.ones(201), 60, [20, 80, 120, 160, 200]
    free, totals, fixed = bkpure.SkyModel(beam), 0, 0
    for index in range(count):
        temperature = draw_sky(bkpure.Spectra(tt=free.spectra("lensed").tt), random_stream("T", index))[0]
        alm = bkpure.SkyModel(beam, index, temperature).draw("scalar", 0)
        assert (alm[0] == temperature).all()
        assert not alm[2].any()
        totals += hp.alm2cl(alm[:2]) / count
        fixed += bkpure.SkyModel(beam, 0, sky_alm(0, 200, 0)[0]).draw("scalar", index)[1] / count
    wanted = free.spectra("scalar")
    assert np.allclose(band_means(totals[1], edges), band_means(wanted.ee, edges), rtol=0.015, atol=0)
    assert np.allclose(band_means(totals[2], edges)[1:], band_means(wanted.te, edges)[1:], rtol=0.03, atol=0)
    mean = sky_alm(0, 200, 0)[0] * (wanted.te / np.maximum(free.spectra("lensed").tt, 1e-9))[degrees(200)]
    assert np.linalg.norm((fixed - mean)[degrees(200) > 100]) < 0.4 * np.linalg.norm(mean[degrees(200) > 100])


def test_a_constrained_lensed_sky_keeps_its_t_and_has_the_lensing_bb():
    beam, temperature, edges = bkpure.gaussian_beam(20, 250), sky_alm(0, 250, 20)[0], [30, 120, 250]
    model = bkpure.SkyModel(beam, 0, temperature)
    alm = model.draw("lensed", 0)
    assert (alm[0] == temperature).all()
    found, wanted = hp.alm2cl(alm), model.spectra("lensed")
    for row, power, tolerance in ((1, wanted.ee, 0.04), (2, wanted.bb, 0.06), (3, wanted.te, 0.2)):
        assert np.allclose(band_means(found[row], edges), band_means(power, edges), rtol=tolerance, atol=0)


@pytest.mark.parametrize("grid", [bkpure.RaDecGrid(), bkpure.HealpixGrid(128), bkpure.HealpixGrid(256)])
def test_smoothing_has_the_stated_width(grid):
    centre = grid.pixels(np.radians([147.4]), np.radians([0.1]))
    spots = hp.ang2vec(*grid.centres(np.arange(grid.size)))
    distance = np.linalg.norm(spots - spots[centre], axis=1)
    pixels = np.flatnonzero(distance < 0.06)
    smooth = grid.smooth(pixels, (pixels == centre).astype(float), np.radians(0.5))
    assert np.degrees(np.sqrt(smooth @ distance[pixels] ** 2 / smooth.sum() / 2)) == pytest.approx(0.5, rel=0.02)
