"""R without its T block, and a whole survey's R as the sum of its bundles'."""

from dataclasses import replace

import numpy as np
import pytest

import bkpure
from bkpure.grids.lattice import Lattice
from bkpure.observation.basis import Basis
from bkpure.observation.footprint import find_footprints
from bkpure.obsmat.build import build_matrices
from bkpure.obsmat.coadd import summed_matrices
from bkpure.parallel.comm import my_slice
from chain_support import STEPS, observation, timed
from support import GRID, SKY, close, dense, ragged_scansets, sky_alm

FITS = (bkpure.filter_step("poly"), bkpure.filter_step("ground"))
COMMON = (STEPS[5], bkpure.filter_step("common-mode"), STEPS[8])


def dense_polarized(matrix):
    count = len(matrix.tiling.sky)
    skies = np.eye(2 * count).reshape(count, 2, -1)[:, :, my_slice(matrix.comm, 2 * count)]
    return matrix.apply(skies).reshape(-1, 2, count, 2)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("chain", "demodulated", "deproject", "lattice"),
    [(FITS, False, ("gain",), None), (COMMON, True, (), None), (COMMON, True, (), Lattice(7.0, 5))],
)
def test_r_without_t_has_the_same_q_and_u(comm, chain, demodulated, deproject, lattice):
    seen = replace(observation(timed(2, demodulated, "IAU"), chain, deproject=deproject), lattice=lattice)
    footprints = find_footprints(seen, comm)
    rows = [Basis(footprints[0].coverage, lattice)] if lattice else []
    (whole,) = build_matrices(seen, footprints, comm, rows=rows)
    (polarized,) = build_matrices(replace(seen, temperature=False), footprints, comm, rows=rows)
    close(dense_polarized(polarized), dense(whole)[:, 1:, :, 1:])
    assert polarized.tiling.entries.sum() == whole.tiling.shapes(2).prod(axis=1).sum()


@pytest.mark.mpi
def test_a_missing_t_block_is_stored_as_such_and_refused_to_all_who_ask(comm, folder):
    seen = bkpure.Observation(bkpure.Survey.of(ragged_scansets(0)), GRID, nside=8, temperature=False)
    bkpure.build_matrix(seen, comm).save(folder / "polarized.h5")
    whole = bkpure.build_matrix(replace(seen, temperature=True), comm)
    whole.save(folder / "whole.h5")
    matrix = bkpure.coadd_matrices([folder / "whole.h5", folder / "polarized.h5"], comm)
    close(dense_polarized(matrix), dense_polarized(whole))
    polarized_sky = SKY * [[0], [1], [1]]
    for each in (matrix, bkpure.ObservationMatrix.load(folder / "polarized.h5", comm)):
        close(each.observe(polarized_sky, check=False), whole.observe(polarized_sky, check=False))
    for use in (
        lambda: matrix.observe(SKY, check=False),
        matrix.petsc,
        lambda: matrix.transpose(np.ones((len(matrix.coverage.pixels), 1, 1))),
        lambda: bkpure.observed_covariance(matrix, bkpure.Spectra(tt=np.ones(10)), "TQU"),
        lambda: bkpure.write_cmbjl_matrix(matrix, folder / "r.h5"),
        lambda: summed_matrices([folder / "polarized.h5"], whole.coverage, whole.tiling, comm),
    ):
        with pytest.raises(bkpure.InputError, match="T block"):
            use()


@pytest.mark.mpi
@pytest.mark.parametrize(("bundles", "adds_up"), [([[0, 1], [2, 3]], True), ([[0, 2], [1, 3]], False)])
def test_bundles_add_up_to_the_whole_unless_a_deprojected_phase_is_cut(comm, folder, bundles, adds_up):
    survey, filters = bkpure.Survey.of(ragged_scansets(1)), bkpure.Filters(deproject=("gain", "x"))
    seen = bkpure.Observation(survey, GRID, filters, 8, template=sky_alm(0)[0])
    whole, paths = bkpure.build_matrix(seen, comm), [folder / "a.h5", folder / "b.h5"]
    for bundle, path in zip(bundles, paths, strict=True):
        bkpure.build_matrix(replace(seen, survey=survey.part(bundle)), comm).save(path)
    error = np.abs(dense(summed_matrices(paths, whole.coverage, whole.tiling, comm)) - dense(whole)).max()
    assert seen.adds_up(bundles) == adds_up
    assert error < 1e-12 if adds_up else error > 1e-3
