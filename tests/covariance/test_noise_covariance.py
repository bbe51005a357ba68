"""The covariance N of the filtered noise: against the literal equations, and against noise simulations."""

from dataclasses import replace

import numpy as np
import pytest

import bkpure
from bkpure import filter_step
from bkpure.covariance.noise import diagonal_covariance, noise_covariance
from bkpure.grids.lattice import Lattice
from bkpure.observation.basis import Basis
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import Feed, map_timestreams
from bkpure.observation.rows import PixelRows
from bkpure.obsmat.build import fill_targets
from bkpure.obsmat.targets import NoiseTarget
from bkpure.scans.instrument import NoiseSpectrum
from bkpure.simulations.noise import noise_feed
from chain_support import RATE, STEPS, observation, timed
from support import GRID, close

FITS = (filter_step("poly"), filter_step("ground"))
FOURIER = (STEPS[0], STEPS[5], STEPS[6], STEPS[8])
COMMON = (STEPS[5], filter_step("common-mode"), STEPS[6])
TEMPLATE = filter_step("azss-template", bins=3, edge_samples=0, flag_samples=0, direction="rising")
TEMPLATES = (STEPS[1], TEMPLATE, replace(TEMPLATE, direction="both"), STEPS[6])
WHITE, RED = NoiseSpectrum(sample_rate_hz=RATE), NoiseSpectrum(0.0, 0.3, 1.5, RATE)


def apodized_rows(footprint, lattice):
    coverage = footprint.coverage.apodized("inverse-variance", smoothing_deg=4)
    return Basis(coverage, lattice) if lattice else PixelRows(coverage)


def exact(seen, spectrum, comm, lattice=None):
    """N as a dense array, and what takes a feed's maps to its rows."""
    seen = replace(seen, lattice=lattice)
    (footprint,) = find_footprints(seen, comm)
    rows = apodized_rows(footprint, lattice)
    target = NoiseTarget(footprint, rows, spectrum, None, comm)
    fill_targets(seen, [target], comm, None)
    covariance = noise_covariance(replace(target.matrix, coverage=rows.row_coverage))

    def on_rows(feed):
        maps = rows.coverage.apodize(map_timestreams(seen, footprint, {"": feed}, comm)[""])
        return rows.row_coverage.vectors(rows.from_map.apply(maps))

    return covariance.multiply(np.eye(covariance.order)), on_rows


def square_roots(seen, spectrum):
    """A feed whose realisations are the columns of a square root of N_t, for every timestream in turn."""
    longest = max(header.n_samples for header in seen.survey.headers)
    names = [(i, pair, s) for i, h in enumerate(seen.survey.headers) for pair in h.pairs for s in ("diff", "q", "u")]
    names = [name for name in names if name[2] in seen.survey.streams]

    def timestreams(track, stream):
        index = track.samples.index
        size = spectrum._power(0.0, 1.0, RATE, index)[0]
        frequency = np.maximum(np.abs(np.fft.fftfreq(size, 1 / RATE)), RATE / size)
        lags = np.fft.ifft(1 + (spectrum.knee_diff_hz / frequency) ** spectrum.slope).real
        out, first = np.zeros((len(index), longest * len(names))), names.index((track.scanset, track.pair, stream))
        root = np.linalg.cholesky(lags[index[:, None] - index] / track.weights[stream])
        out[:, first * longest : first * longest + len(index)] = root
        return out

    return Feed(longest * len(names), None, timestreams)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("chain", "demodulated", "deproject", "spectrum", "spacing"),
    [
        (FITS, False, (), WHITE, None),
        (FITS, False, ("gain", "x"), WHITE, 7.0),
        (FITS, False, ("gain",), RED, None),
        (FITS, True, (), WHITE, None),
        (FITS, True, (), RED, 7.0),
        (FOURIER, False, ("gain",), RED, None),
        (FOURIER, True, (), RED, 7.0),
        (COMMON, True, (), RED, None),
        (COMMON, False, (), WHITE, 7.0),
        (TEMPLATES, True, (), RED, 7.0),
    ],
)
def test_n_is_the_sum_of_l_f_nt_ft_lt(comm, chain, demodulated, deproject, spectrum, spacing):
    seen = observation(timed(3, demodulated), chain, deproject=deproject)
    found, rows = exact(seen, spectrum, comm, spacing and Lattice(spacing))
    root = rows(square_roots(seen, spectrum))
    close(found, root @ root.T, 1e-9)


@pytest.mark.parametrize("chain", [FITS, (filter_step("counter-1/f", knee_hz=0.05), filter_step("poly", order=1))])
def test_n_whitens_noise_simulations_also_on_thinned_tracks(comm, chain):
    strategy = bkpure.ScanStrategy(hwp=True, scansets=4, tile_side=1, halfscans=4, samples=300)
    filters, spectrum = bkpure.Filters(chain=chain, thin_arcmin=60), NoiseSpectrum(0.0, 0.2, 1.0, 20.0)
    seen = bkpure.Observation(bkpure.simulate_survey(strategy), GRID, filters, 8)
    found, rows = exact(seen, spectrum, comm)
    maps = rows(noise_feed(spectrum, 1.0, 0, range(2000)))
    variances, modes = np.linalg.eigh(found)
    kept = variances > 1e-8 * variances[-1]
    ratios = ((modes[:, kept].T @ maps) ** 2).mean(axis=1) / variances[kept]
    assert kept.sum() > 20
    assert abs(ratios.mean() - 1) < 0.02
    assert np.abs(ratios - 1).max() < 5 * np.sqrt(2 / 2000)


@pytest.mark.mpi
@pytest.mark.parametrize("spacing", [None, 7.0])
def test_without_filters_n_is_the_diagonal_one(comm, spacing):
    lattice = spacing and Lattice(spacing)
    seen = replace(observation(timed(0, False), ()), lattice=lattice)
    (footprint,) = find_footprints(seen, comm)
    rows = apodized_rows(footprint, lattice)
    variances = rows.coverage.inverse_weights[2] * rows.coverage.z[:, 1, None, None] ** 2
    diagonal = diagonal_covariance(variances, rows, footprint.tiling.bounds, comm)
    close(diagonal.multiply(np.eye(diagonal.order)), exact(seen, WHITE, comm, lattice)[0])
