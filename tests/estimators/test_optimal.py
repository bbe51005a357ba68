"""The optimal estimator, its exact errors and its bound: against dense algebra, and against simulations."""

import json
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.estimators.estimators import BB, EE
from bkpure.estimators.wiener import wiener_skies
from bkpure.parallel.comm import my_slice
from bkpure.pipeline.stages.ensembles import realisations
from bkpure.scans.simulate import Signal
from bkpure.sky.realise import draw_sky, random_stream
from source_support import gaussian_source
from support import SMALL, call, close, merged, sky_alm, small_matrix, write_config, write_sky

FIELD = merged(SMALL, {
    "scans": {"simulate": {"tile_side": 3, "samples": 70, "latitude": -88.0}},
    "sky": {"nside": 64, "beam_fwhm_arcmin": 240.0, "interpolation": "bilinear"},
    "map": {"shape": [14, 30]},
    "filters": {"template": None},
    "purifier": {"method": "resolvent", "regularization": 1e-4, "lmax": 110},
    "simulations": {"count": 8, "lmax": 110, "kind": "matrix"},
    "noise": {"depth_nk_deg": 30.0},
    "spectra": {"bins": [10, 25, 40, 55, 70], "optimal": True},
    "windows": {"covariances": []},
})  # fmt: skip
HEALPIX = {"map": {"shape": None, "grid": "healpix", "nside": 32}}
BASIS = {"purifier": {"basis_deg": 2.4}, "map": {"shape": [20, 44]}}


def dense(covariance):
    return covariance.multiply(np.eye(covariance.order))


@pytest.mark.mpi
def test_the_bound_and_the_exact_errors_are_the_dense_formulas(comm, folder):
    small = {"scans": {"simulate": {"tile_side": 2}}, "map": {"shape": [8, 18]}, "sky": {"nside": 32}}
    small |= {"spectra": {"bins": [10, 25, 40]}, "simulations": {"lensing_amplitude": 0.5, "count": 2}}
    config = comm.bcast(write_config(folder, FIELD, **small) if comm.rank == 0 else None)
    with bkpure.Pipeline(config, comm) as job:
        results, matrix, bound = job.results(), job.load_matrix(), job.summary()["sigma_r_bound"]
        measure = job.wiring.estimation.read(job.runner.job(job.wiring.errors))
        level = job.product("optimal").header
    beam, ell = bkpure.gaussian_beam(240, 110), np.arange(111)
    lensed, tensor = (bkpure.fiducial_spectra(name).smoothed(beam) for name in ("lensed", "tensor"))
    skies = [bkpure.Spectra(ee=lensed.ee, bb=0.5 * lensed.bb), bkpure.Spectra(bb=tensor.bb)]
    skies.append(bkpure.Spectra(bb=tensor.bb * (ell >= 10) * (ell < 40)))
    sky, tensors, inside = (dense(bkpure.observed_covariance(matrix, each)) for each in skies)
    total = sky + level["noise_level"] * dense(bkpure.Covariance.load(folder / "out/noise_covariance.h5", comm))
    inverse = np.linalg.pinv(total, 1e-11, hermitian=True)
    fisher = [np.trace(inverse @ inside @ inverse @ each) / 2 for each in (inside, tensors)]
    assert bound == pytest.approx(np.sqrt(fisher[0]) / fisher[1], rel=0.01)
    strict = (np.trace(inverse @ tensors @ inverse @ tensors) / 2) ** -0.5
    assert level["sigma_r_bound_all_l"] == pytest.approx(strict, rel=0.01)
    assert min(results.sigma_r(bkpure.fiducial_spectra("tensor")).values()) > strict
    units = matrix.coverage.with_vectors(np.zeros((len(matrix.coverage.pixels), 3, len(total))), np.eye(len(total)))
    amplitudes, bands = measure.analyse(units), measure.transform.bands
    for name, fields in measure.fields.items():
        e, b = amplitudes[fields["E"]], amplitudes[fields["B"]]
        forms = [x[bands == band].T @ y[bands == band] for x, y in ((e, e), (b, b), (e, b)) for band in range(2)]
        forms = [(form + form.T) / 2 @ total for form in forms]
        wanted = np.array([[2 * np.trace(one @ other) for one in forms] for other in forms])
        scale = np.outer(*[np.diag(wanted) ** -0.5] * 2)
        close(results.covariances["exact"][name].reshape(6, 6) * scale, wanted * scale, 1e-7)


@pytest.mark.parametrize("changes", [{}, HEALPIX, BASIS], ids=["radec", "healpix", "basis"])
def test_it_nears_the_bound_and_is_unbiased_and_pure_whatever_it_assumes(comm, tmp_path, changes):
    pure = merged(FIELD, {"spectra": {"e_factor": 1000}})
    with bkpure.Pipeline(write_config(tmp_path, pure, **changes), comm) as job:
        summary, windows, measure = job.summary(), job.results().windows, job.wiring.estimation
        matrix, measure = (each.read(job.runner.job(job.wiring.windows)) for each in (job.wiring.matrix, measure))
        beam = job.product("windows").arrays["beam"]
    sigma, bound = summary["sigma_r"], summary["sigma_r_bound"]
    assert 0.99 * bound < sigma["optimal"] < 1.08 * bound
    assert sigma["optimal"] < 0.97 * sigma["matrix"]
    lensed, tensor = bkpure.fiducial_spectra("lensed"), bkpure.fiducial_spectra("tensor")
    other_e = bkpure.Spectra(ee=2 * lensed.ee * (1 + 0.9 * np.sin(np.arange(lensed.lmax + 1) / 7)))
    signal = windows.expected("optimal", bkpure.Spectra(bb=tensor.bb))[BB]
    assert windows.expected("optimal", other_e)[BB].sum() < 0.01 * sigma["optimal"] * signal.sum()
    other = bkpure.Spectra(ee=other_e.ee, bb=1.3 * lensed.bb[:111] + 0.05 * tensor.bb[:111])
    skies = [matrix.tiling.sky.tqu(draw_sky(other.smoothed(beam), random_stream(i))).T for i in range(300)]
    powers = measure.powers(measure.analyse_rows(matrix.apply(np.stack(skies, axis=2))))["optimal"][:, BB]
    assert (np.abs(powers.mean(axis=0) - windows.expected("optimal", other)[BB]) < 4 * powers.std(axis=0) / 17).all()


@pytest.fixture(scope="module")
def many(comm, tmp_path_factory):
    """Timestream skies, and 1/f noise."""
    changes = {"simulations": {"count": 400, "per_pass": 200, "kind": None}, "noise": {"knee_diff_hz": 2.0}}
    changes["scans"] = {"simulate": {"tile_side": 2}}
    with bkpure.Pipeline(write_config(tmp_path_factory.mktemp("many"), FIELD, **changes), comm) as job:
        job.results()
        yield job


@pytest.mark.parametrize("name", ["normal", "matrix", "optimal"])
def test_the_exact_errors_are_the_scatter_of_simulations(many, name):
    results = many.results()
    assert results.exact == (0,)
    ratios = (results.errors(name) / results.nulls(name).std(axis=0, ddof=1))[[1, 2, 4]]
    assert np.abs(ratios - 1).max() < 0.2
    assert abs(ratios.mean() - 1) < 0.04
    paired = np.einsum("ibib->ib", results.covariances["null"][name] / results.covariances["exact"][name])
    assert np.abs(np.sqrt(paired) - 1).max() < 0.1


@pytest.mark.parametrize("r", [0.0, 0.03, 0.3])
def test_the_estimate_of_r_is_unbiased_and_its_interval_covers(many, r):
    """The last r is 6 times the forecast error."""
    results, job, coverage = many.results(), many.runner.job(many.wiring.spectra), many.coverage
    measure, powers = many.wiring.estimation.read(job), many.band_powers()
    sets = [("simulations", "scalar", 1), ("lensing_simulations", "lensing", 1), ("noise", "noise", 1)]
    maps = sum(
        factor * np.dstack(list(realisations(many.product(stage), name, coverage, many.comm)))
        for stage, name, factor in [*sets, ("simulations", "tensor", np.sqrt(r))]
    )
    results = replace(results, raw=results.raw | {"skies + noise": measure.powers(measure.analyse(maps))})
    values = results.corrected("skies + noise", "optimal")[:, [1, 4, 2]]
    covariance = powers.covariance + r * powers.growth[0] + r**2 * powers.growth[1]
    close(values.std(axis=0) / np.sqrt(np.einsum("ibib->ib", covariance)), np.ones(values.shape[1:]), 0.2)
    found = [bkpure.estimate_r(replace(powers, values=each)) for each in values]
    best = np.array([each.value for each in found])
    covered = np.mean([each.low < r < each.high for each in found])
    assert abs(best.mean() - r) < 3 * best.std() / 20
    assert abs(covered - 0.683) < 2.5 * 0.0233
    assert np.mean([each.upper_95 > r for each in found]) > 0.93
    assert r or best.std() == pytest.approx(found[0].sigma, rel=0.11)


def test_n_comes_from_the_pass_that_builds_r_or_else_from_its_own(comm, tmp_path):
    changes = {"noise": {"knee_diff_hz": 1.0}, "spectra": {"optimal": True}}
    with bkpure.Pipeline(write_config(tmp_path / "later", **changes), comm) as job:
        job.build("obsmat")
        job.build("noise_covariance")
    text = call("spectra", write_config(tmp_path / "beside", **changes))
    assert "noise_covariance: done" in text
    assert "noise_covariance: 0 bytes" not in text
    first, second = (
        bkpure.Covariance.load(tmp_path / n / "out/noise_covariance.h5", comm) for n in ("later", "beside")
    )
    close(dense(first), dense(second))
    assert not list((tmp_path / "beside/out").glob("*.checkpoint"))
    stored = bkpure.load_results(tmp_path / "beside/out")
    summary = json.loads((tmp_path / "beside/out/summary.json").read_text())
    assert stored.sigma_r(bkpure.fiducial_spectra("tensor")) == pytest.approx(summary["sigma_r"])
    assert summary["r_estimate"]["stand_in"]


def test_with_sign_flips_the_level_of_n_is_measured_whatever_the_weights_say(comm, tmp_path):
    strategy = bkpure.ScanStrategy(**FIELD["scans"]["simulate"] | {"scansets": 16, "tile_side": 2})
    rng, survey = np.random.default_rng(0), bkpure.simulate_survey(strategy)
    for index in range(16):
        scanset = survey.open(index)
        noise = 3 * rng.standard_normal((2, len(scanset.pairs), len(scanset.az)))
        rms = np.maximum(scanset.weight_diff, 1e-3)[:, None] ** -0.5
        bkpure.write_scanset(
            tmp_path / f"scans/{index:02}.h5", replace(scanset, sum=30 * noise[0], diff=noise[1] * rms)
        )
    changes = {"scans": {"simulate": None, "files": "scans/*.h5", "unit": "uK"}, "noise": {"depth_nk_deg": None}}
    with bkpure.Pipeline(write_config(tmp_path, FIELD, **changes), comm) as job:
        # So small a field has few modes, and the level scatters by 10% between seeds.
        assert job.product("optimal").header["noise_level"] == pytest.approx(9, rel=0.3)
        assert job.results().exact == ()


@pytest.mark.mpi
def test_the_wiener_estimate_is_the_dense_formula(comm):
    matrix = small_matrix(comm, bkpure.HealpixGrid(8)).apodized()
    spectra = bkpure.fiducial_spectra("lensed").smoothed(bkpure.gaussian_beam(400, 30))
    spectra = bkpure.Spectra(ee=spectra.ee, bb=30 * spectra.bb)
    sky = dense(bkpure.observed_covariance(matrix, spectra))
    inverse = np.linalg.inv(sky + 0.1 * np.diag(sky).mean() * np.eye(len(sky)))
    vectors = np.random.default_rng(0).standard_normal((len(sky), 3))
    alms = wiener_skies(matrix, inverse.__matmul__, spectra, vectors)
    skies = np.dstack([matrix.tiling.sky.tqu(alm[[0, 0, 1]]).T for alm in alms])
    close(matrix.coverage.vectors(matrix.apply(skies[:, :, my_slice(comm, 3)])), sky @ inverse @ vectors, 1e-8)


PLATE_ON_BASIS = merged(BASIS, {
    "scans": {"simulate": {"hwp": True, "tile_side": 1}},
    "filters": {"chain": [{"kind": "poly", "order": 1, "variable": "time"}]},
    "simulations": {"per_pass": 12},
})  # fmt: skip


@pytest.mark.parametrize("more", [pytest.param({}, marks=pytest.mark.mpi), PLATE_ON_BASIS], ids=["pairs", "basis"])
def test_flips_that_are_mostly_sky_still_measure_the_noise(comm, folder, more):
    """The noise has half the variance that the weights say, and the sky that survives a flip is several times it."""
    table = merged(merged(FIELD, {"scans": {"simulate": {"tile_side": 2}}}), more)
    strategy = bkpure.ScanStrategy(**table["scans"]["simulate"])
    survey = bkpure.simulate_survey(strategy, Signal(sky_alm(0, 110, 240.0), noise_uk=0.02))

    def scanset(index):
        own = survey.open(index)
        return replace(own, **{f"weight_{stream}": getattr(own, f"weight_{stream}") / 2 for stream in own.streams})

    changes = {"scans": {"simulate": None}, "noise": {"depth_nk_deg": None}, "simulations": {"kind": None, "count": 2}}
    changes |= {"spectra": {"errors": "matrices", "compare": False}, "windows": {"method": "probed"}}
    config = comm.bcast(write_config(folder, table, **changes) if comm.rank == 0 else None)
    with bkpure.Pipeline(config, comm, survey=bkpure.Survey.lazy(scanset, range(8), comm), survey_key="1") as job:
        assert job.product("depth").arrays["levels"] == pytest.approx(1, abs=0.2)
        assert job.product("optimal_depth").arrays["levels"] == pytest.approx(0.5, rel=0.25)
        with_known_noise = min(error for _, error in job.product("optimal").header["e_factor_trials"])
        assert job.fit().sigma == pytest.approx(with_known_noise, rel=0.08)


@pytest.mark.parametrize("known", ["hits", "noise maps"])
def test_a_ready_made_matrix_gets_a_diagonal_n_and_says_so(comm, tmp_path, known):
    grid, rng = bkpure.HealpixGrid(16), np.random.default_rng(0)
    matrix = small_matrix(comm, grid, tile_side=2).apodized()
    bkpure.write_toast_matrix(matrix, tmp_path / "r.npz")
    hits = 1 + 8 * hp.pix2ang(16, np.arange(grid.size))[1] % 3
    write_sky(tmp_path / "hits.fits", hits, column_units="")
    for index in range(25):
        bkpure.write_map(tmp_path / f"n{index}.fits", grid, rng.standard_normal((3, grid.size)) / np.sqrt(hits), False)
    (tmp_path / "n24.fits").rename(tmp_path / "data.fits")
    changes = {"scans": {"simulate": None, "toast_matrix": "r.npz"}, "filters": None, "map": {"shape": None}}
    changes["spectra"] = {"optimal": True, "maps": [{"file": "data.fits", "noise": "n*.fits"}]}
    changes["noise"] = {"hits": "hits.fits"} if known == "hits" else {}
    call("spectra", write_config(tmp_path, simulations={"count": 24, "lmax": 47}, **changes))
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["optimal"]["noise_covariance"] == "diagonal"
    assert any("diagonal" in warning for warning in summary["warnings"])
    assert summary["r_estimate"]["sigma"] == pytest.approx(summary["sigma_r"]["optimal"], rel=0.2)
    assert abs(summary["r_estimate"]["value"]) < 3.5 * summary["r_estimate"]["sigma"]


CHILE = {
    "scans": {"simulate": {"latitude": -23.0, "centre": [30.0, -40.0], "tile_side": 1, "throw": 30.0, "drift": 20.0}},
    "sky": {"nside": 32},
    "map": {"shape": None, "grid": "healpix", "nside": 16},
    "purifier": {"lmax": 80},
    "simulations": {"count": 0, "lmax": 80},
    "spectra": {"bins": [10, 20, 30, 42]},
}


@pytest.mark.mpi
@pytest.mark.parametrize("depth", [15.0, 1500.0], ids=["deep", "noisy"])
def test_chosen_weights_suit_a_small_survey_and_leave_the_bound_alone(comm, folder, depth):
    def summary_with(regularization, e_factor):
        changes = {"purifier": {"regularization": regularization}, "spectra": {"e_factor": e_factor}}
        base = merged(merged(FIELD, CHILE), {"noise": {"depth_nk_deg": depth}})
        config = comm.bcast(write_config(folder, base, **changes) if comm.rank == 0 else None)
        with bkpure.Pipeline(config, comm) as job:
            return job.summary()

    chosen = summary_with("auto", "auto")
    fixed = summary_with(1e-5, 1000)
    sigma = chosen["sigma_r"]
    assert chosen["sigma_r_bound"] == pytest.approx(fixed["sigma_r_bound"], rel=1e-9)
    assert sigma["optimal"] == min(sigma.values())
    assert sigma["optimal"] < min(1.1 * chosen["sigma_r_bound"], fixed["sigma_r"]["optimal"])
    assert sigma["matrix"] < 1.05 * sigma["normal"]
    assert sigma["matrix"] < 0.8 * fixed["sigma_r"]["matrix"]
    assert chosen["purifier"]["regularization"] > 1e-5
    assert 1 <= chosen["optimal"]["e_factor"] < 1000


@pytest.mark.parametrize("rows", [{}, BASIS], ids=["pixels", "basis"])
def test_sources_in_the_timestreams_give_no_r_once_they_are_listed(comm, tmp_path, rows):
    """The timestreams hold the continuous sources alone, and the catalogue is off by a twentieth of the beam."""
    sources = [(5.0, -57.0, 1.5j), (330.0, -60.0, 0.5)]
    survey = bkpure.simulate_survey(bkpure.ScanStrategy(**FIELD["scans"]["simulate"] | {"tile_side": 2}))
    for index in range(8):
        scanset = survey.open(index)
        theta, phi, _, angle = np.array([scanset.pointing(pair) for pair in range(len(scanset.pairs))]).swapaxes(0, 1)
        sky = sum(gaussian_source(theta.real, phi.real, ra, dec, 4.0, peak) for ra, dec, peak in sources)
        noise = 30 * np.random.default_rng(index).standard_normal(sky.shape)
        bkpure.write_scanset(tmp_path / f"scans/{index}.h5", replace(scanset, sum=noise, diff=(sky / angle**2).real))
    listed = "".join(f"{ra} {dec + 0.2}\n" for ra, dec, _ in sources)
    (tmp_path / "sources.txt").write_text(f"# ra dec\n{listed}180 30\n")
    changes = {
        "scans": {"simulate": None, "files": "scans/*.h5", "unit": "uK"},
        "noise": {"kind": "model"},
        "simulations": {"count": 0, "kind": None},
    }
    false_r = []
    false_ee = []
    for table in (None, {"catalogue": "sources.txt"}):
        with bkpure.Pipeline(write_config(tmp_path, merged(FIELD, rows), **changes, sources=table), comm) as job:
            results = job.results()
            facts = job.summary() if table else None
        tensors = bkpure.Spectra(bb=bkpure.fiducial_spectra("tensor").bb)
        signals = {name: results.windows.expected(name, tensors)[BB] for name in ("matrix", "optimal")}
        false_r.append({name: results.raw["data 0"][name][0, BB].sum() / each.sum() for name, each in signals.items()})
        false_ee.append({name: results.raw["data 0"][name][0, EE].sum() for name in signals})
    for name in ("matrix", "optimal"):
        assert false_ee[1][name] < 1e-3 * false_ee[0][name]
        assert false_r[0][name] > 1
        assert false_r[1][name] < 0.1 * facts["sigma_r"][name]
    assert facts["sources"]["in_field"] == 2
    assert 1 < facts["sources"]["cost"] < 2
