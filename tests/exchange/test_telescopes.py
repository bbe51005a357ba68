"""What today's telescopes bring: sotodlib's files, schedules, CAR maps and CMB.jl's matrices."""

import json
import shutil

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS

import bkpure
from bkpure.observation.coverage import Coverage
from bkpure.pipeline.config import load_config
from bkpure.scans.horizon import Site, equatorial
from bkpure.scans.schedule import read_schedule
from support import call, close, dense, sky_alm, small_matrix, write_config

SCHEDULE = """#Site  Telescope  Latitude [deg]  Longitude [deg]  Elevation [m]
ATACAMA  SAT  -22.958  -67.786  5200.0
#  Start time UTC  Stop time UTC  Rotation  Patch name  Az min  Az max  El  Pass  Sub
2027-04-05 00:00:00  2027-04-05 00:40:00   0.00  south  130.0  160.0  50.0  0  0
2027-04-05 01:00:00  2027-04-05 01:10:00   0.00  north  345.0   15.0  50.0  0  0
2027-04-05 04:30:00  2027-04-05 05:10:00  45.00  south  200.0  230.0  50.0  0  0
"""
GRIDS = {
    "whole sky": bkpure.CarGrid((90, 180), 1.0, (90.5, 45.5), (-2.0, 2.0)),
    "through RA 0": bkpure.CarGrid((30, 60), 0.0, (30.0, 41.0), (2.0, 2.0)),
    "odd pixels, north first": bkpure.CarGrid((36, 70), 350.0, (30.0, -11.0), (-1.7, -1.7)),
}


def test_pointing_agrees_with_astropy():
    time, az = 1.6e9 + 400.0 * np.arange(5), np.linspace(100, 250, 5)
    ours = equatorial(time, az, 50.0, 0.0, Site(-23.0, -67.8, 5200.0))
    place = EarthLocation.from_geodetic(-67.8, -23.0, 5200.0)
    with iers.conf.set_temp("auto_download", False):
        frame = AltAz(obstime=Time(time, format="unix"), location=place)
        centre, lower = (SkyCoord(az * units.deg, [el] * 5 * units.deg, frame=frame).icrs for el in (50.0, 49.99))
    assert centre.separation(SkyCoord(*ours[:2], unit="deg")).arcsec.max() < 5
    close(np.exp(1j * np.radians(180 - ours[2])), np.exp(1j * centre.position_angle(lower).rad), 1e-4)


@pytest.mark.parametrize("name", GRIDS)
def test_car_pixels_are_those_of_the_files_wcs(tmp_path, name):
    grid, rng = GRIDS[name], np.random.default_rng(0)
    values = rng.standard_normal((3, grid.size))
    bkpure.write_map(tmp_path / "map.fits", grid, values)
    assert bkpure.read_geometry(tmp_path / "map.fits") == grid
    close(bkpure.read_map(tmp_path / "map.fits", grid)[0], values, 0)
    row, column = rng.uniform(-0.5, np.array(grid.shape)[:, None] - 0.5, (2, 1000))
    ra, dec = WCS(fits.getheader(tmp_path / "map.fits"), naxis=2).wcs_pix2world(column, row, 0)
    assert (
        grid.pixels(np.radians(90 - dec), np.radians(ra % 360)) == np.round(row) * grid.shape[1] + np.round(column)
    ).all()


@pytest.mark.parametrize("name", GRIDS)
def test_band_powers_on_car_pixels_are_those_on_healpix(comm, name):
    alm, powers = sky_alm(0, lmax=30, tt=np.ones(31), ee=np.ones(31), bb=np.ones(31)), []
    for grid in (GRIDS[name], bkpure.HealpixGrid(32)):
        theta, phi = grid.centres(np.arange(grid.size))
        distance = np.degrees(hp.rotator.angdist([theta, phi], [np.radians(140), 0]))
        pixels = np.flatnonzero(distance < 28)
        z = np.cos(np.pi / 2 * distance[pixels, None] / 28) ** 4 * np.ones(2)
        coverage = Coverage(grid, pixels, np.tile([1.0, 1, 0, 1], (len(pixels), 1)), z)
        maps = hp.get_interp_val(hp.alm2map(alm, 512), theta[pixels], phi[pixels]).T[:, :, None]
        powers.append(
            bkpure.Estimators(coverage, [10, 20, 30], comm).band_powers(coverage.expand(coverage.apodize(maps))[0])
        )
    for estimator in ("normal", "smith"):
        close(powers[0][estimator], powers[1][estimator], 2e-3)


def test_car_pixels_by_their_size(tmp_path):
    grid = load_config(write_config(tmp_path, map={"grid": "car", "arcmin": 120.0, "shape": None})).grid
    assert grid == GRIDS["whole sky"]


def test_the_simons_observatorys_geometry(reference):
    grid = bkpure.read_geometry(reference / "so_sat/band_car_fejer1_5arcmin.fits")
    assert (grid.shape, grid.columns_in_turn) == ((1080, 4320), 4320)
    close(*(each.centres(np.arange(0, grid.size, 997)) for each in (grid, bkpure.CarGrid.fejer(5, (-70, 20)))))
    close(np.degrees(grid.centres(np.array([0]))).ravel(), [160 - 1 / 24, 180])


def test_a_schedule_with_a_plate_on_car_pixels_through_the_whole_chain(tmp_path):
    (tmp_path / "schedule.txt").write_text(SCHEDULE)
    bkpure.write_map(
        tmp_path / "car.fits", grid := bkpure.CarGrid((45, 90), 2.0, (45.5, 23), (-4.0, 4.0)), np.zeros((3, grid.size))
    )
    simulate = {"hwp": True, "schedule": "schedule.txt", "patch": "south", "sample_rate_hz": 8.0, "tile_side": 2}
    chain = ["taper", {"kind": "counter-1/f", "knee_hz": 0.01}, {"kind": "poly", "order": 1, "variable": "time"}]
    config = write_config(
        tmp_path, {"output": "out"}, scans={"files": "scans/*.h5", "simulate": simulate | {"timestreams": True}},
        sky={"nside": 32, "beam_fwhm_arcmin": 400.0, "interpolation": "bilinear"},
        map={"geometry": "car.fits", "smoothing_deg": 4.0}, filters={"chain": chain},
        purifier={"method": "resolvent", "regularization": 1e-4, "lmax": 60}, simulations={"count": 8},
        spectra={"bins": [12, 24, 36]}, windows={"covariances": []},
    )  # fmt: skip
    assert "cells after thinning" in call("spectra", config)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["r_limit"]["matrix"] < 0.1 * summary["r_limit"]["normal"]
    call("map", config, "-o", tmp_path / "map.fits")
    assert bkpure.read_geometry(tmp_path / "map.fits") == grid
    scanset = bkpure.read_scanset(tmp_path / "scans/scanset_000001.h5")
    assert (len(scanset.az), len(scanset.halfscans), scanset.deck) == (19200, 75, 45)
    close([scanset.az.min(), scanset.az.max()], [199.5, 230.5])


def test_the_cmb_s4_schedule(reference):
    schedule = read_schedule(reference / "s4_schedule/chile_schedule_sat.txt")
    scan = schedule.scans[1]
    assert (schedule.site.latitude, scan.seconds, scan.rotation, scan.az_min, scan.elevation) == (
        -22.958,
        2960,
        45,
        325.78,
        51.2,
    )
    # Each patch is named for its place, and reaches 5 degrees from its centre.
    strategy = bkpure.ScanStrategy(
        schedule=reference / "s4_schedule/chile_schedule_sat.txt", patch="*DEC-025..-045_RA+195*"
    )
    ra, dec, _ = strategy.boresight(0)[1]
    assert np.hypot(ra - 200, dec + 35).min() < 5


@pytest.mark.parametrize("name", ["furax_sotodlib_obs.h5", "furax_sotodlib_obs_2.h5"])
def test_sotodlibs_files(reference, tmp_path, name):
    path = shutil.copyfile(reference / "foreign" / name, tmp_path / name)
    assert "states no unit" in call("convert", path, "-o", tmp_path / "scans")
    scanset = bkpure.read_scanset(tmp_path / "scans" / name)
    with h5py.File(path, "r+") as file:
        close(scanset.u[()], 1e6 * file["demodU"][()], 1e-6)
        close(scanset.parameters["knee_q"], file["preprocess/noiseQ/fit"][:, 1])
        assert scanset.halfscans[0].tolist() == file["flags/left_scan/intervals"][:2].tolist()
        del file["demodQ"]
    chain = [{"kind": "counter-1/f", "knee_hz": "knee_{stream}", "slope": "slope_q"}]
    tables = {"output": "out", "scans": {"files": "scans/*.h5"}, "sky": {"nside": 32}, "map": {"grid": "healpix"}}
    call("obsmat", write_config(tmp_path, tables, filters={"chain": chain}))
    assert "demodQ: missing, so the observation is not demodulated" in call(
        "convert", path, "-o", tmp_path / "more", status=2
    )


@pytest.mark.mpi
@pytest.mark.parametrize("grid", [None, bkpure.HealpixGrid(8)], ids=["radec", "healpix"])
def test_cmbjl_layout_both_ways(comm, folder, grid):
    matrix = small_matrix(comm, grid, nside=8)
    bkpure.write_cmbjl_matrix(matrix, folder / "r.h5")
    stored, metadata = bkpure.read_cmbjl_file(folder / "r.h5")
    rows = np.arange(len(matrix.coverage.pixels)) if grid else matrix.coverage.pixels
    assert (metadata["fields"], metadata["pixels_right"]["type"]) == ("TQU", "healpix")
    close(stored.toarray().reshape(3, -1, 3, len(matrix.tiling.sky))[:, rows], dense(matrix).transpose(1, 0, 3, 2))
    sky = np.random.default_rng(0).standard_normal((3, 768))
    again = bkpure.read_cmbjl_matrix(folder / "r.h5", comm)
    close(np.nan_to_num(again.observe(sky)), np.nan_to_num(matrix.observe(sky)))


@pytest.mark.parametrize("name", ["obsmat_sparse_pycsr.h5", "obsmat_sparse_pycsc_i64i32f64.h5"])
def test_cmbjls_own_files(reference, tmp_path, name):
    path = reference / "foreign" / name
    matrix, metadata = bkpure.read_cmbjl_file(path)
    close(matrix @ np.arange(1, 7), [0.5, 3.5, 0, 6])
    assert metadata["pixels_right"]["sub"] == {"extra": 1}
    assert "shape: (4, 6)" in call("info", path)
    config = write_config(tmp_path, {"output": "out", "scans": {"cmbjl_matrix": str(path)}})
    assert "to place R on the sky" in call("obsmat", config, status=2)
