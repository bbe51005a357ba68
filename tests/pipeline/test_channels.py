"""Bundles, channels, foregrounds and null tests, and the files that other programs' likelihoods read."""

import json
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import sacc
import scipy.stats

import bkpure
from bkpure.sky.spectra import to_dl
from bkpure.spectra.null_tests import null_tests
from support import SMALL, call, close, merged, mpirun, sky_alm, write_config, write_sky

CHANNEL = merged(SMALL, {
    "scans": {"simulate": {"tile_side": 2, "latitude": -88.0, "timestreams": True, "noise_uk": 0.1, "r": 1.0}},
    "sky": {"interpolation": "bilinear"},
    "filters": {"template": None},
    "purifier": {"method": "resolvent", "regularization": 1e-4},
    "simulations": {"count": 40, "per_pass": 40},
    "noise": {"kind": "model"},
})  # fmt: skip
THREE = {
    "last": {"sky": {"beam_fwhm_arcmin": 240.0}},
    "scans": {"simulate": {"throw": 130.0, "field_of_view": 30.0, "elevation_step": 8.0, "samples": 80}},
    "map": {"ra": [-90.0, 90.0], "dec": [-78.0, -36.0], "shape": [13, 32]},
}
"""A wider field, since the likelihood of three channels needs about ten modes in a band."""
FREQUENCIES = {"low": 93.0, "box": 145.0, "high": 225.0}


def joint(folder, last=None, table=None, **changes):
    """Three channels. `last` changes the configuration of the last, and `table` its entry among the channels."""
    channels = []
    for name, ghz in FREQUENCIES.items():
        own = merged(changes, (last or {}) if name == "high" else {})
        write_config(folder, CHANNEL, f"{name}.toml", **{"output": name} | own)
        np.savetxt(folder / f"{name}.txt", np.column_stack([ghz * np.linspace(0.8, 1.2, 21), np.hanning(21)]))
        channels.append({"name": name, "config": f"{name}.toml", "bandpass": f"{name}.txt"})
    channels[-1] = merged(channels[-1], table or {})
    return write_config(folder, {"output": "joint", "channels": channels, "foregrounds": {"dust": 40.0}}, "joint.toml")


@pytest.fixture(scope="module")
def three(comm, tmp_path_factory):
    config = joint(tmp_path_factory.mktemp("joint"), **THREE)
    assert "r = " in call("run", config)
    with bkpure.Joint(config, comm) as job:
        return config, job.band_powers(), job.estimate_r()


def test_three_channels_tell_r_from_dust(three):
    config, powers, estimate = three
    summary = json.loads((config.parent / "joint/summary.json").read_text())
    assert summary["r_estimate"]["value"] == estimate.value
    assert abs(estimate.value - 1) < 3 * (estimate.high - estimate.value)
    assert estimate.low > 3 * estimate.sigma
    assert scipy.stats.chi2.sf(estimate.chi2, estimate.dof) > 1e-3
    assert 10 < estimate.foregrounds["dust"] < 100
    assert f"r = {estimate.value:.3g}" in (config.parent / "joint/report.html").read_text()
    # The simulations went through R, and the windows did not.
    model, bb = bkpure.Foregrounds(dust=40.0), powers.select()
    wanted = bb.binned(bkpure.fiducial_spectra("lensed").bb)
    for name in ("dust", "sync"):
        scalings = [model.scaling(name, channel.bandpass) for channel in bb.channels]
        factors = np.array([scalings[i] * scalings[j] for i, j, _ in bb.spectra])
        wanted += getattr(model, name) * factors[:, None] * bb.binned(model.template(name, 60))
    assert (np.abs(bb.fiducial - wanted) < 4 * bb.errors / np.sqrt(40)).all()
    assert np.abs(powers.noise[[i for i, each in enumerate(powers.spectra) if each[0] != each[1]]]).max() == 0


def test_beams_that_differ_do_not_lead_the_fit_astray_under_bright_dust(three):
    """The band powers are the model's own mean, so only the correction for few modes may move the fit."""
    powers, model = three[1], bkpure.Foregrounds(dust=40.0)
    estimate = bkpure.estimate_r(replace(powers, values=powers.fiducial), model)
    assert abs(estimate.value) < 0.5 * estimate.sigma
    assert estimate.foregrounds["dust"] == pytest.approx(40, rel=0.5)


def test_the_joint_results_do_not_depend_on_the_ranks(three, tmp_path, comm):
    config = joint(tmp_path, **THREE)
    mpirun(3, "run", config)
    with bkpure.Joint(config, comm) as job:
        for name in ("values", "covariance", "growth", "windows", "noise"):
            close(getattr(job.band_powers(), name), getattr(three[1], name), 1e-6)


def test_sacc_reads_what_bbpower_looks_for(three, tmp_path):
    config, powers, estimate = three
    r = estimate.fiducial_r
    assert r > 2 * estimate.sigma
    with_tensors = powers.covariance + r * powers.growth[0] + r**2 * powers.growth[1]
    call("export", config, "--sacc", tmp_path / "cells.fits")
    files = {end: sacc.Sacc.load_fits(tmp_path / f"cells{end}.fits") for end in ("", "_noise", "_fiducial")}
    file, cl = files[""], bkpure.fiducial_spectra("lensed").ee
    assert sorted(file.tracers) == sorted(FREQUENCIES)
    close(file.tracers["high"].nu, powers.channels[2].bandpass.ghz)
    close(file.tracers["high"].beam, bkpure.gaussian_beam(240, 60))
    # "low" is the first channel and "box" the second, and the names' order turns EB into BE.
    for spectrum, kind, names in (((0, 1, "EB"), "cl_be", ("box", "low")), ((1, 2, "BB"), "cl_bb", ("box", "high"))):
        row, (ell, values, covariance) = powers.spectra.index(spectrum), file.get_ell_cl(kind, *names, return_cov=True)
        close(values * to_dl(ell), powers.values[row])
        close(covariance * np.outer(to_dl(ell), to_dl(ell)), with_tensors[row, :, row])
        window = file.get_bandpower_windows(file.indices(kind, names))
        close(cl[window.values] @ window.weight * to_dl(ell), powers.binned(cl)[row])
    close(files["_noise"].get_ell_cl("cl_ee", "low", "low")[1] * to_dl(ell), powers.noise[0])
    fiducial = powers.fiducial + r * powers.binned(bkpure.fiducial_spectra("tensor").bb)
    close(files["_fiducial"].get_ell_cl("cl_bb", "box", "high")[1] * to_dl(ell), fiducial[row])
    call("export", config.parent / "low.toml", "--sacc", tmp_path / "one.fits")
    assert list(sacc.Sacc.load_fits(tmp_path / "one.fits").tracers) == ["low"]


def test_the_users_foreground_maps_stand_in_for_the_gaussian_ones(comm, tmp_path):
    alm = sky_alm(0, 60, 0.0, bb=0.01 / (1 + np.arange(61)))
    config = joint(tmp_path, scans={"simulate": {"r": 0.0}}, simulations={"count": 8})
    text = config.read_text()
    for factor, name in enumerate(FREQUENCIES, 1):
        write_sky(tmp_path / f"{name}.fits", factor * hp.alm2map(alm, 32) + [[50], [0], [0]])
        text = text.replace(f'"{name}.txt"', f'"{name}.txt", foreground = {{file = "{name}.fits", check = false}}')
    config.write_text(text)
    with bkpure.Joint(config, comm) as job:
        bb = job.band_powers().select()
    assert (np.abs(bb.values - bb.fiducial) < 4 * bb.errors).all()
    assert (bb.errors < 0.2 * bb.fiducial).all()
    close(bb.fiducial[5], 9 * bb.fiducial[0], 0.1)


@pytest.mark.parametrize(
    ("last", "table", "words"),
    [
        ({"map": {"shape": [8, 19]}}, {}, "low and high differ in the map's grid"),
        ({"spectra": {"bins": [10, 26, 40]}}, {}, "differ in spectra.bins"),
        ({"spectra": {"bundles": 2}}, {}, "differ in spectra.bundles"),
        ({"scans": {"simulate": {"timestreams": False}}}, {}, "differ in the kind of data"),
        ({"output": "low"}, {}, "is used twice"),
        ({}, {"name": "low"}, "low is listed more than once"),
        ({}, {"frequency_ghz": 225}, "either a bandpass or a frequency_ghz"),
        ({}, {"bandpass": None, "frequency_ghz": 2.25e11}, "looks like Hz"),
        ({}, {"config": "joint.toml"}, "this is a joint configuration"),
    ],
)
def test_channels_that_do_not_go_together_are_refused_before_any_work(tmp_path, last, table, words):
    assert words in call("run", joint(tmp_path, last, table), status=2)
    assert not list(tmp_path.glob("*/*.h5"))


@pytest.mark.parametrize("optimal", [False, True])
def test_the_cross_spectra_of_bundles_have_no_noise_bias_even_if_the_noise_is_misjudged(comm, tmp_path, optimal):
    changes = {"scans": {"simulate": {"noise_uk": 30.0, "r": 0.0, "scansets": 16}}, "map": {"shape": [12, 26]}}
    changes |= {"simulations": {"kind": "matrix"}, "windows": {"covariances": []}}
    changes["spectra"] = {"bundles": 2 if optimal else 4, "optimal": optimal, "bins": [10, 25, 40, 55]}
    with bkpure.Pipeline(write_config(tmp_path, CHANNEL, **changes), comm) as job:
        depth, right = job.product("noise").header["depth_nk_deg"], job.band_powers()
        auto = job.results().measured()
    assert (right.noise[2] > 20 * right.fiducial[2]).all()
    assert (np.abs(right.values - right.fiducial) < 3.5 * right.errors).all()
    assert 0.95 < np.mean(right.errors[2] / auto.errors[2]) < 1.5
    call("spectra", write_config(tmp_path, CHANNEL, noise={"depth_nk_deg": 0.7 * depth}, **changes))
    wrong = np.loadtxt(tmp_path / "out/bundle_bandpowers.txt", usecols=(5, 6)).T.reshape(2, 3, 3)
    # The optimal weights follow the noise that is assumed, so its band powers move, by less than their errors.
    assert (np.abs(wrong[0] - right.values) < (1 if optimal else 1e-4) * right.errors)[2].all()
    assert np.mean(wrong[1, 2] / right.errors[2]) == pytest.approx(0.49, abs=0.04)
    assert " bundles" in json.loads((tmp_path / "out/summary.json").read_text())["r_estimate"]["source"]


@pytest.mark.parametrize("count", [8, 100])
def test_the_probabilities_of_null_tests_are_uniform(count):
    """Two bands of 6 modes, of which they share 4."""
    e, b = np.random.default_rng(count).standard_normal((2, 600, 1 + count, 8))
    powers = np.stack([np.stack([p[..., :6].sum(-1), p[..., 2:].sum(-1)], -1) for p in (e * e, b * b, e * b)], 2)
    found = np.array([t.probability for p in powers for t in null_tests({"a/data": p[:1], "a/simulated": p[1:]})])
    assert scipy.stats.kstest(found, "uniform").statistic < 0.05
    assert 0.003 < np.mean(found < 0.01) < 0.02


@pytest.mark.parametrize("noise", ["model", "signflip"])
def test_a_null_test_finds_the_split_whose_halves_differ(comm, tmp_path, noise):
    changes = {"scans": {"files": "scans/*.h5", "simulate": {"scansets": 16, "noise_uk": 3.0, "r": 0.0, "seed": 1}}}
    changes |= {
        "splits": {"by": ["direction", "time"]},
        "noise": {"kind": noise},
        "simulations": {"count": 20, "lmax": None},
    }
    with bkpure.Pipeline(write_config(tmp_path, CHANNEL, **changes), comm) as job:
        assert len(job.null_tests()) == 6
        assert min(test.probability for test in job.null_tests()) > 0.001
    for index, path in enumerate(sorted((tmp_path / "scans").iterdir())):
        scanset = bkpure.read_scanset(path)
        diff = np.array([scanset.row("diff", pair) for pair in range(len(scanset.pairs))])
        pickup = np.sign(np.gradient(np.unwrap(scanset.az, period=360)))
        ra = np.array([scanset.pointing(pair)[1] for pair in range(len(diff))])
        diff = diff + 3 * pickup * np.sin(18 * ra) * np.real([scanset.pointing(p)[3] ** 2 for p in range(len(diff))])
        bkpure.write_scanset(tmp_path / f"bad/{index:02}.h5", replace(scanset, diff=diff))
    changes["scans"] = {"simulate": None, "files": "bad/*.h5", "unit": "uK"}
    call("report" if noise == "model" else "spectra", write_config(tmp_path, CHANNEL, output="second", **changes))
    summary = json.loads((tmp_path / "second/summary.json").read_text())
    worst = min(summary["null_tests"], key=lambda test: test["pte"])
    assert worst["split"] == "direction"
    assert worst["pte"] < 1e-4
    assert "of the split by direction has a probability" in " ".join(summary["warnings"])
    assert noise != "model" or "<h3>Null tests</h3>" in (tmp_path / "second/report.html").read_text()
