from contextlib import nullcontext

import numpy as np
import pytest
import scipy.linalg
from mpi4py import MPI

import bkpure
from bkpure.purification import band, bulges, fortran, lapack, modes, slepc
from support import close, sky_alm, small_matrix

pytestmark = pytest.mark.mpi
BEAM = bkpure.gaussian_beam(300, 60)


@pytest.fixture(scope="module")
def problem(comm):
    matrix = small_matrix(comm, nside=32)
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM))
    dense = [c.multiply(np.eye(e.order)) for c in (e, b)]
    return matrix, e, b, dense


def regularized(dense, regularization):
    shift = regularization * np.mean([np.diag(c) for c in dense])
    return shift, [c + shift * np.eye(len(c)) for c in dense]


@pytest.mark.parametrize("method", ["dstemr", "krylovschur", "shift and invert", "lapack", "elpa"])
def test_eigen_purifier_equals_the_dense_definition(problem, method, monkeypatch):
    if method == "elpa" and not slepc.uses_elpa(problem[1].order, problem[1].comm.size):
        pytest.skip("needs the SLEPc of scripts/build_elpa.sh, and at most 2 ranks")
    solver = "lapack" if method == "dstemr" else "slepc"
    options = "" if method in ("dstemr", "elpa") else f"-eps_type {method}"
    if method == "shift and invert":
        method, options = "krylovschur", "-eps_type krylovschur -st_type sinvert -eps_target 0"
    monkeypatch.setattr(modes, "MODES_PER_BLOCK", 7)
    monkeypatch.setattr(band, "REFLECTORS_AT_ONCE", 13)
    monkeypatch.setattr(lapack, "PANEL_COLUMNS", 30)
    matrix, e, b, dense = problem
    purifier = bkpure.eigen_purifier(matrix.coverage, e, b, solver=solver, petsc_options=options)
    values, vectors = scipy.linalg.eigh(*regularized(dense, 0.01)[1][::-1])
    vectors /= np.linalg.norm(vectors, axis=0)
    count, identity = e.order // 4, np.eye(e.order)
    close(purifier.project(identity, "B"), vectors[:, -count:] @ vectors[:, -count:].T, 1e-9)
    close(purifier.project(identity, "E"), vectors[:, :count] @ vectors[:, :count].T, 1e-9)
    close(purifier.parts["B"].purity, values[::-1][:count])
    close(purifier.parts["E"].purity, 1 / values[:count])
    assert purifier.info["residual"] < 1e-10
    assert purifier.info["algorithm"] == method


@pytest.mark.parametrize(
    ("n", "width"), [(1, 4), (2, 4), (5, 4), (6, 4), (9, 4), (23, 1), (64, 16), (150, 7), (1100, 60)]
)
@pytest.mark.parametrize("diagonal_blocks", [1, 3])
def test_the_two_stages_are_an_orthogonal_reduction_to_tridiagonal_form(n, width, diagonal_blocks, monkeypatch):
    monkeypatch.setattr(band, "REFLECTORS_AT_ONCE", 13)
    labels, upper = np.arange(n) * diagonal_blocks // n, np.triu(np.full((n, n), np.nan), 1)
    whole = np.random.default_rng(n).standard_normal((n, n)) * (labels[:, None] == labels)
    whole += whole.T
    a, reflectors, q = (np.asfortranarray(x) for x in (whole + upper, np.full((n, n), np.nan), np.eye(n)))
    tau = band.reduce_to_band(a, width, None)
    diagonal, off = bulges.reduce_to_tridiagonal(a, width, reflectors, None)
    bulges.from_tridiagonal(reflectors, width, q, None)
    band.from_band(a, width, tau, q, None)
    close(q.T @ q, np.eye(n), 1e-13)
    close(q.T @ whole @ q, np.diag(diagonal) + np.diag(off[:-1], 1) + np.diag(off[:-1], -1), 1e-13)


def test_resolvent_equals_the_dense_definition(problem):
    matrix, e, b, dense = problem
    purifier = bkpure.resolvent_purifier(matrix.coverage, e, b, 1e-3)
    shift, shifted = regularized(dense, 1e-3)
    for mode, other in zip("BE", shifted, strict=True):
        close(purifier.project(np.eye(e.order), mode), shift * np.linalg.inv(other), 1e-9)


@pytest.mark.parametrize("method", ["eigen", "resolvent"])
def test_a_purifier_removes_the_other_mode_passes_t_and_survives_storage(comm, folder, method):
    matrix = small_matrix(comm, bkpure.RaDecGrid(shape=(14, 32)), 64, tile_side=2, samples=80, elevation_step=1.0)
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM))
    if method == "eigen":
        purifier = bkpure.eigen_purifier(matrix.coverage, e, b, 1e-3, 0.1, "lapack")
    else:
        purifier = bkpure.resolvent_purifier(matrix.coverage, e, b, 1e-3)
    white = np.ones(61)
    skies = {mode: sky_alm(1, 60, tt=white, **{mode.lower() * 2: white}) for mode in "EB"}
    maps = {mode: matrix.observe_patch(matrix.tiling.sky.tqu(alm)) for mode, alm in skies.items()}
    for mode, other in ("BE", "EB"):
        kept, leaked = (
            np.nansum(purifier.purify(maps[m], mode)[1:] ** 2) / np.nansum(maps[m][1:] ** 2) for m in (mode, other)
        )
        assert kept > 0.02
        assert leaked < 2e-3 * kept
    close(purifier.purify(maps["E"])[0], maps["E"][0], 0)
    purifier.save(folder / "p.h5")
    for ranks in (comm, MPI.COMM_SELF):
        close(bkpure.Purifier.load(folder / "p.h5", ranks).purify(maps["B"]), purifier.purify(maps["B"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-eps_type krylovschur -eps_max_it 1 -eps_ncv 50 -eps_mpd 50", "converged"),
        ("-eps_type krylovschur -eps_tol 0.3 -eps_ncv 60 -eps_mpd 60", "residual"),
        ("-eps_type nonsense", "nonsense"),
    ],
)
def test_a_solve_that_falls_short_is_refused(problem, options, message):
    matrix, e, b, _ = problem
    with pytest.raises(bkpure.SolverError, match=message):
        bkpure.eigen_purifier(matrix.coverage, e, b, petsc_options=options)


def test_lapack_refuses_an_order_that_would_overflow_its_integers(problem, monkeypatch):
    matrix, e, b, _ = problem
    assert lapack.max_order() == (46340 if fortran.integer() is np.int32 else 3037000499)
    monkeypatch.setattr(lapack, "max_order", lambda: e.order - 1)
    with pytest.raises(bkpure.InputError, match='use "slepc"'):
        bkpure.eigen_purifier(matrix.coverage, e, b, solver="lapack")


@pytest.mark.parametrize("solver", ["slepc", "lapack", "resolvent"])
def test_more_ranks_than_block_rows(comm, solver):
    matrix = small_matrix(comm, bkpure.RaDecGrid(shape=(1, 6)))
    alone = small_matrix(MPI.COMM_SELF, bkpure.RaDecGrid(shape=(1, 6)))
    results = []
    for each in (matrix, alone):
        problem = each.coverage, *(bkpure.observed_covariance(each, spectra) for spectra in bkpure.red_spectra(BEAM))
        purifier = (
            bkpure.resolvent_purifier(*problem)
            if solver == "resolvent"
            else bkpure.eigen_purifier(*problem, solver=solver)
        )
        results.append(purifier.project(np.eye(each.coverage.n_observed)))
    close(*results, 1e-9)


def test_slepc_is_given_the_generalized_problem(problem, capfd):
    matrix, e, b, _ = problem
    bkpure.eigen_purifier(matrix.coverage, e, b, petsc_options="-eps_view")
    assert e.comm.rank or "generalized symmetric eigenvalue problem" in capfd.readouterr().out
    with pytest.raises(bkpure.InputError, match="at the ends"):
        bkpure.eigen_purifier(matrix.coverage, e, b, petsc_options="-eps_type krylovschur -eps_target 1")


@pytest.mark.parametrize(
    ("order", "ranks", "options", "message"),
    [
        (41_448, 8, "", None),
        (41_452, 8, "", "Krylov basis"),
        (41_452, 8, "-eps_ncv 15000", None),
        (50_000, 1, "-eps_ncv 15000", "ScaLAPACK"),
    ],
)
def test_orders_that_would_overflow_in_slepc_are_refused(comm, order, ranks, options, message):
    with pytest.raises(bkpure.InputError, match=message) if message else nullcontext():
        slepc.require_order(order, order // 4, ranks, f"-eps_type krylovschur {options}", comm)
