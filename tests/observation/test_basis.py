"""The smooth basis: against R, the covariance and the purifier on pixels, and through the commands."""

import json
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse

import bkpure
from bkpure.grids.lattice import Lattice
from bkpure.observation.banded import BandedFactor
from bkpure.observation.basis import Basis
from bkpure.observation.footprint import find_footprints
from bkpure.obsmat.build import build_matrices
from bkpure.obsmat.coarse_sky import coarse_response, on_coarse_sky, stencil
from bkpure.obsmat.on_basis import matrix_on_basis, tiling_on_nodes
from bkpure.purification.resolvent import Resolvent
from chain_support import STEPS, observation, timed
from resume_support import same
from support import call, close, dense, mpirun, sky_alm, small_matrix, write_config, write_sky

FITS = (bkpure.filter_step("poly"), bkpure.filter_step("ground"))
FOURIER = (STEPS[5], STEPS[6], bkpure.filter_step("common-mode", streams=["T"]), STEPS[8])


@pytest.mark.parametrize("degree", [3, 5, 7])
def test_the_splines_are_scipys(degree):
    """On the equator's row of nodes, which are 10 degrees apart."""
    phi, spline = np.linspace(0, 2 * np.pi, 101), scipy.interpolate.BSpline.basis_element(np.arange(degree + 2), False)
    lattice, middle = Lattice(10.0, degree), (degree + 1) / 2
    nodes, values = lattice.splines(np.full(101, np.radians(93)), phi)
    at_origin = lattice.splines(np.radians([90.001]), np.radians([0.001]))
    node = at_origin[0][0, at_origin[1].argmax()]
    wanted = spline(middle + 0.3) * np.nan_to_num(spline(middle + (np.degrees(phi) + 180) % 360 / 10 - 18))
    close((values * (nodes == node)).sum(axis=1), wanted)


@pytest.mark.parametrize("seed", range(3))
def test_the_splines_sum_to_1_and_follow_a_smooth_field_everywhere(seed):
    rng, lattice = np.random.default_rng(seed), Lattice(9.0 + seed, 3 + 2 * seed)
    theta, phi = np.arccos(rng.uniform(-1, 1, 20_000)), rng.uniform(0, 2 * np.pi, 20_000)
    nodes, values = lattice.splines(theta, phi)
    close(values.sum(axis=1), np.ones(len(theta)))
    splines = scipy.sparse.csr_matrix((values.ravel(), nodes.ravel(), nodes.shape[1] * np.arange(len(theta) + 1)))
    field = np.cos(3 * theta) + np.sin(theta) ** 2 * np.cos(2 * phi)
    close(splines @ np.linalg.lstsq((splines.T @ splines).toarray(), splines.T @ field, 1e-12)[0], field, 1e-3)


def test_the_banded_factor_is_choleskys():
    matrix = scipy.sparse.diags([1.0, 0.3, 4, 0.3, 1.0], [-70, -1, 0, 1, 70], (300, 300), "csr")
    inverse, factor = np.linalg.inv(np.linalg.cholesky(matrix.toarray())), BandedFactor(matrix)
    close(factor.solve(np.eye(300)), inverse)
    close(factor.solve_transpose(np.eye(300)), inverse.T)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("chain", "demodulated", "deproject"),
    [
        (FITS, False, ("gain",)),
        (FITS, True, ()),
        (FOURIER, False, ("gain",)),
        (FOURIER, False, ()),
        (FOURIER, True, ()),
        (FOURIER, "alike", ()),
    ],
)
def test_r_built_on_the_basis_is_that_on_pixels_taken_to_it(comm, chain, demodulated, deproject):
    scansets = timed(2, bool(demodulated), "IAU")
    if demodulated == "alike":
        scansets = [replace(each, weight_u=each.weight_q) for each in scansets]
    seen, lattice = observation(scansets, chain, deproject=deproject), Lattice(7.0, 5 if demodulated else 3)
    pixels = bkpure.build_matrix(seen, comm).apodized("inverse-variance", smoothing_deg=4)
    basis, whole = Basis(pixels.coverage, lattice), dense(pixels)
    wanted = basis.from_map.apply(whole.reshape(len(whole), 3, -1)).reshape(-1, *whole.shape[1:])
    seen = replace(seen, lattice=lattice)
    close(dense(build_matrices(seen, find_footprints(seen, comm), comm, rows=[basis])[0]), wanted)
    close(dense(matrix_on_basis(pixels, basis, tiling_on_nodes(pixels.coverage, pixels.tiling, lattice))), wanted)


@pytest.mark.mpi
def test_the_purifier_and_its_windows_are_the_dense_formulas(comm, folder):
    pixels = small_matrix(comm, bkpure.RaDecGrid(shape=(14, 30)), tile_side=3, samples=70)
    lattice, beam = Lattice(5.0, 5), bkpure.gaussian_beam(300, 47)
    coverage, basis, identity = pixels.coverage, Basis(pixels.coverage, lattice), np.eye(pixels.coverage.n_observed)
    c_e = bkpure.observed_covariance(pixels, bkpure.red_spectra(beam)[0]).multiply(identity)
    whole = dense(pixels)
    matrix = matrix_on_basis(pixels, basis, tiling_on_nodes(coverage, pixels.tiling, lattice))
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(beam))
    bkpure.Purifier.of(Resolvent(1e-3), basis, e, b).save(folder / "purifier.h5")
    purifier = bkpure.Purifier.load(folder / "purifier.h5", comm)
    u = np.kron(basis.splines.toarray()[coverage.polarized][:, basis.row_coverage.polarized], np.eye(2))
    weighted = u.T * np.repeat(basis.areas[coverage.polarized], 2)
    wanted = u @ np.linalg.solve(weighted @ c_e @ weighted.T / purifier.info["sigma2"] + weighted @ u, weighted)
    maps = coverage.with_vectors(np.zeros((len(coverage.pixels), 3, len(identity))), identity)
    close(coverage.vectors(purifier.apply(maps)), wanted, 2e-3)
    # The mean power of a sky is the sum of those of the columns of a square root of its covariance.
    estimators, spectra = bkpure.Estimators(coverage, [10, 22, 34], comm, purifier), bkpure.Spectra(bb=np.ones(48))
    patch = matrix.tiling.sky
    sky = bkpure.pixel_covariance(spectra.smoothed(beam), *bkpure.HealpixGrid(16).centres(patch.pixels))
    values, vectors = np.linalg.eigh(sky.transpose(1, 0, 3, 2).reshape(3 * len(patch), -1))
    columns = (whole.reshape(3 * len(whole), -1) @ (vectors * np.sqrt(values.clip(0)))).reshape(len(whole), 3, -1)
    powers, windows = estimators.powers(estimators.analyse(columns)), bkpure.exact_windows(matrix, estimators, beam)
    for name, power in powers.items():
        close(windows.expected(name, spectra)[1:3], power.sum(axis=0)[1:3], 1e-7)


@pytest.mark.mpi
def test_covariances_of_band_powers_on_the_basis_are_those_of_the_way_through_r(comm):
    pixels, lattice = small_matrix(comm, bkpure.RaDecGrid(shape=(14, 30)), tile_side=2), Lattice(6.0)
    coverage, beam = pixels.coverage, bkpure.gaussian_beam(300, 40)
    matrix = matrix_on_basis(pixels, Basis(coverage, lattice), tiling_on_nodes(coverage, pixels.tiling, lattice))
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(beam))
    purifier = bkpure.Purifier.of(Resolvent(1e-3), Basis(coverage, lattice), e, b)
    estimators, model = bkpure.Estimators(coverage, [10, 20, 28], comm, purifier), bkpure.SkyModel(beam)
    windows = bkpure.exact_windows(matrix, estimators, beam, {"scalar": model.spectra("scalar")})
    patch, whole = matrix.tiling.sky, dense(matrix)
    sky = bkpure.pixel_covariance(model.spectra("scalar"), *bkpure.HealpixGrid(16).centres(patch.pixels))
    amplitudes = estimators.analyse_rows(whole.reshape(len(whole), 3, -1))
    sky, last = sky.transpose(1, 0, 3, 2).reshape(3 * len(patch), -1), slice(estimators.starts[1], None)
    t, pure = amplitudes["T"][last], amplitudes["pure B"][last]
    wanted = np.sum((t @ sky @ t.T) * (pure @ sky @ pure.T) + (t @ sky @ pure.T) * (pure @ sky @ t.T))
    assert windows.covariances["scalar"]["matrix"][5, 1, 5, 1] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.mpi
def test_r_for_a_coarse_sky_sees_a_smooth_one_as_before(comm, folder):
    fine, alm = small_matrix(comm, nside=64), sky_alm(3, lmax=30)

    def observed(matrix, alm):
        return matrix.observe_patch(matrix.tiling.sky.tqu(alm))

    wanted, response = observed(fine, alm), coarse_response(fine.tiling.sky, 32, 64)
    on_coarse_sky(fine, 32).save(folder / "coarse.h5")
    coarse = bkpure.ObservationMatrix.load(folder / "coarse.h5", comm)
    close(observed(coarse, alm), wanted, 5e-3)
    alm = sky_alm(4, lmax=64, fwhm=0.0, tt=1.0 * (np.arange(65) == 60))
    theta, phi = hp.pix2ang(64, fine.tiling.sky.pixels)
    pixels, weights = stencil(32, theta, phi)
    true = fine.tiling.sky.tqu(alm)[0]
    slope = (hp.alm2map(alm[0], 32)[pixels] * weights).sum(axis=1) @ true / (true @ true)
    assert 1 - response[60] == pytest.approx(1 - slope, rel=0.3)


ON_BASIS = {
    "scans": {"simulate": {"tile_side": 3, "samples": 120, "timestreams": True, "noise_uk": 0.1}},
    "map": {"shape": [24, 54]}, "sky": {"nside": 128}, "windows": {"covariances": ["tensor"]},
    "purifier": {"basis_deg": 4.0, "method": "resolvent", "regularization": 1e-4}, "splits": {"by": ["pairs"]},
}  # fmt: skip


def test_a_whole_run_on_the_basis_and_the_commands_that_need_pixels(tmp_path):
    config = write_config(tmp_path, **ON_BASIS)
    mpirun(2, "run", config)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["n_observed"] < 24 * 54 / 3
    assert summary["r_limit"]["matrix"] < 0.02 * summary["r_limit"]["normal"]
    assert summary["r_limit_matrix_simulations"]["normal"] == pytest.approx(summary["r_limit"]["normal"], rel=0.2)
    call("purify", config, tmp_path / "out/map.fits", "-o", tmp_path / "pure.fits")
    grid = bkpure.RaDecGrid(shape=(24, 54))
    close(*(bkpure.read_map(path, grid)[0] for path in (tmp_path / "pure.fits", tmp_path / "out/pure_b.fits")))
    sky = write_sky(tmp_path / "sky.fits", np.random.default_rng(0).standard_normal((3, 12 * 128**2)))
    assert "R on the map's pixels" in call("observe", config, sky, "-o", tmp_path / "seen.fits")
    call("covariance", write_config(tmp_path, **ON_BASIS | {"output": "one"}))
    same(tmp_path / "one/covariance.h5", tmp_path / "out/covariance.h5", 1e-11)


@pytest.mark.parametrize("solver", ["lapack", "slepc"])
def test_eigenvectors_on_the_basis_of_a_toast_matrix(tmp_path, solver):
    common = {"sky": {"nside": 32}, "map": {"grid": "healpix"}}
    call(
        "export", write_config(tmp_path, scans={"simulate": {"tile_side": 3}}, **common), "--obsmat", tmp_path / "r.npz"
    )
    scans, purifier = (
        {"simulate": None, "toast_matrix": "r.npz"},
        {"basis_deg": 4.0, "spline_degree": 5 if solver == "lapack" else 3, "solver": solver, "fraction": 0.15},
    )
    call(
        "spectra",
        write_config(tmp_path, output="again", scans=scans, purifier=purifier, windows={"covariances": []}, **common),
    )
    limits = json.loads((tmp_path / "again/summary.json").read_text())["r_limit"]
    assert limits["matrix"] < 0.1 * limits["normal"]


def test_the_plan_suggests_a_spacing_and_refuses_a_wrong_one(tmp_path):
    fine = {"map": {"shape": [24, 54]}}
    assert "purifier.basis_deg = 4.2 or less" in call("plan", write_config(tmp_path, **fine))
    assert (
        "purifier.basis_deg = 4.2"
        in call("plan", tmp_path / "run.toml", "--memory-gb", "0.01", status=2).split("error")[1]
    )
    assert "use 4.2 or less" in call("plan", write_config(tmp_path, purifier={"basis_deg": 6.0}, **fine), status=2)
    quintic = write_config(tmp_path, purifier={"spline_degree": 5}, **fine)
    assert "purifier.basis_deg = 3.7 or less" in call("plan", quintic)
    assert "one of [3, 5, 7]" in call("plan", write_config(tmp_path, purifier={"spline_degree": 4}), status=2)
    assert "times the map's pixels" in call(
        "plan", write_config(tmp_path, purifier={"basis_deg": 1.0}, **fine), status=2
    )
