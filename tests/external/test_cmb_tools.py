"""Against NaMaster, Cobaya, BBPower and pixell. Run with `make check-external`; add -s to pytest to see the figures."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import bkpure
from bkpure.estimators.estimators import BB
from bkpure.pipeline.stages.ensembles import realisations
from bkpure.sky.spectra import to_dl
from gaussian_modes import THREE, Experiment
from others import other
from support import GRID, close, mpirun, write_config

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("polconv", ["COSMO", "IAU"])
def test_pixell_opens_our_maps_at_the_right_coordinates_and_with_the_right_sign(tmp_path, polconv):
    values = np.random.default_rng(0).standard_normal((3, GRID.size))
    bkpure.write_map(tmp_path / "map.fits", GRID, values, polconv=polconv)
    other("pixell", tmp_path / "map.fits", tmp_path / "out.npz")
    found, (theta, phi) = np.load(tmp_path / "out.npz"), GRID.centres(np.arange(GRID.size))
    close(found["values"].reshape(3, -1), values, 0)
    close(found["where"][0].ravel(), np.pi / 2 - theta)
    close(np.exp(1j * found["where"][1].ravel()), np.exp(1j * phi))


def test_cobayas_likelihood_peaks_at_the_injected_r(tmp_path):
    injected = 0.3
    scans = {"scansets": 16, "scansets_per_phase": 4, "elevation_steps": 4, "elevation_step": 1.2, "tile_side": 2}
    scans |= {"halfscans": 8, "samples": 70, "timestreams": True, "r": injected, "noise_uk": 0.5}
    config = write_config(
        tmp_path, scans={"simulate": scans}, sky={"nside": 128, "beam_fwhm_arcmin": 180.0}, map={"shape": [17, 40]},
        purifier={"lmax": 130}, simulations={"count": 200, "lmax": 130, "per_pass": 100}, noise={"kind": "model"},
        spectra={"bins": [20, 45, 70, 95]}, windows={"covariances": []},
    )  # fmt: skip
    mpirun(2, "export", config, "--cmblikes", tmp_path / "likes/ours.dataset")
    lensed, tensor, r = bkpure.fiducial_spectra("lensed"), bkpure.fiducial_spectra("tensor"), np.linspace(0, 1, 501)
    dl = to_dl(np.arange(lensed.lmax + 1))
    np.savez(tmp_path / "theory.npz", ee=dl * lensed.ee, bb=dl * (lensed.bb + r[:, None] * tensor.bb))
    other("cobaya", tmp_path / "likes/ours.dataset", tmp_path / "theory.npz", tmp_path / "out.npy")
    log_likelihood = np.load(tmp_path / "out.npy")
    low, high = r[log_likelihood > log_likelihood.max() - 0.5][[0, -1]]
    peak, error = r[np.argmax(log_likelihood)], (high - low) / 2
    print(f"injected r = {injected}; Cobaya gives {peak:.3f} +- {error:.3f}")
    assert 0.02 < error < injected / 3
    assert abs(peak - injected) < 2 * error


def test_our_fit_and_cobayas_recover_r_from_three_channels_and_agree(tmp_path, comm, reference):
    """The app, with the Simons Observatory's bandpasses."""
    shutil.copytree(ROOT / "apps/channels", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    for name, theirs in (("f090", "MF1"), ("f150", "MF2"), ("f230", "UHF1")):
        shutil.copy(reference / f"so_sat/bandpass_{theirs}.txt", tmp_path / f"{name}.txt")
    config, dataset = tmp_path / "joint.toml", tmp_path / "likes/joint.dataset"
    mpirun(2, "export", config, "--cmblikes", dataset, "--sacc", tmp_path / "cells.fits", timeout=1200)
    with bkpure.Joint(config, comm) as job:
        ours, powers = job.estimate_r(), job.band_powers()
    lensed, tensor = bkpure.fiducial_spectra("lensed"), bkpure.fiducial_spectra("tensor")
    dl = to_dl(np.arange(lensed.lmax + 1))
    theory = {"ee": dl * lensed.ee, "lensing": dl * lensed.bb, "tensor": dl * tensor.bb}
    np.savez(tmp_path / "in.npz", **theory, maps=["f090_B", "f150_B", "f230_B"], bins=3, interval=[ours.low, ours.high])
    other("bicep_keck", dataset, tmp_path / "in.npz", tmp_path / "out.npy")
    r, dust, _, chi2, *ends = np.load(tmp_path / "out.npy")
    print(f"ours {ours.value:.4f} ({ours.low:.4f} to {ours.high:.4f}), {ours.foregrounds}, chi2 {ours.chi2:.2f}")
    print(f"Cobaya's {r:.4f}, dust {dust:.2f}, chi2 {chi2:.2f}; at the ends of our interval that is higher by {ends}")
    error = (ours.high - ours.low) / 2
    assert error < 0.03 / 2, "the field must be large enough to tell this r from zero"
    assert scipy.stats.chi2.sf(ours.chi2, ours.dof) > 1e-3
    assert abs(ours.value - 0.03) < 2.5 * error
    assert abs(r - ours.value) < 0.1 * error
    close(ends, [1, 1], 0.2)
    other("sacc_file", tmp_path / "cells.fits", tmp_path / "read.npz")
    close(np.load(tmp_path / "read.npz")["mean"], (powers.values / to_dl(powers.centres)).ravel())


@pytest.mark.skipif("BBPOWER_PATH" not in os.environ, reason="needs the folders of BBPower, BBPipe and fgbuster")
@pytest.mark.parametrize("name", ["single", "joint"])
def test_bbpower_finds_our_r_in_our_files(tmp_path, name):
    foregrounds = bkpure.Foregrounds(dust=10.0, sync=0.0)
    experiment = Experiment(n_mode=100) if name == "single" else replace(THREE, n_mode=100, foregrounds=foregrounds)
    settings = bkpure.FitSettings(parameters={"sync": 0})
    fit = bkpure.fit_band_powers(next(experiment.draws(1, 0, 0.03)), experiment.foregrounds, settings)
    bkpure.write_sacc(fit.exported(), tmp_path / f"{name}.fits")
    theory = fit.powers.theory
    ell = np.arange(2, theory.lensed.lmax + 1)
    for r in (0, 1):
        bb = theory.lensed.bb + r * theory.tensor.bb
        columns = [to_dl(ell) * cl[ell] for cl in (theory.lensed.tt, theory.lensed.ee, bb, theory.lensed.te)]
        np.savetxt(tmp_path / f"r{r}.dat", np.column_stack([ell, *columns]))
    other("bbpower", *(tmp_path / file for file in (f"{name}.fits", "r0.dat", "r1.dat", "out.npy")))
    (r, dust), ours = np.load(tmp_path / "out.npy"), fit.estimate
    print(
        f"ours {ours.value:.5f} ({ours.low:.5f} to {ours.high:.5f}), {ours.foregrounds}; BBPower's {r:.5f}, {dust:.3f}"
    )
    assert abs(r - ours.value) < 0.1 * (ours.high - ours.value)
    assert dust == pytest.approx(ours.foregrounds.get("dust", 0), rel=0.01)


def test_we_read_the_layout_of_the_newest_sacc(tmp_path):
    powers = next(THREE.draws(1, 0))
    bkpure.write_sacc(powers, tmp_path / "ours.fits")
    other("resave", tmp_path / "ours.fits", tmp_path / "newest.fits")
    found = bkpure.read_sacc(tmp_path / "newest.fits")
    for name in ("values", "covariance", "windows"):
        close(getattr(found, name), getattr(powers, name))


def test_on_the_chilean_example_we_leak_100_times_less_than_namaster(tmp_path, comm):
    """NaMaster gets the same filtered simulations, and its best of our mask and three of its own."""
    config = ROOT / "apps/chile/chile.toml"
    mpirun(2, "spectra", config, timeout=900)
    with bkpure.Pipeline(config, comm) as job:
        coverage, bins, raw = job.coverage, job.inputs.bins, job.results().raw
        sets = [
            next(realisations(job.product("simulations"), kind, coverage, comm))[:, :, :16]
            for kind in ("scalar", "tensor")
        ]
    z = np.where(coverage.z > 0, coverage.z, 1)[:, [0, 1, 1], None]
    maps, mask = np.nan_to_num(coverage.expand(np.concatenate(sets, axis=2) / z))[:, 1:], np.zeros(coverage.grid.size)
    mask[coverage.pixels] = coverage.z[:, 1]
    # Dividing by the response to tensors puts both in the same units, whatever each corrects for.
    ours, theirs = raw["scalar"]["matrix"][:16, BB].mean(axis=0) / raw["tensor"]["matrix"][:16, BB].mean(axis=0), []
    for taper in (0, 10, 20, 30):
        np.savez(tmp_path / "in.npz", maps=maps, mask=mask, bins=bins, taper=taper, lmax=3 * coverage.grid.nside - 1)
        other("namaster", tmp_path / "in.npz", tmp_path / "out.npy")
        leaked, signal = np.load(tmp_path / "out.npy").reshape(2, 16, -1).mean(axis=1)
        theirs.append(np.abs(leaked / signal))
    print(f"leaked BB as r: ours {ours}; NaMaster's best {np.min(theirs, axis=0)}")
    assert (100 * ours < np.min(theirs, axis=0)).all()
