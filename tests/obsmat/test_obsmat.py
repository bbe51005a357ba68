from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

import bkpure
import literal
from bkpure.exchange import toast_files
from bkpure.observation import observation as observation_module
from bkpure.observation.footprint import find_footprints
from bkpure.observation.splits import split_survey
from bkpure.obsmat import reduction
from bkpure.obsmat.aij import write_petsc_matrix
from bkpure.obsmat.build import build_matrices
from bkpure.parallel.petsc import libraries
from bkpure.sky.templates import MODES
from support import GRID, SMALL, close, dense, ragged_scansets, record, sky_alm, small_matrix

pytestmark = pytest.mark.mpi
NSIDE = 8
ALL = bkpure.Filters(deproject=MODES[:3])
CASES = {
    "all filters": {},
    "steady angles": {"steady": True},
    "no filter": {"filters": bkpure.Filters(None, False)},
    "polynomial alone": {"filters": bkpure.Filters(2, False), "psi_b": True},
    "ground alone": {"filters": bkpure.Filters(None, True)},
    "ground in degrees": {"filters": bkpure.Filters(1, True, 7.0, ("x",))},
    "six templates": {"filters": bkpure.Filters(0, True, 5.0, MODES), "psi_b": True},
    "bilinear": {"interpolation": "bilinear"},
    "healpix": {"grid": bkpure.HealpixGrid(4), "steady": True, "interpolation": "bilinear"},
}


def observed(scansets, grid=GRID, filters=ALL, interpolation="nearest"):
    return bkpure.Observation(bkpure.Survey.of(scansets), grid, filters, NSIDE, interpolation, sky_alm(0)[0])


def random_sky(seed, nside=NSIDE):
    return np.random.default_rng(seed).standard_normal((3, 12 * nside**2))


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_matrix_equals_the_literal_equations_and_the_timestream_path(comm, seed, case):
    options = dict(CASES[case])
    scansets = ragged_scansets(seed, **{key: options.pop(key) for key in ("steady", "psi_b") if key in options})
    observation = observed(record(scansets, random_sky(seed), options.get("interpolation", "nearest")), **options)
    matrix = bkpure.build_matrix(observation, comm)
    found, pixels, sky = dense(matrix), matrix.coverage.pixels, matrix.tiling.sky.pixels
    tt, qu = literal.observation_matrix(
        scansets, observation.grid, observation.filters, NSIDE, observation.interpolation, observation.template
    )
    close(found[:, 0, :, 0], tt[pixels][:, sky])
    close(found[:, 1:, :, 1:], qu[:, pixels][..., sky].transpose(1, 0, 3, 2))
    close(np.abs(found[:, 1:]).sum(), np.abs(qu).sum())
    close(bkpure.make_map(observation, comm), matrix.observe(random_sky(seed)))


@pytest.mark.parametrize("seed", range(3))
def test_the_number_of_ranks_and_the_batching_do_not_matter(comm, seed, monkeypatch):
    observation = observed(ragged_scansets(seed))
    alone = dense(bkpure.build_matrix(observation, MPI.COMM_SELF))
    monkeypatch.setattr(reduction, "OUTBOX_BYTES", 0)
    monkeypatch.setattr(reduction, "STACKED_RANK", 4)
    monkeypatch.setattr(observation_module, "HELD_SAMPLES", 0)
    matrix = bkpure.build_matrix(observation, comm)
    close(dense(matrix), alone, 1e-12)
    held = comm.allgather(sum(tile.size for block in matrix.tiles.values() for tile in block.values()))
    assert sum(held) == matrix.tiling.entries.sum()
    assert comm.size == 1 or max(held) < 0.8 * sum(held)


def test_pairs_share_the_filters_modes_only_where_they_share_their_samples(comm):
    """Two unflagged pairs beside flagged ones; and the same scansets again under other filters."""
    scansets = ragged_scansets(6)
    for scanset in scansets:
        scanset.flags[1:3] = False
    for filters in (bkpure.Filters(), bkpure.Filters(1, True, 7.0)):
        matrix = bkpure.build_matrix(observed(scansets, filters=filters), comm)
        tt, _ = literal.observation_matrix(scansets, GRID, filters, NSIDE, "nearest", None)
        close(dense(matrix)[:, 0, :, 0], tt[matrix.coverage.pixels][:, matrix.tiling.sky.pixels])


def test_pointing_that_changes_between_the_passes_is_refused(comm):
    scansets = ragged_scansets(0)
    footprints = find_footprints(observed(scansets), comm)
    moved = observed([replace(scanset, ra=scanset.ra + 25) for scanset in scansets])
    with pytest.raises(bkpure.InputError, match="differs from that of the first pass"):
        build_matrices(moved, footprints, comm)


def test_more_ranks_than_units_or_tiles(comm):
    whole = ragged_scansets(3, count=1)[0]
    rows = {name: getattr(whole, name)[1:2] for name in ("ra", "dec", "psi", "flags", "weight_sum", "weight_diff")}
    scansets = record([replace(whole, pairs=["a"], **rows)], random_sky(0))
    observation = observed(scansets, bkpure.RaDecGrid((-24, 24), (-70, -40), (1, 3)))
    matrix = bkpure.build_matrix(observation, comm)
    assert len(matrix.tiling) == len(observation.survey.units) == 1
    close(matrix.observe(random_sky(0)), bkpure.make_map(observation, comm))


def test_without_filters_a_constant_sky_comes_back_and_with_them_it_vanishes(comm):
    sky = np.array([3.0, -1.0, 2.0])[:, None] * np.ones(12 * NSIDE**2)
    scansets = ragged_scansets(1, steady=True)
    seen = bkpure.build_matrix(observed(scansets, filters=bkpure.Filters(None, False)), comm).observe(sky)
    close(seen, np.where(np.isnan(seen), np.nan, sky[:, :1]))
    assert np.nanmax(np.abs(bkpure.build_matrix(observed(scansets), comm).observe(sky))) < 1e-10


@pytest.mark.parametrize("steady", [False, True])
def test_iau_angles_are_cosmo_angles_negated(comm, steady):
    scansets = ragged_scansets(2, steady=steady, psi_b=True)
    mirrored = [replace(scanset, psi=-scanset.psi, psi_b=-scanset.psi_b, polconv="IAU") for scanset in scansets]
    close(dense(bkpure.build_matrix(observed(mirrored), comm)), dense(bkpure.build_matrix(observed(scansets), comm)))


def test_default_weights_are_inverse_variances_of_the_filtered_timestreams(comm):
    scansets, filters = record(ragged_scansets(4), random_sky(1)), bkpure.Filters()
    for scanset in scansets:
        for pair in range(len(scanset.pairs)):
            gf, t = literal.filter_matrix(scanset, scanset.flags[pair] == 0, filters)
            scanset.weight_sum[pair], scanset.weight_diff[pair] = (
                1 / np.var(gf @ s[pair, t]) for s in (scanset.sum, scanset.diff)
            )
    bare = [replace(scanset, weight_sum=None, weight_diff=None) for scanset in scansets]
    close(dense(bkpure.build_matrix(observed(bare), comm)), dense(bkpure.build_matrix(observed(scansets), comm)))


def test_templates_that_the_filters_remove_are_left_out_of_the_fit(comm):
    scansets, constant = ragged_scansets(5), np.zeros_like(sky_alm(0)[0])
    constant[0] = 100
    plain = dense(bkpure.build_matrix(observed(scansets, filters=bkpure.Filters()), comm))
    degenerate = replace(observed(scansets, filters=bkpure.Filters(deproject=MODES)), template=constant)
    close(dense(bkpure.build_matrix(degenerate, comm)), plain)


def test_the_petsc_matrix_is_distributed_by_rows_and_has_a_true_transpose(comm):
    matrix, rng = small_matrix(comm), np.random.default_rng(0)
    mat, whole = matrix.petsc(), dense(matrix).reshape(3 * len(matrix.coverage.pixels), -1)
    x, y = mat.createVecs()
    rows, columns = slice(*y.getOwnershipRange()), slice(*x.getOwnershipRange())
    assert mat.getSize() == whole.shape
    assert comm.size == 1 or 0 < rows.stop - rows.start < len(whole)
    values = rng.standard_normal(len(whole))
    y.array[:] = values[rows]
    mat.multTranspose(y, x)
    close(x.array, (values @ whole)[columns])
    mat.mult(x, y)
    close(y.array, (whole @ (values @ whole))[rows])
    close(mat.norm(), np.linalg.norm(whole))
    close(mat.getValues([rows.start], range(whole.shape[1]))[0], whole[rows.start])
    row = rows.start + np.argmax(np.abs(whole[rows, 1::3]).sum(axis=1))
    close(np.bincount(*mat.getRow(row), whole.shape[1]), whole[row])
    turned = mat.transpose(libraries(comm)[0].Mat())
    close(turned.getValues(range(columns.start, columns.stop), range(len(whole))), whole[:, columns].T)
    for item in (x, y, mat, turned):
        item.destroy()


def test_plain_petsc_loads_the_export(comm, folder):
    matrix, petsc = small_matrix(comm), libraries(comm)[0]
    whole = dense(matrix).reshape(3 * len(matrix.coverage.pixels), -1)
    write_petsc_matrix(matrix, folder / "r.dat")
    mat = (
        petsc.Mat()
        .create(petsc.COMM_SELF)
        .load(petsc.Viewer().createBinary(str(folder / "r.dat"), comm=petsc.COMM_SELF))
    )
    close(mat.getValues(range(len(whole)), range(whole.shape[1])), whole)


def test_apodizations(comm):
    matrix, sky = small_matrix(comm).apodized(), random_sky(2, 16)
    plain, (first, second) = matrix.observe(sky), np.random.default_rng(0).random((2, matrix.coverage.grid.size))
    close(matrix.apodized(first).observe(sky), first * plain)
    close(matrix.apodized(first, second).observe(sky), np.sqrt(first * second) * plain)
    coverage = matrix.apodized("inverse-variance", smoothing_deg=0).coverage
    close(coverage.z[:, 0], coverage.weights[:, 0] / coverage.weights[:, 0].max())
    variance = np.trace(np.linalg.inv(coverage.weights[coverage.separable][:, [[1, 2], [2, 3]]]), axis1=1, axis2=2)
    close(coverage.z[coverage.separable, 1], variance.min() / variance)


def test_a_saved_matrix_loads_on_another_number_of_ranks(comm, folder):
    matrix = small_matrix(comm)
    matrix.save(folder / "many.h5")
    alone = bkpure.ObservationMatrix.load(folder / "many.h5", MPI.COMM_SELF)
    close(dense(alone), dense(matrix), 1e-15)
    if comm.rank == 0:
        alone.save(folder / "one.h5")
    comm.Barrier()
    close(dense(bkpure.ObservationMatrix.load(folder / "one.h5", comm)), dense(matrix), 1e-15)


@pytest.mark.parametrize(("by", "deproject"), [("deck", True), ("pairs", True), ("time", True), ("direction", False)])
def test_splits_that_cut_no_fit_coadd_to_the_whole(comm, folder, by, deproject):
    survey = bkpure.simulate_survey(bkpure.ScanStrategy(**SMALL["scans"]["simulate"], latitude=-87))
    observation = replace(observed([survey.open(0)], filters=ALL if deproject else bkpure.Filters()), survey=survey)
    halves = build_matrices(observation, find_footprints(observation, comm, split_survey(survey, by)), comm)
    for name, half in zip("ab", halves, strict=True):
        half.save(folder / f"{name}.h5")
    whole, total = (
        bkpure.build_matrix(observation, comm),
        bkpure.coadd_matrices([folder / "a.h5", folder / "b.h5"], comm),
    )
    close(total.observe(random_sky(0)), whole.observe(random_sky(0)), 1e-12)
    assert 0.25 < halves[0].coverage.weights.sum() / whole.coverage.weights.sum() < 0.75


def test_matrices_on_different_grids_are_not_coadded(comm, folder):
    small_matrix(comm).save(folder / "a.h5")
    small_matrix(comm, GRID).save(folder / "b.h5")
    with pytest.raises(bkpure.InputError, match=r"b\.h5: map: .* differs"):
        bkpure.coadd_matrices([folder / "a.h5", folder / "b.h5"], comm)


def test_toast_layout_both_ways(comm, folder, monkeypatch, caplog):
    monkeypatch.setattr(toast_files, "ENTRIES_AT_ONCE", 1000)
    matrix, sky = small_matrix(comm, bkpure.HealpixGrid(16)), random_sky(3, 16)
    bkpure.write_toast_matrix(matrix, folder / "r.npz")
    csr, wanted = scipy.sparse.load_npz(folder / "r.npz"), np.nan_to_num(matrix.observe(sky))
    close(hp.reorder((csr @ hp.reorder(sky, r2n=True).ravel()).reshape(3, -1), n2r=True), wanted)
    if comm.rank == 0:
        leaky = csr.tolil()
        leaky[csr.nonzero()[0][-1], 5] = 1.0
        scipy.sparse.save_npz(folder / "leaky.npz", leaky.tocsr())
    comm.Barrier()
    close(np.nan_to_num(bkpure.read_toast_matrix(folder / "leaky.npz", comm).observe(sky)), wanted)
    assert comm.rank or "between I and Q, U are dropped" in caplog.text
