import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.estimators.eb_maps import eb_maps
from bkpure.estimators.estimators import SPECTRA, components
from bkpure.observation.coverage import Coverage
from bkpure.simulations.signal import through_matrix
from bkpure.sky.spectra import to_dl
from bkpure.spectra import reachable
from bkpure.spectra.probes import Probes
from bkpure.spectra.windows import CASES
from literal import exact
from support import close, dense, sky_alm, small_matrix

pytestmark = pytest.mark.mpi
LMAX, BINS = 36, [8, 18, 30]
BEAM = bkpure.gaussian_beam(300, LMAX)
GRIDS = {"radec": None, "healpix": bkpure.HealpixGrid(16)}


@pytest.fixture(scope="module", params=GRIDS)
def analysis(request, comm):
    matrix = small_matrix(comm, GRIDS[request.param])
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM))
    purifier = bkpure.eigen_purifier(matrix.coverage, e, b, fraction=0.15, solver="lapack")
    return matrix, bkpure.Estimators(matrix.coverage, BINS, comm, purifier, purify_e=request.param == "healpix")


def smooth_mask(grid):
    """Uniform coverage under a smooth mask on the BICEP2 field."""
    theta, phi = grid.centres(np.arange(grid.size))
    x, y = ((np.degrees(phi) + 180) % 360 - 180) / 50, (np.degrees(theta) - 147.5) / 12
    mask = np.where((np.abs(x) < 1) & (np.abs(y) < 1), (np.cos(np.pi * x / 2) * np.cos(np.pi * y / 2)) ** 4, 0)
    pixels = np.flatnonzero(mask)
    return Coverage(grid, pixels, np.tile([1.0, 1, 0, 1], (len(pixels), 1))).apodized(mask)


def at_centres(coverage, alm):
    where = coverage.grid.centres(coverage.pixels)
    return coverage.apodize(np.concatenate([exact(alm[:1], 0, *where), exact(alm[1:], 2, *where)]).T[:, :, None])


def test_pull_back_is_the_transpose_of_every_field(analysis):
    estimators, rng = analysis[1], np.random.default_rng(0)
    for field in estimators.all_fields:
        maps = rng.standard_normal((len(estimators.coverage.pixels), components(field), 4))
        amplitudes = rng.standard_normal((estimators.starts[-1], 4))
        close(
            np.tensordot(maps, estimators.pull_back(field, amplitudes), ([0, 1], [0, 1])),
            estimators.amplitudes(field, maps).T @ amplitudes,
        )


@pytest.mark.parametrize("grid", [bkpure.RaDecGrid(shape=(50, 118)), bkpure.HealpixGrid(128)], ids=["radec", "healpix"])
def test_on_a_smooth_mask_smith_removes_the_leakage_and_all_signs_are_healpys(comm, grid):
    coverage = smooth_mask(grid)
    estimators = bkpure.Estimators(coverage, [40, 80, 120], comm)
    flat = 1 / np.maximum(to_dl(np.arange(151)), 1) * (np.arange(151) > 1)
    alms = [sky_alm(seed, 150, 0, tt=flat)[0] for seed in range(6)]

    def powers(t, e, b):
        maps = np.concatenate([at_centres(coverage, np.array([t * alm, e * alm, b * alm])) for alm in alms], axis=2)
        return {name: values.mean(axis=0) for name, values in estimators.powers(estimators.analyse(maps)).items()}

    only_e, only_b = powers(1, 1, 0), powers(1, 0, 1)
    assert (only_e["smith"][2] < 2e-3 * only_e["normal"][2]).all()
    for name in ("normal", "smith"):
        assert np.allclose(only_e[name][[0, 1, 3]], 1, atol=0.3)
        assert np.allclose(only_b[name][[2, 5]], 1, atol=0.3)
    e, b = eb_maps(coverage, at_centres(coverage, np.array([alms[0], alms[0], -alms[1]]))[:, :, 0], 2, 150)
    for found, alm in ((e, alms[0]), (b, -alms[1])):
        band = hp.almxfl(alm, np.arange(151) > 30)
        assert np.corrcoef(found, at_centres(coverage, np.array([band] * 3))[:, 0, 0])[0, 1] > 0.5


def test_curved_band_powers_are_healpys_on_the_whole_sky(comm):
    grid, sky = bkpure.HealpixGrid(16), np.random.default_rng(0).standard_normal((2, 3, 3072))
    estimators = bkpure.Estimators(Coverage(grid, np.arange(3072), np.tile([1.0, 1, 0, 1], (3072, 1))), BINS, comm)
    ell, first, second = np.arange(30), *(hp.map2alm(maps, 29, iter=0) for maps in sky)
    crossed = np.array([hp.alm2cl(first["TEB".index(x)], second["TEB".index(y)]) for x, y in SPECTRA])
    sums = np.add.reduceat(np.vstack([crossed * to_dl(ell), np.ones(30)]) * (2 * ell + 1), BINS[:-1], axis=1)
    close(estimators.band_powers(*sky)["normal"], sums[:-1] / sums[-1])


@pytest.mark.parametrize("arc", [False, True], ids=["pixels", "arc modes"])
def test_exact_windows_and_covariance_equal_the_dense_formulas(analysis, arc, monkeypatch):
    monkeypatch.setattr("bkpure.obsmat.band_limited.arc_sizes", lambda *_: arc or None)
    matrix, estimators = analysis
    ell = np.arange(LMAX + 1)
    sky = bkpure.Spectra(1 + ell, 2 + 0 * ell, 1 / (1 + ell), np.cos(ell / 3))
    windows = bkpure.exact_windows(
        matrix, estimators, BEAM, {"all": sky.smoothed(BEAM), "b": bkpure.Spectra(bb=sky.bb).smoothed(BEAM)}
    )
    rows = estimators.analyse(dense(matrix).reshape(len(matrix.coverage.pixels), 3, -1))
    where = hp.pix2ang(16, matrix.tiling.sky.pixels)
    for model, spectra in (("all", sky), ("b", bkpure.Spectra(bb=sky.bb))):
        c = bkpure.pixel_covariance(spectra.smoothed(BEAM), *where).transpose(1, 0, 3, 2).reshape(3 * len(where[0]), -1)
        for name, fields in estimators.fields.items():
            g = {x + y: rows[fields[x]] @ c @ rows[fields[y]].T for x in "TEB" for y in "TEB"}
            close(windows.expected(name, spectra)[:4], [estimators.band_sums(np.diag(g[s])) for s in SPECTRA[:4]])
            sums = estimators.band_sums
            wanted = np.array(
                [[sums(sums(g[x + z] * g[y + w] + g[x + w] * g[y + z]).T).T for z, w in SPECTRA] for x, y in SPECTRA]
            )
            close(windows.bb_covariance(model, name), wanted[2, 2], 1e-9)
            if model == "all":
                close(windows.covariances[model][name], wanted.transpose(0, 2, 1, 3))


def test_exact_windows_equal_monte_carlo_within_its_error(analysis):
    matrix, estimators = analysis
    wanted, found = (
        bkpure.exact_windows(matrix, estimators, BEAM),
        bkpure.monte_carlo_windows(matrix, estimators, BEAM, 40),
    )
    for name in estimators.fields:
        pulls = (found.values[name] - wanted.values[name])[:, :, 2:] / found.errors[name][:, :, 2:]
        assert 0.8 < pulls.std() < 1.35
        for case, difference, error in zip(
            CASES, found.values[name] - wanted.values[name], found.errors[name], strict=True
        ):
            assert (np.abs(difference.sum(axis=1)) < 4 * np.linalg.norm(error, axis=1)).all(), case


def test_exact_covariance_equals_that_of_simulations_within_their_error(analysis):
    matrix, estimators = analysis
    model, count = bkpure.SkyModel(BEAM), 600
    wanted = bkpure.exact_windows(matrix, estimators, BEAM, {"scalar": model.spectra("scalar")}).covariances["scalar"]
    for name, powers in estimators.powers(
        estimators.analyse(through_matrix(matrix, model, "scalar", range(count)))
    ).items():
        scatter = (powers - powers.mean(axis=0)).reshape(count, -1)
        products = scatter[:, :, None] * scatter[:, None]
        pulls = (products.mean(axis=0) - wanted[name].reshape(12, 12)) / products.std(axis=0) * np.sqrt(count)
        assert np.abs(pulls).max() < 4.5


def test_compressed_bases_lose_nothing_that_matters(comm, monkeypatch):
    matrix = small_matrix(comm, bkpure.HealpixGrid(16), field_of_view=8.0, throw=25.0)
    estimators, model = (
        bkpure.Estimators(matrix.coverage, BINS, comm),
        {"tensor": bkpure.SkyModel(BEAM).spectra("tensor")},
    )
    whole = bkpure.exact_windows(matrix, estimators, BEAM, model)
    monkeypatch.setattr(reachable, "FEW_MODES", 0)
    batches = Probes([estimators], None, 50)
    assert sum(part.stop - part.start for _, part in batches.parts) < 0.4 * estimators.starts[-1]
    area = matrix.coverage.grid.areas(matrix.coverage.pixels).sum()
    held = [basis.nbytes for basis in batches.bases.values()]
    assert 1 <= reachable.basis_bytes(estimators.bins, area) / (sum(held) + max(held)) < 2
    few = bkpure.exact_windows(matrix, estimators, BEAM, model)
    for name in estimators.fields:
        close(few.values[name], whole.values[name], 1e-4)
        close(few.bb_covariance("tensor", name), whole.bb_covariance("tensor", name), 1e-4)


def test_window_statistics_give_the_papers_table(reference):
    tables = np.array([np.loadtxt(path) for path in sorted(reference.glob("bicep2_2014/*bpwf_bin*.txt"))])
    paper = [
        [37, 46.4, 54], [59, 73.4, 86], [92, 107.2, 121], [125, 140.7, 157], [158, 173.7, 192], [189, 205.4, 227],
        [220, 237.2, 262], [253, 270.2, 298], [285, 302.9, 333],
    ]  # fmt: skip
    assert np.round(bkpure.window_statistics(tables[:, :, 4], tables[0, :, 0]), 1).tolist() == paper


def test_statistics_of_analytic_cases():
    gaussian = np.exp(-0.5 * ((np.arange(400) - 200.5) / 20) ** 2)
    assert bkpure.window_statistics(gaussian[None])[0] == pytest.approx([181, 200.5, 219], abs=1)
    assert bkpure.r_limit(np.array([3.0, 8.0]), np.array([1.0, 4.0])) == pytest.approx(1.96 / 5)


def test_a_bin_without_modes_is_refused(comm):
    with pytest.raises(bkpure.InputError, match=r"spectra\.bins: the map has no mode from l = 2 to 3"):
        bkpure.Estimators(smooth_mask(bkpure.RaDecGrid(shape=(10, 24))), [2, 3, 50], comm)


def test_a_maps_colour_scale_ignores_its_unobserved_pixels():
    coverage = Coverage(bkpure.RaDecGrid(shape=(2, 2)), np.arange(4), np.tile([1.0, 1, 0, 1], (4, 1)))
    figure = bkpure.plot_maps(coverage, {"Q": np.array([np.nan, 1, 2, 7])})
    assert figure.axes[0].images[0].get_clim() == (0, 7)
