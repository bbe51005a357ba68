"""Maps as people save them give the clean result, or a message that names the key that settles them."""

import gzip

import ducc0
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import bkpure
from bkpure.grids.fits import read_apodization
from bkpure.sky.harmonics import SkyPatch
from bkpure.sky.maps import map_alm, read_sky, sky_at
from support import GRID, close, sky_alm, small_matrix, write_sky

NSIDE = 32
ALM = sky_alm(0, 40, 200)
SKY = hp.alm2map(ALM, NSIDE)
PATCH = SkyPatch(NSIDE, hp.query_disc(NSIDE, hp.ang2vec(0, -57, lonlat=True), 0.3))
OUTSIDE = ~np.isin(np.arange(SKY.shape[1]), hp.query_disc(NSIDE, hp.ang2vec(0, -57, lonlat=True), 0.7))
FLIP = np.array([1, 1, -1])[:, None]


def gzipped(path):
    packed = path.with_suffix(".fits.gz")
    packed.write_bytes(gzip.compress(write_sky(path, SKY).read_bytes()))
    return packed


def galactic(path):
    return write_sky(path, hp.alm2map(hp.Rotator(coord="CG").rotate_alm(ALM), NSIDE), coord="G")


def table_hdu(columns, name=None, **cards):
    hdu = fits.BinTableHDU.from_columns([fits.Column(n, "D", unit, array=v) for n, unit, v in columns], name=name)
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=NSIDE, COORDSYS="C", POLCCONV="COSMO", **cards)
    return hdu


def cut_sky(path, names=("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")):
    """HEALPix's layout, with an extension for each of T, Q and U."""
    pixels = np.flatnonzero(~OUTSIDE)
    others = [("N_OBS", None, 100 + pixels % 7), ("SERROR", "uK", 0 * pixels + 2)]
    hdus = [
        table_hdu([("PIXEL", None, pixels), ("SIGNAL", "uK", values[pixels]), *others], name, POLAR=True)
        for values, name in zip(SKY, names, strict=True)
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


def sky_values(theta, phi):
    where = {"loc": np.column_stack([theta, phi]), "lmax": 40, "epsilon": 1e-10}
    return np.vstack([ducc0.sht.synthesis_general(alm=a, spin=s, **where) for a, s in ((ALM[:1], 0), (ALM[1:], 2))])


def car_image(path, values=sky_values, ra=(60, -60), dec=(-85, -25), step=0.5, **cards):
    """As pixell lays it out: RA falls along the rows, and the reference pixel may be outside the image."""
    ra_centres = np.arange(ra[0] - step / 2, ra[1], -step)
    theta, phi = np.meshgrid(
        np.radians(90 - np.arange(dec[0] + step / 2, dec[1], step)), np.radians(ra_centres % 360), indexing="ij"
    )
    header = {
        "CTYPE1": "RA---CAR", "CDELT1": -step, "CRVAL1": 0.0, "CRPIX1": 1 + ra_centres[0] / step,
        "CTYPE2": "DEC--CAR", "CDELT2": step, "CRVAL2": 0.0, "CRPIX2": 0.5 - dec[0] / step,
        "BUNIT": "uK", "POLCCONV": "COSMO",
    }  # fmt: skip
    fits.writeto(path, np.reshape(values(theta.ravel(), phi.ravel()), (-1, *theta.shape)), fits.Header(header | cards))
    return path


MAPS = {
    "cut sky": (cut_sky, 0),
    "cut sky, unnamed": (lambda p: cut_sky(p, [None] * 3), 0),
    "covariances between": (
        lambda p: write_sky(
            p,
            [SKY[0], *[SKY[0] ** 2] * 5, SKY[2], SKY[1]],
            column_names=[*["T", "II", "Q_ERR", "QQ", "U_COV", "HITS", "U", "Q"]],
        ),
        0,
    ),
    "rescaled unseen": (lambda p: write_sky(p, np.where(OUTSIDE, hp.UNSEEN, SKY) / 1e6, column_units="K"), 1e-14),
    "car": (car_image, 1e-6),
    "car, whole sky": (lambda p: car_image(p, ra=(360, 0), dec=(-90, 90), step=1.0), 1e-4),
    "nested": (lambda p: write_sky(p, hp.reorder(SKY, r2n=True), nest=True), 0),
    "iau": (lambda p: write_sky(p, SKY * FLIP, extra_header=[("POLCCONV", "IAU")]), 0),
    "kelvin": (lambda p: write_sky(p, SKY / 1e6, column_units="K_CMB"), 1e-14),
    "millikelvin": (lambda p: write_sky(p, SKY / 1e3, column_units="mK,thermodynamic"), 1e-14),
    "float32": (lambda p: write_sky(p, SKY, dtype=np.float32), 1e-6),
    "gzipped": (gzipped, 0),
    "unseen": (lambda p: write_sky(p, np.where(OUTSIDE, hp.UNSEEN, SKY), dtype=np.float32), 1e-6),
    "nan": (lambda p: write_sky(p, np.where(OUTSIDE, np.nan, SKY)), 0),
    "partial": (lambda p: write_sky(p, np.where(OUTSIDE, hp.UNSEEN, SKY), partial=True), 0),
    "more columns": (
        lambda p: write_sky(p, [SKY[0] ** 0, *SKY], column_names=["HITS", "I_STOKES", "Q_STOKES", "U_STOKES"]),
        0,
    ),
    "finer": (lambda p: write_sky(p, hp.alm2map(ALM, 64)), 1e-4),
    "repeated": (lambda p: write_sky(p, hp.ud_grade(SKY, 64)), 0),
    "galactic": (galactic, 2e-3),
}


@pytest.mark.parametrize("form", MAPS)
def test_forms_of_a_sky_map(tmp_path, form):
    write, tolerance = MAPS[form]
    found = sky_at(read_sky(bkpure.MapFile(write(tmp_path / "sky.fits")), PATCH), PATCH)
    close(found[0], SKY[0, PATCH.pixels], tolerance)
    close(found[1:], SKY[1:, PATCH.pixels], tolerance)


def test_a_map_of_q_and_u_alone(tmp_path):
    found = sky_at(read_sky(bkpure.MapFile(write_sky(tmp_path / "qu.fits", SKY[1:]))), PATCH)
    close(found, SKY[:, PATCH.pixels] * np.array([0, 1, 1])[:, None], 0)


def test_missing_keys_are_named_and_can_be_given(tmp_path, caplog):
    hp.write_map(tmp_path / "bare.fits", SKY, dtype=float)
    close(read_sky(bkpure.MapFile(tmp_path / "bare.fits")).values, SKY, 0)
    assert all(f"set {key}" in caplog.text for key in ("unit", "coord", "polconv"))
    caplog.clear()
    settled = read_sky(bkpure.MapFile(tmp_path / "bare.fits", "mK", "galactic", "IAU"))
    close(settled.values, 1e3 * SKY * FLIP)
    assert (settled.frame, caplog.text) == ("G", "")


@pytest.mark.parametrize("suffix", ["", "_masked"])
def test_wmap_is_not_taken_for_equatorial(reference, suffix):
    path = reference / f"wmap/wmap_band_iqumap_r9_7yr_W_v4_udgraded32{suffix}.fits"
    with pytest.raises(bkpure.InputError, match=r"COORDSYS: missing.*set coord"):
        read_sky(bkpure.MapFile(path))
    with pytest.raises(bkpure.InputError, match=r"TUNIT: missing.*set unit"):
        read_sky(bkpure.MapFile(path, coord="galactic"))
    sky = read_sky(bkpure.MapFile(path, "mK", "galactic", "COSMO"))
    assert 30 < np.nanmedian(np.abs(sky.values[0])) < 100


def test_an_observed_map_must_be_of_the_grids_kind(tmp_path):
    bkpure.write_map(tmp_path / "image.fits", GRID, np.ones((3, GRID.size)))
    with pytest.raises(bkpure.InputError, match=r"image\.fits: is a FITS image"):
        bkpure.read_map(tmp_path / "image.fits", bkpure.HealpixGrid(8))
    with pytest.raises(bkpure.InputError, match=r"sky\.fits: holds no FITS image"):
        bkpure.read_map(write_sky(tmp_path / "sky.fits", SKY), GRID)


@pytest.mark.parametrize(
    "grid", [GRID, bkpure.RaDecGrid((300, 20), (-10, 80), (6, 8)), bkpure.RaDecGrid((0, 360), (-90, -60), (3, 12))]
)
def test_astropy_finds_our_pixel_centres_and_maps_come_back(tmp_path, grid):
    values = np.random.default_rng(0).standard_normal((3, grid.size))
    bkpure.write_map(tmp_path / "m.fits", grid, values, apodized=False, polconv="IAU")
    data, header = fits.getdata(tmp_path / "m.fits", header=True)
    close(data.reshape(3, -1), values * FLIP, 0)
    assert header["CTYPE3"] == "STOKES"
    row, column = np.divmod(np.arange(grid.size), grid.shape[1])
    ra, dec = WCS(header).celestial.wcs_pix2world(column, row, 0)
    close(dec, grid.dec[0] + (row + 0.5) * np.ptp(grid.dec) / grid.shape[0])
    close(
        np.exp(1j * np.radians(ra)),
        np.exp(1j * np.radians(grid.ra[0] + (column + 0.5) * np.ptp(grid.ra) / grid.shape[1])),
    )
    header["CDELT1"] *= -1
    fits.writeto(tmp_path / "mirrored.fits", data[:, :, ::-1], header)
    for name in ("m.fits", "mirrored.fits"):
        found, apodized = bkpure.read_map(tmp_path / name, grid)
        close(found, values, 0)
        assert not apodized
    header["CRVAL1"] += 1
    fits.writeto(tmp_path / "shifted.fits", data, header)
    with pytest.raises(bkpure.InputError, match="WCS: its pixel centres"):
        bkpure.read_map(tmp_path / "shifted.fits", grid)


def test_a_hit_map_serves_as_an_apodization_on_either_grid(reference):
    source = bkpure.MapFile(reference / "so_sat/norm_nHits_SA_35FOV_ns0064.fits", coord="equatorial")
    hits = hp.read_map(source.file)
    close(read_apodization(source, bkpure.HealpixGrid(64)), hits)
    close(read_apodization(source, GRID), hits[hp.ang2pix(64, *GRID.centres(np.arange(GRID.size)))], 0.05)


def test_columns_are_taken_by_name_and_keys_choose_others(tmp_path):
    path = write_sky(
        tmp_path / "t.fits", [SKY[0] / 1e6, SKY[0] ** 0, SKY[0] ** 2], column_names=["I_STOKES", "HITS", "II_COV"],
        column_units=["K_CMB", "", "K_CMB^2"],
    )  # fmt: skip
    close(read_sky(bkpure.MapFile(path)).values, SKY * np.array([1, 0, 0])[:, None])
    columns = [(name, "uK", values) for name, values in zip("ABC", SKY[::-1], strict=True)]
    hdus = [fits.PrimaryHDU(), table_hdu(columns[:1], "OTHER"), table_hdu(columns, "WANTED")]
    fits.HDUList(hdus).writeto(tmp_path / "two.fits")
    close(read_sky(bkpure.MapFile(tmp_path / "two.fits", columns=("c", 2, "A"), hdu="WANTED")).values, SKY)
    with pytest.raises(bkpure.InputError, match="columns: 'D'"):
        read_sky(bkpure.MapFile(tmp_path / "two.fits", columns="D", hdu=2))


INSIDE = np.isin(np.arange(SKY.shape[1]), PATCH.pixels[::4])
DOUBTFUL = {
    "rescaled unseen": (np.where(INSIDE, hp.UNSEEN * 1e-9, SKY), {}, "UNSEEN", None),
    "-999": (np.where(INSIDE, -999, SKY), {}, "UNSEEN", None),
    "1e9": (np.where(INSIDE, 1e9, SKY), {}, "UNSEEN", None),
    "zeros": (np.where(INSIDE, 0, SKY), {}, "zeros.*check = false", None),
    "nested": (hp.reorder(SKY, r2n=True), {}, "smoother as NESTED; set ordering", {"ordering": "NESTED"}),
    "ring": (SKY, {"nest": True}, "smoother as RING; set ordering", {"ordering": "RING"}),
    "kelvin": (SKY / 1e6, {}, "too faint.*set unit", {"unit": "K"}),
    "microkelvin": (SKY, {"column_units": "K"}, "too bright.*set unit", {"unit": "uK"}),
}


@pytest.mark.parametrize("fault", DOUBTFUL)
def test_a_sky_that_cannot_be_what_it_says(tmp_path, fault):
    values, header, message, keys = DOUBTFUL[fault]
    path = write_sky(tmp_path / "sky.fits", values, **header)
    with pytest.raises(bkpure.InputError, match=message):
        sky_at(read_sky(bkpure.MapFile(path)), PATCH)
    if keys:
        close(sky_at(read_sky(bkpure.MapFile(path, **keys)), PATCH), SKY[:, PATCH.pixels])
    elif fault != "rescaled unseen":
        close(sky_at(read_sky(bkpure.MapFile(path, check=False)), PATCH), values[:, PATCH.pixels], 0)


@pytest.mark.parametrize("seed", range(20))
def test_good_maps_pass_every_check(tmp_path, seed):
    """White noise, constants, single pixels and CMB skies, whole or cut, in either order."""
    rng, nside = np.random.default_rng(seed), 2 ** (2 + seed % 4)
    white = rng.standard_normal((3, 12 * nside**2))
    kinds = [white, white**0, 1.0 * (white == white.max()), hp.alm2map(sky_alm(seed, 2 * nside, 60), nside)]
    sky = kinds[rng.integers(4)]
    if seed % 3 == 0:
        sky[:, hp.query_disc(nside, rng.standard_normal(3), rng.uniform(0.5, 2.5))] = np.nan
    path = write_sky(tmp_path / "sky.fits", hp.reorder(sky, r2n=True) if seed % 2 else sky, nest=bool(seed % 2))
    np.testing.assert_array_equal(read_sky(bkpure.MapFile(path)).values, sky)


def test_car_images_as_template_mask_and_larger_observed_map(tmp_path, caplog):
    path = car_image(tmp_path / "car.fits")
    template = read_sky(bkpure.MapFile(path, columns=1))
    close(PATCH.synthesis(map_alm(template.values[:1], 95), 0)[0], SKY[0, PATCH.pixels], 0.02)
    mask = bkpure.MapFile(car_image(tmp_path / "mask.fits", lambda theta, phi: theta + np.cos(phi)))
    theta, phi = hp.pix2ang(NSIDE, PATCH.pixels)
    close(read_apodization(mask, bkpure.HealpixGrid(NSIDE))[PATCH.pixels], theta + np.cos(phi), 1e-4)
    grid = bkpure.RaDecGrid((-20, 10), (-60, -50), (20, 60))
    close(bkpure.read_map(path, grid)[0], sky_values(*grid.centres(np.arange(grid.size))), 1e-8)
    assert "no APODIZED" in caplog.text
    with pytest.raises(bkpure.InputError, match="WCS: its pixel centres"):
        bkpure.read_map(path, bkpure.RaDecGrid((-20, 10), (-59, -50), (6, 20)))
    faint = car_image(tmp_path / "faint.fits", lambda *where: sky_values(*where) / 1e3, BUNIT="")
    with pytest.raises(bkpure.InputError, match=r"BUNIT: missing.*set unit"):
        bkpure.read_map(faint, grid)


def test_galactic_masks(tmp_path, caplog):
    latitude = np.abs(hp.pix2ang(NSIDE, np.arange(SKY.shape[1]), lonlat=True)[1])
    masks, names = [latitude > 40, latitude > 15], ["GAL040", "GAL080"]
    hp.write_map(tmp_path / "m.fits", masks, column_names=names, dtype=np.uint8)
    with pytest.raises(bkpure.InputError, match="Galactic plane"):
        read_apodization(bkpure.MapFile(tmp_path / "m.fits"), GRID)
    assert "GAL040 is used; set columns" in caplog.text
    source = bkpure.MapFile(tmp_path / "m.fits", coord="equatorial", columns="GAL080")
    close(read_apodization(source, bkpure.HealpixGrid(NSIDE)), 1.0 * masks[1], 0)


@pytest.mark.mpi
def test_the_api_refuses_what_the_commands_do(comm):
    matrix = small_matrix(comm, nside=NSIDE)
    coverage, seen = matrix.coverage, matrix.observe(SKY)
    covariances = (bkpure.observed_covariance(matrix, s) for s in bkpure.red_spectra(bkpure.gaussian_beam(300, 40)))
    purifier = bkpure.resolvent_purifier(coverage, *covariances)
    close(purifier.purify(np.nan_to_num(seen, nan=hp.UNSEEN))[1:], purifier.purify(seen)[1:])
    for mark in (np.nan, hp.UNSEEN, hp.UNSEEN / 1e6):
        seen[1, coverage.pixels[coverage.polarized][5]] = mark
        for method in (purifier.purify, bkpure.Estimators(coverage, [10, 30], comm).band_powers):
            with pytest.raises(bkpure.InputError, match="UNSEEN or NaN at 1 pixels"):
                method(seen)
    for fault in ("rescaled unseen", "-999", "nested"):
        with pytest.raises(bkpure.InputError, match=r"UNSEEN|mark for missing|NESTED"):
            matrix.observe(DOUBTFUL[fault][0])
