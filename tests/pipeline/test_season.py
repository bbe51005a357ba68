"""A season at toy size: samples, cuts, and bundles of the user's maps with scansets of pointing alone."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.scans.simulate import Signal
from support import call, close, sky_alm, write_config, write_sky

SCANS = {
    "scansets": 16, "scansets_per_phase": 2, "elevation_steps": 2, "elevation_step": 2.0, "tile_side": 3,
    "halfscans": 6, "samples": 40, "decks": [68, 113, 23, 158], "latitude": -87.0,
}  # fmt: skip
BASE = {
    "output": "out",
    "sky": {"nside": 32, "beam_fwhm_arcmin": 300.0, "interpolation": "bilinear"},
    "map": {"grid": "healpix", "nside": 16, "smoothing_deg": 4.0},
    "purifier": {"method": "resolvent", "regularization": 1e-3, "lmax": 60},
    "simulations": {"count": 0, "lmax": 48},
    "noise": {"kind": "model", "depth_nk_deg": 10.0},
    "spectra": {"bins": [10, 25, 40], "compare": False},
    "windows": {"method": "probed", "probes": 8, "covariances": []},
}


def test_the_leak_of_a_sample_is_reported_and_subtracted_and_keys_follow_the_tracks(comm, tmp_path):
    cuts = tmp_path / "cuts.txt"
    cuts.write_text("scanset detector\n*3 *\n* t1r00*\n")
    scans = {"simulate": SCANS | {"timestreams": True}, "sample": 80, "cuts": "cuts.txt"}
    config = write_config(tmp_path, BASE, scans=scans)
    assert "scans.sample = " in call("plan", config)
    with bkpure.Pipeline(config, comm) as job:
        summary = job.summary()
        measurement = job.results().polarized("matrix", 0)
        leak = job.product("sampling").arrays["leak/matrix"][0, 2]
    sampling = summary["sampling"]
    assert sampling["tracks"] == 80
    assert 0.9 * 14 * 33 < sampling["of"] <= 14 * 33
    assert sampling["leakage_r"] > 0
    assert (measurement.errors.noise_bias[measurement.row("BB")] > leak).all()
    assert abs(summary["r_estimate"]["value"]) < 3 * summary["r_estimate"]["sigma"]
    assert any("small-sample" in warning for warning in summary["warnings"])

    cuts.write_text("# the same tracks\ndetector,scanset\nt1r00c0[0-2],\n,*3\n")
    with bkpure.Pipeline(config, comm) as job:
        assert job.closure("spectra", pending=True) == []
    cuts.write_text("* t1r00*\n")
    with bkpure.Pipeline(config, comm) as job:
        assert "obsmat" in job.closure("spectra", pending=True)


def test_r_from_the_users_bundles_of_maps_and_scansets_without_timestreams(comm, tmp_path):
    strategy = bkpure.ScanStrategy(**SCANS)
    grid = bkpure.HealpixGrid(16)
    sky = sky_alm(0)
    recorded = bkpure.simulate_survey(strategy, Signal(sky))
    bundles = []
    for letter, scansets in (("a", range(8)), ("b", range(8, 16))):
        observation = bkpure.Observation(recorded.part(scansets), grid, nside=32)
        tqu = bkpure.make_map(observation, comm)
        coverage = bkpure.build_matrix(observation, comm).coverage
        hits = np.zeros(grid.size)
        hits[coverage.pixels] = coverage.weights[:, 0]
        if letter == "b":
            hits[hp.pix2ang(16, np.arange(grid.size))[1] < np.pi] = 0
        # One map's hits are in a file of their own, and the other's beside its Q and U.
        bundles.append({"scans": f"scans/{letter}*", "map": f"{letter}.fits"})
        if letter == "a":
            bkpure.write_map(tmp_path / "a.fits", grid, tqu, apodized=False)
            write_sky(tmp_path / "hits.fits", hits)
            bundles[-1]["weights"] = "hits.fits"
        else:
            write_sky(tmp_path / "b.fits", [*tqu, hits], column_names=["T", "Q", "U", "HITS"])

    def pointing(index):
        scanset = strategy.scanset(index)
        scanset.name = f"{'ab'[index // 8]}{index:02d}.h5"
        return scanset

    config = write_config(tmp_path, BASE, scans={"sample": 300}, spectra={"bundles": bundles})
    for scanset in map(pointing, range(16)):
        bkpure.write_scanset(tmp_path / "scans" / scanset.name, scanset)
    assert "b.fits: the map's weights" in call("plan", config)
    with bkpure.Pipeline(config, comm, survey=bkpure.Survey.lazy(pointing, range(16), comm), survey_key="1") as job:
        from_memory = job.bundles[1].product("footprint").arrays["weights"]
    with bkpure.Pipeline(config, comm) as job:
        close(job.bundles[1].product("footprint").arrays["weights"], from_memory, 1e-6)
        summary = job.summary()
        measurement = job.crossed.measurement
    ee = measurement.row("EE")
    assert 0.3 < measurement.raw[ee].sum() / measurement.errors.fiducial[ee].sum() < 3
    fit = summary["r_estimate"]
    assert abs(fit["value"]) < 2 * fit["sigma"] < 0.2
    assert summary["sampling"]["tracks"] == 300
    assert 0 < summary["sampling"]["leakage_r"] < fit["sigma"]
    mismatched = [warning for warning in summary["warnings"] if "map-weights" in warning]
    assert len(mismatched) == 1
    assert "b.fits" in mismatched[0]

    # As a channel of a joint analysis, it has the same checks. The other channel is someone else's map of that sky.
    write_sky(tmp_path / "theirs.fits", hp.alm2map(sky, 32))
    theirs = {"name": "theirs", "through": "ours", "maps": ["theirs.fits"], "noise": ["none.fits"] * 2}
    write_sky(tmp_path / "none.fits", 1e-3 * hp.alm2map(sky_alm(1), 32))
    channels = [{"name": "ours", "config": config.name}, theirs | {"beam_fwhm_arcmin": 300.0}]
    table = {"output": "joint", "channels": [channel | {"frequency_ghz": 150} for channel in channels]}
    with bkpure.Joint(write_config(tmp_path, table, "joint.toml", foregrounds={"dust": 0.0, "sync": 0.0}), comm) as job:
        joint = job.run()
    assert joint["channels"][0]["sampling"]["leakage_r"] == pytest.approx(summary["sampling"]["leakage_r"])
    assert any("map-weights" in warning for warning in joint["warnings"])


def test_a_fault_in_one_wafer_fails_that_split_alone(comm, tmp_path):
    survey = bkpure.simulate_survey(bkpure.ScanStrategy(**SCANS | {"tile_side": 2}), Signal(sky_alm(0), 0.3))
    changes = {"scans": {"files": "scans/*.h5", "unit": "uK"}, "splits": {"by": ["wafer=w1", "time"]}}
    changes |= {"simulations": {"count": 20}, "noise": {"depth_nk_deg": None}}
    least = {}
    for gain in (1.0, -1.0):
        for index in range(16):
            scanset = survey.open(index)
            wafers = np.array([f"w{pair % 3}" for pair in range(len(scanset.pairs))])
            diff = np.array([scanset.row("diff", pair) for pair in range(len(wafers))])
            diff[wafers == "w1"] *= gain
            bkpure.write_scanset(tmp_path / f"scans/{index}.h5", replace(scanset, diff=diff, labels={"wafer": wafers}))
        with bkpure.Pipeline(write_config(tmp_path, BASE, **changes), comm) as job:
            for test in job.null_tests():
                least[gain, test.split] = min(test.probability, least.get((gain, test.split), 1))
    assert least.pop((-1.0, "wafer=w1")) < 1e-4
    assert min(least.values()) > 1e-3
