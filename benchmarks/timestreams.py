"""Timestream simulations beside a run: the leakage that they show, and their scatter against the run's own errors.

mpirun -n 2 python benchmarks/timestreams.py fast.toml [--count 64]

Skies with only E modes, and the configured noise, are filtered and mapped as timestreams, without R and without
thinning. Lensing's B modes need no purifying, and are added through R. The run's fitted estimator then measures BB.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import bkpure
from bkpure.arrays import batches
from bkpure.estimators.estimators import BB, Amplitudes, side_by_side, summed
from bkpure.observation.mapper import map_timestreams
from bkpure.pipeline.stages.cross import observed_skies
from bkpure.simulations.channels import ChannelSkies
from bkpure.simulations.noise import noise_feed, white_depth
from bkpure.simulations.signal import sky_feed
from bkpure.spectra.statistics import r_limit
from common import COMM, clock, machine, report


def through_timestreams(run: Any, estimators: Any, count: int) -> tuple[Amplitudes, Amplitudes]:
    """The amplitudes of so many skies without B, and of as many maps of noise."""
    stage = run.wiring.leakage
    footprint = run.wiring.first_pass
    by_direction = stage.deproject_by_direction
    observation = stage.scans.observation
    every_sample = replace(observation, filters=replace(observation.filters, thin_arcmin=0.0))
    scale = run.inputs.noise_depth / white_depth(footprint.coverage)
    skies = []
    noises = []
    for part in batches(count, run.config.simulations.per_pass):
        indices = range(count)[part]
        sky = sky_feed(stage.skies.model, "scalar", indices, footprint.region, COMM, by_direction, with_t=False)
        noise = noise_feed(run.inputs.noise_spectrum, scale, stage.skies.seed, indices, by_direction)
        feeds = {"sky": sky, "noise": replace(noise, t=None)}
        maps = map_timestreams(every_sample, footprint, feeds, COMM)
        skies.append(estimators.analyse(estimators.coverage.apodize(maps["sky"])))
        noises.append(estimators.analyse(estimators.coverage.apodize(maps["noise"])))
    return side_by_side(skies), side_by_side(noises)


def compared(run: Any, count: int) -> dict[str, Any]:
    name = run.config.spectra.fitted_estimator
    results = run.results()
    view = run.wiring.view(run.wiring.one_estimator(name))
    job = run.runner.job(run.wiring.windows)
    estimators = view.estimation.read(job)
    skies, noise = through_timestreams(run, estimators, count)
    lensing = ChannelSkies(bkpure.Spectra(bb=run.inputs.lensed.bb), view.lmax, 0)
    lensed = observed_skies(view.observer(job), lambda index: lensing.draw(0, index), count)
    leaked = estimators.powers(skies)[name][:, BB]
    total = estimators.powers(summed(summed(skies, lensed), noise))[name][:, BB]

    tensor = run.inputs.spectra["tensor"].bb
    measurement = results.polarized(name, 0)
    row = measurement.row("BB")
    errors = measurement.errors
    weights = measurement.amplitude_weights(row, tensor)
    sigma = measurement.amplitude_error(row, tensor)
    r = (total - errors.noise_bias[row] - errors.leakage[row] - errors.fiducial[row]) @ weights
    signal = results.windows.expected(name, bkpure.Spectra(bb=tensor))[BB]
    ratios = total.std(axis=0, ddof=1) / np.sqrt(np.diag(errors.covariance[row, :, row]))
    return {
        "estimator": name,
        "simulations": count,
        "errors": "matrices" if results.exact else "simulations",
        "r_limit": r_limit(signal, leaked.var(axis=0, ddof=1)),
        "mean leakage, as r": float(leaked.mean(axis=0) @ weights),
        "the run's own mean leakage, as r": float(errors.leakage[row] @ weights),
        "scatter of BB over its error": np.round(ratios, 3).tolist(),
        "the same, rms over the bands": round(float(np.sqrt(np.mean(ratios**2))), 3),
        "scatter of r over sigma(r)": round(r.std(ddof=1) / sigma, 3),
        "mean r over sigma(r)": round(r.mean() / sigma, 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path)
    parser.add_argument("--count", type=int, default=64)
    options = parser.parse_args()
    threadpool_limits(1)
    with bkpure.Pipeline(options.config, COMM) as run, clock() as cost:
        found = compared(run, options.count)
    report(f"timestreams_{options.config.stem}", machine() | found | {"cost": cost})


if __name__ == "__main__":
    main()
