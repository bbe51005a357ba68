"""Against sotodlib, on observations that it simulates, filters and maps. Run with `make check-external`."""

import shutil
import tomllib
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import bkpure
from bkpure.estimators.estimators import BB
from bkpure.scans.scanset import Reach
from others import car_grid, other, so_chain, sotodlib, write_car_sky
from support import call, close, mpirun, sky_alm, write_config, write_sky

TIME = {"kind": "poly", "variable": "time"}
STEPS = {
    "detrend": {"kind": "detrend", "flagged": True},
    "taper": {"kind": "taper"},
    "gapfill": {"kind": "gapfill"},
    "azss": {"kind": "azss"},
    "plain azss": {
        "kind": "azss", "bins": 225, "range_deg": (90, 180), "prefilter": False, "edge_samples": 0, "flag_samples": 0,
    },
    "counter-1/f": {"kind": "counter-1/f", "knee_hz": "knee_q", "slope": 1.5},
    "unpadded": {"kind": "counter-1/f", "knee_hz": "knee_q", "slope": 1.5, "pad": False},
    "highpass": {"kind": "highpass", "cutoff_hz": 0.0125, "width_hz": 0.002},
    "lowpass": {"kind": "lowpass", "cutoff_hz": 1.9, "width_hz": 0.1},
    "legendre": TIME | {"order": 9, "method": "legendre"},
    "polyfit": TIME | {"order": 3},
    "whole sweeps": TIME | {"order": 1, "turnarounds": "fit"},
}  # fmt: skip


@pytest.fixture(scope="module")
def stepped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steps")
    sotodlib("steps", folder)
    call("convert", folder / "obs.h5", folder / "flac.h5", "-o", folder / "scans", "--unit", "uK")
    return folder


@pytest.mark.parametrize("label", STEPS)
def test_each_step_equals_sotodlibs(stepped, label):
    scanset, theirs = bkpure.read_scanset(stepped / "scans/obs.h5"), np.load(stepped / "steps.npz")[label]
    for row in range(3):
        samples, timeline = scanset.whole(row, Reach.ALL, data=True)
        ours = bkpure.filter_step(**STEPS[label]).apply(samples.values["q"][:, None].copy(), timeline)
        close(ours[:, 0], theirs[row], 1e-5)


def test_the_pointing_is_sotodlibs_and_flac_changes_nothing(stepped):
    plain, flac = (bkpure.read_scanset(stepped / f"scans/{name}.h5") for name in ("obs", "flac"))
    close(flac.q[()], plain.q[()], 1e-6)
    for row, (ra, dec, _, _) in enumerate(np.load(stepped / "steps.npz")["pointing"].transpose(0, 2, 1)):
        theta, phi, _, _ = plain.pointing(row)
        assert np.degrees(hp.rotator.angdist([theta, phi], [np.pi / 2 - dec, ra])).max() * 3600 < 1


def difference(ours, theirs):
    """Relative rms, of T and of Q and U."""
    return [
        np.linalg.norm((ours - 1e6 * theirs)[part]) / np.linalg.norm(1e6 * theirs[part]) for part in (0, slice(1, 3))
    ]


def converted(folder, arcmin, rate, sizes, skies, **tables):
    grid = car_grid(arcmin)
    bkpure.write_map(folder / "geometry.fits", grid, np.zeros((3, grid.size)))
    files = [write_car_sky(folder / f"sky{index}.fits", alm) for index, alm in enumerate(skies)]
    sotodlib("survey", folder, folder / "geometry.fits", *sizes, rate, *files)
    observations = folder.glob("observations/*.h5")
    mpirun(2, "convert", *observations, "-o", folder / "scans", "--unit", "K", "--weights", "uniform")
    base = {"output": "out", "scans": {"files": "scans/*.h5"}, "map": {"geometry": "geometry.fits"}}
    return base | {"filters": {"chain": so_chain(rate)}} | tables


def test_our_map_and_r_times_the_sky_agree_with_sotodlibs_map(tmp_path):
    """Bilinear sampling smooths a multipole by about (l / Nside)^2 / 12, so at Nside 128 the sky must end by l = 60.

    The chain leaves so little of T that healpy's own bilinear samples at Nside 128 are 9% off. There, R's T is compared
    with the map of those samples.
    """
    alm = sky_alm(0, lmax=60, fwhm=180.0)
    base = converted(tmp_path, 30, 200, (2, 4, 12), [alm])
    theirs, output = fits.getdata(tmp_path / "map0.fits"), ("-o", tmp_path / "ours.fits", "--unapodized")

    def mapped(folder):
        call("map", write_config(tmp_path, base, scans={"files": f"{folder}/*.h5"}, sky={"nside": 128}), *output)
        return fits.getdata(tmp_path / "ours.fits", memmap=False)

    def observed(nside, **filters):
        sky = {"nside": nside, "beam_fwhm_arcmin": 60.0, "interpolation": "bilinear"}
        config = write_config(tmp_path, base, sky=sky, filters=filters)
        mpirun(2, "observe", config, write_sky(tmp_path / "sky.fits", hp.alm2map(alm, nside)), *output)
        return fits.getdata(tmp_path / "ours.fits", memmap=False)

    maps = {"timestreams": mapped("scans"), "128": observed(128), "256": observed(256)}
    maps["fine"] = observed(256, thin_arcmin=4.0)
    errors = {name: difference(ours, theirs) for name, ours in maps.items()}
    print("T, and Q and U:", errors)
    assert max(errors["timestreams"]) < 1e-3
    assert errors["256"][1] < errors["128"][1] < 0.03
    assert errors["256"][0] < errors["128"][0]
    assert max(errors["fine"]) < 0.03

    (tmp_path / "sampled").mkdir()
    for path in tmp_path.glob("scans/*.h5"):
        scanset, temperature = bkpure.read_scanset(path), hp.alm2map(alm[0], 128)
        samples = [hp.get_interp_val(temperature, *scanset.pointing(row)[:2]) for row in range(len(scanset.pairs))]
        with h5py.File(shutil.copy(path, tmp_path / "sampled"), "r+") as file:
            file["t"][:] = samples
    assert difference(maps["128"], 1e-6 * mapped("sampled"))[0] < 0.04, "the bound on thinning in docs/filters.md"


@pytest.fixture(scope="module")
def as_run(tmp_path_factory):
    """The observatory's own chain at 200 Hz, over a ground of 1 mK and noise of 4 mK in each sample.

    The folder quiet has the sky alone.
    """
    folder, grid, alm = tmp_path_factory.mktemp("as_run"), car_grid(30), sky_alm(0, lmax=60, fwhm=180.0)
    bkpure.write_map(folder / "geometry.fits", grid, np.zeros((3, grid.size)))
    sky = write_car_sky(folder / "sky.fits", alm)
    sotodlib("as_run", folder, folder / "geometry.fits", 2, 6, 12, 200, sky, 1e-3, 4e-3, "data", "no_sky")
    (folder / "quiet").mkdir()
    sotodlib("as_run", folder / "quiet", folder / "geometry.fits", 2, 4, 12, 200, sky, 0, 1e-12, "no_template")
    for own in (folder, folder / "quiet"):
        call("convert", *own.glob("observations/*.h5"), "-o", own / "scans", "--unit", "K")
    write_sky(folder / "healpix.fits", hp.alm2map(alm, 256))
    return folder


def through_preset(folder, command, *inputs, scans="scans", without=None):
    """The unapodized map that a command makes with the filters of the preset `so`."""
    preset = tomllib.loads((Path(bkpure.__file__).parent / "pipeline/presets/so.toml").read_text())
    tables = {
        "output": f"out_{command}",
        "scans": {"files": f"{scans}/*.h5"},
        "sky": {"nside": 256, "beam_fwhm_arcmin": 60.0, "interpolation": "bilinear"},
        "map": {"geometry": "geometry.fits"},
        "filters": {"chain": [step for step in preset["filters"]["chain"] if step["kind"] != without]},
    }
    call(command, write_config(folder, tables), *inputs, "-o", folder / "ours.fits", "--unapodized")
    return fits.getdata(folder / "ours.fits", memmap=False)


def test_the_preset_gives_sotodlibs_map_without_the_shared_template(as_run):
    ours = through_preset(as_run, "map", scans="quiet/scans", without="azss-template")
    errors = difference(ours, fits.getdata(as_run / "quiet/no_template.fits"))
    print("T, and Q and U:", errors)
    assert max(errors) < 1e-4


@pytest.mark.parametrize("stored", [True, False])
def test_and_with_it_whether_its_statistics_are_stored_or_not(as_run, stored):
    """What is left is mostly noise, which shows every sample that the two programs' pointing puts in other pixels."""
    if not stored:
        (as_run / "bare").mkdir()
        for path in as_run.glob("scans/*.h5"):
            with h5py.File(shutil.copy(path, as_run / "bare"), "r+") as file:
                del file["azimuth_stats"]
    ours = through_preset(as_run, "map", scans="scans" if stored else "bare")
    errors = difference(ours, fits.getdata(as_run / "data.fits"))
    print("T, and Q and U:", errors)
    assert max(errors) < 0.005


def test_r_times_the_sky_is_what_the_sky_adds_to_sotodlibs_map(as_run):
    added = fits.getdata(as_run / "data.fits") - fits.getdata(as_run / "no_sky.fits")
    errors = difference(through_preset(as_run, "observe", as_run / "healpix.fits"), added)
    print("T, and Q and U:", errors)
    assert errors[1] < 0.02


def test_sotodlibs_maps_of_e_modes_leak_100_times_less_than_with_namaster(tmp_path, comm):
    """Leakage is over each method's own response to B-only skies. NaMaster gets its best of four masks."""
    lensed, tensor = (bkpure.fiducial_spectra(name) for name in ("unlensed", "tensor"))
    skies = [
        sky_alm(seed, 150, 180.0, **spectra) for spectra in ({"ee": lensed.ee}, {"bb": tensor.bb}) for seed in range(3)
    ]
    tables = converted(
        tmp_path, 90, 20, (8, 10, 40), skies,
        sky={"nside": 128, "beam_fwhm_arcmin": 180.0, "interpolation": "bilinear"},
        purifier={"method": "resolvent", "regularization": 1e-4, "lmax": 150},
    )  # fmt: skip
    config, bins = write_config(tmp_path, tables, map={"smoothing_deg": 3.0}), [25, 40, 55, 70]
    mpirun(2, "purifier", config, timeout=900)
    maps = np.array([1e6 * fits.getdata(tmp_path / f"map{index}.fits").astype(float) for index in range(6)])
    with bkpure.Pipeline(config, comm) as job:
        coverage = job.coverage
        apodized = coverage.expand(coverage.apodize(coverage.compact(maps.reshape(6, 3, -1))))
        powers = bkpure.Estimators(coverage, bins, comm, job.load_purifier()).band_powers(apodized)["matrix"][:, BB]
    ours, theirs = powers[:3].mean(axis=0) / powers[3:].mean(axis=0), []
    mask = np.zeros(coverage.grid.size)
    mask[coverage.pixels] = coverage.z[:, 1]
    for taper in (0, 8, 14, 20):
        given = {"maps": maps[:, 1:], "mask": mask.reshape(maps.shape[2:]), "geometry": str(tmp_path / "geometry.fits")}
        np.savez(tmp_path / "in.npz", **given, bins=bins, taper=taper, lmax=110)
        other("namaster", tmp_path / "in.npz", tmp_path / "out.npy")
        leaked, signal = np.load(tmp_path / "out.npy").reshape(2, 3, -1).mean(axis=1)
        theirs.append(np.abs(leaked / signal))
    print(f"leaked BB as r: ours {ours}; NaMaster's best {np.min(theirs, axis=0)}")
    assert (100 * ours < np.min(theirs, axis=0)).all()
