"""How far in l the splines of each degree carry a purified band, on a small field scanned as the preset `wide` is.

python benchmarks/splines.py        (2 minutes on one core)

R is built once on the map's pixels, and then taken to each basis. For each band it gives the centre of the matrix
estimator's BB window, its sum, and the E-mode power that leaks into it in timestream simulations, as a value of r.
"""

import time
from dataclasses import dataclass, replace
from typing import Any

import healpy as hp
import numpy as np

import bkpure
from bkpure.arrays import Array
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import map_timestreams
from bkpure.observation.row_choice import RowChoice
from bkpure.obsmat.build import build_matrices
from bkpure.obsmat.on_basis import matrix_on_basis, tiling_on_nodes
from bkpure.purification.resolvent import Resolvent
from bkpure.simulations.signal import sky_feed
from common import COMM, machine, report

BINS = (30, 60, 90, 120, 160, 200)
LMAX = 383
BEAM = bkpure.gaussian_beam(30.0, 700)
PROBES = 6
SKIES = 4
CASES = (RowChoice(0.85, 3), RowChoice(0.85, 5), RowChoice(0.75, 3), RowChoice(0.75, 5))
SCANS = bkpure.ScanStrategy(
    hwp=True, latitude=-22.96, centre=(20.0, -40.0), scansets=8, scansets_per_phase=1, elevation_steps=2,
    elevation_step=1.5, decks=(0.0, 22.5, 45.0, 67.5), halfscans=60, samples=160, throw=16.0, sample_rate_hz=10.0,
    drift=15.0, tile_side=2, field_of_view=9.0,
)  # fmt: skip
CHAIN = (bkpure.filter_step("poly", order=1, variable="time"),)


@dataclass(frozen=True)
class Field:
    """The apodized R on pixels, and the apodized maps of E-only skies from timestreams."""

    matrix: bkpure.ObservationMatrix
    scalar_maps: Array


def observed_field(nside: int) -> Field:
    grid = bkpure.CarGrid.fejer(10.0, (-70.0, -10.0))
    filters = bkpure.Filters(chain=CHAIN)
    observation = bkpure.Observation(bkpure.simulate_survey(SCANS), grid, filters, nside, "bilinear", temperature=False)
    (footprint,) = find_footprints(observation, COMM)
    (matrix,) = build_matrices(observation, [footprint], COMM)
    matrix = matrix.apodized("inverse-variance", smoothing_deg=1.5)
    feed = sky_feed(bkpure.SkyModel(BEAM), "scalar", range(SKIES), footprint.region, COMM)
    maps = map_timestreams(observation, footprint, {"scalar": feed}, COMM)["scalar"]
    return Field(matrix, matrix.coverage.apodize(maps))


def bb_windows(matrix: bkpure.ObservationMatrix, estimators: bkpure.Estimators) -> Array:
    """(n_band, LMAX + 1): each band's response to D_l, from sums of its modes with random signs."""
    rng = np.random.default_rng(0)
    ell = np.arange(LMAX + 1)
    windows = np.zeros((estimators.n_band, LMAX + 1))
    for band in range(estimators.n_band):
        inside = estimators.transform.bands[:, None] == band
        probes = inside * rng.choice([-1.0, 1.0], (len(inside), PROBES))
        skies = matrix.transpose(estimators.transpose("pure B", probes))
        for sky in skies.transpose(2, 1, 0):
            _, b = matrix.tiling.sky.adjoint(sky, 2, LMAX)
            windows[band] += (2 * ell + 1) * hp.alm2cl(b) / PROBES
    return windows * BEAM[ell] ** 2 * 2 * np.pi / np.maximum(ell * (ell + 1), 1)


def measured(field: Field, choice: RowChoice, regularizations: tuple[float, ...] = (3e-6,)) -> list[dict[str, Any]]:
    pixels = field.matrix
    rows = choice.on(pixels.coverage)
    assert choice.lattice is not None
    tiling = tiling_on_nodes(pixels.coverage, pixels.tiling, choice.lattice)
    spare = replace(pixels, tiles={block: dict(tiles) for block, tiles in pixels.tiles.items()})
    matrix = matrix_on_basis(spare, rows, tiling)
    start = time.process_time()
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM[: LMAX + 1]))
    covariance_s = time.process_time() - start
    ell = np.arange(LMAX + 1)
    tensor = bkpure.fiducial_spectra("tensor").bb[ell] * ell * (ell + 1) / (2 * np.pi)
    results = []
    for regularization in regularizations:
        purifier = bkpure.Purifier.of(Resolvent(regularization), rows, e, b)
        estimators = bkpure.Estimators(rows, BINS, COMM, purifier, only="matrix", temperature=False)
        windows = bb_windows(matrix, estimators)
        leaked = estimators.band_sums(estimators.analyse(field.scalar_maps)["pure B"] ** 2).mean(axis=1)
        results.append(
            {
                "basis_deg": choice.spacing_deg,
                "spline_degree": choice.degree,
                "regularization": regularization,
                "order": rows.order,
                "entries": int(tiling.entries.sum()),
                "covariance_cpu_s": round(covariance_s, 1),
                "centres": np.round(windows @ ell / windows.sum(axis=1), 1).tolist(),
                "suppression": np.round(windows.sum(axis=1), 3).tolist(),
                "leaked_r": [float(f"{r:.2g}") for r in leaked / (windows @ tensor)],
            }
        )
    return results


def main() -> None:
    if COMM.size > 1:
        raise SystemExit("run this on one rank")
    field = observed_field(128)
    report("splines", machine() | {"bins": BINS, "cases": [row for each in CASES for row in measured(field, each)]})


if __name__ == "__main__":
    main()
