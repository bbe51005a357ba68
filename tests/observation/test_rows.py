"""R's rows, on pixels and on splines: every map against its transpose and against the dense formulas."""

import numpy as np
import pytest

import bkpure
from bkpure.observation.coverage import Coverage
from bkpure.observation.row_choice import RowChoice
from support import close


def ragged_coverage(seed):
    """Random weights and apodization, with some pixels that have T alone."""
    rng, grid = np.random.default_rng(seed), bkpure.RaDecGrid(shape=(20, 44))
    pixels = np.flatnonzero(rng.random(grid.size) < 0.9)
    weights = rng.uniform(1, 2, (len(pixels), 4)) * [1, 1, 0.1, 1]
    weights[rng.random(len(pixels)) < 0.1, 1:] = 0
    return Coverage(grid, pixels, weights, rng.uniform(0.1, 1, (len(pixels), 2)))


@pytest.fixture(params=[RowChoice(), RowChoice(6.0), RowChoice(7.0, 5)], ids=["pixels", "cubic", "quintic"])
def rows(request):
    return request.param.on(ragged_coverage(0))


def test_every_map_has_its_transpose(rows):
    rng, n_pixel, n_row = np.random.default_rng(1), len(rows.coverage.pixels), len(rows.row_coverage.pixels)
    cases = [(rows.from_map, (n_pixel, c, 2)) for c in (1, 2, 3)]
    for linear in (rows.whitening, rows.synthesis, rows.to_map, rows.to_spectra):
        cases += [(linear, (n_row, c, 2)) for c in (1, 2, 3)]
    cases += [(linear, (rows.order, 2)) for linear in (rows.vector_whitening, rows.vector_colouring)]
    for linear, shape in cases:
        x = rng.standard_normal(shape)
        y = rng.standard_normal(linear.apply(x).shape)
        assert np.vdot(linear.apply(x), y) == pytest.approx(np.vdot(x, linear.transpose(y)), rel=1e-8)


def test_coordinates_are_those_of_a_projection(rows):
    maps = rows.coverage.apodize(np.random.default_rng(2).standard_normal((len(rows.coverage.pixels), 3, 2)))
    coordinates = rows.coordinates(maps)
    close(rows.coordinates(rows.synthesis.apply(coordinates)), coordinates, 2e-2)
    vectors = rows.row_coverage.vectors(rows.from_map.apply(maps))
    close(rows.vector_whitening.apply(vectors), rows.row_coverage.vectors(coordinates))
    close(rows.vector_colouring.apply(rows.row_coverage.vectors(coordinates)), vectors, 1e-9)


def test_independent_noise_is_the_square_of_its_root(rows):
    n_pixel = len(rows.coverage.pixels)
    roots = np.random.default_rng(3).standard_normal((n_pixel, 2, 2)) * rows.coverage.polarized[:, None, None]
    columns = np.einsum("pq,pab->paqb", np.eye(n_pixel), roots).reshape(n_pixel, 2, -1)
    root = rows.from_map.apply(columns)[rows.row_coverage.polarized].reshape(rows.order, -1)
    close(rows.independent_noise(roots @ roots.transpose(0, 2, 1)).toarray(), root @ root.T)


@pytest.mark.parametrize("degree", [3, 5, 7])
def test_a_suggested_spacing_carries_its_bins_and_is_nearly_the_coarsest(degree):
    for edge in range(20, 1000, 5):
        choice = RowChoice(RowChoice(degree=degree).suggested_spacing(edge), degree)
        choice.require_carried(edge)
        assert edge <= choice.highest_edge < 1.1 * edge


def test_rows_come_back_from_a_header(rows):
    again = RowChoice.restored(rows.stored()).on(rows.coverage)
    assert np.array_equal(again.row_coverage.pixels, rows.row_coverage.pixels)
