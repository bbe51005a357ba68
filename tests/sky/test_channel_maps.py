"""Models' and other experiments' maps, in their own units, frames and files, give the sky's E and B."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import bkpure
from bkpure.sky import maps
from bkpure.sky.channel_maps import read_polarization
from bkpure.sky.harmonics import SkyPatch, degrees
from bkpure.sky.map_units import MapBand, MapUnit, cmb_microkelvin
from bkpure.sky.masks import mask_zeros
from bkpure.sky.pixel_windows import healpix_window
from support import GRID, close, sky_alm, write_sky

NSIDE = 16
LMAX = 24
ALM = sky_alm(0, LMAX, 200)
SKY = hp.alm2map(ALM, NSIDE)
CENTRE = hp.ang2vec(0, -57, lonlat=True)
PATCH = SkyPatch(NSIDE, hp.query_disc(NSIDE, CENTRE, 0.5))
CARDS = [("POLCCONV", "COSMO")]


def astropy_factor(unit, ghz):
    """How many of a unit make 1 uK of the CMB's temperature."""
    frequency = ghz * units.GHz
    intensity = (1 * units.uK).to("Jy/sr", units.thermodynamic_temperature(frequency, 2.7255 * units.K))
    return intensity.to_value(unit, units.brightness_temperature(frequency))


def read(path, ghz=None, patch=PATCH, lmax=LMAX, measured=False, **keys):
    bandpass = bkpure.Bandpass.at(ghz) if ghz else None
    return read_polarization(bkpure.MapFile(path, **keys), bandpass, patch, lmax, lmax, measured)


@pytest.mark.parametrize(
    ("spelled", "unit", "card"),
    [
        ("uK_RJ", "uK", ("FREQ", 217.0)), ("K_RJ", "K", ("REF_FREQ", "217 GHz")), ("Krj", "K", ("FREQ", "217")),
        ("mK, antenna", "mK", ("FREQ", 217e3, "[MHz]")), ("1e-06 K_RJ", "uK", ("RESTFRQ", 217e9)),
        ("MJy/sr", "MJy/sr", ("NU_REF", "217.0 GHz")), ("MJY/SR", "MJy/sr", ("FREQ", 217)),
        ("Jy sr-1", "Jy/sr", ("FREQ", 217)), ("1.0 Jy / sr", "Jy/sr", ("FREQ", 217)),
        ("mJy sr^-1", "mJy/sr", ("FREQ", 217)),
    ],
)  # fmt: skip
def test_units_that_depend_on_the_frequency(tmp_path, spelled, unit, card):
    values = SKY * astropy_factor(unit, 217)
    path = write_sky(tmp_path / "sky.fits", values, column_units=spelled, extra_header=[*CARDS, card])
    close(maps.read_sky(bkpure.MapFile(path)).values, SKY, 1e-7)


@pytest.mark.parametrize(("spelled", "size"), [("1.0 K", 1e6), ("10^-3 K_CMB", 1e3), ("muK (thermodynamic)", 1)])
def test_a_unit_may_be_a_quantity(tmp_path, spelled, size):
    close(maps.read_sky(bkpure.MapFile(write_sky(tmp_path / "m.fits", SKY / size, column_units=spelled))).values, SKY)


def test_the_frequency_comes_from_the_channel_or_a_key_and_is_never_guessed(tmp_path, caplog):
    values = SKY * astropy_factor("uK", 353)
    bare = write_sky(tmp_path / "bare.fits", values, column_units="uK_RJ")
    close(read(bare, 353), ALM[1:], 1e-5)
    close(read(bare, frequency_ghz=353), ALM[1:], 1e-5)
    with pytest.raises(bkpure.InputError, match="its header gives none; set frequency_ghz"):
        read(bare)
    other = write_sky(tmp_path / "other.fits", values, column_units="uK_RJ", extra_header=[*CARDS, ("FREQ", 353)])
    with pytest.raises(bkpure.InputError, match="FREQ: says 353 GHz, where its channel is centred on 150"):
        read(other, 150)
    with pytest.raises(bkpure.InputError, match="neither a temperature nor an intensity per steradian; convert"):
        read(write_sky(tmp_path / "beam.fits", values, column_units="Jy/beam"), 353)
    assert not caplog.text
    read(bare, unit="uK")
    assert "with no conversion" in caplog.text


def test_plancks_published_conversions(reference):
    """These are the MJy/sr in a kelvin that Planck's users apply. The joint analysis's bands differ a little."""
    for ghz, published in {100: 244.1, 143: 371.74, 217: 483.69, 353: 287.45}.items():
        band = MapBand(bkpure.read_bandpass(reference / f"bkplanck_2015/bandpass_P{ghz}.txt"), measured=True)
        microkelvin = cmb_microkelvin(reference, MapUnit("intensity", 1e6), {"FREQ": ghz}, band)
        assert 1e6 / microkelvin == pytest.approx(published, 0.015)


@pytest.mark.parametrize("rounding", [1e-17, 1e-7])
def test_a_t_of_rounding_says_nothing_of_the_unit(tmp_path, rounding):
    values = SKY * np.array([rounding * SKY[1].std() / SKY[0].std(), 1, 1])[:, None]
    close(read(write_sky(tmp_path / "sky.fits", values)), ALM[1:], 1e-5)


def test_maps_in_hdf5(tmp_path):
    with h5py.File(tmp_path / "toast.h5", "w") as file:
        dataset = file.create_dataset("map", data=hp.reorder(SKY, r2n=True) / 1e6)
        dataset.attrs.update(ORDERING=np.bytes_("NESTED"), NSIDE=NSIDE, UNITS="1.0 K", COORDSYS="C", others=[1, 2])
    close(bkpure.read_map(tmp_path / "toast.h5", bkpure.HealpixGrid(NSIDE))[0], SKY)

    values = np.random.default_rng(0).standard_normal((3, GRID.size))
    bkpure.write_map(tmp_path / "image.fits", GRID, values / 1e3)
    data, header = fits.getdata(tmp_path / "image.fits", header=True)
    with h5py.File(tmp_path / "image.h5", "w") as file:
        file.update({"data": data, "bunit": "mK"} | {f"wcs/{key}": header[key] for key in header if key[0] == "C"})
    close(bkpure.read_map(tmp_path / "image.h5", GRID)[0], values)

    h5py.File(tmp_path / "empty.h5", "w").close()
    with pytest.raises(bkpure.InputError, match="neither TOAST's dataset map"):
        bkpure.read_map(tmp_path / "empty.h5", GRID)


def test_a_measured_galactic_map_loses_its_pixel_window(tmp_path):
    """The map is made as an instrument's is: by averaging a far finer one over each pixel."""
    fine = hp.alm2map(hp.Rotator(coord="CG").rotate_alm(ALM), 8 * NSIDE)
    path = write_sky(tmp_path / "sky.fits", hp.ud_grade(fine, NSIDE), coord="G")
    high = degrees(LMAX) > LMAX - 6

    def response(alm):
        return np.vdot(ALM[1, high], alm[0, high]).real / np.vdot(ALM[1, high], ALM[1, high]).real

    assert response(read(path, measured=True)) == pytest.approx(1, abs=0.005)
    assert response(read(path, measured=True, pixel_window=False)) < 0.93
    assert healpix_window(2048, 0) == pytest.approx(1)


def test_an_image_loses_its_pixel_window(tmp_path):
    fine = bkpure.CarGrid.fejer(60)
    patch = fine.patch(np.arange(fine.size))
    values = np.vstack([patch.synthesis(ALM[:1], 0), patch.synthesis(ALM[1:], 2)])
    coarse = bkpure.CarGrid((45, 90), 0.5, (45.5, 23), (-4.0, 4.0))
    bkpure.write_map(tmp_path / "sky.fits", coarse, values.reshape(3, 45, 4, 90, 4).mean(axis=(2, 4)).reshape(3, -1))
    wanted = PATCH.synthesis(ALM[1:], 2)
    errors = [
        np.std(PATCH.synthesis(read(tmp_path / "sky.fits", measured=measured), 2) - wanted)
        for measured in (True, False)
    ]
    assert errors[0] < 0.4 * errors[1]


def test_a_map_that_is_too_coarse_for_the_bands(tmp_path, caplog):
    path = write_sky(tmp_path / "sky.fits", SKY)
    with pytest.raises(bkpure.InputError, match="too coarse: with Nside 16 it ends at l = 47, and the bands reach 48"):
        read(path, lmax=48)
    read(path, lmax=32)
    assert not caplog.text
    read(path, lmax=33)
    assert "inexact past l = 32" in caplog.text


def test_missing_pixels_in_and_near_the_field(tmp_path, caplog):
    def with_holes(name, pixels):
        return write_sky(tmp_path / name, np.where(np.isin(np.arange(SKY.shape[1]), pixels), hp.UNSEEN, SKY))

    few = with_holes("few.fits", PATCH.pixels[90])
    with pytest.raises(bkpure.InputError, match="UNSEEN or NaN at 1 pixels"):
        read(few)
    close(read(few, measured=True, pixel_window=False), ALM[1:], 0.01)
    assert "are filled smoothly" in caplog.text
    with pytest.raises(bkpure.InputError, match=r"% of it.*no mask there"):
        read(with_holes("many.fits", PATCH.pixels[::20]), measured=True)
    caplog.clear()
    read(with_holes("far.fits", hp.query_disc(NSIDE, -CENTRE, 1.0)))
    assert not caplog.text
    read(with_holes("near.fits", np.setdiff1d(np.arange(SKY.shape[1]), PATCH.pixels)))
    assert "100% of the sky just outside the field" in caplog.text


def test_a_fine_map_is_filled_from_a_coarse_one_and_transformed_as_healpy_does(monkeypatch):
    close(maps.map_alm(SKY, 40)[1:], hp.map2alm(SKY, 40, iter=5)[1:])
    monkeypatch.setattr(maps, "FILL_NSIDE", 16)
    fine = hp.alm2map(ALM, 64)
    fine[:, ::37] = np.nan
    close(maps.map_alm(fine, LMAX), ALM, 0.005)


@pytest.mark.parametrize("form", ["healpix", "image"])
def test_a_mask_is_zero_where_its_nearest_pixel_is(tmp_path, form):
    def mask_at(theta, phi):
        """0 in the north, unknown in a band, and very small or 1 in the south."""
        return np.select([theta < np.pi / 3, theta < np.pi / 2, phi < np.pi], [0, np.nan, 1e-6], 1)

    if form == "healpix":
        centres = hp.pix2ang(NSIDE, np.arange(SKY.shape[1]))
        hp.write_map(tmp_path / "mask.fits", mask_at(*centres), coord="G", dtype=float)
        theta, phi = hp.Rotator(coord="GC")(*centres)
    else:
        grid = bkpure.CarGrid.fejer(600)
        theta, phi = centres = grid.centres(np.arange(grid.size))
        bkpure.write_map(tmp_path / "mask.fits", grid, np.ones((3, grid.size)))
        with fits.open(tmp_path / "mask.fits", "update") as hdus:
            hdus[0].data = mask_at(*centres).reshape(grid.shape)
    found = mask_zeros(bkpure.MapFile(tmp_path / "mask.fits"), theta + 0.01, phi)
    assert np.array_equal(found, mask_at(*centres) == 0)


def test_pysms_dust_has_the_spectrum_of_dust(reference):
    """Between 100 and 353 GHz it rises by about 50 in the CMB's temperature, and by about 5 in its own unit."""
    low, high = (read(reference / f"pysm/check1therm_{ghz}p0_64.fits", ghz, lmax=60) for ghz in (100, 353))
    dust = bkpure.Foregrounds(dust_beta=1.54)
    assert np.abs(low).sum() / np.abs(high).sum() == pytest.approx(dust.scaling("dust", bkpure.Bandpass.at(100)), 0.1)


def test_wmap_is_turned_as_healpy_turns_it_and_refused_where_masked(reference):
    path = reference / "wmap/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
    keys = {"unit": "mK", "coord": "galactic", "polconv": "COSMO", "measured": True, "pixel_window": False}
    alm = hp.map2alm(1e3 * hp.read_map(path, None, dtype=float), 60, iter=5)
    close(read(path, 94, lmax=60, **keys), hp.Rotator(coord="GC").rotate_alm(alm)[1:], 1e-5)
    with pytest.raises(bkpure.InputError, match="UNSEEN or NaN"):
        read(path.with_stem(f"{path.stem}_masked"), 94, lmax=60, **keys)
