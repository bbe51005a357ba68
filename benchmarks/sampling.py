"""The E-mode power that a sample of tracks leaks into pure B: as its halves predict it, and as it is measured.

mpirun -n 2 python benchmarks/sampling.py [--survey chile] [--samples 100 300 1000] [--seeds 3]

The survey is simulated, and small enough to pass whole. Skies with only E modes go through all of its timestreams, and
the maps are purified with the R of a sample. The measured leak is their BB, less what that R itself expects. Leaks are
given as r: the mean over the bands of the leaked BB over that of tensors with r = 1.
"""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np

import bkpure
from bkpure.arrays import Array
from bkpure.estimators.estimators import BB
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import map_timestreams
from bkpure.observation.observation import Selection
from bkpure.observation.sampling import draw_sample
from bkpure.obsmat.build import build_matrices
from bkpure.simulations.signal import sky_feed, through_matrix
from bkpure.spectra.null_tests import half_difference
from common import COMM, machine, report

SKIES = range(24)
BINS = [20, 40, 60]
BEAM = bkpure.gaussian_beam(240, 100)
MODEL = bkpure.SkyModel(BEAM)
CHAIN = (
    bkpure.filter_step("counter-1/f", knee_hz=0.02, slope=1.5),
    bkpure.filter_step("poly", order=1, variable="time"),
    bkpure.filter_step("highpass", cutoff_hz=0.0125, width_hz=0.002),
)
CHILE = bkpure.ScanStrategy(
    latitude=-23.0, centre=(30.0, -40.0), scansets=48, scansets_per_phase=2, elevation_steps=4, elevation_step=1.5,
    decks=(0.0, 45.0, 22.5), halfscans=16, samples=48, throw=40.0, sample_rate_hz=1.2, drift=20.0, tile_side=4,
    field_of_view=20.0,
)  # fmt: skip
POLE = bkpure.ScanStrategy(scansets=48, scansets_per_phase=2, elevation_steps=4, halfscans=8, samples=60, tile_side=4)
SURVEYS = {
    "chile": (CHILE, bkpure.Filters(poly_order=3, ground=False)),
    "chain": (replace(CHILE, hwp=True), bkpure.Filters(chain=CHAIN)),
    "common-mode": (replace(CHILE, hwp=True), bkpure.Filters(chain=(bkpure.filter_step("common-mode"), CHAIN[1]))),
    "deprojected": (POLE, bkpure.Filters(deproject=("gain", "x", "y"))),
}


def whole_survey_maps(observation: Any) -> Array:
    """(n_sky, 3, n_grid_pixel): the skies through the timestreams of every track."""
    (footprint,) = find_footprints(observation, COMM)
    feed = replace(sky_feed(MODEL, "scalar", SKIES, footprint.region, COMM, by_direction=False), t=None)
    return footprint.coverage.expand(map_timestreams(observation, footprint, {"skies": feed}, COMM)["skies"])


def leaks(observation: Any, truth: Array, tracks: int, seed: int, regularization: float) -> Array:
    """For one sample: its tracks, and the predicted and the measured leak."""
    sample = draw_sample(observation.survey, tracks, observation.filters, seed)
    sampled = replace(observation, survey=sample.survey)
    matrix, *halves = build_matrices(sampled, find_footprints(sampled, COMM, [Selection(), *sample.halves]), COMM)
    matrix = matrix.apodized("inverse-variance", smoothing_deg=3)
    coverage = matrix.coverage
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(BEAM))
    estimators = bkpure.Estimators(coverage, BINS, COMM, bkpure.resolvent_purifier(coverage, e, b, regularization))

    def pure_bb(maps: Array) -> Array:
        return estimators.powers(estimators.analyse(maps))["matrix"][:, BB].mean(axis=0)

    first, second = (
        coverage.compact(half.coverage.expand(through_matrix(half, MODEL, "scalar", SKIES))) for half in halves
    )
    factor = half_difference(*(half.coverage.on_pixels(coverage.pixels) for half in halves))
    predicted = sample.leak_factor * pure_bb(coverage.apodize(factor * (first - second)))
    expected = pure_bb(through_matrix(matrix, MODEL, "scalar", SKIES))
    measured = pure_bb(coverage.apodize(coverage.compact(truth))) - expected
    tensors = pure_bb(through_matrix(matrix, MODEL, "tensor", SKIES))
    return np.array([sample.tracks, np.mean(predicted / tensors), np.mean(measured / tensors)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--survey", choices=SURVEYS, nargs="+", default=list(SURVEYS))
    parser.add_argument("--samples", type=int, nargs="+", default=[100, 300, 1000])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--regularization", type=float, default=1e-3)
    options = parser.parse_args()
    results = machine()
    for name in options.survey:
        strategy, filters = SURVEYS[name]
        survey = bkpure.simulate_survey(strategy)
        template = MODEL.draw("scalar", len(SKIES))[0]
        observation = bkpure.Observation(survey, bkpure.HealpixGrid(32), filters, 64, "bilinear", template)
        truth = whole_survey_maps(observation)
        rows = []
        for size in options.samples:
            each = [leaks(observation, truth, size, seed, options.regularization) for seed in range(options.seeds)]
            tracks, predicted, measured = np.transpose(each)
            rows.append({
                "tracks": round(tracks.mean()),
                "predicted_r": float(f"{predicted.mean():.3g}"),
                "measured_r": float(f"{measured.mean():.3g}"),
                "predicted / measured, by seed": (predicted / measured).round(2).tolist(),
            })  # fmt: skip
        results[name] = {"of": survey.n_pair_scansets, "samples": rows}
    report("sampling", results)


if __name__ == "__main__":
    main()
