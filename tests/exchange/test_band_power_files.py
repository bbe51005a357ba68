"""Band powers in CMBlikes and SACC files, ours and other people's, and the command that fits them."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import sacc
from astropy.io import fits

import bkpure
from bkpure.sky.spectra import to_dl
from gaussian_modes import THREE, Experiment
from support import call, close

FORMATS = {"a.dataset": (bkpure.write_cmblikes, bkpure.read_cmblikes), "a.fits": (bkpure.write_sacc, bkpure.read_sacc)}
TWO = Experiment((95, 150), (30, 30), (3.0, 3.0), foregrounds=bkpure.Foregrounds())
PUBLISHED = """
[fit]
channels = ["B2K", "P217", "P353"]
bands = [1, 5]

[fit.parameters]
dust = { min = 0, max = 15 }
dust_beta = { mean = 1.59, sigma = 0.11 }
sync = 0
"""


def same(found, wanted, names=("values", "noise", "fiducial", "covariance", "windows")):
    assert list(found.spectra) == list(wanted.spectra)
    for name in names:
        scale = wanted.errors if name != "windows" else np.ones((1, 1, 1))
        scale = np.multiply.outer(scale, scale) if name == "covariance" else scale
        close(getattr(found, name) / scale, getattr(wanted, name) / scale, 1e-6)


@pytest.mark.parametrize("name", FORMATS)
def test_exported_band_powers_come_back_whole(tmp_path, caplog, name):
    """The channels' names do not sort in their order, the maps are delensed, and one is a template."""
    powers = next(replace(THREE, efficiency=0.4, lensing_amplitude=0.5).draws(1, 0))
    write, read = FORMATS[name]
    write(powers, tmp_path / name)
    found = read(tmp_path / name)
    same(found, powers)
    first, second = (bkpure.estimate_r(replace(each, growth=None), THREE.foregrounds) for each in (found, powers))
    assert first.value == pytest.approx(second.value, abs=1e-3 * second.sigma)
    (tmp_path / "a_bkpure.json").unlink()
    read(tmp_path / name)
    assert "a_bkpure.json: is missing" in caplog.text


def test_a_tracer_without_a_frequency_is_mentioned(tmp_path, caplog):
    bkpure.write_sacc(replace(Experiment().powers, channels=[bkpure.Channel("map")]), tmp_path / "a.fits")
    assert "map has no frequency" in caplog.text


def test_a_dataset_may_build_on_another_and_be_saved_on_windows(tmp_path):
    powers = next(THREE.draws(1, 0))
    bkpure.write_cmblikes(powers, tmp_path / "a.dataset")
    # Without its key, a table's columns are named by its comment.
    text = re.sub("cl_hat_order.*\n", "", (tmp_path / "a.dataset").read_text())
    (tmp_path / "a.dataset").write_text(text.replace("windows/", "windows\\"), "utf-8-sig", newline="\r\n")
    (tmp_path / "mine").mkdir()
    lines = [
        "DEFAULT(../a.dataset)",
        "maps_use = f93_B f225_B  # no E",
        "use_min=2",
        "covmat_scale = 2",
        "bkpure_extras =",
    ]
    (tmp_path / "mine/b.dataset").write_text("\n".join(lines))
    wanted = powers.select(bands=slice(1, None), channels=["f93", "f225"])
    same(bkpure.read_cmblikes(tmp_path / "mine/b.dataset"), replace(wanted, covariance=2 * wanted.covariance))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("nbins = 5", "needs one row for band 5"),
        ("maps_use = f90_B", "f90_B is not among the maps"),
        ("covmat_cl = f95_Bxf95_B", "has the shape"),
        ("cl_noise_order = f95_Bxf95_B", "has 11 columns"),
        ("cl_hat_file = none.dat", "there is no file"),
        ("cl_hat_includes_noise = maybe", "must be T or F"),
        ("like_approx = exact", "must be HL or gaussian"),
        ("INCLUDE(b.dataset)", "includes itself"),
        ("1 2 3", "no CMBlikes"),
    ],
)
def test_a_dataset_that_does_not_hold_together_is_refused(tmp_path, line, words):
    bkpure.write_cmblikes(TWO.powers, tmp_path / "a.dataset")
    (tmp_path / "b.dataset").write_text(f"DEFAULT(a.dataset)\n{line}\n")
    with pytest.raises(bkpure.InputError, match=words):
        bkpure.read_cmblikes(tmp_path / "b.dataset")


def write_as_others_do(powers, path, values, with_covariance):
    """D_l in mK^2 with frequencies in Hz, the pairs in reverse order, and a spectrum of T first."""
    file, ell = sacc.Sacc(), np.arange(2, powers.windows.shape[2])
    for channel in powers.channels:
        keys = {
            "nu": 1e9 * channel.bandpass.ghz,
            "bandpass": channel.bandpass.response,
            "ell": ell,
            "beam": 0.5 + 0 * ell,
        }
        file.add_tracer("NuMap", channel.name, spin=2, nu_unit="Hz", map_unit="mK_CMB", **keys)
    file.add_ell_cl("cl_00", "f95", "f95", [80.0], [1.0], window=sacc.BandpowerWindow(ell, np.ones((len(ell), 1))))
    for (i, j, kind), own, windows in zip(powers.spectra, values, powers.windows, strict=True):
        names = powers.channels[j].name, powers.channels[i].name
        window = sacc.BandpowerWindow(ell, (windows[:, 2:] * to_dl(ell)).T)
        file.add_ell_cl(f"cl_{kind[::-1].lower()}", *names, powers.centres, 1e-6 * own, window=window)
    if with_covariance:
        file.add_covariance([np.ones((1, 1)), 1e-12 * powers.covariance.reshape(values.size, -1)])
    file.save_fits(str(path))


def test_other_peoples_sacc_files_are_read(tmp_path, caplog):
    powers, path = next(TWO.draws(1, 0)), tmp_path / "cells_coadded.fits"
    write_as_others_do(powers, path, powers.values, False)
    with pytest.raises(bkpure.InputError, match="holds no covariance"):
        bkpure.read_sacc(path)
    write_as_others_do(powers, tmp_path / "cells_coadded_cov.fits", powers.values, True)
    found = bkpure.read_sacc(path)
    assert found.gaussian
    assert "Gaussian" in caplog.text
    assert found.channels[1].bandpass.centre == pytest.approx(150)
    write_as_others_do(powers, tmp_path / "cells_noise.fits", powers.noise, False)
    write_as_others_do(powers, tmp_path / "theory.fits", powers.fiducial, False)
    found = bkpure.read_sacc(path, fiducial=tmp_path / "theory.fits")
    assert not found.gaussian
    same(found, powers)
    fits.PrimaryHDU(np.ones((2, 2))).writeto(tmp_path / "map.fits")
    with pytest.raises(bkpure.InputError, match="holds no SACC band powers"):
        bkpure.read_sacc(tmp_path / "map.fits")


def test_the_published_band_powers_of_bicep2_give_the_published_r(reference):
    powers = bkpure.read_cmblikes(reference / "bicep2_2014/BICEP2.dataset")
    found = bkpure.estimate_r(powers.select(bands=slice(5)))
    close([found.value, found.high - found.value, found.value - found.low], [0.2, 0.07, 0.05], 0.02 / 0.2)


def test_those_of_bicep2_keck_and_planck_give_the_published_r_and_dust(reference, tmp_path):
    (tmp_path / "fit.toml").write_text(PUBLISHED)
    dataset = reference / "bkplanck_2015/BKPlanck_detset_comb_dust.dataset"
    call("fit", dataset, "--config", tmp_path / "fit.toml", "-o", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    found = summary["r_estimate"]
    assert found["value"] == pytest.approx(0.048, abs=0.005)
    assert found["upper_95"] == pytest.approx(0.12, abs=0.01)
    assert found["foregrounds"]["dust"] == pytest.approx(3.3, abs=0.3)
    assert found["errors"]["dust"] == pytest.approx(0.85, abs=0.15)
    assert summary["warnings"] == []
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 3


def test_a_blind_fit_shows_nothing_that_depends_on_bb(tmp_path):
    (tmp_path / "fit.toml").write_text("[fit]\nblind = true\n")
    shown = []
    for r in (0.0, 3.0):
        bkpure.write_cmblikes(replace(TWO.mean(r), theory=None), tmp_path / "a.dataset")
        log = call("fit", tmp_path / "a.dataset", "--config", tmp_path / "fit.toml", "-o", tmp_path / "out")
        files = {path.name: path.read_text() for path in (tmp_path / "out").iterdir()}
        shown.append(files | {"log": re.sub(r"\d\d:\d\d:\d\d", "", log)})
    assert shown[0] == shown[1]
    assert json.loads(shown[0]["summary.json"])["r_estimate"] is None
    assert "EE in numbers" in shown[0]["report.html"]
    with pytest.raises(bkpure.InputError, match=r"fit\.blind"):
        bkpure.fit_band_powers(TWO.powers, settings=bkpure.FitSettings(blind=True)).exported()


def test_the_fit_leaves_a_runs_summary_alone(tmp_path):
    bkpure.write_cmblikes(TWO.powers, tmp_path / "a.dataset")
    (tmp_path / "summary.json").write_text('{"format": "bkpure-summary"}')
    assert "choose another folder" in call("fit", tmp_path / "a.dataset", "-o", tmp_path, status=2)
