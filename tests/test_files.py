"""Files as people save them give the clean result, or a message that names the key that settles them."""

import codecs
import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import bkpure
from bkpure.grids.fits import read_apodization
from bkpure.pipeline.config import load_config
from bkpure.scans.strategy import read_focal_plane
from bkpure.sky.harmonics import SkyPatch
from bkpure.sky.maps import read_healpix, sky_at
from bkpure.sky.spectra import to_dl
from support import GRID, close, sky_alm, write_config, write_sky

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


MAPS = {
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
    found = sky_at(read_healpix(bkpure.MapFile(write(tmp_path / "sky.fits"))), PATCH)
    close(found[0], SKY[0, PATCH.pixels], tolerance)
    close(found[1:], SKY[1:, PATCH.pixels], tolerance)


def test_a_map_of_q_and_u_alone(tmp_path):
    found = sky_at(read_healpix(bkpure.MapFile(write_sky(tmp_path / "qu.fits", SKY[1:]))), PATCH)
    close(found, SKY[:, PATCH.pixels] * np.array([0, 1, 1])[:, None], 0)


def test_missing_keys_are_named_and_can_be_given(tmp_path, caplog):
    hp.write_map(tmp_path / "bare.fits", SKY, dtype=float)
    close(read_healpix(bkpure.MapFile(tmp_path / "bare.fits")).values, SKY, 0)
    assert all(f"set {key}" in caplog.text for key in ("unit", "coord", "polconv"))
    caplog.clear()
    settled = read_healpix(bkpure.MapFile(tmp_path / "bare.fits", "mK", "galactic", "IAU"))
    close(settled.values, 1e3 * SKY * FLIP)
    assert (settled.frame, caplog.text) == ("G", "")


@pytest.mark.parametrize("suffix", ["", "_masked"])
def test_wmap_is_not_taken_for_equatorial(reference, suffix):
    path = reference / f"wmap/wmap_band_iqumap_r9_7yr_W_v4_udgraded32{suffix}.fits"
    with pytest.raises(bkpure.InputError, match=r"COORDSYS: missing.*set coord"):
        read_healpix(bkpure.MapFile(path))
    with pytest.raises(bkpure.InputError, match=r"TUNIT: missing.*set unit"):
        read_healpix(bkpure.MapFile(path, coord="galactic"))
    sky = read_healpix(bkpure.MapFile(path, "mK", "galactic", "COSMO"))
    assert 30 < np.nanmedian(np.abs(sky.values[0])) < 100


def test_an_image_is_no_healpix_map_and_the_reverse(tmp_path):
    bkpure.write_map(tmp_path / "image.fits", GRID, np.ones((3, GRID.size)))
    with pytest.raises(bkpure.InputError, match=r"image\.fits: is a FITS image"):
        read_healpix(bkpure.MapFile(tmp_path / "image.fits"))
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


THEORY = bkpure.fiducial_spectra("lensed").smoothed(np.ones(121))


def table(header, names=("tt", "ee", "bb", "te"), start=2, scale=to_dl, separator="  ", end="\n"):
    ell = np.arange(start, 121)
    rows = zip(ell, *(getattr(THEORY, name)[ell] * scale(ell) for name in names), strict=True)
    return end.join([*header, *(separator.join(f"{value:.12g}" for value in row) for row in rows), ""])


TABLES = {
    "camb": table(["#    L    TT    EE    BB    TE"]).encode(),
    "planck": table(["# L TT TE EE BB"], ("tt", "te", "ee", "bb"), start=0).encode(),
    "class": table(
        ["# dimensionless total lensed [l(l+1)/2pi] C_l's", "#", "# 1:l  2:TT  3:EE  4:TE  5:BB"],
        ("tt", "ee", "te", "bb"),
        scale=lambda ell: to_dl(ell) / 2.7255e6**2,
    ).encode(),
    "c_l": table(["My spectra, as C_l in uK^2", "", "ell TT EE BB TE"], scale=np.ones_like).encode(),
    "spreadsheet": codecs.BOM_UTF8 + table(['"l","TT","EE","BB","TE"'], separator=",", end="\r\n").encode(),
    "decimal commas": table(["l;TT;EE;BB;TE"], separator=";").replace(".", ",").encode(),
    "utf-16 tabs": table(["l\tTT\tEE\tBB\tTE"], separator="\t", end="\r\n").encode("utf-16"),
}  # fmt: skip


@pytest.mark.parametrize("form", TABLES)
def test_forms_of_a_spectrum_table(tmp_path, form):
    (tmp_path / "cl.txt").write_bytes(TABLES[form])
    found = bkpure.read_spectra(tmp_path / "cl.txt")
    for name in ("tt", "ee", "bb", "te"):
        close(getattr(found, name), getattr(THEORY, name))


@pytest.mark.parametrize(
    ("text", "message", "keys"),
    [
        (table([]), "set columns", {"columns": ["l", "TT", "EE", "BB", "TE"], "form": "Dl"}),
        (table(["# L TT EE BB TE"], scale=np.ones_like), 'set form = "Cl" or "Dl"', {"form": "Cl"}),
        (table(["# L TT EE BB TE"], scale=lambda ell: 1e-12 * to_dl(ell)), "set unit", {"unit": "K"}),
    ],
    ids=["columns", "form", "unit"],
)
def test_an_ambiguous_table_names_the_key_that_settles_it(tmp_path, text, message, keys):
    (tmp_path / "cl.txt").write_text(text)
    with pytest.raises(bkpure.InputError, match=message):
        bkpure.read_spectra(tmp_path / "cl.txt")
    close(bkpure.read_spectra(tmp_path / "cl.txt", **keys).ee, THEORY.ee)


def test_a_bad_row_is_named_by_its_line(tmp_path):
    (tmp_path / "cl.txt").write_text("# L TT EE\n2 1 1\n3 1 x\n")
    with pytest.raises(bkpure.InputError, match="line 3: 'x' is not a finite number"):
        bkpure.read_spectra(tmp_path / "cl.txt")


@pytest.mark.parametrize(
    "text", ["0 2\n2 1.6\n4 1.2\n", "Beam\r\nl,B_l\r\n0,1\r\n4,0.6\r\n", "# B_l\n1\n.9\n.8\n.7\n.6\n"]
)
def test_forms_of_a_beam_table(tmp_path, text):
    (tmp_path / "beam.txt").write_text(text)
    close(bkpure.read_beam(tmp_path / "beam.txt"), [1, 0.9, 0.8, 0.7, 0.6])


@pytest.mark.parametrize(
    "text", ["a 1 -2 0\n7 3.5 4 45\n", "Tile 1\r\nangle,name,x [deg],y [deg],note\r\n0,a,1,-2,\r\n45,7,3.5,4,noisy\r\n"]
)
def test_forms_of_a_focal_plane_table(tmp_path, text):
    (tmp_path / "plane.txt").write_text(text)
    names, values = read_focal_plane(tmp_path / "plane.txt")
    assert (names, values.tolist()) == (["a", "7"], [[1, -2, 0], [3.5, 4, 45]])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_from_a_windows_editor(tmp_path, encoding):
    clean = write_config(tmp_path, output="results/one")
    text = "# 0.5\N{DEGREE SIGN}\n" + clean.read_text().replace('"results/one"', "'results\\one'")
    (tmp_path / "windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "windows.toml") == load_config(clean)
