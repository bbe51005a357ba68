"""Their maps, our R: sotodlib maps many skies in two bundles, and bkpure has only the pointing."""

import numpy as np
import pytest

import bkpure
from others import car_grid, so_chain, sotodlib, write_car_sky
from support import call, sky_alm, write_config

SKIES = 60
R = 0.1
RATE_HZ = 10
NOISE_K = 1e-5
TABLES = {
    "output": "out",
    "scans": {"sample": 280},
    "sky": {"nside": 128, "beam_fwhm_arcmin": 120.0, "interpolation": "bilinear"},
    "map": {"geometry": "geometry.fits", "smoothing_deg": 3.0},
    "filters": {"chain": so_chain(RATE_HZ)},
    "purifier": {"method": "resolvent", "regularization": "auto", "basis_deg": 2.0, "spline_degree": 5, "lmax": 200},
    "simulations": {"count": 0},
    "noise": {"depth_nk_deg": 30.0},
    "spectra": {"bins": [25, 40, 55, 70], "optimal": True, "compare": False},
    "windows": {"method": "probed"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, grid = tmp_path_factory.mktemp("bundles"), car_grid(60)
    bkpure.write_map(folder / "geometry.fits", grid, np.zeros((3, grid.size)))
    lensed, tensor = bkpure.fiducial_spectra("lensed"), bkpure.fiducial_spectra("tensor")
    skies = [sky_alm(seed, 200, 120.0, ee=lensed.ee, bb=lensed.bb + R * tensor.bb) for seed in range(SKIES)]
    files = [write_car_sky(folder / f"sky{index}.fits", alm, arcmin=12) for index, alm in enumerate(skies)]
    sotodlib("bundles", folder, folder / "geometry.fits", 8, 48, 20, RATE_HZ, NOISE_K, *files)
    flags = "--unit", "K", "--weights", "uniform", "--no-timestreams"
    call("convert", *folder.glob("observations/*.h5"), "-o", folder / "scans", *flags)
    return folder


def test_the_cross_spectra_give_the_skys_r(folder, comm):
    """The survey has 384 tracks. So many skies measure the bias to 0.13 of the scatter, and the scatter to 9%."""
    found = []
    for sky in range(SKIES):
        maps = {name: {"file": f"{name}{sky}.fits", "unit": "K", "polconv": "COSMO"} for name in "ab"}
        bundles = [{"scans": f"scans/{name}*.h5", "map": own} for name, own in maps.items()]
        config = write_config(folder, TABLES, spectra={"bundles": bundles})
        with bkpure.Pipeline(config, comm) as job:
            estimate = job.estimate_r()
        found.append([estimate.value, estimate.low, estimate.high])
    values, low, high = np.transpose(found)
    error = np.mean(high - low) / 2
    covered = np.mean((low < R) & (high > R))
    print(f"r = {values.mean():.4f} +- {values.std() / np.sqrt(SKIES):.4f}, with a scatter of {values.std():.4f}")
    print(f"The mean error is {error:.4f}, and {covered:.0%} of the intervals cover.")
    assert abs(values.mean() - R) < 0.35 * values.std()
    assert 0.75 < values.std() / error < 1.25
    assert 0.53 < covered < 0.83
