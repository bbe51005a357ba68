"""How far in l the splines of each degree carry a purified band, on a small field scanned as the preset `wide` is.

python benchmarks/splines.py        (3 minutes on one core)

For each basis and band it gives the centre of the matrix estimator's BB window, the window's sum, and the E-mode power
that leaks into the band in timestream simulations, as a value of r.
"""

import time
from typing import Any

import healpy as hp
import numpy as np

import bkpure
from bkpure.arrays import Array
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import map_timestreams
from bkpure.observation.row_choice import RowChoice
from bkpure.observation.rows import MapRows
from bkpure.obsmat.build import build_matrices
from bkpure.purification.resolvent import Resolvent
from bkpure.simulations.signal import sky_feed
from common import COMM, machine, report

BINS = (30, 60, 90, 120, 160, 200)
LMAX = 383
BEAM = bkpure.gaussian_beam(30.0, 700)
PROBES = 6
SKIES = 4
REGULARIZATIONS = (3e-6, 3e-5)
CASES = [RowChoice(*case) for case in ((0.85, 3), (0.7, 3), (0.85, 5), (0.8, 5), (0.75, 5), (0.8, 7))]
SCANS = bkpure.ScanStrategy(
    hwp=True, latitude=-22.96, centre=(20.0, -40.0), scansets=8, scansets_per_phase=1, elevation_steps=2,
    elevation_step=1.5, decks=(0.0, 22.5, 45.0, 67.5), halfscans=60, samples=160, throw=16.0, sample_rate_hz=10.0,
    drift=15.0, tile_side=2, field_of_view=9.0,
)  # fmt: skip
CHAIN = (bkpure.filter_step("poly", order=1, variable="time"),)


def observation(nside: int, choice: RowChoice) -> bkpure.Observation:
    grid = bkpure.CarGrid.fejer(10.0, (-70.0, -10.0))
    filters = bkpure.Filters(chain=CHAIN, thin_arcmin=19.0)
    survey = bkpure.simulate_survey(SCANS)
    return bkpure.Observation(survey, grid, filters, nside, "bilinear", lattice=choice.lattice, temperature=False)


def scalar_maps() -> Array:
    """Unapodized, of E-only skies, from timestreams."""
    seen = observation(128, RowChoice())
    (footprint,) = find_footprints(seen, COMM)
    feed = sky_feed(bkpure.SkyModel(BEAM), "scalar", range(SKIES), footprint.region, COMM)
    return map_timestreams(seen, footprint, {"scalar": feed}, COMM)["scalar"]


def built(choice: RowChoice, nside: int) -> tuple[bkpure.ObservationMatrix, MapRows]:
    seen = observation(nside, choice)
    (footprint,) = find_footprints(seen, COMM)
    rows = choice.on(footprint.coverage.apodized("inverse-variance", smoothing_deg=1.5))
    (matrix,) = build_matrices(seen, [footprint], COMM, rows=[rows])
    return matrix, rows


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


def measured(matrix: bkpure.ObservationMatrix, rows: MapRows, maps: Array) -> list[dict[str, Any]]:
    """For each regularization."""
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM[: LMAX + 1]))
    ell = np.arange(LMAX + 1)
    tensor = bkpure.fiducial_spectra("tensor").bb[ell] * ell * (ell + 1) / (2 * np.pi)
    results = []
    for regularization in REGULARIZATIONS:
        purifier = bkpure.Purifier.of(Resolvent(regularization), rows, e, b)
        estimators = bkpure.Estimators(rows, BINS, COMM, purifier, only="matrix", temperature=False)
        windows = bb_windows(matrix, estimators)
        amplitudes = estimators.analyse(rows.coverage.apodize(maps))["pure B"]
        leaked = estimators.band_sums(amplitudes**2).mean(axis=1)
        results.append(
            {
                "regularization": regularization,
                "centres": np.round(windows @ ell / windows.sum(axis=1), 1).tolist(),
                "suppression": np.round(windows.sum(axis=1), 3).tolist(),
                "leaked_r": [float(f"{r:.2g}") for r in leaked / (windows @ tensor)],
            }
        )
    return results


def main() -> None:
    if COMM.size > 1:
        raise SystemExit("run this on one rank")
    maps = scalar_maps()
    cases = []
    for choice in CASES:
        start = time.process_time()
        matrix, rows = built(choice, 128)
        case = rows.stored() | {"order": rows.order, "obsmat_cpu_s": round(time.process_time() - start, 1)}
        cases.append(case | {"bands": measured(matrix, rows, maps)})
    report("splines", machine() | {"bins": BINS, "cases": cases})


if __name__ == "__main__":
    main()
